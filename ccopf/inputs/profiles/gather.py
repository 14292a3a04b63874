"""Turn a study's settings into samples for its feeder, and say where they came from.

A device follows the first that it has of: a meter, a synthetic home, its own shape, a synthetic profile.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccopf.inputs.meters.units import RUNNING_TOTAL
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles import defaults
from ccopf.inputs.profiles.assign import KINDS, devices_of
from ccopf.inputs.profiles.from_meters import from_meters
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
    repeats, given, read = 1, dict[str, Source](), dict[str, Any]()
    if has_files:
        metered = from_meters(feeder, settings, own.followers, notes)
        time, given = metered.time, metered.sources
        read = {"meters": metered.summaries, "cautions": metered.cautions}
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
        "mean_day": _mean_day(feeder, samples),
        **read,
    }


def _mean_day(feeder: Feeder, samples: Samples) -> dict[str, list[float]]:
    """The total kW of the loads that follow a profile, and of the inverters, by quarter hour."""
    totals: dict[str, np.ndarray] = {}
    for key, wiring in (("load_kw", samples.loads), ("pv_kw", samples.inverters)):
        driven = wiring.column >= 0
        totals[key] = samples.values @ np.bincount(
            wiring.column[driven], wiring.scale[driven], samples.values.shape[1]
        )
    totals["pv_kw"] += feeder.inverters["kw"].to_numpy(float)[samples.inverters.column < 0].sum()
    hour = samples.index.hour + samples.index.minute // 15 / 4
    return (
        pd.DataFrame(totals)
        .groupby(np.asarray(hour))
        .mean()
        .round(3)
        .reset_index(names="hour")
        .to_dict("list")
    )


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
    too_large = (mean_kw > _SUSPICIOUS * usual_kw).any() or mean_kw.sum() > _SUSPICIOUS_TOTAL * usual_kw.sum()
    if too_large and not _may_be_totals(notes, "load"):
        notes.add(
            f"The load profiles look up to a thousand times too large: {mean_kw.sum():,.0f} kW on average, "
            f"where the feeder file has {file_kw.sum():,.0f} kW. If they are in W, give --load-unit W."
        )
    if metered.any() and (
        names := list(feeder.loads.index[(load.origins == Origin.NOTHING) & (feeder.loads["kw"] > 0)])
    ):
        notes.add(
            f"These loads have no profile, and draw the file's kW day and night: {listing(names)}. "
            "To give them the file's meters, use --share-meters."
        )
    producing = (load.origins == Origin.NOTHING) & (feeder.loads["kw"].to_numpy(float) < 0)
    if names := list(feeder.loads.index[producing]):
        notes.add(f"These negative loads have no profile, and generate day and night: {listing(names)}.")


def _may_be_totals(notes: Notes, kind: str) -> bool:
    """The reader has then given the right advice, and a hint that they are in W would mislead."""
    return any(RUNNING_TOTAL in note and f"--{kind}-unit" in note for note in notes)


def _check_pv(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    wiring, inverters = samples.inverters, feeder.inverters
    if names := list(inverters.index[wiring.column < 0]):
        notes.add(f"These inverters have no profile, and give the file's kW day and night: {listing(names)}.")
    notes.add(*samples.clipping(inverters)[: 1 if _may_be_totals(notes, "pv") else None])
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
