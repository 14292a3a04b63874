"""Turn a study's settings into samples for its feeder, and say where they came from."""

import numpy as np
import pandas as pd

from ccopf.inputs.meters import align, read_profile
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles import defaults
from ccopf.inputs.profiles.assign import KINDS, assign, devices_of
from ccopf.inputs.profiles.source import Source
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.samples import Samples, Wiring
from cosim.errors import listing
from cosim.feeder.shapes import own_shapes

_SUSPICIOUS = 50
_SUSPICIOUS_TOTAL = 12
_HOME_KW = 5.0


def gather(feeder: Feeder, settings: Settings, notes: Notes) -> tuple[Samples, dict[str, object]]:
    """The samples, and a description of the load and PV in them, with whether either is synthetic."""
    if settings.load is None and settings.pv is None:
        time, load, pv = _without_files(feeder, settings, notes)
    else:
        time, load, pv = _from_files(feeder, settings, notes)
    offset = np.where(pv.wiring.column >= 0, load.values.shape[1], 0)
    samples = Samples(
        time,
        np.hstack([load.values, np.maximum(pv.values, 0)]),
        Wiring(load.wiring.column, load.wiring.scale * settings.load_scale),
        Wiring(pv.wiring.column + offset, pv.wiring.scale * settings.pv_scale),
    )
    _check_loads(feeder, samples, notes)
    _check_pv(feeder, samples, notes)
    described = {
        key: source.description + (f" × {scale:g}" if scale != 1 and source.values.size else "")
        for key, source, scale in (("load", load, settings.load_scale), ("pv", pv, settings.pv_scale))
    }
    return samples, {**described, "synthetic": load.synthetic or pv.synthetic}


def _without_files(
    feeder: Feeder, settings: Settings, notes: Notes
) -> tuple[pd.DatetimeIndex, Source, Source]:
    loads, inverters = feeder.loads, feeder.inverters
    if settings.homes:
        time = defaults.synthetic_time()
        load, pv = (_stand_in(feeder, kind, time, settings) for kind in KINDS)
    elif shapes := own_shapes(feeder, defaults.LEAST_OWN_DAYS):
        time = defaults.own_time(shapes)
        load = defaults.from_own_shapes(shapes, "Load", loads.index)
        pv = defaults.from_own_shapes(shapes, "PVSystem", inverters.index)
        pv = pv.filled_from(defaults.synthetic_pv(time, inverters), "inverters without one")
        if shapes.has_kvar_shapes:
            notes.add("The LoadShapes' qmult is not used: each load keeps its own power factor.")
    else:
        time = defaults.synthetic_time()
        load, pv = defaults.synthetic_loads(time, loads), defaults.synthetic_pv(time, inverters)
    return time, load, pv


def _from_files(feeder: Feeder, settings: Settings, notes: Notes) -> tuple[pd.DatetimeIndex, Source, Source]:
    profiles, dates = {}, settings.date_format
    if settings.load is not None:
        profiles["Load"] = read_profile(
            settings.load, kind="load", unit=settings.load_unit, date_format=dates
        )
    if settings.pv is not None:
        profiles["PVSystem"] = read_profile(settings.pv, kind="pv", unit=settings.pv_unit, date_format=dates)
    *aligned, said = align(profiles.get("Load"), profiles.get("PVSystem"))
    notes.add(*said)
    frames = {kind: frame for kind, frame in zip(KINDS, aligned, strict=True) if frame is not None}
    time = next(iter(frames.values())).index
    sources = assign(feeder, profiles, frames, settings, notes)
    if "PVSystem" in sources and settings.add_pv:
        roofs = defaults.synthetic_pv(time, feeder.inverters)
        sources["PVSystem"] = sources["PVSystem"].filled_from(roofs, "the other inverters")
    load, pv = (sources.get(kind) or _stand_in(feeder, kind, time, settings) for kind in KINDS)
    return time, load, pv


def _stand_in(feeder: Feeder, kind: str, time: pd.DatetimeIndex, settings: Settings) -> Source:
    """What a kind of device follows when there is no file for it."""
    devices = devices_of(feeder, kind)
    if settings.homes:
        return defaults.synthetic_homes(time, settings.homes, kind, devices)
    if kind == "PVSystem" and settings.add_pv:
        return defaults.synthetic_pv(time, feeder.inverters)
    return Source.fixed(time, len(devices))


def _check_loads(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    driven = samples.loads.column >= 0
    mean_kw = samples.mean(feeder.inverters).load_kw()[0]
    file_kw = np.abs(feeder.loads["kw"].to_numpy(float))[driven]
    usual_kw = np.maximum(file_kw, _HOME_KW)  # files often hold a placeholder such as 1 kW
    if (mean_kw > _SUSPICIOUS * usual_kw).any() or mean_kw.sum() > _SUSPICIOUS_TOTAL * usual_kw.sum():
        notes.add(
            f"The load profiles look up to a thousand times too large: {mean_kw.sum():,.0f} kW on average, "
            f"where the feeder file has {file_kw.sum():,.0f} kW. If they are in W, give --load-unit W."
        )


def _check_pv(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    wiring, inverters = samples.inverters, feeder.inverters
    if names := list(inverters.index[wiring.column < 0]):
        notes.add(f"These inverters have no profile, and give the file's kW day and night: {listing(names)}.")
    notes.add(*samples.clipping(inverters))
