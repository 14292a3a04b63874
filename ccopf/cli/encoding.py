"""Keep output readable where its encoding lacks a character, as in a file that Windows redirects it to."""

import codecs
import io
import sys

_HANDLER = "ccopf_plain"
_PLAIN = {
    "→": "->",
    "←": "<-",
    "≤": "<=",
    "≥": ">=",
    "−": "-",
    "–": "-",
    "×": "x",
    "±": "+/-",
    "ε": "eps",
    "Ω": "ohm",
}


def plain_where_needed() -> None:
    """Make stdout and stderr spell out the symbols that they cannot encode, and escape other characters."""
    codecs.register_error(_HANDLER, _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    spelt = [_PLAIN.get(c) or c.encode("ascii", "backslashreplace").decode() for c in lacking]
    return "".join(spelt), error.end
