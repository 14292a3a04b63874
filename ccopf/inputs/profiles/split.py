"""Hold whole days out, then draw the samples that the optimiser may see from the rest."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ccopf.evaluation.readings import first_rows
from ccopf.evaluation.rules import Rule
from ccopf.evaluation.weeks import WEEK_DAYS
from ccopf.inputs.profiles.days import Days
from ccopf.settings import Settings
from cosim.errors import InputError

LONG_DAYS = 8 * WEEK_DAYS
"""With at least this many whole days, whole weeks are held out."""
MOST_DAYS_DRAWN_FROM = 30
"""Rows that are spread over more days are too few to tell how one day differs from the next."""
_LEAST_DAYS_DRAWN_FROM = 20
_LONGEST_WINDOW_DRAWN = pd.Timedelta(minutes=30)
"""Whole windows of a longer mean would leave the draw too few different times."""


def split(
    time: pd.DatetimeIndex, days: Days, settings: Settings, rules: Sequence[Rule], draw: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Rows in sample and rows held out, both in time order."""
    held = held_out_days(days, settings, rules)
    outside, seen = np.isin(days.of_row, held), np.setdiff1d(days.whole, held)
    rng = np.random.default_rng([settings.seed, 1, draw])
    if settings.sampling == "days":
        chosen = rng.permutation(seen)[: max(round(settings.samples / days.usual_rows), 1)]
        return np.flatnonzero(np.isin(days.of_row, chosen)), np.flatnonzero(outside)

    candidates = np.flatnonzero(~outside)
    goes_by_days = settings.confidence is not None or settings.method == "direct"
    if goes_by_days and len(seen) > MOST_DAYS_DRAWN_FROM:
        count = max(math.ceil(settings.samples / days.usual_rows), _LEAST_DAYS_DRAWN_FROM)
        candidates = np.flatnonzero(np.isin(days.of_row, _spread(seen, count, rng)))
    # A mean needs all the samples of its window, so those are drawn together.
    windows = [rule.window for rule in rules if rule.window and rule.window <= _LONGEST_WINDOW_DRAWN]
    firsts = first_rows(time[candidates], max(windows, default=None))
    sizes, order = np.diff(firsts, append=len(candidates)), rng.permutation(len(firsts))
    is_drawn = np.zeros(len(firsts), bool)
    is_drawn[order[np.cumsum(sizes[order]) - sizes[order] < settings.samples]] = True
    return candidates[np.repeat(is_drawn, sizes)], np.flatnonzero(outside)


def held_out_days(days: Days, settings: Settings, rules: Sequence[Rule]) -> np.ndarray:
    """The held-out days' positions. They do not depend on the draw, so every draw has the same."""
    whole, asked = len(days.whole), settings.test_days
    if (asked or 0) >= whole:
        raise InputError(
            f"test_days is {asked}, but the profiles hold only {whole} whole days; hold fewer out."
        )
    rng = np.random.default_rng([settings.seed, 0])
    # If no day can test anything, some are held out all the same, and the verdict does not count them.
    eligible = days.unique if len(days.unique) else days.whole

    if asked is None and whole >= LONG_DAYS:
        count, weeks = round(whole / WEEK_DAYS / 5), _weeks(days, eligible, overlapping=False)
        if len(weeks) >= 2 * count:
            return _spread(weeks, count, rng).ravel()
        return _spread(eligible, WEEK_DAYS * count, rng)

    count = min(5, whole // 5) if asked is None else asked
    if count and any(rule.per for rule in rules):
        count_of_weeks = math.ceil(count / WEEK_DAYS)
        weeks = _weeks(days, eligible, overlapping=count_of_weeks == 1)
        if len(weeks) >= count_of_weeks and whole >= (count_of_weeks + 1) * WEEK_DAYS:
            return _spread(weeks, count_of_weeks, rng).ravel()
    return rng.permutation(eligible)[:count]


def _weeks(days: Days, eligible: np.ndarray, overlapping: bool) -> np.ndarray:
    """The positions of the days, as weeks × 7, in each week of consecutive `eligible` days."""
    runs = np.split(eligible, np.flatnonzero(np.diff(days.dates[eligible]) != np.timedelta64(1, "D")) + 1)
    weeks = [
        run[start : start + WEEK_DAYS]
        for run in runs
        for start in range(0, len(run) - WEEK_DAYS + 1, 1 if overlapping else WEEK_DAYS)
    ]
    return np.array(weeks, int).reshape(-1, WEEK_DAYS)


def _spread(items: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """One at random from each of `count` equal stretches, so that every season has its share."""
    edges = np.linspace(0, len(items), min(count, len(items)) + 1).round().astype(int)
    return items[rng.integers(edges[:-1], edges[1:])]
