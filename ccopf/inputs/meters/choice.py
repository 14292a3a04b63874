"""Choose the columns, or kinds of row, that make up each meter, and say where that is in doubt."""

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
_FAR_LARGER = 8  # a temperature is often this many times a home's kW
_FEW = 4  # so few columns may well be the quantities of one meter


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
    leading = [replace(by_title[terms[0]], name=name) for name, terms in sums]
    are_flows_named = len({column.flow for column in candidates} - {None}) > 1
    doubt = _doubt(leading, sample, request, are_flows_named) if len(columns) > 1 or not sums else ""
    if just_one and len(sums) > 1 and not doubt:
        doubt = "each may be the reading"
    if doubt:
        sums = _likeliest([c for c in candidates if c.flow != "gas"] or columns, sample, request, just_one)
    return sums, doubt


def _candidates(columns: list[Column], taken: Collection[Column] = ()) -> list[Column]:
    return [c for c in columns if c not in taken and not c.reactive and not _beside_the_point(c, columns)]


def without_codes(columns: list[Column], sample: pd.DataFrame) -> list[Column]:
    """Of a long file's numbers, only those titled as power, unless they are constant as a rating is."""
    plain, varies = [c for c in columns if c.says_power and not (c.other or c.reactive)], sample.nunique() > 1
    return plain if plain and (varies[[c.title for c in plain]].any() or not varies.any()) else columns


def _beside_the_point(column: Column, columns: list[Column]) -> bool:
    """Whether a column is another quantity, bookkeeping, a total, DC beside AC, or h1_v beside h1_kw."""
    name = " ".join(headers.words(column.name)) or column.name
    if column.other or (len(columns) > 1 and re.fullmatch(f"{_BOOKKEEPING}|status|quality|#", name)):
        return True
    if re.fullmatch(_TOTAL, name):  # of the other columns, unless it may be the only one that is the load
        rest = [c.name for c in columns if c != column and not (c.other or c.reactive)]
        return len(rest) > 1 or any(are_numbered([own]) or not stem(own) for own in rest)
    if not column.unit and (marked := re.fullmatch(r"(.+)[ _-][vuia]|[vui]", column.name)):
        return any((c.unit or c.reactive or c.name == "p") and marked[1] in (None, c.name) for c in columns)
    return says(column.title, "dc") and any(says(c.title, "ac") for c in columns)


def _by_flow(columns: list[Column], request: Request) -> Sums:
    """Load is the columns titled load, or else import less export. PV is those titled PV, or else export."""
    flows, titles = {column.flow for column in columns}, defaultdict[tuple[str, str | None], list[str]](list)
    for column in columns:
        titles[column.stem, column.flow].append(column.title)
    sums, second_best = [], {"load": "import", "pv": "export"}[request.kind]
    for column in columns:
        if column.flow is None or len(flows - {None}) < 2:
            sums.append((column.name, [column.title]))
        elif column.flow == (request.kind if titles[column.stem, request.kind] else second_best):
            is_net = column.flow == "import" and not request.gives_both
            exports = [f"-{title}" for title in titles[column.stem, "export"] if is_net]
            name = column.stem if column.stem and flows & {"import", "export"} else column.name
            sums.append((name, [column.title, *exports]))
    return sums


def _doubt(columns: list[Column], sample: pd.DataFrame, request: Request, are_flows_named: bool) -> str:
    """A reason to doubt that each column is a separate meter of load or PV; or "" if there is none."""
    titles, is_series = [column.title for column in columns], are_series([column.name for column in columns])
    if all(column.flow == "gas" for column in columns):
        return f"none is plainly {request.what}, in kW, W, kWh or Wh"
    if not is_series and len({column.unit for column in columns}) > 1:
        return f"{quoted(titles)} differ in unit"
    # Gas beside electricity; a total beside its parts; or "Consumption" beside "Self consumption".
    kinds = {(c.flow == "gas", says(c.title, _TOTAL), bool(c.stem)) for c in columns}
    is_own_kind = {column.flow == request.kind and are_flows_named for column in columns}
    if not is_series and (len(kinds) > 1 or len(is_own_kind) > 1):
        return f"{quoted(titles)} differ in kind"
    if _are_phases(columns):
        return f"{quoted(titles)} may be the phases of one meter"
    if len(columns) == 1 and columns[0].says_power:
        return ""
    # With no unit, one of a few that is far larger may be a temperature. One that is all 0 may be an export.
    sizes, few = sample[titles].abs().mean(), len(columns) <= _FEW < len(sample) and not are_numbered(titles)
    is_far_larger = columns[0].unit is None and sizes.max() > _FAR_LARGER * sizes[sizes > 0].min()
    is_uneven = few and (is_far_larger or (request.kind == "load" and sizes.min() == 0 < sizes.max()))
    doubt = doubt_from_readings(sample[titles], request, is_series)
    return doubt or (f"{quoted(titles)} differ greatly in size" if is_uneven else "")


def doubt_from_readings(sample: pd.DataFrame, request: Request, is_series: bool) -> str:
    """A doubt that needs no titles. Columns in a series (h1, h2) are doubted only if they take turns."""
    power, titles = totals.as_power(sample).loc[:, sample.nunique() > 1], quoted(sample.columns)
    pairs = [] if is_series or power.shape[1] > _FEW else [list(pair) for pair in combinations(power, 2)]
    for group in (list(power), *pairs):
        if _take_turns(power[group]):
            return f"{quoted(group)} take turns, as the tariffs or the import and export of one meter do"
    if is_series or power.empty:
        return ""
    is_sum = np.isclose(2 * power, power.sum(axis=1).to_numpy()[:, None], 0.005, 0.002).all(axis=0)
    if is_sum.any() and power.shape[1] > 2:
        return f"{quoted(power.columns[is_sum])} is the sum of the others"
    if len({totals.is_running_total(sample[own]) for own in sample.dropna(axis=1, how="all")}) > 1:
        return f"only some of {titles} are running totals"
    if request.kind == "load" and len({_follows_the_sun(power[own]) for own in power}) > 1:
        return f"only some of {titles} follow the sun"
    is_never_dark = (power.quantile(0.2) > 0.02 * power.max()) & (len(_by_hour(power)) == 24)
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
    in_use = (power != 0).sum(axis=1)
    alone, together, columns = (in_use == 1).mean(), (in_use > 1).mean(), ((power != 0).mean() > 0.05).sum()
    return (columns > 1 and alone > 0.75) or (columns == 2 and alone > 0.35 and together < 0.02)


def _by_hour(power: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    return power.abs().groupby(power.index // clock.HOUR % 24).mean()


def _follows_the_sun(power: pd.Series) -> bool:
    """Whether power is off for some hours a day and fades in and out, unlike a day tariff or a shop."""
    by_hour = _by_hour(power).to_numpy()
    lit = np.sort(by_hour[by_hour > 0.02 * by_hour.max(initial=0)])
    return bool(4 <= len(lit) <= len(by_hour) - 5 and lit[1] < 0.75 * np.median(lit))


def _likeliest(columns: list[Column], sample: pd.DataFrame, request: Request, just_one: bool) -> Sums:
    """The meters to suggest in a refusal: the best column, with the rest of its meter or of its series."""
    power, is_pv = totals.as_power(sample), request.kind == "pv"
    is_high_at_noon = _by_hour(power).reindex([11, 12, 13]).mean() > power.mean()
    sunny = [c for c in columns if is_high_at_noon[c.title] and _follows_the_sun(power[c.title])]
    sunny += [column for column in columns if column.flow in ("pv", "export")]

    def merit(c: Column) -> tuple[bool, ...]:
        """A sort key: first whether the column can be the reading, then how plainly its title says so."""
        can_be = c.flow != "gas", c.says_power or not c.other, power[c.title].std() > 0, (c in sunny) == is_pv
        is_direct = not totals.is_running_total(sample[c.title]) or not is_pv
        return *can_be, bool(c.unit), is_direct, c.flow == request.kind, bool(c.flow), says(c.title, _TOTAL)

    best = max(columns, key=merit)
    like = [best, *(c for c in columns if c != best and c.unit == best.unit and c.flow != "gas")]
    if not (_are_phases(like) or _take_turns(power[[column.title for column in like]])):
        like = [best, *(column for column in like[1:] if _take_turns(power[[best.title, column.title]]))]
    if len(like) > 1:
        in_use = [column for column in like if column == best or power[column.title].any()]
        added = [column.title for column in in_use if (column in sunny) == (best in sunny)]
        subtracted = [f"-{c.title}" for c in like if c in sunny and c.title not in added]
        return [(best.name, added if is_pv or request.gives_both else added + subtracted)]
    series = [c for c in columns if c == best or (not just_one and are_series([best.title, c.title]))]
    return [(column.name, [column.title]) for column in series]


def with_p_and_q(columns: list[Column], request: Request) -> list[Column]:
    """Columns such as h1_p and h1_q are one meter's active and reactive power."""
    columns, mark = list(columns), r"(?<![^\W_])q(load)?(?![^\W_])"
    place = {column.name: i for i, column in enumerate(columns) if column.name not in request.known_names}
    for name, q in place.items():
        if (p := place.get(re.sub(mark, r"p\1", name), q)) != q:
            columns[p] = replace(columns[p], name=re.sub(mark, "", name).strip(" _-") or columns[p].name)
            columns[q] = replace(columns[q], name=columns[p].name, reactive=True)
    return columns


def kvar_of(sums: Sums, columns: list[Column], request: Request) -> Sums:
    """The columns of each load that has reactive power: the imported kvar, less any exported."""
    terms = defaultdict[str, dict[bool, str]](dict)
    for column in columns:
        if column.reactive and not column.other and request.kind == "load":
            is_export = column.flow == "export"
            terms[column.stem][is_export] = f"-{column.title}" if is_export else column.title
    own = {name: terms[stem(name)] or (terms[""] if len(sums) == 1 else {}) for name, _ in sums}
    return [(name, [found[key] for key in sorted(found)]) for name, found in own.items() if False in found]
