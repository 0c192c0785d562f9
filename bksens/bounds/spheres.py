"""Exact minima of an effect that is linear in one unit vector, or bilinear in two.

On one sphere, Dinkelbach's iteration solves a trust-region subproblem at each step. On two, that
step is taken in each vector by turns.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bksens.bounds import proof
from bksens.bounds.proof import Lift
from bksens.bounds.region import Objective, Optimum, Region, Solver
from bksens.effects.reduced import ReducedEffect
from bksens.linalg import Array, apply, dot, transpose, unit, with_one

_MAX_STEPS = 80
_MAX_ROUNDS = 60
_LONGER_STEPS = np.r_[0.0, 1.4 ** np.arange(-3, 22)]
# Past this many dimensions, the form in every product xᵢzⱼ is too large to test, and a relaxation
# of the small form is slow.
_LARGE_DIMENSION = 21
# Up to this many, a relaxation in every product is quick too.
_SMALL_FULL_DIMENSION = 4


def minimize_quadratic(form: Array) -> Array:
    """The unit e that minimises (1, e)ᵀ form (1, e): the trust-region subproblem."""
    size = np.abs(form[:, 1:]).max(axis=(1, 2))[:, None]
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(form[:, 1:, 1:] / size[..., None])
    slope = apply(transpose(vectors), form[:, 1:, 0] / size)
    gaps = values - values[:, :1]
    # In the hard case the gradient is orthogonal to the least eigenvector, so perturb it.
    slope[:, 0] = np.copysign(np.maximum(np.abs(slope[:, 0]), 1e-20), slope[:, 0])
    shift = (np.abs(slope) - gaps).max(axis=1, keepdims=True)
    for _ in range(_MAX_STEPS):
        # Newton's method on 1/|e| rises to the root and never passes it.
        poles = gaps + shift
        squares = (slope / poles) ** 2
        length2 = squares.sum(axis=1, keepdims=True)
        if length2.max() < 1 + 1e-13:
            break
        shift += length2 * (np.sqrt(length2) - 1) / (squares / poles).sum(axis=1, keepdims=True)
    point = apply(vectors, -slope / poles)
    return point / np.sqrt(length2)


def affine_form(values_at: Callable[[Array], Array], dimension: int) -> tuple[Array, Array]:
    """Read (μ, V) off an effect that is affine on a sphere.

    ``values_at`` maps (P, d) points to (N, P, 1 + r) values, as `Effect.values` gives them.
    """
    axes = np.eye(dimension)
    values = values_at(np.concatenate([axes, -axes]))
    plus, minus = values[:, :dimension], values[:, dimension:]
    table = np.concatenate([plus[:, :1] + minus[:, :1], plus - minus], axis=1) / 2
    return table[..., 0], table[..., 1:] @ transpose(table[..., 1:])


def value_at(mean: Array, cov: Array, objective: Objective, point: Array) -> Array:
    w = with_one(point)
    return objective.value(dot(mean, w), np.sqrt(np.maximum(dot(w, apply(cov, w)), 0.0)))


def minimize_on_sphere(
    mean: Array,
    cov: Array,
    objective: Objective,
    start: Array | None = None,
    steps: int = _MAX_STEPS,
) -> tuple[Array, Array]:
    """The objective's least value on the sphere and its point, by Dinkelbach's iteration."""
    # No estimate on the sphere is below this point's, which makes `Function.form` sound.
    point = unit(-mean[:, 1:])
    value = value_at(mean, cov, objective, point)
    if objective.is_estimate:
        return value, point

    def offer(candidate: Array) -> Array:
        better = (offered := value_at(mean, cov, objective, candidate)) < value
        gain = np.subtract(value, offered, out=np.zeros_like(value), where=better)
        value[better], point[better] = offered[better], candidate[better]
        return gain

    if start is not None:
        offer(start)
    size = 0.0 if objective.ratio else np.abs(mean).max(axis=1)
    for _ in range(steps):
        gain = offer(minimize_quadratic(objective.form(mean, cov, value)))
        if not (gain > 1e-13 * (np.abs(value) + size)).any():
            break
    return value, point


def minimize_bilinear(
    region: Region, effect: ReducedEffect, objective: Objective, solver: Solver, start: Array | None
) -> Optimum:
    """Minimise the objective over a region whose two balls hold x and z."""
    if objective.is_estimate:
        return _minimize_estimate(region, effect, solver)
    if start is None:
        start = _minimize_estimate(region, effect.without_error(), "multipliers").point
    optimum = _alternate(region, effect, objective, start, solver)
    rows = np.flatnonzero(~optimum.proven)
    if len(rows) and objective.purpose != "step":
        # A proof also fails at a mere local optimum, so search from other starts.
        rest = region.take(rows)
        start = rest.search(effect, objective, optimum.point[rows]).point
        optimum.put(rows, _alternate(rest, effect, objective, start, solver))
    rows = np.flatnonzero(~optimum.proven)
    lift = Lift(region.sizes[0], effect.singles_out)
    # A large relaxation can take minutes, so it runs only when asked for.
    small = lift.dimension <= (_SMALL_FULL_DIMENSION if lift.full else _LARGE_DIMENSION)
    if len(rows) and (solver == "sdp" or (solver == "auto" and small)):
        for row in rows[:, None] if _can_prove(lift) else ():
            form = _lifted_form(region.take(row), effect, objective, lift, optimum.value[row])
            weak = proof.weakest_direction(form, lift, *np.hsplit(optimum.point[row], 2))
            optimum.proven[row] = proof.holds_on_two_spheres(form[0], lift, weak[0])
    return optimum


def _minimize_estimate(region: Region, effect: ReducedEffect, solver: Solver) -> Optimum:
    """Given x, the best z is known, and what is left has the shape of a confidence limit in x."""
    lift = Lift(region.sizes[0], effect.singles_out)
    table, dimension = _lifted_table(region, effect, lift)[..., 0], lift.dimension
    mean = table[:, : dimension + 1]
    pull = np.concatenate([table[:, None, lift.z], lift.bilinear(table[:, lift.products])], axis=1)
    cov, objective = pull @ transpose(pull), Objective(1.0)
    value, x = minimize_on_sphere(mean, cov, objective)
    z = unit(-(with_one(x)[:, None] @ pull)[:, 0])
    # Where a slope can just reach 0, the form's two squares cancel and leave only rounding error.
    rounding = 1e-13 * cov.max(axis=(1, 2))
    proven = proof.on_sphere(objective.form(mean, cov, value), x, solver, rounding=rounding)
    point = np.concatenate([x, z], axis=1)
    return Optimum(region.value_at(effect, Objective(), point), point, proven)


def _alternate(
    region: Region, effect: ReducedEffect, objective: Objective, start: Array, solver: Solver
) -> Optimum:
    """Take the exact step in x and in z by turns, then try the multipliers."""
    dimension = region.sizes[0]
    halves = slice(0, dimension), slice(dimension, None)
    point = np.concatenate([unit(start[:, half]) for half in halves], axis=1)
    value = region.value_at(effect, objective, point)
    rows = np.arange(len(region))
    for round_ in range(_MAX_ROUNDS):
        before, active, origin = value[rows], region.take(rows), point[rows]
        for half in halves:
            side = _with_other_half_fixed(active, effect, point[rows], half)
            mean, cov = affine_form(side, dimension)
            value[rows], point[rows, half] = minimize_on_sphere(
                mean, cov, objective, point[rows, half], 1
            )
        if round_ % 3 == 2:
            value[rows], point[rows] = _extrapolated(active, effect, objective, origin, point[rows])
        size = np.abs(before) + (0.0 if objective.ratio else abs(effect.observed))
        rows = rows[before - value[rows] > 1e-13 * size]
        if not len(rows):
            break
    lift = Lift(dimension, effect.singles_out)
    proven = np.zeros(len(region), bool)
    if solver != "sdp" and _can_prove(lift):
        form = _lifted_form(region, effect, objective, lift, value)
        proven = proof.on_two_spheres(form, lift, point[:, halves[0]], point[:, halves[1]])
    return Optimum(value, point, proven)


def _extrapolated(
    region: Region, effect: ReducedEffect, objective: Objective, origin: Array, point: Array
) -> tuple[Array, Array]:
    """Extrapolate the last step, since alternating minimisation is slow in a flat valley."""
    ahead = point[:, None] + _LONGER_STEPS[:, None] * (point - origin)[:, None]
    ahead = np.concatenate([unit(half) for half in np.split(ahead, 2, axis=-1)], axis=-1)
    values = objective.value(*effect.at(region.phi(effect, ahead)))
    best = np.arange(len(point)), values.argmin(axis=1)
    return values[best], ahead[best]


def _can_prove(lift: Lift) -> bool:
    return not lift.full or lift.dimension <= _LARGE_DIMENSION


def _with_other_half_fixed(
    region: Region, effect: ReducedEffect, point: Array, half: slice
) -> Callable[[Array], Array]:
    def values_at(directions: Array) -> Array:
        points = np.repeat(point[:, None], len(directions), axis=1)
        points[..., half] = directions
        return effect.values(region.phi(effect, points))

    return values_at


def _lifted_table(region: Region, effect: ReducedEffect, lift: Lift) -> Array:
    """(N, size of w, 1 + r): the effect's values for each lifted coordinate."""
    pairs_x, pairs_z = lift.pairs()
    axes = np.eye(2 * lift.dimension)
    points = np.concatenate([0 * axes[:1], axes, np.hstack([pairs_x, pairs_z])])
    phi = region.phi(effect, np.broadcast_to(points, (len(region), *points.shape)))
    table = effect.values(phi)
    table[:, 1:] -= table[:, :1]
    table[:, lift.products] -= pairs_x @ table[:, lift.x] + pairs_z @ table[:, lift.z]
    return table


def _lifted_form(
    region: Region, effect: ReducedEffect, objective: Objective, lift: Lift, level: Array
) -> Array:
    table = _lifted_table(region, effect, lift)
    return objective.form(table[..., 0], table[..., 1:] @ transpose(table[..., 1:]), level)
