"""`init` writes what we recommend for a feeder, and whatever a user asks for overrides that."""

import tomllib

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf

REGULATED = plain.IEEE13 / "houses.dss"
QUICK = {"samples": 120, "baselines": (), "v_min": 0.9, "v_max": 1.1, "jobs": 1}
RECOMMENDED = {"method": "direct", "regulators": True, "inverters": "ieee1547", "confidence": 0.95}


def written(feeder, folder, **options):
    table = tomllib.loads(ccopf.init_study(feeder, folder, **options).read_text())
    return {key: value for key, value in table.items() if key != "feeder"}


def test_the_recommendation_fits_the_feeder(tmp_path):
    assert written(REGULATED, tmp_path / "a") == RECOMMENDED
    assert set(written(plain.tiny(tmp_path, ""), tmp_path / "b")) == {"method", "inverters", "confidence"}
    limited = plain.tiny(tmp_path, "BatchEdit PVSystem..* kvarMax=10")
    assert set(written(limited, tmp_path / "c")) == {"method", "confidence"}


def test_options_given_to_init_come_first(tmp_path):
    own = {"regulators": False, "confidence": 0.9}
    assert written(REGULATED, tmp_path / "a", **own) == RECOMMENDED | own
    lifted = {"confidence": "none", "max_loading": "none"}
    assert written(REGULATED, tmp_path / "c", **lifted) == RECOMMENDED | lifted
    assert written(REGULATED, tmp_path / "b", method="tuning") == {"method": "tuning"}


@pytest.mark.parametrize(
    "options", [{"method": "quantile"}, {"method": "tuning"}, {"capping": False}, {"eps_q": 0.15}], ids=str
)
def test_an_option_of_the_papers_methods_sets_the_recommendation_aside(tmp_path, options):
    path, expected = ccopf.init_study(REGULATED, tmp_path), ccopf.Study(feeder=REGULATED, **options).settings
    for study in (ccopf.Study(path, **options), ccopf.Study(path).replace(**options)):
        assert study.settings.model_copy(update={"feeder": REGULATED}) == expected


def test_it_is_set_aside_with_a_warning_on_any_feeder(tmp_path):
    path = ccopf.init_study(plain.tiny(tmp_path, ""), tmp_path / "study")
    result = ccopf.Study(path, method="quantile", test_days=1, **QUICK).solve()
    assert "recommended inverters is ignored" in " ".join(result.details["warnings"])
    study = ccopf.Study(path, load=ccopf.Study(path).load_kw[:60], **QUICK)
    assert study.validate(result).facts.settings.inverters == "file"
    assert study.validate(result.setpoints).facts.settings.inverters == "ieee1547"
    uncapped = study.replace(capping=False).validate(result.setpoints)
    assert "recommended inverters is ignored" in " ".join(uncapped.details["warnings"])


def test_what_the_inputs_rule_out_is_set_aside_and_the_rest_stays(tmp_path):
    time = pd.date_range("2025-06-01", periods=48, freq="h")
    load = pd.DataFrame({"town": np.linspace(100, 300, 48)}, time)
    path = ccopf.init_study(REGULATED, tmp_path / "study")
    facts = ccopf.Study(path, feeder=plain.tiny(tmp_path, ""), load=load, **QUICK).solve().facts
    assert (facts.settings.confidence, facts.settings.regulators) == (None, False)
    assert facts.settings.inverters == "ieee1547"
    assert "fewer than 3 days" in " ".join(facts.warnings) and "no regulator" in " ".join(facts.warnings)


def test_a_line_without_its_mark_is_the_users_own(tmp_path):
    path = ccopf.init_study(REGULATED, tmp_path)
    path.write_text(path.read_text().replace("true  # recommended", "true"))
    with pytest.raises(ccopf.InputError, match="only with method direct"):
        ccopf.Study(path, method="quantile")
    path.write_text(path.read_text().replace("confidence = 0.95", "confidence = 95"))
    with pytest.raises(ccopf.InputError, match=r"line \d+: confidence should be less than 1"):
        ccopf.Study(path)


def test_a_map_that_is_yet_to_be_written_does_not_stop_the_layout(tmp_path, caplog):
    time = pd.date_range("2024-06-01", periods=48, freq="h", name="time")
    pd.DataFrame({"town (W)": np.arange(48.0)}, time).to_csv(tmp_path / "load.csv")
    files = {"load": tmp_path / "load.csv", "map": tmp_path / "study" / "map.csv"}
    path = ccopf.init_study(plain.tiny(tmp_path, ""), tmp_path / "study", **files)
    assert tomllib.loads(path.read_text())["load_layout"]["unit"] == "W"
    assert caplog.text.count("guessed without the map") == 1
