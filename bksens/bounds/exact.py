"""Confounders with bounded partial R², for the effects whose worst case has an exact solver.

In a mediation model those are the `ReducedEffect`. In one regression the coefficients γ (outcomes
× exposures) move by −cov(y ⊥ a)^½ Φ₁ cov(a)^-½, where Φ₁ is any matrix of spectral norm up to
√(ρᵧρₐ/(1 − ρₐ)).
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from bksens.bounds import proof, spheres
from bksens.bounds.region import Objective, Optimum, Region, Solver, of_rows, one_confounder_starts
from bksens.effects.confounders import Confounders, by_block
from bksens.effects.effect import Effect
from bksens.effects.general import GeneralEffect
from bksens.effects.reduced import ReducedEffect, join
from bksens.linalg import Array, apply, dot, orthogonal_part, transpose, unit, with_one

_MAX_STEPS, _STARTS = 500, 16


@dataclass(frozen=True)
class Bounded(Region):
    """``bounds`` is (N, 3): ρₐ, ρₘ and ρᵧ. ``contrast`` is that of the effects."""

    n_mediators: int
    contrast: Array

    @abstractmethod
    def from_one(self, points: Array) -> Array:
        """This region's coordinates for points (±1, e, ±1) of one confounder, with unit e."""

    @abstractmethod
    def solve_in_general(
        self, effect: ReducedEffect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        """The optimum where it need not lie on the two spheres."""

    def starts(self, effect: Effect) -> Array:
        one = np.ones((1, 1))
        return self.from_one(one_confounder_starts(one, effect.directions()[1], one))

    def solve(
        self, effect: Effect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        assert isinstance(effect, ReducedEffect)
        on_spheres = (self.bounds == 0).any(axis=1) | self._spheres_suffice(effect)
        if on_spheres.all():
            return self._solve_on_spheres(effect, objective, solver)
        optimum = Optimum.blank(len(self), sum(self.sizes))
        rows = np.flatnonzero(~on_spheres)
        optimum.put(
            rows, self.take(rows).solve_in_general(effect, objective, solver, of_rows(start, rows))
        )
        if on_spheres.any():
            rows = np.flatnonzero(on_spheres)
            optimum.put(rows, self.take(rows)._solve_on_spheres(effect, objective, solver))
        return optimum

    def _spheres_suffice(self, effect: ReducedEffect) -> bool:
        """Whether the effect's extreme points all have one confounder at every bound."""
        first, second, third = effect.uses
        parallel = self.n_mediators == 1 or isinstance(self, OneConfounder)
        return not third or (not first and (not second or (parallel and not effect.singles_out)))

    def _solve_on_spheres(self, effect: Effect, objective: Objective, solver: Solver) -> Optimum:
        """The better of two spheres: φ₁ = kh, φ₂ = r₂e and φ₃ = kr₃e, for k = ±1."""
        count = len(self)
        both = self.take(np.tile(np.arange(count), 2))
        signs = np.repeat([1.0, -1.0], count)[:, None, None]

        def points(directions: Array) -> Array:
            ones = np.ones((2 * count, directions.shape[-2], 1))
            return self.from_one(np.concatenate([signs * ones, directions * ones, ones], axis=-1))

        mean, cov = spheres.affine_form(
            lambda directions: effect.values(both.phi(effect, points(directions))), self.n_mediators
        )
        value, direction = spheres.minimize_on_sphere(mean, cov, objective)
        proven = proof.on_sphere(objective.form(mean, cov, value), direction, solver)
        better = value.reshape(2, count).argmin(axis=0) * count + np.arange(count)
        point = points(direction[:, None])[better, 0]
        return Optimum(value[better], point, proven[:count] & proven[count:])


@dataclass(frozen=True)
class AnyNumber(Bounded):
    """Any number of confounders. A point is (x, z), each in the unit ball of p + 1 dimensions."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.n_mediators + 1,) * 2

    def _whitened(self, points: Array) -> tuple[Array, Array, Array]:
        """α, Rₘ and η of p + 1 confounders, the first p of which each act on one mediator."""
        rho_a, rho_m, rho_y = self.bounds.T[:, :, None, None]
        alpha = np.sqrt(rho_a / (1 - rho_a)) * points[..., self.n_mediators + 1 :]
        eta = np.sqrt(rho_y) * points[..., : self.n_mediators + 1]
        eta[..., :-1] /= np.sqrt(1 - rho_m)
        return alpha, np.sqrt(rho_m), eta

    def phi(self, effect: Effect, points: Array) -> Array:
        alpha, r_m, eta = self._whitened(points)
        return join(dot(alpha, eta), r_m * eta[..., :-1], r_m * alpha[..., :-1])

    def confounders(self, points: Array) -> Confounders:
        alpha, r_m, eta = (each[..., None, :] for each in self._whitened(points))
        loadings = r_m * np.eye(self.n_mediators, self.n_mediators + 1)
        return Confounders(self.contrast[:, None] * alpha, loadings, eta)

    def from_one(self, points: Array) -> Array:
        r_a, r_m, r_y = by_block(points, (1, self.n_mediators, 1))
        return np.concatenate([r_y * r_m, 0 * r_y, r_a * r_m, 0 * r_a], axis=-1)

    def solve_in_general(
        self, effect: ReducedEffect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        return spheres.minimize_bilinear(self, effect, objective, solver, start)


@dataclass(frozen=True)
class OneConfounder(Bounded):
    """One confounder. A point is (Rₐ, Rₘ, Rᵧ), each as a share of its bound."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1, self.n_mediators, 1)

    def confounders(self, points: Array) -> Confounders:
        limits = np.repeat(np.sqrt(self.bounds), self.sizes, axis=1)[:, None]
        r_a, r_m, r_y = by_block(limits * points, self.sizes)
        return Confounders.one(r_a * self.contrast, r_m, r_y)

    def from_one(self, points: Array) -> Array:
        return points

    def solve_in_general(
        self, effect: ReducedEffect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        """A search, which is proven only where it meets the bound for any number."""
        wider = AnyNumber(self.bounds, self.n_mediators, self.contrast).solve(
            effect, objective, solver, None
        )
        searched = Region.solve(self, effect, objective, solver, start)
        size = np.abs(wider.value) + (0.0 if objective.ratio else abs(effect.observed))
        return Optimum(
            searched.value,
            searched.point,
            wider.proven & (searched.value <= wider.value + 1e-9 * size),
        )


@dataclass(frozen=True)
class SpectralBall(Region):
    """``bounds`` is (N, 2): ρₐ and ρᵧ. ``shape`` is that of γ.

    A point is Φ₁ as a share of its bound, turned to have no more columns than rows, and flattened.
    """

    shape: tuple[int, int]

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.shape[0] * self.shape[1],)

    @property
    def _columns(self) -> int:
        return min(self.shape)

    def _matrices(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], -1, self._columns)

    def _turned(self, matrices: Array) -> Array:
        return matrices if self.shape[0] >= self.shape[1] else transpose(matrices)

    def _scaled(self, matrices: Array) -> Confounders:
        """One confounder for each exposure, which the matrices tie to the outcomes."""
        rho_a, rho_y = self.bounds.T[:, :, None, None, None]
        eta, size = np.sqrt(rho_y) * self._turned(matrices), self.shape[1]
        alpha = np.sqrt(rho_a / (1 - rho_a)) * np.eye(size)
        return Confounders(alpha, np.empty((*eta.shape[:-2], 0, size)), eta)

    def confounders(self, points: Array) -> Confounders:
        if self._columns == 1:
            return self._scaled(self._matrices(points))
        # Grow the unit ball to hold every matrix of norm 1, and cut back the rest.
        left, lengths, right = np.linalg.svd(self._matrices(points), full_matrices=False)
        lengths = np.minimum(np.sqrt(self._columns) * lengths, 1.0)
        return self._scaled((left * lengths[..., None, :]) @ right)

    def starts(self, effect: Effect) -> Array:
        assert isinstance(effect, GeneralEffect)
        steepest = self._turned(effect.gradient[0])
        slope = orthogonal_part(steepest).reshape(1, -1)
        return np.vstack([slope, -slope]) / np.sqrt(self._columns)

    def solve(
        self, effect: Effect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        mean, cov = spheres.affine_form(
            lambda flat: effect.values(effect.phi(self._scaled(self._matrices(flat)))),
            self.sizes[0],
        )
        if self._columns == 1:
            value, point = spheres.minimize_on_sphere(mean, cov, objective)
        else:
            value, point = self._descend(mean, cov, objective)
        proven = proof.on_sphere(objective.form(mean, cov, value), point, solver, self._columns)
        return Optimum(value, point / np.sqrt(self._columns), proven)

    def _descend(self, mean: Array, cov: Array, objective: Objective) -> tuple[Array, Array]:
        """The objective is concave, so each step to the minimum of its tangent plane lowers it."""

        def minimiser(slope: Array) -> Array:
            return -orthogonal_part(self._matrices(slope)).reshape(slope.shape)

        if objective.is_estimate:
            point = minimiser(mean[:, 1:])
            return spheres.value_at(mean, cov, objective, point), point
        # With a contrast of low rank, part of Φ moves only the error, which has several optima.
        nudges = np.random.default_rng(0).standard_normal((_STARTS // 2, self.sizes[0]))
        mean, cov = mean[:, None], cov[:, None]
        point = minimiser(unit(mean[..., 1:]) + 0.01 * np.vstack([nudges, -nudges]))
        value = spheres.value_at(mean, cov, objective, point)
        for _ in range(_MAX_STEPS):
            w = with_one(point)
            pull = apply(cov, w)
            weight = (value if objective.ratio else objective.critical) / np.sqrt(dot(w, pull))
            before, point = point, minimiser((mean - weight[..., None] * pull)[..., 1:])
            value = spheres.value_at(mean, cov, objective, point)
            if np.abs(point - before).max() < 1e-9:
                break
        best = np.arange(len(self)), value.argmin(axis=1)
        return value[best], point[best]
