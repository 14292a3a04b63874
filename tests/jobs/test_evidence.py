"""The verdict withholds "Deploy" when the days that the settings were tested on are too weak as evidence."""

import pandas as pd
import pytest
import recount

NOT_YET = "Do not deploy these settings yet. "


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = recount.feeder(tmp_path_factory.mktemp("street"))
    return recount.study(path, recount.profiles(15, 60), v_min=0.9, v_max=1.1)


@pytest.fixture(scope="module")
def deployable(study):
    result = study.solve()
    assert result.verdict.startswith("Deploy these settings.")
    return result


def test_no_deploy_on_the_days_that_were_fitted(study, deployable, tmp_path):
    folder = deployable.save(tmp_path / "solved")
    validated = study.validate(folder)
    for given in (deployable, folder / "setpoints.csv", validated, validated.save(tmp_path / "validated")):
        assert study.validate(given).verdict.startswith(
            f"{NOT_YET}The settings were chosen on 12 of these 15 days"
        )
    redated = {kind: frame.shift(freq="364D") for kind, frame in recount.profiles(15, 60).items()}
    assert (
        "The settings were chosen on 12 of these 15 days" in study.replace(**redated).validate(folder).verdict
    )
    later = {kind: frame.shift(freq="100D") for kind, frame in recount.profiles(15, 60, seed=1).items()}
    assert study.replace(**later).validate(folder).verdict.startswith("Deploy these settings.")


@pytest.mark.parametrize(
    ("days", "options", "advice"),
    [
        (5, {}, "1. At least 3 are needed; run again with more days of data"),
        (15, {"test_days": 2}, "2. At least 3 are needed; run again with --test-days 5"),
        (60, {"test_days": 5}, "5. At least 14 are needed; run again with --test-days 14"),
    ],
)
def test_no_deploy_on_too_few_days(study, days, options, advice):
    verdict = study.replace(**recount.profiles(days, 60), **options).solve().verdict
    assert verdict.startswith(f"{NOT_YET}The settings were tested on too few days: {advice}")


def test_no_deploy_on_a_typical_day_repeated(study, deployable):
    time = pd.date_range("2026-01-01", periods=24 * 20, freq="h")
    repeated = {kind: pd.concat([day] * 20).set_axis(time) for kind, day in recount.profiles(1, 60).items()}
    assert "too few days: 0, since" in study.replace(**repeated).solve().verdict
    assert "too few days: 1, since" in study.replace(**repeated).validate(deployable).verdict


def test_no_deploy_with_inverters_that_run_all_night(study):
    constant = study.pv_kw.assign(h2=10.0)
    for pv, names in ((None, "h1, h2, h3"), (constant, "h2")):
        verdict = study.replace(pv=pv, trust_meters="all").solve().verdict
        assert verdict.startswith(
            f"{NOT_YET}These inverters give power all night, which PV cannot do: {names}."
        )


@pytest.mark.parametrize(
    ("dead", "advice"),
    [(recount.HOMES, "There is PV on only 0 of the days"), ("h3", "These inverters have no PV")],
)
def test_no_deploy_on_days_when_the_pv_logger_was_dead(study, deployable, dead, advice):
    pv = study.pv_kw
    pv.loc[recount.times(deployable, "out"), dead] = 0
    assert study.replace(pv=pv).solve().verdict.startswith(NOT_YET + advice)


@pytest.mark.parametrize("gaps", ["drop", "fill"])
def test_days_that_lack_their_noon_are_not_held_out(study, deployable, gaps):
    pv, held = study.pv_kw, pd.DatetimeIndex(recount.times(deployable, "out"))
    pv.loc[held[(held.hour >= 11) & (held.hour < 15)], "h2"] = None
    assert not recount.times(study.replace(pv=pv, gaps=gaps).solve(), "out").isin(held).any()


def test_a_file_whose_days_repeat_is_said_to(study):
    load = pd.concat([study.load_kw[: 5 * 24]] * 3).set_axis(study.load_kw.index)
    assert (
        "days that are held out bring no new load" in study.replace(load=load).solve().details["warnings"][0]
    )


def test_damaged_files_beside_bare_setpoints_stop_the_deploy_but_not_the_run(study, deployable, tmp_path):
    folder = deployable.save(tmp_path / "out")
    (folder / "result.json").write_text("{")
    result = study.validate(folder / "setpoints.csv")
    assert result.verdict.startswith(f"{NOT_YET}The files beside the setpoints are damaged")
    assert any("result.json" in warning for warning in result.details["warnings"])
