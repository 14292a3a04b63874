"""Which settings to use, and what each buys, on three feeders whose regulators act.

Run: python benchmarks/comparison.py
"""

import logging
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pandas as pd
from common import DATA, MEASURED, table

import ccopf

STUDIES = {
    "IEEE 13": (None, MEASURED),
    "IEEE 34": (DATA / "studies/ieee34/study.toml", {}),
    "IEEE 123": (DATA / "studies/ieee123/study.toml", {}),
}
SAFE = {"method": "direct", "confidence": 0.95}
RECOMMENDED = SAFE | {"regulators": True, "inverters": "ieee1547"}
BASELINES = {"unity_pf": "Unity power factor", "volt_var": "The default Volt-VAR curve"}
STEPS = {
    "The paper's quantile method": {"method": "quantile", "baselines": list(BASELINES)},
    "The paper's tuning method": {"method": "tuning"},
    "`--method direct`": {"method": "direct"},
    "and `--confidence 0.95`": SAFE,
    "and `--regulators`": SAFE | {"regulators": True},
    "and `--inverters ieee1547`: **recommended**": RECOMMENDED,
}
CHANGES = {
    "`--no-regulators`": {"regulators": False},
    "`--mode pf`": {"mode": "pf"},
    "`--mode watt_var`": {"mode": "watt_var"},
    "`--mode volt_var`": {"mode": "volt_var"},
    "`--per phase`": {"per": "phase"},
    "`--periods 4`": {"periods": 4},
    "`--joint`": {"joint": True},
}
SEEDS, SEEDS_OF_CHANGES = 10, 3


def one_split(feeder: str, seed: int) -> list[dict]:
    logging.getLogger("ccopf").setLevel(logging.ERROR)
    (path, inputs), rows = STUDIES[feeder], []
    study = ccopf.Study(path, **inputs, controls="active", baselines=(), seed=seed, jobs=1)
    changes = {name: RECOMMENDED | options for name, options in CHANGES.items() if seed < SEEDS_OF_CHANGES}
    _ = study.feeder  # the files are read once
    for name, options in (STEPS | changes).items():
        start, began = time.process_time(), time.perf_counter()
        result = study.replace(**options).solve()
        facts, seconds = result.facts, result.details["seconds"]
        # Waiting for a core that others use too does not count.
        busy = (time.process_time() - start) / (time.perf_counter() - began)
        runs = {BASELINES[key]: figures for key, figures in facts.baselines.items()}
        for label, figures in (runs | {name: facts.out_of_sample}).items():
            rows.append({"name": label, "feeder": feeder, "seed": seed, **figures.model_dump()})
            rows[-1]["held"] = not facts.broken_in(figures)
        rows[-1]["solved"] = result.status == "solved"
        rows[-1]["seconds"] = busy * sum(seconds[stage] for stage in ("model", "opf", "monte_carlo"))
    for row, key in product(rows, ("vuf_total_pct", "losses_kw", "tap_operations")):
        row[f"{key}_ratio"] = row[key] / rows[0][key]
    return rows


def summarised(name: str, runs: pd.DataFrame) -> dict[str, str]:
    by_feeder, is_method = runs.groupby("feeder", sort=False), runs["seconds"].notna().all()

    def each(column: str, form: str, how: str = "mean") -> str:
        return ", ".join(f"{value:{form}}" for value in by_feeder[column].agg(how))

    return {
        "Settings": name,
        "Solved": each("solved", "d", "sum") if is_method else "",
        "ε held": each("held", "d", "sum"),
        "Worst bus, %": each("vuf_worst_pct", ".2f"),
        "Total VUF": each("vuf_total_pct_ratio", ".2f"),
        "Losses": each("losses_kw_ratio", ".2f"),
        "Tap operations": each("tap_operations_ratio", ".2f"),
        "Seconds": each("seconds", ".0f") if is_method else "",
    }


def main() -> None:
    with ProcessPoolExecutor() as pool:
        seeds, feeders = zip(*product(range(SEEDS), STUDIES), strict=True)
        runs = pd.DataFrame([row for rows in pool.map(one_split, feeders, seeds) for row in rows])
    few = runs[runs["seed"] < SEEDS_OF_CHANGES].replace({"name": {list(STEPS)[-1]: "Recommended"}})
    for some, names in ((runs, [*BASELINES.values(), *STEPS]), (few, ["Recommended", *CHANGES])):
        print(table([summarised(name, some[some["name"] == name]) for name in names]))


if __name__ == "__main__":
    main()
