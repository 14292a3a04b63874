"""Two invented feeders with many customers and synthetic shapes of their own, to add PV to."""

import numpy as np
import pytest
import unbroken

import ccopf
import ccopf.jobs.hosting

DAYS = 10


def valley(folder, more="", days=DAYS, **options):
    """Medium voltage, with regulators, three inverters and 16 customers."""
    farms = "".join(
        f"New Load.f{i} bus1={bus}.{i % 3 + 1} phases=1 kv=7.2 kw={20 + 5 * i} yearly=use\n"
        for i, bus in enumerate(["end", "ridge"] * 6)
    )
    spur = "New Line.spur bus1=end bus2=ridge linecode=wire length=3 units=km\n"
    return unbroken.feeder(folder, f"{spur}{farms}CalcVoltageBases\n{more}", days=days, **options)


def street(folder, more="", days=DAYS, source_pu=1.03, has_pv=True):
    """Low voltage, with four wires and no control. Each of five poles has a home on every phase."""
    shapes = "".join(
        f"New LoadShape.{name} npts={len(mult)} interval=1 mult={mult.tolist()}\n"
        for name, mult in unbroken.shapes(days).items()
    )
    kw = np.random.default_rng(1).uniform(1, 3, (6, 4)).round(1)
    poles = "".join(
        f"New Line.s{pole} bus1=p{pole - 1}.1.2.3.4 bus2=p{pole}.1.2.3.4 linecode=cable length=0.07\n"
        + "".join(
            f"New Load.h{pole}{i} bus1=p{pole}.{i}.4 phases=1 kv=0.231 kw={kw[pole, i]} pf=0.95 yearly=use\n"
            for i in (1, 2, 3)
        )
        for pole in range(1, 6)
    )
    roof = "New PVSystem.h31 bus1=p3.1.4 phases=1 kv=0.231 pmpp=3 kva=3.3 yearly=sun" if has_pv else ""
    path = folder / "street.dss"
    path.write_text(
        f"""Clear
New Circuit.street basekv=11 pu={source_pu} bus1=head
{shapes}
New LineCode.cable nphases=4 units=km normamps=250 rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]
~ xmatrix=[0.75|0.5 0.75|0.5 0.5 0.75|0.5 0.5 0.5 0.75] cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Transformer.supply buses=[head p0.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
New Reactor.earth bus1=p0.4 phases=1 r=0.01 x=0
{poles}{roof}
Set VoltageBases=[11 0.4]
CalcVoltageBases
{more}
"""
    )
    return path


def hosting(path, **options):
    """With the limits that are the defaults of `swept.Rules`."""
    limits = {"v_min": 0.9, "v_max": 1.1, "max_loading": "none"}
    return run(path, path.parent, **limits | options)


def run(feeder, folder, all_seen=False, **options):
    """A study of one placement, unless `options` ask for more.

    Settings are chosen on at least four placements, which is most of a small study's time. Tests of the
    choice itself ask for `all_seen`. In the others, as many are seen as are reported.
    """
    study = ccopf.Study(feeder=feeder, **{"report": False, "jobs": 1, "placements": 1} | options)
    with pytest.MonkeyPatch.context() as patch:
        if not all_seen:
            patch.setattr(ccopf.jobs.hosting, "_FEWEST_SEEN", 1)
        return study.hosting(folder / "hosting")
