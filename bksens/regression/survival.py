"""The likelihoods of censored times: Weibull's, and Cox's partial one with Efron's ties."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bksens.linalg import Array, apply, dot, slices, transpose
from bksens.regression.likelihood import (
    Derivatives,
    Likelihood,
    OuterProducts,
    RowLikelihood,
    poisson_terms,
)

# The standard deviation of the extreme value distribution.
EXTREME_VALUE = math.pi / math.sqrt(6)
_CACHE_CELLS = 1 << 17


class WeibullLikelihood(RowLikelihood):
    """log(time) = θᵀx + scale × error, in the parameters (−θ, 1)/scale, where it is concave.

    The log cumulative hazard is then linear in x and log(time). So this is Poisson's likelihood
    for the event with one more regressor, plus log(1/scale) for each event.
    """

    def __init__(self, regressors: Array, weights: Array, time: Array, event: Array) -> None:
        logs = np.log(time)
        self.centre = weights @ logs
        self.unit = np.sqrt(weights @ (logs - self.centre) ** 2)
        columns = np.column_stack([regressors, (logs - self.centre) / self.unit])
        super().__init__(columns, weights, poisson_terms, event, EXTREME_VALUE)

    @property
    def start(self) -> Array:
        start, logs = super().start, self.regressors[:, -1]
        start[-1] = min(1.0, 10 / logs.max())
        start[0] = np.log(self.weights @ self.outcome / (self.weights @ np.exp(start[-1] * logs)))
        return start

    def derivatives(self, counts: Array, parameters: Array) -> Derivatives:
        values, scores, hessians = super().derivatives(counts, parameters)
        events, shape = counts @ (self.weights * self.outcome), parameters[:, -1]
        scores[:, -1] += events / shape
        hessians[:, -1, -1] += events / shape**2
        return values + events * np.log(shape), scores, hessians

    def by_row(self, parameters: Array) -> tuple[Array, Array]:
        scores, roots = super().by_row(parameters)
        scores[:, -1] += self.weights * self.outcome / parameters[-1]
        return scores, roots

    def spreads(self, counts: Array, parameters: Array) -> Array:
        return np.asarray(self.spread * self.unit / parameters[:, -1])

    def coefficients(self, parameters: Array) -> Array:
        coefficients: Array = -self.unit * parameters[:, :-1] / parameters[:, -1:]
        coefficients[:, 0] += self.centre
        return coefficients

    def jacobian(self, parameters: Array) -> Array:
        slopes, shape = parameters[:-1], parameters[-1]
        return np.asarray(np.vstack([-np.eye(len(slopes)), slopes / shape]) * self.unit / shape)

    def movement(self, steps: Array, grams: Array) -> Array:
        return super().movement(steps[:, :-1], grams) + steps[:, -1] ** 2


class _EventTimes(NamedTuple):
    """Sums at each of G event times, in B draws.

    Efron's k-th of d tied events has the denominator S − (k/d) D, where S is the total risk of
    those at risk and D that of the tied. Each sum here is over k, times the events' mean weight.

    Attributes
    ----------
    at_risk, tied
        (G, B, p): the sums of risk times the regressors, over those two sets.
    logs
        (B,): the log denominators, over all the times.
    first
        (2, G, B): 1 and k/d, over the denominator.
    second
        (3, G, B, 1): 1, k/d and its square, over the squared denominator.
    """

    at_risk: Array
    tied: Array
    logs: Array
    first: Array
    second: Array

    def weighted_means(self) -> tuple[Array, Array]:
        """(G, B, p) twice: the risk set's mean regressors, summed with the terms of ``first``."""
        plain, once, twice = self.second
        return plain * self.at_risk - once * self.tied, once * self.at_risk - twice * self.tied


class CoxLikelihood(Likelihood):
    """The parameters are the coefficients without the constant, which is given as 0.

    A row is at risk after its entry, up to and including its time. A row that a draw takes twice
    is tied with itself, as in a fit to the resampled rows. Weights enter as in R's ``coxph``.
    """

    def __init__(
        self, regressors: Array, weights: Array, time: Array, event: Array, entry: Array | None
    ) -> None:
        from scipy.sparse import csr_array

        super().__init__(regressors, weights)
        self.x, self.event = np.ascontiguousarray(regressors[:, 1:]), event
        self.products, times = OuterProducts(self.x), np.unique(time[event > 0])

        def at_last_event_time(ends: Array, values: Array) -> Any:
            places = np.searchsorted(times, ends, side="right"), np.arange(len(ends))
            matrix = csr_array((values, places), (1 + len(times), len(ends)))[1:]
            matrix.eliminate_zeros()
            return matrix

        # (G, n): the rows that have each time's event, and the changes in the risk set from the
        # time after it.
        self.events = at_last_event_time(time, event)
        self.changes = at_last_event_time(time, np.ones(len(time)))
        if entry is not None:
            self.changes -= at_last_event_time(entry, np.ones(len(time)))

    @property
    def start(self) -> Array:
        return np.zeros(self.x.shape[1])

    def derivatives(self, counts: Array, parameters: Array) -> Derivatives:
        size = self.x.shape[1]
        parameters = np.broadcast_to(parameters, (len(counts), size))
        values, scores = np.empty(len(counts)), np.empty(parameters.shape)
        hessians, expected = np.empty((len(counts), size, size)), np.empty_like(counts)
        for part in slices(len(counts), max(1, _CACHE_CELLS // self.regressors.size)):
            predictors, risks, sums = self._sums(counts[part], parameters[part])
            observed = counts[part] * (self.weights * self.event)
            expected[part] = (risks * self._accumulated(*sums.first)).T
            values[part] = dot(observed, predictors.T) - sums.logs
            scores[part] = (observed - expected[part]) @ self.x
            of_all, of_tied = (each.transpose(1, 2, 0) for each in sums.weighted_means())
            hessians[part] = of_tied @ sums.tied.swapaxes(0, 1)
            hessians[part] -= of_all @ sums.at_risk.swapaxes(0, 1)
        return values, scores, hessians + self.products.sums(np.maximum(expected, 0.0))

    def by_row(self, parameters: Array) -> tuple[Array, Array]:
        """The score residuals. The roots take a row's risk sets to have one mean throughout."""
        _, risks, sums = self._sums(np.ones((1, len(self.x))), parameters[None])
        hazards, observed = self._accumulated(*sums.first), (self.weights * self.event)[:, None]
        centred = hazards * self.x - self._accumulated(*(m[:, 0] for m in sums.weighted_means()))
        means = sums.first[0] * sums.at_risk[:, 0] - sums.first[1] * sums.tied[:, 0]
        means /= self.events @ observed
        scores = observed * (self.x - self.events.T @ means) - risks * centred
        return scores, np.sqrt(risks / np.where(hazards > 0, hazards, np.inf)) * centred

    def spreads(self, counts: Array, parameters: Array) -> Array:
        return np.full(len(counts), EXTREME_VALUE)

    def coefficients(self, parameters: Array) -> Array:
        return np.pad(parameters, [(0, 0), (1, 0)])

    def jacobian(self, parameters: Array) -> Array:
        return np.eye(len(parameters), len(parameters) + 1, 1)

    def movement(self, steps: Array, grams: Array) -> Array:
        """The variance, since a shift of every row changes nothing."""
        covariances = grams - grams[..., :1] @ transpose(grams[..., :1]) / grams[:, :1, :1]
        return dot(steps, apply(covariances[:, 1:, 1:], steps))

    def _sums(self, counts: Array, parameters: Array) -> tuple[Array, Array, _EventTimes]:
        """The (n, B) linear predictors and weighted risks, and the sums at the event times."""
        predictors = self.x @ parameters.T
        predictors -= predictors.max(axis=0)
        weights = np.multiply(counts.T, self.weights[:, None], order="C")
        risks = weights * np.exp(predictors)
        terms = (risks[:, :, None] * self.regressors[:, None]).reshape(len(risks), -1)
        shape = (-1, len(counts), self.regressors.shape[1])
        at_risk = np.cumsum((self.changes @ terms)[::-1], axis=0)[::-1].reshape(shape)
        tied = (self.events @ terms).reshape(shape)

        # Counts are fractions where a stratified draw is rescaled.
        ties = np.rint(self.events @ counts.T).astype(np.intp).ravel()
        cells = np.repeat(np.arange(len(ties)), ties)
        shares = (np.arange(len(cells)) - (np.cumsum(ties) - ties)[cells]) / ties[cells]
        mean_weights = (self.events @ weights).ravel()[cells] / ties[cells]
        denominators = at_risk[..., 0].ravel()[cells] - shares * tied[..., 0].ravel()[cells]

        def total(values: Array) -> Array:
            return np.bincount(cells, values, len(ties)).reshape(shape[:2]).astype(float)

        first = mean_weights / denominators
        second = first / denominators
        sums = _EventTimes(
            at_risk[..., 1:],
            tied[..., 1:],
            total(mean_weights * np.log(denominators)).sum(axis=0),
            np.stack([total(first), total(first * shares)]),
            np.stack([total(second * shares**power) for power in range(3)])[..., None],
        )
        return predictors, risks, sums

    def _accumulated(self, for_all: Array, less_for_tied: Array) -> Array:
        """(G, ·) to (n, ·): each row's sum over the times at which it is at risk."""
        return np.asarray(
            self.changes.T @ np.cumsum(for_all, axis=0) - self.events.T @ less_for_tied
        )
