"""The outcome in plain words, for the terminal and the report alike."""

from typing import Any

LABELS = {
    "unity_pf": "unity power factor",
    "deterministic": "OPF without margins",
    "volt_var": "IEEE 1547 Volt-VAR",
    "in_sample": "in sample",
    "out_of_sample": "held-out days",
}
LIMITS = {
    "v_lower": "lower voltage limit",
    "v_upper": "upper voltage limit",
    "q_lower": "inverter limit (absorbing)",
    "q_upper": "inverter limit (injecting)",
    "v_joint": "voltage limits, taken together,",
}
_PAST = {"v_min": "too low", "v_max": "too high"}


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def allowances(settings: dict[str, Any]) -> dict[str, float]:
    """The violation share that the study allows for each figure that it bounds."""
    voltage = ("v_joint",) if settings["joint"] else ("v_lower", "v_upper")
    return dict.fromkeys(voltage, settings["eps_v"]) | dict.fromkeys(
        ("q_lower", "q_upper"), settings["eps_q"]
    )


def broken(details: dict[str, Any]) -> list[str]:
    """The figures that exceed their allowance out of sample."""
    figures = details["out_of_sample"]
    return [kind for kind, eps in allowances(details["settings"]).items() if figures and figures[kind] > eps]


def verdict(details: dict[str, Any]) -> list[str]:
    """Sentences, the most important first."""
    sentences = failure(details) if details["explanation"] else []
    sentences += _limits(details) + _unbalance(details)
    figures = details["out_of_sample"]
    if figures and details["settings"]["controls"] == "active":
        rival = details["baselines"].get("unity_pf")
        against = f", against {rival['tap_operations']} at unity power factor" if rival else ""
        sentences.append(f"Regulators and capacitors operated {figures['tap_operations']} times{against}.")
    if details["profiles"]["synthetic"]:
        sentences.append("These figures rest on synthetic profiles, not on measurements of this feeder.")
    return sentences


def failure(details: dict[str, Any]) -> list[str]:
    explanation = details["explanation"]
    opening = (
        "The limits cannot be met." if details["status"] == "infeasible" else "The method did not converge."
    )
    sentences = [
        f"{opening} {explanation['reason']} The setpoints given are those that miss the limits least."
    ]
    if nodes := explanation["nodes"]:
        worst = ", ".join(f"{n['node']} is {n['lacks_pu']:.4f} pu {_PAST[n['limit']]}" for n in nodes[:5])
        sentences.append(f"Worst nodes: {worst}.")
    if suggestions := explanation["suggestions"]:
        flags = (
            " ".join(f"--{key.replace('_', '-')} {value}" for key, value in s.items()) for s in suggestions
        )
        sentences.append(f"This can be met: {' or '.join(flags)}")
    return sentences


def _limits(details: dict[str, Any]) -> list[str]:
    figures, settings = details["out_of_sample"], details["settings"]
    if figures is None:
        return ["No days were held out, so nothing is known about how these setpoints fare on unseen days."]
    solved, allowed, over = details["command"] == "solve", allowances(settings), broken(details)
    count, which = figures["days"], "held-out " * solved
    days = f"the {count} {which}days" if count > 1 else f"the one {which}day"
    sentences = [f"The limits were NOT held on {days}." if over else f"The limits were held on {days}."]
    for kind in over or [max(allowed, key=lambda kind: figures[kind] / allowed[kind])]:
        if figures[kind]:
            low, high = figures["intervals"][kind]
            subject = f"The {LIMITS[kind]} were" if kind == "v_joint" else f"The worst {LIMITS[kind]} was"
            spread = f" (95 % interval over days: {percent(low)} to {percent(high)})" * (count > 1)
            sentences.append(
                f"{subject} broken {percent(figures[kind])} of the time{spread}, "
                f"where {percent(allowed[kind])} is allowed."
            )
    if over and solved and details["status"] == "solved":
        if settings["controls"] == "active":
            sentences.append(
                "The setpoints were found with frozen taps, and the controls may work against them."
            )
        sentences.append(
            "To hold the limits on days not yet seen, use --confidence 0.95."
            if settings["confidence"] is None
            else "The bound behind --confidence is approximate: raise it, or give more days of data."
        )
    return sentences


def _unbalance(details: dict[str, Any]) -> list[str]:
    own = details["out_of_sample"] or details["in_sample"]
    if (vuf := own["vuf_total_pct"]) is None:
        return []
    buses = len(details["vuf_buses"])
    sentences = [
        f"Unbalance (VUF) is {own['vuf_worst_pct']:.2f} % at the worst bus, "
        f"and {vuf:.2f} % summed over {buses} bus{'es' * (buses != 1)}."
    ]
    changes = [
        f"{abs(100 * (1 - vuf / rival)):.0f} % {'below' if vuf <= rival else 'above'} {LABELS[name]}"
        for name, figures in details["baselines"].items()
        if (rival := figures["vuf_total_pct"])
    ]
    return sentences + [f"That sum is {', '.join(changes)}."] * bool(changes)
