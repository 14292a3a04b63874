"""Rooftop PV under three kinds of settings: today's, the default Volt-VAR curve, and those that we choose."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccopf.inputs.new_pv import Customers, Growth
from ccopf.jobs.feeding import customers_fed, taps_worth_trying
from ccopf.methods.direct.levers import Lever, find_levers
from ccopf.methods.hosting.base_case import BaseCase
from ccopf.methods.hosting.capacity import Capacity, CapacitySearch
from ccopf.methods.hosting.choosing import SettingsSearch
from ccopf.methods.hosting.sharing import on_the_workers
from ccopf.methods.hosting.strategy import TODAY, VOLT_VAR
from ccopf.results.capacities import WORTHWHILE_RATIO
from ccopf.settings import Settings
from cosim.data.controls import Regulation

_LEAST_SHARE_FED = 0.1
"""The share of the customers that a transformer must feed for its tap to be tried.

A smaller transformer's tap would be chosen for where a few systems happened to go.
"""
_MOST_TRANSFORMERS = 12
_CANDIDATES_CHECKED = 3
"""How many of the best predicted settings are checked, each at the cost of a search on every placement."""


class SeenCapacities(NamedTuple):
    """The capacity of each placement seen, under the settings of one `search`."""

    search: CapacitySearch
    capacities: list[Capacity]

    @property
    def kw(self) -> np.ndarray:
        return np.array([capacity.kw for capacity in self.capacities])


def levers_for_hosting(base: BaseCase, customers: Customers, settings: Settings) -> list[Lever]:
    """The regulator settings and taps that may be changed.

    The taps are those that the study names. By default they are those of the transformers that feed many
    customers, or a bus that breaks a rule today.
    """
    monte_carlo = base.trials.evaluator.monte_carlo
    grid, taps = monte_carlo.feeder.grid, list(settings.taps)
    if not taps:
        regulated = {regulator.changer.name for regulator in grid.regulators}
        fed = customers_fed([bus.partition(".")[0] for bus in customers.table["bus"]], grid)
        taps = [name for name, count in fed.items() if count >= _LEAST_SHARE_FED * len(customers.table)]
        taps += taps_worth_trying(base.today.excess, base.trials.limits, grid)
        taps = [name for name in dict.fromkeys(taps) if name not in regulated][:_MOST_TRANSFORMERS]
    levers = find_levers(
        monte_carlo,
        Regulation(str(settings.controls)),
        regulators=settings.regulators and settings.may_change("regulators"),
        taps=taps if settings.may_change("taps") else (),
    )
    return [lever.without_small_changes() for lever in levers]


class Rooftops:
    """Finds capacities under any strategy, and chooses a strategy on the placements `seen`."""

    def __init__(
        self, base: BaseCase, levers: Sequence[Lever], sets_inverters: bool, seen: Sequence[Growth]
    ) -> None:
        self._trials, self._levers, self._responses = base.trials, levers, base.responses(levers)
        self._sets_inverters, self._seen = sets_inverters, seen
        self._today = base.search(TODAY, self._responses)
        self._volt_var = base.search(VOLT_VAR, self._responses)

    def choose(self) -> dict[str, SeenCapacities]:
        """Choose settings, and return the capacities under all three kinds of settings, by name."""
        today, volt_var = self._on_seen(self._today, "today"), self._on_seen(self._volt_var, "volt_var")
        rivals = [today, volt_var] if self._sets_inverters else [today]
        least_kw = np.max([rival.kw for rival in rivals], axis=0)
        best = max(rivals, key=lambda rival: (np.median(rival.kw), rival.kw.mean()))

        if any(capacity.first_break for capacity in today.capacities):
            phases = sorted({*self._trials.old_phases, *self._seen[0].phases}) if self._sets_inverters else []
            best = _better(best, self._new_settings(self._today, phases, least_kw))
        if best is volt_var:  # regulator settings and taps may gain more on top of the curve
            best = _better(best, self._new_settings(self._volt_var, [], least_kw))
        return {"today": today, "volt_var": volt_var, "chosen": best}

    def capacities_on(
        self, placements: Sequence[Growth], by_name: Mapping[str, SeenCapacities]
    ) -> dict[str, list[Capacity]]:
        """The capacities of other placements, under each kind of settings that `choose` returned."""
        by_search: dict[CapacitySearch, list[Capacity]] = {}
        for name, seen in by_name.items():
            if seen.search not in by_search:  # the chosen settings may be one of the other two
                by_search[seen.search] = list(self._capacities(seen.search, placements, name))
        return {name: by_search[seen.search] for name, seen in by_name.items()}

    def _on_seen(self, search: CapacitySearch, name: str) -> SeenCapacities:
        return SeenCapacities(search, list(self._capacities(search, self._seen, f"choosing, {name}")))

    def _new_settings(
        self, start: CapacitySearch, phases: Sequence[str], least_kw: np.ndarray
    ) -> SeenCapacities | None:
        """The first candidate under which every placement seen takes its `least_kw` or more, if any does."""
        self._trials.evaluator.effort.begin("choosing settings")
        settings_search = SettingsSearch(start, self._responses, self._seen, least_kw, self._levers, phases)
        for search in settings_search.candidates()[:_CANDIDATES_CHECKED]:
            capacities, enough = self._capacities(search, self._seen, "choosing, new settings"), []
            for capacity, kw in zip(capacities, least_kw, strict=True):
                if capacity.kw < kw:
                    break
                enough.append(capacity)
            if len(enough) == len(self._seen):
                return SeenCapacities(search, enough)
        return None

    def _capacities(
        self, search: CapacitySearch, placements: Sequence[Growth], heading: str
    ) -> Iterator[Capacity]:
        if not search.start.meets_the_rules:  # every capacity is 0, and there is nothing to run
            return map(search.capacity, placements)
        found = on_the_workers(
            self._trials, CapacitySearch.capacity, ((search, growth) for growth in placements)
        )
        # Each line of progress comes before the wait for its placement.
        return (next(found) for _ in self._trials.evaluator.effort.each(placements, f"{heading}, placement"))


def _better(best: SeenCapacities, new: SeenCapacities | None) -> SeenCapacities:
    """New settings are worth the work if they gain enough, or fix a rule that is broken with no new PV."""
    if new is None:
        return best
    gains_enough = new.kw.mean() > WORTHWHILE_RATIO * best.kw.mean()
    return new if gains_enough or not best.search.start.meets_the_rules else best
