"""Dummy and contrast coding of terms, for the rows used and for new data."""

from __future__ import annotations

import itertools
import math
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from bksens import limits
from bksens.data.columns import Column
from bksens.data.screening import (
    refuse_identifier,
    refuse_infinite,
    refuse_misread,
    warn_of_labelled_codes,
)
from bksens.data.table import Dataset, snapshot
from bksens.design.binding import Variable
from bksens.design.evaluation import Evaluator, Value
from bksens.design.syntax import Term
from bksens.errors import BksensError, option, quoted
from bksens.linalg import Array

# The value of each of a formula's factors, by its key.
Values = Mapping[str, Value]
# Rows x columns, 8 GB as floats.
MAX_MATRIX_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Piece:
    """One column of a factor: a number's column, a level's dummy, or a column of ``contrast``."""

    key: str
    index: int
    contrast: Array | None = None

    def of(self, value: Value) -> NDArray[Any]:
        if value[0].kind == "number":
            return value[self.index].values
        codes = value[0].values
        return codes == self.index if self.contrast is None else self.contrast[codes, self.index]

    def at(self, point: NDArray[Any]) -> float:
        """Given a number's columns, or the share of each level."""
        if self.contrast is None:
            return float(point[self.index])
        return float(point @ self.contrast[:, self.index])


@dataclass(frozen=True)
class CodedTerm:
    """A term's columns, each of which is a product of pieces."""

    term: Term
    labels: tuple[str, ...]
    products: tuple[tuple[Piece, ...], ...]


def as_covariate(value: Value) -> Value:
    """Numbers as they are, and anything else as a factor of the levels that occur."""
    if value[0].kind == "number":
        warn_of_labelled_codes(value[0], "covariate")
        return value
    factor = value[0].as_factor()
    refuse_misread(factor)
    return (replace(factor, kind="category"),)


def code_covariates(terms: Sequence[Term], values: Values, nobs: int) -> list[CodedTerm]:
    """The columns that patsy makes of these terms in a formula with an intercept."""
    check_widths(terms, values, nobs)
    used = {key: values[key] for term in terms for key in term.key}
    for value in used.values():
        refuse_identifier(value[0])
    if all(len(term.factors) == 1 for term in terms):
        return [code_term(term, used, {}) for term in terms]
    codings = _choose_codings(terms, used)
    check_size({term.name: sum(s.num_columns for s in codings[term]) for term in terms}, nobs)
    return [_coded_by_patsy(term, codings[term], used) for term in terms]


def code_term(term: Term, values: Values, ones: Mapping[str, int]) -> CodedTerm:
    """The columns of a term in a formula that has all of its margins.

    A factor in ``ones`` is the dummy of that level, under the factor's own name.
    """
    choices = []
    for factor in term.factors:
        value, contrast = values[factor.key], None
        refuse_identifier(value[0])
        if factor.key in ones:
            choices.append({factor.name: Piece(factor.key, ones[factor.key])})
            continue
        if value[0].contrast is not None and len(value[0].levels) > 1:
            contrast = contrast_of(value[0])
        choices.append(_pieces(factor.key, value, contrast))
    return _coded(term, [choices])


def has_contrast_matrix(factor: Column) -> bool:
    """Whether its contrast is a matrix, which patsy uses as it is even where a margin is absent."""
    return factor.contrast is not None and not hasattr(factor.contrast, "code_with_intercept")


def contrast_of(factor: Column) -> Any:
    """patsy's ``ContrastMatrix`` for a factor that was given a contrast in ``C()``."""
    try:
        data = {"x": patsy.builtins.C(list(factor.levels), factor.contrast, factor.levels)}
        info = patsy.dmatrix("x", data, eval_env=patsy.EvalEnvironment([])).design_info
    except Exception as error:
        raise BksensError(
            f"The contrast in {factor.name!r} does not fit its levels in the rows used, which are "
            f"{quoted(factor.levels)}: {error}. Change the contrast or its reference level."
        ) from error
    (contrast,) = info.term_codings[info.terms[1]][0].contrast_matrices.values()
    return contrast


def fill(terms: Sequence[CodedTerm], values: Values, nobs: int) -> Array:
    """The terms' columns side by side, in Fortran order."""
    matrix = np.empty((nobs, sum(len(coded.labels) for coded in terms)), order="F")
    columns = iter(matrix.T)
    for coded in terms:
        used = {key: values[key] for key in coded.term.key}
        for label, product, column in zip(coded.labels, coded.products, columns, strict=False):
            column[:] = product[0].of(used[product[0].key]) if product else 1.0
            for piece in product[1:]:
                with np.errstate(over="ignore"):
                    column *= piece.of(used[piece.key])
                refuse_infinite(label, column)
    return matrix


def check_widths(terms: Sequence[Term], values: Values, nobs: int) -> None:
    """Refuse terms that are too wide, before their columns are so much as named."""
    check_size({t.name: math.prod(_width(values[key]) for key in t.key) for t in terms}, nobs)


def check_size(widths: dict[str, int], nobs: int, targets: int = 0) -> None:
    """Refuse too large a matrix, given the number of columns of each term."""
    total = sum(widths.values())
    if total > limits.MAX_COVARIATE_COLUMNS:
        cause = f"The covariates make {total:,} columns, and the limit is "
        cause += f"{limits.MAX_COVARIATE_COLUMNS:,}."
    elif nobs * (total + targets) > MAX_MATRIX_CELLS:
        cause = f"{nobs:,} rows by {total + targets:,} columns is more than the limit of "
        cause += f"{MAX_MATRIX_CELLS:,} numbers."
    else:
        return
    widest = max(widths, key=widths.__getitem__, default="")
    if widths.get(widest, 0) > 1:
        cause += f" {widest!r} alone makes {widths[widest]:,}."
    raise BksensError(
        f"{cause} Pass a factor with many levels as {option('absorb')}, which needs no dummy "
        "columns, or use fewer covariates."
    )


def _width(value: Value) -> int:
    """The fewest columns that a factor can make."""
    return len(value) if value[0].kind == "number" else max(len(value[0].levels) - 1, 1)


def _choose_codings(terms: Sequence[Term], values: Values) -> dict[Term, list[Any]]:
    stand_ins: dict[str, Any] = {}
    for key, value in values.items():
        column = value[0]
        if column.kind == "number":
            stand_ins[key] = np.zeros((1, len(value)))
            continue
        contrast = column.contrast if len(column.levels) > 1 else None
        if contrast is not None:
            contrast_of(column)
        stand_ins[key] = patsy.builtins.C([], contrast, column.levels)
    asked = [patsy.Term([patsy.LookupFactor(f.key) for f in term.factors]) for term in terms]
    (info,) = patsy.design_matrix_builders(
        [[patsy.INTERCEPT, *asked]], lambda: iter([stand_ins]), patsy.EvalEnvironment([])
    )
    return {term: info.term_codings[twin] for term, twin in zip(terms, asked, strict=True)}


def _coded_by_patsy(term: Term, subterms: list[Any], values: Values) -> CodedTerm:
    choices = [
        [_pieces(f.name(), values[f.name()], subterm.contrast_matrices.get(f)) for f in factors]
        for subterm in subterms
        for factors in [subterm.factors]
    ]
    return _coded(term, choices)


def _coded(term: Term, subterms: list[list[dict[str, Piece]]]) -> CodedTerm:
    # patsy varies the leftmost factor fastest.
    columns = [
        dict(product[::-1])
        for factors in subterms
        for product in itertools.product(*(pieces.items() for pieces in factors[::-1]))
    ]
    if not columns:  # a factor of one level, which is then reported like any constant covariate
        return CodedTerm(term, (term.name,), ((),))
    products = tuple(tuple(column.values()) for column in columns)
    return CodedTerm(term, tuple(map(":".join, columns)), products)


def _pieces(key: str, value: Value, contrast: Any) -> dict[str, Piece]:
    name = value[0].name
    if value[0].kind == "number":
        return {column.name: Piece(key, j) for j, column in enumerate(value)}
    if contrast is not None:
        suffixes = enumerate(contrast.column_suffixes)
        return {name + suffix: Piece(key, j, contrast.matrix) for j, suffix in suffixes}
    texts = [level if isinstance(level, str) else repr(level) for level in value[0].levels]
    return {f"{name}[T.{text}]": Piece(key, j) for j, text in enumerate(texts) if j}


@dataclass(frozen=True)
class Encoder:
    """The terms in the matrix's order, and the levels of each factor. It holds no rows."""

    evaluator: Evaluator
    terms: tuple[CodedTerm, ...]
    levels: dict[str, tuple[Any, ...]]

    def value(self, key: str, columns: dict[str, Column], index: pd.Index) -> Value:
        """A factor on new, complete rows, with the fit's levels."""
        variables = {name: Variable((column,), "column") for name, column in columns.items()}
        value = self.evaluator.evaluate(key, variables, index)
        first, levels = value[0], self.levels.get(key)
        if levels is None:
            if first.kind not in ("number", "bool"):
                raise BksensError(f"{first.name!r} holds labels, but the model took numbers.")
            return tuple(replace(column, kind="number") for column in value)
        factor = first.as_factor()
        factor = replace(factor, levels=picklable(factor.levels))
        if unseen := [level for level in factor.levels if level not in levels]:
            raise BksensError(
                f"{first.name!r} has the levels {quoted(unseen)}, which the model has not seen. "
                f"Use {quoted(levels, 20)}."
            )
        return (factor.with_levels(levels),)

    def columns_at(self, data: Any) -> Array:
        """The design's columns on a new table, with NaN where a variable is missing or absent."""
        table = snapshot(data)
        return np.hstack([self._term_at(coded, table) for coded in self.terms])

    def _term_at(self, coded: CodedTerm, table: Dataset) -> Array:
        expressions = [self.evaluator.expressions[key] for key in coded.term.key]
        names = {name for expression in expressions for name in expression.variables}
        matrix = np.full((len(table), len(coded.labels)), np.nan)
        if not all(name in table for name in names):
            return matrix
        columns = {name: table.column(name) for name in names}
        complete = np.ones(len(table), dtype=bool)
        for name in set().union(*(expression.needs_complete for expression in expressions)):
            if (missing := columns[name].missing) is not None:
                complete &= ~missing
        if (kept := np.flatnonzero(complete)).size:
            columns = {name: column.take(kept) for name, column in columns.items()}
            values = {key: self.value(key, columns, table.index[kept]) for key in coded.term.key}
            matrix[kept] = fill([coded], values, len(kept))
        return matrix


def picklable(levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """The levels, or their names where they cannot be pickled."""
    try:
        pickle.dumps(levels)
    except Exception:
        return tuple(level if isinstance(level, str) else repr(level) for level in levels)
    return levels
