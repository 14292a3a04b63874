"""Place inverters on a feeder that has none."""

import numpy as np

from cosim import Feeder, InputError
from cosim.opendss.engine import quoted

_SMALLEST_KW = 4.0
_KVA_PER_KW = 1.1  # leaves 42 % of the kVA for kvar at full sun


def added_inverters(feeder: Feeder, share: float, seed: int) -> list[str]:
    """Commands that give a share of the loads a PVSystem of the same name, on the same terminals.

    Its panels match the load's kW, and are no smaller than a house's.
    """
    if len(feeder.inverters):
        raise InputError(
            f"{feeder.path} has inverters already; add_pv (--add-pv) is for a feeder without any."
        )
    loads = feeder.loads[(feeder.loads["kw"] > 0) & feeder.loads["bus_kv"].notna()]
    if loads.empty:
        raise InputError(f"{feeder.path} has no load to place an inverter on.")
    chosen = np.random.default_rng([seed, 2]).permutation(len(loads))[: max(round(share * len(loads)), 1)]
    commands = []
    for name, load in loads.iloc[np.sort(chosen)].iterrows():
        kw, kv = max(load["kw"], _SMALLEST_KW), load["bus_kv"]
        name = f"{name}_added" if name in feeder.grid.pv_names else name
        commands.append(
            f"New {quoted(f'PVSystem.{name}')} phases={load['phases']} conn={load['conn']} "
            f"bus1={quoted(load['bus'])} kV={kv:.6g} kVA={_KVA_PER_KW * kw:.6g} Pmpp={kw:.6g}"
        )
    return commands
