"""Effects between clusters, on their latent means.

An observed mean carries the noise of its rows, which drags the slopes towards those within
clusters. So the covariance of the means loses the mean of S/n, for each cluster's own covariance S.
With clusters of one size, that is the maximum-likelihood estimate of a two-level model.

A covariate whose means are mostly noise would often make the result impossible. It is taken as
observed: the noise that is subtracted is that given the covariate's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.data.rows import Grouping
from bksens.errors import BksensError, named, option, quoted
from bksens.linalg import NO_VARIANCE, Array, Positions, dot, gram_factor, norm, transpose
from bksens.regression.basis import Basis, transformed
from bksens.regression.clusters import (
    FEWEST_CLUSTERS,
    ClusterSums,
    Counts,
    LevelAdjuster,
    check_clusters,
    cluster_means,
    cluster_products,
    clusters_of,
    error_weights,
    first_without_variance,
    intraclass_correlation,
    side_by_side,
    varies_by_cluster,
)
from bksens.regression.units import lower_triangle, unvech

# A covariate whose means are less reliable than this is taken as observed.
LEAST_RELIABILITY = 0.5
# Deviations below this share of a column's spread are rounding error.
_ROUNDING = 1e-6


class Between(LevelAdjuster):
    """Each row stands for its cluster's mean, with the weight 1/n."""

    def residuals(self, columns: Array, progress: bool | None = None) -> Array:
        codes = clusters_of(self.design).codes
        return cluster_means(columns, codes)[codes]

    def marginal_columns(self, targets: Positions) -> Array:
        return self.residuals(super().marginal_columns(targets))

    def n_parameters(self, clusters: Sequence[Grouping] = ()) -> int:
        return 0 if clusters else self.design.rows.used - clusters_of(self.design).size

    def check(self) -> None:
        design, names, system = self.design, self.design.names, self.design.system
        codes, columns = clusters_of(design).codes, design.matrix[:, -system.width :].T
        self._check_count(len(names.targets))
        factors = [names.factors[term] for term in names.system_terms]
        multiplied = {name for own in factors[system.exposure.start :] if own[1:] for name in own}
        for j, name in enumerate(names.system_columns):
            is_exposure = system.exposure.start <= j < system.exposure.stop
            remedy = "Put its cluster means in its place, or leave that out."
            if multiplied.intersection(factors[j]):
                fault = "is in a product"
            elif is_exposure and (system.sizes[1] > 1 or design.exposure_values is not None):
                fault = "is one of several arms, or a function of the exposure"
                remedy = (
                    f"Compare two arms, name one term as the exposure, or use {option('within')}."
                )
            elif j in design.reliability:
                fault = f"has a {named('reliability')}"
                remedy = "Leave that out: the latent means are already free of the rows' errors."
            else:
                continue
            if varies_by_cluster(columns[j], codes).any():
                raise BksensError(
                    f"{name!r} varies within the clusters of {clusters_of(design).name!r}, and "
                    f"{fault}. {named('between')} allows that only of variables that are constant "
                    f"in each cluster. {remedy}"
                )

    def _check_count(self, n_columns: int) -> None:
        remedy = "Use more clusters, or fewer covariates and mediators."
        check_clusters(self.design, max(FEWEST_CLUSTERS, n_columns + 2), remedy)

    def basis(self, progress: bool | None) -> Basis:
        basis = super().basis(progress)
        if basis.width == clusters_of(self.design).size:
            self._check_count(self.design.matrix.shape[1])
        return basis

    def why_constant(self) -> str:
        clusters = clusters_of(self.design).name
        return (
            f"has the same mean in every cluster of {clusters!r}, so it has no effects between "
            f"them. For those within the clusters, pass {option('within', clusters)}."
        )

    def why_dropped(self) -> str:
        return (
            "the clusters' means of each are constant, or a combination of earlier covariates'. "
            "They still count in the noise of the other means, but cannot be benchmarks."
        )

    def as_observed(self, basis: Basis) -> dict[str, list[int]]:
        """The covariate terms, with their kept columns, of which some blend is mostly noise."""
        codes, terms = clusters_of(self.design).codes, {}
        weights = error_weights(np.bincount(codes))
        for term, own in self.design.names.terms.items():
            if kept := [column for column in own if column in basis.kept]:
                columns = self.design.matrix[:, kept]
                means = cluster_means(columns, codes)
                whiten = np.linalg.inv(gram_factor((means - means.mean(axis=0)).T)).T
                noise = (columns - means[codes]) @ whiten * np.sqrt(weights[codes, None])
                if 1 - np.linalg.eigvalsh(noise.T @ noise)[-1] < LEAST_RELIABILITY:
                    terms[term] = kept
        return terms

    def sums(self, basis: Basis) -> BetweenSums:
        matrix, clusters, width = self.design.matrix, clusters_of(self.design), basis.width
        assert basis.rows is not None
        means = cluster_means(basis.rows / basis.rows[:, :1], clusters.codes)
        directions = np.zeros((1 + matrix.shape[1], width + len(basis.redundant)))
        directions[np.r_[0, 1 + basis.kept], :width] = basis.whitening
        # A dropped column, less the combination that its means are, has deviations alone.
        for place, column in enumerate((each.column for each in basis.redundant), width):
            values = matrix[:, [column]] - matrix[:, column].mean()
            slopes = np.linalg.lstsq(means, cluster_means(values, clusters.codes), rcond=None)[0]
            directions[:, place] = -directions[:, :width] @ slopes[:, 0]
            directions[1 + column, place] = 1.0
            directions[:, place] /= values.std() or np.inf
        deviations = transformed(matrix, matrix.mean(axis=0), None, directions)
        for column in deviations.T:
            column -= cluster_means(column[:, None], clusters.codes)[clusters.codes, 0]

        observed = [column for own in self.as_observed(basis).values() for column in own]
        given = np.zeros((directions.shape[1], len(observed)))
        given[:width] = np.linalg.qr(basis.factor[1 + np.searchsorted(basis.kept, observed)].T)[0]
        dropped = [j for j in range(width, len(given)) if deviations[:, j].std() > _ROUNDING]
        given = np.hstack([given, np.eye(len(given))[:, dropped]])
        squares = np.vstack([each for _, each in cluster_products(deviations, clusters)])
        return BetweenSums(basis, clusters, means, squares, given)

    def check_sample(self, observed: Basis, gram: Array) -> None:
        self._check_count(observed.width - 1)
        if (lacking := first_without_variance(gram)) is None:
            return
        design, clusters, names = self.design, clusters_of(self.design), self.column_names(observed)
        columns = observed.factor[1:] / norm(observed.factor[1:])[:, None]
        reliabilities = dot(columns @ gram, columns)
        if reliabilities.min() <= NO_VARIANCE:
            worst = int(reliabilities.argmin())
            share = intraclass_correlation(design.matrix[:, observed.kept[worst]], clusters.codes)
            raise BksensError(
                f"{names[worst]!r} has no variance between the clusters of {clusters.name!r}: its "
                f"means differ no more than the noise of their rows would make them (intraclass "
                f"correlation {share:.2g}). So these data show no effects at that level. If the "
                f"exposure varies in the clusters, {option('within', clusters.name)} gives those "
                f"within them."
            )
        worst = int(reliabilities[:lacking].argmin())
        raise BksensError(
            f"The latent means have an impossible covariance: once the noise of the rows is taken "
            f"out, those of {quoted(names[: lacking - 1])} explain more than all the variance of "
            f"{names[lacking - 1]!r}. The least reliable means are those of {names[worst]!r} "
            f"({reliabilities[worst]:.2f}). Use more or larger clusters, or fewer covariates and "
            f"mediators. A fit to the observed means would be biased towards the slopes within "
            f"clusters."
        )


@dataclass(frozen=True)
class BetweenSums(ClusterSums):
    """The deviations have V columns: the basis's W, then one for each column that it dropped.

    Attributes
    ----------
    means, squares
        (J, W), and (J, pairs) sums of products of the deviations.
    given
        (V, ·): orthonormal directions that span the columns taken as observed.
    """

    means: Array
    squares: Array
    given: Array

    cause = "latent means"

    @cached_property
    def _parts(self) -> tuple[Array, list[int]]:
        (first, second), sizes = lower_triangle(range(self.basis.width)), self.sizes[:, None]
        return side_by_side(
            self.means[:, first] * self.means[:, second],
            self.squares / np.maximum(sizes * (sizes - 1), 1),
            self.squares if (sizes == 1).any() else np.zeros_like(sizes),
            sizes == 1,
            sizes - 1,
            self.marginal_sums(),
        )

    def grams(self, counts: Counts) -> tuple[Array, Array]:
        basis, (table, edges), count = self.basis, self._parts, self.clusters.size
        products, own, squares, n_single, df, sums = np.split(counts.totals(table), edges, axis=1)
        noise = unvech(own + n_single * squares / df.clip(1), len(self.given)) / count
        shared = noise @ self.given
        # A draw may lack the few rows in which one of those columns varies.
        inverse = np.linalg.pinv(self.given.T @ shared, _ROUNDING**2, hermitian=True)
        noise = (noise - shared @ inverse @ transpose(shared))[:, : basis.width, : basis.width]

        assert basis.marginals.means is not None
        k, m = len(basis.marginals.means), basis.marginals.width
        targets = basis.factor[-k:] / basis.marginals.spreads[:k, None]
        sums[:, 1 + m : 1 + m + k] -= dot(targets @ noise, targets)
        return unvech(products, basis.width) / count - noise, sums
