"""Which solves the case studies are made of, and the settings of each."""

from dataclasses import dataclass, replace
from itertools import product

from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs
from ccopf.inputs.study_file import checked
from ccopf.settings import ONLY_DIRECT, READ_KEYS, RULE_KEYS, Settings
from cosim.errors import InputError

METHODS = ("quantile", "tuning")
SAMPLINGS = ("days", "random")
SIZES_IN_DAYS = (1, 2, 4)
EPS_Q, WIDER_EPS_Q = 0.05, 0.15

_FIXED = (
    *("method", "capping", "eps_q", "sampling", "samples"),
    *("confidence", "horizon_days", "joint", "periods", "controls", "inverters", *ONLY_DIRECT, *RULE_KEYS),
)
"""The options that the paper fixes, whatever the study says."""
_UNUSED = ("jobs", "scheduler", "out", "report", "replay")
"""The options that cannot change a solve. They are dropped, so that a run can resume with other values."""


@dataclass(frozen=True)
class Case:
    """One solve. Cases that differ only in method, capping or `eps_q` see the same samples."""

    method: str = "quantile"
    sampling: str = "random"
    days: int = 2
    """The sample's size, in days' worth of rows."""
    replication: int = 1
    capping: bool = False
    eps_q: float = EPS_Q

    @property
    def name(self) -> str:
        capping = f"_capping_{self.eps_q:g}" if self.capping else ""
        return f"{self.method}_{self.sampling}_{self.days}_{self.replication:02d}{capping}"

    @property
    def detailed(self) -> bool:
        """Whether case study II or III looks at it node by node."""
        return self in (*BY_METHOD.values(), *BY_CAPPING.values())


NO_CAPPING = "no capping"
BY_METHOD = {method: Case(method) for method in METHODS}
"""Case study II: the first replication of case study I on two days' worth of random rows."""
CAPPED = {f"capping, eps_q {eps:g}": Case(capping=True, eps_q=eps) for eps in (EPS_Q, WIDER_EPS_Q)}
BY_CAPPING = {NO_CAPPING: Case()} | CAPPED
"""Case study III: the same samples without capping, and with it at two values of eps_q."""


def sampling_cases(replications: int) -> list[Case]:
    """The solves of case study I."""
    return [Case(*key) for key in product(METHODS, SAMPLINGS, SIZES_IN_DAYS, range(1, replications + 1))]


class CaseStudies:
    """The solves to run on a study's inputs, with the paper's values for the options that it fixes."""

    def __init__(self, inputs: Inputs, settings: Settings, replications: int) -> None:
        if isinstance(replications, bool) or not isinstance(replications, int) or replications < 1:
            raise InputError(f"replications must be a whole number of at least 1, not {replications!r}.")
        self.replications = replications
        self.cases = [*sampling_cases(replications), *CAPPED.values()]
        notes = Notes(inputs.notes)
        defaults = checked({"feeder": settings.feeder})
        changed = [key for key in _FIXED if getattr(settings, key) not in (getattr(defaults, key), None)]
        if changed:
            notes.add(f"The paper fixes these options, so the study's are ignored: {', '.join(changed)}.")
        self.inputs = replace(inputs, notes=list(notes))
        # The options that name data are dropped too, or a DataFrame in one would travel with every task.
        kept = {key: value for key, value in settings if key not in (*_FIXED, *_UNUSED, *READ_KEYS)}
        self.settings = checked(kept | {"feeder": settings.feeder.name, "baselines": ()})
        rows = inputs.samples.index.normalize().value_counts()
        # The upper quartile is a whole day's count, even if some days have gaps.
        self.rows_a_day = int(rows.quantile(0.75, interpolation="higher"))
        self.held_out_days = self._require_days()

    def variant(self, case: Case) -> Settings:
        """The options of one solve."""
        fixed = {key: getattr(case, key) for key in ("method", "sampling", "capping", "eps_q")}
        return checked(dict(self.settings) | fixed | {"samples": case.days * self.rows_a_day})

    def _require_days(self) -> list[str]:
        """The dates of the held-out days. Raises if there are too few days for the case studies."""
        most = max(SIZES_IN_DAYS)
        inside, outside = self.inputs.drawn(self.variant(Case(sampling="days", days=most)))
        drawn, held = (samples.index.normalize().unique() for samples in (inside.samples, outside))
        if len(drawn) < most or held.empty:
            lack = f"only {len(drawn)} are left to draw from" if len(drawn) < most else "none is held out"
            raise InputError(
                f"The case studies need {most} whole days to draw from and at least 1 more to hold out, but "
                f"{lack}. Give more days of data, or change test_days."
            )
        return list(held.strftime("%Y-%m-%d"))
