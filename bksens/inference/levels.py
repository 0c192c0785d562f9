"""Replicates at a level: the bootstrap and the jackknife, as counts of whole clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bksens import seed_constants
from bksens.effects.moments import Moments, Replication
from bksens.errors import BksensError, option
from bksens.inference.coordinates import effect_unit
from bksens.inference.draws import DrawnGrams, Resampling, varying
from bksens.inference.jackknife import LeftOut
from bksens.inference.sandwich import Influence, TabulatedInfluence
from bksens.linalg import Array, Positions, slices
from bksens.progress import progress_bar, tracked
from bksens.regression.clusters import ClusterSums, Counts
from bksens.regression.units import Units, lower_triangle

# The clusters that are left out at once.
_LEFT_OUT = 256


def _homes(units: Units, sums: ClusterSums) -> Positions:
    """(J,): the unit that holds each cluster. Where the units are rows, one of its rows."""
    homes = np.empty(sums.clusters.size, np.intp)
    homes[sums.clusters.codes] = units.codes
    return homes


def _batch_size(sums: ClusterSums) -> int:
    slopes = sums.basis.slope_covariances
    n_mediators = 1 if slopes is None else slopes.shape[1]
    cells = n_mediators * max(sums.basis.width**2, seed_constants.BLOCK_UNITS)
    return int(np.clip(seed_constants.BATCH_CELLS // cells, 1, seed_constants.BATCH_DRAWS))


def _by_cluster(
    blocks: list[tuple[slice, Callable[[], Array]]], homes: Positions
) -> Iterator[tuple[Positions, Array]]:
    """The counts of some blocks of units, as those of their clusters."""
    for block, counts in blocks:
        by_unit, clusters = counts(), np.flatnonzero((block.start <= homes) & (homes < block.stop))
        for part in slices(len(clusters), seed_constants.BLOCK_UNITS):
            yield clusters[part], by_unit.take(homes[clusters[part]] - block.start, axis=1)


@dataclass(frozen=True, kw_only=True)
class LevelResampling(Resampling):
    """Draws that are not possible are left out of the batches."""

    sums: ClusterSums

    def batches(self, progress: bool | None) -> Iterator[DrawnGrams]:
        homes = _homes(self.draws.units, self.sums)
        with progress_bar("Bootstrap", progress) as advance:
            for batch in self.draws.batches(_batch_size(self.sums)):
                counts = Counts(batch.size, 0.0, partial(_by_cluster, list(batch.blocks), homes))
                factors, sums, slopes, possible = self.sums.moments(counts)
                lost = {self.sums.cause: int((~possible).sum())}
                yield DrawnGrams(factors, sums, slopes, lost).take(possible)
                advance(batch.size / (self.draws.count or seed_constants.BATCH_DRAWS))


@dataclass(frozen=True, kw_only=True)
class LevelLeftOut(LeftOut):
    sums: ClusterSums

    def _grams(self) -> Iterator[DrawnGrams]:
        homes = _homes(self.units, self.sums)
        blocks = slices(self.units.count, min(_batch_size(self.sums), _LEFT_OUT))
        for block in tracked(blocks, "Jackknife", self.progress):
            size = block.stop - block.start
            less_each = partial(_by_cluster, [(block, partial(np.diag, -np.ones(size)))], homes)
            factors, sums, slopes, possible = self.sums.moments(Counts(size, 1.0, less_each))
            if not varying(factors, self.system).all():
                raise BksensError(self.refusal)
            if not possible.all():
                raise BksensError(
                    f"Without one of the clusters the {self.sums.cause} have no possible "
                    f"covariance, so they cannot be left out in turn. Use "
                    f"{option('cov_type', 'bootstrap')} with {option('interval', 'percentile')}, "
                    f"which leaves out the impossible draws."
                )
            yield DrawnGrams(factors / factors[:, :1, :1], sums, slopes)

    def influence(self) -> Influence:
        basis, parts = self.basis, []
        first, second = lower_triangle(range(basis.width - 1))
        for each in self._grams():
            lower = each.factors[:, 1:, 1:]
            spreads = np.einsum("nii->ni", lower)
            # Each whitened column's slopes on the earlier ones, which are 0 in the sample.
            entries = -(np.linalg.inv(lower) * spreads[..., None])[:, first, second]
            entries[:, first == second] = spreads**2 - 1
            means, variances = basis.marginals.of_sums(each.sums)
            moves = [entries, means, variances - 1]
            if each.slope_covariances is not None and basis.slope_covariances is not None:
                changes = (each.slope_covariances - basis.slope_covariances) / effect_unit(basis)
                moves.append(changes.reshape(len(entries), -1))
            parts.append(basis.nobs * np.hstack(moves))
        return TabulatedInfluence(self.units.count, np.vstack(parts))

    def batches(self) -> Iterator[Moments]:
        basis, split = self.basis, self.basis.split
        for each in self._grams():
            whitened = np.concatenate(
                [np.eye(basis.n_targets)[None], each.factors[:, split:, split:]]
            )
            means, variances = basis.marginals.of_sums(each.sums)
            means, variances = np.insert(means, 0, 0.0, 0), np.insert(variances, 0, 1.0, 0)
            slopes = each.slope_covariances
            if slopes is not None and basis.slope_covariances is not None:
                slopes = np.insert(slopes, 0, basis.slope_covariances, 0)
            yield Moments(
                basis.target_factor @ whitened,
                Replication.of(len(each.factors), 1.0, about_sample=True),
                *basis.marginals.at(means, variances),
                slopes,
            )


def at_level(left_out: LeftOut, sums: ClusterSums | None) -> LeftOut:
    return left_out if sums is None else LevelLeftOut(**vars(left_out), sums=sums)
