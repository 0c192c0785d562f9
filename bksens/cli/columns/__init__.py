"""The cells of a file -> numbers, labels and missing values."""

from bksens.cli.columns.variables import Roles, Variables, interpret

__all__ = ["Roles", "Variables", "interpret"]
