"""What the terminal shows: progress and warnings on stderr, results on stdout."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.status import Status
from rich.text import Text

if TYPE_CHECKING:
    from ccopf.results.facts import Facts
    from ccopf.results.hosting import Hosting
    from ccopf.results.plan import Plan
    from ccopf.results.result import Result

_ROWS_SHOWN = 30
_LABEL_WIDTH = 19
_LONGEST_SILENCE_SECONDS = 20
_COLUMNS = {
    "v_lower": "V low",
    "v_upper": "V high",
    "q_lower": "kvar low",
    "q_upper": "kvar high",
    "v_joint": "any V",
    "vuf_worst_pct": "VUF worst",
    "vuf_total_pct": "VUF total",
}
_PLAN_COLUMNS = {
    "vuf_worst_pct": ("worst VUF, %", 2),
    "vuf_total_pct": ("total VUF, %", 2),
    "losses_kw": ("losses, kW", 2),
    "curtailed_kwh_per_day": ("curtailed, kWh/day", 1),
}
"""The label of each, and its decimals."""


class _Handler(logging.Handler):
    def __init__(self, console: Console, status: Status) -> None:
        super().__init__()
        self._console, self._status, self._last_line = console, status, time.time()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._console.print(Text(f"warning: {record.getMessage()}", style="yellow"))
        elif record.levelno >= logging.INFO or self._has_been_silent(record):
            self._console.print(Text(record.getMessage(), style="dim"))
            self._last_line = record.created
        else:
            self._status.update(Text(record.getMessage()))

    def _has_been_silent(self, record: logging.LogRecord) -> bool:
        """A log file has no status line, so it gets one printed now and then."""
        return not self._console.is_terminal and record.created - self._last_line > _LONGEST_SILENCE_SECONDS


@contextmanager
def progress() -> Iterator[None]:
    """Show the library's log while a command works."""
    console, logger = Console(stderr=True, soft_wrap=True), logging.getLogger("ccopf")
    with console.status("working") as status:
        handler = _Handler(console, status)
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)


def show_plan(plan: "Plan") -> None:
    from ccopf.results.compliance import percent
    from ccopf.results.ladder import mark

    facts, table = plan.facts["today"], plan.table
    shown = {
        "changes": table["changes"].map(lambda count: f"{count:,}" if count else ""),
        "limits": [
            f"{row.standing} ({percent(row.share_broken)})" if row.share_broken else row.standing
            for row in table.itertuples()
        ],
    }
    for column, (label, digits) in _PLAN_COLUMNS.items():
        values = table[column].astype(float).round(digits)
        if values.any():
            shown[label] = [f"{value:,.{digits}f}" if value else "" for value in values]
    shown[""] = [mark(row.recommended, row.holds) for row in table.itertuples()]
    days = "held-out days" if facts.out_of_sample else "in sample"
    text = table[[]].assign(**shown).rename_axis(None).rename_axis(days, axis=1).to_string()
    lines = [line.rstrip() for line in text.splitlines()]
    if plan.recommended is None:
        lines += [f"No {step} step. {why}" for step, why in plan.left_out.items()]
    click.echo("\n\n".join([_profiles(facts), "\n".join(lines), plan.verdict]))


def show_hosting(hosting: "Hosting") -> None:
    from ccopf.results.hosting_verdict import kw_in_words, limit_in_words

    facts, tables = hosting.facts, []
    if len(summary := hosting.summary):
        shown = summary[["median_kw", "lowest_kw", "highest_kw"]].map(kw_in_words)
        shown = shown.set_axis(["median", "lowest", "highest"], axis=1).rename_axis(
            "added rooftop PV", axis=1
        )
        tables.append(shown.assign(**{"most often limited by": summary.apply(limit_in_words, axis=1)}))
    if len(sites := hosting.sites.head(_ROWS_SHOWN)):
        shown = sites[[]].rename_axis("one plant at", axis=1)
        limits = sites.apply(limit_in_words, axis=1)
        tables.append(shown.assign(size=sites["kw"].map(kw_in_words), **{"limited by": limits}))
    parts = [f"Load: {facts.profiles.load}. New PV follows {facts.sun}."]
    parts += [table.rename_axis(None).to_string() for table in tables]
    if (hidden := len(hosting.sites) - _ROWS_SHOWN) > 0:
        parts[-1] += f"\n... and {hidden:,} more in sites.csv"
    click.echo("\n\n".join([*parts, hosting.verdict]))


def show_result(result: "Result") -> None:
    from ccopf.results.changes import was_and_now

    facts = result.facts
    width = max((len(change.name) for change in facts.grid_changes), default=0)
    parts = [
        _profiles(facts),
        _summary_text(result),
        _rules_text(facts) if facts.has_own_rules else "",
        _setpoints_text(result) if facts.inverters_changed else "",
        "\n".join(f"{change.name:<{width}}  {was_and_now(change)}" for change in facts.grid_changes),
        _moves_text(result) if facts.moves else "",
        result.verdict,
    ]
    click.echo("\n\n".join(filter(None, parts)))


def _profiles(facts: "Facts") -> str:
    return f"Load: {facts.profiles.load}." + (f" PV: {facts.profiles.pv}." if facts.inverters else "")


def _summary_text(result: "Result") -> str:
    from ccopf.results.details import LABELS

    facts, table = result.facts, result.summary[list(_COLUMNS)].astype(float)
    shares = 100 * table.iloc[:, :5]
    # A standard does not count single samples against one band.
    table = shares.loc[:, shares.any() & (facts.standard is None)].join(table.iloc[:, 5:])
    where = "" if facts.command != "solve" else ", held out" if facts.out_of_sample else ", in sample"
    labels = {name: label + where for name, label in LABELS.items()}
    labels |= {"in_sample": "setpoints, in sample", "out_of_sample": "setpoints" + where}
    table = table.rename(index=labels, columns=_COLUMNS).rename_axis(None).rename_axis("all in %", axis=1)
    return table.to_string(float_format="{:.2f}".format)


def _rules_text(facts: "Facts") -> str:
    """Only the rules that some run is ever beyond."""
    runs = {"today" if "today" in facts.baselines else "unity pf": facts.today, "setpoints": facts.judged}
    columns, lines = {label: figures.compliance for label, figures in runs.items() if figures}, []
    for rows in zip(*columns.values(), strict=True):
        if any(row.share for row in rows):
            cells = "".join(f"{100 * row.share:10.2f}{' ' if row.holds else '*'}" for row in rows)
            lines.append(f"{cells}  {facts.rule_of(rows[0]).in_words(rows[0].side)}")
    heading = "".join(f"{label:>11}" for label in columns) + "  share beyond, in % (* is too much)"
    return "\n".join([heading, *lines]) if lines else ""


def _moves_text(result: "Result") -> str:
    moves = result.moves
    left = (100 * moves["vuf_total_left"]).map("{:.0f}".format, na_action="ignore").fillna("")
    shown = moves[["bus", "customers"]].assign(
        phases=moves["was"] + " → " + moves["value"], **{"VUF left, %": left}
    )
    return shown.rename_axis(None).rename_axis("move", axis=1).to_string()


def _setpoints_text(result: "Result") -> str:
    from ccopf.inputs.rule_columns import COLUMNS

    setpoints, mode = result.setpoints, result.facts.settings.mode
    if mode == "kvar" and "start" in setpoints:
        shown = (
            setpoints.pivot(columns="start", values="kvar").loc[setpoints.index.unique()].add_prefix("kvar ")
        )
    else:
        shown = setpoints[["start" if "start" in setpoints else "bus", *COLUMNS[mode]]]
        if setpoints["capped"].any():
            shown = shown.assign(**{"capped %": (100 * setpoints["capped"]).map("{:.1f}".format)})
    shown = shown.rename_axis(None).rename_axis("inverter", axis=1)
    text = shown.head(_ROWS_SHOWN).to_string(float_format=("{:.1f}" if mode == "kvar" else "{:.3f}").format)
    hidden = len(shown) - _ROWS_SHOWN
    return text + f"\n... and {hidden} more in setpoints.csv" * (hidden > 0)


def show_check(facts: dict[str, Any]) -> None:
    rows = _feeder_rows(facts) if "feeder" in facts else []
    files = facts["profiles"].get("meters", {})
    for kind, read in files.items():
        rows += _meter_rows("PV" if kind == "pv" else "Load", read)
    for label, text in rows:
        click.echo(f"{label:<{_LABEL_WIDTH}}{text}")
    for warning in facts["warnings"]:
        click.echo(f"warning: {warning}")
    if files:
        from ccopf.inputs.meters.layout import layout_text

        click.echo(
            "\n# How the files were read. To change that, paste into study.toml or a layout file, and edit."
        )
        for kind, read in files.items():
            click.echo(f"\n{layout_text(kind, read['layout_used'], read['assumed'])}")


def _feeder_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    from ccopf.inputs.wording import (
        bases_in_words,
        limits_in_volts,
        own_settings_in_words,
        what_devices_follow,
    )

    rows = {
        "Feeder": f"{facts['feeder']}, {facts['frequency_hz']:g} Hz",
        "Size": f"{facts['buses']} buses ({facts['three_phase_buses']} three-phase), {facts['nodes']} nodes",
        "Elements": ", ".join(f"{count} {kind}" for kind, count in facts["elements"].items()),
        "Loads": f"{facts['loads']}, {facts['load_kw']:,.1f} kW",
        "Inverters": f"{facts['inverters']}, {facts['inverter_kva']:,.1f} kVA",
        "Their settings": own_settings_in_words(facts["own_settings"]),
        "Can change phase": _movable_text(facts["movable"]),
        "Profiles": what_devices_follow(facts["profiles"].get("devices", {})),
    }
    if facts["standard"]:
        rows["Standard"] = f"{facts['standard']}, where {bases_in_words(facts['base_volts'])}"
        rows["Rules"] = f"\n{'':<{_LABEL_WIDTH}}".join(facts["rules"])
    else:
        rows["Limits"] = limits_in_volts(facts["base_volts"], *facts["limits_pu"])
    if facts["vuf_worst_pct"] is not None:
        ends = (
            f"{facts[f'voltage_{end}_pu']:.4f} pu at {facts[f'voltage_{end}_node']}" for end in ("min", "max")
        )
        at_unity = ", at unity power factor" if facts["own_settings"] else ""
        rows |= {
            "Customer voltages": " to ".join(ends) + at_unity,
            "Worst VUF": f"{facts['vuf_worst_pct']:.2f} %",
        }
    if facts["model_mismatch_pu"] is not None:
        rows["Model mismatch"] = f"{facts['model_mismatch_pu']:.1e} pu from OpenDSS"
    return [(label, text) for label, text in rows.items() if text]


def _movable_text(by_kind: dict[str, int]) -> str:
    names = {"lateral": "laterals", "transformer": "transformers", "customers": "nodes with customers"}
    parts, count = [f"{names[kind]}: {own:,}" for kind, own in by_kind.items() if own], sum(by_kind.values())
    return f"{count:,} branch{'' if count == 1 else 'es'} ({', '.join(parts)})" if count else "no branch"


def _meter_rows(kind: str, read: dict[str, Any]) -> list[tuple[str, str]]:
    from cosim.errors import listing

    with_kvar = f"; {read['meters_with_kvar']:,} with kvar" * bool(read["meters_with_kvar"])
    return [
        (f"{kind} file", f"{read['file']}, read in {listing(read['units'])}"),
        (
            "  meters",
            f"{read['meters']:,} of {read['meters_in_file']:,} ({listing(read['names'])}){with_kvar}",
        ),
        ("  times", f"{read['times']:,}, from {read['first']} to {read['last']}, every {read['step']}"),
        ("  gaps", f"{read['dropped_times']:,} times dropped, {read['filled_readings']:,} readings filled"),
        ("  kW of a meter", f"mean {read['mean_kw']:,.3f}, peak {read['peak_kw']:,.3f}, before any scale"),
    ]
