"""What lines and transformer windings are rated for, and windings that get quite another voltage."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cosim.data.network import Rating, bus_of
from cosim.feeder.bases import Section
from cosim.opendss.engine import Engine

_ROOT3 = float(np.sqrt(3))
_UNRATED_LINE_AMPS = (400, 600)
"""OpenDSS's defaults, normal and emergency."""
_WRONG_VOLTAGE = 1.3
"""No tap explains a larger ratio between a winding's voltage and its rating."""
_UNFED_PU = 0.001
"""A winding below this is switched off, not fed wrongly."""


def read_ratings(engine: Engine, rated_at_the_default: Collection[str]) -> dict[str, Rating]:
    """The rating of every transformer, and of each line that the file rates, by Class.name.

    A line at OpenDSS's default counts as unrated, unless it or its LineCode is `rated_at_the_default`.
    """
    element, ratings = engine.dss.CktElement, {}
    for kind in ("Transformer", "AutoTrans"):
        for name in engine.each(kind):
            amps = _winding_amps(engine)
            if (amps > 0).all():
                ratings[f"{kind}.{name}"] = _transformer_rating(engine, kind, amps)
    for name in engine.each("Line"):
        normal_amps = element.NormalAmps()
        if (normal_amps, element.EmergAmps()) == _UNRATED_LINE_AMPS:
            stated_by = (f"Line.{name}", f"LineCode.{engine.text('linecode')}")
            if not any(source in rated_at_the_default for source in stated_by):
                continue
        if normal_amps > 0:
            phases = _conductors(engine)[0, : element.NumPhases()]
            ratings[f"Line.{name}"] = Rating(100 / normal_amps * phases, _buses(engine))
    return ratings


def _buses(engine: Engine) -> tuple[str, ...]:
    return tuple(bus.lower().partition(".")[0] for bus in engine.dss.CktElement.BusNames())


def _winding_amps(engine: Engine) -> np.ndarray:
    """The normal current at each terminal of the active transformer.

    OpenDSS rates only the first, from NormHkVA. The others get the same margin over their own kVA.
    """
    phases, nodes = engine.dss.CktElement.NumPhases(), engine.conductors()
    kva, kv = (np.array(engine.array(prop), float) for prop in ("kVAs", "kVs"))
    # Files give each half of a centre-tapped winding the whole kVA, since their impedances are on that base.
    if phases == 1 and len(nodes) == 3 and len(set(nodes[1].tolist()) & set(nodes[2].tolist())) == 1:
        _, one_half, other_half = _buses(engine)
        if one_half == other_half:
            kva[1:] = np.minimum(kva[1:], kva[0] / 2)
    return engine.number("NormHkVA") * kva / kva[0] / (phases * kv / (_ROOT3 if phases > 1 else 1))


def _conductors(engine: Engine) -> np.ndarray:
    """By terminal and conductor of the active element: the row that picks its current out of them all."""
    terminals, width = engine.dss.CktElement.NumTerminals(), engine.dss.CktElement.NumConductors()
    return np.eye(terminals * width).reshape(terminals, width, -1)


def _transformer_rating(engine: Engine, kind: str, amps: np.ndarray) -> Rating:
    """The rating of the active transformer, whose normal current at each terminal is `amps`."""
    phases, conductors, rows = engine.dss.CktElement.NumPhases(), _conductors(engine), []
    if kind == "AutoTrans":
        # The low-voltage terminal carries the currents of the series and the common winding.
        conductors[1, :phases] += conductors[0, phases:]
    for terminal, conn, normal in zip(conductors[:, :phases], engine.array("conns"), amps, strict=True):
        rows.append(100 / normal * terminal)
        if phases == 3 and conn.lower() in ("delta", "ll"):
            # The coil between two terminals carries a third of their difference, and is rated at 1/√3.
            rows.append(100 / (normal / _ROOT3) * (terminal - np.roll(terminal, 1, axis=0)) / 3)
    return Rating(np.vstack(rows), _buses(engine))


class _Winding(NamedTuple):
    element: str
    section: Section
    kv: float
    pu: float
    """Its voltage at no load, over its rating."""


def misfed_winding(engine: Engine, idle_volts: Mapping[str, complex], sections: Mapping[str, Section]) -> str:
    """A sentence on a transformer that is fed far from its rated voltage, or "" if there is none."""
    windings = list(_windings(engine, idle_volts, sections))
    sound = [winding for winding in windings if 1 / _WRONG_VOLTAGE < winding.pu < _WRONG_VOLTAGE]
    suppliers = {winding.section: winding for winding in reversed(sound)}  # the first in each section
    well_fed = {winding.element for winding in sound}
    for winding in windings:
        supplier = suppliers.get(winding.section)
        if supplier and winding.pu > _UNFED_PU and winding.element not in well_fed:
            what, prop = (
                ("source", "basekv") if supplier.element.startswith("Vsource.") else ("winding", "kV")
            )
            return (
                f"The {supplier.kv:g} kV {what} of {supplier.element} feeds the {winding.kv:g} kV winding of "
                f"{winding.element}, at {winding.pu:.2f} times its rating. Correct that {prop}, or the "
                "winding's kV."
            )
    return ""


def _windings(
    engine: Engine, idle_volts: Mapping[str, complex], sections: Mapping[str, Section]
) -> Iterator[_Winding]:
    """Every transformer winding, after the sources, which count as windings too."""
    names = engine.node_names()
    volts = np.array([*(idle_volts.get(name, 0) for name in names), 0])
    for name in engine.each("Vsource"):
        section = sections[bus_of(names[engine.conductors()[0].max()])]
        yield _Winding(f"Vsource.{name}", section, engine.number("basekv"), 1.0)
    for name in engine.each("Transformer"):
        for nodes, kv in zip(engine.conductors(), map(float, engine.array("kVs")), strict=True):
            section = sections[bus_of(names[nodes.max()])]
            across = np.abs(volts[nodes][:, None] - volts[nodes]).max()
            yield _Winding(f"Transformer.{name}", section, kv, across / (1000 * kv))
