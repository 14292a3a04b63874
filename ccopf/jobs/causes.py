"""The likely reason why a limit cannot be met, from the samples that are furthest beyond it."""

from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.limits import Limit, RuleLimits
from ccopf.evaluation.quantities import Voltage
from ccopf.evaluation.statistics import RunStatistics
from ccopf.jobs.feeding import transformers_feeding
from ccopf.methods.solution import Solution
from ccopf.methods.task import Task
from ccopf.results import faults
from ccopf.results.result_json import WIDEST_PU
from cosim.data.block import Block
from cosim.data.controls import Regulation
from cosim.data.inverters import kvar_limits, with_capability
from cosim.data.regulators import Reverse
from cosim.data.samples import Samples
from cosim.errors import listing

_WORST_SHARE = 0.01
"""The cause is looked for in this share of the samples."""
_AT_ITS_LAST_TAP_PU = 1e-4
_PHASE_OFFSET_PU_PER_VUF_PCT = 0.02
"""A single-phase load shifts its phase from the mean by at least twice the negative-sequence voltage."""


def likely_cause(solution: Solution, task: Task, hunting_in_trials: Sequence[str]) -> str:
    """Why the limit that is missed most cannot be met, in a few sentences.

    `hunting_in_trials` are the elements whose controls hunted under some of the settings that were tried.
    """
    if hunting := solution.hunting_from_the_start:
        return (
            f"The control of {listing(hunting)} hunts before any change, too often for the limits to be met. "
            f"{faults.AGAINST_HUNTING}."
        )
    if solution.standing.fails_too_often:
        return _why_samples_fail(solution.in_sample)
    # The samples that do solve are beyond the limit too, so any hunting is not the whole cause.
    cause = _cause_of_the_worst_miss(solution, task)
    if hunting_in_trials:
        return (
            f"{cause} Some of the settings tried make the control of {listing(hunting_in_trials)} hunt, "
            f"which may be what stands in the way. {faults.AGAINST_HUNTING}."
        )
    return cause


def _why_samples_fail(run: RunStatistics) -> str:
    if hunting := list(run.hunting):
        return f"Under these settings, the control of {listing(hunting)} hunts. {faults.AGAINST_HUNTING}."
    lowest_pu = run.nodes()["min_pu"].min()
    if run.unsettled or not lowest_pu < WIDEST_PU[0]:
        return ""
    return (
        "The feeder may be unable to carry the load at those times. In the samples that do solve, the "
        f"voltage falls to {lowest_pu:.2f} pu."
    )


def _cause_of_the_worst_miss(solution: Solution, task: Task) -> str:
    if all(row.holds for row in solution.in_sample.figures().compliance):
        return _only_the_margin_fails(task)
    evaluator = task.evaluator
    limit = solution.limits.named(int(solution.standing.excess.argmax()))
    if limit.rule.kind.excuses_what_was:  # then today's settings meet it
        return (
            f"The settings that the other limits need add to the current in {limit.place}, by kvar or by a "
            "lower voltage. That element has no spare capacity, and may need to be reinforced."
        )
    samples, run = solution.last_run or (
        task.samples,
        evaluator.run(task.samples, solution.controls, Activity.MONTE_CARLO, "looking for the cause"),
    )
    limits = next(own for own in solution.limits.by_rule if own.rule is limit.rule)
    values = limits.quantity.values(run)[:, limits.quantity.places.index(limit.place)]
    order = np.argsort(-values if limit.side == "max" else values)  # samples with no power flow come last
    worst = order[: max(int(_WORST_SHARE * len(order)), 1)]
    block = run.take(worst)
    if cause := _regulators_at_their_ends(limit, block, solution, task):
        return cause
    if cause := _wrong_with_no_load(limit, limits, solution, task):
        return cause
    when = _load_and_pv(limit, samples.take(worst), solution, task)
    return when + _moves_may_help(limit, block, solution, task)


def _only_the_margin_fails(task: Task) -> str:
    settings, promises = task.settings, {}
    if settings.confidence is not None:
        promises["--confidence none"] = f"with the margin that a confidence of {settings.confidence:g} needs"
    if settings.periods > 1:
        promises["--periods 1"] = "in each period of the day alone"
    return (
        f"The limits are met on the days seen, but not {', '.join(promises.values())}. A study "
        f"with {' '.join(promises)} asks for less, and may succeed."
    )


def _regulators_at_their_ends(limit: Limit, worst: Block, solution: Solution, task: Task) -> str:
    grid = task.evaluator.monte_carlo.feeder.grid
    if solution.controls.regulation is not Regulation.ACTIVE:
        return ""
    upstream, at_an_end, running_away = transformers_feeding([limit.bus], grid), list[str](), list[str]()
    for i, regulator in enumerate(grid.regulators):
        changer = regulator.changer
        is_at_end = (
            np.minimum(worst.taps[:, i] - changer.lowest, changer.highest - worst.taps[:, i])
            < _AT_ITS_LAST_TAP_PU
        )
        if regulator.moves and changer.name in upstream and is_at_end.mean() >= 0.5:
            is_reversed = regulator.reverse is Reverse.LETS_GO and worst.reversed[is_at_end, i].mean() >= 0.5
            (running_away if is_reversed else at_an_end).append(f"RegControl.{regulator.name}")
    if running_away:
        return (
            f"Reversible regulators run away in reverse flow: {listing(running_away)}. When PV sends power "
            "back, they turn to regulate the source side, which they cannot move, and go to their last tap. "
            "Cogeneration mode (cogen=yes) is meant for such flow."
        )
    if at_an_end and limit.rule.kind is Voltage:
        return f"The regulators that feed {limit.place} reach their last tap: {listing(at_an_end)}."
    return ""


def _wrong_with_no_load(limit: Limit, limits: RuleLimits, solution: Solution, task: Task) -> str:
    """Whether the voltage is beyond the limit even with no load, if no regulator or new tap is upstream."""
    monte_carlo = task.evaluator.monte_carlo
    grid, upstream = monte_carlo.feeder.grid, transformers_feeding([limit.bus], monte_carlo.feeder.grid)
    moved = [own.device.name for own in solution.controls.grid_changes]
    if limit.rule.kind is not Voltage or set(upstream) & {*moved, *(r.changer.name for r in grid.regulators)}:
        return ""
    idle_pu = monte_carlo.probes.voltage_pu(grid.idle_volts)[limits.quantity.places.index(limit.place)]
    bound = limit.rule.sides[limit.side]
    if (idle_pu > bound) != (limit.side == "max"):
        return ""
    return (
        f"{limit.place} is at {idle_pu:.3f} pu with no load and no PV, so the source or a transformer's tap "
        f"is set too {'high' if limit.side == 'max' else 'low'}."
    )


def _load_and_pv(limit: Limit, worst: Samples, solution: Solution, task: Task) -> str:
    feeder = task.evaluator.monte_carlo.feeder
    inverters = with_capability(feeder.inverters, solution.controls.capability)
    sun_kw, hour = worst.pv_kw(inverters), np.bincount(worst.index.hour).argmax()
    constant_kw = feeder.loads["kw"].to_numpy(float)[worst.loads.column < 0].sum()
    load_kw, pv_kw = worst.load_kw().sum(axis=1).mean() + constant_kw, sun_kw.sum(axis=1).mean()
    pv = f" and {pv_kw:,.0f} kW of PV" if round(pv_kw) else ""
    when = (
        f"{limit.place} is furthest beyond its limit around {hour:02}:00, with {load_kw:,.0f} kW of load{pv}."
    )
    if not inverters.empty and (kvar_limits(inverters, sun_kw)[1].sum(axis=1) == 0).mean() >= 0.5:
        return f"{when} The inverters give no kvar then, since there is too little sun."
    if limit.rule.kind is Voltage:
        change = "voltage rise" if limit.side == "max" else "voltage drop"
        return f"{when} No settings were found that offset that {change} and meet the other limits."
    return f"{when} No settings were found that offset that and meet the other limits."


def _moves_may_help(limit: Limit, worst: Block, solution: Solution, task: Task) -> str:
    """A sentence to append if the unbalance is large enough to explain the miss, and no moves were tried."""
    if task.settings.moves:
        return ""
    monte_carlo = task.evaluator.monte_carlo
    three_phase, bus = monte_carlo.probes.vuf_buses, limit.bus
    while bus and bus not in three_phase:
        bus = monte_carlo.feeder.grid.upstream.get(bus) or ""
    if not bus:
        return ""
    vuf_pct = worst.vuf_pct[:, three_phase.index(bus)].mean()
    explains_the_miss = _PHASE_OFFSET_PU_PER_VUF_PCT * vuf_pct >= solution.standing.miss_pu
    if not explains_the_miss or not monte_carlo.feeder.movable.branches:
        return ""
    return (
        f" The VUF at bus {bus} is {vuf_pct:.2g} % then, so phase moves may help. "
        "This study did not try any: see --moves."
    )
