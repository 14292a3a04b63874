"""Play a result's replay in another process, which none of the project's code has touched."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import plain
import pytest

PLAYER = """
import sys
sys.modules["pandas"] = None  # OpenDSSDirect.py can do without it, and loading it takes longer than a replay
import numpy, opendssdirect as dss
dss.Text.Command(f'Compile "{sys.argv[1]}"')
channels = {}
for name in dss.Monitors.AllNames():
    dss.Monitors.Name(name)
    channels[name] = dss.Monitors.AsMatrix()[:, 2:]
assert "cosim" not in sys.modules
numpy.savez(sys.argv[2], **channels)
"""


def play(folder):
    """Complex volts by node, and the monitors by name."""
    subprocess.run(
        [sys.executable, "-c", PLAYER, folder / "replay" / "run.dss", folder / "played.npz"], check=True
    )
    monitors = np.load(folder / "played.npz")
    volts = {"": 0}
    for node, monitor, conductor in pd.read_csv(
        folder / "replay" / "channels.csv", dtype={"node": str}
    ).to_numpy():
        volts[node] = monitors[monitor][:, 2 * conductor - 2] + 1j * monitors[monitor][:, 2 * conductor - 1]
    return volts, monitors


def assert_replay_agrees(result, folder, slack=1):
    """With `slack`, for curves: InvControl settles only to its own tolerance."""
    volts, monitors = play(result.save(folder))
    stored = json.loads((folder / "result.json").read_text())
    figures, settings = stored["out_of_sample"], stored["settings"]
    table = pd.read_csv(folder / "replay" / "voltages.csv", dtype=str, keep_default_na=False)
    pu = np.array(
        [abs(volts[row.node] - volts[row.less]) / float(row.base_volts) for row in table.itertuples()]
    )
    assert table["voltage"].tolist() == stored["monitored_nodes"]
    assert pu.shape[1] == figures["samples"]
    one_sample = 1.01 * slack**0.5 / figures["samples"]
    assert (pu < settings["v_min"]).mean(axis=1).max() == pytest.approx(figures["v_lower"], abs=one_sample)
    assert (pu > settings["v_max"]).mean(axis=1).max() == pytest.approx(figures["v_upper"], abs=one_sample)
    assert pu.mean(axis=1).tolist() == pytest.approx(result.nodes["out_mean_pu"].tolist(), abs=2e-6 * slack)
    vuf = sum(plain.vuf_pct(volts, bus).mean() for bus in stored["vuf_buses"])
    assert vuf == pytest.approx(figures["vuf_total_pct"], abs=1e-3 * slack**0.5)
    if settings["periods"] == 1:
        assert -monitors["inverter_1"][:, 1::2].sum(axis=1).mean() == pytest.approx(
            result.setpoints["delivered_kvar"].iloc[0], abs=1e-3 * slack
        )
