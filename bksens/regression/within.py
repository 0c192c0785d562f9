"""Effects within clusters, with common slopes or with each cluster's own.

In cluster j let s be the demeaned exposure's sum of squares, g its sums of products with the
columns, and R their sums of products about the cluster's own regressions on it. The slopes on the
exposure are Σg/Σs, and the covariance given it is ΣR over its degrees of freedom.

The mean indirect effect is the product of the mean slopes, plus their covariance C over clusters.
For the residuals u of the mediators and v of the outcome, and w = 1/n², that solves

    (Σ w s R(u, u)) C = Σ w R(u, v) g(u)ᵀ

R(u, v) measures how a cluster's second slope differs, and g(u) its first. Their errors are
uncorrelated, so a cluster of three rows is enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.combinations import COMMON_SLOPES
from bksens.data.rows import Grouping
from bksens.design.terms import ColumnNames
from bksens.effects.system import System
from bksens.errors import BksensError, named, option, quoted
from bksens.linalg import (
    NO_VARIANCE,
    Array,
    Flags,
    Positions,
    dot,
    gram_factors,
    is_semidefinite,
    norm,
    outer,
    transpose,
)
from bksens.regression.adjust import FixedEffects, demean
from bksens.regression.basis import Basis
from bksens.regression.clusters import (
    FEWEST_CLUSTERS,
    ClusterSums,
    Counts,
    LevelAdjuster,
    LevelMoments,
    check_clusters,
    cluster_products,
    clusters_of,
    first_without_variance,
    level_option,
    side_by_side,
    varies_by_cluster,
)
from bksens.regression.units import lower_triangle, unvech


class Within(FixedEffects):
    """Common slopes: the clusters are fixed effects."""

    def check(self) -> None:
        check_clusters(self.design, 2, f"Leave {named('within')} out.")

    def why_constant(self) -> str:
        design, clusters = self.design, clusters_of(self.design).name
        others = f", or in the levels of {named('absorb')}" if design.absorb[1:] else ""
        return (
            f"does not vary within the clusters of {clusters!r}{others}, so it has no effects at "
            f"that level. For those between the clusters, pass {option('between', clusters)}."
        )

    def marginal_columns(self, targets: Positions) -> Array:
        """After the others, the deviations of each column that has a reliability."""
        columns, design = super().marginal_columns(targets), self.design
        if not (noisy := self._noisy(targets)):
            return columns
        deviations = demean(
            design.matrix[:, list(noisy)], [clusters_of(design).codes], design.weights
        )
        return np.hstack([columns, deviations])

    def _noisy(self, kept: Positions) -> dict[int, float]:
        """The reliabilities, by the design's columns."""
        first = self.design.matrix.shape[1] - self.design.system.width
        return {first + j: r for j, r in self.design.reliability.items() if first + j in kept}


class RandomSlopes(LevelAdjuster, Within):
    """Each cluster has its own slopes on the exposure, and the outcome's on the mediators."""

    @cached_property
    def _varying(self) -> Flags:
        """The clusters in which the exposure varies."""
        exposure = self.design.matrix[:, len(self.design.names.columns)]
        return varies_by_cluster(exposure, clusters_of(self.design).codes)

    def n_parameters(self, clusters: Sequence[Grouping] = ()) -> int:
        return 0 if clusters else super().n_parameters() + max(int(self._varying.sum()) - 1, 0)

    def check(self) -> None:
        super().check()
        if fault := why_no_random_slopes(self.design.system, self.design.names):
            raise BksensError(
                f"The random slopes of {named('within')} are defined for one column of the "
                f"exposure and parallel mediators, and this model has {fault}. {COMMON_SLOPES}"
            )
        exposure, clusters = self.design.names.targets[0], clusters_of(self.design)
        if self.design.system.exposure.start in self.design.reliability:
            raise BksensError(
                f"{named('reliability')} cannot correct the exposure {exposure!r} under random "
                f"slopes, since its error is in every cluster's own regression. {COMMON_SLOPES}"
            )
        count = int((self._varying & (np.bincount(clusters.codes) > 2)).sum())
        if self._varying.any() and count < FEWEST_CLUSTERS:
            raise BksensError(
                f"Too few clusters for random slopes: they need at least {FEWEST_CLUSTERS} with "
                f"three or more rows in which {exposure!r} varies, and {level_option(self.design)} "
                f"has {count}. {COMMON_SLOPES}"
            )

    def sums(self, basis: Basis) -> WithinSums:
        noisy = self._noisy(basis.kept)
        places = 1 + np.searchsorted(basis.kept, list(noisy))
        spreads = basis.marginals.spreads[basis.marginals.width - len(noisy) :]
        errors = basis.whitening[places].T * spreads * np.sqrt(1 - np.array([*noisy.values()]))
        n_mediators = self.design.system.n_mediators
        return WithinSums(basis, clusters_of(self.design), n_mediators, self._varying, errors)

    def check_sample(self, observed: Basis, gram: Array) -> None:
        names = self.column_names(observed)
        place = observed.width - self.design.system.n_mediators - 2
        order = [place, *range(1, place), *range(place + 1, observed.width)]
        columns = observed.factor[order] / norm(observed.factor[order])[:, None]
        if (lacking := first_without_variance(columns @ gram @ columns.T)) is not None:
            raise BksensError(
                f"{names[order[lacking] - 1]!r} has no variation left once each cluster has its "
                f"own slope on {names[place - 1]!r}. Leave it out if it is a covariate. "
                f"{COMMON_SLOPES}"
            )

    def basis(self, progress: bool | None) -> Basis:
        basis = super().basis(progress)
        if basis.slope_covariances is not None and np.isnan(basis.slope_covariances).any():
            less = ", less any stated error," if self._noisy(basis.kept) else ""
            raise BksensError(
                f"The clusters in which {self.design.names.targets[0]!r} varies leave the "
                f"mediators{less} no variation of their own, so the slopes have no covariance. "
                f"{COMMON_SLOPES}"
            )
        return basis


def why_no_random_slopes(system: System, names: ColumnNames) -> str | None:
    """What a model has that the slopes' covariance is not defined for."""
    columns, first = names.system_columns, system.exposure.start
    if products := [term for term in names.system_terms[first:] if names.factors[term][1:]]:
        return f"the product {products[0]!r}"
    if system.sizes[1] > 1:
        return f"the columns {quoted(columns[system.exposure], 3)}"
    if any(map(system.mediator_terms, system.mediator_regressions)):
        return "a chain"
    for each in system.regressions:
        last = each.target if each in system.outcome_regressions else first + 1
        if lacking := [j for j in range(first, last) if j not in each.regressors]:
            return f"no slope of {columns[each.target]!r} on {columns[lacking[0]]!r}"
    return None


@dataclass(frozen=True)
class WithinSums(ClusterSums):
    """The basis ends with the exposure, the mediators and the outcome.

    Attributes
    ----------
    varying
        (J,): whether the exposure varies in each cluster.
    errors
        (W, ·): a root of the covariance of the sample's measurement errors.
    """

    n_mediators: int
    varying: Flags
    errors: Array

    cause = "slopes"

    @cached_property
    def _exposure(self) -> Array:
        """(W,): its coordinates, at a variance of 1."""
        own = self.basis.factor[-2 - self.n_mediators]
        return own / norm(own)

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """(J, pairs + 1): R, then its degrees of freedom. (J, W): g."""
        rows, width = self.basis.rows, self.basis.width
        assert rows is not None
        first, second = lower_triangle(range(width))
        forms = np.empty((self.clusters.size, len(first) + 1))
        cross = np.empty((self.clusters.size, width))
        for block, products in cluster_products(rows, self.clusters):
            # Demeaned columns have no part of the constant.
            products[:, second == 0] = 0.0
            cross[block] = g = unvech(products, width) @ self._exposure * self.varying[block, None]
            s = np.where(self.varying[block], g @ self._exposure, 1.0)
            forms[block, :-1] = products - g[:, first] * g[:, second] / s[:, None]
        forms[:, -1] = self.sizes - 1 - self.varying
        return forms, cross

    @cached_property
    def _parts(self) -> tuple[Array, list[int]]:
        return side_by_side(*self._tables, self.sizes[:, None] - 1, self.marginal_sums())

    def grams(self, counts: Counts) -> tuple[Array, Array]:
        """With the divisor of demeaned rows, so that a reliability acts as it does on those."""
        width, (table, edges) = self.basis.width, self._parts
        forms, g, df, sums = np.split(counts.totals(table), edges, axis=1)
        grams = unvech(forms[:, :-1] * df / np.maximum(forms[:, -1:], 1), width)
        grams += outer(g) / np.maximum(g @ self._exposure, NO_VARIANCE)[:, None, None]
        grams /= self.basis.nobs
        grams[:, 0, 0] = sums[:, 0]
        return grams, sums

    def moments(self, counts: Counts) -> LevelMoments:
        drawn, (count, width) = super().moments(counts), (counts.size, self.basis.width)
        versions = [self._covariances(counts, drawn.factors, np.zeros((count, width, width)))]
        if n_noisy := self.errors.shape[1]:
            shares = self.basis.marginals.of_sums(drawn.sums)[1][:, None, -n_noisy:]
            errors = (self.errors * shares) @ self.errors.T * drawn.sums[:, :1, None]
            true = drawn.factors @ transpose(drawn.factors) - errors
            # An impossible reliability is left for the correction itself to report.
            kept = is_semidefinite(true)[:, None, None]
            factors = gram_factors(np.where(kept, true, true + errors))
            per_row = self.basis.nobs / counts.totals(self.sizes[:, None] - 1.0).clip(1)
            versions.append(self._covariances(counts, factors, errors * kept * per_row[..., None]))
        covariances = np.stack(versions, axis=1)
        possible = drawn.possible & np.isfinite(covariances).all(axis=(1, 2))
        return LevelMoments(drawn.factors, drawn.sums, covariances, possible)

    def _covariances(self, counts: Counts, factors: Array, errors: Array) -> Array:
        """(·, p): the diagonal of C, or NaN. ``errors`` is the covariance of one row's."""
        (forms, g), p, width = self._tables, self.n_mediators, self.basis.width
        own, weights = self.basis.factor[-1 - p :], self.sizes[:, None] ** -2.0
        # Each target's residual is its part on its own block of the replicate's coordinates.
        parts = own / norm(own[:, -1 - p :])[:, None] @ factors
        parts[:, :-1, : -1 - p] = parts[:, -1, :-1] = 0.0
        residuals = transpose(np.linalg.solve(transpose(factors), transpose(parts)))
        u, v = residuals[:, :-1], residuals[:, -1:]

        first, second = lower_triangle(range(width))
        pairs = u[..., first] * v[..., second] + u[..., second] * v[..., first]
        pairs /= 1 + (first == second)
        pairs = np.concatenate([pairs, -dot(u @ errors, v)[..., None]], axis=-1)
        right = counts.products(forms, pairs, weights * g, u)

        weights = weights * (g @ self._exposure)[:, None]
        totals = counts.totals(forms * weights)
        left = u @ (unvech(totals[:, :-1], width) - totals[:, -1:, None] * errors) @ transpose(u)
        singular = np.linalg.eigvalsh(left)[:, 0] <= NO_VARIANCE * weights.sum()
        left[singular], right[singular] = np.eye(p), np.nan
        unit = norm(own[-1, -1 - p :]) / norm(self.basis.factor[-2 - p])
        return unit * np.einsum("nii->ni", np.linalg.solve(left, right))
