"""The replicates that each kind of standard error asks for."""

from __future__ import annotations

from collections.abc import Callable, Sized
from dataclasses import replace
from typing import Protocol

from bksens.core.moments import Moments, Source, Terms
from bksens.core.system import System
from bksens.design.grouping import crossed
from bksens.errors import BksensError, option
from bksens.fitting.fit_options import Options
from bksens.fitting.sampling import Sampling
from bksens.inference import jackknife
from bksens.inference.basis import Basis
from bksens.inference.bootstrap import Bootstrap
from bksens.inference.delta import Covariance, DeltaMethod
from bksens.inference.draws import Draws, GivenDraws, RandomDraws
from bksens.inference.gram import Resampling
from bksens.inference.normal_theory import NormalTheory
from bksens.inference.sandwich import Sandwich
from bksens.inference.units import Units


class Replicates(Source, Protocol):
    """Moments with their `Source`."""

    @property
    def moments(self) -> Moments: ...

    @property
    def n_draws(self) -> int | None:
        """The bootstrap draws used, or None if this is no bootstrap."""

    @property
    def dropped(self) -> dict[str, int]:
        """The bootstrap draws left out, by the reasons of `lost_draws`."""

    def without_rows(self, terms: Terms) -> Replicates:
        """A version with the same numbers and no rows. ``terms`` are the likely benchmarks."""


def correction(sampling: Sampling, cov_type: str, system: System) -> float:
    """The small-sample factor on the variances: for a sandwich, that of statsmodels."""
    nobs, count, df_resid = sampling.checked.nobs, sampling.units.count, sampling.df_resid(system)
    # With strata, each has a factor for its own number of clusters.
    sizes = sampling.units.sampled
    for_clusters = float(sizes[0] / (sizes[0] - 1)) if len(sizes) == 1 else 1.0
    return {
        "bootstrap": nobs / (nobs - sampling.n_absorbed),
        "HC1": nobs / df_resid,
        "cluster": for_clusters * (nobs - 1) / df_resid,
        "jackknife": (count - 1) / count,
    }.get(cov_type, 1.0)


def repeatable(options: Options, nobs: int) -> Options:
    """The options with any given resamples in a form that several fits can read."""
    if options.resamples is None or isinstance(options.resamples, Sized):
        return options
    copies = GivenDraws(Units.of(nobs), options.resamples, None).repeatable()
    return replace(options, resamples=copies.resamples)


def bootstrap(
    sampling: Sampling,
    options: Options,
    seed: int,
    buckets: Units | None,
    resampling: Callable[[Basis, Draws], Resampling] | None = None,
) -> Bootstrap:
    checked, units = sampling.checked, buckets or sampling.units
    draws: Draws = RandomDraws(units, seed, options.n_boot)
    if options.resamples is not None:
        count = len(options.resamples) if isinstance(options.resamples, Sized) else None
        draws = GivenDraws(Units.of(checked.nobs), options.resamples, count)
    return Bootstrap.run(
        (resampling or sampling.resampling)(checked.basis, draws),
        checked.system,
        checked.shared_terms,
        units,
        correction(sampling, "bootstrap", checked.system),
        options.progress,
    )


def left_out(sampling: Sampling, options: Options, seed: int) -> DeltaMethod:
    """HC3, or the cluster jackknife."""
    checked, kind = sampling.checked, option("cov_type", options.cov_type)
    unit = "row" if sampling.groups is None else "cluster"
    crossing, levels = list(sampling.crossing_levels), None
    if sampling.groups is None and crossing:
        crossing.sort(key=lambda each: each.size)
        levels = crossing.pop().codes
    if crossing:
        name = crossing[0].name
        which = "a second set of fixed effects" if unit == "row" else "levels that span clusters"
        raise BksensError(
            f"{kind} fits the model again without each {unit}, and cannot absorb {which}, such as "
            f"{name!r}. Make it a covariate, as {option('covariates', name, python=f'C({name})')}."
        )
    refusal = (
        f"{kind} leaves out each {unit} in turn, and without one of them the exposure or a "
        f"mediator does not vary. No standard error can be trusted where an effect rests on one "
        f"{unit}."
    )
    each = jackknife.LeftOut(
        checked.basis, checked.system, sampling.units, refusal, options.progress, levels
    )
    factor = correction(sampling, options.cov_type, checked.system)
    return jackknife.run(each, factor, seed, options.n_boot)


def covariance(sampling: Sampling, options: Options, system: System) -> Covariance:
    """The sandwich or normal theory, with the degrees of freedom of this System's regressions."""
    written = sampling.checked.system
    if options.cov_type == "nonrobust":
        left_out = system.outcomes.start - len(system.outcome_regressions[0].regressors)
        spare = system.outcomes.start - jackknife.n_regressors(system)
        # What an outcome's regression leaves out is part of its error, with its degrees of freedom.
        return NormalTheory(written, sampling.df_resid(system) + spare * float(not left_out))

    factor, others = correction(sampling, options.cov_type, system), []
    if sampling.groups is not None and sampling.other_groups is not None:
        common = factor * (1 - 1 / sampling.groups.size)
        cells = crossed(sampling.groups, sampling.other_groups)
        for sign, each in ((1, sampling.other_groups), (-1, cells)):
            influence = sampling.influence(options.progress, each)
            others.append((sign * common * each.size / (each.size - 1), influence))
    return Sandwich(written, sampling.influence(options.progress), factor, tuple(others))
