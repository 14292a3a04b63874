"""Tap changers and the regulator controls that move them, as plain data."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np


@dataclass(frozen=True)
class TapChanger:
    """The taps of one winding, in per unit. Windings count from 1."""

    kind: str
    """Transformer or AutoTrans."""
    name: str
    winding: int
    lowest: float
    highest: float
    step: float

    @property
    def element(self) -> str:
        return f"{self.kind}.{self.name}"


class Reverse(Enum):
    """What a regulator does while power flows back through it."""

    AS_FORWARD = auto()
    COGEN = auto()
    """It still regulates its load side, with its reverse settings."""
    LETS_GO = auto()
    """It returns to neutral, or turns to regulate its source side, which it cannot move."""


@dataclass(frozen=True)
class Relay:
    """The settings for one direction of flow. It holds |V/PT + `impedance`·I| − `magnitude`·|I| at `vreg`.

    I flows into the transformer, in primary amperes; the rest is in volts at the relay.
    """

    vreg: float
    band: float
    impedance: complex = 0j
    magnitude: float = 0.0


@dataclass(frozen=True)
class Regulator:
    """A RegControl. Node numbers are positions in `Network.nodes`; -1 is ground."""

    name: str
    changer: TapChanger
    moves: bool
    """False if MaxTapChange=0 holds it still."""
    sensed: tuple[tuple[int, int], ...]
    """The pairs of nodes across which its relay may measure. There are several if it picks a phase."""
    picks_highest: bool
    pt_ratio: float
    terminal: int
    """The terminal of the transformer at which it measures current, counted from 1."""
    conductors: tuple[int, ...]
    """The conductor in which it measures, for each of `sensed`, counted from 0 over all terminals."""
    forward: Relay
    backward: Relay
    reverse: Reverse
    reverse_kw: float
    """The flow past which it takes the direction to have changed."""

    @property
    def vreg(self) -> float:
        return self.forward.vreg

    def phase(self, volts: np.ndarray) -> np.ndarray:
        """Which of `sensed` it measures, given node voltages (… × nodes, with a last zero for ground)."""
        starts, ends = np.array(self.sensed).T
        sizes = np.abs(volts[..., starts] - volts[..., ends])
        return np.argmax(sizes if self.picks_highest else -sizes, axis=-1)


@dataclass(frozen=True)
class TapModel:
    """A transformer's admittance between `nodes` at its present tap, and the derivative by that tap."""

    changer: TapChanger
    conductors: np.ndarray
    """Those that are not grounded, counted from 0 over all terminals."""
    nodes: np.ndarray
    siemens: np.ndarray
    siemens_per_tap: np.ndarray
    rated: slice
    """Where its rated conductors stand among the feeder's."""
    percent_per_tap: np.ndarray
    """Those conductors × `nodes`: the derivative by the tap of what gives their currents from the volts."""
