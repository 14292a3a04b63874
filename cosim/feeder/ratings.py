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


def read_ratings(engine: Engine, given_amps: Collection[str]) -> dict[str, Rating]:
    """Every transformer, and each line that the file rates. That includes `given_amps`, at the default."""
    element, ratings = engine.dss.CktElement, {}
    for kind in ("Transformer", "AutoTrans"):
        for name in engine.each(kind):
            if ((amps := _winding_amps(engine)) > 0).all():
                ratings[f"{kind}.{name}"] = _transformer_rating(engine, kind, amps)
    for name in engine.each("Line"):
        is_default = (element.NormalAmps(), element.EmergAmps()) == _UNRATED_LINE_AMPS
        is_stated = any(
            own in given_amps for own in (f"Line.{name}", f"LineCode.{engine.text('linecode')}", "")
        )
        if element.NormalAmps() > 0 and (is_stated or not is_default):
            phases = _conductors(engine)[0, : element.NumPhases()]
            ratings[f"Line.{name}"] = Rating(100 / element.NormalAmps() * phases, _buses(engine))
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
    if phases == 1 and len(nodes) == 3 and len(np.intersect1d(nodes[1], nodes[2])) == 1:
        _, one_half, other_half = _buses(engine)
        if one_half == other_half:
            kva[1:] = np.minimum(kva[1:], kva[0] / 2)
    return engine.number("NormHkVA") * kva / kva[0] / (phases * kv / (_ROOT3 if phases > 1 else 1))


def _conductors(engine: Engine) -> np.ndarray:
    """By terminal and conductor of the active element: the row that picks its current out of them all."""
    terminals, width = engine.dss.CktElement.NumTerminals(), engine.dss.CktElement.NumConductors()
    return np.eye(terminals * width).reshape(terminals, width, -1)


def _transformer_rating(engine: Engine, kind: str, amps: np.ndarray) -> Rating:
    """`amps` is the normal current at each terminal."""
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
    """What it sees at no load, over its rating."""


def misfed_winding(engine: Engine, idle_volts: Mapping[str, complex], sections: Mapping[str, Section]) -> str:
    """A sentence on a transformer that is fed far from its rated voltage, or "". Voltages go by node."""
    windings = list(_windings(engine, idle_volts, sections))
    sound = [winding for winding in windings if 1 / _WRONG_VOLTAGE < winding.pu < _WRONG_VOLTAGE]
    suppliers, well_fed = {w.section: w for w in reversed(sound)}, {winding.element for winding in sound}
    for winding in windings:
        supplier = suppliers.get(winding.section)
        if supplier and winding.pu > 0.001 and winding.element not in well_fed:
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
    """The sources count as windings, and come first."""
    names = engine.node_names()
    volts = np.array([*(idle_volts.get(name, 0) for name in names), 0])
    for kind in ("Vsource", "Transformer"):
        for name in engine.each(kind):
            if kind == "Vsource":
                first = names[engine.conductors()[0].max()]
                yield _Winding(f"Vsource.{name}", sections[bus_of(first)], engine.number("basekv"), 1.0)
                continue
            for nodes, kv in zip(engine.conductors(), map(float, engine.array("kVs")), strict=True):
                across = np.abs(volts[nodes][:, None] - volts[nodes]).max()
                yield _Winding(
                    f"{kind}.{name}", sections[bus_of(names[nodes.max()])], kv, across / (1000 * kv)
                )
