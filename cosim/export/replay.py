"""A folder in which plain OpenDSS plays a run again."""

import numpy as np
import pandas as pd

from cosim.data.controls import Controls, Regulation
from cosim.data.samples import Samples
from cosim.export.setpoints import inv_controls, needs_inv_control, rule_commands, script
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.opendss import edits
from cosim.opendss.engine import quoted


def replay(
    monte_carlo: MonteCarlo, samples: Samples, controls: Controls, comments: list[str]
) -> tuple[dict[str, bytes], dict[str, pd.DataFrame]]:
    """The files of a folder whose run.dss plays `samples`, and the tables that explain its monitors."""
    feeder, probes = monte_carlo.feeder, monte_carlo.probes
    samples = samples.in_units(monte_carlo.around.units)
    files = dict(feeder.script.files)
    files["feeder.dss"] = script(
        ["The feeder's files in one, with the edits that the study made."],
        (text for text, _ in feeder.script.commands),
    ).encode()
    files["controls.dss"] = script(
        ["Taps, capacitor states and regulator settings."],
        [edits.RESET_CONTROLS, *monte_carlo.states(controls.grid_settings)],
    ).encode()
    shapes = []
    for name, columns in edits.shapes_in_use(samples).items():
        shapes.append(f"New LoadShape.{name} npts={len(samples)} interval={edits.STEP_HOURS}")
        for array, column in zip(("mult", "qmult"), columns, strict=True):
            if column is not None:
                file = f"{edits.shape_name(column)}.csv"
                files[file] = "".join(f"{value!r}\n" for value in samples.values[:, column].tolist()).encode()
                shapes[-1] += f" {array}=(file={file})"
    monitors, channels = _monitors(feeder, np.union1d(probes.nodes, probes.vuf_nodes))
    monitors += [
        f"New Monitor.inverter_{i + 1} element={quoted(f'PVSystem.{name}')} mode=1 ppolar=no"
        for i, name in enumerate(feeder.inverters.index)
    ]
    clock = f"Sample n is solved at hour {edits.STEP_HOURS} n plus its time of day."
    commands = [
        "Redirect feeder.dss",
        *shapes,
        *monitors,
        *monte_carlo.capability(controls),
        *edits.wiring(feeder.loads, feeder.inverters, feeder.grid.sources, samples),
        *(inv_controls(feeder, controls) if needs_inv_control(controls) else ()),
        *_play(feeder, samples.index, controls),
        "Export Monitors all",
    ]
    files["run.dss"] = script([*comments, clock], commands).encode()
    names = np.array([*feeder.grid.nodes, ""])
    voltages = {"voltage": probes.names, "node": names[probes.nodes[:, 0]], "less": names[probes.nodes[:, 1]]}
    return files, {
        "channels.csv": channels,
        "voltages.csv": pd.DataFrame(voltages | {"base_volts": probes.base_volts}),
    }


def _monitors(feeder: Feeder, nodes: np.ndarray) -> tuple[list[str], pd.DataFrame]:
    """Monitors that between them record every one of `nodes`, and where each node is found."""
    engine = feeder.script.start()
    engine.solve()
    names, wanted = engine.node_names(), {feeder.grid.nodes[i] for i in nodes if i >= 0}
    commands, rows = list[str](), []
    for kind in ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Load", "PVSystem", "Vsource"):
        for name in engine.each(kind):
            for terminal, conductors in enumerate(engine.conductors(), start=1):
                found = {names[i]: k + 1 for k, i in enumerate(conductors) if i >= 0 and names[i] in wanted}
                if found:
                    monitor = f"volts_{len(commands) + 1}"
                    element = quoted(f"{kind}.{name}")
                    commands.append(
                        f"New Monitor.{monitor} element={element} terminal={terminal} mode=0 vipolar=no"
                    )
                    rows += [(node, monitor, conductor) for node, conductor in found.items()]
                    wanted -= set(found)
    return commands, pd.DataFrame(rows, columns=["node", "monitor", "conductor"])


def _play(feeder: Feeder, time: pd.DatetimeIndex, controls: Controls) -> list[str]:
    """Solve each stretch of evenly spaced samples that share a day and a period."""
    day, period = time.normalize(), controls.period_of(time)
    active = controls.regulation is Regulation.ACTIVE
    second = np.asarray((time - day).total_seconds())
    step = float(np.median(np.abs(np.diff(second)))) if len(time) > 1 else 0.0
    new_day, new_period = np.append(True, day[1:] != day[:-1]), np.diff(period, prepend=-1) != 0
    starts = np.flatnonzero(new_day | new_period | np.append(True, np.diff(second) != step))
    commands = [f"Set StepSize={3600 * edits.STEP_HOURS + step}s"]
    for start, end in zip(starts, [*starts[1:], len(time)], strict=True):
        if start == 0 or (active and new_day[start]):
            commands += [
                "Redirect controls.dss",
                *["Set ControlMode=static"] * (active or needs_inv_control(controls)),
            ]
        if new_period[start]:
            commands += rule_commands(feeder, controls, period[start])
        commands.append(
            f"Solve hour={edits.STEP_HOURS * start} sec={second[start] - step} number={end - start}"
        )
    return commands
