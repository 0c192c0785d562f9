"""One pass over the partitions: choose the rows of each, run a task, and merge the results."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from bksens.data.columns import Column
from bksens.data.rows import (
    RowCounts,
    complete_rows,
    count_missing,
    describe_missing,
    refuse_no_rows,
    select_rows,
    with_mean_one,
)
from bksens.data.screening import refuse_infinite
from bksens.data.table import Dataset, snapshot
from bksens.design.binding import Variable
from bksens.design.coding import fill
from bksens.design.evaluation import Evaluator, Value
from bksens.design.matrix import Design, Request
from bksens.design.products import warn_of_products
from bksens.errors import BksensError, Message, option, recording, suggestion, suppressed
from bksens.linalg import Array, Flags, Positions
from bksens.progress import progress_bar
from bksens.streaming.partitions import Partitions

# A partition is worked on in pieces of at most this many numbers, 64 MB.
_MOST_CELLS = 1 << 23
# As many other columns as the search for products looks at.
_MOST_PARTNERS = 20


class Mergeable(Protocol):
    def merged(self, other: Self) -> Self:
        """The result for these rows followed by the other's. Neither is changed."""


Result = TypeVar("Result", bound=Mergeable)


@dataclass(frozen=True)
class Rows:
    """Some of the rows used, from one partition.

    Attributes
    ----------
    place
        The partition's number, and how many of its rows used come before these.
    positions
        Where they are in ``table``, the whole partition.
    weights, scale
        The weights with mean 1 in these rows, and the mean that they had.
    """

    place: tuple[int, int]
    table: Dataset
    positions: Positions | None
    index: pd.Index
    columns: dict[str, Column]
    weights: Array | None
    scale: float
    evaluator: Evaluator

    def __len__(self) -> int:
        return len(self.index)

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
    """How to choose a partition's rows. All but ``evaluator`` are names of columns.

    Attributes
    ----------
    arms
        The exposure, and those of its levels that are kept.
    labels
        Clusters and strata, which the rows must have too.
    """

    evaluator: Evaluator
    weights: str | None = None
    subset: str | None = None
    arms: tuple[str, frozenset[Any]] | None = None
    labels: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        slots = (
            slot for each in self.evaluator.expressions.values() for slot in each.slots.values()
        )
        return list(dict.fromkeys(slot.variable for slot in slots))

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
        columns = list(dict.fromkeys([*self._names(), *filter(None, [self.subset]), *also]))
        evaluator = replace(self.evaluator, namespace=self.evaluator.namespace.for_workers())
        most = _MOST_CELLS // max(width, len(self.variables))
        on_partition = partial(replace(self, evaluator=evaluator)._on_partition, task, most)
        with progress_bar(label, progress) as advance:
            found = partitions.reduce(columns, on_partition, PassResult.merged, advance)
        with recording() as messages:
            messages.extend(found.notes)
        return found

    def _names(self) -> list[str]:
        return list(dict.fromkeys([*self.variables, *filter(None, [self.weights]), *self.labels]))

    def _on_partition(
        self, task: Callable[[Rows], Result], most: int, number: int, partition: Any
    ) -> PassResult[Result]:
        result: Result | None = None
        try:
            # Warnings are raised once, for the whole table, where the user can see them.
            with suppressed() as notes:
                table = snapshot(partition)
                columns = {name: table.column(name) for name in self._names()}
                keep, counts, gaps = self._sifted(table, columns)
            with suppressed():
                for rows in self._pieces(number, table, columns, keep, most):
                    result = merge(result, task(rows))
        except BksensError as error:
            raise BksensError(f"Partition {number}: {error.message.marked}") from error.__cause__
        size, order = int(np.count_nonzero(keep)), _checksum(columns[n] for n in self.variables)
        return PassResult(result, counts, Counter(gaps), (size,), tuple(notes), (order,))

    @property
    def _complete(self) -> list[str]:
        needed = set().union(*(e.needs_complete for e in self.evaluator.expressions.values()))
        return [name for name in self.variables if name in needed]

    def _sifted(
        self, table: Dataset, columns: dict[str, Column]
    ) -> tuple[Flags, RowCounts, dict[str, int]]:
        weight = None if self.weights is None else columns[self.weights]
        needed = [*(columns[name] for name in self._complete), *filter(None, [weight])]
        subset = None if self.subset is None else _true(table.column(self.subset))
        others = None if self.arms is None else _not_among(columns[self.arms[0]], self.arms[1])
        keep, counts, gaps = select_rows(len(table), needed, weight, subset, others)
        labels, before = [columns[name] for name in self.labels], np.count_nonzero(keep)
        gaps = count_missing(labels, keep) | gaps
        if labels:
            keep &= complete_rows(labels)
        unlabelled = int(before - np.count_nonzero(keep))
        return keep, replace(counts, missing=counts.missing + unlabelled), gaps

    def _pieces(
        self, number: int, table: Dataset, columns: dict[str, Column], keep: Flags, most: int
    ) -> Iterator[Rows]:
        kept = np.flatnonzero(keep)
        for start in range(0, len(kept), most):
            positions: Any = kept[start : start + most]
            if positions[-1] - positions[0] == len(positions) - 1:
                positions = slice(positions[0], positions[-1] + 1)  # which copies nothing
            taken = {name: column.take(positions) for name, column in columns.items()}
            for name in self._complete:
                refuse_infinite(name, taken[name].values)
            weights, scale = None, 1.0
            if self.weights is not None:
                weights, scale = with_mean_one(taken[self.weights].floats())
            index = table.index[positions]
            yield Rows(
                (number, start), table, positions, index, taken, weights, scale, self.evaluator
            )


def _checksum(columns: Iterable[Column]) -> int:
    """Of the numbers in about a thousand evenly spaced rows."""
    numeric = (each.values for each in columns if each.kind in ("number", "bool"))
    return zlib.crc32(b"".join(each[:: 1 + len(each) // 1024].tobytes() for each in numeric))


def _true(column: Column) -> Flags:
    if column.kind != "bool" and (column.floats() == column.floats()).any():
        raise BksensError(
            f"{option('subset', python='subset')} must be true or false in each row. For a column "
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
    """Some rows of a design.

    Attributes
    ----------
    exposure_of
        The exposure's key and name, where it is none of the System's columns.
    """

    rows: Rows
    design: Design
    exposure_of: tuple[str, str] | None

    @cached_property
    def values(self) -> dict[str, Value]:
        rows, found = self.rows, {}
        encoder = replace(self.design.encoder, evaluator=rows.evaluator)
        for key, expression in rows.evaluator.expressions.items():
            columns = {name: rows.columns[name] for name in expression.variables}
            found[key] = encoder.value(key, columns, rows.index)
        return found

    @cached_property
    def matrix(self) -> Array:
        return fill(self.design.encoder.terms, self.values, len(self.rows))

    @property
    def weights(self) -> Array | None:
        """With mean 1 in the whole sample."""
        rows = self.rows
        return (
            None
            if rows.weights is None
            else rows.weights * (rows.scale / self.design.weights_scale)
        )

    @property
    def exposure(self) -> Array | None:
        """`Design.exposure_values`."""
        if self.exposure_of is None:
            return None
        key, name = self.exposure_of
        return (self.values[key][0] if key in self.values else self.rows.columns[name]).floats()

    def products(self) -> list[Message]:
        """The warnings of columns that are products of others in these rows."""
        rows = self.rows
        local = replace(
            self.design, matrix=self.matrix, exposure_values=self.exposure, positions=rows.positions
        )
        with suppressed() as messages:
            if local.names.mediators:
                warn_of_products(local, rows.table)
        return messages


@dataclass(frozen=True)
class Stream:
    """The `Design.origin` of a design whose rows stay in their partitions.

    Attributes
    ----------
    design
        The design itself, with no origin.
    sizes, order
        Those that the first pass `PassResult`.
    """

    partitions: Partitions
    reader: Reader
    request: Request
    missing: str
    design: Design
    exposure_of: tuple[str, str] | None
    sizes: tuple[int, ...]
    order: tuple[int, ...]

    @property
    def nobs(self) -> int:
        return sum(self.sizes)

    @property
    def partners(self) -> list[str]:
        """The other columns that `Part.products` would look at."""
        names = self.design.names
        text, used = " ".join([*names.columns, *names.mediators]), self.reader.variables
        return [n for n in self.partitions.names if n in text and n not in used][:_MOST_PARTNERS]

    def scan(
        self,
        task: Callable[[Part], Result],
        label: str,
        progress: bool | None,
        also: Sequence[str] = (),
    ) -> PassResult[Result]:
        """One pass. The task and its result may travel, and the rows do not."""
        # Each partition brings its own evaluator.
        encoder = replace(self.design.encoder, evaluator=None)  # type: ignore[arg-type]
        design = replace(self.design, encoder=encoder, scenarios=None)
        on_rows = partial(_on_rows, task, design, self.exposure_of)
        width = 1 + design.matrix.shape[1]
        return self.reader.run(self.partitions, on_rows, label, progress, width, also)

    def reduce(
        self,
        task: Callable[[Part], Result],
        label: str,
        progress: bool | None,
        also: Sequence[str] = (),
    ) -> Result:
        """The result of a pass that must find the same rows as the first did."""
        return self.confirmed(self.scan(task, label, progress, also))

    def confirmed(self, found: PassResult[Result]) -> Result:
        if found.result is None or found.counts != self.design.rows:
            raise data_changed()
        return found.result


def _on_rows(
    task: Callable[[Part], Result], design: Design, exposure_of: Any, rows: Rows
) -> Result:
    return task(Part(rows, design, exposure_of))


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


def checked_result(found: PassResult[Result], missing: str) -> Result:
    """The result of a pass, unless it found too few rows, or gaps where none may be."""
    refuse_no_rows(found.counts, describe_missing(found.gaps, missing))
    if found.result is None:
        raise data_changed()
    return found.result
