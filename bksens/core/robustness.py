"""Robustness values: the least strength at which a bound reaches the null."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bksens.core.effect import Effect, sign_of
from bksens.core.goal import ESTIMATE, Goal, Optimum, Solver
from bksens.core.linalg import Array, Positions
from bksens.core.region import Region

# Strengths at which to look for a bracket. A conclusion that outlasts the last has the value 1.
STRENGTHS = (0.2, 0.5, 0.9, 0.999, 1 - 1e-6, 1 - 1e-12)
_MAX_ROUNDS = 100


@dataclass(frozen=True)
class Robustness:
    """The robustness values of an estimate and of its interval."""

    estimate: float
    interval: float
    proven: bool


def growing(held: Array, strength: float | Array) -> Array:
    """(N, ·) bounds: the held ones as they are, and those that are NaN at each strength."""
    return np.where(np.isnan(held), np.reshape(strength, (-1, 1)), held)


def robustness(
    region_of: Callable[[Array], Region],
    held: Array,
    effect: Effect,
    critical: float,
    solver: Solver,
) -> Robustness:
    """The least strengths that bring the estimate and the interval to 0."""

    def region_at(strength: float) -> Region:
        return region_of(growing(held, strength))

    effect = effect.times(sign_of(effect.observed))
    estimate, first = _crossing(region_at, effect.without_error(), ESTIMATE, STRENGTHS, solver)
    probes = (estimate,) if estimate < 1 else STRENGTHS
    interval, second = _crossing(region_at, effect, Goal(critical), probes, solver)
    return Robustness(estimate, min(interval, estimate), first and second)


def _crossing(
    region_at: Callable[[float], Region],
    effect: Effect,
    goal: Goal,
    probes: tuple[float, ...],
    solver: Solver,
) -> tuple[float, bool]:
    """The strength at which the goal's least value falls to 0, and whether that is proven.

    A point that overturns the result at one strength first does so at a lower one, a bracketed
    root in one variable. Solving again there converges from above, as fast as Newton's method.
    """
    from scipy.optimize import brentq

    def lowest(strength: float, by: Solver = "multipliers") -> Optimum:
        return region_at(strength).lowest(effect, goal, by)

    def verdict(strength: float, optimum: Optimum) -> bool:
        if solver == "multipliers" or (solver == "auto" and optimum.proven[0]):
            return bool(optimum.proven[0])
        return bool(lowest(strength, solver).proven[0])

    def along(root_strength: float, point: Array) -> float:
        return float(region_at(root_strength**2).value_at(effect, goal, point)[0])

    # With a bound held fixed, there is confounding even at strength 0.
    at_zero = lowest(0.0)
    if at_zero.value[0] <= 0:
        return 0.0, True
    for strength in probes:
        optimum = lowest(strength)
        if optimum.value[0] <= 0:
            break
    else:
        return 1.0, verdict(strength, optimum)

    for _ in range(_MAX_ROUNDS):
        top, point = np.sqrt(strength), optimum.point
        if optimum.value[0] >= -1e-12 * effect.observed or along(top, point) >= 0:
            return strength, verdict(strength, optimum)
        if along(0.0, point) <= 0:
            return 0.0, True
        root = brentq(along, 0.0, top, args=(point,), xtol=1e-300, rtol=1e-14, disp=False)
        strength, optimum = root**2, lowest(root**2)
        if root >= top * (1 - 1e-13):
            return strength, verdict(strength, optimum)
    return strength, False


def first_crossings(gap: Callable[[Array, Positions], Array], probes: Array) -> Array:
    """For N falling functions, the least argument at which each reaches 0; inf if none does.

    ``gap(arguments, rows)`` is of order 1 at 0 and may be -inf. ``probes`` is (N, L), rising from
    0. The bounds grow with the square root of the argument, so the root is sought on that scale.
    """
    from scipy.optimize.elementwise import find_root

    count = len(probes)
    result = np.full(count, np.inf)
    first = np.full(count, -1)
    rows = np.arange(count)
    for step in range(probes.shape[1]):
        reached = gap(probes[rows, step], rows) <= 0
        first[rows[reached]] = step
        rows = rows[~reached]
        if not len(rows):
            break
    result[first == 0] = 0.0
    rows = np.flatnonzero(first > 0)
    if len(rows):
        low, high = probes[rows, first[rows] - 1], probes[rows, first[rows]]
        found = find_root(
            lambda root, which: np.arctan(gap(root**2, which.astype(np.intp))),
            (np.sqrt(low), np.sqrt(high)),
            args=(rows,),
            tolerances={"xrtol": 1e-9, "xatol": 1e-12},
        )
        # Rounding can undo a bracket whose end is the root itself.
        nearer = np.where(np.abs(found.f_bracket[0]) < np.abs(found.f_bracket[1]), low, high)
        result[rows] = np.where(found.success, found.x**2, nearer)
    return result
