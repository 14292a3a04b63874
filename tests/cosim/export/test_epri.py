"""apply.dss and the replay in EPRI's own engine, which most users run. It gets a process of its own."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import unbroken

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("py_dss_interface"), reason="needs the test extra"
)

PLAYER = """
import json, sys, py_dss_interface
answer, hours, *commands = sys.argv[1:]
dss = py_dss_interface.DSS()
for command in commands:
    dss.text(command)
    assert not dss.errorinterface.error_code, (command, dss.errorinterface.error_desc)
rows = []
for _ in range(int(hours)):
    dss.text("Solve")
    assert dss.solution.converged
    rows.append(dict(zip(dss.circuit.nodes_names, dss.circuit.buses_vmag_pu)))
json.dump(rows, open(answer, "w"))
"""
AWKWARD = """New Line.tie bus1=head bus2=mid linecode=wire length=0.4 units=km
New Recloser.r monitoredobj=Line.tie monitoredterm=1 phasetrip=900 groundtrip=900
Open Line.tie 1
New Line.loop bus1=head bus2=end linecode=wire length=0.4 units=km
New SwtControl.loop switchedobj=Line.loop switchedterm=1 action=open lock=yes
New Capacitor.bank bus1=end kv=12.47 kvar=450
New CapControl.bank capacitor=bank element=Line.branch type=time on=17 off=6
"""
CASES = {
    "kvar": {"regulators": True, "inverters": "ieee1547"},
    "pf": {"mode": "pf", "inverters": "ieee1547"},
    "watt_var": {"mode": "watt_var", "inverters": "ieee1547"},
    "volt_var": {"mode": "volt_var", "regulators": True, "inverters": "ieee1547"},
    "volt_var, frozen": {"mode": "volt_var", "controls": "frozen"},
    "the paper's, on added inverters": {"add_pv": 1},
}


def in_epris_engine(folder, hours, *commands):
    arguments = [folder / "answer.json", str(hours), *commands]
    done = subprocess.run(
        [sys.executable, "-c", PLAYER, *arguments], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return pd.DataFrame(json.loads((folder / "answer.json").read_text()))


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_results_voltages(tmp_path, case):
    options = CASES[case]
    path = unbroken.feeder(
        tmp_path, AWKWARD, inverters="" if "add_pv" in options else unbroken.INVERTERS, days=10
    )
    study = unbroken.study(path, replay=True, **options)
    result = study.validate(study.solve())
    folder, expected = result.save(tmp_path / "out"), result.nodes.loc[unbroken.NODES, "out_mean_pu"].tolist()
    # InvControl acts along with the regulators, not before them, so a tap may rest elsewhere in its band.
    tolerance = 2e-3 if case in ("volt_var", "watt_var") else 1e-4

    yearly = "Set Mode=yearly StepSize=1h Number=1 Tolerance=1e-6"
    # The replay runs first and leaves its files. The master file then clears the engine.
    replay = f'Compile "{folder / "replay" / "run.dss"}"'
    applied = in_epris_engine(
        tmp_path, 240, replay, f'Compile "{path}"', f'Redirect "{folder / "apply.dss"}"', yearly
    )
    assert applied[unbroken.NODES].mean().tolist() == pytest.approx(expected, abs=tolerance)

    channels = pd.read_csv(folder / "replay/channels.csv", dtype={"node": str}, index_col="node")
    replayed = []
    for node in unbroken.NODES:
        monitor, conductor = channels.loc[node]
        (export,) = (folder / "replay").glob(f"*_Mon_{monitor}_1.csv")
        real, imaginary = pd.read_csv(export).to_numpy()[:, 2 * conductor : 2 * conductor + 2].T
        assert len(real) == 240
        replayed.append(np.hypot(real, imaginary).mean() / result.nodes.at[node, "base_volts"])
    assert replayed == pytest.approx(expected, abs=tolerance)
