"""Each way of saving a meter file gives the clean file's values."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from metered import read_profile, remarks

from ccopf.inputs.meters.alignment import align
from cosim.errors import InputError

TIMES = pd.date_range("2023-06-11", periods=3 * 48, freq="30min", name="time", unit="ns")
CLEAN = pd.DataFrame(
    np.random.default_rng(0).uniform(0, 3, (len(TIMES), 3)).round(3), TIMES, ["café", "h2", "h10"]
)
TEXT = CLEAN.to_csv(lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()
LONG = CLEAN.melt(var_name="meter", value_name="kw", ignore_index=False).reset_index()


@pytest.fixture
def read(tmp_path):
    def read(content, kind="load", **options):
        if not isinstance(content, pd.DataFrame):
            path = tmp_path / "meters"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            content = path
        return read_profile(content, kind=kind, **options)

    return read


def assert_same(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, rtol=1e-12, atol=1e-12)


def dated(pattern, frame=CLEAN):
    return frame.to_csv(date_format=pattern)


def workbook(**sheets):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2)
    return stream.getvalue()


FORMS = {
    "clean": lambda: TEXT,
    "semicolon": lambda: CLEAN.to_csv(sep=";"),
    "tab": lambda: CLEAN.to_csv(sep="\t"),
    "decimal comma": lambda: CLEAN.to_csv(sep=";", decimal=","),
    "decimal comma in tabs": lambda: CLEAN.to_csv(sep="\t", decimal=","),
    "decimal comma in quotes": lambda: CLEAN.to_csv(decimal=","),
    "all quoted": lambda: CLEAN.to_csv(quoting=1),
    "bom": lambda: TEXT.encode("utf-8-sig"),
    "utf-16": lambda: TEXT.encode("utf-16"),
    "utf-16 without bom": lambda: TEXT.encode("utf-16-be"),
    "gzip": lambda: gzip.compress(TEXT.encode(), mtime=0),
    "windows line ends": lambda: TEXT.replace("\n", "\r\n"),
    "old mac line ends": lambda: TEXT.replace("\n", "\r"),
    "title rows": lambda: "Meter export\nDate,2023-07-01,Meters,3\nTime zone,local\n\n" + TEXT,
    "empty rows": lambda: TEXT.replace("\n", "\n\n,,,\n", 9) + "\n \n",
    "trailing delimiters": lambda: TEXT.replace("\n", ",\n"),
    "spaces": lambda: TEXT.replace(",", " , "),
    "decomposed accents": lambda: TEXT.replace("é", "e\u0301"),
    "dashes under the header": lambda: TEXT.replace("h10", "h10\n,-,-,-"),
    "letter case": lambda: TEXT.upper(),
    "repeated header": lambda: "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:]]),
    "row numbers": lambda: CLEAN.reset_index().to_csv(),
    "unnamed time": lambda: CLEAN.rename_axis(None).to_csv(),
    "time last": lambda: CLEAN.assign(when=TIMES).to_csv(index=False),
    "date and time apart": lambda: dated("%d/%m/%Y|%H:%M").replace("|", ",").replace("time", "Date,Time"),
    "iso": lambda: dated("%Y-%m-%dT%H:%M:%S.000"),
    "compact": lambda: dated("%Y%m%d%H%M"),
    "day first": lambda: dated("%d/%m/%Y %H:%M"),
    "day first with dots": lambda: dated("%d.%m.%y %H:%M"),
    "month first": lambda: dated("%m/%d/%Y %I:%M:%S %p"),
    "month names": lambda: dated("%a, %d %b %Y %H:%M"),
    "offsets": lambda: dated("%Y-%m-%d %H:%M+05:30"),
    "unix time": lambda: CLEAN.set_axis(pd.Index(TIMES.asi8 // 10**9, name="timestamp")).to_csv(),
    "interval ends": lambda: CLEAN.shift(freq="30min").rename_axis("Interval end").to_csv(),
    "periods": lambda: CLEAN.set_axis(
        pd.Index([f"{t} bis {t + TIMES.freq}" for t in TIMES], name="von - bis")
    ).to_csv(),
    "periods beside a date": lambda: CLEAN.set_axis(
        pd.MultiIndex.from_arrays(
            [TIMES.date, TIMES.strftime("%H:%M-") + (TIMES + TIMES.freq).strftime("%H:%M")],
            names=["dag", "periode"],
        )
    ).to_csv(),
    "names above units": lambda: (
        (CLEAN * 1000).to_csv().replace("time,café,h2,h10", ",café,h2,h10\ntime,[W],[W],[W]")
    ),
    "unsorted": lambda: CLEAN.sample(frac=1, random_state=1).to_csv(),
    "long": lambda: LONG.to_csv(index=False),
    "long unsorted": lambda: LONG.sample(frac=1, random_state=1)[["kw", "meter", "time"]].to_csv(index=False),
    "long with other names": lambda: LONG.set_axis(["at", "who", "what"], axis=1).to_csv(index=False),
    "long with more columns": lambda: LONG.assign(quality="ok", kvar=0.1).to_csv(index=False),
    "long with a unit column": lambda: (
        LONG.assign(value=LONG.kw * 1000, unit="W").drop(columns="kw").to_csv(index=False)
    ),
    "long in kwh": lambda: LONG.assign(kWh=LONG.kw / 2).drop(columns="kw").to_csv(index=False),
    "watts in the header": lambda: (CLEAN * 1000).add_suffix(" (W)").to_csv(),
    "watts under the header": lambda: (CLEAN * 1000).to_csv().replace("h10", "h10\n,W,W,W"),
    "thousands marks": lambda: (CLEAN * 1000).add_suffix(" [W]").to_csv(float_format="{:,.1f}".format),
    "parquet": lambda: CLEAN.to_parquet(),
    "long parquet": lambda: LONG.to_parquet(),
    "excel": lambda: workbook(Sheet1=CLEAN),
    "excel with two sheets": lambda: workbook(PV=CLEAN * 2, Load=CLEAN),
    "frame": lambda: CLEAN,
    "frame with a time column": lambda: CLEAN.reset_index(),
    "frame with a zone": lambda: CLEAN.tz_localize("Europe/London"),
    "long frame": lambda: LONG.set_index(["meter", "time"]),
}
NOTED_FORMS = {
    "as cp1252": lambda: TEXT.encode("cp1252"),
    "duplicate rows that agree (5)": lambda: TEXT + "\n".join(LINES[:5]),
    "closing rows": lambda: TEXT + "Total,1,2,3\nExported by the portal\n",
    "'status', 'feed (V)'": lambda: CLEAN.assign(**{"status": "ok", "feed (V)": 230}).to_csv(),
    "closing rows that are not readings were left out: 147": lambda: TEXT + ",,,\n,52,52,52\n",
    "closing rows that are not readings were left out: 146": lambda: TEXT + "Totaal,52,52,52\n",
    "'Total'": lambda: CLEAN.assign(Total=CLEAN.sum(axis=1)).to_csv(),
    "h99 (2 of 144 times)": lambda: CLEAN.assign(h99=CLEAN.h2[:2]).to_csv(),
    "30 min earlier": lambda: CLEAN.shift(freq="30min").to_csv(),
    "names kWh above its header": lambda: "Readings in kWh\n" + (CLEAN / 2).to_csv(),
    "mentions 'kWh'": lambda: "Total,123 kWh\n" + TEXT,
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_values(read, form):
    profile = read(FORMS[form]())
    assert_same(profile.kw)
    assert (profile.summary["layout"], remarks(profile.notes)) == ("long" if "long" in form else "wide", [])


@pytest.mark.parametrize("note", NOTED_FORMS)
def test_form_gives_the_clean_values_and_a_note(read, note):
    profile = read(NOTED_FORMS[note]())
    assert_same(profile.kw)
    assert len(remarks(profile.notes)) == 1
    assert note in remarks(profile.notes)[0]


@pytest.mark.parametrize(("unit", "factor"), [("kW", 1), ("W", 1000), ("kWh", 0.5), ("Wh", 500)])
def test_stated_unit(read, unit, factor):
    frame = CLEAN * factor
    assert_same(read(frame.to_csv(), unit=unit).kw)
    assert_same(read(frame, unit=unit).kw)
    assert frame.equals(CLEAN * factor)


@pytest.mark.parametrize(
    ("pattern", "stated"),
    [
        ("%d/%m/%Y %H:%M", "day-first"),
        ("%m/%d/%Y %H:%M", "month-first"),
        ("%m/%d/%Y %H:%M", "%m/%d/%Y %H:%M"),
        ("%d-%m-%y %H:%M", "%d-%m-%y"),
        ("%y/%m/%d %H:%M", "year-first"),
    ],
)
def test_ambiguous_dates_need_a_format(read, pattern, stated):
    two_days = CLEAN[:96]
    with pytest.raises(InputError, match=r"ambiguous.*--date-format"):
        read(dated(pattern, two_days))
    assert_same(read(dated(pattern, two_days), date_format=stated).kw, two_days)


def test_a_pattern_reads_odd_forms_and_leaves_iso_alone(read):
    assert_same(read(dated("%H:%M on %d %m %Y"), date_format="%H:%M on %d %m %Y").kw)
    assert_same(read(TEXT, date_format="%d/%m/%Y %H:%M").kw)


def test_decimal_commas_that_start_late_in_a_file(read):
    frame = pd.DataFrame({"a": 0.0, "b": 0.0}, pd.date_range("2023-06-01", periods=5000, freq="min"))
    frame.iloc[3001] = [1.234, 0.5]
    found = read(frame.to_csv(sep=";", decimal=",", float_format="%g")).kw
    assert np.array_equal(found, frame)


def test_columns_named_load_and_pv_are_chosen_by_kind(read):
    both = pd.DataFrame({"load_kw": CLEAN.h2, "pv_kw": CLEAN.h10})
    assert read(both).kw.to_dict("list") == {"load": CLEAN.h2.tolist()}
    assert read(both, "pv").kw.to_dict("list") == {"pv": CLEAN.h10.tolist()}


def test_a_unit_under_only_one_of_the_columns_that_name_devices(read):
    text = TEXT.replace("h10", "h10\n,-,kW,-")
    assert_same(read(text, known_names=frozenset(CLEAN)).kw)


def test_a_step_that_changes_to_over_an_hour_is_refused(read):
    with pytest.raises(InputError, match="the file has a step of 2 h"):
        read(pd.concat([CLEAN[:48], CLEAN[48::4]]))


def test_meters_that_are_numbers(read):
    numbered = CLEAN.set_axis(["007", "9", "20230101"], axis=1)
    assert_same(read(numbered.to_csv()).kw, numbered)
    long = numbered.melt(var_name="Meter ID", ignore_index=False)
    assert_same(read(long.to_csv().replace(",9,", ",9.0,")).kw, numbered)


def test_pecan_street(read):
    stamps = TIMES.strftime("%Y-%m-%d %H:%M:%S-05")
    sun = CLEAN.h10.where(TIMES.hour > 5, -0.004)
    homes = {
        26: {"grid": CLEAN.h2 - sun - 0.25, "solar": sun, "solar2": 0.25},
        661: {"grid": CLEAN.h2 - sun, "solar": sun},
        1642: {"grid": CLEAN.h2},
        9000: {"use": CLEAN.h2, "gen": sun, "grid": 99.0},
    }
    rows = pd.concat(
        pd.DataFrame({"dataid": home, "localminute": stamps, "air1": np.nan, **circuits})
        for home, circuits in homes.items()
    )
    text = rows.sample(frac=1, random_state=0).to_csv(index=False)
    load, pv = read(text), read(text, "pv")
    assert load.summary["layout"] == "pecan_street"
    assert_same(load.kw, pd.DataFrame({str(home): CLEAN.h2 for home in homes}))
    assert_same(pv.kw, pd.DataFrame({"26": sun + 0.25, "661": sun, "9000": sun}).clip(lower=0))
    assert "no PV: 1642" in remarks(pv.notes)[0]

    rows.iloc[200, rows.columns.get_loc("solar")] = np.nan
    assert len(read(rows).kw) == len(CLEAN) - 1


def ausgrid(series):
    ends = [f"{end // 60 % 24}:{end % 60:02}" for end in range(30, 1441, 30)]
    lines = [
        '"Solar homes, half-hour data",,,',
        ",".join(["Customer,Generator Capacity,Postcode,Consumption Category,date", *ends, "Row Quality"]),
    ]
    for (customer, category), kw in series.items():
        for day, values in kw.groupby(kw.index.date):
            cells = ",".join(map(str, values / 2))
            lines.append(f"{customer},3.78,2076,{category},{day.day}/{day:%m/%Y},{cells},")
    return "\n".join(lines)


def test_ausgrid(read):
    a, b, c = (column for _, column in CLEAN[:96].items())
    text = ausgrid({(10, "GC"): a, (10, "GG"): b, (2, "CL"): b, (2, "GC"): c, (2, "GG"): a})
    load = read(text)
    assert (load.summary["layout"], remarks(load.notes)) == (
        "ausgrid",
        [f"{load.name}: left out 4 rows, of 'GG'."],
    )
    assert_same(load.kw, pd.DataFrame({"2": b + c, "10": a}))
    assert_same(read(text, "pv", unit="kWh").kw, pd.DataFrame({"2": a, "10": b}))
    assert_same(read(text, time_label="start").kw, load.kw)
    assert "taken as 0" in read(ausgrid({(1, "GC"): a, (1, "CL"): b[:48]})).notes[0]
    assert "left out 6 rows, of 'GG', 'XX'" in read(text.replace("CL", "XX")).notes[0]
    for faulty, message in [
        (text.replace(",0:00,", ",note,"), "48 columns"),
        (text.replace("2,3.78,2076,CL", "2,3.78,2076,GC"), "conflicts"),
    ]:
        with pytest.raises(InputError, match=message):
            read(faulty)


def test_measured_files(shared):
    paths = [shared / "data" / f"{kind}_kw.csv.gz" for kind in ("load", "pv")]
    *frames, notes = align(read_profile(paths[0], kind="load"), read_profile(paths[1], kind="pv"))
    assert remarks(notes) == []
    for frame, path in zip(frames, paths, strict=True):
        assert np.array_equal(frame, pd.read_csv(path, index_col=0))


@given(
    watts=arrays(int, st.tuples(st.integers(2, 30), st.integers(1, 4)), elements=st.integers(0, 99_999)),
    minutes=st.sampled_from([1, 5, 7, 15, 60]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    pattern=st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%F %H:%M-04"]),
    long=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_mix_of_forms(tmp_path_factory, watts, minutes, marks, encoding, pattern, long, seed):
    times = pd.date_range(
        "2024-02-28 23:00", periods=len(watts), freq=f"{minutes}min", name="time", unit="ns"
    )
    clean = pd.DataFrame(watts / 1000, times).add_prefix("m")
    rows = clean.melt(var_name="meter", ignore_index=False) if long else clean
    path = tmp_path_factory.mktemp("mix") / "meters.csv"
    rows.sample(frac=1, random_state=seed).to_csv(
        path, sep=marks[0], decimal=marks[1], encoding=encoding, date_format=pattern, float_format="%.4f"
    )
    assert_same(read_profile(path, kind="load").kw, clean)


@given(edits=st.lists(st.tuples(st.integers(0, 400), st.text(',;"\n\r\t-.:09e #é', max_size=3)), max_size=4))
def test_damage_gives_numbers_or_an_input_error(tmp_path_factory, edits):
    text = "\n".join([HEADER, *LINES[-10:]])
    for at, new in edits:
        text = text[:at] + new + text[at + 1 :]
    path = tmp_path_factory.mktemp("damage") / "meters.csv"
    path.write_bytes(text.encode())
    try:
        kw = read_profile(path, kind="load").kw
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(kw.to_numpy()).all()
        assert kw.index.is_monotonic_increasing
