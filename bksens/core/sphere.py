"""Exact minimisation over a unit sphere, for a stack of N problems at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bksens.core.goal import Goal
from bksens.core.linalg import Array, apply, dot, transpose, unit, with_one

_MAX_STEPS = 80


def minimise_quadratic(form: Array) -> Array:
    """The unit e that minimises (1, e)ᵀ form (1, e): the trust-region subproblem."""
    size = np.abs(form[:, 1:]).max(axis=(1, 2))[:, None]
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(form[:, 1:, 1:] / size[..., None])
    slope = apply(transpose(vectors), form[:, 1:, 0] / size)
    gaps = values - values[:, :1]
    # The hard case has no slope along the lowest axis. A trace of one makes it ordinary.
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


def value_at(mean: Array, cov: Array, goal: Goal, point: Array) -> Array:
    w = with_one(point)
    return goal.value(dot(mean, w), np.sqrt(np.maximum(dot(w, apply(cov, w)), 0.0)))


def lowest(
    mean: Array, cov: Array, goal: Goal, start: Array | None = None, steps: int = _MAX_STEPS
) -> tuple[Array, Array]:
    """The goal's least value on the sphere and its point, by Dinkelbach's iteration."""
    # No estimate on the sphere is below this point's, which makes `Goal.form` sound.
    point = unit(-mean[:, 1:])
    value = value_at(mean, cov, goal, point)
    if goal.is_estimate:
        return value, point

    def offer(candidate: Array) -> Array:
        better = (offered := value_at(mean, cov, goal, candidate)) < value
        gain = np.subtract(value, offered, out=np.zeros_like(value), where=better)
        value[better], point[better] = offered[better], candidate[better]
        return gain

    if start is not None:
        offer(start)
    size = 0.0 if goal.ratio else np.abs(mean).max(axis=1)
    for _ in range(steps):
        gain = offer(minimise_quadratic(goal.form(mean, cov, value)))
        if not (gain > 1e-13 * (np.abs(value) + size)).any():
            break
    return value, point
