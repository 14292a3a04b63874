"""Update a feeder's grid and settings for phase moves. Every node keeps its name and its position."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.data.moves import Move, written
from cosim.data.network import Leg, Sensors, bus_of
from cosim.feeder.grid import Grid
from cosim.feeder.own_settings import OwnSettings


def moved_grid(grid: Grid, moves: Sequence[Move]) -> Grid:
    moved, new_nodes = copy.copy(grid), _new_nodes(grid, moves)
    moved.legs = tuple(_moved_leg(leg, new_nodes.get(leg.device, {})) for leg in grid.legs)
    moved.sensors = Sensors.of(moved.legs)
    buses = {
        terminal.element: f"{move.branch.bus}.{written(terminal.nodes)}"
        for move in moves
        for terminal in move.terminals
    }
    moved.loads = _with_buses(grid.loads, "Load.", buses)
    moved.inverters = _with_buses(grid.inverters, "PVSystem.", buses)
    moved.sources = _with_buses(grid.sources, "", buses)
    moved.idle_volts = _idle_volts(grid, moves)
    return moved


def moved_settings(own: OwnSettings, grid: Grid, moves: Sequence[Move]) -> OwnSettings:
    """The settings, with each control measuring where its inverter has moved to. `grid` is not yet moved."""
    new_nodes = _new_nodes(grid, moves)

    def moved(sensors: Sensors) -> Sensors:
        starts, ends = sensors.starts.copy(), sensors.ends.copy()
        of_each = np.split(np.arange(len(starts)), sensors.first_legs[1:])
        for name, legs in zip(grid.inverters.index, of_each, strict=False):
            if new := new_nodes.get(f"PVSystem.{name}"):
                for nodes in (starts, ends):
                    nodes[legs] = [new.get(node, node) for node in nodes[legs].tolist()]
        return replace(sensors, starts=starts, ends=ends)

    volt_watt = own.volt_watt and replace(own.volt_watt, sensors=moved(own.volt_watt.sensors))
    return replace(own, sensors=moved(own.sensors), volt_watt=volt_watt)


def _new_nodes(grid: Grid, moves: Sequence[Move]) -> dict[str, dict[int, int]]:
    """For each element that is reconnected: its new nodes by its old ones, as positions in the grid."""
    return {
        terminal.element: {
            grid.position(move.branch.bus, old): grid.position(move.branch.bus, new)
            for old, new in move.renumbering.items()
        }
        for move in moves
        for terminal in move.terminals
    }


def _moved_leg(leg: Leg, new: dict[int, int]) -> Leg:
    return replace(leg, start=new.get(leg.start, leg.start), end=new.get(leg.end, leg.end)) if new else leg


def _with_buses(devices: pd.DataFrame, prefix: str, buses: dict[str, str]) -> pd.DataFrame:
    return devices.assign(bus=[buses.get(f"{prefix}{name}", bus) for name, bus in devices["bus"].items()])


def _idle_volts(grid: Grid, moves: Sequence[Move]) -> np.ndarray:
    """The voltages at no load, with the nodes beyond each move fed from its new phases."""
    volts, new_nodes = grid.idle_volts.copy(), _new_nodes(grid, moves)
    buses = np.array([*map(bus_of, grid.nodes)])
    for move in moves:
        beyond = np.flatnonzero(np.isin(buses, list(move.branch.buses)))
        if len(beyond):
            fed, new = grid.idle_volts[:-1].copy(), new_nodes[move.branch.element]
            # The matrix still joins the branch to its old phases, so those take the new phases' voltages.
            fed[list(new)] = grid.idle_volts[list(new.values())]
            fed[beyond] = 0
            siemens = grid.idle_siemens[beyond]
            volts[beyond] = splu(sparse.csc_array(siemens[:, beyond])).solve(-(siemens @ fed))
    return volts
