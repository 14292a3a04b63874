"""Warnings for the user: logged when they arise, and kept for the result."""

import logging

logger = logging.getLogger("ccopf")


class Notes(list[str]):
    def add(self, *texts: str) -> None:
        for text in texts:
            if text not in self:
                logger.warning(text)
                self.append(text)
