"""The closed loop of acting regulators, against plain OpenDSS with nearly continuous taps."""

import numpy as np
import plain
import pytest
import regulated

import ccopf
from ccopf.evaluation.risk import Confidence
from ccopf.jobs.preparation import prepare
from ccopf.methods.direct.choice import Choice
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.search import Search
from ccopf.methods.direct.setting_up import problem_at
from ccopf.methods.direct.stages import idle, stages_of
from ccopf.methods.period import Period
from ccopf.methods.task import Task
from cosim.workers import Workers

NOON = {kind: frame[24:26] for kind, frame in regulated.profiles(1).items()}
"""Two samples, in which the second phase exports."""


def start(study, mode="kvar"):
    """The problem, the last stage, and unity power factor in its terms."""
    inputs, settings = study._inputs, study.settings.on_feeder(True)
    evaluator, _ = prepare(inputs, settings, Workers(1))
    periods = [Period(0, inputs.samples, evaluator.monte_carlo, None, evaluator.effort)]
    task = Task(inputs.samples, None, periods, Confidence(), settings, evaluator)
    search = Search(task)
    unity = search.without_kvar(search.today)
    problem = problem_at(unity, task, search.levers(True, ()), sets_inverters=True)
    stage = stages_of(problem, mode, np.arange(3), only_to_meet=False)[-1]
    prices = np.zeros((1, len(evaluator.limits)))
    first = Rounds(evaluator).record(problem, idle(problem, stage), unity.controls, unity.run, prices, "")
    return problem, stage, first


@pytest.mark.parametrize(("kvar", "more_vreg"), [([30, -15, 20], 0), ([0, 0, 0], 0.4)], ids=["kvar", "vreg"])
@pytest.mark.parametrize("kind", [kind for kind in regulated.KINDS if kind != "with a capacitor"])
def test_the_predicted_voltages_are_those_of_opendss(tmp_path, kind, kvar, more_vreg):
    path = regulated.feeder(tmp_path, kind, fine=True)
    study = ccopf.Study(feeder=path, regulators=True, monitor="all", **NOON)
    problem, stage, first = start(study)
    voltage = problem.constraints[0].limits.quantity
    assert first.run.reversed.any() == (kind in ("cogen", "neutral in reverse"))
    choice = first.choice._replace(
        inverters=first.choice.inverters + np.divide(kvar, 420), levers=first.choice.levers + more_vreg
    )
    prediction = problem.step_from(first, stage.fleet, 0)._prediction
    predicted = prediction.at(choice).causes[0] @ prediction.model.response(voltage)

    dss = plain.engine(path, commands=plain.WIDE_BAND)
    regulated.set_powers(dss, study.load_kw.iloc[0], study.pv_kw.iloc[0])
    before = plain.solve(dss)
    dss("\n".join(f"Edit PVSystem.h{i} kvar={value}" for i, value in enumerate(kvar, 1)))
    for regulator in dss.RegControls:
        regulator.ForwardVreg(regulator.ForwardVreg() + more_vreg)
    after, bases = plain.solve(dss), study.feeder.probes("all").base_volts
    actual = (
        np.array([plain.across(after, name) - plain.across(before, name) for name in voltage.places]) / bases
    )
    assert np.abs(actual).max() > 4e-4
    assert predicted == pytest.approx(actual, abs=0.04 * np.abs(actual).max() + 2e-5)


@pytest.mark.parametrize(("kvar", "more_vreg"), [([0, -150, 0], 0), ([0, 0, 0], 2.0)], ids=["kvar", "vreg"])
def test_the_predicted_loading_is_that_of_opendss(tmp_path, kvar, more_vreg):
    """Of a regulator, whose admittance changes with its tap, and of a line. The kvar is far from small."""
    path = regulated.feeder(tmp_path, "ganged", fine=True, more="Line.second.normamps=60")
    study = ccopf.Study(feeder=path, regulators=True, max_loading=100, **NOON)
    problem, stage, first = start(study)
    choice = Choice(first.choice.inverters + np.divide(kvar, 420), first.choice.levers + more_vreg)
    step, loading = problem.step_from(first, stage.fleet, 0), problem.constraints[1].limits.quantity
    causes = step._prediction.at(choice).causes[0]
    before = first.run.current_pct[0]
    predicted = np.abs(before + causes @ problem.model.response(loading)) - np.abs(before)

    def amps(dss):
        plain.solve(dss)
        dss.Circuit.SetActiveElement("Transformer.reg")
        transformer = np.array(dss.CktElement.CurrentsMagAng()[::2]).reshape(2, 4)[:, :3].ravel()
        dss.Circuit.SetActiveElement("Line.second")
        return np.append(
            transformer / (1.1 * 9000 / 3**0.5 / 12.47), np.divide(dss.CktElement.CurrentsMagAng()[:6:2], 60)
        )

    dss = plain.engine(path, commands=plain.WIDE_BAND)
    regulated.set_powers(dss, study.load_kw.iloc[0], study.pv_kw.iloc[0])
    was = amps(dss)
    dss(f"Edit PVSystem.h2 kvar={kvar[1]}\nEdit RegControl.reg vreg={121 + more_vreg}")
    actual = 100 * (amps(dss) - was)
    assert np.abs(actual).max() > 0.2
    assert predicted == pytest.approx(actual, abs=0.08 * np.abs(actual).max())


VOLT_WATT = """New XYCurve.vw npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[1 1 0.2 0.2]
New InvControl.c mode=voltwatt voltwatt_curve=vw ActivePChangeTolerance=1e-5 VoltageChangeTolerance=1e-6"""


def test_volt_watt_takes_back_part_of_a_rise_as_in_opendss(tmp_path):
    path = regulated.feeder(tmp_path, "ganged", fine=True, more=VOLT_WATT)
    study = ccopf.Study(feeder=path, regulators=True, **NOON)
    problem, stage, first = start(study)
    assert first.run.cut_kw[0].min() > 0
    prediction = problem.step_from(first, stage.fleet, 0)._prediction
    causes = prediction.at(first.choice._replace(levers=first.choice.levers + 0.5)).causes[0]

    dss = plain.engine(path, commands=plain.WIDE_BAND + "Set MaxControlIter=2000")
    regulated.set_powers(dss, study.load_kw.iloc[0], study.pv_kw.iloc[0])
    kw = []
    for vreg in (121, 121.5):
        dss(f"Edit RegControl.reg vreg={vreg}\nSet MaxControlIter=2000")
        plain.solve(dss)
        kw.append(-sum(plain.drawn(dss, f"PVSystem.h{i}").real for i in (1, 2, 3)))
    assert kw[1] - kw[0] < -20
    assert causes[3:6].sum() == pytest.approx(kw[1] - kw[0], rel=0.25)


@pytest.mark.parametrize(
    ("inverters", "more"),
    [("file", ""), ("ieee1547", ""), ("file", VOLT_WATT)],
    ids=["file", "ieee1547", "volt-watt"],
)
@pytest.mark.parametrize("mode", ["kvar", "pf", "watt_var", "volt_var"])
def test_the_gradient_is_that_of_the_cost(tmp_path, mode, inverters, more):
    path, rng = regulated.feeder(tmp_path, "compensated", more=more), np.random.default_rng(0)
    problem, stage, first = start(
        ccopf.Study(feeder=path, regulators=True, inverters=inverters, **regulated.profiles(2)), mode
    )
    step, region = problem.step_from(first, stage.fleet, 0), stage.region
    span = np.minimum(region.high.flat - region.low.flat, 1)
    at = region.nearest(first.choice.flat + span * rng.uniform(-0.3, 0.3, len(span))).flat + 0.02 * span
    cost_of = step._cost_near(
        first.choice.shaped(at), step.predict(first.choice.shaped(at), first.prices).kvar
    )
    gradient = cost_of(first.choice.shaped(at))[1].flat * span
    slopes = [
        (cost_of(first.choice.shaped(at + nudge))[0] - cost_of(first.choice.shaped(at - nudge))[0]) / 4e-3
        for nudge in np.diag(2e-3 * span)
    ]
    assert gradient == pytest.approx(slopes, abs=0.02 * np.abs(slopes).max())


def test_at_unity_power_factor_the_gradient_counts_on_no_kvar_at_night(tmp_path):
    path = regulated.feeder(tmp_path, "compensated")
    problem, stage, first = start(ccopf.Study(feeder=path, inverters="ieee1547", **regulated.profiles(2)))
    cost_of = problem.step_from(first, stage.fleet, 0)._cost_near(first.choice, first.run.kvar)
    assert (problem.samples.pv_kw(problem.inverters) == 0).mean() > 0.3
    at = first.choice.flat
    slopes = [
        (cost_of(first.choice.shaped(at + nudge))[0] - cost_of(first.choice.shaped(at - nudge))[0]) / 4e-3
        for nudge in 2e-3 * np.eye(len(at))
    ]
    assert cost_of(first.choice)[1].flat == pytest.approx(slopes, abs=0.02 * np.abs(slopes).max())
