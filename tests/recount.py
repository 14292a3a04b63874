"""A small 230 V street, profiles for it, and its rules counted anew from plain OpenDSS with pandas."""

import numpy as np
import pandas as pd
import plain

import ccopf

HOMES = ["h1", "h2", "h3"]
PV_KW = 20
TRANSFORMER_AMPS = 1.1 * 160 / 3**0.5 / 0.416


def feeder(folder, source_pu=1.0, amps=400, more=""):
    """Its bases are 240 V. Each home is at the end of the street, behind a rated service cable."""
    homes = "".join(
        f"New Line.to_{name} phases=1 bus1=end.{i} bus2={name}.{i} r1=0.02 x1=0.01 r0=0.02 x0=0.01 c1=0 c0=0 "
        f"normamps={amps}\n"
        f"New Load.{name} phases=1 bus1={name}.{i} kv=0.24 kw=8 pf=0.95\n"
        f"New PVSystem.{name} phases=1 bus1={name}.{i} kv=0.24 kva={PV_KW} pmpp={PV_KW}\n"
        for i, name in enumerate(HOMES, start=1)
    )
    path = folder / "street.dss"
    path.write_text(
        f"""Clear
New Circuit.street basekv=11 pu={source_pu} mvasc3=100 mvasc1=80
New Transformer.supply buses=[sourcebus head] conns=[delta wye] kvs=[11 0.416] kvas=[160 160] xhl=4
New Line.main bus1=head bus2=end r1=0.05 x1=0.08 r0=0.15 x0=0.2 c1=0 c0=0 normamps=300
{homes}{more}
Set VoltageBases=[11 0.416]
CalcVoltageBases
"""
    )
    return path


def profiles(days=21, minutes=5, load_kw=(14, 6, 9), sun=(0.5, 1, 0.7), seed=0):
    """Synthetic, with a load that flickers from one sample to the next."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2025-03-03", periods=days * 1440 // minutes, freq=f"{minutes}min")
    hour, day = np.asarray(time.hour + time.minute / 60)[:, None], np.arange(len(time)) * minutes // 1440
    use = (0.3 + 0.7 * np.exp(-(((hour - 20) / 2) ** 2))) * rng.uniform(0.7, 1.2, (len(time), 3))
    light = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * rng.uniform(0.6, 1, days)[day, None]
    light = light * rng.uniform(0.85, 1, (len(time), 1))
    return {
        "load": pd.DataFrame(use * load_kw, time, HOMES),
        "pv": pd.DataFrame(PV_KW * light * sun, time, HOMES),
    }


def study(path, data, **options):
    quick = {"baselines": "unity_pf", "report": False, "jobs": 1, "samples": 600, "inverters": "ieee1547"}
    return ccopf.Study(feeder=path, **data | quick | options)


def measure(path, data, times, *scripts, base_volts=416 / 3**0.5):
    """By quantity: times × places, from one plain engine. With no `scripts`, at unity power factor."""
    dss = plain.engine(path, *scripts, commands="" if scripts else plain.WIDE_BAND)
    rows = {"voltage": [], "vuf": [], "loading": []}
    for load, pv in zip(data["load"].loc[times].to_numpy(), data["pv"].loc[times].to_numpy(), strict=True):
        for name, load_kw, pv_kw in zip(HOMES, load, pv, strict=True):
            dss(f"Edit Load.{name} kw={load_kw} pf=0.95\nEdit PVSystem.{name} irradiance={pv_kw / PV_KW}")
        volts, vuf, loading = plain.solve(dss), {}, {}
        for bus in ("head", "end"):
            dss.Circuit.SetActiveBus(bus)
            vuf[bus] = 100 * dss.Bus.SeqVoltages()[2] / dss.Bus.SeqVoltages()[1]
        for name in ("main", *(f"to_{home}" for home in HOMES)):
            dss.Circuit.SetActiveElement(f"Line.{name}")
            amps = dss.CktElement.CurrentsMagAng()[: 2 * dss.CktElement.NumPhases() : 2]
            loading[f"Line.{name}"] = 100 * max(amps) / dss.CktElement.NormalAmps()
        dss.Circuit.SetActiveElement("Transformer.supply")
        loading["Transformer.supply"] = 100 * max(dss.CktElement.CurrentsMagAng()[8:14:2]) / TRANSFORMER_AMPS
        nodes = (f"{name}.{i}" for i, name in enumerate(HOMES, start=1))
        rows["voltage"].append({node: abs(volts[node]) / base_volts for node in nodes})
        rows["vuf"].append(vuf)
        rows["loading"].append(loading)
    return {quantity: pd.DataFrame(values, pd.DatetimeIndex(times)) for quantity, values in rows.items()}


def shares(values, side, limit, mean_over=None, per=None):
    """By place: the share of readings beyond the limit, in the worst seven consecutive days if `per` week."""
    readings = values.resample(mean_over).mean().dropna() if mean_over else values
    beyond = readings > limit if side == "max" else readings < limit
    if not per:
        return beyond.mean()
    weeks = (
        beyond[day : day + pd.Timedelta(days=7, seconds=-1)] for day in beyond.index.normalize().unique()
    )
    return pd.DataFrame([week.mean() for week in weeks if week.index.normalize().nunique() == 7]).max()


def assert_compliance(rows, measured):
    """`rows` are those of one run in compliance.csv."""
    assert len(rows)
    for row in rows.astype(object).where(rows.notna(), None).itertuples():
        found = shares(measured[row.quantity], row.side, row.limit, row.mean_over, row.per)
        np.testing.assert_allclose([found[row.where], found.max()], row.share, atol=1e-9, err_msg=row.rule)
        assert row.holds == (row.share <= row.allowed)


def times(result, which):
    return result.samples["time"][result.samples["set"] == which]
