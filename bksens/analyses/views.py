"""New views of a fit, and what a view says about itself."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import bounds, effects
from bksens.analyses.view import View
from bksens.errors import BksensError, InferenceWarning, option, quoted, warn, withheld


def at(view: View, values: Any, treated: Any, control: Any) -> View:
    """What is left out stays as it was."""
    if values is not None and not isinstance(values, Mapping | pd.Series):
        raise BksensError(
            f"{option('at')} takes names with their values, such as {{'w': 2}}, not {values!r}."
        )
    given, aliases = {} if values is None else dict(values), view.predictor.aliases
    stated = {aliases.get(name, name): value for name, value in given.items()}
    if len(stated) < len(given):
        raise BksensError(f"{option('at')} sets one variable under two names. Give it once.")
    for name, *_ in view.moderations():
        if name in stated and (dict(view.changes)[name] or view.predictor.moderator(name).levels):
            raise BksensError(
                f"These effects are changes between two values of {name!r}, so one value of it "
                f"would change nothing. Call at() on the results before moderation()."
            )
    return replace(
        view,
        values={**view.values, **stated},
        treated=view.treated if treated is None else treated,
        control=view.control if control is None else control,
    ).compared()


def moderation(view: View, w: Any, values: Any) -> View:
    moderator = view.predictor.moderator(w)
    if moderator.name in dict(view.changes):
        raise BksensError(
            f"These effects are already changes along {moderator.name!r}. Call moderation() on the "
            f"results that they came from."
        )
    pair = None if values is None else tuple(_listed(values))
    if pair is None and len(moderator.levels or ()) > 2:
        raise BksensError(
            f"{moderator.name!r} has the levels {quoted(moderator.levels or ())}. Give the two to "
            f"compare as {option('values')}."
        )
    if pair is not None and (len(pair) != 2 or pair[0] == pair[1]):
        raise BksensError(
            f"{option('values', values)} must be two different values of {moderator.name!r}: the "
            f"one to start from, and the one to end at."
        )
    # Only stated values can be mistaken. Half a unit is the index's scale, however far it reaches.
    for value in pair or ():
        moderator.input.at(value, "values")
    with withheld():
        return replace(view, changes=(*view.changes, (moderator.name, pair))).compared()


def standardized(view: View) -> View:
    has_products = any(len(view.names.factors.get(t, ())) > 1 for t in view.names.system_terms)
    if has_products and view.fit.cov_type == "nonrobust":
        warn(
            "Classical standard errors of standardized effects take every term to be normal, which "
            f"a product is not, so they can be too small. Use {option('cov_type', 'HC1')} or the "
            "bootstrap.",
            InferenceWarning,
        )
    return replace(view, standardized=True)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def probing_values(view: View, w: Any, values: Any = None) -> list[Any]:
    """The stated values, or a moderator's levels, or its 16th, 50th and 84th percentiles."""
    moderator = view.predictor.moderator(w)
    chosen = (moderator.levels or moderator.quantiles) if values is None else _listed(values)
    if not len(chosen):
        raise BksensError(f"{option('values')} is empty. Give values of {moderator.name!r}.")
    return list(dict.fromkeys(chosen))


def conditional_effects(
    view: View, w: Any, values: Any, names: Any, held: Mapping[str, Any], alpha: float
) -> pd.DataFrame:
    chosen = probing_values(view, w, values)
    selections = (effects.select(at(view, {w: value}, None, None), names) for value in chosen)
    parts = [bounds.overview(selection, held, alpha) for selection in selections]
    labels = list(parts[0].index)
    rows = np.stack([part.to_numpy() for part in parts], axis=1).reshape(-1, parts[0].shape[1])
    # Levels in the order given keep the index sorted, so that .loc does not warn.
    codes = np.divmod(np.arange(len(rows)), len(chosen))
    index = pd.MultiIndex([labels, chosen], codes, names=["effect", "value"])
    table = pd.DataFrame(rows, index, parts[0].columns)
    unproven = [label for label in labels if any(label in p.attrs["unproven"] for p in parts)]
    table.attrs = parts[0].attrs | {"unproven": unproven}
    return table


def added_terms(view: View) -> dict[str, tuple[str, ...]]:
    """For each regression that leaves terms out, by its target, those that completion adds."""
    written, found = view.fit.checked.system, {}
    terms = view.terms
    for own, full in zip(written.regressions, written.completed.regressions, strict=True):
        if added := [terms[j] for j in full.regressors if j not in own.regressors]:
            found[terms[own.target]] = tuple(dict.fromkeys(added))
    return found
