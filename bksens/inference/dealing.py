"""Deal units into equally large buckets at random, knowing only each unit's rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Positions


@dataclass(frozen=True)
class Dealing:
    """About ``count`` buckets for strata of these ``sizes``. Each bucket lies within one stratum.

    The ranks in a stratum are shuffled by a Feistel network, which is a permutation that can be
    computed for any part of the data without the rest.
    """

    sizes: Positions
    count: int
    seed: int

    @cached_property
    def shares(self) -> Positions:
        """The number of buckets in each stratum."""
        shares = np.rint(self.count * (self.sizes / self.sizes.sum())).astype(np.intp)
        return np.minimum(np.clip(shares, 2, None), self.sizes)

    @cached_property
    def first(self) -> Positions:
        """(strata + 1,) where each stratum starts among the buckets."""
        return np.r_[0, np.cumsum(self.shares)]

    def buckets(self, ranks: Positions, strata: Positions | int = 0) -> Positions:
        """The bucket of the unit that has each rank within each stratum."""
        depths = -(-self.sizes // self.shares)
        stream = np.random.SeedSequence(self.seed, spawn_key=(seed_constants.BUCKET_STREAM,))
        rng = np.random.default_rng(stream)
        shifts = [rng.integers(2**62, size=each.max()) for each in (depths, self.shares, depths)]

        def shuffled(ranks: Positions, strata: Positions | int) -> Positions:
            share, depth = self.shares[strata], depths[strata]
            layer = ranks // share
            bucket = _modulo(ranks + shifts[0][layer], share)
            layer = _modulo(layer + shifts[1][bucket], depth)
            return layer * share + _modulo(bucket + shifts[2][layer], share)

        places = shuffled(ranks, strata)
        # The last layer is not full. A unit that lands past its end is shuffled again.
        again = np.flatnonzero(places >= self.sizes[strata])
        while len(again):
            home = strata if isinstance(strata, int) else strata[again]
            places[again] = shuffled(places[again], home)
            again = again[places[again] >= self.sizes[home]]
        return self.first[strata] + _modulo(places, self.shares[strata])


def _modulo(numbers: Positions, divisor: Positions) -> Positions:
    """numpy divides by one number several times faster than it takes the remainder."""
    return numbers - numbers // divisor * divisor
