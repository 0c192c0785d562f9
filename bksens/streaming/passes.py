"""One pass over the partitions: choose the rows of each, run a task, and merge the results."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from bksens.data.columns import Column
from bksens.data.rows import (
    RowCounts,
    RowsUsed,
    check_rows_left,
    select_rows,
)
from bksens.data.screening import refuse_infinite
from bksens.data.table import Dataset, snapshot
from bksens.design.binding import Variable
from bksens.design.coding import fill
from bksens.design.evaluation import Evaluator, Value
from bksens.design.matrix import Design
from bksens.design.spec import Spec
from bksens.errors import BksensError, Message, named, option, recording, suggestion, suppressed
from bksens.linalg import Array, Flags
from bksens.progress import progress_bar
from bksens.streaming.partitions import Partitions

# A partition is worked on in pieces of at most this many numbers, 64 MB.
_MOST_CELLS = 1 << 23


class Mergeable(Protocol):
    def merged(self, other: Self) -> Self:
        """The result for these rows followed by the other's. Neither is changed."""


Result = TypeVar("Result", bound=Mergeable)


@dataclass(frozen=True)
class Rows:
    """Some of the rows used, from the partition ``table``.

    ``place`` is the partition's number, and how many of its rows used come before these.
    """

    place: tuple[int, int]
    table: Dataset
    sample: RowsUsed
    columns: dict[str, Column]
    evaluator: Evaluator

    def __len__(self) -> int:
        return len(self.sample.index)

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: Variable((column,), "column") for name, column in self.columns.items()}


@dataclass(frozen=True)
class PassResult(Generic[Result]):
    """A pass's result, or None without rows; ``sizes`` are each partition's rows used.

    ``notes`` are the warnings that came with the columns, from reading a file. ``order`` has a
    checksum for each partition, which changes with the order of its rows.
    """

    result: Result | None
    counts: RowCounts
    gaps: Counter[str]
    sizes: tuple[int, ...]
    notes: tuple[Message, ...]
    order: tuple[int, ...]

    def merged(self, other: PassResult[Result]) -> PassResult[Result]:
        counts = RowCounts(*np.add(astuple(self.counts), astuple(other.counts)).tolist())
        result = merge(self.result, other.result)
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        sizes, order = self.sizes + other.sizes, self.order + other.order
        return PassResult(result, counts, self.gaps + other.gaps, sizes, notes, order)


def merge(first: Result | None, second: Result | None) -> Result | None:
    if first is None or second is None:
        return second if first is None else first
    return first.merged(second)


@dataclass(frozen=True)
class Reader:
    """The columns to read from each partition, and those that choose its rows.

    Attributes
    ----------
    arms
        The exposure, and those of its levels that are kept.
    labels
        Clusters and strata, which the rows must have too.
    """

    spec: Spec
    evaluator: Evaluator
    weights: str | None = None
    subset: str | None = None
    arms: tuple[str, frozenset[Any]] | None = None
    labels: tuple[str, ...] = ()

    def run(
        self,
        partitions: Partitions,
        task: Callable[[Rows], Result],
        label: str,
        progress: bool | None,
        width: int = 0,
        also: Sequence[str] = (),
    ) -> PassResult[Result]:
        """``task`` makes arrays of ``width`` columns, and may look at the columns in ``also``."""
        columns = list(dict.fromkeys([*self._names, *filter(None, [self.subset]), *also]))
        evaluator = replace(self.evaluator, namespace=self.evaluator.namespace.for_workers())
        most = _MOST_CELLS // max(width, len(self.spec.variables))
        on_partition = partial(replace(self, evaluator=evaluator)._on_partition, task, most)
        with progress_bar(label, progress) as advance:
            totals = partitions.reduce(columns, on_partition, PassResult.merged, advance)
        with recording() as messages:
            messages.extend(totals.notes)
        return totals

    @property
    def _names(self) -> list[str]:
        names = [*self.spec.variables, *filter(None, [self.weights]), *self.labels]
        return list(dict.fromkeys(names))

    def _on_partition(
        self, task: Callable[[Rows], Result], most: int, number: int, partition: Any
    ) -> PassResult[Result]:
        result: Result | None = None
        try:
            # Warnings are raised once, for the whole table, where the user can see them.
            with suppressed() as notes:
                table = snapshot(partition)
                columns = {name: table.column(name) for name in self._names}
                sample, gaps = select_rows(
                    table.index,
                    [columns[name] for name in self.spec.required],
                    None if self.weights is None else columns[self.weights],
                    (),
                    None if self.subset is None else _true(table.column(self.subset)),
                    None if self.arms is None else _not_among(columns[self.arms[0]], self.arms[1]),
                )
                sample, unlabelled = sample.with_labels([columns[name] for name in self.labels])
            size = len(sample.index)
            with suppressed():
                for start in range(0, size, most):
                    piece = sample if size <= most else sample.take(slice(start, start + most))
                    taken = {name: each.take(piece.positions) for name, each in columns.items()}
                    for name in self.spec.required:
                        refuse_infinite(name, taken[name].values)
                    rows = Rows((number, start), table, piece, taken, self.evaluator)
                    result = merge(result, task(rows))
        except BksensError as error:
            raise BksensError(f"Partition {number}: {error.message.marked}") from error.__cause__
        order = _checksum(columns[name] for name in self.spec.variables)
        missing = Counter(unlabelled | gaps)
        return PassResult(result, sample.rows, missing, (size,), tuple(notes), (order,))


def _checksum(columns: Iterable[Column]) -> int:
    """Of the numbers in about a thousand evenly spaced rows."""
    numeric = (each.values for each in columns if each.kind in ("number", "bool"))
    return zlib.crc32(b"".join(each[:: 1 + len(each) // 1024].tobytes() for each in numeric))


def _true(column: Column) -> Flags:
    if column.kind != "bool" and (column.floats() == column.floats()).any():
        raise BksensError(
            f"{named('subset')} must be true or false in each row. For a column "
            "of 0s and 1s, compare it with 1."
        )
    return column.floats() == 1


def _not_among(column: Column, levels: frozenset[Any]) -> Flags:
    """A row with no exposure is missing, not in another arm."""
    factor = column.as_factor()
    codes = [code for code, level in enumerate(factor.levels) if level in levels]
    others = ~np.isin(factor.values, codes)
    return others if factor.missing is None else others & ~factor.missing


def data_changed() -> BksensError:
    return BksensError(
        "The data gave other rows than when it was last read. Files may have changed, or the "
        "table may come from a random or unordered step, such as a sample or a join. Save it, for "
        "example as Parquet, and build the model from the saved copy."
    )


@dataclass(frozen=True)
class Part:
    """Some rows of a design."""

    rows: Rows
    design: Design

    @cached_property
    def values(self) -> dict[str, Value]:
        rows, values = self.rows, {}
        encoder = replace(self.design.encoder, evaluator=rows.evaluator)
        for key, expression in rows.evaluator.expressions.items():
            columns = {name: rows.columns[name] for name in expression.variables}
            values[key] = encoder.value(key, columns, rows.sample.index)
        return values

    @cached_property
    def matrix(self) -> Array:
        return fill(self.design.encoder.terms, self.values, len(self.rows))

    @property
    def weights(self) -> Array | None:
        """With mean 1 in the whole sample."""
        sample = self.rows.sample
        if sample.weights is None:
            return None
        return sample.weights * (sample.weights_scale / self.design.weights_scale)

    @property
    def exposure(self) -> Array | None:
        """`Design.exposure_values`."""
        if self.design.exposure_values is None:
            return None
        (factor,) = self.design.spec.exposures[0].factors
        value = self.values.get(factor.key)
        return (value[0] if value else self.rows.columns[factor.name]).floats()


@dataclass(frozen=True, kw_only=True)
class StreamedDesign(Design):
    """A design whose rows stay in their partitions, with the first pass's sizes and order."""

    partitions: Partitions
    reader: Reader
    sizes: tuple[int, ...]
    order: tuple[int, ...]

    def scan(
        self,
        task: Callable[[Part], Result],
        label: str,
        progress: bool | None,
        also: Sequence[str] = (),
    ) -> PassResult[Result]:
        """One pass. The task and its result are sent between processes, and the rows are not."""
        # Each partition brings its own evaluator.
        encoder = replace(self.encoder, evaluator=Evaluator({}))
        on_rows = partial(
            _on_rows, task, replace(self.without_rows(), encoder=encoder, scenarios=None)
        )
        width = 1 + self.matrix.shape[1]
        return self.reader.run(self.partitions, on_rows, label, progress, width, also)

    def confirmed(self, totals: PassResult[Result]) -> Result:
        """The result of a pass that must have found the same rows as the first did."""
        if totals.result is None or totals.counts != self.rows:
            raise data_changed()
        return totals.result

    def reduce(self, task: Callable[[Part], Result], label: str, progress: bool | None) -> Result:
        return self.confirmed(self.scan(task, label, progress))


def _on_rows(task: Callable[[Part], Result], design: Design, rows: Rows) -> Result:
    return task(Part(rows, design))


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


def checked_result(totals: PassResult[Result], missing: str) -> Result:
    """The result of a pass, unless it found too few rows, or gaps where none may be."""
    check_rows_left(totals.counts, totals.gaps, missing)
    if totals.result is None:
        raise data_changed()
    return totals.result
