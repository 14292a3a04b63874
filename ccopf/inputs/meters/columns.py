"""What a column holds, according to its title. The cells that tell rows apart are read as titles too."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from ccopf.inputs.meters.headers import is_unit, names_time, not_power, split_units, unit_named, words
from ccopf.inputs.meters.sheet import Sheet

KVAR = " (kvar)"
"""A meter's kvar is a column of the meter's name with this ending."""

# These lists serve only to recognise the plain cases. Whatever they do not settle is put to the user.
_FLOWS = {
    "gas": "(?:aard|erd|natur)?g[aá][sz]",
    "import": "import|imported|imports|delivered|purchased|bezug|lagging",
    "export": "export|exported|exports|received|returned|feed[ _-]?in|einspeisung|leading",
    "load": "load|demand|consumption|consumed|usage|use|verbrauch",
    "pv": "pv|solar|generation|generated|gen|production|produced|yield|erzeugung",
    "net": "net",
}
_POWER = "active|reactive|power|energy|electric|electricity"
_ROLES = "|".join([_POWER, *[*_FLOWS.values()][1:], "interval|grid|to|from|[km]?wh|[km]w"])
_OTHER_QUANTITIES = (
    "costs?|price|tariff|rate|tax|amount|eur|usd|gbp|aud|voltage|volts?|vrms|current|intensity|irms"
    "|amps|frequency|factor|pf|kva|irradiance|ghi|dni|dhi|temperature|wind|albedo|humidity"
)
_MONEY = re.compile(r"[$€£]|\b(?:cost|price|tariff|cents?|pence|ct|snt|eur)\b.*(?:/|per)[\s_]*[km]wh", re.I)
_REACTIVE_UNIT = re.compile(r"(?<![a-z0-9])([km]?)var(h?)(?![a-z0-9])", re.IGNORECASE)
_OWNERS = "meter|house|home|household|customer|device|site|building|account|sensor|inverter|system|bus"
_ID = re.compile(
    rf"(?:.* )?(?:u?id|serial(?: number| no)?)|(?:{_OWNERS}|load|pv|data|lcl) ?(?:id|no|number|name)"
    "|name|variable|nmi|mpan|mprn|icp|prm|cups|ean|esiid"
)


@dataclass(frozen=True)
class Column:
    title: str
    name: str  # its title without the unit
    unit: str | None  # for reactive power, the like unit of active power: kWh for kvarh
    reactive: bool
    flow: str | None  # a key of _FLOWS
    other: bool  # whether it is neither power nor energy

    @property
    def stem(self) -> str:
        return stem(self.name)

    @property
    def says_power(self) -> bool:
        return bool(self.unit or self.flow or says(self.title, f"{_POWER}|value|reading|p|q"))


def stem(name: str) -> str:
    """The meter's own part of a name: h1 of "h1_import" or "Active power h1"."""
    return re.sub(rf"(?<![^\W_])(?:{_ROLES})(?![^\W_])", "", name).strip(" _-/:,()")


def says(title: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", _in_words(title)))


@lru_cache(maxsize=4096)
def _in_words(title: str) -> str:
    """Its words, with "gridImport" taken both as two and as one. Each title is asked about many times."""
    return " ".join([*words(title), "|", *words(title.lower())])


def describe(titles: Sequence[str]) -> list[Column]:
    # A bare "var" is a unit only in brackets.
    as_active = [_REACTIVE_UNIT.sub(lambda m: f"{m[1]}w{m[2]}" if m[1] or m[2] else m[0], t) for t in titles]
    as_active = [re.sub(r"(?i)(?<=[(\[])var(?=[)\]])", "w", title) for title in as_active]
    columns = []
    for title, active, (name, unit) in zip(titles, as_active, split_units(as_active), strict=True):
        said = words(active) + words(active.lower())
        unit = unit or next((unit_named(word) for word in said if word != "w" and unit_named(word)), None)
        flows = [flow for flow, pattern in _FLOWS.items() if says(title, rf"(?:{pattern})\d*")]
        flow = flows[0] if len(flows) == 1 or {"gas", "import", "export"} & {*flows} else None
        other = not_power(active) or _MONEY.search(title) or (not unit and says(title, _OTHER_QUANTITIES))
        columns.append(Column(title, name, unit, active != title or "reactive" in said, flow, bool(other)))
    return columns


def title_of(cells: Sequence[str]) -> str:
    """The title of a kind of row. A cell that is only a unit goes in brackets, where a title has it."""
    return " ".join(f"({own.strip('()[]')})" if is_unit(own) else own for own in cells).strip()


def are_numbered(names: Sequence[str]) -> bool:
    """Whether every name has a number, as meters often do. OBIS codes, such as 1.8.0, do not count."""
    return all(re.search(r"\d", name) and not re.search(r"\d\.\d+\.\d", name) for name in names)


def are_series(names: Sequence[str]) -> bool:
    """Whether names differ only in their numbers, as h1, h2 and h10 do."""
    return are_numbered(names) and len({re.sub(r"\d+", "", name) for name in names}) == 1 < len({*names})


def natural(name: str) -> tuple[list[str], str]:
    """A key that sorts h2 before h10."""
    return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def names_units(title: str) -> bool:
    return bool(re.fullmatch("units?|uom|unit.of.measure", title.lower()))


def names_owner(title: str) -> bool:
    return bool(re.fullmatch(f"{_OWNERS}|load|pv|series", " ".join(words(title))))


def is_id(sheet: Sheet, place: int) -> bool:
    """Whether a column holds ids: its title says so, or it repeats one long number."""
    title, sample = " ".join(words(sheet.header.names[place])), sheet.sample(place)
    digits = 4 if title in ("account", "customer", "meter") else 8
    is_one_number = len(sample) > 2 and len(set(sample)) == 1 and re.fullmatch(rf"\d{{{digits},}}", sample[0])
    return bool(_ID.fullmatch(title) or (is_one_number and not names_time(title)))
