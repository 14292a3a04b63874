"""Hosting capacity by brute force: every level, over every hour, in plain OpenDSS with none of our code."""

from typing import NamedTuple

import numpy as np
import plain

BAND = "vminpu=0.5 vmaxpu=1.5"
IEEE_1547 = "%PminNoVars=5 %PminkvarMax=20 WattPriority=no"
VOLT_VAR = """
New XYCurve.default npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
New InvControl.new DERList=[{}] mode=voltvar vvc_curve1=default RefReactivePower=varmax
~ VoltageChangeTolerance=0.00001 VarChangeTolerance=0.0001 EventLog=no
"""


class Rules(NamedTuple):
    v_min: float = 0.9
    v_max: float = 1.1
    max_vuf: float = np.inf
    share: float = 0.05
    rated: tuple[str, ...] = ()
    """The elements that may carry no more than their normal current."""


class Sweep:
    """Of a master file whose devices have yearly shapes. New PV follows its shape `sun`."""

    def __init__(self, *files, rules, steps, commands="", step="1h"):
        self._files, self._rules, self._steps, self._step = files, rules, steps, step
        self._commands = f"{plain.WIDE_BAND.replace(' wattpriority=yes kvar=0', '')}\n{commands}"
        dss = plain.engine(*files)
        self._loads = {
            load.Name(): f"bus1={dss.CktElement.BusNames()[0]} phases={load.Phases()} kv={load.kV()} "
            f"conn={'delta' if load.IsDelta() else 'wye'}"
            for load in dss.Loads
        }

    def systems(self, order, volt_var=False, pf=None):
        """Commands for the first rows of placements.csv. `pf` is by phase."""
        commands = []
        for row in order.itertuples():
            setting = f"pf={pf[row.phase]} PFPriority=yes" if pf else "pf=1"
            commands.append(system(f"new{row.rank}", self._loads[row.load], row.kw, setting))
        names = " ".join(f"PVSystem.new{rank}" for rank in order["rank"])
        return "\n".join(commands) + (VOLT_VAR.format(names) if volt_var and commands else "")

    def first_break(self, order, **setting):
        """How many systems hold, and what the next one breaks."""
        for count in range(len(order) + 1):
            if broken := self.broken(self.systems(order[:count], **setting)):
                return max(count - 1, 0), broken
        return len(order), set()

    def largest_plant(self, place, start_kw):
        """In steps of 0.5 %, upwards from a size that holds."""
        kw = start_kw
        assert not self.broken(system("plant", place, kw))
        while not (broken := self.broken(system("plant", place, 1.005 * kw))):
            kw *= 1.005
        return kw, broken

    def broken(self, commands):
        """Each quantity and place at which a rule is broken, with these commands."""
        rules = self._rules
        dss = plain.engine(*self._files, commands=f"{self._commands}\n{commands}")
        dss(f"Set Tolerance=1e-7 MaxControlIter=2000 Mode=yearly StepSize={self._step} Number=1")
        volts, loading = [], []
        for _ in range(self._steps):
            dss.Solution.Solve()
            assert dss.Solution.Converged()
            volts.append(np.array(dss.Circuit.AllBusVolts()).view(complex))
            loading.append([_loading(dss, element) for element in rules.rated])
        volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(volts).T, strict=True))
        beyond = {
            ("loading", name): own > 1 for name, own in zip(rules.rated, np.array(loading).T, strict=True)
        }
        for bus in _customers(dss):
            dss.Circuit.SetActiveBus(bus)
            neutral = volts.get(f"{bus}.4", 0)
            for node in (f"{bus}.{phase}" for phase in (1, 2, 3) if f"{bus}.{phase}" in volts):
                pu = np.abs(volts[node] - neutral) / (1000 * dss.Bus.kVBase())
                name = f"{node}.4" if f"{bus}.4" in volts else node
                too_low, too_high = pu < rules.v_min, pu > rules.v_max
                beyond["voltage", name] = too_low if too_low.sum() > too_high.sum() else too_high
        turn = np.exp(2j * np.pi / 3)
        for bus in dss.Circuit.AllBusNames()[1:]:
            if all(f"{bus}.{phase}" in volts for phase in (1, 2, 3)):
                a, b, c = (volts[f"{bus}.{phase}"] for phase in (1, 2, 3))
                beyond["vuf", bus] = (
                    100 * abs((a + turn**2 * b + turn * c) / (a + turn * b + turn**2 * c)) > rules.max_vuf
                )
        return {limit for limit, own in beyond.items() if own.mean() > rules.share}


def system(name, place, kw, setting="pf=1"):
    kva = 1.1 * kw
    size = f"pmpp={kw} kva={kva} kvarMax={0.44 * kva} kvarMaxAbs={0.44 * kva}"
    return f"New PVSystem.{name} {place} {size} {BAND} %cutin=0 %cutout=0 {IEEE_1547} yearly=sun {setting}"


def _customers(dss):
    return {
        dss.CktElement.BusNames()[0].partition(".")[0] for kind in (dss.Loads, dss.PVsystems) for _ in kind
    }


def _loading(dss, element):
    """Of its first terminal."""
    dss.Circuit.SetActiveElement(element)
    amps = np.abs(np.array(dss.CktElement.Currents()).view(complex))[: dss.CktElement.NumPhases()]
    return amps.max() / dss.CktElement.NormalAmps()
