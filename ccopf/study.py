"""`Study`, the way into the library: a set of options, the files that they name, and the jobs to run."""

import os
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Unpack

import pandas as pd

from ccopf.inputs.given import given_in_memory, read_given
from ccopf.inputs.keywords import Options
from ccopf.inputs.reading import Inputs, fingerprint, read_inputs
from ccopf.inputs.recommended import (
    for_a_plan,
    for_hosting,
    for_solving,
    for_validating,
    with_confidence_suited_to,
)
from ccopf.inputs.signature import shows_options
from ccopf.inputs.study_file import Asked
from ccopf.jobs.hosting import hosting
from ccopf.jobs.plan import plan
from ccopf.jobs.solve import solve
from ccopf.jobs.validate import validate
from ccopf.results.hosting import Hosting, check_hosting_folder
from ccopf.results.plan import Plan, check_plan_folder
from ccopf.results.result import Result
from ccopf.settings import READ_KEYS
from cosim import Feeder, InputError
from cosim.data.samples import Samples
from cosim.workers import Workers


class Study:
    """A feeder, its load and PV, and what to find for them. Files are read once, when first needed.

    >>> study = Study(feeder="master.dss", load="load.csv", pv="pv.csv", regulators=True, confidence=0.95)
    >>> print(study.solve().verdict)
    """

    @shows_options
    def __init__(self, path: str | os.PathLike[str] | None = None, /, **options: Unpack[Options]) -> None:
        """Open the study.toml at `path`, if one is given. The `options` override the file.

        With no file and no `feeder`, this is the bundled IEEE 13 study on synthetic data. `load` and `pv` may
        also be DataFrames of kW with a time index, and a layout may be a dict.
        """
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(
                f"Study takes the path of a study file, not {path!r}; give a feeder as feeder=PATH."
            )
        self._asked = Asked.read(None if path is None else Path(path), dict(options))
        self.settings = self._asked.settings()

    def __repr__(self) -> str:
        return f"Study({self.settings.feeder.name}, method={self.settings.method!r})"

    @shows_options
    def replace(self, **options: Unpack[Options]) -> "Study":
        """The same study with some options changed. It shares the files already read, where it can."""
        study = Study.__new__(Study)
        study._asked = self._asked.overridden_by(dict(options))
        study.settings = study._asked.settings()
        reread = set(READ_KEYS)
        if self.settings.add_pv or self.settings.share_meters:
            reread.add("seed")
        if reread.isdisjoint(options) and self._inputs.depend_on_the_split:
            reread |= {"seed", "test_days"}
        if reread.isdisjoint(options):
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
        """The scaled kW of each load that follows a profile: a row for each time, a column for each load."""
        samples, driven = self._inputs.samples, self._inputs.samples.loads.column >= 0
        return pd.DataFrame(samples.load_kw(), samples.index, self.feeder.loads.index[driven])

    @property
    def pv_kw(self) -> pd.DataFrame:
        """The scaled kW of each inverter, clipped at its rating: a row for each time, a column for each."""
        samples, inverters = self._inputs.samples, self.feeder.inverters
        return pd.DataFrame(samples.pv_kw(inverters), samples.index, inverters.index)

    def solve(self) -> Result:
        """Find settings and test them on held-out days. If the limits cannot be met, `status` says so."""
        inputs, held_out = self._inputs.drawn(self.settings)
        settings, notes = for_solving(self._asked, inputs.feeder, inputs.samples.index)
        if notes:  # a recommended option may have been ignored, and the draw may depend on it
            inputs, held_out = self._inputs.drawn(settings)
        inputs, start = replace(inputs, notes=[*inputs.notes, *notes]), time.perf_counter()
        with Workers(settings.jobs, settings.scheduler) as workers:
            return _timed(solve(inputs, held_out, settings, workers, self._seen(held_out)), inputs, start)

    def plan(self, out: str | os.PathLike[str] | None = None) -> Plan:
        """Find the least that must be done to meet the rules, and what each further step buys.

        The plan is written to `out`. By default that is the `out` given to `Study`, or else plan/.
        """
        folder = self._folder(out, "plan")
        found = self._plan(folder)
        found.save(folder)
        return found

    def hosting(self, out: str | os.PathLike[str] | None = None) -> Hosting:
        """Find how much more PV fits: on rooftops, today and with better settings, and as one plant.

        The result is written to `out`. By default that is the `out` given to `Study`, or else hosting/.
        """
        folder = self._folder(out, "hosting")
        found = self._hosting(folder)
        found.save(folder)
        return found

    def validate(self, setpoints: str | os.PathLike[str] | pd.Series | pd.DataFrame | Result) -> Result:
        """Test settings on all samples: a CSV file, a result's `setpoints`, or a Series of kvar by inverter.

        A whole result, or its folder, also brings its regulator settings, its phase moves, and whether the
        regulators act. A file or a table like moves.csv is tested with the inverters as they are today.
        """
        inputs, start = self._inputs, time.perf_counter()
        if isinstance(setpoints, Result):
            given = given_in_memory(
                inputs.feeder,
                setpoints.setpoints,
                setpoints.regulators,
                setpoints.moves,
                setpoints.details,
                setpoints.samples,
            )
        elif isinstance(setpoints, pd.Series | pd.DataFrame | dict):
            given = given_in_memory(inputs.feeder, setpoints)
        else:
            given = read_given(inputs.feeder, Path(setpoints))
        settings, notes = for_validating(self._asked, given.options)
        files = [*inputs.files, *map(fingerprint, given.files)]
        inputs = replace(inputs, files=files, notes=[*inputs.notes, *notes])
        with Workers(settings.jobs, settings.scheduler) as workers:
            return _timed(validate(inputs, given, settings, workers), inputs, start)

    def tradeoff(self, eps_v: Iterable[float] = (0.01, 0.02, 0.05, 0.1, 0.2)) -> pd.DataFrame:
        """Solve for each `eps_v`, and tabulate the status and the figures on the same held-out days."""
        rows = {}
        for eps in eps_v if isinstance(eps_v, Iterable) else [eps_v]:
            result = self.replace(eps_v=eps, baselines=(), replay=False).solve()
            if result.facts.out_of_sample is None:
                raise InputError(
                    "The trade-off is judged on held-out days, and there are none; set test_days."
                )
            figures = result.summary.loc["out_of_sample"].drop("samples").to_dict()
            verdict = {"status": str(result.status), "held": result.facts.met_on_held_out_days}
            rows[eps] = verdict | figures | {"synthetic": result.synthetic}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("eps_v")

    def paper(
        self, out: str | os.PathLike[str] = "paper", *, replications: int = 10
    ) -> dict[str, pd.DataFrame]:
        """Run the paper's three case studies, write tables and figures to `out`, and return the tables."""
        from ccopf.jobs.paper.paper import run_paper

        inputs = self.replace(standard=None)._inputs if self.settings.standard else self._inputs
        return run_paper(inputs, self.settings, Path(out), replications)

    def _folder(self, out: str | os.PathLike[str] | None, default: str) -> Path:
        """Where `plan` or `hosting` writes. They ignore the `out` of a study file, which is for `solve`."""
        if out is not None:
            return Path(out)
        if "out" in self._asked.named and "out" not in self._asked.places:
            return self.settings.out
        return Path(default)

    def _plan(self, folder: Path) -> Plan:
        """Make the plan without writing it, so that the command line can print it first."""
        check_plan_folder(folder)
        settings, notes = for_a_plan(self._asked, self.feeder, folder)
        inputs, held_out = self._inputs.drawn(settings)
        settings = with_confidence_suited_to(inputs.samples.index, settings, self._asked, notes)
        inputs, start = replace(inputs, notes=[*inputs.notes, *notes]), time.perf_counter()
        with Workers(settings.jobs, settings.scheduler) as workers:
            found = plan(inputs, held_out, self._seen(held_out), settings, workers)
        for result in found.results.values():
            _timed(result, inputs, start)
        return found

    def _hosting(self, folder: Path) -> Hosting:
        """Run the hosting study without writing it, so that the command line can print it first."""
        check_hosting_folder(folder)
        settings = for_hosting(self._asked, self.feeder, folder)
        with Workers(settings.jobs, settings.scheduler) as workers:
            return hosting(self._inputs, settings, workers)

    def _seen(self, held_out: Samples) -> Samples:
        """Every sample of the days that are not held out."""
        samples = self._inputs.samples
        return samples.take(~samples.index.isin(held_out.index))


def _timed(result: Result, inputs: Inputs, start: float) -> Result:
    """Record in the result how long the reading and the whole job took."""
    total = inputs.seconds + time.perf_counter() - start
    result.details["seconds"] |= {"inputs": inputs.seconds, "total": total}
    return result
