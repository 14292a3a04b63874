"""Print the tables and the verdict of a plan, a hosting study or a result."""

from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import click

if TYPE_CHECKING:
    import pandas as pd

    from ccopf.results.hosting import Hosting
    from ccopf.results.plan import Plan
    from ccopf.results.result import Result
    from ccopf.results.result_json import ResultJson

_ROWS_SHOWN = 30
_WIDEST_LINE = 100
_VUF_KEY = "VUF is the mean voltage unbalance, at the worst bus and in total over the three-phase buses."
_VUF_HEADINGS = {"vuf_worst_pct": "worst\nVUF %", "vuf_total_pct": "total\nVUF %"}
_SHARE_HEADINGS = {
    "v_lower": "voltage\ntoo low %",
    "v_upper": "voltage\ntoo high %",
    "v_joint": "either, at\nany node %",
    "q_lower": "kvar\ntoo low %",
    "q_upper": "kvar\ntoo high %",
}
_HOSTING_SETTINGS = {"today": "today's", "volt_var": "Volt-VAR on new PV"}
_SETPOINT_KEYS = {
    "kvar": "Positive kvar is injected.",
    "pf": "A positive power factor (pf) injects kvar.",
    "watt_var": "Watt-VAR points: p is per unit of rated kW, and q per unit of kVA. Positive q is injected.",
    "volt_var": "Volt-VAR points: v is in pu, and q per unit of kVA. Positive q is injected.",
}


class _Column(NamedTuple):
    heading: str
    """It may have several lines."""
    cells: list[str]
    is_text: bool
    """Text is aligned to the left, and numbers to the right."""


def _text(heading: str, values: Iterable[object]) -> _Column:
    return _Column(heading, [str(value) for value in values], is_text=True)


def _numbers(heading: str, values: "pd.Series", digits: int) -> list[_Column]:
    """The column, or nothing if it would show only zeros. Missing values are left blank."""
    values = values.astype(float)
    if not values.round(digits).any():
        return []
    cells = values.map(f"{{:z,.{digits}f}}".format, na_action="ignore").fillna("")
    return [_Column(heading, cells.tolist(), is_text=False)]


def _table(*columns: _Column) -> list[str]:
    """The lines of a table."""
    height, padded = max(column.heading.count("\n") + 1 for column in columns), []
    for column in columns:
        heading = column.heading.split("\n")
        cells = [""] * (height - len(heading)) + heading + column.cells
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if column.is_text else cell.rjust(width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _and_more(rows: int, file: str) -> list[str]:
    """A last line for a table that shows only the first of its `rows`."""
    return [f"... and {rows - _ROWS_SHOWN:,} more in {file}"] if rows > _ROWS_SHOWN else []


def _show(*paragraphs: list[str]) -> None:
    click.echo("\n\n".join("\n".join(lines) for lines in paragraphs if lines))


def _profiles(facts: "ResultJson") -> str:
    load = f"Load: {facts.profiles.load}."
    return f"{load} PV: {facts.profiles.pv}." if facts.inverters else load


def show_plan(plan: "Plan") -> None:
    facts = plan.facts["today"]
    if facts.out_of_sample:
        days = "The figures are from held-out days, which were not used to choose the settings."
    else:
        days = "No days were held out, so the figures are from the days that the settings were chosen on."
    left_out = [f"No {step} step. {why}" for step, why in plan.left_out.items()]
    _show(
        [_profiles(facts), days, _VUF_KEY],
        _steps_table(plan),
        left_out if plan.recommended is None else [],
        [plan.verdict],
    )


def _steps_table(plan: "Plan") -> list[str]:
    from ccopf.results.compliance import percent
    from ccopf.results.ladder import mark

    table, limits = plan.table, []
    for step, row in table.iterrows():
        if row["share_broken"] and not plan.facts[str(step)].doubts:
            limits.append(f"broken {percent(row['share_broken'])} of the time")
        else:
            limits.append(row["standing"])
    columns = [_text("step", table.index), *_numbers("changes\nin all", table["changes"], 0)]
    columns.append(_text("limits", limits))
    for name, heading in _VUF_HEADINGS.items():
        columns += _numbers(heading, table[name], 2)
    columns += _numbers("losses\nkW", table["losses_kw"], 2)
    columns += _numbers("curtailed\nkWh/day", table["curtailed_kwh_per_day"], 1)
    lines = _table(*columns)
    if plan.recommended is not None:
        place = len(lines) - len(table) + list(table.index).index(plan.recommended)
        arrow = mark(plan.facts[plan.recommended])
        if len(f"{lines[place]}  {arrow}") <= _WIDEST_LINE:
            lines[place] += f"  {arrow}"
        else:
            lines.append(f"{plan.recommended} {arrow}")
    return lines


def show_hosting(hosting: "Hosting") -> None:
    from ccopf.results.hosting_verdict import kw_in_words, limit_in_words

    def kw(heading: str, values: "pd.Series") -> _Column:
        return _Column(heading, values.map(kw_in_words).tolist(), is_text=False)

    facts, rooftops, plants = hosting.facts, [], []
    if len(summary := hosting.summary):
        rooftops = [f"Rooftop PV that can be added (random placements: {facts.settings.placements:,})"]
        rooftops += _table(
            _text("settings", (_HOSTING_SETTINGS.get(name, name) for name in summary.index)),
            *(kw(name, summary[f"{name}_kw"]) for name in ("median", "lowest", "highest")),
            _text("most often limited by", summary.apply(limit_in_words, axis=1)),
        )
    if len(sites := hosting.sites.head(_ROWS_SHOWN)):
        plants = _table(
            _text("bus", sites.index),
            kw("largest single plant", sites["kw"]),
            _text("limited by", sites.apply(limit_in_words, axis=1)),
        )
        plants += _and_more(len(hosting.sites), "sites.csv")
    _show([f"Load: {facts.profiles.load}. New PV follows {facts.sun}."], rooftops, plants, [hosting.verdict])


def show_result(result: "Result") -> None:
    from ccopf.results.changes import was_and_now

    facts = result.facts
    width = max((len(change.name) for change in facts.grid_changes), default=0)
    _show(
        [_profiles(facts)],
        _summary_table(result),
        _rules_table(facts) if facts.has_own_rules else [],
        _setpoints_table(result) if facts.inverters_changed else [],
        [f"{change.name:<{width}}  {was_and_now(change)}" for change in facts.grid_changes],
        _moves_table(result) if facts.moves else [],
        [result.verdict],
    )


def _summary_table(result: "Result") -> list[str]:
    from ccopf.results.supporting_text import LABELS

    facts = result.facts
    summary = result.summary.drop([name for name in facts.baselines if name not in facts.distinct_baselines])
    days = ""
    if facts.command == "solve":
        days = ", held out" if facts.out_of_sample else ", days seen"
    labels = {name: label + days for name, label in LABELS.items()}
    labels |= {"in_sample": "these settings, days seen", "out_of_sample": f"these settings{days}"}
    shares, vuf, key = [], [], [_VUF_KEY]
    if facts.standard is None:  # a standard does not count single samples against one band
        for name, heading in _SHARE_HEADINGS.items():
            shares += _numbers(heading, 100 * summary[name].astype(float), 2)
    if shares:
        key.append('"Too low" and "too high" are shares of the time, at the worst node or inverter.')
    for name, heading in _VUF_HEADINGS.items():
        vuf += _numbers(heading, summary[name], 2)
    return [*_table(_text("", summary.index.map(labels)), *shares, *vuf), *key]


def _rules_table(facts: "ResultJson") -> list[str]:
    """The share of the time beyond each limit, for the limits that either run ever passes."""
    runs = {facts.today_name: facts.today, "these settings": facts.judged}
    compliance = {label: figures.compliance for label, figures in runs.items() if figures}
    by_limit = [rows for rows in zip(*compliance.values(), strict=True) if any(row.share for row in rows)]
    if not by_limit:
        return []
    shares = [
        _Column(label, [f"{100 * row.share:.2f}{' ' if row.holds else '*'}" for row in rows], is_text=False)
        for label, rows in zip(compliance, zip(*by_limit, strict=True), strict=True)
    ]
    rules = _text("rule", (facts.rule_of(rows[0]).in_words(rows[0].side) for rows in by_limit))
    return ["Share of the time beyond each limit, in % (* breaks the rule)", *_table(*shares, rules)]


def _moves_table(result: "Result") -> list[str]:
    moves = result.moves
    return _table(
        _text("phase move", moves.index),
        _text("at bus", moves["bus"]),
        *_numbers("customers", moves["customers"], 0),
        _text("phases", moves["was"] + " → " + moves["value"]),
        *_numbers("total VUF after it,\n% of today's", 100 * moves["vuf_total_left"], 0),
    )


def _setpoints_table(result: "Result") -> list[str]:
    from ccopf.inputs.rule_columns import COLUMNS

    setpoints, mode = result.setpoints, result.facts.settings.mode
    if mode == "kvar" and "start" in setpoints:  # a schedule, with a column for each period
        rows = setpoints.pivot(columns="start", values="kvar").loc[setpoints.index.unique()]
        rows = rows.add_prefix("kvar from ")
        names, before, after = list(rows.columns), [], []
    else:
        rows, names = setpoints, list(COLUMNS[mode])
        before = [_text("from", rows["start"]) if "start" in rows else _text("bus", rows["bus"])]
        after = _numbers("at its kvar limit,\n% of the time", 100 * rows["capped"], 1)
    values = {name: _numbers(name, rows[name], 1 if mode == "kvar" else 3) for name in names}
    key = [_SETPOINT_KEYS[mode]]
    if zeros := [name for name in names if not values[name]]:
        key.append(f"These are 0 for every inverter: {', '.join(zeros)}.")
    columns = [_text("inverter", rows.index), *before, *chain(*values.values()), *after]
    lines = _table(*(column._replace(cells=column.cells[:_ROWS_SHOWN]) for column in columns))
    return [*lines, *_and_more(len(rows), "setpoints.csv"), *key]
