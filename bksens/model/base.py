"""What every model shares: the facts of its design, and `fit`."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Generic, Self, TypeVar

from bksens.design.values import Design, RowCounts
from bksens.fitting import fit as fitting
from bksens.fitting.checked import CheckedDesign
from bksens.fitting.fit_options import Options

Results = TypeVar("Results")


class Model(ABC, Generic[Results]):
    """A checked design that is ready to fit."""

    _checked: CheckedDesign
    # The options of `fit` that came with the model's statsmodels regressions.
    _defaults: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def _results(self, fit: fitting.Fit) -> Results: ...

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._checked.nobs

    @property
    def rows(self) -> RowCounts:
        """How many rows were given, and how many were left out for each reason."""
        design = self._checked.design
        return design.rows if isinstance(design, Design) else RowCounts(design.nobs)

    @property
    def formula(self) -> str | None:
        """The formula that the model was built from, if any."""
        design = self._checked.design
        return design.formula if isinstance(design, Design) else None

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
            list of two, for two-way clustering.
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
            Deal the rows or clusters at random into this many buckets, at least 100, and let the
            bootstrap draw those. With 10,000, a large sample is far quicker and as precise. That
            is the default for data in partitions.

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
        )
        fit = fitting.fit(self._checked, options.with_defaults(self._defaults))
        # Missing groups or strata may leave out more rows, which must not change this model.
        return self.of_fit(fit)._results(fit)

    def of_fit(self, fit: fitting.Fit) -> Self:
        """The model on just the rows that a fit holds.

        :meta private:
        """
        if fit.checked is self._checked:
            return self
        narrower = copy.copy(self)
        narrower._checked = fit.checked
        return narrower
