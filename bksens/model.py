"""The mediation model: its constructors, and the `fit` that every model shares."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, Generic, Literal, Self, TypeVar

from bksens.analyses.effects import MAIN_EFFECTS
from bksens.analyses.view import View
from bksens.arguments import flag
from bksens.data.rows import LevelOption, RowCounts
from bksens.design import binding, build
from bksens.inference.fit import Fit
from bksens.inference.fitting import checked_options, fit_model
from bksens.inference.sampling import Options, Sampling
from bksens.regression.checked import CheckedDesign, check_design
from bksens.results.mediation import MediationResults
from bksens.streaming import lazy_library

__all__ = ["BaronKenny"]
Results = TypeVar("Results")
Link = Literal["logit", "probit", "log", "cox", "weibull"]


def checked_formula(
    formula: str, data: Any, progress: bool | None, **options: Any
) -> CheckedDesign:
    """The design of a formula, on a table in memory or in partitions."""
    progress = flag("progress", progress)
    if any(map(lazy_library, data if isinstance(data, list | tuple) else [data])):
        from bksens.streaming import build as streamed

        return streamed.from_formula(formula, data, progress, **options)
    return check_design(build.from_formula(formula, data, **options), progress)


class Model(ABC, Generic[Results]):
    """A checked design that is ready to fit."""

    _checked: CheckedDesign
    # The options of `fit` that came with the model's statsmodels regressions.
    _defaults: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def _results(self, fit: Fit) -> Results: ...

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._checked.nobs

    @property
    def rows(self) -> RowCounts:
        """How many rows were given, and how many were left out for each reason."""
        return self._checked.design.rows

    @property
    def formula(self) -> str | None:
        """The formula that the model was built from, if any."""
        return self._checked.design.spec.formula

    @property
    def covariate_names(self) -> list[str]:
        """The covariate terms in the order written, without the constant and any dropped."""
        return list(self._checked.terms)

    @property
    def covariate_columns(self) -> list[str]:
        """The columns of those terms. A factor has one for each level but the first."""
        columns = self._checked.names.columns
        return [columns[c] for term in self._checked.terms.values() for c in term]

    @property
    def dropped_covariates(self) -> list[str]:
        """The covariate columns dropped as constant or collinear."""
        return list(self._checked.dropped)

    @property
    def endog_names(self) -> str:
        """The name of the outcome, for statsmodels' tables."""
        return ", ".join(self._checked.names.outcomes)

    def fit(
        self,
        cov_type: str | None = None,
        *,
        n_boot: int = 1000,
        rng: Any = None,
        groups: Any = None,
        strata: Any = None,
        resamples: Iterable[Any] | None = None,
        use_t: bool | None = None,
        progress: bool | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        interval: str = "wald",
        nest: bool = False,
        buckets: int | None = None,
        folds: Any = None,
    ) -> Results:
        """Estimate the effects and their sampling error.

        Parameters
        ----------
        cov_type : {"bootstrap", "HC0", "HC1", "HC3", "cluster", "jackknife", "nonrobust"}, optional
            The bootstrap by default, or "nonrobust" from a covariance matrix. "HC3" leaves out each
            row in turn, and "jackknife" each cluster. The others use the delta method, with
            statsmodels' small-sample factors.
        n_boot : int
            The number of draws. Without the bootstrap, they are normal draws for percentiles.
        rng : int or numpy.random.Generator, optional
            The source of the draws. The same value gives the same numbers.
        groups : str or array_like, optional
            Clusters, as a column name or a value for each row of the data. "cluster" also takes a
            list of two, for two-way clustering. By default, those of ``within`` or ``between``.
        strata : str or array_like, optional
            Strata, within which the rows or clusters were drawn. For the bootstrap and "cluster".
            Those that the model leaves out, as by ``subset``, still count in the variance.
        resamples : iterable of arrays, optional
            Draws of your own, as positions among the rows used. They replace ``n_boot`` and
            ``rng``; ``groups`` and ``strata`` then only say how they were drawn.
        use_t : bool, optional
            Use the t distribution in every test and interval. By default, only with ``groups``,
            where its degrees of freedom are the clusters less the strata, or less 1.
        progress : bool, optional
            Show progress bars, here and in later analyses. By default they appear after two
            seconds, in a terminal or a notebook.
        cov_kwds : dict, optional
            ``{"groups": ...}``, as in statsmodels.
        interval : {"wald", "percentile"}
            The kind of every interval, p-value and robustness value for an interval. Without the
            bootstrap, percentiles are those of normal draws: the Monte Carlo interval.
        nest : bool
            The labels in ``groups`` start again in each stratum.
        buckets : int, optional
            Assign the rows or clusters at random to this many buckets, at least 100, and let the
            bootstrap draw those. With 10,000, a large sample is far quicker and as precise. That
            is the default for data in partitions.
        folds : int, str or array_like, optional
            For a model with a ``learner``: the number of folds, 5 by default, which ``rng`` draws.
            Or each row's fold, given as ``groups`` is. A cluster must lie in one fold.

        Returns
        -------
        MediationResults or LinearOVBResults

        Examples
        --------
        >>> iron.model.fit("HC1").bse.round(3).tolist()
        [0.196, 0.081, 0.198]
        """
        options = Options(
            cov_type=cov_type,
            n_boot=n_boot,
            rng=rng,
            groups=groups,
            strata=strata,
            resamples=resamples,
            use_t=use_t,
            progress=progress,
            cov_kwds=cov_kwds,
            interval=interval,
            nest=nest,
            buckets=buckets,
            folds=folds,
        )
        options = checked_options(options, self._checked, self._defaults)
        if self._checked.design.is_streamed:
            from bksens.streaming.sampling import Streamed

            fit = fit_model(Streamed.of(self._checked, options), options)
        else:
            fit = fit_model(Sampling.of(self._checked, options), options)
        # Missing groups or strata may leave out more rows, which must not change this model.
        return self.of_fit(fit)._results(fit)

    def of_fit(self, fit: Fit) -> Self:
        """The model on just the rows that a fit holds.

        :meta private:
        """
        if fit.checked is self._checked:
            return self
        narrower = copy.copy(self)
        narrower._checked = fit.checked
        return narrower


class BaronKenny(Model[MediationResults]):
    """Mediation by regressions, with one mediator or many.

    The mediators are regressed on the exposure and the covariates, and the outcome on all three.
    The constant is always added. For interactions, moderators, transforms and imputed data, see
    `from_formula`.

    Parameters
    ----------
    outcome, exposure : array_like
        One column each. Without names of their own they are called ``y`` and ``a``.
    mediators : array_like
        One column or several, by default ``m1``, ``m2``, ….
    covariates : array_like, optional
        By default ``c1``, ``c2``, …. Text and categorical columns become factors.
    serial, randomized, treated, control, weights, absorb, within, random_slopes, between
        As in `from_formula`.
    missing, reliability, link, event, entry, offset, learner, labels, progress
        As in `from_formula`.

    Examples
    --------
    >>> from bksens import BaronKenny, datasets
    >>> data = datasets.simulate(nobs=500, n_mediators=2, rng=0)
    >>> model = BaronKenny(data["y"], data["a"], data[["m1", "m2"]])
    >>> model.fit(rng=0).params.index.tolist()
    ['direct', 'indirect', 'total']
    """

    def __init__(
        self,
        outcome: Any,
        exposure: Any,
        mediators: Any,
        covariates: Any = None,
        *,
        serial: bool = False,
        randomized: bool = False,
        treated: Any = None,
        control: Any = None,
        weights: Any = None,
        absorb: Any = None,
        within: Any = None,
        random_slopes: bool | None = None,
        between: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        reliability: Mapping[str, float] | None = None,
        link: Link | None = None,
        event: Any = None,
        entry: Any = None,
        offset: Any = None,
        learner: Any = None,
        labels: Mapping[str, str] | None = None,
        progress: bool | None = None,
    ) -> None:
        built = build.from_arrays(
            outcome,
            exposure,
            mediators,
            covariates,
            serial=serial,
            treated=treated,
            control=control,
            weights=weights,
            absorb=absorb,
            level=LevelOption.of(within, between, random_slopes),
            missing=missing,
            reliability=reliability,
            link=link,
            event=event,
            entry=entry,
            offset=offset,
            learner=learner,
            labels=labels,
        )
        self._adopt(check_design(built, flag("progress", progress)), randomized)

    def _adopt(self, checked: CheckedDesign, randomized: bool) -> Self:
        self._checked, self._randomized = checked, bool(flag("randomized", randomized))
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        exposure: str,
        mediators: str | Sequence[str],
        serial: bool = False,
        randomized: bool = False,
        treated: Any = None,
        control: Any = None,
        weights: Any = None,
        absorb: Any = None,
        within: Any = None,
        random_slopes: bool | None = None,
        between: Any = None,
        subset: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        reliability: Mapping[str, float] | None = None,
        link: Link | None = None,
        event: Any = None,
        entry: Any = None,
        offset: Any = None,
        learner: Any = None,
        imputation: Any = None,
        labels: Mapping[str, str] | None = None,
        eval_env: Any = 0,
        progress: bool | None = None,
    ) -> Self:
        """Build the model from the formula of the outcome regression.

        Parameters
        ----------
        formula : str
            A patsy formula. The exposure may enter through several terms (``a + I(a**2)``,
            ``bs(a, 4)``, ``a:w``), and a term may be linear in one mediator (``a:m``, ``m:w``). A
            variable that multiplies either is a moderator. The other terms are covariates.
        data : table or list of tables
            A pandas or polars DataFrame, a pyarrow table or a dict of columns. A list holds
            imputations, whose results are pooled. A Dask DataFrame, a polars LazyFrame or a pyarrow
            dataset is read a partition at a time, and need not fit in memory.
        exposure : str
            The variable whose effect is split. For effects per unit of a transform, give its term,
            such as ``"np.log(a)"``. A product such as ``"treat:post"`` is that one column, and its
            factors are then ordinary covariates.
        mediators : str or list of str
            Names or formulas. A mediator given by name is regressed on every term of ``formula``
            that holds no mediator. One given as ``"m2 ~ a * w + m1"`` is regressed on just those
            terms. A text or categorical mediator is its dummies.
        serial : bool
            Also regress each mediator on those before it, which makes them a chain.
        randomized : bool
            Whether nothing confounds the exposure. It sets the analyses' defaults alone.
        treated, control : optional
            The arms to compare. ``control`` alone compares every other arm with it. ``treated`` is
            a level or a list of levels, and rows in other arms are then left out. To compare two
            values of a numeric exposure, use `MediationResults.at` instead.
        weights : str or array_like, optional
            Sampling weights. Their scale changes nothing.
        absorb : str, array_like or a list of those, optional
            Fixed effects, taken out without a dummy matrix. ``"state:year"`` has one for each
            combination.
        within : str or array_like, optional
            Clusters, such as people in a diary study. The effects are then those within a cluster,
            each of which has its own slopes. The indirect effect includes their covariance, the
            effect ``"slope_covariance"``. A reliability is that of the deviations.
        random_slopes : bool, optional
            True by default under ``within``. With False all clusters have the same slopes, as
            under ``absorb``, and the model may have products, arms, chains and weights.
        between : str or array_like, optional
            Clusters, such as teams. The effects are then those between their latent means, and
            each cluster counts once. Products and arms must be constant in a cluster.
        subset : array_like, optional
            A mask or index labels of the rows to use.
        missing : {"drop", "raise"}
            What to do with incomplete rows. One set of rows serves all the regressions.
        reliability : dict, optional
            Known reliabilities, such as ``{"m": 0.8}``, to correct for. Any numeric variable that
            enters once, outside products, may have one.
        link : {"logit", "probit", "log", "cox", "weibull"}, optional
            The outcome's model, which is linear by default. "logit" and "probit" are for a binary
            outcome, "log" for counts, costs and risk ratios, and "cox" and "weibull" for a survival
            time. Effects are then natural effects on the link's scale: see
            `MediationResults.on_scale` for others.
        event : str or array_like, optional
            For a survival time: 1 where it ends in the event, and 0 where it is censored. This and
            the next two take a column's name, an expression such as ``"status == 2"``, or values.
        entry : str or array_like, optional
            Under "cox", the time after which each row is at risk.
        offset : str or array_like, optional
            Under "log", a term whose coefficient is 1, such as ``"np.log(years)"``.
        learner : scikit-learn regressor, optional
            Lets the covariates and moderators act through any function. `fit` has clones of it
            predict the other variables out of fold, and analyses the residuals.
        imputation : str, optional
            The column that numbers the imputations of one long table. An imputation 0 whose gaps
            the others fill is the original data, and is left out.
        labels : dict, optional
            What to call variables in tables, plots and sentences. DataFrames keep the names.
        eval_env : int or patsy.EvalEnvironment
            How many calls up to look for the names in the formula that are not columns.
        progress : bool, optional
            Show progress bars while fixed effects are absorbed or partitions are read. By default,
            as in `fit`.

        Returns
        -------
        BaronKenny

        Examples
        --------
        >>> from bksens import BaronKenny, datasets
        >>> model = BaronKenny.from_formula(
        ...     "gradesq34 ~ treatment + wii_total + male + C(class_level)",
        ...     datasets.load_chong(),
        ...     exposure="treatment", treated="Physician", control="Placebo",
        ...     mediators="wii_total", randomized=True,
        ... )
        >>> model.covariate_names
        ['male', 'C(class_level)']

        Each arm against the placebo, with an effect on the mediator that differs by sex:

        >>> BaronKenny.from_formula(
        ...     "gradesq34 ~ treatment + wii_total + male", datasets.load_chong(),
        ...     exposure="treatment", control="Placebo", mediators="wii_total ~ treatment * male",
        ... ).moderator_names
        ['male']
        """
        checked = checked_formula(
            formula,
            data,
            progress,
            exposure=exposure,
            mediators=mediators,
            serial=serial,
            treated=treated,
            control=control,
            weights=weights,
            absorb=absorb,
            level=LevelOption.of(within, between, random_slopes),
            subset=subset,
            missing=missing,
            reliability=reliability,
            link=link,
            event=event,
            entry=entry,
            offset=offset,
            learner=learner,
            labels=labels,
            imputation=imputation,
            env=binding.capture_environment(eval_env),
        )
        return cls.__new__(cls)._adopt(checked, randomized)

    @classmethod
    def from_models(
        cls,
        outcome: Any,
        mediators: Any,
        *,
        exposure: str,
        randomized: bool = False,
        treated: Any = None,
        control: Any = None,
        reliability: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from statsmodels regressions that were made with formulas.

        Their formulas, data and weights are used, and the outcome's model sets the link, with any
        offset, status and entry. A Cox model is fitted again with Efron's ties, and Poisson's
        "nonrobust" errors become quasi-Poisson ones.
        The ``cov_type`` and clusters of fitted results become the defaults of `fit`. Where some
        are "nonrobust" and others not, the others count.

        Parameters
        ----------
        outcome : model or results
            OLS, WLS, Logit, Probit, Poisson or PHReg, or a GLM that is one of those.
        mediators : model, results or a list of those
            OLS or WLS, or Logit for a binary mediator, on the same table and with the same weights.
        exposure, randomized, treated, control, reliability, labels, eval_env
            As in `from_formula`.

        Returns
        -------
        BaronKenny

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from bksens import BaronKenny, datasets
        >>> data = datasets.simulate(rng=0)
        >>> outcome = smf.ols("y ~ a * m1", data).fit(cov_type="HC1")
        >>> mediator = smf.ols("m1 ~ a", data).fit(cov_type="HC1")
        >>> BaronKenny.from_models(outcome, mediator, exposure="a").fit().cov_type
        'HC1'
        """
        from bksens.interop.models import design_of

        built, defaults = design_of(
            outcome,
            mediators,
            exposure=exposure,
            treated=treated,
            control=control,
            reliability=reliability,
            labels=labels,
            env=binding.capture_environment(eval_env),
        )
        model = cls.__new__(cls)._adopt(check_design(built), randomized)
        model._defaults = defaults
        return model

    @classmethod
    def from_covariance(
        cls,
        cov: Any,
        nobs: int,
        *,
        outcome: str,
        exposure: str,
        mediators: str | Sequence[str],
        covariates: str | Sequence[str] = (),
        serial: bool = False,
        randomized: bool = False,
        reliability: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Self:
        """Build the model from a covariance or correlation matrix, without the rows.

        Standard errors then assume normal errors of constant variance.

        Parameters
        ----------
        cov : pandas.DataFrame
            A labelled matrix. Correlations give effects in standard deviations.
        nobs : int
            The number of rows behind it.
        outcome, exposure, mediators, covariates
            Labels of the matrix. A mediator may also be a formula of labels, without products or
            transforms, such as ``"m2 ~ a + m1"``.
        serial, randomized, reliability, labels
            As in `from_formula`.

        Returns
        -------
        BaronKenny

        Examples
        --------
        >>> import pandas as pd
        >>> from bksens import BaronKenny
        >>> labels = ["events", "gratitude", "happiness"]
        >>> table = pd.DataFrame([[1, .3, .3], [.3, 1, .5], [.3, .5, 1]], labels, labels)
        >>> BaronKenny.from_covariance(
        ...     table, 364, outcome="happiness", exposure="events", mediators="gratitude"
        ... ).fit().params.round(3).tolist()
        [0.165, 0.135, 0.3]
        """
        built = build.from_covariance(
            cov,
            nobs,
            outcome=outcome,
            exposure=exposure,
            mediators=mediators,
            covariates=covariates,
            serial=serial,
            reliability=reliability,
            labels=labels,
        )
        return cls.__new__(cls)._adopt(check_design(built), randomized)

    def _results(self, fit: Fit) -> MediationResults:
        return MediationResults(self, View.of(fit, self.randomized))

    @property
    def randomized(self) -> bool:
        """Whether the analyses assume by default that nothing confounds the exposure."""
        return self._randomized

    @property
    def outcome_name(self) -> str:
        """The name of the outcome."""
        return self._checked.names.outcomes[0]

    @property
    def exposure_name(self) -> str:
        """The name of the exposure."""
        return self._checked.names.exposures[0]

    @property
    def mediator_names(self) -> list[str]:
        """The mediators in the order that vectors follow: as given, but each after its causes."""
        return list(self._checked.names.mediators)

    @property
    def moderator_names(self) -> list[str]:
        """The variables that multiply the exposure or a mediator."""
        scenarios = self._checked.design.scenarios
        return list(scenarios.moderators) if scenarios else []

    @property
    def moderator_levels(self) -> dict[str, tuple[Any, ...] | None]:
        """Each moderator's levels, or None for a number with more than two values."""
        scenarios = self._checked.design.scenarios
        return (
            {name: each.levels for name, each in scenarios.moderators.items()} if scenarios else {}
        )

    @property
    def codings(self) -> dict[str, tuple[str, str]]:
        """For each two-level exposure, mediator or outcome, the levels that count as 0 and 1."""
        return dict(self._checked.names.codings)

    @cached_property
    def exog_names(self) -> list[str]:
        """The effects, which statsmodels' tables take for the rows' labels."""
        return list(MAIN_EFFECTS)

    def __repr__(self) -> str:
        mediators = ", ".join(self.mediator_names)
        path = f"{self.exposure_name} -> {mediators} -> {self.outcome_name}"
        return f"<BaronKenny: {path}, nobs={self.nobs}>"
