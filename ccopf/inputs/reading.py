"""Everything that a study reads from disk, in a form that can be sent to another machine."""

import hashlib
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ccopf.inputs.added_pv import added_inverters, added_names, chosen_generators, inverters_from_generators
from ccopf.inputs.meters.folder import files_in
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.gather import gather
from ccopf.inputs.profiles.split import split
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.audit.days import audit_samples
from cosim.data.network import Probes
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.export.apply import sunshine_commands


@dataclass(frozen=True)
class Inputs:
    feeder: Feeder
    samples: Samples
    profiles: dict[str, Any]
    """Where the `load` and the `pv` came from, whether any is `synthetic`, and what `devices` follow."""
    files: list[dict[str, str]]
    """The `name` and `sha256` of each file that was read."""
    added_pv: list[str]
    """Commands that add the study's inverters to the master file, with their shapes."""
    audit_days: Samples
    shaped_by_scripts: frozenset[str]
    """The devices, as Class.name, whose profiles are in the master file or in `added_pv` just as studied."""
    notes: list[str]
    seconds: float
    """That the reading took."""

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


def refuse_dead_inverters(feeder: Feeder) -> None:
    """Call it for a feeder with no live inverter. If it has dead ones, adding more is not the remedy."""
    if dead := [device for device in feeder.grid.dead_devices if device.startswith("PVSystem.")]:
        cause = feeder.grid.misfed or "Check their buses, and the switches that feed them."
        raise InputError(
            f"{feeder.path}: no inverter has its voltage on every phase: {listing(dead)}. {cause}"
        )


def monitored(feeder: Feeder, settings: Settings) -> Probes:
    """What a study watches, which must include some unbalance."""
    probes = feeder.probes(settings.monitor, settings.exclude)
    if not probes.vuf_buses:
        cause = f" {feeder.grid.misfed}".rstrip()
        raise InputError(
            f"{feeder.path}: no three-phase bus is left beyond the source, so there is no unbalance.{cause}"
        )
    return probes


def read_inputs(settings: Settings) -> Inputs:
    start = time.perf_counter()
    feeder, added = read_feeder(settings)
    notes = Notes()
    notes.add(*feeder.notes)
    if feeder.inverters.empty:
        refuse_dead_inverters(feeder)
        raise InputError(
            f"{feeder.path} has no inverter (no enabled, live PVSystem). Add some to the file, or use "
            "--add-pv 0.3 to place one on 30 % of the loads."
            + " If its generators are solar, use --pv-generators all."
            * ("Generator" in feeder.elements)
        )
    samples, profiles, as_filed = gather(feeder, settings, notes)
    new = added_names(feeder, added)
    unshaped = [name for name in new if f"PVSystem.{name}" not in as_filed]
    added += sunshine_commands(
        feeder.inverters, samples, unshaped, yearly=[name for name in new if new[name]]
    )
    files = [{"name": path.name, "sha256": digest} for path, digest in feeder.sha256.items()]
    for path in (settings.load, settings.pv, settings.map):
        if isinstance(path, Path):
            files += map(fingerprint, files_in(path) if path.is_dir() else [path])
    shaped = as_filed | {f"PVSystem.{name}" for name in new}
    days = audit_samples(samples, feeder.capacitors)
    return Inputs(
        feeder, samples, profiles, files, added, days, shaped, list(notes), time.perf_counter() - start
    )


def fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
