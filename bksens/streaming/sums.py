"""Sums that add across partitions: the QR factor, and the buckets' and clusters' products."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bksens.inference.coordinates import VechCoordinates
from bksens.inference.sandwich import RowInfluence
from bksens.linalg import Array, Flags, Positions, norm, solve_lower, transpose
from bksens.regression.basis import (
    Basis,
    MeansAndVariances,
    basis_of_root,
    qr_factor,
    single_precision,
    stacked_qr,
    transformed,
)
from bksens.regression.units import Units, lower_triangle, stratum_factors, unvech
from bksens.streaming.passes import Part

# If the data have not changed, their Gram matrix in the basis is this near to the identity.
_DRIFT = 1e-3
_BLOCK_CELLS = 1 << 20


@dataclass(frozen=True)
class IncrementalQR:
    """The R of a QR decomposition of the constant and the columns less their ``centres``.

    Unlike sums of products, it loses no digits to a large mean or to nearly collinear columns.
    """

    triangle: Array
    centres: Array
    single: Flags
    nobs: int

    @classmethod
    def of(cls, matrix: Array, weights: Array | None) -> IncrementalQR:
        centres = matrix.mean(axis=0)
        whole = qr_factor(matrix, centres, weights, progress=False)
        return cls(whole, centres, single_precision(matrix), len(matrix))._about_means()

    def merged(self, other: IncrementalQR) -> IncrementalQR:
        # Centre on the part with more weight, whose means are nearer to the pooled ones.
        light, heavy = sorted((self, other), key=lambda each: abs(each.triangle[0, 0]))
        both = stacked_qr([heavy.triangle, light._about(heavy.centres).triangle])
        single = np.array([self.single[0] & other.single[0], self.single[1] | other.single[1]])
        return IncrementalQR(both, heavy.centres, single, self.nobs + other.nobs)._about_means()

    def basis(self, n_columns: int, n_targets: int, progress: bool | None) -> Basis:
        """That of the first columns. A further one is an exposure that is none of the targets."""
        root, own = self.triangle / np.sqrt(self.nobs), slice(n_columns)
        means, single = self.centres[own], self.single[:, own]
        basis = basis_of_root(
            root[:, : 1 + n_columns], means, single, n_targets, self.nobs, progress
        )
        if n_columns == len(self.centres):
            return basis
        columns = np.append(basis.kept[basis.kept >= n_columns - n_targets], n_columns)
        spreads = norm(root[:, 1 + columns].T)
        standardized = root[:, 1 + columns] / spreads
        axes = solve_lower(basis.factor[None], root[:, np.r_[0, 1 + basis.kept]].T)[0]
        marginals = WithExposure(
            self.centres[columns[:-1]],
            spreads,
            standardized.T @ standardized,
            (axes @ standardized).T,
            exposure_mean=self.centres[-1],
        )
        return replace(basis, unspanned=marginals)

    def _about_means(self) -> IncrementalQR:
        return self._about(self.centres + self.triangle[0, 1:] / self.triangle[0, 0])

    def _about(self, centres: Array) -> IncrementalQR:
        moved = self.triangle.copy()
        moved[0, 1:] += moved[0, 0] * (self.centres - centres)
        return replace(self, triangle=moved, centres=centres)


@dataclass(frozen=True, kw_only=True)
class WithExposure(MeansAndVariances):
    exposure_mean: float


def on_rows(basis: Basis, part: Part) -> Basis:
    """A basis that holds no rows, with just these."""
    rows, marginals = in_basis(basis, part, slice(None)), basis.unspanned
    if not isinstance(marginals, WithExposure):
        return replace(basis, rows=rows)
    assert part.exposure is not None and marginals.means is not None
    targets = part.matrix[:, basis.kept[-basis.n_targets :]] - marginals.means
    outside = np.column_stack([targets, part.exposure - marginals.exposure_mean])
    outside *= rows[:, :1] / marginals.spreads
    return replace(basis, rows=rows, unspanned=replace(marginals, outside=outside))


def in_basis(basis: Basis, part: Part, wanted: slice) -> Array:
    """Some columns of `Basis.rows`."""
    assert basis.means is not None
    matrix = part.matrix if len(basis.kept) == part.matrix.shape[1] else part.matrix[:, basis.kept]
    return transformed(matrix, basis.means, part.weights, basis.whitening[:, wanted])


@dataclass(frozen=True)
class UnitSums:
    """``sums`` has a row for each of the units in ``codes``, which are in order."""

    codes: Positions
    sums: Array

    @classmethod
    def of(cls, codes: Positions, values: Array) -> UnitSums:
        """The (·, m) values, summed by their codes."""
        present, units = _units(codes)
        block = slice(0, units.count)
        return cls(present, units.totals(units.rows_of(values, block).T, block).T)

    @classmethod
    def of_products(cls, basis: Basis, codes: Positions) -> UnitSums:
        """What `Resampling` needs of the basis's rows, which are in these units."""
        (present, units), rows = _units(codes), basis.rows
        assert rows is not None
        first, second = lower_triangle(range(basis.width))
        sums, cells = np.empty((units.count, n_products(basis))), first * basis.width + second
        # Equally large units are one stack of matrix products, and other threads run meanwhile.
        for members in units.by_size(max(1, _BLOCK_CELLS // basis.width**2)):
            stack = rows.take(members, axis=0)
            grams = (transpose(stack) @ stack).reshape(len(stack), -1)
            sums[np.searchsorted(present, codes[members[:, 0]]), : len(cells)] = grams[:, cells]
        if basis.unspanned is not None:
            sums[:, len(cells) :] = basis.marginals.sums(rows, units, slice(0, units.count)).T
        return cls(present, sums)

    def merged(self, other: UnitSums) -> UnitSums:
        if np.array_equal(self.codes, other.codes):
            return UnitSums(self.codes, self.sums + other.sums)
        codes = np.union1d(self.codes, other.codes)
        sums = np.zeros((len(codes), self.sums.shape[1]))
        sums[np.searchsorted(codes, self.codes)] = self.sums
        sums[np.searchsorted(codes, other.codes)] += other.sums
        return UnitSums(codes, sums)

    def are_of(self, basis: Basis) -> bool:
        """Whether these products are those of the rows that the basis came from."""
        gram = unvech(self.sums.sum(axis=0)[None] / basis.nobs, basis.width)[0]
        return bool(np.abs(gram - np.eye(basis.width)).max() < _DRIFT)


def n_products(basis: Basis) -> int:
    """The sums that `UnitSums.of_products` has for each unit."""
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
class OuterProductSums:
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
    strata: UnitSums
    unfinished: UnitSums

    @classmethod
    def of_rows(cls, vech: VechCoordinates, count: int) -> OuterProductSums:
        squares, total = np.zeros((vech.size, vech.size)), np.zeros((1, vech.size))
        for block in RowInfluence(Units.of(count), False).blocks(vech):
            squares += block @ block.T
            total += block.sum(axis=1)
        unfinished = UnitSums(np.empty(0, np.intp), np.empty((0, 2 + vech.size)))
        return cls(squares, UnitSums(np.zeros(1, np.intp), total), unfinished)

    @classmethod
    def of_clusters(
        cls, vech: VechCoordinates, codes: Positions, clusters: Clusters
    ) -> OuterProductSums:
        present, units = _units(codes)
        influence = np.hstack(list(RowInfluence(units, False).blocks(vech))).T
        influence *= clusters.taken[present, None]
        assert units.edges is not None
        homes, seen = clusters.homes[present], np.diff(units.edges) / clusters.sizes[present]
        sums = np.column_stack([seen, seen * stratum_factors(clusters.sampled)[homes], influence])
        taken = clusters.taken[present]
        strata = UnitSums.of(homes, influence)
        return cls._finished(np.zeros(()), strata, UnitSums(present[taken], sums[taken]))

    def merged(self, other: OuterProductSums) -> OuterProductSums:
        strata = self.strata.merged(other.strata)
        unfinished = self.unfinished.merged(other.unfinished)
        return OuterProductSums._finished(self.squares + other.squares, strata, unfinished)

    @classmethod
    def _finished(cls, squares: Array, strata: UnitSums, clusters: UnitSums) -> OuterProductSums:
        """Once a cluster is complete, add its score's outer product to the total and drop it."""
        whole = np.abs(clusters.sums[:, 0] - 1) < 1e-11
        done = clusters.sums[whole]
        scaled = done[:, 2:] * np.sqrt(done[:, 1:2] / done[:, :1])
        rest = UnitSums(clusters.codes[~whole], clusters.sums[~whole])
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
