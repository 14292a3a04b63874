"""Small feeders with each kind of regulator, and profiles for them."""

import numpy as np
import pandas as pd

_ONE_PHASE = "phases=1 kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.05 wdg=2 {taps}"
_THREE_PHASE = "New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 wdg=2 {taps}\n"


def _bank(relay):
    return "".join(
        f"New Transformer.reg{i} phases=1 buses=[a.{i} r.{i}] {_ONE_PHASE}\n"
        f"New RegControl.reg{i} transformer=reg{i} winding=2 vreg=121 band={{band}} ptratio=60 ctprim=100 "
        f"{relay.replace('#', str(i))}\n"
        for i in (1, 2, 3)
    )


KINDS = {
    "compensated": _bank("r=2 x=4"),
    "magnitude": _bank("ldc_z=2"),
    "remote": _bank("bus=b.# remoteptratio=60"),
    "ganged": _THREE_PHASE
    + "New RegControl.reg transformer=reg winding=2 vreg=121 band={band} ptratio=60 ctprim=100 "
    "r=1 x=3 ptphase=2",
    "ganged on the highest": _THREE_PHASE
    + "New RegControl.reg transformer=reg winding=2 vreg=121 band={band} ptratio=60 bus=b ptphase=max",
    "autotransformer": "New Transformer.up buses=[a high] kvs=[12.47 24.94] kvas=[9000 9000] xhl=0.1\n"
    "New AutoTrans.reg buses=[high r] conns=[s w] kvs=[24.94 12.47] kvas=[9000 9000] xhx=0.1 wdg=2 {taps}\n"
    "New RegControl.reg transformer=reg winding=2 vreg=120 band={band} ptratio=60",
    "open delta": "".join(
        f"New Transformer.reg{i} phases=1 buses=[a.{i}.2 r.{i}.2] conns=[delta delta] kvs=[12.47 12.47] "
        f"kvas=[3000 3000] xhl=0.05 wdg=2 {{taps}}\nNew RegControl.reg{i} transformer=reg{i} "
        "winding=2 vreg=121 band={band} ptratio=104 ctprim=100 r=1 x=2\n"
        for i in (1, 3)
    )
    + "New Line.common phases=1 bus1=a.2 bus2=r.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0",
    "at its limit": _bank("r=2 x=4")
    + "Edit RegControl.reg2 vreg=130\nEdit Transformer.reg2 wdg=2 maxtap=1.0125 mintap=0.8125",
    "cogen": _bank("r=2 x=4 cogen=yes revvreg=120 revband={band} revr=1 revx=1 revthreshold=20"),
    "neutral in reverse": _bank("r=2 x=4 reversible=yes revneutral=yes revthreshold=20"),
    "with a capacitor": _bank("r=2 x=4") + "New Capacitor.bank bus1=b kv=12.47 kvar=300\n"
    "New CapControl.bank capacitor=bank element=line.second type=current ctratio=1 "
    "onsetting=75 offsetting=30",
}


def feeder(folder, kind, fine=False, more=""):
    """With `fine`, the taps are nearly continuous, and the dead band is nearly gone."""
    regulators = KINDS[kind].format(taps="numtaps=20000" if fine else "", band=0.003 if fine else 1.5)
    ends = [("1.2", 12.47), ("2.3", 12.47), ("3.1", 12.47)]
    ends = ends if kind == "open delta" else [(phase, 7.2) for phase in "123"]
    devices = "".join(
        f"New Load.h{i} phases=1 bus1=b.{end} kv={kv} kw={kw} pf=0.95\n"
        f"New PVSystem.h{i} phases=1 bus1=b.{end} kv={kv} kva=420 pmpp=400 irradiance=0.2\n"
        for i, (end, kv), kw in zip((1, 2, 3), ends, (800, 250, 450), strict=True)
    )
    path = folder / "regulated.dss"
    path.write_text(
        f"""Clear
New Circuit.regulated basekv=12.47 mvasc3=200 mvasc1=150
New LineCode.overhead nphases=3 r1=0.3 x1=0.6 r0=0.6 x0=1.4 c1=10 c0=5 units=km
New Line.first bus1=sourcebus bus2=a linecode=overhead length=2 units=km
New Line.second bus1=r bus2=b linecode=overhead length=3 units=km
{regulators}
{devices}
{"BatchEdit RegControl..* maxtapchange=5000" if fine else ""}
{more}
Set VoltageBases=[24.94 12.47 0.4]
CalcVoltageBases
"""
    )
    return path


def set_powers(dss, load_kw, pv_kw):
    """Give a plain engine one row of each of the `profiles`."""
    for name in load_kw.index:
        dss(f"Edit Load.{name} kw={load_kw[name]} pf=0.95")
        dss(f"Edit PVSystem.{name} irradiance={pv_kw[name] / 400}")


def profiles(days=8):
    """Synthetic half-hours. The lightest phase exports at noon."""
    rng, time = np.random.default_rng(0), pd.date_range("2025-06-01", periods=48 * days, freq="30min")
    hour, names = np.asarray(time.hour + time.minute / 60)[:, None], ["h1", "h2", "h3"]
    load = (
        (0.45 + 0.55 * np.exp(-(((hour - 19) / 3) ** 2)))
        * [800, 250, 450]
        * rng.uniform(0.8, 1.1, (len(time), 3))
    )
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * np.repeat(rng.uniform(0.6, 1, days), 48)[:, None]
    return {"load": pd.DataFrame(load, time, names), "pv": pd.DataFrame(400 * sun * [1, 1, 1], time, names)}
