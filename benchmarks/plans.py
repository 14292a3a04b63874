"""What `ccopf plan` finds on public studies and feeders, and its time beside the recommended `solve`.

The moves step is left out: moves.py measures it.

Run: python benchmarks/plans.py [studies] [feeders]
"""

import io
import sys
import tempfile
from pathlib import Path

import pandas as pd
from commands import as_flags, python, source
from common import DATA, FEEDERS, MEASURED, seconds, table

RECOMMENDED = ["--inverters=ieee1547", "--confidence=0.95"]
STUDIES = {
    "IEEE 13, bundled": ([], ["--regulators"]),
    "IEEE 13, measured": ([*as_flags(MEASURED), "--controls=active"], ["--regulators"]),
    "IEEE 34": ([DATA / "studies/ieee34/study.toml"], ["--regulators"]),
    "IEEE 123": ([DATA / "studies/ieee123/study.toml"], ["--regulators"]),
    "European LV, EN 50160": ([DATA / "studies/european_lv/study.toml", "--standard=en50160"], []),
}
"""The arguments of both commands, and the lever that `ccopf init` would recommend for `solve`."""


def run(command: str, *arguments: object) -> tuple[float, str, str]:
    """Its seconds, what it printed, and any plan.csv."""
    done = []
    with tempfile.TemporaryDirectory() as folder:
        line = ("-m", "ccopf", command, *arguments, f"--out={folder}")
        time = seconds(lambda: done.append(python(*line, release=False)))
        if done[0].returncode not in (0, 3):
            raise RuntimeError(done[0].stderr)
        return time, done[0].stdout, "".join(path.read_text() for path in Path(folder).glob("plan.csv"))


def plan_row(*arguments: object) -> tuple[float, dict[str, str]]:
    """Each step has its changes, its total VUF over today's, and a cross unless it holds."""
    time, printed, plan_csv = run("plan", *arguments, "--moves=0")
    print(printed, file=sys.stderr, flush=True)
    steps = pd.read_csv(io.StringIO(plan_csv), index_col="step")
    cells = dict.fromkeys(("today", "regulators", "taps", "inverters"), "")
    for name, step in steps.iterrows():
        share = step["vuf_total_pct"] / steps.at["today", "vuf_total_pct"]
        cell = ("" if name == "today" else f"{step['changes']}: {share:.2f} ") + (
            "✓" if step["holds"] else "✗"
        )
        cells[name] = f"**{cell}**" if step["recommended"] else cell
    return time, cells | {"Seconds": f"{time:.0f}"}


def studies() -> str:
    rows = []
    for name, (arguments, lever) in STUDIES.items():
        time, cells = plan_row(*arguments)
        solve_time = run("solve", *arguments, *lever, *RECOMMENDED)[0]
        rows.append({"Study": name, **cells, "Over `solve`": f"{time / solve_time:.1f}"})
    return table(rows)


def feeders() -> str:
    """As they are published, with no inverters."""
    return table([{"Feeder": name, **plan_row(path)[1]} for name, path in FEEDERS.items()])


if __name__ == "__main__":
    source(release=False)
    for part in sys.argv[1:] or ["studies", "feeders"]:
        print({"studies": studies, "feeders": feeders}[part](), flush=True)
