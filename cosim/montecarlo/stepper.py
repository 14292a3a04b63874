"""Step one engine through samples, reading results straight from its memory."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosim.errors import RunError
from cosim.feeder.feeder import Feeder
from cosim.network import Probes, assemble, bus_of, read_branches
from cosim.opendss import edits
from cosim.opendss.engine import on_release
from cosim.samples import Samples

SHAPE_ROWS = 360


@dataclass(frozen=True)
class Block:
    """What OpenDSS gave for consecutive samples. A sample that did not converge holds NaN."""

    converged: np.ndarray
    voltage_pu: np.ndarray
    """samples × probes"""
    vuf_pct: np.ndarray
    """samples × three-phase buses"""
    kvar: np.ndarray
    """samples × inverters, as delivered"""
    losses_kw: np.ndarray
    operations: np.ndarray
    """Tap steps and capacitor switchings since the sample before."""

    @classmethod
    def of(
        cls, volts: np.ndarray, kvar: np.ndarray, watts: np.ndarray, operations: np.ndarray, probes: Probes
    ) -> "Block":
        converged = ~np.isnan(volts[0])
        with np.errstate(invalid="ignore"):
            measured = probes.voltage_pu(volts.T), probes.vuf_pct(volts.T)
        return cls(converged, *measured, kvar, np.where(converged, watts / 1000, np.nan), operations)

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(*(np.concatenate([getattr(block, f.name) for block in blocks]) for f in fields(cls)))


class Stepper:
    """An engine whose devices follow LoadShapes that live in a numpy array.

    `around` is one sample. OpenDSS factorises its matrix there once, so that what a sample gives does
    not depend on what the engine solved before.
    """

    def __init__(self, feeder: Feeder, around: Samples, commands: Sequence[str]) -> None:
        self.engine = engine = feeder.script.start()
        dss = engine.dss
        # The wrappers cost as much as a small feeder's power flow, so the loop calls the C API itself.
        self._ffi, self._lib, self._context = dss.dss_ffi, dss._api_util.lib_unpatched, dss._api_util.ctx
        self._units = around.units
        around = around.in_units(self._units)
        self._shapes = np.tile(around.values, (SHAPE_ROWS, 1))
        first, null, width = self._pointer(self._shapes), self._ffi.NULL, self._shapes.shape[1]
        for column in around.columns_in_use():
            engine.command(
                f"New LoadShape.{edits.shape_name(column)} npts=1 interval={edits.STEP_HOURS} mult=[1]"
            )
            dss.dss_lib.LoadShapes_Set_Points(SHAPE_ROWS, null, first + column, null, True, False, width)
        engine.run([*commands, *edits.wiring(feeder.loads, feeder.inverters, around)])
        dss.Solution.BuildYMatrix(2, True)

        number = {name: i + 1 for i, name in enumerate(engine.node_names())}
        self._order = np.array([*(number.get(name, 0) for name in feeder.grid.nodes), 0])
        self._start = np.zeros(len(number) + 1, complex)
        self._start[self._order] = feeder.grid.idle_volts
        self._start[0] = 0
        self._restart()
        dss.YMatrix.SolutionInitialized(True)

        defined = {name: i + 1 for i, name in enumerate(dss.PVsystems.AllNames())}
        self._inverters = [defined[name] for name in feeder.inverters.index]
        self._kvar_reader = self._batch_reader()
        self._nodes = feeder.grid.nodes

    def solve_once(self, kvar: np.ndarray) -> np.ndarray | None:
        """Node voltages (with a last zero for ground) at `around`, or None if the solve failed."""
        self._set_kvar(kvar)
        return self._solution()[self._order] if self.engine.solve() else None

    def run(self, values: np.ndarray, kvar: np.ndarray, period: np.ndarray, probes: Probes) -> Block:
        """Solve up to SHAPE_ROWS samples with the controls at rest; sample i has kvar[period[i]]."""
        self._restart()
        hours = edits.STEP_HOURS * np.arange(1.0, len(values) + 1)
        volts, delivered = self._steps(values, kvar, period, hours, self._lib.ctx_Solution_SolveSnap)
        parts = volts[:-1].view(float)
        watts = np.einsum("ij,ij->j", parts, self._conductance @ parts).reshape(-1, 2).sum(axis=1)
        return Block.of(volts, delivered, watts, np.zeros(len(values), int), probes)

    def run_controlled(
        self,
        values: np.ndarray,
        kvar: np.ndarray,
        period: np.ndarray,
        probes: Probes,
        hour_of_day: np.ndarray,
        stop: threading.Event,
    ) -> Block:
        """Solve samples in order while controls act and keep their state from one sample to the next."""
        dss, positions, watts = self.engine.dss, [], []
        regulators = list(self.engine.each("RegControl"))
        capacitors = list(self.engine.each("Capacitor")) if any(self.engine.each("CapControl")) else []

        def solve(context: Any) -> None:
            if stop.is_set():
                raise RunError("The run was stopped.")
            # Not Solve: at the end of its time step, one InvControl for each inverter reads out of bounds.
            self._lib.ctx_Solution_SolveSnap(context)
            if dss.Error.Number():
                self.engine.resume()
            positions.append(self._positions(regulators, capacitors))
            watts.append(dss.Circuit.Losses()[0])

        parts = []
        for start in range(0, len(values), SHAPE_ROWS):
            rows = slice(start, start + SHAPE_ROWS)
            hours = edits.STEP_HOURS * np.arange(1, len(values[rows]) + 1) + hour_of_day[rows]
            parts.append(self._steps(values[rows], kvar, period[rows], hours, solve))
        volts, delivered = zip(*parts, strict=True)
        operations = np.abs(np.diff(np.array([positions[0], *positions], int), axis=0)).sum(axis=1)
        return Block.of(np.hstack(volts), np.vstack(delivered), np.array(watts), operations, probes)

    def _steps(
        self,
        values: np.ndarray,
        kvar: np.ndarray,
        period: np.ndarray,
        hours: np.ndarray,
        solve: Callable[[Any], None],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Volts (nodes and ground × samples) and kvar (samples × inverters); NaN where a solve failed."""
        count, size, inverters = len(values), len(self._start), len(self._inverters)
        self._shapes[:count] = values / self._units
        volts, delivered = np.empty((count, size), complex), np.empty((count, inverters))
        changes = set(np.flatnonzero(np.diff(period, prepend=-1)).tolist())

        lib, context, copy, reader = self._lib, self._context, self._ffi.memmove, self._kvar_reader
        set_hour, converged = lib.ctx_Solution_Set_dblHour, lib.ctx_Solution_Get_Converged
        read_kvar, kvar_read, error = lib.Batch_GetFloat64, reader[0], self.engine.dss._api_util._errorPtr
        solution, to_volts, to_kvar = (self._pointer(a) for a in (self._solution(), volts, delivered))
        for i, hour in enumerate(hours.tolist()):
            if i in changes:
                self._set_kvar(kvar[period[i]])
            set_hour(context, hour)
            solve(context)
            # The last test is there because OpenDSS takes NaN for converged.
            if converged(context) and not error[0] and abs(solution[2]) < 1e30:
                copy(to_volts + 2 * size * i, solution, 16 * size)
                read_kvar(*reader)
                copy(to_kvar + inverters * i, kvar_read[0], 8 * inverters)
            else:
                volts[i] = delivered[i] = np.nan
                self.engine.resume()
                self._restart()
        return np.ascontiguousarray(volts.T[self._order]), delivered

    @cached_property
    def _conductance(self) -> sparse.csr_array:
        """G such that the losses are Vᴴ·G·V. OpenDSS's own sum costs up to half as much as the power flow."""
        branches, _ = read_branches(self.engine, self._nodes, ("Line", "Transformer", "AutoTrans", "Reactor"))
        series = (b for b in branches if len({bus_of(self._nodes[i]) for i in b.nodes.tolist()}) > 1)
        g = assemble(series, len(self._nodes)).real
        return sparse.csr_array(sparse.triu(g) + sparse.triu(g, 1))

    def _pointer(self, array: np.ndarray) -> Any:
        return self._ffi.cast("double*", array.ctypes.data)

    def _solution(self) -> np.ndarray:
        """The engine's own voltage vector, ground first: a view, not a copy."""
        return np.frombuffer(self._ffi.buffer(self.engine.dss.YMatrix.VVector(), self._start.nbytes), complex)

    def _restart(self) -> None:
        self._solution()[:] = self._start

    def _set_kvar(self, kvar: np.ndarray) -> None:
        """Unlike an Edit command, these calls do not make OpenDSS rebuild its matrix."""
        for index, value in zip(self._inverters, kvar.tolist(), strict=True):
            self._lib.ctx_PVSystems_Set_idx(self._context, index)
            self._lib.ctx_PVSystems_Set_kvar(self._context, value)

    def _batch_reader(self) -> tuple[Any, ...]:
        """The arguments with which one call reads the kvar that every inverter delivers."""
        ffi, lib, count = self._ffi, self._lib, len(self._inverters)
        batch, result = ffi.new("void***"), ffi.new("double**")
        lib.Batch_CreateByIndexS(
            self._context, batch, ffi.new("int32_t[4]"), b"PVSystem", self._inverters, count
        )
        on_release(self, lambda: (lib.Batch_Dispose(batch[0]), lib.DSS_Dispose_PDouble(result)))
        self.engine.dss.PVsystems.First()
        kvar = self.engine.dss.CktElement.AllPropertyNames().index("kvar") + 1 if count else 1
        return result, ffi.new("int32_t[4]"), batch[0], count, kvar

    def _positions(self, regulators: list[str], capacitors: list[str]) -> list[int]:
        """Every regulator's tap number, then the state of every capacitor step."""
        dss, positions = self.engine.dss, []
        for name in regulators:
            dss.RegControls.Name(name)
            positions.append(dss.RegControls.TapNumber())
        for name in capacitors:
            dss.Capacitors.Name(name)
            positions += dss.Capacitors.States()
        return positions
