"""Run the feeder in OpenDSS with some PV added, and compare the result with the rules.

A *pass* runs every sample, and decides whether the rules are met. A *sketch* runs only the watched rows, and
serves to predict. Both keep what OpenDSS gave in those rows.

A sketch can never show that the rules are met. It can show a break in one case: the rule allows no reading
beyond its limit, and no control acts, so that a sample's result does not depend on the samples before it.
"""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.inverters import lost_kw
from ccopf.evaluation.limits import Limit, Limits
from ccopf.evaluation.quantities import Voltage
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import LARGEST_EXCESS_PU, LimitStatus, Tally, critical_excess
from ccopf.inputs.new_pv import Growth
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.watched import WatchedRows
from cosim.data.block import Block, hunting_elements
from cosim.data.controls import Controls
from cosim.data.inverters import Capability, with_capability
from cosim.data.network import Leg
from cosim.data.samples import Samples, Wiring
from cosim.feeder.additions import with_inverters
from cosim.feeder.phases import phase_of
from cosim.opendss.states import ControlStates

_SKETCHES_IN_A_PASS = 4
"""Sketches are worth running only if a pass has at least this many times their samples."""


class Break(NamedTuple):
    """Of the limits that a run breaks, the one with the largest excess."""

    limit: Limit
    excess_pu: float
    is_overloaded_today: bool
    is_for_lack_of_a_power_flow: bool


@dataclass(frozen=True)
class Sketch:
    """The result of running one level of PV over the watched rows."""

    level: int
    watched: Block
    """What OpenDSS gave in the watched rows."""
    excess: np.ndarray
    """By limit: how far beyond it the critical reading is, in pu."""
    broken: Break | None
    """None unless this run proves that a limit is broken."""
    unsolved: float
    """The share of the run's samples that have no power flow."""
    hunting: list[str]
    """The elements whose controls hunted in some of those samples."""

    @property
    def meets_the_rules(self) -> bool:
        """Whether this run proves that every rule is met, which only a pass can."""
        return False


@dataclass(frozen=True)
class Pass(Sketch):
    """The result of running one level of PV over every sample. It can stand in for a sketch."""

    pv_kwh_per_day: float
    """The energy that the sun offers to all inverters, old and new."""
    curtailed_kwh_per_day: float
    """The part of that energy which the inverters give up."""

    @property
    def meets_the_rules(self) -> bool:
        return self.broken is None


class Trials:
    """Runs passes and sketches on a study's `samples`, in which each kW of new PV gives `sun_per_kw`.

    New inverters have the `capability`, and so have old ones that get a new setting.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        samples: Samples,
        sun_per_kw: np.ndarray,
        watched: WatchedRows,
        today: Controls,
        capability: Capability,
    ) -> None:
        self.evaluator, self.watched = evaluator, watched
        self.samples = replace(samples, values=np.column_stack([samples.values, sun_per_kw]))
        self._todays_samples, self._today, self._capability = samples, today, capability
        grid = evaluator.monte_carlo.feeder.grid
        self.old_legs: list[list[Leg]] = [[] for _ in grid.inverters.index]
        """The legs of each inverter that the feeder has today."""
        for leg in grid.legs:
            if leg.kind == "PVSystem":
                self.old_legs[grid.inverters.index.get_loc(leg.name)].append(leg)
        self.old_phases = [phase_of(grid, legs) for legs in self.old_legs]
        self._states_by_strategy: dict[Strategy, ControlStates] = {}

    @property
    def limits(self) -> Limits:
        return self.evaluator.limits

    @property
    def controls_act(self) -> bool:
        return self.evaluator.monte_carlo.controls_act(self._today)

    @property
    def sketches_save_time(self) -> bool:
        return len(self.samples) >= _SKETCHES_IN_A_PASS * len(self.watched.rows)

    @property
    def sketches_can_show_a_break(self) -> bool:
        return not self.controls_act and any(rule.share == 0 for rule in self.limits.rules)

    def controls(self, strategy: Strategy) -> Controls:
        """The controls of today's devices under this strategy."""
        _, _, controls = self._with_pv(strategy, None, 0)
        return controls

    def run_pass(self, strategy: Strategy, growth: Growth | None = None, level: int = 0) -> Pass:
        return self.run_pass_with_tallies(strategy, growth, level)[0]

    def run_pass_with_tallies(
        self, strategy: Strategy, growth: Growth | None = None, level: int = 0
    ) -> tuple[Pass, list[Tally]]:
        """A pass, and for each rule the count of the readings beyond its limits."""
        evaluator, samples, controls = self._with_pv(strategy, growth, level)
        inverters = with_capability(evaluator.monte_carlo.feeder.inverters, controls.capability)
        tallies = [Tally(limits, samples.index, ranks=True) for limits in self.limits.by_rule]
        is_watched, kept = np.isin(np.arange(len(samples)), self.watched.rows), []
        offered_kw, curtailed_kw, solved = 0.0, 0.0, 0
        hunting: dict[str, None] = {}
        run = evaluator.blocks(
            samples, controls, Activity.PASSES, "every sample", self._starting_states(strategy)
        )
        for rows, block in _with_rows(run):
            for tally in tallies:
                tally.add(block)
            kept.append(block.take(is_watched[rows]))
            sun_kw, good = samples.take(rows).pv_kw(inverters), block.converged
            offered_kw += sun_kw[good].sum()
            curtailed_kw += lost_kw(inverters, sun_kw, block)[good].sum()
            solved += int(good.sum())
            hunting |= dict.fromkeys(hunting_elements(block.hunting))
        standing = LimitStatus.of_all([tally.standing(Confidence())[0] for tally in tallies])
        excess = np.minimum(standing.excess, LARGEST_EXCESS_PU)
        unsolved = 1 - solved / len(samples)
        result = Pass(
            level,
            Block.join(kept, sum(map(len, kept))),
            excess,
            broken=None if standing.meets else self.worst_break(excess, unsolved),
            unsolved=unsolved,
            hunting=list(hunting),
            pv_kwh_per_day=24 * offered_kw / max(solved, 1),
            curtailed_kwh_per_day=24 * curtailed_kw / max(solved, 1),
        )
        return result, tallies

    def run_sketch(self, strategy: Strategy, growth: Growth | None = None, level: int = 0) -> Sketch:
        evaluator, samples, controls = self._with_pv(strategy, growth, level)
        run = evaluator.run(samples.take(self.watched.rows), controls, Activity.SKETCHES, "a few samples")
        excess, is_proof = np.empty(len(self.limits)), np.zeros(len(self.limits), bool)
        for limits, columns in self.limits.with_columns():
            readings = self.watched.readings[limits.rule] @ limits.quantity.values(run)[:, limits.place]
            excess[columns] = critical_excess(limits, np.arange(len(limits)), readings.T)
            # An element that is overloaded today has a share of its own, whatever the rule's.
            allows_no_reading = limits.rule.share == 0 and limits.own_shares is None
            is_proof[columns] = allows_no_reading and not self.controls_act
        proven_excess, unsolved = np.where(is_proof, excess, 0), 1 - run.converged.mean()
        broken = self.worst_break(proven_excess, unsolved) if proven_excess.max() > 0 else None
        return Sketch(level, run, excess, broken, unsolved, hunting_elements(run.hunting))

    def worst_break(self, excess: np.ndarray, unsolved: float) -> Break:
        """Name the limit with the largest `excess`, in a run whose share `unsolved` has no power flow."""
        position = int(excess.argmax())
        is_excused = np.concatenate([limits.excused for limits in self.limits.by_rule])
        return Break(
            self.limits.named(position),
            float(excess[position]),
            is_overloaded_today=bool(is_excused[position]),
            is_for_lack_of_a_power_flow=unsolved > min(rule.share for rule in self.limits.rules),
        )

    def only_at(self, buses: Collection[str]) -> tuple["Trials", np.ndarray]:
        """A copy whose voltage limits apply only at these buses, and a mask of the limits that it keeps."""
        by_rule, kept = [], []
        for limits in self.limits.by_rule:
            keep = np.ones(len(limits), bool)
            if isinstance(limits.quantity, Voltage):
                keep = np.array([bus in buses for bus in limits.quantity.buses])[limits.place]
            kept.append(keep)
            if keep.any():
                by_rule.append(limits if keep.all() else limits.take(keep))
        other = copy.copy(self)
        other.evaluator = replace(self.evaluator, limits=Limits(tuple(by_rule)))
        return other, np.concatenate(kept)

    def _starting_states(self, strategy: Strategy) -> ControlStates | None:
        """The taps and capacitor states that a pass starts from, or None if no control acts.

        They are the file's, or for new settings those that apply.dss will have. A regulator can keep a
        voltage at its limit over many levels, so where it starts can change the capacity.
        """
        monte_carlo = self.evaluator.monte_carlo
        if not self.controls_act:
            return None
        if not strategy.grid_settings and not strategy.power_factors:
            return monte_carlo.feeder.file_states
        if strategy not in self._states_by_strategy:
            states = monte_carlo.starting_states(self._todays_samples, self.controls(strategy))
            self._states_by_strategy[strategy] = states
        return self._states_by_strategy[strategy]

    def _with_pv(
        self, strategy: Strategy, growth: Growth | None, level: int
    ) -> tuple[Evaluator, Samples, Controls]:
        """What to run for one level. A customer's systems become one inverter of their total size."""
        feeder, samples, phases = self.evaluator.monte_carlo.feeder, self.samples, self.old_phases
        if growth and level:
            kw = growth.kw_by_place(level)
            used = np.flatnonzero(kw).tolist()
            places = [growth.places[i] for i in used]
            phases = [*phases, *(growth.phases[i] for i in used)]
            feeder = with_inverters(feeder, places, kw[used], self._capability, strategy.volt_var)
            sun_column, old = samples.values.shape[1] - 1, samples.inverters
            wiring = Wiring(np.append(old.column, [sun_column] * len(used)), np.append(old.scale, kw[used]))
            samples = replace(samples, inverters=wiring)
        monte_carlo = self.evaluator.monte_carlo.with_more_inverters(feeder, samples)
        controls = replace(
            self._today, rules=(feeder.own_settings.rule,), grid_settings=strategy.grid_settings
        )
        if strategy.power_factors:
            controls = replace(controls, rules=(strategy.rule(phases),), capability=self._capability)
        return replace(self.evaluator, monte_carlo=monte_carlo), samples, controls


def _with_rows(blocks: Iterator[Block]) -> Iterator[tuple[slice, Block]]:
    """Each block, with its rows among all the samples."""
    start = 0
    for block in blocks:
        yield slice(start, start + len(block)), block
        start += len(block)
