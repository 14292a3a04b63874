"""What `ccopf plan` finds on public studies and feeders, and its time beside the recommended `solve`.

Run: python benchmarks/plans.py [studies] [feeders]
"""

import sys

from commands import Run, run
from common import DATA, FEEDERS, MEASURED, RECOMMENDED, table

STEPS = ("today", "regulators", "taps", "moves", "inverters")
STUDIES = {
    "IEEE 13, bundled": (None, {}),
    "IEEE 13, measured": (None, MEASURED | {"controls": "active"}),
    "IEEE 34": (DATA / "studies/ieee34/study.toml", {}),
    "IEEE 123": (DATA / "studies/ieee123/study.toml", {}),
    "European LV, EN 50160": (DATA / "studies/european_lv/study.toml", {"standard": "en50160"}),
}


def cells(plan: Run) -> dict[str, str]:
    """For each step: its changes, its total VUF over today's, and whether it meets the limits."""
    steps, found = plan.tables["plan"].set_index("step"), dict.fromkeys(STEPS, "")
    for name, step in steps.iterrows():
        cell = "✓" if step["holds"] else "✗"
        if name != "today":
            cell = (
                f"{step['changes']}: {step['vuf_total_pct'] / steps.at['today', 'vuf_total_pct']:.2f} {cell}"
            )
        found[name] = f"**{cell}**" if step["recommended"] else cell
    found["Seconds"] = f"{plan.seconds:.0f}"
    print(found, file=sys.stderr, flush=True)
    return found


def studies() -> str:
    rows = []
    for name, (study, options) in STUDIES.items():
        regulators = {} if name.startswith("European LV") else {"regulators": True}  # that feeder has none
        plan, solve = (
            run("plan", study, **options),
            run("solve", study, **options, **regulators, **RECOMMENDED),
        )
        ratio = f"{plan.seconds / solve.seconds:.1f}"
        rows.append({"Study": name, **cells(plan), "Time ÷ that of the recommended `solve`": ratio})
    return table(rows)


def feeders() -> str:
    """The public feeders as they are published, with no inverters and no phase moves."""
    plans = {name: run("plan", feeder=path, moves=0) for name, path in FEEDERS.items()}
    return table([{"Feeder": name, **cells(plan)} for name, plan in plans.items()])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["studies", "feeders"]:
        print({"studies": studies, "feeders": feeders}[part](), flush=True)
