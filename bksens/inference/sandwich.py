"""The sandwich covariance of the moments: Σ ψψᵀ over the influence ψ of each row or cluster.

In a survey, ψ is centred within its stratum of h units, which has the factor h/(h − 1). A very
wide System gets a sketch: the slopes' covariance stays exact, and normal draws stand in for the
rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Terms
from bksens.effects.system import System
from bksens.inference.coordinates import VechCoordinates, orthonormal, slope_gradients
from bksens.limits import KEPT_CELLS
from bksens.linalg import (
    Array,
    dot,
    extended_root,
    matrix_power,
    nearest_psd,
    principal_root,
    slices,
)
from bksens.progress import tracked
from bksens.regression.basis import Basis, rows_removed
from bksens.regression.units import Units, lower_triangle, stratum_factors, unvech

# Up to this many pairs, the covariance of them all is small enough to stand in for the rows.
_ALL_PAIRS = 1000


class Influence(Protocol):
    @property
    def count(self) -> int:
        """The number of independent units."""

    def blocks(self, vech: VechCoordinates) -> Iterator[Array]:
        """Arrays (``vech.size``, ·) whose columns' outer products sum to n² × the covariance."""


def within_strata(
    units: Units, scores: Callable[[], Iterator[tuple[slice, Array]]]
) -> Iterator[Array]:
    """Blocks whose columns' outer products sum to the sandwich's meat.

    ``scores`` gives the (·, units) scores of each block of units. Strata are fixed by design, so
    each unit is compared with the mean of its own.
    """
    sizes, empty = units.sampled, units.empty
    if len(sizes) == 1 and empty is None:
        yield from (own for _, own in scores())
        return
    home, means = np.repeat(np.arange(len(sizes)), np.diff(units.strata)), None
    for block, own in scores():
        means = np.zeros((len(own), len(sizes))) if means is None else means
        present, starts = np.unique(home[block], return_index=True)
        means[:, present] += np.add.reduceat(own, starts, axis=1) / sizes[present]
    assert means is not None
    scales = np.sqrt(stratum_factors(sizes))
    for block, own in scores():
        yield (own - means[:, home[block]]) * scales[home[block]]
    if empty is not None:
        # A stratum's empty units are all alike, so one column stands for them.
        yield (-means * scales * np.sqrt(empty))[:, empty > 0]


def meat(units: Units, scores: Array) -> Array:
    """The same sum for the (n, k) scores of the rows."""
    every = slice(0, units.count)
    totals = units.totals(units.rows_of(scores, every).T, every)
    return np.asarray(
        sum(block @ block.T for block in within_strata(units, lambda: iter([(every, totals)])))
    )


@dataclass(frozen=True)
class RowInfluence:
    """Each unit's sums of products, less what the sample's moments lead one to expect of them.

    With ``left_out``, the (n, k) residuals of the regressions without each row's unit, the
    influence is the exact change in those regressions' coefficients.
    """

    units: Units
    progress: bool | None
    left_out: Array | None = None

    @property
    def count(self) -> int:
        empty = self.units.empty
        return self.units.count + (0 if empty is None else int(np.count_nonzero(empty)))

    def blocks(self, vech: VechCoordinates) -> Iterator[Array]:
        return within_strata(self.units, partial(self._uncentred, vech))

    def _uncentred(self, vech: VechCoordinates) -> Iterator[tuple[slice, Array]]:
        basis, left = vech.basis, None
        assert basis.rows is not None
        rows = np.hstack([basis.rows[:, :1], vech.columns(basis.rows)])
        if self.left_out is not None:
            left = np.hstack([rows[:, : -basis.n_targets], self.left_out])
        columns = [0, *(column + 1 for column in vech.moving)]
        wanted = np.flatnonzero(lower_triangle(columns)[1] > 0)
        squares = np.flatnonzero(np.equal(*vech.positions))
        most = 1 + seed_constants.MOST_INFLUENCE_CELLS // vech.count
        fewest = min(seed_constants.INFLUENCE_UNITS, most)
        size = max(fewest, seed_constants.INFLUENCE_CELLS // vech.count)
        for block in tracked(slices(self.units.count, size), "Standard errors", self.progress):
            sums = basis.marginals.sums(basis.rows, self.units, block)
            influence = np.empty((vech.size, sums.shape[1]))
            products = self.units.products(rows, block, columns, left)
            products.take(wanted, axis=0, out=influence[: vech.count], mode="clip")
            influence[squares] -= products[0]
            del products
            sums[-basis.marginals.width :] -= sums[0]
            influence[vech.count :] = sums[1:] / (1 if left is None else 1 - sums[0] / basis.nobs)
            yield block, influence


@dataclass(frozen=True)
class TabulatedInfluence:
    """From a (·, size) root for all the coordinates, or None where that would be too large."""

    count: int
    table: Array | None

    def blocks(self, vech: VechCoordinates) -> Iterator[Array]:
        if self.table is None:
            raise rows_removed("In a model this wide, this analysis")
        width, last = vech.basis.width, vech.count - vech.size
        turn = vech.columns(np.eye(width)[1:])
        turned = turn.T @ unvech(self.table[:, :last], width - 1) @ turn
        yield np.hstack([turned[:, *vech.positions], self.table[:, last:]]).T


def needs_sketch(system: System) -> bool:
    if system.sizes[0]:
        return system.width > seed_constants.WHOLE_TARGETS_WITH_COVARIATES
    return system.width > seed_constants.WHOLE_TARGETS


def sketched(
    blocks: Iterable[tuple[float, Array]],
    size: int,
    exact: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """An exact root for some linear functions, and ``count`` normal draws of the residual.

    ``exact`` has the functions as orthonormal rows, on the first of the ``size`` coordinates. The
    covariance is the weighted sum of the (size, ·) blocks' outer products. Blocks of negative
    weight cannot be drawn from, so apart from the functions they reduce the variances alone.
    """
    n_exact, used = exact.shape
    sums, among_exact = np.zeros((n_exact + count, size)), np.zeros((n_exact, n_exact))
    variances, drawn_variances = np.zeros((2, size))
    for weight, block in blocks:
        values = exact @ block[:used]
        among_exact += weight * values @ values.T
        variances += weight * dot(block, block)
        if weight > 0:
            drawn_variances += weight * dot(block, block)
            noise = np.sqrt(weight) * rng.standard_normal((count, block.shape[1]))
            _add_product(sums, np.vstack([weight * values, noise]), block.T)
    root, rest = sums[:n_exact], sums[n_exact:]
    whiten = matrix_power(root[:, :used] @ exact.T, -0.5)
    root[:] = whiten @ root
    _add_product(rest, -rest[:, :used] @ exact.T @ whiten, root)
    if (variances != drawn_variances).any():
        sums *= np.sqrt(np.maximum(variances, 0) / np.where(drawn_variances, drawn_variances, 1))
        wanted = np.pad(matrix_power(among_exact, 0.5), [(0, count), (0, 0)])
        sums[:, :used] += (wanted - sums[:, :used] @ exact.T) @ exact
    return root, rest


def _add_product(total: Array, left: Array, right: Array) -> None:
    """In place and by parts, since a second array as large as the total may not fit."""
    for columns in slices(total.shape[1], 2048):
        total[:, columns] += left @ right[:, columns]


@dataclass(frozen=True)
class Sandwich:
    """The outer products of the units' ``influence``, times the small-sample ``correction``.

    Attributes
    ----------
    others
        Further influences with their corrections, which may be negative, as in two-way clustering.
    known, noise
        Kept by `without_rows`: the roots for the model's own terms; and, where it rotated the
        units' influence to hide them, the normal numbers that undo the rotation in the draws.
    """

    system: System
    influence: Influence
    correction: float
    others: tuple[tuple[float, Influence], ...] = ()
    known: dict[tuple[int, ...] | None, Array] = field(default_factory=dict)
    noise: Array | None = None

    def root(self, vech: VechCoordinates) -> Array:
        if vech.term in self.known:
            return self.known[vech.term]
        if needs_sketch(self.system):
            exact, rest = self._sketched(
                vech, seed_constants.SKETCH_DRAWS, np.random.default_rng(0)
            )
            rest /= np.sqrt(len(rest))
            return np.vstack([exact, rest])
        return self._unscaled(vech) * np.sqrt(self.correction) / vech.basis.nobs

    def draws(self, vech: VechCoordinates, seed: int, count: int) -> Array:
        rng = np.random.default_rng(seed)
        if needs_sketch(self.system):
            exact, rest = self._sketched(vech, count, rng)
            rest += rng.standard_normal((count, len(exact))) @ exact
            return rest
        root = self.root(vech)
        if not self._few(vech):
            sizes = (vech.count, vech.size - vech.count)
            return np.hstack([rng.standard_normal((count, size)) for size in sizes]) @ root
        noise = rng.standard_normal((count, len(root))) if self.noise is None else self.noise
        return noise @ root

    def negative_share(self, basis: Basis) -> float:
        """Of the eigenvalues of the slopes' covariance, the share that is negative."""
        if not self.others:
            return 0.0
        vech = VechCoordinates.of(basis)
        exact = self._exact(vech)
        parts = ((weight, exact @ block[: vech.count]) for weight, block in self._blocks(vech))
        cov = sum(weight * part @ part.T for weight, part in parts)
        values = np.linalg.eigvalsh(cov)
        return float(-values[values < 0].sum() / np.abs(values).sum())

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> Sandwich:
        """The same draws for the terms, and for any group of covariates if these are few."""
        n_units, every = self.influence.count, VechCoordinates.every(basis)
        kept = (
            []
            if needs_sketch(self.system)
            else [VechCoordinates.of(basis, t) for t in [(), *terms]]
        )
        if sum(min(n_units, vech.size) * vech.size for vech in kept) > KEPT_CELLS:
            del kept[1:]
        narrow = every.count <= _ALL_PAIRS
        mixing, noise = np.empty(0), None
        if any(map(self._few, [every] if narrow else kept)):
            mixing = np.linalg.qr(np.random.default_rng().standard_normal((n_units, n_units)))[0]
            noise = np.random.default_rng(seed).standard_normal((count, n_units)) @ mixing.T

        def mixed(vech: VechCoordinates, root: Array) -> Array:
            return mixing @ root if self._few(vech) else root

        def tabulated(influence: Influence) -> TabulatedInfluence:
            if not narrow:
                return TabulatedInfluence(influence.count, None)
            blocks = influence.blocks(every)
            if self._few(every):
                return TabulatedInfluence(n_units, mixing @ np.hstack(list(blocks)).T)
            cov = sum(block @ block.T for block in blocks)
            return TabulatedInfluence(influence.count, principal_root(np.asarray(cov)))

        return replace(
            self,
            influence=tabulated(self.influence),
            others=tuple((correction, tabulated(each)) for correction, each in self.others),
            known={vech.term: mixed(vech, self.root(vech)) for vech in kept},
            noise=noise,
        )

    def _few(self, vech: VechCoordinates) -> bool:
        """Whether the units are so few that their influence is itself the root."""
        return not self.others and self.influence.count <= vech.count

    def _blocks(self, vech: VechCoordinates) -> Iterator[tuple[float, Array]]:
        """Every influence's blocks, with their corrections as multiples of the first."""
        for correction, influence in ((self.correction, self.influence), *self.others):
            for block in influence.blocks(vech):
                yield correction / self.correction, block

    def _unscaled(self, vech: VechCoordinates) -> Array:
        if self._few(vech):
            return np.hstack(list(self.influence.blocks(vech))).T
        cov, cross, own = _covariances(self._blocks(vech), vech.count)
        if self.others:
            cov = nearest_psd(cov, *slope_gradients(vech, self.system))
        return extended_root(principal_root(cov), cross, own)

    def _sketched(
        self, vech: VechCoordinates, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        scale = self.correction / vech.basis.nobs**2
        blocks = ((scale * weight, block) for weight, block in self._blocks(vech))
        return sketched(blocks, vech.size, self._exact(vech), count, rng)

    def _exact(self, vech: VechCoordinates) -> Array:
        return orthonormal(slope_gradients(vech, self.system)[0])


def _covariances(blocks: Iterable[tuple[float, Array]], count: int) -> tuple[Array, Array, Array]:
    """Those of the first ``count`` coordinates, of these with the others, and of the others."""
    cov = with_others = np.zeros(())
    for weight, block in blocks:
        cov = cov + weight * (block[:count] @ block[:count].T)
        with_others = with_others + weight * (block @ block[count:].T)
    return cov, with_others[:count], with_others[count:]
