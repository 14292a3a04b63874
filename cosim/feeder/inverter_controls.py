"""Read a feeder file's InvControls and ExpControls, and say which of them a study can follow.

They are defined only in another process, since a slip in one can crash OpenDSS.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim.data.network import bus_of
from cosim.errors import InputError, listing
from cosim.feeder.repairs import Command
from cosim.opendss.engine import Engine, quoted
from cosim.opendss.separate import Crash, SeparateEngine

_CURVES = {
    "voltvar": "vvc_curve1",
    "voltwatt": "voltwatt_curve",
    "wattvar": "wattvar_curve",
    "wattpf": "wattpf_curve",
}
"""The functions that a study follows, and the property that names each one's curve."""
NAMES = {"voltvar": "Volt-VAR", "voltwatt": "Volt-Watt", "wattvar": "Watt-VAR", "wattpf": "Watt-PF"}
_PROPERTIES = (
    *("enabled", "derlist", "mode", "combimode", "refreactivepower", "voltwattyaxis", "hysteresis_offset"),
    *("voltage_curvex_ref", "monvoltagecalc", "monbus", "monbusesvbase", *_CURVES.values()),
)


@dataclass(frozen=True)
class InverterControl:
    """An InvControl that a study follows."""

    name: str
    number: int
    """Its position among all the file's InvControls, counted from 1."""
    inverters: tuple[str, ...]
    """The inverters that it controls. If it was defined before any inverter, this is empty: it takes all."""
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    """The x and y of each function that it has."""
    properties: dict[str, str]
    """The values that OpenDSS reports, in lower case."""

    def words(self, prop: str) -> list[str]:
        """The items of a property that is a list."""
        return _words(self.properties[prop])


@dataclass
class InverterControls:
    """All the inverter controls of a feeder file."""

    followed: list[InverterControl] = field(default_factory=list)
    unfollowed: dict[str, str] = field(default_factory=dict)
    """For each control that a study cannot follow, as Class.name: the reason."""
    faulty: set[str] = field(default_factory=set)
    """The unfollowed controls that OpenDSS cannot define or run."""
    count: int = 0
    """How many InvControls are defined, enabled or not."""


def monbus_names(engine: Engine) -> dict[str, str]:
    """For each node, the name by which an InvControl's MonBus finds it.

    MonBus reads "bus.2" as the second node that the bus was given, not as node 2.
    """
    count, names = Counter[str](), {}
    for node in map(str.lower, engine.dss.Circuit.AllNodeNames()):
        bus = bus_of(node)
        count[bus] += 1
        names[node] = f"{bus}.{count[bus]}"
    return names


def read_inverter_controls(commands: Sequence[Command], files: Mapping[str, bytes]) -> InverterControls:
    """`commands` are the whole script, with the controls where the file has them."""
    found = InverterControls()
    try:
        with SeparateEngine(files) as engine:
            _define(engine, commands, found)
            elements = engine.get("Circuit_Get_AllElementNames")
            for name in elements:
                if name.startswith(("InvControl.", "ExpControl.")) and name not in found.faulty:
                    _read(engine, name, found)
    except Crash as crash:
        names = [c.element for c in commands if c.is_inverter_control and c.text.startswith("new ")]
        why = f"OpenDSS crashes at {Path(crash.place).name}"
        return InverterControls(unfollowed=dict.fromkeys(names, why), faulty=set(names))
    return found


def _define(engine: SeparateEngine, commands: Sequence[Command], found: InverterControls) -> None:
    """Define the circuit without solving it, and record in `found` the controls that OpenDSS refuses."""
    others: list[tuple[str, str]] = []
    for command in commands:
        if command.is_inverter_control:
            engine.play(others)
            others.clear()
            try:
                engine.command(command.text, command.place)
            except Crash:
                raise
            except InputError:
                found.faulty.add(command.element)
                found.unfollowed.setdefault(command.element, f"OpenDSS refuses {Path(command.place).name}")
        elif command.element or command.text.startswith(("set ", "clear", "var ", "batchedit ")):
            others.append((command.text, command.place))
    engine.play(others)


def _read(engine: SeparateEngine, name: str, found: InverterControls) -> None:
    """Add one control to `found`, as followed or unfollowed. A disabled one is only counted."""
    if name.startswith("ExpControl."):
        if engine.values([(name, "enabled")])[0].lower() == "yes":
            found.unfollowed[name] = "its curve adapts over time"
        return
    found.count += 1
    values = engine.values([(name, prop) for prop in _PROPERTIES])
    properties = {prop: value.lower() for prop, value in zip(_PROPERTIES, values, strict=True)}
    mode = properties["combimode"] or properties["mode"]
    if properties["enabled"] != "yes":
        return
    functions = ["voltvar", "voltwatt"] if mode == "vv_vw" else [mode]
    if why := _why_not_followed(properties, functions):
        found.unfollowed[name] = why
        return
    curves = {function: _points(engine, properties[_CURVES[function]]) for function in functions}
    if not all(len(x) and (np.diff(x) >= 0).all() for x, _ in curves.values()):
        found.unfollowed[name] = "its curve is empty, or its x values are not in rising order"
        return
    devices = [device.strip() for device in properties["derlist"].strip("[]").split(", ") if device.strip()]
    inverters = [device.removeprefix("pvsystem.") for device in devices if device.startswith("pvsystem.")]
    if stores := [device for device in devices if device.startswith("storage.")]:
        found.unfollowed[name] = f"it also controls {listing(stores, 3)}"
    if inverters or not stores:
        found.followed.append(InverterControl(name, found.count, tuple(inverters), curves, properties))


def _why_not_followed(properties: dict[str, str], functions: list[str]) -> str:
    if functions == [""]:
        return "it names no mode"
    if unknown := [function for function in functions if function not in _CURVES]:
        return f"its mode is {unknown[0].upper()}"
    if missing := [_CURVES[function] for function in functions if not properties[_CURVES[function]]]:
        return f"it has no {missing[0]}"
    if "voltvar" in functions and float(properties["hysteresis_offset"]):
        return "its Volt-VAR curve has hysteresis"
    if functions[0].startswith("volt") and properties["voltage_curvex_ref"] != "rated":
        return "its curve depends on a running average of the voltage"
    bases = [float(volts) for volts in _words(properties["monbusesvbase"])]
    if functions[0].startswith("volt") and np.count_nonzero(bases) < len(_words(properties["monbus"])):
        return "its MonBusesVbase does not give a voltage for each bus of its MonBus"
    return ""


def _points(engine: SeparateEngine, curve: str) -> tuple[np.ndarray, np.ndarray]:
    def array(prop: str) -> np.ndarray:
        engine.command(f"? {quoted(f'XYCurve.{curve}.{prop}')}")
        return np.array(_words(engine.get("Text_Get_Result")), float)

    return array("xarray"), array("yarray")


def _words(text: str) -> list[str]:
    return text.strip("[] ").replace(",", " ").split()
