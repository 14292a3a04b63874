"""Choose each bus's voltage base: the nominal voltage of the customers on its level."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cosim.errors import InputError, listing

_ROOT3 = float(np.sqrt(3))
_ROUNDED = 1.001
"""7.2 kV stands for 12.47 kV over √3."""
_BORNE_OUT = 1.05
"""460 V motors bear out a base of 480 V. 230 V customers do not bear out 250 V."""
_SAME_LEVEL = 1.12
"""13.8 and 12.47 kV count as one level; 240 V over √3 and 120 V do not."""
_CUSTOMERS_LEVEL = 1.15
"""A device's kV that is further from both its winding's and the stated base is taken for a mistake."""
_WRONG_WINDING = 1 / 0.7
_LOW_VOLTAGE = 1000
_CONNECTIONS = (1.0, 1 / _ROOT3, 0.5, 2 / _ROOT3)
"""A line-to-neutral base over the voltage across a device: to neutral, between phases, or on a centre tap."""


@dataclass(frozen=True)
class Section:
    """Buses that lines join. They share a voltage level."""

    rated_volts: tuple[float, ...]
    """Line to neutral: what its sources and windings may be rated at."""
    number: int


@dataclass
class Bases:
    """Every base is line to neutral, in volts. `volts` holds those chosen so far."""

    in_file: dict[str, float]
    """0 for a bus that has none."""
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
        """Each as its bus, its rated volts, and the volts across it at no load.

        A section that has customers already takes no more, so that loads count before inverters.
        """
        known = set(self._customers)
        for bus, rated, idle in legs:
            if self.sections[bus] not in known and idle > 0:
                self._customers[self.sections[bus]][rated, float(f"{idle:.2g}")] += 1

    def choose(self, bus: str, idle_volts: float, line_to_line: bool) -> float:
        """CalcVoltageBases looks only at one voltage to ground, so on a delta a wrong base is no mistake."""
        in_file, section = self.in_file[bus], self.sections[bus]
        winding = _nearest(section.rated_volts or [in_file or max(idle_volts, 1.0)], idle_volts)
        fits_better = _misfit(winding, idle_volts) < min(_misfit(in_file, idle_volts), _WRONG_WINDING)
        wrong_level = fits_better and _misfit(winding, in_file) > _SAME_LEVEL
        level = winding if wrong_level or not (in_file and self.stated) else in_file
        levels = (winding, level, in_file) if self.stated and in_file else (winding, level)
        customers = self._customers_volts(section, idle_volts, levels)
        base, reason = level, "the ratings of the source and transformers"
        if customers and self.stated and _misfit(in_file, customers) <= _BORNE_OUT:
            base = in_file
        # The kV of a medium-voltage load is often only roughly right.
        elif customers and (level != in_file or not self.stated or customers < _LOW_VOLTAGE):
            base, reason = customers, "the customers' kV"
        if given := self._given(base):
            base, self._nominal_fits = given, True
        elif _misfit(base, in_file) > 1.01 and not (in_file and line_to_line):
            self._reasons[reason].append(bus)
        self.volts[bus] = base
        return base

    def notes(self) -> list[str]:
        """Call it when every base is chosen."""
        if self.nominal_volts and not self._nominal_fits:
            levels = sorted({round(volts) for volts in self.volts.values() if volts > 1})
            raise InputError(
                f"nominal_volts (--nominal-volts) is {self.nominal_volts:g} V, which fits no low-voltage "
                f"level. The feeder has {listing([f'{volts:,} V' for volts in levels])}, line to neutral."
            )
        return [
            f"Voltage bases are missing or wrong at the buses {listing(buses)}, so {reason} give them. "
            "Set them with Set VoltageBases=[...] and CalcVoltageBases, or use --nominal-volts."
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
        """`nominal_volts` may be line to neutral or line to line. It applies to the levels near it."""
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
    return max(a, b) / max(min(a, b), 1e-9)
