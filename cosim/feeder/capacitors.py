"""Read which capacitors are switched, and which of them are switched by the time of day."""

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


def switches_by_clock(engine: Engine) -> bool:
    """Whether the active CapControl depends on nothing but the time."""
    return engine.text("type").lower() in ("time", "follow") and not engine.flag("VoltOverride")


def capacitor_of(engine: Engine) -> str:
    """The name of the capacitor that the active CapControl switches."""
    return engine.text("capacitor").lower().rpartition(".")[2]


def read_capacitor_controls(engine: Engine) -> CapacitorControls:
    by_clock, measuring, hours, signals = set[str](), set[str](), set[float](), {}
    for name in engine.each("CapControl"):
        kind = engine.text("type").lower()
        if kind == "time":
            hours |= {engine.number("OnSetting"), engine.number("OffSetting")}
        elif kind == "follow":
            signals[name] = engine.text("ControlSignal").lower()
        if switches_by_clock(engine):
            by_clock.add(capacitor_of(engine))
        else:
            measuring.add(capacitor_of(engine))
    switched = switched_capacitors(engine)
    steps = {name: int(engine.number("NumSteps")) for name in engine.each("Capacitor") if name in switched}
    within_a_day = tuple(sorted(hour for hour in hours if 0 <= hour <= 24))
    return CapacitorControls(steps, frozenset(by_clock - measuring), within_a_day, signals)
