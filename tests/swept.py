"""Hosting capacity by brute force: every level, over every hour, in plain OpenDSS with none of our code."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import plain

BAND = "vminpu=0.5 vmaxpu=1.5"
IEEE_1547 = "%PminNoVars=5 %PminkvarMax=20 WattPriority=no"
CURVE = "New XYCurve.default npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]"
FILLER = "New Storage.off {} kWRated=1e-9 kVA=1e-9 %IdlingkW=0 %CutIn=50 VarFollowInverter=yes"
"""OpenDSS reads beyond the list of the nth InvControl unless it has n devices."""
VOLT_VAR = """mode=voltvar vvc_curve1=default RefReactivePower=varmax deltaQ_factor=0.3
~ VoltageChangeTolerance=0.00001 VarChangeTolerance=0.0001 EventLog=no"""


class Rules(NamedTuple):
    v_min: float = 0.9
    v_max: float = 1.1
    max_vuf: float = np.inf
    share: float = 0.05
    rated: tuple[str, ...] = ()
    """The elements that may carry no more than their normal current."""


class Sweep:
    """Sweeps a master file that starts with Clear and has yearly shapes. New PV follows its shape `sun`."""

    def __init__(self, *files, rules, steps, commands="", minutes=60):
        self._files, self._rules, self._steps, self._minutes = files, rules, steps, minutes
        self._commands = f"{plain.WIDE_BAND.replace(' wattpriority=yes kvar=0', '')}\n{commands}"
        self._dss = dss = plain.engine(*files)
        self._loads = {
            load.Name(): f"bus1={dss.CktElement.BusNames()[0]} phases={load.Phases()} kv={load.kV()} "
            f"conn={'delta' if load.IsDelta() else 'wye'}"
            for load in dss.Loads
        }

    @classmethod
    def of_meters(cls, master, load, pv, rules, minutes):
        """From two CSV files of kW, with a column for each device."""
        load, pv, dss = pd.read_csv(load, index_col=0), pd.read_csv(pv, index_col=0), plain.engine(master)
        shapes = {f"Load.{one.Name()}": load[one.Name()] / one.kW() for one in dss.Loads}
        suns = {f"PVSystem.{one.Name()}": (pv[one.Name()] / one.Pmpp()).clip(0, 1) for one in dss.PVsystems}
        commands = [_shape("sun", sum(suns.values()) / len(suns), minutes)]
        for i, (device, mult) in enumerate((shapes | suns).items()):
            commands += [_shape(f"own{i}", mult, minutes), f"Edit {device} yearly=own{i}"]
        commands.append("BatchEdit PVSystem..* irradiance=1")
        return cls(master, steps=len(load), commands="\n".join(commands), rules=rules, minutes=minutes)

    def systems(self, order, volt_var=False, pf=None):
        """Commands for the first rows of placements.csv. `pf` is by phase."""
        commands = [CURVE, FILLER.format(next(iter(self._loads.values())))] if volt_var else []
        for row in order.itertuples():
            setting = f"pf={pf[row.phase]} PFPriority=yes" if pf else "pf=1"
            commands.append(system(f"new{row.rank}", self._loads[row.load], row.kw, setting))
            if volt_var:  # unless it is told otherwise, a control measures to ground
                to_neutral = (
                    f"MonVoltageCalc=avg MonBus=[{row.bus}] MonBusesVbase=[231]"
                    if row.bus.endswith(".4")
                    else ""
                )
                inverter = f"DERList=[PVSystem.new{row.rank} {'Storage.off ' * (row.rank - 1)}]"
                commands.append(f"New InvControl.new{row.rank} {inverter} {to_neutral} {VOLT_VAR}")
        return "\n".join(commands)

    def first_break(self, order, **setting):
        """How many systems meet the rules, and what the next one breaks."""
        for count in range(len(order) + 1):
            if broken := self.broken(self.systems(order[:count], **setting)):
                return max(count - 1, 0), broken
        return len(order), set()

    def largest_plant(self, place, start_kw):
        """Grow a plant in steps of 0.5 % from a size that meets the rules. Returns its kW and what breaks."""
        kw = start_kw
        assert not self.broken(system("plant", place, kw))
        while not (broken := self.broken(system("plant", place, 1.005 * kw))):
            kw *= 1.005
        return kw, broken

    def broken(self, commands):
        """Each quantity and place at which a rule is broken, with these commands."""
        rules, volts, loading = self._rules, [], []
        for dss in self._solved(commands):
            volts.append(np.array(dss.Circuit.AllBusVolts()).view(complex))
            loading.append([_loading(dss, element) for element in rules.rated])
        volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(volts).T, strict=True))
        beyond = {
            ("loading", name): ratio > 1 for name, ratio in zip(rules.rated, np.array(loading).T, strict=True)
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
        return {limit for limit, by_step in beyond.items() if by_step.mean() > rules.share}

    def pv_kwh(self, commands):
        """The energy of all inverters, where each step is an hour."""
        return -sum(
            sum(dss.CktElement.Powers()[::2]) for dss in self._solved(commands) for _ in dss.PVsystems
        )

    def _solved(self, commands):
        """Compile the feeder anew with these commands, and yield the engine after each step."""
        dss = self._dss  # a new engine for each level would take longer than its steps
        for file in self._files:
            dss(f'Redirect "{file}"')
        dss(f"{self._commands}\n{commands}\nSet Tolerance=1e-7 MaxIterations=200 MaxControlIter=2000")
        dss(f"Set Mode=yearly StepSize={self._minutes}m Number=1")
        for _ in range(self._steps):
            dss.Solution.Solve()
            assert dss.Solution.Converged()
            yield dss


def _shape(name, mult, minutes):
    return f"New LoadShape.{name} npts={len(mult)} minterval={minutes} mult={mult.tolist()}"


def system(name, place, kw, setting="pf=1"):
    kva = 1.1 * kw
    size = f"pmpp={kw} kva={kva} kvarMax={0.44 * kva} kvarMaxAbs={0.44 * kva}"
    return f"New PVSystem.{name} {place} {size} {BAND} %cutin=0 %cutout=0 {IEEE_1547} yearly=sun {setting}"


def _customers(dss):
    return {
        dss.CktElement.BusNames()[0].partition(".")[0] for kind in (dss.Loads, dss.PVsystems) for _ in kind
    }


def _loading(dss, element):
    """The current over the rating of a line or a regulator, whose two terminals have the same rating."""
    dss.Circuit.SetActiveElement(element)
    amps = np.abs(np.array(dss.CktElement.Currents()).view(complex)).reshape(2, -1)
    return amps[:, : dss.CktElement.NumPhases()].max() / dss.CktElement.NormalAmps()
