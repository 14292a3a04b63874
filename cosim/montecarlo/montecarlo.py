"""Run controls over samples on a feeder, in blocks that give the same numbers on any worker."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.data.controls import Controls, GridSetting, Regulation
from cosim.data.inverters import Capability, with_capability
from cosim.data.network import Probes
from cosim.data.regulators import Regulator, TapChanger
from cosim.data.rules import VoltVar
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.feeder.diagnosis import likely_cause
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.block import Block
from cosim.montecarlo.nominal import Nominal
from cosim.montecarlo.stepper import SHAPE_ROWS, Stepper, Stretch
from cosim.opendss import edits
from cosim.workers import Workers, stop_signal

_LEAST_BLOCK_VOLTAGES, _MOST_BLOCK_VOLTAGES = 60_000, 1_000_000
_SETUPS_KEPT = 2
_FEW_NODES = 120
"""With fewer, following curves is mostly Python, and threads only get in each other's way."""


@dataclass(frozen=True)
class _Task:
    key: str
    """The same for tasks that can share an engine."""
    feeder: Feeder
    around: Samples
    commands: tuple[str, ...]
    new_day: tuple[str, ...]
    """Where controls act: the commands that put them back to where each day starts."""
    probes: Probes
    stretch: Stretch


_idle: dict[str, list[Stepper]] = {}
_idle_lock = threading.Lock()


def _run(task: _Task) -> Block:
    with _idle_lock:
        idle = _idle[task.key] = _idle.pop(task.key, [])
        while len(_idle) > _SETUPS_KEPT:
            del _idle[next(iter(_idle))]
        spare = idle.pop() if idle else None
    stepper = spare or Stepper(task.feeder, task.around, task.commands)
    stepper.engine.run(task.new_day)
    block = stepper.run(task.stretch, task.probes, stop_signal())
    # No command takes a regulator out of reverse, or clears what a failed solve has left in the controls.
    if not task.new_day or (block.converged.all() and not block.reversed[-1].any()):
        idle.append(stepper)
    return block


def _block_size(nodes: int) -> int:
    """Enough samples to be worth the set-up of a block, and few enough to keep its arrays small."""
    return max(min(max(SHAPE_ROWS, _LEAST_BLOCK_VOLTAGES // nodes), _MOST_BLOCK_VOLTAGES // nodes), 20)


class MonteCarlo:
    """A feeder whose taps and capacitors start from where they settle at the mean of `samples`."""

    def __init__(self, feeder: Feeder, samples: Samples, probes: Probes) -> None:
        self.feeder, self.probes = feeder, probes
        self.around = Samples(pd.RangeIndex(1), samples.values.mean(axis=0)[None], *samples.wirings)
        self.notes: list[str] = []
        self._states, self._taps = feeder.file_states, feeder.file_taps
        if feeder.grid_controls and not feeder.controls_off:
            self._settle(samples)

    def setting_of(self, device: Regulator | TapChanger) -> float:
        """A regulator's vreg, or the tap that a winding starts from."""
        return (
            device.vreg if isinstance(device, Regulator) else self._taps[device.element][device.winding - 1]
        )

    def states(self, settings: Sequence[GridSetting] = ()) -> list[str]:
        """Commands that set the starting taps and capacitors, then `settings`, with the controls off."""
        return [*self._states, *edits.grid_settings(settings), "Set ControlMode=off"]

    def _new_day(self, controls: Controls) -> list[str]:
        """Commands that make the controls forget the day before, and put the taps and capacitors back.

        They edit no control, because after that OpenDSS numbers all its nodes again.
        """
        taps = [setting for setting in controls.grid_settings if isinstance(setting.device, TapChanger)]
        return [edits.RESET_CONTROLS, *self.states(taps), "Set ControlMode=static"]

    def capability(self, controls: Controls) -> list[str]:
        """Commands that give the inverters the capability that `controls` asks for."""
        inverters = with_capability(self.feeder.inverters, controls.capability)
        if controls.capability is Capability.IEEE1547:
            return edits.ieee_1547(inverters)
        return edits.uncapped(inverters) if controls.capability is Capability.UNLIMITED else []

    def blocks(
        self, samples: Samples, controls: Controls, workers: Workers, loading: bool = False
    ) -> Iterator[Block]:
        """Results for `samples`, in order. Where regulators act, each day starts anew from `states`.

        The `loading` of lines and transformers is worked out only if it is asked for.
        """
        commands, hours = [*self.states(controls.grid_settings), *self.capability(controls)], None
        size = _block_size(len(self.feeder.grid.nodes))
        starts, new_day = np.arange(0, len(samples), size), list[str]()
        if controls.regulation is Regulation.ACTIVE and self.feeder.grid_controls:
            new_day = self._new_day(controls)
            day = samples.index.normalize()
            hours = np.asarray((samples.index - day) / pd.Timedelta(hours=1))
            starts = np.flatnonzero(np.append(True, day[1:] != day[:-1]))
        period, inverters = (
            controls.period_of(samples.index),
            with_capability(self.feeder.inverters, controls.capability),
        )
        key = self._key(commands + new_day)
        shared = (key, self.feeder, self.around, tuple(commands), tuple(new_day), self.probes)
        stretches = (
            Stretch(
                samples.take(rows),
                inverters,
                controls.rules,
                period[rows],
                None if hours is None else hours[rows],
                loading,
            )
            for rows in map(slice, starts, [*starts[1:], len(samples)])
        )
        tasks = (_Task(*shared, stretch) for stretch in stretches)
        in_python = isinstance(controls.rules[0], VoltVar) and len(self.feeder.grid.nodes) < _FEW_NODES
        return map(_run, tasks) if in_python and workers.are_threads else workers.map(_run, tasks)

    def nominal(self, samples: Samples, settings: Sequence[GridSetting] = ()) -> Nominal:
        """The operating point at the mean of `samples`."""
        return Nominal(self.feeder, samples.mean(self.feeder.inverters), self.states(settings))

    def no_power_flow(self) -> InputError:
        """The error for when no sample converges."""
        cause = likely_cause(self.feeder.grid, self.around)
        return InputError(f"{self.feeder.path}: OpenDSS found no power flow for any sample. {cause}")

    def _key(self, commands: list[str]) -> str:
        around = self.around
        digest = hashlib.sha256(repr((self.feeder.fingerprint, commands)).encode())
        digest.update(around.values.tobytes())
        digest.update(repr([wiring.driven() for wiring in around.wirings]).encode())
        return digest.hexdigest()

    def _settle(self, samples: Samples) -> None:
        stepper = Stepper(self.feeder, samples.mean(self.feeder.inverters), [])
        # Controls that go by the clock take noon's state.
        stepper.engine.command("Set ControlMode=static Hour=12")
        if not stepper.engine.solve([edits.TOLERANCE_PU]):
            self.notes.append(
                "The controls did not settle at the mean load; they are frozen where they stopped."
            )
        self._states, self._taps = edits.control_states(stepper.engine), stepper.engine.all_taps()
