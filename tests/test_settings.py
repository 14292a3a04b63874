"""The options are defined once, and show wherever users look for them."""

import inspect
import pydoc
import re
import runpy
from itertools import chain
from pathlib import Path

import ccopf
from ccopf.settings import GROUPS, Settings

ROOT = Path(__file__).parents[1]


def test_each_option_is_in_one_group():
    assert sorted(chain(*GROUPS.values())) == sorted(Settings.model_fields)


def test_the_reference_has_each_option_under_its_heading():
    text = (ROOT / "docs/reference.md").read_text()
    sections = dict(re.findall(r"^### (.*)\n((?:(?!#).*\n)*)", text, re.MULTILINE))
    assert [title for title in sections if title in GROUPS] == list(GROUPS)
    for title, keys in GROUPS.items():
        first_cells = " ".join(re.findall(r"^\| (`--.*?) \|", sections[title], re.MULTILINE))
        assert {f"--{key.replace('_', '-')}" for key in keys} <= set(re.findall(r"--[\w-]+", first_cells))


def test_help_and_notebooks_show_every_keyword():
    parameters = inspect.signature(ccopf.Study).parameters
    assert set(parameters) == {"path", *Settings.model_fields}
    assert parameters["v_min"].default == 0.95
    assert "v_min: The lower voltage limit, in pu." in pydoc.render_doc(ccopf.Study)


def test_the_keywords_for_editors_are_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts/write_keywords.py"))
    assert script["TARGET"].read_text() == script["text"](), "run scripts/write_keywords.py"
