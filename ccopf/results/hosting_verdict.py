"""What a hosting study found, in words. The first sentence can be quoted alone."""

import math

import pandas as pd

from ccopf.evaluation.quantities import QUANTITIES
from ccopf.results.capacities import NO_POWER_FLOW, NOTHING, WORTHWHILE_RATIO, Capacities, most_often_binding
from ccopf.results.changes import grid_changes_in_words, joined
from ccopf.results.hosting_caveats import hosting_caveats, why_untrusted

LABELS = {
    "today": "today’s settings",
    "volt_var": "Volt-VAR on the new inverters",
    "chosen": "the chosen settings",
}
_KINDS = {
    ("voltage", "max"): "high voltage",
    ("voltage", "min"): "low voltage",
    ("vuf", "max"): "unbalance",
    ("loading", "max"): "a rating",
    (NO_POWER_FLOW, ""): "a power flow with no solution",
    (NOTHING, ""): "nothing, up to the bound",
}


def kw_in_words(kw: float) -> str:
    """Rounded down, since more has not been shown to fit."""
    return f"{math.floor(kw + 1e-9):,} kW" if kw >= 100 else f"{math.floor(10 * kw + 1e-9) / 10:g} kW"


def kind_in_words(row: pd.Series) -> str:
    """Of a row with a `quantity` and a `side`."""
    return _KINDS[row["quantity"], row["side"]]


def limit_in_words(row: pd.Series) -> str:
    """The same, with its `where`."""
    if row["quantity"] == "loading":
        return f"the rating of {row['where']}"
    return f"{kind_in_words(row)} at {row['where']}" if row["where"] else kind_in_words(row)


def hosting_verdict(found: Capacities) -> list[str]:
    sentences = [*_rooftops(found), *_plants(found)]
    if found.synthetic:
        source = "synthetic profiles" if found.facts.profiles.synthetic else "a synthetic sun"
        sentences[0] = f"On {source}, {sentences[0][0].lower()}{sentences[0][1:]}"
    if reason := why_untrusted(found.facts):
        sentences.insert(0, f"Do not quote these figures: they cannot be trusted. {reason}")
    return [*sentences, *_rules_that_bind(found), *hosting_caveats(found)]


def _rooftops(found: Capacities) -> list[str]:
    if found.capacity.empty:
        return []
    today, volt_var, chosen = (found.capacity[found.capacity["settings"] == name] for name in LABELS)
    changes, gains = chosen_in_words(found), chosen["kw"].median() > today["kw"].median()
    count = len(today)
    method = f"the median of {count} random placements" if count > 1 else "in one random placement"
    if _is_broken_with_no_pv(today.iloc[0]):
        if _is_broken_with_no_pv(chosen.iloc[0]):
            better = ", and no settings were found that mend that"
        else:
            better = f"; with the chosen settings it takes {_median(chosen)} of new rooftop PV ({method})"
        sentences = [
            f"This feeder has no room for more PV today, since it already breaks {_rules(found)} with "
            f"{limit_in_words(today.iloc[0])}{better}.",
            _why_broken(today.iloc[0]),
        ]
    else:
        better = f", and {_median(chosen)} with the chosen settings" if gains and changes else ""
        sentences = [
            f"This feeder takes {_median(today)} more rooftop PV within {_rules(found)} with today’s "
            f"settings{better} ({method}).",
            _spread(found, "today", today),
            _spread(found, "volt_var", volt_var),
        ]
    if changes:
        sentences += [
            _spread(found, "chosen", chosen),
            f"The chosen settings are {changes}.{_curtailed(found, chosen)}",
        ]
        if chosen["kw"].median() < max(today["kw"].median(), volt_var["kw"].median()):
            others = "today’s" if chosen["kw"].median() < today["kw"].median() else "Volt-VAR"
            sentences.append(f"They were chosen on other placements. On these, they take less than {others}.")
        elif 0 < chosen["kw"].median() <= WORTHWHILE_RATIO * today["kw"].median():
            sentences.append("On these placements they gain next to nothing over today’s.")
    elif not _is_broken_with_no_pv(today.iloc[0]):
        sentences.append(
            "The chosen settings are today’s: no others were found that gain on the placements tried, "
            "and lose on none."
        )
    if found.share_assured and (today["kw"].min() or chosen["kw"].min()):
        sentences.append(
            f"With a confidence of {100 * (found.facts.settings.confidence or 0):g} %, at least "
            f"{math.floor(100 * found.share_assured)} % of all possible placements take the lowest figure "
            "of each range, or more."
        )
    return sentences


def chosen_in_words(found: Capacities) -> str:
    """Such as "1 tap and a power factor of 0.9 absorbing on phase 1 ..."; or nothing if they are today's."""
    assert found.chosen
    facts, new = found.chosen.facts, found.new_inverters
    parts = grid_changes_in_words(facts.grid_changes)
    if "pf" not in new:
        parts.append("the default Volt-VAR curve on the new inverters")
    elif not facts.inverters_kept or (new["pf"] != 1).any():
        which = "new inverter" if facts.inverters_kept else "inverter, old and new"
        parts.append(f"a power factor for every {which} ({_power_factors(new['pf'])})")
    return joined(parts)


def _power_factors(by_phase: pd.Series) -> str:
    if by_phase.nunique() == 1:
        return power_factor_in_words(by_phase.iloc[0])
    if any("." in phase for phase in by_phase.index):  # too many kinds of connection for one sentence
        return "it goes by the inverter’s phases, as new_inverters.csv lists them"
    return "; ".join(
        f"{power_factor_in_words(pf)} on {phases_in_words('.'.join(same.index))}"
        for pf, same in by_phase.groupby(by_phase, sort=False)
    )


def phases_in_words(phases: str) -> str:
    """Of a label such as "1" or "1.2"."""
    return f"phases {joined(phases.split('.'))}" if "." in phases else f"phase {phases}"


def power_factor_in_words(pf: float) -> str:
    return "unity" if abs(pf) == 1 else f"{abs(pf):g} {'injecting' if pf > 0 else 'absorbing'}"


def _rules(found: Capacities) -> str:
    return f"its limits under {found.facts.standard}" if found.facts.standard else "its limits"


def _is_broken_with_no_pv(row: pd.Series) -> bool:
    return bool(row["broken_at_kw"] == 0)


def _why_broken(row: pd.Series) -> str:
    if row["quantity"] == NO_POWER_FLOW:
        return "OpenDSS finds no power flow in too many of its samples. Run ccopf check."
    unit = QUANTITIES[row["quantity"]].unit.replace("%", "percentage points")
    return (
        f"With no new PV, the rule of {row['rule']} is missed there by {row['missed_by']:.2g} {unit}. "
        "ccopf plan finds the least that must be done about that."
    )


def _median(capacities: pd.DataFrame) -> str:
    """A placement that reaches the bound would take more, and so might lift the median."""
    median = capacities["kw"].median()
    lifted = capacities["kw"].where(capacities["quantity"] != NOTHING, math.inf).median()
    return f"at least {kw_in_words(median)}" if lifted > median else kw_in_words(median)


def _range(kw: pd.Series) -> str:
    lowest, highest = kw_in_words(kw.min()), kw_in_words(kw.max())
    return highest if lowest == highest else f"{lowest.removesuffix(' kW')} to {highest}"


def _spread(found: Capacities, name: str, capacities: pd.DataFrame) -> str:
    limited, opening = capacities[capacities["quantity"] != NOTHING], f"With {LABELS[name]}"
    if limited.empty:
        return f"{opening}, no rule breaks up to the bound of {_range(capacities['kw'])}."
    usual = most_often_binding(limited)
    is_always = len(limited[["quantity", "side", "where"]].drop_duplicates()) == 1
    takes = "placements take" if len(capacities) > 1 else "placement takes"
    text = f"{opening}, the {takes} {_range(capacities['kw'])}"
    text += f", {'' if is_always else 'most often '}limited by {limit_in_words(usual)}"
    unlimited = len(capacities) - len(limited)
    return f"{text}; in {unlimited}, no rule breaks up to the bound." if unlimited else f"{text}."


def _curtailed(found: Capacities, capacities: pd.DataFrame) -> str:
    kwh, offered_kwh = capacities["curtailed_kwh_per_day"], capacities["pv_kwh_per_day"]
    if not round(kwh.median(), 1):
        return " They curtail next to no energy."
    pct = 100 * (kwh / offered_kwh).median()
    share = f"{pct:.2g} %" if pct >= 0.01 else "under 0.01 %"
    text = f" At capacity {kwh.median():,.1f} kWh a day are curtailed, or {share} of all PV energy (medians)"
    today_kwh = round(found.facts.curtailed_today_kwh_per_day, 1)
    return f"{text}; today, with no new PV, {today_kwh:,.1f} kWh are." if today_kwh else f"{text}."


def _plants(found: Capacities) -> list[str]:
    if found.sites.empty:
        return []
    sites = found.sites.sort_values("kw", kind="stable")
    least, most = sites.iloc[0], sites.iloc[-1]
    if _is_broken_with_no_pv(most):
        why = f"the feeder already breaks {_rules(found)} with {limit_in_words(most)}"
        text = f"No plant fits today, since {why}."
        return [text, _why_broken(most)] if found.capacity.empty else [text]
    if len(sites) == 1:
        return [f"With today’s settings, one plant at bus {most.name} can be {_plant(most)}."]
    if kw_in_words(least["kw"]) == kw_in_words(most["kw"]):
        sizes = f"{_plant(least)} at each"
    else:
        sizes = f"from {_plant(least, f' at bus {least.name}')} to {_plant(most, f' at bus {most.name}')}"
    return [f"With today’s settings, the largest single plant at the {len(sites):,} buses is {sizes}."]


def _plant(site: pd.Series, place: str = "") -> str:
    if site["quantity"] == NOTHING:
        return f"at least {kw_in_words(site['kw'])}{place} (no rule breaks up to that bound)"
    already = "already " if _is_broken_with_no_pv(site) else ""
    return f"{kw_in_words(site['kw'])}{place} ({already}limited by {limit_in_words(site)})"


def _rules_that_bind(found: Capacities) -> list[str]:
    """In full, since most allow some readings beyond their limit."""
    outcomes = pd.concat([found.capacity, found.sites])
    rules = list(dict.fromkeys(outcomes["rule"][(outcomes["broken_at_kw"] > 0) & (outcomes["rule"] != "")]))
    if not rules:
        return []
    return [f"The {'rule that binds is' if len(rules) == 1 else 'rules that bind are'}: {'; '.join(rules)}."]
