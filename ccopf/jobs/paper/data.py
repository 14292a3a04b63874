"""The tables behind the figures that describe the data, which need no solve."""

import numpy as np
import pandas as pd

from ccopf.evaluation.risk import ChanceConstraint
from ccopf.jobs.paper.cases import EPS_Q, Case, CaseStudies
from ccopf.methods.margins.inverter_margins import tightened_kvar
from ccopf.results.build import bus_table
from cosim.data.inverters import kvar_limits
from cosim.data.samples import Samples
from cosim.feeder.feeder import Feeder

_DEVICES_SHOWN = 15
_BINS = 40


def data_tables(studies: CaseStudies) -> dict[str, pd.DataFrame]:
    """The tables by name, for the first held-out day and the inverter with the widest margin."""
    drawn, held_out = studies.inputs.drawn(studies.variant(Case()))
    feeder, samples, inverters = drawn.feeder, drawn.samples, drawn.feeder.inverters
    nominal = kvar_limits(inverters, samples.mean(inverters).pv_kw(inverters)[0])
    tightened = tightened_kvar(samples, inverters, nominal, ChanceConstraint(EPS_Q))[1]
    margin_per_kva = (nominal[1] - tightened) / inverters["kva"].to_numpy(float)
    i = int(margin_per_kva.argmax())
    inverter = inverters.iloc[i : i + 1]
    limits = kvar_limits(inverter, samples.pv_kw(inverters, slice(i, i + 1)))[1]
    counts, edges = np.histogram(limits, _BINS, (0, float(inverter["kva"].iat[0]) * (1 + 1e-12)))
    histogram = {"from_kvar": edges[:-1], "to_kvar": edges[1:], "share": counts / len(samples)}
    marks = {"limit_at_mean_kvar": nominal[1][i], "tightened_kvar": tightened[i]}
    return {
        "data_day": _first_day(feeder, held_out),
        "data_feeder": _buses(feeder, samples),
        "data_capping": _capping(inverter, tightened[i]),
        "data_kvar_limit": pd.DataFrame({"inverter": inverters.index[i]} | histogram | marks),
    }


def _first_day(feeder: Feeder, samples: Samples) -> pd.DataFrame:
    """The kW of the largest inverters, and of the largest loads that follow a profile."""
    days = samples.index.normalize()
    day = samples.take(days == days[0])
    driven = day.loads.column >= 0
    load_kw = day.load_kw()
    columns = {"time": day.index}
    for kind, kw, names in (
        ("pv", day.pv_kw(feeder.inverters), feeder.inverters.index),
        ("load", load_kw, feeder.loads.index[driven]),
    ):
        largest = np.sort(np.argsort(-kw.mean(axis=0), kind="stable")[:_DEVICES_SHOWN])
        columns |= {f"{kind}_kw_{names[i]}": kw[:, i] for i in largest}
    return pd.DataFrame(columns)


def _buses(feeder: Feeder, samples: Samples) -> pd.DataFrame:
    """Each bus, with the names of its inverters and of its loads that follow a profile."""
    buses = bus_table(feeder)
    for key, devices in (("inverters", feeder.inverters), ("loads", feeder.loads[samples.loads.column >= 0])):
        names = devices.index.to_series().groupby([spec.partition(".")[0] for spec in devices["bus"]])
        buses[key] = names.agg(" ".join).reindex(buses.index, fill_value="")
    return buses.reset_index()


def _capping(inverter: pd.DataFrame, setpoint_kvar: float) -> pd.DataFrame:
    """What one inverter delivers against its kW, without capping and with."""
    kw = float(inverter["kva"].iat[0]) * np.sin(np.linspace(0, np.pi / 2, 181))
    limit = kvar_limits(inverter, kw[:, None])[1][:, 0]
    kvar = {"limit_kvar": limit, "setpoint_kvar": setpoint_kvar, "capped_kvar": limit.clip(max=setpoint_kvar)}
    return pd.DataFrame({"inverter": inverter.index[0], "kw": kw} | kvar)
