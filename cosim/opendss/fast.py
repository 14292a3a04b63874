"""The calls that are made for every sample. The Python wrappers cost as much as a small feeder's power flow,
so these go to OpenDSS's C API itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cosim.opendss.engine import Engine, on_release


class FastEngine:
    """Solves an engine, and reads its memory. Make it once the engine's matrix is built."""

    def __init__(self, engine: Engine, inverters: Sequence[str]) -> None:
        self.engine, dss = engine, engine.dss
        self._ffi, self._lib, self._context = dss.dss_ffi, dss._api_util.lib_unpatched, dss._api_util.ctx
        self._error = dss._api_util._errorPtr
        size = dss.Circuit.NumNodes() + 1
        self.volts = np.frombuffer(self._ffi.buffer(dss.YMatrix.VVector(), 16 * size), complex)
        """The engine's own voltage vector, ground first: a view, not a copy."""
        self._first_volts = self._ffi.cast("double*", self.volts.ctypes.data) + 2

        defined = {name: i + 1 for i, name in enumerate(dss.PVsystems.AllNames())}
        self._inverters = [defined[name] for name in inverters]
        self._requested = [np.nan] * len(inverters)
        self._shares, self._irradiance = np.ones(len(inverters)), np.full(len(inverters), np.nan)
        self._batch, self._numbers = self._ffi.new("void***"), self._ffi.new("double**")
        self._counts = self._ffi.new("int32_t[4]")
        self._lib.Batch_CreateByIndexS(
            self._context,
            self._batch,
            self._ffi.new("int32_t[4]"),
            b"PVSystem",
            self._inverters,
            len(inverters),
        )
        self._kvar_property = self.locate(f"PVSystem.{inverters[0]}", "kvar")[1] if len(inverters) else 1
        on_release(self, _dispose, self._lib, self._batch, self._numbers)

    def set_hour(self, hour: float) -> None:
        self._lib.ctx_Solution_Set_dblHour(self._context, hour)

    def request(self, kvar: np.ndarray) -> None:
        """Ask each inverter for its kvar. Unlike an Edit, this does not make OpenDSS rebuild its matrix."""
        before, self._requested, context = self._requested, kvar.tolist(), self._context
        select, set_kvar = self._lib.ctx_PVSystems_Set_idx, self._lib.ctx_PVSystems_Set_kvar
        for index, value, was in zip(self._inverters, self._requested, before, strict=True):
            if value != was:
                select(context, index)
                set_kvar(context, value)

    def dim(self, shares: np.ndarray) -> None:
        """Let each inverter have this share of its sun. That too leaves the matrix as it is."""
        context, select = self._context, self._lib.ctx_PVSystems_Set_idx
        for i in np.flatnonzero(shares != self._shares).tolist():
            select(context, self._inverters[i])
            if np.isnan(self._irradiance[i]):
                self._irradiance[i] = self._lib.ctx_PVSystems_Get_Irradiance(context)
            self._lib.ctx_PVSystems_Set_Irradiance(context, self._irradiance[i] * shares[i])
        self._shares = shares

    def solve(self) -> bool:
        """A power flow, again and again until any controls are at rest. Says whether that succeeded."""
        self._lib.ctx_Solution_SolveSnap(self._context)
        return self._converged()

    def power_flow(self, tolerance_pu: float) -> bool:
        """One power flow, to which no control responds."""
        self._lib.ctx_Solution_Set_Tolerance(self._context, tolerance_pu)
        self._lib.ctx_Solution_InitSnap(self._context)  # without it, inverters keep their old kvar
        self._lib.ctx_Solution_SolveNoControl(self._context)
        return self._converged()

    def controls_rest(self) -> bool:
        """Let the controls respond to the last power flow, and say whether none had anything to do."""
        self._lib.ctx_Solution_CheckControls(self._context)
        return bool(self._lib.ctx_Solution_Get_ControlActionsDone(self._context))

    def recorder(self, volts: np.ndarray, kvar: np.ndarray) -> Callable[[int], None]:
        """A function that copies the present voltages, and each inverter's kvar, into a row of these."""
        copy, read, numbers, counts = (
            self._ffi.memmove,
            self._lib.Batch_GetFloat64,
            self._numbers,
            self._counts,
        )
        batch, inverters, kvar_property = self._batch[0], kvar.shape[1], self._kvar_property
        present, kvar_rows, size = self.volts, self._ffi.from_buffer("double[]", kvar), kvar[0].nbytes

        def record(row: int) -> None:
            volts[row] = present
            read(numbers, counts, batch, inverters, kvar_property)
            copy(kvar_rows + row * inverters, numbers[0], size)

        return record

    def locate(self, element: str, prop: str) -> tuple[Any, int]:
        """What `array` needs to read a property."""
        dss, (kind, name) = self.engine.dss, element.split(".", 1)
        dss.Circuit.SetActiveElement(element)
        handle = self._lib.Obj_GetHandleByName(self._context, dss.Circuit.SetActiveClass(kind), name.encode())
        return handle, [known.lower() for known in dss.CktElement.AllPropertyNames()].index(prop) + 1

    def array(self, handle: Any, prop: int) -> list[float]:
        self._lib.Obj_GetFloat64Array(self._numbers, self._counts, handle, prop)
        return self._ffi.unpack(self._numbers[0], self._counts[0])

    def capacitor_states(self, index: int) -> list[int]:
        self._lib.ctx_Capacitors_Set_idx(self._context, index)
        return self.engine.dss.Capacitors.States()

    def _converged(self) -> bool:
        converged = self._lib.ctx_Solution_Get_Converged(self._context) and not self._error[0]
        return bool(converged) and abs(self._first_volts[0]) < 1e30  # OpenDSS takes NaN for converged


def share_shape(engine: Engine, shapes: np.ndarray, mult: int, qmult: int | None) -> None:
    """Make the active LoadShape read its values from columns of `shapes`, which must outlive its use."""
    ffi, (rows, width) = engine.dss.dss_ffi, shapes.shape
    first = ffi.cast("double*", shapes.ctypes.data)
    kvar = ffi.NULL if qmult is None else first + qmult
    engine.dss.dss_lib.LoadShapes_Set_Points(rows, ffi.NULL, first + mult, kvar, True, False, width)


def _dispose(lib: Any, batch: Any, numbers: Any) -> None:
    lib.Batch_Dispose(batch[0])
    lib.DSS_Dispose_PDouble(numbers)
