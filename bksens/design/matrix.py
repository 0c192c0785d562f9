"""Lay covariates and targets out in one matrix, after checking its size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bksens import limits
from bksens.design.columns import Column, Positions
from bksens.design.screening import refuse_identifier, refuse_misread
from bksens.design.table import refuse_duplicates
from bksens.design.targets import Target
from bksens.design.values import Names
from bksens.errors import BksensError

Matrix = NDArray[np.float64]
# Rows x columns, 8 GB as floats.
MAX_MATRIX_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Block:
    """One covariate term. ``fill`` writes its columns into an (n, len(labels)) array."""

    term: str
    labels: tuple[str, ...]
    fill: Callable[[Matrix], None]


def constant_block(term: str) -> Block:
    """Stand in for a factor of one level, so that it is reported like any constant covariate."""
    return Block(term, (term,), lambda out: out.fill(1.0))


def column_block(column: Column, rows: Positions | None = None) -> Block:
    """A number as it is, and a factor as dummies for all of its levels but the first."""
    name = column.name
    if column.kind == "number":
        return Block(name, (name,), lambda out: np.copyto(out[:, 0], column.take(rows).values))
    factor = column.take(rows).as_factor()
    refuse_misread(factor)
    if len(factor.levels) == 1:
        return constant_block(name)

    def fill(out: Matrix) -> None:
        refuse_identifier(factor)  # here, so that the limit on columns speaks first
        others = np.flatnonzero(factor.values)
        out.fill(0.0)
        out[others, factor.values[others] - 1] = 1.0

    texts = [level if isinstance(level, str) else repr(level) for level in factor.levels[1:]]
    return Block(name, tuple(f"{name}[T.{text}]" for text in texts), fill)


def check_mediator_count(count: int) -> None:
    if count == 0:
        raise BksensError("mediators is empty. Give at least one mediator.")
    if count > limits.MAX_MEDIATORS:
        raise BksensError(
            f"There are {count:,} mediators, and the limit is {limits.MAX_MEDIATORS}. Use fewer, "
            "or combine them into scores."
        )


def check_size(widths: dict[str, int], nobs: int, targets: int = 0) -> None:
    """Refuse too large a matrix, given the number of columns of each covariate term."""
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
        f"{cause} Pass a factor with many levels as absorb=, which needs no dummy columns, or use "
        "fewer covariates."
    )


def assemble(
    covariates: Sequence[Block],
    exposures: Sequence[Target],
    mediators: Sequence[Target],
    outcomes: Sequence[Target],
) -> tuple[Matrix, Names]:
    targets = [*exposures, *mediators, *outcomes]
    labels = tuple(label for block in covariates for label in block.labels)
    wide_terms = [block.term for block in covariates if block.labels != (block.term,)]
    refuse_duplicates([*(target.name for target in targets), *wide_terms, *labels])
    matrix, terms = fill_blocks(covariates, len(targets[0].values), spare=len(targets))
    for position, target in enumerate(targets, len(labels)):
        matrix[:, position] = target.values
    matrix.flags.writeable = False
    return matrix, Names(
        exposures=tuple(target.name for target in exposures),
        mediators=tuple(target.name for target in mediators),
        outcomes=tuple(target.name for target in outcomes),
        columns=labels,
        terms=terms,
        codings={target.name: target.coding for target in targets if target.coding},
    )


def fill_blocks(
    covariates: Sequence[Block], nobs: int, spare: int = 0
) -> tuple[Matrix, dict[str, tuple[int, ...]]]:
    """The blocks side by side, then ``spare`` unfilled columns; and each term's positions."""
    check_size({block.term: len(block.labels) for block in covariates}, nobs, spare)
    width = sum(len(block.labels) for block in covariates)
    matrix = np.empty((nobs, width + spare), order="F")
    terms, start = {}, 0
    for block in covariates:
        stop = start + len(block.labels)
        block.fill(matrix[:, start:stop])
        terms[block.term], start = tuple(range(start, stop)), stop
    return matrix, terms
