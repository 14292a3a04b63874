"""What a user gives beside a study: options, settings to validate, and TOML files."""

import json

import plain
import pytest

import ccopf
from ccopf.inputs.given import read_given
from cosim import Feeder


@pytest.mark.parametrize("moves", [0, 1])
def test_keep_without_moves_is_warned_of(tmp_path, moves):
    quick = {"step": "1h", "samples": 24, "test_days": 0, "baselines": (), "jobs": 1, "v_min": 0.9}
    result = ccopf.Study(feeder=plain.tiny(tmp_path, ""), keep="Load.town", moves=moves, **quick).solve()
    assert any("--keep is ignored" in text for text in result.details["warnings"]) == (moves == 0)


@pytest.mark.parametrize(
    ("options", "is_ignored"), [({"moves": 0}, True), ({"steps": "taps"}, True), ({}, False)]
)
def test_keep_in_a_plan_without_moves_is_warned_of(tmp_path, options, is_ignored):
    quick = {"step": "1h", "samples": 24, "test_days": 0, "jobs": 1, "v_min": 0.9, "report": False}
    study = ccopf.Study(feeder=plain.tiny(tmp_path, ""), keep="Load.town", **quick, **options)
    warnings = study.plan(tmp_path / "plan").results["today"].details["warnings"]
    assert any("--keep is ignored" in text for text in warnings) == is_ignored


@pytest.mark.parametrize(
    "evidence", [{"fitted_days": 5}, {"fitted_days": "2024-06-01"}, {"fitted_digests": None}]
)
def test_a_result_with_a_damaged_list_of_days_leaves_them_unknown(tmp_path, evidence):
    (tmp_path / "setpoints.csv").write_text("inverter,kvar\nroof,7\n")
    (tmp_path / "result.json").write_text(json.dumps({"settings": {}, "evidence": evidence}))
    given = read_given(Feeder(plain.tiny(tmp_path, "")), tmp_path / "setpoints.csv")
    assert given.fitted.are_unknown and "result.json" in given.notes[0]
    assert given.controls.rules[0].kvar.tolist() == [7]


def test_a_phase_that_cannot_be_read_is_not_taken_for_a_move_already_made(tmp_path):
    (tmp_path / "moves.csv").write_text("element,was,value\nLoad.town,n/a,3\n")
    with pytest.raises(ccopf.InputError, match="row 2, column 'was': 'n/a' does not name phases"):
        read_given(Feeder(plain.tiny(tmp_path, "")), tmp_path / "moves.csv")


def test_a_line_that_is_not_toml_is_shown_with_its_invisible_characters(tmp_path):
    (tmp_path / "study.toml").write_text('seed = 1\nfeeder =\u00a0"a.dss"\n', "utf-8")
    with pytest.raises(ccopf.InputError, match=r"line 2.*feeder =\\xa0"):
        ccopf.Study(tmp_path / "study.toml")
