"""The least value on a product of balls: a few steps from many starts, then many from the best."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bksens.bounds.descent import BFGS, Function, Problems, in_blocks, newton
from bksens.linalg import Array

_EVERY_LENGTH = np.array([4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])
_FEW_LENGTHS = np.array([3.0, 1.0, 0.3])
_MAX_STEPS = 400
# Without a gradient, a Hessian is worth its differences up to this many dimensions.
_FEW_DIMENSIONS = 16
_FLIPPED = 4
# The 4 best of 96 scattered points join the given starts.
_POOL, _POOL_STARTS = 96, 4


class Plan(NamedTuple):
    """How hard to search.

    Attributes
    ----------
    kept
        After so many steps of BFGS, only so many of each problem's starts go on.
    lengths
        The multiples of each of those steps that are tried.
    newton_steps, bfgs_steps
        The most steps from the last starts. BFGS takes over where Newton's method stalls at a kink.
    tolerance
        A gain that is too small to go on for, as a share of the effect.
    """

    kept: Mapping[int, int]
    lengths: Array = _FEW_LENGTHS
    newton_steps: int = 30
    bfgs_steps: int = _MAX_STEPS
    tolerance: float = 0.0


EVERY_START = Plan({12: 4}, _EVERY_LENGTH, newton_steps=0)
# For an estimate, whose starts soon show where they lead. With 4 left, 1 search in 200 was beaten.
THINNING = Plan({2: 64, 4: 32, 8: 8}, tolerance=1e-10)


def multistart(problems: Problems, starts: Array, plan: Plan = EVERY_START) -> tuple[Array, Array]:
    """The least value found for each problem, and its point. ``starts`` is (N, S, d).

    The best of a fixed scatter of points join the starts, and no result is worse than a start.
    """
    balls, (count, given, dimension) = problems.balls, starts.shape
    each = np.arange(count)
    pool = np.broadcast_to(balls.scatter(_POOL), (count, _POOL, dimension))
    candidates = np.concatenate([starts, pool], axis=1)
    values = in_blocks(problems.function, candidates, each)
    if 0 in plan.kept:
        chosen = np.argsort(values, axis=1)[:, : plan.kept[0]]
    else:
        best = given + np.argsort(values[:, given:], axis=1)[:, :_POOL_STARTS]
        chosen = np.hstack([np.tile(np.arange(given), (count, 1)), best])
    angles = _thinned(problems, balls.unfold(candidates[each[:, None], chosen]), plan)
    return _settled(problems, problems, angles, candidates[each, values.argmin(axis=1)], plan)


def polish(
    problems: Problems, start: Array, plan: Plan = EVERY_START, rough: Problems | None = None
) -> tuple[Array, Array]:
    """The local minimum of each problem near its (N, d) start, and the point there.

    ``rough`` has cheaper functions of nearly the same curvature.
    """
    angles = problems.balls.unfold(start)[:, None]
    return _settled(problems, rough or problems, angles, start, plan)


def _thinned(problems: Problems, starts: Array, plan: Plan) -> Array:
    """A few steps from (N, S, d) angles, with ever fewer of them. Returns each problem's best."""
    count, per_problem, dimension = starts.shape
    angles, owners = starts.reshape(-1, dimension), np.repeat(np.arange(count), per_problem)
    descent, last = BFGS(problems, angles, owners, np.arange(len(angles))), max(plan.kept)
    for step in range(1, last + 1):
        descent.step(plan.lengths)
        if step in plan.kept:
            ranks = descent.values.reshape(count, per_problem).argsort(axis=1).argsort(axis=1)
            descent.keep(ranks.ravel()[descent.rows] < plan.kept[step])
    best = descent.values.reshape(count, per_problem).argsort(axis=1)[:, : plan.kept[last], None]
    return np.take_along_axis(angles.reshape(starts.shape), best, axis=1)


def _settled(
    problems: Problems, rough: Problems, angles: Array, start: Array, plan: Plan
) -> tuple[Array, Array]:
    """The best of the local minima near (N, S, d) angles, or else the (N, d) start."""
    count, per_problem, dimension = angles.shape
    each, angles = np.arange(count), angles.reshape(-1, dimension).copy()
    has_hessians = problems.with_gradient is not None or dimension <= _FEW_DIMENSIONS
    unsettled = newton(problems, rough, angles, per_problem, plan.newton_steps * has_hessians)
    descent = BFGS(problems, angles, np.repeat(each, per_problem), unsettled)
    for _ in range(plan.bfgs_steps):
        if not descent.step(_EVERY_LENGTH):
            break
    found = problems.balls.fold(angles).reshape(count, per_problem, dimension)
    candidates = np.concatenate([start[:, None], found], axis=1)
    values = in_blocks(problems.function, candidates, each)
    winner = values.argmin(axis=1)
    return values[each, winner], candidates[each, winner]


def best_by_flipping(function: Function, candidates: Array, flips: Array) -> Array:
    """Each problem's best few (N, S, d) candidates, after every change of signs that helps.

    ``flips`` is (F, d), with entries of ±1. Each step takes the one that helps most.
    """
    count, _, dimension = candidates.shape
    problems = np.arange(count)
    best = np.argsort(in_blocks(function, candidates, problems), axis=1)[:, :_FLIPPED]
    points = candidates[problems[:, None], best].reshape(-1, dimension)
    owners, active = np.repeat(problems, best.shape[1]), np.arange(len(points))
    flips = np.vstack([np.ones(dimension), flips])
    for _ in range(_MAX_STEPS):
        choice = in_blocks(function, points[active, None] * flips, owners[active]).argmin(axis=1)
        points[active] *= flips[choice]
        if not len(active := active[choice > 0]):
            break
    return points.reshape(count, -1, dimension)
