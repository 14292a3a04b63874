"""Draw the report in a second process, which loads matplotlib while the study runs.

On a small feeder, loading it and drawing for the first time take as long as all the power flows.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Self

from ccopf.cli.startup import quick_start

if TYPE_CHECKING:
    from ccopf.results.record import Record


class Reporter:
    """A context manager. The process ends with it, or when ours is killed and its input closes."""

    def __init__(self, wanted: bool) -> None:
        self._process = None
        if wanted and (os.cpu_count() or 1) > 1 and "matplotlib" not in sys.modules:
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:
                pass

    def render(self, result: "Record") -> bytes:
        """The page. If the other process fails it is drawn here, where any error shows."""
        if self._process:
            page = self._process.communicate(pickle.dumps(result))[0]
            if self._process.returncode == 0 and page.lstrip().startswith(b"<!DOCTYPE"):
                return page
        from ccopf.results.report.html import render

        return render(result).encode()


def _serve() -> None:
    import multiprocessing

    from ccopf.results.report.html import image, render, warm_up
    from ccopf.results.report.plots import PLOTS

    warm_up()
    result, images = pickle.load(sys.stdin.buffer), None
    if sys.platform == "linux":  # where copies of this process, which runs nothing else, are safe and quick
        with multiprocessing.get_context("fork").Pool(min(os.cpu_count() or 1, len(PLOTS))) as pool:
            images = dict(zip(PLOTS, pool.map(partial(image, result), PLOTS, chunksize=1), strict=True))
    sys.stdout.buffer.write(render(result, images).encode())
    sys.stdout.flush()
    os._exit(0)  # nothing is left to tidy up, and the command is waiting


if __name__ == "__main__":
    with quick_start():
        _serve()
