"""How time and memory grow with ten times the samples, inverters, days, and branches that can move.

Run: python benchmarks/scaling.py [samples] [inverters] [days] [branches]
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from commands import Run, run
from common import DATA, FEEDERS, Row, print_parts

DIRECT = {"feeder": FEEDERS["IEEE 123"], "method": "direct", "baselines": "none"}


def growth(few: Run, many: Run) -> str:
    return f"{many.seconds / few.seconds:.1f}×: {many}, from {few}"


def samples() -> Iterator[Row]:
    few, many = (run("solve", **DIRECT, add_pv=0.3, samples=count) for count in (2880, 28800))
    yield "Samples: `solve --method direct` on IEEE 123, from 2,880 to 28,800", growth(few, many)


def inverters() -> Iterator[Row]:
    few, many = (run("solve", **DIRECT, add_pv=share) for share in (0.1, 1))
    yield "Inverters: the same, from 9 to 91", growth(few, many)


def days() -> Iterator[Row]:
    study, runs = DATA / "studies/ieee123_year", []
    with tempfile.TemporaryDirectory() as folder:
        for count in (36, 360):
            files = {kind: Path(folder, f"{kind}.csv") for kind in ("load", "pv")}
            for kind, path in files.items():
                pd.read_csv(study / f"{kind}_pu.csv.gz", nrows=96 * count).to_csv(path, index=False)
            runs.append(run("plan", study, **files))
    yield "Days: `plan` on IEEE 123, from 36 to 360 days of quarter hours", growth(*runs)


def trunk_with_laterals(path: Path, laterals: int) -> Path:
    """A synthetic feeder of a fixed length and load. Half of its laterals are on phase 1."""
    phases = np.random.default_rng(0).choice([1, 2, 3], laterals, p=[0.5, 0.3, 0.2])
    wire = "r1=0.3 x1=0.45 r0=0.7 x0=1.4 units=km"
    lines = ["New Circuit.trunk basekv=12.47 pu=1.03 bus1=n0"]
    for i, phase in enumerate(phases, start=1):
        lines += [
            f"New Line.trunk{i} bus1=n{i - 1} bus2=n{i} {wire} length={6 / laterals}",
            f"New Line.lateral{i} phases=1 bus1=n{i}.{phase} bus2=end{i}.{phase} {wire} length=0.1",
            f"New Load.home{i} phases=1 bus1=end{i}.{phase} kv=7.2 kw={3000 / laterals} pf=0.95",
        ]
    path.write_text("\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"]))
    return path


def branches() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        feeders = [trunk_with_laterals(Path(folder, f"{count}.dss"), count) for count in (40, 400)]
        few, many = (run("plan", feeder=path, steps="moves") for path in feeders)
    yield "Branches: `plan --steps moves` on a synthetic feeder, from 40 laterals to 400", growth(few, many)


if __name__ == "__main__":
    print_parts([samples, inverters, days, branches], sys.argv[1:], "Time, against ten times fewer")
