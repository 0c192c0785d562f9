"""Least-squares slopes from `Moments`, and from those every estimate and its `Effect`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bksens.effects.confounders import Whitening
from bksens.effects.effect import Effect
from bksens.effects.estimand import Estimand, Polynomial, expand
from bksens.effects.general import as_general
from bksens.effects.moments import Moments
from bksens.effects.reduced import as_reduced
from bksens.effects.system import Regression, System
from bksens.linalg import Array, cancelling_sum, dot, gram_factor, norm, solve_lower, transpose


class Estimator:
    """The regressions of a System, in the sample and in each replicate of its moments."""

    def __init__(self, system: System, moments: Moments) -> None:
        self.system, self.moments, self.replication = system, moments, moments.replication
        self.whitening = Whitening(system, moments)
        self._coefficients: dict[Regression, Array] = {}
        # For what the constants and factors of several estimands share.
        self.cache: dict[Hashable, Any] = {}

    @cached_property
    def _in_draws(self) -> Estimator | None:
        draws = self.moments.draws()
        return None if draws is self.moments else Estimator(self.system, draws)

    def in_draws(self) -> Estimator:
        """The same regressions in replicates of full size."""
        return self._in_draws or self

    def coefficients(self, regression: Regression) -> Array:
        """(N, regressors)."""
        if regression not in self._coefficients:
            size, factors = len(regression.regressors), self.moments.factors
            if regression.regressors == tuple(range(size)):
                lower, last = factors[:, :size, :size], factors[:, regression.target, :size]
            else:
                own = gram_factor(factors[:, [*regression.regressors, regression.target]])
                lower, last = own[:, :size, :size], own[:, size, :size]
            # Reversing both axes of the transpose makes back substitution a forward one.
            backwards = solve_lower(transpose(lower)[:, ::-1, ::-1], last[:, ::-1, None])
            self._coefficients[regression] = backwards[:, ::-1, 0]
        return self._coefficients[regression]

    def _evaluate(self, polynomial: Polynomial) -> Array:
        terms: list[Array] = [np.zeros(len(self.moments.factors))]
        for product in polynomial:
            term = product.weight
            for slope in product.slopes:
                along = slope.direction[:, slope.regression.regressors]
                used = np.flatnonzero(along.any(axis=0))
                term = term * dot(self.coefficients(slope.regression)[:, used], along[:, used])
            terms.append(term)
        return cancelling_sum(terms)

    def replicates(self, estimand: Estimand) -> Array:
        """(N,): the estimand with no confounder."""
        return self._evaluate(expand(estimand, self))

    def summarised(self, estimand: Estimand) -> Array:
        """The estimate, then deviations whose norm is its standard error."""
        return _without_rounding(self.replication.summarise(self.replicates(estimand)))

    def effect(self, estimand: Estimand, with_draws: bool = False) -> Effect:
        """The estimand under confounding. The System must be complete."""
        polynomial = expand(estimand, self)
        values = self._evaluate(polynomial)
        effect: Effect | None = as_reduced(polynomial, values, self.whitening, self.replication)
        if effect is None:
            effect = as_general(polynomial, self.whitening, self.replication)
        if with_draws and self._in_draws is not None:
            effect = replace(effect, draws=self._in_draws.effect(estimand))
        is_zero = _without_rounding(self.replication.summarise(values))[0] == 0
        return effect.above(effect.observed) if is_zero else effect


def _without_rounding(summarised: Array) -> Array:
    """Set an estimate to 0 where it is rounding error beside its standard error.

    A robustness value can be a ratio of two such estimates, and would then be arbitrary.
    """
    if abs(summarised[0]) <= 1e-10 * norm(summarised[1:]):
        summarised[0] = 0.0
    return summarised
