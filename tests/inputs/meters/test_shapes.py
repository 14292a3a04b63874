"""Random profiles, written in each layout, come back as they were."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from metered import read_profile, remarks

from ccopf.inputs.meters import sheet
from cosim.errors import InputError


def long(kw):
    return kw.melt(var_name="meter", value_name="value", ignore_index=False).reset_index()


def hours(kw):
    return (kw.index[1] - kw.index[0]) / pd.Timedelta(hours=1)


def by_day(kw, labels):
    rows = [[meter, str(day), *values] for meter in kw for day, values in kw[meter].groupby(kw.index.date)]
    return pd.DataFrame(rows, columns=["Meter ID", "Date", *labels])


def day_times(kw, later=0):
    one_day = kw.index[: round(24 / hours(kw))]
    return (one_day + later * (kw.index[1] - kw.index[0])).strftime("%H:%M")


def totals(kw):
    """Read at the start of each interval, and once more at the end."""
    after = (kw * hours(kw)).cumsum().shift(freq=kw.index[1] - kw.index[0])
    return (pd.concat([0 * kw[:1], after]) + 1234.5).add_suffix(" (kWh)")


def nem12(kw):
    lines = ["100,NEM12,202401010000,FROM,TO"]
    for meter in kw:
        for register, energy in {
            "E1": kw[meter] * 0.75,
            "E2": kw[meter] / 4 + 1,
            "B1": 0 * kw[meter] + 1,
        }.items():
            lines.append(f"200,{meter},E1E2B1,{register},{register},N1,S,Wh,{60 * hours(kw):g},")
            for day, values in (1000 * hours(kw) * energy).groupby(kw.index.date):
                lines += [f"300,{day:%Y%m%d},{','.join(map(repr, values))},V,,,,", "400,1,2,A,,"]
    return "\n".join([*lines, "900"])


def in_parts(kw):
    parts = {part.title(): getattr(kw.index, part) for part in ("year", "month", "day", "hour", "minute")}
    return kw.assign(**parts).to_csv(index=False)


LAYOUTS = {
    "end labels that only show in whole days": lambda kw: kw.shift(freq=kw.index[1] - kw.index[0]).to_csv(),
    "utc beside local": lambda kw: (
        kw.rename_axis("Local time")
        .set_index((kw.index - pd.Timedelta(hours=9)).rename("time"), append=True)
        .swaplevel()
        .to_csv()
    ),
    "seconds off": lambda kw: kw.set_axis(
        kw.index + pd.to_timedelta(np.arange(len(kw)) % 4 - 1, unit="s")
    ).to_csv(),
    "date in parts": in_parts,
    "unit in a title": lambda kw: "Site 9; Unit: Wh\n" + (kw * 1000 * hours(kw)).to_csv(),
    "a title that is no unit": lambda kw: "Site W,Total (kWh),123,Contract 9 MW\n" + kw.to_csv(),
    "unit in every cell": lambda kw: (kw * 1000).map("{:.0f} W".format).to_csv(),
    "no times, under a title": lambda kw: "Export,June\n\n" + kw.to_csv(index=False),
    "unit in a comment": lambda kw: "# power in W\n" + (kw * 1000).to_csv(),
    "other quantities": lambda kw: (
        kw.add_suffix("_kw")
        .assign(m1_v=230, MPAN=1900012345678, Voltage=231, cost="£0.02", **{"price (p/kWh)": 28})
        .to_csv()
    ),
    "p and q": lambda kw: pd.concat([kw.add_prefix("P_"), kw.add_prefix("Q_") / 3], axis=1).to_csv(),
    "import and export columns": lambda kw: pd.concat(
        [kw.add_suffix(" import (kW)") + 2, (0 * kw).add_suffix(" export (W)") + 2000], axis=1
    ).to_csv(),
    "import and export rows": lambda kw: pd.concat(
        [long(kw + 2).assign(Direction="Import"), long(0 * kw + 2).assign(Direction="Export")]
    ).to_csv(index=False),
    "rows of several units": lambda kw: pd.concat(
        [long(kw * hours(kw)).assign(unit="kWh"), long(kw).assign(unit="kvarh"), long(kw).assign(unit="V")]
    ).to_csv(index=False),
    "running totals": lambda kw: totals(kw).to_csv(),
    "running totals of import and export": lambda kw: pd.concat(
        [totals((kw + 2).add_suffix("_import")), totals((0 * kw + 2).add_suffix("_export"))], axis=1
    ).to_csv(),
    "long running totals": lambda kw: (
        long(totals(kw).set_axis(kw.columns, axis=1)).assign(unit="kWh").to_csv(index=False)
    ),
    "a day a row": lambda kw: by_day(kw, day_times(kw)).to_csv(index=False),
    "a day a row, by ends": lambda kw: by_day(kw, day_times(kw, 1)).assign(Total=9).to_csv(index=False),
    "a day a row, by ranges": lambda kw: (
        by_day(kw * hours(kw), day_times(kw) + "-" + day_times(kw, 1))
        .assign(UOM="kWh")
        .to_csv(index=False, sep=";", decimal=",")
    ),
    "a day a row, numbered": lambda kw: by_day(kw, [f"hh_{i}" for i in range(len(day_times(kw)))]).to_csv(
        index=False
    ),
    "nem12": nem12,
    "no times": lambda kw: kw.to_csv(index=False),
    "times of day": lambda kw: kw.to_csv(date_format="%H:%M"),
}


def in_a_folder(kw, path):
    path.mkdir()
    for meter in kw:
        kw[meter].rename("kW").to_csv(path / f"{meter.upper()}.csv")
    (path / "README.txt").write_text("Exported by the portal")


def as_array(array):
    def write(kw, path):
        with path.open("wb") as file:
            np.save(file, array(kw))

    return write


WRITERS = {
    name: lambda kw, path, text=text: path.write_text(text(kw), "utf-8") for name, text in LAYOUTS.items()
} | {
    "folder": in_a_folder,
    "no header": lambda kw, path: kw.to_csv(path, index=False, header=False),
    "no header, and hours": lambda kw, path: kw.set_axis(hours(kw) * np.arange(len(kw))).to_csv(
        path, header=False
    ),
    "array of times": as_array(lambda kw: kw.to_numpy()),
    "array of meters": as_array(lambda kw: kw.to_numpy().T),
    "array of days": as_array(lambda kw: kw.to_numpy().T.reshape(kw.shape[1], -1, len(day_times(kw)))),
}


@pytest.mark.parametrize("layout", WRITERS)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 999),
    minutes=st.sampled_from([15, 30, 60]),
    days=st.integers(2, 4),
    meters=st.integers(1, 3),
)
def test_a_layout_gives_back_what_was_written(tmp_path_factory, layout, seed, minutes, days, meters):
    time = pd.date_range("2024-02-27", periods=days * 1440 // minutes, freq=f"{minutes}min", name="time")
    values = np.random.default_rng(seed).uniform(0.1, 6, (len(time), meters)).round(3)
    kw, path = pd.DataFrame(values, time).add_prefix("m"), tmp_path_factory.mktemp("layout") / "meters"
    WRITERS[layout](kw, path)
    read = read_profile(path, kind="load", start=time[0], step=time[1] - time[0]).kw
    assert read.index.tolist() == time.tolist()
    assert read.to_numpy() == pytest.approx(values, abs=1e-9)
    assert list(read) == list(kw) or layout.startswith(("array", "no header")) or meters == 1


TIME = pd.date_range("2023-06-10", periods=6 * 48, freq="30min", name="time")
SUN = pd.Series(np.clip(4 * np.sin((TIME.hour + TIME.minute / 60 - 6) / 12 * np.pi), 0, None), TIME).round(3)


@pytest.fixture
def read(tmp_path):
    def read(text, kind="pv", **options):
        (tmp_path / "meters.csv").write_text(text, "utf-8")
        return read_profile(tmp_path / "meters.csv", kind=kind, **options)

    return read


def test_pv_models(read):
    sun = SUN[::2]
    rows = "".join(f"{time:%Y%m%d:%H}11,{1000 * kw},{200 * kw},9,15,2,0\n" for time, kw in sun.items())
    legend = "\nP: PV system power (W)\n\nPVGIS (c) European Union, 2001-2024\n"
    pvgis = f"Latitude (decimal degrees):\t45\n\ntime,P,G(i),H_sun,T2m,WS10m,Int\n{rows}{legend}"
    rows = "".join(f"{t.month},{t.day},{t.hour},3,20,{1040 * kw},{1000 * kw}\n" for t, kw in sun.items())
    titles = "Month,Day,Hour,Wind Speed (m/s),Cell Temperature (C),DC Array Output (W),AC System Output (W)"
    pvwatts = f"DC System Size (kW),4\nInverter Efficiency (%),96\n\n{titles}\n{rows}Totals,,,1,2,3,4\n"
    rows = "".join(f"{t - pd.Timedelta(hours=2)},{t},{kw},0.2,15\n" for t, kw in sun.items())
    ninja = f'# {{"capacity": "4"}}\ntime,local_time,electricity,irradiance_direct,temperature\n{rows}'
    for text in (pvgis, pvwatts, ninja):
        kw = read(text).kw
        assert kw.to_numpy().T.tolist() == [pytest.approx(sun.tolist())]
        assert kw.index.strftime("%m-%d %H:%M").equals(sun.index.strftime("%m-%d %H:%M"))


@pytest.mark.parametrize("label", ["time", "interval end"])
def test_a_daily_counter(read, label):
    counter = (SUN / 2).groupby(TIME.date).cumsum().shift(freq="30min")
    kw = read(counter.rename("yield (kWh)").rename_axis(label).to_csv()).kw.iloc[:, 0]
    assert kw.tolist() == pytest.approx(SUN[1:].tolist()) and kw.index.equals(TIME[1:])


def test_a_swapped_meter_and_a_dropout_are_gaps(read):
    total = pd.Series(500 + 0.5 * np.arange(len(TIME)), TIME, name="a (kWh)")
    total[200:] -= 590
    total.iloc[50] = 0
    profile = read(total.to_csv(), "load")
    assert set(profile.kw["a"]) == {1} and profile.summary["dropped_times"] == 3


def test_energy_by_interval_is_not_taken_for_a_total(read):
    for energy in (SUN, pd.Series(TIME.hour // 6 + 1.0, TIME)):
        assert read(energy.rename("a (kWh)").to_csv()).kw["a"].tolist() == (2 * energy).tolist()


@pytest.mark.parametrize("form", ["no rows", "empty cells", "one meter's cells"])
def test_pv_that_is_missing_at_night_is_zero(read, form):
    clean = pd.DataFrame({"a": SUN, "b": SUN / 2})
    holed = clean.mask((clean == 0) & [True, form != "one meter's cells"])
    holed.loc["2023-06-12"] = holed.loc["2023-06-14 12:00"] = np.nan
    kw = read((holed.dropna() if form == "no rows" else holed).to_csv()).kw
    assert kw.equals(
        clean.drop([*clean.loc["2023-06-12"].index, pd.Timestamp("2023-06-14 12:00")]).set_axis(kw.index)
    )


def test_missing_hours_of_sun_are_no_night(read):
    assert len(read(SUN.between_time("09:00", "15:00").rename("a").to_csv()).kw) == 6 * 13


def test_gaps_are_filled_from_the_nearest_like_day(read):
    load = pd.Series(TIME.day + TIME.hour / 100, TIME, name="a")  # 10 June is a Saturday
    profile = read(
        load.drop(pd.to_datetime(["2023-06-11 09:00", "2023-06-12 07:00"])).to_csv(), "load", fill=True
    )
    assert profile.kw["a"][profile.kw["a"] != load.to_numpy()].tolist() == [10.09, 13.07]
    assert (profile.summary["filled_readings"], profile.summary["dropped_times"]) == (2, 0)


@pytest.mark.parametrize("labels", [["02:00", "02:30"] * 2, ["02:30", "03:00"] * 2])
@pytest.mark.parametrize("said", [{"time_label": "end"}, {}])
def test_end_labels_when_clocks_go_back(read, labels, said):
    before, after = ["01:00", "01:30", "02:00"], ["03:00", "03:30", "04:00"]
    times = [t for t in before if t < labels[0]] + labels + [t for t in after if t > labels[1]]
    text = "".join(f"2023-10-29 {time},{i % 2 + i}\n" for i, time in enumerate(times))
    kw = read(f"{'time' if said else 'period ending'},a\n{text}", "load", **said).kw
    assert kw["a"].tolist() == [i % 2 + i for i in range(9)]
    assert " ".join(kw.index.strftime("%H:%M")) == "00:30 01:00 01:30 02:00 02:30 02:00 02:30 03:00 03:30"


@pytest.mark.parametrize("cell", [9999, -9999])
def test_a_spike_is_named_but_a_charger_is_not(read, cell):
    load = pd.Series(0.05, TIME, name="a")
    load.iloc[[10, 20]] = 22, cell
    profile = read(load.to_csv(), "load")
    assert profile.kw["a"].agg(["min", "max"]).tolist() == [0.05, 22]
    assert f"a ({cell} kW at 2023-06-10 10:00, row 22)" in remarks(profile.notes)[0]
    load.iloc[20:28] = 150
    profile = read(load.to_csv(), "load")
    assert profile.kw["a"].tolist() == load.tolist() and "were kept" in remarks(profile.notes)[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5\n0.6\n0.7\n", "--start 2024-06-30 and --step"),
        ("0,5\n0,6\n0,7\n", "two meters, or one with decimal commas"),
        ("100,NEM12\n200,N,E1,E1,E1,N1,S,kWh,30,\n300,20230613,1,2,A\n900", "row 3: this is not a day"),
    ],
)
def test_a_refusal(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_too_large_for_the_memory_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "year.csv").open("wb") as file:
        file.write((b"2023-01-01 00:00" + b",0.123" * 900 + b"\n") * 200)
        file.truncate(2 * 10**9)
    monkeypatch.setattr(sheet, "most_bytes", lambda: 8e9)
    with pytest.raises(InputError, match=r"901 columns, which need \d+\.\d GB of memory, and there are 8\.0"):
        read_profile(tmp_path / "year.csv", kind="load")
