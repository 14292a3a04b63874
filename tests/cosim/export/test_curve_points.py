"""Watt-VAR curves in plain OpenDSS, on inverters whose limits they reach."""

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf


@pytest.mark.parametrize(
    ("properties", "rated_kw", "most", "most_absorbed"),
    [
        ("kva=300 pmpp=300", 300, 300, 300),
        ("kva=300 pmpp=390 kvarmax=100 kvarmaxabs=60", 300, 100, 60),
        ("kva=300 pmpp=300 %pmpp=80", 240, 300, 300),
        ("kva=300 pmpp=200", 200, 300, 300),
    ],
)
def test_active_power_keeps_its_priority(tmp_path, properties, rated_kw, most, most_absorbed):
    path = plain.tiny(tmp_path, f"Edit PVSystem.roof {properties}")
    curve = {"p1": 0.1, "p2": 0.5, "p3": 0.9, "q1": 0.6, "q2": 0.1, "q3": -0.8}
    study = ccopf.Study(feeder=path, step="1h", samples=20, baselines=(), report=False)
    folder = study.validate(pd.DataFrame(curve, ["roof"])).save(tmp_path / "out")
    dss = plain.engine(path, folder / "controls.dss", folder / "setpoints.dss")
    dss.PVsystems.Name("roof")
    pmpp = dss.PVsystems.Pmpp()
    limited = "%pmpp" in properties
    assert ("ignores the next inverter's %Pmpp" in (folder / "setpoints.dss").read_text()) == limited
    for share in [*np.linspace(0, 1, 38), 0.995, 0.9995, 1 if limited else 1.2]:
        dss(f"Edit PVSystem.roof irradiance={share * rated_kw / pmpp}")
        plain.solve(dss)
        kw = min(share, 1) * rated_kw
        room = np.sqrt(300**2 - kw**2)
        asked = 300 * np.interp(share, [0.1, 0.5, 0.9], [0.6, 0.1, -0.8])
        kvar = np.clip(asked, -min(room, most_absorbed), min(room, most))
        assert -plain.drawn(dss, "PVSystem.roof") == pytest.approx(kw + 1j * kvar, abs=0.005 * 300), share
