"""Find the files that a script names as Windows would, and keep its data files to travel with it."""

import hashlib
import re
from pathlib import Path, PureWindowsPath
from unicodedata import normalize

from cosim.errors import InputError
from cosim.feeder.encoding import decode

ATTACHED = re.compile(r"\bdata_[0-9a-f]{16}\.(bin|csv)\b")
"""Matches the names that `Files.attach` gives to data files."""


class MissingFile(InputError):
    """A data file that the script names is not there."""


class Files:
    """`attached` holds the data files under names of our own; `sha256` has every file that was read."""

    def __init__(self) -> None:
        self.attached: dict[str, bytes] = {}
        self.sha256: dict[Path, str] = {}
        self.folder = Path()
        """The script's current folder, from which its relative paths start."""
        self.variables: dict[str, str] = {}
        """Every @variable that the script has defined. A path may use one even after a Clear."""
        self.all_as_written = True
        """Whether OpenDSS itself would find every file and folder on this system."""

    def find(self, name: str) -> Path | None:
        """The file that the script means by `name`, or None if there is none."""
        path = self._locate(name)
        return path if path and path.is_file() else None

    def change_folder(self, name: str) -> None:
        """Make this the current folder. One that is missing, such as the author's own, is ignored."""
        path = self._locate(name)
        if path and path.is_dir():
            self.folder = path
        else:
            self.all_as_written = False

    def read(self, path: Path) -> bytes:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot read the feeder file ({error.strerror}).") from None
        self.sha256[path] = hashlib.sha256(content).hexdigest()
        return content

    def attach(self, name: str, binary: bool = False) -> str:
        """Keep a data file, and return the name by which an engine finds it."""
        if (path := self.find(name)) is None:
            raise MissingFile(f"the data file '{name}' is not found from {self.folder}.")
        content = self.read(path)
        ours = f"data_{self.sha256[path][:16]}.{'bin' if binary else 'csv'}"
        self.attached[ours] = content if binary else decode(content, path)[0].encode()
        return ours

    def _locate(self, name: str) -> Path | None:
        expanded = re.sub(r"@\w+", lambda found: self.variables.get(found[0].lower(), found[0]), name)
        try:
            path = _search(self.folder, name.strip()) or _search(self.folder, expanded.strip())
        except OSError:  # a name that is too long, or a folder that may not be read
            return None
        self.all_as_written &= path in (None, self.folder / name)
        return path


def _search(folder: Path, name: str) -> Path | None:
    """The file or folder that `name` means, in any letter case and with either kind of slash."""
    if (folder / name).exists():
        return folder / name
    path = Path("/") if name.startswith("/") else folder
    for part in PureWindowsPath(name.lstrip("/")).parts:
        if not path.is_dir():
            return None
        found = [path / part]
        if not found[0].exists():
            found = sorted(
                entry
                for entry in path.iterdir()
                if normalize("NFC", entry.name).casefold() == part.casefold()
            )
        if len(found) > 1:
            raise InputError(f"{name} could mean {' or '.join(map(str, found))}; spell it exactly.")
        if not found:
            return None
        path = found[0]
    return path
