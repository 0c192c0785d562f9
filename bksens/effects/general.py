"""Any effect: a sum of products of slopes, each adjusted for the confounders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bksens.effects.confounders import Confounders, Sizes, Whitening
from bksens.effects.effect import PRINCIPAL_DIRECTIONS, PROBES, Effect, principal_axes
from bksens.effects.estimand import Polynomial
from bksens.effects.moments import Replication
from bksens.effects.table import ChainSlope, Table, table_of
from bksens.linalg import Array, Positions, gram_factor, norm, transpose, unit

_MOST_SIGNED_COLUMNS = 5
# A function's derivatives in an estimate and in its standard error, given those two.
Derivatives = Callable[[Array, Array], tuple[Array | float, Array | float]]


@dataclass(frozen=True, kw_only=True)
class GeneralEffect(Effect):
    """An effect in the four matrices that a `Table` takes."""

    table: Table

    @property
    def has_chains(self) -> bool:
        return self.table.edges[4] > self.table.edges[3]

    @property
    def cost(self) -> int:
        return len(self.table.rows) * self.replication.size

    def phi(self, confounders: Confounders) -> Array:
        # With the stack on the last axes, numpy's inner loops are long.
        blocks, (left, right) = np.ascontiguousarray(confounders.stacked().T), self._pairs
        return np.einsum("q...,q...->...", blocks.take(left, axis=1), blocks.take(right, axis=1)).T

    @cached_property
    def _pairs(self) -> Positions:
        """For each entry of φ, the two rows of the `stacked` confounders whose product it is."""
        a, m, y = np.split(np.arange(sum(self.sizes)), np.cumsum(self.sizes)[:-1])
        pairs = [(y, a), (m, y), (m, a), (m, m)][: 3 + self.has_chains]
        return np.hstack(
            [(left.repeat(len(right)), np.tile(right, len(left))) for left, right in pairs]
        )

    def matrices(self, phi: Array) -> list[Array]:
        """Φ₁, Φ₂, Φ₃ and Φ₄. Without chains the last has no rows."""
        a, m, y = self.sizes
        shapes = (y, a), (m, y), (m, a), (m * self.has_chains, m)
        return [
            phi[..., self.table.place(number)].reshape(*phi.shape[:-1], *shape)
            for number, shape in enumerate(shapes, 1)
        ]

    def in_confounders(self, gradient: Array, confounders: Confounders) -> Confounders:
        """A gradient in φ as one in α, Rₘ and η."""
        (a, m, _), size = self.sizes, sum(self.sizes)
        square = np.zeros((*gradient.shape[:-1], size, size))
        square[..., self._pairs[0], self._pairs[1]] = gradient
        blocks = (square + transpose(square)) @ confounders.stacked()
        return Confounders(blocks[..., :a, :], blocks[..., a : a + m, :], blocks[..., a + m :, :])

    def _whole(self, values: Array, count: int) -> Array:
        """An effect that no confounder moves has one line for all values of φ."""
        return values if len(values) == count else np.repeat(values, count, axis=0)

    def _replicates(self, phi: Array) -> Array:
        rows = self.table.rows_at(phi)
        return self._whole(self.table.value(rows, self.table.factors(rows)), len(phi))

    def _each(self, phi: Array) -> Array:
        rows = self.table.rows_in_each(np.asfortranarray(phi))
        return self._whole(self.table.value(rows, self.table.factors(rows)), phi.shape[1]).T

    def with_gradient(self, phi: Array, derivatives: Derivatives) -> tuple[Array, Array, Array]:
        """The estimate, its error, and the gradient in φ of a function of those."""
        flat = phi.reshape(-1, phi.shape[-1])
        (estimate, error), gradient = np.empty((2, len(flat))), np.empty(flat.shape)
        for block in self.blocks(len(flat)):
            rows = self.table.rows_at(flat[block])
            factors = self.table.factors(rows)
            replicates = self._whole(self.table.value(rows, factors), block.stop - block.start)
            values = self.replication.summarise(replicates)
            estimate[block], error[block] = (
                self.sign * values[:, 0] - self.null,
                norm(values[:, 1:]),
            )
            in_estimate, in_error = derivatives(estimate[block], error[block])
            weights = values * (in_error / np.maximum(error[block], 1e-300))[:, None]
            weights[:, 0] = self.sign * in_estimate
            gradient[block] = self.table.gradient(rows, factors, self.replication.weights(weights))
        return (
            estimate.reshape(phi.shape[:-1]),
            error.reshape(phi.shape[:-1]),
            gradient.reshape(phi.shape),
        )

    def _mapped(self, function: Callable[[Array], Array], replication: Replication) -> Self:
        return replace(self, table=self.table.mapped(function), replication=replication)

    @cached_property
    def _approximation(self) -> Self:
        noise = np.random.default_rng(0).standard_normal((PROBES, self.table.edges[-1]))
        values = [self.values(0.3 * unit(noise[each])) for each in self.blocks(PROBES)]
        return self.along(principal_axes(np.vstack(values)[:, 1:]))

    def approximate(self) -> Self:
        return self._approximation if self.replication.size > 2 * PRINCIPAL_DIRECTIONS else self

    def linear_in(self, number: int) -> Array:
        """(1 + size, ·): `values` at φ = 0, then their change with each entry of one matrix.

        The effect is linear in Φ₁ where Rₘ = 0, and without chains in Φ₂ where α = 0.
        """
        if number not in self._linear:
            axes = np.eye(self.table.edges[-1])[self.table.place(number)]
            values = self.values(np.vstack([0 * axes[0], axes]))
            values[1:] -= values[0]
            self._linear[number] = np.column_stack([values[:, 0], gram_factor(values[:, 1:])])
        return self._linear[number]

    @cached_property
    def _linear(self) -> dict[int, Array]:
        return {}

    @cached_property
    def gradient(self) -> list[Array]:
        """The estimate's slopes in the four `matrices`, where there is no confounding."""
        nothing = np.zeros(self.table.edges[-1])
        return self.matrices(self.without_error().with_gradient(nothing, lambda *_: (1, 0))[2])

    @property
    def is_in_chain(self) -> bool:
        """Whether it uses a mediator's regression on earlier mediators."""
        return any(
            isinstance(each, ChainSlope) for product in self.table.products for each in product
        )

    def path_slopes(self) -> list[GeneralEffect]:
        """The estimate's slopes, up to a factor, if it is just their product. Otherwise none."""
        estimate = self.without_error()
        table = estimate.table
        has_more = any(each.any() for each in table.rows[0].values()) or self.null
        if has_more or len(table.products) != 1 or self.replication.n_samples > 1:
            return []
        weight, *slopes = table.products[0]
        tables = (replace(table, products=((weight, slope),)) for slope in slopes)
        return [_of_table(each, self.sizes, estimate.replication) for each in tables]

    def directions(self) -> tuple[Array, Array, Array]:
        m = self.sizes[1]
        first, second, third, _ = self.gradient
        on_outcomes = np.linalg.svd(first, full_matrices=False)[0].T
        on_exposure = np.linalg.svd(np.vstack([first, third]), full_matrices=False)[2][:2]
        if not m:
            return on_exposure, np.empty((1, 0)), on_outcomes
        on_mediators = [second.T, (third @ on_exposure.T).T]
        if self.has_chains:
            # A chain has local minima, which differ in the signs of the confounder's loadings.
            count = min(m - 1, _MOST_SIGNED_COLUMNS - 1)
            signs = 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(m) % max(count, 1) & 1)
            signs[:, -1] = 1.0
            on_mediators += [signs, np.eye(m)]
        return on_exposure, unit(np.vstack(on_mediators)), on_outcomes

    def grows(self, exposure_confounded: bool) -> tuple[bool, bool]:
        used = {number for row in self.table.rows for number in row}
        by_both = exposure_confounded and 1 in used and self.sizes[1] > 0
        return bool(used & {1, 3}), bool(used & {2, 4}) or by_both


def as_general(
    polynomial: Polynomial, whitening: Whitening, replication: Replication
) -> GeneralEffect:
    return _of_table(table_of(polynomial, whitening), whitening.sizes, replication)


def _of_table(table: Table, sizes: Sizes, replication: Replication) -> GeneralEffect:
    effect = GeneralEffect(sizes=sizes, replication=replication, unconfounded=0.0, table=table)
    estimate = effect.without_error().values(np.zeros(table.edges[-1]))[0]
    return replace(effect, unconfounded=float(estimate))
