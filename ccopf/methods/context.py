"""What the steps of one run share: the settings, the Monte Carlo, the workers, the clock and the warnings."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ccopf.evaluation.statistics import Evaluation, evaluate
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs
from ccopf.settings import Settings
from cosim.errors import InputError
from cosim.montecarlo.montecarlo import MonteCarlo, Schedule
from cosim.samples import Samples
from cosim.workers import Workers


class Context:
    """Taps and capacitors are frozen at the mean of `inputs.samples`."""

    def __init__(self, inputs: Inputs, settings: Settings, workers: Workers) -> None:
        self.inputs, self.settings, self._workers = inputs, settings, workers
        self.seconds: dict[str, float] = defaultdict(float)
        self.power_flows: Counter[str] = Counter()
        self.notes = Notes(inputs.notes)
        feeder = inputs.feeder
        probes = feeder.probes(settings.monitor, settings.exclude)
        if not probes.vuf_buses:
            raise InputError(
                f"{feeder.path}: no three-phase bus is left beyond the source, so there is no unbalance."
            )
        with self.timed("model"):
            self.carlo = MonteCarlo(feeder, inputs.samples, probes, settings.capping)
        self.notes.add(*self.carlo.notes)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    def evaluate(self, samples: Samples, schedule: Schedule, stage: str, **controls: bool) -> Evaluation:
        self.power_flows[stage] += len(samples)
        with self.timed(stage):
            return evaluate(self.carlo, samples, schedule, self.settings, self._workers, **controls)
