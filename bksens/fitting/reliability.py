"""A fit's replicates, corrected for the stated reliabilities."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bksens.core.linalg import Array, Flags, Positions, norm
from bksens.core.moments import Moments, Terms
from bksens.design.dummies import fixed_effect_terms
from bksens.design.values import Design
from bksens.errors import BksensError, Message, option, quoted
from bksens.fitting.checked import CheckedDesign
from bksens.fitting.fit_options import named
from bksens.fitting.replicates import Replicates
from bksens.inference import attenuation, lost_draws

# Past this share of the rows, the parameters take enough of the errors with them to matter.
_MANY_PARAMETERS = 0.1
# With less than this share of a variance within the levels, the two readings differ much.
_MUCH_BETWEEN = 0.9


@dataclass(frozen=True)
class Reliabilities:
    """The reliabilities below 1, and the variables' names, by column of the checked System.

    ``within`` has, for the variables whose variance lies much between fixed effects, the
    reliability in all that would make the stated one that of their deviations.
    """

    shares: dict[int, float]
    names: dict[int, str]
    within: dict[str, float]

    @classmethod
    def of(cls, checked: CheckedDesign) -> Reliabilities | None:
        design, shares, names = checked.design, {}, {}
        if not design.reliability:
            return None
        places = {int(column): place for place, column in enumerate(checked.system_columns)}
        for column, share in design.reliability.items():
            name = design.names.system_columns[column]
            if design.link is not None:
                raise BksensError(
                    f"{named('reliability')} cannot be combined with {option('link', design.link)}:"
                    f" the correction is exact only where the outcome's regression is linear. "
                    f"Without {named('link')}, the model is a linear probability model, which can "
                    f"be corrected."
                )
            if column not in places:
                raise BksensError(
                    f"{named('reliability')} is given for {name!r}, which is constant or a "
                    f"combination of other covariates, so it has no error of its own. Take it out "
                    f"of the model, or take out what it is made of."
                )
            shares[places[column]], names[places[column]] = share, name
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
            f"already converted, nothing needs to change."
        )

    def applied(self, moments: Moments, are_draws: bool) -> tuple[Moments, Flags]:
        """Only random draws can be left out. Any other replicate has a part of the variance."""
        found, possible = attenuation.true_scores(moments, self.shares)
        n_samples, stated = moments.replication.n_samples, option("reliability", self.by_name)
        if not possible[:n_samples].all():
            where = "in some imputations" if n_samples > 1 else "for these data"
            raise BksensError(
                f"{stated} is impossible {where}. {self.limits(moments)} Check the value. "
                f"If it is right, the variable's error is related to another variable, which this "
                f"correction does not allow for. {self.if_within or ''}".rstrip()
            )
        if are_draws and min(attenuation.counts_among(moments.replication, possible)) < 2:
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
        return attenuation.kept(found, possible), possible

    def limits(self, moments: Moments) -> str:
        """A sentence that gives the least possible reliabilities."""
        shares = self.shares
        least = {j: attenuation.least_possible(moments, shares, j) for j in shares}
        alone = {j: attenuation.least_possible(moments, {j: shares[j]}, j) for j in shares}
        given = ", given the other reliabilities" * (len(shares) > 1)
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
    terms = fixed_effect_terms(design) if isinstance(design, Design) else []
    dummies = [column for term in terms for column in checked.terms.get(term, ())]
    if not (checked.absorb or dummies):
        return {}
    axes = np.linalg.qr(basis.factor[1 + np.searchsorted(basis.kept, dummies)].T)[0]
    for column, share in shares.items():
        own = basis.factor[basis.split + column]
        left = float(norm(own - axes @ (own @ axes)) / basis.marginals.spreads[column]) ** 2
        # Levels that hold nothing but noise take their share of the degrees of freedom.
        if left < _MUCH_BETWEEN * (1 - (checked.n_absorbed + len(dummies)) / checked.nobs):
            totals[column] = round(1 - (1 - share) * left, 4)
    return totals


def _rounded_up(share: float) -> str:
    """To three decimals, or to as many as keep it below 1."""
    digits = min(max(3, 1 - math.floor(math.log10(1 - share))), 9)
    return f"{math.floor(share * 10**digits + 1) / 10**digits:.{digits}f}"


@dataclass(frozen=True)
class TrueScores:
    """The ``observed`` replicates, corrected. The errors are unrelated to the shared covariates."""

    observed: Replicates
    stated: Reliabilities
    moments: Moments
    possible: Flags

    @classmethod
    def of(cls, observed: Replicates, stated: Reliabilities) -> TrueScores:
        return cls(
            observed, stated, *stated.applied(observed.moments, observed.n_draws is not None)
        )

    @property
    def n_draws(self) -> int | None:
        return None if self.observed.n_draws is None else min(self.moments.replication.counts)

    @property
    def dropped(self) -> dict[str, int]:
        impossible = (self.observed.n_draws or 0) - (self.n_draws or 0)
        return {**self.observed.dropped, "reliability": impossible}

    @cached_property
    def _draws(self) -> Moments | None:
        draws = self.observed.draws()
        return draws and self.stated.applied(draws, True)[0]

    def draws(self) -> Moments | None:
        return self._draws

    def sample_loadings(self, terms: Terms) -> list[Array]:
        return self.observed.sample_loadings(terms)

    def with_loadings(self, terms: Terms) -> Iterator[tuple[Moments | None, Array]]:
        for moments, loadings in self.observed.with_loadings(terms):
            found, possible = (
                self.stated.applied(moments, True) if moments else (None, self.possible)
            )
            yield found, loadings[possible]

    def jackknife(self) -> tuple[Iterator[Moments], Positions]:
        batches, strata = self.observed.jackknife()
        return (self.stated.applied(each, False)[0] for each in batches), strata

    def without_rows(self, terms: Terms) -> TrueScores:
        return TrueScores.of(self.observed.without_rows(terms), self.stated)

    def cautions(self, checked: CheckedDesign) -> list[Message]:
        notes = (
            _near_the_limit(self),
            self.stated.if_within,
            _many_parameters(self.stated, checked),
        )
        return [Message(note) for note in notes if note]


def _near_the_limit(found: TrueScores) -> str | None:
    draws, before = found.draws(), found.observed.draws()
    if draws is None or before is None:
        return None
    made = before.replication.counts[0]
    lost = made - min(draws.replication.counts)
    if lost <= lost_draws.NOTABLE * made:
        return None
    return (
        f"The reliability is impossible in {lost} of {made} normal draws, which percentiles and "
        f"benchmarks leave out. {found.stated.limits(found.observed.moments)} So near that limit "
        f"the corrected estimates are unstable, and no interval is to be trusted."
    )


def _many_parameters(stated: Reliabilities, checked: CheckedDesign) -> str | None:
    """Each parameter takes one row's worth of error out of the residuals, before the correction."""
    count = checked.n_absorbed + checked.basis.split - 1
    if count <= _MANY_PARAMETERS * checked.nobs:
        return None
    left = 1 - count / checked.nobs
    matching = {name: round(1 - (1 - r) * left, 3) for name, r in stated.by_name.items()}
    return (
        f"The covariates and fixed effects have {count:,} parameters for {checked.nobs:,} rows. "
        f"They already take up {1 - left:.0%} of the measurement error, so the correction for "
        f"reliability goes too far, unless the values given allow for that. If they do not, state "
        f"{option('reliability', matching)}."
    )
