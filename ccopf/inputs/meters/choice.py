"""Choose the columns, or kinds of row, that make up each meter, and say where that is in doubt.

`by_titles` proposes the meters. `choose` tests that proposal against a sample of the readings. If it finds a
reason for doubt, the file will be refused, and `_likeliest` picks the layout to suggest to the user.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ccopf.files.faults import quoted
from ccopf.inputs.meters import clock, headers, totals
from ccopf.inputs.meters.columns import Column, are_numbered, are_series, says, stem
from ccopf.inputs.meters.layout import Request

Sums = list[tuple[str, list[str]]]
"""Each meter's name, and the titles that are added up for it. A leading minus subtracts."""

_BOOKKEEPING = r"unnamed \d+|index|row|n[or]|year|month|(week)?day|minute|temp|(note|comment|remark|flag)s?"
_TOTAL = "totals?|sum"
_Q_WORD = re.compile(r"(?<![^\W_])q(load)?(?![^\W_])")  # q or qload, with no letter or digit beside it
_FAR_LARGER = 8  # a temperature is often this many times a home's kW
_FEW = 4  # so few columns may well be the quantities of one meter
_OFF = 0.02  # power below this share of its peak counts as none


def by_titles(columns: list[Column], request: Request, devices: Collection[str] = ()) -> Sums:
    """The meters that the titles suggest, in the file's order. A column named in `devices` is always one."""
    named = {c for c in columns if c.name in devices and not (c.reactive or headers.not_power(c.title))}
    sums = [(c.name, [c.title]) for c in named] + _by_flow(_candidates(columns, named), request)
    order = {column.title: place for place, column in enumerate(columns)}
    return sorted(sums, key=lambda pair: order[pair[1][0]])


def choose(columns: list[Column], sample: pd.DataFrame, request: Request, just_one: bool) -> tuple[Sums, str]:
    """The meters among columns that name no device, and any doubt. `sample` has readings by clock time."""
    sums, candidates = by_titles(columns, request), _candidates(columns)
    by_title = {column.title: column for column in columns}
    meters = [replace(by_title[terms[0]], name=name) for name, terms in sums]  # each by its first column
    doubt = ""
    if len(columns) > 1 or not sums:
        doubt = _doubt_from_titles(meters, request, _name_several_flows(candidates))
        if not doubt and not (len(meters) == 1 and meters[0].says_power):
            own_sample, is_series = sample[[m.title for m in meters]], are_series([m.name for m in meters])
            doubt = doubt_from_readings(own_sample, request, is_series)
            doubt = doubt or _doubt_from_sizes(own_sample, request, has_unit=meters[0].unit is not None)
    if just_one and len(sums) > 1 and not doubt:
        doubt = "each may be the reading"
    if doubt:
        sums = _likeliest([c for c in candidates if c.flow != "gas"] or columns, sample, request, just_one)
    return sums, doubt


def _name_several_flows(columns: list[Column]) -> bool:
    return len({column.flow for column in columns if column.flow}) > 1


def _candidates(columns: list[Column], taken: Collection[Column] = ()) -> list[Column]:
    return [c for c in columns if c not in taken and not c.reactive and not _is_not_a_reading(c, columns)]


def without_codes(columns: list[Column], sample: pd.DataFrame) -> list[Column]:
    """The columns of a long file that are titled as power. Its other numbers are then codes or ids.

    If those columns are constant, as a rating is, while some other varies, all the columns are kept.
    """
    titled = [column for column in columns if column.says_power and not (column.other or column.reactive)]
    varies = sample.nunique() > 1
    are_ratings = varies.any() and not any(varies[column.title] for column in titled)
    return titled if titled and not are_ratings else columns


def _is_not_a_reading(column: Column, columns: list[Column]) -> bool:
    """Whether a column is another quantity, bookkeeping, a total, DC beside AC, or h1_v beside h1_kw."""
    name = " ".join(headers.words(column.name)) or column.name
    if column.other or (len(columns) > 1 and re.fullmatch(f"{_BOOKKEEPING}|status|quality|#", name)):
        return True
    if re.fullmatch(_TOTAL, name):  # of the other columns, unless it may be the only one that is the load
        rest = [c.name for c in columns if c != column and not (c.other or c.reactive)]
        return len(rest) > 1 or any(are_numbered([own]) or not stem(own) for own in rest)
    volts_or_amps = re.fullmatch(r"(.+)[ _-][vuia]|[vui]", column.name)
    if volts_or_amps and not column.unit:
        meter = volts_or_amps[1]  # None for a bare V, U or I
        powers = [other for other in columns if other.unit or other.reactive or other.name == "p"]
        return any(meter in (None, power.name) for power in powers)
    return says(column.title, "dc") and any(says(c.title, "ac") for c in columns)


def _by_flow(columns: list[Column], request: Request) -> Sums:
    """Load is the columns titled load, or else import less export. PV is those titled PV, or else export."""
    if not _name_several_flows(columns):
        return [(column.name, [column.title]) for column in columns]
    titles = defaultdict[tuple[str, str | None], list[str]](list)  # by meter and flow
    for column in columns:
        titles[column.stem, column.flow].append(column.title)
    has_import_or_export = any(column.flow in ("import", "export") for column in columns)
    second_best = "import" if request.kind == "load" else "export"
    sums = []
    for column in columns:
        wanted = request.kind if titles[column.stem, request.kind] else second_best
        if column.flow is None:
            sums.append((column.name, [column.title]))
        elif column.flow == wanted:
            terms = [column.title]
            if column.flow == "import" and not request.gives_both:
                terms += [f"-{title}" for title in titles[column.stem, "export"]]
            sums.append((column.stem if column.stem and has_import_or_export else column.name, terms))
    return sums


def _doubt_from_titles(columns: list[Column], request: Request, are_flows_named: bool) -> str:
    """A reason in their titles to doubt that each column is a separate meter of load or PV; or ""."""
    titles = quoted(column.title for column in columns)
    if all(column.flow == "gas" for column in columns):
        return f"none is plainly {request.what}, in kW, W, kWh or Wh"

    def kind_of(column: Column) -> tuple[bool, ...]:
        """Gas differs from electricity, a total from its terms, and "Use" from "Own use"."""
        is_titled_as_asked = are_flows_named and column.flow == request.kind
        return column.flow == "gas", says(column.title, _TOTAL), bool(column.stem), is_titled_as_asked

    if not are_series([column.name for column in columns]):
        if len({column.unit for column in columns}) > 1:
            return f"{titles} differ in unit"
        if len({kind_of(column) for column in columns}) > 1:
            return f"{titles} differ in kind"
    return f"{titles} may be the phases of one meter" if _are_phases(columns) else ""


def _doubt_from_sizes(sample: pd.DataFrame, request: Request, has_unit: bool) -> str:
    """Among a few unnumbered columns, a far larger one may be a temperature, and one of zeros an export."""
    if len(sample.columns) > _FEW or len(sample) <= _FEW or are_numbered(list(sample.columns)):
        return ""
    sizes = sample.abs().mean()
    has_far_larger = not has_unit and sizes.max() > _FAR_LARGER * sizes[sizes > 0].min()
    has_only_zeros = request.kind == "load" and sizes.min() == 0 < sizes.max()
    return f"{quoted(sample.columns)} differ greatly in size" if has_far_larger or has_only_zeros else ""


def doubt_from_readings(sample: pd.DataFrame, request: Request, is_series: bool) -> str:
    """A doubt that needs no titles. Columns in a series (h1, h2) are doubted only if they take turns."""
    power, titles = totals.as_power(sample).loc[:, sample.nunique() > 1], quoted(sample.columns)
    groups = [list(power.columns)]
    if not is_series and len(power.columns) <= _FEW:
        groups += [list(pair) for pair in combinations(power.columns, 2)]
    for group in groups:
        if _take_turns(power[group]):
            return f"{quoted(group)} take turns, as the tariffs or the import and export of one meter do"
    if is_series or power.empty:
        return ""
    is_sum = np.isclose(2 * power, power.sum(axis=1).to_numpy()[:, None], rtol=0.005, atol=0.002).all(axis=0)
    if is_sum.any() and power.shape[1] > 2:
        return f"{quoted(power.columns[is_sum])} is the sum of the others"
    if len({totals.is_running_total(sample[own]) for own in sample.dropna(axis=1, how="all")}) > 1:
        return f"only some of {titles} are running totals"
    if request.kind == "load" and len({_follows_the_sun(power[own]) for own in power}) > 1:
        return f"only some of {titles} follow the sun"
    is_never_dark = (power.quantile(0.2) > _OFF * power.max()) & (len(_by_hour(power)) == 24)
    if request.kind == "pv" and is_never_dark.any():
        return f"the readings of {quoted(power.columns[is_never_dark])} are not zero at night"
    return ""


def _are_phases(columns: list[Column]) -> bool:
    """Whether every title names a phase. A bare L1 does not count, since it may be the name of a load."""
    is_bare = any(re.fullmatch(r"l\d(\W*k?wh?\W*)?", column.title.lower()) for column in columns)
    are_marked = all(says(column.title, "l[123]|(?:ph|f)ase ?[123abc]") for column in columns)
    return len(columns) > 1 and are_marked and not is_bare


def _take_turns(power: pd.DataFrame) -> bool:
    """Whether columns are mostly in use one at a time; or two have pauses, but are hardly ever both on."""
    is_on = power != 0
    columns_in_use = (is_on.mean() > 0.05).sum()
    share_alone, share_together = (is_on.sum(axis=1) == 1).mean(), (is_on.sum(axis=1) > 1).mean()
    if columns_in_use == 2 and share_alone > 0.35 and share_together < 0.02:
        return True
    return columns_in_use > 1 and share_alone > 0.75


def _by_hour(power: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    return power.abs().groupby(power.index // clock.HOUR % 24).mean()


def _follows_the_sun(power: pd.Series) -> bool:
    """Whether power is off for some hours a day and fades in and out, unlike a day tariff or a shop."""
    by_hour = _by_hour(power).to_numpy()
    lit = np.sort(by_hour[by_hour > _OFF * by_hour.max(initial=0)])
    has_day_and_night = 4 <= len(lit) <= len(by_hour) - 5
    return has_day_and_night and bool(lit[1] < 0.75 * np.median(lit))  # its two dimmest hours: dawn and dusk


def _likeliest(columns: list[Column], sample: pd.DataFrame, request: Request, just_one: bool) -> Sums:
    """The meters to suggest in a refusal: the best column, with the rest of its meter or of its series."""
    power, is_pv = totals.as_power(sample), request.kind == "pv"
    is_high_at_noon = _by_hour(power).reindex([11, 12, 13]).mean() > power.mean()
    sunny = [c for c in columns if is_high_at_noon[c.title] and _follows_the_sun(power[c.title])]
    sunny += [column for column in columns if column.flow in ("pv", "export")]

    def merit(column: Column) -> tuple[bool, ...]:
        """A sort key, the weightiest first."""
        return (
            # Can it be the reading at all?
            column.flow != "gas",
            column.says_power or not column.other,
            power[column.title].std() > 0,
            (column in sunny) == is_pv,
            # How plainly is it the reading?
            bool(column.unit),
            not (is_pv and totals.is_running_total(sample[column.title])),
            column.flow == request.kind,
            bool(column.flow),
            says(column.title, _TOTAL),
        )

    best = max(columns, key=merit)
    terms, others = [best.title], _rest_of_its_meter(best, columns, power)
    if not others:
        series = [c for c in columns if c == best or (not just_one and are_series([best.title, c.title]))]
        return [(column.name, [column.title]) for column in series]
    terms += [c.title for c in others if power[c.title].any() and (c in sunny) == (best in sunny)]
    if not (is_pv or request.gives_both):  # load is net of what the meter exports
        terms += [f"-{c.title}" for c in others if c in sunny and c.title not in terms]
    return [(best.name, terms)]


def _rest_of_its_meter(first: Column, columns: list[Column], power: pd.DataFrame) -> list[Column]:
    """The other columns that seem to belong to the same meter, as its phases, its tariffs or its export."""
    others = [c for c in columns if c != first and c.unit == first.unit and c.flow != "gas"]
    together = [first, *others]
    if _are_phases(together) or _take_turns(power[[column.title for column in together]]):
        return others
    return [other for other in others if _take_turns(power[[first.title, other.title]])]


def with_p_and_q(columns: list[Column], request: Request) -> list[Column]:
    """Mark columns such as h1_p and h1_q as the active and the reactive power of one meter, h1."""
    columns = list(columns)
    places = {column.name: i for i, column in enumerate(columns) if column.name not in request.known_names}
    for name, q in places.items():
        p = places.get(_Q_WORD.sub(r"p\1", name))
        if p is not None and p != q:
            meter = _Q_WORD.sub("", name).strip(" _-") or columns[p].name
            columns[p] = replace(columns[p], name=meter)
            columns[q] = replace(columns[q], name=meter, reactive=True)
    return columns


def kvar_of(sums: Sums, columns: list[Column], request: Request) -> Sums:
    """The columns of each load that has reactive power: the imported kvar, less any exported."""
    if request.kind != "load":
        return []
    reactive = [column for column in columns if column.reactive and not column.other]
    imported = {column.stem: column.title for column in reactive if column.flow != "export"}
    exported = {column.stem: column.title for column in reactive if column.flow == "export"}
    found = []
    for name in dict(sums):
        owner = stem(name)
        if len(sums) == 1 and owner not in imported and owner not in exported:
            owner = ""  # a file's only meter owns the kvar that names no meter
        if owner in imported:
            subtracted = [f"-{exported[owner]}"] if owner in exported else []
            found.append((name, [imported[owner], *subtracted]))
    return found
