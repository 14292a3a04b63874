"""Switches and capacitors stand as the file leaves them, in the study and after apply.dss."""

import plain
import pytest
import unbroken

TIE = "New Line.tie bus1=head bus2=mid linecode=wire length=0.4 units=km\n"
BANK = "New Capacitor.bank bus1=end kv=12.47 kvar=900 {}\n"
IDLE_CONTROL = (
    "New CapControl.bank capacitor=bank element=Line.branch type=voltage ptratio=60 on=60 off=200\n"
)
ON_THE_TIE = "monitoredobj=Line.tie monitoredterm=1"
OPEN_TIE = {
    "recloser": f"New Recloser.r {ON_THE_TIE} phasetrip=900 groundtrip=900\nOpen Line.tie 1\nSolve",
    "relay, never solved": f"New Relay.r {ON_THE_TIE} phasetrip=900 groundtrip=900\nOpen Line.tie 1",
    "fuse": f"New Fuse.f {ON_THE_TIE} ratedcurrent=900\nOpen Line.tie 1",
    "fuse, by its state": f"New Fuse.f {ON_THE_TIE} ratedcurrent=900 normal=[c c c] state=[o o o]",
    "switch control": "New SwtControl.s switchedobj=Line.tie switchedterm=2\nOpen Line.tie 2",
    "normally closed": "New SwtControl.s switchedobj=Line.tie switchedterm=1 normal=closed state=open",
    "told to open": "New SwtControl.s switchedobj=Line.tie switchedterm=1 normal=closed action=open",
    "locked open": "New SwtControl.s switchedobj=Line.tie switchedterm=1 action=open lock=yes",
    "told to open, controls off": "New SwtControl.s switchedobj=Line.tie action=open\nSet ControlMode=off",
    "relay on another line": "New Relay.r monitoredobj=Line.trunk switchedobj=Line.tie switchedterm=1 "
    "phasetrip=900 groundtrip=900\nOpen Line.tie 1",
    "left in daily mode": f"New Recloser.r {ON_THE_TIE} phasetrip=900\nSet Mode=daily\nOpen Line.tie 1",
    "controls off": f"New Recloser.r {ON_THE_TIE} phasetrip=900\nOpen Line.tie 1\nSet ControlMode=off",
}
# Each file, and a twin with no control that a plain run could reset.
TWINS = {name: (TIE + text, "") for name, text in OPEN_TIE.items()} | {
    "one fuse blown": (f"{TIE}New Fuse.f {ON_THE_TIE} ratedcurrent=900\nOpen Line.tie 1 2",
                       f"{TIE}Open Line.tie 1 2"),
    "normally open": (f"{TIE}New SwtControl.s switchedobj=Line.tie normal=open state=closed", TIE),
    "closed by hand": (f"{TIE}New Recloser.r {ON_THE_TIE} phasetrip=900 state=open\nClose Line.tie 1\n"
                       "Set ControlMode=off", TIE),
    "bank opened by hand": (f"{BANK.format('')}{IDLE_CONTROL}Open Capacitor.bank 1", ""),
    "bank switched in": (f"{BANK.format('states=[0]')}{IDLE_CONTROL}Edit Capacitor.bank states=[1]\n"
                         "Close Capacitor.bank 1", BANK.format("")),
    "one step of three": (BANK.format("numsteps=3 states=[1 0 0]") + IDLE_CONTROL,
                          BANK.format("numsteps=3 states=[1 0 0]")),
}  # fmt: skip


@pytest.mark.parametrize("case", TWINS)
def test_the_study_and_apply_dss_have_the_files_circuit(tmp_path, case):
    text, twin = TWINS[case]
    path = unbroken.feeder(tmp_path, twin, unbroken.NO_REGULATORS, days=10)
    expected, _ = unbroken.run(path, commands=unbroken.WIDE_BAND, hours=240)
    path = unbroken.feeder(tmp_path, text, unbroken.NO_REGULATORS, days=10)
    for controls in ("frozen", "active") if "CapControl" in text else ("frozen",):
        result = unbroken.at_unity(unbroken.study(path, controls=controls))
        unbroken.assert_same_voltages(result, expected)
        assert result.details["audit"]["agrees"]
        applied, _ = unbroken.run(path, result.save(tmp_path / "out") / "apply.dss", hours=24)
        assert applied == pytest.approx(expected[:24], abs=1e-5)


def test_a_fuse_that_blows_at_the_files_loads_is_named(tmp_path):
    path = unbroken.feeder(
        tmp_path, f"{TIE}New Fuse.f {ON_THE_TIE} ratedcurrent=0.01", unbroken.NO_REGULATORS
    )
    dss = plain.engine(path)
    plain.solve(dss)
    dss.Circuit.SetActiveElement("Line.tie")
    assert dss.CktElement.IsOpen(1, 0)
    result = unbroken.at_unity(unbroken.study(path))
    assert "and stay open: Line.tie" in " ".join(result.details["warnings"])
    assert result.details["audit"]["agrees"]
