"""A result holds the numbers that OpenDSS read from a script's files, and nothing else of them."""

import numpy as np
import plain
import pytest
import unbroken
from replaying import assert_replay_agrees

SECRETS = (b"hunter2", b"48151623", np.float32(48151623).tobytes(), b"4.81516")
FILES = {
    "notes.txt": "the password is hunter2\n48151623\n",
    "table.csv": "account hunter2,kw\n48151623,0.5\n48151623,0.75\n48151623,1.25\n48151623,48151623\n",
    "hours.csv": "0,0.5,48151623\n5,0.75,hunter2\n24,1.25\n25,48151623\n",
    "places.csv": "mid,1.5,2.5,hunter2\nhunter2,48151623,3\nend,4,5\n",
    "curve.csv": "0.1,0.9\n1,0.97\n48151623,1\n",
    "names.txt": "mid\nhunter2\n",
}
ON_A_LOAD = "\nEdit Load.h1 yearly=s"
NAMING = {
    "a column": "New LoadShape.s npts=3 interval=8 mult=(file=table.csv column=2 header=yes)" + ON_A_LOAD,
    "normalised": "New LoadShape.s npts=3 interval=8\n~ mult=(file=table.csv col=2 header=y) action=normalize"
    + ON_A_LOAD,
    "csvfile": "New LoadShape.s npts=3 interval=0 csvfile=hours.csv" + ON_A_LOAD,
    "sngfile": "New LoadShape.s npts=3 interval=8 sngfile=floats.bin" + ON_A_LOAD,
    "an array's sngfile": "New LoadShape.s npts=3 interval=8 mult=(sngfile=floats.bin)" + ON_A_LOAD,
    "a curve": "New XYCurve.c npts=2 csvfile=curve.csv\nEdit PVSystem.h1 effcurve=c",
    "coordinates": "BusCoords places.csv",
    "a list of names": "Set KeepList=(file=names.txt)",
    "a discarded element": "New LoadShape.s npts=2 mult=(file=notes.txt)",
    "one that is discarded later": "New Spectrum.s numharm=2 csvfile=notes.txt\n~ nonsense=1",
}


@pytest.mark.parametrize("case", NAMING)
def test_no_text_of_a_named_file_is_in_the_result(tmp_path, case):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "floats.bin").write_bytes(np.float32([0.5, 0.75, 1.25, 48151623]).tobytes() + b"hunter2!")
    defined_twice = "\nNew Load.h2 kw=310"  # so that a repaired master is written too
    path = unbroken.feeder(tmp_path, NAMING[case] + defined_twice, unbroken.NO_REGULATORS, days=10)
    result = unbroken.at_unity(unbroken.study(path, replay=True))
    assert result.details["audit"]["agrees"]
    folder = result.save(tmp_path / "out")
    for file in (file for file in folder.rglob("*") if file.is_file()):
        assert not [secret for secret in SECRETS if secret in file.read_bytes()], file

    repaired, _ = unbroken.run(folder / "repaired/master.dss", folder / "apply.dss", hours=240)
    unbroken.assert_same_voltages(result, repaired)
    if case == "coordinates":
        dss = plain.engine(folder / "replay/feeder.dss")
        dss.Circuit.SetActiveBus("mid")
        assert (dss.Bus.X(), dss.Bus.Y()) == (1.5, 2.5)
        assert_replay_agrees(result, folder)


@pytest.mark.parametrize("name", ["../../x", "..\\..\\x", "/tmp/x"])
def test_the_replay_writes_only_in_its_folder(tmp_path, name):
    path = unbroken.feeder(tmp_path, "New Monitor./../../y element=Line.trunk", days=10)
    path.write_text(path.read_text().replace("Circuit.valley", f"Circuit.{name}"))
    folder = unbroken.at_unity(unbroken.study(path, replay=True)).save(tmp_path / "deep" / "out")
    before = set(tmp_path.rglob("*"))
    plain.engine(commands=f'Compile "{folder}/replay/run.dss"')
    written = set(tmp_path.rglob("*")) - before
    assert len(written) > 3 and {file.parent for file in written} == {folder / "replay"}
