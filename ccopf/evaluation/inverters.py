"""What the inverters did in a run: their kvar, the kW that it cost, and where on their curves they were."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.inverters import Capability, curtailed_kw, kvar_limits, with_capability

_TOLERANCE = 1e-7
"""As a share of the kVA. A setpoint exactly on its limit must not count as past it."""
_BINS_PER_PU = 1000
_HIGHEST_PU = 1.5
_SEEN = {"seen_min_pu": 1e-12, "seen_low_pu": 0.05, "seen_high_pu": 0.95, "seen_max_pu": 1.0}


def uncut_kw(sun_kw: np.ndarray, block: Block) -> np.ndarray:
    """samples × inverters: what Volt-Watt leaves of `sun_kw`."""
    return sun_kw - block.cut_kw if block.cut_kw.size else sun_kw


def lost_kw(inverters: pd.DataFrame, sun_kw: np.ndarray, block: Block) -> np.ndarray:
    """samples × inverters: what Volt-Watt takes of `sun_kw`, and what is given up for kvar."""
    kw, kva = uncut_kw(sun_kw, block), inverters["kva"].to_numpy(float)
    return sun_kw - kw + curtailed_kw(kva, kw, block.kvar) * inverters["kvar_priority"].to_numpy(bool)


class InverterTally:
    """Sums by period and inverter, over the samples that converged."""

    def __init__(self, inverters: pd.DataFrame, controls: Controls) -> None:
        self._inverters, self._controls = with_capability(inverters, controls.capability), controls
        self._guaranteed = with_capability(inverters, Capability.IEEE1547)
        self._kva, self._mode = inverters["kva"].to_numpy(float), controls.rules[0].mode
        shape = (len(controls.starts), len(inverters))
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        self._has_curves, self._may_curtail = self._mode not in ("kvar", "as_filed"), False
        self._seen = np.zeros(
            (*shape, int(_HIGHEST_PU * _BINS_PER_PU) + 1 if self._has_curves else 0), np.int32
        )

    def add(self, block: Block, sun_kw: np.ndarray, period: np.ndarray) -> dict[str, np.ndarray]:
        """Returns how many kvar each sample is past each kind of limit."""
        (low, high), tolerance = kvar_limits(self._inverters, uncut_kw(sun_kw, block)), _TOLERANCE * self._kva
        excess = {"q_lower": low - tolerance - block.kvar, "q_upper": block.kvar - high - tolerance}
        size = np.abs(block.kvar)
        values = {
            "samples": np.ones_like(size),
            "delivered_kvar": block.kvar,
            "capped": np.abs(block.kvar - block.requested_kvar) > tolerance,
            **{kind: past > 0 for kind, past in excess.items()},
            "size": size,
            "outside": np.maximum(size - tolerance - kvar_limits(self._guaranteed, sun_kw)[1], 0),
        }
        if block.cut_kw.size or self._inverters["kvar_priority"].any():
            self._may_curtail, values["curtailed"] = True, lost_kw(self._inverters, sun_kw, block)
        for i in np.unique(period):
            rows = block.converged & (period == i)
            for key, by_sample in values.items():
                self._sums[key][i] += by_sample[rows].sum(axis=0)
            if self._has_curves:
                rated_kw = np.maximum(self._inverters["max_kw"].to_numpy(float), 1e-9)
                seen = (block.sensed_pu if self._mode == "volt_var" else sun_kw / rated_kw)[rows]
                bins = np.round(np.clip(seen, 0, _HIGHEST_PU) * _BINS_PER_PU).astype(int)
                np.add.at(self._seen[i], (np.arange(bins.shape[1]), bins), 1)
        return excess

    def columns(self) -> dict[str, np.ndarray]:
        """For setpoints.csv, each periods × inverters."""
        count = np.where(self._sums["samples"], self._sums["samples"], np.nan)
        columns = {key: self._sums[key] / count for key in ("delivered_kvar", "capped", "q_lower", "q_upper")}
        if self._may_curtail:
            columns["curtailed_kwh_per_day"] = self._per_day("curtailed")
        if self._has_curves:
            shares = self._seen.cumsum(axis=2) / count[..., None]
            columns |= {
                key: (shares >= at).argmax(axis=2) / _BINS_PER_PU + 0 * count for key, at in _SEEN.items()
            }
        return columns

    def figures(self) -> dict[str, Any]:
        if not self._sums["samples"].any():
            return {}
        curtailed = self._per_day("curtailed").sum(axis=0)
        return {
            "kvarh_per_day": self._per_day("size").sum(),
            "kvar_outside_ieee1547": self._sums["outside"].sum() / (self._sums["size"].sum() or 1),
            "curtailed_kwh_per_day": curtailed.sum(),
            "curtailed_worst_kwh_per_day": curtailed.max(),
            "curtailed_worst_inverter": self._inverters.index[curtailed.argmax()]
            if curtailed.any()
            else None,
        }

    def _per_day(self, key: str) -> np.ndarray:
        """The energy of a mean day. Each sample stands for an equal share of it."""
        return 24 * self._sums[key] / (self._sums["samples"][:, :1].sum() or np.nan)
