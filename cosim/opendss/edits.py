"""Every change that is made to a feeder, as OpenDSS commands: engines and exported scripts share them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cosim.data.controls import GridSetting
from cosim.data.inverters import Capability, with_capability
from cosim.data.moves import Move, written
from cosim.data.regulators import Regulator, TapChanger
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.opendss.engine import Engine, quoted

BAND_PU = (0.5, 1.5)
"""Outside this band of its own rated voltage, OpenDSS turns a device into an impedance."""
TOLERANCE_PU = 1e-6
DISPATCH_CONTROLS = ("StorageController", "GenDispatcher", "ESPVLControl")
SWITCH_CONTROLS = ("Fuse", "Relay", "Recloser", "SwtControl")
RECORDERS = ("Monitor", "EnergyMeter", "Sensor")
SHAPE_USES = ("yearly", "daily", "duty")
"""A device follows the first of these that it has."""
GRID_CONTROLS = ("RegControl", "CapControl")
NO_INVERTER_CONTROLS = ("BatchEdit InvControl..* enabled=no", "BatchEdit ExpControl..* enabled=no")
RESET_CONTROLS = "Reset Controls"
TIME_SERIES = f"Set Mode=daily Number=1 Tolerance={TOLERANCE_PU}"
"""It resets the capacitor controls, so it must come before the capacitors are set."""

_BAND = f"vminpu={BAND_PU[0]} vmaxpu={BAND_PU[1]}"
INVERTER_BEHAVIOUR = f"{_BAND} %cutin=0 %cutout=0 VarFollowInverter=no WattPriority=yes PFPriority=no"
LIFT = 100
"""`uncapped` multiplies each inverter's kVA by this, and makes that its kvar limit too."""


def edit(kind: str, name: str, properties: str) -> str:
    return f"Edit {quoted(f'{kind}.{name}')} {properties}"


def disable(engine: Engine, kinds: Iterable[str]) -> list[str]:
    return [edit(kind, name, "enabled=no") for kind in kinds for name in engine.each(kind)]


def behaviour(engine: Engine, has_inverter_controls: bool) -> list[str]:
    """The three edits: a wide voltage band, inverters that never cut out, and priority for active power.

    Inverter controls are switched off too, for when these run after the user's own file.
    """
    properties = {
        "Load": f"{_BAND} vlowpu={BAND_PU[0]}",
        "PVSystem": INVERTER_BEHAVIOUR,
        "Generator": _BAND,
        "Storage": _BAND,
    }
    present = [f"BatchEdit {kind}..* {text}" for kind, text in properties.items() if any(engine.each(kind))]
    return present + list(NO_INVERTER_CONTROLS if has_inverter_controls else ())


def unity(engine: Engine) -> list[str]:
    return ["BatchEdit PVSystem..* kvar=0"] if any(engine.each("PVSystem")) else []


def steady(engine: Engine) -> list[str]:
    """Make every device keep its snapshot power through a time series, and stop all recording."""
    commands = [
        "New LoadShape.cosim_flat npts=1 interval=24 mult=[1]",
        "New XYCurve.cosim_flat npts=2 xarray=[0 100] yarray=[1 1]",
    ]
    for kind in ("Load", "PVSystem", "Generator", "Storage", "Isource"):
        commands += [
            edit(kind, name, "daily=cosim_flat") for name in engine.each(kind) if engine.text("daily")
        ]
    for i, name in enumerate(engine.each("Vsource")):
        if engine.text("daily"):  # a source's shape takes the place of its pu
            commands.append(f"New LoadShape.cosim_source_{i} npts=1 interval=24 mult=[{engine.number('pu')}]")
            commands.append(edit("Vsource", name, f"daily=cosim_source_{i}"))
    for i, name in enumerate(engine.each("PVSystem")):
        if engine.text("Tdaily"):
            commands.append(f"New TShape.cosim_{i} npts=1 interval=24 temp=[{engine.number('temperature')}]")
            commands.append(edit("PVSystem", name, f"Tdaily=cosim_{i}"))
    for name in engine.each("Storage"):
        bottomless = f"DispMode=external kWhRated=1e12 %reserve=0 %stored=50 state={engine.text('state')}"
        commands.append(edit("Storage", name, bottomless))
    for name in engine.each("Generator"):
        if engine.number("DispValue"):
            running = abs(engine.drawn_kva()) > 1e-3 * engine.number("kVA")
            commands.append(edit("Generator", name, "DispValue=0" if running else "enabled=no"))
    return commands + disable(engine, RECORDERS)


def set_clock(hour: float) -> str:
    return f"hour={int(hour)} sec={(hour - int(hour)) * 3600!r}"


def clock_passing(hours_of_day: Iterable[float], actions: int) -> list[str]:
    """Show the controls these times, with no power flow. OpenDSS takes one of their `actions` at a time."""
    respond = ["_SampleControls", "_DoControlActions"] * actions
    return [command for hour in hours_of_day for command in (f"Set {set_clock(hour)}", *respond)]


def tap(changer: TapChanger, value: float) -> str:
    return edit(changer.kind, changer.name, f"wdg={changer.winding} tap={float(value)!r}")


def grid_settings(settings: Iterable[GridSetting]) -> list[str]:
    return [
        edit("RegControl", setting.device.name, f"vreg={float(setting.value)!r}")
        if isinstance(setting.device, Regulator)
        else tap(setting.device, setting.value)
        for setting in settings
    ]


def moves(made: Iterable[Move]) -> list[str]:
    """Each reconnects one terminal. The nodes beyond keep their names, which then do not tell their phase."""
    commands = []
    for move in made:
        for element, number, nodes in move.terminals:
            kind, name = element.split(".", 1)
            terminal = f"wdg={number} bus" if kind in ("Transformer", "AutoTrans") else f"bus{number}"
            commands.append(edit(kind, name, f"{terminal}={quoted(f'{move.branch.bus}.{written(nodes)}')}"))
    return commands


def shape_name(kw_column: int, kvar_column: int = -1) -> str:
    return f"cosim_column_{kw_column}" + f"_{kvar_column}" * (kvar_column not in (-1, kw_column))


def shapes_in_use(samples: Samples) -> dict[str, tuple[int, int | None]]:
    """The LoadShapes that `wiring` needs: the column of each one's mult, and of its qmult if it has one."""
    return {
        shape_name(kw, kvar): (kw, None if kvar in (-1, kw) else kvar)
        for kw, kvar in samples.columns_in_use()
    }


def wiring(
    loads: pd.DataFrame, inverters: pd.DataFrame, sources: pd.DataFrame, samples: Samples
) -> list[str]:
    """Make devices follow their columns' shapes in kW, in a `TIME_SERIES`."""
    commands = []
    own_kvar, ratios = loads["kvar"].tolist(), loads["kvar_per_kw"].tolist()
    for i, column, kw, kvar_column, kvar in samples.loads.driven():
        if kvar_column < 0:
            if np.isinf(ratios[i]):
                raise InputError(
                    f"Load.{loads.index[i]} has kvar but no kW, so no power factor to follow a profile at."
                )
            kvar = own_kvar[i] if np.isnan(ratios[i]) else kw * ratios[i]
        commands.append(edit("Load", loads.index[i], _following(column, kw, kvar_column, kvar)))
    pmpp = inverters["pmpp_kw"].tolist()
    for i, column, kw, _, _ in samples.inverters.driven():
        follow = f"daily={shape_name(column)} irradiance={kw / pmpp[i] if pmpp[i] else 0.0!r}"
        # Columns are AC power, so the file's efficiency and temperature curves must not act again.
        commands.append(
            edit("PVSystem", inverters.index[i], f"{follow} EffCurve=cosim_flat P-TCurve=cosim_flat")
        )
    # A load stands in for a generator or a store, which would dispatch itself.
    for i, column, kw, kvar_column, kvar in samples.sources.driven():
        row = sources.iloc[i]
        place = f"phases={row['phases']} conn={row['conn']} bus1={quoted(row['bus'])} kV={float(row['kv'])!r}"
        commands += [
            f"Edit {quoted(sources.index[i])} enabled=no",
            f"New Load.cosim_source_{i} {place} model={row['model']} {_BAND} vlowpu={BAND_PU[0]} "
            + _following(column, kw, kvar_column, kvar),
        ]
    return commands


def _following(column: int, kw: float, kvar_column: int, kvar: float) -> str:
    """An exempt load follows its shape but not LoadMult."""
    return f"daily={shape_name(column, kvar_column)} status=exempt kW={kw!r} kvar={kvar!r}"


def capability(inverters: pd.DataFrame, wanted: Capability) -> list[str]:
    if wanted is Capability.IEEE1547:
        return _ieee_1547(with_capability(inverters, wanted))
    if wanted is Capability.AS_FILED:
        return _as_filed(with_capability(inverters, wanted))
    return uncapped(inverters) if wanted is Capability.UNLIMITED else []


def uncapped(inverters: pd.DataFrame) -> list[str]:
    """Lift the kvar and kVA limits, so that inverters overload; their kW stays within the rating."""
    commands = []
    for i, (name, row) in enumerate(inverters.iterrows()):
        kva = LIFT * float(row["kva"])
        if row["efficiency"] is not None:  # the curve is read at kW over kVA, so it must shrink as kVA grows
            x, y = (np.array(row["efficiency"]) / [[LIFT], [1]]).tolist()
            commands.append(f"New XYCurve.cosim_efficiency_{i} npts={len(x)} xarray={x} yarray={y}")
            commands.append(edit("PVSystem", str(name), f"EffCurve=cosim_efficiency_{i}"))
        lifted = f"kVA={kva!r} kvarMax={kva!r} kvarMaxAbs={kva!r} %PminNoVars=0 %PminkvarMax=0"
        percent = 100 * float(row["max_kw"] / row["pmpp_kw"]) if row["pmpp_kw"] else 100.0
        commands.append(edit("PVSystem", str(name), f"{lifted} %Pmpp={percent!r}"))
    return commands


def _ieee_1547(inverters: pd.DataFrame) -> list[str]:
    """Give OpenDSS the limits of `inverters`, a table with that standard's capability."""
    commands = []
    for name, row in inverters.iterrows():
        pmpp = float(row["pmpp_kw"]) or 1.0
        none, full = (100 * float(row[key]) / pmpp for key in ("no_vars_below_kw", "full_vars_from_kw"))
        limits = f"kvarMax={float(row['max_kvar'])!r} kvarMaxAbs={float(row['max_absorbed_kvar'])!r}"
        commands.append(
            edit(
                "PVSystem", str(name), f"{limits} %PminNoVars={none!r} %PminkvarMax={full!r} WattPriority=no"
            )
        )
    return commands


def _as_filed(inverters: pd.DataFrame) -> list[str]:
    """Inverters never cut out in a study, so those whose kvar would stop then get a least kW for it."""
    commands = []
    for name, row in inverters.iterrows():
        watt, pf = ("yes" if row[key] else "no" for key in ("filed_watt_priority", "filed_pf_priority"))
        least = 100 * float(row["no_vars_below_kw"]) / (float(row["pmpp_kw"]) or 1.0)
        commands.append(
            edit("PVSystem", str(name), f"WattPriority={watt} PFPriority={pf} %PminNoVars={least!r}")
        )
    return commands


def constant_sun(inverters: pd.DataFrame) -> list[str]:
    """Make the kW of inverters that follow no profile proportional to their irradiance, as the others' is."""
    return [
        edit(
            "PVSystem", str(name), f"irradiance={float(kw / pmpp)!r} EffCurve=cosim_flat P-TCurve=cosim_flat"
        )
        for name, kw, pmpp in inverters[["kw", "pmpp_kw"]].itertuples()
        if pmpp
    ]


def setpoints(inverters: Iterable[str], kvar: Iterable[float]) -> list[str]:
    return [
        edit("PVSystem", name, f"kvar={float(value)!r}") for name, value in zip(inverters, kvar, strict=True)
    ]
