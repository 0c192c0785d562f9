"""The rows over which natural effects average the outcome's mean, and a summary of them."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from bksens.effects.estimand import Scenario
from bksens.linalg import Array, Positions, matrix_power

# A summary has about this many points, and none stands for fewer rows than the second number.
_POINTS, _FEWEST_ROWS = 256, 8
_NO_VARIANCE = 1e-18


class Rows(NamedTuple):
    """(n, ·) values, and weights that sum to 1."""

    values: Array
    weights: Array


@dataclass(frozen=True)
class Population:
    """What sets each row apart once the exposure and the moderators are stated.

    Attributes
    ----------
    mean, predictor
        The outcome's mean as a function of its linear predictor, and the inverse.
    baseline
        Added to every linear predictor, where the model has no constant of its own.
    discrete, ends
        The columns of each binary or categorical mediator; and (2, p), the values that they take.
    slopes
        (1 + p, k) on the System's columns: the outcome's, then each mediator's. A discrete
        mediator's are those of a logistic regression.
    averaged
        The System's covariates, such as ``w:x``, that hold a moderator and something else.
    rows
        The columns are the parts of those 1 + p predictions that no stated value changes, with a
        continuous mediator's residual; then the discrete mediators' residuals; then what
        multiplies the moderators in ``averaged``. None once the rows are removed.
    points
        The same columns for a `summary` of the rows, on which the replicates are averaged.
    known
        The sample's averages that have been asked for, which outlast the rows.
    """

    mean: Callable[[Array], Array]
    predictor: Callable[[Array], Array]
    baseline: float
    discrete: tuple[tuple[int, ...], ...]
    ends: Array
    slopes: Array
    averaged: list[int]
    rows: Rows | None
    points: Rows
    known: dict[Hashable, float] = field(default_factory=dict)

    @property
    def dummies(self) -> list[int]:
        return [j for columns in self.discrete for j in columns]

    def deviations(self, rows: Rows, scenario: Scenario) -> Array:
        """(n, 1 + p): each row's predictions, less those of the scenario itself."""
        size, columns = len(self.slopes), self.averaged
        on_others = self.slopes[:, columns] * scenario.multipliers[columns]
        deviations = (
            rows.values[:, :size] + rows.values[:, size + len(self.dummies) :] @ on_others.T
        )
        for j, on_earlier in enumerate(self.slopes[1:] @ scenario.slopes, 1):
            if on_earlier.any():
                deviations[:, j] += deviations[:, 1:] @ on_earlier
        return deviations

    def shares(self, rows: Rows, deviations: Array, scenario: Scenario) -> dict[int, Array]:
        """Each dummy, moved by the change in its probability. It may then lie outside 0 to 1."""
        indices, size = self.slopes[1:] @ np.nan_to_num(scenario.constant), len(self.slopes)
        return {
            j: rows.values[:, size + place] + expit(deviations[:, 1 + j] + indices[j])
            for place, j in enumerate(self.dummies)
        }

    def without_rows(self) -> Population:
        return replace(self, rows=None, known=dict(self.known))


def expit(index: Array) -> Array:
    return 1 / (1 + np.exp(-np.maximum(index, -700.0)))


def summary(rows: Rows, units: Array) -> Rows:
    """A few hundred points that have the mean and covariance of each of some groups of like rows.

    ``units`` put the columns on one scale. A smooth function's mean over the points is right to
    the third order in the groups' size, and no point is a row.
    """
    values, width = rows.values / units, len(units)
    signs = _balanced_signs(width)
    points, weights = [], []
    for group in _groups(values, rows.weights, max(2, _POINTS // len(signs))):
        own = rows.weights[group]
        centre = own @ values[group] / own.sum()
        centred = values[group] - centre
        points.append(centre + signs @ matrix_power(centred.T * own @ centred / own.sum(), 0.5))
        weights.append(np.full(len(signs), own.sum() / len(signs)))
    return Rows(np.vstack(points) * units, np.concatenate(weights))


def _balanced_signs(width: int) -> Array:
    """Rows of ±1 with means of 0 and the identity as their covariance, from Hadamard's matrix."""
    matrix = np.ones((1, 1))
    while len(matrix) < width:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    # Without these flips, one row would lie far out along the sum of many like mediators.
    matrix = matrix[:, :width] * np.random.default_rng(0).choice([-1.0, 1.0], width)
    return np.vstack([matrix, -matrix])


def _groups(values: Array, weights: Array, most: int) -> list[Positions]:
    """Split the group of most variance at a column's mean, which no order of the rows changes."""
    numbers, waiting, final = count(), list[tuple[float, int, Positions, Positions]](), []

    def add(group: Positions) -> None:
        centred = values[group] - weights[group] @ values[group] / weights[group].sum()
        squares, above = weights[group] @ centred**2, (centred > 0).sum(axis=0)
        squares[np.minimum(above, len(group) - above) < _FEWEST_ROWS] = 0.0
        if squares.max() <= _NO_VARIANCE:
            final.append(group)
            return
        upper = centred[:, squares.argmax()] > 0
        heapq.heappush(waiting, (-squares.max(), next(numbers), group[upper], group[~upper]))

    add(np.arange(len(values)))
    while waiting and len(waiting) + len(final) < most:
        for half in heapq.heappop(waiting)[2:]:
            add(half)
    return final + [np.r_[upper, lower] for _, _, upper, lower in waiting]
