"""Covariate terms -> columns. patsy chooses the coding from the levels, and never sees the rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from bksens.design.columns import Column
from bksens.design.evaluation import Value
from bksens.design.matrix import Block, Matrix, check_size, column_block, constant_block
from bksens.design.screening import refuse_identifier, refuse_infinite, refuse_misread
from bksens.design.syntax import Term
from bksens.errors import BksensError, quoted

# One multiplicand of a column: its label, a column, and for a factor each level's number.
Piece = tuple[str, Column, Matrix | None]


def covariate_blocks(terms: Sequence[Term], values: dict[str, Value], nobs: int) -> list[Block]:
    """One block for each term. ``values`` holds the factors by their keys."""
    used = {factor.key: _prepared(values[factor.key]) for term in terms for factor in term.factors}
    widths = {term.name: math.prod(_width(used[key]) for key in term.key) for term in terms}
    check_size(widths, nobs)
    simple = all(len(term.factors) == 1 for term in terms) and all(
        len(value) == 1 and value[0].contrast is None for value in used.values()
    )
    if simple:
        return [column_block(used[term.factors[0].key][0]) for term in terms]
    for value in used.values():
        refuse_identifier(value[0])
    codings = _choose_codings(terms, used)
    check_size({term.name: sum(s.num_columns for s in codings[term]) for term in terms}, nobs)
    return [_block(term, codings[term], used) for term in terms]


def with_reference_first(column: Column) -> Column:
    """Follow ``C(a, Treatment("b"))`` for a target of two levels."""
    if column.contrast is None or len(column.levels) != 2:
        return column
    coding = _contrast_matrix(column).ravel().tolist()
    if coding not in ([0, 1], [1, 0]):
        raise BksensError(
            f"The term {column.name!r} asks for a coding other than 0 and 1, which only a "
            "covariate can have. Remove the contrast, or give the variable as numbers."
        )
    return column if coding == [0, 1] else column.with_levels(column.levels[::-1])


def _prepared(value: Value) -> Value:
    if value[0].kind == "number":
        return value
    factor = value[0].as_factor()
    refuse_misread(factor)
    return (replace(factor, kind="category"),)


def _width(value: Value) -> int:
    """The fewest columns that a factor can make."""
    return len(value) if value[0].kind == "number" else max(len(value[0].levels) - 1, 1)


def _contrast_matrix(factor: Column) -> Matrix:
    try:
        data = {"x": patsy.builtins.C(list(factor.levels), factor.contrast, factor.levels)}
        matrix = np.asarray(patsy.dmatrix("x", data, eval_env=patsy.EvalEnvironment([])))
    except Exception as error:
        raise BksensError(
            f"The contrast in {factor.name!r} does not fit its levels in the rows used, which are "
            f"{quoted(factor.levels)}: {error}. Change the contrast or its reference level."
        ) from error
    return matrix[:, 1:]


def _choose_codings(terms: Sequence[Term], values: dict[str, Value]) -> dict[Term, list[Any]]:
    stand_ins: dict[str, Any] = {}
    for key, value in values.items():
        column = value[0]
        if column.kind == "number":
            stand_ins[key] = np.zeros((1, len(value)))
            continue
        contrast = column.contrast if len(column.levels) > 1 else None
        if contrast is not None:
            _contrast_matrix(column)
        stand_ins[key] = patsy.builtins.C([], contrast, column.levels)
    asked = [patsy.Term([patsy.LookupFactor(f.key) for f in term.factors]) for term in terms]
    (info,) = patsy.design_matrix_builders(
        [[patsy.INTERCEPT, *asked]], lambda: iter([stand_ins]), patsy.EvalEnvironment([])
    )
    return {term: info.term_codings[twin] for term, twin in zip(terms, asked, strict=True)}


def _block(term: Term, subterms: list[Any], values: dict[str, Value]) -> Block:
    products: list[tuple[Piece, ...]] = []
    for subterm in subterms:
        choices = [
            _pieces(values[factor.name()], subterm.contrast_matrices.get(factor))
            for factor in subterm.factors
        ]
        # patsy varies the leftmost factor fastest.
        products += [product[::-1] for product in itertools.product(*choices[::-1])]
    if not products:
        return constant_block(term.name)
    labels = tuple(":".join(piece[0] for piece in product) for product in products)

    def fill(out: Matrix) -> None:
        out.fill(1.0)
        for j, product in enumerate(products):
            with np.errstate(over="ignore", invalid="ignore"):
                for _, column, coding in product:
                    out[:, j] *= column.values if coding is None else coding[column.values]
            if len(product) > 1:
                refuse_infinite(labels[j], np.where(np.isnan(out[:, j]), np.inf, out[:, j]))

    return Block(term.name, labels, fill)


def _pieces(value: Value, contrast: Any) -> list[Piece]:
    if contrast is None:
        return [(column.name, column, None) for column in value]
    return [
        (value[0].name + suffix, value[0], contrast.matrix[:, j])
        for j, suffix in enumerate(contrast.column_suffixes)
    ]
