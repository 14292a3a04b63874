"""Faults in a study's inputs, in the words that the verdicts of results and of hosting studies share.

None ends in a full stop, since a next step that ends in an option must have none.
"""

from collections.abc import Mapping, Sequence

from cosim.errors import listing

PV_TOO_LARGE = "The PV profiles look a thousand times too large. Correct them as the warning says"
DOUBTFUL_METERS = (
    "The meter data may show too little load or PV, as explained below. Correct them; or if they are right, "
    "run again with the devices' names, or all, in --trust-meters"
)
AGAINST_HUNTING = "Widen its dead band (for a capacitor, the gap from on to off), and run again"


def unfollowed_controls(reasons: Mapping[str, str]) -> str:
    named = [f"{control} ({why})" for control, why in reasons.items()]
    return f"The study cannot follow {listing(named, 3)}, and so runs without it"


def misled_controls(inverters: Sequence[str]) -> str:
    return (
        f"The InvControl of these inverters measures the wrong voltage: {listing(inverters, 3)}. "
        "Give it a MonBus that names the right nodes, such as [b8.1.2], and a MonBusesVbase in volts"
    )


def power_at_night(inverters: Sequence[str]) -> str:
    return (
        f"These inverters give power all night, which PV cannot do: {listing(inverters, 3)}. "
        "Use --pv to give each a PV profile"
    )
