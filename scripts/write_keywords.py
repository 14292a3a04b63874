"""Write ccopf/inputs/keywords.py from the table of settings. Editors cannot read options from a table.

Run: python scripts/write_keywords.py
"""

import json
from pathlib import Path

from ccopf.settings import GROUPS, Settings, choices

TARGET = Path(__file__).parents[1] / "ccopf" / "inputs" / "keywords.py"
HEAD = '''"""The keywords of `Study`, for editors. scripts/write_keywords.py writes them from `Settings`."""

from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    """`Settings` checks the values, and takes each in several forms."""

'''


def text() -> str:
    lines = []
    for key in (key for keys in GROUPS.values() for key in keys):
        field = Settings.model_fields[key]
        listed = ", ".join(map(json.dumps, choices(key)))
        kind = f"Literal[{listed}] | Any" if listed else "bool" if field.annotation is bool else "Any"
        lines += [f"    {key}: {kind}", f'    """{field.description}"""']
    return HEAD + "\n".join(lines) + "\n"


if __name__ == "__main__":
    TARGET.write_text(text())
