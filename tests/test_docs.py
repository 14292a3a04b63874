"""The README shows what `ccopf plan` really gives, and the manual's links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURE = r"\d+\.\d+"


def first_output(page):
    return re.search(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.S)[1].splitlines()


def figures(line):
    return [float(figure) for figure in re.findall(FIGURE, line)]


def words(line):
    return re.sub(FIGURE, "#", line).split()


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    line = [sys.executable, "-X", "utf8", "-m", "ccopf", "plan", "--no-report"]
    folder = tmp_path_factory.mktemp("readme")
    return subprocess.run(line, cwd=folder, capture_output=True, encoding="utf-8", check=True).stdout


def test_the_readme_shows_the_real_plan_within_the_steadiness_that_the_manual_states(printed):
    shown, lines = first_output(ROOT / "README.md"), printed.splitlines()
    start = [words(line) for line in lines].index(words(shown[0]))
    for ours, real in zip(shown, lines[start : start + len(shown)], strict=True):
        assert words(ours) == words(real)
        if figures(ours):
            *shares, worst_vuf, total_vuf, losses_kw, curtailed_kwh = figures(real)
            assert figures(ours) == [
                *(pytest.approx(share, rel=0.01) for share in shares),
                pytest.approx(worst_vuf, abs=0.03 * worst_vuf + 0.005),
                pytest.approx(total_vuf, abs=0.01 * total_vuf + 0.005),
                pytest.approx(losses_kw, rel=0.01),
                pytest.approx(curtailed_kwh, abs=1),
            ]


def test_the_picture_and_the_first_page_of_the_manual_show_the_same_plan():
    shown = first_output(ROOT / "README.md")
    assert first_output(ROOT / "docs/getting-started.md")[: len(shown)] == shown
    labels = [text.text for text in ElementTree.parse(ROOT / "docs/ladder.svg").findall(".//{*}text")]
    for row in filter(figures, shown):
        *shares, worst_vuf, _, _, _ = re.findall(FIGURE, row)
        assert {f"{figure} %" for figure in [*shares, worst_vuf]} <= set(labels)
        changes = row.split()[1]
        assert changes == "0" or f"({changes} changes)" in labels
    assert "synthetic data" in labels


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            anchors = [re.sub(r"[^\w\- ]", "", own.lower()).replace(" ", "-") for own in headings]
            assert anchor in anchors, link
