"""What the results of every model share: the statsmodels names, and those that maketables reads."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self, overload

import pandas as pd

from bksens.analyses import hypotheses
from bksens.analyses.effects import Selection
from bksens.analyses.estimates import effect_draws, estimates_table
from bksens.analyses.removal import without_rows
from bksens.analyses.view import View
from bksens.arguments import flag
from bksens.effects.estimand import UnknownLevelError
from bksens.results.watching import with_progress


def claim_results() -> None:
    """Have maketables, if it is loaded, read our results through its plug-in format.

    It tries that format last, and takes anything with ``params`` for a statsmodels regression. It
    has no public way to go first. Should its registry move, tables just lose the rows added here.
    """
    module = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if not registry or not hasattr(module, "PluginExtractor"):
        return
    if not any(getattr(each, "can_handle", None) is _is_ours for each in registry):
        extractor = module.PluginExtractor()  # type: ignore[union-attr]
        extractor.can_handle = _is_ours
        registry.insert(0, extractor)


def _is_ours(results: object) -> bool:
    return isinstance(results, Estimates)


class Estimates(ABC):
    """Unadjusted estimates and their inference. Immutable: each attribute returns a fresh copy."""

    _model: Any
    _view: View

    def __init__(self, model: Any, view: View) -> None:
        vars(self).update(_model=model, _view=view)

    @abstractmethod
    def _select(self, effects: Any) -> Selection:
        """The effects that a user names. None stands for those of `params`."""

    @cached_property
    def _table(self) -> pd.DataFrame:
        return estimates_table(self._select(None), 0.05)

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_view": self._view}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be set. Fit again.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")

    def __repr__(self) -> str:
        try:
            shown = ", ".join(f"{name}={value:.4g}" for name, value in self.params.head(6).items())
        except UnknownLevelError:
            shown = "only effects that need no mediator's level"
        return f"<{type(self).__name__}: {shown}, nobs={self.nobs}, cov_type={self.cov_type!r}>"

    def _column(self, name: str) -> pd.Series:
        table = self._table
        return pd.Series(table[name].to_numpy(), index=table.index.copy(deep=True), copy=True)

    @property
    def model(self) -> Any:
        """The model, on the rows that this fit used."""
        labels = list(self._table.index)
        if labels == self._model.exog_names:
            return self._model
        # statsmodels' tables label the rows from the model, and several arms have more rows.
        labelled = copy(self._model)
        labelled.exog_names = labels
        return labelled

    @property
    def params(self) -> pd.Series:
        """The estimates, assuming no unmeasured confounding."""
        claim_results()  # This is the first that maketables asks of results.
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._column("std_err")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, which agree with the fit's `interval`."""
        return self._column("p_value")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._view.fit.checked.nobs

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return self._view.fit.kind.name

    @property
    def interval(self) -> str:
        """The kind of confidence interval in every analysis: "wald" or "percentile"."""
        return self._view.fit.interval

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution."""
        return self._view.fit.reference.df is not None

    @property
    def df_resid_inference(self) -> float | None:
        """The degrees of freedom of that t distribution, or None for the normal."""
        return self._view.fit.reference.df

    @property
    def n_groups(self) -> int | None:
        """The number of clusters, or None without `groups`."""
        return (
            None if self._view.fit.sampling.groups is None else self._view.fit.sampling.groups.size
        )

    @property
    def n_boot(self) -> int | None:
        """The number of bootstrap draws made, or None for the delta method."""
        return self._view.fit.n_boot

    @property
    def n_boot_dropped(self) -> int:
        """The draws left out because the model could not be fitted to them."""
        return sum(self._view.fit.replicates.dropped.values())

    @property
    def seed(self) -> int | None:
        """A value for ``rng`` that repeats this fit, or None with given ``resamples``."""
        return self._view.fit.seed

    @property
    def cautions(self) -> list[str]:
        """The text of each `InferenceWarning` that the fit raised."""
        return [str(each) for each in self._view.fit.cautions]

    @with_progress
    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            Labelled like `params` on both axes.
        """
        deviations = self._select(None).summarised()[:, 1:]
        return pd.DataFrame(deviations @ deviations.T, self.params.index, self.params.index)

    @with_progress
    def conf_int(
        self,
        alpha: float = 0.05,
        method: Literal["wald", "percentile", "bca"] | None = None,
        *,
        effects: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals, assuming no unmeasured confounding.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "percentile", "bca"}, optional
            By default, the fit's `interval`. Without a bootstrap, "percentile" is the Monte Carlo
            interval, and "bca" is refused. With `use_t`, the tails of both are those that a normal
            distribution has beyond the critical t.
        effects : str, list or dict, optional
            By default, those of `params`.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper limits in column 1, as in statsmodels.

        Examples
        --------
        >>> iron.conf_int(method="bca", effects="indirect[wii_total]").round(2).to_numpy().tolist()
        [[0.01, 0.31]]
        """
        limits = estimates_table(self._select(effects), alpha, method)[["ci_lower", "ci_upper"]]
        return limits.set_axis(pd.RangeIndex(2), axis=1)

    @with_progress
    def effect_draws(self, effects: Any = None) -> pd.DataFrame:
        """The draws of each effect, whose percentiles are the percentile interval.

        They are the bootstrap's, or else normal draws of the regressions' moments. Those of several
        imputations are stacked. A bootstrap of clusters has them stretched about the estimate, by
        the factor that its standard errors have.

        Parameters
        ----------
        effects : str, list or dict, optional
            By default, those of `params`.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, and a column for each effect. Every view has the same rows.

        Examples
        --------
        >>> iron.effect_draws(["direct", "indirect[anemic]"]).shape
        (1000, 2)
        """
        return effect_draws(self._select(effects))

    @with_progress
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each of some linear combinations of the effects, as statsmodels does.

        The tests are Wald's, whatever the fit's `interval`. For a percentile p-value, give the
        combination to `summary_frame`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses such as ``"direct = indirect, total = 0.5"``, with any effects' names. Or a
            matrix R with a column for each of `params`, or ``(R, q)`` for ``R @ params = q``.
        use_t : bool, optional
            Whether to use the t distribution. By default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> iron.t_test("indirect[wii_total] = indirect[anemic]").effect.round(3).tolist()
        [0.112]
        """
        return hypotheses.t_test(self._select, r_matrix, flag("use_t", use_t))

    @with_progress
    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test several linear combinations of the effects together, as statsmodels does.

        A hypothesis that follows from the others, as one about the total does from those about its
        two parts, adds no degree of freedom. `joint_worst_case` is this test under confounding.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use the F distribution, and not χ². By default, if the fit uses t.
        scalar : bool
            False gives the statistic as a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> round(float(iron.wald_test("a[anemic] = 0, a[wii_total] = 0").pvalue), 2)
        0.1
        """
        options = flag("use_f", use_f), bool(flag("scalar", scalar))
        return hypotheses.wald_test(self._select, r_matrix, *options)

    @overload
    def remove_data(self, inplace: Literal[False] = False) -> Self: ...

    @overload
    def remove_data(self, inplace: Literal[True]) -> None: ...

    @with_progress
    def remove_data(self, inplace: bool = False) -> Self | None:
        """The same results without the rows or the user's table, for a small pickle.

        What needs the rows then says so: BCa intervals, `worst_confounder` and the regressions
        from statsmodels.

        Parameters
        ----------
        inplace : bool
            True strips these very results, as statsmodels does. Views that were made from them
            earlier keep the rows.

        Returns
        -------
        MediationResults, LinearOVBResults or None
            None with ``inplace``.

        Examples
        --------
        >>> iron.remove_data().robustness_value().equals(iron.robustness_value())
        True
        """
        view = without_rows(self._view)
        stripped = type(self)(self._model.of_fit(view.fit), view)
        if not flag("inplace", inplace):
            return stripped
        vars(self).clear()  # The cached regressions hold rows too.
        vars(self).update(vars(stripped))
        return None

    # What maketables' ETable reads.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        selection = self._select(None)
        names = {"estimate": "b", "std_err": "se", "t": "t", "p_value": "p"}
        table = estimates_table(selection, 0.05)
        table = table.rename(columns=names | {"ci_lower": "ci95l", "ci_upper": "ci95u"})
        table[["ci90l", "ci90u"]] = estimates_table(selection, 0.1)[["ci_lower", "ci_upper"]]
        # ETable takes the colon in "Drug: direct" for that of a product.
        items = selection.items.items()
        return table.set_axis([f"{e.kind} ({e.arm})" if e.arm else label for label, e in items])

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._view.names.outcomes)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self._view.names.labels)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return " + ".join(each.name for each in self._view.fit.checked.design.absorb) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        fit = self._view.fit
        keys = ["N", "n_clusters", "se_type"] if fit.sampling.groups else ["N", "se_type"]
        return [key for key in ("Level", "Learner") if self.__maketables_stat__(key)] + keys

    def __maketables_stat__(self, key: str) -> int | str | None:
        fit = self._view.fit
        clusters = [each for each in (fit.sampling.groups, fit.sampling.other_groups) if each]
        by = f", by {' and '.join(each.name for each in clusters)}" if clusters else ""
        sizes = " and ".join(f"{each.size:,}" for each in clusters) or None
        level, learner = fit.checked.design.level, fit.checked.design.spec.learner
        stats: dict[str, int | str | None] = {
            "N": fit.checked.nobs,
            "n_clusters": sizes,
            "se_type": fit.kind.name + by,
        }
        stats["Level"] = f"{level.name} {level.clusters.name}" if level else None
        stats["Learner"] = learner.name if learner else None
        return stats.get(key)
