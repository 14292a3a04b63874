"""Every claim of a result is checked again from the raw voltages of `cosim.simulate`."""

import functools

import numpy as np
import pandas as pd
import plain
import pytest
from recount import times
from scipy import optimize

import ccopf
import cosim

SHARES = ["v_lower", "v_upper", "q_lower", "q_upper"]


def simulated(study, result, rows):
    """The figures for some rows, with nothing from the study but its profiles and setpoints."""
    settings, kvar = study.settings, result.setpoints["kvar"]
    load, pv = study.load_kw.loc[rows], study.pv_kw.loc[rows]
    if "start" in result.setpoints:
        kvar = kvar[result.setpoints["start"] == rows.dt.strftime("%H:00").min()]
    run = cosim.simulate(
        study.feeder, load, pv, kvar, capping=settings.capping, monitor="all", exclude=["rg60"]
    )
    low, high = run.voltage_pu < settings.v_min, run.voltage_pu > settings.v_max
    headroom = np.sqrt(1e4 - pv**2)
    return {
        "v_lower": low.mean().max(),
        "v_upper": high.mean().max(),
        "q_lower": (run.kvar < -headroom - 1e-5).mean().max(),
        "q_upper": (run.kvar > headroom + 1e-5).mean().max(),
        "v_joint": (low | high).any(axis=1).mean(),
        "vuf_total_pct": run.vuf_pct.sum(axis=1).mean(),
        "vuf_worst_pct": run.vuf_pct.mean().max(),
        "losses_kw": run.losses_kw.mean(),
    }


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": method, "capping": capping}
            for method in ("quantile", "tuning")
            for capping in (True, False)
        ),
        {"method": "direct"},
        {"sampling": "days", "samples": 1440},
    ],
    ids=str,
)
def test_a_solved_result_meets_eps_and_its_figures_are_true(small, options):
    study = small.replace(**options)
    result = study.solve()
    assert result.status == "solved"
    for which, key in (("in", "in_sample"), ("out", "out_of_sample")):
        figures = simulated(study, result, times(result, which))
        assert figures == pytest.approx({name: result.details[key][name] for name in figures}, abs=1e-4)
    inside = result.summary.loc["in_sample"]
    assert inside[SHARES].max() <= 0.05
    assert inside[SHARES[:2]].max() > 0.045, "a voltage constraint should bind"
    assert (inside[SHARES[2:]].max() > 0.045) != study.settings.capping
    assert result.details["nominal"]["model_mismatch_pu"] < 1e-6


def test_inverter_margins_are_the_quantiles_of_the_headroom(small):
    result = small.replace(eps_q=0.1).solve()
    pv = small.pv_kw.loc[times(result, "in")]
    expected = np.sort(np.sqrt(1e4 - pv**2), axis=0)[60]
    assert result.setpoints["bound_high_kvar"].tolist() == pytest.approx(expected)
    assert result.setpoints["bound_low_kvar"].tolist() == pytest.approx(-expected)
    widest = small.replace(eps_q=0.9).solve().setpoints
    assert widest["bound_high_kvar"].tolist() == pytest.approx(np.sqrt(1e4 - pv.mean() ** 2).tolist())


def test_the_files_kvar_limits_bound_the_setpoints(small, tmp_path):
    path = tmp_path / "limited.dss"
    path.write_text(
        f'Redirect "{plain.IEEE13 / "houses.dss"}"\nBatchEdit PVSystem..* kvarmax=44 kvarmaxabs=25'
    )
    study = small.replace(feeder=path, step="10min", v_min=0.9, v_max=1.1)
    for method in ("quantile", "direct"):
        kvar = study.replace(method=method).solve().setpoints["kvar"]
        assert (kvar.min(), kvar.max()) == pytest.approx((-25, 44), abs=0.01)


def test_tuning_margins_are_one_multiple_of_each_deviation(small):
    nodes = small.replace(method="tuning").solve().nodes
    below, above = nodes["bound_low_pu"] - 0.95, 1.05 - nodes["bound_high_pu"]
    assert below.tolist() == pytest.approx(above.tolist())
    assert below.corr(nodes["in_high_pu"] - nodes["in_low_pu"]) > 0.98


def test_direct_comes_near_the_optimum_of_a_search_over_opendss(small):
    """SLSQP on the sampled VUF and the sampled quantiles themselves, from our answer, finds little better."""
    study = small.replace(method="direct", samples=300)
    result = study.solve()
    load, pv = (kw.loc[times(result, "in")] for kw in (study.load_kw, study.pv_kw))

    @functools.cache
    def sampled(*kvar):
        run = cosim.simulate(
            study.feeder, load, pv, 100 * pd.Series(kvar, pv.columns), monitor="all", exclude=["rg60"]
        )
        ordered = np.sort(run.voltage_pu, axis=0)
        return run.vuf_pct.sum(axis=1).mean(), 100 * np.append(ordered[15] - 0.95, 1.05 - ordered[-16])

    best = optimize.minimize(
        lambda x: sampled(*x)[0],
        result.setpoints["kvar"] / 100,
        constraints={"type": "ineq", "fun": lambda x: sampled(*x)[1]},
        bounds=[(-0.99, 0.99)] * 15,
        options={"eps": 5e-3, "maxiter": 8},
    )
    assert result.details["in_sample"]["vuf_total_pct"] == pytest.approx(best.fun, rel=0.02)


@pytest.mark.parametrize("method", ["quantile", "tuning", "direct"])
def test_joint_bounds_the_share_with_a_violation_anywhere(small, method):
    study = small.replace(method=method, joint=True)
    result = study.solve()
    assert result.status == "solved"
    assert 0.035 <= simulated(study, result, times(result, "in"))["v_joint"] <= 0.05


def test_each_period_is_held_to_eps_and_a_schedule_lowers_unbalance(small):
    study = small.replace(periods=3, samples=1200)
    result, single = study.solve(), study.replace(periods=1).solve()
    assert result.setpoints["start"].unique().tolist() == ["00:00", "08:00", "16:00"]
    rows = times(result, "in")
    for _, period in rows.groupby(rows.dt.hour // 8):
        figures = simulated(study, result, period)
        assert max(figures[share] for share in SHARES) <= 0.05
    assert result.details["in_sample"]["vuf_total_pct"] < 0.95 * single.details["in_sample"]["vuf_total_pct"]


def test_confidence_leaves_room_on_voltage_and_inverter_limits(small):
    study = small.replace(samples=2880, capping=False, confidence=0.95)
    shares = study.solve().summary.loc["in_sample", SHARES]
    assert 0 < shares.max() < 0.04
    assert study.replace(horizon_days=200).solve().summary.loc["in_sample", SHARES].max() > shares.max()


def test_the_options_combine(small):
    result = small.replace(
        method="direct", joint=True, periods=2, confidence=0.8, samples=1500, controls="active", step="10min"
    ).solve()
    assert result.status == "solved"
    assert 0 < result.details["in_sample"]["v_joint"] < 0.05


def test_held_out_days_never_influence_the_setpoints(small):
    options = {"method": "direct", "confidence": 0.9, "load_scale": 1, "pv_scale": 1}
    load, pv = small.load_kw[::10], small.pv_kw[::10]
    first = small.replace(load=load, pv=pv, **options).solve()
    held = load.index.isin(times(first, "out"))
    load.loc[held], pv.loc[held] = 2 * load.loc[held], 0.0
    second = small.replace(load=load, pv=pv, **options).solve()
    pd.testing.assert_series_equal(first.setpoints["kvar"], second.setpoints["kvar"], check_exact=True)
    assert "The limits were NOT met" in second.verdict


@pytest.mark.parametrize(
    "options", [{}, {"method": "tuning"}, {"method": "direct"}, {"joint": True, "periods": 2}], ids=str
)
def test_limits_out_of_reach_are_explained_and_each_suggestion_solves(small, tmp_path, options):
    """The search for a remedy is long on IEEE 13, and the same for all, so the others have a tiny feeder."""
    study = small.replace(v_min=0.98, v_max=1.025, samples=240, test_days=0)
    if options:
        limits = {"v_min": 0.99, "v_max": 1.005, "samples": 240, "test_days": 0, "baselines": (), "jobs": 1}
        study = ccopf.Study(feeder=plain.tiny(tmp_path, ""), step="10min", report=False, **limits, **options)
    result = study.solve()
    explanation = result.details["explanation"]
    assert result.status == "infeasible"
    if not options:
        worst = explanation["nodes"][0]
        node = result.nodes.loc[worst["node"]]
        assert worst["lacks_pu"] == pytest.approx(max(0.98 - node["in_low_pu"], node["in_high_pu"] - 1.025))
    assert explanation["suggestions"]
    for suggestion in explanation["suggestions"]:
        assert study.replace(**suggestion).solve().status == "solved"


def test_the_bundled_study_is_a_real_problem():
    summary = ccopf.Study(baselines="unity_pf,deterministic", jobs=1).solve().summary
    assert summary.at["unity_pf", "v_upper"] > 0.5
    assert summary.loc["deterministic", SHARES].max() > 0.3
    assert summary.loc["in_sample", SHARES].max() == pytest.approx(0.05, abs=0.002)
    assert summary.at["out_of_sample", "vuf_total_pct"] < 0.6 * summary.at["unity_pf", "vuf_total_pct"]


@pytest.fixture(scope="module")
def measured_on_epris_feeder(measured, shared, tmp_path_factory):
    """The bundled houses, on EPRI's own file of IEEE 13."""
    lines = (plain.IEEE13 / "houses.dss").read_text().replace(" irradiance=0.25", "").splitlines()
    houses = [line for line in lines if line.startswith("New")]
    path = tmp_path_factory.mktemp("epri") / "houses.dss"
    path.write_text("\n".join([f'Redirect "{shared / "feeders/13Bus/IEEE13Nodeckt.dss"}"', *houses]))
    return measured.replace(feeder=path, monitor="customers", exclude=(), test_days=1)


@pytest.mark.parametrize("capping", [True, False])
@pytest.mark.parametrize("method", ["quantile", "tuning"])
@pytest.mark.parametrize("name", ["measured", "measured_on_epris_feeder"])
def test_measured_data_solve(request, name, method, capping):
    result = request.getfixturevalue(name).replace(method=method, capping=capping, jobs=1).solve()
    assert result.status == "solved"
    assert result.summary.loc["in_sample", SHARES].max() <= 0.05
    if name == "measured":
        assert result.details["in_sample"]["vuf_total_pct"] == pytest.approx(5.9, abs=0.25)


@pytest.mark.long
def test_direct_beats_the_quantile_method_on_measured_data(measured):
    def vuf(**options):
        return measured.replace(**options).solve().details["in_sample"]["vuf_total_pct"]

    assert vuf(method="direct") <= min(4.58, 0.83 * vuf(), vuf(eps_q=0.15), vuf(eps_q=0.5))
