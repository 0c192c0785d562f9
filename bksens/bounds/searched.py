"""Confounders with bounded partial R², for the effects whose worst case takes a search."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bksens.bounds import proof, search, spheres
from bksens.bounds.descent import Balls, Problems
from bksens.bounds.exact import AnyNumber, OneConfounder, SpectralBall
from bksens.bounds.region import Objective, Optimum, Region, Solver, of_rows, one_confounder_starts
from bksens.effects.confounders import Confounders, Sizes, by_block
from bksens.effects.effect import Effect
from bksens.effects.general import GeneralEffect
from bksens.effects.reduced import ReducedEffect
from bksens.linalg import Array, Positions, inverse_factor, transpose

RegionOf = Callable[[Array], Region]

# In every study two confounders did as much as more. That is unproven, so search with three.
_CONFOUNDERS = 3
_IDENTITY = np.eye(_CONFOUNDERS)
_LOWER_HALF = np.tri(_CONFOUNDERS) - _IDENTITY / 2
_ROUGH = partial(search.Plan, bfgs_steps=0, tolerance=1e-7)
_STEP = _ROUGH({0: 1}, newton_steps=4)
# For an estimate, then for a limit or a t. Directions that move only the error are nearly flat, so
# their minima take longer to tell apart.
_PLANS = {
    "bound": (search.THINNING, search.Plan({4: 64, 8: 24, 12: 8}, tolerance=1e-11)),
    "candidate": (_ROUGH({0: 24, 3: 8, 6: 1}, newton_steps=12), _ROUGH({2: 32, 4: 8})),
    "step": (_STEP, _STEP),
}


def bounded_regions(effects: Sequence[Effect], single: bool) -> RegionOf:
    """A function from (N, 3) bounds on the partial R² to regions that serve all these effects."""
    sizes = effects[0].sizes
    if not sizes[1]:
        return partial(SpectralBall, shape=(sizes[2], sizes[0]))
    contrasts = [each.contrast for each in effects if isinstance(each, ReducedEffect)]
    if len(contrasts) == len(effects) and np.ptp(contrasts, axis=0).max() < 1e-9:
        kind = OneConfounder if single else AnyNumber
        return partial(kind, n_mediators=sizes[1], contrast=contrasts[0])
    return partial(Searched, blocks=sizes, n_confounders=1 if single else _CONFOUNDERS)


@dataclass(frozen=True)
class Searched(Region):
    """``bounds`` is (N, 3): ρₐ, ρₘ and ρᵧ. A point has a flat matrix for each block."""

    blocks: Sizes
    n_confounders: int

    @cached_property
    def _radii(self) -> tuple[Array, Array, Array]:
        rho_a, rho_m, rho_y = self.bounds.T[:, :, None, None, None]
        return np.sqrt(rho_a / (1 - rho_a)), np.sqrt(rho_m), np.sqrt(rho_y)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * self.n_confounders for size in self.blocks)

    def confounders(self, points: Array) -> Confounders:
        return self._with_chain_rule(points)[0]

    def _with_chain_rule(self, points: Array) -> tuple[Confounders, Callable[[Confounders], Array]]:
        """The confounders, and a function that turns a gradient in them into one in the points."""
        r_a, r_m, r_y = self._radii
        (on_a, from_a), (on_m, from_m), (on_y, _) = (
            _in_spectral_ball(flat.reshape(*flat.shape[:-1], -1, self.n_confounders))
            for flat in by_block(points, self.sizes)
        )
        loadings, own = r_m * on_m, (slice(self.n_confounders),) * 2
        # The outcome's bound is on the confounders as the mediators leave them.
        inverse = inverse_factor(_IDENTITY[own] - transpose(loadings) @ loadings)

        def in_points(gradient: Confounders) -> Array:
            in_y = r_y * gradient.eta @ transpose(inverse)
            lower = transpose(on_y) * in_y * _LOWER_HALF[own]
            in_remaining = transpose(inverse) @ (lower + transpose(lower)) @ inverse
            in_loadings = gradient.loadings + loadings @ in_remaining
            parts = from_a(r_a * gradient.alpha), from_m(r_m * in_loadings), in_y
            return np.concatenate([each.reshape(*points.shape[:-1], -1) for each in parts], axis=-1)

        return Confounders(r_a * on_a, loadings, r_y * on_y @ inverse), in_points

    def problems(self, effect: Effect, objective: Objective) -> Problems:
        assert isinstance(effect, GeneralEffect)

        def with_gradient(points: Array, rows: Positions) -> tuple[Array, Array]:
            confounders, in_points = self.for_rows(rows)._with_chain_rule(points)
            estimate, error, in_phi = effect.with_gradient(
                effect.phi(confounders), objective.derivatives
            )
            gradient = in_points(effect.in_confounders(in_phi, confounders))
            return objective.value(estimate, error), gradient

        return replace(super().problems(effect, objective), with_gradient=with_gradient)

    def plan(self, objective: Objective) -> search.Plan:
        return _PLANS[objective.purpose][not objective.is_estimate]

    def _from_one(self, points: Array) -> Array:
        """This region's coordinates for one confounder whose three directions have length 1."""
        matrices = []
        for vector in by_block(points, self.blocks):
            matrix = np.zeros((*vector.shape, self.n_confounders))
            matrix[..., 0] = vector / _reach(*matrix.shape[-2:])
            matrices.append(matrix.reshape(*vector.shape[:-1], -1))
        return np.concatenate(matrices, axis=-1)

    def starts(self, effect: Effect) -> Array:
        single = self._from_one(one_confounder_starts(*effect.directions()))
        # The other confounders have no gradient at 0, so they start a little off it.
        nudged = single + 0.1 * np.random.default_rng(0).standard_normal(single.shape)
        return nudged / np.maximum(Balls(self.sizes).radii(nudged), 1.0)

    def solve(
        self, effect: Effect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        assert isinstance(effect, GeneralEffect)
        optimum, linear = Optimum.blank(len(self), sum(self.sizes)), self._linear_in(effect)
        for number in np.unique(linear).tolist():
            rows = np.flatnonzero(linear == number)
            part = self.take(rows)
            if number:
                optimum.put(rows, part._solve_linear(effect, number, objective, solver))
            else:
                optimum.put(
                    rows, Region.solve(part, effect, objective, solver, of_rows(start, rows))
                )
        return optimum

    def _linear_in(self, effect: Effect) -> Positions:
        """(N,): 1 or 2 where the confounders move only Φ₁ or only Φ₂, and 0 elsewhere."""
        assert isinstance(effect, GeneralEffect)
        no_a, no_m, _ = (self.bounds == 0).T
        return np.where(no_m, 1, 2 * (no_a & (not effect.has_chains)))

    def _solve_linear(
        self, effect: GeneralEffect, number: int, objective: Objective, solver: Solver
    ) -> Optimum:
        """That matrix is a vector in a ball, whose whole surface one confounder reaches."""
        rho, table = self.bounds[:, number - 1], effect.linear_in(number)
        radius = np.sqrt(self.bounds[:, 2] * rho / (1 - rho))
        table = np.where(np.arange(len(table)) > 0, radius[:, None], 1.0)[..., None] * table
        mean, cov = table[..., 0], table[..., 1:] @ transpose(table[..., 1:])
        value, direction = spheres.minimize_on_sphere(mean, cov, objective)
        proven = proof.on_sphere(objective.form(mean, cov, value), direction, solver)
        parts: list[Array] = [np.zeros((len(self), size)) for size in self.blocks[:2]]
        parts[number - 1] = direction
        return Optimum(value, self._from_one(np.hstack([*parts, np.ones((len(self), 1))])), proven)

    def can_prove(self, effect: Effect) -> bool:
        return bool(self._linear_in(effect).all())


def _reach(rows: int, columns: int) -> float:
    """The factor that takes the unit ball past every matrix of spectral norm 1."""
    rank = min(rows, columns)
    return 1.0 if rank == 1 else 1.25 * rank**0.5


def _in_spectral_ball(matrices: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Map the unit ball smoothly onto the matrices of spectral norm up to 1: 2X(I + XᵀX)⁻¹.

    The function turns a gradient in the result into one in ``matrices``.
    """
    rows, columns = matrices.shape[-2:]
    if min(rows, columns) == 1:
        return matrices, np.asarray
    reach = _reach(rows, columns)
    x = reach * matrices
    twice_inverse = 2 * np.linalg.inv(_IDENTITY + transpose(x) @ x)
    mapped = x @ twice_inverse

    def chain_rule(gradient: Array) -> Array:
        pull = gradient @ twice_inverse
        cross = transpose(mapped) @ pull
        return reach * (pull - x @ (cross + transpose(cross)) / 2)

    return mapped, chain_rule
