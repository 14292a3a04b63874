"""The time series that a feeder file itself holds, and the devices that follow them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, listing
from cosim.feeder.devices import has_yearly_shape
from cosim.feeder.feeder import Feeder
from cosim.feeder.storage import follows_its_shape, play_storage
from cosim.opendss.edits import SHAPE_USES
from cosim.opendss.engine import Engine

_NAMES_A_SHAPE = re.compile(r"LoadShape\.| (yearly|daily|duty)=")
FIXED_KVAR_MODELS = (3, 4, 5)
"""The models of a generator whose kvar follows no shape."""


@dataclass(frozen=True, eq=False)
class Shape:
    """`values` at `hours`. It starts again after its last hour."""

    hours: np.ndarray
    values: np.ndarray
    is_regular: bool = True

    @classmethod
    def regular(cls, step_hours: float, values: np.ndarray) -> "Shape":
        return cls(step_hours * np.arange(1, len(values) + 1), values)

    @property
    def step_hours(self) -> float:
        return float(np.median(np.diff(self.hours))) if len(self.hours) > 1 else np.inf

    @property
    def is_defined_throughout(self) -> bool:
        """Before the first hour of an irregular shape, OpenDSS reads outside its array."""
        return self.is_regular or self.hours[0] <= 0

    def at(self, hours: np.ndarray) -> np.ndarray:
        """As in OpenDSS: the nearest point of a regular shape, and a line between the points of any other."""
        if self.is_regular or len(self.values) == 1:
            points = np.round((hours / (self.hours[0] or 1.0)).round(9)).astype(int)
            return self.values[(points - 1) % len(self.values)]
        return np.interp(
            np.where(hours > self.hours[-1], hours % self.hours[-1], hours), self.hours, self.values
        )


Series = Callable[[np.ndarray], np.ndarray]
"""Values by hour of the year. Devices that have equal series can share a column."""


@dataclass(frozen=True)
class Follower:
    """A device that follows a shape. Its kW is `kw_scale` × `kw`, and likewise its kvar.

    That is the power that it draws, except for an inverter, where it is the power that it gives.
    """

    kw: Series
    kw_scale: float
    kvar: Series | None = None
    kvar_scale: float = 1.0


@dataclass
class OwnShapes:
    followers: dict[str, Follower] = field(default_factory=dict)
    """The devices that follow a shape, by Class.name."""
    shape_of: dict[str, str] = field(default_factory=dict)
    """The name of each follower's LoadShape."""
    shapes: dict[str, Shape] = field(default_factory=dict)
    """Every LoadShape that the file defines with points."""
    notes: list[str] = field(default_factory=list)


def own_shapes(feeder: Feeder) -> OwnShapes:
    """What each load, inverter, generator and Storage of the feeder follows in OpenDSS."""
    if not any(_NAMES_A_SHAPE.search(text) for text, _ in feeder.unedited.commands):
        return OwnShapes()
    reader = _Reader(feeder)
    live = {leg.device for leg in feeder.grid.legs}
    for kind, read in (("Load", reader.load), ("PVSystem", reader.inverter), ("Generator", reader.generator)):
        for name in reader.engine.each(kind):
            device = f"{kind}.{name}"
            if device in live and (shape := reader.shape_name(kind)):
                reader.own.followers[device], reader.own.shape_of[device] = read(name, shape), shape
    reader.storage()
    return reader.own


class GeneratorShape(NamedTuple):
    peak: float = 0.0
    """Its largest value; 0 if the generator follows no shape."""
    in_kw: bool = False
    has_kvar: bool = False


def generator_shape(engine: Engine, generator: str) -> GeneratorShape:
    engine.dss.Circuit.SetActiveElement(f"Generator.{generator}")
    names = [name for use in SHAPE_USES if (name := engine.text(use))]
    if not names or engine.text("status").lower() == "fixed":
        return GeneratorShape()
    api = engine.dss.LoadShape
    api.Name(names[0])
    peak, has_kvar = float(np.max(api.PMult())), len(api.QMult()) == api.Npts() and any(api.QMult())
    return GeneratorShape(peak, api.UseActual(), has_kvar) if peak > 0 else GeneratorShape()


def _constant(hours: np.ndarray) -> np.ndarray:
    return np.ones(len(hours))


class _Reader:
    """Each method that takes a device reads the engine's active element."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self.engine, self.own = feeder, feeder.unedited.start(), OwnShapes()
        self._load_mult: float = self.engine.dss.Solution.LoadMult()
        self._kvar: dict[str, Shape] = {}
        self._actual: dict[str, bool] = {}
        self._shared: dict[tuple[object, ...], Series] = {}
        api, empty = self.engine.dss.LoadShape, []
        for name in self.engine.names("LoadShape"):
            api.Name(name)
            kw, kvar, step = np.array(api.PMult()), np.array(api.QMult()), api.HrInterval()
            hours = step * np.arange(1, api.Npts() + 1) if step else np.array(api.TimeArray())
            if not api.Npts() or not len(kw) == len(hours) == api.Npts() or not hours.any():
                empty.append(name)
                continue
            self.own.shapes[name], self._actual[name] = Shape(hours, kw, bool(step)), api.UseActual()
            if len(kvar) == len(kw) and (len(kvar) > 1 or kvar[0]):
                self._kvar[name] = Shape(hours, kvar, bool(step))
        if empty:
            self.own.notes.append(
                f"These LoadShapes hold no points, and are not used: {listing(empty)}. Give npts before "
                "mult, and an interval or hours."
            )

    def shape_name(self, kind: str) -> str:
        """The LoadShape that the active element follows, or "" if there is none."""
        if kind in ("Load", "Generator") and self.engine.text("status").lower() == "fixed":
            return ""
        names = (self.engine.text(use).lower() for use in SHAPE_USES)
        return next((name for name in names if name in self.own.shapes), "")

    def load(self, name: str, shape: str) -> Follower:
        load, kw = self._feeder.loads.loc[name], self.own.shapes[shape].at
        kvar = self._kvar[shape].at if shape in self._kvar else None
        kw_scale, kvar_scale = (1.0, 1.0) if self._actual[shape] else (load["kw"], load["kvar"])
        is_exempt = self.engine.text("status").lower() == "exempt"
        if is_exempt and has_yearly_shape(self.engine) and not self._actual[shape]:
            # A yearly run exempts no load.
            kw_scale, kvar_scale = self._load_mult * kw_scale, self._load_mult * kvar_scale
        if np.isnan(load["kvar_per_kw"]):  # its model has a fixed kvar
            return Follower(kw, kw_scale)
        if kvar is None and self._actual[shape]:
            kvar_scale = np.nan_to_num(load["kvar_per_kw"], posinf=0)
        return Follower(kw, kw_scale, kvar or kw, kvar_scale)

    def generator(self, name: str, shape: str) -> Follower:
        engine, source = self.engine, self._feeder.grid.sources.loc[f"Generator.{name}"]
        multiplier = -engine.dss.Solution.GenMult()
        kw_scale, kvar_scale = multiplier * engine.number("kW"), multiplier * engine.number("kvar")
        if self._actual[shape]:
            kw_scale = -1.0
            kvar_scale = -1.0 if shape in self._kvar else 0.0
        kw = self._started(self.own.shapes[shape])
        kvar = self._started(self._kvar.get(shape, self.own.shapes[shape]))
        if engine.number("model") in FIXED_KVAR_MODELS:
            return Follower(kw, kw_scale, _constant, source["kvar"])
        return Follower(kw, kw_scale, kvar, kvar_scale)

    def inverter(self, name: str, shape: str) -> Follower:
        """An inverter's shape is irradiance, which passes through its temperature and efficiency curves."""
        engine = self.engine
        sunshine = self._started(self.own.shapes[shape])
        dc_kw = engine.number("irradiance") * engine.number("Pmpp")
        derating, efficiency = engine.text("P-TCurve"), engine.text("EffCurve")
        air = next((air for use in SHAPE_USES if (air := engine.text(f"T{use}"))), "")
        fixed_celsius, loading = engine.number("temperature"), dc_kw / engine.number("kVA")

        def share_of_dc_kw(hours: np.ndarray) -> np.ndarray:
            celsius = self._temperature(air).at(hours) if air else np.full(len(hours), fixed_celsius)
            share = sunshine(hours) * self._curve(derating, celsius)
            return share * self._curve(efficiency, share * loading)

        # Inverters with the same shape and curves share one series. Loading matters only to the efficiency.
        key = (sunshine, derating, air, fixed_celsius, efficiency, round(loading, 9) if efficiency else None)
        return Follower(self._shared.setdefault(key, share_of_dc_kw), dc_kw)

    def storage(self) -> None:
        """Add every Storage that its shape dispatches, with the power that it has in a run of OpenDSS."""
        engine, live = self.engine, self._feeder.grid.sources.index
        named = {}
        for name in engine.each("Storage"):
            shape = self.shape_name("Storage")
            if shape and f"Storage.{name}" in live and follows_its_shape(engine):
                named[f"Storage.{name}"] = shape
        for shape in dict.fromkeys(named.values()):
            points, devices = self.own.shapes[shape], [device for device in named if named[device] == shape]
            step, days = float(np.clip(points.step_hours, 1 / 60, 1)), np.ceil(points.hours[-1] / 24 - 1e-9)
            drawn = play_storage(self._feeder.unedited.start(), devices, shape, step, round(24 * days / step))
            for device, kva in zip(devices, drawn.T, strict=True):
                kw, kvar = (Shape.regular(step, part).at for part in (kva.real, kva.imag))
                self.own.followers[device], self.own.shape_of[device] = Follower(kw, 1.0, kvar), shape

    def _started(self, shape: Shape) -> Series:
        """The shape as the active element follows it. A duty shape starts at the element's DutyStart."""
        engine = self.engine
        start = 0.0 if engine.text("yearly") or engine.text("daily") else engine.number("DutyStart")
        return self._shared.setdefault((shape, start), lambda hours: shape.at(hours + start))

    def _temperature(self, name: str) -> Shape:
        engine = self.engine
        engine.dss.Circuit.SetActiveClass("TShape")
        engine.dss.ActiveClass.Name(name)
        values, step = np.array(engine.array("temp"), float), engine.number("interval")
        hours = np.array(engine.array("hour"), float)
        if not len(values) or not (step or len(hours) == len(values)):
            raise InputError(
                f"{self._feeder.path}: TShape.{name} holds no points. Give npts before temp, and an "
                "interval or hours."
            )
        return Shape.regular(step, values) if step else Shape(hours, values, False)

    def _curve(self, name: str, x: np.ndarray) -> np.ndarray:
        """The values of an XYCurve at `x`, as OpenDSS interpolates them; 1 if there is no curve."""
        if not name:
            return np.ones(len(x))
        api = self.engine.dss.XYCurves
        api.Name(name)
        distinct, back = np.unique(x, return_inverse=True)
        y = []
        for value in distinct.tolist():
            api.X(value)
            y.append(api.Y())
        return np.array(y)[back]
