"""A file and the names of some columns -> the cells of those columns."""

from bksens.cli.readers.formats import read_table

__all__ = ["read_table"]
