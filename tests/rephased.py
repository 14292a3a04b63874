"""Invented feeders that can be written with any branch on any phase, and their runs in plain OpenDSS."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import plain
import unbroken

import ccopf

DAYS = 10
WIDE_BAND = plain.WIDE_BAND.replace(" %cutin=0 %cutout=0 wattpriority=yes kvar=0", "")


class Branch(NamedTuple):
    """In its `text`, {p} and {q} stand for its phases."""

    element: str
    phases: tuple[int, ...]
    text: str

    def on(self, phases=None):
        return self.text.format(**dict(zip("pq", phases or self.phases, strict=False)))


def lateral(name, bus, phase, kw, km=1, shape="use", more=""):
    text = f"""
New Line.{name} bus1={bus}.{{p}} bus2={name}.{{p}} phases=1 r1=0.8 x1=0.6 r0=0.8 x0=0.6 length={km} {more}
New Load.{name} bus1={name}.{{p}} phases=1 kv=7.2 kw={kw} pf=0.95 yearly={shape}
"""
    return Branch(f"Line.{name}", (phase,), text)


def customer(name, bus, phase, kw, pv_kw=0, kv=7.2, neutral="", shape="use"):
    place = f"bus1={bus}.{{p}}{neutral} phases=1 kv={kv}"
    text = f"New Load.{name} {place} kw={kw} pf=0.95 yearly={shape}\n"
    if pv_kw:
        text += f"New PVSystem.{name} {place} pmpp={pv_kw} kva={1.1 * pv_kw} yearly=sun %cutin=0 %cutout=0\n"
    return Branch(f"Load.{name}", (phase,), text)


STREET = """
New Transformer.street buses=[end low.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[300 300] xhl=4
New Reactor.earth bus1=low.4 phases=1 r=2 x=0
New LineCode.four nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0] normamps=400
~ rmatrix=[0.3|0.05 0.3|0.05 0.05 0.3|0.05 0.05 0.05 0.3] xmatrix=[0.7|0.6 0.7|0.6 0.6 0.7|0.6 0.6 0.6 0.7]
New Line.near bus1=low.1.2.3.4 bus2=near.1.2.3.4 linecode=four length=0.1 units=km
New Line.far bus1=near.1.2.3.4 bus2=far.1.2.3.4 linecode=four length=0.1 units=km
"""


def feeder(folder, branches, moves=None, more="", regulators=unbroken.NO_REGULATORS, name="master.dss"):
    """`moves` has the phases on which some of the `branches` are written, by element."""
    shapes = unbroken.shapes(DAYS)
    shapes["work"] = np.roll(shapes["use"], -8)
    own = "".join(
        f"New LoadShape.{key} npts={len(mult)} interval=1 mult={mult.tolist()}\n"
        for key, mult in shapes.items()
    )
    path = folder / name
    path.write_text(
        f"""Clear
New Circuit.valley basekv=12.47 pu=1.015 bus1=head mvasc3=220 mvasc1=190
{own}
New LineCode.wire nphases=3 r1=0.32 x1=0.48 r0=0.68 x0=1.45 units=km
New Line.trunk bus1=head bus2=mid linecode=wire length=4.5 units=km
{regulators}
New Line.branch bus1=out bus2=end linecode=wire length=4 units=km
New Load.works bus1=mid kv=12.47 kw=550 pf=0.95 yearly=work
{more}
{"".join(branch.on((moves or {}).get(branch.element)) for branch in branches)}
Set VoltageBases=[12.47 0.4 0.208]
CalcVoltageBases
"""
    )
    return path


def study(path, **options):
    return unbroken.study(path, **{"test_days": 2} | options)


def as_table(moves):
    return pd.DataFrame(
        {"element": list(moves), "value": [".".join(map(str, own)) for own in moves.values()]}
    )


def as_phases(result):
    return {element: tuple(map(int, value.split("."))) for element, value in result.moves["value"].items()}


class Run(NamedTuple):
    """Each has a row for every hour."""

    vuf_pct: pd.DataFrame
    volts: pd.DataFrame
    """Across each load, or its first two conductors."""
    head_amps: np.ndarray
    """The three phases, and their sum."""
    loading_pct: pd.DataFrame


def run(*files):
    dss = plain.engine(*files, commands=f"{WIDE_BAND}\nSet Mode=yearly StepSize=1h Number=1")
    vuf, volts, head, loading = [], [], [], []
    for _ in range(24 * DAYS):
        solved = plain.solve(dss)
        buses = [bus for bus in dss.Circuit.AllBusNames() if all(f"{bus}.{i}" in solved for i in (1, 2, 3))]
        vuf.append({bus: plain.vuf_pct(solved, bus) for bus in buses if bus != "head"})
        volts.append(
            {load.Name(): abs(_phasors(dss.CktElement.Voltages())[:2] @ [1, -1]) for load in dss.Loads}
        )
        loading.append({line.Name(): _loading_pct(dss) for line in dss.Lines})
        dss.Circuit.SetActiveElement("Line.trunk")
        amps = _phasors(dss.CktElement.Currents())[:3]
        head.append(np.abs([*amps, amps.sum()]))
    return Run(pd.DataFrame(vuf), pd.DataFrame(volts), np.array(head), pd.DataFrame(loading))


def _phasors(values):
    return np.array(values).view(complex)


def _loading_pct(dss):
    return 100 * np.abs(_phasors(dss.CktElement.Currents())).max() / dss.CktElement.NormalAmps()


def held_out(result: ccopf.Result):
    """Which of a run's hours they are."""
    times = pd.DatetimeIndex(result.samples["time"])
    hours = (times - times.min().normalize()) // pd.Timedelta("1h")
    return np.array(hours[result.samples["set"] == "out"])
