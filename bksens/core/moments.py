"""All that the analyses know of the data: means and Cholesky factors, with their replicates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from bksens.core.linalg import Array, Positions
from bksens.core.replication import Replication

# Sets of shared covariates, each as positions among the design's columns.
Terms = Sequence[Sequence[int]]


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
    source
        Makes the replicates that are too costly to hold in advance.
    """

    factors: Array
    replication: Replication
    means: Array | None = None
    variances: Array | None = None
    source: Source | None = None

    def draws(self) -> Moments:
        """The moments with replicates of full size, whose percentiles are confidence limits."""
        return self._source().draws() or self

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
