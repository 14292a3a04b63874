"""Which of some columns, or kinds of row, make up each meter; and whether that is plain or in doubt."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ccopf.inputs.meters.clock import HOUR
from ccopf.inputs.meters.columns import Column, says, stem
from ccopf.inputs.meters.gaps import night
from ccopf.inputs.meters.headers import not_power, words
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.table import quoted
from ccopf.inputs.meters.totals import is_running_total

Sums = list[tuple[str, list[str]]]
"""Each meter's name, and the titles that are added up for it. A leading minus subtracts."""
Sample = Callable[[], pd.DataFrame]
"""Gives some readings by title, indexed by the clock time in seconds."""

_BOOKKEEPING = re.compile(
    r"|unnamed \d+|index|row|no|nr|year|month|day|weekday|minute|temp|notes?|comments?|remarks?|status|flags?"
    "|quality"
)
_TOTAL = "totals?|sum"


@dataclass(frozen=True)
class Choice:
    sums: Sums
    doubt: str = ""  # if there is one, the sums are only the likeliest


def choose(columns: list[Column], sample: Sample, request: Request, only_one: bool = False) -> Choice:
    """Titles decide where they name a device, or leave one way to read the file. Else there is a doubt."""
    named = [c for c in columns if c.name in request.known_names and not (c.reactive or not_power(c.title))]
    others = [c for c in columns if c not in named and not c.reactive and not _beside_the_point(c, columns)]
    by_title = {column.title: column for column in columns}
    sums = [(c.name, [c.title]) for c in named] + _by_flow(others, request)
    sums.sort(key=lambda pair: list(by_title).index(pair[1][0]) if named else 0)
    leading = [by_title[terms[0]] for _, terms in sums]
    if not only_one and any({c.name, c.stem} & request.known_names for c in leading):
        return Choice(sums)
    doubt = _doubt(leading, sample, request, is_alone=len(columns) == 1)
    if not doubt and only_one and len(sums) > 1:
        doubt = f"each of {quoted([c.title for c in leading])} may be the reading"
    if not doubt:
        return Choice(sums)
    return Choice(_likeliest(others or columns, sample(), request, only_one), doubt)


def _beside_the_point(column: Column, columns: list[Column]) -> bool:
    """Another quantity, bookkeeping, the DC side of an AC column, or the likes of h1_v beside h1_kw."""
    name = " ".join(words(column.name))
    if column.other or (len(columns) > 1 and _BOOKKEEPING.fullmatch(name)):
        return True
    if re.fullmatch(_TOTAL, name):
        return sum(not (c.other or c.reactive) and c.unit in (column.unit, None) for c in columns) > 2
    if "dc" in words(column.title):
        return any("ac" in words(c.title) for c in columns)
    marked = None if column.unit else re.fullmatch(r"(?:(.+)[ _-][vuia]|[vui])", column.name)
    return bool(marked) and any(
        (c.unit or c.reactive or c.name == "p") and marked and marked[1] in (None, c.name) for c in columns
    )


def _by_flow(columns: list[Column], request: Request) -> Sums:
    """Each kind takes its own columns. Failing those, load is import less export, and PV is export."""
    flows = {column.flow for column in columns}
    if len(flows - {None}) < 2:
        return [(column.name, [column.title]) for column in columns]
    titles = defaultdict[tuple[str, str | None], list[str]](list)
    for column in columns:
        titles[column.stem, column.flow].append(column.title)
    sums, second_best = [], {"load": "import", "pv": "export"}[request.kind]
    for column in columns:
        name = column.stem if column.stem and column.flow and flows & {"import", "export"} else column.name
        if column.flow in (request.kind, None):
            sums.append((name, [column.title]))
        elif column.flow == second_best and not titles[column.stem, request.kind]:
            is_net = request.kind == "load" and not request.gives_both
            exports = [f"-{title}" for title in titles[column.stem, "export"]] if is_net else []
            sums.append((name, [column.title, *exports]))
    return sums


def are_numbered(names: list[str]) -> bool:
    """As meters often are. OBIS codes, such as 1.8.0, number registers instead."""
    return all(re.search(r"\d", name) and not re.search(r"\d\.\d+\.\d", name) for name in names)


def _doubt(columns: list[Column], sample: Sample, request: Request, is_alone: bool) -> str:
    """Why these may not be so many meters of the wanted kind."""
    titles, names = quoted([c.title for c in columns]), [c.name for c in columns]
    if all(column.flow == "gas" for column in columns):
        return f"none is plainly {request.what} in kW, W, kWh or Wh"
    if is_alone or (len(columns) == 1 and (columns[0].says_power or request.kind == "load")):
        return ""
    if len({re.sub(r"\d+", "", name) for name in names}) > 1 or len({*names}) < len(names):
        if len({column.unit for column in columns}) > 1:
            return f"{titles} differ in unit"
        if len({(column.flow, says(column.title, _TOTAL)) for column in columns}) > 1:
            return f"{titles} differ in kind"
    if _are_phases(columns):
        return f"{titles} may be the phases of one meter"
    readings = sample()[[column.title for column in columns]]
    power = _as_power(readings).loc[:, readings.nunique() > 1]
    if _take_turns(power):
        return f"{titles} take turns, as the tariffs or the import and export of one meter do"
    sums = [title for title in power if np.allclose(2 * power[title], power.sum(axis=1), 0.005, 0.002)]
    if sums and power.shape[1] > 2:
        return f"{quoted(sums[:1])} is the sum of the others"
    if are_numbered(names) or power.empty:
        return ""
    if len({is_running_total(readings[title]) for title in power}) > 1:
        return f"only some of {titles} are running totals"
    if len({_follows_the_sun(power[title]) for title in power}) > 1:
        return f"only some of {titles} follow the sun"
    is_all_day = len(np.unique(power.index // HOUR % 24)) == 24
    if request.kind == "pv" and is_all_day and (power.abs().quantile(0.2) > 0.02 * power.max()).all():
        return f"none of {titles} falls to zero at night"
    return ""


def _are_phases(columns: list[Column]) -> bool:
    """A bare L1 may as well be the name of a load."""
    marked = [
        says(c.title, "l[123]|(?:ph|f)ase ?[123abc]") and not re.fullmatch(r"l\d", c.name) for c in columns
    ]
    return len(columns) in (2, 3) and all(marked)


def _as_power(readings: pd.DataFrame) -> pd.DataFrame:
    steps = readings.apply(lambda own: own.diff().clip(lower=0) if is_running_total(own) else own)
    return steps.iloc[1:].fillna(0)


def _take_turns(power: pd.DataFrame) -> bool:
    """Two or more are in use, but at most times just one of them."""
    in_use = power != 0
    return bool((in_use.mean() > 0.05).sum() > 1 and (in_use.sum(axis=1) == 1).mean() > 0.75)


def _follows_the_sun(power: pd.Series) -> bool:
    by_hour = power.abs().groupby(power.index // HOUR % 24).mean().reindex(range(24), fill_value=0).to_numpy()
    return bool(by_hour.max() > 0 and 6 <= night(by_hour / by_hour.max()).sum() <= 20)


def _likeliest(columns: list[Column], readings: pd.DataFrame, request: Request, only_one: bool) -> Sums:
    power = _as_power(readings)
    sunny = {c.title for c in columns if c.flow in ("pv", "export") or _follows_the_sun(power[c.title])}

    def merit(column: Column) -> tuple[bool, ...]:
        return (
            column.flow != "gas",
            column.says_power or not column.other,
            (column.title in sunny) == (request.kind == "pv"),
            readings[column.title].nunique() > 1,
            column.flow == request.kind,
            column.unit is not None,
            column.says_power,
            not is_running_total(readings[column.title]),
            says(column.title, _TOTAL),
        )

    best = max(columns, key=merit)
    like = [best, *(c for c in columns if c != best and c.unit == best.unit and c.flow != "gas")]
    if request.kind == "pv":
        like = [column for column in like if column == best or column.title in sunny]
    if _are_phases(like) or _take_turns(power[[column.title for column in like]]):
        subtracted = sunny - {best.title} if request.kind == "load" else set()
        if request.gives_both:
            like = [column for column in like if column.title not in subtracted]
        return [(best.name, [f"-{c.title}" if c.title in subtracted else c.title for c in like])]
    series = [c for c in columns if re.sub(r"\d+", "", c.title) == re.sub(r"\d+", "", best.title)]
    return [(column.name, [column.title]) for column in ([best] if only_one else series)]


def with_p_and_q(columns: list[Column], request: Request) -> list[Column]:
    """Columns such as h1_p and h1_q are one meter's active and reactive power."""
    columns, mark = list(columns), r"(?<![^\W_])q(load)?(?![^\W_])"
    place = {column.name: i for i, column in enumerate(columns) if column.name not in request.known_names}
    for name, q in place.items():
        active = re.sub(mark, r"p\1", name)
        if active != name and (p := place.get(active)) is not None:
            meter = re.sub(mark, "", name).strip(" _-") or active
            columns[p] = replace(columns[p], name=meter)
            columns[q] = replace(columns[q], name=meter, reactive=True)
    return columns


def kvar_of(meters: list[str], columns: list[Column]) -> Sums:
    """For those meters that have any: what they import, less what they export."""
    titles = defaultdict[str, dict[bool, str]](dict)
    for column in columns:
        if column.reactive and not column.other:
            titles[column.stem][column.flow == "export"] = column.title
    sums = []
    for meter in meters:
        own = titles.get(stem(meter)) or (titles.get("", {}) if len(meters) == 1 else {})
        if False in own:
            sums.append((meter, [own[False], f"-{own[True]}"] if True in own else [own[False]]))
    return sums
