"""One confounder whose partial R² are at most some multiples of an observed covariate's.

Take a confounder of unit variance that is uncorrelated with the covariates. Its covariances with
(a, m, y) are the same whether or not the covariate is controlled for; only the whitening differs.
So one block triangular matrix converts its strengths without the covariate into those with it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bksens.bounds import search, spheres
from bksens.bounds.descent import NEAR_SURFACE
from bksens.bounds.region import ESTIMATE, Objective, Optimum, Region, one_confounder_starts
from bksens.bounds.roots import first_crossings
from bksens.effects.confounders import Confounders, Sizes, Whitening, by_block
from bksens.effects.effect import Effect
from bksens.effects.reduced import ReducedEffect
from bksens.linalg import (
    Array,
    Flags,
    Positions,
    apply,
    dot,
    gram_factor,
    norm,
    solve_lower,
    transpose,
    unit,
)

CAP = 1 - 1e-12
_ALTERNATIONS = 30
_MANY_DRAWS, _LOW_RANK = 256, 8
# Up to this many mediators, every direction is searched.
_FEW_MEDIATORS = 8
# A partial R² below this is rounding error, as for a covariate that is exactly balanced.
_NO_STRENGTH = 1e-14
# Relative distances between multiples, within which a worst point is kept, or only polished.
_SAME, _NEAR = 1e-5, 0.8


@dataclass(frozen=True)
class Conversion:
    """N block triangular matrices, each the identity plus ``left @ right.T``.

    They are symmetric within each block, so that a direction means the same in every replicate.
    """

    left: Array
    right: Array

    def take(self, rows: Positions) -> Conversion:
        return Conversion(self.left[rows], self.right[rows])

    def apply(self, vectors: Array) -> Array:
        """Convert (N, P, k) vectors."""
        if np.isfortran(vectors) and len(vectors) > _MANY_DRAWS and self.left.shape[2] <= _LOW_RANK:
            left, right = self._by_draw
            return vectors + np.einsum(
                "npr,nkr->npk", np.einsum("npk,nkr->npr", vectors, right), left
            )
        return vectors + vectors @ self.right @ transpose(self.left)

    @cached_property
    def _by_draw(self) -> tuple[Array, Array]:
        return np.asfortranarray(self.left), np.asfortranarray(self.right)

    def block(self, part: slice) -> Array:
        """The square part of the matrices at these rows and columns."""
        left = self.left[:, part]
        return np.eye(left.shape[1]) + left @ transpose(self.right[:, part])


@dataclass(frozen=True)
class Multiples(Region):
    """``bounds`` is (N, 3), on the partial R² when the covariate is not controlled for.

    ``conversion`` is that of a `CovariateStrength`.
    """

    conversion: Conversion
    blocks: Sizes

    def take(self, rows: Positions) -> Self:
        return replace(self, bounds=self.bounds[rows], conversion=self.conversion.take(rows))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.blocks

    @property
    def _n_regressors(self) -> int:
        return self.blocks[0] + self.blocks[1]

    def starts(self, effect: Effect) -> Array:
        return one_confounder_starts(*effect.directions())

    def plan(self, objective: Objective) -> search.Plan:
        return search.THINNING if objective.is_estimate else search.EVERY_START

    def can_prove(self, effect: Effect) -> bool:
        return False

    def search(self, effect: Effect, objective: Objective, start: Array | None = None) -> Optimum:
        """With many mediators, search only the directions that can change the estimate."""
        axes = self._active_directions(effect) if objective.is_estimate else None
        if axes is None:
            return super().search(effect, objective, start)
        whole = self.problems(effect, objective)
        sizes = (self.blocks[0], axes.shape[1], self.blocks[2])

        def turned(points: Array, known: tuple[int, ...], by: Array) -> Array:
            on_a, on_m, on_y = by_block(points, known)
            return np.concatenate([on_a, on_m @ by, on_y], axis=-1)

        starts = turned(self.all_starts([effect], start), self.blocks, transpose(axes))

        def values(points: Array, rows: Positions) -> Array:
            return whole.function(turned(points, sizes, axes[rows]), rows)

        value, point = search.multistart(
            replace(whole, function=values, sizes=sizes), starts, self.plan(objective)
        )
        return Optimum(value, turned(point[:, None], sizes, axes)[:, 0], np.zeros(len(self), bool))

    def without_ties(self, effect: Effect, point: Array) -> Array:
        """(N, d) worst points, with one fixed link to the outcome where the effect has none.

        The search leaves that link where it started, and rounding decides which start wins. Of the
        two signs, this takes the stronger.
        """
        both = np.repeat(point[:, None], 2, axis=1)
        link = NEAR_SURFACE * unit(np.ones(self.blocks[2]))
        both[..., self._n_regressors :] = [link, -link]
        phi = self.phi(effect, np.hstack([point[:, None], both]))
        estimates = effect.without_error().at(phi)[0]
        is_tied = np.ptp(estimates, axis=1) == 0
        stronger = norm(self.confounders(both).correlations()[2]).argmax(axis=1)
        return np.where(is_tied[:, None], both[np.arange(len(self)), stronger], point)

    def _active_directions(self, effect: Effect) -> Array | None:
        """(N, few, kₘ) orthonormal: the span of the effect's slopes and the covariate's loadings.

        In the other directions only a confounder's length matters, so one of them is enough.
        """
        size, block = self.blocks[1], slice(self.blocks[0], self._n_regressors)
        if size <= _FEW_MEDIATORS or not isinstance(effect, ReducedEffect):
            return None
        loadings = transpose(self.conversion.right[:, block])
        _, lengths, axes = np.linalg.svd(loadings, full_matrices=False)
        rank = int((lengths > 1e-9).sum(axis=1).max())
        slopes = np.vstack([effect.slopes(), np.random.default_rng(0).standard_normal(size)])
        if rank + len(slopes) >= size:
            return None
        spanning = np.hstack([axes[:, :rank], np.broadcast_to(slopes, (len(self), *slopes.shape))])
        return transpose(np.linalg.qr(transpose(spanning))[0])

    def reach(self) -> Array:
        """The most of a confounder's variance that (a, m) can explain. At 1, |Rₐ| or |Rₘ| is 1."""
        head = self._covariances(self.farthest()[:, None])[:, 0, : self._n_regressors]
        return dot(head, head)

    def farthest(self) -> Array:
        """The (N, d) points at which `reach` is attained."""
        n_a, n_m, n_y = self.blocks
        rho_a, rho_m, _ = self.bounds.T[:, :, None, None]
        head = self.conversion.block(slice(n_a + n_m))
        by_a = head[..., :n_a] * np.sqrt(rho_a)
        by_m = head[..., n_a : n_a + n_m] * np.sqrt((1 - rho_a) * rho_m)
        on_a: Array = np.ones((len(self), 1)) if n_a == 1 else np.linalg.svd(by_a)[2][:, 0]
        on_m: Array = np.empty((len(self), 0))
        # Given one block's direction, the other's is a trust-region problem.
        for _ in range((1 if n_a == 1 else _ALTERNATIONS) if n_m else 0):
            before, on_m = on_a, _longest(apply(by_a, on_a), by_m)
            on_a = on_a if n_a == 1 else _longest(apply(by_m, on_m), by_a)
            if np.abs(on_a - before).max() < 1e-9:
                break
        return np.hstack([on_a, on_m, unit(np.ones((len(self), n_y)))])

    def _grows(self, effect: Effect) -> tuple[bool, Flags]:
        with_a, with_m = effect.grows(exposure_confounded=True)
        return with_a, np.where(self.bounds[:, 0] > 0, with_m, effect.grows(False)[1])

    def unbounded(self, effect: Effect) -> Flags:
        with_a, with_m = self._grows(effect)
        corner = self.conversion.block(slice(self.blocks[0]))
        growth = corner[:, 0, 0] if self.blocks[0] == 1 else np.linalg.norm(corner, 2, axis=(1, 2))
        by_mediators = with_m & (self._most_reach() >= CAP)
        if by_mediators.any():
            by_mediators &= self.reach() >= CAP
        return (with_a & (self.bounds[:, 0] * growth**2 >= CAP)) | by_mediators

    def _most_reach(self) -> Array:
        """No less than `reach`, and far quicker."""
        head, (rho_a, rho_m, _) = slice(self._n_regressors), self.bounds.T
        stretch = np.linalg.norm(self.conversion.block(head), 2, axis=(1, 2))
        return stretch**2 * (rho_a + (1 - rho_a) * rho_m)

    def _covariances(self, points: Array) -> Array:
        """The confounder's covariances with (a, m, y), whitened given all the covariates."""
        limits, split = np.sqrt(self.bounds)[:, None], self._n_regressors
        on_a, on_m, on_y = by_block(points, self.blocks)
        r_a, r_m = limits[..., :1] * on_a, limits[..., 1:2] * on_m
        given_a = 1 - dot(r_a, r_a)
        span = limits[..., 2] * np.sqrt(given_a * (1 - dot(r_m, r_m)))
        is_single = self.blocks[2] == 1
        with_y = span[..., None] * (0.0 if is_single else on_y)
        parts = [r_a, np.sqrt(given_a)[..., None] * r_m, with_y]
        covariances = self.conversion.apply(np.concatenate(parts, axis=-1))
        if not is_single:
            return covariances
        # The last coordinate spans the values of Rᵧ that are in bounds and that can exist.
        centre, rest = covariances[..., split], covariances[..., :split]
        room = np.sqrt(np.maximum(1 - dot(rest, rest), 0.0))
        span *= 1 + dot(self.conversion.left[:, split:], self.conversion.right[:, split:])
        low, high = (np.minimum(np.maximum(end - centre, -span), span) for end in (-room, room))
        centre += (low + high) / 2 + on_y[..., 0] * (high - low) / 2
        return covariances

    def _with_covariances(self, covariances: Array) -> Confounders:
        """Covariances whose squares sum past 1 are scaled back, which keeps them within bounds."""
        shrink = np.sqrt(CAP / np.maximum(dot(covariances, covariances), CAP))
        with_a, with_m, with_y = by_block(covariances * shrink[..., None], self.blocks)
        given_a = 1 - dot(with_a, with_a)[..., None]
        given_m = given_a - dot(with_m, with_m)[..., None]
        spread = np.sqrt(given_a)
        parts = (with_a / spread, with_m / spread, with_y * spread / given_m)
        return Confounders(*(each[..., None] for each in parts))

    def confounders(self, points: Array) -> Confounders:
        return self._with_covariances(self._covariances(points))

    def worst_in_each(self, effect: Effect, point: Array) -> Array:
        """(N,): each replicate's worst effect, where the regions are those of the replicates.

        It is the worst over ``point``, which is the sample's worst, and the corners in its line.
        """
        corner = np.concatenate([unit(each) for each in by_block(point, self.blocks)])
        points = self.sign_patterns(corner[None])[0]
        if np.abs(point - corner).max() > 1e-12:
            points = np.vstack([point, points])
        # In Fortran's order the draws are side by side, which is several times quicker.
        covariances = self._covariances(
            np.asfortranarray(np.broadcast_to(points, (len(self), *points.shape)))
        )
        values = effect.each(effect.phi(self._with_covariances(covariances)))
        with_a, with_m = self._grows(effect)
        on_a, head = covariances[..., : self.blocks[0]], covariances[..., : self._n_regressors]
        infinite = (with_a & (dot(on_a, on_a) >= CAP)) | (
            with_m[:, None] & (dot(head, head) >= CAP)
        )
        return np.where(infinite, -np.inf, values).min(axis=1)


def _longest(offset: Array, matrices: Array) -> Array:
    """The unit e that makes ``offset + matrices @ e`` longest."""
    both = np.concatenate([offset[..., None], matrices], axis=2)
    return spheres.minimize_quadratic(-transpose(both) @ both)


@dataclass(frozen=True)
class CovariateStrength:
    """A covariate's ``strengths`` (N, 3) on the three blocks, and its ``conversion``."""

    strengths: Array
    conversion: Conversion
    blocks: Sizes

    @classmethod
    def of(
        cls,
        whitening: Whitening,
        loadings: Array,
        tracked: tuple[int, ...] = (),
        products: tuple[int, ...] = (),
    ) -> CovariateStrength:
        """From `Moments` loadings (N, ·, q), and the covariate's columns that are in the System.

        N counts the samples alone, or their replicates too. ``products`` are the covariate's with
        the exposure, as positions in that block.
        """
        count, first = len(loadings), whitening.system.exposure.start
        factors = whitening.factors[:count]
        if first:
            loadings = _given_the_others(
                np.concatenate([loadings, factors[..., :first]], 2), tracked, first
            )
        if products:
            block = whitening.system.exposure
            loadings = _with_centred_products(loadings, factors[:, block, block], list(products))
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
    def stack(cls, covariates: list[CovariateStrength]) -> CovariateStrength:
        """Several covariates, one to a row. Each is the mean over its samples."""
        samples, size, _ = covariates[0].conversion.left.shape
        rank = samples * max(each.conversion.left.shape[2] for each in covariates)
        left, right = np.zeros((2, len(covariates), size, rank))
        for row, each in enumerate(covariates):
            own = slice(samples * each.conversion.left.shape[2])
            left[row, :, own] = np.hstack(list(each.conversion.left)) / samples
            right[row, :, own] = np.hstack(list(each.conversion.right))
        strengths = np.stack([each.strengths.mean(axis=0) for each in covariates])
        return cls(strengths, Conversion(left, right), covariates[0].blocks)

    def take(self, rows: Positions) -> CovariateStrength:
        return CovariateStrength(self.strengths[rows], self.conversion.take(rows), self.blocks)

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


def _with_centred_products(loadings: Array, factors: Array, products: list[int]) -> Array:
    """The loadings once each product is made orthogonal to the covariate, given the rest.

    The model is the same, and the covariate's strength is then that of its average slope, however
    the exposure is coded. ``factors`` are those of the exposure's block.
    """
    rest = np.setdiff1d(np.arange(factors.shape[1]), products)
    centred = loadings.copy()
    centred[:, products] = (
        factors[:, products] @ np.linalg.pinv(factors[:, rest]) @ loadings[:, rest]
    )
    return centred


class WorstAlong:
    """An effect's lowest estimate as each row's multiples grow in fixed proportions.

    A root finder soon asks for nearly the same multiples, so only a new one gets a whole search.
    """

    def __init__(self, strength: CovariateStrength, proportions: Array, effect: Effect) -> None:
        self.strength, self.proportions, self.effect = strength, proportions, effect
        self._worst_points: list[dict[float, Array]] = [{} for _ in strength.strengths]

    def at(self, multiples: Array, rows: Positions) -> Optimum:
        region = self.strength.take(rows).times(np.outer(multiples, self.proportions))
        optimum = Optimum.blank(len(rows), sum(region.sizes))
        optimum.value[multiples == 0] = self.effect.observed
        distances = np.full(len(rows), np.nan)
        for i in np.flatnonzero(~region.unbounded(self.effect) & (multiples > 0)).tolist():
            known = self._worst_points[rows[i]]
            _, nearest = min(((abs(k - multiples[i]), k) for k in known), default=(0, np.inf))
            distances[i], optimum.point[i] = abs(nearest / multiples[i] - 1), known.get(nearest, 0)
        if len(same := np.flatnonzero(distances <= _SAME)):
            estimate = self.effect.without_error()
            optimum.value[same] = region.take(same).value_at(
                estimate, ESTIMATE, optimum.point[same]
            )
        if len(near := np.flatnonzero((distances > _SAME) & (distances <= _NEAR))):
            polished = region.take(near).nearby(self.effect, ESTIMATE, optimum.point[near])
            assert polished is not None
            optimum.put(near, polished)
        if len(new := np.flatnonzero(distances > _NEAR)):
            optimum.put(new, region.take(new).minimize(self.effect, ESTIMATE))
        for i in (*near, *new):
            self._worst_points[rows[i]][float(multiples[i])] = optimum.point[i].copy()
        return optimum
