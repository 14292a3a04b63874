"""A folder in which plain OpenDSS plays a run again."""

from itertools import pairwise

import numpy as np
import pandas as pd

from cosim.data.controls import Controls
from cosim.data.samples import Samples
from cosim.export.inv_controls import inv_controls
from cosim.export.setpoints import rule_commands, script
from cosim.export.standalone import standalone
from cosim.feeder.feeder import Feeder
from cosim.feeder.shapes import own_shapes
from cosim.montecarlo import timeline
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.opendss import edits
from cosim.opendss.engine import quoted

REPLAY_FILES = ("run.dss", "feeder.dss", "controls.dss", "channels.csv", "voltages.csv")
"""The files that every replay has."""
_ROW_HOURS = 240
"""Samples sit this far apart in their shapes, so that adding a time of day does not change the row."""


def replay(
    monte_carlo: MonteCarlo, samples: Samples, controls: Controls, comments: list[str]
) -> tuple[dict[str, bytes], dict[str, pd.DataFrame]]:
    """The files of a folder whose run.dss plays `samples`, and the tables that explain its monitors."""
    feeder, probes = monte_carlo.feeder.moved(controls.moves), monte_carlo.probes
    for_curves = inv_controls(feeder, controls)
    play = _play(monte_carlo, samples, controls, bool(for_curves))
    samples, files = samples.in_units(monte_carlo.around.units), {}
    files["feeder.dss"] = script(
        ["The feeder's files in one, with the edits that the study made."], standalone(feeder.script)
    ).encode()
    files["controls.dss"] = script(
        ["Taps, capacitor states and regulator settings."],
        [edits.RESET_CONTROLS, *monte_carlo.states(controls.grid_settings)],
    ).encode()
    shapes, columns = _shapes(samples)
    files |= columns
    monitors, channels = _monitors(feeder, np.union1d(probes.nodes, probes.vuf_nodes))
    for i, name in enumerate(feeder.inverters.index):
        monitors[f"inverter_{i + 1}"] = f"element={quoted(f'PVSystem.{name}')} mode=1 ppolar=no"
    clock = f"Sample n is solved at hour {_ROW_HOURS} n plus the time of day at which its interval ends."
    commands = [
        "Redirect feeder.dss",
        *shapes,
        *_signals(feeder, samples),
        *(f"New Monitor.{name} {properties}" for name, properties in monitors.items()),
        *edits.capability(feeder.inverters, controls.capability),
        edits.TIME_SERIES,
        *edits.wiring(feeder.loads, feeder.inverters, feeder.grid.sources, samples),
        *(text for text, _ in feeder.control_commands),
        *(edits.NO_INVERTER_CONTROLS if feeder.control_commands else ()),
        *for_curves,
        *play,
        *(f"Export Monitors {name}" for name in monitors),  # not all: the file's own may have any name
    ]
    files["run.dss"] = script([*comments, clock], commands).encode()
    names = np.array([*feeder.grid.nodes, ""])
    voltages = {"voltage": probes.names, "node": names[probes.nodes[:, 0]], "less": names[probes.nodes[:, 1]]}
    return files, {
        "channels.csv": channels,
        "voltages.csv": pd.DataFrame(voltages | {"base_volts": probes.base_volts}),
    }


def _shapes(samples: Samples) -> tuple[list[str], dict[str, bytes]]:
    """Commands that define a LoadShape for each profile, and the CSV files that they read."""
    commands, files = [], {}
    for name, columns in edits.shapes_in_use(samples).items():
        command = f"New LoadShape.{name} npts={len(samples)} interval={_ROW_HOURS}"
        for array, column in zip(("mult", "qmult"), columns, strict=True):
            if column is not None:
                file = f"{edits.shape_name(column)}.csv"
                files[file] = "".join(f"{value!r}\n" for value in samples.values[:, column].tolist()).encode()
                command += f" {array}=(file={file})"
        commands.append(command)
    return commands, files


def _monitors(feeder: Feeder, nodes: np.ndarray) -> tuple[dict[str, str], pd.DataFrame]:
    """By name, monitors that between them record every one of `nodes`, and where each node is found."""
    engine = feeder.script.start()
    engine.solve()
    names, wanted = engine.node_names(), {feeder.grid.nodes[i] for i in nodes if i >= 0}
    monitors, rows = dict[str, str](), []
    for kind in ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Load", "PVSystem", "Vsource"):
        for name in engine.each(kind):
            for terminal, conductors in enumerate(engine.conductors(), start=1):
                found = {names[i]: k + 1 for k, i in enumerate(conductors) if i >= 0 and names[i] in wanted}
                if found:
                    monitor = f"volts_{len(monitors) + 1}"
                    element = quoted(f"{kind}.{name}")
                    monitors[monitor] = f"element={element} terminal={terminal} mode=0 vipolar=no"
                    rows += [(node, monitor, conductor) for node, conductor in found.items()]
                    wanted -= set(found)
    return monitors, pd.DataFrame(rows, columns=["node", "monitor", "conductor"])


def _signals(feeder: Feeder, samples: Samples) -> list[str]:
    """Commands that resample the shapes that capacitor controls follow, for the replay's clock."""
    if not feeder.capacitors.signals:
        return []
    shapes, hours, commands = own_shapes(feeder).shapes, samples.opendss_clock.hours(samples.index), []
    for i, (control, signal) in enumerate(feeder.capacitors.signals.items()):
        if signal in shapes:
            mult = shapes[signal].at(hours).tolist()
            commands += [
                f"New LoadShape.cosim_signal_{i} npts={len(mult)} interval={_ROW_HOURS} mult={mult}",
                edits.edit("CapControl", control, f"ControlSignal=cosim_signal_{i}"),
            ]
    return commands


def _play(monte_carlo: MonteCarlo, samples: Samples, controls: Controls, has_inv_controls: bool) -> list[str]:
    """The commands that solve all samples: a Solve for each evenly spaced run within a day and a period."""
    feeder, time, clock = monte_carlo.feeder, samples.index, samples.opendss_clock
    acting, day, period = monte_carlo.controls_act(controls), time.normalize(), controls.period_of(time)
    hours, step = clock.hours(time), round(3600 * clock.step_hours, 6)
    second = (3600 * hours - np.asarray((day - clock.origin).total_seconds())).round(4)
    new_period = np.diff(period, prepend=-1) != 0
    follows_on = np.append(False, (day[1:] == day[:-1]) & np.isclose(np.diff(second), step))
    stretches = timeline.stretch_starts(time, len(feeder.grid.nodes)).tolist() if acting else []
    in_gaps = timeline.missed_switchings(hours, clock.step_hours, feeder.capacitors) if acting else {}

    commands = [f"Set StepSize={3600 * _ROW_HOURS + step}s", "Redirect controls.dss"]
    if acting or has_inv_controls:
        commands.append("Set ControlMode=static")
    for start, end in pairwise([*np.flatnonzero(new_period | ~follows_on).tolist(), len(time)]):
        if start in stretches:
            states = monte_carlo.starting_states(samples, controls, start)
            commands += [
                "! Taps and capacitors start where the day before left them.",
                edits.RESET_CONTROLS,
                *states.commands(),
            ]
        else:
            commands += in_gaps.get(start, [])
        if new_period[start]:
            commands += rule_commands(feeder, controls, period[start])
        commands.append(
            f"Solve hour={_ROW_HOURS * start} sec={second[start] - step:.4f} number={end - start}"
        )
    return commands
