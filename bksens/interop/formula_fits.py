"""statsmodels' regressions, kept accurate, and given the terms of a formula that they never saw.

statsmodels is slow to import, so import this module where it is used.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import solve_triangular
from statsmodels.base.data import PandasData
from statsmodels.regression import linear_model

from bksens.errors import BksensError, named, quoted
from bksens.linalg import Array


class Pieces(NamedTuple):
    """A least-squares fit, with the roots of the weights in its (n, k) regressors and residuals.

    The (k, n) solver turns a column into its coefficients.
    """

    regressors: Array
    solver: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class Specification:
    """The right side of a regression.

    Attributes
    ----------
    terms
        Each term's positions in the design's matrix, in the regression's order.
    factors
        What each term is a product of.
    labels
        Of all the matrix's columns.
    columns_at
        From a new table to the matrix's columns at its rows.
    """

    terms: dict[str, list[int]]
    factors: Mapping[str, tuple[str, ...]]
    labels: tuple[str, ...]
    intercept: bool
    columns_at: Callable[[Any], Any]

    @property
    def positions(self) -> list[int]:
        return [position for positions in self.terms.values() for position in positions]

    @property
    def column_names(self) -> list[str]:
        return (["Intercept"] if self.intercept else []) + [self.labels[j] for j in self.positions]

    def frame(self, values: Any, index: Any = None) -> pd.DataFrame:
        """The values of the columns at `positions`, labelled, after the constant."""
        ones = np.ones((len(values), int(self.intercept)))
        return pd.DataFrame(np.hstack([ones, values]), index=index, columns=self.column_names)

    def at(self, data: Any) -> pd.DataFrame:
        """The regressors at the rows of a new table. One row may be a Series or a dict."""
        if isinstance(data, pd.Series):
            one_column = data.name in {name for each in self.factors.values() for name in each}
            data = data.to_frame() if one_column else pd.DataFrame([data.to_dict()], [data.name])
        elif isinstance(data, Mapping) and any(map(np.isscalar, data.values())):
            data = pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
        if isinstance(data, pd.DataFrame) and set(self.column_names) <= set(data.columns):
            return data[self.column_names]
        frame = self.frame(self.columns_at(data)[:, self.positions], getattr(data, "index", None))
        if len(empty := frame.columns[frame.isna().all()]):
            raise BksensError(
                f"The new data has no values for {quoted(empty)}. Give a column for each variable "
                f"on the right side of the regression."
            )
        return frame

    def design_info(self) -> patsy.DesignInfo:
        """For ``anova_lm`` and ``wald_test_terms``, which test the terms one by one."""
        factors = {name: _Columns(name, self) for name in self.terms}
        infos, codings = {}, OrderedDict[patsy.Term, list[patsy.SubtermInfo]]()
        if self.intercept:
            codings[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
        for name, factor in factors.items():
            width, own = len(self.terms[name]), set(self.factors[name])
            infos[factor] = patsy.FactorInfo(factor, "numerical", {}, num_columns=width)
            # A type 2 test finds the terms that contain another by comparing their factors.
            inside = [factors[other] for other in factors if set(self.factors[other]) <= own]
            codings[_Term([factor, *inside])] = [patsy.SubtermInfo([factor], {}, width)]
        return patsy.DesignInfo(self.column_names, infos, codings)


class _Term(patsy.Term):  # type: ignore[misc]
    def name(self) -> str:
        return str(self.factors[0].name())


@dataclass(frozen=True)
class _Columns:
    """All the columns of one term, as a patsy factor."""

    term: str
    specification: Specification
    origin: None = None

    def name(self) -> str:
        return self.term

    def eval(self, state: Any, data: Any) -> pd.DataFrame:
        whole = self.specification
        return whole.at(data)[[whole.labels[j] for j in whole.terms[self.term]]]


class FormulaData(PandasData):  # type: ignore[misc]
    """patsy's description of the terms does not pickle, so it is made when asked for."""

    specification: Specification

    @property
    def model_spec(self) -> Any:
        return self.specification.design_info()

    design_info = model_spec  # the name before statsmodels 0.15


class _ByName:
    """Predictions from a table's variables. A plain array holds the regressors, in their order."""

    model: Any

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        return super().predict(self._regressors(exog, transform), False, *args, **kwargs)  # type: ignore[misc]

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        return super().get_prediction(self._regressors(exog, transform), False, *args, **kwargs)  # type: ignore[misc]

    def _regressors(self, exog: Any, transform: bool) -> Any:
        if exog is None or not transform or isinstance(exog, np.ndarray | list | tuple):
            return exog
        if not self.model.data.specification.intercept:
            raise BksensError(
                f"Predictions for new rows need the fixed effects, which "
                f"{named('absorb')} does not estimate. Put them in the formula "
                f"with C()."
            )
        return self.model.data.specification.at(exog)


class OLSResults(_ByName, linear_model.OLSResults):  # type: ignore[misc]
    pass


class WLSResults(_ByName, linear_model.RegressionResults):  # type: ignore[misc]
    pass


class WithinResults(WLSResults):
    """The regression of the demeaned columns. Its R² is the within one."""

    @property
    def rsquared_adj(self) -> float:
        return float(1 - (1 - self.rsquared) * (self.df_resid + self.df_model) / self.df_resid)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        summary = super().summary(*args, **kwargs)
        for row in summary.tables[0]:
            row[2].data = row[2].data.replace("(uncentered)", "(within)")
        notes = summary.extra_txt.split("\n")
        notes[1] = (
            "[1] Fixed effects are absorbed. R² is that of the variation within their levels."
        )
        summary.extra_txt = "\n".join(notes)
        return summary

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        summary = super().summary2(*args, **kwargs)
        summary.tables[0] = summary.tables[0].replace(r"\(uncentered\)", "(within)", regex=True)
        summary.extra_txt[1] = "[1] Fixed effects are absorbed."
        return summary


def linear(
    endog: pd.Series,
    exog: pd.DataFrame,
    weights: Array | None,
    specification: Specification,
    n_absorbed: int,
) -> tuple[Any, Pieces]:
    """``n_absorbed`` counts the fixed effects, the constant among them."""
    intercept = specification.intercept
    kind: Any = WLSResults
    if weights is None:
        model, kind = linear_model.OLS(endog, exog, hasconst=intercept), OLSResults
    else:
        model = linear_model.WLS(endog, exog, weights, hasconst=intercept)
    give_formula(model, specification)
    nobs, model.rank = exog.shape
    model.df_model, model.df_resid = model.rank - intercept, nobs - model.rank - n_absorbed
    # statsmodels' own inverse takes a large offset or mixed scales for collinearity.
    model.pinv_wexog = solver = _left_inverse(model.wexog, intercept)
    model.normalized_cov_params = solver @ solver.T
    centre = np.average(endog, weights=weights) * intercept
    params = solver @ (model.wendog - centre * model.wexog[:, 0])
    params[0] += centre
    results = (kind if intercept else WithinResults)(model, params, model.normalized_cov_params)
    pieces = Pieces(model.wexog, solver, results.wresid)
    return linear_model.RegressionResultsWrapper(results), pieces


def give_formula(model: Any, specification: Specification) -> None:
    model.data.__class__, model.data.specification = FormulaData, specification
    model.formula = model.data.formula = f"{model.endog_names} ~ {' + '.join(specification.terms)}"


def _left_inverse(columns: Array, intercept: bool) -> Array:
    """The least-squares solver. Columns are centred on the first, if that is the constant."""
    constant = columns[:, 0]
    means = intercept * np.r_[0.0, constant @ columns[:, 1:] / (constant @ constant)]
    q, r = np.linalg.qr(columns - np.outer(constant, means))
    inverse = solve_triangular(r, q.T)
    inverse[0] -= means @ inverse
    return inverse
