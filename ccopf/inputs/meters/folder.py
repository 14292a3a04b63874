"""A folder with a file for each meter, or for each stretch of time."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.columns import KVAR, natural
from ccopf.inputs.meters.grid import Readings, Timeline
from ccopf.inputs.meters.headers import meter_name
from ccopf.inputs.meters.sheet import check_size
from cosim.errors import InputError, listing

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet", ".npy")


def files_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in folder.iterdir()
        if path.is_file()
        and path.suffix.lower() in _SUFFIXES
        and not path.name.lower().startswith((".", "~$", "readme"))
    ]
    if not files:
        raise InputError(f"{folder} is a folder with no meter file in it ({', '.join(_SUFFIXES)})")
    return sorted(files, key=lambda path: natural(path.name.lower()))


def joined(folder: Path, files: dict[Path, Readings], keep_names: bool) -> Readings:
    """Join the files' readings. A file's only meter is named after the file, unless `keep_names`."""
    lines = {path: readings.timeline for path, readings in files.items()}
    first, line = next(iter(lines.items()))
    for path, other in lines.items():
        is_in_step = other.step == line.step and (other.elapsed[0] - line.elapsed[0]) % line.step == 0
        if not is_in_step or other.is_utc != line.is_utc:
            raise InputError(f"{path} and {first} differ in step, or in stating offsets; give all one clock")
    own_times = [other.elapsed for other in lines.values()]
    if not line.is_utc:
        own_times = clocks.on_one_line([other.clock for other in lines.values()])
    elapsed = np.unique(np.concatenate(own_times))
    names = {path: own.columns if keep_names else _names(path, own) for path, own in files.items()}
    columns = list(dict.fromkeys(name for own in names.values() for name in own))
    columns.sort(key=lambda name: name.endswith(KVAR))
    check_size(str(folder), len(elapsed), len(columns))
    values, clock = np.full((len(elapsed), len(columns)), np.nan), np.empty(len(elapsed), int)
    for (path, readings), times in zip(files.items(), own_times, strict=True):
        rows = np.searchsorted(elapsed, times)
        cells = np.ix_(rows, pd.Index(columns).get_indexer(names[path]))
        if (np.abs(values[cells] - readings.values) > 0).any():
            raise InputError(f"{path} has other readings than an earlier file, for the same meter and time")
        values[cells], clock[rows] = np.fmax(values[cells], readings.values), readings.timeline.clock
    return Readings(Timeline(clock, elapsed, line.is_utc, line.step), values, columns)


def _names(path: Path, readings: Readings) -> list[str]:
    if len(readings.meters) > 1:
        return readings.columns
    name = meter_name(Path(path.name.removesuffix(".gz")).stem)
    return [name + KVAR if column.endswith(KVAR) else name for column in readings.columns]


def merged_notes(folder: Path, notes: dict[Path, list[str]]) -> list[str]:
    """A note that several files share is given once."""
    files = defaultdict(list)
    for path, texts in notes.items():
        for text in texts:
            files[text.removeprefix(str(path))].append(path.name)
    return [f"{folder} ({listing(names, 3)}){text}" for text, names in files.items()]
