"""What the two levels share: moments that are functions of sums over clusters.

A replicate takes each cluster some number of times, so it needs those sums and not the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bksens.data.rows import Grouping
from bksens.design.matrix import Design
from bksens.errors import BksensError, option
from bksens.linalg import (
    NO_VARIANCE,
    Array,
    Flags,
    Positions,
    gram_factors,
    is_semidefinite,
    slices,
    transpose,
)
from bksens.regression.adjust import Adjuster
from bksens.regression.basis import Basis
from bksens.regression.units import LARGE_CLUSTER, Units

# No covariance over clusters can be taken from fewer.
FEWEST_CLUSTERS = 5
_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True)
class Counts:
    """How often each of ``size`` replicates takes each cluster. The default is the sample.

    That is ``common`` times, plus what ``blocks`` gives: some clusters, and their (size, ·) counts.
    """

    size: int = 1
    common: float = 1.0
    blocks: Callable[[], Iterable[tuple[Positions, Array]]] = tuple

    def totals(self, values: Array) -> Array:
        """(size, ·) sums of (J, ·) values."""
        totals = np.zeros((self.size, values.shape[1]))
        if self.common:
            totals += self.common * values.sum(axis=0)
        for clusters, counts in self.blocks():
            totals += counts @ values[clusters]
        return totals

    def products(self, left: Array, first: Array, right: Array, second: Array) -> Array:
        """(size, p, p) sums of the outer products of ``first @ left[j]`` and ``second @ right[j]``.

        ``left`` and ``right`` are (J, ·), and each replicate has its own (p, ·) coefficients.
        """
        totals = np.zeros((self.size, first.shape[1], second.shape[1]))
        if self.common:
            totals += self.common * first @ (left.T @ right) @ transpose(second)
        for clusters, counts in self.blocks():
            ones, others = (
                (np.concatenate(by) @ values[clusters].T).reshape(self.size, -1, len(clusters))
                for by, values in ((first, left), (second, right))
            )
            totals += (ones * counts[:, None]) @ transpose(others)
        return totals


class LevelMoments(NamedTuple):
    """Some replicates, with the fields of `DrawnGrams`. Only the ``possible`` ones have meaning."""

    factors: Array
    sums: Array
    slope_covariances: Array | None
    possible: Flags


@dataclass(frozen=True)
class ClusterSums(ABC):
    """Each cluster's sums, in the coordinates of a ``basis``."""

    basis: Basis
    clusters: Grouping

    # The key in the bootstrap's `CAUSES` for a replicate that is not possible.
    cause: ClassVar[str]

    @abstractmethod
    def grams(self, counts: Counts) -> tuple[Array, Array]:
        """The level's (·, W, W) Gram matrices, and the totals of `MeansAndVariances.sums`."""

    def moments(self, counts: Counts) -> LevelMoments:
        grams, sums = self.grams(counts)
        possible = is_semidefinite(grams)
        grams[~possible] = np.eye(self.basis.width)
        return LevelMoments(gram_factors(grams), sums, None, possible)

    @cached_property
    def sizes(self) -> Positions:
        return np.bincount(self.clusters.codes)

    def marginal_sums(self) -> Array:
        """(J, 1 + 2m), over the sample's size."""
        basis, units = self.basis, Units.of(self.basis.nobs, self.clusters.codes)
        assert basis.rows is not None
        blocks = _blocks(self.clusters, basis.marginals.width)
        return (
            np.hstack([basis.marginals.sums(basis.rows, units, b) for b in blocks]).T / basis.nobs
        )


def _blocks(clusters: Grouping, width: int) -> list[slice]:
    return slices(clusters.size, 1 + _BLOCK_CELLS // (LARGE_CLUSTER * width**2))


def cluster_products(rows: Array, clusters: Grouping) -> Iterator[tuple[slice, Array]]:
    """For each block of clusters, the (·, pairs) sums of products of their rows."""
    units, width = Units.of(len(rows), clusters.codes), rows.shape[1]
    for block in _blocks(clusters, width):
        yield block, units.products(rows, block, range(width)).T


def side_by_side(*tables: NDArray[Any]) -> tuple[Array, list[int]]:
    """One table, whose totals take one pass over the counts, and where to split those."""
    return np.hstack(tables, dtype=float), np.cumsum([t.shape[1] for t in tables[:-1]]).tolist()


class LevelAdjuster(Adjuster, ABC):
    """An adjuster whose moments are not the residuals' own, but come from their `ClusterSums`."""

    @abstractmethod
    def sums(self, basis: Basis) -> ClusterSums: ...

    @abstractmethod
    def check_sample(self, observed: Basis, gram: Array) -> None:
        """Refuse a Gram matrix that is not positive definite, by the name of a variable."""

    def basis(self, progress: bool | None) -> Basis:
        """The residuals' basis, in coordinates where the level's Gram matrix is the identity."""
        observed, n_covariates = super().basis(progress), len(self.design.names.columns)
        if any(each.column >= n_covariates for each in observed.redundant):
            return observed
        sums = self.sums(observed)
        grams, totals = sums.grams(Counts())
        self.check_sample(observed, grams[0])
        sample, lower = sums.moments(Counts()), np.linalg.cholesky(grams[0])
        marginals, slopes = observed.marginals, sample.slope_covariances
        assert observed.rows is not None and marginals.outside is not None
        shrunk = np.sqrt(marginals.of_sums(totals)[1][0])
        rows = observed.rows @ np.linalg.inv(lower).T
        rows.flags.writeable = False
        return replace(
            observed,
            rows=rows,
            factor=observed.factor @ lower,
            unspanned=replace(
                marginals, spreads=marginals.spreads * shrunk, outside=marginals.outside / shrunk
            ),
            slope_covariances=None if slopes is None else slopes[0],
        )

    def column_names(self, basis: Basis) -> list[str]:
        """Those of the basis's columns, after the constant."""
        every = (*self.design.names.columns, *self.design.names.targets)
        return [every[column] for column in basis.kept]


def clusters_of(design: Design) -> Grouping:
    assert design.level is not None
    return design.level.clusters


def level_option(design: Design) -> str:
    """Such as ``within='person'``, for a message."""
    assert design.level is not None
    name, labels = design.level.name, design.level.clusters.name
    return option(name, python=name) if labels == name else option(name, labels)


def check_clusters(design: Design, fewest: int, remedy: str) -> None:
    clusters = clusters_of(design)
    if clusters.size == design.rows.used:
        raise BksensError(
            f"{level_option(design)} puts every row in a cluster of its own, so the data have only "
            f"one level. Name a column that several rows share, or leave it out."
        )
    if clusters.size < fewest:
        raise BksensError(
            f"Too few clusters: {level_option(design)} has {clusters.size}, and this model needs "
            f"at least {fewest}. {remedy}"
        )


def cluster_totals(columns: Array, codes: Positions) -> Array:
    """(J, ·) for (n, ·) columns."""
    totals = np.empty((codes.max() + 1, columns.shape[1]))
    for j, column in enumerate(columns.T):
        totals[:, j] = np.bincount(codes, column)
    return totals


def cluster_means(columns: Array, codes: Positions) -> Array:
    return cluster_totals(columns, codes) / np.bincount(codes)[:, None]


def varies_by_cluster(column: Array, codes: Positions) -> Flags:
    """(J,): whether each cluster has values that differ by more than rounding error."""
    one_of_each = np.empty(codes.max() + 1)
    one_of_each[codes] = column
    return np.bincount(codes, np.abs(column - one_of_each[codes]) > 1e-10 * np.ptp(column)) > 0


def first_without_variance(gram: Array) -> int | None:
    """The first column that has no variance left, given those before it."""
    left = gram.copy()
    for j in range(len(left)):
        if not left[j, j] > NO_VARIANCE:
            return j
        left -= np.outer(left[j], left[j] / left[j, j])
    return None


def error_weights(sizes: Positions) -> Array:
    """(J,): the clusters' sums of squares times these add up to the variances of their means."""
    own = (sizes > 1) / np.maximum(sizes * (sizes - 1), 1)
    # A cluster of one row has the pooled variance.
    return own + (sizes == 1).sum() / (sizes - 1).sum()


def intraclass_correlation(column: Array, codes: Positions) -> float:
    """The latent means' share of the variance. Below 0, they differ less than by chance."""
    sizes, means = np.bincount(codes), cluster_means(column[:, None], codes)[:, 0]
    squares = np.bincount(codes, (column - means[codes]) ** 2)
    between = means.var() - error_weights(sizes) @ squares / len(sizes)
    return float(between / (between + squares.sum() / (sizes - 1).sum()))


@dataclass(frozen=True)
class ClusterSummary:
    """A level's clusters.

    Attributes
    ----------
    sizes
        The least, the median and the largest number of rows.
    correlations
        The intraclass correlation of the exposure, each mediator and the outcome.
    n_varying
        The clusters in which the exposure varies.
    as_observed
        Between clusters, the covariate terms whose means are not corrected.
    """

    sizes: tuple[int, float, int]
    correlations: dict[str, float]
    n_varying: int
    as_observed: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, as_observed: Iterable[str]) -> ClusterSummary:
        codes, names, system = clusters_of(design).codes, design.names, design.system
        sizes, columns = np.bincount(codes), design.matrix[:, -system.width :].T
        first, terms = system.exposure.start, names.system_terms
        alone = [j for j in range(first, system.width) if len(names.factors[terms[j]]) == 1]
        return cls(
            (int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
            {names.system_columns[j]: intraclass_correlation(columns[j], codes) for j in alone},
            int(varies_by_cluster(columns[first], codes).sum()),
            tuple(as_observed),
        )

    @classmethod
    def pooled(cls, parts: Sequence[ClusterSummary]) -> ClusterSummary:
        """Over imputations."""
        return cls(
            parts[0].sizes,
            {
                name: float(np.mean([each.correlations[name] for each in parts]))
                for name in parts[0].correlations
            },
            min(each.n_varying for each in parts),
            tuple(dict.fromkeys(term for each in parts for term in each.as_observed)),
        )
