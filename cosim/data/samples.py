"""Load and PV samples, and which device follows which column."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cosim.data.clock import Clock
from cosim.errors import InputError, listing, suggestion

_SUSPICIOUS = 50
"""A PV profile that peaks at this many times its inverter's rating is probably in W, not kW."""


@dataclass(frozen=True)
class Wiring:
    """For each device of one kind: kW = `scale` × its `column`. With column -1 it keeps the file's power."""

    column: np.ndarray
    scale: np.ndarray
    kvar: "Wiring | None" = None
    """The same for kvar. A load that has no column there keeps its power factor."""

    @classmethod
    def none(cls, devices: int) -> "Wiring":
        return cls(np.full(devices, -1), np.ones(devices))

    @property
    def kvar_or_none(self) -> "Wiring":
        return self.kvar or Wiring.none(len(self.column))

    def shifted(self, by: int) -> "Wiring":
        """For when `by` other columns come first."""
        column = np.where(self.column >= 0, self.column + by, -1)
        return Wiring(column, self.scale, self.kvar and self.kvar.shifted(by))

    def scaled(self, of_column: np.ndarray) -> "Wiring":
        """With each scale multiplied by a factor for its column."""
        scale = self.scale * np.append(of_column, 1.0)[self.column]
        return Wiring(self.column, scale, self.kvar and self.kvar.scaled(of_column))

    def filled_from(self, other: "Wiring") -> "Wiring":
        """Devices that have no column here are wired as in `other`."""
        own = self.column >= 0

        def mixed(first: Wiring, second: Wiring) -> tuple[np.ndarray, np.ndarray]:
            return np.where(own, first.column, second.column), np.where(own, first.scale, second.scale)

        return Wiring(*mixed(self, other), Wiring(*mixed(self.kvar_or_none, other.kvar_or_none)))

    def driven(self) -> list[tuple[int, int, float, int, float]]:
        """For each device that has a column: its position, then the column and scale of its kW and kvar."""
        kvar, which = self.kvar_or_none, np.flatnonzero(self.column >= 0)
        parts = (part[which].tolist() for part in (self.column, self.scale, kvar.column, kvar.scale))
        return list(zip(which.tolist(), *parts, strict=True))


@dataclass(frozen=True)
class Samples:
    """`values` is samples × columns. Many devices may share a column, which keeps large feeders small."""

    index: pd.Index
    values: np.ndarray
    loads: Wiring
    inverters: Wiring
    sources: Wiring = field(default_factory=lambda: Wiring.none(0))
    """Generators and storage, as the power that they draw. Each that has a column has one for kvar too."""
    clock: Clock | None = field(default=None, kw_only=True)
    """That of all the samples from which these were taken."""

    @property
    def opendss_clock(self) -> Clock:
        return self.clock or Clock.of(self.index)

    @classmethod
    def as_written(cls, loads: pd.DataFrame, inverters: pd.DataFrame) -> "Samples":
        """One sample in which every device has the power that the file gives it."""
        return cls(pd.RangeIndex(1), np.empty((1, 0)), Wiring.none(len(loads)), Wiring.none(len(inverters)))

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> "Samples":
        return replace(self, index=self.index[rows], values=self.values[rows])

    def thinned(self, most: int) -> "Samples":
        """At most so many rows: one from each of as many runs, by a fixed lot that favours no hour."""
        if len(self) <= most:
            return self
        edges = np.linspace(0, len(self), most + 1).astype(int)
        return self.take(np.random.default_rng(0).integers(edges[:-1], edges[1:]))

    @property
    def units(self) -> np.ndarray:
        """The typical size of each column."""
        size = np.abs(self.values).mean(axis=0)
        return np.where(size > 1e-9, size, 1.0)

    def in_units(self, units: np.ndarray) -> "Samples":
        """The same kW, with each column divided by its unit.

        OpenDSS scales a load's kvar by its shape when it builds its matrix, even for load models whose
        kvar is fixed. A shape in kW would put an absurd admittance there.
        """
        loads, inverters, sources = (wiring.scaled(units) for wiring in self.wirings)
        return replace(self, values=self.values / units, loads=loads, inverters=inverters, sources=sources)

    @property
    def wirings(self) -> tuple[Wiring, ...]:
        return self.loads, self.inverters, self.sources

    def columns_in_use(self) -> list[tuple[int, int]]:
        """Each pair of a kW column and a kvar column (or -1) that some device follows."""
        return sorted({(kw, kvar) for wiring in self.wirings for _, kw, _, kvar, _ in wiring.driven()})

    def drawn_kva(
        self, loads: pd.DataFrame, inverters: pd.DataFrame, sources: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        """kW + j·kvar into each device in each sample, at its rated voltage, by Class.name."""
        pv_kw = self.pv_kw(inverters).T.astype(complex)
        drawn = {f"PVSystem.{name}": -kw for name, kw in zip(inverters.index, pv_kw, strict=True)}
        values, ratios = self.values.T, loads["kvar_per_kw"].to_numpy(float)
        for prefix, table, wiring in (("Load.", loads, self.loads), ("", sources, self.sources)):
            as_filed = table["kw"].to_numpy(float) + 1j * table["kvar"].to_numpy(float)
            kva = np.repeat(as_filed[:, None], len(self), axis=1)
            for i, column, scale, kvar_column, kvar_scale in wiring.driven():
                kw = values[column] * scale
                if kvar_column >= 0:
                    kva[i] = kw + 1j * values[kvar_column] * kvar_scale
                else:
                    kva[i] = kw + 1j * (kw * ratios[i] if np.isfinite(ratios[i]) else kva[i].imag)
            drawn |= zip((prefix + name for name in table.index), kva, strict=True)
        return drawn

    def load_kw(self) -> np.ndarray:
        """samples × the loads that have a column."""
        driven = self.loads.column >= 0
        return self.values[:, self.loads.column[driven]] * self.loads.scale[driven]

    def pv_kw(self, inverters: pd.DataFrame, which: slice = slice(None)) -> np.ndarray:
        """What inverters deliver (samples × inverters[which]): each its column, clipped at its rating."""
        kw = self.sun_kw(inverters, which)
        return np.minimum(kw, inverters["max_kw"].to_numpy(float)[which], out=kw)

    def sun_kw(self, inverters: pd.DataFrame, which: slice = slice(None)) -> np.ndarray:
        """What their panels offer, before that is clipped."""
        column, scale = self.inverters.column[which], self.inverters.scale[which]
        driven = column >= 0
        kw = np.full((len(self), len(column)), inverters["kw"].to_numpy(float)[which])
        kw[:, driven] = np.maximum(self.values[:, column[driven]] * scale[driven], 0)
        return kw

    def clipping(self, inverters: pd.DataFrame) -> list[str]:
        """Warnings about PV that `pv_kw` clips."""
        column, scale, rating = (
            self.inverters.column,
            self.inverters.scale,
            inverters["max_kw"].to_numpy(float),
        )
        driven = np.flatnonzero(column >= 0)
        peak_kw = self.values.max(axis=0)[column[driven]] * scale[driven]
        over = driven[peak_kw > rating[driven] * (1 + 1e-9)]
        if not len(over):
            return []
        count = sum(int((self.values[:, column[i]] * scale[i] > rating[i] * (1 + 1e-9)).sum()) for i in over)
        names = listing(list(inverters.index[over]))
        return [f"{count:,} PV values are above the rating, and are clipped: {names}."]

    def far_too_large(self, inverters: pd.DataFrame) -> np.ndarray:
        """By inverter: whether its profile looks as if it were in W."""
        peak_kw = np.append(self.values.max(axis=0), 0)[self.inverters.column] * self.inverters.scale
        return peak_kw > _SUSPICIOUS * inverters["pmpp_kw"].to_numpy(float)

    def mean(self, inverters: pd.DataFrame) -> "Samples":
        """One sample in which every device has its mean power."""
        chunks = (self.take(slice(start, start + 1024)) for start in range(0, len(self), 1024))
        pv_kw = np.sum([chunk.pv_kw(inverters).sum(axis=0) for chunk in chunks], axis=0) / len(self)
        own = np.where(self.inverters.column >= 0, self.values.shape[1] + np.arange(len(inverters)), -1)
        values = np.concatenate([self.values.mean(axis=0), pv_kw])[None]
        return Samples(
            pd.RangeIndex(1), values, self.loads, Wiring(own, np.ones(len(inverters))), self.sources
        )


def positions(names: pd.Index, devices: pd.Index, what: str, kind: str) -> np.ndarray:
    """Where each of `names` stands among `devices`, in any letter case. Unknown or repeated names raise."""
    number = {str(device).lower(): i for i, device in enumerate(devices)}
    keys = [str(name).strip().lower() for name in names]
    keys = [key if key in number else key.removeprefix(kind.lower() + ".") for key in keys]
    unknown = [key for key in keys if key not in number]
    faults = [f"'{key}' is no {kind} of the feeder ({suggestion(key, number)})" for key in unknown[:10]]
    if len(unknown) > 10:
        faults.append(f"{len(unknown) - 10} more names are unknown")
    faults += [f"'{key}' is given twice" for key, count in Counter(keys).items() if count > 1]
    if faults:
        raise InputError(f"{what}: " + "; ".join(faults) + ".")
    return np.array([number[key] for key in keys], dtype=int)


def finite(frame: pd.DataFrame, what: str) -> np.ndarray:
    """A frame's values, which must all be numbers."""
    try:
        values = frame.to_numpy(dtype=float)
    except (TypeError, ValueError):
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        place = f"row {frame.index[row]}, column {frame.columns[column]}"
        raise InputError(f"{what}, {place}: {frame.iat[row, column]} is not a finite number.")
    return values
