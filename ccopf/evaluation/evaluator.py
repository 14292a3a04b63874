"""Have OpenDSS judge controls, and keep count of the effort."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TypeVar

from ccopf.evaluation.band import VoltageBand
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.no_worse import Tolerance, no_worse_than
from ccopf.evaluation.progress import counted, duration
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import Tally
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.opendss.states import ControlStates
from cosim.workers import Workers

logger = logging.getLogger(__name__)

_ROWS_AT_ONCE = 360

Item = TypeVar("Item")


class Activity(StrEnum):
    """What time is spent on, as result.json names it."""

    MODEL = "model"
    OPF = "opf"
    MONTE_CARLO = "monte_carlo"
    VALIDATION = "validation"
    BASELINES = "baselines"
    AUDIT = "audit"
    PASSES = "passes"
    SKETCHES = "sketches"


@dataclass
class Effort:
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    power_flows: Counter[str] = field(default_factory=Counter)
    heading: str = ""
    """What a long job is at, to put before each line of progress."""

    def begin(self, heading: str) -> None:
        self.heading = heading
        logger.info(heading)

    def each(self, items: Sequence[Item], name: str) -> Iterator[Item]:
        """Begin with each in turn, as in "plant 3 of 20, about 2 min left"."""
        start = time.perf_counter()
        for done, item in enumerate(items):
            left = (time.perf_counter() - start) * (len(items) - done) / max(done, 1)
            self.begin(
                f"{name} {done + 1} of {len(items)}" + (f", about {duration(left)} left" if done else "")
            )
            yield item

    def doing(self, task: str) -> str:
        return f"{self.heading}: {task}" if self.heading else task

    @contextmanager
    def timed(self, activity: Activity) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[str(activity)] += time.perf_counter() - start


@dataclass(frozen=True)
class Evaluator:
    monte_carlo: MonteCarlo
    limits: Limits
    eps_v: float
    workers: Workers
    effort: Effort

    @property
    def band(self) -> VoltageBand:
        return self.limits.band(self.monte_carlo.probes.names)

    def tolerance(self, controls: Controls) -> Tolerance:
        return Tolerance.where(self.monte_carlo.controls_act(controls))

    def beside(self, today: RunStatistics) -> "Evaluator":
        """An evaluator for the samples of `today`, whose overloads only have to get no worse."""
        (limits,) = no_worse_than([today.tallies], Confidence(), self.tolerance(today.controls).in_a_verdict)
        return replace(self, limits=limits)

    def evaluate(
        self, samples: Samples, controls: Controls, activity: Activity, task: str, more: Sequence[Tally] = ()
    ) -> RunStatistics:
        """Run every sample in OpenDSS, and keep only the statistics, and `more`. `task` is for the log."""
        with self.effort.timed(activity):
            return self._statistics(samples, controls, self.blocks(samples, controls, activity, task), more)

    def run(self, samples: Samples, controls: Controls, activity: Activity, task: str) -> Block:
        """Run every sample in OpenDSS, and keep all that it gave."""
        with self.effort.timed(activity):
            return Block.join(self.blocks(samples, controls, activity, task), len(samples))

    def runs(
        self, samples: Samples, trials: Sequence[Controls], activity: Activity, task: str
    ) -> Iterator[Block]:
        """As `run`, for each of several controls."""
        if not trials:
            return
        count = len(samples) * len(trials)
        self.effort.power_flows[str(activity)] += count
        with self.effort.timed(activity):
            runs = self.monte_carlo.runs(samples, trials, self.workers, self.limits.need_currents)
            yield from counted(runs, count, self.effort.doing(task))

    def summarise(self, samples: Samples, controls: Controls, run: Block) -> RunStatistics:
        """The statistics of what `run` returned."""
        parts = (run.take(slice(start, start + _ROWS_AT_ONCE)) for start in range(0, len(run), _ROWS_AT_ONCE))
        return self._statistics(samples, controls, parts)

    def _statistics(
        self, samples: Samples, controls: Controls, blocks: Iterable[Block], more: Sequence[Tally] = ()
    ) -> RunStatistics:
        grid, probes = self.monte_carlo.feeder.grid, self.monte_carlo.probes
        evaluation = RunStatistics(samples, controls, grid, probes, self.limits, self.eps_v)
        for block in blocks:
            evaluation.add(block)
            for tally in more:
                tally.add(block)
        return evaluation

    def blocks(
        self,
        samples: Samples,
        controls: Controls,
        activity: Activity,
        task: str,
        unbroken_from: ControlStates | None = None,
    ) -> Iterator[Block]:
        """Run every sample in OpenDSS, and pass on what it gives as it comes.

        Controls that act can have one unbroken run from given states, which takes no workers.
        """
        self.effort.power_flows[str(activity)] += len(samples)
        # Unless a rule bounds it, loading is reported only where settings stand beside their baselines.
        loading = self.limits.need_currents or activity in (Activity.VALIDATION, Activity.BASELINES)
        if unbroken_from is not None:
            blocks = self.monte_carlo.unbroken_blocks(samples, controls, unbroken_from, loading)
        else:
            blocks = self.monte_carlo.blocks(samples, controls, self.workers, loading)
        return counted(blocks, len(samples), self.effort.doing(task))
