"""What a column holds, going by its title; and which columns make up each meter's kW and kvar."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ccopf.files.tables import shown
from ccopf.inputs.meters.headers import not_power, split_units, unit_named, words
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet
from cosim.errors import listing

KVAR = " (kvar)"
"""A meter's kvar is a column of the meter's name with this ending."""

_FLOWS = {
    "import": {"import", "imported", "imports", "delivered", "purchased", "bezug", "lagging"},
    "export": {"export", "exported", "exports", "received", "returned", "feedin", "einspeisung", "leading"},
    "load": {"load", "demand", "consumption", "consumed", "usage", "use", "verbrauch"},
    "pv": {"pv", "solar", "generation", "generated", "gen", "production", "produced", "yield", "erzeugung"},
    "net": {"net"},
}
_FILLERS = {
    "active",
    "reactive",
    "power",
    "energy",
    "electric",
    "electricity",
    "interval",
    "grid",
    "to",
    "from",
}
_ROLE_WORDS = "|".join([*_FILLERS, *(word for flow in _FLOWS.values() for word in flow), "[km]?wh|[km]w"])
_OTHER_QUANTITIES = {
    *("cost", "costs", "price", "tariff", "rate", "amount", "eur", "usd", "gbp", "aud"),
    *(
        "voltage",
        "volt",
        "volts",
        "vrms",
        "current",
        "intensity",
        "irms",
        "amps",
        "frequency",
        "factor",
        "pf",
        "kva",
    ),
    *("irradiance", "temperature", "wind", "albedo", "humidity"),
}
_MONEY = re.compile(r"[$€£]|\b(?:cost|price|tariff|cents?|pence)\b.*(?:/|per)[\s_]*kwh", re.IGNORECASE)
_REACTIVE_UNIT = re.compile(r"(?<![a-z0-9])([km]?)var(h?)(?![a-z0-9])", re.IGNORECASE)
_ACTIVE_FOR = {"q": "p", "qload": "pload"}


@dataclass(frozen=True)
class Column:
    title: str
    name: str
    """Its title without the unit."""
    unit: str | None
    """For reactive power, the like unit of active power: kWh for kvarh."""
    reactive: bool
    flow: str | None
    other: bool
    """Whether it is neither power nor energy."""

    @property
    def stem(self) -> str:
        return stem(self.name)


class Meter(NamedTuple):
    """A column of the result: `added` less `taken_off`, which are positions among the columns given."""

    name: str
    added: int
    taken_off: int | None = None


def stem(name: str) -> str:
    """The meter's own part of a name: h1 of "h1_import" or "Active power h1"."""
    return re.sub(rf"(?<![^\W_])(?:{_ROLE_WORDS})(?![^\W_])", "", name).strip(" _-/:,()")


def describe(titles: Sequence[str]) -> list[Column]:
    # A bare "var" is a unit only in brackets.
    as_active = [_REACTIVE_UNIT.sub(lambda m: f"{m[1]}w{m[2]}" if m[1] or m[2] else m[0], t) for t in titles]
    as_active = [re.sub(r"(?i)(?<=[(\[])var(?=[)\]])", "w", title) for title in as_active]
    columns = []
    for title, active, (name, unit) in zip(titles, as_active, split_units(as_active), strict=True):
        said = words(active) + words(active.lower())
        unit = unit or next((unit_named(word) for word in said if word != "w" and unit_named(word)), None)
        flows = [flow for flow, marks in _FLOWS.items() if marks.intersection(said)]
        flow = flows[0] if len(flows) == 1 or flows[:1] in (["import"], ["export"]) else None
        other = (
            not_power(active) or _MONEY.search(title) or (not unit and _OTHER_QUANTITIES.intersection(said))
        )
        columns.append(Column(title, name, unit, active != title or "reactive" in said, flow, bool(other)))
    return columns


def choose(sheet: Sheet, columns: list[Column], request: Request) -> list[Meter]:
    """The meters of the wanted kind, then the kvar of those that have it."""
    known = {
        i
        for i, c in enumerate(columns)
        if c.name in request.known_names and not (c.reactive or not_power(c.title))
    }
    columns = _with_p_and_q(sheet, columns, known)
    free = {i: c for i, c in enumerate(columns) if i not in known and not _beside_the_point(c, columns)}
    meters = [Meter(columns[i].name, i) for i in known]
    meters += _of_kind(sheet, {i: c for i, c in free.items() if not c.reactive}, request)
    meters.sort(key=lambda meter: meter.added)
    if request.kind == "pv":
        return meters
    reactive = defaultdict[str, dict[str | None, int]](dict)
    for i, column in free.items():
        if column.reactive:
            reactive[column.stem][column.flow if column.flow == "export" else None] = i
    for meter in list(meters):
        own = reactive.get(stem(meter.name)) or (reactive.get("", {}) if len(meters) == 1 else {})
        if None in own:
            meters.append(Meter(meter.name + KVAR, own[None], own.get("export")))
    return meters


def _beside_the_point(column: Column, columns: list[Column]) -> bool:
    """Another quantity, the DC side of an AC column, or the likes of h1_v beside h1_kw."""
    if (
        column.name in ("v", "u", "i")
        and not column.unit
        and any(c.reactive or c.unit or c.name == "p" for c in columns)
    ):
        return True
    if column.other or ("dc" in words(column.title) and any("ac" in words(c.title) for c in columns)):
        return True
    marked = None if column.unit else re.fullmatch(r"(.+)[ _-][vuia]", column.name)
    return bool(marked and any(c.unit and c.name == marked[1] for c in columns))


def _with_p_and_q(sheet: Sheet, columns: list[Column], known: set[int]) -> list[Column]:
    """Columns such as h1_p and h1_q are one meter's active and reactive power."""
    columns, place, pairs = list(columns), {c.name: i for i, c in enumerate(columns) if i not in known}, []
    for name, i in place.items():
        for q, p in _ACTIVE_FOR.items():
            mark = rf"(?<![^\W_]){q}(?![^\W_])"
            if re.search(mark, name) and (j := place.get(re.sub(mark, p, name))) is not None:
                meter = re.sub(mark, "", name).strip(" _-") or p
                pairs += [shown(columns[i].title)] * (not columns[i].reactive)
                columns[j] = replace(columns[j], name=meter)
                columns[i] = replace(columns[i], name=meter, reactive=True)
    if pairs:
        sheet.notes.append(f"{sheet.name}: {listing(pairs)} were read as reactive power.")
    return columns


def _of_kind(sheet: Sheet, columns: dict[int, Column], request: Request) -> list[Meter]:
    flows, kind = {column.flow for column in columns.values()}, request.kind
    if flows == {"load", "pv"}:
        return [Meter(column.name, i) for i, column in columns.items() if column.flow == kind]
    if not flows & {"import", "export"} or len(flows - {None}) < 2:
        return [Meter(column.name, i) for i, column in columns.items()]

    meters, by_stem = list[Meter](), defaultdict[tuple[str, str | None], list[int]](list)
    for i, column in columns.items():
        by_stem[column.stem, column.flow].append(i)
    how = ""
    for i, column in columns.items():
        name, export = column.stem or column.name, by_stem[column.stem, "export"]
        if column.flow in (kind, None):
            meters.append(Meter(name if column.flow else column.name, i))
        elif by_stem[column.stem, kind] or column.flow != {"load": "import", "pv": "export"}[kind]:
            continue
        elif kind == "pv":
            meters.append(Meter(name, i))
            how = how or f"PV is {shown(column.title)}, which is only what the customer did not use"
        elif request.gives_both or not export:
            meters.append(Meter(name, i))
            how = how or f"load is {shown(column.title)}, which is net of any PV"
        else:
            meters.append(Meter(name, i, export[0]))
            how = how or (
                f"load is {shown(column.title)} less {shown(columns[export[0]].title)}. That is net of the "
                "customer's PV, so an inverter's profile counts that PV again"
            )
    sheet.notes += [f"{sheet.name}: {how}."] * bool(how)
    return meters
