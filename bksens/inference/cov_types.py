"""The replicates that each kind of standard error asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from bksens.data.rows import crossed
from bksens.design.matrix import Design, factors_of
from bksens.effects.moments import Moments, Source, Terms
from bksens.effects.system import System
from bksens.errors import BksensError, option, quoted
from bksens.inference import jackknife, latent
from bksens.inference.bootstrap import Bootstrap, refusal
from bksens.inference.delta import Covariance, DeltaMethod, NormalTheory
from bksens.inference.draws import Draws, GivenDraws, RandomDraws, Resampling
from bksens.inference.latent import (
    LatentInfluence,
    LatentResampling,
    LatentTheory,
    Scores,
    TooManySeparated,
)
from bksens.inference.sampling import Options, Sampling, named
from bksens.inference.sandwich import Influence, RowInfluence, Sandwich
from bksens.linalg import Array, Flags, Positions
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign
from bksens.regression.latent import LINKS, LatentOutcome, Separated
from bksens.regression.units import Units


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


def with_link(
    sampling: Sampling, options: Options, seed: int, buckets: Units | None
) -> tuple[Replicates, Replicates | None]:
    """The replicates of the completed System, and those of the System as written if they differ."""
    checked, system = sampling.checked, sampling.checked.system
    systems = [system]
    if sampling.df_resid(system) != sampling.df_resid(system.completed):
        systems.append(system.completed)
    found: list[Replicates] = []
    for each, outcome in [(each, _fitted(checked, each)) for each in systems]:
        latent = replace(sampling, checked=replace(checked, basis=outcome.basis))
        if options.cov_type == "bootstrap":
            found.append(_bootstrap(latent, options, seed, buckets, outcome))
        else:
            covariance = _covariance(latent, options, each, outcome)
            found.append(DeltaMethod.run(outcome.basis, covariance, seed, options.n_boot))
    return found[-1], found[0] if found[1:] else None


def _fitted(checked: CheckedDesign, system: System) -> LatentOutcome:
    link = str(checked.design.link)
    design = checked.rows(option("link", link))
    ones = design.matrix[:, -1] == 1
    try:
        return LatentOutcome.fit(checked.basis, LINKS[link], system.outcome_regressions[0], ones)
    except Separated as separated:
        names = checked.names
        columns = quoted((*names.columns, *names.targets)[j] for j in separated.columns)
        where = (
            " once it has every term of the mediators' regressions, which confounding needs"
            if system is not checked.system
            else ""
        )
        cause = _pure_levels(design, ones) or (
            f"{columns} can tell some or all of its values exactly (separation). If the outcome "
            f"never varies in some cell of a product, merge that cell with another; otherwise take "
            f"the term out."
        )
        raise BksensError(
            f"The {link} regression of {names.outcomes[0]!r} has no finite estimates{where}: "
            f"{cause} Without {named('link')}, the model is a linear probability model, which has "
            f"no such limit."
        ) from None


def _pure_levels(design: Design, ones: Flags) -> str | None:
    """Separation in a reference level shows in the dummies of all the others, so ask the rows."""
    for factor, levels in factors_of(design):
        shares = np.bincount(factor.codes, ones) / np.bincount(factor.codes)
        if pure := [levels[code] for code in np.flatnonzero(shares % 1 == 0)]:
            return (
                f"it never varies where {factor.name!r} is {quoted(pure)} (separation). Merge "
                f"{'each of those levels' if pure[1:] else 'that level'} with another, or leave "
                f"out {'their' if pure[1:] else 'its'} rows."
            )
    return None


def _covariance(
    sampling: Sampling, options: Options, system: System, outcome: LatentOutcome
) -> Covariance:
    scores = Scores.of(outcome)
    if options.cov_type in ("HC3", "jackknife"):
        linear = left_out(sampling, options, 0).covariance
    else:
        linear = covariance(sampling, options, system)
    if not isinstance(linear, Sandwich):
        return LatentTheory(linear, scores.to_basis / sampling.checked.nobs**0.5)
    # statsmodels' Logit and Probit have no small-sample factor under "HC1".
    factor = 1 / linear.correction if options.cov_type == "HC1" else 1.0

    def latent(influence: Influence) -> Influence:
        assert isinstance(influence, RowInfluence)
        return LatentInfluence.of(influence, scores, factor)

    others = tuple((correction, latent(each)) for correction, each in linear.others)
    return replace(linear, influence=latent(linear.influence), others=others)


def _bootstrap(
    sampling: Sampling, options: Options, seed: int, buckets: Units | None, outcome: LatentOutcome
) -> LatentBootstrap:
    resampling = partial(LatentResampling, outcome=outcome, system=sampling.checked.system)
    made = len(options.resamples) if isinstance(options.resamples, Sized) else options.n_boot
    try:
        found = bootstrap(sampling, options, seed, buckets, resampling)
    except TooManySeparated as fault:
        raise refusal({"separation": fault.count}, made, sampling.units) from None
    return LatentBootstrap(found, made - found.n_draws - sum(found.dropped.values()), outcome)


@dataclass(frozen=True)
class LatentBootstrap:
    """A bootstrap of the latent outcome. BCa needs the sample's fit, which holds the rows."""

    bootstrap: Bootstrap
    n_separated: int
    outcome: LatentOutcome | None

    @property
    def moments(self) -> Moments:
        return self.bootstrap.moments

    @property
    def n_draws(self) -> int:
        return self.bootstrap.n_draws

    @property
    def dropped(self) -> dict[str, int]:
        return {**self.bootstrap.dropped, "separation": self.n_separated}

    def draws(self) -> None:
        return None

    def sample_loadings(self, terms: Terms) -> list[Array]:
        return self.bootstrap.sample_loadings(terms)

    def with_loadings(self, terms: Terms) -> Iterator[tuple[None, Array]]:
        return self.bootstrap.with_loadings(terms)

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        batches, strata = self.bootstrap.jackknife()
        assert self.outcome is not None and self.bootstrap.units is not None
        return latent.left_out(batches, self.outcome, self.bootstrap.units), strata

    def without_rows(self, terms: Terms) -> LatentBootstrap:
        return LatentBootstrap(self.bootstrap.without_rows(terms), self.n_separated, None)
