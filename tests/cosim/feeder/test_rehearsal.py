"""A script that crashes or hangs OpenDSS is refused with its line, and this process lives on."""

import plain
import pytest
from click.testing import CliRunner

import cosim
from ccopf.cli import main
from cosim.feeder import rehearsal
from cosim.opendss import separate

LINES_OF_THE_BASE = len((plain.CASES / "base.inc").read_text().splitlines())
CRASHES = {
    "a meter on a disabled line": "New Line.x bus1=b bus2=x enabled=no\nNew Monitor.m element=Line.x\n"
    "New EnergyMeter.x element=Line.x\nSolve mode=daily",
    "mult before npts": "New LoadShape.late mult=[1 2 3] npts=3\nEdit Load.town daily=late\nSolve mode=daily",
    "a Monte Carlo of no faults": "Solve\nSolve mode=MF",
}


@pytest.mark.parametrize("case", CRASHES)
def test_a_crash_exits_2_with_its_line(tmp_path, case):
    path = plain.tiny(tmp_path, CRASHES[case])
    line = LINES_OF_THE_BASE + len(CRASHES[case].splitlines())
    for command in (["check", str(path)], ["solve", "--feeder", str(path), "--out", str(tmp_path / "out")]):
        done = CliRunner().invoke(main, command)
        assert done.exit_code == 2
        assert f"tiny.dss, line {line}: OpenDSS crashes" in done.stderr
    assert len(cosim.Feeder(plain.tiny(tmp_path, "")).loads) == 1


def test_a_command_that_never_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(separate, "_LEAST_PATIENCE_SECONDS", 1)
    text = "New EnergyMeter.m element=Line.first\nSolve\nCapacity start=0.1 increment=0"
    with pytest.raises(cosim.InputError, match=f"line {LINES_OF_THE_BASE + 3}: OpenDSS never finishes"):
        cosim.Feeder(plain.tiny(tmp_path, text))


def test_a_crash_in_the_first_power_flow_is_traced_to_the_command_that_causes_it():
    texts = [
        "New Circuit.x",
        "New LoadShape.late mult=[1 0 1] npts=3",
        "New Capacitor.c bus1=sourcebus kv=115",
        "New CapControl.c capacitor=c type=follow controlsignal=late",
        "New Load.one bus1=sourcebus kv=115",
        "New Load.two bus1=sourcebus kv=115",
    ]
    with pytest.raises(separate.Crash, match="line 4: OpenDSS crashes"):
        rehearsal.rehearse([(text, f"line {number}") for number, text in enumerate(texts, 1)], {})
