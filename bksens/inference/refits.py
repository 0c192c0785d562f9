"""A covariate's loadings under a learner, from fitting it again without that covariate.

Leaving a covariate out raises the residuals' covariance by the outer product of its loadings.
A learner's errors can also lower it in some direction, and those eigenvalues are set to 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bksens.effects.moments import Moments, Terms
from bksens.inference.cov_types import CovType
from bksens.inference.sampling import Options, Sampling
from bksens.linalg import Array, norm, solve_lower, transpose
from bksens.regression.basis import Basis, rows_removed
from bksens.regression.learned import cross_fitted

# Two sets of residuals that differ by less than this share of their spread are the same.
_SAME = 1e-7


class Refit(NamedTuple):
    """Replicates of full size, and the (N, k, k) loadings in each.

    ``errors`` is (k,): the standard error of the rise in each column's own variance, as its share.
    """

    moments: Moments
    loadings: Array
    errors: Array


@dataclass(frozen=True)
class Refits:
    """Those of one table, each made when it is first asked for. Without rows there are no more."""

    make: Callable[[tuple[int, ...]], Refit] | None
    known: dict[tuple[int, ...], Refit] = field(default_factory=dict)

    def of(self, terms: Terms) -> list[Refit]:
        for term in map(tuple, terms):
            if term not in self.known:
                if self.make is None:
                    raise rows_removed("Under a learner, a new benchmark")
                self.known[term] = self.make(term)
        return [self.known[tuple(term)] for term in terms]

    def loadings(self, terms: Terms) -> list[Array]:
        return [each.loadings[:1] for each in self.of(terms)]

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments, Array]]:
        return ((each.moments, each.loadings) for each in self.of(terms))

    def without_rows(self) -> Refits:
        return Refits(None, dict(self.known))


def refit(kind: CovType, sampling: Sampling, options: Options, term: tuple[int, ...]) -> Refit:
    """Both sets of residuals are replicated together, as a System with further outcomes."""
    checked, k = sampling.checked, sampling.checked.system.width
    basis, on_joint = _joint(checked.basis, cross_fitted(checked.design, term, options.progress))
    sizes = checked.system.sizes
    system = replace(checked.system.completed, sizes=(*sizes[:3], sizes[3] + basis.n_targets - k))
    joint = replace(sampling, checked=replace(checked, basis=basis, system=system))
    moments = kind.replicates(joint, options, system, None).draws()

    factors = moments.factors[:, :k, :k].copy()
    relative = solve_lower(factors, on_joint @ moments.factors)
    rise = relative @ transpose(relative) - np.eye(k)
    values, vectors = np.linalg.eigh(rise)
    loadings = factors @ (vectors * np.sqrt(np.maximum(values, 0.0))[:, None])
    errors = norm(moments.replication.summarise(np.einsum("nii->in", rise))[:, 1:])
    return Refit(replace(moments, factors=factors), loadings, errors)


def _joint(basis: Basis, residuals: Array) -> tuple[Basis, Array]:
    """The basis with r more targets, to span (n, k) residuals too; and their (k, k + r) slopes."""
    rows, nobs, lower, marginals = basis.rows, basis.nobs, basis.target_factor, basis.marginals
    assert rows is not None and marginals.outside is not None
    whitened = np.linalg.solve(lower, (rows[:, :1] * residuals).T).T
    left = whitened - rows @ (rows.T @ whitened / nobs)
    axes, lengths, _ = np.linalg.svd(left / np.sqrt(nobs), full_matrices=False)
    rows = np.hstack([rows, np.sqrt(nobs) * axes[:, lengths > _SAME]])
    factor = np.eye(rows.shape[1])
    factor[: basis.width, : basis.width] = basis.factor
    marginals = replace(marginals, loadings=marginals.outside.T @ rows / nobs)
    joint = replace(basis, rows=rows, factor=factor, n_targets=len(factor) - 1, unspanned=marginals)
    return joint, lower @ (whitened.T @ rows[:, 1:] / nobs) @ np.linalg.inv(factor[1:, 1:])
