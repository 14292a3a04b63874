"""Lay the feeder's own LoadShapes on a study's clock. If they are too short, make more days around them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.inputs.profiles import synthetic
from ccopf.inputs.profiles.source import Origin, Source
from cosim.data.clock import Clock
from cosim.data.samples import Wiring
from cosim.feeder.shapes import Follower, OwnShapes, Series

LEAST_OWN_DAYS = 10
_SEED = 0  # a study's seed changes its split, never its data
_STEP_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)
_MOST_ROWS = 110_000
"""A short shape with a fine step does not make a year finer than this."""
_VARIANTS = 12
"""The loads that share a shape follow up to this many synthetic variations of it."""
# The size and memory of the synthetic variation are plausible choices, not fits.
_COMMON_SPREAD, _OWN_SPREAD, _WEATHER_SPREAD = 0.08, 0.12, 0.3
_COMMON_HOURS, _OWN_HOURS = 8, 1


class ShapeClock:
    """The days that a feeder's shapes cover. They carry no dates, so they start on 1 January."""

    def __init__(self, own: OwnShapes) -> None:
        used = [own.shapes[name] for name in dict.fromkeys(own.shape_of.values())]
        longest = max(used, key=lambda shape: shape.hours[-1])
        days = max(int(np.ceil(longest.hours[-1] / 24 - 1e-6)), 1)
        finest = min(max(min(shape.step_hours for shape in used), 24 * days / _MOST_ROWS), longest.step_hours)
        step = max((minutes for minutes in _STEP_MINUTES if minutes < 60 * finest + 1e-3), default=1)
        self.repeats = 1 if days >= LEAST_OWN_DAYS else math.ceil(synthetic.DAYS / days)
        """More than 1 if the shapes are too short to hold days out."""
        rows = self.repeats * days * 1440 // step
        self.time = pd.date_range("2025-01-01", periods=rows, freq=f"{step}min", name="time")


def from_shapes(own: OwnShapes, devices: Sequence[str], time: pd.DatetimeIndex, repeats: int = 1) -> Source:
    """The LoadShapes of `devices` (Class.name) at `time`, which holds `repeats` varied copies of them."""
    step = Clock.of(time).step_hours
    span = time[: len(time) // repeats]
    # OpenDSS's first solve of a year is one step in, so each interval takes the value at its end.
    hours = np.asarray(24 * (span.day_of_year - 1) + (span - span.normalize()) / pd.Timedelta(hours=1) + step)
    columns, kw, kvar = _Columns(hours, repeats, step), Wiring.none(len(devices)), Wiring.none(len(devices))
    for i, device in enumerate(devices):
        if follower := own.followers.get(device):
            kw.column[i], kvar.column[i] = columns.of(device, follower)
            kw.scale[i], kvar.scale[i] = follower.kw_scale, follower.kvar_scale
    if not columns.values:
        return Source.fixed(time, len(devices))
    description = "the feeder's own LoadShapes"
    if columns.vary:
        description += ", with synthetic variation"
    wiring = replace(kw, kvar=kvar)
    source = Source.of(Origin.OWN_SHAPES, np.column_stack(columns.values), wiring, description)
    return replace(source, synthetic=columns.vary)


class _Columns:
    """Builds each column once: a shape times a variation, whose mean over the repeats is 1 everywhere."""

    def __init__(self, hours: np.ndarray, repeats: int, step_hours: float) -> None:
        self._hours, self._repeats, self._step_hours = hours, repeats, step_hours
        self.values: list[np.ndarray] = []
        self.vary = False
        self._known: dict[tuple[Series, Series, int | str], int] = {}
        self._sharing = Counter[Series]()
        self._consumes: dict[Series, float] = {}

    def of(self, device: str, follower: Follower) -> tuple[int, int]:
        """The columns of a device's kW and kvar."""
        variant, kw = self._variant(device, follower), follower.kw
        kw_column = self._column(kw, kw, variant)
        return kw_column, self._column(follower.kvar, kw, variant) if follower.kvar else -1

    def _variant(self, device: str, follower: Follower) -> int | str:
        """A device's variation: a number for a consumer, "weather" for a producer, "exact" for storage."""
        if self._repeats == 1 or device.startswith("Storage."):
            return "exact"
        self.vary = True
        if follower.kw not in self._consumes:
            self._consumes[follower.kw] = float(follower.kw(self._hours).sum())
        if device.startswith("PVSystem.") or self._consumes[follower.kw] * follower.kw_scale < 0:
            return "weather"
        self._sharing[follower.kw] += 1
        return self._sharing[follower.kw] % _VARIANTS

    def _column(self, series: Series, kw: Series, variant: int | str) -> int:
        if (series, kw, variant) not in self._known:
            self._known[series, kw, variant] = len(self.values)
            seed = self._known[kw, kw, variant]
            self.values.append((series(self._hours) * self._variation(kw, variant, seed)).ravel())
        return self._known[series, kw, variant]

    def _variation(self, kw: Series, variant: int | str, seed: int) -> np.ndarray:
        """Factors, repeats × hours. A producer stays below its shape's peak, so that no inverter clips."""
        if variant == "exact":
            return np.ones((self._repeats, 1))
        if variant == "weather":
            size, clouds = np.abs(kw(self._hours)), self._noise([0], _COMMON_HOURS)
            clouds -= clouds.mean(axis=0)
            room = np.minimum(size.max() / np.maximum(size, 1e-12) - 1, _WEATHER_SPREAD)
            return 1 + np.maximum(room, 0) * clouds / np.abs(clouds).max(axis=0)
        common, own = self._noise([1], _COMMON_HOURS), self._noise([2, seed], _OWN_HOURS)
        factor = np.exp(_COMMON_SPREAD * common + _OWN_SPREAD * own)
        return factor / factor.mean(axis=0)

    def _noise(self, stream: list[int], memory_hours: float) -> np.ndarray:
        rng, size = np.random.default_rng([_SEED, 3, *stream]), (self._repeats, len(self._hours))
        return synthetic.wander(rng, size, memory_hours / self._step_hours)
