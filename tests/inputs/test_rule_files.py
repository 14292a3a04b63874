import plain
import pytest
import recount
from click.testing import CliRunner

import ccopf
from ccopf.cli import main
from ccopf.inputs.rule_files import read_standard, rules_of

UK = '[[rule]]\nquantity = "voltage"\nlevel = "lv"\nmin = 0.94\nmax = 1.10\nshare = 0\n'


def rules(standard, **options):
    settings = ccopf.Study(standard=standard, **options).settings
    found = rules_of(settings, read_standard(settings.standard))
    return [(r.quantity, r.level, r.min, r.max, r.share, r.mean_over, r.per) for r in found]


def test_the_standards_have_the_published_figures():
    assert rules("EN 50160") == [
        ("voltage", "lv", 0.9, 1.1, 0.05, "10min", "week"),
        ("voltage", "lv", 0.85, 1.1, 0, "10min", None),
        ("voltage", "mv", 0.9, 1.1, 0.01, "10min", "week"),
        ("voltage", "mv", 0.85, 1.15, 0, "10min", None),
        ("vuf", None, None, 2, 0.05, "10min", "week"),
    ]
    assert rules("ANSI", eps_v=0.02) == [
        ("voltage", "lv", 0.95, 1.05, 0.02, None, None),
        ("voltage", "lv", pytest.approx(110 / 120), pytest.approx(127 / 120), 0, None, None),
        ("voltage", "mv", 0.975, 1.05, 0.02, None, None),
        ("voltage", "mv", 0.95, 1.058, 0, None, None),
        ("vuf", None, None, 3, 0.02, None, None),
    ]
    assert rules("as61000", max_loading="90 %") == [
        ("voltage", "lv", pytest.approx(216 / 230), 253 / 230, 0.01, "10min", "week"),
        ("loading", None, None, 90, 0.05, None, None),
    ]


def test_a_file_as_people_save_it_gives_the_same_rules(tmp_path):
    (tmp_path / "clean.toml").write_text(UK + 'mean_over = "10min"')
    typed = UK.replace("quantity", "Quantity").replace('"lv"', '"LV"') + 'mean-over = "10 minutes"'
    (tmp_path / "typed.toml").write_bytes(typed.replace("\n", "\r\n").encode("utf-16"))
    assert rules(tmp_path / "typed.toml") == rules(str(tmp_path / "clean.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('quantity = "volts"\nmax = 1.1', r"quantity should be \"voltage\" or .*, not 'volts'"),
        ("max = 1.1", "quantity is missing"),
        ('quantity = "voltage"', "it needs min, max or both"),
        ('quantity = "voltage"\nmax = 253', "max should be in pu, from 0.5 to 1.5, not 253"),
        ('quantity = "voltage"\nmax = "1.1"', "max should be a number"),
        ('quantity = "voltage"\nmax = nan', "max should be in pu"),
        ('quantity = "voltage"\nmin = 1.1\nmax = 0.9', r"min \(1.1\) must be below max"),
        ('quantity = "vuf"\nmin = 1', "min does not apply to vuf"),
        ('quantity = "loading"\nmax = 1.0', "max should be in %"),
        (
            'quantity = "vuf"\nmax = 2\nshare = 0.95',
            "share should be the share of the time for which the limit may be broken",
        ),
        ('quantity = "vuf"\nmax = 2\nshare = true', "share should be a number"),
        ('quantity = "vuf"\nmax = 2\nlevel = "hv"', 'level should be "lv" or "mv"'),
        ('quantity = "vuf"\nmax = 2\nmean_over = "7min"', "mean_over should divide the day"),
        ('quantity = "vuf"\nmax = 2\nmean_over = "soon"', "mean_over should be a length of time"),
        ('quantity = "vuf"\nmax = 2\nper = "month"', 'per should be "week"'),
        ('quantity = "vuf"\nmax = 2\nshar = 0', "'shar' is not a key here.*share"),
    ],
)
def test_a_fault_names_the_rule_and_the_key(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(f"{UK}[[rule]]\n{text}")
    with pytest.raises(ccopf.InputError, match=f"mine.toml, rule 2: {message}"):
        rules(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no rule"),
        (UK.replace("rule", "rules"), "'rules' is not a key here"),
        (f"nominal_volts = 11000\n{UK}", "nominal_volts should be"),
        ("[[rule]]\nquantity = voltage", "line 2"),
        (
            '[[rule]]\nmax = 2\n[[rule]]\nquantity = "vuf"',
            "rule 1: quantity is missing.*\n.*rule 2: it needs",
        ),
    ],
)
def test_faults_of_the_file_as_a_whole(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ccopf.InputError, match=f"mine.toml.*{message}"):
        rules(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard": "en5016"}, "neither a file nor a standard.*en50160"),
        ({"standard": "ansi", "v_max": 1.05}, "v_min and v_max do not apply"),
        ({"standard": "ansi", "joint": True}, "joint does not apply"),
        ({"max_vuf": 2, "method": "tuning"}, r"--max-vuf\) can be used only with method direct"),
        ({"max_loading": 1}, "max_loading"),
    ],
)
def test_options_that_make_no_sense(small, options, message):
    with pytest.raises(ccopf.InputError, match=message):
        small.replace(**options).solve()


def test_each_rule_option_selects_the_direct_method_and_none_lifts_it():
    for options in ({"standard": "ansi"}, {"max_vuf": 2}, {"max_loading": 100}):
        study = ccopf.Study(**options)
        assert study.settings.method == "direct"
        assert study.replace(**dict.fromkeys(options, "none")).settings.method == "quantile"


def test_a_standard_overrides_the_limits_of_a_study_file():
    assert ccopf.Study(ccopf.example("street"), standard="en50160").settings.standard == "en50160"


def test_init_and_check_take_a_file_of_rules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "uk.toml").write_text(f"nominal_volts = 230\n{UK}")
    path = ccopf.init_study(recount.feeder(tmp_path), "study", standard="uk.toml").resolve()
    shown = CliRunner().invoke(main, "check street.dss --standard uk.toml").stdout
    assert "1 pu is 230.0 V" in shown and "LV voltage at least 0.94 pu at all times" in shown
    monkeypatch.chdir(tmp_path.parent)
    assert ccopf.Study(path).feeder.probes().distinct_bases() == [230]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_a_name_whose_encoding_is_guessed_comes_with_a_warning(tmp_path, encoding):
    path = tmp_path / "gost.toml"
    path.write_text('name = "ГОСТ 32144"\n[[rule]]\nquantity = "voltage"\nmax = 1.1', encoding)
    facts = ccopf.check_feeder(plain.tiny(tmp_path, ""), standard=path, step="1h")
    warned = [text for text in facts["warnings"] if "save the file as UTF-8" in text]
    if encoding == "utf-8":
        assert facts["standard"] == "ГОСТ 32144" and not warned
    else:
        assert facts["standard"] in warned[0]
