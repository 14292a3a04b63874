"""Give the devices of a plain engine the study's profiles, as LoadShapes for a yearly run."""

from collections.abc import Collection

import numpy as np

from cosim.data.samples import Samples, Wiring
from cosim.feeder.grid import Grid
from cosim.opendss.engine import quoted
from cosim.opendss.separate import SeparateEngine


def give_profiles(engine: SeparateEngine, grid: Grid, samples: Samples, own: Collection[str]) -> None:
    """Devices in `own` keep the shapes that the scripts gave them. Those with no profile are left alone.

    Loads stand in for generators and storage, whose dispatch is not audited.
    """
    shapes = _Shapes(samples)
    engine.run(_filled_shapes(engine))
    # A yearly run ignores duty shapes.
    untouched = set(own) - (
        _with(engine, own, "duty") - _with(engine, own, "yearly") - _with(engine, own, "daily")
    )
    # It also applies LoadMult to exempt loads, as no other mode does.
    has_load_mult = engine.get("Solution_Get_LoadMult") != 1
    commands = ["Set LoadMult=1", "New XYCurve.audit_level npts=2 xarray=[0 1] yarray=[1 1]"]

    for i, (name, kw, kvar, ratio) in enumerate(grid.loads[["kw", "kvar", "kvar_per_kw"]].itertuples()):
        if has_load_mult or (samples.loads.column[i] >= 0 and f"Load.{name}" not in untouched):
            commands.append(f"Edit {quoted(f'Load.{name}')} {shapes.load(samples.loads, i, kw, kvar, ratio)}")
    for i, (name, pmpp_kw) in enumerate(grid.inverters["pmpp_kw"].items()):
        if samples.inverters.column[i] >= 0 and f"PVSystem.{name}" not in untouched and pmpp_kw:
            shape, kw, _ = shapes.of(samples.inverters.column[i], samples.inverters.scale[i])
            commands.append(
                f"Edit {quoted(f'PVSystem.{name}')} yearly={shape} irradiance={kw / pmpp_kw} "
                "EffCurve=audit_level P-TCurve=audit_level"  # the profile is AC power already
            )
    wiring = samples.sources if len(samples.sources.column) else Wiring.none(len(grid.sources))
    for i, source in enumerate(grid.sources.itertuples()):
        commands += [
            f"Edit {quoted(source.Index)} enabled=no",
            f"New Load.audit_source_{i} phases={source.phases} conn={source.conn} bus1={quoted(source.bus)} "
            f"kV={source.kv} model={source.model} vminpu=0.5 vmaxpu=1.5 "
            + shapes.load(wiring, i, source.kw, source.kvar, np.nan),
        ]
    engine.run([*shapes.commands, *commands])


def _with(engine: SeparateEngine, devices: Collection[str], use: str) -> set[str]:
    """The devices that have a shape for this use."""
    shapes = engine.values([(device, use) for device in devices])
    return {device for device, shape in zip(devices, shapes, strict=True) if shape}


def _filled_shapes(engine: SeparateEngine) -> list[str]:
    """A study does not use a shape with no points, and a yearly run would crash on it."""
    commands = []
    for name in engine.get("LoadShapes_Get_AllNames"):
        calls = [("LoadShapes_Set_Name", name.encode()), ("LoadShapes_Get_Npts",), ("LoadShapes_Get_Pmult",)]
        _, points, mult = engine.ask(calls)
        if not points or len(np.frombuffer(mult)) != points:
            commands.append(f"Edit {quoted(f'LoadShape.{name}')} npts=1 interval=24 mult=[1]")
    return commands


class _Shapes:
    """A shape for each column, or pair of kW and kvar columns, with a point at each sample's hour."""

    def __init__(self, samples: Samples) -> None:
        hours = samples.opendss_clock.hours(samples.index)
        # A shape starts again at its last hour, so each gets one more point.
        self._hours = np.append(hours, hours[-1] + 1)
        self._peaks = np.maximum(np.abs(samples.values).max(axis=0, initial=0), 1e-9)
        self._values = np.vstack([samples.values, samples.values[-1:]]) / self._peaks
        self._names: dict[tuple[int, int], str] = {}
        self.commands: list[str] = []

    def of(
        self, column: int, scale: float, kvar_column: int = -1, kvar_scale: float = 0.0
    ) -> tuple[str, float, float]:
        """The shape's name, and the kW and kvar that it multiplies."""
        if (column, kvar_column) not in self._names:
            name = self._names[column, kvar_column] = f"audit_{len(self._names)}"
            arrays = {"hour": self._hours, "mult": self._values[:, column]}
            if kvar_column >= 0:
                arrays["qmult"] = self._values[:, kvar_column]
            listed = " ".join(f"{prop}={array.round(9).tolist()}" for prop, array in arrays.items())
            self.commands.append(f"New LoadShape.{name} npts={len(self._hours)} interval=0 {listed}")
        peak_kw, peak_kvar = self._peaks[[column, kvar_column]] * (scale, kvar_scale)
        return self._names[column, kvar_column], float(peak_kw), float(peak_kvar)

    def load(self, wiring: Wiring, i: int, kw: float, kvar: float, kvar_per_kw: float) -> str:
        """The properties of the ith load of `wiring`. With no `kvar_per_kw`, its kvar is fixed."""
        if wiring.column[i] < 0:
            return f"status=fixed kW={kw} kvar={kvar}"
        own_kvar = wiring.kvar_or_none
        shape, kw, shaped_kvar = self.of(
            wiring.column[i], wiring.scale[i], own_kvar.column[i], own_kvar.scale[i]
        )
        if own_kvar.column[i] >= 0:
            kvar = shaped_kvar
        elif np.isfinite(kvar_per_kw):
            kvar = kw * kvar_per_kw
        return f"yearly={shape} status=variable kW={kw} kvar={kvar}"
