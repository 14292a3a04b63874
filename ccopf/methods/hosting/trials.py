"""Run the feeder in OpenDSS with some PV added, and count how it stands to the rules.

A *pass* runs every sample, and decides whether the rules hold. A *sketch* runs only the watched rows, and
serves to predict. Both keep what OpenDSS gave in those rows. A sketch can never show that the rules hold. But
where no control acts, each sample stands alone, so one reading can show that a rule with no share is broken.
"""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.inverters import lost_kw
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.quantities import Voltage
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import LARGEST_EXCESS_PU, Standing, Tally, critical_excess
from ccopf.inputs.new_pv import Growth
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.watched import WatchedRows
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.inverters import Capability, with_capability
from cosim.data.network import Leg
from cosim.data.samples import Samples, Wiring
from cosim.feeder.additions import with_inverters
from cosim.feeder.phases import phase_of
from cosim.opendss.states import ControlStates


class Broken(NamedTuple):
    limit: int
    """Its position among all."""
    excess: float


def furthest_broken(excess: np.ndarray) -> Broken | None:
    return Broken(int(excess.argmax()), float(excess.max())) if excess.max() > 0 else None


@dataclass(frozen=True)
class Sketch:
    level: int
    watched: Block
    """What OpenDSS gave in the watched rows."""
    excess: np.ndarray
    """By limit: how far beyond it the critical reading is, in pu."""
    broken: Broken | None
    """Of the limits that this run shows to be broken, the one that is furthest out."""
    unsolved: float
    """The share of its samples that have no power flow."""

    @property
    def holds(self) -> bool:
        """Whether this run shows that every rule holds."""
        return False


@dataclass(frozen=True)
class Pass(Sketch):
    """It has all that a sketch has, so it can stand in for one."""

    pv_kwh_per_day: float
    curtailed_kwh_per_day: float
    """These two are of all inverters: what the sun offers them, and what they give up of that."""

    @property
    def holds(self) -> bool:
        return self.broken is None


class Trials:
    """For all the `samples` of a study, in which each kW of new PV gives `sun_per_kw`.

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
        for leg in grid.legs:
            if leg.kind == "PVSystem":
                self.old_legs[grid.inverters.index.get_loc(leg.name)].append(leg)
        self.old_phases = [phase_of(grid, legs) for legs in self.old_legs]
        """These two are by inverter that the feeder has today."""

    @property
    def limits(self) -> Limits:
        return self.evaluator.limits

    @property
    def controls_act(self) -> bool:
        return self.evaluator.monte_carlo.controls_act(self._today)

    @property
    def sketches_can_show_a_break(self) -> bool:
        return not self.controls_act and any(rule.share == 0 for rule in self.limits.rules)

    def controls(self, strategy: Strategy) -> Controls:
        """With no new PV."""
        _, _, controls = self._with_pv(strategy, None, 0)
        return controls

    def run_pass(self, strategy: Strategy, growth: Growth | None = None, level: int = 0) -> Pass:
        evaluator, samples, controls = self._with_pv(strategy, growth, level)
        inverters = with_capability(evaluator.monte_carlo.feeder.inverters, controls.capability)
        tallies = [Tally(own, samples.index, ranks=True) for own in self.limits.by_rule]
        is_watched, kept = np.isin(np.arange(len(samples)), self.watched.rows), []
        offered_kw, curtailed_kw, solved = 0.0, 0.0, 0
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
        standing = Standing.of_all([tally.standing(Confidence())[0] for tally in tallies])
        excess = np.minimum(standing.excess, LARGEST_EXCESS_PU)
        return Pass(
            level,
            Block.join(kept),
            excess,
            broken=None if standing.meets else Broken(int(excess.argmax()), float(excess.max())),
            unsolved=1 - solved / len(samples),
            pv_kwh_per_day=24 * offered_kw / max(solved, 1),
            curtailed_kwh_per_day=24 * curtailed_kw / max(solved, 1),
        )

    def run_sketch(self, strategy: Strategy, growth: Growth | None = None, level: int = 0) -> Sketch:
        evaluator, samples, controls = self._with_pv(strategy, growth, level)
        run = evaluator.run(samples.take(self.watched.rows), controls, Activity.SKETCHES, "a few samples")
        excess, is_certain = np.empty(len(self.limits)), np.zeros(len(self.limits), bool)
        for own, columns in self.limits.with_columns():
            readings = self.watched.readings[own.rule] @ own.quantity.values(run)[:, own.place]
            excess[columns] = critical_excess(own, np.arange(len(own)), readings.T)
            allows_no_reading = (
                own.rule.share == 0 and own.own_shares is None
            )  # today's overloads have a share
            is_certain[columns] = allows_no_reading and not self.controls_act
        return Sketch(level, run, excess, furthest_broken(excess * is_certain), 1 - run.converged.mean())

    def only_at(self, buses: Collection[str]) -> tuple["Trials", np.ndarray]:
        """The same, with voltage limits at these buses alone; and by limit, whether it is kept."""
        by_rule, kept = [], []
        for own in self.limits.by_rule:
            keep = np.ones(len(own), bool)
            if isinstance(own.quantity, Voltage):
                keep = np.array([bus in buses for bus in own.quantity.buses])[own.place]
            kept.append(keep)
            if keep.any():
                by_rule.append(own if keep.all() else own.take(keep))
        other = copy.copy(self)
        other.evaluator = replace(self.evaluator, limits=Limits(tuple(by_rule)))
        return other, np.concatenate(kept)

    def _starting_states(self, strategy: Strategy) -> ControlStates | None:
        """Of a pass in which controls act: the file's, or for new settings those that apply.dss will have.

        A regulator can hold a voltage at its limit over many levels, so its whole history counts.
        """
        monte_carlo = self.evaluator.monte_carlo
        if not self.controls_act:
            return None
        if strategy.grid_settings or strategy.power_factors:
            return monte_carlo.starting_states(self._todays_samples, self.controls(strategy))
        return monte_carlo.feeder.file_states

    def _with_pv(
        self, strategy: Strategy, growth: Growth | None, level: int
    ) -> tuple[Evaluator, Samples, Controls]:
        """Several systems at one customer are one inverter, of their summed size."""
        feeder, samples, phases = self.evaluator.monte_carlo.feeder, self.samples, self.old_phases
        if growth and level:
            kw = growth.kw_by_place(level)
            used = np.flatnonzero(kw).tolist()
            places, phases = [growth.places[i] for i in used], [*phases, *(growth.phases[i] for i in used)]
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
    start = 0
    for block in blocks:
        yield slice(start, start + len(block)), block
        start += len(block)
