"""A hosting study as one HTML page."""

from functools import partial

import pandas as pd

from ccopf.inputs.new_pv import SYSTEMS_EACH
from ccopf.results import hosting_verdict as words
from ccopf.results.capacities import NOTHING, Capacities
from ccopf.results.changes import phases_in_words, power_factor_setting, work_list
from ccopf.results.hosting_caveats import doubts_on_the_inputs, why_untrusted
from ccopf.results.report import html
from ccopf.results.report.hosting_plots import HOSTING_PLOTS, hosting_size_inches

_MOST_PLACES = 4
_MOST_SITES = 40


def render(found: Capacities) -> str:
    facts = found.facts
    return html.filled(
        "hosting.html",
        found=found,
        facts=facts,
        settings=facts.settings,
        feeder=html.file_name(facts.settings.feeder),
        outcome=_banner_class(found),
        sentences=words.hosting_verdict(found),
        words=words,
        binding=_binding(found),
        work=_work(found),
        sites=found.sites.sort_values("kw", kind="stable").head(_MOST_SITES) if len(found.sites) else None,
        systems_each=SYSTEMS_EACH,
        nothing=NOTHING,
        warnings=facts.warnings,
        image=lambda kind: html.drawn(partial(HOSTING_PLOTS[kind], found), hosting_size_inches(found, kind)),
    )


def _banner_class(found: Capacities) -> str:
    """The CSS class that colours the verdict."""
    with_todays_settings = [found.by_settings.get("today", pd.DataFrame()), found.sites]
    if why_untrusted(found.facts) or not pd.concat(with_todays_settings)["kw"].any():
        return "not_held"
    return "held doubtful" if found.synthetic or doubts_on_the_inputs(found.facts) else "held"


def _work(found: Capacities) -> list[tuple[str, str, str]]:
    """The chosen settings: each device or group of inverters, its setting today, and its new one."""
    if not found.chosen or not words.chosen_in_words(found):
        return []
    facts, new = found.chosen.facts, found.new_inverters
    work = work_list(facts, found.chosen.setpoints)
    rows = [(row.device, row.today, row.new) for row in work[work["kind"] != "inverter setting"].itertuples()]
    if "pf" not in new:
        return [*rows, ("Every new inverter", "", "the default Volt-VAR curve of IEEE 1547, category B")]
    if facts.inverters_kept:
        inverters, today = "Every new inverter", ""
    else:
        inverters, today = "Every inverter (old and new)", facts.own_settings.in_words or "unity power factor"
    if new["pf"].nunique() == 1:
        groups = {inverters: new["pf"].iloc[0]}
    else:
        groups = {f"{inverters} on {phases_in_words(phase)}": pf for phase, pf in new["pf"].items()}
    return rows + [(group, today, power_factor_setting(pf)) for group, pf in groups.items()]


def _binding(found: Capacities) -> list[tuple[str, str, str, int]]:
    """For each kind of settings: each rule that binds, where most often, and in how many placements."""
    if found.capacity.empty:
        return []
    rows = []
    for (name, _, rule), placements in found.capacity.groupby(["settings", "quantity", "rule"], sort=False):
        counts = placements["where"][placements["where"] != ""].value_counts()
        places = [f"{where} ({count})" for where, count in counts.head(_MOST_PLACES).items()]
        places += ["others"] if len(counts) > _MOST_PLACES else []
        rows.append(
            (
                words.LABELS[name],
                rule or words.kind_in_words(placements.iloc[0]),
                ", ".join(places),
                len(placements),
            )
        )
    return rows
