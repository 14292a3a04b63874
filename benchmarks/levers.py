"""What each kind of setting buys on feeders whose regulators act, and what it costs.

Run: python benchmarks/levers.py
"""

import logging
from concurrent.futures import ProcessPoolExecutor

from common import DATA, MEASURED, table

import ccopf

STUDIES = {
    "IEEE 13": (None, MEASURED),
    "IEEE 34": (DATA / "studies/ieee34/study.toml", {}),
    "IEEE 123": (DATA / "studies/ieee123/study.toml", {}),
}
REAL = {"mode": "volt_var", "regulators": True, "inverters": "ieee1547"}
# Each step's options, and the number of seeds that it is run on.
STEPS = {
    "fixed kvar": ({}, 3),
    "fixed kvar, regulators": ({"regulators": True}, 3),
    "power factor": ({"mode": "pf"}, 1),
    "Watt-VAR": ({"mode": "watt_var"}, 1),
    "Volt-VAR": ({"mode": "volt_var"}, 1),
    "Volt-VAR, regulators, IEEE 1547 inverters": (REAL, 1),
}


def one_row(study_name: str, step: str) -> dict[str, str]:
    logging.getLogger("ccopf").setLevel(logging.ERROR)
    (path, inputs), (options, seeds) = STUDIES[study_name], STEPS[step]
    common = {"method": "direct", "controls": "active", "baselines": "unity_pf", "jobs": 1}
    study = ccopf.Study(path, **inputs, **options, **common)
    runs = [study.replace(seed=seed).solve().details for seed in range(seeds)]

    def over_unity(key: str, run: dict = runs[0]) -> str:
        return f"{run['out_of_sample'][key] / run['baselines']['unity_pf'][key]:.2f}"

    held_out = runs[0]["out_of_sample"]
    return {
        "Feeder": study_name,
        "Settings": step,
        "Status": ", ".join(dict.fromkeys(run["status"] for run in runs)),
        "VUF": ", ".join(over_unity("vuf_total_pct", run) for run in runs),
        "Losses": over_unity("losses_kw"),
        "Tap operations": over_unity("tap_operations"),
        "Worst limit, %": f"{100 * max(held_out['v_lower'], held_out['v_upper']):.1f}",
    }


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        cases = [(name, step) for name in STUDIES for step in STEPS]
        print(table(list(pool.map(one_row, *zip(*cases, strict=True)))))
