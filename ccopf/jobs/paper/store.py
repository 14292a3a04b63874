"""The output folder: finished solves, kept so that a run resumes, and the tables and figures."""

import hashlib
import json
from collections.abc import Collection, Mapping
from importlib import metadata
from pathlib import Path

import numpy as np

import cosim
from ccopf.files.safe_writing import check_writable, write_whole
from ccopf.jobs.paper.cases import Case, CaseStudies
from ccopf.jobs.paper.replication import SolveRecord

_CLAIM = "replications/ccopf-paper.txt"
_CLAIM_TEXT = b"ccopf paper wrote index.html and the tables and figures beside it, and will replace them.\n"
_PRESENTATION = {"cli", "report", "figures"}
"""Packages whose code cannot change a solve."""


class Store:
    """Keeps the solves of `studies` in the folder `out`, and writes the final files there.

    It raises at once if the files `names` cannot be written, or would replace someone else's.
    """

    def __init__(self, out: Path, studies: CaseStudies, names: Collection[str]) -> None:
        self._out, self._key = out, _key(studies)
        self._folder = out / "replications" / self._key
        check_writable(out, names, names if (out / _CLAIM).is_file() else ())
        check_writable(self._folder, (), ())

    def load(self, case: Case) -> SolveRecord | None:
        """A finished solve, or None if its file is missing or is not as it was written."""
        try:
            stored = json.loads((self._folder / f"{case.name}.json").read_bytes())
            return stored["record"] if stored["sha256"] == self._seal(case, stored["record"]) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, case: Case, record: SolveRecord) -> None:
        name, stored = f"{case.name}.json", {"sha256": self._seal(case, record), "record": record}
        write_whole(self._folder, {name: json.dumps(stored).encode()}, [name])

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Write the tables, the figures and the page, in place of an earlier run's."""
        if not (self._out / _CLAIM).is_file():
            # The claim goes first, so that a run killed while it publishes can replace what it left.
            check_writable(self._out, files, ())
            write_whole(self._out, {_CLAIM: _CLAIM_TEXT})
        write_whole(self._out, files, files)

    def _seal(self, case: Case, record: SolveRecord) -> str:
        """A checksum that ties a record to its case and its study."""
        return hashlib.sha256(json.dumps([self._key, case.name, record]).encode()).hexdigest()


def _key(studies: CaseStudies) -> str:
    """A hash of all that a solve depends on: feeder, settings, data and code."""
    inputs, samples = studies.inputs, studies.inputs.samples
    versions = [metadata.version(name) for name in ("opendssdirect.py", "casadi", "pyomo", "numpy")]
    facts = (inputs.feeder.fingerprint, studies.settings.plain(), samples.values.shape, versions)
    digest = hashlib.sha256(repr(facts).encode())
    digest.update(repr([wiring.driven() for wiring in samples.wirings]).encode())
    for array in (samples.index.as_unit("ns").asi8, samples.values):
        digest.update(np.ascontiguousarray(array).data)
    for package in (Path(__file__).parents[2], Path(cosim.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            if _PRESENTATION.isdisjoint(path.relative_to(package).parts):
                digest.update(path.read_bytes())
    return digest.hexdigest()[:20]
