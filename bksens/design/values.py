"""What the design layer hands on: checked float arrays, and the names that go with them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.core.linalg import Array, Positions
from bksens.core.system import System
from bksens.design.column_names import ColumnNames
from bksens.design.encoding import Encoder
from bksens.design.predictor import Predictor
from bksens.errors import Message


@dataclass(frozen=True)
class Grouping:
    """A partition of the rows used: ``codes`` is (n,) and takes every value below ``size``.

    Strata may have ``empty`` units: (size,) counts of their clusters, or rows, with no row used.
    """

    name: str
    codes: Positions
    size: int
    empty: Positions | None = None

    def without_rows(self) -> Grouping:
        return replace(self, codes=np.empty(0, np.intp))


@dataclass(frozen=True)
class RowCounts:
    """How many rows came in and why some were left out. Each row is counted once."""

    given: int
    outside_subset: int = 0
    other_arms: int = 0
    missing: int = 0
    zero_weight: int = 0


@dataclass(frozen=True, kw_only=True)
class RowsUsed:
    """The rows used.

    Attributes
    ----------
    positions
        Where they are in the data, or None if every row is used.
    index
        Their labels.
    weights, weights_scale
        (n,), positive, with mean 1; and the mean of the weights as the user gave them.
    absorb
        The sets of fixed effects.
    """

    positions: Positions | None
    index: pd.Index
    rows: RowCounts
    weights: Array | None
    weights_scale: float
    weights_name: str | None
    absorb: tuple[Grouping, ...]


@dataclass(frozen=True, kw_only=True)
class Statement:
    """What a model says, whether it comes with rows or with a covariance matrix.

    Attributes
    ----------
    system
        The regressions as written.
    predictor
        None for a single regression.
    exposure_position
        The exposure's column among the System's k, or k where it is none of them, as in a spline.
        None with several arms, and for a single regression.
    reliability
        Of the System's columns that are measured with error.
    link
        "logit" or "probit" for a binary outcome, or None for a linear one.
    """

    names: ColumnNames
    system: System
    predictor: Predictor | None = field(default=None, repr=False)
    exposure_position: int | None = None
    reliability: dict[int, float] = field(default_factory=dict)
    link: str | None = None


@dataclass(frozen=True, kw_only=True)
class Layout(Statement):
    """A model's columns on the rows used.

    Attributes
    ----------
    matrix
        (n, K + T), finite, in Fortran order and read-only: the K covariate columns, then
        ``names.targets``. It has no constant column.
    exposure_values
        (n,), where the exposure is none of the System's columns.
    """

    matrix: Array
    encoder: Encoder = field(repr=False)
    exposure_values: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Design(Layout, RowsUsed):
    """A model on its rows.

    Attributes
    ----------
    imputations
        For imputed data, the design of each imputation. They differ only in ``matrix`` and
        ``exposure_values``, and this design has those of the first, and the warnings.
    warnings
        Every `DataWarning` raised while the design was built.
    origin
        What `bksens.design.regroup` needs to look up further columns and rebuild on fewer rows.
    """

    formula: str | None = None
    imputations: tuple[Design, ...] = field(default=(), repr=False)
    warnings: tuple[Message, ...] = ()
    origin: Any = field(repr=False)

    def without_rows(self) -> Design:
        """Every array that has a value for each row, left empty."""
        arrays: dict[str, Any] = {
            name: np.empty((0, *value.shape[1:]), value.dtype)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        arrays["absorb"] = tuple(levels.without_rows() for levels in self.absorb)
        arrays["imputations"] = tuple(each.without_rows() for each in self.imputations)
        return replace(self, **arrays, index=pd.RangeIndex(0), origin=None)


@dataclass(frozen=True, kw_only=True)
class CovarianceDesign(Statement):
    """A model given by second moments alone: ``cov`` is (K + T, K + T), ordered like `Design`."""

    cov: Array
    nobs: int
    warnings: tuple[Message, ...] = ()
