"""How covariates and fixed effects are taken out, and what that costs in degrees of freedom.

By the Frisch-Waugh-Lovell theorem, regressing residuals on residuals gives the same slopes as the
whole regression. So a way to adjust need only supply the residuals, and count its parameters.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bksens.data.rows import Grouping
from bksens.design.matrix import Design
from bksens.errors import BksensError, Message, named, option
from bksens.linalg import Array, Positions
from bksens.progress import tracked
from bksens.regression.basis import Basis, MeansAndVariances, basis_of_covariance, basis_of_rows

_PASSES = 6
# What may be left of a column in the span of the fixed effects, as a share of its spread.
_LEFT_OVER = 1e-13


@dataclass(frozen=True)
class Adjuster:
    """Least squares on the covariates, which the QR decomposition does by itself."""

    design: Design

    # For messages: what is taken out besides the covariates.
    also_removes: ClassVar[str] = ""

    def check(self) -> None:
        """Refuse a model or a sample that cannot be adjusted in this way."""

    def warnings(self) -> list[Message]:
        """Of anything that this way to adjust changes in the model as written."""
        return []

    def why_constant(self) -> str:
        """What to say of a variable of which nothing is left."""
        return (
            "is constant on the rows used, so there is no effect to estimate. Check that it is the "
            "right column, and that subset and missing values leave it varying."
        )

    def why_dropped(self) -> str:
        """What to say of the covariate columns that add nothing."""
        also = self.also_removes and f" and {self.also_removes}"
        return (
            f"each is constant, or a combination of earlier covariates{also}. The effects do not "
            f"change. Leave them out of the model to end this warning."
        )

    def residuals(self, columns: Array, progress: bool | None = None) -> Array:
        """(n, ·) columns, less all that is taken out before least squares."""
        return columns

    def adjusted(self, basis: Basis, columns: Sequence[int], progress: bool | None) -> Array:
        """The `residuals` of some of the design's columns, which the basis has kept."""
        return self.residuals(self.design.matrix[:, columns], progress)

    def n_parameters(self, clusters: Sequence[Grouping] = ()) -> int:
        """The degrees of freedom that this costs, beyond the constant and the covariates."""
        return 0

    def crossing_levels(self, clusters: Sequence[Grouping] = ()) -> list[Grouping]:
        """The sets of fixed effects that nest in none of these clusters."""
        return []

    def basis(self, progress: bool | None) -> Basis:
        """The decomposition of the design's columns, once they are adjusted."""
        design, n_targets = self.design, self.design.system.width
        if design.cov is not None:
            return basis_of_covariance(design.cov, n_targets, design.rows.used, progress)
        residuals = self.residuals(design.matrix, progress)
        adjusted = None if residuals is design.matrix else residuals
        basis = basis_of_rows(design.matrix, n_targets, design.mean_weights, adjusted, progress)
        is_spanned = adjusted is None and design.exposure_values is None
        return basis if is_spanned else self.with_marginals(basis)

    def with_marginals(self, basis: Basis) -> Basis:
        """For a basis that does not span the `marginal_columns`."""
        targets = basis.kept[basis.kept >= self.design.matrix.shape[1] - self.design.system.width]
        assert basis.rows is not None
        marginals = MeansAndVariances.of_columns(
            self.marginal_columns(targets), len(targets), basis.rows
        )
        return replace(basis, unspanned=marginals)

    def marginal_columns(self, targets: Positions) -> Array:
        """Standardizing needs the columns as they were, and an exposure that is none of them."""
        columns, exposure = self.design.matrix[:, targets], self.design.exposure_values
        return columns if exposure is None else np.column_stack([columns, exposure])

    def as_observed(self, basis: Basis) -> Collection[str]:
        """The covariate terms that a correction leaves as they are."""
        return ()


class FixedEffects(Adjuster):
    """The within transformation: each column less its means in the levels of ``absorb``."""

    also_removes = "the fixed effects"

    def why_constant(self) -> str:
        return (
            f"is constant within the absorbed fixed effects, so nothing of it is left to analyse. "
            f"Take that set out of {named('absorb')}, and pass it as {named('groups')} instead."
        )

    def residuals(self, columns: Array, progress: bool | None = None) -> Array:
        levels = [each.codes for each in self.design.absorb]
        return demean(columns, levels, self.design.weights, progress)

    def n_parameters(self, clusters: Sequence[Grouping] = ()) -> int:
        """Levels that nest in the clusters cost nothing, since whole clusters are the units.

        Exact for one or two sets. For more it can be too high, which errs towards wider intervals.
        """
        count, sets = 0, self.crossing_levels(clusters)
        for i, levels in enumerate(sets):
            overlap = max((_components(levels.codes, each.codes) for each in sets[:i]), default=1)
            count += levels.size - overlap
        return count

    def crossing_levels(self, clusters: Sequence[Grouping] = ()) -> list[Grouping]:
        return [
            levels
            for levels in self.design.absorb
            if not any(is_nested(levels.codes, each.codes) for each in clusters)
        ]


def demean(
    matrix: Array, levels: Sequence[Positions], weights: Array | None, progress: bool | None = None
) -> Array:
    """The residuals of each column on the dummies of every set of levels.

    Conjugate gradients solve the sparse normal equations, in one step for one set. Each pass checks
    the residuals themselves, so a slowly converging design cannot stop early unnoticed.
    """

    from scipy import sparse
    from scipy.sparse.linalg import cg

    nobs = len(matrix)
    weights = np.ones(nobs) if weights is None else weights
    parts = []
    for codes in levels:
        entries = np.bincount(codes, weights)[codes] ** -0.5
        parts.append(sparse.csr_array((entries, codes, np.arange(nobs + 1))))
    dummies = sparse.hstack(parts, format="csr")
    sums = (dummies.T @ sparse.diags_array(weights)).tocsr()
    # Several sets overlap in the constant. The ridge keeps their equations solvable.
    normal = (sums @ dummies + 1e-14 * sparse.eye_array(sums.shape[0])).tocsr()

    residuals = np.empty(matrix.shape, order="F")
    for j in tracked(range(matrix.shape[1]), "Fixed effects", progress):
        left = matrix[:, j] - matrix[:, j].mean()
        tolerance = _LEFT_OVER * np.sqrt(weights @ left**2)
        for _ in range(_PASSES):
            pull = sums @ left
            if np.linalg.norm(pull) <= tolerance:
                break
            left -= dummies @ cg(normal, pull, rtol=1e-9, atol=tolerance / 10)[0]
        else:
            raise BksensError(
                f"{named('absorb')}: demeaning did not converge, since the sets "
                f"of fixed effects share too few rows. Absorb the largest set, and make the others "
                f"covariates with {option('factors', python='C()')}."
            )
        residuals[:, j] = left
    return residuals


def is_nested(inner: Positions, outer: Positions) -> bool:
    """Whether every level of ``inner`` lies within one level of ``outer``."""
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def _components(first: Positions, second: Positions) -> int:
    """How many separate pieces the levels of two sets form, when rows join them."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    offset = int(first.max()) + 1
    size = offset + int(second.max()) + 1
    links = sparse.coo_array((np.ones(len(first)), (first, second + offset)), shape=(size, size))
    return int(connected_components(links, directed=False)[0])
