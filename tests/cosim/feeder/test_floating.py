"""A conductor that floats and carries nothing changes nothing."""

import pytest
import unbroken

import ccopf

SPUR = """New Line.spur phases=1 bus1=end.1 bus2=farm.1 r1=0.5 x1=0.5 r0=0.5 x0=0.5 length=0.2
New Load.farm bus1=farm.1 phases=1 kv=7.2 kw=80 yearly=use
New Capacitor.bank bus1=end kv=12.47 kvar=300
"""
SENSOR = (
    "New CapControl.k capacitor=bank element=Line.spur terminal=2 type=voltage ptratio=60 on=60 off=200\n"
)
STREET = """New Transformer.pole phases=1 windings=3 buses=[end.1 a.1.0 a.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[50 50 50]
New Line.street bus1=a bus2=b phases={phases} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] length=0.03
New Load.one bus1=b.1 phases=1 kv=0.12 kw=4 yearly=use
New Load.two bus1=b.2 phases=1 kv=0.12 kw=2 yearly=use
"""


def street(cores, nanofarads=0):
    def matrix(own, mutual):
        return " | ".join(" ".join([str(mutual)] * row + [str(own)]) for row in range(cores))

    return STREET.format(phases=cores, r=matrix(0.5, 0.2), x=matrix(0.15, 0.07), c=matrix(nanofarads, 0))


BASES = "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases\n"
TWINS = {
    "a sensor with too few phases": (SPUR + BASES + SENSOR, SPUR + BASES),
    "that sensor, before the bases": (SPUR + SENSOR + BASES, SPUR + BASES),
    "that sensor, and a solve": (SPUR + SENSOR + BASES + "Solve", SPUR + BASES),
    "a spare core": (street(3) + BASES, street(2) + BASES),
    "a spare core with a trace of capacitance": (street(3, 3) + BASES, street(2, 3) + BASES),
    "a line from nowhere": ("New Line.lost bus1=x bus2=y c1=0 c0=0\n" + BASES, BASES),
}


@pytest.mark.parametrize("case", TWINS)
def test_it_gives_the_voltages_of_the_feeder_without_it(tmp_path, case):
    text, twin = TWINS[case]
    nodes = [*unbroken.NODES, *(["b.1", "b.2"] if "street" in text else [])]
    path = unbroken.feeder(tmp_path, twin, unbroken.NO_REGULATORS)
    expected, _ = unbroken.run(path, commands=unbroken.WIDE_BAND, nodes=nodes)
    path = unbroken.feeder(tmp_path, text, unbroken.NO_REGULATORS)
    result = unbroken.at_unity(unbroken.study(path, controls="active"))
    assert result.nodes.loc[nodes, "out_mean_pu"].tolist() == pytest.approx(
        expected.mean(axis=0).tolist(), abs=1e-5
    )
    assert result.details["audit"]["agrees"]
    assert result.details["nominal"]["model_mismatch_pu"] < 1e-6
    warnings = " ".join(result.details["warnings"])
    assert "tied to ground" in warnings and ("CapControl.k adds them" in warnings) == ("sensor" in case)
    assert ccopf.check_feeder(path)["errors"] == []
    applied, _ = unbroken.run(path, result.save(tmp_path / "out") / "apply.dss", hours=24, nodes=nodes)
    assert applied == pytest.approx(expected[:24], abs=1e-5)
