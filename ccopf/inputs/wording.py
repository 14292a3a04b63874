"""Describe a study's inputs, in the same words for `check` and for a result."""

from collections.abc import Mapping, Sequence

_ORIGINS = {
    "meters": "with meter data",
    "own_shapes": "with a shape from the feeder file",
    "synthetic": "with a synthetic profile",
    "nothing": "at constant power",
}


def limits_in_volts(base_volts: Sequence[float], v_min: float, v_max: float) -> str:
    return "; ".join(
        f"{v_min * base:,.1f} to {v_max * base:,.1f} V where 1 pu is {base:,.1f} V" for base in base_volts
    )


def bases_in_words(base_volts: Sequence[float]) -> str:
    return "1 pu is " + " or ".join(f"{base:,.1f} V" for base in base_volts)


def what_devices_follow(devices: Mapping[str, Mapping[str, int]]) -> str:
    """Such as "loads: 3 with meter data, 1 at constant power; inverters: 2 with meter data"."""
    parts = []
    for kind, counts in devices.items():
        if origins := [f"{count:,} {_ORIGINS[origin]}" for origin, count in counts.items() if count]:
            parts.append(f"{kind.replace('_', ' ')}: {', '.join(origins)}")
    return "; ".join(parts)


def own_settings_in_words(counts: Mapping[str, int]) -> str:
    """Such as "Volt-VAR on 3 inverters and Volt-Watt on 2"."""
    parts = [f"{kind} on {count:,}" for kind, count in counts.items()]
    if parts:
        parts[0] += " inverter" if next(iter(counts.values())) == 1 else " inverters"
    return " and ".join(parts)
