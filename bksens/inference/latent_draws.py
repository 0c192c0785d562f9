"""Bootstrap draws of a latent outcome: each has its own fit, started from the sample's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array, apply, dot, transpose
from bksens.core.system import System
from bksens.inference.draws import Batch
from bksens.inference.gram import Drawn, Resampling, gram_factors, varying
from bksens.inference.latent import LatentOutcome
from bksens.inference.likelihood import OuterProducts
from bksens.progress import progress_bar


class TooManySeparated(Exception):
    """Separation in ``count`` draws leaves fewer than two."""

    def __init__(self, count: int) -> None:
        self.count = count


@dataclass(frozen=True, kw_only=True)
class LatentResampling(Resampling):
    """Its ``basis`` is the ``outcome``'s. Draws with separation are left out of the batches."""

    outcome: LatentOutcome
    system: System

    def batches(self, progress: bool | None) -> Iterator[Drawn]:
        outcome, basis, span = self.outcome, self.basis, self.outcome.span
        likelihood, weights = outcome.likelihood(), outcome.weights
        is_whole = span.shape[1] == len(span)
        every = likelihood.products if is_whole else OuterProducts(outcome.rows[:, :-1])
        # Newton's method returns to a draw's counts at every step, so a batch holds them all.
        most, cells = seed_constants.LINK_BATCH_DRAWS, seed_constants.LINK_BATCH_CELLS
        size = int(np.clip(cells // max(basis.nobs, basis.width**2), 1, most))
        n_fitted = n_separated = 0
        with progress_bar("Bootstrap", progress) as advance:
            for batch in self.draws.batches(size):
                counts, sums = self._counts(batch)
                grams = every.sums(counts * (weights if is_whole else 1 / basis.nobs))
                factors = np.pad(gram_factors(grams), [(0, 0), (0, 1), (0, 1)])
                fitted = np.flatnonzero(varying(factors, self.system))
                found = likelihood.maximise(
                    counts[fitted] * weights, span.T @ grams[fitted] @ span, outcome.coefficients
                )
                changes = (found.coefficients - outcome.coefficients) @ span.T / outcome.link.spread
                factors[fitted, -1, :-1] = apply(transpose(factors[fitted, :-1, :-1]), changes)
                factors[:, -1, -1] = factors[:, 0, 0]
                if sums.shape[1]:
                    self._put_outcome(sums, factors)
                separated = fitted[found.separated]
                n_fitted, n_separated = n_fitted + len(fitted), n_separated + len(separated)
                yield Drawn(np.delete(factors, separated, 0), np.delete(sums, separated, 0))
                advance(batch.size / (self.draws.count or most))
        if n_separated and n_fitted - n_separated < 2:
            raise TooManySeparated(n_separated)

    def _counts(self, batch: Batch) -> tuple[Array, Array]:
        """How often each draw takes each row, and its `Drawn.sums`."""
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
