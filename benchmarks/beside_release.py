"""Time, memory and power flows, as ratios to those of the last release in one run. It needs the git history.

Run: python benchmarks/beside_release.py [small] [medium] [large]
"""

import sys
from collections.abc import Iterator, Sequence

from commands import RELEASE, Run, run
from common import DATA, FEEDERS, LARGE, RECOMMENDED, Row, print_parts

SEEDS = range(5)
"""The number of rounds varies by half from one split to the next, so short runs are summed over several."""


def timed(today: Sequence[Run], release: Sequence[Run]) -> str:
    ours, theirs = (sum(own.seconds for own in runs) / len(runs) for runs in (today, release))
    peak, their_peak = (max(own.meters["peak_mb"] for own in runs) for runs in (today, release))
    return f"{ours / theirs:.2f}: {ours:.1f} s, {peak:,.0f} MB, against {theirs:.1f} s, {their_peak:,.0f} MB"


def searched(today: Sequence[Run], release: Sequence[Run]) -> str:
    """The power flows of the search, and the total VUF on the days seen that they bought."""
    both = (today, release)
    flows, their_flows = (sum(own.details["power_flows"]["monte_carlo"] for own in runs) for runs in both)
    vuf, their_vuf = (sum(own.details["in_sample"]["vuf_total_pct"] for own in runs) for runs in both)
    return (
        f"{flows / their_flows:.2f}: {flows:,} against {their_flows:,}, for {vuf / their_vuf:.3f} of the VUF"
    )


def effort(today: Run, release: Run) -> str:
    """All the power flows, and OpenDSS's share of the processor time."""
    flows, their_flows = (sum(own.details["power_flows"].values()) for own in (today, release))
    return (
        f"{flows / their_flows:.2f}: {flows:,} in {today.meters['share']:.0%} of the time, "
        f"against {their_flows:,} in {release.meters['share']:.0%}"
    )


def in_turn(seeds: Sequence[int], study: object = None, **options: object) -> list[list[Run]]:
    """Today's solves and the release's. They take turns, so that a busy spell of the machine hits both."""
    pairs = [
        [run("solve", study, release, seed=seed, **options) for release in (False, True)] for seed in seeds
    ]
    return [list(runs) for runs in zip(*pairs, strict=True)]


def small() -> Iterator[Row]:
    recommended = RECOMMENDED | {"regulators": True}
    yield "The recommended `solve`, IEEE 123", timed(*in_turn(SEEDS, DATA / "studies/ieee123", **recommended))
    pairs = [(run("plan", seed=seed), run("solve", release=True, seed=seed, **recommended)) for seed in SEEDS]
    yield "`plan` against the release's recommended `solve`, bundled", timed(*zip(*pairs, strict=True))


def medium() -> Iterator[Row]:
    european = {"study": DATA / "studies/european_lv", "taps": "tr1", "baselines": "unity_pf"}
    yield (
        "Power flows, European LV, 0.9 to 1.1 pu",
        searched(*in_turn(SEEDS, **european, v_min=0.9, v_max=1.1)),
    )
    tight = RECOMMENDED | {"v_min": 0.96, "v_max": 1.085}
    yield (
        "Power flows, European LV, recommended, 0.96 to 1.085 pu",
        searched(*in_turn(SEEDS, **european, **tight)),
    )
    ckt5 = {"feeder": FEEDERS["ckt5"], "add_pv": 0.3, "method": "direct", "baselines": "unity_pf"}
    yield "Power flows, ckt5", searched(*in_turn([0], **ckt5))


def large() -> Iterator[Row]:
    today, release = in_turn([0], **LARGE, regulators=True, baselines="unity_pf")
    print(*(own.tables["history"].to_string() for own in (*today, *release)), sep="\n", file=sys.stderr)
    yield "`--regulators`, 8500-node", timed(today, release)
    yield "Power flows, 8500-node, `--regulators`", searched(today, release)
    plan = run("plan", **LARGE)
    print(plan.tables["plan"].to_string(), plan.details["seconds"], sep="\n", file=sys.stderr)
    yield "`plan` against the release's `--regulators`, 8500-node", timed([plan], release)
    yield "The power flows of those two, in all", effort(plan, release[0])


if __name__ == "__main__":
    print_parts([small, medium, large], sys.argv[1:], f"Over commit {RELEASE}")
