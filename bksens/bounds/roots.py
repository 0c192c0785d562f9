"""Bracketed roots by Chandrupatla's method, of one function or of many in step.

Importing scipy's root finders takes longer than a whole analysis.
"""

from __future__ import annotations

from collections.abc import Callable, Generator

import numpy as np

from bksens.linalg import Array, Positions

# An argument, and the function's value there.
Point = tuple[float, float]
# How far some rows are from their nulls, at an argument for each.
Gap = Callable[[Array, Positions], Array]
_MAX_ROOT_STEPS = 200


def _chandrupatla(low: Point, high: Point, tolerance: float) -> Generator[float, float, float]:
    """Yield each argument to try, take its value, and return the root to a relative tolerance."""
    (newest, at_newest), (other, at_other) = low, high
    # The first step is the secant's, unless one end has no finite value.
    share = at_newest / (at_newest - at_other) if 0 < abs(at_newest - at_other) < np.inf else 0.5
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


def first_crossings(gap: Gap, probes: Array, tolerance: float = 1e-10) -> Array:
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
                solving[row] = _chandrupatla(before[row], point, tolerance)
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


def confirmed_crossings(quick: Gap, thorough: Gap, probes: Array, margin: float = 1e-6) -> Array:
    """The roots of ``quick``, solved again where ``thorough`` is below 0 just before them."""
    roots = first_crossings(quick, probes, 1e-8)
    crossing = np.flatnonzero((roots > 0) & np.isfinite(roots))
    late = (
        crossing[thorough((1 - margin) * roots[crossing], crossing) <= 0]
        if len(crossing)
        else crossing
    )
    if len(late):
        before = np.outer(roots[late], [0.0, 1 - margin])
        roots[late] = first_crossings(lambda k, some: thorough(k, late[some]), before)
    return roots
