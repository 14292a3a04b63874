from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from ccopf.results.report import style
from ccopf.results.report.plots import PLOTS, plot_tradeoff


@pytest.fixture
def ax():
    return style.figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


@pytest.mark.parametrize("kind", PLOTS)
@pytest.mark.parametrize("synthetic", [True, False])
def test_a_plot_says_when_its_data_are_synthetic(result, ax, kind, synthetic):
    result.details["profiles"]["synthetic"] = synthetic
    assert result.plot(kind, ax) is ax
    assert ("synthetic" in ax.get_title("right")) == synthetic


def test_without_axes_a_notebook_gets_a_figure(result):
    from matplotlib import pyplot

    figure = result.plot().figure
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_the_voltages_of_a_large_feeder_are_the_worst_for_each_limit(large, ax):
    names = [label.get_text() for label in large.plot("voltages", ax).get_xticklabels()]
    assert len(names) == 40 and names[0] == "n2999.1" and "n7.1" in names
    assert "40 worst of 3,000" in ax.get_title("left")


def test_a_schedule_wraps_past_midnight(result, ax):
    periods = [
        result.setpoints.assign(start=start, kvar=kvar) for start, kvar in (("06:30", 1), ("18:00", -2))
    ]
    (mesh,) = replace(result, setpoints=pd.concat(periods)).plot("setpoints", ax).collections
    assert mesh.get_coordinates()[:, 0, 1].tolist() == [0, 6.5, 18, 24]
    assert mesh.get_array()[:, 0].tolist() == [-2, 1, -2]


def test_a_bus_takes_the_colour_of_its_worst_node(result, ax):
    nodes = result.nodes.assign(out_v_lower=0.0, out_v_upper=0.0)
    nodes.loc["mid.1", "out_v_upper"], nodes.loc["end.2", "out_v_lower"] = 0.05, 0.051
    replace(result, nodes=nodes, buses=result.buses.assign(x=[0.0, 1, 2], y=0.0)).plot("feeder", ax)
    drawn = {to_hex(c): dots.get_offsets().tolist() for dots in ax.collections for c in dots.get_facecolor()}
    legend = {key.get_label(): to_hex(key.get_color()) for key in ax.get_legend().legend_handles}
    assert drawn[legend["up to 5 %"]] == [[1, 0]]
    assert drawn[legend["5 % to 10 %"]] == [[2, 0]]


def test_time_of_day_draws_only_the_limits_that_were_broken(result, ax):
    table = (0 * result.time_of_day).assign(v_upper_any=0.25 * (result.time_of_day.index == 13))
    ((label, points),) = lines(replace(result, time_of_day=table).plot("time_of_day", ax)).items()
    assert label == "upper voltage limit" and [13, 25] in points


def test_given_setpoints_have_no_convergence(result, ax):
    replace(result, history=result.history[:0]).plot("convergence", ax)
    assert "no iterations" in ax.texts[0].get_text()


def test_the_tradeoff_tells_met_from_broken_and_unsolved(ax):
    columns = {
        "status": ["solved", "infeasible", "solved", "not_converged"],
        "v_lower": [0.1, 0.3, 0.01, 1],
        "v_upper": [0.02, 0.0, 0.06, 1],
        "vuf_total_pct": [4, 9, 5, None],
        "synthetic": True,
    }
    table = pd.DataFrame(columns, [0.1, 0.01, 0.05, 0.02])
    drawn = lines(plot_tradeoff(table, ax))
    assert (drawn["limits met"], drawn["limits broken"], drawn["infeasible"]) == (
        [[10, 4]],
        [[5, 5]],
        [[1, 9]],
    )
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [True, True, False, False]
    assert "not converged" in drawn and "synthetic" in ax.get_title("right")
    assert "limits met" not in lines(plot_tradeoff(table.assign(held=False), style.figure().subplots()))


def test_the_tradeoff_of_a_study_can_be_drawn(street, ax):
    table = street.tradeoff([0.05])
    assert lines(plot_tradeoff(table, ax))["limits met"] == [[5, table["vuf_total_pct"].item()]]
