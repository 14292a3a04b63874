"""Read regulator controls and tap changers from an engine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.data.regulators import Regulator, Relay, Reverse, TapChanger
from cosim.opendss import edits
from cosim.opendss.branches import node_positions
from cosim.opendss.engine import Engine

_UNSTATED_RANGE, _UNSTATED_STEPS = (0.9, 1.1), 32
"""OpenDSS's defaults, which describe a step regulator."""
_OFF_LOAD_RANGE, _OFF_LOAD_STEP = (0.95, 1.05), 0.025
"""The usual taps of a distribution transformer: two steps of 2.5 % each way."""


def read_regulators(engine: Engine, nodes: Sequence[str]) -> tuple[Regulator, ...]:
    """The enabled RegControls whose transformers are live."""
    position = node_positions(engine, nodes)
    found = (_regulator(engine, name, position) for name in list(engine.each("RegControl")))
    return tuple(regulator for regulator in found if regulator)


def read_off_load_taps(engine: Engine) -> dict[str, TapChanger]:
    """The off-load tap changer of each transformer, by the transformer's name.

    It is on the winding whose taps the file describes. Failing that, it is on one whose tap is not at 1,
    or else on that with the highest kV.
    """
    changers = {}
    for kind in ("Transformer", "AutoTrans"):
        for name in list(engine.each(kind)):
            claims = {
                changer: (_describes_taps(changer), engine.number("tap") != 1, engine.number("kV"))
                for changer in _windings(engine, kind, name)
            }
            changers[name] = _off_load(max(claims, key=claims.__getitem__))
    return changers


def _windings(engine: Engine, kind: str, name: str) -> Iterator[TapChanger]:
    """Make each winding of a transformer the active one, and yield its taps as OpenDSS has them."""
    engine.dss.Circuit.SetActiveElement(f"{kind}.{name}")
    for winding in range(1, engine.dss.CktElement.NumTerminals() + 1):
        if kind == "Transformer":  # unlike an Edit, this leaves the matrix as it is
            engine.dss.Transformers.Name(name)
            engine.dss.Transformers.Wdg(winding)
        else:
            engine.command(edits.edit(kind, name, f"wdg={winding}"))
        lowest, highest = engine.number("MinTap"), engine.number("MaxTap")
        step = (highest - lowest) / max(engine.number("NumTaps"), 1)
        yield TapChanger(kind, name, winding, lowest, highest, step)


def _describes_taps(changer: TapChanger) -> bool:
    return _states_range(changer) or _states_steps(changer)


def _states_range(changer: TapChanger) -> bool:
    lowest, highest = _UNSTATED_RANGE
    return not (_is_close(changer.lowest, lowest) and _is_close(changer.highest, highest))


def _states_steps(changer: TapChanger) -> bool:
    return not _is_close(changer.highest - changer.lowest, _UNSTATED_STEPS * changer.step)


def _is_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-5)


def _off_load(changer: TapChanger) -> TapChanger:
    """The tap changer, with the usual range and step of off-load taps wherever the file states none."""
    if _states_steps(changer):
        return changer
    if not _states_range(changer):
        return replace(changer, lowest=_OFF_LOAD_RANGE[0], highest=_OFF_LOAD_RANGE[1], step=_OFF_LOAD_STEP)
    span = changer.highest - changer.lowest
    return replace(changer, step=span / max(round(span / _OFF_LOAD_STEP), 1))


def _regulator(engine: Engine, name: str, position: np.ndarray) -> Regulator | None:
    """A RegControl, or None if its transformer is disabled or dead. `position` is from `node_positions`."""
    dss, number = engine.dss, engine.number
    dss.Circuit.SetActiveElement(f"RegControl.{name}")
    transformer = engine.text("transformer").lower()
    transformer = transformer.removeprefix("transformer.").removeprefix("autotrans.")
    kind = "Transformer" if transformer in engine.names("Transformer") else "AutoTrans"
    changers = list(_windings(engine, kind, transformer))
    if not dss.CktElement.Enabled():
        return None
    terminals, phases = position[engine.conductors()], dss.CktElement.NumPhases()
    conns, turn = engine.array("conns"), _delta_direction(engine)

    dss.Circuit.SetActiveElement(f"RegControl.{name}")
    terminal, remote = int(number("winding")), bool(engine.text("bus"))
    winding_nodes = terminals[terminal - 1]
    if winding_nodes.max() < 0:
        return None
    sensing = position[engine.conductors()[0]] if remote else winding_nodes
    choice = engine.text("PTphase").lower()
    picked = range(phases) if choice in ("max", "min") else [min(int(choice), phases) - 1]

    def other_end(phase: int) -> int:
        """The node that the control measures this phase against."""
        if conns[terminal - 1].lower() in ("delta", "ll"):
            other = (phase + turn) % 3 if phases > 1 else 1
            return int(sensing[other % len(sensing)])
        if remote:
            return -1
        return int(winding_nodes[phase + phases] if kind == "AutoTrans" else winding_nodes[-1])

    def relay(prefix: str, magnitude: str) -> Relay:
        """The settings for one direction of power. `magnitude` is the name of its LDC_Z property."""
        settings = Relay(number(prefix + "Vreg"), number(prefix + "Band"))
        # OpenDSS compensates in reverse only if the forward settings ask for compensation.
        if remote or not any(number(prop) for prop in ("R", "X", "LDC_Z")):
            return settings
        if number("LDC_Z"):
            return replace(settings, magnitude=number(magnitude) / number("CTprim"))
        return replace(
            settings, impedance=complex(number(prefix + "R"), number(prefix + "X")) / number("CTprim")
        )

    reverse = Reverse.AS_FORWARD
    if not remote and (engine.flag("cogen") or engine.flag("reversible")):
        regulates = engine.flag("cogen") and not engine.flag("revNeutral")
        reverse = Reverse.COGEN if regulates else Reverse.LETS_GO
    return Regulator(
        name=name,
        changer=changers[int(number("TapWinding")) - 1],
        moves=number("MaxTapChange") > 0,
        sensed=tuple((int(sensing[phase % len(sensing)]), other_end(phase)) for phase in picked),
        picks_highest=choice == "max",
        pt_ratio=number("RemotePTRatio" if remote else "PTratio"),
        terminal=terminal,
        conductors=tuple((terminal - 1) * len(winding_nodes) + phase for phase in picked),
        forward=relay("", "LDC_Z"),
        backward=relay("rev", "rev_Z"),
        reverse=reverse,
        reverse_kw=number("revThreshold"),
    )


def _delta_direction(engine: Engine) -> int:
    """Whether the active transformer's delta windings run to the next phase (1) or the one before (-1)."""
    first, second = (conn.lower() in ("delta", "ll") for conn in engine.array("conns")[:2])
    if first == second:
        return 1
    kvs = [float(kv) for kv in engine.array("kVs")]
    high_side_is_delta = first if kvs[0] >= kvs[1] else second
    leads = engine.text("LeadLag").lower() in ("lead", "euro")
    return 1 if high_side_is_delta == leads else -1
