"""Each row's or cluster's influence on the moments, from the rows or from a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array
from bksens.inference.basis import rows_removed
from bksens.inference.pairs import Pairs
from bksens.inference.units import Units, pairs_of, stratum_factors, unpacked
from bksens.progress import tracked


class Influence(Protocol):
    @property
    def count(self) -> int:
        """The number of independent units."""

    def blocks(self, pairs: Pairs) -> Iterator[Array]:
        """Arrays (`Pairs.size`, ·) whose columns' outer products sum to n² times the covariance."""


@dataclass(frozen=True)
class RowInfluence:
    """Each unit's sums of products, less what the sample's moments lead one to expect of them.

    Strata are fixed by design, so each unit is compared with the mean of its own. With
    ``left_out``, the (n, k) residuals of the regressions without each row's unit, the influence is
    the exact change in those regressions' coefficients.
    """

    units: Units
    progress: bool | None
    left_out: Array | None = None

    @property
    def count(self) -> int:
        empty = self.units.empty
        return self.units.count + (0 if empty is None else int(np.count_nonzero(empty)))

    def blocks(self, pairs: Pairs) -> Iterator[Array]:
        sizes, empty = self.units.sampled, self.units.empty
        if len(sizes) == 1 and empty is None:
            yield from (influence for _, influence in self._uncentred(pairs))
            return
        home = np.repeat(np.arange(len(sizes)), np.diff(self.units.strata))
        means = np.zeros((pairs.size, len(sizes)))
        for block, influence in self._uncentred(pairs):
            present, starts = np.unique(home[block], return_index=True)
            means[:, present] += np.add.reduceat(influence, starts, axis=1) / sizes[present]
        scales = np.sqrt(stratum_factors(sizes))
        for block, influence in self._uncentred(pairs):
            yield (influence - means[:, home[block]]) * scales[home[block]]
        if empty is not None:
            # A stratum's empty units are all alike, so one column stands for them.
            yield (-means * scales * np.sqrt(empty))[:, empty > 0]

    def _uncentred(self, pairs: Pairs) -> Iterator[tuple[slice, Array]]:
        basis, left = pairs.basis, None
        assert basis.rows is not None
        rows = np.hstack([basis.rows[:, :1], pairs.columns(basis.rows)])
        if self.left_out is not None:
            left = np.hstack([rows[:, : -basis.n_targets], self.left_out])
        columns = [0, *(column + 1 for column in pairs.moving)]
        wanted = np.flatnonzero(pairs_of(columns)[1] > 0)
        squares = np.flatnonzero(np.equal(*pairs.positions))
        most = 1 + seed_constants.MOST_INFLUENCE_CELLS // pairs.count
        fewest = min(seed_constants.INFLUENCE_UNITS, most)
        blocks = list(self.units.blocks(max(fewest, seed_constants.INFLUENCE_CELLS // pairs.count)))
        for block in tracked(blocks, "Standard errors", self.progress):
            sums = basis.marginals.sums(basis.rows, self.units, block)
            influence = np.empty((pairs.size, sums.shape[1]))
            products = self.units.products(rows, block, columns, left)
            products.take(wanted, axis=0, out=influence[: pairs.count], mode="clip")
            influence[squares] -= products[0]
            del products
            sums[-basis.marginals.width :] -= sums[0]
            influence[pairs.count :] = sums[1:] / (1 if left is None else 1 - sums[0] / basis.nobs)
            yield block, influence


@dataclass(frozen=True)
class TabulatedInfluence:
    """From a root (·, size) for `Pairs.every`, or from None where that would be too large."""

    count: int
    table: Array | None

    def blocks(self, pairs: Pairs) -> Iterator[Array]:
        if self.table is None:
            raise rows_removed("In a model this wide, this analysis")
        width, last = pairs.basis.width, pairs.count - pairs.size
        turn = pairs.columns(np.eye(width)[1:])
        turned = turn.T @ unpacked(self.table[:, :last], width - 1) @ turn
        yield np.hstack([turned[:, *pairs.positions], self.table[:, last:]]).T
