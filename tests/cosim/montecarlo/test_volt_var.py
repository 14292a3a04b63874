import filed
import numpy as np
import pandas as pd
import plain
import pytest
import unbroken

import cosim
from cosim.data.controls import Controls
from cosim.data.rules import VoltVar
from cosim.data.samples import Samples, Wiring
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.simulation import labelled_run
from cosim.workers import Workers

LATERALS = """
New Line.spur phases=1 bus1=b.3 bus2=c.3 r1=1 x1=1 r0=1 x0=1
New Line.pair phases=2 bus1=b.3.1 bus2=d.3.1 r1=1 x1=1 r0=1 x0=1
New PVSystem.spur bus1=c.3 phases=1 kv=7.2 kva=100 pmpp=50
New PVSystem.pair bus1=d.1 phases=1 kv=7.2 kva=100 pmpp=50
Edit Vsource.source pu=1.04"""


@pytest.mark.parametrize("case", ["laterals", "ieee13", "neutral"])
def test_every_inverter_sits_on_the_ieee_1547_curve_at_its_own_voltage(tmp_path, case):
    paths = {"ieee13": plain.IEEE13 / "houses.dss", "neutral": plain.CASES / "neutral.dss"}
    feeder = cosim.Feeder(paths.get(case) or plain.tiny(tmp_path, LATERALS))
    loads, inverters = feeder.loads, feeder.inverters
    driven = Wiring(np.zeros(len(loads), int), loads["kw"].to_numpy(float))
    time, level = pd.date_range("2025-01-01", periods=12, freq="h"), np.linspace(0.1, 1.6, 12)[:, None]
    samples = Samples(time, level, driven, Wiring.none(len(inverters)))
    controls = Controls((VoltVar.default(len(inverters)),))
    run = labelled_run(MonteCarlo(feeder, samples, feeder.probes()), samples, controls, Workers(1))
    curve = np.interp(run.voltage_pu[inverters["bus"]], [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert (run.kvar / inverters["kva"]).to_numpy() == pytest.approx(curve, abs=0.001)
    assert np.abs(curve).max() > 0.1


def test_a_watt_var_curve_takes_no_kvar_from_the_kva_that_volt_watt_frees(tmp_path):
    """The curve asks for more than the kVA leaves at noon, where the file's Volt-Watt cuts the kW."""
    study = unbroken.study(filed.feeder(tmp_path, filed.VOLT_WATT, days=4), test_days=0)
    curves = {"p1": 0.2, "p2": 0.3, "p3": 0.6, "q1": 0, "q2": 0, "q3": -0.8}
    audit = study.validate(pd.DataFrame(curves, ["h1", "h2", "h3"])).details["audit"]
    assert audit["agrees"] and audit["largest_gap_pu"] < 1e-4
