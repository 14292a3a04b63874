"""Studies under a standard, on ten splits each, with every rule counted anew in plain OpenDSS.

Run: python benchmarks/standards.py [NAME ...]
"""

import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
from common import DATA, table

import ccopf

STUDIES = {
    "European LV": ("european_lv", {"standard": "en50160", "taps": "tr1"}),
    "IEEE 123, a year": ("ieee123_year", {"standard": "ansi", "regulators": True}),
}
SEEDS = 10


def in_plain_opendss(study: ccopf.Study, result: ccopf.Result) -> dict[str, pd.DataFrame]:
    """Voltages and VUF on the held-out days, from one unbroken run of the master file and apply.dss."""
    times = pd.DatetimeIndex(result.samples["time"][result.samples["set"] == "out"])
    load_kw, pv_kw, buses = study.load_kw.loc[times], study.pv_kw.loc[times], result.facts.vuf_buses
    dss = opendssdirect.NewContext()
    with tempfile.TemporaryDirectory() as folder:
        dss(f'Redirect "{study.settings.feeder}"\nRedirect "{result.save(Path(folder)) / "apply.dss"}"')
    dss("Set Mode=snapshot Tolerance=1e-8")
    volts = []
    for loads, pvs in zip(load_kw.to_numpy(), pv_kw.to_numpy(), strict=True):
        for name, kw in zip(load_kw.columns, loads, strict=True):
            dss.Loads.Name(name)
            dss.Loads.kW(kw)
        for name, kw in zip(pv_kw.columns, pvs, strict=True):
            dss.PVsystems.Name(name)
            dss.PVsystems.Irradiance(kw / dss.PVsystems.Pmpp())
        dss.Solution.Solve()
        volts.append(np.array(dss.Circuit.AllBusVolts()).view(complex))
    phasors = pd.DataFrame(volts, times, dss.Circuit.AllNodeNames())
    a, b, c = (phasors[[f"{bus}.{phase}" for bus in buses]].to_numpy() for phase in (1, 2, 3))
    turn = np.exp(2j * np.pi / 3)
    vuf_pct = 100 * np.abs((a + turn**2 * b + turn * c) / (a + turn * b + turn**2 * c))
    voltage_pu = phasors[result.nodes.index].abs() / result.nodes["base_volts"]
    return {"voltage": voltage_pu, "vuf": pd.DataFrame(vuf_pct, times, buses)}


def recounted(row: pd.Series, values: pd.DataFrame) -> float:
    """The worst place's share. Each study with a weekly rule holds out just one week."""
    readings = values.resample(row["mean_over"]).mean().dropna() if pd.notna(row["mean_over"]) else values
    return (readings > row["limit"] if row["side"] == "max" else readings < row["limit"]).mean().max()


def one_split(name: str, seed: int) -> dict[str, float]:
    logging.disable()
    folder, options = STUDIES[name]
    common = {
        "inverters": "ieee1547",
        "confidence": 0.95,
        "baselines": "unity_pf",
        "report": False,
        "jobs": 1,
    }
    study = ccopf.Study(DATA / "studies" / folder, **options, **common, seed=seed)
    result = study.solve()
    rows, measured = result.compliance.query("run == 'out'"), in_plain_opendss(study, result)
    shares = rows.apply(lambda row: recounted(row, measured[row["quantity"]]), axis=1)
    vuf_pct = result.summary["vuf_total_pct"]
    found = {
        "solved": result.status == "solved",
        "held": rows["holds"].all(),
        "held_in_plain": (shares <= rows["allowed"]).all(),
        "gap": (shares - rows["share"]).abs().max(),
        "vuf": vuf_pct["out_of_sample"] / vuf_pct["unity_pf"],
    }
    print(name, seed, found, rows["share"].round(4).tolist(), shares.round(4).tolist(), file=sys.stderr)
    return found


def one_row(name: str, pool: ProcessPoolExecutor) -> dict[str, object]:
    splits = pd.DataFrame(pool.map(one_split, [name] * SEEDS, range(SEEDS)))
    return {
        "Study": name,
        "Splits solved": splits["solved"].sum(),
        "Rules met on held-out days": splits["held"].sum(),
        "Rules met in the recount": splits["held_in_plain"].sum(),
        "Largest difference in a share, percentage points": f"{100 * splits['gap'].max():.2f}",
        "Total VUF ÷ that at unity power factor: mean (range)": "{:.2f} ({:.2f} to {:.2f})".format(
            *splits["vuf"].agg(["mean", "min", "max"])
        ),
    }


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        print(table([one_row(name, pool) for name in sys.argv[1:] or STUDIES]))
