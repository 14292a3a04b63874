"""What the benchmarks share. CCOPF_DATA names a folder with EPRI's test feeders and the measured profiles."""

import os
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

Row = tuple[str, str]
"""What was measured, and the figures."""

DATA = Path(os.environ.get("CCOPF_DATA", Path(__file__).resolve().parents[2] / "shared"))
FEEDERS = {
    "IEEE 34": DATA / "feeders/34Bus/ieee34Mod1.dss",
    "IEEE 37": DATA / "feeders/37Bus/ieee37.dss",
    "IEEE 123": DATA / "feeders/123Bus/IEEE123Master.dss",
    "European LV": DATA / "feeders/LVTestCase/Master.dss",
    "ckt5": DATA / "feeders/ckt5/Master_ckt5.dss",
    "8500-node": DATA / "feeders/8500-Node/Master-unbal.dss",
}
MEASURED = {
    "load": DATA / "data/load_kw.csv.gz",
    "pv": DATA / "data/pv_kw.csv.gz",
    "load_scale": 60,
    "pv_scale": 20,
}
RECOMMENDED = {"inverters": "ieee1547", "confidence": 0.95}
"""With `regulators`, or else the `taps` of the supply transformer."""
LARGE = {"feeder": FEEDERS["8500-node"], "add_pv": 0.3, "v_min": 0.9, "v_max": 1.1}
"""The 8500-node feeder with 706 inverters, on synthetic profiles."""


def table(rows: list[dict[str, Any]]) -> str:
    """Rows as a Markdown table."""
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def audit_columns(result: Any) -> dict[str, str]:
    """Whether the audit agrees, its largest gap, and its time over that of the rest of the study."""
    audit, spent = result.details["audit"], result.details["seconds"]
    outcome = "agrees" if audit["agrees"] else "DISAGREES"
    return {
        "Audit, largest gap": f"{outcome}, {audit['largest_gap_pu']:.0e} pu",
        "Time added by the audit": f"{100 * spent['audit'] / (spent['total'] - spent['audit']):.0f} %",
    }


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(rounds: int, **functions: Callable[[], object]) -> dict[str, float]:
    """The shortest time of each. They take turns, so that a busy spell of the machine hits all alike."""
    times = [{name: seconds(function) for name, function in functions.items()} for _ in range(rounds)]
    return {name: min(lap[name] for lap in times) for name in functions}


def print_parts(parts: Sequence[Callable[[], Iterator[Row]]], names: Sequence[str], heading: str) -> None:
    """Run the parts with these names, or else all, and print their rows as one table."""
    by_name, rows = {part.__name__: part for part in parts}, []
    for name in names or by_name:
        for measure, measured in by_name[name]():
            print(measure, measured, sep=" | ", file=sys.stderr, flush=True)
            rows.append({"Measure": measure, heading: measured})
    print(table(rows))
    print(
        os.cpu_count(), "cores,", platform.system(), platform.machine(), "Python", platform.python_version()
    )
