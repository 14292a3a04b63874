"""Report the faults of a user's file together, each with its row and column."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cosim.errors import InputError, listing

FAULTS_SHOWN = 30


class Faults:
    """The faults of one file, gathered so that they are reported together."""

    def __init__(self, name: object) -> None:
        self.name = name
        self._found: list[tuple[Any, str]] = []
        self._unlisted = 0

    def add(self, row: Any, column: str | None, text: str) -> None:
        place = f"row {row}" if column is None else f"row {row}, column {shown(column)}"
        self._found.append((row, f"{place}: {text}"))

    def first(self, wrong: np.ndarray) -> list[int]:
        """The positions in a mask that are worth describing. The rest are only counted."""
        positions = np.flatnonzero(wrong)
        self._unlisted += max(len(positions) - FAULTS_SHOWN, 0)
        return positions[:FAULTS_SHOWN].tolist()

    def check(self) -> None:
        """Raise an `InputError` that lists the faults by row, if there are any."""
        lines = [text for _, text in sorted(self._found, key=lambda fault: fault[0])]
        count = len(lines) + self._unlisted
        if count == 1:
            raise InputError(f"{self.name}, {lines[0]}")
        if count:
            rest = [f"and {count - FAULTS_SHOWN} more"] if count > FAULTS_SHOWN else []
            raise InputError("\n  ".join([f"{self.name} has {count} faults:", *lines[:FAULTS_SHOWN], *rest]))


def shown(cell: object) -> str:
    """A cell for a message: quoted, escaped and short."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quoted(titles: Iterable[str], most: int = 6) -> str:
    """The first few titles for a message, each whole, so that it can be copied."""
    return listing([repr(title) for title in titles], most)
