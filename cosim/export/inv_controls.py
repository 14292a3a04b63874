"""The InvControls that plain OpenDSS needs: those of the user's own that go on acting, and ours for curves.

At the end of a time step, the nth InvControl reads the nth entry of its own list of devices, and crashes
OpenDSS if that list is shorter. So each list is filled up with a device that is off and draws nothing.
It has one phase, since a control takes that number from its last device. With more, a control on a
one-phase lateral would add floating nodes there.
"""

from collections.abc import Sequence

from cosim.data.controls import Controls, Regulation
from cosim.data.network import probe_name
from cosim.data.own_settings import AsFiled
from cosim.data.rules import VoltVar, WattVar
from cosim.feeder.feeder import Feeder
from cosim.feeder.inverter_controls import InverterControl, monbus_names
from cosim.opendss.engine import quoted
from cosim.opendss.states import set_controls

_FILLER = "Storage.cosim_idle"
_SETTLING = "VoltageChangeTolerance=0.0001 VarChangeTolerance=0.0005 ActivePChangeTolerance=0.0005"
_ONCE = "VoltageChangeTolerance=10 VarChangeTolerance=10"
"""For a curve against power. It needs one step, and would never meet a real tolerance."""


def inv_controls(feeder: Feeder, controls: Controls) -> list[str]:
    """Commands that set up every InvControl that must act, and turn OpenDSS's controls on if there is any.

    They must run after the file's own inverter controls have been disabled.
    """
    commands = _of_the_file(feeder, controls)
    if isinstance(controls.rules[0], VoltVar | WattVar):
        commands += _ours(feeder, controls)
    if not commands:
        return []
    if any(_FILLER in command for command in commands):
        first = feeder.inverters.iloc[0]
        commands[:0] = [
            f"! {_FILLER} is off. It fills up the lists below: OpenDSS reads past the end of a shorter one.",
            f"New {_FILLER} phases=1 bus1={quoted(first['bus'])} "
            f"kV={first['kv']} kWRated=1e-9 kVA=1e-9 %IdlingkW=0 %CutIn=50 %CutOut=50 VarFollowInverter=yes "
            "DispMode=external",
        ]
    if controls.regulation is Regulation.FROZEN:
        commands += set_controls(feeder.grid_controls, enabled=False)
    return [*commands, "Set ControlMode=static MaxControlIter=2000"]


def _of_the_file(feeder: Feeder, controls: Controls) -> list[str]:
    """Enable the file's own controls: all that are followed today, or only Volt-Watt under our settings."""
    rule, commands = controls.rules[0], []
    for control in feeder.own_settings.controls:
        if isinstance(rule, AsFiled):
            mode = _ONCE if next(iter(control.curves)).startswith("watt") else _SETTLING
        elif "voltwatt" in control.curves and not isinstance(rule, VoltVar):
            mode = f"mode=voltwatt {_SETTLING}"
        else:
            continue
        devices = _devices(feeder, control.inverters, control.number)
        commands.append(f"Edit {quoted(control.name)} enabled=yes {devices} {mode} RateofChangeMode=inactive")
    if not commands:
        return []
    return ["! The file's own controls that go on acting. They settle fully at each step.", *commands]


def _ours(feeder: Feeder, controls: Controls) -> list[str]:
    """Define an InvControl and a flat curve for each inverter. `rule_commands` fills in the curves."""
    inverters, own, commands = feeder.inverters, feeder.own_settings, []
    is_volt_var = isinstance(controls.rules[0], VoltVar)
    sensed = _sensed_terminals(feeder) if is_volt_var else {}
    volt_watt: dict[str, InverterControl] = {}
    for control in reversed(own.controls):  # an inverter obeys the first of its controls
        if "voltwatt" in control.curves:
            volt_watt |= dict.fromkeys(control.inverters, control)
    for i, name in enumerate(inverters.index):
        if is_volt_var:
            buses, volts = zip(*sensed[name], strict=True)
            mode = f"{_volt_var_mode(volt_watt.get(name))} vvc_curve1=cosim_curve_{i} {_SETTLING} "
            mode += f"MonVoltageCalc=avg MonBus=[{' '.join(map(quoted, buses))}] MonBusesVbase={list(volts)}"
        else:
            mode = f"mode=wattvar wattvar_curve=cosim_curve_{i} {_ONCE}"
            if inverters["pmpp_share"].iloc[i] < 1:
                commands.append("! Warning: in this mode OpenDSS ignores the next inverter's %Pmpp limit.")
        devices = _devices(feeder, [name], own.defined_controls + i + 1)
        commands += [
            f"New XYCurve.cosim_curve_{i} npts=2 xarray=[0 1] yarray=[0 0]",
            f"New InvControl.cosim_{i} {devices} {mode} RefReactivePower=varmax EventLog=no",
        ]
    return commands


def _volt_var_mode(volt_watt: InverterControl | None) -> str:
    """The mode of one of our Volt-VAR controls, given the inverter's Volt-Watt control if it has one.

    In OpenDSS a Volt-VAR control cancels another control's limit on the kW, so ours must apply both curves.
    """
    if volt_watt is None:
        return "mode=voltvar"
    curve, axis = volt_watt.properties["voltwatt_curve"], volt_watt.properties["voltwattyaxis"]
    return f"combimode=vv_vw voltwatt_curve={quoted(curve)} VoltWattYAxis={axis}"


def _devices(feeder: Feeder, inverters: Sequence[str], number: int) -> str:
    """The DERList of the InvControl that is defined in position `number`, filled up to that length."""
    phases = feeder.inverters["phases"]
    fillers = max(number - len(inverters), 0)
    if phases[inverters[-1]] > phases[inverters[0]]:  # the list must not end with more phases than it starts
        fillers = max(fillers, 1)
    devices = [quoted(f"PVSystem.{name}") for name in inverters] + [_FILLER] * fillers
    return f"DERList=[{' '.join(devices)}]"


def _sensed_terminals(feeder: Feeder) -> dict[str, list[tuple[str, float]]]:
    """What each inverter senses: its legs as InvControl's MonBus names them, with their rated volts."""
    # A phase move can change the order of a bus's nodes, so that is read from the feeder after its moves.
    engine, grid = feeder.script.start(), feeder.grid
    engine.solve()
    monbus = monbus_names(engine)
    nodes = [monbus[node] for node in grid.nodes]
    terminals: dict[str, list[tuple[str, float]]] = {name: [] for name in grid.inverters.index}
    for leg in (leg for leg in grid.legs if leg.kind == "PVSystem"):
        start, end = (leg.start, leg.end) if leg.start >= 0 else (leg.end, leg.start)
        terminals[leg.name].append((probe_name(nodes, start, end), leg.rated_volts))
    return terminals
