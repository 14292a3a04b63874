"""The errors that both packages raise, and helpers for their messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class Error(Exception):
    """Root of every error that is raised on purpose."""


class InputError(Error, ValueError):
    """A file, setting or argument is wrong. The message names the place and the remedy."""


class RunError(Error, RuntimeError):
    """The inputs were accepted, but a solver or a worker failed."""


def listing(names: Sequence[object], most: int = 6) -> str:
    """Join names for a message, and count those past the first few."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A hint to follow an unknown name: the nearest known ones, or else a few of them."""
    known = list(known)
    near = get_close_matches(name.lower(), known, n=3)
    return f"did you mean {' or '.join(near)}?" if near else f"known: {listing(known) or 'none'}"
