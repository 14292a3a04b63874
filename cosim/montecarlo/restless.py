"""Controls that hunt: notice them early, and say which they are."""

from collections.abc import Callable

from cosim.errors import InputError, listing
from cosim.opendss.engine import Engine
from cosim.opendss.fast import FastEngine
from cosim.opendss.states import ControlStates

USUAL_ACTIONS = 19
"""Controls that act more often than this on one sample are watched, in case they hunt."""
_ACTIONS_BETWEEN_LOOKS = 12
"""A cycle of 2, 3, 4 or 6 actions then shows the second time that the positions are read."""
_MOST_ACTIONS = 499
"""As with MaxControlIter=500. It is 19 plus a multiple of 12, so we leave a cycle where OpenDSS would."""
_ROUNDS_WATCHED = 6
_ONE_ROUND = ("_SolveNoControl", "_SampleControls", "_DoControlActions")


def until_at_rest(fast: FastEngine, power_flow: Callable[[], bool], actions_done: int = 0) -> bool:
    """Run power flows and control actions in turn. Returns False if a power flow fails, or the controls hunt.

    They hunt if all taps and capacitors come back to where they stood before. Waiting for OpenDSS to give
    up would make such a sample cost as much as a hundred others.
    """
    seen: list[ControlStates] = []
    for actions in range(actions_done, _MOST_ACTIONS + 1):
        if actions >= USUAL_ACTIONS and (actions - USUAL_ACTIONS) % _ACTIONS_BETWEEN_LOOKS == 0:
            states = ControlStates.read(fast.engine)
            if states in seen or actions == _MOST_ACTIONS:
                break
            seen.append(states)
        if not power_flow():
            return False
        if fast.controls_rest():
            return True
    return False


def restless_controls(engine: Engine) -> str:
    """A sentence, or "" if they are not at fault. Call it when a solve with the controls on has failed."""
    moving: dict[str, None] = {}
    try:
        engine.command("_InitSnap")
        for _ in range(_ROUNDS_WATCHED):
            before = ControlStates.read(engine)
            engine.run(_ONE_ROUND)
            after = ControlStates.read(engine)
            for was, now in ((before.taps, after.taps), (before.steps, after.steps)):
                moving |= dict.fromkeys(element for element in was if was[element] != now[element])
    except InputError as error:
        engine.resume()
        return str(error).partition(": ")[2]
    if not moving or not engine.dss.Solution.Converged():
        return ""
    return (
        f"The control of {listing(list(moving))} hunts: each step that it takes makes it step back. Widen "
        "its band, or the gap between its on and off settings."
    )
