"""Loading is the worst conductor of any winding, against that winding's own rating."""

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf
import cosim

ROOT3 = 3**0.5
CENTRE_TAP = "phases=1 windings=3 buses=[a.2 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] xhl=2 xht=2 xlt=1.4"
# The transformer and its load; then the worst terminal, and the amperes of its nameplate.
CASES = {
    "one phase of a delta-wye": (
        "Transformer.t buses=[a x] conns=[delta wye] kvs=[12.47 0.48] kvas=[150 150] xhl=2",
        "phases=1 bus1=x.2 kv=0.277 kw=80", 2, 150 / ROOT3 / 0.48,
    ),
    "one leg of a centre tap": (
        f"Transformer.t {CENTRE_TAP} kvas=[25 25 25]", "phases=1 bus1=x.1 kv=0.12 kw=22", 2, 25 / 0.24,
    ),
    "its other leg, with halves rated as halves": (
        f"Transformer.t {CENTRE_TAP} kvas=[25 12.5 12.5]", "phases=1 bus1=x.2 kv=0.12 kw=22", 3, 25 / 0.24,
    ),
    "both its legs": (
        f"Transformer.t {CENTRE_TAP} kvas=[25 25 25]", "phases=1 bus1=x.1.2 kv=0.24 kw=22", 1, 25 / 7.2,
    ),
    "a small tertiary": (
        "Transformer.t windings=3 buses=[a y x] kvs=[12.47 4.16 0.48] kvas=[1000 1000 100] xhl=5 xht=5 xlt=5",
        "bus1=x kv=0.48 kw=140", 3, 100 / ROOT3 / 0.48,
    ),
    "an autotransformer": (
        "AutoTrans.t buses=[a x] conns=[s w] kvs=[12.47 4.16] kvas=[500 500] xhx=2",
        "bus1=x kv=4.16 kw=600", 1, 500 / ROOT3 / 12.47,
    ),
}  # fmt: skip


def loading_of(path):
    town = pd.DataFrame({"town": 500.0}, pd.date_range("2025-01-01", periods=2, freq="h"))
    return ccopf.Study(feeder=path, load=town, baselines=()).validate({"roof": 0.0}).loading["out_peak_pct"]


def test_one_coil_of_a_delta_carries_two_thirds_of_a_load_across_it(tmp_path):
    text = """New Transformer.t buses=[a x] conns=[delta delta] kvs=[12.47 0.48] kvas=[150 150] xhl=2
        New Load.x phases=1 bus1=x.1.2 kv=0.48 kw=90 pf=1"""
    path = plain.tiny(tmp_path, text)
    amps = 90e3 / plain.across(plain.solve(plain.engine(path, commands=plain.WIDE_BAND)), "x.1.2")
    assert loading_of(path)["Transformer.t"] == pytest.approx(
        100 * 2 / 3 * amps / (1.1 * 50 / 0.48), rel=2e-3
    )


@pytest.mark.parametrize(
    ("edit", "lines"),
    [
        ("Edit Line.first", ["Line.first"]),
        ("Edit LineCode.overhead", ["Line.first", "Line.second"]),
        ("BatchEdit Line..*", ["Line.first", "Line.second"]),
        ("batchedit line.COND", ["Line.second"]),
        ("BatchEdit Transformer..*", []),
    ],
)
def test_a_line_that_is_rated_at_opendsss_default_counts(tmp_path, edit, lines):
    path = plain.tiny(tmp_path, f"New Transformer.t buses=[a x]\n{edit} normamps=400")
    assert list(cosim.Feeder(path).grid.ratings) == ["Transformer.t", *lines]


@pytest.mark.parametrize("case", CASES)
def test_it_equals_plain_currents_over_the_nameplate(tmp_path, case):
    transformer, load, terminal, amps = CASES[case]
    bases = "Set VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases"
    path = plain.tiny(tmp_path, f"New {transformer}\nNew Load.x {load} pf=1", bases)
    dss, element = plain.engine(path, commands=plain.WIDE_BAND), transformer.split()[0]
    plain.solve(dss)
    dss.Circuit.SetActiveElement(element)
    currents = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (dss.CktElement.NumTerminals(), -1))
    expected = 100 * currents[terminal - 1, : dss.CktElement.NumPhases()].max() / (1.1 * amps)

    assert loading_of(path)[element] == pytest.approx(expected, rel=2e-3)
