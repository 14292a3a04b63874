"""The feeder as it is today, made ready for PV to be added."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.methods.direct.levers import Lever
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import TODAY
from ccopf.methods.hosting.trials import Trials, furthest_broken
from ccopf.methods.hosting.watched import WatchedRows
from ccopf.settings import Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.samples import Samples


class Host:
    """`today` is its pass with no new PV. What is overloaded there only has to get no worse, as in a plan."""

    def __init__(
        self,
        evaluator: Evaluator,
        samples: Samples,
        sun_per_kw: np.ndarray,
        load_kw: np.ndarray,
        settings: Settings,
    ) -> None:
        feeder, self._regulation = evaluator.monte_carlo.feeder, Regulation(str(settings.controls))
        as_filed = Controls((feeder.own_settings.rule,), (0,), Capability.AS_FILED, self._regulation)
        evaluator.monte_carlo.nominal(samples)  # a feeder with no power flow is refused before the long run
        first = evaluator.evaluate(samples, as_filed, Activity.MONTE_CARLO, "every sample")
        if first.failed == len(samples):
            raise evaluator.monte_carlo.no_power_flow()
        watched = WatchedRows(samples.index, sun_per_kw, load_kw, first.tallies, len(feeder.grid.nodes))
        self.trials = Trials(
            evaluator.beside(first), samples, sun_per_kw, watched, as_filed, Capability(settings.inverters)
        )
        self.today = self.trials.run_pass(TODAY)

    @property
    def overloaded_today(self) -> list[str]:
        limits = self.trials.limits.by_rule
        return list(dict.fromkeys(own.quantity.places[i] for own in limits for i in own.place[own.excused]))

    def responses(self, levers: Sequence[Lever]) -> Responses:
        return Responses(self.trials, self.today, self._regulation, levers)

    def search_monitoring(self, buses: Collection[str], responses: Responses) -> CapacitySearch:
        """With today's settings, and with voltage limits at these buses alone."""
        trials, kept = self.trials.only_at(buses)
        excess = self.today.excess[kept]
        start = replace(self.today, excess=excess, broken=furthest_broken(excess))
        is_joint = any(rule.joint for rule in trials.limits.rules)
        if is_joint and not start.holds:  # the other buses may be the cause
            start = trials.run_pass(TODAY)
        return CapacitySearch(trials, responses, TODAY, start)
