"""The files of a result that plain OpenDSS runs."""

from ccopf.files.tables import csv_text
from ccopf.inputs.reading import Inputs
from ccopf.inputs.setpoints import clock
from ccopf.results.facts import Status
from ccopf.results.findings import Findings
from cosim import export
from cosim.data.controls import Regulation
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
    texts = {"controls.dss": export.script(heading, monte_carlo.states(controls.grid_settings))}
    if inputs.added_pv:
        texts["added_pv.dss"] = export.script([f"Inverters for {master}, placed by seed."], inputs.added_pv)
    for period, start in enumerate(controls.starts):
        name = f"setpoints_{clock(start).replace(':', '')}.dss" if period else "setpoints.dss"
        when = f" from {clock(start)}" if len(controls.starts) > 1 else ""
        commands = export.setpoint_commands(monte_carlo, controls, period)
        texts[name] = export.script([f"Setpoints{when}; run after {after}.", *origin], commands)
    files = {name: text.encode() for name, text in texts.items()}
    if replay:
        samples = findings.held_out if len(findings.held_out) else inputs.samples
        heading = ["Plays the samples that the result was judged on.", *origin]
        played, tables = export.replay(monte_carlo, samples, controls, heading)
        played |= {name: csv_text(table).encode() for name, table in tables.items()}
        files |= {f"replay/{name}": content for name, content in played.items()}
    return files
