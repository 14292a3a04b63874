"""Moves that a user gives, against feeder files that were written with them already made."""

import re

import numpy as np
import pandas as pd
import pytest
import rephased
import unbroken
from click.testing import CliRunner
from rephased import Branch, customer, lateral

import ccopf
from ccopf.cli import main

SUN = "yearly=sun %cutin=0 %cutout=0"
CENTRE_TAP = f"""
~ kvas=[150 150 150] xhl=2 xht=2 xlt=1.4
New Line.drop bus1=pole.1.2 bus2=home.1.2 phases=2 r1=0.2 x1=0.05 r0=0.4 x0=0.1 length=0.02
New Load.lights bus1=home.1 phases=1 kv=0.12 kw=20 yearly=use
New Load.oven bus1=home.1.2 phases=1 kv=0.24 kw=90 yearly=work
New PVSystem.home bus1=home.1.2 phases=1 kv=0.24 kva=66 pmpp=60 {SUN}
"""
VOLT_WATT = """
New XYCurve.vw npts=4 xarray=[0.5 1.0 1.05 1.5] yarray=[1 1 0.2 0.2]
New InvControl.c mode=voltwatt voltwatt_curve=vw ActivePChangeTolerance=0.0001
"""
KINDS = {
    "a lateral": (lateral("x", "end", 1, 400), (3,)),
    "a lateral that is written towards its source": (
        Branch(
            "Line.x",
            (1,),
            lateral("x", "end", 1, 400).text.replace("bus1=end.{p} bus2=x", "bus2=end.{p} bus1=x"),
        ),
        (2,),
    ),
    "a fused lateral with a regulator, a capacitor and PV": (
        Branch(
            "Line.fuse",
            (1,),
            """New Line.fuse bus1=end.{p} bus2=fused.{p} phases=1 switch=yes
            New Transformer.boost phases=1 buses=[fused.{p} high.{p}] kvs=[7.2 7.2] kvas=[900 900] xhl=0.1
            New RegControl.boost transformer=boost winding=2 vreg=123 band=2 ptratio=60
            New Capacitor.x bus1=high.{p} phases=1 kv=7.2 kvar=100
            """
            + lateral("x", "high", 1, 400).text
            + customer("y", "x", 1, 50, 200).text,
        ),
        (2,),
    ),
    "a two-phase lateral": (
        Branch(
            "Line.x",
            (1, 3),
            """New Line.x bus1=end.{p}.{q} bus2=x.{p}.{q} phases=2 r1=0.6 x1=0.6 r0=1 x0=1.5 length=1
            New Load.x bus1=x.{p} phases=1 kv=7.2 kw=300 yearly=use
            New Load.across bus1=x.{p}.{q} phases=1 conn=delta kv=12.47 kw=200 yearly=work
            """,
        ),
        (3, 2),
    ),
    "a centre-tapped transformer": (
        Branch(
            "Transformer.x",
            (1,),
            "New Transformer.x phases=1 windings=3 buses=[end.{p} pole.1.0 pole.0.2] kvs=[7.2 0.12 0.12]"
            + CENTRE_TAP,
        ),
        (3,),
    ),
    "a transformer between two phases": (
        Branch(
            "Transformer.x",
            (1, 2),
            "New Transformer.x phases=1 windings=3 buses=[end.{p}.{q} pole.1.0 pole.0.2] "
            "conns=[delta wye wye] kvs=[12.47 0.12 0.12]" + CENTRE_TAP,
        ),
        (3, 1),
    ),
    "a transformer whose second winding is its primary": (
        Branch(
            "Transformer.x",
            (1,),
            "New Transformer.x phases=1 buses=[shed.1 end.{p}] kvs=[0.231 7.2] kvas=[200 200] xhl=2\n"
            "New Load.x bus1=shed.1 phases=1 kv=0.231 kw=150 yearly=use\n",
        ),
        (2,),
    ),
    "the customers on a node, with their PV and a generator": (
        Branch(
            "Load.x",
            (1,),
            customer("x", "end", 1, 200, 150).text
            + customer("y", "end", 1, 100, shape="work").text
            + "New Generator.x bus1=end.{p} phases=1 kv=7.2 kw=40 pf=1 yearly=work\n",
        ),
        (3,),
    ),
    "a customer between two phases": (
        Branch(
            "Load.across",
            (2, 3),
            "New Load.across bus1=end.{p}.{q} phases=1 conn=delta kv=12.47 kw=400 yearly=use\n",
        ),
        (1, 2),
    ),
    "a customer whose bus names no node": (
        Branch("Load.x", (1,), "New Load.x bus1=end.{p} phases=1 kv=7.2 kw=300 yearly=use\n"),
        (2,),
    ),
    "a customer under Volt-Watt": (
        Branch("Load.x", (1,), customer("x", "end", 1, 100, 900).text + VOLT_WATT),
        (3,),
    ),
    "a customer on a four-wire street": (
        Branch("Load.x", (1,), rephased.STREET + customer("x", "far", 1, 25, 15, 0.231, ".4").text),
        (2,),
    ),
    "a spur with two phases and a neutral": (
        Branch(
            "Line.x",
            (1, 2),
            rephased.STREET
            + """New Line.x bus1=far.{p}.{q}.4 bus2=x.{p}.{q}.4
            ~ phases=3 r1=0.5 x1=0.1 r0=0.8 x0=0.4 length=0.03
            New Load.x bus1=x.{p}.4 phases=1 kv=0.231 kw=25 yearly=use
            New Load.y bus1=x.{q}.4 phases=1 kv=0.231 kw=5 yearly=work
            """,
        ),
        (3, 1),
    ),
    "a two-wire service from a four-wire street": (
        Branch(
            "Line.x",
            (3,),
            rephased.STREET
            + "New Line.x bus1=far.{p}.4 bus2=x.{p}.4 phases=2 r1=0.5 x1=0.1 r0=0.5 x0=0.1 length=0.03\n"
            + customer("x", "x", 3, 25, 15, 0.231, ".4").text,
        ),
        (1,),
    ),
}
BETWEEN_PHASES = ["works", "oven", "across"]
"""The loads whose own voltage is not among those monitored."""
OTHERS = [customer("a", "mid", 2, 300, 100), lateral("b", "mid", 3, 200)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_move_gives_what_a_file_with_that_move_does(tmp_path, kind):
    branch, phases = KINDS[kind]
    moves = {branch.element: phases}
    path = rephased.feeder(tmp_path, [*OTHERS, branch])
    if "names no node" in kind:
        path.write_text(path.read_text().replace("bus1=end.1 ", "bus1=end "))
    written = rephased.run(rephased.feeder(tmp_path, [*OTHERS, branch], moves, name="moved.dss"))
    result = rephased.study(path).validate(rephased.as_table(moves))
    tolerance = 2e-3 if "Control" in branch.text else 2e-5  # controls settle only so far

    assert result.details["audit"]["agrees"] and rephased.as_phases(result) == moves
    figures, today = result.details["out_of_sample"], result.details["baselines"]["today"]
    assert figures["vuf_total_pct"] == pytest.approx(written.vuf_pct.mean().sum(), rel=5 * tolerance)
    assert figures["vuf_total_pct"] != pytest.approx(today["vuf_total_pct"], rel=0.02)
    assert figures["head_mean_amps"] == pytest.approx(written.head_amps.mean(axis=0), rel=5 * tolerance)
    assert figures["head_peak_amps"] == pytest.approx(written.head_amps.max(axis=0), rel=5 * tolerance)
    mean_volts = (result.nodes["out_mean_pu"] * result.nodes["base_volts"]).to_numpy()
    for volts in written.volts.drop(columns=BETWEEN_PHASES, errors="ignore").mean():
        assert np.abs(mean_volts / volts - 1).min() < tolerance

    folder = result.save(tmp_path / "result")
    for script in ("apply.dss", "moves.dss"):
        np.testing.assert_allclose(rephased.run(path, folder / script).volts, written.volts, rtol=tolerance)


FIXED = """
New Transformer.bank1 phases=1 bank=pair buses=[end.1 left.1] kvs=[7.2 0.231] kvas=[50 50]
New Transformer.bank2 phases=1 bank=pair buses=[end.2 right.1] kvs=[7.2 0.231] kvas=[50 50]
New Load.left bus1=left.1 phases=1 kv=0.231 kw=10
New Load.right bus1=right.1 phases=1 kv=0.231 kw=10
New Transformer.open1 phases=1 buses=[end.1 shop.1] kvs=[7.2 0.231] kvas=[50 50]
New Transformer.open2 phases=1 buses=[end.2 shop.2] kvs=[7.2 0.231] kvas=[50 50]
New Load.shop bus1=shop.1.2 phases=1 kv=0.4 kw=10
New Line.ring1 bus1=mid.3 bus2=ring.3 phases=1 length=2
New Line.ring2 bus1=ring.3 bus2=end.3 phases=1 length=2 enabled=no
New Load.ring bus1=ring.3 phases=1 kv=7.2 kw=10
New Line.tied bus1=mid.1 bus2=tied.1 phases=1
New Load.tied bus1=tied.1 phases=1 kv=7.2 kw=10
New Line.tie bus1=end.1 bus2=Tied_OPEN.1 phases=1 switch=yes
New Line.loose bus1=mid.1 bus2=loose.1 phases=1
New Load.loose bus1=loose.1 phases=1 kv=7.2 kw=10
New Line.stub bus1=loose.1 bus2=nowhere.1 phases=1 switch=yes
New Line.spare bus1=end.2 bus2=spare.2 phases=1
New Line.sensed bus1=end.2 bus2=sensed.2 phases=1
New Load.sensed bus1=sensed.2 phases=1 kv=7.2 kw=10
New Capacitor.bank bus1=end kv=12.47 kvar=150
New CapControl.bank capacitor=bank element=Line.sensed type=voltage ptratio=60 on=100 off=140
"""
CENTRE_TAPPED = KINDS["a centre-tapped transformer"][0]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    namesake = Branch("Line.a", (1,), lateral("a", "end", 1, 300).text.replace("Load.a", "Load.far"))
    branches = [*OTHERS, namesake, CENTRE_TAPPED]
    folder = tmp_path_factory.mktemp("mixed")
    return rephased.study(rephased.feeder(folder, branches, more=FIXED, regulators=unbroken.REGULATORS))


def test_check_counts_what_can_move(mixed):
    path = mixed.settings.feeder
    assert ccopf.check_feeder(path)["movable"] == {"lateral": 2, "transformer": 1, "customers": 1}
    assert ccopf.check_feeder(path, keep="load.OVEN, b")["movable_branches"] == 2
    assert re.search("Can change phase +4 branches", CliRunner().invoke(main, ["check", str(path)]).output)
    with pytest.raises(ccopf.InputError, match=r"--keep.*'line\.bb'.*line\.b"):
        ccopf.check_feeder(path, keep="Line.bb")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Line.bb,,,1", r"no line, transformer or device 'Line\.bb'.*line\.b"),
        ("a,,,1", r"may be .*Line\.a.*with its class"),
        ("Line.b,,,4", "cannot move to '4'; give one of the phases 1, 2.* 3 of bus mid"),
        ("Line.b,,,1.2", "cannot move to '1.2'"),
        ("Line.b,,,0", "cannot move to '0'"),
        ("Line.b,end,,1", "hangs from bus mid"),
        ("Line.b,,2,1", "has Line.b on 3, not '2'"),
        ("Line.a,,,3", "an earlier row moves it to 2"),
        ("Load.oven,,,2", "all that Transformer.x feeds"),
        ("Line.trunk,,,2", "three phases"),
        ("Load.works,,,2", "three phases"),
        ("Transformer.reg1,,,2", "cannot move"),
        ("Transformer.bank1,,,3", "the bank 'pair'"),
        ("Transformer.open1,,,3", "a bank or a loop"),
        ("Line.ring1,,,1", "a bank or a loop"),
        ("Line.tied,,,2", "a loop, which Line.tied, Line.tie join"),
        ("Line.loose,,,2", "Line.stub leads nowhere"),
        ("Line.spare,,,1", "feeds no customer"),
        ("Line.sensed,,,1", "CapControl.bank would then measure another phase"),
    ],
)
def test_a_move_that_cannot_be_made_is_refused_with_its_row(mixed, tmp_path, row, words):
    (tmp_path / "own.csv").write_text(f"element,bus,was,value\nLine.a,end,1,2\n{row}\n")
    with pytest.raises(ccopf.InputError, match=rf"(?s)own\.csv.*(row|line) 3.*{words}"):
        mixed.validate(tmp_path / "own.csv")


def test_moves_are_read_as_people_write_them(mixed, tmp_path):
    text = "Element;Value;Note\r\nLINE.A;B;first\r\nPVSystem.a;1.0;\r\nx;c;\r\nLine.b;3;as it is\r\n"
    (tmp_path / "own.csv").write_text(text, encoding="utf-8-sig")
    result = mixed.validate(tmp_path / "own.csv")
    assert rephased.as_phases(result) == {"Line.a": (2,), "Load.a": (1,), "Transformer.x": (3,)}
    warnings = "\n".join(result.details["warnings"])
    assert "these move too: Load.a" in warnings and "Line.b is on 3 already" in warnings
    assert result.details["settings"]["controls"] == "active"


def test_the_audit_catches_a_script_that_lacks_a_small_move(tmp_path, monkeypatch):
    study = rephased.study(rephased.feeder(tmp_path, [*OTHERS, customer("tiny", "end", 1, 0.01)]))
    monkeypatch.setattr("cosim.export.apply.move_commands", lambda moves: [])
    result = study.validate(pd.DataFrame({"element": ["Load.tiny"], "value": [2]}))
    assert "Load.tiny is on end.1 after apply.dss" in result.verdict
    assert result.verdict.startswith("Do not deploy")


@pytest.mark.parametrize(
    "more",
    [
        "New Vsource.spare bus1=spare basekv=12.47\n"
        "New Line.tie bus1=end bus2=spare switch=yes\nOpen Line.tie 1",
        "New Load.other_feeders bus1=head kv=12.47 kw=3000\nNew EnergyMeter.breaker element=Line.trunk",
    ],
    ids=["a second source behind an open tie", "a meter past other feeders"],
)
def test_the_head_is_where_the_feeder_is_measured(tmp_path, more):
    path = rephased.feeder(tmp_path, OTHERS, more=more)
    result = rephased.study(path).validate(rephased.as_table({"Line.b": (1,)}))
    today = result.details["baselines"]["today"]
    assert today["head_mean_amps"] == pytest.approx(rephased.run(path).head_amps.mean(axis=0), rel=0.01)


def test_a_move_that_does_harm_is_called_so(tmp_path):
    study = rephased.study(rephased.feeder(tmp_path, OTHERS))
    verdict = study.validate(rephased.as_table({"Line.b": (2,)})).verdict
    assert verdict.startswith("Keep today's") and "the new settings add to the unbalance" in verdict


def test_a_gain_that_depends_on_where_the_taps_rest_is_called_so(tmp_path):
    """The load is too light to move a tap within so wide a band."""
    branches = [lateral(name, "end", 1, 120) for name in "ab"]
    regulators = unbroken.REGULATORS.replace("band=2.5", "band=4")
    result = rephased.study(rephased.feeder(tmp_path, branches, regulators=regulators)).validate(
        rephased.as_table({"Line.b": (2,)})
    )
    expected = []
    for high in (1, 2, 3):
        taps = "".join(
            f"Edit Transformer.reg{i} wdg=2 tap={1.025 if i == high else 0.975}\n" for i in (1, 2, 3)
        )
        files = (
            rephased.feeder(tmp_path, branches, moves, taps, regulators, f"{len(moves)}.dss")
            for moves in ({}, {"Line.b": (2,)})
        )
        before, after = (rephased.run(file).vuf_pct.mean().sum() for file in files)
        expected.append(after / before)
    assert result.details["vuf_total_left_from_other_taps"] == pytest.approx(expected, abs=0.05)
    assert "depends on where the regulators' taps rest" in result.verdict
