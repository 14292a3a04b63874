"""The regulator settings and taps that the method may choose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.data.controls import GridSetting, Regulation
from cosim.data.regulators import Regulator, TapChanger
from cosim.errors import InputError, suggestion
from cosim.montecarlo.montecarlo import MonteCarlo

_VREG_RANGE_VOLTS = 6.0
_VREG_STEP_VOLTS = 0.1
_LEAST_VREG_CHANGE_VOLTS = 0.5


@dataclass(frozen=True)
class Lever:
    """A regulator's vreg, in volts, or a tap, in per unit."""

    device: Regulator | TapChanger
    was: float
    positions: np.ndarray
    """The values that it can take, rising. `was` is among them."""
    dearness: float = 1.0
    """A factor on the price of moving it."""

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

    def at(self, value: float) -> GridSetting:
        return GridSetting(self.device, self.was, float(value))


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
        devices.append(feeder.grid.off_load_taps[name])
    return [_lever(device, monte_carlo.setting_of(device)) for device in dict.fromkeys(devices)]


def _lever(device: Regulator | TapChanger, was: float) -> Lever:
    if isinstance(device, Regulator):
        steps = np.arange(-1, 2 * _VREG_RANGE_VOLTS / _VREG_STEP_VOLTS + 2)
        grid = round(was - _VREG_RANGE_VOLTS, 1) + _VREG_STEP_VOLTS * steps
        grid = grid[np.abs(grid - was) < _VREG_RANGE_VOLTS + 1e-9]
    else:
        count = round((device.highest - device.lowest) / device.step) + 1 if device.step > 0 else 0
        grid = np.linspace(device.lowest, device.highest, count)
    return Lever(device, was, np.union1d(grid[np.abs(grid - was) > 1e-7].round(9), [was]))
