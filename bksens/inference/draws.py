"""Bootstrap draws as counts of how often each unit is taken, a block of units at a time.

No array of all draws by all units is ever formed. Each block has its own random stream, so the
draws do not depend on which thread makes them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array, Positions
from bksens.errors import BksensError, option
from bksens.inference.units import Units
from bksens.limits import MAX_DRAWS

_GIVEN_CELLS = 1 << 24
_RESAMPLES = option("resamples", python="resamples")


@dataclass(frozen=True)
class Batch:
    """Some draws: for each block of units, a function that gives the (size, units) counts."""

    size: int
    blocks: Iterator[tuple[slice, Callable[[], Array]]]


@dataclass(frozen=True)
class RandomDraws:
    """Units drawn with replacement, within strata if there are several."""

    units: Units
    seed: int
    count: int

    def batches(self, size: int) -> Iterator[Batch]:
        for start in range(0, self.count, size):
            draws = min(size, self.count - start)
            yield Batch(draws, self._blocks(start, draws))

    def _stream(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _blocks(self, first: int, draws: int) -> Iterator[tuple[slice, Callable[[], Array]]]:
        """Share each stratum's picks among the blocks, by binomials that make a multinomial."""
        strata, rng = self.units.strata, self._stream(first)
        sizes = self.units.sampled
        # Taking all n of a stratum's units would shrink its variance by (n − 1)/n, to half for a
        # pair. Rao and Wu's remedy takes one fewer and scales them up.
        picks = sizes if len(sizes) == 1 else np.maximum(sizes - 1, 1)
        carried = np.zeros(draws, np.intp)
        for block in self.units.blocks(seed_constants.BLOCK_UNITS):
            low, high = np.searchsorted(strata, [block.start, block.stop - 1], side="right")
            present = slice(low - 1, high)
            edges = strata[low - 1 : high + 1].clip(block.start, block.stop)
            totals = np.tile(picks[present], (draws, 1))
            if self.units.empty is not None:
                # The picks that fall on empty units add nothing.
                totals = rng.binomial(totals, 1 - self.units.empty[present] / sizes[present])
            if strata[low - 1] < block.start:
                totals[:, 0] = carried
            if strata[high] > block.stop:
                share = (block.stop - edges[-2]) / (strata[high] - edges[-2])
                taken = rng.binomial(totals[:, -1], share)
                carried, totals[:, -1] = totals[:, -1] - taken, taken
            boost = sizes[present] / picks[present]
            yield block, partial(self._counts, (first, block.start), totals, np.diff(edges), boost)

    def _counts(
        self, key: tuple[int, int], totals: Positions, sizes: Positions, boost: Array
    ) -> Array:
        """Spread (draws, pieces) totals evenly over the units of each piece of a block."""
        rng, width = self._stream(*key), int(sizes.sum())
        counts = np.empty((len(totals), width))
        step = max(1, seed_constants.COUNT_CELLS // width)
        offsets = (width * np.arange(step)[:, None] + np.cumsum(sizes) - sizes).ravel()
        for start in range(0, len(totals), step):
            part = totals[start : start + step]
            cells = np.repeat(offsets[: part.size], part.ravel())
            if len(sizes) == 1:
                cells += rng.integers(width, size=len(cells), dtype=np.uint16)
            else:
                ranges = np.repeat(np.tile(sizes, len(part)), part.ravel())
                cells += (rng.random(len(cells)) * ranges).astype(np.intp)
            tally = np.bincount(cells, minlength=len(part) * width)
            counts[start : start + step] = tally.reshape(-1, width)
        if (boost != 1).any():
            counts *= np.repeat(boost, sizes)
        return counts


@dataclass(frozen=True)
class GivenDraws:
    """Draws that the user supplies, each an array of row positions."""

    units: Units
    resamples: Iterable[Any]
    count: int | None

    def batches(self, size: int) -> Iterator[Batch]:
        size = max(1, min(size, _GIVEN_CELLS // self.units.count))
        counts = (self._counts(*numbered) for numbered in enumerate(self.resamples))
        while len(table := np.array(list(itertools.islice(counts, size)))):
            blocks = self.units.blocks(seed_constants.BLOCK_UNITS)
            yield Batch(len(table), ((b, partial(table[:, b].astype, float)) for b in blocks))

    def repeatable(self) -> GivenDraws:
        """The same draws, in a form that can be read twice and pickled."""
        kind, rows = np.min_scalar_type(self.units.count), np.arange(self.units.count)
        counts = (self._counts(*numbered) for numbered in enumerate(self.resamples))
        copies = [np.repeat(rows, each).astype(kind) for each in counts]
        return GivenDraws(self.units, copies, len(copies))

    def _counts(self, number: int, resample: Any) -> Positions:
        nobs, positions = self.units.count, np.asarray(resample)
        if number >= MAX_DRAWS:
            raise BksensError(f"{_RESAMPLES} has more than {MAX_DRAWS:,} draws. Give fewer.")
        if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
            raise BksensError(
                f"{_RESAMPLES}: draw {number} is not a flat, non-empty array of integers. Give one "
                f"array of row positions for each draw, such as rng.integers(0, {nobs}, {nobs})."
            )
        if positions.min() < 0 or positions.max() >= nobs:
            raise BksensError(
                f"{_RESAMPLES}: draw {number} has positions from {positions.min()} to "
                f"{positions.max()}. They count among the {nobs} rows used, from 0 to {nobs - 1}."
            )
        return np.bincount(positions.astype(np.intp), minlength=nobs)


Draws = RandomDraws | GivenDraws
