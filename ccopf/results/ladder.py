"""A plan's data, which its verdict, its plots and its folder are all made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ccopf.results.changes import work_list
from ccopf.results.result_json import ResultJson, Status
from ccopf.results.result_tables import ResultTables
from cosim.errors import InputError, suggestion

MET = "met"
MET_EXCEPT_OVERLOADS = "met, except today's overloads"
NO_MARGIN = "met with too little margin"
BROKEN = "broken"


@dataclass(frozen=True, eq=False, repr=False)
class Ladder:
    results: Mapping[str, ResultTables]
    """The result of `today`, and then that of each step that was taken."""
    left_out: Mapping[str, str]
    """For each of the other steps, the reason why it was not taken."""

    @cached_property
    def facts(self) -> dict[str, ResultJson]:
        return {step: result.facts for step, result in self.results.items()}

    @property
    def recommended(self) -> str | None:
        """The first step that meets the rules on the days seen, which may be `today`; or None."""
        return next((step for step, facts in self.facts.items() if facts.status == Status.SOLVED), None)

    @property
    def shown(self) -> str:
        """The step that the verdict is about: the recommended one, or else the last that was taken."""
        return self.recommended or list(self.results)[-1]

    @property
    def synthetic(self) -> bool:
        return self.facts["today"].profiles.synthetic

    @property
    def table(self) -> pd.DataFrame:
        """The content of plan.csv, by step. The figures are those of the held-out days."""
        rows = {
            step: {
                "changes": facts.changes,
                "holds": facts.holds,
                "vuf_worst_pct": facts.judged.vuf_worst_pct,
                "vuf_total_pct": facts.judged.vuf_total_pct,
                "losses_kw": facts.judged.losses_kw,
                "curtailed_kwh_per_day": facts.judged.curtailed_kwh_per_day or 0.0,
                "recommended": step == self.recommended,
                "standing": limits_in_words(facts),
                "share_broken": max((row.share for row in facts.broken_in(facts.judged)), default=0.0),
            }
            for step, facts in self.facts.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")

    def work_list(self, step: str | None = None) -> pd.DataFrame:
        """A row for each change that a step makes to today's feeder; by default, the recommended step."""
        step = step or self.recommended or "today"
        if step not in self.results:
            raise InputError(f"This plan has no step '{step}' ({suggestion(step, self.results)}).")
        return work_list(self.facts[step], self.results[step].setpoints)


def limits_in_words(facts: ResultJson) -> str:
    """Whether a step meets the limits, in a few words that complete "the limits are ..."."""
    if facts.doubts:
        return "not trusted"
    if facts.holds_and_converges:
        return MET_EXCEPT_OVERLOADS if facts.overloaded_before else MET
    if facts.holds:
        return "met, but a control hunts" if facts.hunting else "met, but some power flows fail"
    if facts.status == Status.SOLVED:
        return "broken on held-out days"
    return BROKEN if facts.broken_in(facts.in_sample) or not facts.met_on_held_out_days else NO_MARGIN


def mark(facts: ResultJson) -> str:
    """The label beside the recommended step. One that fails its tests is only "chosen"."""
    if facts.holds_and_converges:
        return "← recommended"
    return "← met on the days seen" if facts.step == "today" else "← chosen on the days seen"
