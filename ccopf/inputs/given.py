"""What `validate` is given: setpoints, and with a whole result also its regulator settings."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ccopf.files.tables import Faults, read_table, read_text
from ccopf.inputs.setpoints import read_setpoints
from cosim import Feeder
from cosim.data.controls import Controls, GridSetting
from cosim.data.regulators import Regulator, TapChanger
from cosim.errors import InputError, suggestion

_CARRIED_OVER = ("controls", "inverters")
"""The options of a result that say what its settings mean."""
_PLAUSIBLE = 0.25
"""How far a setting may be from the file's vreg, or from a tap of 1, as a share of that."""


@dataclass(frozen=True)
class Given:
    controls: Controls
    """Its grid settings do not know yet what they were."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those that the result was found with. They apply unless the study names them."""
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()


def read_given(feeder: Feeder, path: Path) -> Given:
    """From a setpoints file, or a folder that holds setpoints.csv."""
    if not path.is_dir():
        left_out = path.name == "setpoints.csv" and path.with_name("regulators.csv").is_file()
        note = "The regulators.csv beside these setpoints is not applied. To apply it, give their folder."
        controls, notes = read_setpoints(feeder, path)
        return Given(controls, files=(path,), notes=(*notes, *[note] * left_out))
    setpoints, regulators, details = (
        path / name for name in ("setpoints.csv", "regulators.csv", "result.json")
    )
    controls, notes = read_setpoints(feeder, setpoints)
    given = Given(controls, _options(_details(details)), (setpoints,), tuple(notes))
    if not regulators.is_file():
        return given
    table = read_table(regulators, text=["name", "setting"], numbers=["value"])
    controls = replace(given.controls, grid_settings=_grid_settings(feeder, table, regulators))
    return replace(given, controls=controls, files=(setpoints, regulators))


def given_in_memory(
    feeder: Feeder,
    setpoints: pd.Series | pd.DataFrame | dict[str, float],
    regulators: pd.DataFrame | None = None,
    details: dict[str, Any] | None = None,
) -> Given:
    controls, notes = read_setpoints(
        feeder, pd.Series(setpoints) if isinstance(setpoints, dict) else setpoints
    )
    if regulators is not None:
        table = regulators.reset_index().set_axis(range(1, len(regulators) + 1))
        controls = replace(controls, grid_settings=_grid_settings(feeder, table, "regulators"))
    return Given(controls, _options(details or {}), notes=tuple(notes))


def _details(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        return {"settings": dict(json.loads(read_text(path))["settings"])}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not as ccopf wrote it ({error}).") from None


def _options(details: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in details.get("settings", {}).items() if key in _CARRIED_OVER}


def _grid_settings(feeder: Feeder, table: pd.DataFrame, source: object) -> tuple[GridSetting, ...]:
    regulators = feeder.grid.regulators
    # A transformer with a regulator on each of two windings has a row for each, in order.
    regulated: dict[str, list[Regulator | TapChanger]] = {}
    for changer in dict.fromkeys(regulator.changer for regulator in regulators):
        regulated.setdefault(changer.name, []).append(changer)
    unset: dict[str, dict[str, list[Regulator | TapChanger]]] = {
        "vreg": {regulator.name: [regulator] for regulator in regulators},
        "tap": {name: regulated.get(name, [changer]) for name, changer in feeder.grid.off_load_taps.items()},
    }
    faults, settings = Faults(source), []
    columns = (table.index, table["name"].str.lower(), table["setting"].str.lower(), table["value"])
    for row, name, kind, value in zip(*columns, strict=True):
        if kind not in unset:
            faults.add(row, "setting", f"'{kind}' should be vreg or tap")
        elif name not in unset[kind]:
            what = "RegControl" if kind == "vreg" else "transformer"
            faults.add(row, "name", f"the feeder has no {what} '{name}' ({suggestion(name, unset[kind])})")
        elif not unset[kind][name]:
            faults.add(row, "name", f"the {kind} of '{name}' is given twice")
        else:
            device = unset[kind][name].pop(0)
            usual, unit = (
                (device.vreg, "volts at the relay") if isinstance(device, Regulator) else (1, "per unit")
            )
            if abs(value - usual) > _PLAUSIBLE * usual:
                faults.add(row, "value", f"{value:g} is no {kind}; give it in {unit}, near {usual:g}")
            settings.append(GridSetting(device, was=value, value=value))
    faults.check()
    return tuple(settings)
