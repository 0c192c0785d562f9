"""From a fit under a link to the `Population` that its natural effects are averaged over."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from bksens.design.inputs import Number
from bksens.effects.estimator import Estimator
from bksens.effects.natural import solve
from bksens.effects.population import Population, Rows, expit, summary
from bksens.effects.system import Regression, System
from bksens.linalg import Array
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign
from bksens.regression.families import LOGIT
from bksens.regression.latent import fit_sample, likelihood_on, span_of

MOST_COMBINATIONS = 256
# As the share with an event nears 1, the few rows of least risk would decide Cox's effects.
_HIGHEST_RISK = 0.95


def discrete_mediators(checked: CheckedDesign) -> dict[str, tuple[int, ...]]:
    """The columns of each mediator that is a factor, or a number with two values."""
    return {
        name: columns
        for name, columns in checked.names.mediator_columns.items()
        if _ends(checked, name) is not None
    }


def _ends(checked: CheckedDesign, name: str) -> tuple[float, float] | None:
    assert checked.design.scenarios is not None
    mediator = checked.design.scenarios.mediators[name]
    if not isinstance(mediator, Number):
        return 0.0, 1.0
    return (mediator.low, mediator.high) if mediator.two_valued else None


def why_not_natural(checked: CheckedDesign) -> str | None:
    """Why a model's effects have to stay those on the mean of the linear predictor, if they do."""
    scenarios, system = checked.design.scenarios, checked.system
    if scenarios is None or checked.family.is_linear:
        return None
    discrete = discrete_mediators(checked)
    if math.prod(len(each) + 1 for each in discrete.values()) > MOST_COMBINATIONS:
        return f"the discrete mediators have over {MOST_COMBINATIONS} combinations of levels"
    names = {j: name for name, own in checked.names.mediator_columns.items() for j in own}
    for j, regression in enumerate(system.mediator_regressions):
        for column in system.mediator_terms(regression):
            rule = scenarios.columns[checked.system_columns[column]]
            assert rule.mediator is not None
            earlier, later = names[rule.mediator], names[j]
            if earlier in discrete:
                return f"the discrete mediator {earlier!r} is a regressor of {later!r}"
            if any(piece.key in scenarios.exposure.usual.control for piece in rule.pieces):
                return f"the exposure multiplies {earlier!r} in the regression of {later!r}"
            if rule.pieces and later in discrete:
                return f"a moderator multiplies {earlier!r} in the regression of discrete {later!r}"
    return None


def population_of(
    checked: CheckedDesign, basis: Basis, estimator: Estimator, sample: int
) -> Population:
    """That of one imputation, whose latent outcome is in the ``basis``."""
    design, system, family, rows = checked.design, estimator.system, checked.family, basis.rows
    assert rows is not None and basis.means is not None and design.scenarios is not None
    weights, p = rows[:, 0] ** 2 / len(rows), system.n_mediators
    columns = design.matrix[:, checked.system_columns - design.system.width]
    predictor = rows[:, 1:-1] @ basis.factor[-1, 1:-1] / rows[:, 0]
    is_stated = ~np.isnan([design.scenarios.columns[j].scale for j in checked.system_columns])

    slopes = np.zeros((1 + p, system.width))
    for j, regression in enumerate((*system.outcome_regressions, *system.mediator_regressions)):
        slopes[j, list(regression.regressors)] = estimator.coefficients(regression)[sample]
    centred = columns - basis.means[-system.width :]
    parts = np.column_stack([predictor, centred[:, system.mediators][:, :p]])
    parts -= centred @ (slopes * is_stated).T
    units = np.r_[1.0, np.sqrt(weights @ parts[:, 1:] ** 2)]

    discrete, ends, others = discrete_mediators(checked), np.outer([0.0, 1.0], np.ones(p)), []
    for name, j in ((name, j) for name, own in discrete.items() for j in own):
        ends[:, j] = _ends(checked, name)
        dummy = 1.0 * (columns[:, system.mediators.start + j] == ends[1, j])
        index, slopes[1 + j] = _logistic(basis, _reduced_form(system, j), dummy)
        parts[:, 1 + j], units[1 + j] = index - columns @ (slopes[1 + j] * is_stated), 1.0
        others.append(dummy - expit(index))
    units = np.r_[units, np.full(len(others), 0.5)]
    kept = enumerate(checked.system_columns.tolist())
    averaged = {place: design.unmoderated[j] for place, j in kept if j in design.unmoderated}
    units = np.r_[units, [np.sqrt(weights @ each**2) or 1.0 for each in averaged.values()]]

    every = Rows(np.column_stack([parts, *others, *averaged.values()]), weights)
    return Population(
        mean=family.mean,
        predictor=family.predictor,
        baseline=0.0 if family.has_mean else _baseline(checked, predictor, weights),
        discrete=tuple(discrete.values()),
        ends=ends,
        slopes=slopes,
        averaged=list(averaged),
        rows=every,
        points=summary(every, units),
    )


def _baseline(checked: CheckedDesign, predictor: Array, weights: Array) -> float:
    """For Cox's model, the constant at which the mean risk is the share with an event."""
    family = checked.family
    wanted = family.predictor(np.array([min(checked.event_share, _HIGHEST_RISK)]))
    return solve(
        lambda t: family.predictor(family.mean(predictor + t) @ weights) - wanted, 1
    ).item()


def _reduced_form(system: System, j: int) -> Regression:
    """A mediator on its terms that hold no mediator, and on those of the mediators before it."""
    first, regressions = system.mediators.start, system.mediator_regressions
    terms = set(regressions[j].regressors)
    for earlier in reversed(regressions[:j]):
        # A product does not say here which mediator it holds, so it may be any.
        if earlier.target in terms or max(terms) >= first + system.n_mediators:
            terms.update(earlier.regressors)
    return Regression(regressions[j].target, tuple(sorted(c for c in terms if c < first)))


def _logistic(basis: Basis, regression: Regression, dummy: Array) -> tuple[Array, Array]:
    """The (n,) log odds, and the slopes on the System's columns.

    Under separation Newton's method stops where the probabilities have reached their limits.
    """
    span = span_of(basis, regression)
    likelihood = likelihood_on(basis, span, partial(LOGIT.likelihood_of, dummy))
    (coefficients,) = fit_sample(likelihood).parameters
    on_columns = np.linalg.solve(basis.factor[:-1, :-1].T, span @ coefficients)[basis.split :]
    slopes, used = np.zeros(basis.n_targets), list(regression.regressors)
    slopes[used] = on_columns[used]
    return likelihood.regressors @ coefficients, slopes
