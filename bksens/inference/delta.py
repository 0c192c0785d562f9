"""The delta method, by small steps of the moments along a root of their covariance.

That covariance is a sandwich, or normal theory: whitened covariances are then independent, with
variance 1/df, or 2/df on the diagonal.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import ClassVar, Protocol

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Moments, Replication, Terms
from bksens.effects.system import System
from bksens.errors import BksensError, option
from bksens.inference.coordinates import (
    VechCoordinates,
    orthonormal,
    ranked_slopes,
    slope_gradients,
)
from bksens.inference.sandwich import Sandwich, needs_sketch
from bksens.linalg import Array, Positions, matrix_power, norm
from bksens.regression.basis import Basis

_STEP, _FORWARD_STEP = 1e-5, 1e-7

# Two-way clustering is pointed out where more than this share of its eigenvalues is negative.
_NOTABLY_NEGATIVE = 0.01


class Covariance(Protocol):
    """The sampling covariance of the coordinates of `VechCoordinates`."""

    @property
    def system(self) -> System: ...

    def root(self, vech: VechCoordinates) -> Array:
        """(·, size), whose columns' inner products are the covariances."""

    def draws(self, vech: VechCoordinates, seed: int, count: int) -> Array:
        """(count, size) normal draws."""

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> Covariance:
        """A version with the same draws that needs no rows."""


def steps(basis: Basis, covariance: Covariance) -> Moments:
    vech = VechCoordinates.of(basis)
    root = covariance.root(vech)
    longest = max(norm(root).max(), _STEP)
    if needs_sketch(covariance.system):
        # Steps in one direction take half the memory.
        root *= _FORWARD_STEP / longest
        scale = (longest / _FORWARD_STEP) ** 2
        return vech.moved(root, Replication.of(len(root), scale, about_sample=True))[0]
    moves = _STEP / longest * np.concatenate([root, -root])
    return vech.moved(moves, Replication.of(len(moves), 0.5 * (longest / _STEP) ** 2))[0]


@dataclass(frozen=True)
class DeltaMethod:
    """The `steps` of a fit. Percentiles need replicates of full size: ``n_normal`` normal draws."""

    basis: Basis
    moments: Moments
    covariance: Covariance
    seed: int
    n_normal: int

    n_draws = n_buckets = None
    dropped: ClassVar[Mapping[str, int]] = MappingProxyType({})

    @classmethod
    def run(cls, basis: Basis, covariance: Covariance, seed: int, n_normal: int) -> DeltaMethod:
        return DeltaMethod(basis, steps(basis, covariance), covariance, seed, n_normal)

    def cautions(self) -> Iterator[str]:
        """For a covariance that was not positive semidefinite, or too large to find exactly."""
        covariance, system = self.covariance, self.covariance.system
        if (
            isinstance(covariance, Sandwich)
            and covariance.negative_share(self.basis) > _NOTABLY_NEGATIVE
        ):
            yield (
                f"The two-way covariance had negative eigenvalues, which were set to 0. That can "
                f"raise the standard errors, and shows that the clusters are few for a model of "
                f"this size. Compare the errors with one set at a time in {option('groups')}."
            )
        most, n_draws = seed_constants.EXACT_SLOPES, seed_constants.SKETCH_DRAWS
        if needs_sketch(system) and len(ranked_slopes(system)) > most:
            yield (
                f"The regressions have more than {most:,} slopes. The errors of some paths come "
                f"from {n_draws} normal draws, and may be off by about 4%."
            )

    def draws(self) -> Moments:
        return next(self.with_loadings([()]))[0]

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments, Array]]:
        replication = Replication.of(self.n_normal, 1 / (self.n_normal - 1))
        for term in terms:
            vech = VechCoordinates.of(self.basis, term)
            yield vech.moved(self.covariance.draws(vech, self.seed, self.n_normal), replication)

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        raise BksensError(
            f"{option('method', 'bca')} needs bootstrap draws. Use "
            f"{option('method', 'percentile')}, or fit the rows with "
            f"{option('cov_type', 'bootstrap')}."
        )

    def without_rows(self, terms: Terms) -> DeltaMethod:
        covariance = self.covariance.without_rows(self.basis, terms, self.seed, self.n_normal)
        # A step may be one row's influence, which would disclose that row. A sketch's are mixed.
        hidden = needs_sketch(covariance.system)
        moments = self.moments if hidden else steps(self.basis, covariance)
        return replace(
            self, basis=self.basis.without_rows(), moments=moments, covariance=covariance
        )


@dataclass(frozen=True)
class NormalTheory:
    """``df`` is (k,): the degrees of freedom of each target's regression."""

    system: System
    df: Array

    def root(self, vech: VechCoordinates) -> Array:
        if not needs_sketch(self.system):
            return self._moves(vech, np.eye(vech.size))
        first, second = vech.positions
        spreads = np.sqrt((1 + (first == second)) / self._df(vech)[first])
        exact = orthonormal(slope_gradients(vech, self.system)[0] * spreads)
        noise = np.zeros((len(exact) + seed_constants.SKETCH_DRAWS, vech.size))
        noise[: len(exact), : vech.count], rest = exact, noise[len(exact) :]
        np.random.default_rng(0).standard_normal(out=rest)
        rest /= np.sqrt(len(rest))
        rest[:, : vech.count] -= rest[:, : vech.count] @ exact.T @ exact
        return self._moves(vech, noise)

    def draws(self, vech: VechCoordinates, seed: int, count: int) -> Array:
        rng = np.random.default_rng(seed)
        sizes = (vech.count, vech.size - vech.count)
        return self._moves(vech, np.hstack([rng.standard_normal((count, size)) for size in sizes]))

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> NormalTheory:
        return self

    def _df(self, vech: VechCoordinates) -> Array:
        return np.r_[np.full(vech.n_directions, self.df[0]), self.df]

    def _moves(self, vech: VechCoordinates, noise: Array) -> Array:
        """Turn (·, size) white noise into moves, in place."""
        (first, second), basis = vech.positions, vech.basis
        marginals, nobs = basis.marginals, basis.nobs
        products, means, variances = np.split(noise, [vech.count, -marginals.width], axis=1)
        loadings = vech.columns(marginals.loadings)

        on_targets = marginals.loadings[:, basis.split :]
        spent = (on_targets * (1 / self.df - 1 / nobs)) @ on_targets.T
        means[:] = means @ matrix_power(marginals.correlations / nobs + spent, 0.5)

        # A variance is a sum over all covariances. Those not perturbed here add independent noise.
        weights = loadings[:, first] * loadings[:, second] * np.where(first == second, 2**0.5, 2.0)
        others = (2 * marginals.correlations**2 - weights @ weights.T) / nobs
        products /= np.sqrt(self._df(vech)[first])
        variances[:] = variances @ matrix_power(others, 0.5) + products @ weights.T
        products *= np.sqrt(1 + (first == second))
        return noise
