"""Maximum likelihood under a link, read as a linear regression of a latent outcome.

The latent outcome is the fitted linear predictor, plus an error that is orthogonal to every other
column. So only the last row of the basis's factor changes, to (θᵀF, σ).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bksens.effects.system import Regression
from bksens.linalg import Array, norm
from bksens.regression.basis import Basis, MeansAndVariances
from bksens.regression.likelihood import Likelihood, Solution, maximize
from bksens.regression.units import Units

# From regressors and weights to the likelihood of an outcome.
LikelihoodOf = Callable[[Array, Array], Likelihood]
# With less than this share of the largest information, a coefficient has none.
_NO_INFORMATION = 1e-12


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
    span
        (W − 1, r) orthonormal: the regressors, among the basis's other columns.
    parameters
        Those of the likelihood, at its maximum.
    coefficients, spread
        (r,) on the ``span``, and the standard deviation of the latent error.
    """

    observed: Basis
    likelihood_of: LikelihoodOf
    span: Array
    parameters: Array
    coefficients: Array
    spread: float

    @classmethod
    def fit(cls, basis: Basis, likelihood_of: LikelihoodOf, span: Array) -> LatentOutcome:
        likelihood, once = likelihood_on(basis, span, likelihood_of), np.ones((1, basis.nobs))
        # A column that varies only outside the risk sets leaves Cox's likelihood flat.
        sizes, axes = np.linalg.eigh(likelihood.derivatives(once, likelihood.start[None])[2][0])
        direction = axes[:, 0]
        if sizes[0] > _NO_INFORMATION * sizes[-1]:
            solution = fit_sample(likelihood)
            parameters, direction = solution.parameters, solution.steps[0]
            if not solution.separated[0]:
                coefficients = likelihood.coefficients(parameters)[0]
                spread = float(likelihood.spreads(once, parameters)[0])
                return cls(basis, likelihood_of, span, parameters[0], coefficients, spread)
        direction = direction @ likelihood.jacobian(likelihood.start)
        raise Separated(_columns_along(basis, span @ direction))

    @property
    def rows(self) -> Array:
        assert self.observed.rows is not None
        return self.observed.rows

    def likelihood(self) -> Likelihood:
        return likelihood_on(self.observed, self.span, self.likelihood_of)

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


def span_of(basis: Basis, regression: Regression) -> Array:
    """(W − 1, r) orthonormal: the constant, the shared covariates and the regressors."""
    split, size = basis.split, basis.split + len(regression.regressors)
    span = np.eye(basis.width - 1, size)
    if size < len(span):
        regressors = basis.target_factor[regression.regressors, :-1]
        span[split:, split:] = np.linalg.qr(regressors.T)[0]
    return span


def likelihood_on(basis: Basis, span: Array, likelihood_of: LikelihoodOf) -> Likelihood:
    rows = basis.rows
    assert rows is not None
    return likelihood_of(rows[:, :-1] @ span / rows[:, :1], rows[:, 0] ** 2 / len(rows))


def fit_sample(likelihood: Likelihood) -> Solution:
    once = np.ones((1, len(likelihood.weights)))
    gram = np.eye(likelihood.coefficients(likelihood.start[None]).size)[None]
    solution = maximize(likelihood, once, gram, likelihood.start)
    # The second call takes one more step, to rounding error.
    return (
        solution
        if solution.separated[0]
        else maximize(likelihood, once, gram, solution.parameters[0])
    )


def _columns_along(basis: Basis, direction: Array) -> list[int]:
    """The design's columns that make up most of a direction in the basis, the largest first."""
    factor = basis.factor[:-1, :-1]
    parts = (np.abs(np.linalg.solve(factor.T, direction)) * norm(factor))[1:]
    return [int(basis.kept[j]) for j in np.argsort(-parts) if parts[j] >= 0.1 * parts.max()]
