"""Confounders with bounded partial R², for the effects whose worst case takes a search."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bksens.bounds import search
from bksens.bounds.exact import AnyNumber, OneConfounder, SpectralBall
from bksens.bounds.region import Objective, Optimum, Region, Solver, one_confounder_starts
from bksens.effects.confounders import Confounders, Sizes, by_block
from bksens.effects.effect import Effect
from bksens.effects.general import GeneralEffect
from bksens.effects.reduced import ReducedEffect
from bksens.linalg import Array, Flags, solve_lower, transpose

RegionOf = Callable[[Array], Region]

# In every study two confounders did as much as more. That is unproven, so search with three.
_CONFOUNDERS = 3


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

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * self.n_confounders for size in self.blocks)

    def confounders(self, points: Array) -> Confounders:
        rho_a, rho_m, rho_y = self.bounds.T[:, :, None, None, None]
        on_a, on_m, on_y = (
            _in_spectral_ball(flat.reshape(*flat.shape[:-1], -1, self.n_confounders))
            for flat in by_block(points, self.sizes)
        )
        loadings = np.sqrt(rho_m) * on_m
        # The outcome's bound is on the confounders as the mediators leave them.
        remaining = np.eye(self.n_confounders) - transpose(loadings) @ loadings
        upper = transpose(np.linalg.cholesky(remaining))[..., ::-1, ::-1]
        eta = transpose(solve_lower(upper, transpose(on_y)[..., ::-1, :]))[..., ::-1]
        return Confounders(np.sqrt(rho_a / (1 - rho_a)) * on_a, loadings, np.sqrt(rho_y) * eta)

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
        return nudged / np.maximum(search.Balls(self.sizes).radii(nudged), 1.0)

    def solve(self, effect: Effect, objective: Objective, solver: Solver) -> Optimum:
        optimum = Optimum.blank(len(self), sum(self.sizes))
        unbiased = np.flatnonzero(self._no_bias())
        optimum.value[unbiased] = objective.value(
            *effect.at(self.phi(effect, optimum.point[:, None])[0, 0])
        )
        exact = self._exact(effect) & ~self._no_bias()
        if len(rows := np.flatnonzero(exact)):
            assert isinstance(effect, GeneralEffect)
            linear = effect.with_exposure_unconfounded()
            region = OneConfounder(self.bounds[rows], self.blocks[1], np.eye(self.blocks[0])[0])
            solved = region.solve(linear, objective, solver)
            point = self._from_one(np.pad(solved.point, [(0, 0), (self.blocks[0] - 1, 0)]))
            optimum.put(rows, Optimum(solved.value, point, solved.proven))
        if len(rows := np.flatnonzero(~exact & ~self._no_bias())):
            optimum.put(rows, Region.solve(self.take(rows), effect, objective, solver))
        return optimum

    def _no_bias(self) -> Flags:
        """Where the confounders can move nothing."""
        return self.bounds[:, :2].max(axis=1) == 0

    def _exact(self, effect: Effect) -> Flags:
        has_chains = not isinstance(effect, GeneralEffect) or effect.has_chains
        return (self.bounds[:, 0] == 0) & (not has_chains)

    def can_prove(self, effect: Effect) -> bool:
        return bool((self._exact(effect) | self._no_bias()).all())


def _reach(rows: int, columns: int) -> float:
    """The factor that takes the unit ball past every matrix of spectral norm 1."""
    rank = min(rows, columns)
    return 1.0 if rank == 1 else 1.25 * rank**0.5


def _in_spectral_ball(matrices: Array) -> Array:
    """Map the unit ball smoothly onto the matrices of spectral norm up to 1: 2X(I + XᵀX)⁻¹."""
    rows, columns = matrices.shape[-2:]
    if min(rows, columns) == 1:
        return matrices
    wide = _reach(rows, columns) * (matrices if rows <= columns else transpose(matrices))
    mapped = 2 * np.linalg.solve(np.eye(wide.shape[-2]) + wide @ transpose(wide), wide)
    return mapped if rows <= columns else transpose(mapped)
