"""The replicates of a model with a logit or probit outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bksens.core.linalg import Array, Flags, Positions
from bksens.core.moments import Moments, Terms
from bksens.core.system import System
from bksens.design.dummies import factors_of
from bksens.design.values import Design
from bksens.errors import BksensError, option, quoted
from bksens.fitting import replicates
from bksens.fitting.checked import CheckedDesign
from bksens.fitting.fit_options import Options, named
from bksens.fitting.replicates import Replicates
from bksens.fitting.sampling import Sampling
from bksens.inference import latent_errors, lost_draws
from bksens.inference.bootstrap import Bootstrap
from bksens.inference.delta import Covariance, DeltaMethod
from bksens.inference.influence import Influence, RowInfluence
from bksens.inference.latent import LatentOutcome, Separated
from bksens.inference.latent_draws import LatentResampling, TooManySeparated
from bksens.inference.latent_errors import LatentInfluence, LatentTheory, Scores
from bksens.inference.likelihood import LINKS
from bksens.inference.sandwich import Sandwich
from bksens.inference.units import Units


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
        linear = replicates.left_out(sampling, options, 0).covariance
    else:
        linear = replicates.covariance(sampling, options, system)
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
        found = replicates.bootstrap(sampling, options, seed, buckets, resampling)
    except TooManySeparated as fault:
        raise lost_draws.refusal({"separation": fault.count}, made, sampling.units) from None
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
        return latent_errors.left_out(batches, self.outcome, self.bootstrap.units), strata

    def without_rows(self, terms: Terms) -> LatentBootstrap:
        return LatentBootstrap(self.bootstrap.without_rows(terms), self.n_separated, None)
