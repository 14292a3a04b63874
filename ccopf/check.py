"""What a feeder holds, what looks wrong with it, and how closely the optimiser's equations match OpenDSS."""

import os
from typing import Any

import numpy as np
import pandas as pd

from ccopf.opf import Opf, OpfFailed
from cosim import Feeder
from cosim.montecarlo import MonteCarlo
from cosim.samples import Samples, Wiring

_GOOD_MISMATCH_PU = 1e-6


def check_feeder(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Facts about a feeder at the powers that its file gives, with its inverters at unity power factor."""
    feeder = Feeder(path)
    wirings = Wiring.none(len(feeder.loads)), Wiring.none(len(feeder.inverters))
    sample = Samples(pd.RangeIndex(1), np.empty((1, 0)), *wirings)
    probes = feeder.probes("customers" if len(feeder.loads) + len(feeder.inverters) else "all")
    carlo = MonteCarlo(feeder, sample, probes, capping=True)
    nominal, kvar = carlo.nominal(sample), np.zeros(len(feeder.inverters))
    warnings, mismatch = [*feeder.notes, *carlo.notes], None
    try:
        mismatch = nominal.mismatch_pu(kvar, Opf(nominal.network, probes).power_flow(kvar).volts)
        if mismatch > _GOOD_MISMATCH_PU:
            warnings.append(
                "The optimiser's equations differ from OpenDSS, so setpoints may be short of the best."
            )
    except OpfFailed as failure:
        warnings.append(str(failure))
    if feeder.inverters.empty:
        warnings.append("There is no inverter (PVSystem); solve needs some, or --add-pv.")
    if not probes.vuf_buses:
        warnings.append(
            "There is no three-phase bus beyond the source, so there is no unbalance to minimise."
        )
    voltage_pu, vuf_pct = probes.voltage_pu(nominal.unity_volts), probes.vuf_pct(nominal.unity_volts)
    return {
        "feeder": str(feeder.path),
        "frequency_hz": feeder.frequency_hz,
        "buses": len(feeder.buses),
        "nodes": len(feeder.nodes),
        "three_phase_buses": len(probes.vuf_buses),
        "elements": feeder.elements,
        "loads": len(feeder.loads),
        "load_kw": float(feeder.loads["kw"].sum()),
        "inverters": len(feeder.inverters),
        "inverter_kva": float(feeder.inverters["kva"].sum()),
        "voltage_min_pu": float(voltage_pu.min()),
        "voltage_min_node": probes.names[voltage_pu.argmin()],
        "voltage_max_pu": float(voltage_pu.max()),
        "voltage_max_node": probes.names[voltage_pu.argmax()],
        "vuf_worst_pct": float(vuf_pct.max(initial=0)),
        "model_mismatch_pu": mismatch,
        "dead_nodes": feeder.dead_nodes,
        "warnings": warnings,
    }
