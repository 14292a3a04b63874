"""Reduce a Monte Carlo run to statistics, block by block, so that no run is ever held whole."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.order_statistics import Tail
from ccopf.evaluation.risk import Rule, interval
from ccopf.settings import Settings
from cosim.feeder.devices import kvar_limits
from cosim.montecarlo.montecarlo import MonteCarlo, Schedule, period_of
from cosim.montecarlo.stepper import Block
from cosim.samples import Samples
from cosim.workers import Workers

progress = logging.getLogger("ccopf.progress")

KINDS = ("v_lower", "v_upper", "q_lower", "q_upper")
BIN_MINUTES = 15
_KVAR_TOLERANCE = 1e-7
"""Of the inverter's kVA: a setpoint exactly on its limit must not count as past it."""


class Evaluation:
    """What OpenDSS made of a schedule. A sample that did not converge breaks every voltage limit.

    `tail` treats both voltage limits as upper ones: its columns are −V for each node, then +V.
    """

    def __init__(self, carlo: MonteCarlo, samples: Samples, schedule: Schedule, settings: Settings) -> None:
        self._samples, self._schedule, self._settings = samples, schedule, settings
        self._inverters = carlo.feeder.inverters
        nodes, inverters = len(carlo.probes.names), len(self._inverters)
        self.day = pd.factorize(samples.index.normalize())[0]
        self.rows = np.bincount(self.day)
        widths = dict(zip(KINDS, (nodes, nodes, inverters, inverters), strict=True)) | {"v_joint": 1}
        self.counts = {kind: np.zeros((len(self.rows), width), np.int32) for kind, width in widths.items()}
        self.tail = Tail(Rule(settings.eps_v).most(len(samples)) + 1, 2 * nodes)
        self.failed = self.operations = self._done = 0
        self._sums: dict[str, Any] = dict.fromkeys(("offset", "offset_squared", "vuf", "losses"), 0.0)
        self._by_period = np.zeros((5, len(schedule.starts), inverters))
        self._extent = np.full(2 * nodes, -np.inf)
        self._bin = np.asarray(samples.index.hour * 60 + samples.index.minute) // BIN_MINUTES
        self._by_bin = {kind: np.zeros((3, 1440 // BIN_MINUTES)) for kind in KINDS}

    def add(self, block: Block) -> None:
        rows = slice(self._done, self._done + len(block.converged))
        self._done, good, volts = rows.stop, block.converged, block.voltage_pu
        samples, day, bins = self._samples.take(rows), self.day[rows], self._bin[rows]
        low, high = kvar_limits(self._inverters, samples.pv_kw(self._inverters))
        tolerance = _KVAR_TOLERANCE * self._inverters["kva"].to_numpy(float)
        excesses = [self._settings.v_min - volts, volts - self._settings.v_max]
        excesses += [low - tolerance - block.kvar, block.kvar - high - tolerance]
        starts, anywhere = np.flatnonzero(np.diff(day, prepend=-1)), np.zeros((len(day), 1), bool)
        for kind, excess in zip(KINDS, excesses, strict=True):
            broken = excess > 0
            if kind.startswith("v"):
                broken[~good] = True
                anywhere |= broken.any(axis=1, keepdims=True)
            np.add.at(self.counts[kind], day[starts], np.add.reduceat(broken, starts, dtype=np.int32))
            np.add.at(self._by_bin[kind][0], bins, broken.any(axis=1))
            np.add.at(self._by_bin[kind][1], bins, broken.mean(axis=1))
            np.fmax.at(self._by_bin[kind][2], bins, excess.max(axis=1))
        np.add.at(self.counts["v_joint"], day, anywhere)

        signed = np.hstack([-volts, volts])
        self._extent = np.fmax(self._extent, np.fmax.reduce(signed, axis=0))
        signed[~good] = np.inf
        self.tail.add(signed)
        self.failed += int((~good).sum())
        self.operations += int(block.operations.sum())
        offset = volts - 1
        for key, values in zip(self._sums, (offset, offset**2, block.vuf_pct, block.losses_kw), strict=True):
            self._sums[key] += values[good].sum(axis=0)
        period = period_of(samples.index, self._schedule.starts)
        capped = np.abs(block.kvar - self._schedule.kvar[period]) > tolerance
        tallied = np.stack([np.ones_like(capped), block.kvar, capped, excesses[2] > 0, excesses[3] > 0])
        for i in np.unique(period):
            self._by_period[:, i] += tallied[:, good & (period == i)].sum(axis=1)

    def mean(self, key: str) -> np.ndarray:
        """The mean of "vuf" (by bus) or "losses" over the samples that converged."""
        return self._sums[key] / (self._done - self.failed or np.nan)

    @property
    def deviation_pu(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.mean("offset_squared") - self.mean("offset") ** 2, 0))

    def shares(self, kind: str) -> np.ndarray:
        """Each constraint's share of violating samples."""
        return self.counts[kind].sum(axis=0) / self._done

    def risk(self, rule: Rule) -> float:
        """The voltage risk that `rule` holds to ε."""
        kinds = ("v_joint",) if rule.joint else ("v_lower", "v_upper")
        return max(float(rule.risk(self.counts[kind], self.rows).max()) for kind in kinds)

    def figures(self) -> dict[str, Any]:
        """The headline numbers, as result.json holds them."""
        worst = {kind: counts[:, counts.sum(axis=0).argmax()] for kind, counts in self.counts.items()}
        means = (self.mean("vuf").sum(), self.mean("vuf").max(initial=0), self.mean("losses"))
        intervals = {kind: list(interval(counts, self.rows)) for kind, counts in worst.items()}
        if self._settings.capping:  # then an overload is impossible, not merely unseen
            intervals |= {kind: [0.0, 0.0] for kind in KINDS[2:] if not worst[kind].any()}
        return {
            "samples": self._done,
            "days": len(self.rows),
            **{kind: float(counts.sum() / self._done) for kind, counts in worst.items()},
            **{
                key: float(value) if np.isfinite(value) else None
                for key, value in zip(("vuf_total_pct", "vuf_worst_pct", "losses_kw"), means, strict=True)
            },
            "not_converged": self.failed,
            "tap_operations": self.operations,
            "intervals": intervals,
        }

    def nodes(self) -> dict[str, np.ndarray]:
        """By node: the extremes, the ε and 1 − ε quantiles, the mean, and the shares of violations."""
        quantiles = self.tail.worst()[0][-1]
        (least, most), (low, high) = (
            np.split(np.where(np.isinf(a), np.nan, a), 2) for a in (self._extent, quantiles)
        )
        spread = {
            "min_pu": -least,
            "low_pu": -low,
            "mean_pu": 1 + self.mean("offset"),
            "high_pu": high,
            "max_pu": most,
        }
        return spread | {kind: self.shares(kind) for kind in KINDS[:2]}

    def inverters(self) -> dict[str, np.ndarray]:
        """Periods × inverters: the mean kvar delivered, and the shares of samples capped and overloaded."""
        count, *sums = self._by_period
        keys = ("delivered_kvar", "capped", "q_lower", "q_upper")
        return {key: total / np.where(count, count, np.nan) for key, total in zip(keys, sums, strict=True)}

    def time_of_day(self) -> pd.DataFrame:
        """By quarter hour: the share of samples with any violation, of limits broken, and the largest."""
        samples = np.bincount(self._bin, minlength=1440 // BIN_MINUTES)
        used, columns = np.flatnonzero(samples), {}
        for kind, (anywhere, each, largest) in self._by_bin.items():
            columns[f"{kind}_any"] = anywhere[used] / samples[used]
            columns[f"{kind}_each"] = each[used] / samples[used]
            columns[f"{kind}_largest_{'pu' if kind.startswith('v') else 'kvar'}"] = largest[used]
        return pd.DataFrame(columns, pd.Index(used * BIN_MINUTES / 60, name="hour"))


def evaluate(
    carlo: MonteCarlo,
    samples: Samples,
    schedule: Schedule,
    settings: Settings,
    workers: Workers,
    **controls: bool,
) -> Evaluation:
    """Run every sample in OpenDSS; `controls` are those of `MonteCarlo.blocks`."""
    evaluation, done = Evaluation(carlo, samples, schedule, settings), 0
    for block in carlo.blocks(samples, schedule, workers, **controls):
        evaluation.add(block)
        done += len(block.converged)
        progress.debug("OpenDSS: %d of %d samples", done, len(samples))
    return evaluation
