"""OpenDSS as anyone would drive it, with none of the project's code: the tests' independent answer."""

from pathlib import Path

import numpy as np
import opendssdirect

CASES = Path(__file__).parent / "cases"
IEEE13 = Path(__file__).parents[1] / "feeders" / "ieee13"
WIDE_BAND = """
    BatchEdit Load..* vminpu=0.5 vmaxpu=1.5 vlowpu=0.5
    BatchEdit Generator..* vminpu=0.5 vmaxpu=1.5
    BatchEdit Storage..* vminpu=0.5 vmaxpu=1.5
    BatchEdit PVSystem..* vminpu=0.5 vmaxpu=1.5 %cutin=0 %cutout=0 wattpriority=yes kvar=0
"""


def engine(*files, commands=""):
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    return load(dss, *files, commands=commands)


def load(dss, *files, commands=""):
    """Making an engine takes longer than a small study in it, so a long search uses one again."""
    for file in files:
        dss(f'Redirect "{file}"')
    dss(commands + "\nSet Tolerance=1e-9 MaxIterations=200 MaxControlIter=200")
    return dss


def solve(dss):
    """Complex volts by node name."""
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    return dict(
        zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)
    )


def across(volts, name):
    """The magnitude of "bus.1" or "bus.1.2"."""
    bus, first, *second = name.split(".")
    return abs(volts[f"{bus}.{first}"] - (volts[f"{bus}.{second[0]}"] if second else 0))


def vuf_pct(volts, bus):
    """From complex volts by node name, which may be arrays."""
    turn, (a, b, c) = np.exp(2j * np.pi / 3), (volts[f"{bus}.{phase}"] for phase in (1, 2, 3))
    return 100 * abs(a + turn**2 * b + turn * c) / abs(a + turn * b + turn**2 * c)


def per_unit(dss):
    solve(dss)
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def drawn(dss, element):
    """kW + j·kvar into an element."""
    dss.Circuit.SetActiveElement(element)
    return np.array(dss.CktElement.Powers()).view(complex).sum()


def tiny(folder, text, bases="Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"):
    """A feeder file made of the cases' base and `text`."""
    path = folder / "tiny.dss"
    path.write_text(f"{(CASES / 'base.inc').read_text()}{text}\n{bases}", encoding="utf-8")
    return path
