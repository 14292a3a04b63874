"""Step one engine through samples."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.data.block import Block, hunting_elements
from cosim.data.inverters import Capability
from cosim.data.network import Probes
from cosim.data.own_settings import AsFiled
from cosim.data.rules import InverterRule, VoltVar
from cosim.data.samples import Samples
from cosim.errors import RunError
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.curve_follower import CurveFollower, Unsettled, needs_following, volt_watt_sensors
from cosim.montecarlo.flows import Flows, Taps
from cosim.montecarlo.restless import USUAL_ACTIONS, Hunting, until_at_rest
from cosim.opendss import edits
from cosim.opendss.fast import FastEngine, share_shape

_UPDATE_IN_PLACE = 3
"""When a regulator moves, OpenDSS then corrects its matrix and factors, and does not build them anew."""


class TooManyFailures(Exception):
    """A stretch was given up, because more of its samples failed than its `most_failures`.

    Its arguments are the elements whose controls hunted.
    """


@dataclass(frozen=True)
class Stretch:
    """Consecutive samples, and what the inverters are asked for in them."""

    samples: Samples
    inverters: pd.DataFrame
    """With the limits that their `capability` gives them."""
    capability: Capability
    rules: tuple[InverterRule, ...]
    period: np.ndarray
    """For each sample, the position of its rule."""
    hours: np.ndarray | None
    """OpenDSS's clock, if regulators and capacitor controls act. They then keep their state throughout."""
    in_gaps: dict[int, list[str]]
    """By row: commands to run before it."""
    loading: bool
    most_failures: float = np.inf


class _Solved(NamedTuple):
    """What is read from the engine after each sample. Each has a row a sample, as in a `Block`."""

    volts: np.ndarray
    """Complex, in the engine's order of nodes."""
    kvar: np.ndarray
    unsettled: np.ndarray
    hunting: np.ndarray
    taps: list[Taps]
    """Empty unless the regulators act."""
    capacitor_steps: np.ndarray


class Stepper:
    """An engine whose devices follow LoadShapes of one point, which live in a numpy array.

    `around` is one sample. OpenDSS factorises its matrix there once, so that what a sample gives does
    not depend on what the engine solved before.
    """

    def __init__(self, feeder: Feeder, around: Samples, commands: Sequence[str]) -> None:
        self._feeder, self._units = feeder, around.units
        self.engine = engine = feeder.script.start()
        around = around.in_units(self._units)
        self._shapes = around.values.copy()
        for name, columns in edits.shapes_in_use(around).items():
            engine.command(f"New LoadShape.{name} npts=1 interval=24 mult=[1]")
            share_shape(engine, self._shapes, *columns)
        wiring = edits.wiring(feeder.loads, feeder.inverters, feeder.grid.sources, around)
        if feeder.own_settings.volt_watt:
            wiring += edits.constant_sun(feeder.inverters[around.inverters.column < 0])
        engine.run([edits.TIME_SERIES, *commands, *wiring])
        engine.dss.YMatrix.SolverOptions(_UPDATE_IN_PLACE)
        engine.dss.Solution.BuildYMatrix(2, True)
        self._fast = FastEngine(engine, feeder.inverters.index)

        number = {name: i + 1 for i, name in enumerate(engine.node_names())}
        self._order = np.array([*(number.get(name, 0) for name in feeder.grid.nodes), 0])
        self._start = np.zeros(len(number) + 1, complex)
        self._start[self._order] = feeder.grid.idle_volts
        self._start[0] = 0
        self._fast.volts[:] = self._start
        engine.dss.YMatrix.SolutionInitialized(True)

    def solve_once(self, kvar: np.ndarray) -> np.ndarray | None:
        """Node voltages (with a last zero for ground) at `around`, or None if the solve failed."""
        self._fast.request(kvar)
        return self._fast.volts[self._order] if self.engine.solve() else None

    def run(self, stretch: Stretch, probes: Probes, stop: threading.Event) -> Block:
        """Solve the samples in order, and measure at the `probes`."""
        inverters, flows = stretch.inverters, self._flows
        sun_kw = stretch.samples.sun_kw(inverters)
        kw = np.minimum(
            sun_kw, inverters["pmpp_kw"].to_numpy(float) * inverters["pmpp_share"].to_numpy(float)
        )
        requested = _requests(stretch, sun_kw, kw)
        solved = self._solve_each(stretch, requested, kw, sun_kw, stop)

        volts = solved.volts.T[self._order]
        measured = flows.measure(volts, solved.taps, stretch.loading)
        tap_steps = [regulator.changer.step or np.inf for regulator in self._feeder.grid.regulators]
        taps_moved = np.abs(np.diff(measured.taps, axis=0) / tap_steps).round().sum(axis=1)
        capacitors_switched = np.abs(np.diff(solved.capacitor_steps, axis=0)).sum(axis=1)
        with np.errstate(invalid="ignore"):
            return Block(
                converged=~np.isnan(volts[0]),
                unsettled=solved.unsettled,
                hunting=solved.hunting,
                voltage_pu=probes.voltage_pu(volts.T),
                unbalance_pct=probes.unbalance_pct(volts.T),
                requested_kvar=requested,
                kvar=solved.kvar,
                sensed_pu=self._feeder.grid.sensors.voltage_pu(volts.T),
                **self._cuts(stretch, volts.T, sun_kw, kw),
                **measured._asdict(),
                capacitor_steps=solved.capacitor_steps,
                operations=np.append(0, taps_moved + capacitors_switched).astype(int),
            )

    def _solve_each(
        self,
        stretch: Stretch,
        requested: np.ndarray,
        kw: np.ndarray,
        sun_kw: np.ndarray,
        stop: threading.Event,
    ) -> _Solved:
        """Inverters that follow the voltage change `requested` and `kw` to what they settle at.

        On a small feeder a power flow takes some 40 µs, so each line of this loop shows in the total.
        """
        fast, shapes, count = self._fast, self._shapes[0], len(stretch.samples)
        hours = None if stretch.hours is None else stretch.hours.tolist()
        capacitors = self._switched_capacitors if hours else []
        followers = {
            period: CurveFollower(
                fast, self._order, self._feeder, stretch.inverters, stretch.capability, rule, bool(hours)
            )
            for period, rule in enumerate(stretch.rules)
            if needs_following(rule, self._feeder)
        }
        is_new_request = np.append(True, (requested[1:] != requested[:-1]).any(axis=1)).tolist()
        volts, delivered = np.empty((count, len(self._start)), complex), np.full(kw.shape, np.nan)
        unsettled, capacitor_steps = np.zeros(count, bool), np.empty((count, len(capacitors)), int)
        hunting = np.full(count, None)
        record, taps, failures = fast.recorder(volts, delivered), [], 0

        fast.volts[:] = self._start
        self.engine.dss.Solution.Convergence(edits.TOLERANCE_PU)
        self.engine.dss.Solution.MaxControlIterations(USUAL_ACTIONS + 1)
        for i, values in enumerate(stretch.samples.values / self._units):
            shapes[...] = values
            if hours:
                self.engine.run(stretch.in_gaps.get(i, ()))
                fast.set_hour(hours[i])
            try:
                if followers:
                    follower = followers[stretch.period[i]]
                    converged = follower.follow(requested[i], requested[max(i - 1, 0)], kw[i], sun_kw[i])
                else:
                    if is_new_request[i]:
                        fast.request(requested[i])
                    converged = fast.solve() or self._controls_rest_later()
            except Unsettled:
                converged, unsettled[i], requested[i] = False, True, 0
            except Hunting as cycle:
                converged, hunting[i] = False, cycle.elements
            if converged:
                record(i)
            else:
                failures += 1
                if failures > stretch.most_failures:
                    raise TooManyFailures(*hunting_elements(hunting))
                volts[i] = np.nan
                self.engine.resume()
                fast.volts[:] = self._start
            if hours:
                if stop.is_set():
                    raise RunError("The run was stopped.")
                taps.append(self._flows.present_taps())
                capacitor_steps[i] = [sum(fast.capacitor_states(index)) for index in capacitors]
        return _Solved(volts, delivered, unsettled, hunting, taps, capacitor_steps)

    def _controls_rest_later(self) -> bool:
        """After a failed solve: if it only ran out of control iterations, carry on from there."""
        if self.engine.dss.dss_lib.Solution_Get_ControlIterations() <= USUAL_ACTIONS:
            return False
        self.engine.resume()
        return until_at_rest(self._fast, partial(self._fast.power_flow, edits.TOLERANCE_PU), USUAL_ACTIONS)

    def _cuts(
        self, stretch: Stretch, volts: np.ndarray, sun_kw: np.ndarray, kw: np.ndarray
    ) -> dict[str, np.ndarray]:
        """What Volt-Watt did, as a `Block` has it. `kw` is what it left the inverters."""
        volt_watt, cut_kw = self._feeder.own_settings.volt_watt, np.empty((len(kw), 0))
        if volt_watt is None:
            return {"cut_kw": cut_kw, "cut_kw_per_pu": cut_kw}
        sensed_pu = volt_watt_sensors(volt_watt, stretch.rules[0], self._feeder).voltage_pu(volts)
        cut_kw = np.maximum(stretch.samples.pv_kw(stretch.inverters) - kw, 0)
        return {"cut_kw": cut_kw, "cut_kw_per_pu": volt_watt.kw_per_pu(sun_kw, sensed_pu) * (cut_kw > 0)}

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self._fast, self._feeder.grid)

    @cached_property
    def _switched_capacitors(self) -> list[int]:
        """Their positions in OpenDSS's list, counted from 1."""
        names = self.engine.names("Capacitor")
        return [names.index(name) + 1 for name in self._feeder.capacitors.steps]


def _requests(stretch: Stretch, sun_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
    """samples × inverters. What a Volt-VAR curve asks for is not known yet, and starts from 0."""
    inverters, requested = stretch.inverters, np.zeros_like(kw)
    for period in np.unique(stretch.period).tolist():
        rule, rows = stretch.rules[period], stretch.period == period
        if isinstance(rule, AsFiled):
            requested[rows] = (
                rule.wanted(sun_kw[rows], kw[rows], np.ones(len(inverters))) * ~rule.follows_voltage
            )
        elif not isinstance(rule, VoltVar):
            requested[rows] = rule.request(
                inverters, np.minimum(kw[rows], inverters["max_kw"].to_numpy(float))
            )
    return requested
