"""What a study asks of a meter file."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from ccopf.inputs.meters.layout import Layout


@dataclass(frozen=True)
class Request:
    kind: Literal["load", "pv"]
    layout: Layout = field(default_factory=Layout)
    unit: str | None = None
    date_format: str | None = None
    time_label: Literal["start", "end"] | None = None
    start: pd.Timestamp | None = None  # with `step`, the clock of a file that has none
    step: pd.Timedelta | None = None
    devices: frozenset[str] = frozenset()
    known_names: frozenset[str] = frozenset()
    """Those in the map, or else the devices'. Such a column is a meter, whatever else its name suggests."""
    gives_both: bool = False  # whether the study takes its load and its PV from this one file

    @property
    def what(self) -> str:
        return "PV" if self.kind == "pv" else "load"
