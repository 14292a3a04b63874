"""Read a text or TOML file in any encoding, gzipped or not, and refuse one that is too large."""

import gzip
import io
import re
import tomllib
import zlib
from pathlib import Path
from typing import Any

from ccopf.files.faults import shown
from cosim.errors import InputError
from cosim.feeder.encoding import decode

MAX_TABLE_BYTES = 256 * 10**6
MAX_EXPANSION = 500  # real readings shrink some 100-fold at best; deflate stops at 1032


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unpacked if it is gzip, and refused past `limit` bytes."""
    too_large = f"{path} is past the limit of {limit // 10**6:,} MB; keep fewer rows or columns"
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if path.stat().st_size > limit:
            raise InputError(too_large)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(limit + 1)
        if data.startswith(b"\x1f\x8b"):
            data = _unpack(data, path, limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a damaged or incomplete gzip file; copy or pack it again") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(too_large)
    return data


def _unpack(data: bytes, path: Path, limit: int) -> bytes:
    packed, unpacked = io.BytesIO(data), io.BytesIO()
    with gzip.GzipFile(fileobj=packed) as file:
        while block := file.read(1 << 24):
            size = unpacked.tell() + unpacked.write(block)
            # Extrapolate from the rate so far, which saves unpacking gigabytes only to refuse them.
            rate = size / packed.tell() if size > 10**8 else 0
            if size > limit or rate > MAX_EXPANSION or rate * len(data) > 2 * limit:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limit // 10**6:,} MB or {MAX_EXPANSION} "
                    "times its size; keep fewer rows or columns"
                )
    return unpacked.getvalue()


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or a Windows code page, gzipped or not."""
    return decode(read_bytes(Path(path), MAX_TABLE_BYTES), path)[0]


def guessed_code_page(path: Path) -> str | None:
    """The Windows code page that `read_text` has to guess for a file, or None if the file is in Unicode."""
    return decode(read_bytes(Path(path), MAX_TABLE_BYTES), path)[1]


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """A TOML file's table, and its text, in which a caller can find the line of a key."""
    text = re.sub(r"\r\n?", "\n", read_text(path))
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        message = f"{path}: {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1]
            # Escapes show an invisible character, such as a pasted no-break space.
            message += f" That line is: {line[:100] if line.isprintable() else shown(line)}"
        if "\\" in text:
            message += "\nWrite paths with / or in single quotes."
        raise InputError(message) from None


def tidy_key(written: str) -> str:
    """A key of a TOML file in one spelling, so that `Eps-V` is `eps_v`."""
    return written.strip().lower().replace("-", "_")
