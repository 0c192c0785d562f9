"""What every set of confounders offers to the analyses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bksens.core import search
from bksens.core.effect import Effect
from bksens.core.goal import ESTIMATE, Goal, Optimum, Solver
from bksens.core.linalg import Array, Flags, Positions, unit


@dataclass(frozen=True)
class Region(ABC):
    """N sets of confounders, each the image of a product of unit balls.

    ``bounds`` is (N, ·); each kind of region says what it bounds.
    """

    bounds: Array

    def __len__(self) -> int:
        return len(self.bounds)

    def take(self, rows: Positions) -> Self:
        return replace(self, bounds=self.bounds[rows])

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The dimension of each ball."""

    @abstractmethod
    def phi(self, points: Array) -> Array:
        """The confounding at (N, P, d) points, as (N, P, 1 + 2p)."""

    @abstractmethod
    def starts(self, effect: Effect) -> Array:
        """(S, d) or (N, S, d) points from which to search."""

    def unbounded(self, effect: Effect) -> Flags:
        """Where the effect's bias has no bound."""
        return np.zeros(len(self), bool)

    def lowest(self, effect: Effect, goal: Goal, solver: Solver = "auto") -> Optimum:
        """The goal's least value in each region. A ratio needs a positive estimate throughout."""
        if goal.is_estimate:
            effect = effect.without_error()
        optimum = Optimum.blank(len(self), sum(self.sizes))
        rows = np.flatnonzero(~self.unbounded(effect))
        if len(rows):
            optimum.put(rows, self.take(rows).solve(effect, goal, solver))
        return optimum

    def solve(self, effect: Effect, goal: Goal, solver: Solver) -> Optimum:
        """`lowest` where it is finite. A region with an exact method puts it here."""
        if goal.is_estimate:
            return self.search(effect, goal)
        return self.search(effect, goal, self.lowest(effect, ESTIMATE, solver).point)

    def search(self, effect: Effect, goal: Goal, start: Array | None = None) -> Optimum:
        """A local search, with one more (N, d) start if given. It proves nothing."""

        def objective(points: Array, rows: Positions) -> Array:
            return goal.value(*effect.at(self.take(rows).phi(points)))

        value, point = search.minimise(objective, self.sizes, self.all_starts([effect], start))
        return Optimum(value, point, np.zeros(len(self), bool))

    def all_starts(self, effects: list[Effect], extra: Array | None = None) -> Array:
        """(N, S, d): the starts of each effect, and one more (N, d) if given."""
        sets = [self.starts(effect) for effect in effects]
        sets += [] if extra is None else [extra[:, None]]
        return np.concatenate([np.broadcast_to(s, (len(self), *s.shape[-2:])) for s in sets], 1)

    def value_at(self, effect: Effect, goal: Goal, point: Array) -> Array:
        """The goal at one (N, d) point of each region."""
        return goal.value(*effect.at(self.phi(point[:, None])[:, 0]))


def leading_directions(effect: Effect) -> Array:
    """Unit directions of the mediators along which confounding moves the effect most."""
    slopes = [unit(slope) for slope in effect.directions() if slope.any()]
    if len(slopes) == 2 and effect.n_mediators > 1:
        slopes += [unit(slopes[0] + slopes[1]), unit(slopes[0] - slopes[1])]
    elif len(slopes) != 1:
        slopes = [unit(np.ones(effect.n_mediators))]
    return np.array(slopes)


def sign_patterns(directions: Array) -> Array:
    """Points (±1, ±direction, 1) for one confounder: (..., D, p) gives (..., 4D, p + 2).

    Negating a confounder changes nothing, so these are all of its sign patterns.
    """
    ones = np.ones((*directions.shape[:-1], 1))
    patterns = [np.concatenate([a * ones, m * directions, ones], -1) for a, m in _SIGNS]
    return np.concatenate(patterns, axis=-2)


_SIGNS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
