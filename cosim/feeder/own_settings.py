"""Gather what a feeder file tells its inverters to do, inverter by inverter."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.data.curves import Curves
from cosim.data.network import Leg, Sensors
from cosim.data.own_settings import AsFiled, VoltWatt
from cosim.errors import listing
from cosim.feeder.grid import Grid
from cosim.feeder.inverter_controls import NAMES, InverterControl, InverterControls
from cosim.opendss.engine import Engine

_FAR = 10.0
"""Curves are extended this far beyond their ends, in per unit: further than any voltage or power goes."""
_FAR_TOO_LOW_PU = 0.75
"""A control that measures to ground on an inverter between phases sees 1/√3 or 1/2 of its voltage."""
_FAR_TOO_HIGH_PU = 1.5
"""A control whose MonBusesVbase is in kV sees 1,000 pu, and one between phases on a base to ground √3."""
_RATINGS = ("kva", "pmpp_kw", "pmpp_share", "max_kvar", "max_absorbed_kvar", "filed_watt_priority")
_FLAGS = ["filed_watt_priority", "filed_pf_priority", "filed_no_vars_below_kw"]
_FILED = ["kvar", "kvar_per_kw", *_FLAGS]
_WITHOUT_LIMITS = (
    "BatchEdit PVSystem..* kVA=1e9 kvarMax=1e9 kvarMaxAbs=1e9 %PminNoVars=0 %PminkvarMax=0 "
    "%cutin=0 %cutout=0 Pmpp=1 %Pmpp=100 EffCurve=cosim_level P-TCurve=cosim_level"
)


@dataclass(frozen=True)
class OwnSettings:
    """The settings that the inverters have today, as the feeder file describes them."""

    rule: AsFiled
    sensors: Sensors
    """The voltages that the Volt-VAR curves of `rule` respond to."""
    volt_watt: VoltWatt | None
    controls: list[InverterControl]
    """The controls that a study follows, each with the live inverters that obey it."""
    defined_controls: int
    """How many InvControls the file has, followed or not."""
    unfollowed: dict[str, str]
    """For each control that a study cannot follow, as Class.name: the reason."""
    misled: dict[str, float]
    """The inverters whose control sees far less or more than their voltage, and the pu seen at no load."""
    kinds: list[str]
    """By inverter: what sets its kvar, such as "Volt-VAR"; or "" if it runs at unity power factor."""
    in_words: list[str]
    """By inverter: its setting in full, such as "power factor 0.95, absorbing"."""

    @property
    def notes(self) -> list[str]:
        notes = unfollowed_in_words(self.unfollowed)
        too_low = {name: pu for name, pu in self.misled.items() if pu < 1}
        too_high = {name: pu for name, pu in self.misled.items() if pu > 1}
        if too_low:
            notes.append(
                "The InvControl of these inverters sees far less than their voltage: "
                f"{_with_pu(too_low)}. OpenDSS measures to ground, even where an inverter is between "
                "phases, and the study does the same. Give each such control a MonBus that names the right "
                "nodes, such as [b8.1.2], and a MonBusesVbase."
            )
        if too_high:
            notes.append(
                "The InvControl of these inverters sees far more than their voltage, in OpenDSS and in the "
                f"study: {_with_pu(too_high)}. Check its MonBusesVbase, which is in volts."
            )
        return notes

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many inverters have each kind of setting, Volt-Watt included."""
        counts = Counter(kind for kind in self.kinds if kind)
        limited = {
            name for control in self.controls if "voltwatt" in control.curves for name in control.inverters
        }
        if limited:
            counts[NAMES["voltwatt"]] = len(limited)
        return dict(counts)

    @property
    def differ_from_unity(self) -> bool:
        return bool(self.counts)


def _with_pu(pu_by_inverter: Mapping[str, float]) -> str:
    return listing([f"PVSystem.{name} ({pu:.2f} pu)" for name, pu in pu_by_inverter.items()], 3)


def read_filed(engine: Engine) -> pd.DataFrame:
    """By inverter: its own kvar or power factor, and its priorities. `engine` is unusable afterwards.

    OpenDSS tells only the kvar that an inverter delivers, and not whether kvar or pf was set last. So each
    is freed of its limits, and read in the dark and at 1 kW.
    """
    flags = {}
    for name in engine.each("PVSystem"):
        cut_out_kw = 0.0
        if engine.flag("VarFollowInverter"):
            cut_out_kw = engine.number("%cutout") / 100 * engine.number("kVA")
        flags[name] = (engine.flag("WattPriority"), engine.flag("PFPriority"), cut_out_kw)
    table = pd.DataFrame(list(flags.values()), list(flags), _FLAGS, dtype=float)
    engine.run(["Set Mode=snapshot", "New XYCurve.cosim_level npts=2 xarray=[0 1] yarray=[1 1]"])
    for irradiance, column in ((0, "kvar"), (1, "kvar_per_kw")):
        engine.command(f"{_WITHOUT_LIMITS} irradiance={irradiance}")
        table[column] = [engine.number("kvar") for _ in engine.each("PVSystem")]
    table["kvar_per_kw"] -= table["kvar"]
    return table.round(9)


def own_settings(
    grid: Grid, filed: pd.DataFrame | None, controls: InverterControls, monbus: Mapping[str, str]
) -> OwnSettings:
    """Combine each inverter's properties and its controls, and add the `filed_` columns to `grid.inverters`.

    `filed` comes from `read_filed`, or is None if the file sets no kvar. `monbus` comes from `monbus_names`.
    """
    inverters, unfollowed = grid.inverters, dict(controls.unfollowed)
    filed = pd.DataFrame(0.0, inverters.index, _FILED) if filed is None else filed.loc[inverters.index]
    followed = [_on_live_inverters(control, inverters.index) for control in controls.followed]
    followed = [control for control in followed if control.inverters]
    for_kvar = _by_inverter(followed, ("voltvar", "wattvar", "wattpf"), unfollowed)
    for_kw = _by_inverter(followed, ("voltwatt",), unfollowed)
    modes = np.array(
        [_kvar_mode(for_kvar[name]) if name in for_kvar else "" for name in inverters.index], str
    )

    # On a Watt-VAR curve OpenDSS gives up kW, whatever the priority.
    inverters["filed_watt_priority"] = (filed["filed_watt_priority"] > 0) & (modes != "wattvar")
    inverters["filed_pf_priority"] = filed["filed_pf_priority"] > 0
    inverters["filed_no_vars_below_kw"] = filed["filed_no_vars_below_kw"]

    sensing = _Sensing(grid, monbus)
    on_spare_kva = [
        name for name, control in for_kvar.items() if control.properties["refreactivepower"] == "varaval"
    ]
    rule = AsFiled(
        kvar=filed["kvar"].to_numpy(float),
        kvar_per_kw=filed["kvar_per_kw"].to_numpy(float),
        control_mode=modes,
        curves=_curves(
            {name: control.curves[_kvar_mode(control)] for name, control in for_kvar.items()}, inverters.index
        ),
        of_the_spare_kva=inverters.index.isin(on_spare_kva),
        ratings={key: inverters[key].to_numpy(float) for key in _RATINGS},
    )
    sensors = sensing.of({name: control for name, control in for_kvar.items() if "voltvar" in control.curves})
    volt_watt = None
    if for_kw:
        curves = _curves(
            {name: control.curves["voltwatt"] for name, control in for_kw.items()}, inverters.index
        )
        base_kw = [_base_kw(for_kw.get(name), row) for name, row in inverters.iterrows()]
        volt_watt = VoltWatt(curves, np.array(base_kw), sensing.of(for_kw))
    words = [_words(for_kvar.get(name), *row) for name, *row in filed[["kvar", "kvar_per_kw"]].itertuples()]
    return OwnSettings(
        rule=rule,
        sensors=sensors,
        volt_watt=volt_watt,
        controls=followed,
        defined_controls=controls.count,
        unfollowed=unfollowed,
        misled={
            name: pu for name, pu in sensing.idle_pu.items() if not _FAR_TOO_LOW_PU <= pu <= _FAR_TOO_HIGH_PU
        },
        kinds=[kind for kind, _ in words],
        in_words=[text for _, text in words],
    )


def unfollowed_in_words(unfollowed: Mapping[str, str]) -> list[str]:
    """Warnings about the controls that a study cannot follow: one sentence for each reason."""
    by_reason = defaultdict(list)
    for name, why in unfollowed.items():
        by_reason[why].append(name)
    return [f"The study cannot follow {listing(names)}: {why}." for why, names in by_reason.items()]


def _on_live_inverters(control: InverterControl, live: pd.Index) -> InverterControl:
    return replace(control, inverters=tuple(name for name in control.inverters or live if name in live))


def _by_inverter(
    controls: Sequence[InverterControl], functions: Sequence[str], unfollowed: dict[str, str]
) -> dict[str, InverterControl]:
    """The control from which each inverter takes any of these functions. A second one is `unfollowed`."""
    found: dict[str, InverterControl] = {}
    for control in controls:
        if any(function in control.curves for function in functions):
            for name in control.inverters:
                if found.setdefault(name, control) is not control:
                    unfollowed[control.name] = f"{found[name].name} sets the same power of PVSystem.{name}"
    return found


def _kvar_mode(control: InverterControl) -> str:
    """The function that sets the kvar. In a control with two functions, it is the first."""
    return next(iter(control.curves))


def _base_kw(control: InverterControl | None, inverter: pd.Series) -> float:
    """The kW that 1 stands for on a Volt-Watt curve; NaN for all the power that the panels offer."""
    bases = {
        "pmpppu": inverter["pmpp_kw"],
        "pctpmpppu": inverter["pmpp_kw"] * inverter["pmpp_share"],
        "kvaratingpu": inverter["kva"],
    }
    return bases.get(control.properties["voltwattyaxis"], np.nan) if control else np.nan


def _curves(points: dict[str, tuple[np.ndarray, np.ndarray]], inverters: pd.Index) -> Curves:
    """The curves of all `inverters`. Those with no `points` get a constant 1.

    Each curve continues beyond its ends with its first and last slopes, as it does in OpenDSS.
    """
    size = max((len(x) for x, _ in points.values()), default=0) + 2
    xs, ys = np.zeros((size, len(inverters))), np.ones((size, len(inverters)))
    for name, (x, y) in points.items():
        x = x + 1e-9 * np.arange(len(x))  # an upright step becomes a steep slope
        first, last = (np.diff(y) / np.diff(x))[[0, -1]] if len(x) > 1 else (0, 0)
        x, y = np.r_[x[0] - _FAR, x, x[-1] + _FAR], np.r_[y[0] - _FAR * first, y, y[-1] + _FAR * last]
        i = inverters.get_loc(name)
        xs[:, i], ys[:, i] = (np.pad(values, (0, size - len(x)), "edge") for values in (x, y))
    return Curves(xs, ys)


def _words(control: InverterControl | None, kvar: float, kvar_per_kw: float) -> tuple[str, str]:
    """The kind of an inverter's setting, and the setting in full."""
    if control:
        return NAMES[_kvar_mode(control)], f"{NAMES[_kvar_mode(control)]} ({control.name})"
    direction = "injecting" if kvar + kvar_per_kw > 0 else "absorbing"
    if kvar_per_kw:
        return "a fixed power factor", f"power factor {1 / np.hypot(1, kvar_per_kw):.4g}, {direction}"
    return ("a fixed kvar", f"{abs(kvar):g} kvar, {direction}") if kvar else ("", "")


class _Sensing:
    """What an InvControl measures: the buses of its MonBus, or else each phase of an inverter to ground."""

    def __init__(self, grid: Grid, monbus: Mapping[str, str]) -> None:
        self._grid, self._legs = grid, defaultdict[str, list[Leg]](list)
        for leg in grid.legs:
            if leg.kind == "PVSystem":
                self._legs[leg.name].append(leg)
        self._position = {monbus[node]: i for i, node in enumerate(grid.nodes)}
        """Where each live node stands in the grid, by the name that MonBus has for it."""
        self.idle_pu: dict[str, float] = {}
        """For each inverter with a control: the voltage that the control sees at no load."""

    def of(self, controls: dict[str, InverterControl]) -> Sensors:
        """The sensors of all inverters, given the control of each that has one. It also fills `idle_pu`."""
        legs, extremes = [], []
        for name, sensed in self._legs.items():
            choice = "avg"
            if control := controls.get(name):
                choice = control.properties["monvoltagecalc"]
                if control.words("monbus"):
                    sensed = self._at_its_buses(control, sensed[0])
                else:
                    sensed = self._to_ground(sensed)
            if choice.isdigit():
                sensed = [sensed[min(int(choice), len(sensed)) - 1]]
            extremes.append({"max": 1, "min": -1}.get(choice, 0))
            legs += [replace(leg, share=1 if extremes[-1] else 1 / len(sensed)) for leg in sensed]
        sensors = replace(Sensors.of(legs), extremes=np.array(extremes) if any(extremes) else None)
        idle_pu = sensors.voltage_pu(self._grid.idle_volts)
        for name, pu in zip(self._legs, idle_pu, strict=True):
            if name in controls:
                self.idle_pu[name] = float(pu)
        return sensors

    def _to_ground(self, legs: list[Leg]) -> list[Leg]:
        kv = self._grid.inverters.at[legs[0].name, "kv"]
        volts = 1000 * kv / (np.sqrt(3) if len(legs) in (2, 3) else 1)
        return [replace(leg, end=-1, rated_volts=volts) for leg in legs]

    def _at_its_buses(self, control: InverterControl, like: Leg) -> list[Leg]:
        """A leg for each entry of the control's MonBus. In all else they are `like` the inverter's own."""
        legs = []
        for spec, volts in zip(control.words("monbus"), control.words("monbusesvbase"), strict=False):
            bus, *numbers = spec.split(".")
            ends = [self._position.get(f"{bus}.{int(number)}", -1) for number in numbers] or [-1]
            end = ends[1] if len(ends) == 2 else -1
            legs.append(replace(like, start=ends[0], end=end, rated_volts=float(volts)))
        return legs
