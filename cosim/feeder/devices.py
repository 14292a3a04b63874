"""Read loads, inverters, generators and storage from an engine, as tables and as legs between nodes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.data.network import CURRENT, IMPEDANCE, POWER, Law, Leg
from cosim.errors import InputError, listing
from cosim.opendss.edits import BAND_PU
from cosim.opendss.engine import Engine

_LOAD_LAWS = {
    1: (POWER, POWER),
    2: (IMPEDANCE, IMPEDANCE),
    3: (POWER, IMPEDANCE),
    5: (CURRENT, CURRENT),
    6: (POWER, POWER),
    7: (POWER, IMPEDANCE),
}
"""For each of OpenDSS's load models: how its kW and its kvar vary with voltage. 4 and 8 state their own."""
_AS_LOAD_MODEL = {"Generator": {1: 1, 2: 2, 4: 6, 5: 7, 7: 1}, "Storage": {1: 1, 2: 2}, "PVSystem": {1: 1}}
"""For each model of these classes that can be studied: the load model that behaves like it."""
_VARIABLE = 0
"""OpenDSS's code for status=variable. LoadMult applies only to such loads."""
_UNMODELLED = ("VCCS", "UPFC", "IndMach012", "VSConverter", "GICsource", "GICLine")
_PLACE = ["bus", "phases", "conn", "kv"]
_SOURCE_COLUMNS = [*_PLACE, "model", "kw", "kvar"]
_LOAD_COLUMNS = [*_SOURCE_COLUMNS, "kvar_per_kw"]
_INVERTER_COLUMNS = [*_PLACE, "kw", "kva", "pmpp_kw", "max_kw", "max_kvar", "max_absorbed_kvar"]
_INVERTER_COLUMNS += ["no_vars_below_kw", "full_vars_from_kw", "kvar_priority", "pmpp_share", "efficiency"]


@dataclass
class Devices:
    """`sources` holds generators and storage by Class.name, each as the load that would act like it."""

    loads: pd.DataFrame
    inverters: pd.DataFrame
    legs: list[Leg]
    sources: pd.DataFrame


def read_devices(engine: Engine) -> Devices:
    """Read every device from an engine that has just solved a snapshot; refuse what cannot be modelled."""
    reader = _Reader(engine)
    loads = {name: reader.load(name) for name in engine.each("Load") if reader.connected("Load", name)}
    inverters = {
        name: reader.inverter(name) for name in engine.each("PVSystem") if reader.connected("PVSystem", name)
    }
    sources = {
        f"{kind}.{name}": reader.source(kind, name)
        for kind in ("Generator", "Storage")
        for name in engine.each(kind)
        if reader.connected(kind, name)
    }
    reader.refused += [f"{kind}.{name}" for kind in _UNMODELLED for name in engine.each(kind)]
    if reader.refused:
        raise InputError(
            f"These elements cannot be modelled: {listing(reader.refused, 12)}. "
            "Disable them, or replace them with constant-power devices."
        )
    return Devices(
        pd.DataFrame(list(loads.values()), pd.Index(list(loads), name="load"), _LOAD_COLUMNS),
        pd.DataFrame(list(inverters.values()), pd.Index(list(inverters), name="inverter"), _INVERTER_COLUMNS),
        reader.legs,
        pd.DataFrame(list(sources.values()), pd.Index(list(sources)), _SOURCE_COLUMNS),
    )


def has_yearly_shape(engine: Engine) -> bool:
    """Whether the active load has a yearly shape of its own. Without one, OpenDSS reports its daily shape."""
    return engine.text("yearly") not in ("", engine.text("daily"))


def outside_band(leg: Leg, pu: float, model: int) -> Leg:
    """A load's leg as OpenDSS treats it at `pu` of its rating: an impedance, if that is out of the band."""
    low, high = BAND_PU
    if pu <= low:
        return replace(leg, kw_law=IMPEDANCE, kvar_law=IMPEDANCE, dropout_pu=0.0)
    if pu <= high:
        return leg
    # Above the band, it is the impedance that draws at the band's edge what the load draws there.
    kw, kvar = (
        sum(weight * high ** (exponent - 2) for weight, exponent in law) for law in (leg.kw_law, leg.kvar_law)
    )
    if model in (3, 4):  # these continue as constant power would
        kw = kvar = high**-2
    elif model == 6:  # its fixed kvar becomes a plain reactance
        kvar = 1.0
    return replace(leg, kw_law=((kw, 2.0),), kvar_law=((kvar, 2.0),))


def _kvar_per_kw(kw: float, kvar: float, pf: float) -> float:
    """The ratio at which a load follows a profile. It is infinite for a load that draws only kvar."""
    if kw:
        return kvar / kw
    if kvar or not pf:
        return np.inf
    return float(np.sqrt(1 / pf**2 - 1) * np.sign(pf))


class _Reader:
    """Each method reads the engine's active element, returns its row of a table, and adds to `legs`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.volts = np.append(engine.volts(), 0)
        self.legs: list[Leg] = []
        self.refused: list[str] = []
        self._load_mult: float = engine.dss.Solution.LoadMult()

    def connected(self, kind: str, name: str) -> bool:
        opened = self.engine.dss.CktElement.IsOpen(1, 0)
        if opened:
            self.refused.append(f"{kind}.{name} (its terminal is open)")
        return not opened

    def load(self, name: str) -> list[object]:
        engine, api = self.engine, self.engine.dss.Loads
        api.Name(name)
        model, dropout = int(api.Model()), 0.0
        if model == 4:
            laws: tuple[Law, Law] = (((1.0, api.CVRwatts()),), ((1.0, api.CVRvars()),))
        elif model == 8:
            *weights, dropout = api.ZipV()
            terms = list(zip(weights, (2.0, 1.0, 0.0) * 2, strict=True))
            laws = (tuple(terms[:3]), tuple(terms[3:]))
        else:
            laws = _LOAD_LAWS[model]
        if api.Rneut() >= 0 and not api.IsDelta() and engine.conductors()[0, -1] >= 0:
            self.refused.append(f"Load.{name} (Rneut; ground its neutral with a Reactor)")
        place = self._place("Load", name, laws, dropout)
        kw, kvar = api.kW(), api.kvar()
        ratio = _kvar_per_kw(kw, kvar, api.PF())
        multiplier = self._load_mult if api.Status() == _VARIABLE else 1.0
        if model in (6, 7):  # their kvar follows neither shapes nor LoadMult
            ratio = np.nan
        else:
            kvar *= multiplier
        return [*place, model, kw * multiplier, kvar, ratio]

    def inverter(self, name: str) -> list[object]:
        engine = self.engine
        place = self._place("PVSystem", name, _LOAD_LAWS[self._load_model("PVSystem", name)])
        engine.dss.PVsystems.Name(name)
        kva, pmpp = engine.number("kVA"), engine.number("Pmpp")
        if kva <= 0:
            self.refused.append(f"PVSystem.{name} (kVA={kva:g})")
        share = engine.number("%Pmpp") / 100
        limits = [engine.number("kvarMax"), abs(engine.number("kvarMaxAbs"))]
        ramp = [max(engine.number(prop), 0) * pmpp / 100 for prop in ("%PminNoVars", "%PminkvarMax")]
        kw, curve, efficiency = engine.dss.PVsystems.kW(), engine.dss.XYCurves, None
        if curve_name := engine.text("EffCurve"):
            curve.Name(curve_name)
            efficiency = (list(curve.XArray()), list(curve.YArray()))
        return [*place, kw, kva, pmpp, min(kva, pmpp * share), *limits, *ramp, False, share, efficiency]

    def source(self, kind: str, name: str) -> list[object]:
        """A generator or a Storage. Its power is measured, since dispatch and multipliers affect it."""
        model, first = self._load_model(kind, name), len(self.legs)
        laws = _LOAD_LAWS[model]
        place = self._place(kind, name, laws)
        legs = self.legs[first:]
        pu = np.array([abs(self.volts[leg.start] - self.volts[leg.end]) / leg.rated_volts for leg in legs])
        if pu.max() <= BAND_PU[0] or pu.min() > BAND_PU[1]:
            model, laws = 2, _LOAD_LAWS[2]
            self.legs[first:] = [replace(leg, kw_law=IMPEDANCE, kvar_law=IMPEDANCE) for leg in legs]
        # Convert the measured power to that at the rated voltage. Each of these laws has one exponent.
        drawn = self.engine.drawn_kva()
        kw_factor, kvar_factor = (np.mean(np.maximum(pu, 1e-9) ** law[0][1]) for law in laws)
        return [*place, model, drawn.real / kw_factor, drawn.imag / kvar_factor]

    def _load_model(self, kind: str, name: str) -> int:
        model = int(self.engine.number("model"))
        if model not in _AS_LOAD_MODEL[kind]:
            self.refused.append(f"{kind}.{name} (model={model})")
        if kind != "Generator" and self.engine.text("ControlMode").lower() == "gfm":
            self.refused.append(f"{kind}.{name} (grid-forming)")
        return _AS_LOAD_MODEL[kind].get(model, 1)

    def _place(self, kind: str, name: str, laws: tuple[Law, Law], dropout_pu: float = 0.0) -> list[object]:
        """Add the device's legs, and return its values for the columns `_PLACE`."""
        engine = self.engine
        nodes, phases = engine.conductors()[0].tolist(), engine.dss.CktElement.NumPhases()
        kv, delta = engine.number("kV"), engine.text("conn").lower() in ("delta", "ll")
        if kv <= 0:
            raise InputError(f"{kind}.{name} has kV={kv:g}; give it the voltage that it is rated for.")
        # kV is line to line, except across a one-phase device, where it is whatever the terminals see.
        volts = 1000 * kv / (np.sqrt(3) if phases in (2, 3) and not delta else 1)
        for i in range(phases):
            end = nodes[(i + 1) % len(nodes)] if delta else nodes[-1]
            self.legs.append(Leg(kind, name, nodes[i], end, float(volts), 1 / phases, *laws, dropout_pu))
        return [engine.dss.CktElement.BusNames()[0].lower(), phases, "delta" if delta else "wye", kv]
