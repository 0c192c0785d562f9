"""Estimates with no confounder: Wald, percentile and BCa intervals, paths, and Fieller's ratio."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from statistics import NormalDist

import numpy as np
import pandas as pd

from bksens.analyses.effects import (
    INDIRECT,
    PARALLEL_MEDIATORS,
    TOTAL,
    Catalogue,
    Selection,
    estimand,
    select_parts,
)
from bksens.analyses.settings import Columns
from bksens.analyses.view import View, as_differences
from bksens.arguments import one_of
from bksens.bounds.roots import root
from bksens.effects.effect import t_statistic
from bksens.effects.estimand import Component
from bksens.effects.estimator import Estimator
from bksens.effects.moments import Replication
from bksens.errors import BksensError, InferenceWarning, option, warn
from bksens.inference.fit import Fit, Reference
from bksens.linalg import Array, norm

_METHODS = ("wald", "percentile", "bca")
# How far other draws may move a limit, in its standard errors from seed to seed.
_MONTE_CARLO_ERRORS = 3


@dataclass(frozen=True)
class Estimate:
    value: float
    std_err: float
    lower: float
    upper: float

    @property
    def covers_zero(self) -> bool:
        return self.lower <= 0 <= self.upper

    @property
    def is_fixed(self) -> bool:
        """Whether the model leaves out the terms that it would come from."""
        return self.value == self.std_err == 0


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


def _p_of_tail(fit: Fit, share: Array | float) -> Array:
    """With the t distribution the tails are narrowed, and the p-value has to agree with them."""
    return fit.reference.p_value(np.vectorize(NormalDist().inv_cdf)(np.minimum(share, 0.5)))


def least_p_value(view: View) -> float:
    """That of a percentile interval with no draw beyond 0. Under Wald's intervals it is 0."""
    if view.fit.interval == "wald":
        return 0.0
    return float(_p_of_tail(view.fit, 1 / (1 + sum(view.estimator.in_draws().replication.counts))))


def unsettled(selection: Selection, alpha: float) -> dict[str, float]:
    """The effects whose interval covers 0 or not by the luck of the draws.

    Each has the alpha at which these draws give as narrow an interval as others could. The
    interval is that as written, or of the completed model if that is nearer to covering 0.
    """
    view, fit = selection.view, selection.view.fit
    if fit.interval == "wald" and fit.n_boot is None:
        return {}
    tables = [estimates_table(selection, alpha)]
    if not selection.is_complete:
        tables.append(
            estimates_table(replace(selection, view=replace(view, completed=True)), alpha)
        )
    p_values = np.max([each["p_value"] for each in tables], axis=0)
    reach = _MONTE_CARLO_ERRORS * np.array([[-1.0], [1.0]])
    if fit.interval == "wald":
        # The relative Monte Carlo error of a standard deviation, from the draws' fourth moment.
        squares = selection.summarised()[:, 1 : 1 + fit.n_draws] ** 2
        error = t_statistic(squares.std(axis=1), squares.mean(axis=1)) / (2 * fit.n_draws**0.5)
        criticals = fit.reference.critical(alpha) * (1 - reach * error)
        least, most = fit.reference.p_value(np.maximum(criticals, 1e-6))
    else:
        tail = fit.reference.tail(alpha)
        error = np.full(len(selection), (tail / fit.n_draws) ** 0.5)
        least, most = _p_of_tail(fit, np.clip(tail + reach * error, 1e-300, 0.499))
    # Where no draw is beyond 0, the draws may be too few for any limit, and the fit has said so.
    is_open = (p_values > np.maximum(least, least_p_value(view))) & (p_values < most)
    rows = zip(selection.items, most.tolist(), is_open, strict=True)
    return {label: narrowest for label, narrowest, is_in in rows if is_in}


def effect_draws(selection: Selection) -> pd.DataFrame:
    estimator = selection.view.estimator.in_draws()
    draws = estimator.replication.draws(_replicates(selection, estimator)).T
    index = pd.RangeIndex(len(draws), name="draw")
    return pd.DataFrame(draws, index, pd.Index(list(selection.items), name="effect"))


def percentile_columns(draws: Array, replication: Replication, fit: Fit, alpha: float) -> Columns:
    """The p-value and limits that (..., N) draws put in place of Wald's."""
    tail = fit.tail(alpha)
    return {
        "p_value": _p_of_tail(fit, replication.tail_share(draws)),
        "ci_lower": replication.percentile(draws, tail),
        "ci_upper": -replication.percentile(-draws, tail) + 0.0,
    }


def estimates_table(selection: Selection, alpha: float, method: str | None = None) -> pd.DataFrame:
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
    table = pd.DataFrame({"estimate": values[:, 0], **columns}, index=index)
    table.attrs["interval"] = method
    return table


def as_estimates(table: pd.DataFrame) -> dict[str, Estimate]:
    """The rows of an `estimates_table`, by their labels."""
    rows = table[["estimate", "std_err", "ci_lower", "ci_upper"]].to_numpy(float).tolist()
    return {label: Estimate(*row) for label, row in zip(table.index, rows, strict=True)}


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
    row, side = estimates_table(selection, alpha).iloc[0], np.sign(observed - nulls)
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
    selection.view.fit.refuse("BCa", option("method", "bca"))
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


def routes(view: View) -> dict[str, tuple[str, Component]]:
    """Each arm's path along each sequence of the mediators' columns, by its label."""
    catalogue, labels = Catalogue(view), view.mediator_columns
    return {
        catalogue.label(arm, " -> ".join(labels[j] for j in route)): (
            arm,
            Component("path", tuple((j,) for j in route)),
        )
        for arm in view.arms
        for path in catalogue.paths
        for route in product(*path.steps)
    }


def paths(view: View, alpha: float, method: str | None = None) -> pd.DataFrame:
    """A row for each arm and path. A factor has a path for each of its dummies."""
    every = routes(view)

    def along(kind: str, steps: slice) -> Selection:
        parts = {n: (arm, Component(kind, path.steps[steps])) for n, (arm, path) in every.items()}
        return select_parts(view, parts)

    slopes = {"a": slice(1), "d": slice(None), "b": slice(-1, None)}
    columns = {}
    for kind in "adb" if view.links else "ab":
        values = along(kind, slopes[kind]).summarised()
        exists = [kind != "d" or len(path.steps) > 1 for _, path in every.values()]
        columns[kind] = np.where(exists, values[:, 0], np.nan)
        columns[f"{kind}_std_err"] = np.where(exists, norm(values[:, 1:]), np.nan)
    whole = estimates_table(along("path", slice(None)), alpha, method)
    table = pd.DataFrame(columns, index=whole.index).join(
        whole.rename(columns={"estimate": "indirect"})
    )
    table = table.rename_axis("mediator")
    table.attrs.update(whole.attrs)
    if Catalogue(view).has_parallel_mediators:
        table["assumes_parallel_mediators"] = True
        table.attrs["note"] = PARALLEL_MEDIATORS
    return table


def proportion_mediated(view: View, alpha: float) -> pd.DataFrame:
    """Each arm's ratio, with Fieller's interval, which keeps its level near a total of 0.

    That interval holds the ratios r for which the interval of indirect − r × total covers 0.
    """
    view = as_differences(view)
    catalogue, interval, rows = Catalogue(view), view.interval(alpha), {}
    for arm in view.arms:
        values = view.estimator.replication.summarise(
            _indirect_and_total(view, arm, view.estimator)
        )
        if abs(values[1, 0]) <= 1e-12 * norm(values[1, 1:]):
            raise BksensError(
                "The total effect is 0, so no proportion of it is mediated. Report the direct and "
                "indirect effects instead."
            )
        if interval.tail is None:
            limits = _wald_limits(values, interval.critical)
        else:
            estimator = view.estimator.in_draws()
            draws = estimator.replication.draws(_indirect_and_total(view, arm, estimator))
            limits = _percentile_limits(np.sign(values[1, 0]) * draws, interval.tail)
        rows[catalogue.label(arm, "proportion_mediated")] = values[0, 0] / values[1, 0], *limits
    table = pd.DataFrame(
        rows.values(), pd.Index(list(rows), name="effect"), ["estimate", "ci_lower", "ci_upper"]
    )
    if np.isinf(table["ci_lower"]).any():
        warn(
            "The total effect is not distinguishable from 0, so the proportion mediated has no "
            "bounded interval and its estimate means little. Report the indirect effect instead.",
            InferenceWarning,
        )
    table.attrs["interval"] = view.fit.interval
    return table


def shares(view: View, arm: str, parts: list[Component]) -> list[float]:
    """Some effects through the mediators over the total, as in `proportion_mediated`."""
    view = as_differences(view)
    both = (_indirect_and_total(view, arm, view.estimator, part) for part in parts)
    return [float(np.divide(*view.estimator.replication.pooled(each.T))) for each in both]


def _indirect_and_total(
    view: View, arm: str, estimator: Estimator, part: Component = INDIRECT
) -> Array:
    """(2, N). For a survival time's ratios D and I, the differences are as D(I − 1) to DI − 1."""
    as_ratios = not (view.family.has_mean or view.changes or view.fit.why_not_natural)
    as_ratios &= view.scale == "link"
    view = replace(view, standardized=False) if as_ratios else view
    parts = (estimand(view, [(1.0, arm, each)]) for each in (part, TOTAL))
    indirect, total = map(estimator.replicates, parts)
    if as_ratios:
        indirect, total = -np.exp(total) * np.expm1(-indirect), np.expm1(total)
    return np.stack([indirect, total])


def _wald_limits(values: Array, critical: float) -> tuple[float, float]:
    form = np.outer(values[:, 0], values[:, 0]) - critical**2 * values[:, 1:] @ values[:, 1:].T
    if form[1, 1] <= 0:
        return -np.inf, np.inf
    margin = np.sqrt(max(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0.0))
    return (form[0, 1] - margin) / form[1, 1], (form[0, 1] + margin) / form[1, 1]


def _percentile_limits(draws: Array, tail: float) -> tuple[float, float]:
    """From (2, R) draws of the indirect effect and of a total that is mostly positive."""
    if np.quantile(draws[1], tail) <= 0:
        return -np.inf, np.inf

    def ratio(share: float) -> float:
        def limit(angle: float) -> float:
            return float(np.quantile(np.cos(angle) * draws[0] - np.sin(angle) * draws[1], share))

        low, high = ((angle, limit(angle)) for angle in (-np.pi / 2, np.pi / 2))
        return float(np.tan(root(limit, low, high, 1e-14)))

    return ratio(tail), ratio(1 - tail)
