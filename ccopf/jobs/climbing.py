"""Choose the steps of a plan: which are tried, what each may change, and whether it is worth taking."""

from collections import defaultdict
from dataclasses import replace

from ccopf.jobs.feeding import taps_worth_trying
from ccopf.jobs.moving import Moving
from ccopf.jobs.solving import Solving
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.search import Search, SearchResult
from ccopf.methods.moves.ranking import NO_WORSE
from ccopf.results.moves import nothing_to_move
from ccopf.results.result_json import Step

_MOST_TRANSFORMERS = 24
_TAP_REACH_PU = 0.05
"""How far an off-load tap usually moves a voltage, at most."""
_TAP_DEARNESS = 10
"""A tap takes an outage, so it moves to meet the rules, and hardly ever for the unbalance alone."""
_MUCH_NEARER = 0.9
"""A step that still breaks the limits must cut their total excess to this share."""
_NO_MOVE_IS_WORTH_IT = "No move that the limits allow gains enough to be worth the work."


class Climb:
    """The search for a plan's steps. It starts at today's settings, and each step builds on the last."""

    def __init__(self, search: Search, solving: Solving) -> None:
        self._search, self._solving = search, solving
        self._settings, self._feeder = solving.task.settings, solving.task.evaluator.monte_carlo.feeder
        search.levers(regulators=False, taps=self._settings.taps)  # refuse a wrong name, needed or not
        self._moving = Moving(solving.task, search)
        self._regulator_levers: list[Lever] = []
        self._tap_levers: list[Lever] = []
        """Each kind is set by its own step. Later steps may still move them, even if that one was left out:
        a lever that is of no use alone may be needed beside a phase move or the inverters.
        """
        self.taken: dict[Step, SearchResult] = {"today": search.found_today()}
        self.left_out: dict[str, str] = {}
        """Why, for each of the other steps."""
        self.hunting_in_trials: dict[Step, set[str]] = defaultdict(set)
        """By step taken: the elements whose controls hunted in its search, or in vain tries to go further."""

    @property
    def last(self) -> SearchResult:
        return list(self.taken.values())[-1]

    def meets_the_limits(self, found: SearchResult) -> bool:
        return self._solving.meets_the_limits(found.position.standing, found.in_sample)

    def is_worth_trying(self, step: Step) -> bool:
        """Whether to attempt the step. If not, the reason is noted in `left_out`."""
        if reason := self._why_not_tried(step):
            self.left_out[step] = reason
        return not reason

    def attempt(self, step: Step) -> None:
        steps = {
            "regulators": self._regulators,
            "taps": self._taps,
            "moves": self._moves,
            "inverters": self._inverters,
        }
        trial = steps[step]()
        if step == "moves" and not trial.position.controls.moves:
            self.left_out[step] = f"{_NO_MOVE_IS_WORTH_IT} {self._moving.barred}".strip()
            if self._moving.barred:
                self._solving.notes.add(self._moving.barred)
        elif reason := self._why_no_better(trial, self.last):
            self.left_out[step] = reason
        else:
            self.taken[step] = trial
        # If this step is left out, its hunting may be the reason why the plan ends at the step before.
        last_taken = list(self.taken)[-1]
        self.hunting_in_trials[last_taken].update(self._search.take_hunting())

    def _regulators(self) -> SearchResult:
        levers = [own.without_small_changes() for own in self._search.levers(regulators=True, taps=())]
        self._regulator_levers = levers
        trial = self._with_levers(self.last.position)
        if not self.meets_the_limits(trial):
            trial = self._search.past_the_capacitors(self.last.position, trial, levers)
        if self.meets_the_limits(trial):
            return trial
        # The cure may lie beyond the usual range of a set voltage.
        chosen = {setting.device: setting.value for setting in trial.position.controls.grid_settings}
        wider = [lever.with_room_beyond(chosen.get(lever.device, lever.was)) for lever in levers]
        if all(new is old for new, old in zip(wider, levers, strict=True)):
            return trial
        self._regulator_levers = wider
        return self._with_levers(trial.position)

    def _taps(self) -> SearchResult:
        """Choose taps with the regulators, unless taps alone meet the limits and lose no earlier gain."""
        self._tap_levers = self._taps_for(self.last)
        trial = self._with_levers(self.last.position)
        moved = {own.device for own in trial.position.controls.grid_changes}
        moves_a_regulator = any(lever.device in moved for lever in self._regulator_levers)
        if not self.meets_the_limits(trial) or not moves_a_regulator:
            return trial

        today = self.taken["today"]
        taps = self._taps_for(today)
        alone = self._search.onward(today.position, taps, sets_inverters=False)
        gain_is_lost = self.last is not today and _has_less_unbalance(self.last, alone)
        if not self.meets_the_limits(alone) or gain_is_lost:
            return trial
        self._tap_levers = taps
        return alone

    def _moves(self) -> SearchResult:
        """Choose moves with the regulators as today, since new settings hide some of the unbalance.

        If that falls short, choose them under the last step's settings too.
        """
        start, regulators = self.last.position, self._feeder.grid.regulators
        of_regulators = {*regulators, *(regulator.changer for regulator in regulators)}
        taps = tuple(own for own in start.controls.grid_changes if own.device not in of_regulators)
        regulators_were_changed = len(taps) < len(start.controls.grid_changes)
        if regulators_were_changed:
            controls = replace(start.controls, grid_settings=taps)
            start = start.at(self._solving.task, controls, "the taps alone") if taps else self._search.today
        moved = self._moving.chosen_at(start)
        trial = self._with_levers(moved) if moved.controls.moves else self.last
        falls_short = not self.meets_the_limits(trial) or self._moving.barred
        if not regulators_were_changed or not falls_short:
            return trial
        return self._moving.with_moves_chosen_last(trial, self.last, self._with_levers)

    def _inverters(self) -> SearchResult:
        """Choose inverter settings. If they miss the limits, try moves that were of no use alone."""
        trial = self._with_inverters(self.last.position)
        if self.meets_the_limits(trial) or self._why_not_tried("moves"):
            return trial
        unmoved = [found for found in self.taken.values() if not found.position.controls.moves][-1]
        without_moves = trial if unmoved is self.last else self._with_inverters(unmoved.position)
        return self._moving.with_moves_chosen_last(trial, without_moves, self._with_inverters)

    @property
    def _levers(self) -> list[Lever]:
        return [*self._regulator_levers, *self._tap_levers]

    def _with_levers(self, start: Position) -> SearchResult:
        return self._search.onward(start, self._levers, sets_inverters=False)

    def _with_inverters(self, start: Position) -> SearchResult:
        unity = self._search.without_kvar(start)
        return self._search.onward(unity, self._levers, sets_inverters=True, spares_visits=True)

    def _taps_for(self, found: SearchResult) -> list[Lever]:
        levers = self._search.levers(regulators=False, taps=self._transformers(found))
        return [replace(lever, dearness=_TAP_DEARNESS) for lever in levers]

    def _transformers(self, found: SearchResult) -> list[str]:
        """The study's `taps`; or else the transformers that feed what is broken, or a tap might break."""
        if self._settings.taps:
            return list(self._settings.taps)
        excess, limits, grid = found.position.standing.excess, found.position.limits, self._feeder.grid
        needed = taps_worth_trying(excess, limits, grid)
        helpers = taps_worth_trying(excess + _TAP_REACH_PU, limits, grid) if needed else []
        return list(dict.fromkeys([*needed, *helpers]))[:_MOST_TRANSFORMERS]

    def _why_not_tried(self, step: Step) -> str:
        settings = self._settings
        no_regulators = step == "regulators" and settings.given().get("regulators") is False
        no_moves = step == "moves" and not settings.moves
        if no_regulators or no_moves or not settings.may_change(step):
            return "The study's options exclude this step."
        if step == "regulators" and not self._feeder.grid.regulators:
            return "The feeder has no regulator."
        if step == "moves" and not self._moving.branches:
            return nothing_to_move(settings.keep)
        if step == "inverters" and self._feeder.inverters.empty:
            return "The feeder has no inverter."
        if step == "taps" and self.meets_the_limits(self.last):
            return "The limits are met without it."
        if step == "taps" and not self._transformers(self.last):
            return "No transformer with an off-load tap feeds the places that break the limits."
        return ""

    def _why_no_better(self, trial: SearchResult, before: SearchResult) -> str:
        """Why the trial is left out; or an empty string if, on the days seen, it is worth the work."""
        if not self.meets_the_limits(before):
            return "" if self.meets_the_limits(trial) else self._why_no_nearer(trial, before)
        if not self.meets_the_limits(trial):
            return "It does not meet the limits, and the step before does."
        if not _gains_on(trial, before):
            return "It would lower the unbalance too little to be worth the work."
        return ""

    def _why_no_nearer(self, trial: SearchResult, before: SearchResult) -> str:
        """The same, where both break the limits. The trial must bring them nearer, and break no new rule."""
        if before.in_sample.hunting and before.position.standing.fails_too_often:
            # Any voltage far from a capacitor's on and off settings would seem nearer, however bad it is.
            return "No settings were found for it that stop the hunting and meet the limits."
        old, new = (found.in_sample.figures().compliance for found in (before, trial))
        if broken := [now for was, now in zip(old, new, strict=True) if was.holds and not now.holds]:
            rule = self._solving.task.evaluator.limits.rules[broken[0].rule].in_words(broken[0].side)
            others = ", though it meets all the others" if sum(not row.holds for row in new) == 1 else ""
            return f"It would break the rule of {rule} at {broken[0].where}{others}."
        new_lack_pu, old_lack_pu = trial.position.standing.lack_pu, before.position.standing.lack_pu
        is_much_nearer = new_lack_pu < _MUCH_NEARER * old_lack_pu
        is_no_further = new_lack_pu <= NO_WORSE * old_lack_pu
        if is_much_nearer or (is_no_further and _gains_on(trial, before)):
            return ""
        return "The best settings found for it come little closer to the limits."


def _gains_on(trial: SearchResult, before: SearchResult) -> bool:
    """Whether the trial ends an overload, or lowers the unbalance enough."""
    ends_an_overload = trial.position.limits.excused < before.position.limits.excused
    return ends_an_overload or _has_less_unbalance(trial, before)


def _has_less_unbalance(found: SearchResult, other: SearchResult) -> bool:
    """Whether `found` has less unbalance than `other`, by enough to be worth any work."""
    return found.in_sample.figures().is_worthwhile_after(other.in_sample.figures())
