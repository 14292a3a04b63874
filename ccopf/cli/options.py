"""Command-line options, made from the table of settings."""

from collections.abc import Callable, Collection
from typing import Any, Literal, get_args, get_origin

import click

from ccopf.settings import PATH_KEYS, Settings

Command = Callable[..., Any]


def study_options(without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Add an option for each setting. Values stay text: `Settings` checks them, as it does a study file's."""

    def decorate(command: Command) -> Command:
        for key, field in reversed(Settings.model_fields.items()):
            if key in without:
                continue
            flag, default = key.replace("_", "-"), field.default
            if isinstance(default, bool):
                text = f"{field.description} Default: {'on' if default else 'off'}."
                command = click.option(f"--{flag}/--no-{flag}", key, default=None, help=text)(command)
                continue
            shown = "" if field.is_required() or default in (None, ()) else f" Default: {default}."
            metavar = "PATH" if key in PATH_KEYS else "|".join(_choices(field.annotation)) or "VALUE"
            command = click.option(f"--{flag}", key, metavar=metavar, help=f"{field.description}{shown}")(
                command
            )
        return command

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _choices(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return () if get_origin(annotation) is tuple else sum(map(_choices, get_args(annotation)), ())
