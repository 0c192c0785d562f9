"""The independent units of a sample (rows, clusters or buckets), and sums over their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bksens import seed_constants
from bksens.linalg import Array, Positions, slices

# With this many rows to a cluster, one matrix product for each beats the rows' outer products.
LARGE_CLUSTER = 24


@dataclass(frozen=True)
class BucketAssignment:
    """About ``count`` equal buckets for strata of these ``sizes``, each within one stratum.

    The ranks in a stratum are shuffled by a Feistel network, which is a permutation that can be
    computed for any part of the data without the rest.
    """

    sizes: Positions
    count: int
    seed: int

    @cached_property
    def shares(self) -> Positions:
        """The number of buckets in each stratum."""
        shares = np.rint(self.count * (self.sizes / self.sizes.sum())).astype(np.intp)
        return np.minimum(np.clip(shares, 2, None), self.sizes)

    @cached_property
    def first(self) -> Positions:
        """(strata + 1,) where each stratum starts among the buckets."""
        return np.r_[0, np.cumsum(self.shares)]

    def buckets(self, ranks: Positions, strata: Positions | int = 0) -> Positions:
        """The bucket of the unit that has each rank within each stratum."""
        depths = -(-self.sizes // self.shares)
        stream = np.random.SeedSequence(self.seed, spawn_key=(seed_constants.BUCKET_STREAM,))
        rng = np.random.default_rng(stream)
        shifts = [rng.integers(2**62, size=each.max()) for each in (depths, self.shares, depths)]

        def shuffled(ranks: Positions, strata: Positions | int) -> Positions:
            share, depth = self.shares[strata], depths[strata]
            layer = ranks // share
            bucket = _modulo(ranks + shifts[0][layer], share)
            layer = _modulo(layer + shifts[1][bucket], depth)
            return layer * share + _modulo(bucket + shifts[2][layer], share)

        places = shuffled(ranks, strata)
        # The last layer is not full. A unit that lands past its end is shuffled again.
        again = np.flatnonzero(places >= self.sizes[strata])
        while len(again):
            home = strata if isinstance(strata, int) else strata[again]
            places[again] = shuffled(places[again], home)
            again = again[places[again] >= self.sizes[home]]
        return self.first[strata] + _modulo(places, self.shares[strata])


def _modulo(numbers: Positions, divisor: Positions) -> Positions:
    """numpy divides by one number several times faster than it takes the remainder."""
    return numbers - numbers // divisor * divisor


@dataclass(frozen=True)
class Units:
    """Units laid out stratum by stratum.

    Attributes
    ----------
    order
        (n,) the rows, unit by unit; None where that is their own order.
    edges
        (count + 1,) where each cluster starts in ``order``; None where the units are rows.
    strata
        (strata + 1,) where each stratum starts among the units.
    empty
        (strata,) the further units of each stratum that have no rows used, or None if none has
        any. Their sums are 0, but they were sampled too, and so are part of the variance.
    """

    count: int
    order: Positions | None
    edges: Positions | None
    strata: Positions
    empty: Positions | None = None

    @classmethod
    def of(
        cls, nobs: int, groups: Positions | None = None, strata: Positions | None = None
    ) -> Units:
        """From the rows' codes. Clusters must nest in the strata."""
        if groups is None:
            if strata is None:
                return cls(nobs, None, None, np.array([0, nobs]))
            return cls(nobs, _sorted_order(strata), None, _edges(strata))
        count = int(groups.max()) + 1
        home = np.zeros(count, np.intp)
        if strata is not None:
            home[groups] = strata
            groups = np.argsort(_sorted_order(home))[groups]
        return cls(count, _sorted_order(groups), _edges(groups), _edges(home))

    @classmethod
    def of_buckets(cls, assignment: BucketAssignment) -> Units:
        """The buckets, without their rows."""
        return cls(int(assignment.first[-1]), None, None, assignment.first)

    @property
    def sampled(self) -> Positions:
        """How many units each stratum has, the empty ones included."""
        sizes = np.diff(self.strata)
        return sizes if self.empty is None else sizes + self.empty

    def keeping(self, present: Positions) -> Units:
        """With no ``order``: just the units at these sorted positions, and the others as empty."""
        strata = np.searchsorted(present, self.strata)
        empty = self.sampled - np.diff(strata)
        return Units(len(present), None, None, strata, empty if empty.any() else None)

    def rows_of(self, rows: Array, block: slice) -> Array:
        """The rows of a block of units."""
        if self.edges is not None:
            block = slice(self.edges[block.start], self.edges[block.stop])
        if self.order is None:
            return rows[block]
        # take() is the quicker, but would first copy the whole of an array that has gaps.
        chosen = self.order[block]
        return rows.take(chosen, axis=0) if rows.flags.c_contiguous else rows[chosen]

    def per_row(self, values: NDArray[Any], block: slice) -> NDArray[Any]:
        """Repeat each unit's value for each of its rows."""
        if self.edges is None:
            return values
        return np.repeat(values, np.diff(self.edges[block.start : block.stop + 1]))

    @property
    def codes(self) -> Positions:
        """(n,): each row's unit."""
        in_order = self.per_row(np.arange(self.count), slice(0, self.count))
        if self.order is None:
            return in_order
        codes = np.empty_like(in_order)
        codes[self.order] = in_order
        return codes

    def totals(self, values: Array, block: slice) -> Array:
        """(·, rows) values for the `rows_of` a block, summed within each unit."""
        if self.edges is None:
            return values
        return np.add.reduceat(values, self.edges[block] - self.edges[block.start], axis=1)

    def products(
        self, rows: Array, block: slice, columns: Sequence[int], left: Array | None = None
    ) -> Array:
        """(pairs, units): each unit's sums of products, for the columns' `lower_triangle`.

        ``left`` takes the place of the rows in the first member of each pair.
        """
        count = block.stop - block.start
        edges = self.edges
        if edges is None or edges[block.stop] - edges[block.start] < LARGE_CLUSTER * count:
            firsts = None if left is None else self.rows_of(left, block)
            return self.totals(_row_products(self.rows_of(rows, block), columns, firsts), block)
        first, second = lower_triangle(columns)
        cells, sums = first * rows.shape[1] + second, np.empty((count, len(first)))
        for i, unit in enumerate(range(block.start, block.stop)):
            part = self.rows_of(rows, slice(unit, unit + 1))
            firsts = part if left is None else self.rows_of(left, slice(unit, unit + 1))
            sums[i] = (firsts.T @ part).take(cells)
        return sums.T

    def by_size(self, most_rows: int) -> Iterator[Positions]:
        """Arrays (units, size) of the rows of equally large units, which cover the sample."""
        edges = np.arange(self.count + 1) if self.edges is None else self.edges
        sizes = np.diff(edges)
        for size in np.flatnonzero(np.bincount(sizes)):
            starts, step = edges[:-1][sizes == size], max(1, most_rows // int(size))
            for block in slices(len(starts), step):
                places = starts[block, None] + np.arange(size)
                yield places if self.order is None else self.order[places]

    def in_buckets(self, count: int, seed: int) -> Units:
        """The units assigned at random to about ``count`` buckets, each within one stratum."""
        sizes = np.diff(self.strata)
        home = np.repeat(np.arange(len(sizes)), sizes) if len(sizes) > 1 else 0
        assignment = BucketAssignment(self.sampled, count, seed)
        buckets = assignment.buckets(np.arange(self.count) - self.strata[home], home)
        is_filled = np.bincount(buckets) > 0
        filled = Units.of_buckets(assignment).keeping(np.flatnonzero(is_filled))
        codes = self.per_row((np.cumsum(is_filled) - 1)[buckets], slice(0, self.count))
        order = _sorted_order(codes)
        order = order if self.order is None else self.order[order]
        return replace(filled, order=order, edges=_edges(codes))


def stratum_factors(sizes: Positions) -> Array:
    """For each stratum of h units, h/(h − 1). A sample of one stratum has it in its correction."""
    return sizes / np.maximum(sizes - 1, 1) if len(sizes) > 1 else np.ones(1)


def lower_triangle(columns: Sequence[int]) -> tuple[Positions, Positions]:
    """Each of the columns, paired with every column up to itself."""
    lengths = np.asarray(columns) + 1
    return np.repeat(lengths - 1, lengths), np.concatenate([np.arange(size) for size in lengths])


def unvech(packed: Array, width: int) -> Array:
    """(·, pairs) values for all the pairs of ``width`` columns, as symmetric matrices."""
    position = np.empty((width, width), np.intp)
    first, second = lower_triangle(range(width))
    position[first, second] = position[second, first] = np.arange(len(first))
    return packed.take(position, axis=1)


def _row_products(rows: Array, columns: Sequence[int], left: Array | None) -> Array:
    by_column = np.ascontiguousarray(rows.T)
    firsts = by_column if left is None else np.ascontiguousarray(left.T)
    products = np.empty((sum(columns) + len(columns), len(rows)))
    start = 0
    for i in columns:
        np.multiply(by_column[: i + 1], firsts[i], out=products[start : start + i + 1])
        start += i + 1
    return products


def _sorted_order(codes: Positions) -> Positions:
    # numpy sorts 16-bit keys by radix, several times faster.
    return np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")


def _edges(codes: Positions) -> Positions:
    return np.r_[0, np.cumsum(np.bincount(codes))]
