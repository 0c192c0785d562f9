"""A set of admissible confounders, and the worst estimate, t and confidence limits over it.

Each is the minimum of an objective: ``estimate − critical × error``, or ``estimate / error``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from bksens.bounds import search
from bksens.bounds.descent import Problems
from bksens.effects.confounders import Confounders
from bksens.effects.effect import Effect, sign_of, t_statistic
from bksens.linalg import Array, Flags, Positions, outer, slices

# Where a proof comes from. "auto" tries the multipliers, then the semidefinite relaxation.
Solver = Literal["auto", "multipliers", "sdp"]
# What a search is for: a bound; a confounder that a percentile is to try; or a step on the way to a
# root, which another search confirms. The last two need fewer digits.
Purpose = Literal["bound", "candidate", "step"]
_ROUNDING = 1e-14
_SIGNS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True)
class Objective:
    """The lower limit ``estimate − critical × error``, or with ``ratio`` the t statistic."""

    critical: float = 0.0
    ratio: bool = False
    purpose: Purpose = "bound"

    @property
    def is_estimate(self) -> bool:
        return self.critical == 0 and not self.ratio

    def as_step(self) -> Objective:
        return replace(self, purpose="step")

    def value(self, estimate: Array, error: Array) -> Array:
        return t_statistic(estimate, error) if self.ratio else estimate - self.critical * error

    def derivatives(self, estimate: Array, error: Array) -> tuple[Array | float, Array | float]:
        """Those of `value`, in the estimate and in the error."""
        if not self.ratio:
            return 1.0, -self.critical
        return t_statistic(np.ones(1), error), -t_statistic(estimate, error**2)

    def form(self, mean: Array, cov: Array, level: Array) -> Array:
        """The quadratic form in w = (1, …) that is non-negative where this is above a level.

        The estimate is ``mean·w`` and its variance ``wᵀ cov w``. Squaring is sound only while the
        estimate stays above the level (above 0, for a ratio), which the callers see to.
        """
        # With no bias the form is 0 up to rounding, so a small margin keeps it non-negative.
        shifted = mean.copy()
        shifted[:, 0] += _ROUNDING * np.abs(mean[:, 0])
        if self.ratio:
            # With very few replicates, a point can have no error at all.
            return outer(shifted) - np.minimum(level, 1e50)[:, None, None] ** 2 * cov
        shifted[:, 0] -= level - _ROUNDING * np.abs(level)
        if not self.is_estimate:
            return outer(shifted) - self.critical**2 * cov
        form = np.zeros_like(cov)
        form[:, 0] += shifted
        form[:, :, 0] += shifted
        return form


ESTIMATE = Objective()
T_STATISTIC = Objective(ratio=True)


@dataclass(frozen=True)
class Optimum:
    """For each of N regions: the least value, its (N, d) coordinates, and whether it is proven."""

    value: Array
    point: Array
    proven: Flags

    @classmethod
    def blank(cls, count: int, dimension: int) -> Optimum:
        """Infinite values, to be filled in with `put`."""
        return cls(np.full(count, -np.inf), np.zeros((count, dimension)), np.ones(count, bool))

    def put(self, rows: Positions, part: Optimum) -> None:
        self.value[rows], self.point[rows], self.proven[rows] = part.value, part.point, part.proven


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

    def for_rows(self, rows: Positions) -> Self:
        """`take`, for use with points. A lone region broadcasts against them."""
        return self if len(self) == 1 else self.take(rows)

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The dimension of each ball."""

    @abstractmethod
    def confounders(self, points: Array) -> Confounders:
        """The confounders at (N, P, d) points."""

    @abstractmethod
    def starts(self, effect: Effect) -> Array:
        """(S, d) points from which to search."""

    def phi(self, effect: Effect, points: Array) -> Array:
        """What the confounders at (N, P, d) points do to an effect."""
        return effect.phi(self.confounders(points))

    def unbounded(self, effect: Effect) -> Flags:
        """Where the effect's bias has no bound."""
        return np.zeros(len(self), bool)

    def minimize(
        self,
        effect: Effect,
        objective: Objective,
        solver: Solver = "auto",
        start: Array | None = None,
    ) -> Optimum:
        """The least value in each region. A ratio needs a positive estimate throughout.

        ``start`` has (N, d) points from which to search too. By default they are those of the least
        estimates.
        """
        if objective.is_estimate:
            effect = effect.without_error()
        optimum = Optimum.blank(len(self), sum(self.sizes))
        rows = np.flatnonzero(~self.unbounded(effect))
        if len(rows):
            part = self.take(rows)
            optimum.put(rows, part.solve(effect, objective, solver, of_rows(start, rows)))
        return optimum

    def solve(
        self, effect: Effect, objective: Objective, solver: Solver, start: Array | None
    ) -> Optimum:
        """`minimize` where it is finite. A region with an exact method puts it here."""
        if start is None and not objective.is_estimate:
            start = self.minimize(effect, Objective(purpose=objective.purpose), solver).point
        return self.search(effect, objective, start)

    def can_prove(self, effect: Effect) -> bool:
        return True

    def nearby(self, effect: Effect, objective: Objective, point: Array) -> Optimum | None:
        """The local optimum near (N, d) points. None where `minimize` is exact, and as quick."""
        if self.can_prove(effect):
            return None
        effect = effect.without_error() if objective.is_estimate else effect
        return self._polished(effect, objective, point)

    def _polished(self, effect: Effect, objective: Objective, point: Array) -> Optimum:
        approximate, plan = effect.approximate(), self.plan(objective)
        rough = self.problems(approximate, objective)
        if approximate is effect or objective.purpose == "step":
            value, point = search.polish(rough, point, plan)
        else:
            value, point = search.polish(self.problems(effect, objective), point, plan, rough)
        return Optimum(value, point, np.zeros(len(self), bool))

    def plan(self, objective: Objective) -> search.Plan:
        return search.EVERY_START

    def problems(self, effect: Effect, objective: Objective) -> Problems:
        """The objective in each region. One that has its gradient adds it here."""

        def values(points: Array, rows: Positions) -> Array:
            return objective.value(*effect.at(self.for_rows(rows).phi(effect, points)))

        size = 1.0 if objective.ratio else abs(effect.observed)
        return Problems(values, self.sizes, tolerance=size * self.plan(objective).tolerance)

    def search(self, effect: Effect, objective: Objective, start: Array | None = None) -> Optimum:
        """A local search from many starts, and from ``start`` if given. It proves nothing.

        The value of a step is that of the `Effect.approximate`.
        """
        approximate, starts = effect.approximate(), self.all_starts([effect], start)
        problems = self.problems(approximate, objective)
        value, point = search.multistart(problems, starts, self.plan(objective))
        if approximate is not effect and objective.purpose != "step":
            return self._polished(effect, objective, point)
        return Optimum(value, point, np.zeros(len(self), bool))

    def all_starts(self, effects: list[Effect], extra: Array | None = None) -> Array:
        """(N, S, d): the starts of each effect, and ``extra``, which is (N, d) or (N, ·, d)."""
        sets = [self.starts(effect) for effect in effects]
        sets += [] if extra is None else [extra.reshape(len(self), -1, extra.shape[-1])]
        return np.concatenate([np.broadcast_to(s, (len(self), *s.shape[-2:])) for s in sets], 1)

    def value_at(self, effect: Effect, objective: Objective, point: Array) -> Array:
        """The objective at one (N, d) point of each region."""
        return objective.value(*effect.at(self.phi(effect, point[:, None])[:, 0]))

    def sign_patterns(self, point: Array) -> Array:
        """(N, 4, d): an (N, d) point, with either sign on each of its first two balls."""
        signs = [np.repeat((*pair, 1)[: len(self.sizes)], self.sizes) for pair in _SIGNS]
        return point[:, None] * np.array(signs)


def of_rows(points: Array | None, rows: Positions) -> Array | None:
    return None if points is None else points[rows]


def one_confounder_starts(on_exposure: Array, on_mediators: Array, on_outcomes: Array) -> Array:
    """Every combination of a row from each, in every sign pattern.

    Negating a confounder changes nothing, so the outcomes' rows keep their sign.
    """
    a, m, y = np.indices((len(on_exposure), len(on_mediators), len(on_outcomes))).reshape(3, -1)
    patterns = [[s * on_exposure[a], t * on_mediators[m], on_outcomes[y]] for s, t in _SIGNS]
    return np.block(patterns)


@dataclass(frozen=True)
class Interval:
    """A Wald interval, or with ``tail`` one that leaves that share of the draws on each side."""

    critical: float
    tail: float | None = None

    @property
    def wald(self) -> Objective:
        return Objective(self.critical, purpose="bound" if self.tail is None else "candidate")

    def minimize(
        self, region: Region, effect: Effect, solver: Solver, estimate: Optimum | None = None
    ) -> Optimum:
        """The least lower limit in each region. ``estimate`` has the least estimates, if known.

        For percentiles, take the worst confounders for the estimate and for Wald's limit, in every
        sign pattern. The limit is a percentile of each draw's worst effect over those.
        """
        if self.tail is None:
            return region.minimize(effect, self.wald, solver, estimate.point if estimate else None)
        estimate = estimate or region.minimize(effect, ESTIMATE, solver)
        wald = region.minimize(effect, self.wald, solver, estimate.point)
        draws, limits = effect.in_draws(), np.full(len(region), -np.inf)
        finite = np.flatnonzero(np.isfinite(estimate.value))
        step = max(1, _BLOCK_CELLS // (2 * len(_SIGNS) * (draws.cost + draws.replication.size)))
        for block in slices(len(finite), step):
            rows = finite[block]
            both = [
                in_each_draw(region.take(rows), effect, each.point[rows])
                for each in (estimate, wald)
            ]
            worst = np.minimum(*both).min(axis=1)
            limits[rows] = draws.replication.percentile(worst, self.tail)
        return Optimum(limits, wald.point, estimate.proven & wald.proven)


def in_each_draw(region: Region, effect: Effect, points: Array) -> Array:
    """(N, 4, ·): the effect in the sample and each draw, at (N, d) points in every sign pattern."""
    draws = effect.in_draws()
    return draws.replicates(region.phi(draws, region.sign_patterns(points)))


@dataclass(frozen=True)
class WorstCase:
    """(N,) bounds in the effect's own sign. ``proven`` leaves out a t that is past zero."""

    estimate: Array
    t: Array
    lower: Array
    upper: Array
    ci_lower: Array
    ci_upper: Array
    proven: Flags


def minimize_t(region: Region, effect: Effect, estimate: Optimum, solver: Solver) -> Optimum:
    """The least t, given the least estimate."""
    optimum = Optimum.blank(len(region), estimate.point.shape[1])
    positive = np.flatnonzero(estimate.value > 0)
    if len(positive):
        optimum.put(
            positive,
            region.take(positive).minimize(effect, T_STATISTIC, solver, estimate.point[positive]),
        )
    # Past zero, t is no longer concave and its minimum can be inside the region.
    past = np.flatnonzero(np.isfinite(estimate.value) & (estimate.value <= 0))
    if len(past):
        optimum.put(past, region.take(past).search(effect, T_STATISTIC, estimate.point[past]))
        optimum.proven[past] = True
    return optimum


def worst_case(region: Region, effect: Effect, interval: Interval, solver: Solver) -> WorstCase:
    sign = sign_of(effect.observed)
    lower, upper = (region.minimize(effect.times(side), ESTIMATE, solver) for side in (1, -1))
    below, above = (
        interval.minimize(region, effect.times(side), solver, least)
        for side, least in ((1, lower), (-1, upper))
    )
    estimate = lower if sign > 0 else upper
    t = minimize_t(region, effect.times(sign), estimate, solver)
    return WorstCase(
        estimate=sign * estimate.value,
        t=sign * t.value,
        lower=lower.value,
        upper=-upper.value,
        ci_lower=below.value,
        ci_upper=-above.value,
        proven=np.all([each.proven for each in (lower, upper, below, above, t)], axis=0),
    )
