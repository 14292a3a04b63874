"""The options are defined once, and show wherever users look for them."""

import inspect
import pydoc
import re
import runpy
from itertools import chain
from pathlib import Path

import pytest
from click.testing import CliRunner

import ccopf
from ccopf.cli import main
from ccopf.settings import GROUPS, Settings

ROOT = Path(__file__).parents[1]


def test_each_option_is_in_one_group():
    assert sorted(chain(*GROUPS.values())) == sorted(Settings.model_fields)


@pytest.mark.parametrize("page", ["help", "reference"])
def test_each_option_stands_under_its_heading(page):
    def help_of(command):
        return CliRunner().invoke(main, [command, "--help"]).stdout

    if page == "help":
        text, heading, row = help_of("solve"), "\n{}:\n", r"^  (--\S+)"
    else:
        text, heading, row = (ROOT / "docs/reference.md").read_text(), "\n### {}\n", r"^\| (`--.*?) \|"
    only_in_a_plan = ["--steps"] if page == "help" else []
    groups = {title: keys for title, keys in GROUPS.items() if page != "help" or title != "New PV"}
    assert heading.format("New PV") in (text if page != "help" else help_of("hosting"))
    starts = [text.index(heading.format(title)) for title in groups]
    assert starts == sorted(starts)
    for keys, start, end in zip(groups.values(), starts, [*starts[1:], None], strict=True):
        flags = re.findall(r"--[\w-]+", " ".join(re.findall(row, text[start:end], re.MULTILINE)))
        assert {f"--{key.replace('_', '-')}" for key in keys} <= {*flags, *only_in_a_plan}


def test_help_and_notebooks_show_every_keyword():
    parameters = inspect.signature(ccopf.Study).parameters
    assert set(parameters) == {"path", *Settings.model_fields}
    assert parameters["v_min"].default == 0.95
    assert "v_min: Lower voltage limit, pu." in pydoc.render_doc(ccopf.Study)


def test_the_keywords_for_editors_are_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts/write_keywords.py"))
    assert script["TARGET"].read_text() == script["text"](), "run scripts/write_keywords.py"
