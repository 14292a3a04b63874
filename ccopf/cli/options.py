"""Build a command's options, and their help, from the table of settings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import click

from ccopf.settings import GROUPS, PATH_KEYS, Settings, choices, described

_PLACEHOLDERS = {
    **dict.fromkeys(PATH_KEYS, "PATH"),
    **dict.fromkeys(("pv_generators", "exclude", "steps", "taps", "keep", "at", "homes"), "A,B"),
    **dict.fromkeys(("baselines", "trust_meters"), "A,B"),
    **dict.fromkeys(("horizon_days", "moves", "periods", "placements", "test_days", "samples"), "N"),
    **dict.fromkeys(("seed", "jobs"), "N"),
    **dict.fromkeys(("add_pv", "eps_v", "eps_q"), "SHARE"),
    **dict.fromkeys(("v_min", "v_max"), "PU"),
    **dict.fromkeys(("max_vuf", "max_loading"), "PERCENT"),
    **dict.fromkeys(("load_scale", "pv_scale"), "FACTOR"),
    **dict.fromkeys(("standard", "solver"), "NAME"),
}
"""What stands for each option's value in the help. A,B is a list with commas."""


@dataclass(frozen=True)
class OptionSet:
    """Which of a study's options a command takes, and how its help shows them."""

    first: tuple[str, ...]
    """The few that matter most, in order. The command's own options, such as `as_json`, belong here too."""
    ignored: Collection[str] = ()
    """Hidden, and accepted with a warning, so that a script can give every command the same flags."""
    absent: Collection[str] = ()
    """Not accepted at all."""
    meanings: Mapping[str, str] = field(default_factory=dict)
    """Descriptions, where an option means something narrower to this command."""
    defaults: Mapping[str, str] = field(default_factory=dict)
    """The command's own defaults, in words."""


class StudyCommand(click.Command):
    """A command that takes a study's options, and lists them under headings in its help.

    Their values stay text here. `Settings` checks them, as it does those of a study file.
    """

    def __init__(self, *args: Any, options: OptionSet, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params += [_option(key, options) for key in Settings.model_fields if key not in options.absent]
        self._first = options.first

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.params if isinstance(option, click.Option)]
        rows = {option.name: row for option in options if (row := option.get_help_record(ctx))}
        sections = {
            title: [rows.pop(key) for key in keys if key in rows]
            for title, keys in ({"Main options": self._first} | GROUPS).items()
        }
        sections["Main options"].append((", ".join(ctx.help_option_names), "Show this help and exit."))
        for title, section in sections.items():
            if section:
                with formatter.section(title):
                    formatter.write_dl(section, col_max=26)


def _option(key: str, options: OptionSet) -> click.Option:
    name = key.replace("_", "-")
    is_switch = Settings.model_fields[key].annotation is bool
    return click.Option(
        [f"--{name}/--no-{name}" if is_switch else f"--{name}", key],
        default=None,
        metavar=None if is_switch else "|".join(choices(key)) or _PLACEHOLDERS.get(key, "VALUE"),
        help=described(key, options.meanings.get(key), options.defaults.get(key)),
        hidden=key in options.ignored,
        callback=_warn_and_drop if key in options.ignored else None,
    )


def _warn_and_drop(context: click.Context, option: click.Parameter, value: object) -> None:
    if value is not None:
        click.echo(f"warning: {option.opts[0]} has no effect on {context.info_name}.", err=True)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that stood on the command line."""
    return {key: value for key, value in options.items() if value is not None}
