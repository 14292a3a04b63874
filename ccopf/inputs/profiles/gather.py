"""Turn a study's settings into samples for its feeder, and say where they came from.

A device follows the first that it has of: a meter, a synthetic home, its own shape, a synthetic profile.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccopf.evaluation.rules import Rule
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles import checks, defaults
from ccopf.inputs.profiles.assign import KINDS, devices_of
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.doubtful_meters import examine_meters
from ccopf.inputs.profiles.from_meters import from_meters, unused_options
from ccopf.inputs.profiles.from_shapes import ShapeClock, from_shapes
from ccopf.inputs.profiles.source import Origin, Source, total_kw
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.clock import Clock
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.feeder.shapes import own_shapes

_OTHERS = "generators_and_storage"


class Gathered(NamedTuple):
    samples: Samples
    profiles: dict[str, Any]
    """What result.json says of them."""
    as_filed: frozenset[str]
    """The loads and inverters, as Class.name, that follow their own shapes just as OpenDSS would."""
    days: Days
    depend_on_the_split: bool


def gather(feeder: Feeder, settings: Settings, rules: Sequence[Rule], notes: Notes) -> Gathered:
    own, has_files = own_shapes(feeder), settings.load is not None or settings.pv is not None
    has_no_data = not has_files and not settings.homes
    on_own_clock = has_no_data and bool(own.followers)
    notes.add(*unused_options(settings))
    repeats, given, read = 1, dict[str, Source](), dict[str, Any]()
    metered = from_meters(feeder, settings, rules, own.followers, notes) if has_files else None
    if metered:
        time, given = metered.time, metered.sources
        read = {"meters": metered.summaries, "cautions": metered.cautions}
    elif on_own_clock:
        clock = ShapeClock(own)
        time, repeats = clock.time, clock.repeats
        if settings.step and pd.Timedelta(settings.step) != time.freq:
            notes.add("--step is ignored, since the feeder's LoadShapes set the step.")
    else:
        time = defaults.synthetic_time(settings.step, notes)
    for kind in KINDS:
        if settings.homes and kind not in given:
            given[kind] = defaults.synthetic_homes(time, settings.homes, kind, devices_of(feeder, kind))

    devices = {kind: [f"{kind}.{name}" for name in devices_of(feeder, kind)] for kind in KINDS}
    devices[_OTHERS] = list(feeder.grid.sources.index)
    sources = {kind: from_shapes(own, names, time, repeats) for kind, names in devices.items()}
    # If any consumer has a shape, or the shapes cover weeks, a load without one is meant to be constant.
    described = (repeats == 1 and own.followers) or _has_shaped_consumer(sources["Load"])
    if has_no_data and not described:
        sources["Load"] = sources["Load"].filled_from(defaults.synthetic_loads(time, feeder.loads))
    is_added = settings.add_pv or settings.pv_generators
    if has_no_data or (is_added and (settings.pv is not None or not settings.homes)):
        sources["PVSystem"] = sources["PVSystem"].filled_from(defaults.synthetic_pv(time, feeder.inverters))
    for kind, scale in zip(KINDS, (settings.load_scale, settings.pv_scale), strict=True):
        # Beside meters, the feeder's own shapes are in its own kW already.
        unscaled = kind in given and (sources[kind].origins == Origin.OWN_SHAPES).any()
        rest = sources[kind] if unscaled else sources[kind].times(scale)
        sources[kind] = given[kind].times(scale).filled_from(rest) if kind in given else rest

    load, pv, others = sources.values()
    samples = _joined(time, [load, replace(pv, values=np.maximum(pv.values, 0)), others])
    goes_by_date = bool(own.followers or feeder.capacitors.signals)
    samples = replace(samples, clock=Clock.of(time, from_new_year=goes_by_date, real_times=not on_own_clock))
    checks.check_loads(feeder, samples, load, notes)
    days = metered.days if metered else Days.of(time, [samples.values])
    meters = examine_meters(feeder, time, days, sources, settings.trust_meters)
    notes.add(*meters.doubtful, *meters.trusted)
    checks.check_pv(feeder, samples, pv, own, notes)
    checks.check_storage(feeder, samples, notes)
    checks.check_shapes(own, devices, sources, feeder.capacitors.signals.values(), notes)
    counts = {
        name: {str(origin): int((source.origins == origin).sum()) for origin in Origin}
        for name, source in zip(("loads", "inverters", _OTHERS), sources.values(), strict=True)
    }
    synthetic = any(source.synthetic for source in sources.values())
    profiles = {
        "load": load.description,
        "pv": pv.description,
        "synthetic": synthetic,
        "devices": counts,
        "too_large": bool(samples.far_too_large(feeder.inverters).any()),
        "doubtful_meters": meters.doubtful,
        "trusted_meters": meters.trusted,
        "mean_day": _mean_day(feeder, samples),
        **read,
    }
    as_filed = frozenset(
        device
        for kind, scale in zip(KINDS, (settings.load_scale, settings.pv_scale), strict=True)
        for device, origin in zip(devices[kind], sources[kind].origins, strict=True)
        if origin == Origin.OWN_SHAPES and on_own_clock and repeats == 1 and scale == 1
        if own.shapes[own.shape_of[device]].is_defined_throughout
    )
    if as_filed and feeder.exempt_loads:  # shapes that are this long are made for a yearly run
        notes.add(
            "These are exempt from LoadMult here, as in a snapshot or a daily run, though a yearly run of "
            f"OpenDSS applies it to them: {listing(feeder.exempt_loads)}."
        )
    return Gathered(samples, profiles, as_filed, days, bool(metered and metered.depend_on_the_split))


def _mean_day(feeder: Feeder, samples: Samples) -> dict[str, list[float]]:
    """The total kW of the loads that follow a profile, and of the inverters, by quarter hour."""
    totals = {"load_kw": total_kw(samples, samples.loads), "pv_kw": total_kw(samples, samples.inverters)}
    totals["pv_kw"] += feeder.inverters["kw"].to_numpy(float)[samples.inverters.column < 0].sum()
    hour = samples.index.hour + samples.index.minute // 15 / 4
    means = pd.DataFrame(totals).groupby(np.asarray(hour)).mean()
    return means.round(3).reset_index(names="hour").to_dict("list")


def _has_shaped_consumer(load: Source) -> bool:
    mean = np.append(load.values.mean(axis=0), 0)
    return bool((mean[load.wiring.column] * load.wiring.scale > 0).any())


def _joined(time: pd.DatetimeIndex, sources: list[Source]) -> Samples:
    starts = np.cumsum([0, *(source.values.shape[1] for source in sources)]).tolist()
    wirings = (source.wiring.shifted(start) for source, start in zip(sources, starts, strict=False))
    return Samples(time, np.hstack([source.values for source in sources]), *wirings)
