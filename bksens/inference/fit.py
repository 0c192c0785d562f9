"""A fitted model: its replicates, how they were made, and the distribution of its tests."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from bksens import combinations
from bksens.effects.estimator import Estimator
from bksens.effects.moments import Moments
from bksens.effects.population import Population
from bksens.effects.system import System
from bksens.errors import BksensError, InferenceWarning, Message, option, warn
from bksens.inference.corrections import (
    Replicates,
    degrees_of_freedom,
    largest_missing_share,
)
from bksens.inference.cov_types import CovType
from bksens.inference.omission import without_covariate
from bksens.inference.population import population_of, why_not_natural
from bksens.inference.sampling import Sampling
from bksens.limits import MAX_DRAWS
from bksens.linalg import Array
from bksens.regression.checked import CheckedDesign

# The normal distribution needs no scipy.special, whose import would slow the command.
_erfc = np.vectorize(math.erfc, otypes=[float])

# A percentile with fewer draws beyond it changes too much from seed to seed.
FEW_IN_TAIL = 10


@dataclass(frozen=True)
class Reference:
    """Student's t with ``df`` degrees of freedom, or the normal distribution where that is None."""

    df: float | None

    def critical(self, alpha: float) -> float:
        """The two-sided critical value."""
        tail = max(_checked(alpha) / 2, math.ulp(0.0))
        if self.df is None:
            return -NormalDist().inv_cdf(tail)

        from scipy import special

        return -float(special.stdtrit(self.df, tail))

    def p_value(self, t: Array) -> Array:
        if self.df is None:
            return _erfc(np.abs(t) / math.sqrt(2))[()]

        from scipy import special

        return 2 * special.stdtr(self.df, -np.abs(t))

    def tail(self, alpha: float) -> float:
        """The share of replicates beyond a percentile limit, widened to follow t."""
        return math.erfc(self.critical(alpha) / math.sqrt(2)) / 2

    def wald_critical(self, alpha: float, size: int) -> float:
        from scipy import special

        if self.df is None:
            return float(special.chdtri(size, _checked(alpha)))
        return size * float(special.fdtri(size, self.df, 1 - _checked(alpha)))

    def wald_p_value(self, statistic: Array, size: int) -> Array:
        from scipy import special

        if self.df is None:
            return special.chdtrc(size, statistic)
        return special.fdtrc(size, self.df, statistic / size)


def _checked(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise BksensError(
            f"{option('alpha', alpha)} is not a number between 0 and 1. Use 0.05 for 95% intervals."
        )
    return float(alpha)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model's replicates, and how they were made.

    Attributes
    ----------
    replicates, written_replicates
        Those of the completed System, and those of the System as written if they differ.
    df
        The t distribution's degrees of freedom had nothing been missing, or None for the normal.
    n_normal
        Without a bootstrap, the normal draws behind percentiles.
    seed
        None with given resamples.
    n_empty
        The strata's clusters or rows that have no row used.
    design_terms
        The covariate terms that are fixed effects, clusters, strata or the exposure's factors.
    populations, omissions
        What `populations_for` and `without_covariate` have found, which outlasts the rows.
    """

    sampling: Sampling
    kind: CovType
    replicates: Replicates
    written_replicates: Replicates | None
    df: int | None
    interval: str
    n_normal: int
    seed: int | None
    n_empty: int
    design_terms: tuple[str, ...]
    progress: bool | None
    cautions: tuple[Message, ...] = ()
    populations: dict[System, list[Population]] = field(default_factory=dict)
    omissions: dict[tuple[int, ...], Moments | None] = field(default_factory=dict)

    @property
    def checked(self) -> CheckedDesign:
        return self.sampling.checked

    @cached_property
    def moments(self) -> Moments:
        return replace(self.replicates.moments, source=self.replicates)

    @cached_property
    def completed(self) -> Estimator:
        """The regressions that confounders act on. Every view shares them, and what they cache."""
        return Estimator(self.checked.system.completed, self.moments)

    @cached_property
    def as_written(self) -> Estimator:
        system, source = self.checked.system, self.written_replicates
        if system.is_complete:
            return self.completed
        return Estimator(system, replace(source.moments, source=source) if source else self.moments)

    @cached_property
    def why_not_natural(self) -> str | None:
        return why_not_natural(self.checked)

    @property
    def has_natural_effects(self) -> bool:
        """Whether its effects come from averaging a nonlinear mean over the rows."""
        is_nonlinear = bool(self.checked.names.mediators) and not self.checked.family.is_linear
        return is_nonlinear and self.why_not_natural is None

    def populations_for(self, system: System) -> list[Population]:
        """Each imputation's, under the regressions as written or as completed."""
        if system not in self.populations:
            estimator, replicates = self.completed, self.replicates
            if system != estimator.system:
                estimator, replicates = self.as_written, self.written_replicates or replicates
            pairs = zip(self.checked.imputations or [self.checked], replicates.tables, strict=True)
            self.populations[system] = [
                population_of(checked, table.basis, estimator, sample)
                for sample, (checked, table) in enumerate(pairs)
            ]
        return self.populations[system]

    def without_covariate(self, columns: tuple[int, ...]) -> Moments | None:
        """Under a link, the first imputation's moments with and without it, if they can be had."""
        checked, basis = (
            (*self.checked.imputations, self.checked)[0],
            self.replicates.tables[0].basis,
        )
        if columns not in self.omissions and basis.rows is not None:
            self.omissions[columns] = without_covariate(checked, basis, columns)
        return self.omissions.get(columns)

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached values, which are large and quick to find again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def missing_share(self) -> float:
        """The largest share of a main effect's variance that is due to the imputations."""
        return largest_missing_share(self.checked, self.as_written)

    @cached_property
    def reference(self) -> Reference:
        if self.df is None or self.n_imputations is None:
            return Reference(self.df)
        return Reference(degrees_of_freedom(self.missing_share, self.n_imputations, self.df))

    @property
    def n_boot(self) -> int | None:
        """The bootstrap draws made, with those left out."""
        used = self.replicates.n_draws
        return None if used is None else used + sum(self.replicates.dropped.values())

    @property
    def reliability(self) -> dict[str, float]:
        """The reliabilities that are corrected for, by variable."""
        stated = self.replicates.reliabilities
        return {} if stated is None else stated.by_name

    @property
    def n_imputations(self) -> int | None:
        return len(self.checked.imputations) or None

    def refuse(self, feature: str, words: str) -> None:
        """Raise if an analysis does not combine with the model."""
        combinations.refuse({**self.checked.design.spec.features, feature: words})

    @cached_property
    def uncorrected(self) -> Fit | None:
        """The same fit without the correction for reliability, if it has one."""
        if not self.reliability:
            return None
        written = self.written_replicates and Replicates(self.written_replicates.tables)
        completed = replace(self.replicates, reliabilities=None)
        return replace(self, replicates=completed, written_replicates=written)

    @property
    def n_draws(self) -> int:
        """The draws behind a percentile: the bootstrap's, or else normal ones."""
        return self.replicates.n_draws or self.n_normal

    def short_tail(self, tail: float) -> list[Message]:
        """The caution for percentiles this far out, unless the fit has given it already."""
        caution = _short_tail(tail, self.n_draws)
        return [] if caution is None or caution in self.cautions else [caution]

    def warn_of_tail(self, tail: float) -> None:
        for caution in self.short_tail(tail):
            warn(caution, InferenceWarning)

    def tail(self, alpha: float) -> float:
        """The share of the draws beyond a percentile limit. It warns where they are few."""
        self.warn_of_tail(tail := self.reference.tail(alpha))
        return tail

    def without_rows(self) -> Fit:
        """The same fit, with nothing in it that has a value for each row."""
        if self.checked.design.table is None:
            return self
        for columns in self.checked.terms.values() if self.checked.family.link else ():
            self.without_covariate(columns)
        systems = (
            (self.as_written.system, self.completed.system) if self.has_natural_effects else ()
        )
        return replace(
            self,
            populations={
                s: [each.without_rows() for each in self.populations_for(s)] for s in systems
            },
            sampling=self.sampling.without_rows(),
            replicates=self.replicates.without_rows(self.checked.shared_terms),
            written_replicates=self.written_replicates and self.written_replicates.without_rows([]),
        )


def _short_tail(tail: float, n_draws: int) -> Message | None:
    """For a percentile limit that leaves the share ``tail`` of the draws beyond it."""
    if tail * n_draws >= FEW_IN_TAIL - 0.5:
        return None
    needed = FEW_IN_TAIL / max(tail, 1e-300) * (1 - 1e-9)
    step = 10 ** (math.floor(math.log10(needed)) - 1)
    needed = math.ceil(needed / step) * step
    remedy = f"Fit again with at least {needed:,} draws, as {option('n_boot', needed)}."
    if needed > MAX_DRAWS:
        remedy = "No fit can make enough draws for so small an alpha, so use Wald limits."
    return Message(
        f"Only about {tail * n_draws:.2g} of the {n_draws:,} draws lie beyond each percentile "
        f"limit, where {FEW_IN_TAIL} are needed, so those limits depend on the seed and tend to be "
        f"too narrow. {remedy}"
    )
