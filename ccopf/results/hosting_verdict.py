"""What a hosting study found, in words. The first sentence can be quoted alone."""

import math

import pandas as pd

from ccopf.evaluation.quantities import QUANTITIES
from ccopf.results import faults
from ccopf.results.capacities import NO_POWER_FLOW, NOTHING, WORTHWHILE_RATIO, Capacities, most_often_binding
from ccopf.results.changes import grid_changes_in_words, joined, phases_in_words
from ccopf.results.compliance import PROBLEMS
from ccopf.results.hosting_caveats import hosting_caveats, why_untrusted
from cosim.errors import listing

LABELS = {
    "today": "today’s settings",
    "volt_var": "Volt-VAR on the new inverters",
    "chosen": "the chosen settings",
}
_KINDS = PROBLEMS | {
    (NO_POWER_FLOW, ""): "samples that OpenDSS cannot solve",
    (NOTHING, ""): "nothing, up to the most PV tried",
}


def kw_in_words(kw: float) -> str:
    """Rounded down, since more has not been shown to fit."""
    return f"{math.floor(kw + 1e-9):,} kW" if kw >= 100 else f"{math.floor(10 * kw + 1e-9) / 10:g} kW"


def kind_in_words(row: pd.Series) -> str:
    """What limits a capacity, such as "high voltage", from a row with a `quantity` and a `side`."""
    return _KINDS[row["quantity"], row["side"]]


def limit_in_words(row: pd.Series) -> str:
    """What limits a capacity and where, such as "high voltage at p5.1". `row` has the `LIMIT_COLUMNS`."""
    if row["quantity"] == "loading":
        return f"the rating of {row['where']}"
    if row["quantity"] == NO_POWER_FLOW and row["hunting"]:
        return f"a hunting control on {listing(row['hunting'].split(), 3)}"
    return f"{kind_in_words(row)} at {row['where']}" if row["where"] else kind_in_words(row)


def hosting_verdict(found: Capacities) -> list[str]:
    sentences = [*_rooftops(found), *_plants(found)]
    if found.synthetic:
        source = "synthetic profiles" if found.facts.profiles.synthetic else "synthetic PV profiles"
        sentences[0] = f"On {source}, {sentences[0][0].lower()}{sentences[0][1:]}"
    if reason := why_untrusted(found.facts):
        sentences.insert(0, f"Do not quote these figures: they cannot be trusted. {reason}")
    elif found.facts.profiles.doubtful_meters:
        sentences.insert(0, f"Do not quote these figures yet. {faults.DOUBTFUL_METERS}")
    elif found.facts.own_settings.misled:
        sentences.insert(
            0, "Do not quote these figures yet. An InvControl measures the wrong voltage: see below."
        )
    return [*sentences, *_rules_that_bind(found), *hosting_caveats(found)]


def _rooftops(found: Capacities) -> list[str]:
    if found.capacity.empty:
        return []
    today, volt_var, chosen = found.by_settings.values()
    changes, first = chosen_in_words(found), today.iloc[0]
    method = f"the median of {len(today)} random placements" if len(today) > 1 else "in one random placement"
    if _is_broken_with_no_pv(first):
        if _is_broken_with_no_pv(chosen.iloc[0]):
            cure = ", and no settings were found that cure that"
        else:
            cure = f"; with the chosen settings it takes {_median(chosen)} of new rooftop PV ({method})"
        sentences = [
            f"This feeder has no room for more PV today, since it already breaks {_rules(found)} with "
            f"{limit_in_words(first)}{cure}.",
            _why_broken(first),
        ]
    else:
        gains = changes and chosen["kw"].median() > today["kw"].median()
        better = f", and {_median(chosen)} with the chosen settings" if gains else ""
        sentences = [
            f"This feeder takes {_median(today)} more rooftop PV within {_rules(found)} with today’s "
            f"settings{better} ({method}).",
            f"With today’s settings, {_spread(today)}.",
        ]
        if not changes:
            sentences.append(
                "No settings were found that take more PV in some placements and no less in the others."
            )
    if changes:
        sentences.append(
            f"The chosen settings change {changes}. With them, {_spread(chosen)}.{_curtailed(found, chosen)}"
        )
        sentences += _doubt_on_the_choice(
            today["kw"].median(), volt_var["kw"].median(), chosen["kw"].median()
        )
    if found.share_assured and (today["kw"].min() or chosen["kw"].min()):
        sentences.append(
            "Placements that were not tried may take less than the lowest figure here. With a confidence of "
            f"{100 * (found.facts.settings.confidence or 0):g} %, at least "
            f"{math.floor(100 * found.share_assured)} % of all possible placements reach it."
        )
    return sentences


def _doubt_on_the_choice(today_kw: float, volt_var_kw: float, chosen_kw: float) -> list[str]:
    """A sentence if, by the medians, the chosen settings disappoint on the placements that are reported."""
    if chosen_kw < max(today_kw, volt_var_kw):
        better = "today" if chosen_kw < today_kw else "volt_var"
        return [
            f"The settings were chosen on other placements. On these, more PV fits with {LABELS[better]}."
        ]
    if 0 < chosen_kw <= WORTHWHILE_RATIO * today_kw:
        return ["On these placements, the chosen settings gain next to nothing over today’s."]
    return []


def chosen_in_words(found: Capacities) -> str:
    """What the chosen settings change, such as "1 tap and the power factor of ...". It may be empty."""
    assert found.chosen
    facts, new = found.chosen.facts, found.new_inverters
    parts = grid_changes_in_words(facts.grid_changes)
    if "pf" not in new:
        parts.append("the new inverters to the default Volt-VAR curve")
    elif not facts.inverters_kept or (new["pf"] != 1).any():
        which = "new inverter" if facts.inverters_kept else "inverter, old and new"
        parts.append(f"the power factor of every {which} ({_power_factors(new['pf'])})")
    return joined(parts)


def _power_factors(by_phase: pd.Series) -> str:
    if by_phase.nunique() == 1 or (by_phase.abs() == 1).all():
        return _power_factor(by_phase.iloc[0])
    changed = by_phase[by_phase.abs() != 1]
    if any("." in phase for phase in changed.index):  # too many kinds of connection for one sentence
        return "by its phases, as listed in new_inverters.csv"
    parts = [
        f"{_power_factor(pf)} on {phases_in_words('.'.join(same.index))}"
        for pf, same in changed.groupby(changed, sort=False)
    ]
    return "; ".join(parts if len(changed) == len(by_phase) else [*parts, "unity on the rest"])


def _power_factor(pf: float) -> str:
    return "unity" if abs(pf) == 1 else f"{abs(pf):g} {'injecting' if pf > 0 else 'absorbing'}"


def _rules(found: Capacities) -> str:
    return f"its limits under {found.facts.standard}" if found.facts.standard else "its limits"


def _is_broken_with_no_pv(row: pd.Series) -> bool:
    return bool(row["broken_at_kw"] == 0)


def _why_broken(row: pd.Series) -> str:
    if row["quantity"] == NO_POWER_FLOW:
        advice = "" if row["hunting"] else " The command ccopf check may show why."
        return (
            f"With no new PV, {100 * row['unsolved_share']:.3g} % of the samples have no power flow.{advice}"
        )
    unit = QUANTITIES[row["quantity"]].unit.replace("%", "percentage points")
    return (
        f'With no new PV, the rule "{row["rule"]}" is missed there by {row["missed_by"]:.2g} {unit}. '
        "The command ccopf plan finds the least that must be done about that."
    )


def _median(capacities: pd.DataFrame) -> str:
    """The median in words, with "at least" if it depends on placements that took all the PV tried."""
    median = capacities["kw"].median()
    if_unbounded = capacities["kw"].where(capacities["quantity"] != NOTHING, math.inf).median()
    return f"at least {kw_in_words(median)}" if if_unbounded > median else kw_in_words(median)


def _range(kw: pd.Series) -> str:
    lowest, highest = kw_in_words(kw.min()), kw_in_words(kw.max())
    return highest if lowest == highest else f"{lowest.removesuffix(' kW')} to {highest}"


def _spread(capacities: pd.DataFrame) -> str:
    """A clause on the range of some placements' capacities, and on what limits them."""
    limited, kw = capacities[capacities["quantity"] != NOTHING], _range(capacities["kw"])
    if limited.empty:
        return f"no rule is broken up to the most PV tried, which is {kw}"
    is_always = limited.apply(limit_in_words, axis=1).nunique() == 1
    text = f"the placements take {kw}" if len(capacities) > 1 else f"the placement takes {kw}"
    text += f", {'' if is_always else 'most often '}limited by {limit_in_words(most_often_binding(limited))}"
    if unlimited := len(capacities) - len(limited):
        text += f"; in {unlimited} of them, no rule is broken up to the most PV tried"
    return text


def _curtailed(found: Capacities, capacities: pd.DataFrame) -> str:
    kwh, offered_kwh = capacities["curtailed_kwh_per_day"], capacities["pv_kwh_per_day"]
    if not round(kwh.median(), 1):
        return " Next to no PV is curtailed."
    pct = 100 * (kwh / offered_kwh).median()
    share = f"{pct:.2g} %" if pct >= 0.01 else "under 0.01 %"
    text = (
        f" At capacity, a median of {kwh.median():,.1f} kWh a day is curtailed, or {share} of all PV energy"
    )
    today_kwh = round(found.facts.curtailed_today_kwh_per_day, 1)
    return f"{text} (today, with no new PV: {today_kwh:,.1f} kWh)." if today_kwh else f"{text}."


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
        return f"at least {kw_in_words(site['kw'])}{place} (the largest size tried)"
    already = "already " if _is_broken_with_no_pv(site) else ""
    return f"{kw_in_words(site['kw'])}{place} ({already}limited by {limit_in_words(site)})"


def _rules_that_bind(found: Capacities) -> list[str]:
    """The rules are given in full, since most allow some readings beyond their limit."""
    broken_by_pv = found.all_capacities.query("broken_at_kw > 0")
    rules = [rule for rule in broken_by_pv["rule"].unique() if rule]
    if not rules:
        return []
    return [f"The {'rule that binds is' if len(rules) == 1 else 'rules that bind are'}: {'; '.join(rules)}."]
