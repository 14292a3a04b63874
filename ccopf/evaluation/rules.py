"""A rule bounds one quantity at some places, for a share of the time."""

from typing import Literal

import pandas as pd
from pydantic import BaseModel

from ccopf.evaluation.quantities import QUANTITIES, Quantity

Side = Literal["min", "max"]


class Rule(BaseModel, frozen=True):
    """Up to `name`, its fields are the keys of a file of rules, which docs/rules.md describes."""

    quantity: str
    min: float | None = None
    max: float | None = None
    share: float
    """The share of the readings that may lie beyond, on each side and at each place alone."""
    level: Literal["lv", "mv"] | None = None
    mean_over: str | None = None
    per: Literal["week"] | None = None
    name: str = ""
    of_the_standard: bool = False
    joint: bool = False
    """With `--joint`, the share is for both sides and all places together."""

    @property
    def kind(self) -> type[Quantity]:
        return QUANTITIES[self.quantity]

    @property
    def sides(self) -> dict[Side, float]:
        both: dict[Side, float | None] = {"min": self.min, "max": self.max}
        return {side: limit for side, limit in both.items() if limit is not None}

    @property
    def window(self) -> pd.Timedelta | None:
        """The time over which a reading is the mean."""
        return pd.Timedelta(self.mean_over) if self.mean_over else None

    def amount(self, value: float) -> str:
        """A value of its quantity, with the unit."""
        return f"{value:.{self.kind.decimals}f} {self.kind.unit}"

    def in_words(self, side: Side) -> str:
        """Such as "LV voltage at least 0.9 pu in 95 % of each week's 10-minute means"."""
        subject = f"{self.level.upper()} {self.kind.label}" if self.level else self.kind.label
        limit = round(self.sides[side], self.kind.decimals)
        bound = f"{'at least' if side == 'min' else 'at most'} {limit:g} {self.kind.unit}"
        means = f"{self.window / pd.Timedelta(minutes=1):g}-minute mean" if self.window else ""
        most = f"{100 * (1 - self.share):g} %"
        if self.share == 0:
            when = f"in every {means}" if means else "at all times"
        elif means:
            when = f"in {most} of each week's {means}s" if self.per else f"in {most} of the {means}s"
        else:
            when = f"for {most} of each week" if self.per else f"for {most} of the time"
        text = f"{subject} {bound} {when}"
        return f"{text} ({self.name})" if self.name else text
