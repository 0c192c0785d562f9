"""The moments and the covariates' loadings in each bootstrap draw, and the draws that fail."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bksens.effects.moments import Moments, Replication, Terms
from bksens.effects.system import System
from bksens.errors import BksensError, named, option
from bksens.inference.draws import DrawnGrams, GivenDraws, Resampling, varying
from bksens.inference.jackknife import LeftOut
from bksens.inference.latent import LatentResampling, latent_left_out
from bksens.inference.levels import LevelResampling, at_level
from bksens.limits import KEPT_CELLS, MAX_REPLICATE_CELLS
from bksens.linalg import NO_VARIANCE, Array, Positions, dot, gram_factor, solve_lower, transpose
from bksens.regression.basis import Basis, rows_removed
from bksens.regression.clusters import ClusterSums
from bksens.regression.latent import LatentOutcome
from bksens.regression.units import Units

# Past this share of the draws, those left out are pointed out.
NOTABLE_LOSS = 0.01
# With fewer draws a standard error is uncertain by over 10%, and with the second count by 5%.
FEW_DRAWS, ENOUGH_DRAWS = 50, 200
# Why a draw is left out.
CAUSES = {
    "constant": "the exposure or a mediator did not vary",
    "columns": "there were fewer different rows than columns",
    "separation": "the outcome was separated",
    "reliability": "the reliability was impossible",
    "latent means": "the latent means had an impossible covariance",
    "slopes": "the slopes' covariance could not be estimated",
}
# Past this many columns, one call to BLAS for each draw beats substitution in all at once.
_WIDE = 24
# Loadings that need no more directions than this cost little beside the draw itself.
_CHEAP = 32
# Rounding error in a singular draw leaves the outcome less than this share of its variance.
_FITTED_EXACTLY = 1e-4


def _remedy(reason: str, units: Units) -> str:
    match reason:
        case "constant" if len(units.strata) > 2:
            return (
                f"Few rows or clusters carry the estimates. If the strata are pairs, pass the pair "
                f"as {option('groups')} and leave out {named('strata')}."
            )
        case "constant" if units.edges is not None:
            return (
                f"Few clusters carry the estimates. If few are treated, pass a column that marks "
                f"all the rows of those clusters as {option('strata')}."
            )
        case "constant":
            return (
                f"Few rows carry the estimates. If one arm is rare, pass the arms as "
                f"{option('strata')}, or merge it with another."
            )
        case "latent means":
            return (
                "The clusters are too few or too small for variables that differ so little between "
                "them, so the estimates are unstable, and no interval is to be trusted."
            )
        case "slopes":
            return f"Few clusters carry it. Compare {option('random_slopes', False)}."
        case "columns":
            left_out = option("cov_type", "HC3" if units.edges is None else "jackknife")
            return (
                f"A draw holds only about 63% of the rows, so there are too many columns to "
                f"resample. Use fewer mediators or covariates, or {left_out}."
            )
        case "separation":
            return (
                "The events, or the rows without one, are too few for this many terms, or in some "
                "level of a factor. Merge small levels, or take terms out."
            )
    return (
        "So near the least possible reliability the corrected estimates are unstable, and no "
        "interval is to be trusted."
    )


def lost_draw_cautions(dropped: Mapping[str, int], made: int, units: Units) -> list[str]:
    return [
        f"{count} of {made} bootstrap draws were left out, because {CAUSES[reason]} in them. The "
        f"others are no fair sample, so the standard errors may be too small. "
        f"{_remedy(reason, units)}"
        for reason, count in dropped.items()
        if count > NOTABLE_LOSS * made
    ]


def lost_draw_error(dropped: Mapping[str, int], made: int, units: Units) -> BksensError:
    """For a bootstrap that has lost most of its draws, or has fewer than two."""
    reason, lost = max(dropped, key=dropped.__getitem__), sum(dropped.values())
    if not lost:
        return BksensError(
            f"The bootstrap needs 2 or more draws, and has {made}. Give {ENOUGH_DRAWS}."
        )
    mostly = "" if dropped[reason] == lost else "mostly "
    remedy = _remedy(reason, units) if made >= FEW_DRAWS else f"Make at least {ENOUGH_DRAWS} draws."
    return BksensError(
        f"{lost} of {made} bootstrap draws cannot be used, {mostly}because {CAUSES[reason]} in "
        f"them. The rest would give no true standard error. {remedy}"
    )


@dataclass(frozen=True)
class DrawnCovariates:
    """The shared covariates in some draws.

    Attributes
    ----------
    factors
        (·, W − k, W − k) Cholesky factors of their Gram matrices in the basis.
    covariances
        (·, k, W − k): the targets' covariances with them, once whitened by those factors.
    """

    factors: Array
    covariances: Array


@dataclass(frozen=True)
class Loadings:
    """Finds the loadings of some terms.

    These are the targets' covariances with the part of a term that the other covariates do not
    explain. Where a term is most of the columns, it is quicker to regress out the ``others``.
    """

    sizes: list[int]
    own: Array
    others: dict[int, Array]

    @classmethod
    def of(cls, basis: Basis, terms: Terms) -> Loadings:
        own: list[Array] = [np.empty((basis.split, 0))]
        others = {}
        for i, term in enumerate(terms):
            directions = basis.own_directions(term)
            if len(term) > max(basis.split / 2, basis.n_targets):
                others[i] = np.linalg.qr(directions, mode="complete")[0][:, len(term) :]
            else:
                own.append(directions)
        return cls([len(term) for term in terms], np.hstack(own), others)

    def at(self, drawn: DrawnCovariates) -> list[Array]:
        """For each term, (·, k, q). Only their products with their own transposes have meaning."""
        own, start, loadings = _solve(drawn.factors, self.own), 0, []
        alone = drawn.covariances @ own / np.sqrt(np.einsum("nij,nij->nj", own, own))[:, None]
        for i, size in enumerate(self.sizes):
            if i in self.others:
                others = np.linalg.qr(transpose(drawn.factors) @ self.others[i])[0]
                left = gram_factor(
                    drawn.covariances - drawn.covariances @ others @ transpose(others)
                )
                loadings.append(np.pad(left, [(0, 0), (0, 0), (0, size - left.shape[2])]))
                continue
            columns, start = slice(start, start + size), start + size
            if size == 1:
                loadings.append(alone[:, :, columns])
            else:
                loadings.append(drawn.covariances @ np.linalg.qr(own[:, :, columns])[0])
        return loadings


def _solve(lower: Array, right: Array) -> Array:
    if len(right) <= _WIDE or not (right.size and len(lower)):
        return solve_lower(lower, right)

    from scipy.linalg.blas import dtrsm

    return np.stack([dtrsm(1.0, each.T, right.T, side=1).T for each in lower])


@dataclass(frozen=True)
class Bootstrap:
    """The draws of a fit.

    Attributes
    ----------
    kept
        The covariates in each batch of draws, unless they are too many to keep.
    known, remake
        If they are not kept: the loadings of the model's own terms, and how to repeat the draws.
    units
        What BCa leaves out. They are buckets, if ``n_buckets`` counts them.
    outcome, sums
        What BCa needs too: under a link the sample's fit, and at a level the clusters' sums.
    """

    basis: Basis
    system: System
    moments: Moments
    dropped: dict[str, int]
    kept: tuple[DrawnCovariates, ...]
    known: dict[tuple[int, ...], Array]
    remake: Resampling | None
    units: Units | None
    n_buckets: int | None
    outcome: LatentOutcome | None
    sums: ClusterSums | None
    caution: str | None
    progress: bool | None

    @classmethod
    def run(
        cls,
        resampling: Resampling,
        system: System,
        terms: Terms,
        units: Units,
        n_buckets: int | None,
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
        if keep or (count or 0) * k * split > KEPT_CELLS:
            terms = []
        terms = [term for term in terms if min(len(term), split - len(term)) <= _CHEAP]
        finder = Loadings.of(basis, terms)

        stack = _Stack(basis, count or 0)
        kept, loadings, made, saturated, lost = [], [], 0, 0, Counter[str]()
        for drawn in resampling.batches(progress):
            made += len(drawn.factors)
            lost.update(drawn.lost)
            if made * (k**2 + keep * basis.width * split) > MAX_REPLICATE_CELLS + KEPT_CELLS:
                raise BksensError(
                    f"{named('resamples')} has too many draws for this model. Give fewer."
                )
            # A draw with too few different rows fits the outcome exactly, too.
            exact = drawn.factors[:, -1, -1] ** 2 < _FITTED_EXACTLY
            saturated += int((exact & ~varying(drawn.factors, system)).sum())
            drawn = _usable(drawn, system)
            covariates = stack.add(drawn)
            kept += [covariates] if keep else []
            loadings += [finder.at(covariates)] if terms else []
        constant = made - stack.count - saturated
        dropped = {"constant": constant, "columns": saturated, **lost}
        _check_draws(stack, dropped, units)
        known = dict(zip(map(tuple, terms), _joined(loadings), strict=True))
        return cls(
            basis=basis,
            system=system,
            moments=stack.moments(inflation),
            dropped=dropped,
            kept=tuple(kept),
            known=known,
            remake=None if keep else resampling,
            units=units,
            n_buckets=n_buckets,
            outcome=resampling.outcome if isinstance(resampling, LatentResampling) else None,
            sums=resampling.sums if isinstance(resampling, LevelResampling) else None,
            caution=resampling.caution,
            progress=progress,
        )

    def cautions(self) -> Iterator[str]:
        yield from filter(None, [self.caution])

    @property
    def n_draws(self) -> int:
        return self.moments.replication.counts[0]

    def draws(self) -> Moments:
        return self.moments

    def with_loadings(self, terms: Terms) -> Iterator[tuple[None, Array]]:
        known = dict(self.known)
        if unknown := [tuple(term) for term in terms if tuple(term) not in known]:
            batches = map(Loadings.of(self.basis, unknown).at, self.kept or self._remade())
            known.update(zip(unknown, _joined(batches), strict=True))
        for term, sample in zip(terms, self.basis.loadings(terms), strict=True):
            yield None, np.concatenate([sample, known[tuple(term)]])

    def _remade(self) -> Iterator[DrawnCovariates]:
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
        batches = at_level(left_out, self.sums).batches()
        if self.outcome is not None:
            batches = latent_left_out(batches, self.outcome, self.units)
        return batches, np.array([np.diff(self.units.strata), self.units.sampled])

    def without_rows(self, terms: Terms) -> Bootstrap:
        basis = self.basis.without_rows()
        return replace(self, basis=basis, remake=None, units=None, outcome=None, sums=None)


class _Stack:
    """Gathers the targets' moments from batches of draws, with no second copy of the factors."""

    def __init__(self, basis: Basis, expected: int) -> None:
        self.basis, self.count, self.differ = basis, 0, False
        self.factors = np.empty((1 + expected, basis.n_targets, basis.n_targets))
        self.factors[0] = basis.target_factor
        self.means: list[Array] = [np.zeros((1, basis.marginals.width))]
        self.variances: list[Array] = [np.ones((1, basis.marginals.width))]
        self.slopes = [] if basis.slope_covariances is None else [basis.slope_covariances[None]]

    def add(self, drawn: DrawnGrams) -> DrawnCovariates:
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
        self.slopes += [] if drawn.slope_covariances is None else [drawn.slope_covariances]
        if not self.differ and stop > 2:
            changes = np.abs(factors - self.factors[1]) / np.diag(basis.target_factor)[:, None]
            self.differ = bool((changes > NO_VARIANCE).any())
        self.count = stop - 1
        return covariates

    def moments(self, inflation: float) -> Moments:
        replication = Replication.of(self.count, inflation / (self.count - 1))
        marginals = self.basis.marginals.at(np.vstack(self.means), np.vstack(self.variances))
        slopes = np.concatenate(self.slopes) if self.slopes else None
        return Moments(self.factors[: 1 + self.count], replication, *marginals, slopes)


def _usable(drawn: DrawnGrams, system: System) -> DrawnGrams:
    usable = varying(drawn.factors, system)
    return drawn if usable.all() else drawn.take(usable)


def _covariates(basis: Basis, factors: Array) -> DrawnCovariates:
    """The first entry of a draw's factor is the root of its total weight, which is divided out."""
    split = basis.split
    covariances = basis.factor[split:] @ factors[:, :, :split] / factors[:, :1, :1]
    own = factors[:, :split, :split]
    # A view would keep the whole array in memory, so copy unless the covariates are most of it.
    return DrawnCovariates(own if split > 4 * basis.n_targets else own.copy(), covariances)


def _joined(batches: Iterable[list[Array]]) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def _check_draws(stack: _Stack, dropped: dict[str, int], units: Units) -> None:
    if stack.count < 2:
        raise lost_draw_error(dropped, stack.count + sum(dropped.values()), units)
    if not stack.differ:
        raise BksensError(
            f"Every usable bootstrap draw is the same, so the standard errors would be 0. Use more "
            f"clusters in {named('groups')}. Any "
            f"{named('resamples')} must differ."
        )
