"""Fixed effects taken out by demeaning, with no dense dummy matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bksens.errors import BksensError, option
from bksens.linalg import Array, Positions
from bksens.progress import tracked

_PASSES = 6
# What may be left of a column in the span of the fixed effects, as a share of its spread.
_LEFT_OVER = 1e-13


def demean(
    matrix: Array, levels: Sequence[Positions], weights: Array | None, progress: bool | None = None
) -> Array:
    """The residuals of each column on the dummies of every set of levels.

    Conjugate gradients solve the sparse normal equations, in one step for one set. Each pass checks
    the residuals themselves, so a slowly converging design cannot stop early unnoticed.
    """
    if not levels:
        return matrix

    from scipy import sparse
    from scipy.sparse.linalg import cg

    nobs = len(matrix)
    weights = np.ones(nobs) if weights is None else weights
    parts = []
    for codes in levels:
        entries = np.bincount(codes, weights)[codes] ** -0.5
        parts.append(sparse.csr_array((entries, codes, np.arange(nobs + 1))))
    dummies = sparse.hstack(parts, format="csr")
    sums = (dummies.T @ sparse.diags_array(weights)).tocsr()
    # Several sets overlap in the constant. The ridge keeps their equations solvable.
    normal = (sums @ dummies + 1e-14 * sparse.eye_array(sums.shape[0])).tocsr()

    residuals = np.empty(matrix.shape, order="F")
    for j in tracked(range(matrix.shape[1]), "Fixed effects", progress):
        left = matrix[:, j] - matrix[:, j].mean()
        tolerance = _LEFT_OVER * np.sqrt(weights @ left**2)
        for _ in range(_PASSES):
            pull = sums @ left
            if np.linalg.norm(pull) <= tolerance:
                break
            left -= dummies @ cg(normal, pull, rtol=1e-9, atol=tolerance / 10)[0]
        else:
            raise BksensError(
                f"{option('absorb', python='absorb')}: demeaning did not converge, since the sets "
                f"of fixed effects share too few rows. Absorb the largest set, and make the others "
                f"covariates with {option('factors', python='C()')}."
            )
        residuals[:, j] = left
    return residuals


def is_nested(inner: Positions, outer: Positions) -> bool:
    """Whether every level of ``inner`` lies within one level of ``outer``."""
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def count_parameters(levels: Sequence[Positions]) -> int:
    """The parameters that the fixed effects add to the constant.

    Exact for one or two sets. For more it can be too high, which errs towards wider intervals.
    """
    count = 0
    for i, codes in enumerate(levels):
        overlap = max((_components(codes, earlier) for earlier in levels[:i]), default=1)
        count += int(codes.max()) + 1 - overlap
    return count


def _components(first: Positions, second: Positions) -> int:
    """How many separate pieces the levels of two sets form, when rows join them."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    offset = int(first.max()) + 1
    size = offset + int(second.max()) + 1
    links = sparse.coo_array((np.ones(len(first)), (first, second + offset)), shape=(size, size))
    return int(connected_components(links, directed=False)[0])
