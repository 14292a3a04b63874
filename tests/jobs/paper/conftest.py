"""A three-bus lane with ten days of half-hourly load, and one finished run of the case studies on it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ccopf import Study
from ccopf.inputs.reading import read_inputs
from ccopf.jobs.paper.cases import CaseStudies

_HOMES = {"h1": "b.1", "h2": "b.2", "h3": "c.1", "h4": "c.3"}
_FEEDER = """
New Circuit.lane bus1=a basekv=0.4 mvasc3=20 mvasc1=20
New Line.ab bus1=a bus2=b r1=0.03 x1=0.05 r0=0.06 x0=0.1 c1=0 c0=0
New Line.bc bus1=b bus2=c r1=0.03 x1=0.05 r0=0.06 x0=0.1 c1=0 c0=0
{homes}
Set VoltageBases=[0.4]
CalcVoltageBases
BusCoords xy.csv
"""
_STUDY = """
feeder = "lane.dss"
load = "load.csv"
homes = ["h1", "h2", "h3", "h4"]
v_min = 0.975
"""


@dataclass(frozen=True)
class Finished:
    study: Path
    out: Path
    tables: dict[str, pd.DataFrame]


def _write_lane(folder):
    folder.mkdir()
    homes = "\n".join(
        f"New Load.{name} bus1={bus} phases=1 kv=0.23 kw=4 pf=0.95\n"
        f"New PVSystem.{name} bus1={bus} phases=1 kv=0.23 kva=5 pmpp=5"
        for name, bus in _HOMES.items()
    )
    (folder / "lane.dss").write_text(_FEEDER.format(homes=homes))
    (folder / "xy.csv").write_text("a,0,0\nb,1,0\nc,2,1\n")
    time = pd.date_range("2025-06-01", periods=10 * 48, freq="30min", name="time")
    kw = np.random.default_rng(0).gamma(4, 1, (len(time), len(_HOMES))).round(3)
    pd.DataFrame(kw, time, list(_HOMES)).to_csv(folder / "load.csv")
    (folder / "study.toml").write_text(_STUDY)
    return folder / "study.toml"


@pytest.fixture
def lane(tmp_path):
    """The study.toml of a copy of the lane that a test may change."""
    return _write_lane(tmp_path / "lane")


@pytest.fixture(scope="session")
def shared_lane(tmp_path_factory):
    """The study.toml of a copy that no test changes."""
    return _write_lane(tmp_path_factory.mktemp("shared") / "lane")


@pytest.fixture(scope="session")
def finished(shared_lane, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    (out / "mine.txt").write_text("mine")
    return Finished(shared_lane, out, Study(shared_lane, jobs=1).paper(out, replications=2))


@pytest.fixture(scope="session")
def studies_of():
    def make(study, replications=2, **options):
        settings = Study(study, **options).settings
        return CaseStudies(read_inputs(settings), settings, replications)

    return make
