"""Warnings for the samples in which a fit's intervals may cover less often than they say."""

from __future__ import annotations

from typing import Any

import numpy as np

from bksens.data.rows import Grouping
from bksens.design.matrix import MANY_LEVELS, factors_of
from bksens.errors import BksensError, Message, named, option
from bksens.inference.bootstrap import ENOUGH_DRAWS, FEW_DRAWS, lost_draw_cautions
from bksens.inference.corrections import too_few_imputations
from bksens.inference.fit import Fit
from bksens.inference.multilevel import (
    blended_levels,
    covarying_slopes,
    few_random_slopes,
    skewed_between,
)
from bksens.linalg import Array, Positions
from bksens.regression.adjust import is_nested
from bksens.regression.checked import CheckedDesign

# Shares of the true variance. With 0.89 of it, a 95% interval from 30 clusters covers 93%.
USELESS, TOO_SMALL, TOO_LARGE = 0.2, 0.89, 1.5
# Fewer parameters than this for each row or cluster cannot lose that much.
_NEGLIGIBLE = 0.04
# A handful of covariates in a small sample is no blocked design.
_FEW_COVARIATES = 10
# Blocks of this many rows or clusters can be absorbed without clustering on them.
_LARGE_BLOCK = 20
_STRATA = named("strata")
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


def cautions_of(fit: Fit) -> tuple[Message, ...]:
    sampling, checked = fit.sampling, fit.checked
    groups, others, effective = sampling.groups, sampling.other_groups, sampling.effective_units
    lost = lost_draw_cautions(fit.replicates.dropped, fit.n_boot or 0, sampling.units)
    texts = (
        *(checked.learning.cautions() if checked.learning else ()),
        blended_levels(fit),
        covarying_slopes(fit),
        groups and _clusters(fit, groups, effective),
        others and _clusters(fit, others, others.size),
        _too_narrow(fit, effective) or (None if groups else _dependence_within_levels(checked)),
        _too_wide(fit),
        _rows(fit),
        _weights(fit),
        few_random_slopes(checked),
        skewed_between(fit),
        checked.family.caution(checked.design, checked.basis.width - 1),
        fit.why_not_natural and _on_the_predictor(fit.why_not_natural),
        *lost,
        _few_draws(fit),
        None if lost else _rare_rows(fit),
        _lone_strata(fit),
        *(fit.short_tail(fit.reference.tail(0.05)) if fit.interval == "percentile" else ()),
        *fit.replicates.cautions(checked),
        fit.n_imputations and too_few_imputations(fit.missing_share, fit.n_imputations),
    )
    return tuple(Message(text) for text in texts if text)


def _on_the_predictor(reason: str) -> str:
    return (
        f"These are effects on the mean of the linear predictor, and not natural effects, because "
        f"{reason}. Their exponentials are no ratios of odds, risks or hazards. A model with fewer "
        f"mediators, or with parallel ones, has natural effects."
    )


def _too_narrow(fit: Fit, effective_units: float) -> str | None:
    """The caution for levels or covariates that shrink the residuals. Refuses the worst cases.

    A level's mean is fitted to its own clusters, which shrinks their residuals. With h clusters to
    a level the variance comes out at (h − 1)/h of the truth, and at (h − 2)/(h − 1) if the levels
    are the strata too. Leverage measures that loss for any mix of levels, dummies and sizes.
    """
    # Normal theory counts every parameter, and a jackknife fits them again without each unit.
    if fit.kind.method in ("normal theory", "jackknife"):
        return None
    if fit.checked.basis.rows is None:
        return _may_be_blocks(fit)
    sets = _controls(fit, _NEGLIGIBLE * effective_units)
    losses = [_lost_share(fit, columns) for _, columns in sets]
    kept = (1 - sum(losses)) * _correction(fit)
    if not sets or kept >= TOO_SMALL:
        return None
    levels = sets[int(np.argmax(losses))][0]
    units = "rows" if fit.sampling.groups is None else "clusters"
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


def _too_wide(fit: Fit) -> str | None:
    """The caution for strata within which the exposure was balanced, but the draws are not."""
    rows, strata = fit.checked.basis.rows, fit.sampling.strata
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
            small = fit.sampling.units.count < _LARGE_BLOCK * strata.size
            return (
                f"The exposure is balanced within the strata of {strata.name!r}, as in a blocked "
                f"trial. The standard errors count the differences between the strata as noise, so "
                f"the intervals are too wide. If these are the trial's pairs or blocks, pass "
                f"{option('absorb', strata.name)}"
                + (
                    f" and {option('groups', strata.name)}, and leave out {_STRATA}"
                    if small
                    else ""
                )
                + "."
            )
    return None


def _may_be_blocks(fit: Fit) -> str | None:
    """Leverage cannot be computed in partitions, so warn of any factor with many levels."""
    least = max(_FEW_COVARIATES, (1 - TOO_SMALL) * fit.sampling.units.count)
    wide = [term for term, columns in fit.checked.terms.items() if len(columns) > least]
    # A factor of n/df on rows that are not clustered already allows for the dummies.
    is_corrected = fit.sampling.groups is None and _correction(fit) > 1
    if fit.kind.method != "sandwich" or is_corrected or not wide:
        return None
    return (
        f"{wide[0]!r} has many columns for {fit.sampling.units.count:,} rows or clusters. If a few "
        f"of these make up each of its levels, the intervals are too narrow. {_remedy(fit, None)}"
    )


def _remedy(fit: Fit, levels: Grouping | None) -> str:
    bootstrap = option("cov_type", "bootstrap")
    alone = "" if fit.sampling.strata is None else f", and leave out {_STRATA}"
    if levels is None:
        return (
            f"If these are the dummies of pairs or blocks, pass the pair or block as "
            f"{option('groups')}{alone}. Otherwise use {bootstrap}{alone}."
        )
    if is_nested(_units(fit), levels.codes):
        return f"Cluster on the levels with {option('groups', levels.name)}{alone}."
    factor = option("covariates", levels.name, python=f"C({levels.name})")
    return f"Make it a covariate, as {factor}, and use {bootstrap}{alone}."


def _controls(fit: Fit, least: float) -> list[tuple[Grouping | None, Any]]:
    """Orthonormal (n, ·) columns for each absorbed set, and (None) the constant and covariates."""
    basis, sets = fit.checked.basis, list[tuple[Grouping | None, Any]]()
    assert basis.rows is not None
    for levels in fit.checked.design.absorb:
        if levels.size > least and not is_nested(levels.codes, _units(fit)):
            from scipy import sparse

            roots = basis.rows[:, 0]
            entries = roots / np.sqrt(np.bincount(levels.codes, roots**2))[levels.codes]
            dummies = sparse.csr_array((entries, levels.codes, np.arange(basis.nobs + 1)))
            sets.append((levels, dummies))
    # The bootstrap fits the covariates again in each draw, and loses nothing to them.
    count = basis.split + fit.checked.system.exposure.start - 1
    least = least if fit.sampling.groups is not None else max(least, _FEW_COVARIATES)
    if fit.kind.method == "sandwich" and count > least:
        sets.append((None, basis.rows[:, : 1 + count] / np.sqrt(basis.nobs)))
    return sets


def _lost_share(fit: Fit, controls: Any) -> float:
    """The largest share of a coefficient's variance that fitting these controls takes away.

    That is the clusters' leverage, averaged with their squared scores as weights. What a whole
    stratum would have added to the variance is no loss, as it is never counted.
    """
    from scipy import sparse

    rows, system, units = fit.checked.basis.rows, fit.checked.system, _units(fit)
    assert rows is not None
    residuals, factors = rows[:, -1], _stratum_factors(fit)
    parts = [(units, factors)] + (
        [] if fit.sampling.strata is None else [(fit.sampling.strata.codes, 1 - factors)]
    )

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


def _correction(fit: Fit) -> float:
    return fit.kind.factor(fit.sampling, fit.sampling.df_resid(fit.checked.system.completed))


def _units(fit: Fit) -> Positions:
    return (
        np.arange(fit.checked.basis.nobs)
        if fit.sampling.groups is None
        else fit.sampling.groups.codes
    )


def _stratum_factors(fit: Fit) -> Array | float:
    """For each row, h/(h − 1) where its stratum has h rows or clusters."""
    if fit.sampling.strata is None:
        return 1.0
    sizes = fit.sampling.units.sampled
    return (sizes / np.maximum(sizes - 1, 1))[fit.sampling.strata.codes]


def _sum_of_squares(codes: Positions, values: Array) -> float:
    totals = np.bincount(codes, values)
    return max(float(totals @ totals), np.finfo(float).tiny)


def _dependence_within_levels(checked: CheckedDesign) -> str | None:
    """The caution for errors that take the rows of a fixed effect's level as independent.

    In a level, let s be the rows' scores for a slope, and h their leverages. If the rows are
    independent, (Σs)² / Σ(s² / (1 − h)) has a mean of about 1. Its mean over the levels, weighted
    by the denominators, is the factor by which clustering would raise the variance. The plain mean
    is tested too, since in it the untreated units of a panel are evidence as well.
    """
    rows, system = checked.basis.rows, checked.system
    if rows is None:
        return None
    sets = [
        *checked.design.absorb,
        *(f for f, _ in factors_of(checked.rows("cautions"), MANY_LEVELS)),
    ]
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
        by_slope = [_factors(columns[i] * columns[j], left, levels.codes) for i, j in slopes]
        plain, weighted = zip(*by_slope, strict=True)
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
    informative = (expected > _NOTHING * expected.sum()) & (np.bincount(codes) > 2)
    sums, expected, fourth = sums[informative], expected[informative], fourth[informative]
    # Each ratio's variance, were the signs of the scores random.
    ratios, variances = sums**2 / expected, 2 * (1 - fourth / expected**2)
    return _mean(ratios, variances, np.ones(len(sums))), _mean(ratios, variances, expected)


def _mean(ratios: Array, variances: Array, weights: Array) -> _Mean:
    shares = weights / weights.sum()
    return float(shares @ ratios), float(shares**2 @ variances)


def _effective_clusters(fit: Fit, groups: Grouping | None) -> dict[int, float]:
    """How many equal rows or clusters would carry each column's variation, given the others.

    The columns are the System's that hold the exposure or a product: an arm or a moderator's level
    may be rare though the exposure as a whole is not.
    """
    basis, system, counts = fit.checked.basis, fit.checked.system, dict[int, float]()
    if basis.rows is None:
        return counts
    for block, skipped in ((system.exposure, 0), (system.mediators, system.n_mediators)):
        columns = range(block.start + skipped, block.stop)
        directions = np.linalg.inv(basis.target_factor[block, block]).T[skipped:]
        for column, direction in zip(columns, directions, strict=True):
            by_row = (basis.rows[:, basis.split :][:, block] @ direction) ** 2
            shares = by_row if groups is None else np.bincount(groups.codes, by_row)
            counts[column] = float(shares.sum() ** 2 / (shares @ shares))
    return counts


def _label(fit: Fit, column: int) -> str:
    return fit.checked.names.system_columns[fit.checked.system_columns[column]]


def _holds_a_dummy(fit: Fit, column: int) -> bool:
    """A product of two continuous variables has long tails, which is no sign of a small group."""
    position = fit.checked.system_columns[column] - fit.checked.design.system.width
    values = fit.checked.rows("cautions").matrix[:, position]
    return bool((values == 0).any() or len(np.unique(values)) == 2)


def _clusters(fit: Fit, groups: Grouping, effective: float) -> str | None:
    advice, jackknifed = "Read them as optimistic.", fit.kind.method == "jackknife"
    if not (jackknifed or fit.sampling.strata or fit.sampling.other_groups):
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
        f"In effect only {effective_counts[column]:.1f} of the {groups.size} clusters in "
        f"{groups.name!r} carry the variation of {_label(fit, column)!r}, as when one arm has few "
        f"clusters. Intervals then tend to be too narrow. {advice}"
    )


def _rare_rows(fit: Fit) -> str | None:
    """Only dummies count: a few rows carry a spline's or a power's column in any sample."""
    if fit.sampling.groups or fit.sampling.strata or fit.kind.method == "normal theory":
        return None
    checked, left_out = fit.checked, fit.kind.method == "jackknife"
    for column, count in _effective_clusters(fit, None).items():
        position = checked.system_columns[column] - checked.design.system.width
        if count >= (FEW_LEFT_OUT if left_out else FEW_EFFECTIVE):
            continue
        if len(np.unique(checked.rows("cautions").matrix[:, position])) == 2:
            return (
                f"In effect only {count:.1f} of the {checked.nobs} rows carry the variation of "
                f"{_label(fit, column)!r}, as when one arm is very small. Intervals then tend to "
                f"be too narrow. Read them as optimistic."
                + (
                    f" Those of {option('cov_type', 'HC3')} miss less often."
                    if not left_out
                    else ""
                )
            )
    return None


def _rows(fit: Fit) -> str | None:
    basis = fit.checked.basis
    n_columns = basis.width - len(fit.checked.names.outcomes)
    if fit.kind.method != "bootstrap" or basis.nobs >= max(
        FEW_ROWS, FEW_ROWS_PER_COLUMN * n_columns
    ):
        return None
    return (
        f"The sample is small for the bootstrap: {basis.nobs} rows for {n_columns} coefficients. "
        f"Its standard errors can be far off. Compare {option('cov_type', 'nonrobust')} with "
        f"{option('use_t', True)}."
    )


def _weights(fit: Fit) -> str | None:
    rows = fit.checked.basis.rows
    if (
        rows is None
        or fit.sampling.groups is not None
        or fit.kind.method in ("jackknife", "normal theory")
    ):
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


def _few_draws(fit: Fit) -> str | None:
    n_draws = fit.replicates.n_draws
    if n_draws is None or n_draws >= FEW_DRAWS:
        return None
    return (
        f"With only {n_draws} bootstrap draws, the standard errors are uncertain by about "
        f"{(2 * n_draws - 2) ** -0.5:.0%} of themselves. Make at least {ENOUGH_DRAWS}, "
        f"as with {option('n_boot', 1000)}."
    )


def _lone_strata(fit: Fit) -> str | None:
    strata, lone = fit.sampling.strata, int((fit.sampling.units.sampled == 1).sum())
    if strata is None or not lone:
        return None
    return (
        f"{lone} of the {strata.size} strata of {strata.name!r} have one row or cluster, "
        f"which adds nothing to the standard errors. If the table was filtered to a "
        f"subpopulation, give from_formula the whole table and {option('subset')}. Otherwise merge "
        f"each with a similar stratum."
    )
