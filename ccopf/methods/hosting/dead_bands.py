"""Estimate how far the regulators' dead bands scatter a limit's excess from one level of PV to the next.

A prediction lets each regulator hold its voltage exactly. A real one rests anywhere in its dead band, so a
reading may be a tap step higher or lower than predicted. If n independent readings lie within a step of the
critical one, those errors shift it by about step / √n.

That fails in two cases. In a wide band, a tap can stay for days some steps from where it is predicted, and
such errors do not average out. And a regulator that changes over to reverse can go anywhere.
"""

from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.limits import RuleLimits
from ccopf.evaluation.quantities import largest
from ccopf.evaluation.tally import critical_excess
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.trials import Sketch, Trials

_WIDTH = 2.0
"""The scatter seldom exceeds this many times step / √n."""
_USUAL_BAND_STEPS = 3.4
"""A band of 2.5 V in 120 V, in tap steps. Any width beyond it is added to the scatter in full."""
_STEPS_IN_REVERSE = 16
"""A usual regulator's whole range on one side of neutral."""


def scatter_from_dead_bands(
    trials: Trials,
    runs: Sequence[Sketch],
    limits: RuleLimits,
    which: np.ndarray,
    responses: Responses,
    steps_from_a_run: np.ndarray,
) -> np.ndarray:
    """The scatter in pu (levels × `which`), for the `limits` at the positions `which`.

    `steps_from_a_run` is by level: how far the taps are predicted to be from those in the nearest of `runs`.
    Where that is less than a step, only that share of the samples have another tap.
    """
    channels, firsts = limits.quantity.channels_at(limits.place[which])
    one_step = np.abs(limits.quantity.channels(responses.to_one_tap_step)[:, channels])

    def in_pu(steps: np.ndarray | float) -> np.ndarray:
        """By limit: the most that so many steps of any one regulator move it."""
        by_channel = (one_step.T * steps).max(axis=1, initial=0)
        return largest(by_channel, firsts) * np.abs(limits.pu_per_unit[which])

    step_pu = in_pu(1)
    if not step_pu.any():
        return np.zeros((len(steps_from_a_run), len(which)))
    readings, counts = trials.watched.readings[limits.rule], []
    for run in runs:
        values = largest((readings @ limits.quantity.channels(run.watched)[:, channels]).T, firsts)
        from_the_critical = limits.excess(values, which) - critical_excess(limits, which, values)[:, None]
        counts.append((np.abs(from_the_critical) <= step_pu[:, None]).sum(axis=1))
    # A tap stays for an hour or so, so each hour counts once.
    near = np.maximum(np.min(counts, axis=0) * trials.watched.hours / len(trials.watched.rows), 1)
    scatter = _WIDTH * step_pu / np.sqrt(near) * np.sqrt(np.minimum(steps_from_a_run, 1))[:, None]
    if any(run.watched.reversed.any() for run in runs):
        return scatter + in_pu(_STEPS_IN_REVERSE)
    return scatter + in_pu(np.maximum(responses.band_in_steps - _USUAL_BAND_STEPS, 0))
