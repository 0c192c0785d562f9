"""Confounders whose plain partial correlations lie in a box, and the search of its corners."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bksens.bounds import search
from bksens.bounds.region import Objective, Optimum, Region, one_confounder_starts
from bksens.effects.confounders import Confounders, by_block
from bksens.effects.effect import Effect
from bksens.linalg import Array, Flags, norm, solve_lower, transpose

_CAP = 1 - 1e-12
_ALL_CORNERS = 16
_CORNER_STARTS = 4
# Up to this many mediators, the search tries every corner at which the confounders are alike.
_EVERY_SIGN = 10


def _corners(size: int) -> Array:
    """The corners of the unit box, up to sign."""
    return np.array([(1.0, *rest) for rest in itertools.product((1.0, -1.0), repeat=size - 1)])


def far_corners(matrix: Array) -> Array:
    """Corners of the unit box, by falling length of ``matrix @ corner``.

    All of them for few columns; otherwise the ends of many uphill walks.
    """
    p = matrix.shape[1]
    if p <= _ALL_CORNERS:
        corners = _corners(p)
    else:
        gram = matrix.T @ matrix
        np.fill_diagonal(gram, 0.0)
        corners = np.random.default_rng(0).choice([1.0, -1.0], size=(2000, p))
        for _ in range(20):
            for j in range(p):
                corners[:, j] = np.where(corners @ gram[j] < 0, -1.0, 1.0)
    return corners[np.argsort(-norm(corners @ matrix.T))]


@dataclass(frozen=True)
class CorrelationBox(Region):
    """q confounders, each with every correlation inside a box.

    ``bounds`` is (N, 4), on the correlations with each of the exposure's columns, with each
    mediator, with the outcome and with each other. A point has each confounder's shares of the
    first three, then a share for each pair. ``to_exposure`` and ``to_mediators`` whiten those
    correlations, and ``corners`` has the `far_corners` of each.
    """

    n_confounders: int
    to_exposure: Array
    to_mediators: Array
    corners: tuple[Array, Array]

    @property
    def _own(self) -> tuple[int, int, int]:
        return self.to_exposure.shape[1], self.to_mediators.shape[1], 1

    @property
    def _n_pairs(self) -> int:
        return self.n_confounders * (self.n_confounders - 1) // 2

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1,) * (self.n_confounders * sum(self._own) + self._n_pairs)

    def _exposure_r2(self) -> Array:
        return (self.bounds[:, 0] * norm(self.to_exposure @ self.corners[0][0])) ** 2

    def _room(self) -> Array:
        """The least variance that the exposure leaves to a blend of the confounders."""
        q = self.n_confounders
        return 1 - (q - 1) * self.bounds[:, 3] - q * self._exposure_r2()

    def largest_corr_a(self) -> Array:
        share = (1 - (self.n_confounders - 1) * self.bounds[:, 3]) / self.n_confounders
        return np.sqrt(share) / norm(self.to_exposure @ self.corners[0][0])

    def largest_corr_m(self) -> Array:
        """The bound on the mediators' correlations at which |Rₘ| can first reach 1."""
        left = self.n_confounders * np.maximum(1 - self._exposure_r2(), 1 - _CAP)
        share = np.maximum(self._room(), 0.0) / left
        return np.sqrt(share) / norm(self.to_mediators @ self.corners[1][0])

    def unbounded(self, effect: Effect) -> Flags:
        on_a, on_m, on_y, _ = self.bounds.T > 0
        with_a, with_m = effect.grows(exposure_confounded=True)
        grows = np.where(on_a, with_m, effect.grows(False)[1])
        by_m = on_m & on_y & grows & (self.bounds[:, 1] >= self.largest_corr_m())
        by_a = (self._room() <= 0) & with_a
        return by_m | (by_a & self._moves_with_exposure(effect))

    def _moves_with_exposure(self, effect: Effect) -> Flags:
        """Whether confounding the exposure changes the effect, at the bounds on the rest."""
        points = np.random.default_rng(0).uniform(0.01, 0.02, (2, len(self.sizes)))
        points[1] = points[0]
        for confounder in range(self.n_confounders):
            start = confounder * sum(self._own)
            points[1, start : start + self._own[0]] = 0.0
        phi = self.phi(effect, np.broadcast_to(points, (len(self), *points.shape)))
        return np.ptp(effect.without_error().values(phi)[..., 0], axis=1) > 0

    def confounders(self, points: Array) -> Confounders:
        q, width = self.n_confounders, sum(self._own)
        corr_a, corr_m, corr_y, corr_u = self.bounds.T[:, :, None, None]
        shares = points[..., : q * width].reshape(*points.shape[:-1], q, width)
        on_a, on_m, on_y = by_block(shares, self._own)
        cov = np.zeros((*points.shape[:-1], q, q)) + np.eye(q)
        low, high = np.triu_indices(q, 1)
        cov[..., low, high] = cov[..., high, low] = corr_u * points[..., q * width :]

        with_a, given_a = _condition(cov, corr_a[..., None] * on_a @ self.to_exposure.T)
        with_m, given_m = _condition(given_a, corr_m[..., None] * on_m @ self.to_mediators.T)
        with_y, _ = _condition(given_m, corr_y[..., None] * on_y)
        return Confounders.of_covariances(given_a, with_a, with_m, with_y)

    def _alike(self, single: Array, together: float) -> Array:
        pairs = np.full((len(single), self._n_pairs), together)
        return np.hstack([np.tile(single, self.n_confounders), pairs])

    def starts(self, effect: Effect) -> Array:
        on_a, on_m, on_y = effect.directions()
        on_a = _likely_corners(on_a @ self.to_exposure, self.corners[0])
        on_m = _likely_corners(on_m @ self.to_mediators, self.corners[1])
        single = one_confounder_starts(on_a, on_m, on_y)
        # Confounders with equal correlations bias most when they are negatively correlated.
        alike = self._alike(single, -1.0)
        if self.n_confounders == 1:
            return alike
        picks = np.random.default_rng(0).integers(len(single), size=(32, self.n_confounders))
        mixed = np.hstack([single[picks].reshape(32, -1), np.zeros((32, self._n_pairs))])
        return np.vstack([alike, mixed])

    def search(self, effect: Effect, objective: Objective, start: Array | None = None) -> Optimum:
        """A local search cannot get from one corner to another, so compare corners first."""
        function, candidates = (
            self.problems(effect.approximate(), objective).function,
            self.all_starts([effect], start),
        )
        if self._own[1] <= _EVERY_SIGN:
            single = one_confounder_starts(
                self.corners[0][:_CORNER_STARTS], self.corners[1], np.ones((1, 1))
            )
            every = np.vstack([self._alike(single, together) for together in (-1.0, 1.0)])
            candidates = np.hstack([candidates, np.broadcast_to(every, (len(self), *every.shape))])
        # A move changes the sign of one correlation: of one confounder, or of all of them.
        moves = np.vstack([np.eye(len(self.sizes)), self._alike(np.eye(sum(self._own)), 0.0)])
        corners = search.best_by_flipping(function, candidates, 1 - 2 * moves)
        extra = corners if start is None else np.hstack([corners, start[:, None]])
        return super().search(effect, objective, extra)


def _likely_corners(slopes: Array, farthest: Array) -> Array:
    signs = np.where(slopes < 0, -1.0, 1.0)
    return np.unique(np.vstack([signs, farthest[:_CORNER_STARTS]]), axis=0)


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
