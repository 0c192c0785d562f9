"""statsmodels' tests of linear hypotheses about the effects, with no confounder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bksens.analyses.effects import Catalogue, Selection
from bksens.analyses.view import View
from bksens.design.syntax import read_constraints
from bksens.errors import BksensError, choices, named, option
from bksens.linalg import Array, norm

# From effects' names, or None for those of `params`.
Select = Callable[[Any], Selection]
# Errors and eigenvalues below this share of their parts' are rounding.
_CANCELLED = 1e-7


class Hypotheses(NamedTuple):
    """(h,) estimates of the combinations and their nulls, and (h, r) deviations."""

    view: View
    estimates: Array
    nulls: Array
    deviations: Array


def _hypotheses(select: Select, r_matrix: Any) -> Hypotheses:
    own = select(None)
    view, names = own.view, list(own.items)
    is_text = isinstance(r_matrix, str | dict) or (
        isinstance(r_matrix, list) and all(isinstance(each, str) for each in r_matrix)
    )
    if is_text and view.names.mediators:
        names = Catalogue(view).names()
    elif hasattr(r_matrix, "axes") and set(r_matrix.axes[-1]) == set(names):
        r_matrix = r_matrix[names]
    try:
        coefficients, nulls = read_constraints(r_matrix, names)
    except (ValueError, TypeError) as cause:
        raise BksensError(
            f"{option('r_matrix', r_matrix)} cannot be read: {cause}. Write a hypothesis as "
            f"'{names[0]} = 0', or give a weight for each of the {len(own)} params. "
            f"{choices(r_matrix, names, 'effects')}"
        ) from None
    if not (np.isfinite(coefficients).all() and np.isfinite(nulls).all()):
        raise BksensError(f"{named('r_matrix')} has a value that is not finite. Give numbers.")
    used = coefficients.any(axis=0)
    weights, wanted = coefficients[:, used], [names[j] for j in np.flatnonzero(used)]
    values = select(wanted).summarised()
    combined = weights @ values
    if (norm(combined[:, 1:]) <= _CANCELLED * np.abs(weights) @ norm(values[:, 1:])).any():
        raise BksensError(
            f"{named('r_matrix')} has a combination with no sampling error, since the model "
            f"fixes it, as it does direct + indirect - total. Leave that one out."
        )
    return Hypotheses(view, combined[:, 0], nulls, combined[:, 1:])


def _degrees_of_freedom(view: View, asked: bool | None, argument: str) -> float | None:
    df = view.fit.reference.df
    if asked and df is None:
        raise BksensError(
            f"{option(argument, True)} needs degrees of freedom, and this fit uses the normal "
            f"distribution. Fit again with {option('use_t', True)}."
        )
    return None if asked is False else df


def t_test(select: Select, r_matrix: Any, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    view, estimates, nulls, deviations = _hypotheses(select, r_matrix)
    errors, df = norm(deviations), _degrees_of_freedom(view, use_t, "use_t")
    statistics = (estimates - nulls) / errors
    if df is None:
        return ContrastResults(
            effect=estimates, statistic=statistics, sd=errors, distribution="norm"
        )
    return ContrastResults(effect=estimates, t=statistics, sd=errors, df_denom=df)


def wald_test(select: Select, r_matrix: Any, use_f: bool | None, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    view, estimates, nulls, deviations = _hypotheses(select, r_matrix)
    errors, df = norm(deviations), _degrees_of_freedom(view, use_f, "use_f")
    axes, lengths, _ = np.linalg.svd(deviations / errors[:, None], full_matrices=False)
    rank, gaps = int((lengths > _CANCELLED).sum()), (estimates - nulls) / errors
    along = gaps @ axes[:, :rank]
    if norm(gaps - axes[:, :rank] @ along) > 1e-6 * (1 + norm(gaps)):
        raise BksensError(
            f"{named('r_matrix')} has hypotheses that contradict one another, or more of them "
            f"than the clusters or the draws can test together. Leave some out."
        )
    statistic = float(norm(along / lengths[:rank]) ** 2) / (1 if df is None else rank)
    value = statistic if scalar else np.array([[statistic]])
    if df is None:
        return ContrastResults(
            chi2=value, df_denom=rank, statistic=value, distribution="chi2", dist_args=(rank,)
        )
    return ContrastResults(F=value, df_denom=df, df_num=rank)
