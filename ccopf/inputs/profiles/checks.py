"""Warn of profiles that look wrong, of devices left without one, and of shapes left unused."""

from collections.abc import Collection

import numpy as np

from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.source import Origin, Source
from cosim import Feeder
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.feeder.shapes import OwnShapes

# Loads are probably in W if one load, or their total, is this many times the feeder file's kW.
_SUSPICIOUS = 50
_SUSPICIOUS_TOTAL = 12
_HOME_KW = 5.0


def check_loads(feeder: Feeder, samples: Samples, load: Source, notes: Notes) -> None:
    metered = load.origins == Origin.METERS
    mean_kw = samples.mean(feeder.inverters).load_kw()[0][metered[samples.loads.column >= 0]]
    file_kw = np.abs(feeder.loads["kw"].to_numpy(float))[metered]
    usual_kw = np.maximum(file_kw, _HOME_KW)  # files often hold a placeholder such as 1 kW
    too_large = (mean_kw > _SUSPICIOUS * usual_kw).any() or mean_kw.sum() > _SUSPICIOUS_TOTAL * usual_kw.sum()
    if too_large and not load.may_be_totals:
        notes.add(
            f"The load profiles look up to a thousand times too large: {mean_kw.sum():,.0f} kW on average, "
            f"where the feeder file has {file_kw.sum():,.0f} kW. If they are in W, give --load-unit W."
        )
    is_constant, kw = load.origins == Origin.NOTHING, feeder.loads["kw"].to_numpy(float)
    names = list(feeder.loads.index[is_constant & (kw > 0)])
    if names and metered.any():
        notes.add(
            f"These loads have no profile, and draw the file's kW day and night: {listing(names)}. "
            "To give them the file's meters, use --share-meters."
        )
    if names := list(feeder.loads.index[is_constant & (kw < 0)]):
        notes.add(f"These negative loads have no profile, and generate day and night: {listing(names)}.")


def check_pv(feeder: Feeder, samples: Samples, pv: Source, own: OwnShapes, notes: Notes) -> None:
    wiring, inverters = samples.inverters, feeder.inverters
    if names := list(inverters.index[wiring.column < 0]):
        notes.add(f"These inverters have no profile, and give the file's kW day and night: {listing(names)}.")
    notes.add(*samples.clipping(inverters))
    is_too_large = samples.far_too_large(inverters)
    if (is_too_large & (pv.origins != Origin.OWN_SHAPES)).any() and not pv.may_be_totals:
        notes.add("The PV profiles look a thousand times too large. If they are in W, give --pv-unit W.")
    if names := list(inverters.index[is_too_large & (pv.origins == Origin.OWN_SHAPES)]):
        shapes = dict.fromkeys(f"LoadShape.{own.shape_of[f'PVSystem.{name}']}" for name in names)
        for_all = ", or run with --pv-scale 0.001" if len(names) == len(inverters) else ""
        notes.add(
            f"{listing(list(shapes))} looks a thousand times too large, as if it were in W/m². OpenDSS "
            "takes 1 for full sun. In the feeder file, give irradiance=0.001 to PVSystem "
            f"{listing(names)}{for_all}."
        )
    running = feeder.grid.sources.index[(samples.sources.column < 0) & (feeder.grid.sources["kw"] < 0)]
    if names := [name for name in running if name.startswith("Generator.")]:
        notes.add(
            f"These have no shape, and generate day and night: {listing(names)}. "
            "For one that is solar, use --pv-generators."
        )


def check_storage(feeder: Feeder, samples: Samples, notes: Notes) -> None:
    if names := feeder.endless_storage(samples):
        notes.add(
            "These have no shape, and charge or discharge day and night, as no battery can: "
            f"{listing(names)}. Give them a shape and DispMode=follow, or state=idling."
        )


def check_shapes(
    own: OwnShapes,
    devices: dict[str, list[str]],
    sources: dict[str, Source],
    signals: Collection[str],
    notes: Notes,
) -> None:
    """Warn of unused and very short LoadShapes. `signals` are the shapes that capacitor controls follow."""
    notes.add(*own.notes)
    followed = dict.fromkeys(
        own.shape_of[device]
        for kind, names in devices.items()
        for device, origin in zip(names, sources[kind].origins, strict=True)
        if origin == Origin.OWN_SHAPES
    )
    in_use = {*followed, *signals, "default"}
    if unused := [name for name in own.shapes if name not in in_use]:
        notes.add(
            f"These LoadShapes are not used: {listing(unused)}. A device follows its meter if it has one, "
            "or else the first of its yearly, daily and duty shapes, unless it has status=fixed."
        )
    shapes = {name: own.shapes[name] for name in followed}
    if brief := [name for name, shape in shapes.items() if shape.hours[-1] + shape.step_hours < 24]:
        notes.add(f"These LoadShapes cover less than a day, and so repeat day and night: {listing(brief)}.")
