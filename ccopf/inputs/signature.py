"""Show a study's options in `help()` and in a notebook, where a function takes them as `**options`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from ccopf.settings import GROUPS, Settings, described

Function = TypeVar("Function", bound=Callable[..., Any])


def shows_options(function: Function) -> Function:
    """Give the function a signature with every option and its default, and describe each in its docstring."""
    signature, text = inspect.signature(function), [inspect.cleandoc(function.__doc__ or "")]
    parameters = [own for own in signature.parameters.values() if own.kind is not own.VAR_KEYWORD]
    for title, keys in GROUPS.items():
        text += ["", f"{title}:"]
        for key in keys:
            field = Settings.model_fields[key]
            default = None if field.is_required() else field.default
            parameters.append(inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default))
            text += textwrap.wrap(
                f"{key}: {described(key)}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
    function.__doc__ = "\n".join(text)
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    return function
