"""The covariance of the moments of normal data, in which the whitened pairs are independent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array
from bksens.core.moments import Terms
from bksens.core.system import System
from bksens.inference import sketch, slopes
from bksens.inference.basis import Basis
from bksens.inference.matrix_roots import power
from bksens.inference.pairs import Pairs


@dataclass(frozen=True)
class NormalTheory:
    """``df`` is (k,): the degrees of freedom of each target's regression."""

    system: System
    df: Array

    def root(self, pairs: Pairs) -> Array:
        if not sketch.is_needed(self.system):
            return self._moves(pairs, np.eye(pairs.size))
        first, second = pairs.positions
        spreads = np.sqrt((1 + (first == second)) / self._df(pairs)[first])
        exact = slopes.orthonormal(slopes.gradients(pairs, self.system)[0] * spreads)
        noise = np.zeros((len(exact) + seed_constants.SKETCH_DRAWS, pairs.size))
        noise[: len(exact), : pairs.count], rest = exact, noise[len(exact) :]
        np.random.default_rng(0).standard_normal(out=rest)
        rest /= np.sqrt(len(rest))
        rest[:, : pairs.count] -= rest[:, : pairs.count] @ exact.T @ exact
        return self._moves(pairs, noise)

    def draws(self, pairs: Pairs, seed: int, count: int) -> Array:
        rng = np.random.default_rng(seed)
        sizes = (pairs.count, pairs.size - pairs.count)
        return self._moves(pairs, np.hstack([rng.standard_normal((count, size)) for size in sizes]))

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> NormalTheory:
        return self

    def _df(self, pairs: Pairs) -> Array:
        return np.r_[np.full(pairs.n_directions, self.df[0]), self.df]

    def _moves(self, pairs: Pairs, noise: Array) -> Array:
        """Turn (·, size) white noise into moves, in place."""
        (first, second), basis = pairs.positions, pairs.basis
        marginals, nobs = basis.marginals, basis.nobs
        products, means, variances = np.split(noise, [pairs.count, -marginals.width], axis=1)
        loadings = pairs.columns(marginals.loadings)

        on_targets = marginals.loadings[:, basis.split :]
        spent = (on_targets * (1 / self.df - 1 / nobs)) @ on_targets.T
        means[:] = means @ power(marginals.correlations / nobs + spent, 0.5)

        # A variance is a sum over all pairs. Those that do not move here act as its own noise.
        weights = loadings[:, first] * loadings[:, second] * np.where(first == second, 2**0.5, 2.0)
        others = (2 * marginals.correlations**2 - weights @ weights.T) / nobs
        products /= np.sqrt(self._df(pairs)[first])
        variances[:] = variances @ power(others, 0.5) + products @ weights.T
        products *= np.sqrt(1 + (first == second))
        return noise
