"""Weights, subsets, clusters and strata for data in partitions, which must be its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bksens.design.grouping import complete_rows, crossed_names, label_columns, with_empty_units
from bksens.design.origin import check_count, groupings
from bksens.design.streaming.cells import Cells
from bksens.design.streaming.reading import merge
from bksens.design.streaming.stream import Stream
from bksens.design.table import Dataset, snapshot
from bksens.design.values import Grouping
from bksens.errors import BksensError, option, suggestion, withheld
from bksens.files.partitions import Partitions
from bksens.progress import progress_bar


def needs_rows(needed_by: str, partitions: Partitions, remedy: str = "") -> BksensError:
    return BksensError(
        f"{needed_by} needs the rows of the data, and those of a {partitions.kind} stay in their "
        f"partitions. {remedy or 'Fit the model to a table in memory, such as a random sample.'}"
    )


def column_for(partitions: Partitions, given: Any, argument: str) -> tuple[Partitions, str]:
    """The name of the column for an argument, which is added if the table's library computes it."""
    if isinstance(given, str):
        if given in partitions.names:
            return partitions, given
        raise BksensError(
            f"{option(argument, given)} is not a column of the data. "
            + suggestion(given, partitions.names)
        )
    name = argument
    while name in partitions.names:
        name += "_"
    extended = partitions.with_column(name, given)
    if extended is None:
        example = f", such as {partitions.example}" * (argument == "subset")
        raise BksensError(
            f"{option(argument, python=argument)} is a {type(given).__name__}, which cannot be "
            f"matched with the rows of a {partitions.kind}. Give the name of a column, or an "
            f"expression in its columns{example}."
        )
    return extended, name


@dataclass(frozen=True)
class Labelled:
    """A stream that also reads the clusters and the strata, which go by these names."""

    stream: Stream
    groups: list[str]
    strata: list[str]

    @classmethod
    def of(cls, stream: Stream, groups: Any, strata: Any) -> Labelled:
        partitions, columns, found = stream.partitions, list[str](), []
        for argument, given, most in (("groups", groups, 2), ("strata", strata, 1)):
            items, names = _listed(given), []
            if given is not None:
                check_count(len(items), argument, most)
            for item in items:
                crossed = isinstance(item, str) and item not in partitions.names
                for part in crossed_names(item) if crossed else [item]:
                    partitions, name = column_for(partitions, part, argument)
                    columns.append(name)
                names.append(item if crossed and ":" in item else name)
            found.append(names)
        reader = replace(stream.reader, labels=tuple(dict.fromkeys(columns)))
        return cls(replace(stream, partitions=partitions, reader=reader), *found)

    def groupings(self, table: Dataset) -> tuple[Grouping | None, Grouping | None, Grouping | None]:
        """Two sets of clusters and the strata, for the rows of a table of labels."""
        clusters = [label_columns(table, name, "groups")[0] for name in self.groups]
        return groupings(
            clusters, [label_columns(table, name, "strata")[0] for name in self.strata]
        )

    def with_empty_units(
        self, strata: Grouping, used: Cells, nest: bool | None, progress: bool | None
    ) -> Grouping:
        """From a pass over every row. The ``strata`` are those of the cells that are ``used``."""
        names = self.stream.reader.labels
        with progress_bar("Strata", progress) as advance:
            task: Any = partial(_cells_of_every_row, names)
            every = self.stream.partitions.reduce(names, task, merge, advance)
        assert every is not None
        cells = every.merged(replace(used, sums=np.outer([0.0, 1.0], np.ones(len(used.keys)))))
        table, (rows, is_used) = cells.table(), cells.sums
        with withheld():
            (layers,) = label_columns(table, self.strata[0], "strata")
            clusters = [label_columns(table, name, "groups")[0] for name in self.groups]
        if not clusters:
            rows[is_used > 0] -= used.sums[0]
        return with_empty_units(strata, clusters, layers, np.flatnonzero(is_used), nest, rows)


def _cells_of_every_row(names: tuple[str, ...], number: int, partition: Any) -> Cells | None:
    """With two sums: the rows, and a 0 to be filled in for the cells that have rows used."""
    with withheld():
        table = snapshot(partition)
        columns = [table.column(name) for name in names]
    rows = np.flatnonzero(complete_rows(columns))
    sums = [np.ones(len(rows)), np.zeros(len(rows))]
    return Cells.of([column.take(rows) for column in columns], sums) if len(rows) else None


def _listed(given: Any) -> list[Any]:
    """A short list names several columns. A long one has a value for each row, and is refused."""
    if isinstance(given, list | tuple) and len(given) <= 10:
        return list(given)
    return [] if given is None else [given]
