"""What Windows does to files and output, imitated."""

import builtins
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import unbroken
from click.testing import CliRunner

import ccopf.study
from ccopf.cli import main
from ccopf.files.safe_writing import check_writable, write_whole

QUICK = "--inverters ieee1547 --regulators --samples 30 --v-min 0.9 --baselines none --no-report --jobs 1"


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unbroken.feeder(tmp_path, days=10)
    return lambda: CliRunner().invoke(main, f"solve --feeder master.dss {QUICK}")


def open_in_excel(monkeypatch, path):
    """Nobody else may then rename the file, replace it, or write to it."""

    def refusing(real, applies):
        def call(*arguments, **options):
            named = [Path(a).absolute() for a in arguments if isinstance(a, str | Path)]
            if path in named and applies(arguments):
                raise PermissionError(13, "The file is being used by another process")
            return real(*arguments, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), lambda _: True))
    for module in (io, builtins):
        monkeypatch.setattr(module, "open", refusing(io.open, lambda a: a[1:] and set(a[1]) & set("wa+")))


def test_a_folder_that_may_not_be_written_to_is_tried_once(tmp_path, monkeypatch):
    """On Windows os.access calls it writable, so `tempfile` takes each refusal for a name that is taken."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise PermissionError(13, "Access is denied")

    def try_for_hours(*_, **__):
        raise AssertionError("tempfile was asked")

    monkeypatch.setattr(os, "mkdir", refuse)
    monkeypatch.setattr(tempfile, "_get_candidate_names", try_for_hours)
    with pytest.raises(ccopf.InputError, match="Access is denied"):
        check_writable(tmp_path / "out", ["a.csv"], ())
    assert len(attempts) == 1


def test_files_are_not_made_in_a_folder_for_their_owner_alone(tmp_path, monkeypatch):
    """On Windows, mode 0o700 gives a folder permissions that its files keep when they are moved out."""
    modes, real = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), real(path, mode)))
    write_whole(tmp_path / "out", {"a.csv": b"1", "inner/b.csv": b"2"})
    assert set(modes) == {0o777}
    assert sorted(path.name for path in (tmp_path / "out").rglob("*")) == ["a.csv", "b.csv", "inner"]


@pytest.mark.parametrize("name", ["setpoints.csv", "der_settings/h2.csv"])
def test_an_open_file_is_found_before_the_run(solve, monkeypatch, name):
    assert solve().exit_code == 0
    open_in_excel(monkeypatch, Path("results", name).absolute())
    monkeypatch.setattr(ccopf.study, "solve", lambda *_: pytest.fail("the study ran"))
    done = solve()
    assert done.exit_code == 2 and f"{name} in results cannot be replaced. Close the program" in done.stderr


def test_a_file_that_is_opened_during_the_run_loses_neither_result(solve, monkeypatch):
    assert solve().exit_code == 0
    before, real = Path("results/result.json").read_bytes(), ccopf.study.solve

    def opening(*arguments):
        open_in_excel(monkeypatch, Path("results/nodes.csv").absolute())
        return real(*arguments)

    monkeypatch.setattr(ccopf.study, "solve", opening)
    done = solve()
    assert done.exit_code == 2 and "results-2 instead" in done.stderr
    assert Path("results/result.json").read_bytes() == before
    assert ccopf.Result.load("results-2").setpoints.equals(ccopf.Result.load("results").setpoints)


@pytest.mark.parametrize(
    "name", ["apply.dss", "regulators.csv", "loading.csv", "der_settings", "der_settings/h1.csv"]
)
def test_a_users_own_file_in_the_way_is_found_before_the_run(solve, monkeypatch, name):
    Path("results", name).parent.mkdir(parents=True)
    Path("results", name).write_text("mine")
    monkeypatch.setattr(ccopf.study, "solve", lambda *_: pytest.fail("the study ran"))
    done = solve()
    assert done.exit_code == 2 and name in done.stderr
    assert Path("results", name).read_text() == "mine"


def test_redirected_output_stays_readable(tmp_path):
    unbroken.feeder(tmp_path, days=10)
    command = [sys.executable, *f"-m ccopf solve --feeder master.dss {QUICK}".split()]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    text = (done.stdout + done.stderr).decode("cp1252")
    assert done.returncode == 0 and "vreg 121 -> " in text and "\\u" not in text
