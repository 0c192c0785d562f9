"""Any effect: a sum of products of slopes, each adjusted for the confounders.

Here φ is four matrices, flattened: Φ₁ = ηαᵀ, Φ₂ = Rₘηᵀ, Φ₃ = Rₘαᵀ and, for paths between mediators,
Φ₄ = RₘRₘᵀ. The outcomes' slopes, the mediators' slopes on the exposure and the mediators'
covariances are all linear in φ. A slope in a chain follows from the last two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bksens.effects.confounders import Confounders, Whitening, by_block
from bksens.effects.effect import Effect
from bksens.effects.estimand import Polynomial, Slope
from bksens.effects.moments import Replication
from bksens.effects.reduced import ReducedEffect
from bksens.linalg import Array, apply, cancelling_sum, dot, solve_lower, transpose, unit, with_one

_PRINCIPAL_DIRECTIONS, _SMALL_STEP = 6, 1e-4
_MOST_SIGNED_COLUMNS = 5
MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class ChainSlope:
    """A slope of a mediator that is regressed on S other columns of its block.

    It is ``response + γ·gaps``, where γ are its coefficients on those columns. Each number here is
    a row of the table. ``covariances`` is the lower triangle for the S columns and the mediator.
    """

    response: int
    gaps: tuple[int, ...]
    covariances: tuple[tuple[int, ...], ...]

    def value(self, rows: Array) -> Array:
        # Gaussian elimination, an entry at a time, since the matrices are many and tiny.
        cov = [[rows[entry] for entry in line] for line in self.covariances]
        gaps = [*(rows[gap] for gap in self.gaps), -rows[self.response]]
        for pivot in range(len(self.gaps)):
            for i in range(pivot + 1, len(cov)):
                ratio = cov[i][pivot] / cov[pivot][pivot]
                gaps[i] = gaps[i] - ratio * gaps[pivot]
                for j in range(pivot + 1, min(i + 1, len(self.gaps))):
                    cov[i][j] = cov[i][j] - ratio * cov[j][pivot]
        return -gaps[-1]


@dataclass(frozen=True, kw_only=True)
class GeneralEffect(Effect):
    """The first row of ``table``, plus products of other rows and of slopes in chains.

    Attributes
    ----------
    table
        (rows, 1 + size of φ, N): quantities that are linear in (1, φ), in each replicate.
    """

    table: Array
    products: tuple[tuple[int | ChainSlope, ...], ...]
    has_chains: bool

    @property
    def cost(self) -> int:
        return self.table.shape[0] * self.table.shape[2]

    def phi(self, confounders: Confounders) -> Array:
        alpha, loadings, eta = confounders.alpha, confounders.loadings, confounders.eta
        pairs = [(eta, alpha), (loadings, eta), (loadings, alpha)]
        if self.has_chains:
            pairs.append((loadings, loadings))
        matrices = [left @ transpose(right) for left, right in pairs]
        return np.concatenate([each.reshape(*each.shape[:-2], -1) for each in matrices], axis=-1)

    def _parts(self, phi: Array) -> list[Array]:
        """Φ₁, Φ₂, Φ₃ and Φ₄, still flat."""
        a, m, y = self.sizes
        return by_block(phi, (y * a, m * y, m * a, m * m * self.has_chains))

    def _combined(self, rows: Array) -> Array:
        slopes: dict[int | ChainSlope, Array] = {}
        result = rows[0]
        for product in self.products:
            term: Array | float = 1.0
            for factor in product:
                if factor not in slopes:
                    slopes[factor] = rows[factor] if isinstance(factor, int) else factor.value(rows)
                term = term * slopes[factor]
            result = result + term
        return result

    def _replicates(self, phi: Array) -> Array:
        return self._combined(with_one(phi) @ self.table)

    def _each(self, phi: Array) -> Array:
        return self._combined((with_one(phi) @ self.table.T).transpose(2, 0, 1))

    def with_estimate(self) -> Self:
        """The effect with ``unconfounded`` read off its table."""
        nothing = np.zeros((1, self.table.shape[1] - 1))
        return replace(self, unconfounded=float(self.without_error()._summarised(nothing)[0, 0]))

    def without_error(self) -> Self:
        table = self.table[..., : self.replication.n_samples]
        return replace(self, table=table, replication=self.replication.without_replicates())

    def approximate(self) -> Effect:
        """Small steps along the few directions of the replicates that move this effect most."""
        if self.table.shape[2] <= 2 * _PRINCIPAL_DIRECTIONS:
            return self
        probes = np.random.default_rng(0).standard_normal((24, self.table.shape[1] - 1))
        deviations = self.values(0.3 * unit(probes))[:, 1:]
        axes = np.linalg.svd(deviations, full_matrices=False)[2][:_PRINCIPAL_DIRECTIONS]
        summarised = self.replication.summarise(self.table)
        steps = np.pad(_SMALL_STEP * axes.T, [(0, 0), (1, 0)])
        replication = Replication.of(len(axes), _SMALL_STEP**-2, about_sample=True)
        table = summarised[..., :1] + summarised[..., 1:] @ steps
        return replace(self, table=table, replication=replication)

    def with_exposure_unconfounded(self) -> ReducedEffect:
        """An effect without chains, where α = 0. It is then linear in Φ₂."""
        a, p, _ = self.sizes
        axes = np.eye(self.table.shape[1] - 1)[a : a + p]
        values = self._replicates(np.vstack([0 * axes[0], axes]))
        linear = np.zeros((2 * p + 3, values.shape[1]))
        linear[0], linear[2 : p + 2] = values[0], values[1:] - values[0]
        reduced = ReducedEffect.of(self.sizes, self.replication, np.eye(a)[0], linear)
        return replace(reduced, sign=self.sign, null=self.null)

    def gradient(self) -> list[Array]:
        """The estimate's slopes in Φ₁, Φ₂, Φ₃ and Φ₄, where there is no confounding."""
        steps = _SMALL_STEP * np.eye(self.table.shape[1] - 1)
        values = self.without_error().values(np.stack([steps, -steps]))[..., 0]
        return self._parts((values[0] - values[1]) / (2 * _SMALL_STEP))

    def directions(self) -> tuple[Array, Array, Array]:
        a, m, y = self.sizes
        first, second, third, _ = self.gradient()
        first, third = first.reshape(y, a), third.reshape(m, a)
        on_outcomes = np.linalg.svd(first, full_matrices=False)[0].T
        on_exposure = np.linalg.svd(np.vstack([first, third]), full_matrices=False)[2][:2]
        if not m:
            return on_exposure, np.empty((1, 0)), on_outcomes
        on_mediators = [second[None], (third @ on_exposure.T).T]
        if self.has_chains:
            # A chain has local minima, which differ in the signs of the confounder's loadings.
            count = min(m - 1, _MOST_SIGNED_COLUMNS - 1)
            signs = 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(m) % max(count, 1) & 1)
            signs[:, -1] = 1.0
            on_mediators += [signs, np.eye(m)]
        return on_exposure, unit(np.vstack(on_mediators)), on_outcomes

    def grows(self, exposure_confounded: bool) -> tuple[bool, bool]:
        used = self._parts(np.abs(self.table).max(axis=(0, 2))[1:])
        first, second, third, fourth = (each.any() for each in used)
        by_mediators = second or fourth or (exposure_confounded and first and self.sizes[1] > 0)
        return bool(first or third), bool(by_mediators)


class TableTooLargeError(Exception):
    """An effect's table would hold more than `MAX_CELLS` numbers."""


def as_general(
    polynomial: Polynomial, whitening: Whitening, replication: Replication
) -> GeneralEffect:
    rows = _Rows(whitening, polynomial)
    linear, products = [rows.constant(np.zeros(1))], []
    for product in polynomial:
        factors = [rows.of_slope(slope) for slope in product.slopes]
        weight = product.weight[:, None]
        if not factors:
            linear.append(rows.constant(product.weight))
        elif len(factors) == 1 and isinstance(factors[0], int):
            linear.append(weight * rows.table[factors[0]])
        else:
            products.append((rows.add(rows.constant(product.weight)), *factors))
    rows.table[0] = cancelling_sum(linear)
    effect = GeneralEffect(
        sizes=whitening.sizes,
        replication=replication,
        unconfounded=0.0,
        table=np.stack([row.T for row in rows.table]),
        products=tuple(products),
        has_chains=rows.has_chains,
    )
    return effect.with_estimate()


class _Rows:
    """Quantities that are linear in (1, φ), each as (N, 1 + size of φ) coefficients."""

    def __init__(self, whitening: Whitening, polynomial: Polynomial) -> None:
        self.whitening, self.system = whitening, whitening.system
        slopes = [slope for product in polynomial for slope in product.slopes]
        self.has_chains = any(self._earlier(slope) for slope in slopes)
        a, m, y = whitening.sizes
        self.edges = np.cumsum([1, y * a, m * y, m * a, m * m * self.has_chains])
        self.table = [self.constant(np.zeros(1))]
        self._known: dict[object, int | ChainSlope] = {}

    def constant(self, values: Array) -> Array:
        row = np.zeros((len(self.whitening.factors), self.edges[-1]))
        row[:, 0] = values
        return row

    def add(self, row: Array) -> int:
        self.table.append(row)
        if len(self.table) * row.size > MAX_CELLS:
            raise TableTooLargeError
        return len(self.table) - 1

    def _biased(self, row: Array, number: int, left: Array, right: Array) -> Array:
        """Take ``leftᵀ Φ right`` off a row, for the Φ of that number."""
        outer = left[:, :, None] * right[:, None, :]
        row[:, self.edges[number - 1] : self.edges[number]] -= outer.reshape(len(row), -1)
        return row

    def _earlier(self, slope: Slope) -> tuple[int, ...]:
        """The columns of the mediators' block on which a mediator is regressed."""
        is_outcome = slope.regression.target >= self.system.outcomes.start
        return () if is_outcome else self.system.mediator_terms(slope.regression)

    def of_slope(self, slope: Slope) -> int | ChainSlope:
        key = (slope.regression, slope.direction.tobytes())
        if key not in self._known:
            self._known[key] = self._new_slope(slope)
        return self._known[key]

    def _new_slope(self, slope: Slope) -> int | ChainSlope:
        system, target = self.system, slope.regression.target
        contrast = slope.direction[:, system.exposure, None]
        if target >= system.outcomes.start:
            return self.add(self._outcome(target, contrast, slope.direction[:, system.mediators]))
        response = self.add(self._response(target, contrast))
        if not (earlier := self._earlier(slope)):
            return response
        gaps = [self.constant(slope.direction[:, i]) - self._response(i, contrast) for i in earlier]
        columns = (*earlier, target)
        covariances = [
            tuple(self._covariance(i, j) for j in columns[: min(line + 1, len(earlier))])
            for line, i in enumerate(columns)
        ]
        return ChainSlope(response, tuple(map(self.add, gaps)), tuple(covariances))

    def _on_exposure(self, column: int, contrast: Array) -> Array:
        """A column's slope on the contrast, with no mediator held fixed."""
        whitened = solve_lower(self.whitening.exposure.lower, contrast)[..., 0]
        return dot(self.whitening.factors[:, column, self.system.exposure], whitened)

    def _response(self, column: int, contrast: Array) -> Array:
        root = self.whitening.mediators.row(column - self.system.mediators.start)
        row = self.constant(self._on_exposure(column, contrast))
        return self._biased(row, 3, root, self.whitening.exposure.whiten(contrast)[..., 0])

    def _outcome(self, column: int, contrast: Array, along: Array) -> Array:
        whitening = self.whitening
        root = whitening.outcomes.row(column - self.system.outcomes.start)
        whitened = whitening.exposure.whiten(contrast)[..., 0]
        row = self._biased(self.constant(self._on_exposure(column, contrast)), 1, root, whitened)
        if self.system.n_mediators:
            # The mediators' move, less the one that the contrast would bring about by itself.
            gap = whitening.mediators.whiten(along[..., None])[..., 0] - apply(
                whitening.b, whitened
            )
            row[:, 0] += root[:, 0] * dot(whitening.g, gap)
            self._biased(row, 2, gap, root)
        return row

    def _covariance(self, first: int, second: int) -> int:
        key = frozenset((first, second))
        if key not in self._known:
            start, block = self.system.mediators.start, self.whitening.mediators
            left, right = block.row(first - start), block.row(second - start)
            self._known[key] = self.add(
                self._biased(self.constant(dot(left, right)), 4, left, right)
            )
        row = self._known[key]
        assert isinstance(row, int)
        return row
