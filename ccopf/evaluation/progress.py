"""Say how far a long run has come. The command line shows this log's latest line."""

import logging
import time
from collections.abc import Iterable, Iterator

from cosim.data.block import Block

logger = logging.getLogger("ccopf.progress")


def counted(blocks: Iterable[Block], total: int, task: str) -> Iterator[Block]:
    """Pass on the blocks of a run of `total` samples."""
    done, start = 0, time.perf_counter()
    logger.debug("%s: 0 of %d samples in OpenDSS", task, total)
    for block in blocks:
        done += len(block)
        left = (time.perf_counter() - start) * (total - done) / done
        logger.debug("%s: %d of %d samples in OpenDSS, about %s left", task, done, total, duration(left))
        yield block


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 2 * 3600 else f"{seconds / 3600:.0f} hours"
