"""Warnings for the samples in which a fit's intervals may cover less often than they say."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from bksens.data.rows import Grouping
from bksens.design.matrix import MANY_LEVELS, factors_of
from bksens.errors import BksensError, Message, option
from bksens.inference import bootstrap
from bksens.limits import MAX_DRAWS
from bksens.linalg import Array, Positions
from bksens.regression.adjust import is_nested
from bksens.regression.checked import CheckedDesign
from bksens.regression.units import Units

# Shares of the true variance. With 0.89 of it, a 95% interval from 30 clusters covers 93%.
USELESS, TOO_SMALL, TOO_LARGE = 0.2, 0.89, 1.5
# Fewer parameters than this for each row or cluster cannot lose that much.
_NEGLIGIBLE = 0.04
# A handful of covariates in a small sample is no blocked design.
_FEW_COVARIATES = 10
# Blocks of this many rows or clusters can be absorbed without clustering on them.
_LARGE_BLOCK = 20
_STRATA = option("strata", python="strata")
# The level of each of the three kinds of test, and the least factor worth one.
_FALSE_ALARMS, _LEAST_FACTOR = 0.01, 1.2
# A level with less than this share of the squared scores holds only rounding error.
_NOTHING = 1e-18
# A factor, and its variance where the rows are independent.
_Mean = tuple[float, float]
# The thresholds are where the coverage study's limits begin to miss more than 5% of the time.
FEW_CLUSTERS, FEW_EFFECTIVE, FEW_LEFT_OUT = 30, 10, 5
FEW_ROWS, FEW_ROWS_PER_COLUMN = 30, 2.5
FEW_WEIGHTED_ROWS, UNEVEN_WEIGHTS = 200, 1.2
FEW_EVENTS_PER_COLUMN = 8
# A percentile with fewer draws beyond it changes too much from seed to seed.
FEW_IN_TAIL = 10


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


def within_levels(checked: CheckedDesign) -> str | None:
    rows, system = checked.basis.rows, checked.system
    if rows is None:
        return None
    sets = [*checked.absorb, *(f for f, _ in factors_of(checked.rows("cautions"), MANY_LEVELS))]
    if not sets:
        return None
    from scipy.special import chdtrc

    columns, first = rows[:, -system.width :].T, system.exposure.start
    targets = [each.target for each in system.regressions]
    slopes = [(first, target) for target in targets]
    slopes += [(j, targets[-1]) for j in range(first + 1, system.outcomes.start)]
    worst: tuple[float, Grouping | None] = (_LEAST_FACTOR, None)
    for levels in sets:
        weights = rows[:, 0] ** 2
        left = 1 - weights / np.bincount(levels.codes, weights)[levels.codes]
        found = [_factors(columns[i] * columns[j], left, levels.codes) for i, j in slopes]
        plain, weighted = zip(*found, strict=True)
        # The columns are orthogonal, so the slopes' evidence adds up.
        factors, variances = np.transpose(plain)
        pooled = _mean(factors, variances, np.ones(len(slopes)))
        tests = [(pooled, 1), *((each, len(slopes)) for each in plain + weighted)]
        for (factor, variance), n_tests in tests:
            df = 2 / max(variance, 1e-12)
            chance = chdtrc(df, df * factor) * len(sets) * n_tests
            if factor > worst[0] and chance < _FALSE_ALARMS:
                worst = (factor, levels)
    if worst[1] is None:
        return None
    return (
        f"The residuals are correlated within the levels of {worst[1].name!r}, but the standard "
        f"errors treat rows as independent, so the intervals may be too narrow. Pass "
        f"{option('groups', worst[1].name)} to cluster on them."
    )


def _factors(scores: Array, left: Array, codes: Positions) -> tuple[_Mean, _Mean]:
    """The plain and the weighted mean. ``left`` is 1 − h."""
    squares = scores**2 / np.maximum(left, 1e-6)
    sums, expected, fourth = (np.bincount(codes, each) for each in (scores, squares, squares**2))
    # Two demeaned rows mirror each other, whatever their dependence.
    telling = (expected > _NOTHING * expected.sum()) & (np.bincount(codes) > 2)
    sums, expected, fourth = sums[telling], expected[telling], fourth[telling]
    # Each ratio's variance, were the signs of the scores random.
    ratios, variances = sums**2 / expected, 2 * (1 - fourth / expected**2)
    return _mean(ratios, variances, np.ones(len(sums))), _mean(ratios, variances, expected)


def _mean(ratios: Array, variances: Array, weights: Array) -> _Mean:
    shares = weights / weights.sum()
    return float(shares @ ratios), float(shares**2 @ variances)


def messages(fit: Examined, effective: float) -> list[str]:
    """``effective`` is how many equal rows or clusters would carry the exposure's variation."""
    made = (fit.n_draws or 0) + sum(fit.dropped.values())
    lost = bootstrap.cautions(fit.dropped, made, fit.units)
    found = (
        fit.groups and _clusters(fit, fit.groups, effective),
        fit.other_groups and _clusters(fit, fit.other_groups, fit.other_groups.size),
        too_narrow(fit, effective) or _unclustered(fit),
        too_wide(fit),
        _rows(fit),
        _weights(fit),
        _events(fit),
        *lost,
        _few_draws(fit),
        None if lost else _rare_rows(fit),
        _lone_strata(fit),
    )
    return [Message(text) for text in found if text]


def _effective_clusters(fit: Examined, groups: Grouping | None) -> dict[int, float]:
    """How many equal rows or clusters would carry each column's variation, given the others.

    The columns are the System's that hold the exposure or a product: an arm or a moderator's level
    may be rare though the exposure as a whole is not.
    """
    basis, system, found = fit.checked.basis, fit.checked.system, dict[int, float]()
    if basis.rows is None:
        return found
    for block, skipped in ((system.exposure, 0), (system.mediators, system.n_mediators)):
        columns = range(block.start + skipped, block.stop)
        directions = np.linalg.inv(basis.target_factor[block, block]).T[skipped:]
        for column, direction in zip(columns, directions, strict=True):
            by_row = (basis.rows[:, basis.split :][:, block] @ direction) ** 2
            shares = by_row if groups is None else np.bincount(groups.codes, by_row)
            found[column] = float(shares.sum() ** 2 / (shares @ shares))
    return found


def _label(fit: Examined, column: int) -> str:
    return fit.checked.names.system_columns[fit.checked.system_columns[column]]


def _holds_a_dummy(fit: Examined, column: int) -> bool:
    """A product of two measurements has long tails in any sample, and marks no small group."""
    position = fit.checked.system_columns[column] - fit.checked.design.system.width
    values = fit.checked.rows("cautions").matrix[:, position]
    return bool((values == 0).any() or len(np.unique(values)) == 2)


def _clusters(fit: Examined, groups: Grouping, effective: float) -> str | None:
    advice, jackknifed = "Read them as optimistic.", fit.cov_type == "jackknife"
    if not (jackknifed or fit.strata or fit.other_groups):
        advice += f" Those of {option('cov_type', 'jackknife')} miss less often."
    if groups.size < FEW_CLUSTERS and not jackknifed:
        return (
            f"There are only {groups.size} clusters in {groups.name!r}. With fewer than "
            f"{FEW_CLUSTERS}, intervals tend to be too narrow. {advice}"
        )
    first = fit.checked.system.exposure.start
    effective_counts = _effective_clusters(fit, groups) or {first: effective}
    effective_counts = {
        column: count
        for column, count in effective_counts.items()
        if column == first or (count < FEW_EFFECTIVE and _holds_a_dummy(fit, column))
    }
    column = min(effective_counts, key=effective_counts.__getitem__)
    if effective_counts[column] >= (FEW_LEFT_OUT if jackknifed else FEW_EFFECTIVE):
        return None
    return (
        f"In effect only {effective_counts[column]:.1f} of the {groups.size} clusters in {groups.name!r} "
        f"carry the variation of {_label(fit, column)!r}, as when one arm has few clusters. "
        f"Intervals then tend to be too narrow. {advice}"
    )


def _rare_rows(fit: Examined) -> str | None:
    """Only dummies count: a few rows carry a spline's or a power's column in any sample."""
    if fit.groups or fit.strata or fit.cov_type == "nonrobust":
        return None
    checked, left_out = fit.checked, fit.cov_type == "HC3"
    for column, count in _effective_clusters(fit, None).items():
        position = checked.system_columns[column] - checked.design.system.width
        if count >= (FEW_LEFT_OUT if left_out else FEW_EFFECTIVE):
            continue
        if len(np.unique(checked.rows("cautions").matrix[:, position])) == 2:
            return (
                f"In effect only {count:.1f} of the {checked.nobs} rows carry the variation of "
                f"{_label(fit, column)!r}, as when one arm is very small. Intervals then tend to "
                f"be too narrow. Read them as optimistic."
                + f" Those of {option('cov_type', 'HC3')} miss less often."
                * (not left_out)
            )
    return None


def _unclustered(fit: Examined) -> str | None:
    return None if fit.groups else within_levels(fit.checked)


def _rows(fit: Examined) -> str | None:
    basis = fit.checked.basis
    n_columns = basis.width - len(fit.checked.names.outcomes)
    if fit.cov_type != "bootstrap" or basis.nobs >= max(FEW_ROWS, FEW_ROWS_PER_COLUMN * n_columns):
        return None
    return (
        f"The sample is small for the bootstrap: {basis.nobs} rows for {n_columns} coefficients. "
        f"Its standard errors can be far off. Compare {option('cov_type', 'nonrobust')} with "
        f"{option('use_t', True)}."
    )


def _weights(fit: Examined) -> str | None:
    rows = fit.checked.basis.rows
    if rows is None or fit.groups is not None or fit.cov_type in ("HC3", "nonrobust"):
        return None
    # Kish's design effect. The first column holds the roots of weights that have mean 1.
    spread = np.mean(rows[:, 0] ** 4)
    if spread < UNEVEN_WEIGHTS or len(rows) / spread >= FEW_WEIGHTED_ROWS:
        return None
    return (
        f"With their uneven weights, the {len(rows)} rows count for only {len(rows) / spread:.0f}, "
        f"and intervals tend to be too narrow. Use {option('cov_type', 'HC3')} with "
        f"{option('interval', 'percentile')}."
    )


def _events(fit: Examined) -> str | None:
    checked, link = fit.checked, fit.checked.design.link
    if link is None:
        return None
    ones = int(checked.rows(option("link", link)).matrix[:, -1].sum())
    events, n_columns = min(ones, checked.nobs - ones), checked.basis.width - 1
    if events >= FEW_EVENTS_PER_COLUMN * n_columns:
        return None
    return (
        f"The rarer value of {checked.names.outcomes[0]!r} occurs in only {events} rows, for "
        f"{n_columns} coefficients. With fewer than {FEW_EVENTS_PER_COLUMN} for each, {link} "
        f"estimates lean away from 0, and so do their limits. Take terms out if you can. The "
        f"intervals that miss least are those of {option('cov_type', 'bootstrap')} with "
        f"{option('interval', 'wald')}."
    )


def _few_draws(fit: Examined) -> str | None:
    if fit.n_draws is None or fit.n_draws >= bootstrap.FEW:
        return None
    return (
        f"With only {fit.n_draws} bootstrap draws, the standard errors are uncertain by about "
        f"{(2 * fit.n_draws - 2) ** -0.5:.0%} of themselves. Make at least {bootstrap.ENOUGH}, "
        f"as with {option('n_boot', 1000)}."
    )


def short_tail(tail: float, n_draws: int) -> Message | None:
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


def _lone_strata(fit: Examined) -> str | None:
    lone = int((fit.units.sampled == 1).sum())
    if fit.strata is None or not lone:
        return None
    return (
        f"{lone} of the {fit.strata.size} strata of {fit.strata.name!r} have one row or cluster, "
        f"which adds nothing to the standard errors. If the table was filtered to a "
        f"subpopulation, give from_formula the whole table and {option('subset')}. Otherwise merge "
        f"each with a similar stratum."
    )
