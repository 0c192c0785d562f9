"""The ``bksens`` command: files and flags -> the public classes."""

from bksens.cli.run import main

__all__ = ["main"]
