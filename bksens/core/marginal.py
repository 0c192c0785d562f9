"""Confounders bounded by their plain partial correlations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bksens.core.effect import Effect, join
from bksens.core.linalg import Array, Flags, apply, dot, norm, solve_lower, transpose
from bksens.core.region import Region, leading_directions, sign_patterns

_CAP = 1 - 1e-12
_ALL_CORNERS = 16
_CORNER_STARTS = 4


def far_corners(matrix: Array) -> Array:
    """Corners of the unit box, by falling length of ``matrix @ corner``.

    All of them (up to sign) for few mediators; otherwise the ends of many uphill walks.
    """
    p = matrix.shape[1]
    if p <= _ALL_CORNERS:
        corners = np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=p - 1)])
    else:
        gram = matrix.T @ matrix
        np.fill_diagonal(gram, 0.0)
        corners = np.random.default_rng(0).choice([1.0, -1.0], size=(2000, p))
        for _ in range(20):
            for j in range(p):
                corners[:, j] = np.where(corners @ gram[j] < 0, -1.0, 1.0)
    return corners[np.argsort(-norm(corners @ matrix.T))]


@dataclass(frozen=True)
class Box(Region):
    """q confounders, each with every correlation inside a box.

    ``bounds`` is (N, 4), on the correlations with the exposure, with each mediator, with the
    outcome and with each other. A point is q × (p + 2) shares of the first three, then the shares
    for each pair. ``to_whitened`` is `Paths.from_correlations`, and ``corners`` its `far_corners`.
    """

    n_confounders: int
    to_whitened: Array
    corners: Array

    @property
    def sizes(self) -> tuple[int, ...]:
        q = self.n_confounders
        return (1,) * (q * (len(self.to_whitened) + 2) + q * (q - 1) // 2)

    def _room(self) -> Array:
        """The least variance that the exposure leaves to a blend of the confounders."""
        corr_a, _, _, corr_u = self.bounds.T
        return 1 - (self.n_confounders - 1) * corr_u - self.n_confounders * corr_a**2

    def largest_corr_a(self) -> Array:
        return np.sqrt((1 - (self.n_confounders - 1) * self.bounds[:, 3]) / self.n_confounders)

    def largest_corr_m(self) -> Array:
        """The bound on the mediators' correlations at which |Rₘ| can first reach 1."""
        share = np.maximum(self._room(), 0.0) / (self.n_confounders * (1 - self.bounds[:, 0] ** 2))
        return np.sqrt(share) / norm(self.to_whitened @ self.corners[0])

    def unbounded(self, effect: Effect) -> Flags:
        on_a, on_m, on_y, _ = self.bounds.T > 0
        first, _, third = effect.uses
        grows = np.where(on_a, *(effect.grows_with_mediators(flag) for flag in (True, False)))
        by_m = on_m & on_y & grows & (self.bounds[:, 1] >= self.largest_corr_m())
        return by_m | ((self._room() <= 0) & ((first & on_y) | (third & on_m)))

    def phi(self, points: Array) -> Array:
        q, p = self.n_confounders, len(self.to_whitened)
        corr_a, corr_m, corr_y, corr_u = self.bounds.T[:, :, None, None]
        shares = points[..., : q * (p + 2)].reshape(*points.shape[:-1], q, p + 2)
        cov = np.zeros((*points.shape[:-1], q, q)) + np.eye(q)
        low, high = np.triu_indices(q, 1)
        cov[..., low, high] = cov[..., high, low] = corr_u * points[..., q * (p + 2) :]

        with_a, given_a = _condition(cov, corr_a[..., None] * shares[..., :1])
        with_m, given_m = _condition(
            given_a, corr_m[..., None] * shares[..., 1:-1] @ self.to_whitened.T
        )
        with_y, _ = _condition(given_m, corr_y[..., None] * shares[..., -1:])
        alpha = np.linalg.solve(given_a, with_a)[..., 0]
        eta = np.linalg.solve(given_m, with_y)[..., 0]
        loadings = transpose(with_m)
        return join(dot(with_a[..., 0], eta), apply(loadings, eta), apply(loadings, alpha))

    def starts(self, effect: Effect) -> Array:
        q = self.n_confounders
        slopes = np.where(leading_directions(effect) @ self.to_whitened < 0, -1.0, 1.0)
        single = sign_patterns(
            np.unique(np.vstack([slopes, self.corners[:_CORNER_STARTS]]), axis=0)
        )
        # Confounders that act alike do most when they are opposed to each other.
        alike = np.hstack([np.tile(single, q), -np.ones((len(single), q * (q - 1) // 2))])
        if q == 1:
            return alike
        picks = np.random.default_rng(0).integers(len(single), size=(32, q))
        mixed = np.hstack([single[picks].reshape(32, -1), np.zeros((32, q * (q - 1) // 2))])
        return np.vstack([alike, mixed])


def _condition(cov: Array, correlations: Array) -> tuple[Array, Array]:
    """Covariances (..., q, d) with d whitened variables, and what they leave of ``cov``.

    Correlations that no confounders can have are scaled back until some can.
    """
    shared = np.sqrt(np.einsum("...ii->...i", cov))[..., None] * correlations
    whitened = solve_lower(np.linalg.cholesky(cov), shared)
    explained = np.einsum("...ij,...ij->...", whitened, whitened)
    if min(shared.shape[-2:]) > 1 and (unsure := explained > _CAP).any():
        explained[unsure] = np.linalg.norm(whitened[unsure], 2, axis=(1, 2)) ** 2
    shared = shared * np.sqrt(_CAP / np.maximum(explained, _CAP))[..., None, None]
    left = cov - shared @ transpose(shared)
    return shared, left + 1e-14 * np.eye(cov.shape[-1])
