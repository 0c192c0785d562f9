"""Natural effects under a link: the outcome's mean is averaged over the rows, then compared.

p(a, a′) is that mean at exposure a, with the mediators as they would be at a′. On the link's scale
it is the shift t(a, a′) that, added to every linear predictor behind p(0, 0), gives the same mean.
An effect is a difference of two shifts. For confounders to act on it, it is written as a sum of
effects on the linear predictor, with factors that they do not change, plus a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bksens.effects.estimand import (
    Comparison,
    Component,
    Estimand,
    PerReplicate,
    Regressions,
    Summand,
)
from bksens.effects.population import Population, Rows
from bksens.effects.system import Regression, System
from bksens.errors import BksensError, InferenceWarning, option, warn
from bksens.linalg import Array, dot, slices

_CACHE_CELLS, _MOST_CACHED, _MOST_STEPS = 1 << 15, 64, 50
# The secant method's next step is then at rounding error.
_SOLVED = 1e-10
# Below these, a ratio of two changes would be one of rounding errors.
_LEAST_PRODUCT, _LEAST_STEP = 1e-9, 1e-4
_DIFFERENCES = {
    "mediated_interaction": ("indirect", "pure_indirect"),
    "reference_interaction": ("direct", "controlled_direct"),
}


class Corner(NamedTuple):
    """The exposure, and the mediators' columns that are as under treatment. None holds them all."""

    treated: bool
    moved: tuple[int, ...] | None

    @property
    def origin(self) -> Corner:
        return Corner(False, None if self.moved is None else ())


class Lines(NamedTuple):
    """What N versions of the regressions say under control and treatment, with the sample first.

    Attributes
    ----------
    intercepts, slopes
        (N, 2) and (N, 2, p): the mean linear predictor as a function of the mediators.
    levels
        (N, 2, p): the mediators' linear predictions.
    variances
        (N, p): those of the mediators, given the exposure and the covariates.
    """

    intercepts: Array
    slopes: Array
    levels: Array
    variances: Array

    @classmethod
    def of(cls, regressions: Regressions, comparison: Comparison) -> Lines:
        system, means = regressions.system, regressions.moments.means
        assert means is not None

        def along(regression: Regression, direction: Array) -> Array:
            return dot(regressions.coefficients(regression), direction[:, regression.regressors])

        outcome, shape = system.outcome_regressions[0], (len(means), 2, system.n_mediators)
        intercepts, slopes, levels = np.empty(shape[:2]), np.empty(shape), np.empty(shape)
        for side, scenario in enumerate((comparison.control, comparison.treated)):
            distance = np.nan_to_num(scenario.constant - means)
            intercepts[:, side] = means[:, outcome.target] + along(outcome, distance)
            on_mediators = scenario.slopes[list(outcome.regressors)]
            slopes[:, side] = regressions.coefficients(outcome) @ on_mediators
            for j, regression in enumerate(system.mediator_regressions):
                levels[:, side, j] = means[:, regression.target] + along(regression, distance)
                distance += levels[:, side, [j]] * scenario.slopes[:, j]
        own = regressions.moments.factors[:, system.mediators, system.mediators][:, : shape[2]]
        return cls(intercepts, slopes, levels, dot(own, own))

    def take(self, versions: Any) -> Lines:
        return Lines(*(each[versions] for each in self))


class Predictions:
    """Averages over some rows, in a sample and its replicates.

    A replicate keeps the rows. It has its own slopes, and moves and scales each mediator as its
    linear regression says. Where a mean leaves the range that the link allows, the result is NaN.
    """

    def __init__(
        self, population: Population, rows: Rows, comparison: Comparison, lines: Lines
    ) -> None:
        self.population, self.weights, self.lines = population, rows.weights, lines
        self.held, self._shifts = comparison.held, dict[Corner, Array]()
        deviations = population.deviations(rows, comparison.control)
        scenarios = (comparison.control, comparison.treated)
        self.shares = [population.shares(rows, deviations, each) for each in scenarios]
        self.covariates, self.mediators = deviations[:, 0] + population.baseline, deviations[:, 1:]
        self.mediators[:, population.dummies] = 0.0
        # Only the residual's part of a mediator's variance changes from draw to draw.
        part = lines.variances[0] / np.maximum(rows.weights @ self.mediators**2, lines.variances[0])
        self.stretches = np.sqrt(1 + part * (lines.variances / lines.variances[0] - 1))

    def mean(self, corner: Corner, added: Array) -> Array:
        """(N,): p at a corner, once something is added to every linear predictor."""
        lines, population, (low, high) = self.lines, self.population, self.population.ends
        slopes, columns = lines.slopes[:, int(corner.treated)], np.arange(len(low))
        sides = np.isin(columns, corner.moved or ()).astype(np.intp)
        levels, loadings = lines.levels[:, sides, columns], slopes * self.stretches
        discrete, moves = population.discrete, (levels - levels[0]) / (high - low)
        levels[:, population.dummies] = low[population.dummies]
        if corner.moved is None:
            discrete, levels, loadings = (), self.held, 0 * loadings
        centres = lines.intercepts[:, int(corner.treated)] + dot(slopes, levels) + added

        def over_levels(predictor: Array, block: slice, rest: Sequence[tuple[int, ...]]) -> Array:
            if not rest:
                return population.mean(predictor)
            mean = reference = over_levels(predictor, block, rest[1:])
            for j in rest[0]:
                raised = predictor + slopes[block, j, None] * (high[j] - low[j])
                share = self.shares[sides[j]][j] + moves[block, j, None]
                mean = mean + share * (over_levels(raised, block, rest[1:]) - reference)
            return mean

        means = np.empty(len(centres))
        for block in slices(len(means), max(1, _CACHE_CELLS // len(self.weights))):
            predictor = centres[block, None] + self.covariates + loadings[block] @ self.mediators.T
            means[block] = over_levels(predictor, block, discrete) @ self.weights
        return means

    def shift(self, corner: Corner) -> Array:
        """t at a corner."""
        if corner not in self._shifts:
            shift: Array = np.zeros(len(self.stretches))
            link = self.population.predictor
            if corner != corner.origin:
                wanted = link(self.mean(corner, shift))
                shift = solve(lambda t: link(self.mean(corner.origin, t)) - wanted, len(shift))
            self._shifts[corner] = shift
        return self._shifts[corner]

    def log_factor(self, scale: str, start: Corner, end: Corner) -> Array:
        """The log of an effect on the difference or the ratio scale, over that on the link's."""
        first, last = self.shift(start), self.shift(end)
        middle, half = (first + last) / 2, np.maximum(np.abs(last - first) / 2, _LEAST_STEP)
        lower, upper = (self.mean(start.origin, middle + each) for each in (-half, half))
        return np.log(
            (upper - lower if scale == "difference" else np.log(upper / lower)) / (2 * half)
        )

    def excess(self, j: int) -> Array:
        """A discrete mediator's mean move from control to treatment, less its linear one."""
        (low, high), levels = self.population.ends[:, j], self.lines.levels[:1, :, j]
        move = (high - low) * (self.weights @ (self.shares[1][j] - self.shares[0][j]))
        return np.asarray(move - (levels[:, 1] - levels[:, 0]))


def solve(gap: Callable[[Array], Array], count: int) -> Array:
    """The roots of increasing functions whose slopes are near 1, by the secant method, or NaN."""
    roots, slopes = np.zeros(count), np.ones(count)
    before = gap(roots)
    for _ in range(_MOST_STEPS):
        steps = -before / slopes
        roots = roots + steps
        if not (np.abs(before) > _SOLVED).any():
            return roots
        after = gap(roots)
        np.divide(after - before, steps, out=slopes, where=np.abs(before) > _SOLVED)
        before = after
    return np.where(np.abs(before) > _SOLVED, np.nan, roots)


class PooledPredictions:
    """One comparison's `Predictions` in all N versions, over every imputation.

    A sample is averaged over its rows. Its replicates differ from it as they do on the points.
    """

    def __init__(
        self, populations: Sequence[Population], regressions: Regressions, comparison: Comparison
    ) -> None:
        self.populations, self.comparison = populations, comparison
        self.lines = Lines.of(regressions, comparison)
        self.owners, self._has_warned = regressions.moments.replication.owners, False
        self._known: dict[Hashable, Array] = {}
        self._on_points = [
            Predictions(each, each.points, comparison, self.lines.take(self.owners == sample))
            for sample, each in enumerate(populations)
        ]

    def in_samples(self, quantity: Callable[..., Array], *arguments: Any) -> Array:
        """(N,): a method of `Predictions`, in the sample that each version belongs to."""
        key, values = (self.comparison.key, quantity.__name__, arguments), []
        for sample, population in enumerate(self.populations):
            if (value := population.known.get(key)) is None:
                rows, lines = population.rows or population.points, self.lines.take([sample])
                with np.errstate(all="ignore"):
                    on_rows = Predictions(population, rows, self.comparison, lines)
                    value = float(quantity(on_rows, *arguments)[0])
                if population.rows is not None:
                    population.known[key] = value
                else:
                    self._warn(_WITHOUT_ROWS)
            values.append(value)
        if not np.isfinite(values).all():
            raise BksensError(_OUT_OF_RANGE)
        return np.array(values)[self.owners]

    def in_all(self, quantity: Callable[..., Array], *arguments: Any) -> Array:
        """(N,), with NaN in the replicates that have no value."""
        if (key := (quantity, arguments)) in self._known:
            return self._known[key]
        values = self.in_samples(quantity, *arguments)
        for sample, predictions in enumerate(self._on_points):
            with np.errstate(all="ignore"):
                own = quantity(predictions, *arguments)
            if not np.isfinite(own[0]):
                raise BksensError(_OUT_OF_RANGE)
            values[self.owners == sample] += own - own[0]
        self._known[key] = values
        return values

    def filled(self, values: Array) -> Array:
        """The sample's value in place of each NaN."""
        if (failed := ~np.isfinite(values)).any():
            self._warn(
                f"In {failed.sum():,} of {len(values) - len(self.populations):,} draws, moving a "
                f"discrete mediator takes the outcome's mean out of its range. Those draws take "
                f"their change in the effects from the linear predictor. One level is rare in "
                f"some arm, so do not trust the intervals if such draws are many."
            )
        return np.where(failed, values[self.owners], values)

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            warn(message, InferenceWarning)
        self._has_warned = True

    def linear_move(self, j: int) -> Array:
        return self.lines.levels[:, 1, j] - self.lines.levels[:, 0, j]

    def excess(self, j: int) -> Array:
        is_discrete = j in self.populations[0].dummies
        return self.in_samples(Predictions.excess, j) if is_discrete else np.zeros(1)

    def kappa(self, j: int, treated: bool) -> Array:
        """The change in t when one mediator alone moves, over its slope times its mean move."""
        start, end = (self.in_samples(Predictions.shift, Corner(treated, m)) for m in ((), (j,)))
        slope = self.lines.slopes[self.owners, int(treated), j]
        product = slope * (self.linear_move(j)[self.owners] + self.excess(j))
        usable = np.abs(product) > _LEAST_PRODUCT
        return np.divide(end - start, product, out=np.ones(len(product)), where=usable)


def scale_option(scale: str) -> str:
    return option("scale", scale, python=f"on_scale({scale!r})")


_WITHOUT_ROWS = (
    "After remove_data(), natural effects at new values come from a summary of the rows, and are "
    "good to about three decimals. For exact ones, call at() or moderation() first."
)
_OUT_OF_RANGE = (
    "There are no natural effects at these values: moving the mediators takes the outcome's mean "
    "out of its range. That happens where a level of a mediator is rare and has a large slope, or "
    f"far from the data. Merge rare levels, or use {scale_option('predictor')}."
)


@dataclass(frozen=True)
class NaturalEffects:
    """The estimands of one comparison.

    Attributes
    ----------
    populations
        From a System to each imputation's population under its regressions.
    dummies, chained
        The mediators' columns that are discrete, and those that are regressed on another mediator.
    """

    populations: Callable[[System], Sequence[Population]]
    comparison: Comparison
    dummies: Sequence[int]
    chained: Sequence[int]

    @property
    def is_plain(self) -> bool:
        """Whether every row's linear predictor moves alike, so that t is that move."""
        return not self.dummies and not self.comparison.interacts

    def estimand(self, part: Component, scale: str) -> Estimand:
        """On the "link", "difference" or "ratio" scale. A slope stays as it is."""
        if part.kind in ("a", "b", "d") or (self.is_plain and scale == "link"):
            return self._plain(part)
        if part.kind in _DIFFERENCES:
            first, second = (self.estimand(Component(k), scale) for k in _DIFFERENCES[part.kind])
            return Estimand.sum([first, second.times(-1.0)])
        effect = self._plain(part) if self.is_plain else self._on_link(part)
        if scale == "link":
            return effect
        ends = self._corners(part.kind)
        return effect.times(
            1.0,
            self._of(lambda a: np.exp(a.filled(a.in_all(Predictions.log_factor, scale, *ends)))),
        )

    def _plain(self, part: Component) -> Estimand:
        return Estimand((Summand(1.0, part, self.comparison),))

    def _corners(self, kind: str) -> tuple[Corner, Corner]:
        every = tuple(range(len(self.comparison.held)))
        return {
            "direct": (Corner(False, ()), Corner(True, ())),
            "total_direct": (Corner(False, every), Corner(True, every)),
            "controlled_direct": (Corner(False, None), Corner(True, None)),
            "pure_indirect": (Corner(False, ()), Corner(False, every)),
            "total": (Corner(False, ()), Corner(True, every)),
        }.get(kind, (Corner(True, ()), Corner(True, every)))

    def _on_link(self, part: Component) -> Estimand:
        columns = range(len(self.comparison.held))
        match part.kind:
            case "controlled_direct":
                return self._plain(part)
            case "total":
                return Estimand.sum([self._on_link(Component(k)) for k in ("direct", "indirect")])
            case "total_direct":
                total, pure = (self._on_link(Component(k)) for k in ("total", "pure_indirect"))
                return Estimand.sum([total, pure.times(-1.0)])
            case "path":
                return Estimand.sum([self._path(part.steps[:-1], j) for j in part.steps[-1]])
            case "direct":
                terms = [*self._plain(part).terms, *map(self._left_to_direct, columns)]
            case _:
                terms = [t for j in columns for t in self._through(j, part.kind == "indirect")]
        return self._anchored(terms, *self._corners(part.kind))

    def _path(self, earlier: tuple[tuple[int, ...], ...], j: int) -> Estimand:
        if j not in self.chained:
            return self._anchored(self._through(j, True), Corner(True, ()), Corner(True, (j,)))
        linear = self._plain(Component("path", (*earlier, (j,))))
        return linear.times(1.0, self._of(lambda a: a.kappa(j, True)))

    def _through(self, j: int, treated: bool) -> list[Summand]:
        """κ times the mediator's slope times its mean move."""
        kind = "last_through" if treated else "pure_last_through"
        kappa = self._of(lambda a: a.kappa(j, treated))
        terms = [Summand(1.0, Component(kind, ((j,),)), self.comparison, kappa)]
        if j in self.dummies:
            terms.append(self._slope(j, treated, lambda a: a.kappa(j, treated) * a.excess(j)))
        return terms

    def _left_to_direct(self, j: int) -> Summand:
        """The rest of the slope times the linear move, so that a randomized total stays put."""

        def rest(pooled: PooledPredictions) -> Array:
            move = pooled.linear_move(j)
            return move - pooled.kappa(j, True) * (move + pooled.excess(j))

        return self._slope(j, True, rest)

    def _slope(
        self, j: int, treated: bool, factor: Callable[[PooledPredictions], Array]
    ) -> Summand:
        part = Component("b" if treated else "pure_b", ((j,),))
        return Summand(1 / self.comparison.distance, part, self.comparison, self._of(factor))

    def _anchored(self, terms: Sequence[Summand], start: Corner, end: Corner) -> Estimand:
        """The terms, plus the constant that makes them a difference of t with no confounder."""

        def constant(regressions: Regressions) -> Array:
            pooled = self._pooled(regressions)
            first, last = (pooled.in_all(Predictions.shift, each) for each in (start, end))
            linear = regressions.replicates(Estimand(tuple(terms)))
            return pooled.filled((last - first) / self.comparison.distance - linear)

        return Estimand(tuple(terms), constant)

    def _of(self, function: Callable[[PooledPredictions], Array]) -> PerReplicate:
        return lambda regressions: function(self._pooled(regressions))

    def _pooled(self, regressions: Regressions) -> PooledPredictions:
        cache, key = regressions.cache, self.comparison.key
        if (pooled := cache.get(key)) is None:
            if len(cache) >= _MOST_CACHED:
                cache.clear()
            populations = self.populations(regressions.system)
            cache[key] = pooled = PooledPredictions(populations, regressions, self.comparison)
        return pooled
