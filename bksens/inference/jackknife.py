"""Replicates with each row or cluster left out in turn: for HC3, the jackknife and BCa.

Nothing is refitted. Without unit g, its residuals would be (I − Hᵍ)⁻¹eᵍ for its leverages Hᵍ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Moments, Replication, Terms
from bksens.effects.system import System
from bksens.errors import BksensError, InferenceWarning, warn
from bksens.inference.delta import DeltaMethod, steps
from bksens.inference.draws import varying
from bksens.inference.sandwich import Influence, RowInfluence, Sandwich, needs_sketch
from bksens.linalg import Array, Positions, gram_factors, slices, transpose
from bksens.progress import tracked
from bksens.regression.basis import Basis
from bksens.regression.units import Units, unvech

_BLOCK_CELLS = 1 << 20
# A unit that alone has some dummy has a leverage of 1, and residuals of 0 in that direction.
_RIDGE = 1e-11


@dataclass(frozen=True)
class LeftOut:
    """The sample without each unit in turn.

    Attributes
    ----------
    refusal
        The message for a unit without which the exposure or a mediator does not vary.
    levels
        The codes of an absorbed set, whose means are fitted again without each row.
    """

    basis: Basis
    system: System
    units: Units
    refusal: str
    progress: bool | None
    levels: Positions | None = None

    def residuals(self, n_earlier: Positions) -> Array:
        """(n, k): each target's residuals, had its row's unit been left out of its regression.

        That regression has the shared covariates and the target's ``n_earlier`` first targets.
        """
        rows, nobs, split = self.basis.rows, self.basis.nobs, self.basis.split
        assert rows is not None
        constant = rows[:, 0]
        if self.levels is not None:
            constant = constant * np.sqrt(nobs / np.bincount(self.levels, constant**2))[self.levels]
        left_out = np.empty((nobs, self.basis.n_targets))
        for members in self.units.by_size(_BLOCK_CELLS // self.basis.width):
            part = rows[members]
            part[..., 0] = constant[members]
            for count in np.unique(n_earlier):
                targets = np.flatnonzero(n_earlier == count)
                regressors = part[..., : split + count] / np.sqrt(nobs)
                residuals = _refitted(regressors, part[..., split + targets])
                left_out[members[..., None], targets] = residuals
        return left_out

    def influence(self) -> Influence:
        """The exact changes in the regressions' coefficients."""
        return RowInfluence(self.units, self.progress, self.residuals(n_regressors(self.system)))

    def batches(self) -> Iterator[Moments]:
        """The replicates for a block of units at a time. Each batch starts with the sample."""
        basis, units, k = self.basis, self.units, self.basis.n_targets
        rows, marginals = basis.rows, basis.marginals
        assert rows is not None
        residuals = self.residuals(np.zeros(k, np.intp))
        whole = np.repeat([1.0, 0.0, 1.0], [1, marginals.width, marginals.width])
        blocks = slices(units.count, max(1, _BLOCK_CELLS // k**2))
        for block in tracked(blocks, "Jackknife", self.progress):
            own = units.products(rows[:, basis.split :], block, range(k), residuals).T
            whitened = gram_factors(np.eye(k) - unvech(own, k) / basis.nobs)
            if not varying(whitened, self.system).all():
                raise BksensError(self.refusal)
            left = np.vstack([whole, whole - marginals.sums(rows, units, block).T / basis.nobs])
            factors = basis.target_factor @ np.concatenate([np.eye(k)[None], whitened])
            yield Moments(
                factors / np.sqrt(left[:, :1, None]),
                Replication.of(len(whitened), 1.0, about_sample=True),
                *marginals.at(*marginals.of_sums(left)),
            )


def _refitted(regressors: Array, residuals: Array) -> Array:
    """(I − XXᵀ)⁻¹ times the residuals, for a stack of units of one size, by the smaller solve."""
    size, width = regressors.shape[1:]
    across = transpose(regressors)
    if size == 1:
        return residuals / (1 + _RIDGE - regressors @ across)
    if size <= width:
        return np.linalg.solve((1 + _RIDGE) * np.eye(size) - regressors @ across, residuals)
    others = (1 + _RIDGE) * np.eye(width) - across @ regressors
    return residuals + regressors @ np.linalg.solve(others, across @ residuals)


def left_out_residuals(units: Units, regressors: Array, residuals: Array) -> Array:
    """Each row's residual, had its unit been left out of a regression on orthonormal columns."""
    left_out = np.empty_like(residuals)
    for members in units.by_size(_BLOCK_CELLS // regressors.shape[1]):
        left_out[members] = _refitted(regressors[members], residuals[members][..., None])[..., 0]
    return left_out


@dataclass(frozen=True)
class Jackknife(DeltaMethod):
    """``moments`` has a replicate for each unit. ``of_rows`` says whether some unit is one row."""

    of_rows: bool

    def cautions(self) -> Iterator[str]:
        yield from ()  # Each replicate is exact.

    def without_rows(self, terms: Terms) -> DeltaMethod:
        covariance = self.covariance.without_rows(self.basis, terms, self.seed, self.n_normal)
        basis = self.basis.without_rows()
        if not self.of_rows:
            return replace(self, basis=basis, covariance=covariance)
        warn(
            "Replicates that each leave out one row would give the rows away, so remove_data() "
            "keeps only their covariance. A coefficient's standard error stays, but others can "
            "change slightly. Report the numbers from before remove_data().",
            InferenceWarning,
        )
        source = self.covariance if needs_sketch(covariance.system) else covariance
        return DeltaMethod(basis, steps(self.basis, source), covariance, self.seed, self.n_normal)


def jackknife_replicates(
    left_out: LeftOut, correction: float, seed: int, n_normal: int
) -> DeltaMethod:
    """The replicates, or for very many units the delta method with the same changes in slopes."""
    basis, system, units, k = left_out.basis, left_out.system, left_out.units, left_out.system.width
    covariance = Sandwich(system, left_out.influence(), correction)
    n_steps = 0 if needs_sketch(system) else k * (k + 1)
    most = min(seed_constants.JACKKNIFE_UNITS, seed_constants.JACKKNIFE_CELLS // k**2)
    if units.count > max(n_steps, most):
        for _ in left_out.batches():
            pass  # Only to refuse a unit that the estimates cannot do without.
        return DeltaMethod.run(basis, covariance, seed, n_normal)

    arrays, done = dict[str, Any](), 1
    for batch in left_out.batches():
        places = np.r_[0, done : done + len(batch.factors) - 1]
        for name, values in batch.arrays.items():
            if name not in arrays:
                arrays[name] = np.empty((1 + units.count, *values.shape[1:]))
            arrays[name][places] = values
        done = places[-1] + 1
    replication = Replication.of(units.count, correction, about_sample=True)
    of_rows = units.edges is None or bool(np.diff(units.edges).min() == 1)
    moments = Moments(replication=replication, **arrays)
    return Jackknife(basis, moments, covariance, seed, n_normal, of_rows)


def n_regressors(system: System) -> Positions:
    """For each column, how many of the System's columns it is regressed on, once completed."""
    counts = np.repeat(np.cumsum([0, *system.sizes[:-1]]), system.sizes)
    for each in system.completed.mediator_regressions:
        counts[each.target] = min(len(each.regressors), each.target)
    return counts
