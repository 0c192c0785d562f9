"""A Parquet file or folder that is read in batches, with the meaning that `read_table` gives it.

One pass finds the distinct cells of the columns that need interpreting. Those go through the rules
for any file, and each batch then looks its cells up.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bksens import limits
from bksens.errors import BksensError, recording
from bksens.files import interpretation
from bksens.files.arrow import (
    Declared,
    Provenance,
    attach,
    declared_in,
    from_arrow,
    has_guessed_order,
    merged_order,
)
from bksens.files.cells import Cell, Contents, as_cell, locate, parse_either
from bksens.files.formats import PARQUET, check_options, format_of, read_errors
from bksens.files.options import ReadOptions
from bksens.files.parquet import Folder, dataset_at, parquet_factor, refuse_nested, saved_types
from bksens.files.reading import check_names, interpreted
from bksens.streaming.partitions import ArrowBatches, Batches


@dataclass(frozen=True)
class CellLookup:
    """What each distinct cell of a column means. Without ``values``, the cells are missing."""

    places: dict[Cell, int]
    values: pd.Series | None

    def of(self, column: pd.Series) -> pd.Series:
        if self.values is None:
            return column.mask(column.isin(list(self.places))) if self.places else column
        codes, cells = _factorized(column)
        values = self.values.take(np.array([self.places[cell] for cell in cells], np.intp)[codes])
        if values.dtype == "category" and len(values.cat.categories) > limits.MAX_COVARIATE_COLUMNS:
            # These only name clusters, and each batch would have to read them all.
            values = values.cat.remove_unused_categories()
        return values.reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class LargeTable(Batches):
    """``stored`` has each column's name in the files, and ``chosen`` the levels of each subset."""

    path: Path
    batches: ArrowBatches
    stored: dict[str, str]
    meanings: dict[str, CellLookup] = field(default_factory=dict)
    attrs: dict[Any, Any] = field(default_factory=dict)
    chosen: dict[str, Mapping[str, list[Any]]] = field(default_factory=dict)
    kind, example = "large Parquet file or folder", ""

    @property
    def names(self) -> list[str]:
        return [*self.stored, *self.chosen]

    @cached_property
    def saved(self) -> dict[str, Any]:
        import pyarrow.parquet as pq

        dataset = self.batches.dataset
        return saved_types(pq.read_metadata(dataset.files[0]), dataset.schema)

    @cached_property
    def declared(self) -> dict[str, Declared]:
        return declared_in(self.batches.dataset.schema, self.saved)

    def size(self) -> int | None:
        return self.batches.size()

    def with_column(self, name: str, values: Any) -> LargeTable:
        """The `rows_with` the values in a mapping."""
        return replace(self, chosen=self.chosen | {name: values})

    def distinct(self) -> pd.DataFrame:
        """Every value of the columns that are not plain numbers, in rows that mean nothing."""
        each = {
            n: pd.Series([0.0]) if m.values is None else m.values for n, m in self.meanings.items()
        }
        rows = np.arange(max(map(len, each.values())))
        return self._frame(
            {n: v.take(rows % len(v)).reset_index(drop=True) for n, v in each.items()}
        )

    def tables(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        needed = dict.fromkeys(n for name in columns for n in self.chosen.get(name, [name]))
        for raw in self.as_stored(needed):
            read = {name: self.meanings[name].of(column) for name, column in raw.items()}
            for name in self.chosen.keys() & columns:
                read[name] = pd.Series(rows_with(read, self.chosen[name]))
            yield self._frame(read)

    def as_stored(self, names: Collection[str]) -> Iterator[dict[str, pd.Series]]:
        declared, stored = self.declared, self.stored
        with read_errors(self.path, PARQUET):
            for table in self.batches.tables([stored[name] for name in names]):
                yield {n: from_arrow(table[stored[n]], declared[stored[n]]) for n in names}

    def _frame(self, columns: Any) -> pd.DataFrame:
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs = self.attrs
        return frame


def rows_with(columns: Any, chosen: Mapping[str, list[Any]]) -> Any:
    """The rows in which each of these columns has one of the values listed for it."""
    masks = [columns[name].isin(values).to_numpy(bool) for name, values in chosen.items()]
    return np.logical_and.reduce(masks)


def is_large(path: Path, n_columns: int) -> bool:
    """Whether this many columns of a Parquet file or folder are too many numbers to load."""
    if path.is_dir():
        with read_errors(path, PARQUET):
            return bool(dataset_at(path).count_rows() * n_columns > limits.MAX_LOADED_CELLS)
    if format_of(path) is not PARQUET:
        return False
    with read_errors(path, PARQUET), path.open("rb") as file:
        import pyarrow.parquet as pq

        return bool(pq.read_metadata(file).num_rows * n_columns > limits.MAX_LOADED_CELLS)


def read_large(
    path: Path, names: Sequence[str], listed: Collection[str], keys: Collection[str], **given: Any
) -> LargeTable:
    """With the options of `read_table`.

    The values of the ``listed`` columns are found even if they are plain numbers. Those of the
    ``keys``, which only tell clusters apart, are not, even if they are named among the factors.
    """
    options = ReadOptions.of(given)
    with read_errors(path, PARQUET):
        batches = ArrowBatches(Folder.of(dataset_at(path)))
    check_options(PARQUET, options)
    header = batches.dataset.schema.names
    table = LargeTable(path, batches, {n: header[at] for n, at in locate(names, header).items()})
    check_names(options, list(names))
    special = {*options.factors, *options.as_text, *listed} - set(keys)
    tallies = {name: _Tally(table, name, name in special, options) for name in names}
    first = 1
    searched = [name for name, tally in tallies.items() if tally.codes != []]
    for raw in table.as_stored(searched) if searched else ():
        for name, column in raw.items():
            tallies[name].add(column, first)
        first += len(column)
    lookups = {name: tally.interpreted() for name, tally in tallies.items()}
    carrier = pd.DataFrame()
    attach(carrier, [], {name: provenance for name, (_, provenance) in lookups.items()})
    return replace(
        table, meanings={n: each for n, (each, _) in lookups.items()}, attrs=carrier.attrs
    )


class _Tally:
    """The first row and the count of each distinct cell in a column.

    Of plain numbers it takes only the ``codes`` that the user declared missing.
    """

    def __init__(self, table: LargeTable, name: str, special: bool, options: ReadOptions) -> None:
        import pyarrow as pa

        column = table.stored[name]
        refuse_nested(name, table.saved[column])
        self.name, self.options, self.declared = name, options, table.declared[column]
        self.kinds = table.batches.dataset.schema.field(column).type, table.saved[column]
        self.is_guessed = False
        self.seen: dict[Cell, list[int]] = {}
        self.orders: list[list[Cell]] = []
        self.notes: dict[str, str] = {}
        self.codes = None
        plain = all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in self.kinds)
        if plain and not (special or self.declared.is_factor):
            missing = [*options.missing_values.get(None, ()), *options.missing_values.get(name, ())]
            self.codes = [code for text in missing if (code := parse_either(text)) is not None]

    def add(self, column: pd.Series, first: int) -> None:
        levels, notes = parquet_factor(self.name, column, *self.kinds, self.declared)
        self.is_guessed |= has_guessed_order(column)
        if levels is not None and levels not in self.orders:
            self.orders.append(levels)
        self.notes |= notes
        if self.codes is not None:
            numbers = column.to_numpy(float, na_value=np.nan)
            column = column[np.isclose(numbers[:, None], self.codes, 1e-6, 0).any(axis=1)]
        codes, cells = _factorized(column)
        _, starts, counts = np.unique(codes, return_index=True, return_counts=True)
        for cell, row, count in zip(cells, column.index[starts], counts.tolist(), strict=True):
            self.seen.setdefault(cell, [first + row, 0])[1] += count
        if len(self.seen) > limits.MAX_STREAMED_CLUSTERS:
            raise BksensError(
                f"Column {self.name!r} has more than {limits.MAX_STREAMED_CLUSTERS:,} different "
                "values to interpret. Save it as floating-point numbers or as integers."
            )

    def interpreted(self) -> tuple[CellLookup, Provenance]:
        if not self.seen:
            return CellLookup({}, None), Provenance()
        # A cell that occurs again gets a second row, which stands for all the others.
        rows, counts = np.array(list(self.seen.values())).T
        again = np.flatnonzero(counts > 1)
        cells = pd.Series(list(self.seen), rows, object).iloc[np.r_[: len(rows), again]]
        order, is_agreed = merged_order(self.orders)
        contents = Contents(
            cells.to_frame(self.name),
            typed=True,
            categories={self.name: order} if self.orders else {},
            guessed_orders=[self.name] if self.is_guessed or not is_agreed else [],
            notes=self.notes,
            counts=np.r_[np.ones(len(rows), np.intp), counts[again] - 1],
        )
        if self.codes is None:
            values, provenances, _ = interpreted(contents, self.options, required=True)
            places = {cell: place for place, cell in enumerate(self.seen)}
            return CellLookup(places, values[self.name]), provenances[self.name]
        with recording() as notes:
            kept = interpretation.present(contents, self.name, self.options, required=False).present
        missing = dict.fromkeys(self.seen.keys() - set(kept), 0)
        return CellLookup(missing, None), Provenance([note.marked for note in notes])


def _factorized(column: pd.Series) -> tuple[Any, list[Cell]]:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, [as_cell(value) for value in distinct.tolist()]
