"""Write a set of files into a folder whole or not at all, and leave everything else there alone."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePosixPath

from cosim.errors import InputError, listing

_LEAST_FREE_BYTES = 2_000_000
"""With less free space than this, a disk counts as full."""


def is_inside(name: object) -> bool:
    """Whether a name from a stored list of files stays within its folder."""
    if not isinstance(name, str) or not name or "\\" in name or ":" in name:
        return False
    return not PurePosixPath(name).is_absolute() and ".." not in PurePosixPath(name).parts


def check_writable(folder: Path, names: Collection[str], ours: Collection[str]) -> None:
    """Raise unless the files `names` can be written without replacing any but `ours`. Nothing is changed.

    `ours` are the files that an earlier run wrote to the folder.
    """
    for wanted in sorted({folder, *((folder / name).parent for name in (*names, *ours))}):
        _check_folder(wanted)
    taken = [n for n in names if os.path.lexists(folder / n) and (n not in ours or (folder / n).is_dir())]
    if taken:
        raise InputError(
            f"out: {folder} holds {listing(taken)}, which is not ours to replace; choose another --out."
        )
    if locked := [name for name in ours if (folder / name).is_file() and _is_locked(folder / name)]:
        raise InputError(
            f"out: {listing(locked)} in {folder} cannot be replaced. Close the program that has it open, or "
            "choose another --out."
        )


def _check_folder(folder: Path) -> None:
    try:
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"out: {existing} is a file, not a folder; choose another --out.")
        with _scratch_folder(existing) as scratch:
            (scratch / "trial").touch()
        if shutil.disk_usage(existing).free < _LEAST_FREE_BYTES:
            raise InputError(
                f"out: the disk that holds {folder} is full; free some space or choose another --out."
            )
    except OSError as error:
        raise InputError(f"out: cannot write to {folder} ({error.strerror}); choose another --out.") from None


def _is_locked(path: Path) -> bool:
    """Whether another program has the file open, as Excel does on Windows. The test changes nothing."""
    status = path.stat()
    is_ours_to_write = status.st_mode & stat.S_IWUSR and (os.name == "nt" or status.st_uid == os.geteuid())
    try:
        path.replace(path)
        if is_ours_to_write:
            path.open("r+b").close()
    except OSError:
        return True
    return False


@contextlib.contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder inside `parent`.

    `tempfile` has two faults on Windows. Where it may not write, it tries name after name for hours. And
    files that are moved out of its folders stay readable only for their owner.
    """
    scratch = parent / f".ccopf-{secrets.token_hex(6)}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_whole(folder: Path, files: Mapping[str, bytes], ours: Collection[str] = ()) -> None:
    """Replace `ours`, an earlier run's files, by `files`. The last of these marks the set as complete."""
    check_writable(folder, files, ours)
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _scratch_folder(folder) as scratch:
            staged = {name: scratch / f"new-{i}" for i, name in enumerate(files)}
            for name, path in staged.items():
                with path.open("wb") as file:
                    file.write(files[name])
                    file.flush()
                    os.fsync(file.fileno())
            old = [name for name in reversed(list(ours)) if (folder / name).is_file()]
            moves = [(folder / name, scratch / f"old-{i}") for i, name in enumerate(old)]
            _move_all(moves + [(path, folder / name) for name, path in staged.items()])
    except OSError as error:
        raise InputError(
            f"out: cannot write to {folder} ({error.strerror}); what it held is unchanged."
        ) from None
    finally:
        inner = {folder / parent for name in (*ours, *files) for parent in Path(name).parents} - {folder}
        if is_new:
            inner.add(folder)
        for path in sorted(inner, reverse=True):
            with contextlib.suppress(OSError):  # only empty folders go
                path.rmdir()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each, or on any failure or interruption put each back."""
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise
