"""A long run says where it is, and a short one is not slowed by its report."""

import logging
import re
import subprocess
import sys

import ccopf
from ccopf.cli.progress import progress
from ccopf.cli.reporter import Reporter
from ccopf.results.report.html import render


def test_each_round_says_its_stage_and_what_is_left(small, caplog):
    with caplog.at_level(logging.DEBUG, "ccopf"):
        small.replace(regulators=True, samples=200, test_days=1, baselines="unity_pf").solve()
    for expected in (
        r"round 2: .*stage 1 of 2, inverters: up to 11 more rounds of about \d+ s",
        r"stage 2 of 2, regulators and taps, round \d+: 200 of 200 samples in OpenDSS, about 1 s left",
        r"baseline unity_pf \(1 of 1\): 1440 of 1440 samples",
    ):
        assert re.search(expected, caplog.text)


def test_a_log_file_gets_a_line_of_progress_after_a_silence(capsys):
    logger = logging.getLogger("ccopf.progress")
    with progress():
        logger.debug("soon")
        late = logger.makeRecord(logger.name, logging.DEBUG, "", 0, "late", (), None)
        late.created += 60
        logger.handle(late)
    assert capsys.readouterr().err.split() == ["late"]


def test_the_report_from_the_second_process_is_the_librarys(tmp_path):
    line = [sys.executable, "-X", "importtime", "-m", "ccopf", "solve", "--step=1h", "--test-days=1"]
    imported = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert not re.search(r"\| +(scipy\.stats|pyomo\.environ)$", imported, re.MULTILINE)
    result = ccopf.Result.load(tmp_path / "results")
    page = (tmp_path / "results/report.html").read_bytes()
    assert page == render(result).encode() == Reporter(wanted=False).pages(result)["report.html"]


def test_a_deferred_module_still_works():
    program = """
from ccopf.cli.startup import quick_start
with quick_start():
    from scipy.stats import norm
    import matplotlib.pyplot as plt
    print(norm.cdf(0), plt.get_fignums())
import scipy.spatial
print(scipy.spatial.distance.euclidean([0, 0], [3, 4]))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["0.5", "[]", "5.0"]
