"""What a layout states is followed, from a dict, a file or a study. Data are synthetic."""

import json
import tomllib

import numpy as np
import pandas as pd
import plain
import pytest
from click.testing import CliRunner
from metered import read_profile

import ccopf
from ccopf.cli import main
from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.layout import Request
from ccopf.inputs.meters.profile import read_meters
from cosim.errors import InputError

TIME = pd.date_range("2024-06-13", periods=6 * 48, freq="30min", name="Datum")
SUN = np.clip(4 * np.sin((TIME.hour + TIME.minute / 60 - 5.75) / 12 * np.pi), 0, None).to_numpy().round(3)
USE = np.random.default_rng(2).uniform(0.5, 2, len(TIME)).round(3)
EXPORT = pd.DataFrame({"afname (kWh)": USE / 2, "temperatuur": 15 + SUN}, TIME)


@pytest.fixture
def read(tmp_path):
    def read(frame, kind="load", **layout):
        frame.to_csv(tmp_path / "meters.csv")
        return read_profile(tmp_path / "meters.csv", kind=kind, layout=layout)

    return read


def test_every_key_at_once(read):
    def rows(ean, kind, scale):
        counters = {"T1": USE * scale, "T2": 0 * USE, "Return": SUN * scale}
        return (900 + pd.DataFrame(counters, TIME).cumsum().shift(fill_value=0) / 2).assign(
            EAN=ean, Kind=kind
        )

    frame = pd.concat([rows(871, "Electricity", 1), rows(872, "electricity ", 2), rows(871, "Gas", 5)])
    keys = {"time": "Datum", "zone": "Europe/Amsterdam", "meter": "EAN", "readings": ["T1", "t2", "-Return"]}
    profile = read(frame, **keys, rows={"Kind": "Electricity"}, unit="kwh", running_total=True)
    assert profile.kw.to_dict("list") == {
        "871": pytest.approx((USE - SUN)[:-1]),
        "872": pytest.approx(2 * (USE - SUN)[:-1]),
    }
    assert profile.utc[0] == pd.Timestamp("2024-06-12 22:00")


def test_what_is_stated_is_not_guessed(read):
    rising = pd.DataFrame({"cost (kWh)": np.arange(len(TIME)), "Voltage": USE, "-A (kW)": SUN}, TIME)
    assert read(rising, readings="cost", running_total=False).kw.iloc[:, 0].tolist() == list(range(0, 576, 2))
    assert (
        read(rising, columns=["Voltage", "-A (kW)"], unit="kW").kw.to_numpy().tolist()
        == np.c_[USE, SUN].tolist()
    )
    overruled = read(rising, readings="-A", unit="kWh")
    assert overruled.kw.iloc[:, 0].tolist() == (2 * SUN).tolist() and "says kW" in overruled.notes[0]
    assert read(-rising, "pv", readings="--A (kW)").kw.iloc[:, 0].tolist() == SUN.tolist()


def test_sums_and_kvar_by_meter_and_columns_by_number(read):
    frame = pd.DataFrame(np.c_[USE, SUN, 2 * USE, USE / 4], TIME, ["x", "y", "x", "blind"])
    table = read(
        frame, readings={"Shop": ["column 2", "-y"], "mill": "column 4"}, kvar={"mill": "blind"}
    ).table
    assert list(table) == ["shop", "mill", "mill (kvar)"]
    assert table.to_numpy() == pytest.approx(np.c_[USE - SUN, 2 * USE, USE / 4])


def test_a_counter_of_net_energy_runs_through_zero_and_past_a_swap(read):
    total = np.cumsum(USE - 1.2 * SUN) / 2 + 500 * (np.arange(len(TIME)) >= 200)
    kw = read(pd.DataFrame({"kWh": total}, TIME + TIME.freq), running_total=True).kw["kwh"]
    assert total.min() < 0 and kw.tolist() == pytest.approx(np.delete(USE - 1.2 * SUN, [0, 200]))


def test_kvar_keeps_to_the_stated_rows_and_unit(read):
    kinds = {("Strom", 1): USE, ("Strom", 2): USE / 4, ("Wärme", 1): SUN, ("Wärme", 2): SUN}
    rows = pd.concat(pd.DataFrame({"Typ": a, "Art": b, "kW": own / 2}, TIME) for (a, b), own in kinds.items())
    table = read(rows, rows={"Typ": "Strom", "Art": 1}, kvar_rows={"Art": 2}, unit="kWh").table
    assert table.to_numpy() == pytest.approx(np.c_[USE, USE / 4])


def test_days_that_end_with_0_00_of_their_own_date_and_dates_in_parts(read):
    ends = pd.DataFrame(
        {"T": TIME.day, "M": TIME.month, "J": TIME.year, "bis": (TIME + TIME.freq).strftime("%H:%M")}
    )
    assert read(ends.assign(kW=USE).set_index("T"), time=list(ends)).kw.index.equals(TIME)


def test_a_zone_holds_at_steps_of_two_hours_across_a_change_of_clock(read):
    utc = pd.date_range("2024-03-28 23:00", periods=143, freq="h", tz="UTC")
    hours = pd.DataFrame({"kW": utc.tz_convert("Europe/Paris").hour}, utc)
    load = read(
        pd.DataFrame({"kW": 1}, pd.date_range("2024-03-29", periods=72, freq="2h")), zone="Europe/Paris"
    )
    _, pv, _ = align(load, read(hours, "pv"))
    assert len(pv) == 71 and pv["kw"].tolist() == (pv.index.hour + 0.5).tolist()


def test_a_counter_of_net_energy_runs_backwards(read):
    net = pd.DataFrame({"kWh": 4000 + np.cumsum(USE - SUN) / 2}, TIME + TIME.freq)
    with pytest.raises(InputError, match=r"(?s)totals of net energy.*running_total = true"):
        read(net)
    assert read(net, running_total=True).kw["kwh"].tolist() == pytest.approx((USE - SUN)[1:])


def test_rows_may_choose_meters(read):
    rows = pd.concat(pd.DataFrame({"meter": f"m{i}", "kW": i * USE}, TIME) for i in (1, 2, 3))
    profile = read(rows, rows={"meter": ["m1", "m3"]})
    assert profile.kw.mean().to_dict() == pytest.approx({"m1": USE.mean(), "m3": 3 * USE.mean()})
    assert "left out 288 rows, of 'm2'" in profile.notes[0]


def test_a_minus_or_kvar_in_the_column_of_meters(read):
    rows = pd.concat(pd.DataFrame({"meter": f"m{i}", "kW": i * USE}, TIME) for i in (1, 3))
    for layout, right in (
        ({"rows": {"meter": ["m3", "-m1"]}}, np.c_[2 * USE]),
        ({"rows": {"meter": "m3"}, "kvar_rows": {"meter": "m1"}}, np.c_[3 * USE, USE]),
    ):
        assert read(rows, **layout).table.to_numpy() == pytest.approx(right)
        with pytest.raises(InputError, match="leave out meter"):
            read(rows, meter="meter", **layout)


def test_kvar_is_refused_for_pv(read):
    with pytest.raises(InputError, match="pv_layout: an inverter's kvar is not read"):
        read(pd.DataFrame({"p": SUN, "blind": USE}, TIME), "pv", readings="p", kvar="blind")


def test_in_a_folder_a_stated_meter_names_the_meters(tmp_path):
    for name, days in (("first", slice(0, 144)), ("second", slice(144, None))):
        pd.DataFrame({"EAN": "h1", "kW": USE}, TIME)[days].to_csv(tmp_path / f"{name}.csv")
    stated = read_profile(tmp_path, kind="load", layout={"meter": "EAN"})
    assert stated.kw.to_dict("list") == {"h1": USE.tolist()}
    guessed = read_meters(tmp_path, Request("load"))
    assert list(guessed.meters) == ["first", "second"] and "meter" not in guessed.layout


def test_time_in_parts_and_by_its_end(read):
    ends = TIME + TIME.freq
    parts = {"Jahr": ends.year, "Monat": ends.month, "Tag": ends.day, "Stunde": ends.hour, "Min": ends.minute}
    kw = read(pd.DataFrame(parts | {"kW": USE}).set_index("Jahr"), time=list(parts), time_marks="end").kw
    assert kw.index.equals(TIME) and kw.iloc[:, 0].tolist() == USE.tolist()


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"readings": ["afnam (kWh)"]}, r"no column 'afnam \(kWh\)'.*nearest: 'afname \(kWh\)'"),
        ({"meter": "EAN"}, r"no column 'EAN'.*it has 'Datum', 'afname \(kWh\)'"),
        ({"time": "Datun"}, "nearest: 'Datum'"),
        ({"rows": {"soort": "strom"}}, "column 'soort', has no row of 'strom'.*nearest: 'stroom'"),
        ({"reading": "x"}, "load_layout: 'reading' is not a key.*did you mean readings"),
        ({"zone": "Amsterdam"}, "not a time zone.*Europe/Amsterdam"),
        ({"unit": "kVA"}, "unit should be 'kW'"),
        ({"running_total": "yes"}, "running_total should be"),
        ({"readings": "temperatuur", "running_total": True}, "needs a unit of energy"),
        ({"columns": ["afname", "temperatuur"], "running_total": True}, "needs a unit of energy"),
        ({"kvar_rows": {"soort": "stroom"}}, "give the rows of kW"),
        ({"readings": []}, "at least one column"),
        ({"readings": {"a": []}}, "at least one column"),
        ({"rows": ["stroom"]}, "rows should be"),
        ({"rows": {"soort": []}}, "no row that"),
        ({"columns": "all", "meter": "soort"}, "leave out readings and meter"),
        ({"readings": "afname", "kvar": {"h9": "temperatuur"}}, "has no meter 'h9'"),
    ],
)
def test_a_faulty_layout(read, layout, message):
    with pytest.raises(InputError, match=message):
        read(EXPORT.assign(soort="stroom"), **layout)


@pytest.mark.parametrize("zone", ["America/Denver", "europe/berlin", "Australia/Sydney", "UTC-7", "+05:30"])
@pytest.mark.parametrize("labels", ["start", "end by the old clock", "end by the new clock"])
def test_a_zone_puts_load_and_pv_on_one_clock_all_year(read, zone, labels):
    last = "2023-11-07" if "/" in zone else "2023-03-14"  # an offset has no change of clock to reach
    utc = pd.date_range("2023-03-10", last, freq="30min", tz="UTC", name="time")
    name = {"europe/berlin": "Europe/Berlin", "UTC-7": "Etc/GMT+7", "+05:30": "Asia/Kolkata"}.get(zone, zone)
    local, values = utc.tz_convert(name).tz_localize(None), np.arange(len(utc)) % 997 / 100
    written = {"start": local, "end by the old clock": local + utc.freq}.get(
        labels, (utc + utc.freq).tz_convert(name).tz_localize(None)
    )
    load = read(pd.DataFrame({"kW": values}, written), zone=zone, time_marks=labels.split()[0])
    load_kw, pv_kw, _ = align(load, read(pd.DataFrame({"kW": values}, utc), "pv"))
    assert load_kw.equals(pv_kw) and load_kw.index.equals(local) and load.notes == ()


def test_a_zone_gives_the_clock_for_times_with_an_offset(read):
    in_utc = pd.DataFrame({"kW": SUN}, (TIME + pd.Timedelta(hours=7)).tz_localize("UTC"))
    assert read(in_utc, "pv", zone=-7).kw.index.equals(TIME)
    assert read(in_utc.tz_localize(None).rename_axis("Time (UTC+1)"), "pv", zone=-6).kw.index.equals(TIME)


def test_times_that_the_zone_skips_are_reported(read):
    standard = pd.DataFrame({"kW": 1.0}, pd.date_range("2024-03-31", periods=6, freq="h"))
    profile = read(standard, zone="Europe/Paris")
    assert profile.kw.index.hour.tolist() == [0, 1, 3, 4, 5] and "skips, in rows 4" in profile.notes[0]


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXPORT.to_csv("load.csv")
    pd.DataFrame({"Ertrag (kWh)": SUN.cumsum() / 2, "Leistung (W)": 1000 * SUN}, TIME).to_csv("pv.csv")
    pd.DataFrame({"roof (kW)": SUN}, (TIME + pd.Timedelta(hours=7)).tz_localize("UTC")).to_csv("utc.csv")
    pd.DataFrame({"town (kWh)": USE / 2}, TIME).to_csv("town.csv")
    return plain.tiny(tmp_path, "")


def layouts_in(output):
    return output[output.index("[load_layout]") :]


def test_one_paste_settles_both_files(files, tmp_path):
    both = ["check", "--load", "load.csv", "--pv", "pv.csv"]
    refused = run(*both)
    assert refused.exit_code == 2
    (tmp_path / "both.toml").write_text(layouts_in(refused.stderr))
    read = json.loads(run(*both, "--load-layout", "both.toml", "--pv-layout", "both.toml", "--json").stdout)
    assert [own["mean_kw"] for own in read["profiles"]["meters"].values()] == pytest.approx(
        [USE.mean(), SUN.mean()]
    )

    # Pasted anywhere in a study, it takes none of the settings below it for its own.
    (tmp_path / "study.toml").write_text(
        f'load = "load.csv"\n{layouts_in(refused.stderr)}\npv = "pv.csv"\n'
        f'feeder = "{files.name}"\nin_order = true'
    )
    study = ccopf.Study("study.toml")
    assert study.load_kw["town"].tolist() == pytest.approx(USE)
    assert study.pv_kw["roof"].tolist() == pytest.approx(SUN)


def test_pv_in_utc_far_from_the_loads_clock_is_refused_until_it_has_a_zone(files):
    with pytest.raises(InputError, match="sun highest at about 19:00") as refusal:
        ccopf.Study(feeder=files, load="town.csv", pv="utc.csv").pv_kw  # noqa: B018
    layout = tomllib.loads(layouts_in(str(refusal.value)))
    pv = ccopf.Study(feeder=files, load="town.csv", pv="utc.csv", **layout).pv_kw
    assert pv.index.equals(TIME) and pv["roof"].tolist() == SUN.tolist()


def test_check_init_and_the_result_give_the_layout_that_was_used(files):
    used = {"time": "Datum", "readings": ["town (kWh)"], "unit": "kWh", "running_total": False}
    assert tomllib.loads(layouts_in(run("check", files, "--load", "town.csv").stdout)) == {
        "load_layout": used
    }
    path = ccopf.init_study(files, load="town.csv", baselines=(), jobs=1, report=False, v_min=0.9)
    assert tomllib.loads(path.read_text())["load_layout"].items() > used.items()
    assert "read in kWh" in run("check", path).stdout
    result = ccopf.Study(path).validate({"roof": 0.0})
    details = json.loads((result.save("out") / "result.json").read_text())
    assert details["profiles"]["meters"]["load"]["layout_used"] == used | {"time": ["Datum"]}
    assert ccopf.Result.load("out").facts.settings.load_layout.items() > used.items()

    # Until it is changed, the guess binds no later file.
    pd.DataFrame({"town (W)": 3000}, TIME.rename("time")).to_csv("town.csv")
    assert set(ccopf.Study(path).load_kw["town"]) == {3}
    path.write_text(path.read_text().replace("running_total = false", "running_total = true"))
    with pytest.raises(InputError, match="no column 'Datum'"):
        ccopf.Study(path).load_kw  # noqa: B018


def test_init_turns_no_doubt_or_assumption_into_a_statement(files, tmp_path, caplog):
    path = ccopf.init_study(files, load="load.csv", pv="not_yet.csv")
    assert '# readings = ["afname (kWh)"]' in path.read_text() and "not_yet.csv does not exist" in caplog.text
    with pytest.raises(InputError, match="differ in unit"):
        ccopf.Study(path, pv=None).load_kw  # noqa: B018
    pd.DataFrame({"m7": USE}, TIME).to_csv("plain.csv")
    path = ccopf.init_study(files, "other", load="plain.csv", in_order=True)
    caplog.clear()
    assert ccopf.Study(path).load_kw["town"].tolist() == USE.tolist() and "kW was assumed" in caplog.text
    assert ccopf.Study(path, load_unit="kWh").load_kw["town"].tolist() == (2 * USE).tolist()


def test_a_layout_without_its_file_or_its_table(files, tmp_path):
    (tmp_path / "layout.toml").write_text('[pv_layout]\nunit = "W"')
    assert "pv_layout is not used" in run("check", "--load", "town.csv", "--pv-layout", "layout.toml").stdout
    assert (
        "no table [load_layout]" in run("check", "--load", "town.csv", "--load-layout", "layout.toml").stderr
    )


HOME, ROOF = (1.083, 3), (1.266, 4)
# The mean and peak kW; and the one line to correct in the layout of a refusal, if the file is refused.
KNOWN_FAULTS = {
    **dict.fromkeys(["a5", "a6", "a7", "d2", "d3", "e2"], ("load", HOME, None)),
    **dict.fromkeys(["a1", "a3", "a4", "b2"], ("load", HOME, {})),
    **dict.fromkeys(["a2", "d1"], ("pv", ROOF, None)),
    **dict.fromkeys(["c2", "e1"], ("load", (1, 1), None)),
    "a9": ("load", (1, 1), {}),
    "a10": ("pv", ROOF, {}),
    "b1": ("load", (0.767, 3), {"rows": {"register": ["Offtake peak", "-Injection peak"]}}),
    "b3": ("load", (1.085, 3), {}),
    "b4": ("load", (2.008, 9), None),
    "b5": ("pv", (0.949, 4), None),
    "c3": ("load", (1.085, 3), None),
    "d4": ("load", (1.012, 1.023), None),
}


@pytest.mark.parametrize("name", KNOWN_FAULTS)
def test_files_that_were_misread(shared, name):
    (path,), (kind, right, correction) = (shared / "faults/meters").glob(f"{name}_*"), KNOWN_FAULTS[name]
    layout = None
    if correction is not None:
        with pytest.raises(InputError) as refusal:
            read_profile(path, kind=kind)
        layout = tomllib.loads(refusal.value.args[1])[f"{kind}_layout"] | correction
    kw = read_profile(path, kind=kind, layout=layout).kw.to_numpy()
    assert (kw.mean(), kw.max()) == pytest.approx(right, abs=6e-4)
    assert kw.shape[1] == {"b5": 2, "e2": 3}.get(name, 1)


def test_a_fixed_offset_over_times_that_skip_an_hour_in_spring_is_warned_of(read):
    utc = pd.date_range("2024-03-30", periods=72, freq="h", tz="UTC", name="Time (GMT+1)")
    for zone, is_warned in (("Etc/GMT-1", False), ("Europe/Amsterdam", True)):
        notes = read(pd.DataFrame({"kW": USE[:72]}, utc.tz_convert(zone).tz_localize(None))).notes
        assert any("fixed offset" in note and "2024-03-31 02:00" in note for note in notes) == is_warned
