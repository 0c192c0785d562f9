"""Pool a fit's replicates over imputations, and correct them for measurement error.

Pooling follows Rubin's rules, with Barnard and Rubin's degrees of freedom. A reliability r takes
(1 − r) times the variable's variance off the diagonal of the covariance matrix.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from bksens.design.matrix import fixed_effect_terms
from bksens.effects.estimand import Component, Estimand, Summand
from bksens.effects.estimator import Estimator
from bksens.effects.moments import Moments, Replication, Terms
from bksens.errors import BksensError, named, option, quoted
from bksens.inference.bootstrap import NOTABLE_LOSS, lost_draw_error
from bksens.inference.cov_types import TableReplicates
from bksens.inference.delta import DeltaMethod
from bksens.inference.refits import Refits
from bksens.linalg import Array, Flags, Positions, dot, norm, solve_lower, transpose
from bksens.regression.checked import CheckedDesign
from bksens.regression.units import Units

# True scores with less than this share of some variance left are collinear, to rounding error.
_LEAST_SHARE = 1e-9
# Enough imputations leave a standard error uncertain by no more than this share of itself.
_NOISE = 0.05
# Past this share of the rows, the parameters take enough of the errors with them to matter.
_MANY_PARAMETERS = 0.1
# With less than this share of a variance within levels, total and within reliabilities differ.
_MUCH_BETWEEN = 0.9


@dataclass(frozen=True)
class Replicates:
    """The `Source` of a fit's moments: those of each imputation, pooled, then corrected.

    Every imputation has the same draws. Measurement errors are unrelated to the shared covariates,
    so the loadings need no correction. Under a learner they come from each table's ``refits``.
    """

    tables: tuple[TableReplicates, ...]
    reliabilities: Reliabilities | None = None
    refits: tuple[Refits, ...] = ()

    def _corrected(
        self, parts: Sequence[Moments], are_draws: bool
    ) -> tuple[Moments, Flags | slice]:
        """The moments, and which of the parts' replicates are possible and so are in them."""
        if self.reliabilities is None:
            return pooled(parts), slice(None)
        return self.reliabilities.applied(pooled(parts), are_draws)

    @cached_property
    def _own(self) -> tuple[Moments, Flags | slice]:
        return self._corrected([each.moments for each in self.tables], self.is_bootstrap)

    @property
    def moments(self) -> Moments:
        return self._own[0]

    @property
    def is_bootstrap(self) -> bool:
        return self.tables[0].n_draws is not None

    @property
    def n_draws(self) -> int | None:
        """The bootstrap draws used, in the imputation that has the fewest."""
        return min(self.moments.replication.counts) if self.is_bootstrap else None

    @property
    def dropped(self) -> dict[str, int]:
        """The bootstrap draws left out, by their `CAUSES`."""
        poorest = min(self.tables, key=lambda each: each.n_draws or 0)
        counts = {**poorest.dropped, "reliability": (poorest.n_draws or 0) - (self.n_draws or 0)}
        return {reason: count for reason, count in counts.items() if count}

    def check(self, units: Units) -> None:
        """Refuse an impossible reliability, and a bootstrap that has lost most of its draws."""
        used, lost = min(self.moments.replication.counts), sum(self.dropped.values())
        if lost > used:
            raise lost_draw_error(self.dropped, used + lost, units)

    @cached_property
    def _draws(self) -> Moments | None:
        if self.is_bootstrap:
            return None
        return self._corrected([each.draws() for each in self.tables], True)[0]

    def draws(self) -> Moments | None:
        return self._draws

    def sample_loadings(self, terms: Terms) -> list[Array]:
        sources = self.refits or [each.basis for each in self.tables]
        by_term = zip(*(each.loadings(terms) for each in sources), strict=True)
        return [np.concatenate(loadings) for loadings in by_term]

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments | None, Array]]:
        sources = self.refits or self.tables
        for tables in zip(*(each.with_loadings(terms) for each in sources), strict=True):
            parts, loadings = zip(*tables, strict=True)
            moments, kept = (
                (None, self._own[1]) if parts[0] is None else self._corrected(parts, True)
            )
            yield moments, (stacked(loadings) if loadings[1:] else loadings[0])[kept]

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        (table,) = self.tables
        batches, strata = table.jackknife()
        return (self._corrected([each], False)[0] for each in batches), strata

    def without_rows(self, terms: Terms) -> Replicates:
        """The same numbers with no rows. ``terms`` are the likely benchmarks."""
        tables = tuple(each.without_rows(terms) for each in self.tables)
        return replace(self, tables=tables, refits=tuple(r.without_rows() for r in self.refits))

    def cautions(self, checked: CheckedDesign) -> Iterator[str | None]:
        yield from dict.fromkeys(text for each in self.tables for text in each.cautions())
        if (stated := self.reliabilities) is not None:
            yield from (self._near_the_limit(stated), stated.if_within)
            yield _many_parameters(stated, checked)

    def _near_the_limit(self, stated: Reliabilities) -> str | None:
        draws, table = self.draws(), self.tables[0]
        if draws is None or not isinstance(table, DeltaMethod):
            return None
        lost = table.n_normal - min(draws.replication.counts)
        if lost <= NOTABLE_LOSS * table.n_normal:
            return None
        observed = pooled([each.moments for each in self.tables])
        return (
            f"The reliability is impossible in {lost} of {table.n_normal} normal draws, which "
            f"percentiles and benchmarks leave out. {stated.limits(observed)} So near that limit "
            f"the corrected estimates are unstable, and no interval is to be trusted."
        )


def stacked(arrays: Sequence[Array]) -> Array:
    """Each imputation's (N, ...) values, in the order of `Replication`: the samples come first."""
    return np.concatenate([*(each[:1] for each in arrays), *(each[1:] for each in arrays)])


def pooled(parts: Sequence[Moments]) -> Moments:
    if len(parts) == 1:
        return parts[0]

    replication = Replication(
        tuple(count for each in parts for count in each.replication.counts),
        tuple(scale for each in parts for scale in each.replication.scales),
        parts[0].replication.about_sample,
    )
    arrays: dict[str, Any] = {
        name: stacked([each.arrays[name] for each in parts]) for name in parts[0].arrays
    }
    return Moments(replication=replication, **arrays)


def missing_share(summarised: Array, n_imputations: int) -> float:
    """The share of an estimate's variance that is due to the imputations."""
    deviations, between = summarised[1:], summarised[-n_imputations:]
    return float(dot(between, between) / dot(deviations, deviations)) if between.any() else 0.0


def degrees_of_freedom(share: float, n_imputations: int, complete: float) -> float:
    """Barnard and Rubin's, for a `missing_share` and the degrees of freedom of complete data."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return observed / (1 + observed * share**2 / (n_imputations - 1))


def true_scores(moments: Moments, reliability: Mapping[int, float]) -> tuple[Moments, Flags]:
    """The corrected moments, and which versions are possible. The others are left as they were.

    Subtracting the errors' variances D turns a factor F into F times that of I − F⁻¹DF⁻ᵀ.
    """
    errors = _whitened_errors(moments, reliability)
    possible = np.linalg.eigvalsh(transpose(errors) @ errors)[:, -1] < 1 - _LEAST_SHARE
    errors[~possible] = 0.0
    left = np.linalg.cholesky(np.eye(errors.shape[1]) - errors @ transpose(errors))
    assert moments.variances is not None
    variances = moments.variances.copy()
    variances[:, list(reliability)] *= list(reliability.values())
    return replace(moments, factors=moments.factors @ left, variances=variances), possible


def least_possible(moments: Moments, reliability: Mapping[int, float], column: int) -> float:
    """The column's R² on all the others, as true scores, in the sample where it is largest.

    It is infinite where the other reliabilities are impossible by themselves.
    """
    errors = _whitened_errors(moments, {**reliability, column: 0.0})
    errors = errors[: moments.replication.n_samples]
    place = list(reliability).index(column)
    own, others = errors[..., [place]], np.delete(errors, place, axis=2)
    left = np.eye(errors.shape[1]) - others @ transpose(others)
    if np.linalg.eigvalsh(left).min() <= _LEAST_SHARE:
        return np.inf
    return float(1 - 1 / (transpose(own) @ np.linalg.solve(left, own)).max())


def _whitened_errors(moments: Moments, reliability: Mapping[int, float]) -> Array:
    """(N, k, errors): F⁻¹ times the roots of the errors' variances."""
    assert moments.variances is not None
    columns, shares = list(reliability), 1 - np.array(list(reliability.values()))
    axes = np.eye(moments.factors.shape[-1])[:, columns]
    spreads = np.sqrt(shares * moments.variances[:, columns])
    return solve_lower(moments.factors, axes) * spreads[:, None]


def kept(moments: Moments, possible: Flags) -> Moments:
    """Draws without the impossible ones. Every sample must be possible, and two of its draws."""
    if possible.all():
        return moments
    before, counts = moments.replication, counts_among(moments.replication, possible)
    pairs = zip(before.scales, before.counts, counts, strict=True)
    scales = tuple(scale * (made - 1) / (count - 1) for scale, made, count in pairs)
    return moments.take(possible, Replication(counts, scales))


def counts_among(replication: Replication, flags: Flags) -> tuple[int, ...]:
    """How many of each sample's replicates are flagged."""
    parts = np.split(flags[replication.n_samples :], np.cumsum(replication.counts)[:-1])
    return tuple(int(part.sum()) for part in parts)


def largest_missing_share(checked: CheckedDesign, estimator: Estimator) -> float:
    """The largest share of a main effect's variance that is due to the imputations."""
    count = estimator.replication.n_samples
    effects = map(estimator.summarised, main_effects(checked))
    return max(missing_share(each, count) for each in effects)


def main_effects(
    checked: CheckedDesign, kinds: Sequence[str] = ("direct", "indirect", "total")
) -> list[Estimand]:
    """Each arm's effects of these kinds, or else a single regression's coefficients."""
    sizes, scenarios = checked.system.sizes, checked.design.scenarios
    if scenarios is None:
        places = product(range(sizes[3]), range(sizes[1]))
        return [
            Estimand((Summand(1.0, Component("coefficient", ((i,), (j,)))),)) for i, j in places
        ]
    return [
        Estimand((Summand(1.0, Component(kind), comparison.on_columns(checked.system_columns)),))
        for comparison in scenarios.comparisons()
        for kind in kinds
    ]


def too_few_imputations(share: float, count: int) -> str | None:
    """A standard error's relative noise is about the missing share over √(2(M − 1))."""
    needed = math.ceil(1 + (share / _NOISE) ** 2 / 2)
    if count >= needed:
        return None
    return (
        f"{count} imputations are too few: up to {share:.0%} of an effect's variance is due to "
        f"the missing values, so new imputations could change its standard error by over "
        f"{_NOISE:.0%}. Make at least {needed}."
    )


@dataclass(frozen=True)
class Reliabilities:
    """The reliabilities below 1, and the variables' names, by column of the checked System.

    ``within`` has, for the variables whose variance lies much between fixed effects, the
    reliability in all that would make the stated one that of their deviations.

    Under ``within=`` the reliabilities are those of the deviations, whose variances are the last in
    `Moments.variances`. ``per_row`` is then the rows over their degrees of freedom.
    """

    shares: dict[int, float]
    names: dict[int, str]
    within: dict[str, float]
    per_row: float | None = None

    @classmethod
    def of(cls, checked: CheckedDesign) -> Reliabilities | None:
        design, shares, names = checked.design, {}, {}
        if not design.reliability:
            return None
        places = {int(column): place for place, column in enumerate(checked.system_columns)}
        for column, share in design.reliability.items():
            name = design.names.system_columns[column]

            if column not in places:
                raise BksensError(
                    f"{named('reliability')} is given for {name!r}, which is constant or a "
                    f"combination of other covariates, so it has no error of its own. Take it out "
                    f"of the model, or take out what it is made of."
                )
            shares[places[column]], names[places[column]] = share, name
        if design.level is not None and design.level.name == "within":
            return cls(
                shares, names, {}, checked.nobs / (checked.nobs - design.level.clusters.size)
            )
        within = {names[j]: total for j, total in _as_totals(checked, shares).items()}
        return cls(shares, names, within)

    @property
    def by_name(self) -> dict[str, float]:
        return {self.names[column]: share for column, share in self.shares.items()}

    @property
    def if_within(self) -> str | None:
        if not self.within:
            return None
        return (
            f"The reliability of {quoted(self.within)} is read as that of the scores themselves, "
            f"whose variance lies partly between fixed effects. If it is the reliability "
            f"within levels, as diary studies report it, the correction goes too far. In that case "
            f"state {option('reliability', self.by_name | self.within)}; otherwise, or if it is "
            f"already converted, nothing needs to change. {option('within')} takes a reliability "
            f"within levels as it is."
        )

    def applied(self, moments: Moments, are_draws: bool) -> tuple[Moments, Flags]:
        """Impossible random draws are dropped. Other replicates cannot be: each adds variance."""
        corrected, possible = true_scores(self._as_stated(moments), self.shares)
        if self.per_row is not None:
            corrected = self._of_deviations(corrected, moments, self.per_row)
        n_samples, stated = moments.replication.n_samples, option("reliability", self.by_name)
        if not possible[:n_samples].all():
            where = "in some imputations" if n_samples > 1 else "for these data"
            raise BksensError(
                f"{stated} is impossible {where}. {self.limits(moments)} Check the value. "
                f"If it is right, the variable's error is related to another variable, which this "
                f"correction does not allow for. {self.if_within or ''}".rstrip()
            )
        if are_draws and min(counts_among(moments.replication, possible)) < 2:
            raise BksensError(
                f"{stated} is impossible in nearly every draw. {self.limits(moments)} Make "
                f"more draws, or state a higher reliability."
            )
        if not are_draws and not possible.all():
            raise BksensError(
                f"{stated} is so near its limit that leaving out one row or cluster can make it "
                f"impossible. {self.limits(moments)} Use {option('cov_type', 'bootstrap')} "
                f"with {option('interval', 'percentile')}, which leaves out the impossible draws."
            )
        return kept(corrected, possible), possible

    def _as_stated(self, moments: Moments) -> Moments:
        """With the variances that the reliabilities are shares of."""
        if self.per_row is None:
            return moments
        assert moments.variances is not None
        variances = moments.variances.copy()
        variances[:, list(self.shares)] = variances[:, -len(self.shares) :]
        return replace(moments, variances=variances)

    def _of_deviations(self, corrected: Moments, observed: Moments, per_row: float) -> Moments:
        """Put back the whole variances, less the errors', and take the true slopes' covariance."""
        assert observed.variances is not None
        columns, shares = list(self.shares), np.array(list(self.shares.values()))
        variances, slopes = observed.variances.copy(), observed.slope_covariances
        within = per_row * variances[:, -len(columns) :]
        variances[:, columns] = np.maximum(variances[:, columns] - within, 0) + shares * within
        slopes = None if slopes is None else slopes[:, 1:]
        return replace(corrected, variances=variances, slope_covariances=slopes)

    def limits(self, moments: Moments) -> str:
        """A sentence that gives the least possible reliabilities."""
        shares, moments = self.shares, self._as_stated(moments)
        least = {j: least_possible(moments, shares, j) for j in shares}
        alone = {j: least_possible(moments, {j: shares[j]}, j) for j in shares}
        given = ", given the other reliabilities" if len(shares) > 1 else ""
        if min(least.values()) >= 1:
            least, given = alone, ", even if the others had no error"
        listed = [f"{_rounded_up(r)} for {self.names[j]!r}" for j, r in least.items() if r < 1]
        return (
            f"A reliability cannot be below the variable's R² on all the others, so the least "
            f"possible is {' or '.join(listed) or '1'}{given}."
        )


def _as_totals(checked: CheckedDesign, shares: dict[int, float]) -> dict[int, float]:
    """An error variance of (1 − r) times the variance within levels, as a total's reliability."""
    basis, design, totals = checked.basis, checked.design, {}
    terms = fixed_effect_terms(design)
    dummies = [column for term in terms for column in checked.terms.get(term, ())]
    if design.level or design.spec.learner or not (design.absorb or dummies):
        return {}
    axes = np.linalg.qr(basis.factor[1 + np.searchsorted(basis.kept, dummies)].T)[0]
    for column, share in shares.items():
        own = basis.factor[basis.split + column]
        left = float(norm(own - axes @ (own @ axes)) / basis.marginals.spreads[column]) ** 2
        # Even levels with no true variance explain their share of the degrees of freedom.
        if left < _MUCH_BETWEEN * (1 - (checked.n_absorbed + len(dummies)) / checked.nobs):
            totals[column] = round(1 - (1 - share) * left, 4)
    return totals


def _rounded_up(share: float) -> str:
    """To three decimals, or to as many as keep it below 1."""
    digits = min(max(3, 1 - math.floor(math.log10(1 - share))), 9)
    return f"{math.floor(share * 10**digits + 1) / 10**digits:.{digits}f}"


def _many_parameters(stated: Reliabilities, checked: CheckedDesign) -> str | None:
    """Each parameter takes one row's worth of error out of the residuals, before the correction."""
    level, nobs, count = checked.design.level, checked.nobs, checked.n_absorbed
    if level is not None:  # Its own parameters are allowed for.
        others = checked.adjuster.n_parameters([level.clusters])
        nobs, count = nobs - (count - others), others
    count += checked.basis.split - 1
    if count <= _MANY_PARAMETERS * nobs:
        return None
    left = 1 - count / nobs
    matching = {name: round(1 - (1 - r) * left, 3) for name, r in stated.by_name.items()}
    return (
        f"The covariates and fixed effects have {count:,} parameters for {nobs:,} rows. "
        f"They already take up {1 - left:.0%} of the measurement error, so the correction for "
        f"reliability goes too far, unless the values given allow for that. If they do not, state "
        f"{option('reliability', matching)}."
    )
