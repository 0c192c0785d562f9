"""The reference distribution of a test: normal, or t with few clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist

import numpy as np

from bksens import seed_constants
from bksens.data.rows import Grouping
from bksens.effects.moments import Moments
from bksens.errors import BksensError, InferenceWarning, Message, option, warn
from bksens.inference import bootstrap, cautions, coordinates, corrections, cov_types, sandwich
from bksens.inference.corrections import Pooled, Reliabilities, TrueScores, degrees_of_freedom
from bksens.inference.cov_types import Replicates
from bksens.inference.delta import DeltaMethod
from bksens.inference.jackknife import Jackknife
from bksens.inference.sampling import Options, Sampling
from bksens.inference.sandwich import Sandwich
from bksens.linalg import Array
from bksens.progress import tracked
from bksens.regression.checked import CheckedDesign, demeaned, in_imputation
from bksens.regression.units import Units

# The normal distribution needs no scipy.special, whose import would slow the command.
_erfc = np.vectorize(math.erfc, otypes=[float])
# Two-way clustering is pointed out where more than this share of its eigenvalues is negative.
_NOTABLY_NEGATIVE = 0.01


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
    groups, other_groups
        The clusters, and the second ones of two-way clustering.
    n_buckets
        The buckets that were resampled in place of the ``units``, if any.
    n_normal
        Without a bootstrap, the normal draws behind percentiles.
    seed
        None with given resamples.
    n_absorbed
        The fixed effects' parameters that cost degrees of freedom.
    correction
        The small-sample factor on the completed System's variances.
    n_empty
        The strata's clusters or rows that have no row used.
    design_terms
        The covariate terms that are fixed effects, clusters, strata or the exposure's factors.
    complete_df
        For imputed data with the t distribution: the degrees of freedom had nothing been missing.
    """

    checked: CheckedDesign
    replicates: Replicates
    written_replicates: Replicates | None
    reference: Reference
    cov_type: str
    interval: str
    groups: Grouping | None
    other_groups: Grouping | None
    strata: Grouping | None
    units: Units
    n_buckets: int | None
    n_normal: int
    seed: int | None
    n_absorbed: int
    correction: float
    n_empty: int
    design_terms: tuple[str, ...]
    progress: bool | None
    complete_df: int | None = None
    cautions: tuple[Message, ...] = ()

    @cached_property
    def moments(self) -> Moments:
        return replace(self.replicates.moments, source=self.replicates)

    @cached_property
    def written(self) -> Moments:
        source = self.written_replicates
        return self.moments if source is None else replace(source.moments, source=source)

    @property
    def n_draws(self) -> int | None:
        """The bootstrap draws used, without those dropped."""
        return self.replicates.n_draws

    @property
    def n_dropped(self) -> int:
        return sum(self.dropped.values())

    @property
    def dropped(self) -> dict[str, int]:
        """The bootstrap draws left out, by the reasons of `lost_draws`."""
        return {reason: count for reason, count in self.replicates.dropped.items() if count}

    @property
    def link(self) -> str | None:
        return self.checked.design.link

    @property
    def reliability(self) -> dict[str, float]:
        """The reliabilities that are corrected for, by variable."""
        return self.replicates.stated.by_name if isinstance(self.replicates, TrueScores) else {}

    @property
    def n_imputations(self) -> int | None:
        return len(self.checked.imputations) or None

    @property
    def correction_names(self) -> tuple[str, ...]:
        """The arguments that make the moments differ from those of the rows."""
        given = {
            "link": self.link,
            "reliability": self.reliability,
            "imputation": self.n_imputations,
        }
        return tuple(name for name, value in given.items() if value)

    @cached_property
    def uncorrected(self) -> Fit | None:
        """The same fit without the correction for reliability, if it has one."""
        found, written = self.replicates, self.written_replicates
        if not isinstance(found, TrueScores):
            return None
        written = written.observed if isinstance(written, TrueScores) else None
        return _with_pooled_df(replace(self, replicates=found.observed, written_replicates=written))

    def short_tail(self, tail: float) -> list[Message]:
        """The caution for percentiles this far out, unless the fit has given it already."""
        caution = cautions.short_tail(tail, self.n_draws or self.n_normal)
        return [] if caution is None or caution in self.cautions else [caution]

    def warn_of_tail(self, tail: float) -> None:
        for caution in self.short_tail(tail):
            warn(caution, InferenceWarning)

    def tail(self, alpha: float) -> float:
        """The share of the draws beyond a percentile limit. It warns where they are few."""
        self.warn_of_tail(tail := self.reference.tail(alpha))
        return tail

    def demeaned(self, columns: Array) -> Array:
        """(n, ·) columns less the fixed effects, if there are any."""
        return demeaned(self.checked.rows("absorb"), columns, self.progress)

    def without_rows(self) -> Fit:
        """The same fit, with nothing in it that has a value for each row."""
        checked, written = self.checked, self.written_replicates
        if checked.basis.rows is None and not checked.stream:
            return self
        return replace(
            self,
            checked=checked.without_rows(),
            replicates=self.replicates.without_rows(checked.shared_terms),
            written_replicates=None if written is None else written.without_rows([]),
            groups=self.groups and self.groups.without_rows(),
            other_groups=self.other_groups and self.other_groups.without_rows(),
            strata=self.strata and self.strata.without_rows(),
            units=Units.of(self.units.count),
        )


def fit_model(checked: CheckedDesign, options: Options) -> Fit:
    options = options.checked(checked)
    sampling: Sampling
    if checked.stream:
        from bksens.streaming.sampling import Streamed

        sampling = Streamed.of(checked, options)
    else:
        sampling = Sampling.of(checked, options)
    result = _corrected(sampling, options, options.seed())
    if result.n_draws is not None and result.n_dropped > result.n_draws:
        raise bootstrap.refusal(result.dropped, result.n_draws + result.n_dropped, result.units)
    found = cautions.messages(result, sampling.effective_units) + sampling.cautions
    if result.interval == "percentile":
        found += result.short_tail(result.reference.tail(0.05))
    result = replace(result, cautions=(*map(Message, found), *result.cautions))
    for message in result.cautions:
        warn(message, InferenceWarning)
    return result


def _corrected(sampling: Sampling, options: Options, seed: int | None) -> Fit:
    """The fit, pooled over any imputations and corrected for any reliabilities."""
    checked, stated = sampling.checked, Reliabilities.of(sampling.checked)
    if checked.imputations or checked.design.link:
        options = cov_types.repeatable(options, checked.nobs)
    result = (_pooled if checked.imputations else _of_one_table)(sampling, options, seed)
    if stated is not None:
        found, written = TrueScores.of(result.replicates, stated), result.written_replicates
        result = replace(
            result,
            replicates=found,
            written_replicates=written and TrueScores.of(written, stated),
            cautions=(*result.cautions, *found.cautions(checked)),
        )
    if checked.imputations:
        share = corrections.largest_missing_share(checked, result.written)
        notes = corrections.too_few(share, len(checked.imputations))
        result = _with_pooled_df(replace(result, cautions=(*result.cautions, *notes)))
    return result


def _pooled(sampling: Sampling, options: Options, seed: int | None) -> Fit:
    fits, quiet = [], replace(options, progress=False)
    parts = tracked(sampling.checked.imputations, "Imputations", options.progress)
    for number, checked in enumerate(parts, 1):
        with in_imputation(number):
            fits.append(_of_one_table(replace(sampling, checked=checked), quiet, seed))
    written = tuple(each.written_replicates for each in fits if each.written_replicates)
    return replace(
        fits[0],
        checked=sampling.checked,
        replicates=Pooled(tuple(each.replicates for each in fits)),
        written_replicates=Pooled(written) if written else None,
        progress=options.progress,
        complete_df=None if options.use_t is False else sampling.df,
        cautions=tuple(dict.fromkeys(note for each in fits for note in each.cautions)),
    )


def _with_pooled_df(fit: Fit) -> Fit:
    if fit.complete_df is None:
        return fit
    share = corrections.largest_missing_share(fit.checked, fit.written)
    count = len(fit.checked.imputations)
    return replace(fit, reference=Reference(degrees_of_freedom(share, count, fit.complete_df)))


def _of_one_table(sampling: Sampling, options: Options, seed: int | None) -> Fit:
    """The fit of one table, as if it were measured without error."""
    checked, cov_type = sampling.checked, options.cov_type
    system, completed = checked.system, checked.system.completed
    buckets = sampling.buckets(options, seed or 0)
    found: Replicates
    written = None
    if checked.design.link is not None:
        from bksens.inference.cov_types import with_link

        found, written = with_link(sampling, options, seed or 0, buckets)
    elif cov_type == "bootstrap":
        found = cov_types.bootstrap(sampling, options, seed or 0, buckets)
    elif cov_type in ("HC3", "jackknife"):
        found = cov_types.left_out(sampling, options, seed or 0)
    else:
        covariance = cov_types.covariance(sampling, options, completed)
        found = DeltaMethod.run(checked.basis, covariance, seed or 0, options.n_boot)
        if cov_type != "HC0" and sampling.df_resid(system) != sampling.df_resid(completed):
            covariance = cov_types.covariance(sampling, options, system)
            written = DeltaMethod.run(checked.basis, covariance, seed or 0, options.n_boot)

    use_t = sampling.groups is not None if options.use_t is None else options.use_t
    return Fit(
        checked=checked,
        replicates=found,
        written_replicates=written,
        reference=Reference(sampling.df if use_t else None),
        cov_type=cov_type,
        interval=options.interval,
        groups=sampling.groups,
        other_groups=sampling.other_groups,
        strata=sampling.strata,
        units=sampling.units,
        n_buckets=None if buckets is None else int(buckets.sampled.sum()),
        n_normal=options.n_boot,
        seed=seed,
        n_absorbed=sampling.n_absorbed,
        correction=cov_types.correction(sampling, cov_type, completed),
        n_empty=int(sampling.units.sampled.sum()) - sampling.units.count,
        design_terms=sampling.design_terms,
        progress=options.progress,
        cautions=tuple(_inexact(found)),
    )


def _inexact(found: Replicates) -> Iterator[Message]:
    """Cautions for a covariance that had to be mended, or that was too large to find exactly."""
    if not isinstance(found, DeltaMethod):
        return
    covariance, system = found.covariance, found.covariance.system
    if (
        isinstance(covariance, Sandwich)
        and covariance.negative_share(found.basis) > _NOTABLY_NEGATIVE
    ):
        yield Message(
            f"The two-way covariance had negative eigenvalues, which were set to 0. That can raise "
            f"the standard errors, and shows that the clusters are few for a model of this size. "
            f"Compare the errors with one set at a time in {option('groups')}."
        )
    steps = not isinstance(found, Jackknife)
    most, n_draws = seed_constants.EXACT_SLOPES, seed_constants.SKETCH_DRAWS
    if steps and sandwich.needs_sketch(system) and len(coordinates.ranked_slopes(system)) > most:
        yield Message(
            f"The regressions have more than {most:,} slopes. The errors of some paths come from "
            f"{n_draws} normal draws, and may be off by about 4%."
        )
