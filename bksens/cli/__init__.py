"""The ``bksens`` command: files and flags -> the public classes."""

from bksens.cli.command import main

__all__ = ["main"]
