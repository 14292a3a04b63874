"""The files of a result that are for other tools: scripts for plain OpenDSS, and settings for inverters."""

from ccopf.files.tables import csv_text
from ccopf.inputs.reading import Inputs
from ccopf.inputs.setpoints import clock
from ccopf.results.facts import Status
from ccopf.results.findings import Findings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability, with_capability
from cosim.export import der_settings, setpoints
from cosim.export.replay import replay as replay_files
from cosim.montecarlo.montecarlo import MonteCarlo


def scripts(findings: Findings, inputs: Inputs, monte_carlo: MonteCarlo, replay: bool) -> dict[str, bytes]:
    controls, master = findings.controls, inputs.feeder.path.name
    origin = [f"Load: {inputs.profiles['load']}. PV: {inputs.profiles['pv']}."]
    if findings.status != Status.SOLVED:
        origin.append(f"Status {findings.status}: these setpoints do NOT meet the limits.")
    after = master + (" and added_pv.dss" if inputs.added_pv else "")
    heading = [f"Taps, capacitor states and regulator settings; run after {after}.", *origin]
    if controls.regulation is Regulation.ACTIVE:
        heading.append(
            "Each day starts from these. To let the controls act, follow with Set ControlMode=static."
        )
    texts = {"controls.dss": setpoints.script(heading, monte_carlo.states(controls.grid_settings))}
    if inputs.added_pv:
        texts["added_pv.dss"] = setpoints.script(
            [f"The inverters that the study added to {master}."], inputs.added_pv
        )
    for period, start in enumerate(controls.starts):
        suffix = f"_{clock(start).replace(':', '')}" if period else ""
        when = f" from {clock(start)}" if len(controls.starts) > 1 else ""
        run_after, commands = _setpoint_commands(monte_carlo, controls, period, after)
        texts[f"setpoints{suffix}.dss"] = setpoints.script(
            [f"Setpoints{when}; run after {run_after}.", *origin], commands
        )
        if controls.rules[period].mode != "kvar" or controls.capability is Capability.IEEE1547:
            inverters = with_capability(inputs.feeder.inverters, controls.capability)
            comment = " ".join([f"Settings{when} on {master}.", *reversed(origin)])
            for i, name in enumerate(inverters.index):
                table = der_settings.der_settings(inverters, controls.rules[period], i, comment)
                texts[f"der_settings{suffix}/{der_settings.file_name(name)}"] = csv_text(table)
    files = {name: text.encode(errors="replace") for name, text in texts.items()}
    if replay:
        samples = findings.held_out if len(findings.held_out) else inputs.samples
        heading = ["Plays the samples that the result was judged on.", *origin]
        played, tables = replay_files(monte_carlo, samples, controls, heading)
        played |= {name: csv_text(table).encode() for name, table in tables.items()}
        files |= {f"replay/{name}": content for name, content in played.items()}
    return files


def _setpoint_commands(
    monte_carlo: MonteCarlo, controls: Controls, period: int, after: str
) -> tuple[str, list[str]]:
    """What they must run after, and the commands that make the inverters act as they did here."""
    feeder = monte_carlo.feeder
    rule = setpoints.rule_commands(feeder, controls, period)
    commands = [*feeder.behaviour, *monte_carlo.capability(controls)]
    if not setpoints.needs_inv_control(controls):
        return after, commands + rule
    if period:
        return "setpoints.dss", rule
    own_controls = sum(name.startswith("InvControl.") for name in feeder.set_aside)
    return f"{after}, and after controls.dss", commands + setpoints.inv_controls(
        feeder, controls, own_controls
    ) + rule
