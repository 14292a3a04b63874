"""A plan's ladder: a row for each step, with how often the limits are broken and the unbalance."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.results.changes import counted
from ccopf.results.compliance import PROBLEMS, beyond_in_words, is_only_unsolved, measure_in_words, percent
from ccopf.results.ladder import BROKEN, NO_MARGIN, Ladder, limits_in_words, mark
from ccopf.results.report import style
from ccopf.results.result_json import ResultJson
from ccopf.results.verdict import vuf

_STEP_LABELS = {
    "today": "Today",
    "regulators": "+ regulators",
    "taps": "+ taps",
    "moves": "+ phase moves",
    "inverters": "+ inverters",
}
_MOST_RULES = 2
"""More panels would be too narrow to read. Each row's last column names every broken rule."""
_PANELS_END, _GAP = 0.7, 0.025
"""Where the panels end and the last column begins, and the gap between panels, as shares of the width."""
_HEADING_ROWS = 1.05
"""The height of the panels' headings, in rows."""


def draw_ladder(ladder: Ladder, ax: Axes) -> None:
    """`ax` holds the names and the verdicts of the steps, and a panel of bars for each measure."""
    steps, rules = list(ladder.facts.values()), _rules_at_issue(ladder)
    ax.set(xlim=(0, 1), ylim=(len(steps) - 0.5, -0.5 - _HEADING_ROWS), xticks=[], frame_on=False)
    ax.set_yticks(range(len(steps)), [_step_label(facts) for facts in steps])
    ax.tick_params(length=0, pad=8)
    ax.grid(visible=False)
    days = "held-out days" if steps[0].out_of_sample else "days that it was chosen on"
    style.title(ax, f"Each step of the plan, on the {days}")

    width = _PANELS_END / (len(rules) + 1)
    *rule_panels, unbalance_panel = (
        ax.inset_axes((i * width, -0.5, width - _GAP, len(steps)), transform=ax.transData)
        for i in range(len(rules) + 1)
    )
    for panel, position in zip(rule_panels, rules, strict=True):
        _draw_rule(panel, steps, position)
    worst = [facts.judged.vuf_worst_pct or 0 for facts in steps]
    _draw_bars(unbalance_panel, worst, [vuf(pct) for pct in worst], style.BLUE, VUF_LIMIT_PCT)
    _head(unbalance_panel, "Unbalance (VUF)", "mean at the worst bus")

    for row, facts in enumerate(steps):
        look: dict[str, Any] = {"fontsize": 9.5, "color": _colour(facts)}
        if facts.step == ladder.recommended:
            ax.axhspan(row - 0.48, row + 0.48, color=style.PALE, alpha=0.6, linewidth=0)
            ax.get_yticklabels()[row].set_fontweight("bold")
            ax.text(_PANELS_END, row - 0.03, mark(facts), va="bottom", fontsize=9.5, weight="bold")
            ax.text(_PANELS_END, row + 0.05, _limits(facts), va="top", **look)
        else:
            ax.text(_PANELS_END, row, _limits(facts), va="center", **look)
    ax.annotate(
        "Limits", (_PANELS_END, -0.5), (0, 18), textcoords="offset points", fontsize=9.5, weight="bold"
    )


def _rules_at_issue(ladder: Ladder) -> list[int]:
    """The sides of rules that some step breaks or misses, by their position in each run's `compliance`.

    Loading is left out, since an element that is overloaded today has a limit of its own.
    """
    positions = []
    for facts in ladder.facts.values():
        missed = [(own.rule, own.side) for own in facts.explanation.rules] if facts.explanation else []
        for position, row in enumerate(facts.judged.compliance):
            is_broken = not row.holds and not is_only_unsolved(facts, row)
            is_at_issue = is_broken or (row.rule, row.side) in missed
            if is_at_issue and not facts.rule_of(row).kind.excuses_what_was:
                positions.append(position)
    return list(dict.fromkeys(positions))[:_MOST_RULES]


def _draw_rule(panel: Axes, steps: Sequence[ResultJson], position: int) -> None:
    rows = [facts.judged.compliance[position] for facts in steps]
    rule, allowed = steps[0].rule_of(rows[0]), rows[0].allowed
    colours, labels = [], []
    for facts, row in zip(steps, rows, strict=True):
        if is_only_unsolved(facts, row):
            colours.append(style.GREY)
            labels.append(f"{percent(row.share)} unsolved")
        else:
            colours.append(style.GREEN if row.holds else style.VERMILION)
            labels.append(percent(row.share))
    _draw_bars(panel, [row.share for row in rows], labels, colours, allowed, labels_from=allowed)
    if allowed:
        panel.axvline(allowed, color=style.INK, linestyle="--", linewidth=0.9)
        below: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        panel.annotate(f"{100 * allowed:g} % allowed", (allowed, 0), (-2, -11), fontsize=8.5, **below)
    beyond = "outside its limits" if rule.joint else beyond_in_words(rule, rows[0].side)
    label, span = rule.kind.label, "the worst week" if rule.per else "the time"
    note = f"share of {span}" if allowed else "share of the time (none allowed)"
    if rule.window:
        note += f",\nas {measure_in_words(rule).removesuffix(f' {label}')}s"
    _head(panel, f"{label[0].upper()}{label[1:]} {beyond}", note)


def _draw_bars(
    panel: Axes,
    values: Sequence[float],
    labels: Sequence[str],
    colour: str | list[str],
    least_scale: float,
    labels_from: float = 0,
) -> None:
    """Bars with their values beside them. The scale reaches `least_scale`, so small values look small."""
    panel.barh(range(len(values)), values, 0.55, color=colour)
    for row, (value, label) in enumerate(zip(values, labels, strict=True)):
        panel.annotate(label, (max(value, labels_from), row), (4, 0), textcoords="offset points", va="center")
    room_for_labels = 1.5
    panel.set(xlim=(0, room_for_labels * max(*values, least_scale) or 1), ylim=(len(values) - 0.5, -0.5))
    panel.set(xticks=[], yticks=[], facecolor="none")
    panel.spines[["top", "right", "bottom"]].set_visible(False)


def _head(panel: Axes, heading: str, note: str) -> None:
    above: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    panel.annotate(heading, (0, 1), (0, 18), fontsize=9.5, weight="bold", **above)
    panel.annotate(note, (0, 1), (0, 14), fontsize=8.5, va="top", linespacing=1, **above)


def _step_label(facts: ResultJson) -> str:
    name = _STEP_LABELS[str(facts.step)]
    return f"{name}\n({counted(facts.changes, 'change')})" if facts.changes else name


def _limits(facts: ResultJson) -> str:
    """Whether a step meets the limits; and if not, what the problem is."""
    words, broken = limits_in_words(facts), facts.broken_in(facts.judged)
    if facts.doubts or not broken:
        return "broken on the days seen" if words == BROKEN else words
    unsolved = "a control hunts" if facts.hunting else "no power flow"
    problems = dict.fromkeys(
        unsolved if is_only_unsolved(facts, row) else PROBLEMS[facts.rule_of(row).quantity, row.side]
        for row in broken
    )
    separator = " " if len(problems) == 1 else "\n"
    return f"broken:{separator}{', '.join(problems)}"


def _colour(facts: ResultJson) -> str:
    if facts.holds_and_converges:
        return style.GREEN_TEXT
    return style.INK if limits_in_words(facts) == NO_MARGIN else style.RED_TEXT
