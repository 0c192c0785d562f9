"""Cautions for matched and blocked designs, in which a few rows or clusters share each level.

A level's mean is fitted to its own clusters, which shrinks their residuals. With h clusters to a
level the variance comes out at (h − 1)/h of the truth, and at (h − 2)/(h − 1) if the levels are
the strata too. Leverage measures that loss for any mix of levels, dummies and sizes.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from bksens.core.linalg import Array, Positions
from bksens.design.values import Grouping
from bksens.errors import BksensError, option
from bksens.fitting.checked import CheckedDesign
from bksens.inference.absorb import is_nested
from bksens.inference.units import Units

# Shares of the true variance. With 0.89 of it, a 95% interval from 30 clusters covers 93%.
USELESS, TOO_SMALL, TOO_LARGE = 0.2, 0.89, 1.5
# Fewer parameters than this for each row or cluster cannot lose that much.
_NEGLIGIBLE = 0.04
# A handful of covariates in a small sample is no blocked design.
_FEW_COVARIATES = 10
# Blocks of this many rows or clusters can be absorbed without clustering on them.
_LARGE_BLOCK = 20
_STRATA = option("strata", python="strata")


class Examined(Protocol):
    """What the cautions read of a fit."""

    @property
    def checked(self) -> CheckedDesign: ...
    @property
    def cov_type(self) -> str: ...
    @property
    def groups(self) -> Grouping | None: ...
    @property
    def other_groups(self) -> Grouping | None: ...
    @property
    def strata(self) -> Grouping | None: ...
    @property
    def units(self) -> Units: ...
    @property
    def correction(self) -> float: ...
    @property
    def n_draws(self) -> int | None: ...
    @property
    def dropped(self) -> dict[str, int]: ...


def too_narrow(fit: Examined, effective_units: float) -> str | None:
    """The caution for levels or covariates that shrink the residuals. Refuses the worst cases."""
    # Normal theory counts every parameter, and the other two fit them again without each unit.
    if fit.cov_type in ("nonrobust", "HC3", "jackknife"):
        return None
    if fit.checked.basis.rows is None:
        return _may_be_blocks(fit)
    sets = _controls(fit, _NEGLIGIBLE * effective_units)
    losses = [_lost_share(fit, columns) for _, columns in sets]
    kept = (1 - sum(losses)) * fit.correction
    if not sets or kept >= TOO_SMALL:
        return None
    levels = sets[int(np.argmax(losses))][0]
    units = "rows" if fit.groups is None else "clusters"
    cause = f"There are few {units} for the number of covariate columns"
    if levels is not None:
        cause = f"Few {units} share each absorbed level of {levels.name!r}"
    if kept < USELESS:
        raise BksensError(
            f"{cause}, and almost no variation is left to give a standard error. "
            + _remedy(fit, levels)
        )
    return (
        f"{cause}, so the standard errors are only about {np.sqrt(kept):.0%} of what they should "
        f"be, and the intervals are too narrow. {_remedy(fit, levels)}"
    )


def too_wide(fit: Examined) -> str | None:
    """The caution for strata within which the exposure was balanced, but the draws are not."""
    rows, strata = fit.checked.basis.rows, fit.strata
    if strata is None or rows is None:
        return None
    from scipy.special import chdtr

    system, roots, units = fit.checked.system, rows[:, 0], _units(fit)
    exposure = rows[:, system.exposure.start - system.width]
    between, within = (_sum_of_squares(each, roots * exposure) for each in (strata.codes, units))
    # Balanced means that the strata differ in the exposure far less than chance would have them.
    if not chdtr(strata.size - 1, strata.size * between / within) < 0.01:
        return None
    for residuals in rows[:, system.mediators.start - system.width :].T:
        means = np.bincount(strata.codes, roots * residuals) / np.bincount(strata.codes, roots**2)
        inside = (residuals - roots * means[strata.codes]) * np.sqrt(_stratum_factors(fit))
        as_fitted, blocked = (
            _sum_of_squares(units, exposure * each) for each in (residuals, inside)
        )
        if as_fitted > TOO_LARGE * blocked:
            small = fit.units.count < _LARGE_BLOCK * strata.size
            return (
                f"The exposure is balanced within the strata of {strata.name!r}, as in a blocked "
                f"trial. The standard errors count the differences between the strata as noise, so "
                f"the intervals are too wide. If these are the trial's pairs or blocks, pass "
                f"{option('absorb', strata.name)}"
                + f" and {option('groups', strata.name)}, and leave out {_STRATA}" * bool(small)
                + "."
            )
    return None


def _may_be_blocks(fit: Examined) -> str | None:
    """Data in partitions gives no leverage, so a factor with many levels is all there is to see."""
    least = max(_FEW_COVARIATES, (1 - TOO_SMALL) * fit.units.count)
    wide = [term for term, columns in fit.checked.terms.items() if len(columns) > least]
    if fit.cov_type not in ("HC0", "cluster") or not wide:
        return None
    return (
        f"{wide[0]!r} has many columns for {fit.units.count:,} rows or clusters. If a few of these "
        f"make up each of its levels, the intervals are too narrow. {_remedy(fit, None)}"
    )


def _remedy(fit: Examined, levels: Grouping | None) -> str:
    bootstrap = option("cov_type", "bootstrap")
    alone = "" if fit.strata is None else f", and leave out {_STRATA}"
    if levels is None:
        return (
            f"If these are the dummies of pairs or blocks, pass the pair or block as "
            f"{option('groups')}{alone}. Otherwise use {bootstrap}{alone}."
        )
    if is_nested(_units(fit), levels.codes):
        return f"Cluster on the levels with {option('groups', levels.name)}{alone}."
    factor = option("covariates", levels.name, python=f"C({levels.name})")
    return f"Make it a covariate, as {factor}, and use {bootstrap}{alone}."


def _controls(fit: Examined, least: float) -> list[tuple[Grouping | None, Any]]:
    """Orthonormal (n, ·) columns for each absorbed set, and (None) the constant and covariates."""
    basis, sets = fit.checked.basis, list[tuple[Grouping | None, Any]]()
    assert basis.rows is not None
    for levels in fit.checked.absorb:
        if levels.size > least and not is_nested(levels.codes, _units(fit)):
            from scipy import sparse

            roots = basis.rows[:, 0]
            entries = roots / np.sqrt(np.bincount(levels.codes, roots**2))[levels.codes]
            dummies = sparse.csr_array((entries, levels.codes, np.arange(basis.nobs + 1)))
            sets.append((levels, dummies))
    # The bootstrap fits the covariates again in each draw, and loses nothing to them.
    count = basis.split + fit.checked.system.exposure.start - 1
    least = least if fit.groups is not None else max(least, _FEW_COVARIATES)
    if fit.cov_type in ("HC0", "HC1", "cluster") and count > least:
        sets.append((None, basis.rows[:, : 1 + count] / np.sqrt(basis.nobs)))
    return sets


def _lost_share(fit: Examined, controls: Any) -> float:
    """The share of its variance that the worst placed coefficient loses to these controls.

    That is the clusters' leverage, averaged with their squared scores as weights. What a whole
    stratum would have added to the variance is no loss, as it is never counted.
    """
    from scipy import sparse

    rows, system, units = fit.checked.basis.rows, fit.checked.system, _units(fit)
    assert rows is not None
    residuals, factors = rows[:, -1], _stratum_factors(fit)
    parts = [(units, factors)] + ([] if fit.strata is None else [(fit.strata.codes, 1 - factors)])

    def totals(codes: Positions, values: Array) -> Any:
        return sparse.csc_array((values, codes, np.arange(len(codes) + 1))) @ controls

    shares = []
    for regressor in rows[:, -system.width :].T[system.exposure.start : system.outcomes.start]:
        lost = sum(
            np.bincount(codes, factor * regressor * residuals)
            @ (totals(codes, regressor) * totals(codes, residuals)).sum(axis=1)
            for codes, factor in parts
        )
        shares.append(lost / _sum_of_squares(units, regressor * residuals))
    return float(max(shares))


def _units(fit: Examined) -> Positions:
    return np.arange(fit.checked.basis.nobs) if fit.groups is None else fit.groups.codes


def _stratum_factors(fit: Examined) -> Array | float:
    """For each row, h/(h − 1) where its stratum has h rows or clusters."""
    if fit.strata is None:
        return 1.0
    sizes = fit.units.sampled
    return (sizes / np.maximum(sizes - 1, 1))[fit.strata.codes]


def _sum_of_squares(codes: Positions, values: Array) -> float:
    totals = np.bincount(codes, values)
    return max(float(totals @ totals), np.finfo(float).tiny)
