"""The distribution of one numeric column, in a size that does not grow with the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array, Positions


@dataclass(frozen=True)
class Distribution:
    """The distinct values in order; and for each, its rows' total, least and greatest weight."""

    values: Array
    totals: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, numbers: Array, weights: Array | None = None) -> Distribution:
        if weights is None:
            ones = np.ones(len(numbers))
            return cls(np.sort(numbers), ones, ones, ones)._pooled()
        order = np.argsort(numbers)
        weights = weights[order]
        return cls(numbers[order], weights, weights, weights)._pooled()

    def merged(self, other: Distribution) -> Distribution:
        both = np.hstack([list(vars(self).values()), list(vars(other).values())])
        return Distribution(*both[:, np.argsort(both[0], kind="stable")])._pooled()

    def at_ranks(self, ranks: Array) -> Array:
        """The values at these ranks. With equal weights, the rows have the ranks 1 to n."""
        through = np.cumsum(self.totals)
        first = through - self.totals + (self.least + 1) / 2
        last = np.maximum(through - (self.greatest - 1) / 2, first)
        return np.interp(ranks, np.column_stack([first, last]).ravel(), np.repeat(self.values, 2))

    def _pooled(self) -> Distribution:
        starts = np.flatnonzero(np.r_[True, self.values[1:] != self.values[:-1]])
        distinct = self._summed(starts, self.values[starts])
        values, totals, bins = distinct.values, distinct.totals, seed_constants.BINS
        if len(values) <= 2 * bins:
            return distinct
        # The extremes stay as they are, and so does a value that reaches into the next bin.
        crosses = np.diff(np.floor(np.cumsum(totals) * (bins / totals.sum())), prepend=0) > 0
        crosses[[0, -1]] = True
        starts = np.flatnonzero(crosses | np.r_[True, crosses[:-1]])
        lowest = np.repeat(values[starts], np.diff(starts, append=len(values)))
        above = np.add.reduceat((values - lowest) * totals, starts)
        return distinct._summed(starts, values[starts] + above / np.add.reduceat(totals, starts))

    def _summed(self, starts: Positions, values: Array) -> Distribution:
        return Distribution(
            values,
            np.add.reduceat(self.totals, starts),
            np.minimum.reduceat(self.least, starts),
            np.maximum.reduceat(self.greatest, starts),
        )
