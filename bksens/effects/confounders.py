"""Confounders, stated by their covariances with the whitened exposure, mediators and outcome.

Each block is whitened, given the covariates and the earlier blocks, by the symmetric root of its
covariance, so that a direction means the same in every replicate. That root is the block's
Cholesky factor times the transpose of a rotation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.effects.moments import Moments
from bksens.effects.system import System
from bksens.linalg import (
    Array,
    apply,
    dot,
    gram_factor,
    norm,
    polar_rotation,
    solve_lower,
    symmetric_root,
    transpose,
)

# The columns in the exposure's, the mediators' and the outcomes' blocks.
Sizes = tuple[int, int, int]
# A block of up to this many columns keeps its inverse root, which a wider one has no memory for.
_FEW_COLUMNS = 16


def by_block(values: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Split the last axis into pieces of these sizes."""
    pieces, start = [], 0
    for size in sizes:
        pieces.append(values[..., start : start + size])
        start += size
    return pieces


def covariance_given(cov_u: Array, r: Array) -> tuple[Array, Array]:
    """Condition q confounders on d whitened variables with which their (d, q) R measure is ``r``.

    Returns the (d, q) covariances with those variables, and what is left of ``cov_u``.
    """
    shared = r @ symmetric_root(cov_u)
    return shared, cov_u - shared.T @ shared


@dataclass(frozen=True)
class Confounders:
    """Stacks of q confounders, whitened given the exposure's block and the covariates.

    Each field is (..., columns of a whitened block, q).

    Attributes
    ----------
    alpha
        The confounders' coefficients on the exposure's block.
    loadings
        Their covariances with the mediators' block, Rₘ.
    eta
        The outcomes' coefficients on them.
    """

    alpha: Array
    loadings: Array
    eta: Array

    @classmethod
    def one(cls, r_a: Array, r_m: Array, r_y: Array) -> Confounders:
        """One confounder, from its partial correlations with each whitened block."""
        alpha = r_a / np.sqrt(1 - dot(r_a, r_a))[..., None]
        eta = r_y / np.sqrt(1 - dot(r_m, r_m))[..., None]
        return cls(alpha[..., None], r_m[..., None], eta[..., None])

    @classmethod
    def of_covariances(
        cls, given_a: Array, with_a: Array, with_m: Array, with_y: Array
    ) -> Confounders:
        """From the covariances (..., q, ·) with each whitened block.

        ``given_a`` is the confounders' own covariance given the exposure's block.
        """
        lower = np.linalg.cholesky(given_a)
        alpha, loadings, outcome = (solve_lower(lower, each) for each in (with_a, with_m, with_y))
        remaining = np.eye(lower.shape[-1]) - loadings @ transpose(loadings)
        return cls(*map(transpose, (alpha, loadings, np.linalg.solve(remaining, outcome))))

    @classmethod
    def several(cls, r_a: Array, r_m: Array, r_y: Array, cov_u: Array) -> Confounders:
        """For N settings of (N, ·, q) R measures, and the confounders' covariance ``cov_u``."""
        covariances = []
        for on_a, on_m, on_y in zip(r_a, r_m, r_y, strict=True):
            with_a, given_a = covariance_given(cov_u, on_a)
            with_m, given_m = covariance_given(given_a, on_m)
            covariances.append((given_a, with_a.T, with_m.T, covariance_given(given_m, on_y)[0].T))
        return cls.of_covariances(*map(np.stack, zip(*covariances, strict=True)))

    def stacked(self) -> Array:
        """(..., k, q): α, Rₘ and η, one below the other."""
        blocks = [self.alpha, self.loadings, self.eta]
        if self.alpha.shape[:-2] != self.eta.shape[:-2]:
            blocks[0] = np.broadcast_to(self.alpha, self.eta.shape[:-2] + self.alpha.shape[-2:])
        return np.concatenate(blocks, axis=-2)

    def correlations(self) -> tuple[Array, Array, Array]:
        """Rₐ, Rₘ and Rᵧ of one confounder: the inverse of `one`."""
        alpha, r_m, eta = self.alpha[..., 0], self.loadings[..., 0], self.eta[..., 0]
        r_a = alpha / np.sqrt(1 + dot(alpha, alpha))[..., None]
        return r_a, r_m, eta * np.sqrt(1 - dot(r_m, r_m))[..., None]

    def first(self, with_loadings: bool) -> Confounders:
        """The first of a stack, as few confounders as span its α, its η and, if asked, its Rₘ."""
        stacked = (self.alpha, self.loadings, self.eta)
        alpha, loadings, eta = (each[(0,) * (each.ndim - 2)] for each in stacked)
        spanned = np.vstack([alpha, eta, loadings] if with_loadings else [alpha, eta])
        if spanned.shape[1] == 1:
            return Confounders(alpha, loadings, eta)
        _, lengths, axes = np.linalg.svd(spanned, full_matrices=False)
        axes = axes[: max(1, int((lengths > 1e-13 * lengths[0]).sum()))].T
        return Confounders(alpha @ axes, loadings @ axes, eta @ axes)

    def columns(self, residuals: Array, noise: Array) -> Array:
        """(n, q) values of the confounders.

        ``residuals`` are those of the three blocks, whitened. ``noise`` (n, q) is white, and
        orthogonal to them and to the covariates.
        """
        remaining = np.eye(noise.shape[1]) - self.loadings.T @ self.loadings
        with_outcome = self.eta @ remaining
        values, vectors = np.linalg.eigh(remaining - with_outcome.T @ with_outcome)
        unexplained = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        explained = residuals @ np.vstack([self.alpha, self.loadings, with_outcome])
        return explained + noise @ unexplained


class WhitenedBlock:
    """One block's root, in the sample and in each replicate. ``lower`` is its (N, k, k) factor."""

    def __init__(self, lower: Array) -> None:
        self.lower = lower
        self._rows: dict[int, Array] = {}

    @cached_property
    def rotation(self) -> Array:
        return polar_rotation(self.lower)

    def whiten(self, columns: Array) -> Array:
        """The inverse root times (N or 1, k, m) matrices, in as many replicates as there are."""
        if self.lower.shape[-1] <= _FEW_COLUMNS:
            return self._inverse @ columns
        return self.rotation @ solve_lower(self.lower, columns)

    @cached_property
    def _inverse(self) -> Array:
        return self.rotation @ solve_lower(self.lower, np.eye(self.lower.shape[-1]))

    def row(self, column: int) -> Array:
        """(N, k): one row of the root."""
        if column not in self._rows:
            self._rows[column] = apply(self.rotation, self.lower[:, column])
        return self._rows[column]

    def from_correlations(self, own: list[int], n_samples: int) -> Array:
        """(k, own): turns plain partial correlations with some columns into whitened ones.

        The variable that has them has no coefficient on the block's other columns.
        """
        rows = self.lower[:n_samples, own]
        factor = gram_factor(rows)
        spreads = norm(rows)[..., None] * np.eye(len(own))
        in_factor = transpose(solve_lower(factor, rows)) @ solve_lower(factor, spreads)
        return (self.rotation[:n_samples] @ in_factor).mean(axis=0)


class Whitening:
    """The three blocks, and the regressions' slopes between them in whitened units."""

    def __init__(self, system: System, moments: Moments) -> None:
        self.system, self.factors = system, moments.factors
        self.sizes: Sizes = system.sizes[1:]
        places = (system.exposure, system.mediators, system.outcomes)
        self.blocks = [WhitenedBlock(self.factors[:, place, place]) for place in places]
        self.exposure, self.mediators, self.outcomes = self.blocks

    @cached_property
    def b(self) -> Array:
        """(N, kₘ, kₐ): the slopes of the mediators' block on the exposure's."""
        between = self.factors[:, self.system.mediators, self.system.exposure]
        return self.mediators.whiten(between) @ transpose(self.exposure.rotation)

    @cached_property
    def g(self) -> Array:
        """(N, kₘ): the slopes of a single outcome on the mediators' block."""
        between = self.factors[:, self.system.outcomes.start, self.system.mediators]
        return apply(self.mediators.rotation, between) / self.outcomes.lower[:, 0]

    def rotate(self, vectors: Array) -> Array:
        """Turn (n, k, m) columns of the three blocks from Cholesky's whitening into this one."""
        parts = np.split(vectors, np.cumsum(self.sizes)[:-1], axis=1)
        pairs = zip(self.blocks, parts, strict=True)
        return np.concatenate([block.rotation[: len(part)] @ part for block, part in pairs], axis=1)
