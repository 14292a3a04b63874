"""The regulator settings and taps that the method may choose."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.data.controls import GridSetting, Regulation
from cosim.data.regulators import Regulator, TapChanger
from cosim.errors import InputError, suggestion
from cosim.montecarlo.montecarlo import MonteCarlo

_VREG_RANGE_VOLTS = 6.0
_WIDEST_VREG_RANGE_VOLTS = 12.0
_VREG_STEP_VOLTS = 0.1
_LEAST_VREG_CHANGE_VOLTS = 0.5


class Partner(NamedTuple):
    """A tap that must move with another, or else a current would circulate between their transformers."""

    changer: TapChanger
    was: float
    sign: int
    """-1 if it is on the other side's winding, and so moves the other way."""


@dataclass(frozen=True)
class Lever:
    """A regulator's vreg, in volts, or a tap, in per unit."""

    device: Regulator | TapChanger
    was: float
    positions: np.ndarray
    """The values that it can take, rising. `was` is among them."""
    dearness: float = 1.0
    """A factor on the price of moving it."""
    partners: tuple[Partner, ...] = ()

    @property
    def per_unit(self) -> float:
        """The change in it that moves the voltage by 1 pu."""
        return self.was if isinstance(self.device, Regulator) else 1.0

    def nearest(self, value: float) -> np.ndarray:
        """Its two positions nearest to `value`, the nearer first."""
        return self.positions[np.argsort(np.abs(self.positions - value), kind="stable")[:2]]

    def without_small_changes(self) -> "Lever":
        """A vreg that moves by a small part of its dead band is not worth a visit. Every tap is."""
        if isinstance(self.device, TapChanger):
            return self
        moved = np.abs(self.positions - self.was)
        return replace(
            self, positions=self.positions[(moved == 0) | (moved > _LEAST_VREG_CHANGE_VOLTS - 1e-9)]
        )

    def with_room_beyond(self, value: float) -> "Lever":
        """A vreg that is at the end of the usual range gets a wider one. A tap has no more than it has."""
        if isinstance(self.device, TapChanger) or self.positions[0] < value < self.positions[-1]:
            return self
        return replace(self, positions=np.union1d(self.positions, _beyond_the_usual_range(self.was)))

    def at(self, value: float) -> list[GridSetting]:
        """Its own setting, and those of its partners."""
        moved = value - self.was
        others = [
            GridSetting(own.changer, own.was, round(own.was + own.sign * moved, 9) if moved else own.was)
            for own in self.partners
        ]
        return [GridSetting(self.device, self.was, float(value)), *others]


def find_levers(
    monte_carlo: MonteCarlo, regulation: Regulation, regulators: bool, taps: Sequence[str]
) -> list[Lever]:
    feeder, devices = monte_carlo.feeder, list[Regulator | TapChanger]()
    if regulators:
        if not feeder.grid.regulators:
            message = f"regulators: {feeder.path} has no enabled, live RegControl to set"
            if feeder.grid.transformer_buses:
                message += "; to choose a transformer's off-load tap, use --taps NAME"
            raise InputError(f"{message}.")
        acting = [r for r in feeder.grid.regulators if r.moves and regulation is Regulation.ACTIVE]
        moving = {regulator.changer for regulator in acting}
        devices += [*acting, *(r.changer for r in feeder.grid.regulators if r.changer not in moving)]
    levers = [_lever(device, monte_carlo.setting_of(device)) for device in dict.fromkeys(devices)]
    moved_by = {regulator.changer.name: regulator.name for regulator in feeder.grid.regulators}
    for written in taps:
        name = written.removeprefix("transformer.").removeprefix("autotrans.")
        if name not in feeder.grid.transformer_buses:
            known = [name for name in feeder.grid.transformer_buses if name not in moved_by]
            raise InputError(
                f"taps: {feeder.path} has no live transformer '{name}' ({suggestion(name, known)})."
            )
        if name in moved_by:
            raise InputError(
                f"taps: the tap of '{name}' belongs to RegControl.{moved_by[name]}; use --regulators."
            )
        changer = feeder.grid.off_load_taps[name]
        if not any(setting.device == changer for lever in levers for setting in lever.at(lever.was)):
            levers.append(_off_load_tap(changer, monte_carlo, moved_by))
    return levers


def _off_load_tap(changer: TapChanger, monte_carlo: MonteCarlo, regulated: Collection[str]) -> Lever:
    """The lever of a tap. Transformers in parallel move with it, so it keeps to positions that they have."""
    grid, lever = monte_carlo.feeder.grid, _lever(changer, monte_carlo.setting_of(changer))
    partners, positions = [], lever.positions
    for name in grid.parallels.of(changer.name):
        if name not in regulated:
            other = grid.off_load_taps[name]
            sign = 1 if grid.parallels.side(other) == grid.parallels.side(changer) else -1
            own = _lever(other, monte_carlo.setting_of(other))
            followed = lever.was + sign * (own.positions - own.was)
            positions = positions[np.isclose(positions[:, None], followed, atol=1e-6).any(axis=1)]
            partners.append(Partner(other, own.was, sign))
    return replace(lever, positions=positions, partners=tuple(partners))


def _lever(device: Regulator | TapChanger, was: float) -> Lever:
    if isinstance(device, Regulator):
        grid = _vregs(was, _VREG_RANGE_VOLTS)
    else:
        count = round((device.highest - device.lowest) / device.step) + 1 if device.step > 0 else 0
        grid = np.linspace(device.lowest, device.highest, count)
    return Lever(device, was, np.union1d(grid[np.abs(grid - was) > 1e-7].round(9), [was]))


def _vregs(was: float, range_volts: float) -> np.ndarray:
    steps = np.arange(-1, 2 * range_volts / _VREG_STEP_VOLTS + 2)
    grid = round(was - range_volts, 1) + _VREG_STEP_VOLTS * steps
    return grid[np.abs(grid - was) < range_volts + 1e-9]


def _beyond_the_usual_range(was: float) -> np.ndarray:
    grid = _vregs(was, _WIDEST_VREG_RANGE_VOLTS).round(9)
    return grid[np.abs(grid - was) > _VREG_RANGE_VOLTS]
