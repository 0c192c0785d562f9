"""Local minima by BFGS from many starts, and bracketed roots by Chandrupatla's method.

Both run many problems in one array. scipy's optimisers take one start at a time, so their overhead
would be nearly all of the cost, and importing them takes longer than a whole analysis.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from functools import partial

import numpy as np

from bksens.linalg import Array, Flags, Positions, apply, dot, norm, outer, slices

# Maps (M, P, d) points, and the problem that each of the M rows belongs to, to (M, P) values.
Function = Callable[[Array, Positions], Array]
_STEP_LENGTHS = np.array([4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])
_DIFFERENCE = 1e-6
_MAX_STEPS = 400
# After 12 iterations, only the 4 best starts of each problem continue.
_FIRST_STEPS, _CONTINUING = 12, 4
# The 4 best of 96 scattered points join the given starts.
_POOL, _POOL_STARTS = 96, 4
_BLOCK_CELLS = 1 << 21
# An argument, and the function's value there.
Point = tuple[float, float]
_MAX_ROOT_STEPS = 200


class Balls:
    """A product of unit balls, and a smooth map onto it that leaves the search unconstrained."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)

    def radii(self, points: Array) -> Array:
        """For each coordinate, the distance of the point from the centre of that ball."""
        flat = points.reshape(-1, points.shape[-1])
        return (np.sqrt(flat**2 @ self._membership) @ self._membership.T).reshape(points.shape)

    def fold(self, angles: Array) -> Array:
        flat = angles.reshape(-1, angles.shape[-1])
        radii = np.sqrt(flat**2 @ self._membership) + 1e-300
        return (flat * ((np.sin(radii) / radii) @ self._membership.T)).reshape(angles.shape)

    def unfold(self, points: Array) -> Array:
        """Angles a little inside the surface, where the slope across it is not zero."""
        radii = np.maximum(self.radii(points), 1e-300)
        return points * np.arcsin(np.minimum(radii, 0.98)) / radii

    def scatter(self, count: int) -> Array:
        """Fixed, well spread points: two thirds on the surfaces, the rest inside."""
        rng = np.random.default_rng(0)
        points = rng.standard_normal((count, len(self._membership)))
        shrink = rng.uniform(size=(count // 3, self._membership.shape[1])) @ self._membership.T
        points /= self.radii(points)
        points[: count // 3] *= shrink
        return points


def multistart(function: Function, sizes: Sequence[int], starts: Array) -> tuple[Array, Array]:
    """The least value found for each problem, and its point. ``starts`` is (N, S, d).

    The best of a fixed scatter of points join the starts, and no result is worse than a start.
    """
    balls = Balls(sizes)
    count, given, dimension = starts.shape
    problems = np.arange(count)

    evaluate = partial(_in_blocks, function)
    pool = np.broadcast_to(balls.scatter(_POOL), (count, _POOL, dimension))
    best = np.argsort(evaluate(pool, problems), axis=1)[:, :_POOL_STARTS]
    starts = np.concatenate([starts, pool[problems[:, None], best]], axis=1)
    angles = _descend(
        lambda angles, rows: evaluate(balls.fold(angles), rows),
        balls.unfold(starts).reshape(-1, dimension),
        given + _POOL_STARTS,
    )
    candidates = np.concatenate([starts, balls.fold(angles).reshape(starts.shape)], axis=1)
    values = evaluate(candidates, problems)
    winner = values.argmin(axis=1)
    return values[problems, winner], candidates[problems, winner]


def _in_blocks(function: Function, points: Array, rows: Positions) -> Array:
    blocks = slices(len(rows), max(1, _BLOCK_CELLS // points[0].size))
    return np.concatenate([function(points[block], rows[block]) for block in blocks])


def best_by_flipping(function: Function, candidates: Array, flips: Array) -> Array:
    """Each problem's best few (N, S, d) candidates, after every change of signs that helps.

    ``flips`` is (F, d), with entries of ±1. Each step takes the one that helps most.
    """
    count, _, dimension = candidates.shape
    problems = np.arange(count)
    best = np.argsort(_in_blocks(function, candidates, problems), axis=1)[:, :_CONTINUING]
    points = candidates[problems[:, None], best].reshape(-1, dimension)
    owners, active = np.repeat(problems, best.shape[1]), np.arange(len(points))
    flips = np.vstack([np.ones(dimension), flips])
    for _ in range(_MAX_STEPS):
        choice = _in_blocks(function, points[active, None] * flips, owners[active]).argmin(axis=1)
        points[active] *= flips[choice]
        if not len(active := active[choice > 0]):
            break
    return points.reshape(count, -1, dimension)


def polish(function: Function, sizes: Sequence[int], start: Array) -> tuple[Array, Array]:
    """The local minimum of each problem near its (N, d) start, and the point there."""
    balls, problems = Balls(sizes), np.arange(len(start))
    angles = _descend(lambda at, rows: function(balls.fold(at), rows), balls.unfold(start), 1)
    candidates = np.stack([start, balls.fold(angles)], axis=1)
    values = function(candidates, problems)
    winner = values.argmin(axis=1)
    return values[problems, winner], candidates[problems, winner]


def _descend(function: Function, angles: Array, per_problem: int) -> Array:
    """Run BFGS from each row of ``angles``. Each problem has ``per_problem`` rows in turn."""
    count, dimension = angles.shape
    identity = np.eye(dimension)
    offsets = _DIFFERENCE * np.concatenate([identity, -identity])

    def slope_at(rows: Positions) -> Array:
        values = function(angles[rows, None] + offsets, rows // per_problem)
        with np.errstate(invalid="ignore"):
            slope = (values[:, :dimension] - values[:, dimension:]) / (2 * _DIFFERENCE)
        return np.where(np.isfinite(slope), slope, 0.0)

    rows = np.arange(count)
    values = function(angles[:, None], rows // per_problem)[:, 0]
    slope = slope_at(rows)
    inverse: Array = np.zeros((count, dimension, dimension))
    fresh = np.ones(count, bool)
    for iteration in range(_MAX_STEPS):
        inverse[fresh] = identity * (0.3 / (norm(slope[fresh]) + 1e-150))[:, None, None]
        direction = -apply(inverse, slope)
        direction /= np.maximum(norm(direction), 1.0)[:, None]
        moves = _STEP_LENGTHS[:, None] * direction[:, None]
        trials = function(angles[rows, None] + moves, rows // per_problem)
        choice = np.arange(len(rows)), trials.argmin(axis=1)
        with np.errstate(invalid="ignore"):
            gained = values[rows] - trials[choice] > 1e-14 * np.abs(values[rows])
        move = moves[choice] * gained[:, None]
        angles[rows] += move
        values[rows[gained]] = trials[choice][gained]

        # A start that stalls gets one more try, straight downhill.
        going = gained | ~fresh
        if iteration == _FIRST_STEPS:
            ranks = values.reshape(-1, per_problem).argsort(axis=1).argsort(axis=1)
            going &= ranks.ravel()[rows] < _CONTINUING
        if not going.any():
            break
        rows, move, old_slope = rows[going], move[going], slope[going]
        slope = slope_at(rows)
        inverse = _update(inverse[going], move, slope - old_slope, fresh[going])
        fresh = ~gained[going]
    return angles


def _update(inverse: Array, move: Array, change: Array, fresh: Flags) -> Array:
    """The BFGS update of the inverse Hessians, skipped where the curvature is not positive."""
    curvature = dot(move, change)
    usable = curvature > 1e-10 * norm(move) * norm(change)
    first = usable & fresh
    size = curvature[first] / dot(change[first], change[first])
    inverse[first] = np.eye(move.shape[1]) * size[:, None, None]
    weight = (usable / np.where(usable, curvature, 1.0))[:, None]
    bent = apply(inverse, change) * weight
    cross = move[:, :, None] * bent[:, None, :]
    stretch = (1 + dot(change, bent))[:, None] * weight
    return inverse + stretch[..., None] * outer(move) - cross - cross.swapaxes(1, 2)


def _chandrupatla(low: Point, high: Point, tolerance: float) -> Generator[float, float, float]:
    """Yield each argument to try, take its value, and return the root to a relative tolerance."""
    (newest, at_newest), (other, at_other), share = low, high, 0.5
    for _ in range(_MAX_ROOT_STEPS):
        best, at_best = min((newest, at_newest), (other, at_other), key=lambda p: abs(p[1]))
        margin = (tolerance * abs(best) + 1e-300) / abs(other - newest)
        if at_best == 0 or margin > 0.5:
            break
        trial = newest + min(max(share, margin), 1 - margin) * (other - newest)
        value = yield trial
        if (value > 0) == (at_newest > 0):
            oldest, at_oldest = newest, at_newest
        else:
            oldest, at_oldest, other, at_other = other, at_other, newest, at_newest
        newest, at_newest, share = trial, value, 0.5
        if newest == other:
            return newest
        across = (newest - other) / (oldest - other)
        up = (at_newest - at_other) / (at_oldest - at_other)
        # Interpolate the inverse by a parabola where that is monotone, and otherwise bisect.
        if up**2 < across and (1 - up) ** 2 < 1 - across:
            first = at_oldest / (at_other - at_newest) / (at_other - at_oldest)
            second = at_other / (at_oldest - at_newest) / (at_oldest - at_other)
            share = at_newest * (first + second * (oldest - newest) / (other - newest))
    return best


def root(function: Callable[[float], float], low: Point, high: Point, tolerance: float) -> float:
    """The root between two points whose values differ in sign."""
    steps = _chandrupatla(low, high, tolerance)
    try:
        trial = next(steps)
        while True:
            trial = steps.send(function(trial))
    except StopIteration as done:
        return float(done.value)


def first_crossings(gap: Callable[[Array, Positions], Array], probes: Array) -> Array:
    """For N falling functions, the least argument at which each reaches 0; inf if none does.

    ``gap(arguments, rows)`` is of order 1 at 0 and may be -inf. ``probes`` is (N, L), rising from
    0. The bounds grow with the square root of the argument, so the root is sought on that scale.
    """
    result, rows = np.full(len(probes), np.inf), np.arange(len(probes))
    before: dict[int, Point] = {}
    solving = {}
    for column in probes.T:
        values = np.arctan(gap(column[rows], rows))
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            point = float(np.sqrt(column[row])), value
            if value <= 0 and row in before:
                solving[row] = _chandrupatla(before[row], point, 1e-10)
            elif value <= 0:
                result[row] = 0.0
            before[row] = point
        if not len(rows := rows[values > 0]):
            break
    answers: dict[int, float | None] = dict.fromkeys(solving)
    while True:
        trials = {}
        for row, answer in answers.items():
            try:
                trials[row] = next(solving[row]) if answer is None else solving[row].send(answer)
            except StopIteration as done:
                result[row] = done.value**2
        if not trials:
            return result
        values = np.arctan(gap(np.array(list(trials.values())) ** 2, np.array(list(trials))))
        answers = dict(zip(trials, values.tolist(), strict=True))
