"""What phase moves buy on public studies, and what they cost in time on the largest feeder.

Run: python benchmarks/moves.py [studies] [large]
"""

import logging
import sys
import tempfile

import numpy as np
from commands import run
from common import DATA, LARGE, MEASURED, RECOMMENDED, table

import ccopf

SEEDS = (0, 1, 2)
STUDIES = {
    "IEEE 123, 5 moves": (DATA / "studies/ieee123/study.toml", {"moves": 5}),
    "European LV, 3 moves": (DATA / "studies/european_lv/study.toml", {"moves": 3}),
    "The same, under EN 50160": (
        DATA / "studies/european_lv/study.toml",
        {"moves": 3, "standard": "en50160"},
    ),
    "IEEE 13, measured, 2 moves": (None, MEASURED | {"controls": "active", "moves": 2}),
}


def alone(study: ccopf.Study, confidence: float | None) -> ccopf.Result:
    with tempfile.TemporaryDirectory() as folder:
        plan = study.replace(steps="moves", confidence=confidence).plan(folder)
    return plan.results.get("moves", plan.results["today"])


def with_settings(study: ccopf.Study) -> ccopf.Result:
    """European LV has no regulator, so its supply transformer's tap is chosen."""
    lever = {"regulators": True} if study.feeder.grid.regulators else {"taps": "tr1"}
    return study.replace(**lever, **RECOMMENDED).solve()


def cell(results: list[ccopf.Result]) -> str:
    """The total VUF over today's: the mean and the range; and in how many splits the limits were met."""
    shares = [own.facts.judged.vuf_total_pct / own.facts.today.vuf_total_pct for own in results]
    met = sum(
        own.status == "solved" and all(row.holds for row in own.facts.judged.compliance) for own in results
    )
    assert all(own.details["audit"]["agrees"] for own in results)
    text = f"{np.mean(shares):.2f} ({min(shares):.2f} to {max(shares):.2f}), met in {met}"
    print(text, [len(own.moves) for own in results], file=sys.stderr, flush=True)
    return text


def studies() -> str:
    rows = []
    for name, (path, options) in STUDIES.items():
        options = options | {"baselines": "today", "report": False}
        study = ccopf.Study(path, **options)
        splits = [study.replace(seed=seed) for seed in SEEDS]
        rows.append(
            {
                "Study": name,
                "Moves alone": cell([alone(own, None) for own in splits]),
                "Moves alone, with confidence": cell([alone(own, 0.95) for own in splits]),
                "Moves and the recommended settings": cell([with_settings(own) for own in splits]),
            }
        )
    return table(rows)


def large() -> str:
    rows, runs = [], {"--regulators": {"regulators": True}, "--moves 10": {"moves": 10}}
    for name, options in runs.items():
        solve = run("solve", **LARGE, baselines="today", **options)
        judged, today = solve.details["out_of_sample"], solve.details["baselines"]["today"]
        moves = solve.details["moves"]
        rows.append(
            {
                "8500-node": f"`{name}`",
                "Status": solve.details["status"],
                "Moves": len(moves),
                "Total VUF, moves alone": f"{moves[-1]['vuf_total_left']:.2f}" if moves else "",
                "With the settings": f"{judged['vuf_total_pct'] / today['vuf_total_pct']:.2f}",
                "Time and memory": str(solve),
            }
        )
        print(rows[-1], solve.details["seconds"], file=sys.stderr, flush=True)
    return table(rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ["studies", "large"]:
        print({"studies": studies, "large": large}[part](), flush=True)
