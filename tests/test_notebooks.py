"""The notebooks run from top to bottom, on hourly data, and are stored fit to be read."""

import ast
import re
from pathlib import Path

import pytest

import ccopf
import cosim

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
QUICK = """
quick = {"step": "1h", "jobs": 1, "report": False}
options = quick | {"v_min": 0.9, "v_max": 1.1, "samples": 200, "steps": "regulators"}
hosting_options = {"placements": 1, "system_kw": 1000, "steps": "moves"}
street_options = quick | {"steps": "moves", "moves": 1}
replications, risks = 1, (0.05, 0.2)
"""


def _code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _pictures(notebook):
    return sum("image/png" in output.get("data", ()) for cell in _code(notebook) for output in cell.outputs)


@each_notebook
def test_a_notebook_runs_and_writes_nothing_beside_itself(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = _pictures(notebook)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source += QUICK
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert _pictures(notebook) == stored > 0
    assert not list(tmp_path.iterdir())


@each_notebook
def test_a_notebook_is_stored_with_its_outputs_and_no_local_path(path):
    notebook = nbformat.read(path, as_version=4)
    assert [cell.execution_count for cell in _code(notebook)] == list(range(1, len(_code(notebook)) + 1))
    assert "synthetic" in notebook.cells[0].source
    assert path.stat().st_size < 1_500_000
    for output in (output for cell in _code(notebook) for output in cell.outputs):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w/])/\w+/\w|\b[A-Z]:\\", text)


@each_notebook
def test_a_notebook_uses_only_the_public_interface(path):
    public = {"ccopf": ccopf.__all__, "cosim": cosim.__all__}
    source = "\n".join(cell.source for cell in _code(nbformat.read(path, as_version=4)))
    assert not re.search(r"from (ccopf|cosim)|import (ccopf|cosim)\.", source)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert node.attr in public.get(getattr(node.value, "id", None), [node.attr])
