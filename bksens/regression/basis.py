"""The QR decomposition of a design, which gives its moments and finds its collinear columns.

The constant and the centred, weighted columns are Q Fᵀ with QᵀQ = nI, so F is the Cholesky factor
of their covariance. Replicates are formed from the rows of Q, where rounding does least harm.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bksens.errors import BksensError
from bksens.linalg import Array, Flags, Positions, norm, slices
from bksens.progress import tracked
from bksens.regression.units import Units

# Blocks of this many rows stay in the cache.
_BLOCK_ROWS = 2048

# Sums of products lose as many digits as this has, the least eigenvalue of the correlations.
_WELL_CONDITIONED = 1e-3
# A column is collinear when its residual is below this share of its standard deviation.
_OWN_SHARE = 1e-10
# Demeaning and square roots of a covariance matrix leave more noise than that.
_OWN_SHARE_DEMEANED, _OWN_SHARE_COVARIANCE = 1e-8, 1e-6
_ROUNDING, _SINGLE_ROUNDING = 16 * np.finfo(float).eps, 2.0**-22


def qr_factor(matrix: Array, centres: Array, weights: Array | None, progress: bool | None) -> Array:
    """The R of a QR decomposition of the constant and the centred, weighted columns.

    It is the Cholesky factor of their sums of products where that is safe, which is quicker. A
    sketch's normal draws depend on the last digits, so a change here changes a seed's numbers.
    """

    def parts() -> Iterator[Array]:
        for block in tracked(_blocks(matrix), "Design", progress):
            yield _centred(matrix, centres, weights, block)

    with np.errstate(all="ignore"):
        gram = np.asarray(sum(part.T @ part for part in parts()))
    lengths = np.sqrt(np.diag(gram))
    if ((lengths > 1e-100) & (lengths < 1e100)).all():
        correlations = gram / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(correlations)[0] >= _WELL_CONDITIONED:
            return np.asarray(np.linalg.cholesky(correlations).T * lengths)
    return stacked_qr([stacked_qr([part]) for part in parts()])


def stacked_qr(parts: list[Array]) -> Array:
    """The triangle of some parts, or of their triangles, set above one another."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def transformed(matrix: Array, centres: Array, weights: Array | None, by: Array) -> Array:
    """The constant and the centred, weighted columns, times a matrix."""
    rows = np.empty((len(matrix), by.shape[1]))
    for block in _blocks(matrix):
        np.matmul(_centred(matrix, centres, weights, block), by, out=rows[block])
    return rows


def _blocks(matrix: Array) -> list[slice]:
    return slices(len(matrix), max(_BLOCK_ROWS, 8 * matrix.shape[1]))


def _centred(matrix: Array, centres: Array, weights: Array | None, block: slice) -> Array:
    part = np.empty((len(matrix[block]), 1 + matrix.shape[1]), order="F")
    part[:, 0] = 1.0
    np.subtract(matrix[block], centres, out=part[:, 1:])
    if weights is not None:
        part *= np.sqrt(weights[block, None])
    return part


@dataclass(frozen=True)
class MeansAndVariances:
    """The k targets, and after them the exposure if it is none of them: m columns in all.

    Replicates are given for the standardized columns, whose sample has means 0 and variances 1.

    Attributes
    ----------
    means
        (k,), or None from a covariance matrix.
    spreads, correlations
        (m,) standard deviations, and (m, m).
    loadings
        (m, W) covariances of the standardized columns with the basis.
    outside
        (n, m) standardized columns times the roots of the weights. None if the basis spans them.
    """

    means: Array | None
    spreads: Array
    correlations: Array
    loadings: Array
    outside: Array | None = None

    @classmethod
    def of_factor(cls, factor: Array, means: Array | None) -> MeansAndVariances:
        """From the targets' (k, W) rows of the basis's factor."""
        spreads = norm(factor)
        loadings = factor / spreads[:, None]
        return cls(means, spreads, loadings @ loadings.T, loadings)

    @classmethod
    def of_columns(cls, columns: Array, n_targets: int, rows: Array) -> MeansAndVariances:
        """From (n, m) values and the basis's ``rows``."""
        roots, nobs = rows[:, :1], len(rows)
        means = roots[:, 0] ** 2 @ columns / nobs
        outside = np.ascontiguousarray(roots * (columns - means))
        spreads = norm(outside.T) / np.sqrt(nobs)
        outside /= spreads
        correlations, loadings = outside.T @ outside / nobs, outside.T @ rows / nobs
        return cls(means[:n_targets], spreads, correlations, loadings, outside)

    @property
    def width(self) -> int:
        return len(self.spreads)

    def sums(self, rows: Array, units: Units, block: slice) -> Array:
        """(1 + 2m, units): each unit's weight, and its weighted sums of values and of squares."""
        values: Array
        if self.outside is None:
            part = units.rows_of(rows, block)
            roots, values = part[:, 0], self.loadings @ part.T
        else:
            roots, values = units.rows_of(rows[:, 0], block), units.rows_of(self.outside, block).T
        return units.totals(np.vstack([roots**2, roots * values, values**2]), block)

    def at(self, means: Array, variances: Array) -> tuple[Array | None, Array]:
        """(N, m) standardized means and variances, in the data's units."""
        variances = variances * self.spreads**2
        if self.means is None:
            return None, variances
        return self.means + (means * self.spreads)[:, : len(self.means)], variances

    def of_sums(self, sums: Array) -> tuple[Array, Array]:
        """The standardized means and variances that (N, 1 + 2m) totals of `sums` give."""
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        return means, np.maximum(squares - means**2, 0.0)


@dataclass(frozen=True)
class Redundant:
    """A column that is constant, or a combination of the earlier columns ``made_of``."""

    column: int
    made_of: tuple[int, ...]


@dataclass(frozen=True)
class Basis:
    """The constant and the W − 1 columns kept, in orthonormal coordinates.

    Attributes
    ----------
    rows
        (n, W) with ``rows.T @ rows / n`` the identity, or None without rows. Each row carries the
        root of its weight, so the first column is those roots. Under a `LevelAdjuster` it is the
        level's Gram matrix that is the identity, and not the rows' own.
    factor
        (W, W) lower triangular. The centred, weighted columns are ``rows @ factor.T``.
    kept
        (W − 1,) positions in the design. The targets come last.
    means
        (W − 1,) weighted, or None from a covariance matrix.
    unspanned
        The `marginals`, where the basis does not span them: under fixed effects, or in a spline.
    slope_covariances
        The sample's part of `Moments.slope_covariances`.
    """

    rows: Array | None
    factor: Array
    kept: Positions
    redundant: tuple[Redundant, ...]
    n_targets: int
    nobs: int
    means: Array | None = None
    unspanned: MeansAndVariances | None = None
    slope_covariances: Array | None = None

    @cached_property
    def marginals(self) -> MeansAndVariances:
        means = None if self.means is None else self.means[-self.n_targets :]
        return self.unspanned or MeansAndVariances.of_factor(self.factor[self.split :], means)

    @cached_property
    def whitening(self) -> Array:
        """(W, W): the constant and the centred, weighted columns times this are ``rows``."""
        return np.asarray(np.linalg.inv(self.factor.T))

    @property
    def width(self) -> int:
        return len(self.factor)

    @property
    def split(self) -> int:
        """The columns before the targets: the constant and the shared covariates."""
        return self.width - self.n_targets

    def without_rows(self) -> Basis:
        unspanned = self.unspanned and replace(self.unspanned, outside=None)
        return replace(self, rows=None, unspanned=unspanned)

    @property
    def target_factor(self) -> Array:
        """The Cholesky factor of the targets' covariance given the covariates."""
        return self.factor[-self.n_targets :, -self.n_targets :]

    def loadings(self, terms: Sequence[Sequence[int]]) -> list[Array]:
        """For each term, the (1, k, q) covariances of the targets with its `own_directions`."""
        on_covariates = self.factor[None, -self.n_targets :, : -self.n_targets]
        return [on_covariates @ self.own_directions(columns) for columns in terms]

    def own_directions(self, columns: Sequence[int]) -> Array:
        """(W − k, q) orthonormal: the part of these covariates that the others do not explain."""
        picked = 1 + np.searchsorted(self.kept, columns)
        return np.linalg.qr(self.whitening[picked, : self.split].T)[0]


def rows_removed(needed_by: str) -> BksensError:
    return BksensError(
        f"{needed_by} needs the rows of the data, which these results do not hold. Use the results "
        f"from before remove_data(), or fit the model to a table in memory."
    )


def basis_of_rows(
    matrix: Array,
    n_targets: int,
    weights: Array | None,
    demeaned: Array | None = None,
    progress: bool | None = None,
) -> Basis:
    """The basis of an (n, ·) design, or of its ``demeaned`` version. Weights have mean 1."""
    nobs = len(matrix)
    used = matrix if demeaned is None else demeaned
    means = used.mean(axis=0) if weights is None else weights @ used / nobs
    root = qr_factor(used, means, weights, progress) / np.sqrt(nobs)
    if demeaned is None:
        spreads, offsets, share = norm(root.T)[1:], means, _OWN_SHARE
    else:
        spreads, offsets, share = matrix.std(axis=0), matrix.mean(axis=0), _OWN_SHARE_DEMEANED
    rounding = _rounding(single_precision(matrix))
    sizes = np.hypot(spreads, offsets)
    kept, factor, redundant = _select(root, share * spreads, sizes, rounding, progress)

    whiten = np.zeros((matrix.shape[1] + 1, len(factor)))
    whiten[np.r_[0, kept + 1]] = np.linalg.inv(factor.T)
    rows = transformed(used, means, weights, whiten)
    # An ill-conditioned design needs a second pass to be orthonormal to rounding error.
    gram = rows.T @ rows / nobs
    if np.abs(gram - np.eye(len(gram))).max() > 1e-13:
        correction = np.linalg.cholesky(gram)
        factor, whiten = factor @ correction, np.linalg.inv(correction).T
        for block in np.array_split(rows, 1 + nobs // _BLOCK_ROWS):
            block[:] = block @ whiten
    rows.flags.writeable = False
    return Basis(rows, factor, kept, redundant, n_targets, nobs, means[kept])


def basis_of_root(
    root: Array, means: Array, single: Flags, n_targets: int, nobs: int, progress: bool | None
) -> Basis:
    """The basis, from a matrix with the inner products of the constant and the centred columns."""
    spreads = norm(root.T)[1:]
    sizes, rounding = np.hypot(spreads, means), _rounding(single)
    kept, factor, redundant = _select(root, _OWN_SHARE * spreads, sizes, rounding, progress)
    return Basis(None, factor, kept, redundant, n_targets, nobs, means[kept])


def _rounding(single: Flags) -> Array:
    """A column may have been rounded to 32 bits, as Stata stores a computed variable by default."""
    return np.where(single.all(axis=0), _SINGLE_ROUNDING, _ROUNDING)


def single_precision(matrix: Array) -> Flags:
    """(2, ·): whether each column fits in 32 bits, and whether it needs the last of them."""
    sample = matrix[:: max(1, len(matrix) // _BLOCK_ROWS)]
    with np.errstate(over="ignore", under="ignore"):
        single = sample.astype(np.float32, order="C")
    # Whole numbers and short fractions fit in 32 bits too, but are exact.
    uses_last_bit = (single.view(np.uint32) % 2 == 1) & (np.rint(sample) != sample)
    return np.array([(single == sample).all(axis=0), uses_last_bit.any(axis=0)])


def basis_of_covariance(
    cov: Array, n_targets: int, nobs: int, progress: bool | None = None
) -> Basis:
    """The basis of a positive semidefinite covariance matrix."""
    spreads = np.sqrt(np.diag(cov))
    units = np.where(spreads > 0, spreads, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    root = np.eye(len(cov) + 1)
    root[1:, 1:] = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * spreads
    kept, factor, redundant = _select(
        root, _OWN_SHARE_COVARIANCE * spreads, spreads, np.full(len(cov), 1e-7), progress
    )
    return Basis(None, factor, kept, redundant, n_targets, nobs)


def _select(
    root: Array, floor: Array, sizes: Array, rounding: Array, progress: bool | None
) -> tuple[Positions, Array, tuple[Redundant, ...]]:
    """Gram-Schmidt in the order written, so that the later of two collinear columns is dropped.

    ``root`` has the inner products of the constant and the columns. A column stays if its own part
    is above its ``floor``, and above the noise that it and the columns that explain it carry: their
    ``sizes`` times their relative ``rounding``.
    """
    width = root.shape[1]
    axes = np.zeros((width, len(root)))
    factor, inverse = np.zeros((2, width, width))
    floor, sizes, rounding = (np.r_[0.0, each] for each in (floor, sizes, rounding))
    spreads = norm(root.T)
    kept: list[int] = []
    redundant = []
    for column in tracked(range(width), "Collinearity", progress):
        rank, own = len(kept), root[:, column].copy()
        known = np.zeros(rank)
        for _ in range(2):
            overlap = axes[:rank] @ own
            own -= overlap @ axes[:rank]
            known += overlap
        length = np.sqrt(own @ own)
        slopes = known @ inverse[:rank, :rank]
        # A 64-bit column computed from 32-bit ones, such as a power, is exact given them.
        noise = sizes * np.minimum(rounding, rounding[column])
        threshold = max(floor[column], noise[column] + np.abs(slopes) @ noise[kept])
        if length <= threshold:
            involved = np.abs(slopes) * spreads[kept] > max(1e-6 * spreads[column], threshold)
            made_of = tuple(int(other) - 1 for other in np.array(kept)[involved] if other)
            redundant.append(Redundant(column - 1, made_of))
            continue
        axes[rank] = own / length
        factor[rank, :rank], factor[rank, rank] = known, length
        inverse[rank, :rank], inverse[rank, rank] = -slopes / length, 1 / length
        kept.append(column)
    rank = len(kept)
    return np.array(kept[1:], dtype=np.intp) - 1, factor[:rank, :rank].copy(), tuple(redundant)
