"""Choose each bus's voltage base: the nominal voltage of the customers on its level."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cosim.errors import InputError, listing

_ROOT3 = float(np.sqrt(3))
_ROUNDED = 1.001
"""Voltages within this ratio are the same but for rounding, as 7.2 kV and 12.47 kV over √3 are."""
_NOTED = 1.01
"""A base that differs from the file's by more than this ratio gets a warning."""
_CONFIRMED = 1.05
"""Customers within this ratio confirm a stated base. 460 V motors confirm 480 V, but 230 V does not 250 V."""
_SAME_LEVEL = 1.12
"""13.8 and 12.47 kV count as one level; 240 V over √3 and 120 V do not."""
_CUSTOMERS_LEVEL = 1.15
"""A device's kV that is further from both its winding's and the stated base is taken for a mistake."""
_WRONG_WINDING = 1 / 0.7
"""A winding whose rating is further than this from its voltage is fed wrongly, and overrides no base."""
_LOW_VOLTAGE = 1000
"""In volts. It is the upper end of low voltage in IEC 60038."""
_CONNECTIONS = (1.0, 1 / _ROOT3, 0.5, 2 / _ROOT3)
"""A line-to-neutral base over the voltage across a device: to neutral, between phases, or on a centre tap."""


@dataclass(frozen=True)
class Section:
    """Buses that lines join. They share a voltage level."""

    rated_volts: tuple[float, ...]
    """The line-to-neutral voltages that its sources and windings may be rated at."""
    number: int
    """It tells apart sections that have the same ratings."""


@dataclass
class Bases:
    """Every base is line to neutral, in volts. `volts` holds those chosen so far."""

    in_file: dict[str, float]
    """The file's base of each bus; 0 for a bus that has none."""
    stated: bool
    """Whether the file names its bases. If not, CalcVoltageBases picks from a list of American ones."""
    sections: dict[str, Section]
    nominal_volts: float | None
    volts: dict[str, float] = field(default_factory=dict)
    _customers: dict[Section, Counter[tuple[float, float]]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    _reasons: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _nominal_fits: bool = False

    def add_customers(self, legs: Iterable[tuple[str, float, float]]) -> None:
        """Record the legs of customers, each as its bus, its rated volts and the volts across it at no load.

        A section that has customers already takes no more, so that loads count before inverters.
        """
        known = set(self._customers)
        for bus, rated, idle in legs:
            if self.sections[bus] not in known and idle > 0:
                self._customers[self.sections[bus]][rated, float(f"{idle:.2g}")] += 1

    def choose(self, bus: str, idle_volts: float, line_to_line: bool) -> float:
        """Choose and record the base of a bus, which has `idle_volts` from line to neutral at no load."""
        in_file, section = self.in_file[bus], self.sections[bus]
        is_stated = self.stated and in_file > 0

        # 1. The level is the file's base, unless that is missing or is far from the winding's rating.
        winding = _nearest(section.rated_volts or [in_file or max(idle_volts, 1.0)], idle_volts)
        fits_better = _misfit(winding, idle_volts) < min(_misfit(in_file, idle_volts), _WRONG_WINDING)
        is_wrong_level = fits_better and _misfit(winding, in_file) > _SAME_LEVEL
        level = in_file if is_stated and not is_wrong_level else winding
        base, reason = level, "the ratings of the source and transformers"

        # 2. The customers' kV confirms the file's base, or else replaces the level.
        levels = (winding, in_file) if is_stated else (winding,)
        if customers := self._customers_volts(section, idle_volts, levels):
            if self.stated and _misfit(in_file, customers) <= _CONFIRMED:
                base = in_file
            # The kV of a medium-voltage load is often only roughly right, so it overrides no sound base.
            elif level != in_file or not self.stated or customers < _LOW_VOLTAGE:
                base, reason = customers, "the customers' kV"

        # 3. The user's nominal voltage overrides both.
        # CalcVoltageBases looks only at one voltage to ground, so on a delta a wrong base is no mistake.
        is_excused = line_to_line and in_file > 0
        if given := self._given(base):
            base, self._nominal_fits = given, True
        elif _misfit(base, in_file) > _NOTED and not is_excused:
            self._reasons[reason].append(bus)
        self.volts[bus] = base
        return base

    def notes(self) -> list[str]:
        """Warnings about the bases, once all are chosen. It raises if `nominal_volts` has fitted none."""
        if self.nominal_volts and not self._nominal_fits:
            levels = sorted({round(volts) for volts in self.volts.values() if volts > 1})
            raise InputError(
                f"nominal_volts (--nominal-volts) is {self.nominal_volts:g} V, which fits no low-voltage "
                f"level. The feeder has {listing([f'{volts:,} V' for volts in levels])}, line to neutral."
            )
        return [
            f"Voltage bases are missing or wrong at the buses {listing(buses)}, so they are taken from "
            f"{reason}. Set them with Set VoltageBases=[...] and CalcVoltageBases, or use --nominal-volts."
            for reason, buses in self._reasons.items()
        ]

    def _customers_volts(
        self, section: Section, idle_volts: float, levels: tuple[float, ...]
    ) -> float | None:
        """The base that most of a section's customers are rated for."""
        votes = Counter[float]()
        for (rated, idle), count in self._customers.get(section, {}).items():
            volts = rated * _nearest(_CONNECTIONS, idle_volts / idle)
            if _misfit(volts, _nearest(levels, volts)) <= _CUSTOMERS_LEVEL:
                votes[volts] += count
        if not votes:
            return None
        volts = votes.most_common(1)[0][0]
        return _nearest(levels, volts) if _misfit(volts, _nearest(levels, volts)) < _ROUNDED else volts

    def _given(self, base: float) -> float | None:
        """The base that `nominal_volts` gives this level, if it is near. It may be line to line or not."""
        if not self.nominal_volts or base >= _LOW_VOLTAGE:
            return None
        volts = _nearest([self.nominal_volts * factor for factor in _CONNECTIONS[:3]], base)
        return volts if is_same_level(volts, base) else None


def is_same_level(nominal_volts: float, base: float) -> bool:
    """Whether customers of this nominal voltage belong on a level with this base."""
    return _misfit(nominal_volts, base) <= _CUSTOMERS_LEVEL


def _nearest(values: Iterable[float], to: float) -> float:
    return min(values, key=lambda value: _misfit(value, to))


def _misfit(a: float, b: float) -> float:
    """The ratio of the larger voltage to the smaller."""
    return max(a, b) / max(min(a, b), 1e-9)
