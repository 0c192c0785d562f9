"""Replicates by resampling rows or clusters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bksens.core.linalg import Array, Positions, dot
from bksens.core.moments import Moments, Terms
from bksens.core.replication import Replication
from bksens.core.system import System
from bksens.errors import BksensError, option
from bksens.inference import loadings, lost_draws
from bksens.inference.basis import Basis, rows_removed
from bksens.inference.draws import GivenDraws
from bksens.inference.gram import NO_VARIANCE, Drawn, Resampling, varying
from bksens.inference.jackknife import LeftOut
from bksens.inference.loadings import Covariates, Loadings
from bksens.inference.units import Units
from bksens.limits import KEPT_CELLS, MAX_REPLICATE_CELLS

# Rounding error in a singular draw leaves the outcome less than this share of its variance.
_FITTED_EXACTLY = 1e-4


@dataclass(frozen=True)
class Bootstrap:
    """The draws of a fit.

    Attributes
    ----------
    kept
        The covariates in each batch of draws, unless they are too many to keep.
    known, remake
        Where they are: the loadings of the model's own terms, and the draws for any others.
    units
        What BCa leaves out.
    """

    basis: Basis
    system: System
    moments: Moments
    dropped: dict[str, int]
    kept: tuple[Covariates, ...]
    known: dict[tuple[int, ...], Array]
    remake: Resampling | None
    units: Units | None
    progress: bool | None

    @classmethod
    def run(
        cls,
        resampling: Resampling,
        system: System,
        terms: Terms,
        units: Units,
        inflation: float,
        progress: bool | None,
    ) -> Bootstrap:
        """``terms`` are the likely benchmarks. ``inflation`` multiplies the variance."""
        basis, draws = resampling.basis, resampling.draws
        k, split, count = basis.n_targets, basis.split, draws.count
        # Given draws that may be too many to keep must be read again later.
        if isinstance(draws, GivenDraws) and (
            basis.width > 50 if count is None else count * basis.width * split > KEPT_CELLS
        ):
            resampling = replace(resampling, draws=draws.repeatable())
            count = resampling.draws.count
        keep = (count or 0) * basis.width * split <= KEPT_CELLS
        terms = (
            [] if keep or (count or 0) * k * split > KEPT_CELLS else loadings.cheap(basis, terms)
        )
        finder = Loadings.of(basis, terms)

        stack = _Stack(basis, count or 0)
        kept, found, made, saturated = [], [], 0, 0
        for drawn in resampling.batches(progress):
            made += len(drawn.factors)
            if made * (k**2 + keep * basis.width * split) > MAX_REPLICATE_CELLS + KEPT_CELLS:
                raise BksensError(
                    f"{option('resamples', python='resamples')} has too many draws for this "
                    f"model. Give fewer."
                )
            # A draw with too few different rows fits the outcome exactly, too.
            exact = drawn.factors[:, -1, -1] ** 2 < _FITTED_EXACTLY
            saturated += int((exact & ~varying(drawn.factors, system)).sum())
            drawn = _usable(drawn, system)
            covariates = stack.add(drawn)
            kept += [covariates] if keep else []
            found += [finder.at(covariates)] if terms else []
        dropped = {"constant": made - stack.count - saturated, "columns": saturated}
        _check_draws(stack, dropped, units)
        known = dict(zip(map(tuple, terms), _joined(found), strict=True))
        moments, remake = stack.moments(inflation), None if keep else resampling
        return cls(basis, system, moments, dropped, tuple(kept), known, remake, units, progress)

    @property
    def n_draws(self) -> int:
        return self.moments.replication.counts[0]

    def draws(self) -> None:
        return None

    def sample_loadings(self, terms: Terms) -> list[Array]:
        return self.basis.loadings(terms)

    def with_loadings(self, terms: Terms) -> Iterator[tuple[None, Array]]:
        known = dict(self.known)
        if unknown := [tuple(term) for term in terms if tuple(term) not in known]:
            found = map(Loadings.of(self.basis, unknown).at, self.kept or self._remade())
            known.update(zip(unknown, _joined(found), strict=True))
        for term, sample in zip(terms, self.sample_loadings(terms), strict=True):
            yield None, np.concatenate([sample, known[tuple(term)]])

    def _remade(self) -> Iterator[Covariates]:
        if self.remake is None:
            raise rows_removed("In a model this wide, this benchmark")
        for drawn in self.remake.batches(self.progress):
            yield _covariates(self.basis, _usable(drawn, self.system).factors)

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        bca = option("method", "bca")
        if self.units is None or self.basis.rows is None:
            raise rows_removed(bca)
        refusal = (
            f"{bca} leaves out each row or cluster in turn, and without one of them the exposure "
            f"or a mediator does not vary. Use {option('method', 'percentile')}."
        )
        left_out = LeftOut(self.basis, self.system, self.units, refusal, self.progress)
        return left_out.batches(), np.array([np.diff(self.units.strata), self.units.sampled])

    def without_rows(self, terms: Terms) -> Bootstrap:
        return replace(self, basis=self.basis.without_rows(), remake=None, units=None)


class _Stack:
    """Gathers the targets' moments from batches of draws, with no second copy of the factors."""

    def __init__(self, basis: Basis, expected: int) -> None:
        self.basis, self.count, self.differ = basis, 0, False
        self.factors = np.empty((1 + expected, basis.n_targets, basis.n_targets))
        self.factors[0] = basis.target_factor
        self.means: list[Array] = [np.zeros((1, basis.marginals.width))]
        self.variances: list[Array] = [np.ones((1, basis.marginals.width))]

    def add(self, drawn: Drawn) -> Covariates:
        basis, split, marginals = self.basis, self.basis.split, self.basis.marginals
        start, stop = 1 + self.count, 1 + self.count + len(drawn.factors)
        if stop > len(self.factors):
            self.factors = np.resize(self.factors, (2 * stop, *self.factors.shape[1:]))
        factors, covariates = self.factors[start:stop], _covariates(basis, drawn.factors)
        np.matmul(basis.target_factor, drawn.factors[:, split:, split:], out=factors)
        factors /= drawn.factors[:, :1, :1]
        if drawn.sums.shape[1]:
            means, variances = marginals.of_sums(drawn.sums)
        else:
            explained = covariates.covariances[:, :, 1:]
            means = covariates.covariances[:, :, 0] / marginals.spreads
            variances = dot(factors, factors) + dot(explained, explained)
            variances /= marginals.spreads**2
        self.means.append(means)
        self.variances.append(variances)
        if not self.differ and stop > 2:
            changes = np.abs(factors - self.factors[1]) / np.diag(basis.target_factor)[:, None]
            self.differ = bool((changes > NO_VARIANCE).any())
        self.count = stop - 1
        return covariates

    def moments(self, inflation: float) -> Moments:
        replication = Replication.of(self.count, inflation / (self.count - 1))
        marginals = self.basis.marginals.at(np.vstack(self.means), np.vstack(self.variances))
        return Moments(self.factors[: 1 + self.count], replication, *marginals)


def _usable(drawn: Drawn, system: System) -> Drawn:
    usable = varying(drawn.factors, system)
    return drawn if usable.all() else Drawn(drawn.factors[usable], drawn.sums[usable])


def _covariates(basis: Basis, factors: Array) -> Covariates:
    """The first entry of a draw's factor is the root of its total weight, which is divided out."""
    split = basis.split
    covariances = basis.factor[split:] @ factors[:, :, :split] / factors[:, :1, :1]
    own = factors[:, :split, :split]
    # A view would keep the targets' part alive too, which matters only where that is the larger.
    return Covariates(own if split > 4 * basis.n_targets else own.copy(), covariances)


def _joined(batches: Iterable[list[Array]]) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def _check_draws(stack: _Stack, dropped: dict[str, int], units: Units) -> None:
    if stack.count < 2:
        raise lost_draws.refusal(dropped, stack.count + sum(dropped.values()), units)
    if not stack.differ:
        raise BksensError(
            f"Every usable bootstrap draw is the same, so the standard errors would be 0. Use more "
            f"clusters in {option('groups', python='groups')}. Any "
            f"{option('resamples', python='resamples')} must differ."
        )
