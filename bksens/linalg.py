"""Linear algebra on stacks of small matrices, and roots of covariances that may be singular."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bksens import threads

# Always float64, but numpy's linear algebra is typed as returning any float.
Array = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Positions = NDArray[np.intp]
# Past this ratio of row lengths, a plain SVD loses the digits of the short rows.
_GRADED = 1e3
_WELL_CONDITIONED = 1e-5
_BLOCK_CELLS = 1 << 19
CANCELLED = 1e-13
# A column with less than this share of its variance left does not vary.
NO_VARIANCE = 1e-9
# An eigenvalue below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-12
# Added to each Gram matrix, whose entries are of order 1. A covariate that vanishes from a draw
# then eliminates nothing, as under a rank threshold, and a stack of draws is one Cholesky call.
_RIDGE = 1e-12


def slices(count: int, size: int) -> list[slice]:
    """``count`` positions in consecutive blocks of ``size``. The last block may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def norm(vectors: Array) -> Array:
    """Lengths along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def dot(first: Array, second: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector, for stacks of both."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Array) -> Array:
    """Each vector's outer product with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def unit(vectors: Array) -> Array:
    """Scale to length 1. A zero vector has no direction, so it takes the first axis."""
    lengths = norm(vectors)[..., None]
    scaled = vectors / np.where(lengths > 0, lengths, 1.0)
    scaled[..., :1] += lengths == 0
    return scaled


def with_one(vectors: Array) -> Array:
    """Put a 1 in front of each vector."""
    return np.concatenate([np.ones((*vectors.shape[:-1], 1)), vectors], axis=-1)


def gram_factor(matrices: Array) -> Array:
    """A lower triangular F with F Fᵀ = M Mᵀ, found without forming that product."""
    return transpose(np.asarray(np.linalg.qr(transpose(matrices), mode="r")))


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


def packed_factors(packed: Array, width: int) -> Array | None:
    """`gram_factors` of lower triangles that are packed row by row. None if one needs more ridge.

    It finds one column of all the factors at a time, with the stack on the last axis.
    """
    entries, starts = np.ascontiguousarray(packed.T), np.cumsum(np.arange(width))
    columns = np.zeros((width, width, len(packed)))
    for k in range(width):
        column = entries[starts[k:] + k]
        column[0] += _RIDGE
        column -= np.einsum("jin,jn->in", columns[:k, k:], columns[:k, k])
        if not (column[0] > 0).all():
            return None
        np.divide(column, np.sqrt(column[0]), out=columns[k, k:])
    return columns.T


def is_semidefinite(grams: Array) -> Flags:
    """Which of them `gram_factors` can take."""
    return np.asarray(np.linalg.eigvalsh(grams)[:, 0] > -10 * _RIDGE)


def solve_lower(lower: Array, right: Array) -> Array:
    """Forward substitution: ``lower`` is (..., k, k) and ``right`` is (..., k, m)."""
    solution = np.empty(np.broadcast_shapes(lower.shape[:-2], right.shape[:-2]) + right.shape[-2:])
    for i in range(lower.shape[-1]):
        known = np.einsum("...j,...jm->...m", lower[..., i, :i], solution[..., :i, :])
        solution[..., i, :] = (right[..., i, :] - known) / lower[..., i, i, None]
    return solution


def inverse_factor(matrices: Array) -> Array:
    """The inverses of the Cholesky factors of a stack of tiny matrices."""
    return np.linalg.inv(np.linalg.cholesky(matrices))


def orthogonal_part(matrices: Array) -> Array:
    """The nearest matrix with orthonormal rows or columns."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def polar_rotation(lower: Array) -> Array:
    """The orthogonal Q that makes ``lower @ Q.T`` the symmetric root of ``lower @ lower.T``.

    ``lower`` is (N, k, k), triangular with a positive diagonal.
    """
    size = lower.shape[-1]
    if size <= 1:
        return np.ones_like(lower)
    if size == 2:
        cos, sin = unit(np.stack([lower[:, 0, 0] + lower[:, 1, 1], lower[:, 1, 0]], axis=-1)).T
        return np.stack([cos, -sin, sin, cos], axis=-1).reshape(-1, 2, 2)
    lengths = norm(lower[0])
    if lengths.max() < _GRADED * lengths.min():
        rotation = np.empty(lower.shape)
        blocks = slices(len(lower), max(1, _BLOCK_CELLS // size**2))
        with threads.runner(len(blocks) > 4) as run:
            by_block = run(partial(_polar_factor, lower[block]) for block in blocks)
            for block, factors in zip(blocks, by_block, strict=True):
                rotation[block] = factors
        return rotation

    from scipy.linalg.lapack import dgejsv

    # Jacobi's method keeps its relative accuracy whatever the scales of the columns.
    factors = (dgejsv(matrix.T, joba=0, jobr=0, jobp=0) for matrix in lower)
    return np.stack([right @ left.T for _, left, right, *_ in factors])


def _polar_factor(matrices: Array) -> Array:
    """`orthogonal_part` of square matrices, in half the time where they are well conditioned."""
    values, vectors = np.linalg.eigh(transpose(matrices) @ matrices)
    if (values[:, 0] < _WELL_CONDITIONED * values[:, -1]).any():
        return orthogonal_part(matrices)
    return matrices @ (vectors / np.sqrt(values)[:, None]) @ transpose(vectors)


def symmetric_root(matrix: Array) -> Array:
    """The symmetric root of one positive definite matrix."""
    lower = np.linalg.cholesky(matrix)
    return lower @ polar_rotation(lower[None])[0].T


def cancelling_sum(parts: list[Array]) -> Array:
    """A sum of (N or 1, ...) arrays, with 0 where the parts cancel in every replicate."""
    if len(parts) == 1:
        return parts[0]
    result, size = np.asarray(sum(parts)), sum(map(np.abs, parts))
    return np.where((np.abs(result) <= CANCELLED * size).all(axis=0), 0.0, result)


def principal_root(cov: Array) -> Array:
    """R with orthogonal rows and RᵀR the covariance, once its negative eigenvalues are set to 0."""
    values, vectors = np.linalg.eigh(cov)
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T


def matrix_power(cov: Array, exponent: float) -> Array:
    """A symmetric power, with negative and negligible eigenvalues left out."""
    values, vectors = np.linalg.eigh(cov)
    kept = values > _NEGLIGIBLE * max(values[-1], 0.0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T


def extended_root(root: Array, cross: Array, own: Array) -> Array:
    """A `principal_root`, with more rows and columns for further variables.

    These have the covariance ``own``, and ``cross`` with the first ones. Where no variables can,
    their canonical correlations are capped at 1, which keeps the variances on both sides.
    """
    squares = dot(root, root)
    squares[squares <= _NEGLIGIBLE * squares.max()] = np.inf
    left, correlations, right = np.linalg.svd(
        (root @ cross / squares[:, None]) @ matrix_power(own, -0.5), full_matrices=False
    )
    correlations = np.minimum(correlations, 1.0)
    shared, spread = (left * correlations) @ right, matrix_power(own, 0.5)
    unexplained = np.sqrt(np.where(correlations < 1 - 1e-9, 1 - correlations**2, 0.0))
    rest = np.eye(len(own)) - (right.T * (1 - unexplained)) @ right
    return np.block([[root, shared @ spread], [np.zeros((len(own), len(cross))), rest @ spread]])


def nearest_psd(cov: Array, functions: Array, ranks: Positions) -> Array:
    """A positive semidefinite version of a symmetric matrix.

    Some linear ``functions`` are corrected first, in the order of their sorted ``ranks``, so that a
    fault in the later ones or in the rest changes nothing in the covariance of the earlier ones.
    """
    turn = np.linalg.qr(functions.T, mode="complete")[0]
    cov = turn.T @ cov @ turn
    edges = np.minimum([*np.cumsum(np.unique(ranks, return_counts=True)[1]), len(cov)], len(cov))
    for start, stop in itertools.pairwise(np.unique(edges)):
        earlier, own = slice(start), slice(start, stop)
        root = extended_root(
            principal_root(cov[earlier, earlier]), cov[earlier, own], cov[own, own]
        )
        cov[:stop, :stop] = root.T @ root
    return turn @ cov @ turn.T
