"""The kinds of standard error: one row of a table for each, with no default.

A row names its method, the options that it takes, and its small-sample factor. Those of the
sandwiches are statsmodels': n/df for HC1, and G/(G − 1) × (n − 1)/df for G clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bksens.effects.system import System
from bksens.errors import BksensError, option, quoted
from bksens.inference.bootstrap import Bootstrap
from bksens.inference.delta import Covariance, DeltaMethod, NormalTheory
from bksens.inference.draws import Draws, GivenDraws, RandomDraws
from bksens.inference.jackknife import LeftOut, jackknife_replicates, n_regressors
from bksens.inference.latent import LatentResampling, latent_covariance
from bksens.inference.levels import at_level
from bksens.inference.sampling import Options, Sampling
from bksens.inference.sandwich import Sandwich
from bksens.regression.latent import LatentOutcome
from bksens.regression.units import Units

# The replicates of one table, as if it were measured without error.
TableReplicates = Bootstrap | DeltaMethod


@dataclass(frozen=True)
class CovType:
    """One value of ``cov_type``.

    Attributes
    ----------
    words
        What goes before "standard errors" in a summary.
    method
        The key in `METHODS` of the function that makes the replicates.
    factor
        The factor on every variance, from the sampling and a regression's degrees of freedom.
    takes, needs
        The options of ``fit`` that it may be given, and those that it must be.
    corrects_link
        Whether the factor also applies to the coefficients of an outcome with a link.
    """

    name: str
    words: str
    method: str
    factor: Callable[[Sampling, float], float]
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    corrects_link: bool = True

    def replicates(
        self, sampling: Sampling, options: Options, system: System, outcome: LatentOutcome | None
    ) -> TableReplicates:
        """With the degrees of freedom of this System's regressions."""
        if outcome is not None:
            sampling = replace(sampling, checked=replace(sampling.checked, basis=outcome.basis))
        return METHODS[self.method](self, sampling, options, system, outcome)


def _bootstrap(
    kind: CovType,
    sampling: Sampling,
    options: Options,
    system: System,
    outcome: LatentOutcome | None,
) -> Bootstrap:
    checked, buckets = sampling.checked, sampling.buckets(options)
    units = buckets or sampling.units
    draws: Draws = RandomDraws(units, options.seed, options.n_boot)
    if options.resamples is not None:
        count = len(options.resamples) if isinstance(options.resamples, Sized) else None
        level = checked.design.level
        whole = None if level is None else level.clusters.codes
        draws = GivenDraws(Units.of(checked.nobs), options.resamples, count, whole)
    if outcome is None:
        resampling = sampling.resampling(checked.basis, draws)
    else:
        resampling = LatentResampling(checked.basis, draws, outcome=outcome, system=checked.system)
    return Bootstrap.run(
        resampling,
        checked.system,
        checked.shared_terms,
        units,
        None if buckets is None else int(buckets.sampled.sum()),
        kind.factor(sampling, sampling.df_resid(system)),
        options.progress,
    )


def _sandwich(
    kind: CovType,
    sampling: Sampling,
    options: Options,
    system: System,
    outcome: LatentOutcome | None,
) -> DeltaMethod:
    checked, factor = sampling.checked, kind.factor(sampling, sampling.df_resid(system))
    others = tuple(
        (weight, sampling.influence(options.progress, clusters))
        for weight, clusters in sampling.ways(factor)
    )
    covariance: Covariance = Sandwich(
        checked.system, sampling.influence(options.progress), factor, others
    )
    if outcome is not None:
        covariance = latent_covariance(covariance, outcome, 1 if kind.corrects_link else 1 / factor)
    return DeltaMethod.run(checked.basis, covariance, options.seed, options.n_boot)


def _normal_theory(
    kind: CovType,
    sampling: Sampling,
    options: Options,
    system: System,
    outcome: LatentOutcome | None,
) -> DeltaMethod:
    checked, df = sampling.checked, np.full(system.width, float(sampling.df_resid(system)))
    # What an outcome's regression leaves out is part of its error, with its degrees of freedom.
    if len(system.outcome_regressions[0].regressors) == system.outcomes.start:
        df += system.outcomes.start - n_regressors(system)
    covariance: Covariance = NormalTheory(checked.system, df)
    if outcome is not None:
        dispersion = outcome.likelihood().dispersion(outcome.parameters, sampling.df_resid(system))
        covariance = latent_covariance(covariance, outcome, dispersion)
    return DeltaMethod.run(checked.basis, covariance, options.seed, options.n_boot)


def _jackknife(
    kind: CovType,
    sampling: Sampling,
    options: Options,
    system: System,
    outcome: LatentOutcome | None,
) -> DeltaMethod:
    checked, asked = sampling.checked, option("cov_type", kind.name)
    unit = "row" if sampling.groups is None else "cluster"
    crossing, levels = list(sampling.crossing_levels), None
    if sampling.groups is None and crossing:
        crossing.sort(key=lambda each: each.size)
        levels = crossing.pop().codes
    if crossing:
        name = crossing[0].name
        which = "a second set of fixed effects" if unit == "row" else "levels that span clusters"
        raise BksensError(
            f"{asked} fits the model again without each {unit}, and cannot absorb {which}, such as "
            f"{name!r}. Make it a covariate, as {option('covariates', name, python=f'C({name})')}."
        )
    refusal = (
        f"{asked} leaves out each {unit} in turn, and without one of them the exposure or a "
        f"mediator does not vary. No standard error can be trusted where an effect rests on one "
        f"{unit}."
    )
    left_out = LeftOut(
        checked.basis, checked.system, sampling.units, refusal, options.progress, levels
    )
    factor = kind.factor(sampling, sampling.df_resid(system))
    left_out = at_level(left_out, checked.cluster_sums())
    linear = jackknife_replicates(left_out, factor, options.seed, options.n_boot)
    if outcome is None:
        return linear
    covariance = latent_covariance(
        linear.covariance, outcome, 1 if kind.corrects_link else 1 / factor
    )
    return DeltaMethod.run(checked.basis, covariance, options.seed, options.n_boot)


METHODS: dict[str, Callable[..., TableReplicates]] = {
    "bootstrap": _bootstrap,
    "sandwich": _sandwich,
    "jackknife": _jackknife,
    "normal theory": _normal_theory,
}


def _no_factor(sampling: Sampling, df: float) -> float:
    return 1.0


def _n_over_df(sampling: Sampling, df: float) -> float:
    return sampling.checked.nobs / df


def _for_absorbed(sampling: Sampling, df: float) -> float:
    """A draw fits the covariates again, but not the fixed effects."""
    return sampling.checked.nobs / (sampling.checked.nobs - sampling.n_absorbed)


def _for_clusters(sampling: Sampling, df: float) -> float:
    # With strata, each has a factor for its own number of clusters.
    first, *others = sampling.units.sampled.tolist()
    return (1.0 if others else first / (first - 1)) * (sampling.checked.nobs - 1) / df


def _for_left_out_clusters(sampling: Sampling, df: float) -> float:
    return (sampling.units.count - 1) / sampling.units.count


_ROBUST = "heteroskedasticity-consistent"
COV_TYPES = {
    kind.name: kind
    for kind in (
        CovType(
            "bootstrap",
            "bootstrap",
            "bootstrap",
            _for_absorbed,
            takes=("groups", "strata", "resamples", "buckets"),
        ),
        CovType("HC0", f"{_ROBUST} (HC0)", "sandwich", _no_factor),
        # statsmodels' Logit and Probit have no small-sample factor under "HC1".
        CovType("HC1", f"{_ROBUST} (HC1)", "sandwich", _n_over_df, corrects_link=False),
        CovType("HC3", f"{_ROBUST} (HC3)", "jackknife", _no_factor),
        CovType(
            "cluster",
            "clustered",
            "sandwich",
            _for_clusters,
            takes=("groups", "strata", "two-way clusters"),
            needs=("groups",),
        ),
        CovType(
            "jackknife",
            "cluster jackknife",
            "jackknife",
            _for_left_out_clusters,
            takes=("groups",),
            needs=("groups",),
        ),
        CovType("nonrobust", "classical", "normal theory", _n_over_df),
    )
}


def cov_type_named(name: Any) -> CovType:
    """The row of a name, in any letter case."""
    by_name = {known.lower(): kind for known, kind in COV_TYPES.items()}
    if not isinstance(name, str) or name.lower() not in by_name:
        raise BksensError(f"{option('cov_type', name)} is unknown. Use one of {quoted(COV_TYPES)}.")
    return by_name[name.lower()]


def takers(feature: str) -> str:
    """The kinds that take an option, for a message."""
    kinds = (kind.name for kind in COV_TYPES.values() if feature in kind.takes)
    return " or ".join(option("cov_type", name) for name in kinds)
