"""A polynomial in the regressions' slopes as a function of φ, with its derivatives.

Here φ is four matrices, flattened: Φ₁ = ηαᵀ, Φ₂ = Rₘηᵀ, Φ₃ = Rₘαᵀ and, for paths between mediators,
Φ₄ = RₘRₘᵀ. The outcomes' slopes, the mediators' slopes on the exposure and the mediators'
covariances are all linear in φ. A slope in a chain follows from the last two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from bksens.effects.confounders import Whitening
from bksens.effects.estimand import Polynomial, Slope
from bksens.linalg import Array, apply, cancelling_sum, dot, solve_lower, transpose, with_one

# A quantity that is linear in φ. At 0 is its (1, N or 1) constant, and at 1 to 4 are its (size, N)
# coefficients on those of the four matrices that it depends on.
Row = dict[int, Array]
MAX_CELLS = 50_000_000
_FEW_REPLICATES = 24


@dataclass(frozen=True, eq=False)
class ChainSlope:
    """A slope of a mediator that is regressed on S other columns of its block.

    It is ``response + γ·gaps``, where γ are its coefficients on those columns. Each number here is
    a row of the table. ``covariances`` is the lower triangle for the S columns and the mediator.
    """

    response: int
    gaps: tuple[int, ...]
    covariances: tuple[tuple[int, ...], ...]

    def _eliminated(self, rows: Sequence[Array]) -> tuple[list[list[Array]], list[Array]]:
        # Gaussian elimination, an entry at a time, since the matrices are many and tiny.
        cov = [[rows[entry] for entry in line] for line in self.covariances]
        gaps = [*(rows[gap] for gap in self.gaps), -rows[self.response]]
        for pivot in range(len(self.gaps)):
            for i in range(pivot + 1, len(cov)):
                ratio = cov[i][pivot] / cov[pivot][pivot]
                gaps[i] = gaps[i] - ratio * gaps[pivot]
                for j in range(pivot + 1, min(i + 1, len(self.gaps))):
                    cov[i][j] = cov[i][j] - ratio * cov[j][pivot]
        return cov, gaps

    def value(self, rows: Sequence[Array]) -> Array:
        return -self._eliminated(rows)[1][-1]

    def derivatives(self, rows: Sequence[Array], weight: Array) -> Iterator[tuple[int, Array]]:
        """Each row, with ``weight`` times the slope's derivative in it."""
        cov, gaps = self._eliminated(rows)
        size = len(self.gaps)

        def solved(right: list[Array]) -> list[Array]:
            for i in reversed(range(size)):
                for later in range(i + 1, size):
                    right[i] = right[i] - cov[later][i] * right[later]
                right[i] = right[i] / cov[i][i]
            return right

        gamma, pull = solved(cov[-1]), solved([weight * gap for gap in gaps[:-1]])
        yield self.response, weight
        for i in range(size):
            yield self.gaps[i], weight * gamma[i]
            yield self.covariances[-1][i], pull[i]
            yield self.covariances[i][i], -pull[i] * gamma[i]
            for j in range(i):
                yield self.covariances[i][j], -pull[i] * gamma[j] - pull[j] * gamma[i]


Factor = int | ChainSlope


@dataclass(frozen=True)
class Table:
    """The first of some ``rows``, plus products of a weight's row and of slopes.

    ``edges`` are where each of the four matrices starts in φ, and where the last ends.
    """

    rows: tuple[Row, ...]
    products: tuple[tuple[Factor, ...], ...]
    edges: tuple[int, ...]

    def place(self, number: int) -> slice:
        return slice(self.edges[number - 1], self.edges[number])

    def mapped(self, function: Callable[[Array], Array]) -> Table:
        """In other replicates. What is the same in all of them stays as it is."""
        rows = (
            {number: function(each) if each.shape[1] > 1 else each for number, each in row.items()}
            for row in self.rows
        )
        return replace(self, rows=tuple(rows))

    @cached_property
    def _dense(self) -> Array | None:
        """(rows, 1 + size of φ, N), where N is so small that each call to numpy costs the most."""
        if (count := self.rows[0][0].shape[1]) > _FEW_REPLICATES:
            return None
        dense = np.zeros((len(self.rows), 1 + self.edges[-1], count))
        for line, row in zip(dense, self.rows, strict=True):
            for number, coefficients in row.items():
                (line[1:][self.place(number)] if number else line[:1])[:] = coefficients
        return dense

    def _summed(self, phi: Array, times: Callable[[Array, Array], Array]) -> list[Array]:
        terms = ((times(phi[..., self.place(n)], row[n]) for n in row if n) for row in self.rows)
        return [sum(own, row[0]) for row, own in zip(self.rows, terms, strict=True)]

    def rows_at(self, phi: Array) -> list[Array]:
        """(P, ·) values of φ to each row's values, which broadcast to (P, N)."""
        return (
            self._summed(phi, np.matmul) if self._dense is None else [*with_one(phi) @ self._dense]
        )

    def rows_in_each(self, phi: Array) -> list[Array]:
        """The same, where each replicate has its own values of φ: (N, P, ·)."""
        return self._summed(phi, partial(np.einsum, "npi,in->pn"))

    def factors(self, rows: Sequence[Array]) -> dict[Factor, Array]:
        used = dict.fromkeys(factor for product in self.products for factor in product)
        return {each: rows[each] if isinstance(each, int) else each.value(rows) for each in used}

    def value(self, rows: Sequence[Array], factors: dict[Factor, Array]) -> Array:
        terms = (reduce(np.multiply, map(factors.__getitem__, each)) for each in self.products)
        return reduce(np.add, terms, rows[0])

    def gradient(
        self, rows: Sequence[Array], factors: dict[Factor, Array], weights: Array
    ) -> Array:
        """(P, ·): the gradient in φ of a sum over the replicates, which have (P, N) ``weights``."""
        pulls: dict[Factor, Array] = {0: weights}

        def add(factor: Factor, pull: Array) -> None:
            pulls[factor] = pulls[factor] + pull if factor in pulls else pull

        for weight, *slopes in self.products:
            before = weights * factors[weight]
            for i, slope in enumerate(slopes):
                add(slope, reduce(np.multiply, map(factors.__getitem__, slopes[i + 1 :]), before))
                before = before * factors[slope]
        for slope in [each for each in pulls if isinstance(each, ChainSlope)]:
            for index, pull in slope.derivatives(rows, pulls[slope]):
                add(index, pull)
        if self._dense is not None:
            used = [each for each in pulls if isinstance(each, int)]
            return (
                np.array([pulls[each] for each in used]) @ transpose(self._dense[used, 1:])
            ).sum(axis=0)
        parts = [np.zeros((len(weights), size)) for size in np.diff(self.edges).tolist()]
        for index, row in enumerate(self.rows):
            for number, coefficients in row.items():
                if number and index in pulls:
                    parts[number - 1] += pulls[index] @ coefficients.T
        return np.concatenate(parts, axis=1)


class TableTooLargeError(Exception):
    """An effect's table would hold more than `MAX_CELLS` numbers."""


def table_of(polynomial: Polynomial, whitening: Whitening) -> Table:
    rows = _Rows(whitening)
    linear, products = [_constant(np.zeros(len(whitening.factors)))], []
    for product in polynomial:
        factors = [rows.of_slope(slope) for slope in product.slopes]
        if not factors:
            linear.append(_constant(product.weight))
        elif len(factors) == 1 and isinstance(factors[0], int):
            linear.append({n: product.weight * each for n, each in rows.table[factors[0]].items()})
        else:
            products.append((rows.add(_constant(product.weight)), *factors))
    for number in range(5):
        parts = [row[number].T for row in linear if number in row]
        if parts and ((total := cancelling_sum(parts)).any() or not number):
            rows.table[0][number] = np.ascontiguousarray(total.T)
    a, m, y = whitening.sizes
    edges = np.cumsum([0, y * a, m * y, m * a, m * m * rows.has_chains])
    return Table(tuple(rows.table), tuple(products), tuple(edges.tolist()))


def _constant(values: Array) -> Row:
    return {0: values[None]}


def _bias(number: int, left: Array, right: Array) -> Row:
    """``−leftᵀ Φ right`` for the Φ of that number, from (N, ·) vectors."""
    if not (left.any() and right.any()):
        return {}
    left, right = np.ascontiguousarray(-left.T), np.ascontiguousarray(right.T)
    return {number: (left[:, None] * right).reshape(-1, left.shape[1])}


class _Rows:
    """Makes the rows for each slope, once."""

    def __init__(self, whitening: Whitening) -> None:
        self.whitening, self.system = whitening, whitening.system
        self.table: list[Row] = [{}]
        self._slopes: dict[object, Factor] = {}
        self._covariances: dict[frozenset[int], int] = {}
        self._cells = 0

    @property
    def has_chains(self) -> bool:
        return bool(self._covariances)

    def add(self, row: Row) -> int:
        self.table.append(row)
        self._cells += sum(each.size for each in row.values())
        if self._cells > MAX_CELLS:
            raise TableTooLargeError
        return len(self.table) - 1

    def of_slope(self, slope: Slope) -> Factor:
        key = (slope.regression, slope.direction.tobytes())
        if key not in self._slopes:
            self._slopes[key] = self._new_slope(slope)
        return self._slopes[key]

    def _new_slope(self, slope: Slope) -> Factor:
        system, target = self.system, slope.regression.target
        exposure = self.whitening.exposure
        in_factor = solve_lower(exposure.lower, slope.direction[:, system.exposure, None])[..., 0]
        whitened = apply(exposure.rotation, in_factor)

        def on_exposure(column: int) -> Array:
            """A column's slope on the contrast, with no mediator held fixed."""
            return dot(self.whitening.factors[:, column, system.exposure], in_factor)

        if target >= system.outcomes.start:
            return self.add(self._outcome(slope, on_exposure(target), whitened))
        response = self.add(_constant(on_exposure(target)) | _bias(3, self._root(target), whitened))
        if not (earlier := system.mediator_terms(slope.regression)):
            return response
        gaps = [
            _constant(slope.direction[:, i] - on_exposure(i)) | _bias(3, -self._root(i), whitened)
            for i in earlier
        ]
        columns = (*earlier, target)
        covariances = [
            tuple(self._covariance(i, j) for j in columns[: min(line + 1, len(earlier))])
            for line, i in enumerate(columns)
        ]
        return ChainSlope(response, tuple(map(self.add, gaps)), tuple(covariances))

    def _root(self, column: int) -> Array:
        return self.whitening.mediators.row(column - self.system.mediators.start)

    def _outcome(self, slope: Slope, on_exposure: Array, whitened: Array) -> Row:
        whitening, system = self.whitening, self.system
        root = whitening.outcomes.row(slope.regression.target - system.outcomes.start)
        if not system.n_mediators:
            return _constant(on_exposure) | _bias(1, root, whitened)
        # The mediators' move, less the one that the contrast would bring about by itself.
        move = whitening.mediators.whiten(slope.direction[:, system.mediators, None])[..., 0]
        gap = move - apply(whitening.b, whitened)
        row = _constant(on_exposure + root[:, 0] * dot(whitening.g, gap))
        return row | _bias(1, root, whitened) | _bias(2, gap, root)

    def _covariance(self, first: int, second: int) -> int:
        key = frozenset((first, second))
        if key not in self._covariances:
            left, right = self._root(first), self._root(second)
            self._covariances[key] = self.add(_constant(dot(left, right)) | _bias(4, left, right))
        return self._covariances[key]
