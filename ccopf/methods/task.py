"""What a method is given."""

from collections.abc import Sequence
from dataclasses import dataclass

from ccopf.evaluation.evaluator import Evaluator
from ccopf.evaluation.risk import Confidence
from ccopf.methods.period import Period
from ccopf.settings import Settings
from cosim.data.samples import Samples


@dataclass(frozen=True)
class Task:
    """What a method is given. It holds nothing of the held-out days."""

    samples: Samples
    """Drawn from the days seen."""
    seen: Samples | None
    """Every sample of those days, where the draw cannot stand for them."""
    periods: Sequence[Period]
    confidence: Confidence
    settings: Settings
    evaluator: Evaluator
