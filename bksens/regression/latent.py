"""Maximum likelihood under a link, read as a linear regression of a latent outcome.

The latent outcome is the fitted linear predictor, plus an error of known size that is orthogonal to
every other column. So only the last row of the basis's factor changes, to (θᵀF, σ).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bksens.effects.system import Regression
from bksens.linalg import Array, Flags, apply, dot, norm, slices
from bksens.regression.basis import Basis, MeansAndVariances
from bksens.regression.units import Units, lower_triangle, unvech

_CACHE_CELLS, _MOST_PRODUCTS = 1 << 15, 1 << 23
_MOST_STEPS = 100
# The Hessians of this many draws stay in the cache.
_STEPS_AT_ONCE = 128
# A fit has converged when a step moves the linear predictor by less than this mean square, and by
# far less than one row would under separation. The error left is of the order of that square.
_SETTLED, _SETTLED_IN_ONE_ROW = 1e-9, 1e-5
# Under separation the steps stay long while the likelihood's curvature along them falls to 0.
_FLAT = 1e-10
# A step must bring this share of the gain that the slope promises, or else it is halved.
_ENOUGH_GAIN = 0.25

# Above the rounding error in a log-likelihood and in its Hessian.
_NOISE = 1e-13

# From linear predictors and outcomes to log-likelihoods, scores, and minus second derivatives.
LogLikelihood = Callable[[Array, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Solution:
    """Fits (·, r), which are ``separated`` where the likelihood still rises along ``steps``."""

    coefficients: Array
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


class Likelihood:
    """A regression's log-likelihood, maximised by Newton's method for many weightings at once.

    The (n, r) regressors should be orthonormal in the sample, and each weighting should sum to
    about 1.
    """

    def __init__(self, terms: LogLikelihood, regressors: Array, outcome: Array) -> None:
        self.terms, self.regressors, self.outcome = terms, regressors, outcome
        self.products = OuterProducts(regressors)

    def maximize(self, weights: Array, grams: Array, start: Array) -> Solution:
        """Fit each of the (·, n) weightings, whose Gram matrices are ``grams``, from one start."""
        fits: Array = np.tile(start, (len(weights), 1))
        steps = np.zeros(fits.shape)
        separated, active = np.ones(len(weights), bool), np.arange(len(weights))
        logs, slopes, bends = self.terms(self.regressors @ start, self.outcome)
        values: Array = weights @ logs
        scores: Array = weights @ (slopes[:, None] * self.regressors)
        curvatures: Array = weights * bends
        for _ in range(_MOST_STEPS):
            steps[active] = step = self._newton_steps(scores, curvatures)
            gain, size = dot(scores, step), dot(step, apply(grams[active], step))
            settled = size < min(_SETTLED, _SETTLED_IN_ONE_ROW / len(self.outcome))
            fits[active[settled]] += step[settled]
            separated[active[settled]] = False
            going = ~settled & (np.abs(gain) > _FLAT * np.minimum(size, 1.0))
            if not going.all():
                active, weights = active[going], weights[going]
            if not len(active):
                break
            fits[active], values, scores, curvatures = self._line_search(
                weights, fits[active], step[going], values[going], gain[going]
            )
        return Solution(fits, separated, steps)

    def _newton_steps(self, scores: Array, curvatures: Array) -> Array:
        steps = np.empty_like(scores)
        for part in slices(len(scores), _STEPS_AT_ONCE):
            hessians = self.products.sums(curvatures[part])
            # With this ridge, a covariate that vanishes from a draw stays near its starting value.
            np.einsum("nii->ni", hessians)[:] += _NOISE
            steps[part] = np.linalg.solve(hessians, scores[part, :, None])[..., 0]
        return steps

    def _line_search(
        self, weights: Array, start: Array, step: Array, before: Array, gain: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The new coefficients, and `_at` them. A step that overshoots is halved until it gains."""
        fits = start + step
        values, scores, curvatures = self._at(weights, fits)
        short, share = np.arange(len(fits)), 1.0
        while True:
            wanted = before[short] + _ENOUGH_GAIN * share * gain[short] - _NOISE
            short = short[~(values[short] >= wanted)]
            if not len(short) or share < 1e-18:
                return fits, values, scores, curvatures
            share /= 2
            fits[short] = start[short] + share * step[short]
            values[short], scores[short], curvatures[short] = self._at(weights[short], fits[short])

    def _at(self, weights: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """The log-likelihoods, their gradients, and the rows' (·, n) weights in the Hessians."""
        values, scores = np.empty(len(weights)), np.empty_like(coefficients)
        curvatures = np.empty_like(weights)
        for part in slices(len(weights), max(1, _CACHE_CELLS // len(self.outcome))):
            with np.errstate(over="ignore", under="ignore", invalid="ignore"):
                logs, slopes, bends = self.terms(
                    coefficients[part] @ self.regressors.T, self.outcome
                )
                values[part] = dot(logs, weights[part])
                scores[part] = (slopes * weights[part]) @ self.regressors
                np.multiply(bends, weights[part], out=curvatures[part])
        return values, scores, curvatures


class Separated(Exception):
    """The likelihood has no maximum. ``columns`` are the design's that predict the outcome."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns


@dataclass(frozen=True, kw_only=True)
class LatentMeansAndVariances(MeansAndVariances):
    """The outcome's ``loadings`` are its linear predictor's. The rest is ``error_share``."""

    error_share: float

    def sums(self, rows: Array, units: Units, block: slice) -> Array:
        assert self.means is not None
        sums = super().sums(rows, units, block)
        sums[self.width + len(self.means)] += self.error_share * sums[0]
        return sums


@dataclass(frozen=True)
class LatentOutcome:
    """The sample's fit.

    Attributes
    ----------
    observed
        The basis whose last column is the outcome as observed.
    spread
        The standard deviation of the latent error.
    span
        (W − 1, r) orthonormal: the regressors, among the basis's other columns.

    coefficients
        (r,) on the ``span``.
    """

    observed: Basis
    terms: LogLikelihood
    spread: float
    span: Array
    outcome: Array
    coefficients: Array

    @classmethod
    def fit(
        cls,
        basis: Basis,
        terms: LogLikelihood,
        spread: float,
        regression: Regression,
        outcome: Array,
    ) -> LatentOutcome:
        split, size = basis.split, basis.split + len(regression.regressors)
        span = np.eye(basis.width - 1, size)
        if size < len(span):
            regressors = basis.target_factor[regression.regressors, :-1]
            span[split:, split:] = np.linalg.qr(regressors.T)[0]
        start = cls(basis, terms, spread, span, outcome, np.zeros(size))
        likelihood, weights = start.likelihood(), start.weights[None]
        # The second call takes one more step, to rounding error.
        for _ in range(2):
            solution = likelihood.maximize(weights, np.eye(size)[None], start.coefficients)
            if solution.separated[0]:
                raise Separated(_columns_along(basis, span @ solution.steps[0]))
            start = replace(start, coefficients=solution.coefficients[0])
        return start

    @property
    def rows(self) -> Array:
        assert self.observed.rows is not None
        return self.observed.rows

    @property
    def weights(self) -> Array:
        """(n,), which sum to 1."""
        return self.rows[:, 0] ** 2 / len(self.rows)

    def likelihood(self) -> Likelihood:
        return Likelihood(
            self.terms, self.rows[:, :-1] @ self.span / self.rows[:, :1], self.outcome
        )

    @cached_property
    def basis(self) -> Basis:
        """The basis with the latent outcome for the observed one. Its last rows have no meaning."""
        observed, slopes = self.observed, self.span @ self.coefficients
        assert observed.means is not None
        factor, means = observed.factor.copy(), np.r_[observed.means[:-1], slopes[0]]
        factor[-1] = np.r_[0.0, slopes[1:], self.spread]
        marginals = self._marginals(factor[-1], means[-observed.n_targets :])
        return replace(observed, factor=factor, means=means, unspanned=marginals)

    def _marginals(self, row: Array, means: Array) -> LatentMeansAndVariances:
        before, place, spread = self.observed.marginals, len(means) - 1, float(norm(row))
        spreads, loadings = before.spreads.copy(), before.loadings.copy()
        spreads[place], loadings[place] = spread, np.r_[row[:-1] / spread, 0.0]
        correlations = before.correlations.copy()
        correlations[place] = correlations[:, place] = loadings @ loadings[place]
        outside = None if before.outside is None else before.outside.copy()
        if outside is not None:
            outside[:, place] = self.rows @ loadings[place]
        share = (self.spread / spread) ** 2
        return LatentMeansAndVariances(
            means, spreads, correlations, loadings, outside, error_share=share
        )


def _columns_along(basis: Basis, direction: Array) -> list[int]:
    """The design's columns that make up most of a direction in the basis, the largest first."""
    factor = basis.factor[:-1, :-1]
    parts = (np.abs(np.linalg.solve(factor.T, direction)) * norm(factor))[1:]
    return [int(basis.kept[j]) for j in np.argsort(-parts) if parts[j] >= 0.1 * parts.max()]
