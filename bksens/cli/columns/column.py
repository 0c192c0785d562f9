"""One column, held as its distinct cells so that each is interpreted once."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bksens.cli.spelling import tidy
from bksens.cli.table import Cell, Table


@dataclass(frozen=True)
class Column:
    """``cells[codes]`` is the column. ``present`` lists its distinct cells that are not missing."""

    name: str
    cells: list[Cell]
    codes: NDArray[np.intp]
    present: list[Cell]
    index: pd.Index
    unit: str

    @classmethod
    def of(cls, table: Table, name: str) -> Column:
        # Not pd.factorize, which stops comparing text at a zero byte.
        distinct: dict[Cell, int] = {}
        codes = np.array([distinct.setdefault(cell, len(distinct)) for cell in table.cells[name]])
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        present = [cell for cell in dict.fromkeys(cells) if cell != ""]
        return cls(name, cells, codes, present, table.cells.index, table.unit)

    def without(self, missing: Collection[Cell]) -> Column:
        unwanted = set(missing)
        return replace(self, present=[cell for cell in self.present if cell not in unwanted])

    def rows_with(self, wanted: Collection[Cell]) -> pd.Index:
        """The numbers, in the file, of the rows that hold any of these cells."""
        chosen = set(wanted)
        return self.index[np.array([cell in chosen for cell in self.cells])[self.codes]]

    def cite(self, cell: Cell) -> str:
        """A cell and its first place, for a message."""
        shown = f"{cell[:57]}..." if isinstance(cell, str) and len(cell) > 60 else cell
        return f"{shown!r} ({self.unit} {self.rows_with([cell])[0]})"

    def series(self, meanings: Mapping[Cell, object], dtype: object) -> pd.Series:
        """The column with each cell replaced by its meaning. A cell without one is missing."""
        distinct = pd.Series([meanings.get(cell) for cell in self.cells], dtype=dtype)
        return distinct.take(self.codes).set_axis(self.index).rename(self.name)
