"""A file is read rightly, or refused with a layout that is at most one line from right."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from metered import read_profile

from ccopf.inputs.meters.layout import Unclear, layout_text
from cosim.errors import InputError

# Synthetic data.
TIME = pd.date_range("2024-06-13", periods=4 * 24, freq="h", name="time")
RNG = np.random.default_rng(1)
HOME = pd.Series(RNG.uniform(0.4, 1.2, len(TIME)) + 2 * (TIME.hour == 19), TIME).round(3)
ROOF = pd.Series(np.clip(4 * np.sin((TIME.hour - 6) / 12 * np.pi), 0, None), TIME).round(3)
TAKEN, GIVEN = (HOME - ROOF).clip(lower=0), (ROOF - HOME).clip(lower=0)
BY_DAY, BY_NIGHT = HOME * (TIME.hour >= 7), HOME * (TIME.hour < 7)
WARMTH = 15 + 5 * np.sin(TIME.hour / 4) + RNG.uniform(0, 1, len(TIME))


def wide(**columns):
    return pd.DataFrame(columns, TIME)


def long(column, kinds, value="kWh", **constant):
    parts = [wide(**constant, **{column: kind, value: readings}) for kind, readings in kinds.items()]
    return pd.concat(parts).dropna()


def counter(energy):
    """It ends a reading short, so the last hour is unknown."""
    return 700 + energy.cumsum().shift(fill_value=0)


@pytest.fixture
def read(tmp_path):
    def read(frame, kind="load", **options):
        frame.to_csv(tmp_path / "meters.csv")
        return read_profile(tmp_path / "meters.csv", kind=kind, **options)

    return read


def assert_gives(profile, *meters):
    times = len(profile.kw)
    assert times >= len(TIME) - 1 and profile.kw.index.equals(TIME[:times])
    assert profile.kw.to_numpy() == pytest.approx(np.column_stack(meters)[:times], abs=1e-6)


PLAIN = {
    "meters named by letters": (
        "load",
        long("meter", {"A": HOME, "V": BY_DAY + 1, "W": WARMTH}),
        [HOME, BY_DAY + 1, WARMTH],
    ),
    "meters named by words": (
        "load",
        long("customer", {"Gas station": HOME, "Price": WARMTH}),
        [HOME, WARMTH],
    ),
    "a phase beside the meter": (
        "load",
        pd.concat([wide(meter=f"h{i}", kW=i * HOME, phase=own) for i, own in enumerate("AVW", 1)]),
        [HOME, 2 * HOME, 3 * HOME],
    ),
    "an empty column": ("load", wide(kWh=HOME, Ersatzwert=None), [HOME]),
    "a price": ("load", wide(**{"Förbrukning （K Wh）": HOME, "Spotpris (öre/kWh)": WARMTH}), [HOME]),
    "numbered load and PV": ("pv", wide(load1=HOME, pv1=ROOF, pv2=ROOF / 2), [ROOF, ROOF / 2]),
    "a steady load beside a counter": (
        "load",
        wide(**{"h1 (kWh)": counter(HOME), "h2 (kWh)": 0.25}),
        [HOME, 0.25 + 0 * HOME],
    ),
    "an export that is blank when zero": ("load", wide(Import=TAKEN, Export=GIVEN[GIVEN > 0]), [HOME - ROOF]),
    "irradiance in kW/m2": ("pv", wide(**{"sun (kW/m2)": ROOF / 5, "AC output (W)": 1000 * ROOF}), [ROOF]),
    "feed-in beside load": (
        "load",
        wide(**{"Purchased (kWh)": TAKEN, "Feed-in (kWh)": GIVEN, "Load (kWh)": HOME}),
        [HOME],
    ),
    "use, gen and net": (
        "load",
        wide(Meter="00990011", Consumption=HOME, Generation=ROOF, Net=HOME - ROOF),
        [HOME],
    ),
    "an empty remark": ("load", wide(meter="m1", Volume=HOME, Unit="kWh", Description=None), [HOME]),
    "gas by volume": ("load", wide(**{"verbruik (kWh)": HOME, "aardgas (m³)": BY_DAY}), [HOME]),
    "a foreign column of units": ("load", long("eenheid", {"kWh": HOME, "m³": BY_DAY}, "volume"), [HOME]),
    "a foreign column of meters": (
        "pv",
        long("matricola", {"91X7": 500 * ROOF, "92X7": 1000 * ROOF}, "potenza [W]", stato=60),
        [ROOF / 2, ROOF],
    ),
    "export rows that start later": (
        "load",
        long("kind", {"Import": HOME, "Export": ROOF[48:]}, meter="m1"),
        [HOME - ROOF * (TIME.day > 14)],
    ),
    "an export column that starts later": (
        "load",
        wide(Import=HOME, Export=ROOF[48:]),
        [HOME - ROOF * (TIME.day > 14)],
    ),
    "an idle export counter": ("load", wide(**{"Import kWh": counter(HOME), "Export kWh": 12}), [HOME]),
    "an idle meter among counters": (
        "load",
        wide(**{"h1 (kWh)": counter(HOME), "h2 (kWh)": 512}),
        [HOME, 0 * HOME],
    ),
    "hours beside a date": (
        "load",
        wide(uur=TIME.hour + 1, kWh=HOME).set_axis(pd.Index(TIME.date, name="dag")),
        [HOME],
    ),
    "a shop that closes": (
        "load",
        wide(shop=5 * HOME * TIME.hour.isin(range(9, 17)), flat=HOME),
        [5 * HOME * TIME.hour.isin(range(9, 17)), HOME],
    ),
}


@pytest.mark.parametrize("case", PLAIN)
def test_a_plain_file_is_right_as_it_comes_and_with_its_printed_layout(read, case):
    kind, frame, meters = PLAIN[case]
    guessed = read(frame, kind)
    assert_gives(guessed, *meters)
    text = layout_text(kind, guessed.summary["layout_used"], guessed.summary["assumed"])
    stated = read(frame, kind, layout=tomllib.loads(text)[f"{kind}_layout"])
    assert not any("sudden jumps" in note or "has a step of" in note for note in stated.notes)
    assert stated.table.equals(guessed.table)


# The kind, the file, words of the refusal, the one correction if any, and the right answer.
UNCLEAR = {
    "an idle counter in another language": (
        "load",
        wide(**{"soutirage kWh": counter(HOME), "injection kWh": 12}),
        "are running totals",
        {},
        HOME,
    ),
    "tariffs and gas in another language": (
        "load",
        wide(yösähkö=BY_NIGHT, päiväsähkö=BY_DAY, kaasu=WARMTH / 20),
        "take turns",
        {},
        HOME,
    ),
    "a temperature and no unit": (
        "load",
        wide(Förbrukning=HOME, Temperatur=WARMTH),
        "differ greatly in size",
        {},
        HOME,
    ),
    "an export that is all 0": (
        "load",
        wide(**{"afname (kWh)": HOME, "injectie (kWh)": 0}),
        "differ greatly in size",
        {},
        HOME,
    ),
    "flows that are partly known": (
        "pv",
        wide(**{"eingespeist": GIVEN, "PV Produktion": ROOF, "Verbrauch": HOME}),
        "differ in kind",
        {},
        ROOF,
    ),
    "a number for each direction": (
        "load",
        long("EAN", {"8716810": TAKEN, "8716820": GIVEN}),
        "rows of 'EAN'",
        {},
        HOME - ROOF,
    ),
    "a counter with no unit": ("load", wide(stand=counter(HOME)), "holds running totals", {}, HOME),
    "two tariffs each way": (
        "load",
        wide(
            **{
                f"{way} T{1 + by_day} kWh": counter(own * ((TIME.hour >= 7) == by_day))
                for way, own in (("Import", TAKEN), ("Export", GIVEN))
                for by_day in (0, 1)
            }
        ),
        "take turns",
        {},
        HOME - ROOF,
    ),
    "OBIS codes in rows": (
        "load",
        long("OBIS", {"1.8.0": TAKEN, "2.8.0": GIVEN}),
        "rows of 'OBIS'",
        {},
        HOME - ROOF,
    ),
    "self consumption": (
        "load",
        wide(**{"Consumption": HOME, "Self consumption": HOME - TAKEN}),
        "differ in kind",
        {},
        HOME,
    ),
    "tariffs and gas": (
        "load",
        wide(**{"Electricity night tariff": BY_NIGHT, "Electricity day tariff": BY_DAY, "Gas": 0.1}),
        "none is plainly load",
        {},
        HOME,
    ),
    "a temperature": (
        "load",
        wide(**{"afname (kWh)": HOME, "temperatuur": WARMTH}),
        "differ in unit",
        {},
        HOME,
    ),
    "a rating": ("load", wide(meter_uid=7, power=HOME, rating_kW=50), "differ in unit", {}, HOME),
    "a rating in another language": (
        "load",
        wide(meter="a1", potenza=HOME, nominale_kW=50),
        "differ in unit",
        {"readings": "potenza"},
        HOME,
    ),
    "energy beside power": (
        "pv",
        wide(**{"Ertrag (Wh)": counter(1000 * ROOF), "Leistung (W)": 1000 * ROOF}),
        "differ in unit",
        {},
        ROOF,
    ),
    "end uses": (
        "load",
        wide(cooling_energy=HOME / 3, total_energy=HOME, gas_energy=BY_DAY),
        "differ in kind",
        {},
        HOME,
    ),
    "a total in another language": (
        "load",
        wide(Küche=HOME / 4, Keller=0.75 * HOME, Gesamt=HOME),
        "'Gesamt' is the sum",
        {"readings": "Gesamt"},
        HOME,
    ),
    "two registers": (
        "load",
        wide(**{"Import T1 kWh": counter(BY_NIGHT), "Import T2 kWh": counter(BY_DAY)}),
        "take turns",
        {},
        HOME,
    ),
    "two directions": (
        "load",
        wide(**{"prelievo (kWh)": TAKEN, "immissione (kWh)": GIVEN}),
        "take turns",
        {},
        HOME - ROOF,
    ),
    "OBIS codes": (
        "load",
        wide(**{"1.8.0 (kWh)": counter(TAKEN), "2.8.0 (kWh)": counter(GIVEN)}),
        "take turns",
        {},
        HOME - ROOF,
    ),
    "load beside PV": ("load", wide(kulutus=HOME, tuotanto=ROOF), "follow the sun", {}, HOME),
    "PV beside load": ("pv", wide(kulutus=HOME, tuotanto=ROOF), "not zero at night", {}, ROOF),
    "phases": ("load", wide(**{f"moc L{i} [kW]": HOME * i / 6 for i in (1, 2, 3)}), "phases", {}, HOME),
    "gas rows": (
        "load",
        pd.concat([wide(meter="m1", kWh=HOME, type="Electricity"), wide(meter="m2", kWh=BY_DAY, type="Gas")]),
        "rows of 'type'",
        {},
        HOME,
    ),
    "register rows": (
        "load",
        long("register", {"Afname": HOME, "Injectie": ROOF}, EAN="541"),
        "'register' tells them apart",
        {"rows": {"register": ["Afname", "-Injectie"]}},
        HOME - ROOF,
    ),
    "register rows with no meter": (
        "load",
        long("suunta", {"osto": TAKEN, "myynti": GIVEN}),
        "rows of 'suunta'",
        {},
        HOME - ROOF,
    ),
    "tariff rows that take turns": (
        "load",
        long(
            "register",
            {
                "Afname dag": TAKEN[TIME.hour > 6],
                "Afname nacht": TAKEN[TIME.hour <= 6],
                "Injectie dag": GIVEN[TIME.hour > 6],
                "Injectie nacht": GIVEN[TIME.hour <= 6],
            },
            EAN="541",
        ),
        "'register' tells them apart",
        {},
        HOME - ROOF,
    ),
    "numbered channels": (
        "load",
        long("kanał", {1: HOME, 2: ROOF}, meter="m1"),
        "'kanał' tells them apart",
        {},
        HOME,
    ),
    "sensors": (
        "load",
        long("entity_id", {"sensor.huis": HOME, "sensor.dak": ROOF}, "state"),
        "rows of 'entity_id'",
        {},
        HOME,
    ),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_an_unclear_file_is_refused_with_a_layout_that_is_at_most_a_line_from_right(read, case):
    kind, frame, words, correction, right = UNCLEAR[case]
    with pytest.raises(Unclear, match=words) as refusal:
        read(frame, kind)
    likeliest = tomllib.loads(str(refusal.value).rpartition("\n\n")[2])[f"{kind}_layout"]
    assert_gives(read(frame, kind, layout=likeliest | correction), right)


@pytest.mark.parametrize(
    "columns",
    [{"T2m": WARMTH, "RH": 60 + HOME, "G(h)": 200 * ROOF}, {"temperature": WARMTH, "RH": 60 + HOME}],
)
def test_weather_is_no_pv(read, columns):
    with pytest.raises(Unclear):
        read(wide(**columns), "pv")


def test_columns_that_name_devices_are_never_in_doubt(read):
    frame = wide(**{"day (kWh)": BY_DAY, "night (W)": 1000 * BY_NIGHT})
    assert_gives(read(frame, known_names=frozenset({"day", "night"})), BY_DAY, BY_NIGHT)


def test_one_refusal_asks_for_dates_unit_and_columns_together(tmp_path):
    frame = pd.DataFrame(
        {"Netz": 0.25, "Total energy": 0.5}, pd.date_range("2024-06-01", periods=192, freq="15min")
    )
    frame.to_csv(tmp_path / "m.csv", date_format="%d.%m.%Y %H:%M")
    with pytest.raises(Unclear, match=r"(?s)dates are ambiguous.*differ in kind.*states no unit") as refusal:
        read_profile(tmp_path / "m.csv", kind="load")
    kw = read_profile(
        tmp_path / "m.csv", kind="load", layout=tomllib.loads(refusal.value.args[1])["load_layout"]
    ).kw
    assert kw.index.equals(frame.index) and set(kw.iloc[:, 0]) == {2}


@pytest.mark.parametrize(
    ("step", "options", "warns"),
    [
        ("15min", {}, True),
        ("2h", {}, True),
        ("1h", {}, False),
        ("15min", {"devices": frozenset({"h1"})}, False),
        ("15min", {"known_names": frozenset({"h1"})}, True),
        ("15min", {"unit": "kW"}, False),
        ("15min", {"layout": {"unit": "kW"}}, False),
    ],
)
def test_assuming_kw_is_warned_of(read, step, options, warns):
    profile = read(
        pd.DataFrame({"h1": [1, 2, 1]}, pd.date_range("2024-06-13", periods=3, freq=step)), **options
    )
    assert any("kW was assumed" in note for note in profile.notes) == warns


def test_a_column_that_sorts_the_meters_is_named(read):
    rows = pd.concat([wide(meter="m1", kWh=HOME, laji="Sähkö"), wide(meter="m2", kWh=WARMTH, laji="Kaasu")])
    assert "'laji' sorts its meters into 'Sähkö', 'Kaasu'" in read(rows).notes[0]


def test_intervals_numbered_through_a_change_of_clock_are_refused(read):
    days = pd.DataFrame(
        1.0, pd.date_range("2024-10-25", periods=4, name="date"), [f"h{i}" for i in range(1, 26)]
    )
    with pytest.raises(InputError, match="change of clock"):
        read(days.assign(h25=[None, None, 1, None]))


@pytest.mark.parametrize("form", ["an hour a row", "a day a row"])
def test_hours_numbered_1_to_23_when_clocks_go_forward_are_warned_of(read, form):
    days = pd.DataFrame(1.0, pd.date_range("2024-03-29", periods=5, name="date"), range(1, 25))

    def notes(frame):
        if form == "an hour a row":
            frame = frame.melt(var_name="hour", value_name="kWh", ignore_index=False).dropna()
        return " ".join(read(frame.sort_index(kind="stable")).notes)

    assert "an hour early" not in notes(days)
    days.loc["2024-03-31", 24] = np.nan
    assert "end at 23:00 on 2024-03-31, when clocks go forward" in notes(days)


def test_an_hour_25_is_refused(read):
    hours = pd.DataFrame({"hour": range(1, 26), "kWh": 1}, pd.Index(25 * ["2024-10-27"], name="date"))
    with pytest.raises(InputError, match=r"row 26.*a day has no hour 25"):
        read(hours)


@pytest.mark.parametrize("fault", ["stuck", "swapped", "two tariffs"])
def test_a_false_peak_of_a_counter_is_warned_of(read, fault):
    time = pd.date_range(TIME[0], periods=4 * len(TIME), freq="15min", name="time")
    energy = pd.Series(HOME.to_numpy().repeat(4) / 4, time)
    total, by_day = counter(energy), time.hour >= 7
    assert not any("sudden jumps" in note for note in read(total.rename("kWh")).notes)
    if fault == "stuck":
        total.iloc[100:107] = total.iloc[99]
    elif fault == "swapped":
        total.iloc[107:] += 3
    else:
        total = (counter(energy * by_day) + 10).where(by_day, counter(energy * ~by_day))
    profile = read(total.rename("kWh"))
    first = "2024-06-13 06:45" if fault == "two tariffs" else "2024-06-14 02:30"
    assert profile.kw["kwh"].max() > 1.5 * HOME.max()
    assert any("sudden jumps" in note and first in note for note in profile.notes)


@pytest.mark.parametrize("hours", [1, 5, 11])
@pytest.mark.parametrize("label", ["time", "end"])
def test_a_few_hourly_rows_before_a_finer_step_are_warned_of(read, hours, label):
    hourly = pd.Series(1.0, TIME[:hours])
    quarters = pd.Series(0.25, pd.date_range(TIME[hours], periods=96, freq="15min"))
    if label == "end":
        hourly, quarters = pd.concat([hourly[:1], hourly.shift(freq="h")]), quarters.shift(freq="15min")
    readings = pd.concat([hourly, quarters]).rename_axis(label)
    assert "step of 1 h, but 15 min elsewhere" in " ".join(read(readings.rename("kWh")).notes)
    assert "too high" not in " ".join(read(readings.rename("kW")).notes)


def test_a_short_counter(read):
    assert read(wide(**{"Import kWh": counter(HOME)})[:8]).kw.iloc[:, 0].tolist() == pytest.approx(
        HOME[:7].tolist()
    )


def test_readings_that_are_cut_or_taken_as_zero_are_counted(read):
    late_import = read(wide(Import=HOME[30:], Export=ROOF))
    assert late_import.summary["dropped_times"] == 30
    lost_row = read(long("kind", {"Import": HOME, "Export": ROOF.drop(TIME[12])}, meter="m1"))
    assert TIME[12] not in lost_row.kw.index and lost_row.summary["dropped_times"] == 1
    only_when_exporting = read(long("kind", {"Import": TAKEN, "Export": GIVEN[GIVEN > 0]}, meter="m1"))
    assert_gives(only_when_exporting, HOME - ROOF)
    assert f"taken as 0: 'Export' ({(GIVEN == 0).sum()})" in only_when_exporting.notes[0]
    lost_day = read(long("kind", {"Import": TAKEN, "Export": GIVEN[TIME.day != 14]}, meter="m1"))
    assert lost_day.summary["dropped_times"] == 24


@pytest.mark.parametrize("fault", ["a dip", "zeros", "asleep at night"])
def test_a_counter_with_faults_is_still_a_counter(read, fault):
    true = ROOF if fault == "asleep at night" else HOME
    total = counter(true)
    if fault == "a dip":
        total.iloc[40] = total.iloc[39] - 0.001
    else:
        total[(ROOF + ROOF.shift(fill_value=0) == 0) if true is ROOF else slice(40, 47)] = 0
    kw = read(wide(kWh=total), "pv" if true is ROOF else "load").kw["kwh"].drop(TIME[40], errors="ignore")
    assert len(kw) > 80 and kw.tolist() == pytest.approx(true[kw.index].tolist(), abs=1e-9)


@pytest.mark.parametrize("label", ["time", "end"])
@pytest.mark.parametrize("is_total", [False, True])
@pytest.mark.parametrize("fine_first", [False, True])
def test_a_step_that_changes(read, label, is_total, fine_first):
    hourly, fine = (HOME[24:], HOME[:24]) if fine_first else (HOME[:72], HOME[72:])
    quarters = pd.Series(
        fine.to_numpy().repeat(4) / 4, pd.date_range(fine.index[0], periods=96, freq="15min")
    )
    if label == "end":
        hourly, quarters = hourly.shift(freq="h"), quarters.shift(freq="15min")
    energy = pd.concat([hourly, quarters]).sort_index()
    if is_total:
        energy = 700 + energy.cumsum() if label == "end" else counter(energy)
    kw = read(energy.rename("kWh").rename_axis(label)).kw.iloc[:, 0]
    assert len(kw) >= len(TIME) - is_total and kw.tolist() == pytest.approx(HOME[kw.index].tolist())


@pytest.mark.parametrize(("first", "year"), [("2023-02-27", 2025), ("2024-02-27", 2024)])
def test_dates_with_no_year_and_days_that_end_at_24(read, first, year):
    starts = pd.date_range(first, periods=len(TIME), freq="h")
    labels = pd.Index([f" {time:%m/%d}  {time.hour + 1:02}:00:00" for time in starts], name="Date/Time")
    kw = read(wide(**{"Site [kW]": HOME}).set_axis(labels)).kw
    assert kw.iloc[:, 0].tolist() == HOME.tolist()
    assert kw.index.equals(pd.date_range(f"{year}-02-27", periods=96, freq="h"))


def test_local_time_an_hour_ahead_of_utc_does_not_end_its_intervals(read):
    kw = read(wide(local_time=TIME + pd.Timedelta(hours=1), electricity=ROOF), "pv").kw
    assert kw.iloc[:, 0].idxmax().hour == 13


def test_nem12_of_one_day_with_four_channels(tmp_path):
    lines = ["100,NEM12,202406150000,A,B"]
    for register, unit, value in (
        ("E1", "KWH", 0.5),
        ("B1", "KWH", 0.1),
        ("Q1", "KVARH", 0.2),
        ("K1", "KVARH", 0.05),
        ("V1", "V", 230),
    ):
        lines += [f"200,N1,E1B1Q1K1,1,{register},,S1,{unit},30,", f"300,20240613,{f'{value},' * 48}A,,,"]
    (tmp_path / "nem.csv").write_text("\n".join([*lines, "900"]))
    profile = read_profile(tmp_path / "nem.csv", kind="load")
    assert profile.table.mean().to_dict() == pytest.approx({"n1": 0.8, "n1 (kvar)": 0.3})
    assert "V1" in profile.notes[0]


def test_an_array_of_days_by_half_hours(tmp_path):
    np.save(tmp_path / "pv.npy", days := RNG.uniform(0, 1, (365, 48)))
    profile = read_profile(tmp_path / "pv.npy", kind="pv", start=TIME[0], step=pd.Timedelta("30min"))
    assert profile.kw.to_numpy().ravel().tolist() == days.ravel().tolist()


def test_xml_is_named(tmp_path):
    (tmp_path / "button.xml").write_text('<?xml version="1.0"?>\n<feed></feed>')
    with pytest.raises(InputError, match="is XML"):
        read_profile(tmp_path / "button.xml", kind="load")
