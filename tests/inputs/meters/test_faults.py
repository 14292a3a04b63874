"""Gaps are counted, and faults are named by row and column."""

import gzip
import sys

import pandas as pd
import pytest
from metered import read_profile, remarks

from ccopf.inputs.meters import sheet, sources
from cosim.errors import InputError


def table(*rows, header="time,a,b"):
    """Rows at one a minute; None stands for a missing row."""
    lines = [f"2023-06-20 10:{minute:02},{row}" for minute, row in enumerate(rows) if row is not None]
    return "\n".join([header, *lines, ""])


@pytest.fixture
def read(tmp_path):
    path = tmp_path / "meters.csv"

    def read(content, kind="load", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profile(path, kind=kind, **options)

    return read


@pytest.mark.parametrize("marker", ["", " ", "NA", "n/a", "#N/A", "null", "NULL ", "-", "NaN", "nan"])
def test_gaps_are_dropped_and_counted(read, marker):
    profile = read(table("1,2", f"3,{marker}", "5,6", None, "7,8"))
    assert profile.kw.to_numpy().tolist() == [[1, 2], [5, 6], [7, 8]]
    assert "meters.csv: dropped 2 of 5 times" in remarks(profile.notes)[0]
    assert "1 with no row; 1 with no reading for b (1)" in remarks(profile.notes)[0]


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999", "x", "True", "1 kW", "1_0"])
def test_a_non_number_is_an_error(read, cell):
    with pytest.raises(InputError, match=r"row 3, column 'b'.*an empty cell marks a gap"):
        read(table("1,2", f"3,{cell}", "5,6"))


def test_all_faults_come_at_once(read):
    text = "title\n\n" + table("x,2", "3,4,5", "5,y", "1,1", "1,1") + "soon,1,2\n2023-06-20 10:03,1,9\n"
    with pytest.raises(InputError) as caught:
        read(text)
    places = [line.split(":")[0].strip() for line in str(caught.value).splitlines()[1:]]
    assert places == [
        "row 4, column 'a'",
        "row 5",
        "row 6, column 'b'",
        "row 9, column 'time'",
        "row 10, column 'b'",
    ]
    assert "9 conflicts with 1 in its duplicate, row 7" in str(caught.value)


def test_many_faults_are_counted(read):
    with pytest.raises(InputError, match=r"(?s)100 faults.*and 70 more"):
        read(table(*["1x,2x"] * 50))


REFUSED = {
    "is empty": "\n",
    "no readings": table(),
    "every cell is empty": table(",", ","),
    "only one time": table("1,2"),
    "no header": table("1.5,2", "3,4", header=""),
    "2 columns have this name": table("1,2", "3,4", header="time,a,A"),
    "'column 2', 'b' differ in kind": table("1,2", "3,4", header="time,,b"),
    "row 2, column 'time': 'oops'": table("1,2", "3,4", "5,6", header="time,a,b\noops,1.5,2"),
    "'2023-02-30 10:00' is not a date": table("1,2", "3,4") + "2023-02-30 10:00,1,2",
    "row 4, column 'time': the time is missing": table("1,2", "3,4") + ",1,2\n2023-06-20 10:02,1,2",
    "row 4, column 'time': only some times": table("1,2", "3,4") + "2023-06-20 10:02Z,1,2",
    "off the file's regular step": table(*["1,2"] * 9) + "2023-06-20 10:09:20,1,2",
    "meter b has a step of 2 min": table(*["1,2", "1,"] * 15),
    "no time at which every meter": table("1,", "1,", ",2", ",2"),
    "may be 1234 or 1.234": table('"1,234",2', "987,4"),
    "quote is never closed": table("1,2", '"3,4', "5,6"),
    "each may be the reading": table("m,1,2", "m,3,4", header="time,meter,x,y"),
    "the meter's name is missing": table("m,1", ",3", "m,2", header="time,meter,kw"),
    "which rows of 'unit' hold the load": table("m,1,W", "m,3,kW", header="time,meter,value,unit"),
    "save it as .xlsx": b"\xd0\xcf\x11\xe0",
    "cannot be read as Excel": b"PK\x03\x04",
    "cannot be read as Parquet": b"PAR1\0",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_unreadable_times_are_faults_where_the_columns_name_devices(read):
    with pytest.raises(InputError, match=r"(?s)2 faults.*row 2, column 'time'"):
        read("time,a (kW)\n1 Foo,1\n2 Foo,2\n", known_names=frozenset("a"))


def test_wrong_options(read):
    text = table("1,2", "3,4", header="time,a (W),b (W)")
    with pytest.raises(InputError, match="in W, but --pv-unit is kW"):
        read(text, "pv", unit="kW")
    with pytest.raises(InputError, match="--date-format 'soon' is not understood"):
        read(text, date_format="soon")


def test_signs(read):
    pv = read(table("-0.004,0", "3,4"), "pv")
    assert pv.kw["a"].tolist() == [0, 3]
    assert "(1 readings" in remarks(pv.notes)[0]
    with pytest.raises(InputError, match=r"a \(-3 kW at 2023-06-20 10:01, row 3\).*sign convention"):
        read(table("0,0", "-3,4"), "pv")
    load = read(table("0,0", "-3,4"))
    assert load.kw["a"].tolist() == [0, -3]
    assert "negative load" in remarks(load.notes)[0]


def test_in_a_frame_nan_is_a_gap_and_inf_a_fault():
    frame = pd.DataFrame({"a": [1, None, 3]}, pd.date_range("2023-06-01", periods=3, freq="h"))
    assert read_profile(frame, kind="pv").kw["a"].tolist() == [1, 3]
    with pytest.raises(InputError, match="the PV table, row 2, column 'a'"):
        read_profile(frame.fillna(float("inf")), kind="pv")
    with pytest.raises(InputError, match="no column of times"):
        read_profile(frame.reset_index(drop=True), kind="pv")


@pytest.mark.parametrize(("module", "extra"), [("pyarrow.parquet", "parquet"), ("openpyxl", "excel")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, extra):
    path = tmp_path / "meters.xlsx"
    getattr(pd.DataFrame({"a": [1]}), f"to_{extra}")(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read_profile(path, kind="load")


def test_size_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="unpacks to more than"):
        read(gzip.compress(b"0" * 10**7, mtime=0) * 1000)
    monkeypatch.setattr(sheet, "MAX_READINGS", 20)
    with pytest.raises(InputError, match="past the limit of 20 cells"):
        read(table(*["1,2"] * 10))
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 20)
    with pytest.raises(InputError, match="is past the limit"):
        read(table(*["1,2"] * 10))
