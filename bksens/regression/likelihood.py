"""Concave log-likelihoods, and Newton's method for many bootstrap draws of one at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.linalg import Array, Flags, apply, dot, slices
from bksens.regression.units import lower_triangle, unvech

_CACHE_CELLS, _BLOCK_ROWS, _MOST_PRODUCTS = 1 << 15, 1 << 12, 1 << 23
_MOST_STEPS = 100
# A fit has converged when a step moves the linear predictor by less than this mean square, and by
# far less than one row would under separation. The error left is of the order of that square.
_SETTLED, _SETTLED_IN_ONE_ROW = 1e-9, 1e-5
# Under separation the steps stay long while the likelihood's curvature along them falls to 0.
_FLAT = 1e-10
# A step must bring this share of the gain that the slope promises, or else it is halved.
_ENOUGH_GAIN = 0.25
# Above the rounding error in a log-likelihood and in its Hessian.
_NOISE = 1e-13

# Log-likelihoods, their first derivatives, and minus their second.
Derivatives = tuple[Array, Array, Array]
# Those of each row in its linear predictor, from that and the outcome.
RowTerms = Callable[[Array, Array], Derivatives]


@dataclass(frozen=True)
class Solution:
    """Fits (·, p), which are ``separated`` where the likelihood still rises along ``steps``."""

    parameters: Array
    separated: Flags
    steps: Array


class OuterProducts:
    """Weighted sums of the outer products of (n, r) rows."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    @cached_property
    def _table(self) -> Array:
        first, second = lower_triangle(range(self.rows.shape[1]))
        return self.rows[:, first] * self.rows[:, second]

    def sums(self, weights: Array) -> Array:
        """(·, r, r) for (·, n) weights, none negative."""
        nobs, width = self.rows.shape
        if len(weights) > 1 and nobs * width**2 <= 2 * _MOST_PRODUCTS:
            return unvech(weights @ self._table, width)
        sums = np.zeros((len(weights), width, width))
        for block in slices(nobs, max(1024, _CACHE_CELLS // width)):
            for total, roots in zip(sums, np.sqrt(weights[:, block]), strict=True):
                scaled = self.rows[block] * roots[:, None]
                total += scaled.T @ scaled
        return sums


class Likelihood(ABC):
    """A regression's log-likelihood in p parameters, which are by default its r coefficients.

    The (n, r) regressors start with the constant, and are orthonormal under the weights, which sum
    to 1. ``counts`` is (·, n) throughout: how often each draw takes each row.
    """

    def __init__(self, regressors: Array, weights: Array) -> None:
        self.regressors, self.weights = regressors, weights

    @abstractmethod
    def derivatives(self, counts: Array, parameters: Array) -> Derivatives:
        """(·,), (·, p) and (·, p, p). One row of ``parameters`` may serve all the draws."""

    @abstractmethod
    def by_row(self, parameters: Array) -> tuple[Array, Array]:
        """(n, p) twice: each row's weighted score, and a root of its part of the information."""

    @abstractmethod
    def spreads(self, counts: Array, parameters: Array) -> Array:
        """(·,): the standard deviation of the latent error."""

    @property
    def start(self) -> Array:
        return np.zeros(self.regressors.shape[1])

    def coefficients(self, parameters: Array) -> Array:
        """(·, p) to (·, r)."""
        return parameters

    def jacobian(self, parameters: Array) -> Array:
        """(p, r): the derivatives of the `coefficients`."""
        return np.eye(len(parameters))

    def dispersion(self, parameters: Array, df: float) -> float:
        """The factor on the inverse Hessian in classical standard errors."""
        return 1.0

    def movement(self, steps: Array, grams: Array) -> Array:
        """The mean square by which steps move the linear predictor, in draws of these Grams."""
        return dot(steps, apply(grams, steps))


class RowLikelihood(Likelihood):
    """A sum over the rows, with a latent error of known size."""

    def __init__(
        self, regressors: Array, weights: Array, terms: RowTerms, outcome: Array, spread: float
    ) -> None:
        super().__init__(regressors, weights)
        self.terms, self.outcome, self.spread = terms, outcome, spread
        self.products = OuterProducts(regressors)

    def derivatives(self, counts: Array, parameters: Array) -> Derivatives:
        if len(parameters) == 1:
            logs, slopes, bends = self._weighted_terms(parameters[0])
            scores = counts @ (slopes[:, None] * self.regressors)
            return counts @ logs, scores, self.products.sums(counts * bends)
        values, scores = np.zeros(len(counts)), np.zeros_like(parameters)
        curvatures = np.empty_like(counts)
        for draws, rows in self._blocks(counts):
            regressors, weights = self.regressors[rows], counts[draws, rows] * self.weights[rows]
            logs, slopes, bends = self.terms(parameters[draws] @ regressors.T, self.outcome[rows])
            values[draws] += dot(logs, weights)
            scores[draws] += (slopes * weights) @ regressors
            np.multiply(bends, weights, out=curvatures[draws, rows])
        return values, scores, self.products.sums(curvatures)

    def by_row(self, parameters: Array) -> tuple[Array, Array]:
        _, slopes, bends = self._weighted_terms(parameters)
        return slopes[:, None] * self.regressors, np.sqrt(bends)[:, None] * self.regressors

    def spreads(self, counts: Array, parameters: Array) -> Array:
        return np.full(len(counts), self.spread)

    def _weighted_terms(self, parameters: Array) -> Derivatives:
        logs, slopes, bends = self.terms(self.regressors @ parameters, self.outcome)
        return self.weights * logs, self.weights * slopes, self.weights * bends

    def _blocks(self, counts: Array) -> Iterator[tuple[slice, slice]]:
        """Draws and rows, as many at a time as stay in the cache."""
        size = min(len(self.outcome), _BLOCK_ROWS)
        for rows in slices(len(self.outcome), size):
            yield from ((draws, rows) for draws in slices(len(counts), _CACHE_CELLS // size))


def poisson_terms(predictor: Array, outcome: Array) -> Derivatives:
    mean = np.exp(predictor)
    return outcome * predictor - mean, outcome - mean, mean


class QuasiPoisson(RowLikelihood):
    """Poisson's score equations, which need only that the log of the mean is linear.

    They are solved for the rate, outcome / exp(offset), with the weights times exp(offset). Both
    are scaled to a mean of 1, so that convergence means the same in any units.
    """

    def __init__(self, regressors: Array, weights: Array, outcome: Array, offset: Array) -> None:
        exposure = np.exp(offset - offset.max())
        total, mean = weights @ exposure, weights @ outcome
        self.exposure, self.constant = exposure / total, np.log(mean / total) - offset.max()
        rates = outcome / (mean * self.exposure)
        super().__init__(regressors, weights * self.exposure, poisson_terms, rates, np.nan)

    def coefficients(self, parameters: Array) -> Array:
        return parameters + self.constant * np.eye(parameters.shape[1])[0]

    def spreads(self, counts: Array, parameters: Array) -> Array:
        """That of a lognormal error with the residuals' coefficient of variation."""
        of_residuals, of_means = np.zeros((2, len(counts)))
        for draws, rows in self._blocks(counts):
            means = np.exp(parameters[draws] @ self.regressors[rows].T)
            weights = counts[draws, rows] * (self.weights[rows] * self.exposure[rows])
            of_residuals[draws] += dot((self.outcome[rows] - means) ** 2, weights)
            of_means[draws] += dot(means**2, weights)
        return np.asarray(np.sqrt(np.log1p(of_residuals / of_means)))

    def dispersion(self, parameters: Array, df: float) -> float:
        """Pearson's."""
        _, residuals, means = self.terms(self.regressors @ parameters, self.outcome)
        return float(self.weights @ (residuals**2 / np.maximum(means, 1e-300)) * len(means) / df)


def maximize(likelihood: Likelihood, counts: Array, grams: Array, start: Array) -> Solution:
    """Fit each draw from one start. ``grams`` are the regressors' Gram matrices in the draws."""
    fits: Array = np.tile(start, (len(counts), 1))
    steps = np.zeros(fits.shape)
    separated, active = np.ones(len(counts), bool), np.arange(len(counts))
    values, scores, hessians = likelihood.derivatives(counts, start[None])
    for _ in range(_MOST_STEPS):
        # With this ridge, a covariate that vanishes from a draw stays near its starting value.
        np.einsum("nii->ni", hessians)[:] += _NOISE
        steps[active] = step = np.linalg.solve(hessians, scores[..., None])[..., 0]
        gain, size = dot(scores, step), likelihood.movement(step, grams[active])
        settled = size < min(_SETTLED, _SETTLED_IN_ONE_ROW / counts.shape[1])
        fits[active[settled]] += step[settled]
        separated[active[settled]] = False
        going = ~settled & (np.abs(gain) > _FLAT * np.minimum(size, 1.0))
        if not going.all():
            active, counts = active[going], counts[going]
        if not len(active):
            break
        with np.errstate(all="ignore"):  # A step too far gives no number, and is halved.
            fits[active], (values, scores, hessians) = _line_search(
                likelihood, counts, fits[active], step[going], values[going], gain[going]
            )
    return Solution(fits, separated, steps)


def _line_search(
    likelihood: Likelihood, counts: Array, start: Array, step: Array, before: Array, gain: Array
) -> tuple[Array, Derivatives]:
    """The new parameters, and the derivatives there. A step is halved until it gains."""
    fits = start + step
    values, scores, hessians = likelihood.derivatives(counts, fits)
    short, share = np.arange(len(fits)), 1.0
    while True:
        wanted = before[short] + _ENOUGH_GAIN * share * gain[short] - _NOISE
        is_finite = np.isfinite(values[short] + hessians[short].sum(axis=(1, 2)))
        short = short[~(is_finite & (values[short] >= wanted))]
        if not len(short) or share < 1e-18:
            return fits, (values, scores, hessians)
        share /= 2
        fits[short] = start[short] + share * step[short]
        again = likelihood.derivatives(counts[short], fits[short])
        values[short], scores[short], hessians[short] = again
