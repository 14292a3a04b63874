"""The command line. It alone prints; the library logs and returns."""

from ccopf.cli.commands import main

__all__ = ["main"]
