"""Find a covariate or mediator that is a product with the exposure or a mediator.

The model takes such a column to stay as it is when the exposure changes, so the effects are wrong.
A column z is a product of t and v, however any of them is centred or scaled, when t·v explains
all that t and v leave of z. Every triple is tried on a few rows, and the survivors on all.
"""

from __future__ import annotations

import contextlib
import contextvars
import itertools
from collections.abc import Iterator

import numpy as np

from bksens.data.table import Dataset
from bksens.design.matrix import Design
from bksens.design.syntax import plain_term
from bksens.errors import BksensError, DataWarning, option, warn
from bksens.linalg import Array, Flags, Positions, slices

_FIRST_ROWS = 48
# The share of variance that may stay unexplained, since files round their numbers.
_ROUNDING = 1e-3
# Rows times pairs of columns, in the first try.
_CELLS = 10_000_000
_CACHE_CELLS = 15_000
_MOST_WARNINGS = 5


def warn_of_products(design: Design, table: Dataset) -> None:
    names, system, matrix = design.names, design.system, design.matrix
    if not names.mediators:  # one regression is plain least squares in any terms
        return
    every = [(coded, label) for coded in design.encoder.terms for label in coded.labels]
    covariates = range(len(names.columns))
    # Products that the formula declares with the exposure or a mediator are in order.
    kept = [j for j, (t, _) in enumerate(every[:-1]) if j in covariates or len(t.term.factors) == 1]
    terms, labels = [every[j][0] for j in kept], [every[j][1] for j in kept]
    mediators = range(len(kept) - system.n_mediators, len(kept))
    bases = list(range(len(covariates), len(kept)))
    dummies = design.encoder.levels.keys()
    suspects = [
        j
        for j in (*covariates, *mediators)
        if len(terms[j].labels) == 1 or dummies.isdisjoint(terms[j].term.key)
    ]
    outside = _named_in(" ".join(labels[j] for j in suspects), table, design)
    if design.exposure_values is not None:
        outside = {names.exposures[0]: design.exposure_values} | outside
        bases.insert(0, len(kept))
    columns = [*(matrix[:, j] for j in kept), *outside.values()]
    codes = [coded.term.code for coded in terms] + [plain_term(name).code for name in outside]
    labels += outside
    triples = _products(columns, labels, suspects, bases, len(covariates))
    for z, t, v in itertools.islice(triples, _MOST_WARNINGS):
        made, term = f"product of {labels[t]!r} and {labels[v]!r}", f"{codes[t]}:{codes[v]}"
        if t == v:
            made, term = f"square of {labels[t]!r}", f"I({codes[t]}**2)"
        remedy = f"Leave it out, and {option('term', term, python=f'write {term} in the formula')}."
        if t in mediators and v in mediators:
            remedy = f"Leave it out: {term} is not linear in the mediators, as every term must be."
        warn(
            f"The {'covariate' if z in covariates else 'mediator'} {labels[z]!r} is the {made}. "
            f"The model treats it as a variable of its own, so the effects are wrong. {remedy}",
            DataWarning,
        )


def _products(
    columns: list[Array], labels: list[str], suspects: list[int], bases: list[int], covariates: int
) -> Iterator[tuple[int, int, int]]:
    """The triples (z, t, v) that fit on all rows, at most one for each suspect z."""
    tries = dict.fromkeys(suspects, 5)
    for z, t, v in _candidates(columns, suspects, bases):
        tries[z] -= 1
        if tries[z] < 0 or not _is_product(columns[z], columns[t], columns[v]):
            continue
        # With a centred two-valued t, v is also a product of t and z. Decide by the names, and
        # failing that the roles: a covariate before a mediator, and a later one before an earlier.
        mine, other = ((labels[k] in labels[j], j < covariates, j) for j, k in ((z, v), (v, z)))
        if not (v in tries and other > mine and _is_product(columns[v], columns[t], columns[z])):
            tries[z] = 0
            yield z, t, v


def _named_in(text: str, table: Dataset, design: Design) -> dict[str, Array]:
    """The data's other numeric columns whose names are inside the text, as w is in a_x_w."""
    used, columns = {*design.names.columns, *design.names.targets}, {}
    for name in [name for name in table.names if name in text and name not in used][:20]:
        with contextlib.suppress(BksensError):
            # Read in a fresh context, so that a file's warnings about this column are not recorded.
            column = contextvars.Context().run(table.column, name).take(design.positions)
            if column.kind in ("number", "bool") and np.isfinite(numbers := column.floats()).all():
                columns[name] = numbers
    return columns


def _candidates(
    columns: list[Array], suspects: list[int], bases: list[int]
) -> Iterator[tuple[int, int, int]]:
    """The triples (z, t, v) that fit on a few rows."""
    rows = _screening_rows(columns, max(_FIRST_ROWS, _CELLS // (len(bases) * len(columns))))
    sample = _standardised(np.array([column[rows] for column in columns]))
    partners, step = list(range(len(columns))), max(1, _CACHE_CELLS // len(columns))
    parts = [suspects[block] for block in slices(len(suspects), step)]
    for t in bases:
        directions = _directions(sample[[t]], sample[partners])
        for part in parts:
            for place in np.flatnonzero(_fits(sample[part], *directions, 20 * _ROUNDING)).tolist():
                yield part[place // len(partners)], t, partners[place % len(partners)]
        partners.remove(t)


def _screening_rows(columns: list[Array], most: int) -> Positions:
    """Rows spread over the data, and some for each column that is nearly constant on those."""
    nobs = len(columns[0])
    # Multiples of the golden ratio avoid any regular pattern in the order of the rows.
    spread = (np.arange(_FIRST_ROWS) * 0.6180339887 % 1 * nobs).astype(np.intp)
    sample = np.sort([column[spread] for column in columns], axis=1)
    usual = sample[:, _FIRST_ROWS // 2]
    rows = [spread]
    for j in np.flatnonzero((sample != usual[:, None]).sum(axis=1) < 8)[: most // 12]:
        rare = np.flatnonzero(columns[j] != usual[j])
        rows.append(rare[:: max(1, len(rare) // 12)])
    return np.unique(np.concatenate(rows))


def _is_product(*columns: Array) -> bool:
    """Whether (z, t, v) fit on all rows, and not just by the chance of the three most extreme."""
    data = np.array(columns)
    for _ in range(2):
        if data.shape[1] < 9:
            return False
        z, t, v = _standardised(data)[:, None]
        directions = _directions(t, v)
        if not _fits(z, *directions, _ROUNDING).all():
            return False
        data = np.delete(data, np.argpartition(np.abs(directions[2][0]), -3)[-3:], axis=1)
    return True


def _directions(t: Array, v: Array) -> tuple[Array, Array, Array]:
    """For one standardised row t and each row v: t, v and t·v, made orthogonal in that order."""
    product = _standardised(t * v)
    v = _unit(_less(v, t))
    return t, v, _unit(_less(_less(product, t), v))


def _fits(z: Array, t: Array, v: Array, product: Array, tolerance: float) -> Flags:
    left, by_product = z @ v.T, z @ product.T
    np.subtract(1 - (z @ t.T) ** 2, np.square(left, out=left), out=left)
    by_product *= by_product
    return (left > 1e-10) & (by_product > (1 - tolerance) * left)


def _standardised(rows: Array) -> Array:
    scaled = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    return _unit(scaled - scaled.mean(axis=1, keepdims=True), 1e-12)


def _unit(rows: Array, least: float = 1e-6) -> Array:
    """Each row with length 1, or 0 where it is only rounding error."""
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(length > least, length, np.inf)


def _less(rows: Array, units: Array) -> Array:
    return rows - units * np.einsum("...j,...j->...", rows, units)[:, None]
