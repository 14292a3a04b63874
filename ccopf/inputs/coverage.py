"""Apply a study's rules to its feeder, and warn of what they do not cover."""

from ccopf.evaluation.limits import Limits
from ccopf.inputs.notes import Notes
from ccopf.inputs.rule_files import Standard, rules_of
from ccopf.settings import STANDARDS, Settings
from cosim import Feeder, InputError
from cosim.data.network import Probes


def limits_of(
    feeder: Feeder, probes: Probes, settings: Settings, standard: Standard | None, notes: Notes
) -> Limits:
    """The limits at each monitored place. A standard with no rule for this feeder is an error."""
    rules = rules_of(settings, standard)
    limits, stated = Limits.of(rules, feeder.grid, probes), [rule for rule in rules if rule.of_the_standard]
    if standard and not any(rule in limits.rules for rule in stated):
        levels = " and ".join(sorted({str(rule.level).upper() for rule in stated if rule.level}))
        why = f": its rules are for {levels}, and nothing is monitored there" if levels else ""
        raise InputError(f"No rule of {standard.name} applies to {feeder.path}{why}.")
    # A bundled standard has rules for both voltage levels, so unused ones are no sign of a mistake there.
    if standard and settings.standard not in STANDARDS:
        notes.add(*standard.notes)
        for number, rule in enumerate(stated, start=1):
            if rule not in limits.rules:
                notes.add(f"{standard.path.name}, rule {number}: nothing on this feeder falls under it.")
    if any(rule.quantity == "loading" for rule in rules) and (unrated := unrated_lines(feeder)):
        notes.add(
            f"The feeder file gives no rating for {unrated:,} of its {feeder.elements['Line']:,} lines, so "
            "the limit on loading says nothing of them. Give them NormAmps."
        )
    return limits


def unrated_lines(feeder: Feeder) -> int:
    return feeder.elements.get("Line", 0) - sum(name.startswith("Line.") for name in feeder.grid.ratings)
