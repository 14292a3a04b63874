import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ccopf import Study

FEEDER = """\
new circuit.street basekv=0.4 bus1=src isc3=20000 isc1=20000
new line.a bus1=src bus2=mid r1=0.03 x1=0.03 r0=0.06 x0=0.06 c1=0 c0=0
new line.b like=a bus1=mid bus2=end
new load.one bus1=mid.1 phases=1 kv=0.23 kw=5
new load.two bus1=end.2 phases=1 kv=0.23 kw=30
new pvsystem.one bus1=mid.1 phases=1 kv=0.23 kva=8 pmpp=8
new pvsystem.two bus1=end.2 phases=1 kv=0.23 kva=8 pmpp=8
set voltagebases=[0.4]
calcvoltagebases
"""


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    """A study of three buses without coordinates, on eight days of hourly readings."""
    path = tmp_path_factory.mktemp("street") / "street.dss"
    path.write_text(FEEDER)
    rng, time = np.random.default_rng(0), pd.date_range("2025-06-01", periods=8 * 24, freq="h")
    sun = np.clip(np.sin((time.hour.to_numpy() - 6) * np.pi / 12), 0, None)[:, None]
    load = pd.DataFrame(rng.uniform(0.2, 1, (len(time), 2)) * [5, 20], time, ["one", "two"])
    pv = pd.DataFrame(rng.uniform(4, 8, (len(time), 2)) * sun, time, ["one", "two"])
    return Study(feeder=path, load=load, pv=pv, test_days=3, v_min=0.9, v_max=1.1, jobs=1)


@pytest.fixture(scope="session")
def solved(street):
    return street.solve()


@pytest.fixture
def result(solved):
    """The solved street, with details that a test may edit."""
    return replace(solved, details=copy.deepcopy(solved.details))


@pytest.fixture
def large(result):
    """3,000 buses in a binary tree. Many are often too high, n2999.1 most; only n7.1 is ever too low."""
    names = pd.Index([f"n{i}" for i in range(3000)], name="bus")
    nodes = result.nodes.iloc[[0] * len(names)].set_axis(names + ".1").assign(bus=names)
    nodes = nodes.assign(out_v_upper=np.linspace(0, 0.5, len(names)), out_v_lower=0.01 * (names == "n7"))
    setpoints = result.setpoints.iloc[[0] * len(names)].set_axis("pv_" + names)
    return replace(
        result,
        nodes=nodes,
        setpoints=setpoints.assign(bus=names + ".1", capped=0.3 * (names == "n1234")),
        buses=pd.DataFrame({"x": np.nan, "y": np.nan, "source": names == "n0"}, names),
        branches=pd.DataFrame({"bus1": names[np.arange(len(names) - 1) // 2], "bus2": names[1:]}),
    )
