"""What a result asks the utility to change: counted, and as a work list."""

import pandas as pd

from ccopf.inputs.rule_columns import COLUMNS
from ccopf.results.result_json import GridChange, ResultJson

_UNITY = "unity power factor"
_CURVES = {
    "volt_var": ("Volt-VAR", "v", "pu of voltage"),
    "watt_var": ("Watt-VAR", "p", "pu of the rated kW"),
}
"""For each curve: its name, the letter of the columns that hold its x-values, and their unit."""


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def joined(parts: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def changes_in_words(facts: ResultJson) -> str:
    """Such as "3 new regulator settings and 15 new inverter settings"; or nothing."""
    moves = [counted(len(facts.moves), "phase move")] if facts.moves else []
    inverters = [counted(facts.inverters_changed, "new inverter setting")] if facts.inverters_changed else []
    kinds = ["tap change" if _kind(own) == "tap" else f"new {_kind(own)}" for own in facts.grid_changes]
    return joined([*moves, *_counted_by_kind(kinds), *inverters])


def grid_changes_in_words(changes: list[GridChange]) -> list[str]:
    """Such as "3 regulator settings" and "1 tap"."""
    return _counted_by_kind([_kind(change) for change in changes])


def _counted_by_kind(kinds: list[str]) -> list[str]:
    return [counted(kinds.count(kind), kind) for kind in dict.fromkeys(kinds)]


def was_and_now(change: GridChange) -> str:
    if change.setting == "vreg":
        return f"vreg {change.was:g} → {change.value:g} V"
    return f"tap {change.was:g} → {change.value:g} pu, on winding {change.winding}"


def changed_inverters(setpoints: pd.DataFrame, mode: str) -> pd.Index:
    """The inverters whose new settings differ from what they do today."""
    if mode == "pf":
        differs = setpoints["pf"].abs() != 1
    else:
        differs = (setpoints[[key for key in COLUMNS[mode] if key[0] in "kq"]] != 0).any(axis=1)
    if "today" in setpoints:
        differs |= setpoints["today"] != ""
    return setpoints.index[differs].unique()


def work_list(facts: ResultJson, setpoints: pd.DataFrame) -> pd.DataFrame:
    """A row for each change: its `kind`, the `device`, its `bus`, and its setting `today` and `new`."""
    rows = []
    for move in facts.moves:
        devices = joined([move.element, *move.others])
        rows.append(("phase move", devices, move.bus, phases_in_words(move.was), phases_in_words(move.value)))
    rows += [(_kind(change), *_grid_row(change)) for change in facts.grid_changes]
    mode = facts.settings.mode
    for name in changed_inverters(setpoints, mode) if facts.inverters_changed else ():
        periods = setpoints.loc[[name]].to_dict("records")
        new = "; ".join(_setting(row, mode) for row in periods)
        bus, today = periods[0]["bus"].removesuffix(".0"), periods[0].get("today") or _UNITY
        rows.append(("inverter setting", f"PVSystem.{name}", bus, today, new))
    return pd.DataFrame(rows, columns=["kind", "device", "bus", "today", "new"])


def phases_in_words(phases: str) -> str:
    """Such as "phase 1" or "phases 1 and 2", from the label "1" or "1.2"."""
    return f"phases {joined(phases.split('.'))}" if "." in phases else f"phase {phases}"


def power_factor_setting(pf: float) -> str:
    return _UNITY if abs(pf) == 1 else f"power factor {abs(pf):g}, {'injecting' if pf > 0 else 'absorbing'}"


def _kind(change: GridChange) -> str:
    return "regulator setting" if change.setting == "vreg" or change.of_a_regulator else "tap"


def _grid_row(change: GridChange) -> tuple[str, str, str, str]:
    if change.setting == "vreg":
        return f"RegControl.{change.name}", change.bus, f"{change.was:g} V", f"{change.value:g} V"
    was, value = (
        f"tap {tap:g} pu" + (f" ({100 * (tap - 1):+.4g} %)" if tap != 1 else "")
        for tap in (change.was, change.value)
    )
    return f"Transformer.{change.name}, winding {change.winding}", change.bus, was, value


def _setting(row: dict, mode: str) -> str:
    if mode == "kvar" and not row["kvar"]:
        text = _UNITY
    elif mode == "kvar":
        text = f"{'inject' if row['kvar'] > 0 else 'absorb'} {abs(row['kvar']):.4g} kvar"
    elif mode == "pf":
        text = power_factor_setting(row["pf"])
    else:
        name, axis, unit = _CURVES[mode]
        corners = [key[1:] for key in COLUMNS[mode] if key[0] == "q"]
        points = ", ".join(f"{100 * row[f'q{i}']:.4g} % at {row[f'{axis}{i}']:g}" for i in corners)
        text = f"{name} curve, with kvar in % of the kVA (negative absorbs): {points} {unit}"
    return f"from {row['start']}, {text}" if "start" in row else text
