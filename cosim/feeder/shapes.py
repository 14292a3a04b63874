"""The time series that a feeder file itself holds, as kW."""

from dataclasses import dataclass

import numpy as np

from cosim.feeder.feeder import Feeder
from cosim.opendss.engine import Engine


@dataclass(frozen=True)
class OwnShapes:
    """`columns` hold kW or multipliers, one every `step_hours`; `follows` is (column, scale) by device."""

    step_hours: float
    columns: dict[str, np.ndarray]
    follows: dict[str, tuple[str, float]]
    has_kvar_shapes: bool


def own_shapes(feeder: Feeder, least_days: float) -> OwnShapes | None:
    """The yearly (else daily) shapes of loads and inverters, or None if none covers `least_days`.

    Shorter shapes repeat, as they do in OpenDSS.
    """
    engine = feeder.unedited.start()
    named = {
        f"{kind}.{name}": shape
        for kind, table in (("Load", feeder.loads), ("PVSystem", feeder.inverters))
        for name in engine.each(kind)
        if name in table.index
        and (shape := engine.text("yearly") or engine.text("daily"))
        and not (kind == "Load" and (engine.text("status").lower() == "fixed" or not table.at[name, "kw"]))
    }
    api, series, actual, has_kvar = engine.dss.LoadShape, {}, {}, False
    for shape in dict.fromkeys(named.values()):
        api.Name(shape)
        if not api.Npts():
            named = {device: its for device, its in named.items() if its != shape}
            continue
        values, step = np.array(api.PMult()), api.HrInterval()
        series[shape] = (step * np.arange(1, len(values) + 1) if step else np.array(api.TimeArray()), values)
        actual[shape] = api.UseActual()
        has_kvar |= len(api.QMult()) > 1
    longest = max((hours for hours, _ in series.values()), key=lambda hours: hours[-1], default=np.zeros(1))
    if longest[-1] < 24 * least_days - 1e-6 or len(longest) < 2:
        return None
    step = max(round(60 * min(float(np.median(np.diff(longest))), 1.0)), 1) / 60
    grid = step * np.arange(1, round(longest[-1] / step) + 1)
    columns = {shape: _repeated(grid, hours, values) for shape, (hours, values) in series.items()}
    follows = {}
    for device, shape in named.items():
        kind, name = device.split(".", 1)
        if kind == "Load":
            follows[device] = (shape, 1.0 if actual[shape] else float(feeder.loads.at[name, "kw"]))
        else:
            columns[device], follows[device] = _ac_kw(engine, device, columns[shape], grid), (device, 1.0)
    return OwnShapes(step, columns, follows, has_kvar)


def _repeated(grid: np.ndarray, hours: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A shape's values on `grid`. It starts again after its last hour."""
    wrapped = (
        (grid - 1e-9) % hours[-1] + 1e-9 if hours[0] else np.where(grid > hours[-1], grid % hours[-1], grid)
    )
    return np.interp(wrapped, hours, values)


def _ac_kw(engine: Engine, device: str, sunshine: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """An inverter's shape is irradiance: pass it through the file's temperature and efficiency curves."""
    engine.dss.Circuit.SetActiveElement(device)
    kva, kw = engine.number("kVA"), sunshine * engine.number("irradiance") * engine.number("Pmpp")
    temperature = np.full(len(hours), engine.number("temperature"))
    derating, efficiency = engine.text("P-TCurve"), engine.text("EffCurve")
    if shape := engine.text("Tyearly") or engine.text("Tdaily"):
        engine.dss.Circuit.SetActiveClass("TShape")
        engine.dss.ActiveClass.Name(shape)
        values, step = np.array(engine.array("temp"), float), engine.number("interval")
        at = step * np.arange(1, len(values) + 1) if step else np.array(engine.array("hour"), float)
        temperature = _repeated(hours, at, values)
    kw = kw * _curve(engine, derating, temperature)
    return kw * _curve(engine, efficiency, kw / kva)


def _curve(engine: Engine, name: str, x: np.ndarray) -> np.ndarray:
    if not name:
        return np.ones(len(x))
    api = engine.dss.XYCurves
    api.Name(name)
    distinct, back = np.unique(x, return_inverse=True)
    y = []
    for value in distinct.tolist():
        api.X(value)
        y.append(api.Y())
    return np.array(y)[back]
