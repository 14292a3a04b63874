"""Read a feeder file's InvControls and ExpControls, and say which of them a study can follow.

They are defined only in another process, since a slip in one can crash OpenDSS.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim.errors import InputError, listing
from cosim.feeder.repairs import Command
from cosim.opendss.engine import quoted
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
    """Among all the file's InvControls, counted from 1."""
    inverters: tuple[str, ...]
    """Empty if the file had none when it was defined. It then takes all that there are later."""
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    """The x and y of each function that it has."""
    properties: dict[str, str]
    """As OpenDSS gives them, in lower case."""

    def words(self, prop: str) -> list[str]:
        return _words(self.properties[prop])


@dataclass
class InverterControls:
    followed: list[InverterControl] = field(default_factory=list)
    unfollowed: dict[str, str] = field(default_factory=dict)
    """Why, by Class.name."""
    faulty: set[str] = field(default_factory=set)
    """Those of them that OpenDSS cannot define or run."""
    count: int = 0
    """Of the InvControls that are defined, enabled or not."""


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
        names = dict.fromkeys(c.element for c in commands if c.is_set_aside and c.text.startswith("new "))
        return InverterControls(
            [], dict.fromkeys(names, f"OpenDSS crashes at {Path(crash.place).name}"), set(names)
        )
    return found


def _define(engine: SeparateEngine, commands: Sequence[Command], found: InverterControls) -> None:
    """Nothing is solved. The script's other commands have been tried already."""
    others: list[tuple[str, str]] = []
    for command in commands:
        if command.is_set_aside:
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
    if name.startswith("ExpControl."):
        if engine.values([(name, "enabled")])[0].lower() == "yes":
            found.unfollowed[name] = "its curve adapts over time"
        return
    found.count += 1
    values = engine.values([(name, prop) for prop in _PROPERTIES])
    own = {prop: value.lower() for prop, value in zip(_PROPERTIES, values, strict=True)}
    mode = own["combimode"] or own["mode"]
    if own["enabled"] != "yes":
        return
    functions = ["voltvar", "voltwatt"] if mode == "vv_vw" else [mode]
    if why := _why_not_followed(own, functions):
        found.unfollowed[name] = why
        return
    curves = {function: _points(engine, own[_CURVES[function]]) for function in functions}
    if not all(len(x) and (np.diff(x) >= 0).all() for x, _ in curves.values()):
        found.unfollowed[name] = "the x of its curve does not rise"
        return
    devices = [device.strip() for device in own["derlist"].strip("[]").split(", ") if device.strip()]
    inverters = [device.removeprefix("pvsystem.") for device in devices if device.startswith("pvsystem.")]
    if stores := [device for device in devices if device.startswith("storage.")]:
        found.unfollowed[name] = f"it also controls {listing(stores, 3)}"
    if inverters or not stores:
        found.followed.append(InverterControl(name, found.count, tuple(inverters), curves, own))


def _why_not_followed(own: dict[str, str], functions: list[str]) -> str:
    if functions == [""]:
        return "it names no mode"
    if unknown := [function for function in functions if function not in _CURVES]:
        return f"its mode is {unknown[0].upper()}"
    if missing := [_CURVES[function] for function in functions if not own[_CURVES[function]]]:
        return f"it has no {missing[0]}"
    if "voltvar" in functions and float(own["hysteresis_offset"]):
        return "its Volt-VAR curve has hysteresis"
    if functions[0].startswith("volt") and own["voltage_curvex_ref"] != "rated":
        return "its curve goes by a running average of the voltage"
    return ""


def _points(engine: SeparateEngine, curve: str) -> tuple[np.ndarray, np.ndarray]:
    def array(prop: str) -> np.ndarray:
        engine.command(f"? {quoted(f'XYCurve.{curve}.{prop}')}")
        return np.array(_words(engine.get("Text_Get_Result")), float)

    return array("xarray"), array("yarray")


def _words(text: str) -> list[str]:
    return text.strip("[] ").replace(",", " ").split()
