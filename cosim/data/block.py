"""What OpenDSS gave for consecutive samples."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Block:
    """Each array has a row for each sample. A sample that did not converge holds NaN."""

    converged: np.ndarray
    unsettled: np.ndarray
    """Whether it failed because the inverters kept moving along their curves."""
    hunting: np.ndarray
    """None; or if it failed because controls hunted, a tuple of the elements that they moved."""
    voltage_pu: np.ndarray
    """samples × probes"""
    unbalance_pct: np.ndarray
    """samples × three-phase buses: 100·V−/V+, which is complex."""
    requested_kvar: np.ndarray
    """samples × inverters, as their rule asks"""
    kvar: np.ndarray
    """samples × inverters, as delivered"""
    sensed_pu: np.ndarray
    """samples × inverters"""
    cut_kw: np.ndarray
    """samples × inverters: the PV that the feeder's Volt-Watt took. With no Volt-Watt it has no columns."""
    cut_kw_per_pu: np.ndarray
    """The same shape: how fast each cut grows with the voltage there."""
    losses_kw: np.ndarray
    current_pct: np.ndarray
    """samples × the rated conductors of all elements, or no columns: phasors, in percent of their rating."""
    head_amps: np.ndarray
    """samples × the three phases and the neutral at the feeder's head; or no columns, as above."""
    taps: np.ndarray
    """samples × regulators, in per unit"""
    reversed: np.ndarray
    """samples × regulators: whether it has changed over to its settings for reverse flow."""
    relay_volts: np.ndarray
    """samples × regulators: the compensated voltage that each compares with its vreg, if they act."""
    capacitor_steps: np.ndarray
    """samples × switched capacitors, if their controls act: how many steps are in service."""
    operations: np.ndarray
    """Tap steps and capacitor switchings since the sample before."""

    def __len__(self) -> int:
        return len(self.converged)

    @property
    def vuf_pct(self) -> np.ndarray:
        return np.abs(self.unbalance_pct)

    def take(self, rows: np.ndarray | slice) -> "Block":
        return Block(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, blocks: Iterable["Block"], rows: int) -> "Block":
        """The `rows` of all the blocks. Each is copied as it comes, so that no run is held twice."""
        whole: list[np.ndarray] = []
        done = 0
        for block in blocks:
            parts = [getattr(block, field.name) for field in fields(cls)]
            whole = whole or [np.empty_like(part, shape=(rows, *part.shape[1:])) for part in parts]
            for array, part in zip(whole, parts, strict=True):
                array[done : done + len(block)] = part
            done += len(block)
        return cls(*whole)


def hunting_elements(hunting: np.ndarray) -> list[str]:
    """Each element that is named in the `hunting` of a block, once."""
    return list(dict.fromkeys(element for own in hunting[hunting.astype(bool)] for element in own))
