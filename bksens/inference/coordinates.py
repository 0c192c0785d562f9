"""The coordinates in which the delta method perturbs the moments, and the slopes' gradients.

They are the lower triangle (vech) of the whitened covariance matrix, which is the identity in the
sample. A move is applied to Cholesky factors and log variances, which stay valid at any size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Moments, Replication
from bksens.effects.system import Regression, System
from bksens.linalg import Array, Positions
from bksens.regression.basis import Basis
from bksens.regression.units import lower_triangle

_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True)
class VechCoordinates:
    """The covariances among q directions of the covariates and the k targets that are perturbed.

    A move has `size` coordinates: these `count` pairs, then the means and the variances, and last
    any covariances of random slopes.

    Attributes
    ----------
    term
        The covariate columns that the directions span, or None for all of them.
    directions
        (W − k, q) orthonormal, in the basis.
    moving
        Positions among the q + k columns. Each is paired with every column up to itself.
    """

    basis: Basis
    term: tuple[int, ...] | None
    directions: Array
    moving: tuple[int, ...]

    @classmethod
    def of(cls, basis: Basis, term: Sequence[int] = ()) -> VechCoordinates:
        """The pairs that the targets' moments and their loadings on this term depend on."""
        k, q, directions = basis.n_targets, len(term), basis.own_directions(term)
        # Turn the directions so that the targets load on the first k alone.
        directions = directions @ np.linalg.svd(basis.factor[-k:, :-k] @ directions)[2].T
        return cls(basis, tuple(term), directions, (*range(min(q, k)), *range(q, q + k)))

    @classmethod
    def every(cls, basis: Basis) -> VechCoordinates:
        return cls(basis, None, np.eye(basis.split)[:, 1:], tuple(range(basis.width - 1)))

    @cached_property
    def positions(self) -> tuple[Positions, Positions]:
        return lower_triangle(self.moving)

    @property
    def n_directions(self) -> int:
        return self.directions.shape[1]

    @property
    def count(self) -> int:
        return sum(self.moving) + len(self.moving)

    @property
    def size(self) -> int:
        slopes = self.basis.slope_covariances
        return self.count + 2 * self.basis.marginals.width + (0 if slopes is None else slopes.size)

    def columns(self, values: Array) -> Array:
        """(·, W) values in the basis, as (·, q + k) values on the directions and the targets."""
        split = self.basis.split
        return np.hstack([values[:, :split] @ self.directions, values[:, split:]])

    def moved(self, moves: Array, replication: Replication) -> tuple[Moments, Array]:
        """The moments and the (1 + N, k, q) loadings: in the sample, and after each of N moves."""
        (first, second), q = self.positions, self.n_directions
        sample = self.columns(self.basis.factor[self.basis.split :])
        factors = np.empty((1 + len(moves), *sample.shape))
        factors[0], step = sample, max(1, _BLOCK_CELLS // sample.size)
        for start in range(0, len(moves), step):
            entries = moves[start : start + step, : self.count].copy()
            entries[:, first == second] = np.exp(entries[:, first == second] / 2)
            whitened = np.zeros((len(entries), len(self.moving), sample.shape[1]))
            whitened[:, np.searchsorted(self.moving, first), second] = entries
            np.matmul(sample[:, self.moving], whitened, out=factors[1 + start : 1 + start + step])
        others, m = np.pad(moves[:, self.count :], [(1, 0), (0, 0)]), self.basis.marginals.width
        means, logs, changes = np.split(others, [m, 2 * m], axis=1)
        marginals = self.basis.marginals.at(means, np.exp(logs))
        if (slopes := self.basis.slope_covariances) is not None:
            slopes = slopes + effect_unit(self.basis) * changes.reshape(-1, *slopes.shape)
        return Moments(factors[:, :, q:], replication, *marginals, slopes), factors[:, :, :q]


def effect_unit(basis: Basis) -> float:
    """Under random slopes: the outcome's own spread over the exposure's, the unit of a move."""
    assert basis.slope_covariances is not None
    spreads = np.diag(basis.factor)
    return float(spreads[-1] / spreads[-2 - basis.slope_covariances.shape[1]])


def ranked_slopes(system: System) -> list[tuple[int, Regression, int]]:
    """Each slope on a term with the exposure or a mediator: its rank, regression and position.

    The outcomes' come first, and in each regression the exposure's before the mediators'.
    """
    slopes = [
        (2 * (each.target < system.outcomes.start) + (column >= system.mediators.start), each, j)
        for each in dict.fromkeys([*system.regressions, *system.completed.regressions])
        for j, column in enumerate(each.regressors)
        if column >= system.exposure.start
    ]
    return sorted(slopes, key=lambda slope: slope[0])


def slope_gradients(vech: VechCoordinates, system: System) -> tuple[Array, Positions]:
    """The (slopes, pairs) gradients of the first slopes, and their ranks.

    Each slope costs a replicate, and a chain of mediators has too many to take them all.
    """
    factor, chosen = vech.basis.target_factor, ranked_slopes(system)[: seed_constants.EXACT_SLOPES]
    first, second = (each - vech.n_directions for each in vech.positions)
    among_targets = np.flatnonzero(second >= 0)
    first, second = first[among_targets], second[among_targets]
    solved: dict[tuple[int, ...], tuple[Array, Array]] = {}
    gradients = np.zeros((len(chosen), vech.count))
    for row, (_, regression, j) in zip(gradients, chosen, strict=True):
        if regression.regressors not in solved:
            span, triangle = np.linalg.qr(factor[list(regression.regressors)].T)
            solved[regression.regressors] = span, np.linalg.solve(triangle, span.T)
        span, inverse = solved[regression.regressors]
        # A slope moves with the covariance of its regressor's own part and the residual.
        own, target = inverse[j], factor[regression.target]
        residual = target - span @ (target @ span)
        both = own[first] * residual[second] + own[second] * residual[first]
        row[among_targets] = both / (1 + (first == second))
    return gradients, np.array([rank for rank, _, _ in chosen])


def orthonormal(functions: Array) -> Array:
    """Orthonormal rows that span these, in their order."""
    return np.linalg.qr(functions.T)[0].T


def moves_of(vech: VechCoordinates, changes: Array) -> Array:
    """The (·, size) moves that (·, W − 1) small changes in the outcome's coefficients make."""
    basis, marginals = vech.basis, vech.basis.marginals
    place, changes = basis.n_targets - 1, np.pad(changes, [(0, 0), (0, 1)])
    moves = np.zeros((len(changes), vech.size))
    moves[:, outcome_coordinates(vech)] = vech.columns(changes) / basis.factor[-1, -1]
    moves[:, vech.count + place] = changes[:, 0] / marginals.spreads[place]
    on_variance = 2 * marginals.loadings[place] / marginals.spreads[place]
    moves[:, vech.count + marginals.width + place] = changes @ on_variance
    return moves


def outcome_coordinates(vech: VechCoordinates) -> slice:
    """The outcome with each column in turn, and last with itself."""
    return slice(vech.count - vech.n_directions - vech.basis.n_targets, vech.count)
