"""Per unit is of the customers' nominal voltage. The volts come from plain OpenDSS."""

import pandas as pd
import plain
import pytest
from reported import in_the_report

import ccopf
import cosim

STREET = """
New Circuit.t basekv=11 bus1=s
New Transformer.t buses=[s lv] conns=[delta wye] kvs=[11 {winding}] kvas=[200 200]
New Line.a bus1=lv bus2=m r1=0.3 x1=0.08 r0=1.2 x0=0.3 length=0.2 units=km
New Load.h1 {load} kw=5
New Load.h2 {load} kw=3
New PVSystem.p bus1=m.2 phases=1 kv=0.24 kva=6 pmpp=5
{bases}
"""
HOME = "bus1=m.1 phases=1 kv=0.23"


def stated(kv):
    return f"Set VoltageBases=[11 {kv}]\nCalcVoltageBases"


def street(folder, winding=0.433, load=HOME, bases=""):
    (folder / "street.dss").write_text(STREET.format(winding=winding, load=load, bases=bases))
    return folder / "street.dss"


@pytest.mark.parametrize(
    ("feeder", "nominal", "base", "warns"),
    [
        ({}, None, 230, True),
        ({"bases": "CalcVoltageBases"}, None, 230, True),
        ({"bases": stated(0.433)}, None, 230, True),
        ({"bases": stated(0.48)}, None, 230, True),
        ({"bases": stated(0.4)}, None, 230.94, False),
        ({"bases": stated(0.416)}, None, 240.18, False),
        ({"bases": stated(0.38), "load": "bus1=m.1 phases=1 kv=0.22"}, None, 219.39, False),
        ({"load": "bus1=m kv=0.4"}, None, 230.94, True),
        ({"load": "bus1=m.1.2 phases=1 conn=delta kv=0.4"}, None, 230.94, True),
        ({"load": "bus1=m.1 phases=1 kv=0.4"}, None, 249.99, True),
        ({"winding": 0.48, "load": "bus1=m kv=0.46", "bases": stated(0.48)}, None, 277.13, False),
        ({"bases": stated(0.416)}, 230, 230, False),
        ({}, 240, 240, False),
        ({}, 400, 230.94, False),
    ],
)
def test_the_base(tmp_path, feeder, nominal, base, warns):
    path = street(tmp_path, **feeder)
    facts = ccopf.check_feeder(path, nominal_volts=nominal, step="1h")
    volts = plain.solve(plain.engine(path, commands=plain.WIDE_BAND))
    assert facts["base_volts"] == [round(base, 1)]
    assert facts["voltage_min_pu"] * base == pytest.approx(min(abs(volts[f"m.{i}"]) for i in "123"), abs=0.01)
    assert any("Voltage bases" in warning and " lv" in warning for warning in facts["warnings"]) == warns


def test_the_nominal_voltage_leaves_other_levels_alone(tmp_path):
    services = """
        New Transformer.home phases=1 windings=3 buses=[b.1 h.1.0 h.0.2] kvs=[7.2 0.125 0.125]
        New Load.home bus1=h.1.2 phases=1 kv=0.25 kw=5
        New Transformer.shop buses=[b shop] kvs=[12.47 0.48]
        New Load.shop bus1=shop kv=0.48 kw=50"""
    path = plain.tiny(tmp_path, services, bases="")
    assert ccopf.check_feeder(path, step="1h")["base_volts"] == [125, 277.1, 7200]
    assert ccopf.check_feeder(path, nominal_volts=120, step="1h")["base_volts"] == [120, 277.1, 7200]
    assert ccopf.check_feeder(path, nominal_volts=240, step="1h")["base_volts"][::2] == [120, 7200]
    with pytest.raises(ccopf.InputError, match=r"is 690 V, which fits no low-voltage level.*125 V, 277 V"):
        ccopf.check_feeder(path, nominal_volts=690)


def test_a_result_gives_the_limits_in_volts(tmp_path):
    study = ccopf.Study(
        feeder=street(tmp_path), v_min=0.94, v_max=1.1, step="1h", samples=100, test_days=1, baselines=()
    )
    result = study.solve()
    sentence = "216.2 to 253.0 V where 1 pu is 230.0 V"
    assert (
        sentence in in_the_report(result)
        and sentence in (result.save(tmp_path / "out") / "report.html").read_text()
    )
    assert set(result.nodes["base_volts"]) == {230}
    assert study.replace(nominal_volts=240).solve().details["base_volts"] == [240]


@pytest.mark.parametrize(
    ("winding_kv", "base_kv", "load"), [(0.44, 0.38, "0.22"), (0.48, 0.4, "0.23"), (0.4, 0.48, "0.277")]
)
def test_a_stated_base_that_the_customers_bear_out_stands_against_the_winding(
    tmp_path, winding_kv, base_kv, load
):
    text = f"""New Transformer.t buses=[a low] conns=[delta wye] kvs=[12.47 {winding_kv}] kvas=[250 250]
        New Load.h bus1=low.1 phases=1 kv={load} kw=6"""
    path = plain.tiny(tmp_path, text, f"Set VoltageBases=[12.47 {base_kv}]\nCalcVoltageBases")
    expected = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))["low.1"]
    run = cosim.simulate(cosim.Feeder(path), pd.DataFrame(index=[0]))
    assert run.voltage_pu.at[0, "low.1"] == pytest.approx(expected, abs=1e-5)
    assert abs(expected - 1) > 0.14
