"""Means and Cholesky factors in the sample and in each replicate, and inference from replicates.

A statistic's variance is a scale times its replicates' sum of squares. Over M imputations it is
Rubin's: the mean of those, plus (1 + 1/M) times the variance between the imputations.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bksens.linalg import Array, Flags, Positions

# Sets of shared covariates, each as positions among the design's columns.
Terms = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Replication:
    """The layout of N values: one for each sample, then the replicates of each sample in turn.

    There is one sample, or one for each imputation.

    Attributes
    ----------
    counts
        The replicates of each sample.
    scales
        In each sample, a statistic's variance is this times its replicates' sum of squares.
    about_sample
        Whether the squares are taken about the sample's value, and not about the replicates' mean.
    """

    counts: tuple[int, ...]
    scales: tuple[float, ...]
    about_sample: bool = False

    @classmethod
    def of(cls, count: int, scale: float, about_sample: bool = False) -> Replication:
        return cls((int(count),), (float(scale),), about_sample)

    @property
    def n_samples(self) -> int:
        return len(self.counts)

    @property
    def size(self) -> int:
        return self.n_samples + sum(self.counts)

    def without_replicates(self) -> Replication:
        return Replication((0,) * self.n_samples, self.scales)

    def _parts(self) -> Iterator[tuple[int, slice, float]]:
        start = self.n_samples
        for sample, (count, scale) in enumerate(zip(self.counts, self.scales, strict=True)):
            yield sample, slice(start, start + count), scale
            start += count

    @property
    def owners(self) -> Positions:
        """(N,): the sample that each value is, or is a replicate of."""
        samples = np.arange(self.n_samples)
        return np.r_[samples, np.repeat(samples, self.counts)]

    def pooled(self, values: Array) -> Array:
        """The mean over the samples, which come first along the first axis."""
        return values[: self.n_samples].mean(axis=0)

    def summarise(self, values: Array) -> Array:
        """(..., N) values as (..., 1 + r): the estimate, then deviations.

        The norm of the deviations is the standard error, by Rubin's rules where there are several
        samples. Their inner products with another statistic's are covariances.
        """
        samples = self.n_samples
        estimate = values[..., :1] if samples == 1 else values[..., :samples].mean(-1)[..., None]
        if not any(self.counts):
            return estimate
        parts = [estimate]
        for sample, replicates, scale in self._parts():
            own = values[..., replicates]
            centre = values[..., sample, None] if self.about_sample else own.mean(-1, keepdims=True)
            parts.append((own - centre) * np.sqrt(scale / samples))
        if samples > 1:
            parts.append((values[..., :samples] - estimate) * np.sqrt(self._between))
        return np.concatenate(parts, axis=-1)

    def weights(self, summarised: Array) -> Array:
        """The (P, N) weights on values that equal (P, 1 + r) weights on their `summarise`."""
        samples = self.n_samples
        weights = np.zeros((len(summarised), self.size))
        weights[:, :samples] = summarised[:, :1] / samples
        if summarised.shape[1] == 1:
            return weights
        for sample, replicates, scale in self._parts():
            own = summarised[:, 1 + replicates.start - samples : 1 + replicates.stop - samples]
            weights[:, replicates] = own = own * (scale / samples) ** 0.5
            if self.about_sample:
                weights[:, sample] -= own.sum(axis=1)
            else:
                weights[:, replicates] -= own.mean(axis=1, keepdims=True)
        if samples > 1:
            between = summarised[:, -samples:] * self._between**0.5
            weights[:, :samples] += between - between.mean(axis=1, keepdims=True)
        return weights

    @property
    def _between(self) -> float:
        return (1 + 1 / self.n_samples) / (self.n_samples - 1)

    def draws(self, values: Array) -> Array:
        """The replicates in (..., N) values, which must be of full size and may be infinite.

        Where the scale inflates their variance, they move away from their sample's value to match.
        """
        parts = []
        for sample, replicates, scale in self._parts():
            own, centre = values[..., replicates], values[..., [sample]]
            with np.errstate(invalid="ignore"):
                stretched = centre + np.sqrt(scale * (own.shape[-1] - 1)) * (own - centre)
            is_infinite = np.isinf(centre)
            parts.append(
                np.where(is_infinite, centre, stretched) if is_infinite.any() else stretched
            )
        return np.concatenate(parts, axis=-1)

    def tail_share(self, values: Array) -> Array:
        """The smaller of the shares of the `draws` on each side of 0, with the sample counted."""
        draws = self.draws(values)
        fewer = np.minimum((draws <= 0).sum(axis=-1), (draws >= 0).sum(axis=-1))
        return (1 + fewer) / (1 + draws.shape[-1])

    def percentile(self, values: Array, share: float) -> Array:
        """A percentile of the `draws`."""
        draws = self.draws(values)
        position = share * (draws.shape[-1] - 1)
        rank = math.ceil(position)
        # One pivot is several times quicker than two.
        draws.partition(rank, axis=-1)
        above = draws[..., rank]
        below = draws[..., :rank].max(axis=-1) if rank > position else above
        with np.errstate(invalid="ignore"):
            between = below + (position % 1) * (above - below)
        return np.where(np.isfinite(between), between, np.where(np.isinf(below), below, above))


@dataclass(frozen=True)
class Moments:
    """The moments of a `System`'s k columns, in N versions: the sample's and its replicates'.

    Attributes
    ----------
    factors
        (N, k, k) lower Cholesky factors of the columns' covariance given the shared covariates.
        Factors keep the digits that the covariance of nearly collinear variables would lose.
    replication
        How the N versions give an estimate, its error and its percentiles.
    means, variances
        (N, k), weighted, and taken before any covariate or fixed effect is removed. An exposure
        that is no column itself, as in a spline, has a further column in ``variances``. There are
        no means from a covariance matrix.
    slope_covariances
        With random slopes, (N, ·, p): for each mediator, the covariance over clusters of its two
        slopes. The effects use ``[:, 0]``. Until any reliabilities are applied, ``[:, 1]`` holds
        the covariances of the true scores.
    source
        Makes the replicates that are too costly to hold in advance.
    """

    factors: Array
    replication: Replication
    means: Array | None = None
    variances: Array | None = None
    slope_covariances: Array | None = None
    source: Source | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        """The fields that have a row for each version."""
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    def take(self, versions: Flags | slice, replication: Replication) -> Moments:
        arrays: dict[str, Any] = {name: each[versions] for name, each in self.arrays.items()}
        return Moments(replication=replication, **arrays)

    def draws(self) -> Moments:
        """The moments with replicates of full size, whose percentiles are confidence limits."""
        return self._source().draws() or self

    def without_replicates(self) -> Moments:
        return self.take(slice(self.replication.n_samples), self.replication.without_replicates())

    def sample_loadings(self, terms: Terms) -> list[Array]:
        """For each term of q columns, (samples, k, q) covariances with the System's columns.

        The term is first made orthonormal, and orthogonal to the other shared covariates.
        """
        return self._source().sample_loadings(terms)

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments, Array]]:
        """For each term: replicates of full size, and its (N, k, q) loadings in each of them."""
        for moments, loadings in self._source().with_loadings(terms):
            yield moments or self, loadings

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        """Batches with each row or cluster left out, after the sample; and the strata's sizes.

        The sizes are (2, strata): the units that are left out, and all that were sampled.
        """
        return self._source().jackknife()

    def _source(self) -> Source:
        assert self.source is not None, "only the moments of a fit have further replicates"
        return self.source


class Source(Protocol):
    """The methods of `Moments`. None stands for the fit's own moments, if they are of full size."""

    def draws(self) -> Moments | None: ...

    def sample_loadings(self, terms: Terms) -> list[Array]: ...

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments | None, Array]]: ...

    def jackknife(self) -> tuple[Iterator[Moments], Positions]: ...
