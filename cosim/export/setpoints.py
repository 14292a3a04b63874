"""Commands that make the inverters of plain OpenDSS follow a rule."""

from collections import Counter
from collections.abc import Iterable

from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.network import bus_of, probe_name
from cosim.data.rules import FixedKvar, PowerFactor, VoltVar, WattVar
from cosim.export.curve_points import curve_points
from cosim.feeder.feeder import Feeder
from cosim.opendss import edits
from cosim.opendss.engine import quoted
from cosim.opendss.states import set_controls

_FILLER = "Storage.cosim_idle"
_COMMON = "RefReactivePower=varmax VoltageChangeTolerance=0.0001 EventLog=no"


def script(comments: Iterable[str], commands: Iterable[str]) -> str:
    """A .dss file. Comments are flattened to one line each, so that no text in them can become a command."""
    heading = ("! " + "".join(c if c.isprintable() else " " for c in comment) for comment in comments)
    return "\n".join([*heading, *commands]) + "\n"


def needs_inv_control(controls: Controls) -> bool:
    return isinstance(controls.rules[0], VoltVar | WattVar)


def rule_commands(feeder: Feeder, controls: Controls, period: int) -> list[str]:
    """Switch the inverters to one period's rule. Curves need `inv_controls` first."""
    rule, names = controls.rules[period], feeder.inverters.index
    if isinstance(rule, FixedKvar):
        return edits.setpoints(names, rule.kvar)
    if isinstance(rule, PowerFactor):
        priority = " PFPriority=yes" * (controls.capability is Capability.IEEE1547)
        pairs = zip(names, rule.pf.tolist(), strict=True)
        return [edits.edit("PVSystem", name, f"pf={pf!r}{priority}") for name, pf in pairs]
    return [
        f"Edit XYCurve.cosim_curve_{i} npts={len(x)} xarray={x.tolist()} yarray={y.tolist()}"
        for i, (x, y) in enumerate(curve_points(feeder.inverters, controls.capability, rule))
    ]


def inv_controls(feeder: Feeder, controls: Controls) -> list[str]:
    """An InvControl for each inverter, after any of the user's own, with the controls on.

    At the end of a time step, the nth InvControl reads the nth entry of its own list of devices, and crashes
    OpenDSS if that list is shorter. So each list is filled up with a device that is off and draws nothing.
    It has one phase, since a control takes that number from its last device. With more, a control on a
    one-phase lateral would add floating nodes there.
    """
    inverters, sensed = feeder.inverters, _sensed_terminals(feeder)
    first, earlier = inverters.iloc[0], sum(name.startswith("InvControl.") for name in feeder.set_aside)
    commands = [
        f"! {_FILLER} is off. It only fills up the lists below: OpenDSS reads past the end of a shorter one.",
        f"New {_FILLER} phases=1 bus1={quoted(first['bus'])} "
        f"kV={first['kv']} kWRated=1e-9 kVA=1e-9 %IdlingkW=0 %CutIn=50 %CutOut=50 VarFollowInverter=yes "
        "DispMode=external",
    ]
    for i, name in enumerate(inverters.index):
        if isinstance(controls.rules[0], VoltVar):
            buses, volts = zip(*sensed[name], strict=True)
            mode = f"mode=voltvar vvc_curve1=cosim_curve_{i} VarChangeTolerance=0.0005 MonVoltageCalc=avg "
            mode += f"MonBus=[{' '.join(map(quoted, buses))}] MonBusesVbase={list(volts)}"
        else:  # this mode tests the kvar that Volt-VAR would keep, so it never meets a real tolerance
            mode = f"mode=wattvar wattvar_curve=cosim_curve_{i} VarChangeTolerance=10"
            if inverters["pmpp_share"].iloc[i] < 1:
                commands.append("! Warning: in this mode OpenDSS ignores the next inverter's %Pmpp limit.")
        devices = " ".join([quoted(f"PVSystem.{name}"), *[_FILLER] * (earlier + i)])
        commands += [
            f"New XYCurve.cosim_curve_{i} npts=2 xarray=[0 1] yarray=[0 0]",
            f"New InvControl.cosim_{i} DERList=[{devices}] {mode} {_COMMON}",
        ]
    if controls.regulation is Regulation.FROZEN:
        commands += set_controls(feeder.grid_controls, enabled=False)
    return [*commands, "Set ControlMode=static MaxControlIter=2000"]


def _sensed_terminals(feeder: Feeder) -> dict[str, list[tuple[str, float]]]:
    """What each inverter senses: its legs as InvControl's MonBus takes them, with their rated voltage.

    MonBus reads "bus.2" as the second node that the bus was given, not as node 2.
    """
    engine, grid = feeder.script.start(), feeder.grid
    engine.solve()
    seen, placed = Counter[str](), {}
    for node in map(str.lower, engine.dss.Circuit.AllNodeNames()):
        seen[bus_of(node)] += 1
        placed[node] = f"{bus_of(node)}.{seen[bus_of(node)]}"
    nodes = [placed[node] for node in grid.nodes]
    terminals: dict[str, list[tuple[str, float]]] = {name: [] for name in grid.inverters.index}
    for leg in (leg for leg in grid.legs if leg.kind == "PVSystem"):
        start, end = (leg.start, leg.end) if leg.start >= 0 else (leg.end, leg.start)
        terminals[leg.name].append((probe_name(nodes, start, end), leg.rated_volts))
    return terminals
