"""Turn a study's settings into samples for its feeder, and say where they came from."""

from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.notes import Notes
from ccopf.profiles import assign, defaults
from ccopf.profiles.meters import align, read_profile
from ccopf.profiles.source import Source
from ccopf.settings import Settings
from cosim import Feeder
from cosim.errors import listing
from cosim.samples import Samples, Wiring
from cosim.shapes import own_shapes

_SUSPICIOUS = 50
_ANONYMOUS_LAYOUTS = ("pecan_street", "ausgrid")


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
    _check_sizes(feeder, samples, notes)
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
        load, pv = (_stand_in(feeder, kind, time, settings, notes) for kind in assign.KINDS)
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
    load, pv = (
        None if file is None else read_profile(file, kind=kind, unit=unit, date_format=settings.date_format)
        for kind, file, unit in (
            ("load", settings.load, settings.load_unit),
            ("pv", settings.pv, settings.pv_unit),
        )
    )
    *aligned, said = align(load, pv)
    notes.add(*said)
    frames = {kind: frame for kind, frame in zip(assign.KINDS, aligned, strict=True) if frame is not None}
    time = next(iter(frames.values())).index
    ordered = {
        kind: settings.in_order
        or (
            profile.layout in _ANONYMOUS_LAYOUTS
            and not profile.kw.columns.isin(assign.devices_of(feeder, kind)).all()
        )
        for kind, profile in zip(assign.KINDS, (load, pv), strict=True)
        if profile is not None and not settings.map
    }
    if (
        len(ordered) == 2
        and all(ordered.values())
        and frames["PVSystem"].columns.isin(frames["Load"].columns).all()
    ):
        # The same homes: one without PV keeps its place in the order.
        frames["PVSystem"] = frames["PVSystem"].reindex(columns=frames["Load"].columns, fill_value=0.0)
    mapped = (
        assign.by_map(feeder, settings.map, {k: f.columns for k, f in frames.items()}) if settings.map else {}
    )
    sources = []
    for kind, profile in zip(assign.KINDS, (load, pv), strict=True):
        if profile is None:
            sources.append(_stand_in(feeder, kind, time, settings, notes))
            continue
        columns, name = frames[kind].columns, Path(profile.name).name
        if mapped:
            wiring = mapped[kind]
        elif ordered[kind]:
            wiring, note = assign.in_order(feeder, kind, columns, name)
            notes.add(note)
        else:
            wiring = assign.by_name(feeder, kind, columns, profile.name)
        source = Source(frames[kind].to_numpy(), wiring, name)
        if kind == "PVSystem" and (wiring.column < 0).any():
            source = source.filled_from(
                _stand_in(feeder, kind, time, settings, notes, source), "the other inverters"
            )
        sources.append(source)
    return time, sources[0], sources[1]


def _stand_in(
    feeder: Feeder,
    kind: str,
    time: pd.DatetimeIndex,
    settings: Settings,
    notes: Notes,
    partial: Source | None = None,
) -> Source:
    """What devices follow when no file has a column for them."""
    devices = assign.devices_of(feeder, kind)
    if settings.homes and partial is None:
        source = defaults.synthetic_homes(time, settings.homes, kind, devices)
    elif kind == "PVSystem" and settings.add_pv:
        source = defaults.synthetic_pv(time, feeder.inverters)
    else:
        source = Source.fixed(time, len(devices))
    idle = (source.wiring.column < 0) & (True if partial is None else partial.wiring.column < 0)
    if kind == "PVSystem" and idle.any():
        notes.add(
            f"These inverters have no profile, and give the file's kW day and night: {listing(devices[idle])}."
        )
    return source


def _check_sizes(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    values, loads, inverters = samples.values, samples.loads, samples.inverters
    driven = loads.column >= 0
    mean_kw = values.mean(axis=0)[loads.column[driven]] * loads.scale[driven]
    file_kw = np.abs(feeder.loads["kw"].to_numpy(float))
    large = mean_kw > 2 * _SUSPICIOUS * np.maximum(file_kw[driven], 1.0)
    if (
        large.any()
        or mean_kw.sum() > 10 * np.maximum(file_kw, 2.0).sum()
        or mean_kw.sum() > 15 * np.maximum(file_kw[driven], 5.0).sum()
    ):
        notes.add(
            f"The load profiles look up to a thousand times too large: {mean_kw.sum():,.0f} kW on average, where "
            f"the feeder file has {file_kw[driven].sum():,.0f} kW. If they are in W, give --load-unit W."
        )
    clipped, far_above = {}, []
    for i in np.flatnonzero(inverters.column >= 0):
        kw, rating = values[:, inverters.column[i]] * inverters.scale[i], feeder.inverters["max_kw"].iat[i]
        if count := int((kw > rating * (1 + 1e-9)).sum()):
            clipped[feeder.inverters.index[i]] = count
            far_above.append(kw.max() > _SUSPICIOUS * rating)
    if clipped:
        notes.add(
            f"{sum(clipped.values()):,} PV values are above the rating, and are clipped: {listing(list(clipped))}."
        )
    if any(far_above):
        notes.add("The PV profiles look a thousand times too large. If they are in W, give --pv-unit W.")
