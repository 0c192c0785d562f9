"""An effect and its standard error as functions of the confounders: what the bounds minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bksens.effects.confounders import Confounders, Sizes
from bksens.effects.moments import Replication
from bksens.linalg import Array, norm, slices

_BLOCK_CELLS = 1 << 18
# An approximation keeps this many directions, which it finds from so many confounders.
PRINCIPAL_DIRECTIONS, PROBES = 10, 16
_SMALL_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class Effect(ABC):
    """``sign`` times an effect, less a ``null``.

    Confounders act through a vector φ of products of their parameters, which `phi` forms. It is
    held fixed across the replicates.

    Attributes
    ----------
    unconfounded
        The estimate with no confounder, before the sign and the null.
    draws
        The same effect in replicates of full size, where its own are not and percentiles are due.
    """

    sizes: Sizes
    replication: Replication
    unconfounded: float
    sign: float = 1.0
    null: float = 0.0
    draws: Effect | None = None

    @abstractmethod
    def phi(self, confounders: Confounders) -> Array: ...

    @abstractmethod
    def _replicates(self, phi: Array) -> Array:
        """(P, ·) to (P, N)."""

    @abstractmethod
    def _each(self, phi: Array) -> Array:
        """(N, P, ·) to (N, P)."""

    @abstractmethod
    def _mapped(self, function: Callable[[Array], Array], replication: Replication) -> Self:
        """The same in other replicates, given a linear function from (·, N) arrays to theirs."""

    @abstractmethod
    def directions(self) -> tuple[Array, Array, Array]:
        """For each block, unit rows along which one confounder is likely to do the most."""

    @abstractmethod
    def grows(self, exposure_confounded: bool) -> tuple[bool, bool]:
        """Whether the bias is unbounded as a confounder comes to fix the exposure; a mediator."""

    @cached_property
    def _estimate(self) -> Self:
        samples = self.replication.n_samples
        without = self.replication.without_replicates()
        return self._mapped(lambda each: each[..., :samples].copy(), without)

    def without_error(self) -> Self:
        """The estimate alone, which is cheaper to evaluate."""
        return self._estimate if any(self.replication.counts) else self

    def approximate(self) -> Effect:
        """A cheaper effect with nearly this one's error, for the first stage of a search."""
        return self

    def along(self, axes: Array) -> Self:
        """With small steps along (k, r) orthonormal directions of the deviations as replicates."""
        steps = np.pad(_SMALL_STEP * axes, [(1, 0), (1, 0)])
        steps[:, 0] = 1.0
        weights = self.replication.weights(steps).T
        replication = Replication.of(len(axes), _SMALL_STEP**-2, about_sample=True)
        return self._mapped(lambda each: each @ weights, replication)

    @property
    def observed(self) -> float:
        return self.sign * self.unconfounded - self.null + 0.0

    def above(self, null: float) -> Self:
        return replace(self, null=self.null + null)

    def times(self, sign: float) -> Self:
        return replace(self, sign=sign * self.sign, null=sign * self.null)

    def in_draws(self) -> Effect:
        return self if self.draws is None else replace(self.draws, sign=self.sign, null=self.null)

    def replicates(self, phi: Array) -> Array:
        """(..., N): the effect in the sample and in each replicate."""
        values = self._replicates(phi.reshape(-1, phi.shape[-1]))
        return (self.sign * values - self.null).reshape(*phi.shape[:-1], -1)

    def each(self, phi: Array) -> Array:
        """(N, P): the effect where each replicate has P values of φ of its own."""
        return self.sign * self._each(phi) - self.null

    def _summarised(self, phi: Array) -> Array:
        return self.replication.summarise(self._replicates(phi))

    def values(self, phi: Array) -> Array:
        """(..., 1 + r): the estimate, then deviations whose norm is its standard error."""
        values = self._summarised(phi.reshape(-1, phi.shape[-1]))
        values *= self.sign
        values[:, 0] -= self.null
        return values.reshape(*phi.shape[:-1], -1)

    @property
    def cost(self) -> int:
        """About how many numbers `values` holds for each φ."""
        return self.replication.size

    def blocks(self, count: int) -> list[slice]:
        """That many values of φ, in as many at a time as the processor's cache holds."""
        return slices(count, max(4, _BLOCK_CELLS // self.cost))

    def at(self, phi: Array) -> tuple[Array, Array]:
        """The estimate and its standard error."""
        flat = phi.reshape(-1, phi.shape[-1])
        estimate, error = np.empty((2, len(flat)))
        for block in self.blocks(len(flat)):
            values = self.values(flat[block])
            estimate[block], error[block] = values[:, 0], norm(values[:, 1:])
        return estimate.reshape(phi.shape[:-1]), error.reshape(phi.shape[:-1])


def principal_axes(deviations: Array) -> Array:
    """Orthonormal rows along which (P, r) deviations are largest."""
    blends = np.linalg.eigh(deviations @ deviations.T)[1][:, ::-1][:, :PRINCIPAL_DIRECTIONS]
    return np.linalg.qr(deviations.T @ blends)[0].T


def t_statistic(estimate: Array, error: Array) -> Array:
    """The ratio, which is 0 for an estimate of 0 even when that has no error."""
    with np.errstate(divide="ignore"):
        return estimate / np.where(estimate == 0, 1.0, error)


def sign_of(value: float) -> float:
    """The sign of an effect. One of exactly 0 counts as positive."""
    return -1.0 if value < 0 else 1.0
