"""Read which capacitors are switched, and which of them go by the clock."""

from dataclasses import dataclass

from cosim.opendss.engine import Engine
from cosim.opendss.states import switched_capacitors


@dataclass(frozen=True)
class CapacitorControls:
    steps: dict[str, int]
    """How many steps each switched capacitor has, by its name."""
    by_clock: frozenset[str]
    """The capacitors whose state depends on nothing but the time."""
    switching_hours: tuple[float, ...]
    """The hours of the day at which controls of type=time switch on or off."""
    signals: dict[str, str]
    """The LoadShape that each control of type=follow reads, by the control's name."""


def read_capacitor_controls(engine: Engine) -> CapacitorControls:
    by_clock, measuring, hours, signals = set[str](), set[str](), set[float](), {}
    for name in engine.each("CapControl"):
        kind, capacitor = engine.text("type").lower(), engine.text("capacitor").lower().rpartition(".")[2]
        if kind == "time":
            hours |= {engine.number("OnSetting"), engine.number("OffSetting")}
        elif kind == "follow":
            signals[name] = engine.text("ControlSignal").lower()
        only_time = kind in ("time", "follow") and not engine.flag("VoltOverride")
        (by_clock if only_time else measuring).add(capacitor)
    switched = switched_capacitors(engine)
    steps = {name: int(engine.number("NumSteps")) for name in engine.each("Capacitor") if name in switched}
    within_a_day = tuple(sorted(hour for hour in hours if 0 <= hour <= 24))
    return CapacitorControls(steps, frozenset(by_clock - measuring), within_a_day, signals)
