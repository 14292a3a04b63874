"""Install the lowest version of every dependency that pyproject.toml allows, and use ccopf on them.

Run it with the oldest Python that we support: python scripts/lowest_versions.py [PYTEST ARGUMENTS]
Without arguments it solves with each method, writes the reports, and runs the tests of the extras.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = ("dask", "excel", "parquet")
TESTS_OF_EXTRAS = ["-k", "scheduler or dask or excel or workbook or parquet"]


def lowest_requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = (item for name in EXTRAS for item in project["optional-dependencies"][name])
    return [re.sub(r">=([\w.]+).*", r"==\1", item) for item in (*project["dependencies"], *extras)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "venv"), with_pip=True)
        python = Path(folder, "venv", "Scripts" if sys.platform == "win32" else "bin", "python")

        def run(*arguments: object, cwd: object = folder) -> None:
            subprocess.run([str(python), "-m", *map(str, arguments)], check=True, cwd=str(cwd))

        print("Installing", *lowest_requirements(), flush=True)
        run("pip", "install", "--quiet", "--editable", f"{ROOT}[test]", *lowest_requirements())
        for method in ("quantile", "direct"):
            run("ccopf", "solve", "--method", method, "--samples", 600, "--out", method)
        # The feeder's picture is laid out from its wiring where it has no coordinates.
        run("ccopf", "solve", "--feeder", ROOT / "tests/cases/regulator.dss", "--v-min", 0.9, "--v-max", 1.1)
        run("pytest", "--quiet", "-n", "auto", *(sys.argv[1:] or TESTS_OF_EXTRAS), cwd=ROOT)
    print("The lowest versions work.")


if __name__ == "__main__":
    main()
