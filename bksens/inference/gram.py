"""A draw only reweights the units, so its moments are one product of counts and outer products."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from bksens import seed_constants
from bksens.core import threads
from bksens.core.linalg import Array, Flags
from bksens.core.system import System
from bksens.inference.basis import Basis
from bksens.inference.draws import Draws
from bksens.inference.units import LARGE_CLUSTER, unpacked
from bksens.progress import progress_bar

# Past this many columns, it is quicker to find each draw's Gram matrix from its own rows. Large
# clusters are few, so their outer products serve at any width.
_WIDE = 100
_PRODUCT_CELLS = 1 << 22
_WORTH_THREADS = 2e8
# Added to each Gram matrix, whose entries are of order 1. A covariate that vanishes from a draw
# then eliminates nothing, as under a rank threshold, and a stack of draws is one Cholesky call.
_RIDGE = 1e-12
# A regressor with less than this share of its variance left does not vary in the draw.
NO_VARIANCE = 1e-9


@dataclass(frozen=True)
class Drawn:
    """The sums of products in a batch of draws.

    Attributes
    ----------
    factors
        (·, W, W) Cholesky factors of the basis's Gram matrices, over the sample's size.
    sums
        (·, 1 + 2m) totals of `Marginals.sums`, or (·, 0) if the basis spans those columns.
    """

    factors: Array
    sums: Array


@dataclass(frozen=True)
class Resampling:
    """The draws of a basis's rows.

    Attributes
    ----------
    totals
        In place of the rows, each unit's `Units.products` for all the basis's columns, above its
        `Marginals.sums` unless the basis spans those columns.
    needed
        (n, ·) sets of `identifying_rows`. A draw with no row of some set is marked as one in which
        a regressor does not vary.
    """

    basis: Basis
    draws: Draws
    totals: Array | None = None
    needed: Array | None = None

    def batches(self, progress: bool | None) -> Iterator[Drawn]:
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
                grams = packed.reshape(-1, width, width) if wide else unpacked(packed, width)
                factors = gram_factors(grams)
                factors[(of_sets == 0).any(axis=1), :, :-1] = 0.0
                yield Drawn(factors, others)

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
            table[:, start - block.start :][:, :step]
            @ self._totals(slice(start, min(start + step, block.stop))).T
            for start in range(block.start, block.stop, step)
        )
        return reduce(operator.iadd, parts)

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


def gram_factors(grams: Array) -> Array:
    """The Cholesky factors of a stack of Gram matrices, which may be singular."""
    diagonal = np.einsum("nii->ni", grams)
    diagonal += _RIDGE
    try:
        return np.linalg.cholesky(grams)
    except np.linalg.LinAlgError:
        # Rounding in a wide, singular draw can exceed the ridge.
        diagonal += 100 * _RIDGE * diagonal.max(axis=1, keepdims=True)
        return np.linalg.cholesky(grams)


def varying(factors: Array, system: System) -> Flags:
    """The whitened factors in which every term with the exposure or a mediator varies."""
    own = np.einsum("nii->ni", factors)[:, -system.width :]
    return (own[:, system.exposure.start : system.outcomes.start] ** 2 > NO_VARIANCE).all(axis=1)
