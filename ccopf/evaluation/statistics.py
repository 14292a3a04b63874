"""Reduce a Monte Carlo run to statistics, block by block, so that no run need be held whole."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.figures import KINDS, VUF_LIMIT_PCT, Compliance, HeadlineFigures
from ccopf.evaluation.inverters import InverterTally
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.order_statistics import WorstSamples
from ccopf.evaluation.quantities import Loading
from ccopf.evaluation.risk import ChanceConstraint, interval
from ccopf.evaluation.tally import Tally
from cosim.data.block import Block, hunting_elements
from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.network import Probes
from cosim.data.samples import Samples
from cosim.feeder.grid import Grid

BIN_MINUTES = 15
_BINS = 1440 // BIN_MINUTES


class _Violations:
    """How often the limits of one kind are broken: by day for each, and by time of day for all."""

    def __init__(self, days: int, limits: int) -> None:
        self.by_day = np.zeros((days, limits), np.int32)
        self.samples_with_any, self.share_of_limits, self.largest_excess = np.zeros((3, _BINS))

    def add(self, excess: np.ndarray, broken: np.ndarray, day: np.ndarray, bins: np.ndarray) -> None:
        if not excess.size:  # a feeder may have no inverter
            return
        starts = np.flatnonzero(np.diff(day, prepend=-1))
        np.add.at(self.by_day, day[starts], np.add.reduceat(broken, starts, dtype=np.int32))
        np.add.at(self.samples_with_any, bins, broken.any(axis=1))
        np.add.at(self.share_of_limits, bins, broken.mean(axis=1))
        np.fmax.at(self.largest_excess, bins, excess.max(axis=1))


class RunStatistics:
    """What OpenDSS made of some controls. A sample that did not converge breaks every limit.

    The `tallies` count by the rules. The other figures on voltage count single samples against the band.
    """

    def __init__(
        self,
        samples: Samples,
        controls: Controls,
        grid: Grid,
        probes: Probes,
        limits: Limits,
        eps: float,
    ) -> None:
        inverters, band = grid.inverters, limits.band(probes.names)
        self._loading, self._vuf_buses = Loading(grid, probes), probes.vuf_buses
        self._rules = limits.rules
        self.tallies = [
            Tally(own, samples.index, ranks=own.quantity.excuses_what_was) for own in limits.by_rule
        ]
        self.inverters = InverterTally(inverters, controls)
        self._peak_loading = np.full(len(self._loading.places), np.nan)
        self._peak_head_amps = np.zeros(4)
        self._samples, self.controls, self._inverters, self.band = samples, controls, inverters, band
        self.day = pd.factorize(samples.index.normalize())[0]
        self.samples_by_day = np.bincount(self.day)
        self.worst = WorstSamples(ChanceConstraint(eps).most(len(samples)) + 1, len(band))
        """The largest excesses over each voltage limit."""
        self.failed = self.unsettled = self._operations = self._done = 0
        self.hunting: dict[str, None] = {}
        """The elements whose controls hunted in some sample."""
        days = len(self.samples_by_day)
        self._violations = {
            kind: _Violations(days, len(band.nodes if kind.startswith("v") else inverters)) for kind in KINDS
        }
        self._broken_anywhere = np.zeros((days, 1), np.int32)
        self._sums: dict[str, Any] = defaultdict(float)
        self._largest_excess = np.full(len(band), -np.inf)
        self._bin = np.asarray(samples.index.hour * 60 + samples.index.minute) // BIN_MINUTES

    def add(self, block: Block) -> None:
        rows = slice(self._done, self._done + len(block))
        self._done, good = rows.stop, block.converged
        samples, day, bins = self._samples.take(rows), self.day[rows], self._bin[rows]
        period = self.controls.period_of(samples.index)
        kvar_excess = self.inverters.add(block, samples.pv_kw(self._inverters), period)
        voltage_excess = self.band.excess(block.voltage_pu)
        too_low, too_high = self.band.sides(voltage_excess)
        excess = {"v_lower": too_low, "v_upper": too_high, **kvar_excess}
        broken = {kind: values > 0 for kind, values in excess.items()}
        broken["v_lower"][~good] = broken["v_upper"][~good] = True
        for kind, violations in self._violations.items():
            violations.add(excess[kind], broken[kind], day, bins)
        anywhere = (broken["v_lower"] | broken["v_upper"]).any(axis=1, keepdims=True)
        np.add.at(self._broken_anywhere, day, anywhere)

        self._largest_excess = np.fmax(self._largest_excess, np.fmax.reduce(voltage_excess, axis=0))
        voltage_excess[~good] = np.inf
        self.worst.add(voltage_excess)
        self.failed += int((~good).sum())
        self.unsettled += int(block.unsettled.sum())
        self.hunting |= dict.fromkeys(hunting_elements(block.hunting))
        self._operations += int(block.operations.sum())
        offset, vuf = block.voltage_pu - 1, block.vuf_pct
        summed = {"offset": offset, "offset²": offset**2, "vuf": vuf, "losses": block.losses_kw}
        summed["vuf_over_limit"] = vuf > VUF_LIMIT_PCT
        for key, values in summed.items():
            self._sums[key] += (values if good.all() else values[good]).sum(axis=0)
        if block.current_pct.size and good.any():
            loading_pct = self._loading.values(block)[good]
            self._peak_loading = np.fmax(self._peak_loading, loading_pct.max(axis=0))
            self._sums["overloaded"] += (loading_pct > 100).sum(axis=0)
        if block.head_amps.size and good.any():
            self._peak_head_amps = np.maximum(self._peak_head_amps, block.head_amps[good].max(axis=0))
            self._sums["head_amps"] += block.head_amps[good].sum(axis=0)
        for tally in self.tallies:
            tally.add(block)

    def with_excused(self, limits: Limits) -> "RunStatistics":
        """Today's finished run, judged by the `limits` that excuse its own overloads.

        The limits on how often an overload may occur are left out, since today meets those by definition.
        """
        other = copy.copy(self)
        other.tallies = [
            tally.with_excused(own) if own.excused.any() else tally
            for tally, own in zip(self.tallies, limits.by_rule, strict=False)
        ]
        return other

    def _mean(self, key: str) -> np.ndarray:
        """Over the samples that converged."""
        return self._sums[key] / (self._done - self.failed or np.nan)

    @property
    def vuf_pct(self) -> np.ndarray:
        """The mean of each three-phase bus."""
        return self._mean("vuf")

    @property
    def deviation_pu(self) -> np.ndarray:
        """The standard deviation of each node's voltage."""
        return np.sqrt(np.maximum(self._mean("offset²") - self._mean("offset") ** 2, 0))

    def risk(self, chance: ChanceConstraint) -> float:
        """The voltage risk that `chance` holds to ε."""
        each = self.band.by_limit(self._violations["v_lower"].by_day, self._violations["v_upper"].by_day)
        counts = self._broken_anywhere if chance.joint else each
        return float(chance.risk(counts, self.samples_by_day).max())

    def figures(self) -> HeadlineFigures:
        counts = {kind: violations.by_day for kind, violations in self._violations.items()}
        counts["v_joint"] = self._broken_anywhere
        worst = {kind: _of_the_worst_limit(by_day) for kind, by_day in counts.items()}
        intervals = {kind: interval(by_day, self.samples_by_day) for kind, by_day in worst.items()}
        if self.controls.capability is not Capability.UNLIMITED:  # an overload is impossible, not just unseen
            intervals |= {kind: (0.0, 0.0) for kind in ("q_lower", "q_upper") if not worst[kind].any()}
        shares: dict[str, Any] = {kind: by_day.sum() / self._done for kind, by_day in worst.items()}
        peaks, has_a_head = self.loading()["peak_pct"], "head_amps" in self._sums
        return HeadlineFigures(
            samples=self._done,
            days=len(self.samples_by_day),
            **shares,
            vuf_total_pct=_finite(self.vuf_pct.sum()),
            vuf_worst_pct=_finite(self.vuf_pct.max(initial=0)),
            vuf_worst_bus=self._vuf_buses[int(self.vuf_pct.argmax())] if self.failed < self._done else None,
            vuf_over_limit=_finite(self._mean("vuf_over_limit").max(initial=0)),
            losses_kw=_finite(self._mean("losses")),
            not_converged=self.failed,
            tap_operations=self._operations,
            intervals=intervals,
            not_settled=self.unsettled,
            hunting=list(self.hunting),
            **self.inverters.figures(),
            loading_peak_pct=peaks.max() if len(peaks) else None,
            loading_peak_element=peaks.idxmax() if len(peaks) else None,
            compliance=self._compliance(),
            head_mean_amps=self._mean("head_amps").tolist() if has_a_head else None,
            head_peak_amps=self._peak_head_amps.tolist() if has_a_head else None,
        )

    def _compliance(self) -> list[Compliance]:
        """A row for each side of each rule. Of a rule's several tallies, the first that fails is shown."""
        rows = []
        for position, rule in enumerate(self._rules):
            tallies = [tally for tally in self.tallies if tally.limits.rule is rule]
            for side in rule.sides:
                rows.append(
                    min((own.compliance(position, side) for own in tallies), key=lambda row: row.holds)
                )
        return rows

    def nodes(self) -> dict[str, np.ndarray]:
        """By node: the extremes, the ε and 1 − ε quantiles, the mean, and the shares of violations."""
        extremes, quantiles = (
            self.band.voltages(np.where(np.isinf(excess), np.nan, excess))
            for excess in (self._largest_excess, self.worst.least())
        )
        spread = {
            "min_pu": extremes.lower,
            "low_pu": quantiles.lower,
            "mean_pu": 1 + self._mean("offset"),
            "high_pu": quantiles.upper,
            "max_pu": extremes.upper,
        }
        return spread | {
            kind: self._violations[kind].by_day.sum(axis=0) / self._done for kind in ("v_lower", "v_upper")
        }

    def loading(self) -> pd.DataFrame:
        """By rated element, if that was measured: its `peak_pct`, and the share of samples `overloaded`."""
        columns = {"peak_pct": self._peak_loading, "overloaded": self._mean("overloaded")}
        return pd.DataFrame(columns, pd.Index(self._loading.places, name="element", dtype=str)).dropna()

    def time_of_day(self) -> pd.DataFrame:
        """By quarter hour: the share of samples with any violation, of limits broken, and the largest."""
        samples = np.bincount(self._bin, minlength=_BINS)
        used, columns = np.flatnonzero(samples), {}
        for kind, violations in self._violations.items():
            columns[f"{kind}_any"] = violations.samples_with_any[used] / samples[used]
            columns[f"{kind}_each"] = violations.share_of_limits[used] / samples[used]
            unit = "pu" if kind.startswith("v") else "kvar"
            columns[f"{kind}_largest_{unit}"] = violations.largest_excess[used]
        return pd.DataFrame(columns, pd.Index(used * BIN_MINUTES / 60, name="hour"))


def _of_the_worst_limit(by_day: np.ndarray) -> np.ndarray:
    return by_day[:, by_day.sum(axis=0).argmax()] if by_day.size else np.zeros(len(by_day), int)


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
