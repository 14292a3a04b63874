"""How what is measured on a feeder changes with each inverter's power and each tap, with the taps still."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from ccopf.opf.power_flow import PowerFlow
from cosim.data.network import Probes, Sensors
from cosim.data.regulators import Regulator, Relay, TapModel

_CAUSES_AT_ONCE = 128


@dataclass(frozen=True)
class Response:
    """Derivatives. Each array is causes × effects."""

    voltage_pu: np.ndarray
    """By monitored node."""
    unbalance_pct: np.ndarray
    """By three-phase bus: of the complex 100·V−/V+."""
    current_pct: np.ndarray
    """By rated conductor, if those were asked for: of the complex current, in percent of its rating."""
    sensed_pu: np.ndarray
    """By inverter."""
    relay_volts: np.ndarray
    """By regulator: of the compensated voltage that its relay holds to vreg."""
    reverse_relay_volts: np.ndarray
    """The same, with its settings for reverse flow."""

    @classmethod
    def stacked(cls, parts: Sequence["Response"]) -> "Response":
        """The causes of one part after those of another."""
        return cls(*(np.vstack([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Sensitivities:
    """At one power flow. `taps` must hold the tap of each of `regulators`."""

    def __init__(
        self,
        flow: PowerFlow,
        probes: Probes,
        sensors: Sensors,
        regulators: Sequence[Regulator] = (),
        taps: Sequence[TapModel] = (),
        rated_currents: sparse.csr_array | None = None,
    ) -> None:
        self._flow, self._probes, self._sensors = flow, probes, sensors
        self._regulators, self._taps, self._rated_currents = regulators, taps, rated_currents

    def to_kvar(self) -> Response:
        return self._to_power(1j)

    def to_kw(self) -> Response:
        return self._to_power(1)

    def to_power_between(self, nodes: np.ndarray) -> Response:
        """To a kW injected between each pair of `nodes` (pairs × 2; -1 is ground), and then to a kvar."""
        batches = np.split(nodes, range(_CAUSES_AT_ONCE, len(nodes), _CAUSES_AT_ONCE))
        parts = [self.to_injections(own, kva * np.eye(len(own))) for kva in (1, 1j) for own in batches]
        return Response.stacked(parts)

    def to_injections(self, nodes: np.ndarray, kva: np.ndarray) -> Response:
        """To each case of `kva` (cases × pairs): the kW + j·kvar injected between each pair of `nodes`."""
        volts, (starts, ends) = self._flow.volts, nodes.T
        amps = np.conj(1000 * kva / (volts[starts] - volts[ends]))
        into_nodes = np.zeros((len(volts), len(amps)), complex)
        np.add.at(into_nodes, starts, amps.T)
        np.subtract.at(into_nodes, ends, amps.T)
        return self._response(self._flow.volts_per_current(into_nodes[:-1].T))

    def to_nothing(self) -> Response:
        """With no causes."""
        return self._response(np.empty((0, len(self._flow.volts)), complex))

    def to_taps(self) -> Response:
        """A higher tap changes a transformer's admittance by dY, which is as if it drew dY·V more."""
        volts = self._flow.volts
        drawn = np.zeros((len(self._taps), len(volts) - 1), complex)
        for amps, tap in zip(drawn, self._taps, strict=True):
            np.add.at(amps, tap.nodes, tap.siemens_per_tap @ volts[tap.nodes])
        return self._response(self._flow.volts_per_current(-drawn), causes_are_taps=True)

    def _to_power(self, kva: complex) -> Response:
        starts = range(0, len(self._flow.network.inverters), _CAUSES_AT_ONCE)
        changes = (self._flow.volts_per_power(slice(start, start + _CAUSES_AT_ONCE), kva) for start in starts)
        return Response.stacked([self._response(change) for change in changes])

    def _response(self, change: np.ndarray, causes_are_taps: bool = False) -> Response:
        """From the `change` in node volts for each cause."""
        volts, probes, sensors = self._flow.volts, self._probes, self._sensors

        def across(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
            return _of_magnitude(volts[starts] - volts[ends], change[:, starts] - change[:, ends])

        (positive, negative), (more_positive, more_negative) = (
            probes.sequences(volts),
            probes.sequences(change),
        )
        forward, backward = np.empty((2, len(change), len(self._regulators)))
        for i, regulator in enumerate(self._regulators):
            forward[:, i] = self._relay(regulator, regulator.forward, change, causes_are_taps)
            backward[:, i] = self._relay(regulator, regulator.backward, change, causes_are_taps)
        return Response(
            voltage_pu=across(*probes.nodes.T) / probes.base_volts,
            unbalance_pct=100 * (more_negative - more_positive * negative / positive) / positive,
            current_pct=self._currents(change, causes_are_taps),
            sensed_pu=sensors.by_inverter(across(sensors.starts, sensors.ends)),
            relay_volts=forward,
            reverse_relay_volts=backward,
        )

    def _currents(self, change: np.ndarray, causes_are_taps: bool) -> np.ndarray:
        if self._rated_currents is None:
            return np.empty((len(change), 0), np.complex64)
        currents = (self._rated_currents @ change.T).T
        if causes_are_taps:
            for own, tap in zip(currents, self._taps, strict=True):
                own[tap.rated] += tap.percent_per_tap @ self._flow.volts[tap.nodes]
        return currents.astype(np.complex64)

    def _relay(
        self, regulator: Regulator, relay: Relay, change: np.ndarray, causes_are_taps: bool
    ) -> np.ndarray:
        volts = self._flow.volts
        phase = int(regulator.phase(volts))
        start, end = regulator.sensed[phase]
        sensed, more_sensed = ((v[..., start] - v[..., end]) / regulator.pt_ratio for v in (volts, change))

        tap = next(tap for tap in self._taps if tap.changer == regulator.changer)
        conductor = tap.conductors == regulator.conductors[phase]
        row = tap.siemens[conductor].sum(axis=0)
        amps, more_amps = row @ volts[tap.nodes], change[:, tap.nodes] @ row
        for i, cause in enumerate(self._taps if causes_are_taps else ()):
            if cause.changer.element == tap.changer.element:
                more_amps[i] += cause.siemens_per_tap[conductor].sum(axis=0) @ volts[tap.nodes]
        compensated = _of_magnitude(
            sensed + relay.impedance * amps, more_sensed + relay.impedance * more_amps
        )
        return compensated - relay.magnitude * _of_magnitude(amps, more_amps)


def _of_magnitude(phasor: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The change in a phasor's magnitude."""
    return (change * np.conj(phasor)).real / np.maximum(np.abs(phasor), 1e-12)
