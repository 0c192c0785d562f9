"""Sums for buckets and clusters, which add across the parts of the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.core.linalg import Array, Flags, Positions, transpose
from bksens.inference.basis import Basis
from bksens.inference.influence import RowInfluence
from bksens.inference.pairs import Pairs
from bksens.inference.units import Units, pairs_of, stratum_factors, unpacked

# On the rows that a basis came from, its Gram matrix is nearer than this to the identity.
_DRIFT = 1e-3
_BLOCK_CELLS = 1 << 20


@dataclass(frozen=True)
class Totals:
    """``sums`` has a row for each of the units in ``codes``, which are in order."""

    codes: Positions
    sums: Array

    @classmethod
    def of(cls, codes: Positions, values: Array) -> Totals:
        """The (·, m) values, summed by their codes."""
        present, units = _units(codes)
        block = slice(0, units.count)
        return cls(present, units.totals(units.rows_of(values, block).T, block).T)

    @classmethod
    def of_products(cls, basis: Basis, codes: Positions) -> Totals:
        """What `Resampling` needs of the basis's rows, which are in these units."""
        (present, units), rows = _units(codes), basis.rows
        assert rows is not None
        first, second = pairs_of(range(basis.width))
        sums, cells = np.empty((units.count, n_products(basis))), first * basis.width + second
        # Equally large units are one stack of matrix products, and other threads run meanwhile.
        for members in units.by_size(max(1, _BLOCK_CELLS // basis.width**2)):
            stack = rows.take(members, axis=0)
            grams = (transpose(stack) @ stack).reshape(len(stack), -1)
            sums[np.searchsorted(present, codes[members[:, 0]]), : len(cells)] = grams[:, cells]
        if basis.unspanned is not None:
            sums[:, len(cells) :] = basis.marginals.sums(rows, units, slice(0, units.count)).T
        return cls(present, sums)

    def merged(self, other: Totals) -> Totals:
        if np.array_equal(self.codes, other.codes):
            return Totals(self.codes, self.sums + other.sums)
        codes = np.union1d(self.codes, other.codes)
        sums = np.zeros((len(codes), self.sums.shape[1]))
        sums[np.searchsorted(codes, self.codes)] = self.sums
        sums[np.searchsorted(codes, other.codes)] += other.sums
        return Totals(codes, sums)

    def are_of(self, basis: Basis) -> bool:
        """Whether these products are those of the rows that the basis came from."""
        gram = unpacked(self.sums.sum(axis=0)[None] / basis.nobs, basis.width)[0]
        return bool(np.abs(gram - np.eye(basis.width)).max() < _DRIFT)


def n_products(basis: Basis) -> int:
    """The sums that `Totals.of_products` has for each unit."""
    marginals = 0 if basis.unspanned is None else 1 + 2 * basis.marginals.width
    return basis.width * (basis.width + 1) // 2 + marginals


@dataclass(frozen=True)
class Clusters:
    """Each cluster's number of rows and its stratum, and whether a pass is to take it.

    ``sampled`` is `Units.sampled`.
    """

    sizes: Positions
    homes: Positions
    taken: Flags
    sampled: Positions


@dataclass(frozen=True)
class Squares:
    """The sum of the outer products of the units' influence, as far as it is known.

    Attributes
    ----------
    strata
        The influence summed within strata.
    unfinished
        For clusters that have further rows elsewhere: the share of their rows seen, that share
        times their stratum's factor, and their influence so far.
    """

    squares: Array
    strata: Totals
    unfinished: Totals

    @classmethod
    def of_rows(cls, pairs: Pairs, count: int) -> Squares:
        squares, total = np.zeros((pairs.size, pairs.size)), np.zeros((1, pairs.size))
        for block in RowInfluence(Units.of(count), False).blocks(pairs):
            squares += block @ block.T
            total += block.sum(axis=1)
        unfinished = Totals(np.empty(0, np.intp), np.empty((0, 2 + pairs.size)))
        return cls(squares, Totals(np.zeros(1, np.intp), total), unfinished)

    @classmethod
    def of_clusters(cls, pairs: Pairs, codes: Positions, clusters: Clusters) -> Squares:
        present, units = _units(codes)
        influence = np.hstack(list(RowInfluence(units, False).blocks(pairs))).T
        influence *= clusters.taken[present, None]
        assert units.edges is not None
        homes, seen = clusters.homes[present], np.diff(units.edges) / clusters.sizes[present]
        sums = np.column_stack([seen, seen * stratum_factors(clusters.sampled)[homes], influence])
        taken = clusters.taken[present]
        strata = Totals.of(homes, influence)
        return cls._finished(np.zeros(()), strata, Totals(present[taken], sums[taken]))

    def merged(self, other: Squares) -> Squares:
        strata = self.strata.merged(other.strata)
        unfinished = self.unfinished.merged(other.unfinished)
        return Squares._finished(self.squares + other.squares, strata, unfinished)

    @classmethod
    def _finished(cls, squares: Array, strata: Totals, clusters: Totals) -> Squares:
        """A cluster is squared as soon as all its rows are in, and then travels no further."""
        whole = np.abs(clusters.sums[:, 0] - 1) < 1e-11
        done = clusters.sums[whole]
        scaled = done[:, 2:] * np.sqrt(done[:, 1:2] / done[:, :1])
        rest = Totals(clusters.codes[~whole], clusters.sums[~whole])
        return cls(squares + scaled.T @ scaled, strata, rest)

    def is_of(self, basis: Basis) -> bool:
        """Whether every row is in, and they are those that the basis came from."""
        drift = np.abs(self.strata.sums.sum(axis=0)).max() / basis.nobs
        return bool(drift < _DRIFT and not len(self.unfinished.codes))

    def within_strata(self, clusters: Clusters) -> Array:
        """The squares about each stratum's own mean."""
        shares = (stratum_factors(clusters.sampled) / clusters.sampled)[self.strata.codes, None]
        return self.squares - self.strata.sums.T @ (shares * self.strata.sums)


def _units(codes: Positions) -> tuple[Positions, Units]:
    """The codes that occur, and the rows that have each."""
    low = codes.min()
    occurs = np.bincount(codes - low) > 0
    own = codes - low if occurs.all() else (np.cumsum(occurs) - 1)[codes - low]
    return low + np.flatnonzero(occurs), Units.of(len(codes), own)
