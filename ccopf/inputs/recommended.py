"""The options that we recommend for a feeder, and how each command combines them with the user's.

docs/comparison.md measures what each recommendation buys.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ccopf.inputs.notes import Notes
from ccopf.inputs.study_file import Asked, checked
from ccopf.settings import LEAST_DAYS_FOR_CONFIDENCE, NOT_FOR_HOSTING, USUAL_CONFIDENCE, Settings, for_direct
from cosim import Feeder, InputError

_RATED_PCT = 100
_MOVES_IN_A_PLAN = 5
_TOO_FEW_DAYS = f"the samples come from fewer than {LEAST_DAYS_FOR_CONFIDENCE} days"


class Recommendation(NamedTuple):
    value: Any
    reason: str


def recommendations(feeder: Feeder) -> dict[str, Recommendation]:
    """The recommended value of some options, each with the comment that `init` writes above it."""
    found = {
        "method": Recommendation(
            "direct", "The direct method finds settings for the feeder with its regulators acting."
        )
    }
    if feeder.grid.regulators:
        found["regulators"] = Recommendation(
            True, "Choose the regulators' settings too. Set this to false if you cannot change them."
        )
    inverters = feeder.inverters
    least_kvar = inverters[["max_kvar", "max_absorbed_kvar"]].min(axis=1)
    if not ((least_kvar < inverters["kva"]) | (inverters["no_vars_below_kw"] > 0)).any():
        found["inverters"] = Recommendation(
            "ieee1547", "The feeder file sets no kvar limits, so count only on what IEEE 1547 guarantees."
        )
    found["confidence"] = Recommendation(
        USUAL_CONFIDENCE, "Leave a margin, so that the limits are also met on future days."
    )
    return found


def for_solving(asked: Asked, feeder: Feeder, time: pd.DatetimeIndex) -> tuple[Settings, Notes]:
    """The settings for `solve` on samples at these times, and a warning for each option that is ignored."""
    reasons = {}
    if not feeder.grid.regulators:
        reasons["regulators"] = "the feeder has no regulator"
    if _has_too_few_days(time):
        reasons["confidence"] = _TOO_FEW_DAYS
    settings = asked.settings(without=reasons)
    _require_confidence_for_a_horizon(settings)
    notes = _notes_on_the_ignored(asked.recommended, settings, reasons)
    if settings.keep and not settings.moves:
        notes.add("--keep is ignored, since solve makes no phase moves unless --moves allows some.")
    return settings, notes


def for_validating(asked: Asked, found_with: Collection[str]) -> tuple[Settings, Notes]:
    """The same for `validate`. The options that a result was `found_with` override the recommended ones."""
    settings = asked.settings(without=found_with)
    others = [key for key in asked.recommended if key not in found_with]
    return settings, _notes_on_the_ignored(others, settings, {})


def _notes_on_the_ignored(recommended: Collection[str], settings: Settings, reasons: dict[str, str]) -> Notes:
    notes = Notes()
    for key in recommended:
        if key not in settings.model_fields_set:
            why = reasons.get(key, "it conflicts with the other options")
            notes.add(f"The study file's recommended {key} is ignored, because {why}.")
    return notes


def for_a_plan(asked: Asked, feeder: Feeder, out: Path) -> tuple[Settings, Notes]:
    """The study's options over a plan's defaults, and a warning for each option that a plan ignores."""
    named, notes = dict(asked.named), Notes()
    for key in for_direct(asked.settings()):
        if named.pop(key, None) is not None:
            notes.add(f"A plan uses the direct method, so the study's {key} is ignored.")
    defaults = _engineers_defaults(asked, feeder) | {"moves": _MOVES_IN_A_PLAN, "baselines": ()}
    settings = checked(defaults | named | {"out": out}, asked.places)
    _require_confidence_for_a_horizon(settings)
    if settings.keep and not (settings.moves and settings.may_change("moves")):
        notes.add("--keep is ignored, since the other options leave phase moves out of the plan.")
    baselines = tuple(dict.fromkeys(["today", *(settings.baselines or ())]))
    return settings.model_copy(update={"baselines": baselines}), notes


def with_confidence_suited_to(
    time: pd.DatetimeIndex, settings: Settings, asked: Asked, notes: Notes
) -> Settings:
    """Drop a plan's default confidence, with a warning, if the samples' `time` covers too few days for it."""
    if "confidence" in asked.named or not _has_too_few_days(time):
        return settings
    notes.add(f"The plan has no margin for future days, because {_TOO_FEW_DAYS}.")
    return settings.model_copy(update={"confidence": None, "horizon_days": None})


def for_hosting(asked: Asked, feeder: Feeder, out: Path) -> Settings:
    """The study's options over a plan's defaults, without the options that a hosting study ignores."""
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


def _has_too_few_days(time: pd.DatetimeIndex) -> bool:
    return time.normalize().nunique() < LEAST_DAYS_FOR_CONFIDENCE


def _require_confidence_for_a_horizon(settings: Settings) -> None:
    """`Settings` cannot check this, because a plan supplies its confidence only later."""
    if settings.horizon_days is not None and settings.confidence is None:
        raise InputError(
            "horizon_days (--horizon-days) says how many days a confidence covers; give confidence too."
        )
