"""The base case of a hosting study: today's feeder, with no new PV."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.methods.direct.levers import Lever
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import TODAY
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
        # Today runs twice. A pass needs the limits of overloaded elements and the watched rows, and both
        # follow from a run of every sample.
        survey = evaluator.evaluate(samples, controls, Activity.MONTE_CARLO, "every sample")
        if survey.failed == len(samples):
            raise evaluator.monte_carlo.no_power_flow()
        watched = WatchedRows(samples.index, sun_per_kw, load_kw, survey.tallies, len(feeder.grid.nodes))
        self.trials = Trials(
            evaluator.beside(survey), samples, sun_per_kw, watched, controls, Capability(settings.inverters)
        )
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

    def search_monitoring(self, buses: Collection[str], responses: Responses) -> CapacitySearch:
        """A search under today's settings, in which voltage limits apply only at these buses."""
        trials, kept = self.trials.only_at(buses)
        excess = self.today.excess[kept]
        broken = trials.worst_break(excess, self.today.unsolved) if excess.max() > 0 else None
        start = replace(self.today, excess=excess, broken=broken)
        if broken and any(rule.joint for rule in trials.limits.rules):
            start = trials.run_pass(TODAY)  # a joint rule may have been broken only by the buses left out
        return CapacitySearch(trials, responses, TODAY, start)
