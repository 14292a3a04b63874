"""Controls that take long to rest, or never do, against plain OpenDSS with 500 control iterations."""

import numpy as np
import plain
import pytest
import unbroken

from cosim.montecarlo.restless import USUAL_ACTIONS

# By day, the kvar closes the bank, and the voltage that it then gives opens it again.
HUNTING = """New Capacitor.bank bus1=end kv=12.47 kvar=600 states=[0]
New CapControl.bank capacitor=bank element=Line.branch terminal=1 type=kvar on=300 off=-150"""
# Each regulator takes one step at a time, and waits for the one before.
SLOW = unbroken.REGULATORS.replace("ptratio=60", "ptratio=60 maxtapchange=1") + "".join(
    f"Edit RegControl.reg{i} delay={15 * i}\n" for i in (1, 2, 3)
)
ON_AT_ONE = [1 if hour % 24 == 1 else 0.001 for hour in range(1, 24 * unbroken.DAYS + 1)]
FURNACE = f"""New LoadShape.melt npts={len(ON_AT_ONE)} interval=1 mult={ON_AT_ONE}
New Load.furnace bus1=mid kv=12.47 kw=3000 kvar=3000 yearly=melt"""


def plain_run(path):
    """By hour: the voltages, or NaN where the controls did not rest; and the control iterations."""
    commands = f"{unbroken.WIDE_BAND}\nSet Mode=yearly StepSize=1h Number=1 MaxControlIter=500"
    dss = plain.engine(path, commands=commands)
    voltages, iterations = np.full((24 * unbroken.DAYS, len(unbroken.NODES)), np.nan), []
    for row in voltages:
        try:
            solved = plain.per_unit(dss)
            row[:] = [solved[node] for node in unbroken.NODES]
        except dss.DSSException:
            dss.Text.Command("")
        iterations.append(dss.Solution.ControlIterations())
    return voltages, np.array(iterations)


@pytest.mark.parametrize("volt_var", [False, True])
def test_the_hours_in_which_a_capacitor_hunts_are_those_of_plain_opendss(tmp_path, volt_var):
    path = unbroken.feeder(tmp_path, HUNTING, unbroken.NO_REGULATORS)
    expected, _ = plain_run(path)
    hunted = np.isnan(expected[:, 0]).sum()
    assert 0 < hunted < len(expected) / 2
    study = unbroken.study(path, controls="active", baselines=["volt_var"] if volt_var else [])
    result = unbroken.at_unity(study)
    assert result.details["out_of_sample"]["not_converged"] == hunted
    unbroken.assert_same_voltages(result, expected[~np.isnan(expected[:, 0])])
    if volt_var:
        assert 0 < result.details["baselines"]["volt_var"]["not_converged"] < len(expected) / 2


def test_regulators_that_need_many_steps_are_not_taken_for_hunting(tmp_path):
    path = unbroken.feeder(tmp_path, FURNACE, SLOW)
    expected, iterations = plain_run(path)
    assert (iterations > USUAL_ACTIONS + 12).sum() >= unbroken.DAYS and not np.isnan(expected).any()
    result = unbroken.at_unity(unbroken.study(path, controls="active"))
    assert result.details["out_of_sample"]["not_converged"] == 0
    unbroken.assert_same_voltages(result, expected)
