"""Give the devices of a plain engine the study's profiles, as LoadShapes for a yearly run."""

from collections.abc import Collection

import numpy as np

from cosim.data.samples import Samples, Wiring
from cosim.feeder.feeder import Feeder
from cosim.opendss.engine import quoted
from cosim.opendss.separate import SeparateEngine

STAND_IN_PREFIX = "audit_source_"
"""It starts the name of each load that stands in for a generator or a Storage."""
_NEXT_TO_NOTHING = 1e-9
"""It replaces a LoadMult of 0, which no shape could undo."""


def give_profiles(engine: SeparateEngine, feeder: Feeder, samples: Samples, own: Collection[str]) -> None:
    """Make the devices follow `samples`, except those in `own`, which keep the shapes from the scripts.

    Devices with no profile are left alone. Loads stand in for generators and storage that have a profile, so
    their dispatch is not audited.
    """
    engine.run(_filled_shapes(engine))
    # A yearly run ignores duty shapes and exempts no load from LoadMult, so those get our profiles.
    grid, untouched = feeder.grid, _with_a_shape_for_the_year(engine, own).difference(feeder.exempt_loads)
    load_mult = engine.get("Solution_Get_LoadMult") or _NEXT_TO_NOTHING
    demand, sun = _Shapes("audit_load", samples, 1 / load_mult), _Shapes("audit_sun", samples, 1.0)
    commands = [f"Set LoadMult={load_mult}", "New XYCurve.audit_level npts=2 xarray=[0 1] yarray=[1 1]"]

    for i, (name, kvar, ratio) in enumerate(grid.loads[["kvar", "kvar_per_kw"]].itertuples()):
        device = f"Load.{name}"
        if samples.loads.column[i] >= 0 and device not in untouched:
            commands.append(f"Edit {quoted(device)} {demand.load(samples.loads, i, kvar, ratio)}")
        elif device in feeder.exempt_loads:
            commands.append(f"Edit {quoted(device)} status=fixed")
    for i, (name, pmpp_kw) in enumerate(grid.inverters["pmpp_kw"].items()):
        if samples.inverters.column[i] >= 0 and f"PVSystem.{name}" not in untouched and pmpp_kw:
            shape, kw, _ = sun.of(samples.inverters.column[i], samples.inverters.scale[i])
            commands.append(
                f"Edit {quoted(f'PVSystem.{name}')} yearly={shape} irradiance={kw / pmpp_kw} "
                "EffCurve=audit_level P-TCurve=audit_level"  # the profile is AC power already
            )
    for i in np.flatnonzero(samples.sources.column >= 0).tolist():
        source = grid.sources.iloc[i]
        (bus,) = engine.values([(grid.sources.index[i], "bus1")])  # apply.dss may have moved it
        place = f"phases={source['phases']} conn={source['conn']} bus1={quoted(bus)} kV={source['kv']}"
        commands += [
            f"Edit {quoted(grid.sources.index[i])} enabled=no",
            f"New Load.{STAND_IN_PREFIX}{i} {place} model={source['model']} vminpu=0.5 vmaxpu=1.5 "
            + demand.load(samples.sources, i, source["kvar"], np.nan),
        ]
    engine.run([*demand.commands, *sun.commands, *commands])


def _with_a_shape_for_the_year(engine: SeparateEngine, devices: Collection[str]) -> set[str]:
    """The `devices`, without those whose only shape is a duty shape."""
    yearly, daily, duty = (engine.values([(d, use) for d in devices]) for use in ("yearly", "daily", "duty"))
    return {device for i, device in enumerate(devices) if yearly[i] or daily[i] or not duty[i]}


def _filled_shapes(engine: SeparateEngine) -> list[str]:
    """Commands that make each empty shape a constant 1. A study ignores those, but a yearly run crashes."""
    reads = [(f"LoadShapes_Get_{what}",) for what in ("Npts", "HrInterval", "Pmult", "TimeArray")]
    commands = []
    for name in engine.get("LoadShapes_Get_AllNames"):
        _, points, interval, mult, hours = engine.ask([("LoadShapes_Set_Name", name.encode()), *reads])
        if not points or len(np.frombuffer(mult)) != points or not (interval or np.frombuffer(hours).any()):
            commands.append(f"Edit {quoted(f'LoadShape.{name}')} npts=1 interval=24 mult=[1]")
    return commands


class _Shapes:
    """A shape for each column, or pair of kW and kvar columns, with a point at each sample's hour."""

    def __init__(self, prefix: str, samples: Samples, factor: float) -> None:
        """The `factor` on every value undoes LoadMult."""
        self._prefix = prefix
        hours = samples.opendss_clock.hours(samples.index)
        # A shape starts again at its last hour, so each gets one more point.
        self._hours = np.append(hours, hours[-1] + 1)
        self._peaks = np.maximum(np.abs(samples.values).max(axis=0, initial=0), 1e-9)
        self._values = factor * np.vstack([samples.values, samples.values[-1:]]) / self._peaks
        self._names: dict[tuple[int, int], str] = {}
        self.commands: list[str] = []

    def of(
        self, column: int, scale: float, kvar_column: int = -1, kvar_scale: float = 0.0
    ) -> tuple[str, float, float]:
        """The shape's name, and the kW and kvar that it multiplies."""
        if (column, kvar_column) not in self._names:
            name = self._names[column, kvar_column] = f"{self._prefix}_{len(self._names)}"
            arrays = {"hour": self._hours, "mult": self._values[:, column]}
            if kvar_column >= 0:
                arrays["qmult"] = self._values[:, kvar_column]
            listed = " ".join(f"{prop}={array.round(9).tolist()}" for prop, array in arrays.items())
            self.commands.append(f"New LoadShape.{name} npts={len(self._hours)} interval=0 {listed}")
        peak_kw, peak_kvar = self._peaks[[column, kvar_column]] * (scale, kvar_scale)
        return self._names[column, kvar_column], float(peak_kw), float(peak_kvar)

    def load(self, wiring: Wiring, i: int, kvar: float, kvar_per_kw: float) -> str:
        """The properties of the ith load of `wiring`. If `kvar_per_kw` is not finite, it keeps `kvar`."""
        own_kvar = wiring.kvar_or_none
        shape, kw, shaped_kvar = self.of(
            wiring.column[i], wiring.scale[i], own_kvar.column[i], own_kvar.scale[i]
        )
        if own_kvar.column[i] >= 0:
            kvar = shaped_kvar
        elif np.isfinite(kvar_per_kw):
            kvar = kw * kvar_per_kw
        return f"yearly={shape} status=variable kW={kw} kvar={kvar}"
