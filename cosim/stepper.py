"""Step one engine through samples, reading results straight from its memory."""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cosim import edits
from cosim.errors import RunError
from cosim.feeder import Feeder
from cosim.network import Probes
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
        self._order = np.array([*(number.get(name, 0) for name in feeder.nodes), 0])
        self._start = np.zeros(len(number) + 1, complex)
        self._start[self._order] = feeder.idle_volts
        self._start[0] = 0
        self._restart()
        dss.YMatrix.SolutionInitialized(True)

        defined = {name: i + 1 for i, name in enumerate(dss.PVsystems.AllNames())}
        self._inverters = [defined[name] for name in feeder.inverters.index]
        self._kvar_reader = self._batch_reader()
        self._regulators = [name for kind, name in feeder.grid_controls if kind == "RegControl"]
        self._capacitors = list(engine.each("Capacitor"))

    def solve_once(self, kvar: np.ndarray) -> np.ndarray | None:
        """Node voltages (with a last zero for ground) at `around`, or None if the solve failed."""
        self._set_kvar(kvar)
        return self._solution()[self._order] if self.engine.solve() else None

    def run(self, values: np.ndarray, kvar: np.ndarray, period: np.ndarray, probes: Probes) -> Block:
        """Solve up to SHAPE_ROWS samples with the controls at rest; sample i has kvar[period[i]]."""
        self._restart()
        hours = edits.STEP_HOURS * np.arange(1.0, len(values) + 1)
        return self._steps(values, kvar, period, probes, hours, self._lib.ctx_Solution_SolveSnap)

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
        positions = []

        def solve(context: Any) -> None:
            if stop.is_set():
                raise RunError("The run was stopped.")
            self._lib.ctx_Solution_Solve(context)  # it moves on by one step first
            failure = self.engine.dss.Error.Number()
            positions.append(self._positions())
            if failure:
                self.engine.resume()

        blocks = []
        for start in range(0, len(values), SHAPE_ROWS):
            rows = slice(start, start + SHAPE_ROWS)
            hours = edits.STEP_HOURS * np.arange(len(values[rows])) + hour_of_day[rows]
            blocks.append(self._steps(values[rows], kvar, period[rows], probes, hours, solve))
        block = Block.join(blocks)
        block.operations[1:] = np.abs(np.diff(positions, axis=0)).sum(axis=1)
        return block

    def _steps(
        self,
        values: np.ndarray,
        kvar: np.ndarray,
        period: np.ndarray,
        probes: Probes,
        hours: np.ndarray,
        solve: Callable[[Any], None],
    ) -> Block:
        count, size, inverters = len(values), len(self._start), len(self._inverters)
        self._shapes[:count] = values / self._units
        volts = np.full((count, size), np.nan, complex)
        delivered, losses = np.full((count, inverters), np.nan), np.full(count, np.nan)
        changes = set(np.flatnonzero(np.diff(period, prepend=-1)).tolist())

        lib, context, copy = self._lib, self._context, self._ffi.memmove
        set_hour, converged = lib.ctx_Solution_Set_dblHour, lib.ctx_Solution_Get_Converged
        read_losses, read_kvar = lib.ctx_Circuit_Get_Losses_GR, lib.Batch_GetFloat64
        solution, to_volts, to_kvar = (self._pointer(a) for a in (self._solution(), volts, delivered))
        api, reader = self.engine.dss._api_util, self._kvar_reader
        watts, error, kvar_read = api.gr_float64_pointers[0], api._errorPtr, reader[0]
        for i, hour in enumerate(hours.tolist()):
            if i in changes:
                self._set_kvar(kvar[period[i]])
            set_hour(context, hour)
            solve(context)
            if (
                converged(context) and not error[0] and abs(solution[2]) < 1e30
            ):  # OpenDSS takes NaN for converged
                copy(to_volts + 2 * size * i, solution, 16 * size)
                read_kvar(*reader)
                copy(to_kvar + inverters * i, kvar_read[0], 8 * inverters)
                read_losses(context)
                losses[i] = watts[0][0]
            else:
                self.engine.resume()
                self._restart()

        volts = volts[:, self._order]
        with np.errstate(invalid="ignore"):
            measured = probes.voltage_pu(volts), probes.vuf_pct(volts)
        return Block(~np.isnan(losses), *measured, delivered, losses / 1000, np.zeros(count, int))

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
        weakref.finalize(self, lambda: (lib.Batch_Dispose(batch[0]), lib.DSS_Dispose_PDouble(result)))
        self.engine.dss.PVsystems.First()
        kvar = self.engine.dss.CktElement.AllPropertyNames().index("kvar") + 1 if count else 1
        return result, ffi.new("int32_t[4]"), batch[0], count, kvar

    def _positions(self) -> list[int]:
        """Every regulator's tap number, then the state of every capacitor step."""
        dss, positions = self.engine.dss, []
        for name in self._regulators:
            dss.RegControls.Name(name)
            positions.append(dss.RegControls.TapNumber())
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            positions += dss.Capacitors.States()
        return positions
