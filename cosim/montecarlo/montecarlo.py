"""Run controls over samples on a feeder, in blocks that give the same numbers on any worker."""

import copy
import hashlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import numpy as np
import pandas as pd

from cosim.data.block import Block
from cosim.data.controls import Controls, GridSetting, Regulation
from cosim.data.inverters import with_capability
from cosim.data.moves import Move
from cosim.data.network import Probes
from cosim.data.regulators import Regulator, TapChanger
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.feeder.diagnosis import likely_cause
from cosim.feeder.feeder import Feeder
from cosim.montecarlo import timeline
from cosim.montecarlo.curve_follower import needs_following
from cosim.montecarlo.nominal import Nominal
from cosim.montecarlo.restless import restless_controls
from cosim.montecarlo.stepper import Stepper, Stretch
from cosim.opendss import edits
from cosim.opendss.states import ControlStates
from cosim.workers import Workers, stop_signal

_USUAL_BLOCK_SAMPLES = 360
_LEAST_BLOCK_VOLTAGES, _MOST_BLOCK_VOLTAGES = 60_000, 1_000_000
_SETUPS_KEPT = 2
_FEW_FAILURES = 10
_FEW_NODES = 120
"""With fewer nodes, following curves is mostly Python, and threads only get in each other's way."""


@dataclass(frozen=True)
class _Setup:
    """How to build an engine. Those with the same `key` can be shared."""

    key: str
    feeder: Feeder
    around: Samples
    commands: tuple[str, ...]
    probes: Probes


@dataclass(frozen=True)
class _LeadIn:
    """What comes before a stretch in which the controls act."""

    reset: tuple[str, ...]
    """Commands that make a used engine forget its past. They edit no control: that renumbers the nodes."""
    stretch: Stretch
    in_gap: tuple[str, ...]
    """Commands for the gap between the two stretches."""


_Task = tuple[_Setup, _LeadIn | None, Stretch]

_idle: dict[str, list[Stepper]] = {}
_idle_lock = threading.Lock()


def _borrow(setup: _Setup) -> tuple[Stepper, list[Stepper]]:
    """An engine, and the list to put it back on."""
    with _idle_lock:
        idle = _idle[setup.key] = _idle.pop(setup.key, [])
        while len(_idle) > _SETUPS_KEPT:
            del _idle[next(iter(_idle))]
        spare = idle.pop() if idle else None
    return spare or Stepper(setup.feeder, setup.around, setup.commands), idle


def _lead(stepper: Stepper, lead_in: _LeadIn, probes: Probes) -> tuple[ControlStates, Block]:
    stepper.engine.run(lead_in.reset)
    block = stepper.run(lead_in.stretch, probes, stop_signal())
    stepper.engine.run(lead_in.in_gap)
    return ControlStates.read(stepper.engine), block


def _leaves_no_trace(block: Block) -> bool:
    """No command takes a regulator out of reverse, or clears what a failed solve has left in the controls."""
    return bool(block.converged.all() and not block.reversed[-1].any())


def _run(task: _Task) -> Block:
    setup, lead_in, stretch = task
    stepper, idle = _borrow(setup)
    if lead_in is None:
        block, reusable = stepper.run(stretch, setup.probes, stop_signal()), True
    else:
        states, before = _lead(stepper, lead_in, setup.probes)
        stepper.engine.run([edits.RESET_CONTROLS, *states.commands()])  # as a replay starts the stretch
        block = stepper.run(stretch, setup.probes, stop_signal())
        reusable = _leaves_no_trace(before) and _leaves_no_trace(block)
    if reusable:
        idle.append(stepper)
    return block


def _block_size(nodes: int) -> int:
    """Enough samples to be worth the set-up of a block, and few enough to keep its arrays small."""
    size = max(_USUAL_BLOCK_SAMPLES, _LEAST_BLOCK_VOLTAGES // nodes)
    return max(min(size, _MOST_BLOCK_VOLTAGES // nodes), 20)


def _mean_sample(samples: Samples) -> Samples:
    return Samples(pd.RangeIndex(1), samples.values.mean(axis=0)[None], *samples.wirings)


class MonteCarlo:
    """A feeder whose taps and capacitors start from where they settle at the mean of `samples`."""

    def __init__(self, feeder: Feeder, samples: Samples, probes: Probes) -> None:
        self.feeder, self.probes = feeder, probes
        self.around = _mean_sample(samples)
        self.notes: list[str] = []
        self._most_failures = np.inf
        self._states, self._taps = feeder.file_states, feeder.file_taps
        if feeder.grid_controls and not feeder.controls_off:
            self._settle(samples)

    def setting_of(self, device: Regulator | TapChanger) -> float:
        """A regulator's vreg, or the tap that a winding starts from."""
        return (
            device.vreg if isinstance(device, Regulator) else self._taps[device.element][device.winding - 1]
        )

    def states(self, settings: Sequence[GridSetting] = ()) -> list[str]:
        """Commands that set the settled taps and capacitors, then `settings`, with the controls off."""
        return [*self._states.commands(), *edits.grid_settings(settings), "Set ControlMode=off"]

    def controls_act(self, controls: Controls) -> bool:
        return controls.regulation is Regulation.ACTIVE and bool(self.feeder.grid_controls)

    def blocks(
        self, samples: Samples, controls: Controls, workers: Workers, loading: bool = False
    ) -> Iterator[Block]:
        """Results for `samples`, in order. The `loading` of elements is worked out only on request."""
        return self._map(self._tasks(samples, controls, loading), controls, workers)

    def unbroken_blocks(
        self, samples: Samples, controls: Controls, start: ControlStates, loading: bool
    ) -> Iterator[Block]:
        """As `blocks`, for controls that act: one run in this thread, from the positions in `start`.

        That is what plain OpenDSS gives. In stretches, a regulator may come to rest a step away from it.
        """
        setup = self._setup(controls)
        stepper = Stepper(setup.feeder, setup.around, setup.commands)
        taps = [setting for setting in controls.grid_settings if isinstance(setting.device, TapChanger)]
        at_first = [*start.commands(), *edits.grid_settings(taps)]
        stepper.engine.run([edits.RESET_CONTROLS, *at_first, "Set ControlMode=static"])
        for number, (_, lead_in, stretch) in enumerate(self._tasks(samples, controls, loading)):
            if number and lead_in:
                stepper.engine.run(lead_in.in_gap)
            yield stepper.run(stretch, self.probes, stop_signal())

    def runs(
        self, samples: Samples, trials: Sequence[Controls], workers: Workers, loading: bool = False
    ) -> Iterator[Block]:
        """The whole run of each of some controls, in order. Short runs then keep all the workers busy."""
        tasks = chain.from_iterable(self._tasks(samples, controls, loading) for controls in trials)
        blocks = self._map(tasks, trials[0], workers)
        for controls in trials:
            yield Block.join(islice(blocks, len(self._starts(samples, controls))), len(samples))

    def watching(self, probes: Probes) -> "MonteCarlo":
        """A copy that measures at other places."""
        other = copy.copy(self)
        other.probes = probes
        return other

    def giving_up_early(self) -> "MonteCarlo":
        """A copy whose runs with acting controls raise `TooManyFailures` if a stretch has more than a few.

        A sample in which a control hunts takes many times as long as any other.
        """
        other = copy.copy(self)
        other._most_failures = _FEW_FAILURES
        return other

    def with_more_inverters(self, feeder: Feeder, samples: Samples) -> "MonteCarlo":
        """A copy for this feeder with inverters added. Its taps and capacitors start from where ours do."""
        other = copy.copy(self)
        other.feeder, other.around = feeder, _mean_sample(samples)
        return other

    def starting_states(
        self, samples: Samples, controls: Controls, start: int = 0, hour: float | None = None
    ) -> ControlStates:
        """Where the lead-in to row `start` leaves taps and capacitors: at its time, or else at `hour`."""
        if not self.controls_act(controls):
            return self._states
        stepper, idle = _borrow(self._setup(controls))
        inverters = with_capability(self.feeder.inverters, controls.capability)
        states, block = _lead(stepper, self._lead_in(samples, controls, inverters, start, hour), self.probes)
        if _leaves_no_trace(block):
            idle.append(stepper)
        return states

    def nominal(
        self, samples: Samples, settings: Sequence[GridSetting] = (), moves: Sequence[Move] = ()
    ) -> Nominal:
        """The operating point at the mean of `samples`."""
        return Nominal(self.feeder.moved(moves), samples.mean(self.feeder.inverters), self.states(settings))

    def no_power_flow(self) -> InputError:
        """The error for when no sample converges."""
        _, fault = self._at_rest(self.around)
        cause = fault or likely_cause(self.feeder.grid, self.around)
        return InputError(f"{self.feeder.path}: OpenDSS found no power flow for any sample. {cause}")

    def _starts(self, samples: Samples, controls: Controls) -> list[int]:
        """The first row of each block."""
        if self.controls_act(controls):
            return timeline.stretch_starts(samples.index, len(self.feeder.grid.nodes)).tolist()
        return list(range(0, len(samples), _block_size(len(self.feeder.grid.nodes))))

    def _tasks(self, samples: Samples, controls: Controls, loading: bool) -> Iterator[_Task]:
        setup, acting = self._setup(controls), self.controls_act(controls)
        inverters = with_capability(self.feeder.inverters, controls.capability)
        for start, end in pairwise([*self._starts(samples, controls), len(samples)]):
            lead_in = self._lead_in(samples, controls, inverters, start) if acting else None
            yield setup, lead_in, self._stretch(samples.take(slice(start, end)), controls, inverters, loading)

    def _map(self, tasks: Iterator[_Task], controls: Controls, workers: Workers) -> Iterator[Block]:
        in_python = (
            needs_following(controls.rules[0], self.feeder) and len(self.feeder.grid.nodes) < _FEW_NODES
        )
        return map(_run, tasks) if in_python and workers.are_threads else workers.map(_run, tasks)

    def _setup(self, controls: Controls) -> _Setup:
        feeder, around = self.feeder.moved(controls.moves), self.around
        commands = (
            *self.states(controls.grid_settings),
            *edits.capability(feeder.inverters, controls.capability),
        )
        digest = hashlib.sha256(repr((feeder.fingerprint, commands, self.controls_act(controls))).encode())
        digest.update(around.values.tobytes())
        digest.update(repr([wiring.driven() for wiring in around.wirings]).encode())
        return _Setup(digest.hexdigest(), feeder, around, commands, self.probes)

    def _stretch(
        self, samples: Samples, controls: Controls, inverters: pd.DataFrame, loading: bool
    ) -> Stretch:
        hours, in_gaps, most_failures = None, {}, np.inf
        if self.controls_act(controls):
            clock = samples.opendss_clock
            hours, most_failures = clock.hours(samples.index), self._most_failures
            in_gaps = timeline.missed_switchings(hours, clock.step_hours, self.feeder.capacitors)
        period = controls.period_of(samples.index)
        return Stretch(
            samples,
            inverters,
            controls.capability,
            controls.rules,
            period,
            hours,
            in_gaps,
            loading,
            most_failures,
        )

    def _lead_in(
        self,
        samples: Samples,
        controls: Controls,
        inverters: pd.DataFrame,
        start: int,
        hour: float | None = None,
    ) -> _LeadIn:
        taps = [setting for setting in controls.grid_settings if isinstance(setting.device, TapChanger)]
        reset = (edits.RESET_CONTROLS, *self.states(taps), "Set ControlMode=static")
        rows, clock = timeline.lead_in_rows(samples.index, start), samples.opendss_clock
        last, first = clock.hours(samples.index[[rows[-1], start]])
        gap = np.array([last, first if hour is None else hour])
        in_gap = timeline.missed_switchings(gap, clock.step_hours, self.feeder.capacitors).get(1, [])
        return _LeadIn(reset, self._stretch(samples.take(rows), controls, inverters, False), tuple(in_gap))

    def _settle(self, samples: Samples) -> None:
        stepper, fault = self._at_rest(samples.mean(self.feeder.inverters))
        if fault is not None:
            note = "The controls did not settle at the mean load; they are frozen where they stopped."
            self.notes.append(f"{note} {fault}".rstrip())
        self._states, self._taps = ControlStates.read(stepper.engine), stepper.engine.all_taps()

    def _at_rest(self, sample: Samples) -> tuple[Stepper, str | None]:
        """An engine whose controls have acted on one sample; and None if they rest, or else the cause."""
        stepper = Stepper(self.feeder, sample, self._states.commands())
        # Controls that go by the clock take noon's state.
        stepper.engine.command("Set ControlMode=static Hour=12")
        solved = stepper.engine.solve([edits.TOLERANCE_PU])
        return stepper, None if solved else restless_controls(stepper.engine)
