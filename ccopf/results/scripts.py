"""The files of a result that are for other tools: scripts for plain OpenDSS, and settings for inverters."""

from ccopf.files.safe_csv import csv_text
from ccopf.inputs.reading import Inputs
from ccopf.inputs.setpoints import clock
from ccopf.results.changes import joined
from ccopf.results.final_runs import FinalRuns
from ccopf.results.result_json import Status
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability, with_capability
from cosim.export import der_settings, setpoints
from cosim.export.apply import move_commands
from cosim.export.inv_controls import inv_controls
from cosim.export.replay import REPLAY_FILES
from cosim.export.replay import replay as replay_files
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.opendss import edits


def scripts(runs: FinalRuns, inputs: Inputs, monte_carlo: MonteCarlo, replay: bool) -> dict[str, bytes]:
    controls, master = runs.controls, inputs.feeder.path.name
    origin = [f"Load: {inputs.profiles['load']}. PV: {inputs.profiles['pv']}."]
    if runs.status != Status.SOLVED:
        origin.append(f"Status {runs.status}: these setpoints do NOT meet the limits.")
    if runs.audit and not runs.audit.agrees:
        origin.append("The audit disagrees with the study: do NOT trust these setpoints.")
    texts = _handover(runs, master, origin)

    parts = [master, "added_pv.dss"] if inputs.added_pv else [master]
    if controls.moves:
        heading = [f"The moves alone; run after {joined(parts)}.", *origin]
        texts["moves.dss"] = setpoints.script(heading, move_commands(controls.moves))
        parts.append("moves.dss")
    after = joined(parts)
    heading = [f"Taps, capacitor states and regulator settings; run after {after}.", *origin]
    if controls.regulation is Regulation.ACTIVE:
        heading.append(
            "This turns the controls OFF. For the feeder as it was studied, run apply.dss instead."
        )
    texts["controls.dss"] = setpoints.script(heading, monte_carlo.states(controls.grid_settings))
    if inputs.added_pv:
        heading = [f"The inverters that the study added to {master}.", f"PV: {inputs.profiles['pv']}."]
        texts["added_pv.dss"] = setpoints.script(heading, inputs.added_pv)
    for period, start in enumerate(controls.starts):
        suffix = _suffix(start) if period else ""
        when = f" from {clock(start)}" if len(controls.starts) > 1 else ""
        run_after, commands = _setpoint_commands(monte_carlo, controls, period, after)
        texts[f"setpoints{suffix}.dss"] = setpoints.script(
            [f"Setpoints{when}; run after {run_after}.", *origin], commands
        )
        has_der_settings = controls.rules[period].mode != "kvar" or controls.capability is Capability.IEEE1547
        if has_der_settings and not runs.inverters_kept:
            inverters = with_capability(inputs.feeder.inverters, controls.capability)
            comment = " ".join([f"Settings{when} on {master}.", *reversed(origin)])
            for i, name in enumerate(inverters.index):
                table = der_settings.der_settings(inverters, controls.rules[period], i, comment)
                texts[f"der_settings{suffix}/{der_settings.file_name(name)}"] = csv_text(table)
    files = {name: text.encode(errors="replace") for name, text in texts.items()}
    if replay:
        samples = runs.held_out if len(runs.held_out) else runs.fitted
        heading = ["Plays the samples that the result was judged on.", *origin]
        played, tables = replay_files(monte_carlo, samples, controls, heading)
        played |= {name: csv_text(table).encode() for name, table in tables.items()}
        files |= {f"replay/{name}": content for name, content in played.items()}
    return files


def script_names(settings: Settings, feeder: Feeder | None) -> list[str]:
    """The names of the files that `scripts` will write, as far as that is known before a run."""
    names, starts = ["apply.dss", "controls.dss"], range(0, 1440, 1440 // settings.periods)
    has_der_settings = settings.mode != "kvar" or settings.inverters != "file"
    for start in starts:
        suffix = _suffix(start) if start else ""
        names.append(f"setpoints{suffix}.dss")
        if len(starts) > 1:
            names.append(f"apply{_suffix(start)}.dss")
        if feeder and has_der_settings:
            names += [
                f"der_settings{suffix}/{der_settings.file_name(name)}" for name in feeder.inverters.index
            ]
    if settings.add_pv or settings.pv_generators:
        names.append("added_pv.dss")
    if settings.moves:
        names.append("moves.dss")
    if feeder and feeder.needed_repair:
        names.append("repaired/master.dss")
    if settings.replay:
        names += [f"replay/{name}" for name in REPLAY_FILES]
    return names


def _suffix(minute: int) -> str:
    return "_" + clock(minute).replace(":", "")


def _handover(runs: FinalRuns, master: str, origin: list[str]) -> dict[str, str]:
    handover, starts, texts = runs.handover, runs.controls.starts, {}
    if handover.repaired_master:
        heading = [f"{master} and the files that it names, in one, with the repairs that the study made."]
        texts["repaired/master.dss"] = setpoints.script(heading, handover.repaired_master)
        master = f"repaired/master.dss, which stands in for {master}"
    heading = [f"The feeder as it was studied. Run this once, after {master}.", *origin]
    if len(starts) > 1:
        heading.append(
            f"It has the settings from {clock(starts[0])}. Run each apply_HHMM.dss at its time of day."
        )
        for start, commands in zip(starts, handover.periods, strict=True):
            own = [
                f"Switches the inverters to their settings from {clock(start)}; run after apply.dss.",
                *origin,
            ]
            texts[f"apply{_suffix(start)}.dss"] = setpoints.script(own, commands)
    return texts | {"apply.dss": setpoints.script(heading, handover.apply)}


def _setpoint_commands(
    monte_carlo: MonteCarlo, controls: Controls, period: int, after: str
) -> tuple[str, list[str]]:
    """The files to run first, in words, and the commands that make the inverters act as in the study."""
    feeder = monte_carlo.feeder.moved(controls.moves)
    rule = setpoints.rule_commands(feeder, controls, period)
    commands = [*feeder.behaviour, *edits.capability(feeder.inverters, controls.capability)]
    if not (for_curves := inv_controls(feeder, controls)):
        return after, commands + rule
    if period:
        return "setpoints.dss", rule
    return f"{after}, and after controls.dss", commands + for_curves + rule
