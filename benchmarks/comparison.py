"""What each remedy buys, and what each option of `solve` buys, on public feeders whose regulators act.

Run: python benchmarks/comparison.py
"""

import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pandas as pd
from common import DATA, MEASURED, RECOMMENDED, table

import ccopf

SEEDS = range(3)
STUDIES = {
    "IEEE 13": (None, MEASURED | {"controls": "active"}),
    "IEEE 34": (DATA / "studies/ieee34", {"controls": "active"}),
    "IEEE 123": (DATA / "studies/ieee123", {"controls": "active"}),
    "European LV": (DATA / "studies/european_lv", {"standard": "en50160"}),
}
REMEDIES = {
    "Regulator settings": "regulators",
    "Off-load taps": "taps",
    "Phase moves": "moves",
    "Inverter settings": "inverters",
    "All together": "regulators,taps,moves,inverters",
}
"""The `--steps` of a plan."""
SAFE = {"method": "direct", "confidence": 0.95}
BEST = RECOMMENDED | {"regulators": True}
OPTIONS = {
    "The paper's quantile method": {"method": "quantile"},
    "The paper's tuning method": {"method": "tuning"},
    "`--method direct`": {"method": "direct"},
    "and `--confidence 0.95`": SAFE,
    "and `--regulators`": SAFE | {"regulators": True},
    "and `--inverters ieee1547`: **recommended**": BEST,
    "Recommended, with `--per phase`": BEST | {"per": "phase"},
    "Recommended, with `--mode pf`": BEST | {"mode": "pf"},
    "Recommended, with `--mode watt_var`": BEST | {"mode": "watt_var"},
    "Recommended, with `--mode volt_var`": BEST | {"mode": "volt_var"},
}
WITH_REGULATORS = ("IEEE 13", "IEEE 34", "IEEE 123")


def study_of(feeder: str, seed: int) -> ccopf.Study:
    logging.disable()
    path, options = STUDIES[feeder]
    return ccopf.Study(path, **options, seed=seed, jobs=1, report=False, baselines="today")


def row(result: ccopf.Result, baseline: str | None = None) -> dict[str, float]:
    """The held-out figures of a result, or of one of its baselines, beside today's."""
    baselines = result.details["baselines"]
    figures, today = baselines[baseline] if baseline else result.details["out_of_sample"], baselines["today"]
    ratios = {key: figures[key] / today[key] for key in ("vuf_total_pct", "losses_kw")}
    return ratios | {
        "met": all(own["holds"] for own in figures["compliance"]),
        "vuf_worst_pct": figures["vuf_worst_pct"],
        "curtailed": figures["curtailed_kwh_per_day"] or 0.0,
        "solved": result.status == "solved",
    }


def remedies(feeder: str, seed: int) -> list[dict]:
    """Where a plan leaves its step out as being of no use, the remedy's figures are today's."""
    study, rows = study_of(feeder, seed), {}
    for name, steps in REMEDIES.items():
        with tempfile.TemporaryDirectory() as folder:
            plan = study.replace(steps=steps, baselines="today" if rows else "today,volt_var").plan(folder)
        if not rows:
            rows["Today"] = row(plan.results["today"]) | {"changes": 0}
            curves = {"changes": len(study.feeder.inverters)}
            rows["The default Volt-VAR curve"] = row(plan.results["today"], "volt_var") | curves
        last = plan.table.index[-1]
        rows[name] = row(plan.results[last]) | {"changes": plan.table.at[last, "changes"]}
    return [{"name": name, "feeder": feeder, **figures} for name, figures in rows.items()]


def options(feeder: str, seed: int) -> list[dict]:
    study = study_of(feeder, seed)
    return [
        {"name": name, "feeder": feeder, **row(study.replace(**own).solve())} for name, own in OPTIONS.items()
    ]


def by_feeder(runs: pd.DataFrame, heading: str, cell: Callable[[pd.DataFrame], str]) -> str:
    """A row for each name and a column for each feeder. `cell` is given the splits of one of each."""
    return table(
        [
            {heading: name} | {feeder: cell(splits) for feeder, splits in own.groupby("feeder", sort=False)}
            for name, own in runs.groupby("name", sort=False)
        ]
    )


def gain(splits: pd.DataFrame) -> str:
    return f"{splits['vuf_total_pct'].mean():.2f}, met in {splits['met'].sum()}"


def cost(splits: pd.DataFrame) -> str:
    changes, losses, curtailed = splits[["changes", "losses_kw", "curtailed"]].mean()
    if not changes:
        return "no change"
    energy = f", {curtailed:.0f} kWh" if curtailed >= 0.5 else ""
    return f"{changes:.0f}, losses {100 * (losses - 1):+.0f} %{energy}"


def gain_of_a_solve(splits: pd.DataFrame) -> str:
    unsolved = int((~splits["solved"]).sum())
    return gain(splits) + (f"; {unsolved} infeasible" if unsolved else "")


def main() -> None:
    with ProcessPoolExecutor() as pool:
        plans = pool.map(remedies, *zip(*product(STUDIES, SEEDS), strict=True))
        solves = pool.map(options, *zip(*product(WITH_REGULATORS, SEEDS), strict=True))
        of_plans = pd.DataFrame([own for rows in plans for own in rows])
        print(by_feeder(of_plans, "Remedy", gain), by_feeder(of_plans, "Remedy", cost), sep="\n", flush=True)
        print(
            by_feeder(of_plans, "Worst VUF, %", lambda own: f"{own['vuf_worst_pct'].mean():.2f}"), flush=True
        )
        print(by_feeder(pd.DataFrame([own for rows in solves for own in rows]), "Options", gain_of_a_solve))


if __name__ == "__main__":
    main()
