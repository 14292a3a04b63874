"""Every method and baseline on the same splits: how often ε held on held-out days, VUF, losses and time.

Run: python benchmarks/methods.py [SEEDS]
"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from common import FEEDERS, MEASURED, table

import ccopf
from ccopf.results.verdict import LABELS, broken

CASES = {
    "IEEE 13, measured data": MEASURED,
    "IEEE 13, synthetic data": {},
    "IEEE 123, synthetic data": {"feeder": FEEDERS["IEEE 123"], "add_pv": 0.3},
}
METHODS = {
    "quantile": {},
    "tuning": {"method": "tuning"},
    "quantile, ε_q 0.15": {"eps_q": 0.15},
    "quantile, ε_q 0.5": {"eps_q": 0.5},
    "quantile, confidence 0.95": {"confidence": 0.95},
    "direct": {"method": "direct"},
    "direct, confidence 0.95": {"method": "direct", "confidence": 0.95},
    "direct, joint": {"method": "direct", "joint": True},
    "direct, 4 periods": {"method": "direct", "periods": 4},
    "direct, 4 periods, confidence 0.95": {"method": "direct", "periods": 4, "confidence": 0.95},
}


def one_split(options: dict) -> list[dict]:
    logging.getLogger("ccopf").setLevel(logging.ERROR)
    study, rows = ccopf.Study(**options, jobs=1, baselines=()), []
    for name, changes in METHODS.items():
        details = study.replace(**changes or {"baselines": None}).solve().details
        time = sum(details["seconds"][stage] for stage in ("model", "opf", "monte_carlo"))
        for rival, figures in details["baselines"].items():
            rows.append(
                {"name": LABELS[rival], "held": not broken(details | {"out_of_sample": figures}), **figures}
            )
        own = {
            "name": name,
            "held": not broken(details),
            "solved": details["status"] == "solved",
            "seconds": time,
        }
        rows.append(own | details["out_of_sample"] | {"inside": details["in_sample"]["vuf_total_pct"]})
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
        for title, options in CASES.items():
            count = seeds if "feeder" not in options else max(seeds // 3, 1)
            splits = pool.map(one_split, [options | {"seed": seed} for seed in range(count)])
            runs = pd.DataFrame([row for rows in splits for row in rows]).groupby("name", sort=False)
            print(
                f"### {title}, {count} seeds\n\n{table([summarised(*group) for group in runs])}", flush=True
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 30)
