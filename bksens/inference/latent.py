"""Replicates of a latent outcome, whose row of the moments follows its coefficients.

A bootstrap draw refits them, from the sample's, and estimates the latent error's size again. The
delta method and the jackknife hold that fixed, and take one Newton step: the inverse Hessian times
the scores. The other columns move as in a linear model.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Moments, Terms
from bksens.effects.system import System
from bksens.inference.coordinates import VechCoordinates, moves_of, outcome_coordinates
from bksens.inference.delta import Covariance
from bksens.inference.draws import Batch, DrawnGrams, Resampling, varying
from bksens.inference.jackknife import left_out_residuals
from bksens.inference.sandwich import Influence, RowInfluence, Sandwich
from bksens.linalg import Array, apply, dot, gram_factor, gram_factors, solve_lower, transpose
from bksens.progress import progress_bar
from bksens.regression.basis import Basis
from bksens.regression.latent import LatentOutcome
from bksens.regression.likelihood import OuterProducts, maximize
from bksens.regression.units import Units


@dataclass(frozen=True, kw_only=True)
class LatentResampling(Resampling):
    """Its ``basis`` is the ``outcome``'s. Draws with separation are left out of the batches."""

    outcome: LatentOutcome
    system: System

    def batches(self, progress: bool | None) -> Iterator[DrawnGrams]:
        outcome, basis, span = self.outcome, self.basis, self.outcome.span
        likelihood, every = outcome.likelihood(), OuterProducts(outcome.rows[:, :-1])
        # Newton's method returns to a draw's counts at every step, so a batch holds them all.
        most, cells = seed_constants.LINK_BATCH_DRAWS, seed_constants.LINK_BATCH_CELLS
        size = int(np.clip(cells // max(basis.nobs, basis.width**2), 1, most))

        with progress_bar("Bootstrap", progress) as advance:
            for batch in self.draws.batches(size):
                counts, sums = self._counts(batch)
                grams = every.sums(counts) / basis.nobs
                factors = np.pad(gram_factors(grams), [(0, 0), (0, 1), (0, 1)])
                fitted = np.flatnonzero(varying(factors, self.system))
                counts = counts if len(fitted) == len(counts) else counts[fitted]
                solution = maximize(
                    likelihood, counts, span.T @ grams[fitted] @ span, outcome.parameters
                )
                parameters = solution.parameters
                parameters[solution.separated] = outcome.parameters
                # The outcome's row is in units of the sample's latent error.
                changes = (likelihood.coefficients(parameters) - outcome.coefficients) @ span.T
                changes /= outcome.spread
                factors[fitted, -1, :-1] = apply(transpose(factors[fitted, :-1, :-1]), changes)
                factors[:, -1, -1] = factors[:, 0, 0]
                factors[fitted, -1, -1] *= likelihood.spreads(counts, parameters) / outcome.spread
                if sums.shape[1]:
                    self._put_outcome(sums, factors)
                separated = fitted[solution.separated]

                factors, sums = (np.delete(each, separated, 0) for each in (factors, sums))
                yield DrawnGrams(factors, sums, lost={"separation": len(separated)})
                advance(batch.size / (self.draws.count or most))

    def _counts(self, batch: Batch) -> tuple[Array, Array]:
        """How often each draw takes each row, and its `DrawnGrams.sums`."""
        units, marginals, nobs = self.draws.units, self.basis.marginals, self.basis.nobs
        counts, done = np.empty((batch.size, nobs)), 0
        sums = np.zeros((batch.size, 0 if marginals.outside is None else 1 + 2 * marginals.width))
        for block, make in batch.blocks:
            by_unit = make()
            owners = units.per_row(np.arange(by_unit.shape[1]), block)
            rows = slice(done, done := done + len(owners))
            if units.order is None:
                counts[:, rows] = by_unit
            else:
                counts[:, units.order[rows]] = by_unit[:, owners]
            if marginals.outside is not None:
                sums += by_unit @ marginals.sums(self.outcome.rows, units, block).T / nobs
        return counts, sums

    def _put_outcome(self, sums: Array, factors: Array) -> None:
        """Replace the outcome's sums, which were taken at the sample's coefficients."""
        k, marginals = self.basis.n_targets, self.basis.marginals
        row = self.basis.factor[-1] @ factors / marginals.spreads[k - 1]
        sums[:, k], sums[:, marginals.width + k] = row[:, 0] * factors[:, 0, 0], dot(row, row)


@dataclass(frozen=True)
class Scores:
    """The likelihood about the sample's fit, in coordinates where its Hessian is the identity.

    Attributes
    ----------
    rows, roots
        (n, p): each row's weighted score, and a root of its part of the Hessian.
    to_basis
        (p, W − 1) turns these coordinates into coefficients on the basis.
    """

    rows: Array
    roots: Array
    to_basis: Array

    @classmethod
    def of(cls, outcome: LatentOutcome) -> Scores:
        likelihood, parameters = outcome.likelihood(), outcome.parameters
        hessian = likelihood.derivatives(np.ones((1, len(outcome.rows))), parameters[None])[2][0]
        whiten = np.linalg.inv(np.linalg.cholesky(hessian))
        rows, roots = (each @ whiten.T for each in likelihood.by_row(parameters))
        return cls(rows, roots, whiten @ likelihood.jacobian(parameters) @ outcome.span.T)

    def left_out(self, units: Units) -> Scores:
        """Scores whose sum over a unit is Newton's first step back from the fit without it.

        For its roots V and its score s, that is (I − VᵀV)⁻¹s = s + Vᵀ(I − VVᵀ)⁻¹Vs.
        """
        along = dot(self.roots, self.totals(units, slice(0, units.count)).T[units.codes])
        more = left_out_residuals(units, self.roots, along)[:, None] * self.roots
        return replace(self, rows=self.rows + more)

    def totals(self, units: Units, block: slice) -> Array:
        """(p, units): each unit's influence on the parameters."""
        return units.totals(units.rows_of(self.rows, block).T, block)


@dataclass(frozen=True, kw_only=True)
class LatentInfluence(RowInfluence):
    scores: Scores

    def _uncentred(self, vech: VechCoordinates) -> Iterator[tuple[slice, Array]]:
        moves = vech.basis.nobs * moves_of(vech, self.scores.to_basis)
        moved = np.flatnonzero(moves.any(axis=0))
        for block, influence in super()._uncentred(vech):
            influence[outcome_coordinates(vech)] = 0.0
            influence[moved] += moves[:, moved].T @ self.scores.totals(self.units, block)
            yield block, influence


@dataclass(frozen=True)
class LatentTheory:
    """Normal theory for the ``regressors``, and the inverse Hessian for the outcome.

    ``changes`` is (p, W − 1): a root of the covariance of the outcome's coefficients.
    """

    regressors: Covariance
    changes: Array

    @property
    def system(self) -> System:
        return self.regressors.system

    def root(self, vech: VechCoordinates) -> Array:
        others = self.regressors.root(vech)
        others[:, outcome_coordinates(vech)] = 0.0
        moves = moves_of(vech, self.changes)
        moved = np.flatnonzero(moves.any(axis=0))
        shorter = gram_factor(moves[:, moved].T).T
        own = np.zeros((len(shorter), vech.size))
        own[:, moved] = shorter
        return np.vstack([others, own])

    def draws(self, vech: VechCoordinates, seed: int, count: int) -> Array:
        others = self.regressors.draws(vech, seed, count)
        others[:, outcome_coordinates(vech)] = 0.0
        noise = np.random.default_rng([seed, 1]).standard_normal((count, len(self.changes)))
        return others + noise @ moves_of(vech, self.changes)

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> LatentTheory:
        return self


def latent_left_out(
    batches: Iterable[Moments], outcome: LatentOutcome, units: Units
) -> Iterator[Moments]:
    """`LeftOut.batches` of the outcome's basis, with the outcome's own changes put in."""
    basis, scores, done = outcome.basis, Scores.of(outcome).left_out(units), 0
    split, row = basis.split, basis.factor[-1, :-1]
    for batch in batches:
        block = slice(done, done := done + len(batch.factors) - 1)
        changes = -np.pad(scores.totals(units, block).T @ scores.to_basis, [(1, 0), (0, 0)])
        factors, means, variances = batch.factors, batch.means, batch.variances
        assert means is not None and variances is not None
        whitened = solve_lower(basis.target_factor[:-1, :-1], factors[:, :-1, :-1])
        factors[:, -1, :-1] = ((row + changes)[:, None, split:] @ whitened)[:, 0]
        factors[:, -1, -1] = outcome.spread
        means[:, -1] += changes[:, 0]
        variances[:, basis.n_targets - 1] += 2 * changes @ row
        yield batch


def latent_covariance(linear: Covariance, outcome: LatentOutcome, factor: float) -> Covariance:
    """The ``linear`` covariance, with the outcome's part taken from its likelihood.

    ``factor`` multiplies the covariance of the outcome's coefficients.
    """
    scores = Scores.of(outcome)
    if not isinstance(linear, Sandwich):
        return LatentTheory(linear, scores.to_basis * (factor / outcome.basis.nobs) ** 0.5)

    def latent(rows: Influence) -> Influence:
        assert isinstance(rows, RowInfluence)
        own = scores if rows.left_out is None else scores.left_out(rows.units)
        own = replace(own, rows=own.rows * np.sqrt(factor))
        return LatentInfluence(rows.units, rows.progress, rows.left_out, scores=own)

    others = tuple((correction, latent(each)) for correction, each in linear.others)
    return replace(linear, influence=latent(linear.influence), others=others)
