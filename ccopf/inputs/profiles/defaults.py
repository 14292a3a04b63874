"""Synthetic profiles for devices that have no meter and no shape."""

import numpy as np
import pandas as pd

from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles import synthetic
from ccopf.inputs.profiles.source import Origin, Source
from cosim.data.samples import Wiring, positions

_SEED = 0  # a study's seed changes its split, never its data
# Devices share a limited number of shapes, so that memory does not grow with the feeder.
_HOMES = 64
_SHAPES_OF_A_SIZE = 24
_ROOFS = 15
_SUMMER_PEAK = 0.7
"""Synthetic loads peak at this share of the file's kW, a design peak that ordinary days do not reach."""


def synthetic_time(step: str | None, notes: Notes) -> pd.DatetimeIndex:
    """The times of a study that has no meter files or LoadShapes. The default step is a minute."""
    minutes = pd.Timedelta(step or "1min") / pd.Timedelta("1min")
    if minutes % 1 or 60 % minutes:
        notes.add(f"The synthetic profiles go by the minute: their step must divide an hour, unlike {step}.")
        minutes = 1
    every_minute = pd.date_range(
        synthetic.FIRST_DAY, periods=synthetic.DAYS * synthetic.MINUTES, freq="min", name="time"
    )
    return every_minute[:: int(minutes)]


def synthetic_homes(time: pd.DatetimeIndex, homes: tuple[str, ...], kind: str, devices: pd.Index) -> Source:
    """One home's kW for each named device. Other devices keep the file's power."""
    if kind == "PVSystem":  # a home need not have an inverter
        homes = tuple(name for name in homes if name in devices.str.lower())
    wiring = Wiring.none(len(devices))
    wiring.column[positions(pd.Index(homes), devices, "homes", kind)] = np.arange(len(homes))
    if not homes:
        return Source.fixed(time, len(devices))
    generate = synthetic.load_kw if kind == "Load" else synthetic.pv_kw
    kw = _at(time, generate(_weather(time), len(homes), _SEED))
    return Source.of(Origin.SYNTHETIC, kw, wiring, "synthetic summer days")


def synthetic_loads(time: pd.DatetimeIndex, loads: pd.DataFrame) -> Source:
    """A synthetic profile for each load, whose kW in the file is taken as its share of the design peak.

    A load stands for as many homes as that makes, and follows their average, so large loads are smoother.
    Loads of like size share a few shapes. Loads that draw nothing or generate keep the file's power.
    """
    homes = _at(time, synthetic.load_kw(_weather(time), _HOMES, _SEED))
    peak_kw = np.quantile(homes.mean(axis=1), 0.995) / _SUMMER_PEAK
    kw, rng = loads["kw"].to_numpy(float), np.random.default_rng(_SEED)
    size = 2 ** np.clip(np.round(np.log2(np.maximum(kw, 1e-9) / peak_kw)), 0, np.log2(_HOMES)).astype(int)
    wiring, columns = Wiring(np.full(len(kw), -1), kw / peak_kw), list[np.ndarray]()
    for count in np.unique(size[kw > 0]):
        members = np.flatnonzero((size == count) & (kw > 0))
        shapes = min(len(members), _SHAPES_OF_A_SIZE)
        wiring.column[members] = len(columns) + rng.permutation(len(members)) % shapes
        for _ in range(shapes):
            # Drawn with replacement, so that even the largest loads differ from each other.
            shape = homes @ np.bincount(rng.integers(_HOMES, size=count), minlength=_HOMES)
            columns.append(shape * homes.mean() / shape.mean())
    if not columns:
        return Source.fixed(time, len(kw))
    return Source.of(
        Origin.SYNTHETIC,
        np.column_stack(columns),
        wiring,
        f"synthetic summer days, peaking near {100 * _SUMMER_PEAK:.0f} % of the file's kW",
    )


def synthetic_pv(time: pd.DatetimeIndex, inverters: pd.DataFrame) -> Source:
    """A few roofs' output, scaled to each inverter's kW rating."""
    if inverters.empty:
        return Source.fixed(time, 0)
    roofs = _at(time, synthetic.pv_kw(_weather(time), min(_ROOFS, len(inverters)), _SEED))
    scale = inverters["max_kw"].to_numpy(float) / synthetic.PV_RATING_KW
    wiring = Wiring(np.arange(len(inverters)) % _ROOFS, scale)
    return Source.of(Origin.SYNTHETIC, roofs, wiring, "synthetic summer days")


def _weather(time: pd.DatetimeIndex) -> synthetic.Weather:
    return synthetic.weather(time.normalize().nunique(), _SEED)


def _at(time: pd.DatetimeIndex, minutes: np.ndarray) -> np.ndarray:
    """Averages of the generated minutes over the intervals that start at `time`."""
    day = pd.factorize(time.normalize())[0]
    start = day * synthetic.MINUTES + np.asarray(time.hour * 60 + time.minute)
    step = int(np.median(np.diff(start))) if len(start) > 1 else 1
    if step <= 1:
        return minutes[start]
    total = np.vstack([np.zeros(minutes.shape[1]), np.cumsum(minutes, axis=0)])
    end = np.minimum(start + step, len(minutes))
    return np.maximum(total[end] - total[start], 0) / (end - start)[:, None]
