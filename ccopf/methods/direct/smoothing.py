"""The excess of the watched limits as a smooth function of the causes, for a gradient method.

A quantile jumps from reading to reading, so it is replaced by the mean over a *window* of the readings ranked
near it. Each sample in a window is turned so that its phasor is real. The window's mean phasor is then linear
in the causes, and its magnitude also shows what a change at right angles does: kvar added to a current that
carries only kW.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ccopf.methods.direct.constraints import Tails
from ccopf.methods.direct.excess_predictor import ExcessPredictor

_WINDOW_READINGS = 24


class _Entries(NamedTuple):
    """One for each sample in each limit's window."""

    limit: np.ndarray
    """Its position among the watched limits."""
    row: np.ndarray
    channel: np.ndarray
    """The largest of its place's, in that sample."""
    weight: np.ndarray
    """Its share of the window, times the turn."""
    size: np.ndarray
    """Its share of the window's mean magnitude."""


class _Terms:
    """The entries of one quantity, summed for each channel of each limit."""

    def __init__(self, entries: _Entries, rows: np.ndarray, response: np.ndarray) -> None:
        keys, term = np.unique(entries.limit * response.shape[1] + entries.channel, return_inverse=True)
        self.limit, channel = np.divmod(keys, response.shape[1])
        weights = entries.weight.astype(response.dtype)
        self._weights = sparse.csr_array(
            (weights, (term, rows.searchsorted(entries.row))), (len(keys), len(rows))
        )
        self._spread, self._slopes = (
            sparse.csr_array(self._weights.T),
            np.ascontiguousarray(response.T[channel]),
        )

    def change(self, causes: np.ndarray) -> np.ndarray:
        return np.einsum("tc,tc->t", self._weights @ causes, self._slopes)

    def by_causes(self, by_term: np.ndarray) -> np.ndarray:
        by_term = by_term if np.iscomplexobj(self._slopes) else by_term.real
        return (self._spread @ (self._slopes * by_term[:, None].astype(self._slopes.dtype))).real


class SmoothLimits:
    """The `watched` limits (periods × limits), smoothed around settings with these `causes` and `tails`."""

    def __init__(
        self,
        predictors: Sequence[ExcessPredictor],
        tails: Sequence[Tails],
        watched: np.ndarray,
        causes: np.ndarray,
    ) -> None:
        position = np.cumsum(watched).reshape(watched.shape) - 1
        self._size, self._pu_per_unit = np.zeros((2, int(watched.sum())))
        by_quantity, responses = defaultdict(list), {}
        for predictor, own_tails in zip(predictors, tails, strict=True):
            limits, at = predictor.constraint.limits, predictor.constraint.at
            if not watched[at].any():
                continue
            own = np.flatnonzero(watched[at])
            entries = _entries(predictor, own_tails, own, position[at][own], causes)
            by_quantity[limits.quantity].append(entries)
            responses[limits.quantity] = predictor.response
            np.add.at(self._size, entries.limit, entries.size)
            self._pu_per_unit[position[at][own]] = limits.pu_per_unit[own]
        joined = {
            key: _Entries(*map(np.concatenate, zip(*parts, strict=True)))
            for key, parts in by_quantity.items()
        }
        self.rows = np.unique(np.concatenate([np.empty(0, int), *(own.row for own in joined.values())]))
        """The samples that matter."""
        self._terms = [_Terms(entries, self.rows, responses[key]) for key, entries in joined.items()]

    def change(self, causes: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """By how much each excess grows when `rows` get further `causes`.

        Also returns what turns a gradient by the excesses into that by those causes.
        """
        phasor = self._size.astype(complex)
        for terms in self._terms:
            np.add.at(phasor, terms.limit, terms.change(causes))

        def by_causes(by_excess: np.ndarray) -> np.ndarray:
            by_phasor = by_excess * self._pu_per_unit * _turn(phasor)
            return sum(
                (terms.by_causes(by_phasor[terms.limit]) for terms in self._terms), np.zeros_like(causes)
            )

        return self._pu_per_unit * (np.abs(phasor) - self._size), by_causes


def _entries(
    predictor: ExcessPredictor, tails: Tails, limits: np.ndarray, positions: np.ndarray, causes: np.ndarray
) -> _Entries:
    constraint = predictor.constraint
    windows = tails.windows(limits, _WINDOW_READINGS)
    cells = np.repeat(np.arange(len(limits)), _WINDOW_READINGS), windows.ravel()
    shares = np.full(windows.size, 1 / _WINDOW_READINGS)
    of_readings = sparse.csr_array((shares, cells), (len(limits), len(constraint.readings)))
    of_samples = sparse.coo_array(of_readings @ constraint.readings.averaging)
    limit, rows, share = of_samples.row, constraint.rows[of_samples.col], of_samples.data

    channels, firsts = constraint.limits.quantity.channels_at(constraint.limits.place[limits])
    is_real = not np.iscomplexobj(predictor.response)
    if len(channels) == len(limits) and is_real:  # then the size plays no part
        return _Entries(positions[limit], rows, channels[limit], share, share)
    used, column = np.unique(rows, return_inverse=True)
    phasors, counts = predictor.channels(channels, used, causes), np.diff(firsts, append=len(channels))
    candidates = firsts[limit, None] + np.minimum(np.arange(counts.max()), counts[limit, None] - 1)
    chosen = candidates[np.arange(len(limit)), np.abs(phasors[candidates, column[:, None]]).argmax(axis=1)]
    phasor = phasors[chosen, column]
    return _Entries(positions[limit], rows, channels[chosen], share * _turn(phasor), share * np.abs(phasor))


def _turn(phasor: np.ndarray) -> np.ndarray:
    """What makes it real and positive."""
    return np.conj(phasor) / np.maximum(np.abs(phasor), 1e-12)
