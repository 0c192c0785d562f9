"""The covariance of the moments where the System has too many pairs for a whole root.

The regressions' slopes stay exact, and so do the errors without confounding. Normal draws stand in
for what the slopes leave unexplained, as the bootstrap's draws stand in for a whole distribution.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array, dot
from bksens.core.system import System
from bksens.inference.matrix_roots import power


def is_needed(system: System) -> bool:
    if system.sizes[0]:
        return system.width > seed_constants.WHOLE_TARGETS_WITH_COVARIATES
    return system.width > seed_constants.WHOLE_TARGETS


def sketched(
    blocks: Iterable[tuple[float, Array]],
    size: int,
    exact: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """A root for some functions and all that they explain, and ``count`` draws of the rest.

    ``exact`` has the functions as orthonormal rows, on the first of the ``size`` coordinates. The
    covariance is the weighted sum of the (size, ·) blocks' outer products. Blocks of negative
    weight cannot be drawn from, so apart from the functions they reduce the variances alone.
    """
    n_exact, used = exact.shape
    sums, among_exact = np.zeros((n_exact + count, size)), np.zeros((n_exact, n_exact))
    variances, drawn_variances = np.zeros((2, size))
    for weight, block in blocks:
        values = exact @ block[:used]
        among_exact += weight * values @ values.T
        variances += weight * dot(block, block)
        if weight > 0:
            drawn_variances += weight * dot(block, block)
            noise = np.sqrt(weight) * rng.standard_normal((count, block.shape[1]))
            _add_product(sums, np.vstack([weight * values, noise]), block.T)
    root, rest = sums[:n_exact], sums[n_exact:]
    whiten = power(root[:, :used] @ exact.T, -0.5)
    root[:] = whiten @ root
    _add_product(rest, -rest[:, :used] @ exact.T @ whiten, root)
    if (variances != drawn_variances).any():
        sums *= np.sqrt(np.maximum(variances, 0) / np.where(drawn_variances, drawn_variances, 1))
        wanted = np.pad(power(among_exact, 0.5), [(0, count), (0, 0)])
        sums[:, :used] += (wanted - sums[:, :used] @ exact.T) @ exact
    return root, rest


def _add_product(total: Array, left: Array, right: Array) -> None:
    """In place and by parts, since a second array as large as the total may not fit."""
    for start in range(0, total.shape[1], 2048):
        total[:, start : start + 2048] += left @ right[:, start : start + 2048]
