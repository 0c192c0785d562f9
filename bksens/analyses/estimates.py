"""The estimates with no confounder: their errors, tests and intervals."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd

from bksens.analyses.selection import Selection
from bksens.analyses.tables import Columns
from bksens.arguments import one_of
from bksens.core.effect import t_statistic
from bksens.core.estimator import Estimator
from bksens.core.linalg import Array, norm
from bksens.core.replication import Replication
from bksens.errors import BksensError, option
from bksens.fitting.fit import Fit
from bksens.inference.reference import Reference

_METHODS = ("wald", "percentile", "bca")


def wald_columns(estimate: Array, error: Array, reference: Reference, alpha: float) -> Columns:
    """The columns that follow an estimate: its error, test and Wald interval."""
    t, margin = t_statistic(estimate, error), reference.critical(alpha) * error
    return {
        "std_err": error,
        "t": t,
        "p_value": reference.p_value(t),
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    }


def percentile_columns(draws: Array, replication: Replication, fit: Fit, alpha: float) -> Columns:
    """The p-value and limits that (..., N) draws put in place of Wald's."""
    # With the t distribution the tails are narrowed, and the p-value has to agree with them.
    t = np.vectorize(NormalDist().inv_cdf)(np.minimum(replication.tail_share(draws), 0.5))
    tail = fit.tail(alpha)
    return {
        "p_value": fit.reference.p_value(t),
        "ci_lower": replication.percentile(draws, tail),
        "ci_upper": -replication.percentile(-draws, tail) + 0.0,
    }


def table(selection: Selection, alpha: float, method: str | None = None) -> pd.DataFrame:
    """The estimates as written. ``method`` is by default the fit's interval."""
    fit, values = selection.view.fit, selection.summarised()
    method = one_of("method", fit.interval if method is None else method, _METHODS)
    columns = wald_columns(values[:, 0], norm(values[:, 1:]), fit.reference, alpha)
    if method != "wald":
        estimator = selection.view.estimator.in_draws()
        draws = _replicates(selection, estimator)
    if method == "percentile":
        columns |= percentile_columns(draws, estimator.replication, fit, alpha)
    elif method == "bca":
        limits = _bca_limits(selection, draws, fit.reference.critical(alpha))
        columns |= {"ci_lower": limits[:, 0], "ci_upper": limits[:, 1]}
    index = pd.Index(list(selection.items), name="effect")
    found = pd.DataFrame({"estimate": values[:, 0], **columns}, index=index)
    found.attrs["interval"] = method
    return found


def missing_information(selection: Selection) -> Columns:
    """For imputed data, the share of each estimate's variance that is due to the imputations."""
    if (n_samples := selection.view.estimator.replication.n_samples) == 1:
        return {}
    deviations = selection.summarised()[:, 1:]
    return {"fmi": t_statistic(norm(deviations[:, -n_samples:]), norm(deviations)) ** 2}


def holds_as_written(selection: Selection, observed: float, nulls: Array, alpha: float) -> Array:
    """(2, nulls): whether one effect's estimate as written, and its interval, lie beyond each null.

    ``observed`` is the completed model's estimate, which says on which side. What fails as written
    has no robustness, however large the completed model's is.
    """
    if selection.is_complete:
        return np.ones((2, len(nulls)))
    row, side = table(selection, alpha).iloc[0], np.sign(observed - nulls)
    estimate = side * (row["estimate"] - nulls) > 0
    interval = np.minimum(side * (row["ci_lower"] - nulls), side * (row["ci_upper"] - nulls)) > 0
    return np.array([estimate, estimate & interval], float)


def _replicates(selection: Selection, estimator: Estimator) -> Array:
    return np.stack([estimator.replicates(each.estimand) for each in selection.items.values()])


def _bca_limits(selection: Selection, draws: Array, critical: float) -> Array:
    from scipy.special import ndtr, ndtri

    acceleration = _acceleration(selection)[:, None]
    below = (np.sign(draws[:, :1] - draws[:, 1:]).mean(axis=1, keepdims=True) + 1) / 2
    bias = ndtri(below)
    z = bias + np.array([-critical, critical])
    if not np.isfinite(bias).all() or (acceleration * z >= 1).any():
        raise BksensError(
            f"{option('method', 'bca')} has no answer here: the draws are too lopsided about the "
            f"estimate. Use more draws, or {option('method', 'percentile')}."
        )
    replication = selection.view.estimator.replication
    shares = ndtr(bias + z / (1 - acceleration * z))
    selection.view.fit.warn_of_tail(float(np.minimum(shares, 1 - shares).min()))
    pairs = zip(draws, shares, strict=True)
    return np.array([[replication.percentile(each, at) for at in both] for each, both in pairs])


def _acceleration(selection: Selection) -> Array:
    """BCa's acceleration, from the jackknife within strata."""
    estimator = selection.view.estimator
    batches, (filled, sizes) = estimator.moments.jackknife()
    left_out = (_replicates(selection, Estimator(estimator.system, each)) for each in batches)
    changes = np.hstack([batch[:, 1:] - batch[:, :1] for batch in left_out])
    means = np.add.reduceat(changes, np.cumsum(filled) - filled, axis=1) / sizes
    influence = (np.repeat(means, filled, axis=1) - changes) * np.repeat(1 - 1 / sizes, filled)
    # Leaving out a unit that has no rows changes nothing.
    of_empty = means * (1 - 1 / sizes)
    squares, cubes = ((influence**p).sum(axis=1) + of_empty**p @ (sizes - filled) for p in (2, 3))
    return cubes / (6 * np.where(squares > 0, squares, 1.0) ** 1.5)
