"""Read the linear elements of a circuit from an engine."""

from collections.abc import Sequence

import numpy as np

from cosim.data.network import Branch
from cosim.opendss.engine import Engine

_BRANCHES = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Fault", "GICTransformer")
_SOURCES = ("Vsource", "Isource")


def node_positions(engine: Engine, nodes: Sequence[str]) -> np.ndarray:
    """Where each of the engine's nodes stands in `nodes`, or -1; and a last -1 for ground."""
    number = {name: i for i, name in enumerate(nodes)}
    return np.array([*(number.get(name, -1) for name in engine.node_names()), -1])


def admittance(engine: Engine) -> np.ndarray:
    """The active element's admittances (conductors × conductors), terminal by terminal."""
    siemens = _complex(engine.dss.CktElement.YPrim())
    return siemens.reshape(2 * [round(len(siemens) ** 0.5)], order="F")


def read_branches(
    engine: Engine, nodes: Sequence[str], kinds: Sequence[str] = _BRANCHES + _SOURCES
) -> tuple[tuple[Branch, ...], np.ndarray]:
    """The linear elements between `nodes`, and the sources' Norton currents into them.

    OpenDSS's own system matrix is of no use here: it includes the loads and inverters.
    """
    return read_elements(engine, nodes, [f"{kind}.{name}" for kind in kinds for name in engine.each(kind)])


def read_elements(
    engine: Engine, nodes: Sequence[str], elements: Sequence[str]
) -> tuple[tuple[Branch, ...], np.ndarray]:
    """As `read_branches`, but only for these elements, which are given as Class.name."""
    position = node_positions(engine, nodes)
    element, branches, amps = engine.dss.CktElement, [], np.zeros(len(nodes), complex)
    for name in elements:
        engine.dss.Circuit.SetActiveElement(name)
        at = position[engine.conductors().ravel()]
        siemens = admittance(engine)
        kept = at >= 0
        if name.partition(".")[0] in _SOURCES:
            norton = siemens @ _complex(element.Voltages()) - _complex(element.Currents())
            np.add.at(amps, at[kept], norton[kept])
        if kept.any():
            branches.append(Branch(name, at[kept], siemens[kept][:, kept]))
    return tuple(branches), amps


def _complex(pairs: Sequence[float]) -> np.ndarray:
    return np.array(pairs, dtype=float).view(complex)
