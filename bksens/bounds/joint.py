"""Several effects at once: their least Wald statistic, and the strengths that overturn them all."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bksens.bounds import search
from bksens.bounds.descent import Balls, Problems
from bksens.bounds.region import Region
from bksens.bounds.robustness import STRENGTHS, bounds_at
from bksens.bounds.roots import confirmed_crossings
from bksens.effects.effect import PROBES, Effect, principal_axes
from bksens.linalg import Array, Positions, dot, norm, solve_lower, transpose

# Maps the (..., effects, 1 + r) values of `aligned` effects to a squared distance from the null.
Measure = Callable[[Array], Array]
# The estimates count as at the null when this share of their distance from it is left.
_AT_NULL = 1e-7
# A followed point finds a root only to about this share of it.
_MARGIN = 2e-6


def _deviations(effect: Effect, region: Region) -> Array:
    """The effect's deviations with no confounder."""
    return effect.values(region.phi(effect, np.zeros((1, 1, sum(region.sizes)))))[0, 0, 1:]


def independent(effects: list[Effect], region: Region) -> bool:
    """Whether none of the effects is a linear combination of the others."""
    errors = np.stack([_deviations(effect, region) for effect in effects])
    lengths = norm(errors)[:, None]
    return bool(lengths.all() and np.linalg.matrix_rank(errors / lengths, tol=1e-7) == len(effects))


def _wald(values: Array) -> Array:
    cov = values[..., 1:] @ transpose(values[..., 1:])
    np.einsum("...ii->...i", cov)[...] *= 1 + 1e-13  # Keeps a vast bias from breaking the factor.
    whitened = solve_lower(np.linalg.cholesky(cov), values[..., :1])[..., 0]
    return dot(whitened, whitened)


def _problems(region: Region, effects: list[Effect], measure: Measure) -> Problems:
    costliest = max(effects, key=lambda effect: effect.cost)

    def function(points: Array, _: Positions) -> Array:
        flat, parts = points.reshape(1, -1, points.shape[-1]), []
        for block in costliest.blocks(flat.shape[1]):
            values = [each.values(region.phi(each, flat[:, block])) for each in effects]
            parts.append(measure(np.stack(values, axis=-2)))
        return np.hstack(parts).reshape(points.shape[:-1])

    return Problems(function, region.sizes)


def _approximate(region: Region, effects: list[Effect]) -> list[Effect]:
    """`Effect.approximate`, along shared directions, so that the effects keep their covariances."""
    if all(effect.approximate() is effect for effect in effects):
        return effects
    points = Balls(region.sizes).scatter(PROBES)[None]
    own = [principal_axes(each.values(region.phi(each, points))[0, :, 1:]) for each in effects]
    axes = np.linalg.qr(np.vstack(own).T)[0].T
    return [effect.along(axes) for effect in effects]


def _least(
    region: Region, effects: list[Effect], measure: Measure, near: Array | None = None
) -> tuple[float, Array]:
    """The least value in one region and its (1, d) point: from many starts, or ``near`` one."""
    problems = _problems(region, effects, measure)
    if near is None:
        rough = _approximate(region, effects)
        value, near = search.multistart(
            _problems(region, rough, measure), region.all_starts(effects)
        )
        if rough is effects:
            return float(value[0]), near
    else:
        # From a point that is all but optimal, even the shortest first step would overshoot.
        near = 0.99 * near
    value, point = search.polish(problems, near)
    return float(value[0]), point


def least_wald(region: Region, effects: list[Effect]) -> float:
    """The least statistic that a search from many starts finds in one region."""
    return _least(region, effects, _wald)[0]


def _crossing(
    region_at: Callable[[float], Region], effects: list[Effect], measure: Measure, level: float
) -> float:
    """The least strength at which the measure can fall to a level.

    The last point that got there is followed to its root, and a search just below confirms that.
    """
    point: Array | None = None

    def gap(strengths: Array, _: Positions, follow: bool = False) -> Array:
        nonlocal point
        value, found = _least(region_at(strengths[0]), effects, measure, point if follow else None)
        if value <= level:
            point = found
        return np.array([value**0.5 - level**0.5])

    probes = np.array([[0.0, *STRENGTHS[:-1]]])
    return min(confirmed_crossings(partial(gap, follow=True), gap, probes, _MARGIN)[0], 1.0)


def joint_robustness(
    region_of: Callable[[Array], Region], held: Array, effects: list[Effect], critical: float
) -> tuple[float, float]:
    """The least strengths that bring all estimates to 0, and the statistic to ``critical``."""

    def region_at(strength: float) -> Region:
        return region_of(bounds_at(held, strength))

    errors = np.array([norm(_deviations(each, region_at(0.0))) for each in effects])
    observed = float(norm(np.array([effect.observed for effect in effects]) / errors))
    if not observed:
        return 0.0, 0.0

    def squared_share(values: Array) -> Array:
        scaled = values[..., 0] / (errors * observed)
        return dot(scaled, scaled)

    estimates = [effect.without_error() for effect in effects]
    estimate = _crossing(region_at, estimates, squared_share, _AT_NULL**2)
    limit = _crossing(region_at, effects, lambda values: _wald(values) / critical, 1.0)
    return estimate, min(limit, estimate)
