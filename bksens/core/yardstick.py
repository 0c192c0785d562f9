"""An observed covariate's strengths, and the confounders that are multiples of them.

Take a confounder of unit variance that is uncorrelated with the covariates. Its covariances with
(a, m, y) are the same whether or not the covariate is controlled for; only the whitening differs.
So one block triangular matrix converts its strengths without the covariate into those with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.core.benchmark import CAP, Conversion, Multiples
from bksens.core.confounder import Sizes
from bksens.core.effect import Effect
from bksens.core.goal import ESTIMATE, Optimum
from bksens.core.linalg import Array, Positions, gram_factor, norm, solve_lower, transpose, unit
from bksens.core.roots import first_crossings
from bksens.core.whitening import Whitening

# A partial R² below this is rounding error: the covariate is exactly balanced.
_NO_STRENGTH = 1e-14
# Relative distances between multiples, within which a worst point is kept, or only polished.
_SAME, _NEAR = 1e-5, 0.01


@dataclass(frozen=True)
class Yardstick:
    """A covariate's ``strengths`` (N, 3) on the three blocks, and its ``conversion``."""

    strengths: Array
    conversion: Conversion
    blocks: Sizes

    @classmethod
    def of(cls, whitening: Whitening, loadings: Array, tracked: tuple[int, ...] = ()) -> Yardstick:
        """From `Moments` loadings (N, ·, q), and the covariate's columns that are in the System.

        N counts the samples alone, or their replicates too.
        """
        count, first = len(loadings), whitening.system.exposure.start
        factors = whitening.factors[:count]
        if first:
            loadings = _given_the_others(
                np.concatenate([loadings, factors[..., :first]], 2), tracked, first
            )
        relative = whitening.rotate(solve_lower(factors[:, first:, first:], loadings))
        if relative.shape[2] > relative.shape[1]:
            relative = gram_factor(relative)
        strengths, lefts, rights, start = np.zeros((count, 3)), [], [], 0
        for number, width in enumerate(whitening.sizes):
            block, start = slice(start, start + width), start + width
            if not width:
                continue
            axes, lengths, turn = _principal_axes(relative[:, block])
            relative, growth = relative @ transpose(turn), np.hypot(1, lengths)
            left, right = np.zeros((2, *relative.shape))
            left[:, block], right[:, block] = axes * (growth - 1), axes
            left[:, start:] = relative[:, start:] * lengths / growth
            lefts.append(left[..., :width])
            rights.append(right[..., :width])
            strengths[:, number] = (lengths / growth)[:, 0, 0] ** 2
            # What this block leaves of the covariate, for the later ones.
            relative /= growth
        conversion = Conversion(np.concatenate(lefts, axis=2), np.concatenate(rights, axis=2))
        return cls(np.where(strengths > _NO_STRENGTH, strengths, 0.0), conversion, whitening.sizes)

    @classmethod
    def stack(cls, yardsticks: list[Yardstick]) -> Yardstick:
        """Several covariates, one to a row. Each is the mean over its samples."""
        samples, size, _ = yardsticks[0].conversion.left.shape
        rank = samples * max(each.conversion.left.shape[2] for each in yardsticks)
        left, right = np.zeros((2, len(yardsticks), size, rank))
        for row, each in enumerate(yardsticks):
            own = slice(samples * each.conversion.left.shape[2])
            left[row, :, own] = np.hstack(list(each.conversion.left)) / samples
            right[row, :, own] = np.hstack(list(each.conversion.right))
        strengths = np.stack([each.strengths.mean(axis=0) for each in yardsticks])
        return cls(strengths, Conversion(left, right), yardsticks[0].blocks)

    def take(self, rows: Positions) -> Yardstick:
        return Yardstick(self.strengths[rows], self.conversion.take(rows), self.blocks)

    def times(self, multiples: Array) -> Multiples:
        """The regions for (N, 3) or (3,) multiples of the strengths."""
        return Multiples(np.minimum(multiples * self.strengths, CAP), self.conversion, self.blocks)

    def largest_multiple(self, proportions: Array) -> Array:
        """The factor on (N, 3) multiples at which |Rₐ| or |Rₘ| can first reach 1."""
        fastest = (proportions * self.strengths)[:, :2].max(axis=1)
        rows = np.flatnonzero(fastest > 0)
        largest = np.full(len(fastest), np.inf)

        def gap(factor: Array, which: Positions) -> Array:
            chosen = rows[which]
            return 1 - self.take(chosen).times(factor[:, None] * proportions[chosen]).reach()

        if len(rows):
            largest[rows] = first_crossings(gap, np.array([0.0, 1.0]) / fastest[rows, None])
        return largest


def _principal_axes(matrices: Array) -> tuple[Array, Array, Array]:
    """An SVD of (N, k, q) matrices with all q right axes: (N, k, q), (N, 1, q) and (N, q, q)."""
    count, size, q = matrices.shape
    if q == 1:
        column = transpose(matrices)
        return transpose(unit(column)), norm(column)[..., None], np.ones((count, 1, 1))
    padded = np.pad(matrices, [(0, 0), (0, max(q - size, 0)), (0, 0)])
    left, lengths, right = np.linalg.svd(padded, full_matrices=False)
    return left[:, :size], lengths[:, None], right


def _given_the_others(loadings: Array, tracked: tuple[int, ...], first: int) -> Array:
    """The blocks' loadings on what the System's other covariates leave of this one."""
    others = [column for column in range(first) if column not in tracked]
    if not others:
        return loadings[:, first:]
    axes = np.linalg.qr(transpose(loadings[:, others]), mode="complete")[0]
    return loadings[:, first:] @ axes[..., len(others) :]


class WorstAlong:
    """An effect's lowest estimate as each row's multiples grow in fixed proportions.

    A root finder soon asks for nearly the same multiples, so only a new one gets a whole search.
    """

    def __init__(self, yardstick: Yardstick, proportions: Array, effect: Effect) -> None:
        self.yardstick, self.proportions, self.effect = yardstick, proportions, effect
        self._found: list[dict[float, Array]] = [{} for _ in yardstick.strengths]

    def at(self, multiples: Array, rows: Positions) -> Optimum:
        region = self.yardstick.take(rows).times(np.outer(multiples, self.proportions))
        optimum = Optimum.blank(len(rows), sum(region.sizes))
        optimum.value[multiples == 0] = self.effect.observed
        distances = np.full(len(rows), np.nan)
        for i in np.flatnonzero(~region.unbounded(self.effect) & (multiples > 0)).tolist():
            known = self._found[rows[i]]
            _, nearest = min(((abs(k - multiples[i]), k) for k in known), default=(0, np.inf))
            distances[i], optimum.point[i] = abs(nearest / multiples[i] - 1), known.get(nearest, 0)
        if len(same := np.flatnonzero(distances <= _SAME)):
            estimate = self.effect.without_error()
            optimum.value[same] = region.take(same).value_at(
                estimate, ESTIMATE, optimum.point[same]
            )
        if len(near := np.flatnonzero((distances > _SAME) & (distances <= _NEAR))):
            found = region.take(near).nearby(self.effect, ESTIMATE, optimum.point[near])
            assert found is not None
            optimum.put(near, found)
        if len(new := np.flatnonzero(distances > _NEAR)):
            optimum.put(new, region.take(new).lowest(self.effect, ESTIMATE))
        for i in (*near, *new):
            self._found[rows[i]][float(multiples[i])] = optimum.point[i].copy()
        return optimum
