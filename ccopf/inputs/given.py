"""Read the settings that `validate` tests: setpoints, phase moves, or all those of a result."""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ccopf.files.faults import Faults
from ccopf.files.tables import columns_of, read_table
from ccopf.files.text import read_text
from ccopf.inputs.moves import read_moves
from ccopf.inputs.setpoints import read_setpoints
from ccopf.settings import RULE_KEYS
from cosim import Feeder
from cosim.data.controls import Controls, GridSetting
from cosim.data.regulators import Regulator, TapChanger
from cosim.errors import InputError, suggestion

_TABLES = ("setpoints", "regulators", "moves")
_CARRIED_OVER = ("controls", "inverters")
"""The options of a result that its settings depend on, and that a validation therefore takes over."""
_PLAUSIBLE = 0.25
"""How far a setting may be from the file's vreg, or from a tap of 1, as a share of that."""


class Fitted(NamedTuple):
    """The days seen when some settings were chosen, as far as they are known."""

    dates: tuple[str, ...] = ()
    digests: tuple[str, ...] = ()
    """A hash of each day's readings, by which a day is recognised under another date."""
    are_unknown: bool = False
    """Whether the result's files that list these days are damaged."""


@dataclass(frozen=True)
class Given:
    """The settings to validate, and what is known of their origin."""

    controls: Controls
    """In its grid settings, `was` only repeats `value`. The validation fills in today's values."""
    options: dict[str, Any] = field(default_factory=dict)
    """The result's values of the `_CARRIED_OVER` options. They apply unless the study names its own."""
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    fitted: Fitted = field(default_factory=Fitted)
    rule_options: dict[str, Any] = field(default_factory=dict)
    """The rules that the result was found under."""


def read_given(feeder: Feeder, path: Path) -> Given:
    """Read a file of setpoints or of moves, or a folder that holds setpoints.csv, moves.csv or both."""
    if not path.is_dir():
        return _of_a_file(feeder, path)
    setpoints, regulators, moves = (path / f"{name}.csv" for name in _TABLES)
    has_only_moves = moves.is_file() and not setpoints.exists()
    controls, notes = (_as_filed(feeder), []) if has_only_moves else read_setpoints(feeder, setpoints)
    if regulators.is_file():
        table = read_table(regulators, text=["name", "setting"], numbers=["value"])
        controls = replace(controls, grid_settings=_grid_settings(feeder, table, regulators))
    given = _of_result(controls, notes, _details(path / "result.json"), _samples(path / "samples.csv"))
    given = replace(given, files=tuple(file for file in (setpoints, regulators, moves) if file.is_file()))
    return _with_moves(given, feeder, moves) if moves.is_file() else given


def _of_a_file(feeder: Feeder, path: Path) -> Given:
    if _holds_moves(columns_of(path, ["element", "value", "inverter"])):
        given = _with_moves(Given(_as_filed(feeder), files=(path,)), feeder, path)
        if not given.controls.moves and not given.notes:
            given = replace(given, notes=(f"{path} lists no move.",))
    else:
        controls, notes = read_setpoints(feeder, path)
        given = Given(controls, files=(path,), notes=tuple(notes))
    if path.name not in ("setpoints.csv", "moves.csv"):
        return given
    # The file may be part of a result folder, whose other files then tell on which days it was chosen.
    beside = (path.with_name(f"{name}.csv") for name in _TABLES)
    left_out = [
        f"The {other.name} beside these {path.stem} is not applied. To apply it, give their folder."
        for other in beside
        if other != path and other.is_file()
    ]
    given = replace(given, notes=(*given.notes, *left_out))
    try:
        fitted = _fitted(_details(path.with_name("result.json")), _samples(path.with_name("samples.csv")))
    except InputError as error:  # the user did not name those files, and no figure depends on them
        return replace(given, fitted=Fitted(are_unknown=True), notes=(*given.notes, str(error)))
    return replace(given, fitted=fitted)


def given_in_memory(
    feeder: Feeder,
    setpoints: pd.Series | pd.DataFrame | dict[str, float],
    regulators: pd.DataFrame | None = None,
    moves: pd.DataFrame | None = None,
    details: dict[str, Any] | None = None,
    samples: pd.DataFrame | None = None,
) -> Given:
    """Like `read_given`, from the tables of a `Result`. `setpoints` may also be a table of moves alone."""
    if isinstance(setpoints, pd.DataFrame) and _holds_moves([setpoints.index.name, *setpoints.columns]):
        return _with_moves(Given(_as_filed(feeder)), feeder, setpoints)
    controls, notes = read_setpoints(
        feeder, pd.Series(setpoints) if isinstance(setpoints, dict) else setpoints
    )
    if regulators is not None:
        table = regulators.reset_index().set_axis(range(1, len(regulators) + 1))
        controls = replace(controls, grid_settings=_grid_settings(feeder, table, "regulators"))
    given = _of_result(controls, notes, details or {}, samples)
    return given if moves is None else _with_moves(given, feeder, moves)


def _holds_moves(columns: Collection[object]) -> bool:
    return "element" in columns and "inverter" not in columns


def _as_filed(feeder: Feeder) -> Controls:
    return Controls((feeder.own_settings.rule,))


def _with_moves(given: Given, feeder: Feeder, source: Path | pd.DataFrame) -> Given:
    moves, notes = read_moves(feeder, source)
    return replace(given, controls=replace(given.controls, moves=moves), notes=(*given.notes, *notes))


def _details(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        details = json.loads(read_text(path))
        settings, evidence = dict(details["settings"]), dict(details.get("evidence") or {})
        for key in ("fitted_days", "fitted_digests"):
            listed = evidence.get(key, [])
            if not isinstance(listed, list) or not all(isinstance(entry, str) for entry in listed):
                raise ValueError(f"evidence.{key} should be a list of texts")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not as ccopf wrote it ({error}).") from None
    return {"settings": settings, "evidence": evidence}


def _samples(path: Path) -> pd.DataFrame | None:
    return read_table(path, text=["time", "set"], numbers=[]) if path.is_file() else None


def _of_result(
    controls: Controls, notes: Iterable[str], details: dict[str, Any], samples: pd.DataFrame | None
) -> Given:
    settings = details.get("settings", {})
    return Given(
        controls,
        options={key: settings[key] for key in _CARRIED_OVER if key in settings},
        notes=tuple(notes),
        fitted=_fitted(details, samples),
        rule_options={key: settings[key] for key in RULE_KEYS if settings.get(key) is not None},
    )


def _fitted(details: dict[str, Any], samples: pd.DataFrame | None) -> Fitted:
    """The days seen, from a result's samples. A validation has none, so it lists them in its evidence."""
    evidence = details.get("evidence") or {}
    days = set(evidence.get("fitted_days", ()))
    if samples is not None:
        fitted = samples["time"][samples["set"] == "in"]
        days.update(pd.to_datetime(fitted, errors="coerce").dropna().dt.strftime("%Y-%m-%d"))
    return Fitted(tuple(sorted(days)), tuple(evidence.get("fitted_digests", ())))


def _grid_settings(feeder: Feeder, table: pd.DataFrame, source: object) -> tuple[GridSetting, ...]:
    """Read a table like regulators.csv. All its faults are reported at once."""
    regulators = feeder.grid.regulators
    # A transformer with a regulator on each of two windings has a row for each, in order.
    regulated: dict[str, list[Regulator | TapChanger]] = {}
    for changer in dict.fromkeys(regulator.changer for regulator in regulators):
        regulated.setdefault(changer.name, []).append(changer)
    # By kind and name: the devices that no row has set yet.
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
            usual, unit = 1.0, "per unit"
            if isinstance(device, Regulator):
                usual, unit = device.vreg, "volts at the relay"
            if abs(value - usual) > _PLAUSIBLE * usual:
                faults.add(
                    row, "value", f"{value:g} is not a plausible {kind}; give it in {unit}, near {usual:g}"
                )
            settings.append(GridSetting(device, was=value, value=value))
    faults.check()
    return tuple(settings)
