"""From 1,000 nodes up, early rounds run on a few samples. The answer must still be one for all samples."""

import pytest
import recount

from ccopf.methods.direct import thinning

SPUR = "New Line.s0 bus1=head bus2=s0 length=0.001\n" + "".join(
    f"New Line.s{i + 1} bus1=s{i} bus2=s{i + 1} length=0.001\n" for i in range(335)
)
SAMPLES, PROFILES = 1440, recount.profiles(days=7)


def study_of(path, **options):
    return recount.study(path, PROFILES, samples=SAMPLES, test_days=1, baselines=(), **options)


@pytest.mark.parametrize(
    "options", [{"v_max": 1.032}, {"mode": "volt_var"}, {"v_max": 1.04, "confidence": 0.8}], ids=str
)
def test_a_thinned_search_finds_what_a_search_on_all_samples_does(tmp_path, monkeypatch, options):
    study = study_of(recount.feeder(tmp_path, source_pu=1.02), **options)
    on_all = study.solve()
    monkeypatch.setattr(thinning, "_LEAST_NODES", 0)
    thinned = study.solve()
    assert on_all.status == thinned.status == "solved"
    assert [set(own.history["samples"]) for own in (on_all, thinned)] == [{SAMPLES}, {360, SAMPLES}]
    reference, vuf = (own.details["in_sample"]["vuf_total_pct"] for own in (on_all, thinned))
    assert vuf <= 1.01 * reference


def test_on_a_large_feeder_the_share_of_violations_is_that_of_plain_opendss_on_all_samples(tmp_path):
    """An unloaded spur brings the street to over 1,000 nodes."""
    path = recount.feeder(tmp_path, source_pu=1.02, more=SPUR)
    result = study_of(path, v_max=1.032).solve()
    history = result.history
    assert history["samples"].min() == 360 and history["samples"][history["chosen"]].tolist() == [SAMPLES]

    apply = result.save(tmp_path / "out") / "apply.dss"
    voltage = recount.measure(recount.feeder(tmp_path, 1.02), PROFILES, recount.times(result, "in"), apply)
    share = (voltage["voltage"] > 1.032).mean().max()
    assert 0.03 < share <= 0.05
    assert result.details["in_sample"]["v_upper"] == pytest.approx(share, abs=1.5 / SAMPLES)
