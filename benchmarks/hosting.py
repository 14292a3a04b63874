"""`ccopf hosting`: what it finds and costs on public studies, and its plants beside those of NREL's EMeRGE.

EMeRGE needs an older OpenDSS, so give it an environment of its own, and name that one's Python:

    python -m venv emerge && emerge/bin/pip install nrel-emerge
    EMERGE_PYTHON=emerge/bin/python python benchmarks/hosting.py [studies] [large] [emerge]
"""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from commands import as_flags, python, source
from common import DATA, FEEDERS, seconds, table

STUDIES = {
    "IEEE 34": [DATA / "studies/ieee34/study.toml"],
    "IEEE 123": [DATA / "studies/ieee123/study.toml"],
    "European LV, EN 50160": [DATA / "studies/european_lv/study.toml", "--standard=en50160"],
}
LARGE = {
    "8500-node, by the minute": {},
    "8500-node, hourly, 0.88 to 1.12 pu, 5 placements": {
        "step": "1h",
        "v_min": 0.88,
        "v_max": 1.12,
        "placements": 5,
    },
}
"""The 8500-node feeder breaks the default limits today, so the second study has wider ones."""
BUSES = ["8", "18", "25", "35", "47", "52", "60", "65", "76", "83", "93", "108"]
DAYS, STEP_KW = 10, 50
STRICT_RULES = """
[[rule]]
quantity = "voltage"
min = 0.95
max = 1.05
share = 0

[[rule]]
quantity = "loading"
max = 100
share = 0
"""
"""EMeRGE's rules, without its ban on export."""
RUN_EMERGE = "from emerge.cli.nodal_hosting_capacity import nodal_hosting_analysis as run; run()"


def hosting(folder: Path, *arguments: object) -> tuple[float, float]:
    """Run `ccopf hosting` in a new process, and return its time in seconds and its peak memory in MB."""
    done, script = [], Path(__file__).resolve().with_name("metered.py")
    line = (script, "hosting", *arguments, f"--out={folder}")
    time = seconds(lambda: done.append(python(*line, release=False)))
    if not (folder / "hosting.json").exists():
        raise RuntimeError(done[0].stderr)
    print(done[0].stdout, file=sys.stderr, flush=True)
    return time, json.loads(done[0].stdout.splitlines()[-1])["peak_mb"]


def rooftops_row(*arguments: object) -> dict[str, str]:
    """One study's cells. The passes are the mean over the placements that had a capacity to find."""
    with tempfile.TemporaryDirectory() as folder:
        time, peak_mb = hosting(Path(folder), *arguments)
        capacity = pd.read_csv(Path(folder, "capacity.csv"))
    cells = {
        f"`{name}`, kW": f"{kw.median():,.0f} ({kw.min():,.0f} to {kw.max():,.0f})" if kw.any() else "0"
        for name, kw in capacity.groupby("settings", sort=False)["kw"]
    }
    searched = capacity["passes"][capacity["broken_at_kw"] != 0]
    passes = f"{searched.mean():.1f}" if len(searched) else ""
    return cells | {
        "Mean passes per placement": passes,
        "Time and memory": f"{time:.0f} s, {peak_mb:,.0f} MB",
    }


def studies() -> str:
    return table([{"Study": name, **rooftops_row(*arguments)} for name, arguments in STUDIES.items()])


def large() -> str:
    feeder = {"feeder": FEEDERS["8500-node"], "add_pv": 0.3}
    return table([{"Study": name, **rooftops_row(*as_flags(feeder | more))} for name, more in LARGE.items()])


def hourly_feeder(folder: Path) -> Path:
    """IEEE 123 with synthetic yearly shapes. Its regulators are set 1.5 V lower, so that no limit breaks."""
    rng, hour = np.random.default_rng(0), np.arange(1, 24 * DAYS + 1) % 24
    use = (0.4 + 0.2 * np.exp(-(((hour - 19) / 2.5) ** 2))) * rng.uniform(0.9, 1, len(hour))
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * np.repeat(rng.uniform(0.6, 1, DAYS), 24)
    lower = {"1a": 118.5, "2a": 118.5, "3a": 118.5, "3c": 118.5, "4a": 122.5, "4b": 122.5, "4c": 122.5}
    lines = [
        f'Redirect "{FEEDERS["IEEE 123"].resolve()}"',
        *(
            f"New LoadShape.{name} npts={len(mult)} interval=1 mult={mult.round(3).tolist()}"
            for name, mult in (("use", use), ("sun", sun))
        ),
        "BatchEdit Load..* yearly=use",
        "BatchEdit Line..* normamps=400",
        "New PVSystem.roof bus1=1.1 phases=1 kv=2.4 pmpp=10 kva=10 yearly=sun",
        *(f"RegControl.creg{name}.vreg={vreg}" for name, vreg in lower.items()),
    ]
    (folder / "master.dss").write_text("\n".join(lines) + "\n")
    return folder / "master.dss"


def with_emerge(master: Path, cores: int) -> tuple[float, pd.DataFrame]:
    """Run EMeRGE, and return its time in seconds and its report by bus."""
    start = pd.Timestamp("2023-01-01")
    database, config = master.with_name("found.db"), master.with_name("c.json")
    options = {
        "master_dss_file": master,
        "profile_start_time": start,
        "start_time": start,
        "end_time": start + pd.Timedelta(hours=24 * DAYS - 1),
        "step_kw": STEP_KW,
        "max_kw": 10_000,
        "num_core": cores,
        "export_sqlite_path": database,
        "pv_profile": "sun",
    }
    config.write_text(json.dumps(options, default=str))
    their_python = Path(os.environ["EMERGE_PYTHON"]).absolute()
    line = [their_python, "-c", RUN_EMERGE, "-c", config, "-n", ",".join(BUSES)]
    time = seconds(lambda: subprocess.run(line, cwd=master.parent, capture_output=True, check=True))
    with closing(sqlite3.connect(database)) as connection:
        found = pd.read_sql("SELECT * FROM hostingcapacityreport", connection, index_col="node_name")
    return time, found


def emerge() -> str:
    cores = os.cpu_count() or 1
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        master, rules = hourly_feeder(folder), folder / "rules.toml"
        rules.write_text(STRICT_RULES)
        options = {"standard": rules, "monitor": "all", "at": ",".join(BUSES), "placements": 0, "jobs": cores}
        our_time, _ = hosting(folder / "hosting", master, *as_flags(options))
        ours = pd.read_csv(folder / "hosting/sites.csv", dtype={"bus": str}, index_col="bus")
        their_time, theirs = with_emerge(master, cores)
    rows = [
        {
            "Bus": bus,
            "ccopf": f"{ours.at[bus, 'kw']:,.0f} kW, {ours.at[bus, 'quantity']}",
            "EMeRGE": f"{theirs.at[bus, 'hosting_capacity_kw']:,.0f} kW, "
            + ("a limit" if theirs.at[bus, "sardi_aggregated"] else "export"),
        }
        for bus in BUSES
    ]
    times = {"ccopf": f"{our_time:.0f} s", "EMeRGE": f"{their_time:.0f} s: {their_time / our_time:.0f} times"}
    return table([*rows, {"Bus": "All", **times}])


if __name__ == "__main__":
    source(release=False)
    for part in sys.argv[1:] or ["studies", "large", "emerge"]:
        print({"studies": studies, "large": large, "emerge": emerge}[part](), flush=True)
