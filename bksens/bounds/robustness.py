"""Robustness values: the least common bound on the partial R² at which a worst case is the null."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bksens.bounds.paths import share_left
from bksens.bounds.percentiles import percentile_crossing
from bksens.bounds.region import ESTIMATE, Interval, Objective, Optimum, Region, Solver
from bksens.bounds.roots import first_crossings, root
from bksens.effects.effect import Effect, sign_of
from bksens.effects.general import GeneralEffect
from bksens.linalg import Array, Positions

# Strengths at which to bracket the root. If none reaches the null, the robustness value is 1.
STRENGTHS = (0.2, 0.5, 0.9, 0.999, 1 - 1e-6, 1 - 1e-12)
_MAX_ROUNDS = 100
# A search has found its root when this share of the effect is left.
_SETTLED = 1e-8
# A step towards a root needs few digits, until the steps are shorter than this share of it.
_CLOSE = 3e-3


@dataclass(frozen=True)
class RobustnessValues:
    """The robustness values of an estimate and of its interval. ``proven`` is for both."""

    estimate: float
    interval: float
    proven: bool
    estimate_proven: bool


class _Crossing(NamedTuple):
    """A strength, whether it is proven to be the least, and any worst point that was found."""

    strength: float
    proven: bool
    point: Array | None = None


def bounds_at(held: Array, strength: float | Array) -> Array:
    """(N, ·) bounds: the held ones as they are, and those that are NaN at each strength."""
    return np.where(np.isnan(held), np.reshape(strength, (-1, 1)), held)


def robustness(
    region_of: Callable[[Array], Region],
    held: Array,
    effect: Effect,
    interval: Interval,
    solver: Solver,
) -> RobustnessValues:
    """The least strengths that bring the estimate and the interval to 0."""

    def region_at(strength: float) -> Region:
        return region_of(bounds_at(held, strength))

    effect = effect.times(sign_of(effect.observed))
    if isinstance(effect, GeneralEffect) and effect.observed and (slopes := effect.path_slopes()):
        estimate = _path_crossing(slopes, held)
    else:
        estimate = _crossing(region_at, effect.without_error(), ESTIMATE, STRENGTHS, solver)
    if not estimate.strength:
        return RobustnessValues(0.0, 0.0, True, True)
    probes = (estimate.strength,) if estimate.strength < 1 else STRENGTHS
    if interval.tail is None:
        limit = _crossing(region_at, effect, interval.wald, probes, solver, estimate.point)
    else:
        limit = _Crossing(
            *percentile_crossing(region_at, effect, interval, probes, solver, estimate.point)
        )
    both = estimate.proven and limit.proven
    return RobustnessValues(
        estimate.strength, min(limit.strength, estimate.strength), both, estimate.proven
    )


def _path_crossing(slopes: list[GeneralEffect], held: Array) -> _Crossing:
    def gap(strengths: Array, _: Positions) -> Array:
        (bounds,) = bounds_at(held, strengths)
        return np.array([min(share_left(slope, bounds) for slope in slopes)])

    (strength,) = first_crossings(gap, np.array([[0.0, *STRENGTHS]]), 1e-14)
    return _Crossing(min(strength, 1.0), True)


def _crossing(
    region_at: Callable[[float], Region],
    effect: Effect,
    objective: Objective,
    probes: tuple[float, ...],
    solver: Solver,
    start: Array | None = None,
) -> _Crossing:
    """The strength at which the objective's least value falls to 0.

    Take the worst point at a strength that overturns the result, and find the lower strength at
    which that same point first does. Solving again there converges as fast as Newton's method.
    ``start`` is the estimate's worst point at the one probe.
    """

    def step(strength: float, start: Array | None, near: Array | None = None) -> Optimum:
        region, rough = region_at(strength), objective.as_step()
        local = None if near is None else region.nearby(effect, rough, near)
        found = local or region.minimize(effect, rough, "multipliers", start)
        if found.proven[0] or effect.approximate() is effect:
            return found
        return replace(found, value=region.value_at(effect, objective, found.point))

    def confirmed(strength: float, optimum: Optimum) -> Optimum:
        """The optimum by the solver asked for, unless it is known to be that already."""
        if optimum.proven[0] and solver != "sdp":
            return optimum
        return region_at(strength).minimize(effect, objective, solver, optimum.point)

    def along(root_strength: float, point: Array) -> float:
        return float(region_at(root_strength**2).value_at(effect, objective, point)[0])

    # With a bound held fixed, there is confounding even at strength 0.
    at_start = region_at(0.0)
    if at_start.bounds.any():
        least = at_start.minimize(effect, objective, "multipliers").value[0]
    else:
        least = along(0.0, np.zeros((1, sum(at_start.sizes))))
    if least <= 0:
        return _Crossing(0.0, True)
    for strength in probes:
        optimum = step(strength, start)
        if optimum.value[0] > 0 and strength == probes[-1]:
            optimum = confirmed(strength, optimum)
        if optimum.value[0] <= 0:
            break
    else:
        return _Crossing(1.0, bool(optimum.proven[0]))

    for _ in range(_MAX_ROUNDS):
        top, at_top, point = strength**0.5, float(optimum.value[0]), optimum.point
        precision = (1e-12 if optimum.proven[0] else _SETTLED) * effect.observed
        if at_top >= -precision:
            optimum = confirmed(strength, optimum)
            if optimum.value[0] >= min(at_top, 0.0) - precision:
                return _Crossing(strength, bool(optimum.proven[0]), optimum.point)
            continue
        if (at_zero := along(0.0, point) if at_start.bounds.any() else least) <= 0:
            return _Crossing(0.0, True)
        lower = root(
            partial(along, point=point),
            (0.0, at_zero),
            (top, at_top),
            1e-14 if optimum.proven[0] else 1e-10,
        )
        if lower >= top * (1 - 1e-13):
            return _Crossing(strength, bool(confirmed(strength, optimum).proven[0]), point)
        # Track the local optimum down, and search globally only to confirm the root.
        strength, is_close = lower**2, lower > (1 - _CLOSE) * top
        local = region_at(strength).nearby(effect, objective, point) if is_close else None
        optimum = local or step(strength, None, point)
    return _Crossing(strength, False)
