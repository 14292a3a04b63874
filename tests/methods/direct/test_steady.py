import ccopf


def test_the_answer_does_not_hang_on_the_last_digits_of_the_input():
    """At the second scale, the best taps at first miss a limit by about 1e-5 pu."""
    study = ccopf.Study(regulators=True, inverters="ieee1547", confidence=0.95, baselines=(), jobs=1)
    first, second = (study.replace(load_scale=20 * (1 + more)).solve() for more in (0, 1e-4 / 7))
    assert first.regulators.equals(second.regulators)
    ratio = first.summary.loc["out_of_sample"] / second.summary.loc["out_of_sample"]
    assert abs(ratio["vuf_total_pct"] - 1) < 0.01 and abs(ratio["vuf_worst_pct"] - 1) < 0.03
