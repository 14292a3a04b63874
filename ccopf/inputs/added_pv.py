"""Give a feeder inverters: on some of its loads, or in place of its generators."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim import Feeder, InputError
from cosim.errors import suggestion
from cosim.feeder.additions import KVA_PER_KW
from cosim.feeder.shapes import FIXED_KVAR_MODELS, generator_shape
from cosim.opendss import edits
from cosim.opendss.engine import Engine, quoted

_SMALLEST_KW = 4.0
"""The size of a small rooftop system on a house."""
_KVA_TOLERANCE = 0.005
"""A kVA in a feeder file is usually rounded, so a peak may pass it by this share."""
_REGULATES_VOLTAGE = 3
"""OpenDSS's model of a generator that holds its voltage constant."""


@dataclass
class AddedPV:
    """The inverters that a study adds to its feeder."""

    commands: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    with_yearly_shape: list[str] = field(default_factory=list)
    """The inverters that took over a yearly shape from a generator."""
    unfollowed: dict[str, str] = field(default_factory=dict)
    """The generators whose kvar no inverter can reproduce, each with the reason."""


def system_kw_for(load_kw: float) -> float:
    """The size of a customer's new PV system: the load's kW, but no less than a house would have."""
    return max(load_kw, _SMALLEST_KW)


def added_inverters(feeder: Feeder, share: float, seed: int, taken: Collection[str] = ()) -> list[str]:
    """Commands that give a share of the loads a PVSystem of the same name, on the same terminals.

    If that name is `taken`, or is a PVSystem's already, it gets the suffix _added.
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
        kw, kv = system_kw_for(load["kw"]), load["bus_kv"]
        name = f"{name}_added" if name in feeder.grid.pv_names or name in taken else name
        commands.append(
            f"New {quoted(f'PVSystem.{name}')} phases={load['phases']} conn={load['conn']} "
            f"bus1={quoted(load['bus'])} kV={kv:.6g} kVA={KVA_PER_KW * kw:.6g} Pmpp={kw:.6g}"
        )
    return commands


def chosen_generators(feeder: Feeder, names: Sequence[str]) -> list[str]:
    """The generators that `pv_generators` names."""
    known = [
        name.removeprefix("Generator.") for name in feeder.grid.sources.index if name.startswith("Generator.")
    ]
    if names and not known:
        raise InputError(f"pv_generators (--pv-generators): {feeder.path} has no enabled, live Generator.")
    if "all" in names and "all" not in known:
        return known
    wanted = list(dict.fromkeys(name.removeprefix("generator.") for name in names))
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"pv_generators (--pv-generators): {feeder.path} has no enabled, live Generator '{unknown[0]}' "
            f"({suggestion(unknown[0], known)})."
        )
    return wanted


def inverters_from_generators(feeder: Feeder, generators: Sequence[str]) -> AddedPV:
    """Replace each generator by a PVSystem with the same name, terminals, shapes, kW and kvar."""
    engine, added = feeder.unedited.start(), AddedPV()
    for name in generators:
        row = feeder.grid.sources.loc[f"Generator.{name}"]
        power, shapes, why_unfollowed = _as_an_inverter(engine, name)
        inverter = f"{name}_added" if name in feeder.grid.pv_names else name
        added.commands += [
            edits.edit("Generator", name, "enabled=no"),
            f"New {quoted(f'PVSystem.{inverter}')} phases={row['phases']} conn={row['conn']} "
            f"bus1={quoted(row['bus'])} kV={row['kv']:.9g} "
            + " ".join([power, *(f"{use}={quoted(shape)}" for use, shape in shapes.items())]),
        ]
        if "yearly" in shapes:
            added.with_yearly_shape.append(inverter)
        if why_unfollowed:
            added.unfollowed[f"Generator.{name}"] = why_unfollowed
    return added


def _as_an_inverter(engine: Engine, name: str) -> tuple[str, dict[str, str], str]:
    """A generator's power as properties of a PVSystem, its shapes by use, and why any kvar of it is lost."""
    peak, in_kw, has_kvar_shape = generator_shape(engine, name)
    engine.dss.Circuit.SetActiveElement(f"Generator.{name}")
    if in_kw:  # the shape gives the kW itself
        kw = 1.0
    elif engine.text("status").lower() == "fixed":
        kw = engine.number("kW")
    else:
        kw = engine.number("kW") * engine.dss.Solution.GenMult()
    pmpp = kw * max(peak, 1.0)
    if pmpp <= 0:
        raise InputError(
            f"pv_generators (--pv-generators): Generator.{name} has kW={kw:g}, so it cannot be PV."
        )

    model = engine.number("model")
    if model in FIXED_KVAR_MODELS:
        setting, peak_kva = f"kvar={engine.number('kvar'):.9g}", np.hypot(pmpp, engine.number("kvar"))
    else:  # a shape in kW gives no kvar unless it has a column for them
        pf = 1.0 if in_kw else engine.number("pf") or 1.0
        setting, peak_kva = f"pf={pf:.9g}", pmpp / abs(pf)
    kva = engine.number("kVA")
    if kva < pmpp:  # the file's rating is then only a placeholder
        kva = max(KVA_PER_KW * pmpp, peak_kva)

    why_unfollowed = ""
    if model == _REGULATES_VOLTAGE:
        why_unfollowed = "it regulates its voltage"
    elif has_kvar_shape and model not in FIXED_KVAR_MODELS:
        why_unfollowed = "its kvar has a shape of its own"
    elif peak_kva > kva * (1 + _KVA_TOLERANCE):
        why_unfollowed = "its peak kW and its kvar together exceed its kVA"
    shapes = {use: engine.text(use) for use in (*edits.SHAPE_USES, "DutyStart") if peak and engine.text(use)}
    return f"kVA={kva:.9g} Pmpp={pmpp:.9g} irradiance={kw / pmpp:.12g} {setting}", shapes, why_unfollowed
