"""The base case of a hosting study: today's feeder, with no new PV."""

import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ccopf.evaluation.evaluator import Evaluator
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.no_worse import no_worse_than
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import Tally
from ccopf.methods.direct.levers import Lever
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import TODAY, Strategy
from ccopf.methods.hosting.trials import Trials
from ccopf.methods.hosting.watched import WatchedRows
from ccopf.settings import Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.samples import Samples


class BaseCase:
    """Runs today's feeder, and sets up the `trials` that add PV to it. `today` is its pass with no new PV.

    An element that is overloaded today only has to get no worse, as in a plan.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        samples: Samples,
        sun_per_kw: np.ndarray,
        load_kw: np.ndarray,
        settings: Settings,
    ) -> None:
        feeder, self._regulation = evaluator.monte_carlo.feeder, Regulation(str(settings.controls))
        controls = Controls((feeder.own_settings.rule,), (0,), Capability.AS_FILED, self._regulation)
        evaluator.monte_carlo.nominal(samples)  # a feeder with no power flow is refused before the long run

        def trials_with(limits: Limits, tallies: Sequence[Tally]) -> Trials:
            watched = WatchedRows(samples.index, sun_per_kw, load_kw, tallies, len(feeder.grid.nodes))
            capability = Capability(settings.inverters)
            return Trials(
                replace(evaluator, limits=limits), samples, sun_per_kw, watched, controls, capability
            )

        first, began = trials_with(evaluator.limits, tallies=()), time.perf_counter()
        self.today, tallies = first.run_pass_with_tallies(TODAY)
        self.seconds_for_a_pass = time.perf_counter() - began
        if self.today.unsolved == 1:
            raise evaluator.monte_carlo.no_power_flow()

        # That pass shows which elements are overloaded, and which extreme rows a strict rule must watch.
        # It is run again only if there are any.
        (limits,) = no_worse_than([tallies], Confidence(), evaluator.tolerance(controls).in_a_verdict)
        self.trials = trials_with(limits, tallies)
        if self.overloaded_today or not np.array_equal(self.trials.watched.rows, first.watched.rows):
            self.today = self.trials.run_pass(TODAY)

    @property
    def overloaded_today(self) -> list[str]:
        """The names of the elements that break a loading rule with no new PV."""
        names = []
        for limits in self.trials.limits.by_rule:
            names += [limits.quantity.places[place] for place in limits.place[limits.excused]]
        return list(dict.fromkeys(names))

    def responses(self, levers: Sequence[Lever]) -> Responses:
        return Responses(self.trials, self.today, self._regulation, levers)

    def search(self, strategy: Strategy, responses: Responses) -> CapacitySearch:
        """A search under a strategy that changes nothing until new PV is added."""
        is_sketched = self.trials.sketches_save_time and self.today.meets_the_rules
        sketched_excess = self._sketched_excess if is_sketched else None
        return CapacitySearch(self.trials, responses, strategy, self.today, sketched_excess)

    def search_monitoring(self, buses: Collection[str], responses: Responses) -> CapacitySearch:
        """A search under today's settings, in which voltage limits apply only at these buses."""
        trials, kept = self.trials.only_at(buses)
        excess = self.today.excess[kept]
        broken = trials.worst_break(excess, self.today.unsolved) if excess.max() > 0 else None
        start = replace(self.today, excess=excess, broken=broken)
        if broken and any(rule.joint for rule in trials.limits.rules):
            start = trials.run_pass(TODAY)  # a joint rule may have been broken only by the buses left out
        is_sketched = trials.sketches_save_time and start.meets_the_rules
        sketched_excess = self._sketched_excess[kept] if is_sketched else None
        return CapacitySearch(trials, responses, TODAY, start, sketched_excess)

    @cached_property
    def _sketched_excess(self) -> np.ndarray:
        """The excess in a sketch of today, which all searches that start from today share."""
        return self.trials.run_sketch(TODAY).excess
