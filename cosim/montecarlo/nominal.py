"""One operating point twice: as a network for an optimiser, and in OpenDSS to check it against."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cosim.data.network import Leg, Network
from cosim.data.regulators import TapChanger, TapModel
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.feeder.devices import outside_band
from cosim.feeder.diagnosis import likely_cause
from cosim.feeder.feeder import Feeder
from cosim.feeder.topology import ENERGISED_PU
from cosim.montecarlo.flows import rated_conductors, rated_currents
from cosim.montecarlo.stepper import Stepper
from cosim.opendss import edits
from cosim.opendss.branches import admittance, node_positions, read_branches

_TAP_NUDGE = 1e-5


def _is_sound(feeder: Feeder, volts: np.ndarray) -> bool:
    """Whether no voltage has collapsed under the load. One that is low with no load is the file's own.

    A grounded device that is adrift may lose its voltage while those between phases look right.
    """
    grid = feeder.grid
    adrift = [
        abs(volts[leg.start]) / leg.rated_volts
        for leg in grid.legs
        if leg.kind != "Load" and leg.device in grid.adrift
    ]
    energised = grid.probes.voltage_pu(grid.idle_volts) >= ENERGISED_PU
    return bool(min([1.0, *grid.probes.voltage_pu(volts)[energised], *adrift]) >= edits.BAND_PU[0])


class Nominal:
    """The feeder at one `sample`, after `commands`. Its inverters deliver whatever they are asked for."""

    def __init__(self, feeder: Feeder, sample: Samples, commands: Sequence[str]) -> None:
        self._stepper = Stepper(feeder, sample, [*commands, *edits.uncapped(feeder.inverters)])
        self.pv_kw = sample.pv_kw(feeder.inverters)[0]
        volts = self._stepper.solve_once(np.zeros(len(feeder.inverters)))
        if volts is None or not _is_sound(feeder, volts):
            raise InputError(
                f"{feeder.path}: the feeder cannot carry its mean load; OpenDSS finds no power flow, or only "
                f"one below {edits.BAND_PU[0]} pu. {likely_cause(feeder.grid, sample)}"
            )
        self.unity_volts, self._grid, self._probes = volts, feeder.grid, feeder.grid.probes
        drawn = sample.drawn_kva(feeder.loads, feeder.inverters, feeder.grid.sources)
        model = feeder.loads["model"].to_dict()

        def as_solved(leg: Leg) -> Leg:
            pu = abs(volts[leg.start] - volts[leg.end]) / leg.rated_volts
            return outside_band(leg, pu, model[leg.name]) if leg.kind == "Load" else leg

        self.network = Network(
            feeder.grid.nodes,
            feeder.grid.base_volts,
            *read_branches(self._stepper.engine, feeder.grid.nodes),
            tuple(map(as_solved, feeder.grid.legs)),
            np.array([drawn[leg.device][0] * leg.share for leg in feeder.grid.legs], complex),
            tuple(feeder.inverters.index),
            feeder.inverters["kva"].to_numpy(float),
        )

    def mismatch_pu(self, kvar: np.ndarray, volts: np.ndarray) -> float:
        """The largest distance, as phasors, of `volts` from OpenDSS's when inverters deliver `kvar`."""
        return self.mismatch(kvar, volts)[0]

    def mismatch(self, kvar: np.ndarray, volts: np.ndarray) -> tuple[float, str]:
        """That distance, and the node at which it is."""
        solved = self._stepper.solve_once(kvar)
        if solved is None:
            return np.inf, ""
        distance_pu = self._probes.voltage_pu(volts - solved)
        return float(distance_pu.max()), self._probes.names[distance_pu.argmax()]

    def rated_currents(self) -> sparse.csr_array:
        """rated conductors × nodes and ground: what gives their currents, in percent, from the volts."""
        return rated_currents(self._stepper.engine, self._grid)

    def tap_models(self, changers: Sequence[TapChanger]) -> list[TapModel]:
        """How OpenDSS's admittance of each transformer changes with its tap, by central differences."""
        engine, models = self._stepper.engine, {}
        position = node_positions(engine, self.network.nodes)
        # Rebuilding the matrix is slow, so the taps of different transformers are all moved at once.
        for winding in {changer.winding for changer in changers}:
            group = {c: engine.taps(c.element)[winding - 1] for c in changers if c.winding == winding}
            above, below, present = (self._admittances(group, by) for by in (_TAP_NUDGE, -_TAP_NUDGE, 0))
            for changer in group:
                engine.dss.Circuit.SetActiveElement(changer.element)
                nodes = position[engine.conductors().ravel()]
                slope = (above[changer] - below[changer]) / (2 * _TAP_NUDGE)
                live = np.flatnonzero(nodes >= 0)
                square = np.ix_(live, live)
                rated, per_tap = slice(0), slope[:0]
                if rating := self._grid.ratings.get(changer.element):
                    rated, per_tap = (
                        rated_conductors(self._grid, changer.element),
                        rating.percent_per_amp @ slope,
                    )
                models[changer] = TapModel(
                    changer,
                    live,
                    nodes[live],
                    present[changer][square],
                    slope[square],
                    rated,
                    per_tap[:, live],
                )
        return [models[changer] for changer in changers]

    def _admittances(self, taps: dict[TapChanger, float], nudge: float) -> dict[TapChanger, np.ndarray]:
        engine, found = self._stepper.engine, {}
        engine.run(edits.tap(changer, tap + nudge) for changer, tap in taps.items())
        engine.dss.Solution.BuildYMatrix(2, False)
        for changer in taps:
            engine.dss.Circuit.SetActiveElement(changer.element)
            found[changer] = admittance(engine)
        return found
