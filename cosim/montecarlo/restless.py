"""Controls that hunt: notice them early, and say which they are."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from cosim.errors import InputError, listing
from cosim.opendss.engine import Engine
from cosim.opendss.fast import FastEngine
from cosim.opendss.states import ControlStates

USUAL_ACTIONS = 19
"""Controls that act more often than this on one sample are watched, in case they hunt."""
_MOST_ACTIONS = 499
"""As many as plain OpenDSS takes with our scripts' MaxControlIter=500."""
_ROUNDS_WATCHED = 6
_ONE_ROUND = ("_SolveNoControl", "_SampleControls", "_DoControlActions")


class Hunting(Exception):
    """The controls of some `elements` go round in a cycle."""

    def __init__(self, elements: Sequence[str]) -> None:
        self.elements = tuple(elements)


def until_at_rest(fast: FastEngine, power_flow: Callable[[], bool], actions_done: int = 0) -> bool:
    """Run power flows and control actions in turn, and say whether the controls came to rest.

    Raises `Hunting` once the taps and capacitors have gone twice through the same cycle. Waiting for OpenDSS
    to give up would make such a sample cost as much as a hundred others.
    """
    seen: list[ControlStates] = []
    for actions in range(actions_done, _MOST_ACTIONS):
        if actions >= USUAL_ACTIONS:
            seen.append(ControlStates.read(fast.engine))
            cycle = _repeated_cycle(seen)
            # Stop at the point of the cycle where OpenDSS would, since the next sample starts from there.
            if cycle and (_MOST_ACTIONS - actions) % len(cycle) == 0:
                raise Hunting(_elements_that_move(cycle))
        if not power_flow():
            return False
        if fast.controls_rest():
            return True
    return False


def _repeated_cycle(seen: list[ControlStates]) -> list[ControlStates]:
    """The shortest cycle of positions that has just been gone through twice, if any."""
    for length in range(2, len(seen) // 2 + 1):
        cycle = seen[-length:]
        if cycle == seen[-2 * length : -length] and _elements_that_move(cycle):
            return cycle
    return []


def _elements_that_move(positions: Sequence[ControlStates]) -> list[str]:
    moving: dict[str, None] = {}
    for before, after in pairwise(positions):
        for was, now in ((before.taps, after.taps), (before.steps, after.steps)):
            moving |= dict.fromkeys(element for element in was if was[element] != now[element])
    return list(moving)


def restless_controls(engine: Engine) -> str:
    """A sentence, or "" if they are not at fault. Call it when a solve with the controls on has failed."""
    try:
        engine.command("_InitSnap")
        positions = [ControlStates.read(engine)]
        for _ in range(_ROUNDS_WATCHED):
            engine.run(_ONE_ROUND)
            positions.append(ControlStates.read(engine))
    except InputError as error:
        engine.resume()
        return str(error).partition(": ")[2]
    moving = _elements_that_move(positions)
    if not moving or not engine.dss.Solution.Converged():
        return ""
    return (
        f"The control of {listing(moving)} hunts: each step that it takes makes it step back. Widen "
        "its band, or the gap between its on and off settings."
    )
