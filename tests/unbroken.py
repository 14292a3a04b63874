"""An invented feeder with yearly shapes of its own, and one unbroken run of it in plain OpenDSS."""

import numpy as np
import plain

import ccopf

DAYS = 14
NODES = [f"{bus}.{phase}" for bus in ("mid", "end") for phase in (1, 2, 3)]
REGULATORS = "".join(
    f"New Transformer.reg{i} phases=1 buses=[mid.{i} out.{i}] kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.02\n"
    f"New RegControl.reg{i} transformer=reg{i} winding=2 vreg=121 band=2.5 ptratio=60\n"
    for i in (1, 2, 3)
)
NO_REGULATORS = "New Line.bypass bus1=mid bus2=out switch=yes\n"
INVERTERS = "".join(
    f"New PVSystem.h{i} bus1=end.{i} phases=1 kv=7.2 pmpp={kw} kva={1.1 * kw} yearly=sun\n"
    for i, kw in ((1, 250), (2, 600), (3, 450))
)
WIDE_BAND = plain.WIDE_BAND.replace(" wattpriority=yes kvar=0", "")


def shapes(days=DAYS):
    """Synthetic hours."""
    rng, hour = np.random.default_rng(4), np.arange(1, 24 * days + 1) % 24
    use = (0.4 + 0.55 * np.exp(-(((hour - 19) / 2.5) ** 2))) * rng.uniform(0.85, 1.05, len(hour))
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * np.repeat(rng.uniform(0.4, 1, days), 24)
    return {"use": use.round(3), "sun": sun.round(3)}


def feeder(folder, more="", regulators=REGULATORS, inverters=INVERTERS, days=DAYS):
    own = "".join(
        f"New LoadShape.{name} npts={len(mult)} interval=1 mult={mult.tolist()}\n"
        for name, mult in shapes(days).items()
    )
    path = folder / "master.dss"
    path.write_text(
        f"""Clear
New Circuit.valley basekv=12.47 pu=1.015 bus1=head mvasc3=220 mvasc1=190
{own}
New LineCode.wire nphases=3 r1=0.32 x1=0.48 r0=0.68 x0=1.45 units=km
New Line.trunk bus1=head bus2=mid linecode=wire length=4.5 units=km
{regulators}
New Line.branch bus1=out bus2=end linecode=wire length=4 units=km
New Load.works bus1=mid kv=12.47 kw=550 pf=0.95 yearly=use
New Load.h1 bus1=end.1 phases=1 kv=7.2 kw=620 pf=0.95 yearly=use
New Load.h2 bus1=end.2 phases=1 kv=7.2 kw=300 pf=0.95 yearly=use
New Load.h3 bus1=end.3 phases=1 kv=7.2 kw=380 pf=0.95 yearly=use
{inverters}
Set VoltageBases=[12.47 0.4]
CalcVoltageBases
{more}
"""
    )
    return path


def study(path, **options):
    quick = {"baselines": (), "report": False, "jobs": 1, "v_min": 0.9, "v_max": 1.1}
    return ccopf.Study(feeder=path, **quick | options)


def at_unity(study):
    return study.validate(dict.fromkeys(study.feeder.inverters.index, 0.0))


def run(*files, commands="", hours=24 * DAYS, nodes=NODES):
    """Per unit (hours × nodes), and the total VUF of each hour in percent."""
    dss = plain.engine(*files, commands=f"{commands}\nSet Mode=yearly StepSize=1h Number=1")
    voltages, vuf = [], []
    for _ in range(hours):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        voltages.append(dss.Circuit.AllBusMagPu())
        sequences = [dss.Circuit.SetActiveBus(bus) and dss.Bus.SeqVoltages() for bus in ("mid", "out", "end")]
        vuf.append(sum(100 * negative / positive for _, positive, negative in sequences))
    names = dss.Circuit.AllNodeNames()
    return np.array(voltages)[:, [names.index(node) for node in nodes]], np.array(vuf)


def assert_same_voltages(result, voltage_pu, tolerance=1e-5):
    """The least, mean and highest of each node, over all hours."""
    for column, of in (("out_min_pu", np.min), ("out_mean_pu", np.mean), ("out_max_pu", np.max)):
        np.testing.assert_allclose(result.nodes.loc[NODES, column], of(voltage_pu, axis=0), atol=tolerance)
