"""Decode text files as people save them."""

import codecs
import re
import unicodedata

from cosim.errors import InputError

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]


def decode(data: bytes, name: object, stray_zeros: bool = False) -> tuple[str, str | None]:
    """The text of the file `name`, and its code page if one had to be guessed.

    With `stray_zeros`, up to 1 % of the characters may be NUL, as they are in some public feeders.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or an archive, not text; unpack it, or save it as text")
    encoding = next((codec for bom, codec in _BOMS.items() if data.startswith(bom)), None)
    # UTF-16 without a mark shows in its zero bytes: Latin text has one in every second position.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and max(even, odd) > min(len(data), 4096) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    guess = None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is not valid {encoding.upper()} text; save it as UTF-8") from None
        _refuse_broken_utf8(data, error.start, name)
        guess = _code_page(data)
        text = data.decode(guess, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # end-of-file marks of old editors
    zeros_allowed = len(text) / 100 if stray_zeros else 0
    if text.count("\0") > zeros_allowed:
        raise InputError(f"{name} holds zero bytes, so it is damaged or not text; save it as UTF-8")
    return unicodedata.normalize("NFC", text), guess


def _refuse_broken_utf8(data: bytes, position: int, name: object) -> None:
    """Mostly valid UTF-8 is damaged UTF-8. Read as a code page, all its accents would be garbled."""
    text = data[: 1 << 20].decode(errors="replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd") or text.startswith("\ufeff"):
        row = data.count(b"\n", 0, position) + 1
        raise InputError(f"{name}, row {row}: a character is not UTF-8, unlike the rest; retype it")


def _code_page(data: bytes) -> str:
    # Detectors misjudge a few accents among digits, so ask one only about words in another script.
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", data[: 1 << 20])
    if any(re.search(rb"[\x80-\xff]{3}", word) for word in words):
        from charset_normalizer import from_bytes

        if best := from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"
