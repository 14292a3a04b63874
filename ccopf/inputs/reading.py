"""Everything that a study reads from disk, in a form that can be sent to another machine."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ccopf.evaluation.quantities import HIGHEST_LOW_VOLTAGE
from ccopf.inputs.added_pv import AddedPV, added_inverters, chosen_generators, inverters_from_generators
from ccopf.inputs.meters.folder import files_in
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.gather import gather
from ccopf.inputs.profiles.split import split
from ccopf.inputs.rule_files import Standard, read_standard, rules_of
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.audit.days import audit_samples
from cosim.data.network import Probes
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.export.apply import sunshine_commands
from cosim.feeder.bases import is_same_level
from cosim.feeder.own_settings import unfollowed_in_words


@dataclass(frozen=True)
class Inputs:
    """A study's compiled feeder, its samples, and where they came from."""

    feeder: Feeder
    standard: Standard | None
    samples: Samples
    days: Days
    """The days of all the samples that were read, even where `samples` is only a draw from them."""
    depend_on_the_split: bool
    """Whether the samples would differ if other days were held out."""
    profiles: dict[str, Any]
    """Where the `load` and the `pv` came from, whether any is `synthetic`, and what `devices` follow."""
    files: list[dict[str, str]]
    """The `name` and `sha256` of each file that was read."""
    added_pv: list[str]
    """Commands that add the study's inverters to the master file, with their shapes."""
    audit_days: Samples
    """The consecutive samples that the audit runs."""
    shaped_by_scripts: frozenset[str]
    """The devices, as Class.name, to which the master file or `added_pv` gives the study's very profile."""
    notes: list[str]
    seconds: float
    """The time that the reading took."""

    def drawn(self, settings: Settings, draw: int = 0) -> tuple["Inputs", Samples]:
        """These inputs with only the samples drawn from the days seen, and the held-out samples."""
        inside, outside = split(
            self.samples.index, self.days, settings, rules_of(settings, self.standard), draw
        )
        return replace(self, samples=self.samples.take(inside)), self.samples.take(outside)


def read_feeder(settings: Settings, standard: Standard | None) -> tuple[Feeder, AddedPV]:
    """The compiled feeder with any inverters that the study adds, and what was added."""
    filed = Feeder(settings.feeder, nominal_volts=settings.nominal_volts)
    nominal_volts, notes = _nominal_volts(filed, settings, standard)
    generators = chosen_generators(filed, settings.pv_generators)
    added = inverters_from_generators(filed, generators) if generators else AddedPV()
    if settings.add_pv is not None:
        added.commands += added_inverters(filed, settings.add_pv, settings.seed, taken=generators)
    feeder = filed
    if added.commands or nominal_volts != settings.nominal_volts:
        feeder = Feeder(settings.feeder, commands=added.commands, nominal_volts=nominal_volts)
    added.names = [name for name in feeder.inverters.index if name not in filed.inverters.index]
    feeder.notes += [*notes, *unfollowed_in_words(added.unfollowed)]
    feeder.own_settings.unfollowed.update(added.unfollowed)
    return feeder, added


def _nominal_volts(
    feeder: Feeder, settings: Settings, standard: Standard | None
) -> tuple[float | None, list[str]]:
    """The nominal voltage to use, and any warning. A standard's comes first if it suits the feeder."""
    if standard is None or standard.nominal_volts is None:
        return settings.nominal_volts, []
    volts, bases = standard.nominal_volts, feeder.grid.base_volts
    low = np.unique(bases[(bases > 1) & (bases < HIGHEST_LOW_VOLTAGE)].round())
    ruling = f"{standard.name} judges against {volts:g} V"
    if not any(is_same_level(volts, base) for base in low):
        levels = listing([f"{base:g} V" for base in low])
        note = f"{ruling}, but this feeder's low voltage is {levels}, and is judged against that."
        return settings.nominal_volts, [note] if len(low) else []
    if settings.nominal_volts not in (None, volts):
        return volts, [f"{ruling}, so the study's nominal_volts of {settings.nominal_volts:g} V is not used."]
    return volts, []


def refuse_dead_inverters(feeder: Feeder) -> None:
    """Refuse a feeder whose only inverters are all without supply. Advising more PV would hide that fault."""
    dead = [device for device in feeder.grid.dead_devices if device.startswith("PVSystem.")]
    if dead and feeder.inverters.empty:
        cause = feeder.grid.misfed or "Check their buses, and the switches that feed them."
        raise InputError(
            f"{feeder.path}: no inverter is supplied on all its phases: {listing(dead)}. {cause}"
        )


def require_inverters(feeder: Feeder) -> None:
    if feeder.inverters.empty:
        solar = ""
        if "Generator" in feeder.elements:
            solar = " If its generators are solar, use --pv-generators all."
        raise InputError(
            f"{feeder.path} has no inverter (no enabled, live PVSystem). Add some to the file, or use "
            f"--add-pv 0.3 to place one on 30 % of the loads.{solar} ccopf plan needs none."
        )


def monitored(
    feeder: Feeder, settings: Settings, standard: Standard | None, also: Sequence[str] = ()
) -> Probes:
    """The nodes and buses that a study measures. The buses in `also` count as customers' buses."""
    probes = feeder.probes(settings.monitor, settings.exclude, also=also)
    if not probes.vuf_buses:
        cause = f" {feeder.grid.misfed}".rstrip()
        raise InputError(
            f"{feeder.path}: no three-phase bus is left beyond the source, so there is no unbalance.{cause}"
        )
    if standard and standard.mv_line_to_line:
        return probes.between_phases(feeder.grid.nodes, above_volts=HIGHEST_LOW_VOLTAGE)
    return probes


def read_inputs(settings: Settings) -> Inputs:
    start = time.perf_counter()
    standard = read_standard(settings.standard)
    feeder, added = read_feeder(settings, standard)
    notes = Notes()
    notes.add(*feeder.notes)
    refuse_dead_inverters(feeder)
    gathered = gather(feeder, settings, rules_of(settings, standard), notes)
    samples = gathered.samples
    unshaped = [name for name in added.names if f"PVSystem.{name}" not in gathered.as_filed]
    sunshine = sunshine_commands(feeder.inverters, samples, unshaped, yearly=added.with_yearly_shape)
    files = [{"name": path.name, "sha256": digest} for path, digest in feeder.sha256.items()]
    layouts = (settings.load_layout, settings.pv_layout)
    for path in (settings.load, settings.pv, *layouts, settings.map, standard and standard.path):
        if isinstance(path, Path):
            files += map(fingerprint, files_in(path) if path.is_dir() else [path])
    return Inputs(
        feeder=feeder,
        standard=standard,
        samples=samples,
        days=gathered.days,
        depend_on_the_split=gathered.depend_on_the_split,
        profiles=gathered.profiles,
        files=files,
        added_pv=[*added.commands, *sunshine],
        audit_days=audit_samples(samples, feeder.capacitors),
        shaped_by_scripts=gathered.as_filed | {f"PVSystem.{name}" for name in added.names},
        notes=list(notes),
        seconds=time.perf_counter() - start,
    )


def fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
