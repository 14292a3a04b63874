"""Commands that make the inverters of plain OpenDSS follow a rule."""

import math
from collections.abc import Iterable

from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.own_settings import AsFiled
from cosim.data.rules import FixedKvar, PowerFactor
from cosim.export.curve_points import curve_points
from cosim.feeder.feeder import Feeder
from cosim.opendss import edits


def script(comments: Iterable[str], commands: Iterable[str]) -> str:
    """A .dss file. Comments are flattened to one line each, so that no text in them can become a command."""
    heading = ("! " + "".join(c if c.isprintable() else " " for c in comment) for comment in comments)
    return "\n".join([*heading, *commands]) + "\n"


def rule_commands(feeder: Feeder, controls: Controls, period: int) -> list[str]:
    """Switch the inverters to one period's rule. Curves need `inv_controls` first."""
    rule, names = controls.rules[period], feeder.inverters.index
    if isinstance(rule, FixedKvar):
        return edits.setpoints(names, rule.kvar)
    if isinstance(rule, AsFiled):
        return [edits.edit("PVSystem", *pair) for pair in zip(names, _as_filed(rule), strict=True)]
    if isinstance(rule, PowerFactor):
        priority = " PFPriority=yes" if controls.capability is Capability.IEEE1547 else ""
        pairs = zip(names, rule.pf.tolist(), strict=True)
        return [edits.edit("PVSystem", name, f"pf={pf!r}{priority}") for name, pf in pairs]
    return [
        f"Edit XYCurve.cosim_curve_{i} npts={len(x)} xarray={x.tolist()} yarray={y.tolist()}"
        for i, (x, y) in enumerate(curve_points(feeder.inverters, controls.capability, rule))
    ]


def _as_filed(rule: AsFiled) -> list[str]:
    """Each inverter's own power factor or kvar."""
    return [
        f"pf={math.copysign(1 / math.hypot(1, ratio), ratio)!r}" if ratio else f"kvar={kvar!r}"
        for kvar, ratio in zip(rule.kvar.tolist(), rule.kvar_per_kw.tolist(), strict=True)
    ]
