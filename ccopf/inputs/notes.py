"""Warnings for the user: logged when they arise, and kept for the result."""

import logging
from collections.abc import Iterable

logger = logging.getLogger("ccopf")


class Notes(list[str]):
    """A list of warnings. `add` skips a repeat, and logs a new one unless the list is `quiet`."""

    def __init__(self, texts: Iterable[str] = (), *, quiet: bool = False) -> None:
        super().__init__(texts)
        self._level = logging.NOTSET if quiet else logging.WARNING

    def add(self, *texts: str) -> None:
        for text in texts:
            if text not in self:
                logger.log(self._level, text)
                self.append(text)
