"""Predict each sample under other settings: what OpenDSS gave, plus sensitivities × the change.

The change in kvar is that of the rule, limited as that very sample limits it. So capping needs no
approximation, and the prediction is exact at the settings that OpenDSS ran.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import Sides
from ccopf.methods.direct.choice import Choice
from ccopf.methods.direct.linear_model import FLOAT, LinearModel, TapAnswer


class Predicted(NamedTuple):
    kvar: np.ndarray
    """samples × inverters, as delivered"""
    causes: np.ndarray
    """samples × the linear model's causes: how much each has changed."""
    gradient: Callable[[np.ndarray | int, np.ndarray], Choice]
    """Turns the gradients of some cost by `kvar` and by `causes` into that by the choice."""


@dataclass(frozen=True)
class Prediction:
    """For some samples of a run in OpenDSS that had the lever values `levers`."""

    model: LinearModel
    levers: np.ndarray
    period: np.ndarray
    kvar_limits: Sides
    kvar: np.ndarray
    taps: TapAnswer

    def take(self, rows: np.ndarray) -> "Prediction":
        return replace(
            self,
            period=self.period[rows],
            kvar_limits=Sides(*(side[rows] for side in self.kvar_limits)),
            kvar=self.kvar[rows],
            taps=self.taps.take(rows),
        )

    def at(self, choice: Choice) -> Predicted:
        model, taps, inverters = self.model, self.taps, self.kvar.shape[1]
        requested = (choice.inverters * model.kva).astype(FLOAT)[self.period]
        kvar = np.minimum(np.maximum(requested, self.kvar_limits.lower), self.kvar_limits.upper)
        causes = np.empty((len(kvar), inverters + len(model.changers)), FLOAT)
        more_kvar = np.subtract(kvar, self.kvar, out=causes[:, :inverters])
        causes[:, inverters:] = np.einsum("str,sr->st", taps.per_relay_volt, more_kvar @ model.relays)
        causes[:, inverters:] += np.einsum(
            "stl,l->st", taps.per_lever, (choice.levers - self.levers).astype(FLOAT)
        )

        def gradient(by_kvar: np.ndarray | int, by_causes: np.ndarray) -> Choice:
            by_taps = by_causes[:, inverters:]
            total = by_kvar + by_causes[:, :inverters]
            if model.acting:
                total += np.einsum("str,st->sr", taps.per_relay_volt, by_taps) @ model.relays.T
            total *= kvar == requested
            in_period = (self.period == np.arange(len(choice.inverters))[:, None]).astype(FLOAT)
            return Choice(in_period @ total * model.kva, np.einsum("stl,st->l", taps.per_lever, by_taps))

        return Predicted(kvar, causes, gradient)
