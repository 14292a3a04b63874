"""The settings that we recommend for a feeder. docs/comparison.md measures what each buys."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ccopf.inputs.notes import Notes
from ccopf.inputs.study_file import Asked, checked
from ccopf.settings import LEAST_DAYS_FOR_CONFIDENCE, NOT_FOR_HOSTING, USUAL_CONFIDENCE, Settings, for_direct
from cosim import Feeder, InputError

_RATED_PCT = 100
_MOVES_IN_A_PLAN = 5


class Recommendation(NamedTuple):
    value: Any
    reason: str


def recommendations(feeder: Feeder) -> dict[str, Recommendation]:
    """By option."""
    found = {
        "method": Recommendation("direct", "Plan for the feeder as it runs, with any regulators acting.")
    }
    if feeder.grid.regulators:
        found["regulators"] = Recommendation(
            True, "Choose the regulators' settings too. Remove this line if you cannot change them."
        )
    inverters = feeder.inverters
    least_kvar = inverters[["max_kvar", "max_absorbed_kvar"]].min(axis=1)
    if not ((least_kvar < inverters["kva"]) | (inverters["no_vars_below_kw"] > 0)).any():
        found["inverters"] = Recommendation(
            "ieee1547", "The feeder file sets no kvar limits, so count only on what IEEE 1547 guarantees."
        )
    found["confidence"] = Recommendation(
        USUAL_CONFIDENCE, "Leave a margin, so that the limits hold on new days."
    )
    return found


def unsuited(feeder: Feeder, time: pd.DatetimeIndex) -> dict[str, str]:
    """The recommendations that a feeder, or the times of the samples, rule out; and why."""
    found = {}
    if not feeder.grid.regulators:
        found["regulators"] = "the feeder has no regulator"
    if time.normalize().nunique() < LEAST_DAYS_FOR_CONFIDENCE:
        found["confidence"] = f"the samples come from fewer than {LEAST_DAYS_FOR_CONFIDENCE} days"
    return found


def for_a_plan(asked: Asked, feeder: Feeder, time: pd.DatetimeIndex, out: Path) -> tuple[Settings, Notes]:
    """The engineer's defaults under what a study names, and a warning of whatever a plan cannot follow."""
    named, notes, reasons = dict(asked.named), Notes(), unsuited(feeder, time)
    for key in for_direct(asked.settings()):
        if named.pop(key, None) is not None:
            notes.add(f"A plan uses the direct method, so the study's {key} is set aside.")
    defaults = _engineers_defaults(asked, feeder) | {"moves": _MOVES_IN_A_PLAN, "baselines": ()}
    if "confidence" in reasons and "confidence" not in named:
        notes.add(f"The plan has no margin for new days, because {reasons['confidence']}.")
        del defaults["confidence"]
    settings = checked(defaults | named | {"out": out}, asked.places)
    return settings.model_copy(
        update={"baselines": tuple(dict.fromkeys(["today", *(settings.baselines or ())]))}
    ), notes


def for_hosting(asked: Asked, feeder: Feeder, out: Path) -> Settings:
    """The same defaults. What a study names for its other commands is set aside."""
    options = _engineers_defaults(asked, feeder) | asked.named
    options = {key: value for key, value in options.items() if key not in NOT_FOR_HOSTING}
    if not feeder.grid.regulators and "regulators" not in asked.named:
        options.pop("regulators", None)
    settings = checked(options | {"method": "direct", "baselines": ("today",), "out": out}, asked.places)
    if not settings.placements and not settings.at:
        raise InputError(
            "placements (--placements) is 0 and at (--at) names no bus, so there is nothing to find."
        )
    return settings


def _engineers_defaults(asked: Asked, feeder: Feeder) -> dict[str, Any]:
    defaults = {key: advice.value for key, advice in recommendations(feeder).items()} | asked.recommended
    return defaults | {"max_loading": _RATED_PCT}
