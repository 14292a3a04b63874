"""Every method and baseline on the same splits: how often ε held on held-out days, VUF, losses and time.

Run: python benchmarks/methods.py [SEEDS]
"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from common import MEASURED, table

import ccopf
from ccopf.results.facts import over_allowance
from ccopf.results.verdict import LABELS

SAFE = {"method": "direct", "confidence": 0.95}
# The first method of each table brings the baselines.
TABLES = {
    "frozen": {
        "quantile": {},
        "tuning": {"method": "tuning"},
        "quantile, ε_q 0.5": {"eps_q": 0.5},
        "quantile, confidence 0.95": {"confidence": 0.95},
        "direct": {"method": "direct"},
        "direct, confidence 0.95": SAFE,
        "direct, joint": {"method": "direct", "joint": True},
        "Volt-VAR, regulators, confidence 0.95": SAFE | {"mode": "volt_var", "regulators": True},
    },
    "active": {
        "quantile": {},
        "direct, confidence 0.95": SAFE,
        "direct, regulators, confidence 0.95": SAFE | {"regulators": True},
    },
}


def one_split(controls: str, seed: int) -> list[dict]:
    logging.getLogger("ccopf").setLevel(logging.ERROR)
    study, rows = ccopf.Study(**MEASURED, controls=controls, seed=seed, jobs=1, baselines=()), []
    for name, changes in TABLES[controls].items():
        result = study.replace(**changes or {"baselines": None}).solve()
        facts, seconds = result.facts, result.details["seconds"]
        for rival, figures in facts.baselines.items():
            held = not over_allowance(figures, facts.settings)
            rows.append({"name": LABELS[rival], "held": held, **figures.model_dump()})
        own = {
            "name": name,
            "held": not facts.broken,
            "solved": result.status == "solved",
            "seconds": sum(seconds[stage] for stage in ("model", "opf", "monte_carlo")),
            "inside": facts.in_sample.vuf_total_pct,
        }
        rows.append(own | result.details["out_of_sample"])
    return rows


def summarised(name: str, runs: pd.DataFrame) -> dict[str, str]:
    worst, is_method = runs[["v_lower", "v_upper"]].max(axis=1), runs["seconds"].notna().all()
    return {
        "": name,
        "Solved": f"{runs['solved'].sum()}" if is_method else "",
        "ε held": f"{runs['held'].sum()}",
        "Worst limit, %": f"{100 * worst.mean():.1f} ({100 * worst.max():.1f})",
        "Any limit, %": f"{100 * runs['v_joint'].mean():.1f}",
        "VUF in, %": f"{runs['inside'].mean():.2f}" if is_method else "",
        "VUF out, %": f"{runs['vuf_total_pct'].mean():.2f}",
        "Losses, kW": f"{runs['losses_kw'].mean():.1f}",
        "Seconds": f"{runs['seconds'].mean():.1f}" if is_method else "",
    }


def main(seeds: int) -> None:
    with ProcessPoolExecutor() as pool:
        for controls in TABLES:
            splits = pool.map(one_split, [controls] * seeds, range(seeds))
            runs = pd.DataFrame([row for rows in splits for row in rows]).groupby("name", sort=False)
            print(f"### Controls {controls}\n\n{table([summarised(*group) for group in runs])}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 30)
