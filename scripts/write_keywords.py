"""Write ccopf/inputs/keywords.py from the table of settings. Editors cannot read options from a table.

Run: python scripts/write_keywords.py
"""

import json
import textwrap
from pathlib import Path

from ccopf.settings import GROUPS, Settings, choices, described

TARGET = Path(__file__).parents[1] / "ccopf" / "inputs" / "keywords.py"
HEAD = '''"""The keywords of `Study`, for editors. scripts/write_keywords.py writes them from `Settings`."""

from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    """`Settings` checks the values, and takes each in several forms."""

'''


def text() -> str:
    lines = []
    for key in (key for keys in GROUPS.values() for key in keys):
        lines.append(f"    {key}: {_annotation(key)}")
        docstring = f'"""{described(key)}"""'
        lines += textwrap.wrap(docstring, 110, initial_indent=" " * 4, subsequent_indent=" " * 4)
    return HEAD + "\n".join(lines) + "\n"


def _annotation(key: str) -> str:
    """Editors offer the listed words. `Any` admits the other spellings that `Settings` accepts."""
    if words := choices(key):
        return f"Literal[{', '.join(map(json.dumps, words))}] | Any"
    return "bool" if Settings.model_fields[key].annotation is bool else "Any"


if __name__ == "__main__":
    TARGET.write_text(text())
