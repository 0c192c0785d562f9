"""Steps downhill on a product of balls, by BFGS and by Newton's method.

Many problems run in one array. scipy's optimisers take one start at a time, so their overhead would
be nearly all of the cost, and importing them takes longer than a whole analysis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.linalg import Array, Flags, Positions, apply, dot, norm, slices, transpose

# Maps (M, P, d) points, and the problem that each of the M rows belongs to, to (M, P) values.
Function = Callable[[Array, Positions], Array]
# The same, with the (M, P, d) gradients.
WithGradient = Callable[[Array, Positions], tuple[Array, Array]]
_DIFFERENCE, _SECOND_DIFFERENCE = 1e-6, 1e-4
# Newton's method gives up at the most damping.
_LEAST_DAMPING, _MOST_DAMPING = 0.05, 200.0
_BLOCK_CELLS = 1 << 21
# No search starts further from the centre of a ball than this.
NEAR_SURFACE = 0.98


class Balls:
    """A product of unit balls, and a smooth map onto it that leaves the search unconstrained."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
        self._together = self._membership @ self._membership.T

    def radii(self, points: Array) -> Array:
        """For each coordinate, the distance of the point from the centre of that ball."""
        flat = points.reshape(-1, points.shape[-1])
        return (np.sqrt(flat**2 @ self._membership) @ self._membership.T).reshape(points.shape)

    def fold(self, angles: Array) -> Array:
        flat = angles.reshape(-1, angles.shape[-1])
        radii = np.sqrt(flat**2 @ self._membership) + 1e-300
        return (flat * ((np.sin(radii) / radii) @ self._membership.T)).reshape(angles.shape)

    def folded(self, angles: Array) -> tuple[Array, Callable[[Array], Array]]:
        """`fold`, and a function that turns a gradient at its points into one in the angles."""
        radii = self.radii(angles) + 1e-100
        ratios = np.sin(radii) / radii

        def in_angles(gradient: Array) -> Array:
            along = (gradient * angles) @ self._together
            return ratios * gradient + (np.cos(radii) - ratios) / radii**2 * along * angles

        return angles * ratios, in_angles

    def unfold(self, points: Array) -> Array:
        """Angles a little inside the surface, where the slope across it is not zero."""
        radii = np.maximum(self.radii(points), 1e-300)
        return points * np.arcsin(np.minimum(radii, NEAR_SURFACE)) / radii

    def scatter(self, count: int) -> Array:
        """Fixed, well spread points: two thirds on the surfaces, the rest inside."""
        rng = np.random.default_rng(0)
        points = rng.standard_normal((count, len(self._membership)))
        shrink = rng.uniform(size=(count // 3, self._membership.shape[1])) @ self._membership.T
        points /= self.radii(points)
        points[: count // 3] *= shrink
        return points


@dataclass(frozen=True)
class Problems:
    """Functions to minimise, each on a product of unit balls of these ``sizes``.

    Attributes
    ----------
    with_gradient
        None leaves the gradients to finite differences.
    tolerance
        A gain that is too small to go on for. By default that is a rounding error in the value.
    """

    function: Function
    sizes: Sequence[int]
    with_gradient: WithGradient | None = None
    tolerance: float = 0.0

    @cached_property
    def balls(self) -> Balls:
        return Balls(self.sizes)

    def negligible(self, values: Array) -> Array:
        return self.tolerance + 1e-14 * np.abs(values)

    def at(self, angles: Array, rows: Positions) -> Array:
        return in_blocks(self.function, self.balls.fold(angles), rows)

    def slopes(self, angles: Array, rows: Positions) -> tuple[Array, Array]:
        """The values at (M, P, d) angles, and the gradients in those angles."""
        values: Array
        slopes: Array
        with np.errstate(invalid="ignore"):
            if self.with_gradient is None:
                dimension = angles.shape[-1]
                offsets = _DIFFERENCE * np.vstack([_axes(dimension), -np.eye(dimension)])
                around = (angles[:, :, None] + offsets).reshape(len(rows), -1, dimension)
                found = self.at(around, rows).reshape(*angles.shape[:2], -1)
                values, up, down = np.split(found, [1, 1 + dimension], axis=-1)
                values, slopes = values[..., 0], (up - down) / (2 * _DIFFERENCE)
            else:
                points, in_angles = self.balls.folded(angles)
                values, slopes = self.with_gradient(points, rows)
                slopes = in_angles(slopes)
        return values, np.where(np.isfinite(slopes), slopes, 0.0)


def _axes(dimension: int) -> Array:
    """The origin, then each axis."""
    return np.eye(dimension + 1, dimension, -1)


def in_blocks(function: Function, points: Array, rows: Positions) -> Array:
    blocks = slices(len(rows), max(1, _BLOCK_CELLS // points[0].size))
    if len(blocks) == 1:
        return function(points, rows)
    return np.concatenate([function(points[block], rows[block]) for block in blocks])


class BFGS:
    """From some ``rows`` of (M, d) angles, which it moves. ``owners`` are their problems."""

    def __init__(
        self, problems: Problems, angles: Array, owners: Positions, rows: Positions
    ) -> None:
        self.problems, self.angles, self.owners, self.rows = problems, angles, owners, rows
        self.values = np.full(len(angles), np.inf)
        self._slope: Array = np.zeros((len(rows), angles.shape[1]))
        self._move: Array = self._slope
        self._inverse: Array = np.zeros((len(rows), angles.shape[1], angles.shape[1]))
        # Whether the last step went straight downhill, and whether the next has to.
        self._was_fresh, self._fresh = np.ones((2, len(rows)), bool)

    def keep(self, which: Flags) -> None:
        for name in ("rows", "_slope", "_move", "_inverse", "_was_fresh", "_fresh"):
            setattr(self, name, getattr(self, name)[which])

    def step(self, lengths: Array) -> bool:
        """Try each length along the next direction. Returns whether any row goes on."""
        rows, fresh = self.rows, self._fresh
        if not len(rows):
            return False
        angles, owners = self.angles[rows, None], self.owners[rows]
        values, slope = (each[:, 0] for each in self.problems.slopes(angles, owners))
        if not fresh.all():
            self._inverse = _update(self._inverse, self._move, slope - self._slope, self._was_fresh)
        if fresh.any():
            size = 0.3 / (norm(slope[fresh]) + 1e-150)
            self._inverse[fresh] = np.eye(slope.shape[1]) * size[:, None, None]
        direction = -apply(self._inverse, slope)
        direction /= np.maximum(norm(direction), 1.0)[:, None]
        moves = lengths[:, None] * direction[:, None]
        trials = self.problems.at(angles + moves, owners)
        choice = np.arange(len(rows)), trials.argmin(axis=1)
        with np.errstate(invalid="ignore"):
            gained = values - trials[choice] > self.problems.negligible(values)
        self._slope, self._move = slope, moves[choice] * gained[:, None]
        self.angles[rows] += self._move
        self.values[rows] = np.where(gained, trials[choice], values)
        # A start that stalls gets one more try, straight downhill.
        self._was_fresh, self._fresh = fresh, ~gained
        if not (going := gained | ~fresh).all():
            self.keep(going)
        return bool(going.any())


def newton(
    problems: Problems, rough: Problems, angles: Array, per_problem: int, steps: int
) -> Positions:
    """Move (M, d) angles by damped Newton steps. Returns the rows that reached no minimum.

    Each problem has ``per_problem`` rows in turn. The Hessians are those of ``rough``.
    """
    count, dimension = angles.shape
    offsets = _SECOND_DIFFERENCE * _axes(dimension)
    values, damping = np.full(count, np.inf), np.full(count, 1.0)
    # Each Hessian's eigenvectors and eigenvalues, and the gradient along the first.
    axes = np.zeros((count, dimension, dimension))
    curvatures, slopes = np.ones((2, count, dimension))
    rows, trial, is_done = np.arange(count), angles.copy(), np.zeros(count, bool)
    for _ in range(steps):
        value, slope = rough.slopes(trial[:, None] + offsets, rows // per_problem)
        hessian = (slope[:, 1:] - slope[:, :1]) / _SECOND_DIFFERENCE
        if rough is not problems:
            value, slope = problems.slopes(trial[:, None], rows // per_problem)
        gained = value[:, 0] < values[rows]
        moved, hessian = rows[gained], hessian[gained]
        angles[moved], values[moved] = trial[gained], value[gained, 0]
        curvatures[moved], axes[moved] = np.linalg.eigh((hessian + transpose(hessian)) / 2)
        slopes[moved] = apply(transpose(axes[moved]), slope[gained, 0])
        # The damping shrinks with the gradient, which keeps the convergence quadratic.
        damping[rows] = np.where(
            gained, np.maximum(damping[rows] / 3, _LEAST_DAMPING), damping[rows] * 6
        )
        slope, bent = slopes[rows], np.abs(curvatures[rows])
        steepness = norm(slope)[:, None] + 1e-300
        expected = dot(slope, slope / (bent + steepness)) / 2
        move = -apply(axes[rows], slope / (bent + damping[rows, None] * steepness))
        done = expected <= problems.negligible(values[rows])
        angles[rows[done]] += move[done]
        # Of a problem's starts, only the lowest needs all its digits.
        behind = values[rows] - values.reshape(-1, per_problem).min(axis=1)[rows // per_problem]
        done |= (behind > 0) & (expected <= 1e-3 * behind + 1e2 * problems.tolerance)
        is_done[rows], going = done, ~done & (damping[rows] < _MOST_DAMPING)
        if not going.any():
            break
        rows = rows[going]
        trial = angles[rows] + move[going]
    return np.flatnonzero(~is_done)


def _update(inverse: Array, move: Array, change: Array, fresh: Flags) -> Array:
    """The BFGS update of the inverse Hessians, skipped where the curvature is not positive."""
    curvature = dot(move, change)
    usable = curvature > 1e-10 * norm(move) * norm(change)
    if (first := usable & fresh).any():
        size = curvature[first] / dot(change[first], change[first])
        inverse[first] = np.eye(move.shape[1]) * size[:, None, None]
    weight = (usable / np.where(usable, curvature, 1.0))[:, None]
    bent = apply(inverse, change) * weight
    half = (1 + dot(change, bent))[:, None] * weight / 2 * move - bent
    inverse += np.stack([move, half], axis=-1) @ np.stack([half, move], axis=-2)
    return inverse
