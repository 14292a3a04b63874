"""The public face: a study is settings, and the inputs that they name."""

import os
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ccopf.inputs.given import given_in_memory, read_given
from ccopf.inputs.reading import Inputs, fingerprint, read_inputs
from ccopf.inputs.study_file import checked, read_settings
from ccopf.methods import pipeline
from ccopf.results.result import Result
from ccopf.settings import READ_KEYS
from cosim import Feeder, InputError
from cosim.workers import Workers


class Study:
    """A study.toml, with keyword options over it. With no file and no `feeder`: the bundled IEEE 13 study.

    Files are read once, when first needed.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, /, **options: Any) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(
                f"Study takes the path of a study file, not {path!r}; give a feeder as feeder=PATH."
            )
        self.settings = read_settings(None if path is None else Path(path), options)

    def __repr__(self) -> str:
        return f"Study({self.settings.feeder.name}, method={self.settings.method!r})"

    def replace(self, **options: Any) -> "Study":
        """The same study with some options changed. It shares the files already read, where it can."""
        study = Study.__new__(Study)
        study.settings = checked(self.settings.given() | options)
        reread = {*READ_KEYS, *["seed"] * bool(self.settings.add_pv or self.settings.share_meters)}
        if not reread.intersection(options):
            study._inputs = self._inputs
        return study

    @cached_property
    def _inputs(self) -> Inputs:
        return read_inputs(self.settings)

    @property
    def feeder(self) -> Feeder:
        """The compiled feeder, with any added inverters."""
        return self._inputs.feeder

    @property
    def load_kw(self) -> pd.DataFrame:
        """Time × the loads that follow a profile, scaled."""
        samples, driven = self._inputs.samples, self._inputs.samples.loads.column >= 0
        return pd.DataFrame(samples.load_kw(), samples.index, self.feeder.loads.index[driven])

    @property
    def pv_kw(self) -> pd.DataFrame:
        """Time × inverters, scaled, and clipped at each one's rating."""
        samples, inverters = self._inputs.samples, self.feeder.inverters
        return pd.DataFrame(samples.pv_kw(inverters), samples.index, inverters.index)

    def solve(self) -> Result:
        """Find setpoints and judge them on held-out days. Limits out of reach show in `status`."""
        start = time.perf_counter()
        inputs, held_out = self._inputs.drawn(self.settings)
        read = time.perf_counter()
        with Workers(self.settings.jobs, self.settings.scheduler) as workers:
            return _timed(pipeline.solve(inputs, held_out, self.settings, workers), start, read)

    def validate(self, setpoints: str | os.PathLike[str] | pd.Series | pd.DataFrame | Result) -> Result:
        """Judge setpoints on all samples: a CSV file, a result's `setpoints`, or kvar by inverter.

        A whole result, or its folder, brings its regulator settings too, and whether the regulators act.
        """
        start, inputs = time.perf_counter(), self._inputs
        if isinstance(setpoints, Result):
            given = given_in_memory(
                inputs.feeder, setpoints.setpoints, setpoints.regulators, setpoints.details
            )
        elif isinstance(setpoints, pd.Series | pd.DataFrame | dict):
            given = given_in_memory(inputs.feeder, setpoints)
        else:
            given = read_given(inputs.feeder, Path(setpoints))
        inputs = replace(inputs, files=[*inputs.files, *map(fingerprint, given.files)])
        read = time.perf_counter()
        with Workers(self.settings.jobs, self.settings.scheduler) as workers:
            return _timed(pipeline.validate(inputs, given, self.settings, workers), start, read)

    def tradeoff(self, eps_v: Iterable[float] = (0.01, 0.02, 0.05, 0.1, 0.2)) -> pd.DataFrame:
        """Unbalance against ε: for each `eps_v`, the status and the figures on the same held-out days."""
        rows = {}
        for eps in eps_v if isinstance(eps_v, Iterable) else [eps_v]:
            result = self.replace(eps_v=eps, baselines=(), replay=False).solve()
            if result.facts.out_of_sample is None:
                raise InputError(
                    "The trade-off is judged on held-out days, and there are none; set test_days."
                )
            figures = result.summary.loc["out_of_sample"].drop("samples").to_dict()
            verdict = {"status": str(result.status), "held": not result.facts.broken}
            rows[eps] = verdict | figures | {"synthetic": result.synthetic}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("eps_v")

    def paper(
        self, out: str | os.PathLike[str] = "paper", *, replications: int = 10
    ) -> dict[str, pd.DataFrame]:
        """Run the paper's three case studies, write tables and figures to `out`, and return the tables."""
        from ccopf.paper import run_paper

        return run_paper(self._inputs, self.settings, Path(out), replications)


def _timed(result: Result, start: float, read: float) -> Result:
    result.details["seconds"] |= {"inputs": read - start, "total": time.perf_counter() - start}
    return result
