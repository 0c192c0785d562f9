"""A labelled covariance or correlation matrix, checked to be one that data could have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bksens.data.columns import as_series, read_column, table_columns
from bksens.errors import BksensError, quoted, suggestion
from bksens.linalg import Array

# On the scale of correlations; wide enough for a matrix that was stored in single precision.
_ASYMMETRY = 1e-6
_NEGATIVE_EIGENVALUE = 1e-10


def checked_count(nobs: Any) -> int:
    whole = isinstance(nobs, Real) and not isinstance(nobs, bool) and float(nobs).is_integer()
    if not whole or nobs < 2:
        raise BksensError(
            f"nobs must be the number of rows behind cov, a whole number above 1, not {nobs!r}."
        )
    return int(nobs)


def labelled_matrix(cov: Any) -> pd.DataFrame:
    columns = table_columns(cov)
    if not columns:
        raise BksensError(
            "cov needs labels. Pass pandas.DataFrame(matrix, index=names, columns=names), or a "
            "dict of dicts."
        )
    if isinstance(cov, pd.DataFrame):
        frame = cov
    elif all(isinstance(values, Mapping | pd.Series) for _, values in columns):
        frame = pd.DataFrame(dict(columns))
    else:
        frame = pd.DataFrame({name: as_series(values, str(name)) for name, values in columns})
    unlabelled = frame.index.equals(pd.RangeIndex(frame.shape[1]))
    if unlabelled and not frame.columns.isin(frame.index).any():
        return frame.set_axis(frame.columns, axis=0)
    return frame


def checked_covariance(frame: pd.DataFrame, labels: Sequence[Any], n_covariates: int) -> Array:
    """The whole matrix of these labels. Only the first ``n_covariates`` may have no variance."""
    names = tuple(map(str, labels))
    matrix = _mirrored(_entries(frame, list(labels)), names)
    _check_variances(matrix, names, n_covariates)
    matrix = _symmetric(matrix, names)
    _check_semidefinite(matrix)
    matrix.flags.writeable = False
    return matrix


def _entries(frame: pd.DataFrame, labels: list[Any]) -> Array:
    positions = []
    for side, known in (("columns", list(frame.columns)), ("rows", list(frame.index))):
        for label in labels:
            if label not in known:
                raise BksensError(
                    f"{label!r} is not among the {side} of cov. {suggestion(label, known)}"
                )
            if known.count(label) > 1:
                raise BksensError(f"{label!r} labels several {side} of cov. Keep one of them.")
        positions.append([known.index(label) for label in labels])
    cells = frame.iloc[positions[1], positions[0]]
    return np.column_stack([_numbers(values, str(label)) for label, values in cells.items()])


def _numbers(values: pd.Series, name: str) -> Array:
    column = read_column(values, name)
    if column.kind != "number":
        texts = [level for level in column.levels if not isinstance(level, Real)]
        raise BksensError(
            f"The column {name!r} of cov holds {quoted(texts or column.levels)}, which are not "
            "numbers. Give numbers, with NaN for the blank triangle."
        )
    return column.floats()


def _mirrored(matrix: Array, names: tuple[str, ...]) -> Array:
    full = np.where(np.isnan(matrix), matrix.T, matrix)
    if not np.isfinite(full).all():
        i, j = np.argwhere(~np.isfinite(full))[0]
        raise BksensError(
            f"cov has no finite entry for {names[i]!r} and {names[j]!r}. Fill in one triangle and "
            "the diagonal, which is 1 in a correlation matrix."
        )
    return full


def _check_variances(matrix: Array, names: tuple[str, ...], covariates: int) -> None:
    for j, variance in enumerate(np.diag(matrix)):
        if variance < 0 or (variance == 0 and (j >= covariates or matrix[j].any())):
            raise BksensError(
                f"cov gives {names[j]!r} a variance of {variance:g}, but it must be positive. "
                "Check the diagonal, which is 1 in a correlation matrix."
            )


def _correlations(matrix: Array) -> Array:
    scale = np.sqrt(np.diag(matrix))
    scale[scale == 0] = 1.0
    return matrix / scale / scale[:, None]


def _symmetric(matrix: Array, names: tuple[str, ...]) -> Array:
    correlations = _correlations(matrix)
    uneven = np.argwhere(np.abs(correlations - correlations.T) > _ASYMMETRY)
    if len(uneven):
        i, j = uneven[0]
        raise BksensError(
            f"cov is not symmetric: for {names[i]!r} and {names[j]!r} it has both "
            f"{matrix[i, j]:.8g} and {matrix[j, i]:.8g}. Mend the entry, or set the triangle that "
            "is not meant to NaN."
        )
    return (matrix + matrix.T) / 2


def _check_semidefinite(matrix: Array) -> None:
    least = np.linalg.eigvalsh(_correlations(matrix))[0]
    if least < -_NEGATIVE_EIGENVALUE * len(matrix):
        raise BksensError(
            "cov is not positive semidefinite, so no data can have it: as correlations, its least "
            f"eigenvalue is {least:.3g}. Look for a mistyped entry, coarse rounding, or entries "
            "computed on different rows (pairwise deletion)."
        )
