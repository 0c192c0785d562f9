"""A fit's kind of standard error, for one of its statsmodels regressions.

statsmodels lacks strata and the jackknife, knows nothing of absorbed levels, and its clustered sums
lose digits. So the covariances are computed here.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bksens.data.rows import crossed
from bksens.design.matrix import Design
from bksens.effects.system import Regression
from bksens.errors import BksensError, InferenceWarning, warn
from bksens.inference.fit import Fit
from bksens.inference.sampling import named
from bksens.interop.formula_fits import Pieces, Specification
from bksens.linalg import Array, Positions

# A row or cluster with a dummy of its own has a leverage of 1, and residuals of 0 to go with it.
_RIDGE = 1e-11
_DESCRIPTIONS = {
    "cluster": "Standard Errors are robust to cluster correlation (cluster)",
    "jackknife": "Standard Errors are from the cluster jackknife",
}


def adopt(fit: Fit, wrapped: Any, pieces: Pieces, binary: bool) -> None:
    """Give fresh results the fit's kind of standard error. The bootstrap's is the sandwich."""
    results, kind = wrapped._results, fit.cov_type
    results.use_t = fit.reference.df is not None
    if kind == "nonrobust":
        return
    results.cov_type = kind = kind if kind != "bootstrap" else "cluster" if fit.groups else "HC1"
    robust = f"Standard Errors are heteroscedasticity robust ({kind})"
    results.cov_kwds = {"use_t": results.use_t, "description": _DESCRIPTIONS.get(kind, robust)}
    nobs, scores = len(pieces.residuals), pieces.solver * pieces.residuals
    if kind == "cluster":
        # Levels that nest in the clusters cost no degrees of freedom here.
        df = results.df_resid + fit.checked.n_absorbed - fit.n_absorbed
        covariance = _clustered(fit, scores) * (nobs - 1) / df
    elif kind in ("HC3", "jackknife"):
        changes: Array = pieces.solver * _left_out(fit, pieces.regressors, pieces.residuals)
        changes = changes if fit.groups is None else _totals(changes, fit.groups.codes)
        covariance = changes @ changes.T * fit.correction
    else:
        corrected = kind == "HC1" and not binary  # as in statsmodels
        covariance = scores @ scores.T * (nobs / results.df_resid if corrected else 1)
    results.cov_params_default = covariance
    if fit.groups is not None:
        results.cov_kwds["groups"], results.n_groups = fit.groups.codes, fit.groups.size
        stated = fit.reference.df if fit.cov_type == "cluster" else None
        results.df_resid_inference = stated or fit.groups.size - 1


def _clustered(fit: Fit, scores: Array) -> Array:
    assert fit.groups is not None
    if fit.strata and fit.cov_type == "cluster":
        return _between(scores, fit.groups.codes, fit.strata.codes, fit.units.sampled)
    first = _between(scores, fit.groups.codes)
    if fit.other_groups is None:
        return first
    cells = crossed(fit.groups, fit.other_groups).codes
    both = first + _between(scores, fit.other_groups.codes) - _between(scores, cells)
    # Negative eigenvalues are set to 0, in units that the columns' scales do not affect.
    lengths = np.linalg.norm(scores, axis=1)
    values, vectors = np.linalg.eigh(both / np.outer(lengths, lengths))
    root = lengths[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _between(
    scores: Array, clusters: Positions, strata: Positions | int = 0, sizes: Positions | None = None
) -> Array:
    """The covariance of the scores' sum, from the spread of the clusters within their strata.

    ``sizes`` counts each stratum's clusters, with those that have no rows.
    """
    totals, home = _totals(scores, clusters), np.zeros(clusters.max() + 1, np.intp)
    home[clusters] = strata
    sizes = np.bincount(home) if sizes is None else sizes
    means, factors = _totals(totals, home) / sizes, sizes / np.maximum(sizes - 1, 1)
    totals -= means[:, home]
    empty = sizes - np.bincount(home)
    return totals * factors[home] @ totals.T + means * (factors * empty) @ means.T


def _totals(scores: Array, codes: Positions) -> Array:
    return np.array([np.bincount(codes, row) for row in scores])


def _left_out(fit: Fit, regressors: Array, residuals: Array) -> Array:
    """Each row's residual, had its cluster or the row itself been left out of the regression."""
    axes = np.linalg.qr(regressors)[0]
    if fit.groups is None:
        leverage = (axes**2).sum(axis=1)
        given = fit.checked.rows("HC3").weights
        weights = np.ones(len(axes)) if given is None else given
        for levels in fit.checked.absorb:
            leverage += weights / np.bincount(levels.codes, weights)[levels.codes]
        return residuals / (1 + _RIDGE - leverage)
    found, whole = residuals.copy(), (1 + _RIDGE) * np.eye(axes.shape[1])
    edges = np.cumsum(np.bincount(fit.groups.codes))[:-1]
    for rows in np.split(np.argsort(fit.groups.codes), edges):
        own = axes[rows]
        found[rows] += own @ np.linalg.solve(whole - own.T @ own, own.T @ residuals[rows])
    return found


def outcome(fit: Fit) -> Any:
    design = _design(fit, "outcome_results")
    return _fitted(fit, design, design.system.outcome_regressions[0], fit.link)


def mediators(fit: Fit) -> dict[str, Any]:
    """By name. A categorical mediator has a regression for each of its dummies."""
    design = _design(fit, "mediator_results")
    return {
        design.names.system_columns[each.target]: _fitted(fit, design, each)
        for each in design.system.mediator_regressions
    }


def _design(fit: Fit, needed_by: str) -> Design:
    design, paths = fit.checked.rows(needed_by), "paths() has the {} coefficients."
    if fit.n_imputations:
        raise BksensError(
            f"{needed_by} is a regression on one table, and this fit pools {fit.n_imputations} "
            f"imputations. {paths.format('pooled')} For a regression, fit one imputation alone."
        )
    if fit.reliability:
        warn(
            f"{needed_by} regresses the observed scores, with no correction for "
            f"{named('reliability')}. {paths.format('corrected')}",
            InferenceWarning,
        )
    return design


def _specification(fit: Fit, design: Design, regression: Regression) -> Specification:
    """The exposure and the mediators come first, then the covariates, then their products."""
    names, system = design.names, design.system
    first = design.matrix.shape[1] - system.width
    used = {*range(first), *(first + j for j in regression.regressors)}
    covariates = {term: [j for j in kept if j in used] for term, kept in fit.checked.terms.items()}
    single, products = dict[str, list[int]](), dict[str, list[int]]()
    for j in sorted(j for j in regression.regressors if j >= system.exposure.start):
        term = names.system_terms[j]
        (single if len(names.factors[term]) == 1 else products).setdefault(term, []).append(
            first + j
        )
    terms = {term: columns for term, columns in (single | covariates | products).items() if columns}
    labels = (*names.columns, *names.targets)
    return Specification(terms, names.factors, labels, not design.absorb, design.encoder.columns_at)


def _fitted(fit: Fit, design: Design, regression: Regression, link: str | None = None) -> Any:
    from bksens.interop import formula_fits

    specification = _specification(fit, design, regression)
    target = regression.target - design.system.width
    values: Array = design.matrix[:, [*specification.positions, target]]
    values = fit.demeaned(values) if design.absorb else values
    exog = specification.frame(values[:, :-1], design.index.copy())
    endog = pd.Series(values[:, -1], index=exog.index, name=specification.labels[target])
    if link:
        results, pieces = formula_fits.binary(endog, exog, design.weights, specification, link)
    else:
        weights = None if design.weights is None else design.weights * design.weights_scale
        absorbed = fit.checked.n_absorbed + 1 if design.absorb else 0
        results, pieces = formula_fits.linear(endog, exog, weights, specification, absorbed)
    adopt(fit, results, pieces, binary=bool(link))
    return results
