"""Command-line options, made from the table of settings."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import click

from ccopf.settings import GROUPS, PATH_KEYS, Settings, choices

Command = Callable[..., Any]


class GroupedCommand(click.Command):
    """Its help gives the options under headings, with its own among the first."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.params if isinstance(option, click.Option)]
        rows = {option.name: row for option in options if (row := option.get_help_record(ctx))}
        sections = {title: [rows.pop(key) for key in keys if key in rows] for title, keys in GROUPS.items()}
        first, help_row = next(iter(sections)), (", ".join(ctx.help_option_names), "Show this and exit.")
        sections[first] = [*rows.values(), *sections[first], help_row]
        for title, section in sections.items():
            if section:
                with formatter.section(title):
                    formatter.write_dl(section, col_max=28)


def study_options(
    without: Collection[str] = (), idle: Collection[str] = (), defaults: Mapping[str, str] | None = None
) -> Callable[[Command], Command]:
    """Add an option for each setting. Values stay text: `Settings` checks them, as it does a study file's.

    `idle` options mean nothing to the command. They are hidden, but pass with a warning, so that a script
    can give every command the same flags. `defaults` are the command's own, in words for its help.
    """

    def decorate(command: Command) -> Command:
        for key, field in reversed(Settings.model_fields.items()):
            flag, default = f"--{key.replace('_', '-')}", field.default
            extra: dict[str, Any] = {"hidden": True, "callback": _ignore} if key in idle else {}
            if isinstance(default, bool):
                flag, shown = f"{flag}/--no-{flag[2:]}", " Default: on." * default
            else:
                shown = "" if field.is_required() or default in (None, ()) else f" Default: {default}."
                extra["metavar"] = "PATH" if key in PATH_KEYS else "|".join(choices(key)) or "VALUE"
            if defaults and key in defaults:
                shown = f" Default: {defaults[key]}."
            if key not in without:
                command = click.option(flag, key, default=None, help=f"{field.description}{shown}", **extra)(
                    command
                )
        return command

    return decorate


def _ignore(context: click.Context, option: click.Parameter, value: object) -> None:
    if value is not None:
        click.echo(f"warning: {option.opts[0]} has no effect on {context.info_name}.", err=True)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}
