"""Turn a study's settings into samples for its feeder, and say where they came from.

A device follows the first that it has of: a meter, a synthetic home, its own shape, a synthetic profile.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccopf.inputs.meters import align, read_profile
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles import defaults
from ccopf.inputs.profiles.assign import KINDS, assign, devices_of
from ccopf.inputs.profiles.from_shapes import ShapeClock, from_shapes
from ccopf.inputs.profiles.source import Origin, Source
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.feeder.shapes import OwnShapes, own_shapes

_SUSPICIOUS = 50
_SUSPICIOUS_TOTAL = 12
_HOME_KW = 5.0
_OTHERS = "generators_and_storage"


def gather(feeder: Feeder, settings: Settings, notes: Notes) -> tuple[Samples, dict[str, Any]]:
    """The samples, and what result.json says of them under `profiles`."""
    own, has_files = own_shapes(feeder), settings.load is not None or settings.pv is not None
    repeats, given = 1, dict[str, Source]()
    if has_files:
        time, given = _from_files(feeder, settings, notes)
    elif own.followers and not settings.homes:
        clock = ShapeClock(own)
        time, repeats = clock.time, clock.repeats
    else:
        time = defaults.synthetic_time()
    for kind in KINDS:
        if settings.homes and kind not in given:
            given[kind] = defaults.synthetic_homes(time, settings.homes, kind, devices_of(feeder, kind))

    devices = {kind: [f"{kind}.{name}" for name in devices_of(feeder, kind)] for kind in KINDS}
    devices[_OTHERS] = list(feeder.grid.sources.index)
    sources = {kind: from_shapes(own, names, time, repeats) for kind, names in devices.items()}
    on_their_own = not has_files and not settings.homes
    # If any consumer has a shape, or the shapes cover weeks, a load without one is meant to be constant.
    described = (repeats == 1 and own.followers) or _has_shaped_consumer(sources["Load"])
    if on_their_own and not described:
        sources["Load"] = sources["Load"].filled_from(defaults.synthetic_loads(time, feeder.loads))
    is_added = settings.add_pv or settings.pv_generators
    if on_their_own or (is_added and (settings.pv is not None or not settings.homes)):
        sources["PVSystem"] = sources["PVSystem"].filled_from(defaults.synthetic_pv(time, feeder.inverters))
    for kind, scale in zip(KINDS, (settings.load_scale, settings.pv_scale), strict=True):
        # Beside meters, the feeder's own shapes are in its own kW already.
        unscaled = kind in given and (sources[kind].origins == Origin.OWN_SHAPES).any()
        rest = sources[kind] if unscaled else sources[kind].times(scale)
        sources[kind] = given[kind].times(scale).filled_from(rest) if kind in given else rest

    load, pv, others = sources.values()
    samples = _joined(time, [load, replace(pv, values=np.maximum(pv.values, 0)), others])
    _check_loads(feeder, samples, load, notes)
    _check_pv(feeder, samples, notes)
    _check_shapes(own, devices, sources, notes)
    counts = {
        name: {str(origin): int((source.origins == origin).sum()) for origin in Origin}
        for name, source in zip(("loads", "inverters", _OTHERS), sources.values(), strict=True)
    }
    synthetic = any(source.synthetic for source in sources.values())
    return samples, {
        "load": load.description,
        "pv": pv.description,
        "synthetic": synthetic,
        "devices": counts,
    }


def _from_files(
    feeder: Feeder, settings: Settings, notes: Notes
) -> tuple[pd.DatetimeIndex, dict[str, Source]]:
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
    return next(iter(frames.values())).index, assign(feeder, profiles, frames, settings, notes)


def _has_shaped_consumer(load: Source) -> bool:
    mean = np.append(load.values.mean(axis=0), 0)
    return bool((mean[load.wiring.column] * load.wiring.scale > 0).any())


def _joined(time: pd.DatetimeIndex, sources: list[Source]) -> Samples:
    starts = np.cumsum([0, *(source.values.shape[1] for source in sources)]).tolist()
    wirings = (source.wiring.shifted(start) for source, start in zip(sources, starts, strict=False))
    return Samples(time, np.hstack([source.values for source in sources]), *wirings)


def _check_loads(feeder: Feeder, samples: Samples, load: Source, notes: Notes) -> None:
    metered = load.origins == Origin.METERS
    mean_kw = samples.mean(feeder.inverters).load_kw()[0][metered[samples.loads.column >= 0]]
    file_kw = np.abs(feeder.loads["kw"].to_numpy(float))[metered]
    usual_kw = np.maximum(file_kw, _HOME_KW)  # files often hold a placeholder such as 1 kW
    if (mean_kw > _SUSPICIOUS * usual_kw).any() or mean_kw.sum() > _SUSPICIOUS_TOTAL * usual_kw.sum():
        notes.add(
            f"The load profiles look up to a thousand times too large: {mean_kw.sum():,.0f} kW on average, "
            f"where the feeder file has {file_kw.sum():,.0f} kW. If they are in W, give --load-unit W."
        )
    producing = (load.origins == Origin.NOTHING) & (feeder.loads["kw"].to_numpy(float) < 0)
    if names := list(feeder.loads.index[producing]):
        notes.add(f"These negative loads have no profile, and generate day and night: {listing(names)}.")


def _check_pv(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    wiring, inverters = samples.inverters, feeder.inverters
    if names := list(inverters.index[wiring.column < 0]):
        notes.add(f"These inverters have no profile, and give the file's kW day and night: {listing(names)}.")
    notes.add(*samples.clipping(inverters))
    running = feeder.grid.sources.index[(samples.sources.column < 0) & (feeder.grid.sources["kw"] < 0)]
    if names := [name for name in running if name.startswith("Generator.")]:
        notes.add(
            f"These have no shape, and generate day and night: {listing(names)}. "
            "For one that is solar, use --pv-generators."
        )


def _check_shapes(
    own: OwnShapes, devices: dict[str, list[str]], sources: dict[str, Source], notes: Notes
) -> None:
    notes.add(*own.notes)
    followed = dict.fromkeys(
        own.shape_of[device]
        for kind, names in devices.items()
        for device, origin in zip(names, sources[kind].origins, strict=True)
        if origin == Origin.OWN_SHAPES
    )
    if unused := [name for name in own.shapes if name not in followed and name != "default"]:
        notes.add(
            f"These LoadShapes are not used: {listing(unused)}. A device follows its meter if it has one, "
            "or else the first of its yearly, daily and duty shapes, unless it has status=fixed."
        )
    shapes = {name: own.shapes[name] for name in followed}
    if brief := [name for name, shape in shapes.items() if shape.hours[-1] + shape.step_hours < 24]:
        notes.add(f"These LoadShapes cover less than a day, and so repeat day and night: {listing(brief)}.")
