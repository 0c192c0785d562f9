"""Stated confounders: from their correlations to φ, and to columns of data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.core.effect import join
from bksens.core.linalg import Array, dot, solve_lower, symmetric_root


def phi_of_one(correlations: Array) -> Array:
    """φ for one confounder, from (..., p + 2) partial correlations (Rₐ, Rₘ, Rᵧ)."""
    r_a, r_m, r_y = correlations[..., 0], correlations[..., 1:-1], correlations[..., -1]
    alpha = r_a / np.sqrt(1 - r_a**2)
    eta = r_y / np.sqrt(1 - dot(r_m, r_m))
    return join(alpha * eta, eta[..., None] * r_m, alpha[..., None] * r_m)


def covariance_given(cov_u: Array, r: Array) -> tuple[Array, Array]:
    """Condition q confounders on d whitened variables with which their (d, q) R measure is ``r``.

    Returns the (d, q) covariances with those variables, and what is left of ``cov_u``.
    """
    shared = r @ symmetric_root(cov_u)
    return shared, cov_u - shared.T @ shared


@dataclass(frozen=True)
class Confounder:
    """q confounders, whitened given the exposure and the covariates.

    ``alpha`` and ``eta`` are (q,), and ``loadings`` is the (p, q) matrix Rₘ.
    """

    alpha: Array
    loadings: Array
    eta: Array

    @classmethod
    def one(cls, correlations: Array) -> Confounder:
        """One confounder, from its (p + 2,) partial correlations."""
        r_a, r_m, r_y = correlations[:1], correlations[1:-1], correlations[-1:]
        return cls(r_a / np.sqrt(1 - r_a**2), r_m[:, None], r_y / np.sqrt(1 - r_m @ r_m))

    @classmethod
    def several(cls, r_a: Array, r_m: Array, r_y: Array, cov_u: Array) -> Confounder:
        """Confounders with R measures (q,), (p, q) and (q,), and covariance ``cov_u``."""
        with_a, given_a = covariance_given(cov_u, r_a[None])
        with_m, given_m = covariance_given(given_a, r_m)
        with_y, _ = covariance_given(given_m, r_y[None])
        whitened = solve_lower(np.linalg.cholesky(given_a), np.vstack([with_a, with_m, with_y]).T)
        alpha, loadings, with_outcome = whitened[:, 0], whitened[:, 1:-1].T, whitened[:, -1]
        remaining = np.eye(len(cov_u)) - loadings.T @ loadings
        return cls(alpha, loadings, np.linalg.solve(remaining, with_outcome))

    def phi(self) -> Array:
        return join(dot(self.alpha, self.eta), self.loadings @ self.eta, self.loadings @ self.alpha)

    def columns(self, residuals: Array, noise: Array) -> Array:
        """(n, q) values of the confounders.

        ``residuals`` (n, p + 2) are those of the exposure, the mediators and the outcome, whitened.
        ``noise`` (n, q) is white, and orthogonal to them and to the covariates.
        """
        remaining = np.eye(len(self.eta)) - self.loadings.T @ self.loadings
        with_outcome = remaining @ self.eta
        values, vectors = np.linalg.eigh(remaining - np.outer(with_outcome, with_outcome))
        unexplained = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        return (
            residuals @ np.vstack([self.alpha, self.loadings, with_outcome]) + noise @ unexplained
        )
