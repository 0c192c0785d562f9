"""Direct, indirect and path-specific effects, as polynomials in the regressions' slopes.

An effect is a difference of two predictions. A regression predicts its target's mean plus its
slopes times each term's distance from its mean. Every term is linear in one mediator at most, so
predicted mediators can be substituted into later regressions.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise, product
from typing import Any, NamedTuple, Protocol

import numpy as np

from bksens.effects.moments import Moments
from bksens.effects.system import Regression, System
from bksens.errors import BksensError
from bksens.linalg import Array, Positions, apply, cancelling_sum, solve_lower


@dataclass(frozen=True)
class Scenario:
    """A `System`'s k columns at one value of the exposure and the moderators.

    Attributes
    ----------
    constant
        (k,): the columns with every mediator at 0. NaN stands for a covariate that holds no
        moderator, which stays at its mean.
    slopes
        (k, p): their change per unit of each of the mediators' own columns.
    multipliers
        (k,): the product of the exposure's and the moderators' factors in each column.
    """

    constant: Array
    slopes: Array
    multipliers: Array

    def on_columns(self, kept: Positions) -> Scenario:
        return Scenario(self.constant[kept], self.slopes[kept], self.multipliers[kept])


class UnknownLevelError(BksensError):
    """An effect needs a mediator's level at values of the moderators where that is unknown."""


@dataclass(frozen=True)
class Comparison:
    """One arm, called ``label``, against the control.

    Attributes
    ----------
    held
        (p,): the mediators' own columns, for the controlled direct effect.
    distance
        Effects are divided by this, to be per unit of the exposure.
    unknown_level
        The refusal of any effect that needs the mediators' levels, if those are unknown here.
    """

    label: str
    treated: Scenario
    control: Scenario
    held: Array
    distance: float
    unknown_level: str = ""

    @property
    def interacts(self) -> bool:
        """Whether a mediator's slope differs between treatment and control."""
        return bool((self.treated.slopes != self.control.slopes).any())

    @cached_property
    def key(self) -> bytes:
        """The same for equal comparisons."""
        arrays = (*vars(self.treated).values(), *vars(self.control).values(), self.held)
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).digest()

    def on_columns(self, kept: Positions) -> Comparison:
        treated, control = self.treated.on_columns(kept), self.control.on_columns(kept)
        return replace(self, treated=treated, control=control)


@dataclass(frozen=True)
class Component:
    """One named effect. ``steps`` has the columns of each mediator that it names, in order.

    A ``coefficient`` of one regression has two steps: its outcome, then its exposure. Natural
    effects are built from ``last_through``, the sum of the paths that end in a mediator, and from
    ``pure_last_through`` and ``pure_b``, which have its slope under control.
    """

    kind: str
    steps: tuple[tuple[int, ...], ...] = ()


class Regressions(Protocol):
    """What an estimand's constant and factors may ask of an `Estimator`."""

    system: System
    moments: Moments
    cache: dict[Hashable, Any]

    def coefficients(self, regression: Regression) -> Array: ...

    def replicates(self, estimand: Estimand) -> Array: ...


# A number in the sample and in each replicate, as (N,) or (1,). Confounders do not change it.
PerReplicate = Callable[[Regressions], Array]


class Summand(NamedTuple):
    """``weight`` times ``factor`` times an effect. A plain coefficient has no comparison."""

    weight: float
    part: Component
    comparison: Comparison | None = None
    factor: PerReplicate | None = None


@dataclass(frozen=True)
class Estimand:
    """A sum of effects, each under its own comparison, plus a ``constant``."""

    terms: tuple[Summand, ...]
    constant: PerReplicate | None = None

    @classmethod
    def sum(cls, estimands: Sequence[Estimand]) -> Estimand:
        constants = [each.constant for each in estimands if each.constant is not None]

        def constant(regressions: Regressions) -> Array:
            return cancelling_sum([each(regressions) for each in constants])

        terms = tuple(term for each in estimands for term in each.terms)
        return cls(terms, constant if constants else None)

    def times(self, weight: float, factor: PerReplicate | None = None) -> Estimand:
        terms = tuple(
            Summand(weight * own_weight, part, comparison, _product(own_factor, factor))
            for own_weight, part, comparison, own_factor in self.terms
        )
        constant = self.constant and _product(self.constant, lambda _: np.full(1, weight), factor)
        return Estimand(terms, constant)


def _product(*factors: PerReplicate | None) -> PerReplicate | None:
    given = [each for each in factors if each is not None]

    def multiplied(regressions: Regressions) -> Array:
        return reduce(np.multiply, (each(regressions) for each in given))

    return multiplied if given else None


@dataclass(frozen=True, eq=False)
class Slope:
    """A regression's slope along an (N or 1, k) ``direction`` among the System's columns."""

    regression: Regression
    direction: Array


@dataclass(frozen=True)
class Product:
    """An (N or 1,) weight times some slopes."""

    weight: Array
    slopes: tuple[Slope, ...] = ()


Polynomial = list[Product]
_COVARIANCE_SIGNS = {
    **dict.fromkeys(("indirect", "pure_indirect", "path", "slope_covariance"), 1.0),
    **dict.fromkeys(("direct", "total_direct", "controlled_direct"), -1.0),
}


def expand(estimand: Estimand, regressions: Regressions) -> Polynomial:
    """The estimand as a sum of products of slopes."""
    system, moments = regressions.system, regressions.moments
    polynomial = [] if estimand.constant is None else [Product(estimand.constant(regressions))]
    predictions: dict[int, _Predictions] = {}
    for weight, part, comparison, factor in estimand.terms:
        if comparison is None:
            (outcome,), (exposure,) = part.steps
            along = np.eye(system.width)[[system.exposure.start + exposure]]
            effect = _slope(system.outcome_regressions[outcome], along)
        else:
            if id(comparison) not in predictions:
                predictions[id(comparison)] = _Predictions(system, moments, comparison)
            effect = predictions[id(comparison)].effect(part)
        scale = np.ones(1) if factor is None else factor(regressions)
        polynomial += _times([Product(weight * scale)], effect)
    return polynomial


def _slope(regression: Regression, direction: Array) -> Polynomial:
    direction = np.atleast_2d(direction)
    moves = direction[:, regression.regressors].any()
    return [Product(np.ones(1), (Slope(regression, direction),))] if moves else []


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    return [Product(a.weight * b.weight, a.slopes + b.slopes) for a in first for b in second]


def _less(first: Polynomial, second: Polynomial) -> Polynomial:
    return first + _times([Product(-np.ones(1))], second)


class _Predictions:
    """The effects of one comparison. Mediators are numbered by their own columns."""

    def __init__(self, system: System, moments: Moments, comparison: Comparison) -> None:
        self.system, self.moments, self.comparison = system, moments, comparison
        self.treated, self.control = comparison.treated, comparison.control
        self.contrast = np.nan_to_num(self.treated.constant - self.control.constant)
        self.interaction = self.treated.slopes - self.control.slopes
        self.outcome = system.outcome_regressions[0]
        self._changes: dict[int, Polynomial] = {}

    def effect(self, part: Component) -> Polynomial:
        per_unit = part.kind not in ("b", "pure_b", "d")
        weight = np.array([1 / self.comparison.distance if per_unit else 1.0])
        effect = self._effect(part.kind, part.steps) + self._slope_covariance(part)
        return _times([Product(weight)], effect)

    def _slope_covariance(self, part: Component) -> Polynomial:
        """What random slopes add to the product of the mean slopes, or take from the rest."""
        covariances, sign = self.moments.slope_covariances, _COVARIANCE_SIGNS.get(part.kind)
        if covariances is None or sign is None:
            return []
        own = covariances[:, 0, part.steps[0]] if part.steps else covariances[:, 0]
        return [Product(sign * self.contrast[self.system.exposure.start] * own.sum(axis=1))]

    def _effect(self, kind: str, steps: tuple[tuple[int, ...], ...] = ()) -> Polynomial:
        regressions = self.system.mediator_regressions
        match kind:
            case "direct":
                return self._direct(self.outcome, self.control)
            case "total_direct":
                return self._direct(self.outcome, self.treated)
            case "indirect":
                return self._through(self.outcome, self.treated.slopes)
            case "pure_indirect":
                return self._through(self.outcome, self.control.slopes)
            case "mediated_interaction":
                return self._through(self.outcome, self.interaction)
            case "controlled_direct":
                return _slope(self.outcome, self.contrast + self.interaction @ self.comparison.held)
            case "reference_interaction":
                return _less(self._effect("direct"), self._effect("controlled_direct"))
            case "total":
                return self._effect("direct") + self._effect("indirect")
            case "slope_covariance":
                return []
            case "a":
                return self._direct(regressions[steps[0][0]], self.control)
            case "b":
                return _slope(self.outcome, self.treated.slopes[:, steps[0][0]])
            case "pure_b":
                return _slope(self.outcome, self.control.slopes[:, steps[0][0]])
            case "last_through":
                return _times(self._effect("b", steps), self._change(steps[0][0]))
            case "pure_last_through":
                return _times(self._effect("pure_b", steps), self._change(steps[0][0]))
            case "d":
                return self._between([step[0] for step in steps])
        assert kind == "path"
        polynomial: Polynomial = []
        for route in product(*steps):
            ends = _times(self._effect("a", (route[:1],)), self._effect("b", (route[-1:],)))
            polynomial += _times(ends, self._between(list(route)))
        return polynomial

    def _between(self, route: list[int]) -> Polynomial:
        """The product of each mediator's slope on the one before it, under treatment."""
        polynomial = [Product(np.ones(1))]
        for earlier, later in pairwise(route):
            regression = self.system.mediator_regressions[later]
            polynomial = _times(polynomial, _slope(regression, self.treated.slopes[:, earlier]))
        return polynomial

    def _mediators_in(self, regression: Regression, slopes: Array) -> list[int]:
        return np.flatnonzero(slopes[list(regression.regressors)].any(axis=0)).tolist()

    def _direct(self, regression: Regression, scenario: Scenario) -> Polynomial:
        """The exposure's effect on a target, with the mediators as the scenario leaves them."""
        polynomial = _slope(regression, self.contrast)
        for j in self._mediators_in(regression, self.interaction):
            slope = _slope(regression, self.interaction[:, j])
            polynomial += _times(slope, self._level(j, scenario))
        return polynomial

    def _through(self, regression: Regression, slopes: Array) -> Polynomial:
        """The change in a target that the exposure's effects on the mediators bring about."""
        polynomial: Polynomial = []
        for j in self._mediators_in(regression, slopes):
            polynomial += _times(_slope(regression, slopes[:, j]), self._change(j))
        return polynomial

    def _change(self, j: int) -> Polynomial:
        """The exposure's whole effect on a mediator."""
        if j not in self._changes:
            regression = self._predictor_of(j)
            direct = self._direct(regression, self.control)
            self._changes[j] = direct + self._through(regression, self.treated.slopes)
        return self._changes[j]

    def _level(self, j: int, scenario: Scenario) -> Polynomial:
        if self.comparison.unknown_level:
            raise UnknownLevelError(self.comparison.unknown_level)
        regression = self._predictor_of(j)
        centre, distance = self._centre(scenario)
        polynomial = [Product(centre[:, regression.target]), *_slope(regression, distance)]
        for i in self._mediators_in(regression, scenario.slopes):
            slope = _slope(regression, scenario.slopes[:, i])
            polynomial += _times(slope, self._level(i, scenario))
        return polynomial

    def _predictor_of(self, j: int) -> Regression:
        """The mediator's regression, or one without the earlier mediators if it predicts alike.

        It does in a complete model whose chains have no products. The exact solvers then apply.
        """
        system = self.system
        regression = system.mediator_regressions[j]
        if system.is_complete and not system.chains_have_products:
            return Regression(regression.target, tuple(range(system.mediators.start)))
        return regression

    def _centre(self, scenario: Scenario) -> tuple[Array, Array]:
        """(N, k) twice: a point on every regression, and the scenario's distance from it."""
        means, covariates = self.moments.means, self.system.covariates
        assert means is not None, "a covariance matrix has no products, so it needs no levels"
        distance = np.nan_to_num(scenario.constant - means)
        if not self.system.is_complete:
            return means, distance
        # A confounder changes the slopes on the covariates, but not the means given them.
        on_covariates = self.moments.factors[:, :, covariates]
        whitened = solve_lower(on_covariates[:, covariates], distance[:, covariates, None])
        shift = apply(on_covariates, whitened[..., 0])
        distance -= shift
        distance[:, covariates] = 0.0
        return means + shift, distance
