"""Draw the report in a second process, which loads matplotlib while the study runs.

On a small feeder, loading it and drawing for the first time take as long as all the power flows.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ccopf.cli.startup import quick_start

if TYPE_CHECKING:
    from ccopf.results.ladder import Ladder
    from ccopf.results.result_tables import ResultTables

_MOST_PROCESSES = 6
"""One for each plot of a result."""


class Reporter:
    """A context manager for the second process, which also ends if the command is killed."""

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

    def pages(self, found: "ResultTables | Ladder") -> dict[str, bytes]:
        """The HTML pages of a result or a plan, by their names in its folder.

        If the second process fails, they are drawn in this one, so that the error is shown.
        """
        if self._process:
            answer = self._process.communicate(pickle.dumps(found))[0]
            if self._process.returncode == 0:
                with suppress(pickle.UnpicklingError, EOFError):
                    return pickle.loads(answer)
        return _drawn(found, map)


def _drawn(found: "ResultTables | Ladder", each: Callable[..., Iterable[Any]]) -> dict[str, bytes]:
    """Draw the pages. `each` works like `map`, and may share the plots among processes."""
    from ccopf.results.ladder import Ladder
    from ccopf.results.report.html import image, render
    from ccopf.results.report.plan_page import pages
    from ccopf.results.report.plots import PLOTS

    if isinstance(found, Ladder):
        return pages(found, each)
    images = dict(zip(PLOTS, each(partial(image, found), PLOTS), strict=True))
    return {"report.html": render(found, images).encode()}


def _serve() -> None:
    """The second process: read a pickled result from stdin, and write its pickled pages to stdout."""
    import multiprocessing

    from ccopf.results.report.html import warm_up

    answers = sys.stdout.buffer
    sys.stdout = sys.stderr  # whatever a library prints must not end up among the answers
    warm_up()
    found = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":  # only there is forking both safe and quick
        with multiprocessing.get_context("fork").Pool(min(os.cpu_count() or 1, _MOST_PROCESSES)) as pool:
            pickle.dump(_drawn(found, partial(pool.map, chunksize=1)), answers)
    else:
        pickle.dump(_drawn(found, map), answers)
    answers.flush()
    os._exit(0)  # nothing is left to tidy up, and the command is waiting


if __name__ == "__main__":
    with quick_start():
        _serve()
