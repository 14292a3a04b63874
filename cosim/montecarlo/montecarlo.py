"""Run setpoints over samples on a feeder, in blocks that give the same numbers on any worker."""

import hashlib
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.feeder.devices import BAND_PU, Leg, outside_band
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.stepper import SHAPE_ROWS, Block, Stepper
from cosim.network import Network, Probes, bus_of, probe_name, read_branches
from cosim.opendss import edits
from cosim.samples import Samples
from cosim.workers import Workers, stop_signal

_BLOCK_VOLTAGES = 1_000_000
_SETUPS_KEPT = 2


def period_of(time: pd.Index, starts: np.ndarray) -> np.ndarray:
    """The period that each time falls in, given the minutes of the day at which periods start."""
    if len(starts) == 1:
        return np.zeros(len(time), int)
    return (np.searchsorted(starts, time.hour * 60 + time.minute, side="right") - 1) % len(starts)


@dataclass(frozen=True)
class Schedule:
    """Setpoints (periods × inverters), and the minute of the day at which each period starts, rising."""

    kvar: np.ndarray
    starts: np.ndarray

    @classmethod
    def constant(cls, kvar: np.ndarray) -> "Schedule":
        return cls(np.asarray(kvar, float)[None], np.zeros(1, int))


@dataclass(frozen=True)
class _Task:
    key: str
    feeder: Feeder
    around: Samples
    commands: tuple[str, ...]
    values: np.ndarray
    kvar: np.ndarray
    period: np.ndarray
    probes: Probes
    hour_of_day: np.ndarray | None
    """Given when controls act."""


_idle: dict[str, list[Stepper]] = {}
_idle_lock = threading.Lock()


def _run(task: _Task) -> Block:
    inputs = (task.values, task.kvar, task.period, task.probes)
    if task.hour_of_day is not None:  # controls remember, so each day needs an engine of its own
        stepper = Stepper(task.feeder, task.around, task.commands)
        return stepper.run_controlled(*inputs, task.hour_of_day, stop_signal())
    with _idle_lock:
        idle = _idle[task.key] = _idle.pop(task.key, [])
        while len(_idle) > _SETUPS_KEPT:
            del _idle[next(iter(_idle))]
        spare = idle.pop() if idle else None
    stepper = spare or Stepper(task.feeder, task.around, task.commands)
    block = stepper.run(*inputs)
    idle.append(stepper)
    return block


class MonteCarlo:
    """A feeder with its taps and capacitors frozen where they settle at the mean of `samples`."""

    def __init__(self, feeder: Feeder, samples: Samples, probes: Probes, capping: bool) -> None:
        self.feeder, self.probes, self.capping = feeder, probes, capping
        self.around = Samples(
            pd.RangeIndex(1), samples.values.mean(axis=0)[None], samples.loads, samples.inverters
        )
        self.states = feeder.file_states
        self.notes: list[str] = []
        if feeder.grid_controls and not feeder.controls_off:
            self._settle(samples)
        self.limits = () if capping else tuple(edits.uncapped(feeder.inverters))

    def blocks(
        self,
        samples: Samples,
        schedule: Schedule,
        workers: Workers,
        *,
        active: bool = False,
        volt_var: bool = False,
    ) -> Iterator[Block]:
        """Results for `samples`, in order. With `active`, regulators and capacitors act, a day at a time."""
        commands = self.states + self.limits
        if volt_var:
            resting = (
                []
                if active
                else [edits.edit(*control, "enabled=no") for control in self.feeder.grid_controls]
            )
            commands = (*self.states, *resting, *edits.volt_var(self.feeder.inverters, self._terminals()))
        if controlled := active or volt_var:
            commands += ("Set ControlMode=static",)
            day = samples.index.normalize()
            hours = np.asarray((samples.index - day) / pd.Timedelta(hours=1))
        if active:
            starts = np.flatnonzero(np.append(True, day[1:] != day[:-1]))
        else:
            starts = np.arange(
                0, len(samples), np.clip(_BLOCK_VOLTAGES // len(self.feeder.grid.nodes), 20, SHAPE_ROWS)
            )
        period = period_of(samples.index, schedule.starts)
        shared = (self._key, self.feeder, self.around, commands)
        tasks = (
            _Task(
                *shared,
                samples.values[rows],
                schedule.kvar,
                period[rows],
                self.probes,
                hours[rows] if controlled else None,
            )
            for rows in map(slice, starts, [*starts[1:], len(samples)])
        )
        return workers.map(_run, tasks)

    def nominal(self, samples: Samples) -> "Nominal":
        """The operating point at the mean of `samples`."""
        return Nominal(self.feeder, samples.mean(self.feeder.inverters), self.states)

    @cached_property
    def _key(self) -> str:
        around = self.around
        digest = hashlib.sha256(repr((self.feeder.fingerprint, self.states, self.capping)).encode())
        for array in (around.values, *vars(around.loads).values(), *vars(around.inverters).values()):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def _settle(self, samples: Samples) -> None:
        stepper = Stepper(self.feeder, samples.mean(self.feeder.inverters), [])
        stepper.engine.command(
            "Set ControlMode=static Hour=12"
        )  # controls that go by the clock take noon's state
        if not stepper.engine.solve([edits.TOLERANCE_PU]):
            self.notes.append(
                "The controls did not settle at the mean load; they are frozen where they stopped."
            )
        self.states = edits.control_states(stepper.engine)

    def _terminals(self) -> dict[str, list[tuple[str, float]]]:
        """What each inverter senses: its legs as InvControl's MonBus takes them, with their rated voltage.

        MonBus reads "bus.2" as the second node that the bus was given, not as node 2.
        """
        engine, grid = self.feeder.script.start(), self.feeder.grid
        engine.solve()
        seen, placed = Counter[str](), {}
        for node in map(str.lower, engine.dss.Circuit.AllNodeNames()):
            seen[bus_of(node)] += 1
            placed[node] = f"{bus_of(node)}.{seen[bus_of(node)]}"
        nodes = [placed[node] for node in grid.nodes]
        terminals: dict[str, list[tuple[str, float]]] = {name: [] for name in grid.inverters.index}
        for leg in (leg for leg in grid.legs if leg.kind == "PVSystem"):
            start, end = (leg.start, leg.end) if leg.start >= 0 else (leg.end, leg.start)
            terminals[leg.name].append((probe_name(nodes, start, end), leg.rated_volts))
        return terminals


class Nominal:
    """One operating point twice: as a `network` for an optimiser, and in OpenDSS to check it against."""

    def __init__(self, feeder: Feeder, sample: Samples, states: tuple[str, ...]) -> None:
        self._stepper = Stepper(feeder, sample, [*states, *edits.uncapped(feeder.inverters)])
        self.pv_kw = sample.pv_kw(feeder.inverters)[0]
        volts = self._stepper.solve_once(np.zeros(len(feeder.inverters)))
        if volts is None or feeder.grid.probes.voltage_pu(volts).min() < BAND_PU[0]:
            raise InputError(
                f"{feeder.path}: the feeder cannot carry its mean load; OpenDSS finds no power flow, or only "
                f"one below {BAND_PU[0]} pu. Check the loads' units and scales, and any warnings."
            )
        self.unity_volts, self._probes = volts, feeder.grid.probes
        loads, driven = feeder.loads, sample.loads.column >= 0
        kw, kvar, ratio = (loads[key].to_numpy(float, copy=True) for key in ("kw", "kvar", "kvar_per_kw"))
        kw[driven] = sample.load_kw()[0]
        kvar = np.where(driven & np.isfinite(ratio), kw * np.nan_to_num(ratio, posinf=0), kvar)
        drawn = (
            feeder.grid.injections
            | {f"Load.{name}": kva for name, kva in zip(loads.index, kw + 1j * kvar, strict=True)}
            | {f"PVSystem.{name}": -p for name, p in zip(feeder.inverters.index, self.pv_kw, strict=True)}
        )
        model = loads["model"].to_dict()

        def as_solved(leg: Leg) -> Leg:
            pu = abs(volts[leg.start] - volts[leg.end]) / leg.rated_volts
            return outside_band(leg, pu, model[leg.name]) if leg.kind == "Load" else leg

        self.network = Network(
            feeder.grid.nodes,
            feeder.grid.base_volts,
            *read_branches(self._stepper.engine, feeder.grid.nodes),
            tuple(map(as_solved, feeder.grid.legs)),
            np.array([drawn[leg.device] * leg.share for leg in feeder.grid.legs], complex),
            tuple(feeder.inverters.index),
            feeder.inverters["kva"].to_numpy(float),
        )

    def mismatch_pu(self, kvar: np.ndarray, volts: np.ndarray) -> float:
        """The largest distance, as phasors, of `volts` from OpenDSS's when inverters deliver `kvar`."""
        solved = self._stepper.solve_once(kvar)
        return np.inf if solved is None else float(self._probes.voltage_pu(volts - solved).max())
