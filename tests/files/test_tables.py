import gzip
import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccopf.files import text as text_files
from ccopf.files.safe_csv import csv_text, unguard
from ccopf.files.tables import read_table
from ccopf.files.text import read_text
from cosim.errors import InputError

CLEAN = "name,kvar\ncafé,1.5\n007,-2.25\nNA,1200\n"
EXPECTED = {"name": ["café", "007", "NA"], "kvar": [1.5, -2.25, 1200.0]}


@pytest.fixture
def read(tmp_path):
    def read(content, **columns):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **{"text": ["name"], "numbers": ["kvar"], **columns})

    return read


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tab": CLEAN.replace(",", "\t"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": 'name,kvar\ncafé,"1,5"\n007,"−2,25"\nNA,"1.200,0"\n',
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "titles and empty rows": "Setpoints; name\n\n" + CLEAN.replace("\n", "\n,\n"),
    "case, order and more columns": " KVAR ,note,Name\n1.5,x, café\n-2.25,,007\n1200,,NA\n",
    "comment and repeated header": CLEAN.replace("007", "# checked\nname,kvar\n007"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    assert read(FORMS[form]).to_dict("list") == EXPECTED


def test_another_script_in_its_windows_code_page(read):
    names = ["Подстанция северная", "Жилой дом у реки"]
    content = "name,kvar\n" + "".join(f"{name},1\n" for name in names)
    assert read(content.encode("cp1251"))["name"].tolist() == names


def test_index_is_the_line_number(read):
    assert read("title\n\nname,kvar\na,1\n\nb,2\n").index.tolist() == [4, 6]


def test_optional_columns_may_be_absent_or_blank(read):
    frame = read("name,kvar\n,\na,\n,2\n", numbers=["kvar", "kw"], optional=["name", "kvar", "kw"])
    assert list(frame) == ["name", "kvar"]
    assert frame["name"].tolist() == ["a", ""]
    assert math.isnan(frame["kvar"].iloc[0])


def test_all_faults_come_at_once(read):
    with pytest.raises(InputError) as caught:
        read("name,kvar\na,x\n,1\nc,nan\nd,1,5\ne,1e999\n")
    for place in ("5 faults", "row 2, column 'kvar'", "row 3, column 'name'", "row 4", "row 5: 3 cells"):
        assert place in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("name,kw\na,1\n", "no column kvar; row 1 holds 'name', 'kw'"),
        ("name,kvar,KVAR\na,1,2\n", "more than one column is named kvar"),
        ('name,kvar\na,"1,234"\n', "may be 1234 or 1.234"),
        ("name;kvar\na;1.234\nb;987\n", "may be 1234 or 1.234"),
        ("name;kvar\na;1.234\nb;0,5\n", "may be 1234 or 1.234"),
        ('name,kvar,note\na,1,"x\nb,2,y\n', "quote runs on"),
        ("name,kvar\néèà,1\n".encode() + b"\xe9,2\n", "row 3: a character is not UTF-8"),
        (b"PK\x03\x04", "unpack it, or save it as text"),
        (b"name,kvar\na,1\0\n", "zero bytes"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
    ],
)
def test_refusals_say_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_missing_file_folder_and_size(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"none\.csv does not exist"):
        read_text(tmp_path / "none.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    monkeypatch.setattr(text_files, "MAX_TABLE_BYTES", 1000)
    for content in (b"x" * 2000, gzip.compress(b"x" * 2000, mtime=0)):
        (tmp_path / "big").write_bytes(content)
        with pytest.raises(InputError, match="limit"):
            read_text(tmp_path / "big")


def test_formulas_are_guarded_and_numbers_are_not():
    frame = pd.DataFrame({"=a": ["=1+1", "'@x", "a;=b"], "b": [-1.5, math.nan, 0.1], "c": [-1, 2, 3]})
    assert csv_text(frame) == "'=a,b,c\n'=1+1,-1.5,-1\n''@x,,2\n\"a;=b\",0.1,3\n"
    assert [unguard(cell) for cell in ("'=1", "''@x", "'plain")] == ["=1", "'@x", "'plain"]


NAMES = st.text("ab0é'\"=+-@,;.# ", min_size=1).map(str.strip).filter(bool)


@given(rows=st.lists(st.tuples(NAMES, st.floats(allow_nan=False, allow_infinity=False)), max_size=8))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("table") / "out.csv"
    path.write_bytes(csv_text(pd.DataFrame(rows, columns=["name", "kvar"])).encode())
    frame = read_table(path, text=["name"], numbers=["kvar"])
    assert list(frame.itertuples(index=False, name=None)) == rows
