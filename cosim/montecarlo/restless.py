"""Say why the controls of a feeder do not come to rest."""

from cosim.errors import InputError, listing
from cosim.opendss.engine import Engine
from cosim.opendss.states import ControlStates

_ROUNDS_WATCHED = 6
_ONE_ROUND = ("_SolveNoControl", "_SampleControls", "_DoControlActions")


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
