"""Several effects tested together by a Wald statistic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bksens.core import search
from bksens.core.effect import Effect
from bksens.core.linalg import Array, Positions, dot, norm, solve_lower, transpose
from bksens.core.region import Region
from bksens.core.robustness import STRENGTHS, first_crossings, growing

# The estimates count as at the null when this share of their distance from it is left.
_AT_NULL = 1e-7
_BLOCK_CELLS = 1 << 21


def independent(effects: list[Effect]) -> bool:
    """Whether none of the effects is a linear combination of the others."""
    errors = np.stack([effect.table[0, 1:] for effect in effects])
    lengths = norm(errors)[:, None]
    return bool(lengths.all() and np.linalg.matrix_rank(errors / lengths, tol=1e-7) == len(effects))


def _wald(effects: list[Effect], phi: Array) -> Array:
    """The statistic for all effects being 0. They must come from `effects_together`."""
    flat = phi.reshape(-1, phi.shape[-1])
    statistic = np.empty(len(flat))
    step = max(1, _BLOCK_CELLS // (len(effects) * effects[0].table.shape[1]))
    for start in range(0, len(flat), step):
        values = np.stack([effect.values(flat[start : start + step]) for effect in effects], axis=1)
        cov = values[..., 1:] @ transpose(values[..., 1:])
        np.einsum("nii->ni", cov)[...] *= 1 + 1e-13  # Keeps a vast bias from breaking the factor.
        whitened = solve_lower(np.linalg.cholesky(cov), values[..., :1])[..., 0]
        statistic[start : start + step] = dot(whitened, whitened)
    return statistic.reshape(phi.shape[:-1])


def _least(region: Region, effects: list[Effect], measure: Callable[[Array], Array]) -> Array:
    def objective(points: Array, rows: Positions) -> Array:
        return measure(region.take(rows).phi(points))

    return search.minimise(objective, region.sizes, region.all_starts(effects))[0]


def least_wald(region: Region, effects: list[Effect]) -> Array:
    """The least statistic that a search from many starts finds in each region."""
    return _least(region, effects, lambda phi: _wald(effects, phi))


def joint_robustness(
    region_of: Callable[[Array], Region], held: Array, effects: list[Effect], critical: float
) -> tuple[float, float]:
    """The least strengths that bring all estimates to 0, and the statistic to ``critical``."""
    estimates = [effect.without_error() for effect in effects]
    errors = np.array([norm(effect.table[0, 1:]) for effect in effects])
    observed = float(norm(np.array([effect.observed for effect in effects]) / errors))

    def squared_distance(phi: Array) -> Array:
        scaled = np.concatenate([effect.values(phi) for effect in estimates], axis=-1) / errors
        return dot(scaled, scaled)

    def estimate_gap(strengths: Array, _: Positions) -> Array:
        least = _least(region_of(growing(held, strengths)), estimates, squared_distance)
        return np.sqrt(least) / observed - _AT_NULL

    def interval_gap(strengths: Array, _: Positions) -> Array:
        return np.sqrt(least_wald(region_of(growing(held, strengths)), effects) / critical) - 1

    probes = np.array([[0.0, *STRENGTHS[:-1]]])
    estimate = min(first_crossings(estimate_gap, probes)[0], 1.0) if observed else 0.0
    return estimate, min(first_crossings(interval_gap, probes)[0], estimate)
