"""Give a feeder inverters: on some of its loads, or in place of its generators."""

from collections.abc import Collection, Sequence

import numpy as np

from cosim import Feeder, InputError
from cosim.errors import suggestion
from cosim.feeder.additions import KVA_PER_KW
from cosim.feeder.shapes import FIXED_KVAR_MODELS, generator_shape
from cosim.opendss import edits
from cosim.opendss.engine import quoted

_SMALLEST_KW = 4.0
_KVA_TOLERANCE = 0.005


def system_kw_for(load_kw: float) -> float:
    """The panels match the load's kW, and are no smaller than a house's."""
    return max(load_kw, _SMALLEST_KW)


def added_inverters(feeder: Feeder, share: float, seed: int, taken: Collection[str] = ()) -> list[str]:
    """Commands that give a share of the loads a PVSystem of the same name, on the same terminals.

    A name that is `taken` gets a suffix.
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


def added_names(feeder: Feeder, commands: Sequence[str]) -> dict[str, bool]:
    """The inverters that `commands` have added, and whether each came with a yearly shape."""
    definitions = {name: f"New {quoted(f'PVSystem.{name}')} " for name in feeder.inverters.index}
    by_start = {text[: text.index(" phases=") + 1]: text for text in commands if text.startswith("New ")}
    return {name: " yearly=" in by_start[start] for name, start in definitions.items() if start in by_start}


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


def inverters_from_generators(feeder: Feeder, generators: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Commands that replace each generator by a PVSystem of the same name, terminals, shapes, kW and kvar.

    It keeps the generator's kVA, unless that is less than its peak kW, as where the kW is a placeholder.
    Also returns the generators whose kvar no inverter can repeat, and why.
    """
    engine, commands, unfollowed = feeder.unedited.start(), [], {}
    for name in generators:
        row = feeder.grid.sources.loc[f"Generator.{name}"]
        peak, in_kw, has_kvar_shape = generator_shape(engine, name)
        engine.dss.Circuit.SetActiveElement(f"Generator.{name}")
        is_fixed = engine.text("status").lower() == "fixed"
        kw = 1.0 if in_kw else engine.number("kW") * (1.0 if is_fixed else engine.dss.Solution.GenMult())
        if (pmpp := kw * max(peak, 1.0)) <= 0:
            raise InputError(
                f"pv_generators (--pv-generators): Generator.{name} has kW={kw:g}, so it is no PV."
            )
        if engine.number("model") in FIXED_KVAR_MODELS:
            setting, peak_kva = f"kvar={engine.number('kvar'):.9g}", np.hypot(pmpp, engine.number("kvar"))
        else:  # a shape in kW gives no kvar unless it has a column for them
            pf = 1.0 if in_kw else engine.number("pf") or 1.0
            setting, peak_kva = f"pf={pf:.9g}", pmpp / abs(pf)
        kva = engine.number("kVA") if engine.number("kVA") >= pmpp else max(KVA_PER_KW * pmpp, peak_kva)
        if engine.number("model") == 3:
            unfollowed[f"Generator.{name}"] = "it regulates its voltage"
        elif has_kvar_shape and engine.number("model") not in FIXED_KVAR_MODELS:
            unfollowed[f"Generator.{name}"] = "its kvar has a shape of its own"
        elif peak_kva > kva * (1 + _KVA_TOLERANCE):
            unfollowed[f"Generator.{name}"] = "its peak kW and its kvar together exceed its kVA"
        shapes = [
            f"{use}={quoted(shape)}"
            for use in (*edits.SHAPE_USES, "DutyStart")
            if peak and (shape := engine.text(use))
        ]
        inverter = f"{name}_added" if name in feeder.grid.pv_names else name
        commands += [
            edits.edit("Generator", name, "enabled=no"),
            f"New {quoted(f'PVSystem.{inverter}')} phases={row['phases']} conn={row['conn']} "
            f"bus1={quoted(row['bus'])} kV={row['kv']:.9g} kVA={kva:.9g} Pmpp={pmpp:.9g} "
            + " ".join([f"irradiance={kw / pmpp:.12g}", setting, *shapes]),
        ]
    return commands, unfollowed
