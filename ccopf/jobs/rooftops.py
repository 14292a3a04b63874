"""Rooftop PV under three kinds of settings: today's, the default Volt-VAR curve, and those that we choose."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccopf.inputs.new_pv import Customers, Growth
from ccopf.jobs.feeding import customers_fed, taps_worth_trying
from ccopf.methods.direct.levers import Lever, find_levers
from ccopf.methods.hosting.capacity import Capacity, CapacitySearch
from ccopf.methods.hosting.choosing import Choice
from ccopf.methods.hosting.host import Host
from ccopf.methods.hosting.sharing import on_the_workers
from ccopf.methods.hosting.strategy import TODAY, VOLT_VAR
from ccopf.results.capacities import WORTHWHILE_RATIO
from ccopf.settings import Settings
from cosim.data.controls import Regulation

_LEAST_SHARE_FED = 0.1
"""Of the customers. A smaller transformer's tap would be chosen for where a few systems happened to go."""
_MOST_TRANSFORMERS = 12
_CANDIDATES_CHECKED = 3

Capacities = dict[str, list[Capacity]]
"""By the name of the settings, and then by placement."""


class Tried(NamedTuple):
    """Some settings, and their capacity on each placement seen."""

    search: CapacitySearch
    capacities: list[Capacity]

    @property
    def kw(self) -> np.ndarray:
        return np.array([capacity.kw for capacity in self.capacities])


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
    """Finds capacities under any strategy, and chooses a strategy on the placements `seen`."""

    def __init__(
        self, host: Host, levers: Sequence[Lever], sets_inverters: bool, seen: Sequence[Growth]
    ) -> None:
        self._trials, self._levers, self._responses = host.trials, levers, host.responses(levers)
        self._sets_inverters, self._seen = sets_inverters, seen
        # With no new PV, the default curve changes nothing, so both start from today's pass.
        self._today = CapacitySearch(host.trials, self._responses, TODAY, host.today)
        self._volt_var = CapacitySearch(host.trials, self._responses, VOLT_VAR, host.today)

    def choose(self) -> dict[str, Tried]:
        """All three kinds of settings by name, on the placements seen."""
        today, volt_var = (
            Tried(search, list(self._capacities(search, self._seen, f"choosing, {name}")))
            for name, search in (("today", self._today), ("volt_var", self._volt_var))
        )
        rivals = [today, volt_var] if self._sets_inverters else [today]
        least_kw = np.max([rival.kw for rival in rivals], axis=0)
        best = max(rivals, key=lambda rival: (np.median(rival.kw), rival.kw.mean()))

        if any(capacity.first_break for capacity in today.capacities):
            phases = sorted({*self._trials.old_phases, *self._seen[0].phases}) if self._sets_inverters else []
            best = _better(best, self._new_settings(self._today, phases, least_kw))
        if best is volt_var:  # regulator settings and taps may add to it
            best = _better(best, self._new_settings(self._volt_var, [], least_kw))
        return {"today": today, "volt_var": volt_var, "chosen": best}

    def capacities_on(self, placements: Sequence[Growth], settings: Mapping[str, Tried]) -> Capacities:
        """If the chosen settings are one of the other two, they are not run again."""
        found: Capacities = {}
        for name, tried in settings.items():
            same = [found[earlier] for earlier in found if settings[earlier] is tried]
            found[name] = same[0] if same else list(self._capacities(tried.search, placements, name))
        return found

    def _new_settings(
        self, start: CapacitySearch, phases: Sequence[str], least_kw: np.ndarray
    ) -> Tried | None:
        """The first candidate under which every placement seen takes its `least_kw` or more, if any does."""
        self._trials.evaluator.effort.begin("choosing settings")
        choice = Choice(self._trials, self._responses, self._seen, least_kw, start, self._levers, phases)
        for search in choice.candidates()[:_CANDIDATES_CHECKED]:
            found = []
            for capacity, kw in zip(
                self._capacities(search, self._seen, "choosing, new settings"), least_kw, strict=True
            ):
                if capacity.kw < kw:
                    break
                found.append(capacity)
            if len(found) == len(self._seen):
                return Tried(search, found)
        return None

    def _capacities(
        self, search: CapacitySearch, placements: Sequence[Growth], heading: str
    ) -> Iterator[Capacity]:
        if not search.start.holds:  # there is nothing to run
            return map(search.capacity, placements)
        search.calibrate()
        found = on_the_workers(
            self._trials, CapacitySearch.capacity, ((search, growth) for growth in placements)
        )
        # Each line of progress comes before the wait for its placement.
        return (next(found) for _ in self._trials.evaluator.effort.each(placements, f"{heading}, placement"))


def _better(best: Tried, new: Tried | None) -> Tried:
    """New settings are worth the work if they gain enough, or mend a rule that is broken with no new PV."""
    if new and (new.kw.mean() > WORTHWHILE_RATIO * best.kw.mean() or not best.search.start.holds):
        return new
    return best
