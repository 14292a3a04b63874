"""The public face: a study is settings, and the inputs that they name."""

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
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs, fingerprint, read_inputs
from ccopf.inputs.recommended import for_a_plan, for_hosting, unsuited
from ccopf.inputs.signature import shows_options
from ccopf.inputs.study_file import Asked
from ccopf.jobs.hosting import hosting
from ccopf.jobs.plan import plan
from ccopf.jobs.solve import solve
from ccopf.jobs.validate import validate
from ccopf.results.hosting import Hosting, check_hosting_folder
from ccopf.results.plan import Plan, check_plan_folder
from ccopf.results.result import Result
from ccopf.settings import READ_KEYS, Settings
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
        """The study.toml at `path`, with options over it. With no file and no `feeder`: the IEEE 13 study.

        `load` and `pv` may also be DataFrames of kW, with a time index.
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
        study._asked = self._asked.under(dict(options))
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
        settings, notes = self._suited_to(self._inputs.drawn(self.settings)[0])
        inputs, held_out, seen = self._split(settings)
        inputs, start = replace(inputs, notes=[*inputs.notes, *notes]), time.perf_counter()
        with Workers(settings.jobs, settings.scheduler) as workers:
            return _timed(solve(inputs, held_out, settings, workers, seen), inputs, start)

    def plan(self, out: str | os.PathLike[str] | None = None) -> Plan:
        """Find the least that must be done to meet the rules, and what each further step buys.

        The plan is written to `out`; by default to the study's keyword `out`, or else to plan/.
        """
        folder = self._folder(out, "plan")
        found = self._plan(folder)
        found.save(folder)
        return found

    def hosting(self, out: str | os.PathLike[str] | None = None) -> Hosting:
        """Find how much more PV fits: on rooftops, today and with better settings, and as one plant.

        It is written to `out`; by default to the study's keyword `out`, or else to hosting/.
        """
        folder = self._folder(out, "hosting")
        found = self._hosting(folder)
        found.save(folder)
        return found

    def _hosting(self, folder: Path) -> Hosting:
        """For a folder, but not yet written."""
        check_hosting_folder(folder)
        settings = for_hosting(self._asked, self.feeder, folder)
        with Workers(settings.jobs, settings.scheduler) as workers:
            return hosting(self._inputs, settings, workers)

    def _folder(self, out: str | os.PathLike[str] | None, default: str) -> Path:
        """A study file's `out` is where its `solve` writes."""
        is_a_keyword = "out" in self._asked.named and "out" not in self._asked.places
        return Path(out) if out is not None else self.settings.out if is_a_keyword else Path(default)

    def _plan(self, folder: Path) -> Plan:
        """The plan for a folder, not yet written. The command line draws its pages in another process."""
        check_plan_folder(folder)
        drawn, _ = self._inputs.drawn(self.settings.model_copy(update={"method": "direct"}))
        settings, notes = for_a_plan(self._asked, drawn.feeder, drawn.samples.index, folder)
        inputs, held_out, seen = self._split(settings)
        inputs, start = replace(inputs, notes=[*inputs.notes, *notes]), time.perf_counter()
        with Workers(settings.jobs, settings.scheduler) as workers:
            found = plan(inputs, held_out, seen, settings, workers)
        for result in found.results.values():
            _timed(result, inputs, start)
        return found

    def _split(self, settings: Settings) -> tuple[Inputs, Samples, Samples]:
        """The inputs with the rows drawn; the rows held out; and all the rows of the days seen."""
        samples, (inputs, held_out) = self._inputs.samples, self._inputs.drawn(settings)
        return inputs, held_out, samples.take(~samples.index.isin(held_out.index))

    def _suited_to(self, inputs: Inputs) -> tuple[Settings, Notes]:
        """The settings without any recommendation that cannot be followed, and a warning of each."""
        if not self._asked.recommended:
            return self.settings, Notes()
        reasons, notes = unsuited(inputs.feeder, inputs.samples.index), Notes()
        settings = self._asked.settings(reasons)
        for key in self._asked.recommended:
            if key not in settings.model_fields_set:
                why = reasons.get(key, "it does not go with the other settings")
                notes.add(f"The study file's recommended {key} is set aside, because {why}.")
        return settings, notes

    def validate(self, setpoints: str | os.PathLike[str] | pd.Series | pd.DataFrame | Result) -> Result:
        """Judge setpoints on all samples: a CSV file, a result's `setpoints`, or kvar by inverter.

        A whole result, or its folder, brings its regulator settings and moves too, and whether the regulators
        act. A file or a table like moves.csv is judged alone, with the inverters as they are today.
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
        inputs = replace(inputs, files=[*inputs.files, *map(fingerprint, given.files)])
        # What a result says of its own settings comes before what the study file recommends.
        settings = self._asked.settings(given.options) if self._asked.recommended else self.settings
        with Workers(settings.jobs, settings.scheduler) as workers:
            return _timed(validate(inputs, given, settings, workers), inputs, start)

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
            verdict = {"status": str(result.status), "held": result.facts.held}
            rows[eps] = verdict | figures | {"synthetic": result.synthetic}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("eps_v")

    def paper(
        self, out: str | os.PathLike[str] = "paper", *, replications: int = 10
    ) -> dict[str, pd.DataFrame]:
        """Run the paper's three case studies, write tables and figures to `out`, and return the tables."""
        from ccopf.jobs.paper import run_paper

        inputs = self.replace(standard=None)._inputs if self.settings.standard else self._inputs
        return run_paper(inputs, self.settings, Path(out), replications)


def _timed(result: Result, inputs: Inputs, start: float) -> Result:
    total = inputs.seconds + time.perf_counter() - start
    result.details["seconds"] |= {"inputs": inputs.seconds, "total": total}
    return result
