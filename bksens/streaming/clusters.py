"""The clusters and strata of data in partitions, and the unit or bucket that each row is in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bksens import limits
from bksens.data.columns import Column
from bksens.data.rows import (
    Grouping,
    check_count,
    complete_rows,
    crossed_names,
    groupings,
    label_columns,
    with_empty_units,
)
from bksens.data.table import Dataset, snapshot
from bksens.errors import BksensError, option, quoted, suppressed
from bksens.linalg import Array, Positions
from bksens.progress import progress_bar
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign
from bksens.regression.units import BucketAssignment
from bksens.streaming.build import streamed_design, with_basis
from bksens.streaming.passes import (
    Part,
    StreamedDesign,
    checked_result,
    column_for,
    data_changed,
    merge,
)
from bksens.streaming.sums import in_basis

Labels = NDArray[Any]
Place = tuple[int, int]


@dataclass(frozen=True)
class Cells:
    """``labels`` are each column's in order, ``keys`` number the cells, ``sums`` is (·, cells)."""

    labels: dict[str, Labels]
    keys: Positions
    sums: Array

    @classmethod
    def of(cls, columns: Sequence[Column], values: Sequence[Array]) -> Cells:
        """With the sums of these values for the rows."""
        labels, codes = zip(*map(_labels_and_codes, columns), strict=True)
        names = [column.name for column in columns]
        return cls._summed(dict(zip(names, labels, strict=True)), codes, values)

    @classmethod
    def _summed(cls, labels: dict[str, Labels], codes: Any, values: Any) -> Cells:
        keys, cells = np.unique(_keys(labels, codes), return_inverse=True)
        if len(keys) > limits.MAX_STREAMED_CLUSTERS:
            raise _too_many(labels)
        return cls(labels, keys, np.array([np.bincount(cells, each) for each in values]))

    def merged(self, other: Cells) -> Cells:
        labels, codes = {}, []
        for name, mine, theirs in zip(self.labels, self._codes(), other._codes(), strict=True):
            first, second = self.labels[name], other.labels[name]
            labels[name], places = _in_order(name, _joined(name, first, second))
            codes.append(places[np.concatenate([mine, len(first) + theirs])])
        return Cells._summed(labels, codes, np.hstack([self.sums, other.sums]))

    def table(self) -> Dataset:
        """The labels, with one row for each cell."""
        pairs = zip(self.labels.items(), self._codes(), strict=True)
        return snapshot({name: labels[codes] for (name, labels), codes in pairs})

    def without_sums(self) -> Cells:
        return replace(self, sums=self.sums[:0])

    def find(self, columns: Mapping[str, Column]) -> Positions:
        """Each row's cell."""
        codes = []
        for name, known in self.labels.items():
            labels, own = _labels_and_codes(columns[name])
            codes.append(_positions(known, labels)[own])
        if len(codes) == 1:
            return codes[0]
        own, keys = pd.factorize(_keys(self.labels, codes), sort=True)
        return _positions(self.keys, keys)[own]

    def _codes(self) -> tuple[Positions, ...]:
        return np.unravel_index(self.keys, [len(each) for each in self.labels.values()])


def _keys(labels: dict[str, Labels], codes: Any) -> Positions:
    sizes = [len(each) for each in labels.values()]
    if math.prod(sizes) >= 2**63:
        raise _too_many(labels)
    return np.asarray(np.ravel_multi_index(tuple(codes), sizes))


def _labels_and_codes(column: Column) -> tuple[Labels, Positions]:
    if column.kind == "number":
        codes, labels = pd.factorize(column.values, sort=True)
        return labels, codes
    factor = column.as_factor()
    labels = pd.Index(factor.levels, tupleize_cols=False).to_numpy()
    if set(map(type, factor.levels)) == {str}:
        labels = labels.astype(str)  # which sorts much faster than objects
    labels, places = _in_order(column.name, labels)
    return labels, places[factor.values]


def _joined(name: str, first: Labels, second: Labels) -> Labels:
    if (first.dtype.kind == "U") != (second.dtype.kind == "U"):
        raise _mixed(name)
    both = np.concatenate([first, second])
    # Floats would merge long identifiers.
    if both.dtype.kind == "f" and first.dtype != second.dtype and np.abs(both).max() >= 2**53:
        raise _mixed(name)
    return both


def _in_order(name: str, labels: Labels) -> tuple[Labels, Positions]:
    try:
        return np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise _mixed(name) from error


def _positions(known: Labels, wanted: Labels) -> Positions:
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    if not np.array_equal(known[places], wanted):
        raise data_changed()
    return places


def _mixed(name: str) -> BksensError:
    return BksensError(
        f"{name!r} holds labels of several types, such as numbers and text. Give it one type in "
        "every partition, for example with astype()."
    )


def _too_many(labels: dict[str, Labels]) -> BksensError:
    return BksensError(
        f"{quoted(labels)} make more than {limits.MAX_STREAMED_CLUSTERS:,} clusters or "
        "combinations, which is the limit for data in partitions. Give larger clusters in "
        f"{option('groups')}, which errs towards wider intervals."
    )


@dataclass(frozen=True)
class Labelled:
    """A design that also reads the clusters and the strata, which go by these names."""

    stream: StreamedDesign
    groups: list[str]
    strata: list[str]

    @classmethod
    def of(cls, stream: StreamedDesign, groups: Any, strata: Any) -> Labelled:
        partitions, columns, by_argument = stream.partitions, list[str](), []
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
            by_argument.append(names)
        reader = replace(stream.reader, labels=tuple(dict.fromkeys(columns)))
        return cls(replace(stream, partitions=partitions, reader=reader), *by_argument)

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
        with suppressed():
            (layers,) = label_columns(table, self.strata[0], "strata")
            clusters = [label_columns(table, name, "groups")[0] for name in self.groups]
        if not clusters:
            rows[is_used > 0] -= used.sums[0]
        return with_empty_units(strata, clusters, layers, np.flatnonzero(is_used), nest, rows)


def _cells_of_every_row(names: tuple[str, ...], number: int, partition: Any) -> Cells | None:
    """With two sums: the rows, and a 0 to be filled in for the cells that have rows used."""
    with suppressed():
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


@dataclass(frozen=True)
class ClusterCounts:
    """The combinations of labels that occur.

    Attributes
    ----------
    cells
        With three sums: the rows, the parts that hold any, and the exposure's squared residuals.
    parts
        Each part's own cells, where rows are to be ranked within strata.
    """

    cells: Cells
    parts: dict[Place, Cells]

    @classmethod
    def of(cls, basis: Basis, exposure: int, names: Any, ranked: bool, part: Part) -> ClusterCounts:
        residuals = in_basis(basis, part, slice(exposure, exposure + 1))[:, 0]
        ones = np.ones(len(residuals))
        cells = Cells.of([part.rows.columns[name] for name in names], [ones, ones, residuals**2])
        cells.sums[1] = 1
        return cls(cells, {part.rows.place: cells} if ranked else {})

    def merged(self, other: ClusterCounts) -> ClusterCounts:
        return ClusterCounts(self.cells.merged(other.cells), self.parts | other.parts)

    @property
    def rows(self) -> Positions:
        return self.cells.sums[0].astype(np.intp)

    @property
    def spread(self) -> Array:
        return np.asarray(self.cells.sums[1])

    @property
    def exposure(self) -> Array:
        return np.asarray(self.cells.sums[2])


def count_clusters(
    checked: CheckedDesign, labelled: StreamedDesign, ranked: bool, progress: bool | None
) -> tuple[CheckedDesign, StreamedDesign, ClusterCounts]:
    """``labelled`` reads the labels too. Where some are missing, the model is built again."""
    basis, names = checked.basis, labelled.reader.labels
    exposure = basis.split + checked.system.exposure.start
    totals = labelled.scan(
        partial(ClusterCounts.of, basis, exposure, names, ranked), "Clusters", progress
    )
    counts = checked_result(totals, labelled.spec.missing)
    if totals.counts == labelled.rows:
        return checked, labelled, counts
    unlabelled = totals.counts.missing - labelled.rows.missing
    if not 0 < unlabelled <= sum(totals.gaps[name] for name in names):
        raise data_changed()
    design = streamed_design(labelled.partitions, labelled.reader, progress)
    if design.rows != totals.counts:
        raise data_changed()
    checked = with_basis(design.with_warnings(labelled.warnings), progress)
    return count_clusters(checked, design, ranked, progress)


@dataclass(frozen=True)
class ByCell:
    """Finds each row's cluster or bucket from its labels."""

    cells: Cells
    codes: Positions

    def of(self, part: Part) -> Positions:
        return self.codes[self.cells.find(part.rows.columns)]


@dataclass(frozen=True)
class ByRank:
    """Finds each row's bucket from its rank in its stratum, or else its unit.

    Attributes
    ----------
    edges
        Where each stratum starts among the rows.
    before
        Without strata, the rows before each partition. With them, for each part: the strata that
        it has, how many rows of each, and how many come before.
    """

    edges: Positions
    assignment: BucketAssignment | None
    strata: ByCell | None
    before: dict[Any, Any]

    @classmethod
    def unstratified(cls, sizes: tuple[int, ...], assignment: BucketAssignment | None) -> ByRank:
        edges = np.r_[0, np.cumsum(sizes)]
        return cls(edges[[0, -1]], assignment, None, dict(enumerate(edges.tolist())))

    @classmethod
    def stratified(
        cls, cluster_counts: ClusterCounts, codes: Positions, assignment: BucketAssignment | None
    ) -> ByRank:
        seen, before = np.zeros(len(codes), np.intp), {}
        for place, cells in cluster_counts.parts.items():
            table = cells.table()
            homes = codes[
                cluster_counts.cells.find({name: table.column(name) for name in table.names})
            ]
            order = np.argsort(homes)
            homes, counts = homes[order], cells.sums[0, order].astype(np.intp)
            before[place] = (homes, counts, seen[homes])
            seen[homes] += counts
        return cls(
            np.r_[0, np.cumsum(seen)], assignment, ByCell(cluster_counts.cells, codes), before
        )

    def of(self, part: Part) -> Positions:
        homes, ranks = self._ranks(part)
        if self.assignment is None:
            return np.asarray(self.edges[homes] + ranks)
        return self.assignment.buckets(ranks, homes)

    def _ranks(self, part: Part) -> tuple[Any, Positions]:
        (number, start), size = part.rows.place, len(part.rows)
        if self.strata is None:
            if number + 1 not in self.before:
                raise data_changed()
            first = self.before[number] + start
            if first + size > self.before[number + 1]:
                raise data_changed()
            return 0, np.arange(first, first + size)
        homes = self.strata.of(part)
        present, counts, earlier = self.before.get(part.rows.place, ([], [], []))
        order, ranks = np.argsort(homes, kind="stable"), np.empty(size, np.intp)
        if not np.array_equal(homes[order], np.repeat(present, counts)):
            raise data_changed()
        ranks[order] = np.arange(size) + np.repeat(earlier - (np.cumsum(counts) - counts), counts)
        return homes, ranks
