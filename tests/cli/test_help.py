"""The help leads an engineer and a researcher to their commands, and tells the truth about each option."""

import re
import subprocess
import sys

import plain
import pytest
from click.testing import CliRunner

import ccopf
from ccopf.cli import main
from ccopf.inputs.recommended import for_a_plan, for_hosting
from ccopf.settings import GROUPS, Settings

COMMANDS = ["check", "plan", "hosting", "init", "solve", "validate", "paper"]


def help_of(*command):
    return CliRunner().invoke(main, [*command, "--help"], terminal_width=500, max_content_width=500).stdout


def sections(text):
    """The first word of each row, by heading."""
    found = re.findall(r"^(\w.*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {title: re.findall(r"^  ([\w-]+)", rows, re.MULTILINE) for title, rows in found}


def flag(key):
    return f"--{key.replace('_', '-')}"


def test_the_engineers_commands_come_before_the_researchers():
    (engineers, first), (researchers, second), *_ = sections(help_of()).items()
    assert "engineers" in engineers and first == COMMANDS[:4]
    assert "researchers" in researchers and second == COMMANDS[4:]
    assert set(main.commands) == set(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_shows_an_example_and_then_a_few_main_options(command):
    text = help_of(command)
    shown = sections(text)
    assert list(shown)[:2] == ["Main options", next(iter(GROUPS))]
    assert "--load" in shown["Main options"] and len(shown["Main options"]) <= 11
    (example,) = re.findall(rf"Example:\n +ccopf {command} (.*)", text)
    assert main.commands[command].make_context(command, example.split()).args == []
    visible = [own.opts[0] for own in main.commands[command].params if getattr(own, "hidden", True) is False]
    assert sorted(row for rows in shown.values() for row in rows) == sorted([*visible, "-h"])


@pytest.mark.parametrize(
    ("command", "shown", "hidden"),
    [
        ("plan", "steps moves horizon_days", "method eps_q placements"),
        ("hosting", "steps placements at", "moves test_days samples solver"),
        ("solve", "method moves", "steps at"),
        ("validate", "inverters eps_q", "method confidence samples"),
        ("paper", "eps_v test_days", "method standard baselines"),
    ],
)
def test_an_option_with_no_effect_is_hidden_and_accepted_with_a_warning(command, shown, hidden, capsys):
    listed = {row for rows in sections(help_of(command)).values() for row in rows}
    assert listed >= set(map(flag, shown.split()))
    assert {own.name for own in main.commands[command].params} >= Settings.model_fields.keys() - {"out"}
    required = ["--setpoints", "results"] if command == "validate" else []
    for key in hidden.split():
        assert flag(key) not in listed
        assert main.commands[command].make_context(command, [flag(key), "1", *required]).params[key] is None
        assert f"{flag(key)} has no effect on {command}" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["plan", "hosting", "solve"])
def test_the_defaults_in_the_help_are_those_of_the_command(command):
    study = ccopf.Study(feeder=plain.IEEE13 / "houses.dss")
    settings = {
        "plan": for_a_plan(study._asked, study.feeder, study._folder(None, "plan"))[0],
        "hosting": for_hosting(study._asked, study.feeder, study._folder(None, "hosting")),
        "solve": study.settings,
    }[command]
    for option in main.commands[command].params:
        value = getattr(settings, option.name, None)
        if option.name == "feeder" or value is None or value == () or option.hidden:
            continue
        stated = re.search(r"Default: (.*?)(,|\.$)", option.help)
        if isinstance(value, bool):
            assert (stated and stated[1]) == ("on" if value else None), option.name
        elif isinstance(value, float):
            assert float(stated[1]) == value, option.name
        else:
            assert stated[1] == (value[0] if isinstance(value, tuple) else str(value)), option.name


def test_help_imports_nothing_heavy():
    program = f"""
from ccopf.cli import main
for command in [[], *zip({COMMANDS})]:
    main([*command, "--help"], standalone_mode=False)"""
    done = subprocess.run([sys.executable, "-X", "importtime", "-c", program], capture_output=True, text=True)
    assert done.stdout.count("Usage") == 1 + len(COMMANDS)
    assert not re.search(r"\b(pyomo|casadi|opendssdirect|dss|matplotlib|pandas)\b", done.stderr)
