"""Where there is no power flow, or the two models part, the message names the element and a remedy."""

import numpy as np
import plain
import pytest

import ccopf
import cosim
from ccopf.opf.power_flow import PowerFlow
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo

DELTA = "New Transformer.g buses=[b g] conns=[wye delta] kvs=[12.47 0.48] kvas=[1500 1500] xhl=5\n"


@pytest.mark.parametrize("method", ["quantile", "direct"])
@pytest.mark.parametrize("device", ["PVSystem.g kva=1100 pmpp=1000", "Generator.g kw=900"])
def test_a_grounded_source_on_a_delta_winding(tmp_path, method, device):
    options = {"method": method, "samples": 50, "test_days": 1, "v_min": 0.9, "v_max": 1.1, "baselines": ()}
    options["step"] = "1h"
    path = plain.tiny(tmp_path, f"{DELTA}New {device} bus1=g kv=0.48 conn=wye")
    with pytest.raises(ccopf.InputError, match=f"likely cause is {device.split()[0]}.*conn=delta"):
        ccopf.Study(feeder=path, **options).solve()
    path = plain.tiny(tmp_path, f"{DELTA}New {device} bus1=g kv=0.48 conn=delta")
    assert ccopf.Study(feeder=path, **options).solve().status == "solved"


def test_plain_opendss_solves_that_only_with_the_inverter_out_of_its_band(tmp_path):
    dss = plain.engine(plain.tiny(tmp_path, f"{DELTA}New PVSystem.g kva=1100 pmpp=1000 bus1=g kv=0.48"))
    to_ground = [pu for node, pu in plain.per_unit(dss).items() if node.startswith("g.")]
    assert min(to_ground) < 0.9 or max(to_ground) > 1.1


def test_a_load_that_the_feeder_cannot_carry(tmp_path):
    text = """New Load.mill bus1=a kv=12.47 kw=3000
        New Transformer.t buses=[b low] kvs=[12.47 0.48] kvas=[50 50]
        New Load.watts bus1=low kv=0.48 kw=2500"""
    assert "likely cause is Load.watts" in ccopf.check_feeder(plain.tiny(tmp_path, text))["warnings"][-1]


@pytest.mark.parametrize(("ohms_per_km", "warns"), [(1e-4, False), (1e-7, True)])
def test_on_a_very_short_line_it_is_opendss_that_rounds(tmp_path, ohms_per_km, warns):
    text = "Edit Line.second length=30\nEdit Load.town kw=100 kvar=0\n"
    text += "New Load.c bus1={}.3 phases=1 kv=7.2 kw=30\n"
    joined = plain.solve(plain.engine(plain.tiny(tmp_path, text.format("b")), commands=plain.WIDE_BAND))
    ohms = " ".join(f"{key}={ohms_per_km * n}" for key, n in {"r1": 1, "x1": 1, "r0": 3, "x0": 3}.items())
    path = plain.tiny(tmp_path, text.format("c") + f"New Line.j bus1=b bus2=c {ohms} c1=0 c0=0 length=0.001")
    feeder = cosim.Feeder(path)
    sample = Samples.as_written(feeder.loads, feeder.inverters)
    ours = PowerFlow(MonteCarlo(feeder, sample, feeder.probes()).nominal(sample).network, np.zeros(1)).volts
    assert abs(ours[feeder.grid.nodes.index("b.3")] - joined["b.3"]) / 7200 < 1e-9
    assert ("rounding in OpenDSS, at Line.j" in " ".join(ccopf.check_feeder(path)["warnings"])) == warns
