"""Make the prediction around the position that the search for moves starts from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.inverters import lost_kw
from ccopf.methods.direct.linear_model import LinearModel
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.setting_up import acting_regulators, changers_of, mean_taps, sensitivities_at
from ccopf.methods.moves.parts import Connection, candidate_moves, find_parts
from ccopf.methods.moves.prediction import MovePredictor, Transfer
from ccopf.methods.task import Task
from cosim.data.block import Block
from cosim.data.inverters import with_capability
from cosim.data.moves import MovableBranch, Move
from cosim.data.network import Probes, bus_of, probe_name
from cosim.data.samples import Samples
from cosim.feeder.grid import Grid
from cosim.montecarlo.montecarlo import MonteCarlo

_FEWEST_SAMPLES, _MOST_SAMPLES = 200, 720
_MOST_VOLTAGES = 1_000_000
"""The size of one trial: its samples times the feeder's nodes."""
_DAYS_FOR_EACH_KEPT_APART = 4


def trial_size(grid: Grid) -> int:
    """How many samples a set of moves is run on."""
    return int(np.clip(_MOST_VOLTAGES // len(grid.nodes), _FEWEST_SAMPLES, _MOST_SAMPLES))


def _rows_kept_apart(samples: Samples) -> np.ndarray:
    """The rows of every fourth day, counted back from the last. Moves must show their gain on these."""
    day = np.unique(samples.index.normalize(), return_inverse=True)[1]
    return np.flatnonzero((day.max() - day) % _DAYS_FOR_EACH_KEPT_APART == 0)


def prediction_at(start: Position, task: Task, branches: Sequence[MovableBranch]) -> MovePredictor:
    evaluator, monte_carlo = task.evaluator, task.evaluator.monte_carlo
    acting = acting_regulators(monte_carlo.feeder, task.settings.controls)
    grid, rows = monte_carlo.feeder.grid, np.flatnonzero(start.run.converged)
    samples = start.samples.take(rows).thinned(trial_size(grid))
    with evaluator.effort.timed(Activity.MODEL):
        # 1. Find what each move would take off which connection, and put on which.
        taps = [*start.controls.grid_settings, *mean_taps(acting, start.run.taps[rows])]
        nominal = monte_carlo.nominal(samples, taps)
        at_start = start.run.take(start.samples.index.isin(samples.index))
        drawn = _drawn_kva(samples, at_start, start, monte_carlo)
        parts = find_parts(branches, grid, monte_carlo.probes, nominal.network, drawn)
        connections: dict[Connection, int] = {}
        transfers: dict[Move, list[Transfer]] = {}
        for move in candidate_moves(parts, grid):
            staying, transfers[move] = Move(move.branch, move.branch.phases), []
            for part in parts[move.branch]:
                old, new = (
                    connections.setdefault(part.connection(grid, own), len(connections))
                    for own in (staying, move)
                )
                transfers[move].append(Transfer(part, old, new))

        # 2. Find how the feeder answers the power at each connection.
        probes = _with_connections(monte_carlo.probes, list(connections), grid)
        changers = changers_of(acting, levers=[])
        found = sensitivities_at(nominal, evaluator, probes, acting, changers)
        model = LinearModel(
            found.to_power_between(np.array(list(connections))),
            found.to_taps(),
            changers,
            list(acting.values()),
            list(acting),
            levers=[],
            kva=np.empty(0),
            kvar_priority=False,
        )

    # 3. Run the samples with no moves, and measure at the connections too.
    watching = replace(evaluator, monte_carlo=monte_carlo.watching(probes))
    run = watching.run(samples, start.controls, Activity.MONTE_CARLO, "with no moves")
    with evaluator.effort.timed(Activity.MODEL):
        return MovePredictor(transfers, model, samples, run, _rows_kept_apart(samples))


def _drawn_kva(
    samples: Samples, run: Block, start: Position, monte_carlo: MonteCarlo
) -> dict[str, np.ndarray]:
    """By device and sample. Inverters give what they gave in the `run`."""
    grid = monte_carlo.feeder.grid
    drawn = samples.drawn_kva(grid.loads, grid.inverters, grid.sources)
    inverters = with_capability(grid.inverters, start.controls.capability)
    more = lost_kw(inverters, samples.pv_kw(inverters), run) - 1j * run.kvar
    for name, own in zip(inverters.index, more.T, strict=True):
        drawn[f"PVSystem.{name}"] += own
    return drawn


def _with_connections(probes: Probes, connections: Sequence[Connection], grid: Grid) -> Probes:
    """The `probes`, and one across each connection. Between two phases, its base is √3 times the bus's."""
    ends = np.array(connections)[:, ::-1]
    base_volts = grid.base_volts[ends[:, 0]]
    idle_pu = np.abs(grid.idle_volts[ends[:, 0]] - grid.idle_volts[ends[:, 1]]) / base_volts
    is_between_phases = idle_pu > (1 + np.sqrt(3)) / 2
    return replace(
        probes,
        names=(*probes.names, *(probe_name(grid.nodes, *pair) for pair in ends.tolist())),
        buses=(*probes.buses, *(bus_of(grid.nodes[start]) for start in ends[:, 0])),
        nodes=np.vstack([probes.nodes, ends]),
        base_volts=np.append(probes.base_volts, base_volts * np.where(is_between_phases, np.sqrt(3), 1)),
    )
