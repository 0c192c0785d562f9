"""Omitted-variable bias in one regression, with any number of outcomes and exposures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd

from bksens.analyses import benchmarks, bounds, stated
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.e_values import e_values_table
from bksens.analyses.effects import Selection, coefficient_names, select_coefficients
from bksens.analyses.view import View
from bksens.bounds.region import Solver
from bksens.design import binding, build
from bksens.inference.fit import Fit
from bksens.model import Link, Model, checked_formula
from bksens.regression.checked import CheckedDesign, check_design
from bksens.results.estimates import Estimates
from bksens.results.presentation import Summarising, canvas_on
from bksens.results.watching import with_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOTH_GROW = {"rho_a": None, "rho_y": None}


class LinearOVBResults(Estimates, Summarising):
    """The exposures' coefficients in one regression, and their sensitivity to confounding.

    With one outcome, a coefficient has its exposure's name. With several it is ``"y1 ~ a1"``.

    Notes
    -----
    The analyses give a row for each coefficient, or for each ``contrast``, which is one of:

    - a name or a list of names;
    - weights by name, ``{"a1": 1, "a2": -1}``, or several of those under labels;
    - a tuple ``(v, w)`` of weights on the outcomes and on the exposures;
    - a matrix of weights, outcomes by exposures.

    The bounds hold for any number of confounders. The columns and the other arguments are those
    of `MediationResults`.

    Examples
    --------
    In the examples, ``ovb`` is this result:

    >>> from bksens import LinearOVB, datasets
    >>> ovb = LinearOVB.from_formula(
    ...     "gradesq34 + wii_total ~ anemic + male", datasets.load_chong(), exposure="anemic"
    ... ).fit("HC1")
    >>> ovb.params.index.tolist()
    ['gradesq34 ~ anemic', 'wii_total ~ anemic']
    """

    def _select(self, contrast: Any) -> Selection:
        return select_coefficients(self._view, contrast)

    @with_progress
    def summary_frame(self, alpha: float = 0.05, *, effects: Any = None) -> pd.DataFrame:
        """The coefficients with their inference and robustness values.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        effects : optional
            A ``contrast``. By default, every coefficient.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.summary_frame`.
        """
        return bounds.overview(self._select(effects), _BOTH_GROW, alpha)

    @with_progress
    def e_values(self, alpha: float = 0.05, *, effects: Any = None) -> pd.DataFrame:
        """The E-value of each coefficient under a logit, log or Cox link.

        Where over 15% have an event, a hazard ratio is converted to a risk ratio, and the square
        root of an odds ratio stands in for one.

        Parameters
        ----------
        alpha, effects
            As in `summary_frame`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.e_values`.
        """
        return e_values_table(self._view, effects, alpha)

    @with_progress
    def sensitivity(
        self,
        *,
        r_a: Any = None,
        r_y: Any = None,
        cov_u: Any = None,
        contrast: Any = None,
        alpha: float = 0.05,
        grid: bool = False,
    ) -> pd.DataFrame:
        """The coefficients after adjusting for a confounder that you state.

        Parameters
        ----------
        r_a, r_y : vector or a list of those
            Its `partial_r` with the exposures given the covariates, and with the outcomes given
            both. For a single variable, that is its partial correlation.
        cov_u : array_like, optional
            The q × q covariance of q confounders. The vectors then have a column for each.
        contrast, alpha, grid
            See `LinearOVBResults`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.sensitivity`.

        Examples
        --------
        >>> table = ovb.sensitivity(r_a=0.2, r_y=[-0.1, -0.1])
        >>> bool((table["adjusted"] > table["observed"]).all())
        True
        """
        return stated.coefficient_sensitivity(self._select(contrast), r_a, r_y, cov_u, alpha, grid)

    @with_progress
    def worst_case(
        self,
        rho_a: Any,
        rho_y: Any,
        *,
        contrast: Any = None,
        alpha: float = 0.05,
        grid: bool = False,
        solver: Solver = "auto",
    ) -> pd.DataFrame:
        """The most that confounders of bounded strength can do to each coefficient.

        Parameters
        ----------
        rho_a, rho_y : float or list
            Bounds on their partial R² with any blend of the exposures, and of the outcomes.
            ``rho_y=1`` is the extreme case, in which they explain all that is left of the outcome.
        contrast, alpha, grid, solver
            See `LinearOVBResults`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.worst_case`.

        Examples
        --------
        >>> ovb.worst_case(0.05, 0.05)["global_optimum"].tolist()
        [True, True]
        """
        rhos = {"rho_a": rho_a, "rho_y": rho_y}
        return bounds.worst_case_table(self._select(contrast), rhos, None, alpha, grid, solver)

    @with_progress
    def robustness_value(
        self,
        *,
        q: Any = 1,
        null: Any = None,
        rho_a: Any = None,
        rho_y: Any = None,
        contrast: Any = None,
        alpha: float = 0.05,
        grid: bool = False,
        solver: Solver = "auto",
    ) -> pd.DataFrame:
        """The least common bound on the two partial R² that overturns each coefficient.

        Parameters
        ----------
        q, null, rho_a, rho_y
            As in `MediationResults.robustness_value`. With ``rho_y=1``, the extreme case,
            ``rv_estimate`` is the exposure's own partial R² with the outcome.
        contrast, alpha, grid, solver
            See `LinearOVBResults`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.robustness_value`.

        Examples
        --------
        >>> table = ovb.robustness_value()
        >>> bool((table["rv_ci"] < table["rv_estimate"]).all())
        True
        """
        chosen, held = self._select(contrast), {"rho_a": rho_a, "rho_y": rho_y}
        return bounds.robustness_table(chosen, held, None, alpha, q, null, grid, solver)

    @with_progress
    def benchmark(
        self,
        j: Any = None,
        k: Any = 1,
        *,
        k_a: Any = None,
        k_y: Any = None,
        strength: Literal["estimated", "fixed"] = "estimated",
        contrast: Any = None,
        alpha: float = 0.05,
        grid: bool = False,
    ) -> pd.DataFrame:
        """The most that one confounder, k times as strong as a covariate, can do to a coefficient.

        Parameters
        ----------
        j, k, k_a, k_y, strength
            As in `MediationResults.benchmark`.
        contrast, alpha, grid
            See `LinearOVBResults`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.benchmark`, without the mediators' columns.

        Examples
        --------
        >>> table = ovb.benchmark("male", contrast="gradesq34 ~ anemic")
        >>> bool((table["observed"] < table["worst_estimate"]).all())
        True
        """
        chosen, given = self._select(contrast), {"k_a": k_a, "k_m": 0.0, "k_y": k_y}
        return benchmarks.benchmark(chosen, j, k, given, None, strength, alpha, grid)

    @with_progress
    def benchmark_breakdown(
        self,
        j: Any = None,
        *,
        q: Any = 1,
        null: Any = None,
        strength: Literal["estimated", "fixed"] = "estimated",
        contrast: Any = None,
        alpha: float = 0.05,
        grid: bool = False,
    ) -> pd.DataFrame:
        """The least multiple of a covariate's strength at which a confounder overturns each.

        Parameters
        ----------
        j, q, null, strength
            As in `MediationResults.benchmark_breakdown`.
        contrast, alpha, grid
            See `LinearOVBResults`.

        Returns
        -------
        pandas.DataFrame
            As `MediationResults.benchmark_breakdown`.
        """
        chosen = self._select(contrast)
        return benchmarks.breakdown(chosen, j, q, null, None, strength, alpha, grid)

    @with_progress
    def plot_contour(
        self,
        *,
        contrast: Any = None,
        statistic: Literal["estimate", "t"] = "estimate",
        j: Any = None,
        k: Any = (1, 2, 3),
        benchmarks: bool = True,
        max_rho_a: float | None = None,
        max_rho_y: float | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        caption: bool = True,
        digits: int = 3,
    ) -> Axes:
        """Plot contours of the worst estimate or t over ``rho_a`` (across) and ``rho_y`` (up).

        Parameters
        ----------
        contrast : optional
            One coefficient or contrast, which is needed if there are several.
        max_rho_a, max_rho_y : float, optional
            The ends of the axes.
        statistic, j, k, benchmarks, alpha, ax, caption, digits
            As in `MediationResults.plot_contour`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from bksens.plots.contour import plot_contour

        canvas, cache = canvas_on(ax, caption, digits), AnalysisCache(self._view, alpha)
        ends = max_rho_a, max_rho_y
        return plot_contour(canvas, cache, contrast, statistic, j, k, benchmarks, None, ends)


class LinearOVB(Model[LinearOVBResults]):
    """One regression whose exposures may be confounded. Use `from_formula` or `from_model`.

    Examples
    --------
    >>> from bksens import LinearOVB, datasets
    >>> data = datasets.load_chong()
    >>> LinearOVB.from_formula("gradesq34 ~ anemic + male", data, exposure="anemic").nobs
    140
    """

    def __init__(self, checked: CheckedDesign, defaults: Mapping[str, Any] | None = None) -> None:
        if not isinstance(checked, CheckedDesign):
            raise TypeError("Build a LinearOVB with LinearOVB.from_formula(formula, data, ...).")
        self._checked, self._defaults = checked, defaults or {}

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        exposure: str | Sequence[str],
        weights: Any = None,
        absorb: Any = None,
        subset: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        eval_env: Any = 0,
        reliability: Mapping[str, float] | None = None,
        link: Link | None = None,
        event: Any = None,
        entry: Any = None,
        offset: Any = None,
        learner: Any = None,
        imputation: Any = None,
        labels: Mapping[str, str] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Build the model from a formula with one or more outcomes.

        Parameters
        ----------
        formula : str
            Such as ``"y1 + y2 ~ a1 + a2 + x"``.
        exposure : str or list of str
            The terms whose coefficients matter. The rest are covariates.
        data, weights, absorb, subset, missing, eval_env
            As in `BaronKenny.from_formula`.
        reliability, link, event, entry, offset, learner, imputation, labels, progress
            Likewise.

        Returns
        -------
        LinearOVB

        Examples
        --------
        >>> from bksens import LinearOVB, datasets
        >>> data = datasets.simulate(rng=0)
        >>> LinearOVB.from_formula("y ~ a + m1 + m2", data, exposure=["m1", "m2"]).exog_names
        ['m1', 'm2']
        """
        checked = checked_formula(
            formula,
            data,
            progress,
            exposure=exposure,
            weights=weights,
            absorb=absorb,
            subset=subset,
            missing=missing,
            reliability=reliability,
            link=link,
            event=event,
            entry=entry,
            offset=offset,
            learner=learner,
            imputation=imputation,
            labels=labels,
            env=binding.capture_environment(eval_env),
        )
        return cls(checked)

    @classmethod
    def from_model(
        cls,
        model: Any,
        *,
        exposure: str | Sequence[str],
        reliability: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from a statsmodels regression that was made with a formula.

        Its formula, data, weights and link are used, as in `BaronKenny.from_models`. The
        ``cov_type`` and clusters of fitted results become the defaults of `fit`.

        Parameters
        ----------
        model : model or results
            OLS, WLS, Logit, Probit, Poisson or PHReg, or a GLM that is one of those.
        exposure, reliability, labels, eval_env
            As in `from_formula`.

        Returns
        -------
        LinearOVB

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from bksens import LinearOVB, datasets
        >>> fitted = smf.ols("gradesq34 ~ anemic + male", datasets.load_chong()).fit(cov_type="HC1")
        >>> LinearOVB.from_model(fitted, exposure="anemic").fit().cov_type
        'HC1'
        """
        from bksens.interop.models import design_of_one

        env = binding.capture_environment(eval_env)
        design, defaults = design_of_one(
            model, exposure=exposure, reliability=reliability, labels=labels, env=env
        )
        return cls(check_design(design), defaults)

    def _results(self, fit: Fit) -> LinearOVBResults:
        return LinearOVBResults(self, View.of(fit))

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients that the results hold."""
        return coefficient_names(self._checked.names)

    def __repr__(self) -> str:
        return f"<LinearOVB: {self.formula}, nobs={self.nobs}>"


def partial_r(y: Any, x: Any, given: Any = None) -> pd.DataFrame:
    """The matrix partial correlation ``cov(y)^-½ cov(y, x) cov(x)^-½`` of the residuals.

    For two single variables it is their partial correlation. Its largest singular value, squared,
    is the partial R² that the ``rho_*`` arguments bound.

    Parameters
    ----------
    y, x : array_like
        One or more columns each.
    given : array_like, optional
        Columns to regress out of both. The constant always is.

    Returns
    -------
    pandas.DataFrame
        A row for each column of ``y``, and a column for each of ``x``.

    Examples
    --------
    >>> from bksens import datasets, partial_r
    >>> data = datasets.load_chong()
    >>> partial_r(data[["anemic", "wii_total"]], data["male"], data["age_months"]).shape
    (2, 1)
    """
    return stated.partial_correlation(*build.blocks(y, x, given))
