"""The verdict opens with what to do, and following it leads to settings that can be deployed."""

import copy
import re
from dataclasses import replace

import pytest
from reported import in_the_report
from studies import thinned

import ccopf
import cosim


@pytest.fixture(scope="module")
def metered(small):
    """The bundled feeder, with its profiles given as if they were meter data."""
    return thinned(small, every=10).replace(baselines="unity_pf", v_min=0.9, v_max=1.1, test_days=3)


@pytest.fixture(scope="module")
def deployable(metered):
    return metered.replace(inverters="ieee1547", controls="active", max_loading=100).solve()


def opening(result, **changes):
    details = copy.deepcopy(result.details)
    for key, value in changes.items():
        details[key] = details[key] | value if isinstance(value, dict) and details[key] else value
    return replace(result, details=details).verdict.splitlines()[0]


def test_following_the_advice_ends_in_deploy(metered, deployable):
    first = metered.replace(test_days=0).solve()
    assert opening(first, feeder_controls_act=True).endswith("again with --method direct --controls active")
    assert opening(first).endswith("run again with --test-days 5")
    second = metered.replace(
        method="direct", controls="active", v_min=0.8, v_max=1.2, max_loading=100
    ).solve()
    assert opening(second).startswith("Deploy these settings if the inverters can do more")
    assert opening(second).endswith("--inverters ieee1547")
    assert opening(deployable) == "Deploy these settings."


OVERLOAD = {"element": "Transformer.t", "peak_pct": 120, "unity_pf_peak_pct": 90}
ROW = {"rule": 0, "side": "max", "limit": 1.1, "allowed": 0.05, "share": 0.06, "where": "b.1", "holds": False}
BROKEN = {"compliance": [ROW]}
WIDER = {"reason": "No.", "suggestions": [{"v_max": 1.06}, {"eps_v": 0.2}]}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"status": "infeasible", "explanation": WIDER}, r"Do not deploy these settings\. .* --v-max 1.06"),
        ({"status": "not_converged", "explanation": {"reason": "No."}}, r"Do not deploy .* ccopf check.*\."),
        ({"out_of_sample": BROKEN}, r"Do not deploy these settings\. .* --confidence 0.95"),
        ({"out_of_sample": BROKEN, "settings": {"confidence": 0.95}}, r".* --confidence 0.99"),
        ({"out_of_sample": BROKEN, "command": "validate"}, r"Do not deploy .* ccopf solve .*"),
        ({"volt_var_gain": 1.2}, r"Do not deploy these settings yet\. Make the curves flatter.*"),
        ({"profiles": {"synthetic": True}}, r"Do not deploy these settings yet\. .* synthetic; .*"),
        ({"profiles": {"cautions": ["Few times."]}}, r"Do not deploy these settings yet\. .* --gaps fill"),
        ({"overloaded": [OVERLOAD]}, r"Do not deploy these settings yet\. .* overloaded .*"),
        ({"out_of_sample": {"vuf_total_pct": 99.0}}, r"Leave the inverters at unity power factor\. .*"),
    ],
)
def test_whatever_stands_in_the_way_comes_first(deployable, changes, expected):
    assert re.fullmatch(expected, opening(deployable, **changes))


def test_unbalance_is_given_at_the_worst_bus_against_two_percent():
    study = ccopf.Study(samples=300, test_days=1, baselines="unity_pf", v_min=0.9, v_max=1.1, jobs=1)
    study = thinned(study, every=5, rows=1440)
    result = study.validate(0 * study.feeder.inverters["kva"])
    vuf = cosim.simulate(
        study.feeder, study.load_kw, study.pv_kw, monitor="all", exclude=["650", "rg60"]
    ).vuf_pct
    worst, share = vuf.mean().idxmax(), (vuf > 2).mean().max()
    assert 0 < share < 1
    assert result.details["out_of_sample"]["vuf_over_limit"] == pytest.approx(share)
    side = "above" if vuf[worst].mean() > 2 else "within"
    first = f"worst bus, {worst}, averages {vuf[worst].mean():.2f} %, {side} the usual limit of 2 %"
    assert in_the_report(result).index(first) < in_the_report(result).index("Summed over 8 buses")
    assert f"up to {100 * share:.1f} % of the time" in in_the_report(result)


def test_the_verdict_is_short_and_points_to_a_plan_where_two_kinds_of_setting_change(metered):
    result = metered.replace(inverters="ieee1547", controls="active", regulators=True, samples=200).solve()
    lines = [line for line in result.verdict.splitlines() if "verload" not in line and "peaks" not in line]
    assert len(lines) == 4 and lines[-1].endswith("ccopf plan shows what each kind of change buys.")
    assert not re.search(r"(?<![\d.])0(\.0+)? (times|kWh|kvar)", in_the_report(result))
