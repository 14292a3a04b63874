"""The options of each command: which come first, which it ignores, and where its defaults differ."""

from ccopf.cli.options import OptionSet
from ccopf.settings import (
    NOT_FOR_HOSTING,
    ONLY_DIRECT,
    ONLY_FOR_HOSTING,
    ONLY_FOR_SOLVING,
    READ_KEYS,
    RULE_KEYS,
    USUAL_CONFIDENCE,
    Settings,
)

_RECOMMENDED = {
    "regulators": "on, if the feeder has a regulator",
    "inverters": "ieee1547, unless the feeder file limits their kvar",
    "confidence": str(USUAL_CONFIDENCE),
    "controls": "as in the feeder file",
}
"""What ccopf/inputs/recommended.py chooses, in words. The help cannot import it without OpenDSS."""
_SEED_OF_THE_INPUTS = "The seed that decides where PV is added and how meters are shared."
_USED_BY_CHECK = {*READ_KEYS, "seed", "v_min", "v_max", "keep"} - {"feeder"}

CHECK = OptionSet(
    first=("load", "pv", "standard", "as_json"),
    absent=Settings.model_fields.keys() - _USED_BY_CHECK,
    meanings={"seed": _SEED_OF_THE_INPUTS},
)

PLAN = OptionSet(
    first=("load", "pv", "standard", "steps", "out", "example"),
    ignored=("method", "eps_q", "capping", *ONLY_FOR_HOSTING),
    meanings={
        "steps": "The steps to try: any of regulators, taps, moves and inverters.",
        "solver": "The Pyomo solver for the deterministic baseline, if you ask for that.",
    },
    defaults=_RECOMMENDED
    | {
        "max_loading": "100",
        "taps": "those that feed a broken limit",
        "moves": "5",
        "baselines": "today, which always runs",
        "out": "plan",
    },
)

HOSTING = OptionSet(
    first=("load", "pv", "standard", "placements", "at", "out", "example"),
    ignored=NOT_FOR_HOSTING,
    meanings={
        "steps": "What the chosen settings may change: any of regulators, taps and inverters.",
        "confidence": "The confidence with which to state how many placements take the lowest capacity "
        "found, or none.",
        "exclude": "Buses to leave out of the limits.",
        "seed": "The seed of every random choice, such as the placements.",
        "replay": "Write chosen/replay/run.dss, which runs the chosen settings in plain OpenDSS.",
    },
    defaults=_RECOMMENDED
    | {
        "max_loading": "100",
        "taps": "those that feed a tenth of the customers, or a broken limit",
        "out": "hosting",
    },
)

INIT = OptionSet(
    first=("load", "pv", "standard", "folder"),
    absent=("feeder", "out"),
    defaults=_RECOMMENDED | {"method": "direct"},
)

SOLVE = OptionSet(
    first=(
        "feeder",
        "load",
        "pv",
        "method",
        "eps_v",
        "regulators",
        "inverters",
        "confidence",
        "out",
        "example",
    ),
    ignored=("steps", *ONLY_FOR_HOSTING),
)

VALIDATE = OptionSet(
    first=("setpoints", "feeder", "load", "pv", "standard", "out", "example"),
    ignored=(*ONLY_FOR_SOLVING, *ONLY_FOR_HOSTING),
    meanings={
        "periods": "Stop with an error unless the setpoints have this many periods.",
        "eps_q": "The share of the time for which a setpoint may be beyond its inverter's kvar limit.",
        "seed": _SEED_OF_THE_INPUTS,
        "solver": "The Pyomo solver for the deterministic baseline.",
    },
    defaults={
        "periods": "any number",
        "inverters": "as in the result folder, or else file",
        "controls": "as in the result folder, or else frozen; with phase moves, as in the feeder file",
    },
)

PAPER = OptionSet(
    first=("feeder", "load", "pv", "replications", "jobs", "folder", "example"),
    ignored=(
        *("method", "capping", "eps_q", "sampling", "samples", "confidence", "horizon_days", "joint"),
        *("steps", "keep", "periods", "controls", "baselines", "report", "replay", "inverters"),
        *(*ONLY_DIRECT, *RULE_KEYS, *ONLY_FOR_HOSTING),
    ),
    absent=("out",),
    meanings={
        "eps_v": "The share of the time for which each voltage limit may be broken.",
        "solver": "The Pyomo solver for the OPF.",
    },
)
