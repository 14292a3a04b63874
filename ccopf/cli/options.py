"""Command-line options, made from the table of settings."""

from collections.abc import Callable, Collection
from typing import Any, Literal, get_args, get_origin

import click

from ccopf.settings import PATH_KEYS, Settings

Command = Callable[..., Any]


def study_options(without: Collection[str] = (), idle: Collection[str] = ()) -> Callable[[Command], Command]:
    """Add an option for each setting. Values stay text: `Settings` checks them, as it does a study file's.

    `idle` options mean nothing to the command. They are hidden, but pass with a warning, so that a script
    can give every command the same flags.
    """

    def decorate(command: Command) -> Command:
        for key, field in reversed(Settings.model_fields.items()):
            flag, default = f"--{key.replace('_', '-')}", field.default
            extra: dict[str, Any] = {"hidden": True, "callback": _ignore} if key in idle else {}
            if isinstance(default, bool):
                flag, shown = f"{flag}/--no-{flag[2:]}", f" Default: {'on' if default else 'off'}."
            else:
                shown = "" if field.is_required() or default in (None, ()) else f" Default: {default}."
                extra["metavar"] = (
                    "PATH" if key in PATH_KEYS else "|".join(_choices(field.annotation)) or "VALUE"
                )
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


def _choices(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return () if get_origin(annotation) is tuple else sum(map(_choices, get_args(annotation)), ())
