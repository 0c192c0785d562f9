"""Bootstrap draws, and each draw's Gram matrix: Σ count × the unit's outer products.

No array of all draws by all units is ever formed. Each block of units has its own random stream,
so the draws do not depend on which thread makes them.
"""

from __future__ import annotations

import itertools
import operator
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bksens import seed_constants, threads
from bksens.effects.system import System
from bksens.errors import BksensError, named
from bksens.limits import MAX_DRAWS
from bksens.linalg import NO_VARIANCE, Array, Flags, Positions, gram_factors, packed_factors, slices
from bksens.progress import progress_bar
from bksens.regression.adjust import demean, is_nested
from bksens.regression.basis import Basis
from bksens.regression.units import LARGE_CLUSTER, Units, unvech

_GIVEN_CELLS = 1 << 24
_RESAMPLES = named("resamples")
# Past this many columns, it is quicker to find each draw's Gram matrix from its own rows. Large
# clusters are few, so their outer products serve at any width.
_WIDE = 100
_PRODUCT_CELLS = 1 << 22
# Up to this many, it is quicker to factor all the draws together than each by itself.
_NARROW = 40
_WORTH_THREADS = 2e8
# A draw omits all of k given units with a chance of about exp(−k), so larger sets never matter.
_MOST_UNITS = 15
# A regressor is checked only if its effective units are below this share of the weights'.
_UNEVEN = 0.75
# The set must hold more than this share of the regressor's variance.
_LEAST_SHARE = 0.55


@dataclass(frozen=True)
class Batch:
    """Some draws: for each block of units, a function that gives the (size, units) counts."""

    size: int
    blocks: Iterator[tuple[slice, Callable[[], Array]]]


@dataclass(frozen=True)
class RandomDraws:
    """Units drawn with replacement, within strata if there are several."""

    units: Units
    seed: int
    count: int

    def batches(self, size: int) -> Iterator[Batch]:
        for start in range(0, self.count, size):
            draws = min(size, self.count - start)
            yield Batch(draws, self._blocks(start, draws))

    def _stream(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _blocks(self, first: int, draws: int) -> Iterator[tuple[slice, Callable[[], Array]]]:
        """Share each stratum's picks among the blocks, by binomials that make a multinomial."""
        strata, rng = self.units.strata, self._stream(first)
        sizes = self.units.sampled
        # Taking all n of a stratum's units would shrink its variance by (n − 1)/n, to half for a
        # pair. Rao and Wu's remedy takes one fewer and scales them up.
        picks = sizes if len(sizes) == 1 else np.maximum(sizes - 1, 1)
        carried = np.zeros(draws, np.intp)
        for block in slices(self.units.count, seed_constants.BLOCK_UNITS):
            low, high = np.searchsorted(strata, [block.start, block.stop - 1], side="right")
            present = slice(low - 1, high)
            edges = strata[low - 1 : high + 1].clip(block.start, block.stop)
            totals = np.tile(picks[present], (draws, 1))
            if self.units.empty is not None:
                # Picks of units with no rows used contribute nothing, so thin them out.
                totals = rng.binomial(totals, 1 - self.units.empty[present] / sizes[present])
            if strata[low - 1] < block.start:
                totals[:, 0] = carried
            if strata[high] > block.stop:
                share = (block.stop - edges[-2]) / (strata[high] - edges[-2])
                taken = rng.binomial(totals[:, -1], share)
                carried, totals[:, -1] = totals[:, -1] - taken, taken
            boost = sizes[present] / picks[present]
            yield block, partial(self._counts, (first, block.start), totals, np.diff(edges), boost)

    def _counts(
        self, key: tuple[int, int], totals: Positions, sizes: Positions, boost: Array
    ) -> Array:
        """Spread (draws, pieces) totals evenly over the units of each piece of a block."""
        rng, width = self._stream(*key), int(sizes.sum())
        counts = np.empty((len(totals), width))
        step = max(1, seed_constants.COUNT_CELLS // width)
        offsets = (width * np.arange(step)[:, None] + np.cumsum(sizes) - sizes).ravel()
        for draws in slices(len(totals), step):
            part = totals[draws]
            cells = np.repeat(offsets[: part.size], part.ravel())
            if len(sizes) == 1:
                cells += rng.integers(width, size=len(cells), dtype=np.uint16)
            else:
                ranges = np.repeat(np.tile(sizes, len(part)), part.ravel())
                cells += (rng.random(len(cells)) * ranges).astype(np.intp)
            tally = np.bincount(cells, minlength=len(part) * width)
            counts[draws] = tally.reshape(-1, width)
        if (boost != 1).any():
            counts *= np.repeat(boost, sizes)
        return counts


@dataclass(frozen=True)
class GivenDraws:
    """Draws that the user supplies, each an array of row positions.

    They must take each of any ``clusters`` whole.
    """

    units: Units
    resamples: Iterable[Any]
    count: int | None
    clusters: Positions | None = None

    def batches(self, size: int) -> Iterator[Batch]:
        size = max(1, min(size, _GIVEN_CELLS // self.units.count))
        counts = (self._counts(*numbered) for numbered in enumerate(self.resamples))
        while len(table := np.array(list(itertools.islice(counts, size)))):
            blocks = slices(self.units.count, seed_constants.BLOCK_UNITS)
            yield Batch(len(table), ((b, partial(table[:, b].astype, float)) for b in blocks))

    def repeatable(self) -> GivenDraws:
        """The same draws, in a form that can be read twice and pickled."""
        kind, rows = np.min_scalar_type(self.units.count), np.arange(self.units.count)
        counts = (self._counts(*numbered) for numbered in enumerate(self.resamples))
        copies = [np.repeat(rows, each).astype(kind) for each in counts]
        return replace(self, resamples=copies, count=len(copies))

    def _counts(self, number: int, resample: Any) -> Positions:
        nobs, positions = self.units.count, np.asarray(resample)
        if number >= MAX_DRAWS:
            raise BksensError(f"{_RESAMPLES} has more than {MAX_DRAWS:,} draws. Give fewer.")
        if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
            raise BksensError(
                f"{_RESAMPLES}: draw {number} is not a flat, non-empty array of integers. Give one "
                f"array of row positions for each draw, such as rng.integers(0, {nobs}, {nobs})."
            )
        if positions.min() < 0 or positions.max() >= nobs:
            raise BksensError(
                f"{_RESAMPLES}: draw {number} has positions from {positions.min()} to "
                f"{positions.max()}. They count among the {nobs} rows used, from 0 to {nobs - 1}."
            )
        counts = np.bincount(positions.astype(np.intp), minlength=nobs)
        if self.clusters is not None and not is_nested(self.clusters, counts):
            raise BksensError(
                f"{_RESAMPLES}: draw {number} takes some rows of a cluster more often than others. "
                f"This model resamples whole clusters, so give all the rows of each that is drawn."
            )
        return counts


Draws = RandomDraws | GivenDraws


@dataclass(frozen=True)
class DrawnGrams:
    """The sums of products in a batch of draws.

    Attributes
    ----------
    factors
        (·, W, W) Cholesky factors of the basis's Gram matrices, over the sample's size.
    sums
        (·, 1 + 2m) totals of `MeansAndVariances.sums`, or (·, 0) if the basis spans those columns.
    slope_covariances
        As in `Moments`.
    lost
        The batch's other draws, which could not be fitted, by their cause.
    """

    factors: Array
    sums: Array
    slope_covariances: Array | None = None
    lost: dict[str, int] = field(default_factory=dict)

    def take(self, kept: Flags) -> DrawnGrams:
        slopes = None if self.slope_covariances is None else self.slope_covariances[kept]
        return DrawnGrams(self.factors[kept], self.sums[kept], slopes, self.lost)


@dataclass(frozen=True)
class Resampling:
    """The draws of a basis's rows.

    Attributes
    ----------
    totals
        In place of the rows, each unit's `Units.products` for all the basis's columns, above its
        `MeansAndVariances.sums` unless the basis spans those columns.
    needed
        (n, ·) sets of `identifying_rows`. A draw with no row of some set is marked as one in which
        a regressor does not vary.
    caution
        What came to light in summing the ``totals``.
    """

    basis: Basis
    draws: Draws
    totals: Array | None = None
    needed: Array | None = None
    caution: str | None = None

    def batches(self, progress: bool | None) -> Iterator[DrawnGrams]:
        width, units, most = self.basis.width, self.draws.units, seed_constants.BATCH_DRAWS
        size = int(np.clip(seed_constants.BATCH_CELLS // width**2, 1, most))
        total = self.draws.count or most
        summed = self.totals is not None or self.basis.nobs >= LARGE_CLUSTER * units.count
        wide = width > _WIDE and not summed
        block_sums = partial(self._block_sums, self._grams if wide else self._products)
        n_sets = 0 if self.needed is None else self.needed.shape[1]
        cells = width**2 if wide else width * (width + 1) // 2
        large = total * units.count * (width**2 + 100) > 10 * _WORTH_THREADS
        with progress_bar("Bootstrap", progress) as advance, threads.runner(large) as run:
            for batch in self.draws.batches(size):
                sums = None
                for part, count in run(partial(block_sums, *block) for block in batch.blocks):
                    sums = part if sums is None else np.add(sums, part, out=part)
                    advance(batch.size / total * count / units.count)
                assert sums is not None
                sums /= self.basis.nobs
                packed, others, of_sets = np.split(sums, [cells, sums.shape[1] - n_sets], axis=1)
                if width > _NARROW or (factors := packed_factors(packed, width)) is None:
                    grams = packed.reshape(-1, width, width) if wide else unvech(packed, width)
                    factors = gram_factors(grams)
                factors[(of_sets == 0).any(axis=1), :, :-1] = 0.0
                yield DrawnGrams(factors, others)

    def _block_sums(
        self, summed: Callable[[slice, Array], Array], block: slice, counts: Callable[[], Array]
    ) -> tuple[Array, int]:
        table, units = counts(), self.draws.units
        sums = summed(block, table)
        if self.needed is not None:
            of_sets = units.totals(units.rows_of(self.needed, block).T, block)
            sums = np.hstack([sums, table @ of_sets.T])
        return sums, table.shape[1]

    def _products(self, block: slice, table: Array) -> Array:
        width = self.basis.width
        step = table.shape[1] if width <= _WIDE else max(1, _PRODUCT_CELLS // width**2)
        parts = (
            self._totals(slice(start, min(start + step, block.stop)))
            @ table[:, start - block.start :][:, :step].T
            for start in range(block.start, block.stop, step)
        )
        return reduce(operator.iadd, parts).T

    def _totals(self, block: slice) -> Array:
        if self.totals is not None:
            return self.totals[:, block]
        rows, units, marginals = self.basis.rows, self.draws.units, self.basis.marginals
        assert rows is not None
        products = units.products(rows, block, range(self.basis.width))
        if marginals.outside is None:
            return products
        return np.vstack([products, marginals.sums(rows, units, block)])

    def _grams(self, block: slice, table: Array) -> Array:
        rows, units, width = self.basis.rows, self.draws.units, self.basis.width
        assert rows is not None
        part = units.rows_of(rows, block)
        grams = np.empty((len(table), width, width))
        for gram, by_unit in zip(grams, table, strict=True):
            by_row = units.per_row(by_unit, block)
            taken = np.flatnonzero(by_row)
            weighted = part[taken]
            weighted *= np.sqrt(by_row[taken, None])
            np.matmul(weighted.T, weighted, out=gram)
        sums = grams.reshape(len(table), -1)
        if self.basis.marginals.outside is not None:
            sums = np.hstack([sums, table @ self.basis.marginals.sums(rows, units, block).T])
        return sums


def varying(factors: Array, system: System) -> Flags:
    """The whitened factors in which every term with the exposure or a mediator varies."""
    own = np.einsum("nii->ni", factors)[:, -system.width :]
    return (own[:, system.exposure.start : system.outcomes.start] ** 2 > NO_VARIANCE).all(axis=1)


def identifying_rows(
    basis: Basis, system: System, levels: Sequence[Positions], clusters: Positions | None
) -> Array | None:
    """(n, sets) of 0 and 1: the few rows without which the fixed effects would absorb a regressor.

    The bootstrap resamples rows that were demeaned once. If the levels cross the clusters, a rare
    treatment leaves minus its level's treated share in every row. A draw with no treated cluster
    would estimate a slope from that, where demeaning afresh would find no variation.
    """
    rows, sets = basis.rows, []
    assert rows is not None
    units = np.arange(basis.nobs) if clusters is None else clusters
    weights = np.bincount(units, rows[:, 0] ** 2) / basis.nobs
    few = min(_MOST_UNITS, _UNEVEN / float(weights @ weights))
    for column in range(basis.split + system.exposure.start, basis.split + system.outcomes.start):
        shares = np.bincount(units, rows[:, column] ** 2) / basis.nobs
        if 1 / (shares @ shares) < few:
            largest = np.argsort(-shares)[: min(_MOST_UNITS, len(shares) // 2)]
            needed = _needed(rows[:, : column + 1], levels, units, largest.tolist())
            if shares[needed].sum() > _LEAST_SHARE:
                sets.append(np.isin(units, needed))
    return np.column_stack(sets).astype(float) if sets else None


def _needed(
    rows: Array, levels: Sequence[Positions], units: Positions, candidates: list[int]
) -> list[int]:
    """A minimal set of the candidates without which the last column is absorbed."""

    def is_absorbed(without: list[int]) -> bool:
        return _own_variance(rows, levels, ~np.isin(units, without)) <= NO_VARIANCE

    if not is_absorbed(candidates):
        return []
    count = bisect_left(range(len(candidates)), True, 1, key=lambda k: is_absorbed(candidates[:k]))
    needed = candidates[:count]
    for unit in candidates[: count - 1]:
        if is_absorbed(fewer := [each for each in needed if each != unit]):
            needed = fewer
    return needed


def _own_variance(rows: Array, levels: Sequence[Positions], kept: Flags) -> float:
    """What the levels and the earlier columns leave of the last one, on the rows kept."""
    roots = rows[kept, :1]
    codes = [np.unique(each[kept], return_inverse=True)[1] for each in levels]
    within = roots * demean(rows[kept, 1:] / roots, codes, roots[:, 0] ** 2, False)
    return float(gram_factors((within.T @ within)[None] / len(rows))[0, -1, -1] ** 2)
