"""Run `ccopf solve` in a process of its own, from today's code or from the first release's."""

import compileall
import functools
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from common import DATA, seconds

RELEASE = "7809864"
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
class Solve:
    seconds: float
    details: dict
    """Its result.json."""
    meters: dict[str, float]
    """What metered.py printed."""

    @property
    def optimising_seconds(self) -> float:
        return sum(self.details["seconds"][stage] for stage in ("model", "opf", "monte_carlo"))

    def __str__(self) -> str:
        return f"{self.seconds:.{1 if self.seconds < 50 else 0}f} s, {self.meters['peak_mb']:,.0f} MB"


def as_flags(options: dict[str, object]) -> list[str]:
    return [
        f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
        for key, value in options.items()
    ]


def solve(release: bool = False, metered: bool = False, **options: object) -> Solve:
    """With `metered`, the processor time within OpenDSS is measured too."""
    script, done = Path(__file__).resolve().with_name("metered.py"), []
    source(release)
    with tempfile.TemporaryDirectory() as folder:
        line = (script, int(metered), "solve", f"--out={folder}", *as_flags(options))
        time = seconds(lambda: done.append(python(*line, release=release)))
        if not Path(folder, "result.json").exists():
            raise RuntimeError(done[0].stderr)
        details = json.loads(Path(folder, "result.json").read_text())
    return Solve(time, details, json.loads(done[0].stdout.splitlines()[-1]))
