"""The optimiser's derivatives against central differences in plain OpenDSS."""

import numpy as np
import plain
import pytest
import regulated

import cosim
from ccopf.opf.power_flow import PowerFlow
from ccopf.opf.sensitivity import Sensitivities
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo

TURN = np.exp(2j * np.pi / 3)
CASES = [
    "neutral",
    "open_delta",
    "centre_tap",
    "load_model_8",
    "load_model_4",
    "near_zero_impedance",
    "autotransformer",
]


def compare(path):
    feeder = cosim.Feeder(path)
    sample, probes = Samples.as_written(feeder.loads, feeder.inverters), feeder.probes("all")
    monte_carlo, grid = MonteCarlo(feeder, sample, probes), feeder.grid
    changers = [r.changer for r in grid.regulators] or list(grid.off_load_taps.values())
    nominal = monte_carlo.nominal(sample)
    flow = PowerFlow(nominal.network, np.zeros(len(feeder.inverters)))
    ours = Sensitivities(flow, probes, grid.sensors, (), nominal.tap_models(changers))
    dss = plain.engine(path, commands=plain.WIDE_BAND + "\n".join(monte_carlo.states()))

    def measured():
        volts = plain.solve(dss)
        a, b, c = (np.array([volts[grid.nodes[i]] for i in nodes]) for nodes in probes.vuf_nodes.T)
        unbalance = 100 * (a + TURN**2 * b + TURN * c) / (a + TURN * b + TURN**2 * c)
        return np.array([plain.across(volts, name) for name in probes.names]) / probes.base_volts, unbalance

    def assert_slopes(response, row, command, value, step):
        found = []
        for change in (step, -step, 0):
            dss(command.format(value + change))
            found.append(measured())
        for predicted, above, below in zip(
            (response.voltage_pu, response.unbalance_pct), *found[:2], strict=True
        ):
            slope = (above - below) / (2 * step)
            assert predicted[row] == pytest.approx(slope, abs=2e-3 * np.abs(slope).max() + 1e-7 / step)

    for row, (name, inverter) in enumerate(feeder.inverters.head(3).iterrows()):
        step, pmpp = inverter["kva"] / 50, inverter["pmpp_kw"]
        assert_slopes(ours.to_kvar(), row, f"Edit PVSystem.{name} kvar={{}}", 0, step)
        assert_slopes(
            ours.to_kw(), row, f"Edit PVSystem.{name} irradiance=({{}} {pmpp} /)", inverter["kw"], step
        )
    for row, changer in enumerate(changers):
        command = f"Edit {changer.element} wdg={changer.winding} tap={{}}"
        assert_slopes(ours.to_taps(), row, command, monte_carlo.setting_of(changer), 1e-3)


@pytest.mark.parametrize("case", CASES)
def test_on_each_kind_of_device(tmp_path, case):
    path = tmp_path / "half_sun.dss"
    path.write_text(f'Redirect "{plain.CASES / case}.dss"\nBatchEdit PVSystem..* irradiance=0.5')
    compare(path)


@pytest.mark.parametrize("kind", ["compensated", "ganged", "open delta", "autotransformer"])
def test_on_each_kind_of_regulator(tmp_path, kind):
    compare(regulated.feeder(tmp_path, kind))


def test_on_ieee_13():
    compare(plain.IEEE13 / "houses.dss")
