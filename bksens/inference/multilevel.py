"""Warnings about multilevel data: for fits that need a level, and for small studies at one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bksens import combinations
from bksens.data.rows import Grouping, Level
from bksens.effects.estimand import Component, Estimand, Summand
from bksens.effects.estimator import Estimator
from bksens.effects.moments import Moments, Replication
from bksens.errors import BksensError, named, option, suppressed
from bksens.inference.corrections import main_effects
from bksens.inference.fit import Fit, Reference
from bksens.linalg import NO_VARIANCE, Array, Positions, dot, norm
from bksens.regression.adjust import is_nested
from bksens.regression.checked import CheckedDesign, check_design
from bksens.regression.clusters import (
    FEWEST_CLUSTERS,
    cluster_totals,
    varies_by_cluster,
)
from bksens.regression.within import why_no_random_slopes

# The level of each warning's tests, taken together.
_FALSE_ALARMS = 0.01
# The thresholds are where the coverage study's limits begin to miss more than 5% of the time.
FEW_SLOPES, FEW_ROWS_FOR_SLOPES, SKEWED = 100, 900, 0.3


def _is_linear_mediation(checked: CheckedDesign) -> bool:
    has_rows = checked.basis.rows is not None
    return has_rows and bool(checked.names.mediators) and checked.family.link is None


def _t_values(estimates: Sequence[Array], variances: Sequence[Array]) -> Array:
    """From each imputation's, by Rubin's rules."""
    count, variance = len(estimates), np.mean(variances, axis=0)
    if count > 1:
        variance = variance + (1 + 1 / count) * np.var(estimates, axis=0, ddof=1)
    return np.asarray(
        np.mean(estimates, axis=0) / np.sqrt(np.where(variance > 0, variance, np.inf))
    )


def blended_levels(fit: Fit) -> str | None:
    """For an exposure of whole clusters, where a mediator's slope differs between the levels."""
    checked, design = fit.checked, fit.checked.design
    # Measurement error flattens the slope within clusters more than that between them.
    if not _is_linear_mediation(checked) or design.level or design.reliability:
        return None
    exposure = design.matrix[:, len(checked.names.columns)]
    tables = checked.imputations or [checked]
    for groups in fit.sampling.clusters:
        if varies_by_cluster(exposure, groups.codes).any():
            continue
        within, between, variances, df = zip(*(_two_slopes(t, groups) for t in tables), strict=True)
        t = np.abs(_t_values(list(np.subtract(within, between)), variances))
        tested = np.flatnonzero(np.min(df, axis=0) >= FEWEST_CLUSTERS).tolist()
        alpha = _FALSE_ALARMS / len(fit.sampling.clusters) / max(len(tested), 1)
        if clear := [j for j in tested if t[j] > Reference(df[0][j]).critical(alpha)]:
            return _blend(fit, groups, max(clear, key=t.__getitem__), within, between)
    return None


def _two_slopes(checked: CheckedDesign, groups: Grouping) -> tuple[Array, Array, Array, Array]:
    """The outcome's slopes on the mediators' block, within the clusters and on their means.

    Then the variances of their differences, and the degrees of freedom of those.
    """
    basis, codes, count = checked.basis, groups.codes, checked.system.sizes[2]
    assert basis.rows is not None
    # The mediators as they are, so that one which is constant in clusters has no deviations.
    turn, spreads = np.eye(basis.width), norm(basis.factor[-1 - count :])
    turn[-1 - count :] = basis.factor[-1 - count :] / spreads[:, None]
    rows, roots = basis.rows @ turn.T, basis.rows[:, :1]
    means = cluster_totals(rows * roots, codes) / cluster_totals(roots**2, codes)
    rows -= roots * means[codes]

    within, by_row, residuals, _ = _least_squares(rows, count)
    between, by_cluster, errors, leverages = _least_squares(means, count)
    influence = cluster_totals(by_row * residuals[:, None], codes)
    influence -= by_cluster * (errors / np.maximum(1 - leverages, 1e-6))[:, None]
    shares = cluster_totals(by_row**2, codes)
    effective = shares.sum(axis=0) ** 2 / np.maximum(dot(shares.T, shares.T), 1e-300)
    df = np.minimum(effective - 1, len(means) - leverages.sum()) * by_cluster.any(axis=0)
    units = spreads[-1] / spreads[:-1]
    return units * within, units * between, units**2 * dot(influence.T, influence.T), df


def _least_squares(rows: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The last column on the others, which may be collinear.

    Returns the last ``count`` slopes, the rows' weights in them (0 where one is not identified),
    the residuals and the leverages.
    """
    x, y = rows[:, :-1], rows[:, -1]
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    kept = values > NO_VARIANCE
    whiten = vectors[:, kept] / np.sqrt(len(x) * values[kept])
    axes = x @ whiten
    identified = norm(vectors[-count:, ~kept]) < 1e-6
    weights = axes @ whiten[-count:].T * identified
    return y @ weights, weights, y - axes @ (y @ axes), dot(axes, axes)


def _blend(
    fit: Fit, groups: Grouping, column: int, within: Sequence[Array], between: Sequence[Array]
) -> str:
    checked, tables = fit.checked, fit.checked.imputations or [fit.checked]

    def averaged(models: Sequence[CheckedDesign], slopes: Sequence[Array | None]) -> Array:
        pairs = zip(models, slopes, strict=True)
        return np.asarray(np.mean([_indirect(*pair, column) for pair in pairs], axis=0))

    inside, means = averaged(tables, within), ""
    try:
        across = averaged([_between(each, groups) for each in tables], [None] * len(tables))
    except BksensError:
        across, means = averaged(tables, between), ", on their observed means"
    name = checked.names.system_columns[checked.design.system.mediators.start + column]
    blend = fit.completed.summarised(main_effects(checked, ["indirect"])[0])[0]
    return (
        f"The outcome's slope on {name!r} is {inside[0]:.2g} within the clusters of "
        f"{groups.name!r}, and {across[0]:.2g} between them{means}. These give indirect effects of "
        f"{inside[1]:.2g} and {across[1]:.2g}, and this fit's {blend:.2g} is a blend of the two. "
        f"The exposure is constant in each cluster, so its effects are those between them. For "
        f"these, pass {option('between', groups.name)}."
    )


def _between(checked: CheckedDesign, groups: Grouping) -> CheckedDesign:
    design, features = checked.design, {**checked.design.spec.features, "between": named("between")}
    combinations.refuse(features)
    spec, level = replace(design.spec, features=features), Level("between", groups, None)
    with suppressed():
        return check_design(replace(design, spec=spec, level=level), progress=False)


def _indirect(checked: CheckedDesign, slopes: Array | None, column: int) -> tuple[float, float]:
    """One of the outcome's slopes and the indirect effect, with any other ``slopes`` put in."""
    basis, system, block = checked.basis, checked.system.completed, checked.system.mediators
    factor, means = basis.target_factor.copy(), basis.marginals.means
    assert means is not None
    if slopes is not None:
        factor[-1, block] = slopes @ factor[block, block]
    estimator = Estimator(system, Moments(factor[None], Replication.of(0, 1.0), means[None]))
    own = estimator.coefficients(system.outcome_regressions[0])[0, block.start + column]
    return own, estimator.replicates(main_effects(checked, ["indirect"])[0])[0]


def covarying_slopes(fit: Fit) -> str | None:
    """For fixed effects whose levels' two slopes vary together."""
    checked, design, groups = fit.checked, fit.checked.design, fit.sampling.groups
    if not _is_linear_mediation(checked) or "random slopes" in design.spec.features:
        return None
    sets = [each for each in design.absorb if not groups or is_nested(each.codes, groups.codes)]
    if not sets or why_no_random_slopes(design.system, design.names):
        return None
    n_mediators = checked.system.n_mediators
    critical = Reference(None).critical(
        _FALSE_ALARMS / len(sets) / (n_mediators + (n_mediators > 1))
    )
    for levels in sets:
        homes = np.arange(levels.size)
        if groups is not None:
            homes[levels.codes] = groups.codes
        parts = [_covariance_terms(each, levels.codes) for each in checked.imputations or [checked]]
        # The last column is the sum over the mediators.
        parts = [cluster_totals(np.column_stack([each, each.sum(axis=1)]), homes) for each in parts]
        estimates = [each.sum(axis=0) for each in parts]
        t = np.abs(_t_values(estimates, [dot(each.T, each.T) for each in parts]))
        if t.max() > critical:
            worst = int(t[:-1].argmax()) if n_mediators == 1 or t[-1] <= critical else n_mediators
            return _hidden(checked, levels, worst, float(np.mean(estimates, axis=0)[worst]))
    return None


def _covariance_terms(checked: CheckedDesign, codes: Positions) -> Array:
    """(levels, p): each level's term in the slopes' covariance, from the common slopes' residuals.

    The formula is that of `regression.within`. Without a covariance, the terms have mean 0.
    """
    rows, factor, p = checked.basis.rows, checked.basis.factor, checked.system.n_mediators
    assert rows is not None
    a, v = rows @ factor[-2 - p], rows[:, -1] * factor[-1, -1]
    spreads = norm(factor[-1 - p : -1, -1 - p : -1])
    u = rows[:, -1 - p : -1] @ factor[-1 - p : -1, -1 - p : -1].T / spreads
    s, sizes = np.bincount(codes, a**2), np.bincount(codes)
    weights = (sizes > 2) * (s > NO_VARIANCE * s.mean()) / sizes**2
    g, g_v = cluster_totals(u * a[:, None], codes), np.bincount(codes, a * v)
    forms = cluster_totals(u * v[:, None], codes) - g * (g_v / np.where(weights, s, 1))[:, None]
    left = (u.T * (weights * s)[codes]) @ u - (g.T * weights) @ g
    return np.asarray(forms @ np.linalg.pinv(left, hermitian=True) * g * weights[:, None])


def _hidden(checked: CheckedDesign, levels: Grouping, mediator: int, covariance: float) -> str:
    columns = checked.names.system_columns[checked.design.system.mediators]
    subject = repr(columns[mediator]) if mediator < len(columns) else "the mediators"
    remedy = f"pass {option('within', levels.name)} in place of {named('absorb')}"
    if checked.design.level is not None:
        remedy = f"leave out {option('random_slopes', False)}"
    if checked.design.absorb[1:]:
        remedy += f", and make the other sets covariates with {option('factors', python='C()')}"
    return (
        f"The slopes into and out of {subject} vary together over the levels of {levels.name!r}, "
        f"with a covariance of about {covariance:.2g}. That is part of the mean indirect effect, "
        f"but common slopes count it as direct. To give each level its own slopes, {remedy}."
    )


def few_random_slopes(checked: CheckedDesign) -> str | None:
    if checked.clusters is None or "random slopes" not in checked.design.spec.features:
        return None
    count = checked.clusters.n_varying
    if count >= FEW_SLOPES and checked.nobs >= FEW_ROWS_FOR_SLOPES:
        return None
    return (
        f"With only {count} clusters' slopes and {checked.nobs:,} rows, the error of the slopes' "
        f"covariance is skewed. If they do vary together, the indirect effect's limit on the side "
        f"of that covariance misses about 6% of the time, and not 2.5%. Read it as optimistic."
    )


def skewed_between(fit: Fit) -> str | None:
    """A product of independent estimates a and b has the third cumulant 6ab var(a) var(b)."""
    if fit.interval != "wald" or "between" not in fit.checked.design.spec.features:
        return None
    summarised = fit.completed.summarised
    for indirect in main_effects(fit.checked, ["indirect"]):
        (term,), cumulant = indirect.terms, 0.0
        for j in range(fit.checked.system.n_mediators):
            parts = (Summand(1.0, Component(kind, ((j,),)), term.comparison) for kind in "ab")
            a, b = (summarised(Estimand((each,))) for each in parts)
            cumulant += 6 * a[0] * b[0] * float(norm(a[1:]) * norm(b[1:])) ** 2
        if abs(cumulant) > SKEWED * norm(summarised(indirect)[1:]) ** 3:
            return (
                f"Between these clusters the indirect effect's estimate is skewed, so its Wald "
                f"limit further from 0 can miss 5% to 9% of the time, and not 2.5%. Use "
                f"{option('interval', 'percentile')} with the bootstrap."
            )
    return None
