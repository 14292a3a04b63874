"""Everything that a study reads from disk, in a form that can be sent to another machine."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ccopf.inputs.added_pv import added_inverters, chosen_generators, inverters_from_generators
from ccopf.inputs.meters.folder import files_in
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.gather import gather
from ccopf.inputs.profiles.split import split
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.data.samples import Samples


@dataclass(frozen=True)
class Inputs:
    feeder: Feeder
    samples: Samples
    profiles: dict[str, Any]
    """Where the `load` and the `pv` came from, whether any is `synthetic`, and what `devices` follow."""
    files: list[dict[str, str]]
    """The `name` and `sha256` of each file that was read."""
    added_pv: list[str]
    notes: list[str]

    def drawn(self, settings: Settings, draw: int = 0) -> tuple["Inputs", Samples]:
        """These inputs with only the rows in sample, and the held-out rows."""
        inside, outside = split(self.samples.index, settings, draw)
        return replace(self, samples=self.samples.take(inside)), self.samples.take(outside)


def read_feeder(settings: Settings) -> tuple[Feeder, list[str]]:
    """The feeder, and the commands that added inverters to it."""
    feeder, added = Feeder(settings.feeder, nominal_volts=settings.nominal_volts), []
    if generators := chosen_generators(feeder, settings.pv_generators):
        added += inverters_from_generators(feeder, generators)
    if settings.add_pv is not None:
        added += added_inverters(feeder, settings.add_pv, settings.seed, taken=generators)
    if added:
        feeder = Feeder(settings.feeder, commands=added, nominal_volts=settings.nominal_volts)
    return feeder, added


def read_inputs(settings: Settings) -> Inputs:
    feeder, added = read_feeder(settings)
    notes = Notes()
    notes.add(*feeder.notes)
    if feeder.inverters.empty:
        raise InputError(
            f"{feeder.path} has no inverter (no enabled, live PVSystem). Add some to the file, or use "
            "--add-pv 0.3 to place one on 30 % of the loads."
            + " If its generators are solar, use --pv-generators all."
            * ("Generator" in feeder.elements)
        )
    samples, profiles = gather(feeder, settings, notes)
    files = [{"name": path.name, "sha256": digest} for path, digest in feeder.sha256.items()]
    for path in (settings.load, settings.pv, settings.map):
        if isinstance(path, Path):
            files += map(fingerprint, files_in(path) if path.is_dir() else [path])
    return Inputs(feeder, samples, profiles, files, added, list(notes))


def fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
