"""Run a ccopf command in a process of its own, from today's code or from the last release's."""

import compileall
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from common import DATA

RELEASE = "1e581c7"
REPOSITORY = Path(__file__).resolve().parents[1]
_scratch = tempfile.TemporaryDirectory()


@functools.cache
def source(release: bool) -> Path:
    """The folder of the code, compiled as an installation would have it."""
    folder = Path(_scratch.name, RELEASE) if release else REPOSITORY
    if release:
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=REPOSITORY)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    for package in ("ccopf", "cosim"):
        compileall.compile_dir(folder / package, quiet=2)
    return folder


def python(*arguments: object, release: bool) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {"PYTHONPATH": str(source(release)), "CCOPF_DATA": str(DATA.resolve())}
    line = [sys.executable, *map(str, arguments)]
    return subprocess.run(line, cwd=_scratch.name, env=environment, capture_output=True, text=True)


@dataclass(frozen=True)
class Run:
    """One finished command."""

    seconds: float
    meters: dict[str, float]
    """What metered.py measured."""
    details: dict
    """The result.json of a solve. For a plan, that of its last step, which counts the effort of all."""
    tables: dict[str, pd.DataFrame]
    """The CSV files at the top of its folder, by name without the suffix."""

    @property
    def search_seconds(self) -> float:
        return sum(self.details["seconds"][stage] for stage in ("model", "opf", "monte_carlo"))

    def __str__(self) -> str:
        return f"{self.seconds:.{1 if self.seconds < 50 else 0}f} s, {self.meters['peak_mb']:,.0f} MB"


def as_flags(options: dict[str, object]) -> list[str]:
    """A value of True stands for a flag that takes none."""
    return [f"--{key.replace('_', '-')}" + ("" if on is True else f"={on}") for key, on in options.items()]


def run(command: str, study: Path | None = None, release: bool = False, **options: object) -> Run:
    """It writes to a temporary folder."""
    flags = as_flags(options)
    script = Path(__file__).resolve().with_name("metered.py")
    source(release)
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), time.perf_counter()
        done = python(
            script, command, *([study] if study else []), f"--out={folder}", *flags, release=release
        )
        seconds = time.perf_counter() - start
        if done.returncode not in (0, 3):  # 3 says that the limits were not met
            raise RuntimeError(done.stderr)
        tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
        step = tables["plan"]["step"].iloc[-1] if command == "plan" else ""
        details = json.loads((folder / step / "result.json").read_text())
    return Run(seconds, json.loads(done.stdout.splitlines()[-1]), details, tables)
