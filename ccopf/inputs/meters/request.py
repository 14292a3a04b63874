"""What a study asks of a meter file."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import pandas as pd


@dataclass(frozen=True)
class Request:
    kind: Literal["load", "pv"]
    unit: str | None = None
    """By default, the one that the file states, or else kW."""
    date_format: str | None = None
    time_label: Literal["start", "end"] | None = None
    start: pd.Timestamp | None = None
    step: pd.Timedelta | None = None
    """With `start`, the clock of a file that has none."""
    known_names: Collection[str] = frozenset()
    """Those of devices, or in a map. A column of such a name is a meter, whatever else the name suggests."""
    gives_both: bool = False
    """Whether the study takes its load and its PV from this one file."""
