"""Rooftop PV under three kinds of settings: today's, the default Volt-VAR curve, and those that we choose."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccopf.inputs.new_pv import Customers, Growth
from ccopf.jobs.feeding import customers_fed, taps_worth_trying
from ccopf.methods.direct.levers import Lever, find_levers
from ccopf.methods.hosting.capacity import Capacity, CapacitySearch
from ccopf.methods.hosting.choosing import Choice
from ccopf.methods.hosting.host import Host
from ccopf.methods.hosting.strategy import TODAY, VOLT_VAR, Strategy
from ccopf.settings import Settings
from cosim.data.controls import Regulation

_LEAST_SHARE_FED = 0.1
"""Of the customers. A smaller transformer's tap would be chosen for where a few systems happened to go."""
_MOST_TRANSFORMERS = 12
_CANDIDATES_CHECKED = 3
_LEAST_GAIN = 1.02
"""New settings are worth the work only if the placements take this much more, on average."""

Capacities = dict[str, list[Capacity]]
"""By the name of the settings, and then by placement."""


def levers_for_hosting(host: Host, customers: Customers, settings: Settings) -> list[Lever]:
    """The regulators; and the taps that the study names, or else those that feed many or what is broken."""
    monte_carlo = host.trials.evaluator.monte_carlo
    grid, taps = monte_carlo.feeder.grid, list(settings.taps)
    if not taps:
        regulated = {regulator.changer.name for regulator in grid.regulators}
        fed = customers_fed([bus.partition(".")[0] for bus in customers.table["bus"]], grid)
        taps = [name for name, count in fed.items() if count >= _LEAST_SHARE_FED * len(customers.table)]
        taps += taps_worth_trying(host.today.excess, host.trials.limits, grid)
        taps = [name for name in dict.fromkeys(taps) if name not in regulated][:_MOST_TRANSFORMERS]
    levers = find_levers(
        monte_carlo,
        Regulation(str(settings.controls)),
        regulators=settings.regulators and settings.may_change("regulators"),
        taps=taps if settings.may_change("taps") else (),
    )
    return [lever.without_small_changes() for lever in levers]


class Rooftops:
    """It chooses its settings on the placements `seen`. Today's and the default curve are candidates too."""

    def __init__(
        self, host: Host, levers: Sequence[Lever], sets_inverters: bool, seen: Sequence[Growth]
    ) -> None:
        self._trials, self._levers, self._responses = host.trials, levers, host.responses(levers)
        self._seen = seen
        # With no new PV, the default curve changes nothing, so both start from today's pass.
        today, volt_var = (
            CapacitySearch(host.trials, self._responses, own, host.today) for own in (TODAY, VOLT_VAR)
        )
        self._tried = {
            search: list(self._capacities(search, seen, f"choosing, {name}"))
            for name, search in (("today", today), ("volt_var", volt_var))
        }
        self._least_kw = np.maximum(self._kw(today), self._kw(volt_var))
        """By placement: what the better of those two takes."""

        best = max(self._tried, key=self._rank)
        if any(capacity.first_broken for capacity in self._tried[today]):
            phases = sorted({*host.trials.old_phases, *seen[0].phases})
            best = self._improved(best, today, phases if sets_inverters else [])
        if best is volt_var:  # regulator settings and taps may add to it
            best = self._improved(best, volt_var, phases=[])
        self._searches = {"today": today, "volt_var": volt_var, "chosen": best}

    @property
    def chosen(self) -> Strategy:
        return self._searches["chosen"].strategy

    @property
    def on_those_seen(self) -> Capacities:
        return {name: self._tried[search] for name, search in self._searches.items()}

    def on(self, placements: Sequence[Growth]) -> Capacities:
        """If the chosen settings are one of the other two, they are not run again."""
        found: dict[CapacitySearch, list[Capacity]] = {}
        for name, search in self._searches.items():
            if search not in found:
                found[search] = list(self._capacities(search, placements, name))
        return {name: found[search] for name, search in self._searches.items()}

    def _improved(self, best: CapacitySearch, start: CapacitySearch, phases: Sequence[str]) -> CapacitySearch:
        """New settings, if they lose on no placement and gain enough over the `best` so far; or else that."""
        self._trials.evaluator.effort.begin("choosing settings")
        choice = Choice(
            self._trials, self._responses, self._seen, self._least_kw, start, self._levers, phases
        )
        for search in choice.candidates()[:_CANDIDATES_CHECKED]:
            found = self._tried[search] = []
            for capacity in self._capacities(search, self._seen, "choosing, new settings"):
                if capacity.kw < self._least_kw[len(found)]:
                    break
                found.append(capacity)
            else:
                gains = self._kw(search).mean() >= _LEAST_GAIN * self._kw(best).mean()
                return search if gains else best
        return best

    def _kw(self, search: CapacitySearch) -> np.ndarray:
        return np.array([capacity.kw for capacity in self._tried[search]])

    def _rank(self, search: CapacitySearch) -> tuple[float, float]:
        return float(np.median(self._kw(search))), float(self._kw(search).mean())

    def _capacities(
        self, search: CapacitySearch, placements: Sequence[Growth], heading: str
    ) -> Iterator[Capacity]:
        with_progress = self._trials.evaluator.effort.each(placements, f"{heading}, placement")
        return map(search.capacity, with_progress if search.start.holds else placements)
