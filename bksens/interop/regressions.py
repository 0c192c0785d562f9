"""The model's regressions as written, as statsmodels results with the fit's kind of standard error.

statsmodels lacks strata and the jackknife, knows nothing of absorbed levels, and its clustered sums
lose digits. So the covariance is computed here, by the functions that the fit's own uses.
statsmodels is slow to import, so import this module where it is used.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bksens.design.matrix import Design
from bksens.effects.system import Regression
from bksens.errors import BksensError, InferenceWarning, named, warn
from bksens.inference.cov_types import COV_TYPES, CovType
from bksens.inference.fit import Fit, Reference
from bksens.inference.jackknife import left_out_residuals
from bksens.inference.latent import Scores
from bksens.inference.sampling import Sampling
from bksens.inference.sandwich import meat
from bksens.interop import formula_fits
from bksens.interop.formula_fits import Pieces, Specification
from bksens.linalg import Array, norm, principal_root
from bksens.regression.families import GAUSSIAN, Family, LinkFamily
from bksens.regression.units import Units

# Each row's (n, k) influence on the coefficients, or with a sampling, that of leaving its unit out.
Influence = Callable[[Sampling | None], Array]
# statsmodels' own words, for the kinds that it has.
_DESCRIPTIONS = {
    **{f"HC{n}": f"Standard Errors are heteroscedasticity robust (HC{n})" for n in (0, 1, 3)},
    "cluster": "Standard Errors are robust to cluster correlation (cluster)",
    "jackknife": "Standard Errors are from the cluster jackknife",
}


class Fitted(NamedTuple):
    """One regression's ``results``, with its standard errors' kind and distribution.

    ``terms`` has each term's positions among the coefficients, whose names are ``labels``.
    """

    results: Any
    target: str
    labels: list[str]
    terms: dict[str, list[int]]
    has_link: bool
    kind: CovType
    reference: Reference

    @property
    def covariance(self) -> Array:
        return np.asarray(self.results.cov_params())


def outcome(fit: Fit) -> Any:
    design = _design(fit, "outcome_results")
    return _fitted(fit, design, design.system.outcome_regressions[0], fit.checked.family).results


def mediators(fit: Fit) -> dict[str, Any]:
    """By name. A categorical mediator has a regression for each of its dummies."""
    design = _design(fit, "mediator_results")
    fits = (_fitted(fit, design, each) for each in design.system.mediator_regressions)
    return {each.target: each.results for each in fits}


def each_regression(fit: Fit, needed_by: str, completed: bool) -> list[Fitted]:
    """The mediators' regressions, then the outcomes'."""
    design = _design(fit, needed_by)
    system = design.system.completed if completed else design.system
    return [
        *(_fitted(fit, design, each) for each in system.mediator_regressions),
        *(_fitted(fit, design, each, fit.checked.family) for each in system.outcome_regressions),
    ]


def _design(fit: Fit, needed_by: str) -> Design:
    design = fit.checked.rows(needed_by)
    fit.refuse("statsmodels results", needed_by)
    if fit.reliability:
        warn(
            f"{needed_by} regresses the observed scores, with no correction for "
            f"{named('reliability')}. paths() has the corrected coefficients.",
            InferenceWarning,
        )
    return design


def _specification(fit: Fit, design: Design, regression: Regression) -> Specification:
    """The exposure and the mediators come first, then the covariates, then their products."""
    names, system = design.names, design.system
    first = design.matrix.shape[1] - system.width
    used = {*range(first), *(first + j for j in regression.regressors)}
    used &= set(fit.checked.basis.kept.tolist())
    covariates = {term: [j for j in kept if j in used] for term, kept in fit.checked.terms.items()}
    single, products = dict[str, list[int]](), dict[str, list[int]]()
    for j in sorted(j for j in regression.regressors if j >= system.exposure.start):
        term = names.system_terms[j]
        (single if len(names.factors[term]) == 1 else products).setdefault(term, []).append(
            first + j
        )
    terms = {term: columns for term, columns in (single | covariates | products).items() if columns}
    labels = (*names.columns, *names.targets)
    columns_at = _no_columns_at if design.spec.learner else design.encoder.columns_at
    return Specification(terms, names.factors, labels, not design.absorb, columns_at)


def _no_columns_at(data: Any) -> Array:
    raise BksensError(
        f"Under a {named('learner')} this is a regression of residuals on residuals, so it cannot "
        f"predict from new rows. To predict, fit the learner itself."
    )


def _fitted(fit: Fit, design: Design, regression: Regression, family: Family = GAUSSIAN) -> Fitted:
    specification = _specification(fit, design, regression)
    checked, target = fit.checked, design.matrix.shape[1] - design.system.width + regression.target
    columns = [*specification.positions, target]
    values = checked.adjuster.adjusted(checked.basis, columns, fit.progress)
    exog = specification.frame(values[:, :-1], design.index.copy())
    endog = pd.Series(values[:, -1], index=exog.index, name=specification.labels[target])
    if isinstance(family, LinkFamily):
        results = family.statsmodels_fit(design, endog, exog)
        if family.has_mean:  # Cox's model has no constant, which the terms would claim.
            formula_fits.give_formula(results.model, specification)
        influence = partial(_of_likelihood, fit, family, specification)
    else:
        weights = None if design.weights is None else design.weights * design.weights_scale
        absorbed = checked.n_absorbed + 1 if design.absorb else 0
        results, pieces = formula_fits.linear(endog, exog, weights, specification, absorbed)
        influence = partial(_of_least_squares, pieces)
    has_link = family.link is not None
    kind = _give_errors(fit, results, influence, len(specification.positions), has_link)
    labels = specification.column_names[-len(results.params) :]
    places = count(len(labels) - len(specification.positions))
    terms = {term: [next(places) for _ in own] for term, own in specification.terms.items()}
    df = getattr(results, "df_resid_inference", None) or results.df_resid
    reference = Reference(None if fit.reference.df is None and has_link else df)
    return Fitted(results, str(endog.name), labels, terms, has_link, kind, reference)


def _of_least_squares(pieces: Pieces, left_out: Sampling | None) -> Array:
    residuals = pieces.residuals
    if left_out is not None:
        axes = np.linalg.qr(pieces.regressors)[0]
        for levels in left_out.crossing_levels:
            given = left_out.checked.design.weights
            weights = np.ones(len(axes)) if given is None else given
            shares = weights / np.bincount(levels.codes, weights)[levels.codes]
            axes = np.column_stack([axes, np.sqrt(shares)])
        residuals = left_out_residuals(left_out.units, axes, residuals)
    return (pieces.solver * residuals).T


def _of_likelihood(
    fit: Fit, family: LinkFamily, specification: Specification, left_out: Sampling | None
) -> Array:
    checked, basis = fit.checked, fit.checked.basis
    assert basis.means is not None
    scores = Scores.of(
        family.fit(checked.design, basis, checked.system.outcome_regressions[0], False)
    )
    scores = scores if left_out is None else scores.left_out(left_out.units)
    on_centred = scores.rows @ (scores.to_basis @ basis.whitening[:-1, :-1].T)
    slopes = on_centred[:, 1 + np.searchsorted(basis.kept, specification.positions)]
    constant = on_centred[:, 0] - on_centred[:, 1:] @ basis.means[:-1]
    return np.column_stack([constant, slopes]) if family.has_mean else slopes


def _give_errors(
    fit: Fit, wrapped: Any, influence: Influence, n_slopes: int, has_link: bool
) -> CovType:
    """Returns their kind: after a bootstrap, the sandwich that it estimates."""
    results, kind, sampling = getattr(wrapped, "_results", wrapped), fit.kind, fit.sampling
    results.use_t = fit.reference.df is not None
    if kind.method == "normal theory":
        return kind
    stated_df = fit.reference.df if kind.method == "sandwich" else None
    if kind.method == "bootstrap":
        kind = COV_TYPES["cluster" if sampling.groups else "HC1"]
        sampling = Sampling(fit.checked, sampling.groups)

    scores = influence(sampling if kind.method == "jackknife" else None)
    # Levels that nest in the clusters cost no degrees of freedom here.
    df = fit.checked.nobs - sampling.n_absorbed - 1 - n_slopes
    factor = 1.0 if has_link and not kind.corrects_link else kind.factor(sampling, df)
    covariance = factor * meat(sampling.units, scores)
    if ways := sampling.ways(factor):
        for weight, clusters in ways:
            covariance += weight * meat(Units.of(len(scores), clusters.codes), scores)
        # Negative eigenvalues are set to 0, in units that the columns' scales do not affect.
        lengths = norm(scores.T)
        root = principal_root(covariance / np.outer(lengths, lengths)) * lengths
        covariance = root.T @ root

    description = _DESCRIPTIONS.get(kind.name, f"Standard Errors are {kind.words}")
    results.cov_type, results.cov_params_default = kind.name, covariance
    results.cov_kwds = {"use_t": results.use_t, "description": description}
    if (groups := sampling.groups) is not None:
        results.cov_kwds["groups"], results.n_groups = groups.codes, groups.size
        results.df_resid_inference = stated_df or groups.size - 1
    return kind
