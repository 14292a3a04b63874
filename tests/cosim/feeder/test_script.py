"""A feeder file is data: we read it as OpenDSS does, and it can neither write a file nor load a library."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.feeder.script import ScriptReader

BASE = (plain.CASES / "base.inc").read_text()


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def ours(path):
    reader = ScriptReader()
    reader.read_file(path)
    return reader.compiled()[1]


def circuit(dss):
    """Every property of every element, but the names of data files, and the options that shape a solution."""
    found = {}
    for kind in ("LoadShape", "XYCurve", "Line", "Load", "PVSystem", "Generator", "Vsource"):
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.ActiveClass.Name(name)
            for prop in dss.Element.AllPropertyNames():
                if not prop.endswith("File"):
                    dss.Text.Command(f'? "{kind}.{name}.{prop}"')
                    found[kind, name, prop] = dss.Text.Result()
    for option in ("LoadMult", "NormVMinPU", "NormVMaxPU", "GenMult", "VoltageBases", "ControlMode"):
        dss.Text.Command(f"Get {option}")
        found[option] = dss.Text.Result()
    return found


def assert_read_alike(path):
    engine, dss = ours(path), plain.engine(path)
    assert circuit(engine.dss) == circuit(dss)
    dss("Clear")


@pytest.mark.parametrize("inner", ["Compile deep/n.dss", "cd deep", "Redirect deep/n.dss"])
@pytest.mark.parametrize(("outer", "kw"), [("Compile", 2), ("Redirect", 1)])
def test_the_folder_after_a_nested_file_is_opendsss(tmp_path, outer, inner, kw):
    files = {f"{folder}e.dss": f"Load.town.kw={i}" for i, folder in enumerate(["", "sub/", "sub/deep/"], 1)}
    write(tmp_path, files | {"sub/c.dss": inner.replace("cd ", f"cd {tmp_path}/sub/"), "sub/deep/n.dss": ""})
    path = plain.tiny(tmp_path, f"{outer} sub/c.dss\nRedirect e.dss")
    assert cosim.Feeder(path).loads.at["town", "kw"] == kw
    assert_read_alike(path)


@pytest.mark.parametrize(
    "text",
    [
        "New LoadShape.s npts=2 cs=shape.csv",
        "New LoadShape.s npts=2 pq=both.csv",
        "New LoadShape.s npts=2 mult=(sn=shape.sng) qmult=[d=shape.dbl]",
        "New LoadShape.s npts=2 stddev=0.1 shape.csv",
        "New LoadShape.s npts=2\n~ mult=(file='both.csv', col=2) act=n",
        "New LoadShape.s npts=2\nLoadShape.s.cs=shape.csv",
        "Set Data={folder}/sub\nRedirect more.dss",
        "var @a=sub/more.dss\nvar @b=@a\nRedirect @b",
        "var @a=sub/more @b=@a.dss\nRedirect @b",
        "var @my-file=shape.csv\nNew LoadShape.s npts=2 mult=(file=@my-file)",
        "var @k=7 @twice=(@k 2 *) @bus=a\nEdit Load.town kw=@twice kvar=(pi) bus1=@bus.2",
        "var @k=7\nNew LoadShape.s npts=2 mult=[1 @k]",
        "Select Line.first\nSolve\nMore length=9",
        "Set class=load object=town\n~ kw=3\ntown.kvar=4\nkv=7.1 5",
        "Edit Load.town kw=3 yearly='' kvar=8",
        "Edit Circuit.tiny pu=2\n~ kva=310",
        "Clear\nNew Circuit.again 4.16 1.03",
    ],
)
def test_spellings_that_opendss_takes_are_read_as_it_reads_them(tmp_path, text):
    write(tmp_path, {"shape.csv": "1\n2\n", "both.csv": "1,3\n2,4\n", "sub/more.dss": "Load.town.kw=7"})
    np.array([3, 4], "float32").tofile(tmp_path / "shape.sng")
    np.array([5, 6], "float64").tofile(tmp_path / "shape.dbl")
    assert_read_alike(plain.tiny(tmp_path, text.replace("{folder}", str(tmp_path)), bases=""))


@pytest.mark.parametrize(
    "revive",
    [
        "~ enabled=yes",
        "Enable InvControl.own",
        "BatchEdit InvControl..* en=y",
        "own.enabled=yes",
        "Enable InvControl.*",
    ],
)
def test_an_inverter_control_is_read_however_it_is_enabled(tmp_path, revive):
    control = f"""New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[0.2 0.2]
        "n" o=invcontrol.own mode=voltwatt voltwatt_curve=c enabled=no
        {revive}"""
    feeder = cosim.Feeder(plain.tiny(tmp_path, control, "Set VoltageBases=[12.47]\nCalcV\nSolve"))
    assert feeder.inverters.at["roof", "kw"] == pytest.approx(140)
    limited = plain.tiny(tmp_path, "Edit PVSystem.roof irradiance=0.2")
    expected = plain.per_unit(plain.engine(limited, commands=plain.WIDE_BAND))
    run = cosim.simulate(feeder, pd.DataFrame(index=[0]))
    assert run.voltage_pu.at[0, "b.2"] == pytest.approx(expected["b.2"], abs=2e-5)


@pytest.mark.parametrize(
    "text",
    [
        "New Generator.g bus1=b userm=own.so",
        "New Generator.g bus1=b\n~ 'ShaftM'=own.so",
        "New Generator.g bus1=b\nGenerator.g.usermodel=own.so",
        "New Generator.g bus1=b\nSolve\nuserm=own.so",
        "New Generator.g bus1=b D=1 own.so",
        "New Storage.g bus1=b dynad=nonesuch.so",
        "var @lib=own.so @kind=PVSystem\nBatchEdit @kind..* UserModel=@lib",
        "New Capacitor.c bus1=b\nNew CapControl.g capacitor=c element=line.first u=own.so",
    ],
)
def test_a_library_is_refused_by_name(tmp_path, text):
    with pytest.raises(cosim.InputError, match=r"tiny.dss, line \d+: a user-written model \(\w+=\w+.so of"):
        cosim.Feeder(plain.tiny(tmp_path, text))


def test_commands_given_in_python_are_screened_too(tmp_path):
    path, target = plain.tiny(tmp_path, ""), tmp_path / "made.csv"
    feeder = cosim.Feeder(path, commands=["Solve\nLoad.town.kw=9", f'Export voltages "{target}"'])
    assert feeder.loads.at["town", "kw"] == 9
    assert not target.exists()


def test_a_faulty_command_given_in_python_takes_nothing_from_the_master_file(tmp_path):
    path = plain.tiny(tmp_path, "Edit Load.town kw=9", bases="")
    feeder = cosim.Feeder(path, commands=["New Monitor.m element=Line.absent", "Edit Load.town kvar=7"])
    engine = feeder.master.start()
    assert circuit(engine.dss) == circuit(plain.engine(path))


def test_what_is_skipped_is_named_once_with_its_place(tmp_path):
    text = "Solve\nsho v\nShow currents\nSet LoadMult=0.5 Par=yes\nNew LoadShape.s npts=1 mult=[1] act=d"
    feeder = cosim.Feeder(plain.tiny(tmp_path, text))
    assert feeder.notes == [
        "These commands do not define the circuit, and are skipped: Show (tiny.dss, line 10), "
        "Set parallel (tiny.dss, line 12), LoadShape Action=d (tiny.dss, line 13)."
    ]
    assert feeder.loads.at["town", "kw"] == 250


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Frobnicate", "line 9: 'Frobnicate' is not a command"),
        ("New town kw=3", "line 9: New needs an element as Class.name"),
        ("Set Colour=red", "line 9: OpenDSS says.*Colour"),
        ("Redirect " + "x" * 5000, "line 9: the file 'x+' is not found"),
    ],
    ids=["verb", "class", "option", "long name"],
)
def test_what_opendss_would_not_take_is_refused(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Feeder(plain.tiny(tmp_path, text))


# Each command is its verb and its (name, value) arguments. After a "|" a word may be cut short; a name that
# ends in "?" may be left out, because it is the next in OpenDSS's order.
MODELLING = [
    [
        "n|ew",
        ("o|bject?", "Load.x{n}"),
        ("ph|ases?", "1"),
        ("bus|1?", "a.2"),
        ("kv?", "7.2"),
        ("kw?", "3 4 *"),
    ],
    ["e|dit", ("o|bject?", "Load.town"), ("kva|r", "12"), ("vmin|pu", "0.8"), ("vmax|pu?", "1.2")],
    ["n|ew", ("", "LoadShape.s{n}"), ("n|pts?", "2"), ("i|nterval?", "1"), ("c|svfile", "day one.csv")],
    ["n|ew", ("", "LoadShape.t{n}"), ("n|pts?", "2"), ("q|mult", "file=[day one.csv]"), ("m|ult", "1, 2")],
    ["bat|chedit", ("", "PVSystem..*"), ("irr|adiance", "0.25"), ("pm|pp?", "111")],
    ["di|sable", ("", "Load.town")],
    ["set", ("loadmu|lt", "0.5"), ("normvmi|npu?", "0.9"), ("normvma|xpu?", "1.1")],
    ["set", ("voltageb|ases", "12.47 0.48"), ("genm|ult", "2")],
    ["red|irect", ("", "more.dss")],
]
WRITING = [
    [["solve"], ["ex|port", ("", "voltages"), ("", "{out}/made.csv")]],
    [["sa|ve", ("c|lass?", "circuit"), ("d|ir", "{out}/saved")]],
    [
        ["set", ("da|tapath", "{out}")],
        ["n|ew", ("", "LoadShape.u{n}"), ("", "1"), ("m|ult", "1"), ("a|ction", "d|blsave")],
    ],
    [["n|ew", ("", "LoadShape.{up}/v{n}"), ("", "1"), ("m|ult", "1"), ("a|ction", "s|ngsave")]],
    [["n|ew", ("", "TShape.{up}/w{n}"), ("", "1"), ("t|emp", "1"), ("a|ction", "d|blsave")]],
    [
        ["set", ("cas|ename", "{up}/case"), ("dem|andinterval", "yes")],
        ["solve", ("mode", "d|aily"), ("num|ber", "1")],
    ],
    [["cd", ("", "{out}")], ["set", ("rec|order", "yes"), ("tracec|ontrol", "yes"), ("q|uerylog", "yes")]],
    [["n|ew", ("", "Generator./{up}/g{n}"), ("bus|1", "b"), ("deb|ugtrace", "yes")]],
    [
        ["n|ew", ("", "EnergyMeter.{up}/m{n}"), ("", "Line.first")],
        ["solve"],
        ["m|ore", ("a|ction", "z|onedump")],
    ],
    [
        ["solve"],
        ["solve", ("mode", "h|armonics")],
        ["solve", ("mode", "dy|namic")],
        ["set", ("mode", "snap")],
    ],
    [["al|ignfile", ("", "{out}/../feeder/more.dss")], ["cv|rtloadshapes"], ["du|mp"]],
]


@st.composite
def spelt(draw, command, **fields):
    """The lines of one command, with any abbreviation, letter case, quotes, separators and variables."""
    lines = []

    def word(text):
        start, _, optional = text.partition("|")
        return start + optional[: draw(st.integers(0, len(optional)))]

    def token(text, variable=True):
        pairs = [pair for pair in ('""', "''", "()", "[]", "{}") if pair[1] not in text]
        pair = draw(st.sampled_from(pairs + [("", "")] * (3 * (not set(text) & set(" ,=")))))
        text = pair[0] + text + pair[1]
        if variable and "*" not in text and draw(st.integers(0, 4)) == 0:
            lines.append(f"var @v-{len(lines)}={text}")
            return f"@V-{len(lines) - 1}"
        return text

    case = st.sampled_from([str.lower, str.upper, str.title])
    parts = [token(draw(case)(word(command[0])))]
    for name, value in command[1:]:
        value = token(word(value).format(**fields))
        if name and not (name.endswith("?") and draw(st.booleans())):
            name = token(draw(case)(word(name.rstrip("?"))), variable=False)
            value = name + draw(st.sampled_from(["=", " = ", "=\t"])) + value
        parts.append(value)
    line = draw(st.sampled_from([" ", "\t", ", ", ","])).join(parts)
    return [*lines, line + draw(st.sampled_from(["", " ! Export v", "// usermodel=x"]))]


def script(data, commands, **fields):
    lines = (data.draw(spelt(command, n=n, **fields)) for n, command in enumerate(commands))
    return "\n".join(line for group in lines for line in group)


@settings(max_examples=60)
@given(st.data())
def test_however_a_command_is_spelt_our_reading_is_opendsss(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("spelt")
    text = script(data, data.draw(st.lists(st.sampled_from(MODELLING), min_size=1, max_size=6)))
    write(folder, {"day one.csv": "0.5\n0.75\n", "more.dss": "Line.first.length=7"})
    assert_read_alike(plain.tiny(folder, text, bases=""))


@settings(max_examples=120)
@given(st.data())
def test_however_a_command_is_spelt_nothing_is_written(tmp_path_factory, data):
    """Our engines' own folders are watched too: a file in one could have been steered out of it."""
    root = tmp_path_factory.mktemp("watched")
    write(root, {"feeder/more.dss": "Load.town.kw=7", "out/mine.txt": "", "engines/mine.txt": ""})
    before, commands = set(root.rglob("*")), data.draw(st.sampled_from(WRITING))
    text = BASE.replace("Circuit.tiny", "Circuit.../out/tiny") + script(
        data, commands, out=root / "out", up="../out"
    )
    (path := root / "feeder" / "master.dss").write_text(text)
    working, tempfile.tempdir = Path.cwd(), str(root / "engines")
    os.chdir(root / "out")
    try:
        engine = ours(path)
        assert engine.solve()
        written = {entry for entry in root.rglob("*") if not entry.name.startswith("cosim-")}
    finally:
        os.chdir(working)
        tempfile.tempdir = None
    assert written == before | {path}
