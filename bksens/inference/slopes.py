"""The regressions' slopes as linear functions of the `Pairs`: all that unconfounded errors need.

Where the covariance of the pairs is sketched or mended, these functions are kept exact.
"""

from __future__ import annotations

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array, Positions
from bksens.core.system import Regression, System
from bksens.inference.pairs import Pairs


def listed(system: System) -> list[tuple[int, Regression, int]]:
    """Each slope on a term with the exposure or a mediator: its rank, regression and position.

    The outcomes' come first, and in each regression the exposure's before the mediators'.
    """
    found = [
        (2 * (each.target < system.outcomes.start) + (column >= system.mediators.start), each, j)
        for each in dict.fromkeys([*system.regressions, *system.completed.regressions])
        for j, column in enumerate(each.regressors)
        if column >= system.exposure.start
    ]
    return sorted(found, key=lambda slope: slope[0])


def gradients(pairs: Pairs, system: System) -> tuple[Array, Positions]:
    """The (slopes, pairs) gradients of the first slopes, and their ranks.

    Each slope costs a replicate, and a chain of mediators has too many to take them all.
    """
    factor, chosen = pairs.basis.target_factor, listed(system)[: seed_constants.EXACT_SLOPES]
    first, second = (each - pairs.n_directions for each in pairs.positions)
    among_targets = np.flatnonzero(second >= 0)
    first, second = first[among_targets], second[among_targets]
    solved: dict[tuple[int, ...], tuple[Array, Array]] = {}
    found = np.zeros((len(chosen), pairs.count))
    for row, (_, regression, j) in zip(found, chosen, strict=True):
        if regression.regressors not in solved:
            span, triangle = np.linalg.qr(factor[list(regression.regressors)].T)
            solved[regression.regressors] = span, np.linalg.solve(triangle, span.T)
        span, inverse = solved[regression.regressors]
        # A slope moves with the covariance of its regressor's own part and the residual.
        own, target = inverse[j], factor[regression.target]
        residual = target - span @ (target @ span)
        both = own[first] * residual[second] + own[second] * residual[first]
        row[among_targets] = both / (1 + (first == second))
    return found, np.array([rank for rank, _, _ in chosen])


def orthonormal(functions: Array) -> Array:
    """Orthonormal rows that span these, in their order."""
    return np.linalg.qr(functions.T)[0].T
