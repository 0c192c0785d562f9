"""Tests of several effects together."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import tables
from bksens.analyses.bounds import RegionOf, held_bounds
from bksens.analyses.settings import NUMBER, R2, Argument, Settings, argument, broadcast, vector
from bksens.analyses.study import Selection, Study
from bksens.core import joint
from bksens.core.effect import Effect, effects_together
from bksens.errors import BksensError, quoted
from bksens.progress import tracked


def worst_case(
    study: Study,
    region_of: RegionOf,
    rhos: Mapping[str, Any],
    effects: Any,
    null: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    selection = study.select(effects)
    critical = study.fit.reference.wald_critical(alpha, len(selection))
    bounds = {name: argument(name, value, R2) for name, value in rhos.items()}
    settings = broadcast(bounds | _null(selection, null), grid)
    regions = [region_of(each[None]) for each in settings.stacked(*rhos)]
    cases = list(zip(regions, _less_nulls(selection, settings), strict=True))
    steps = tracked(cases, "Joint tests", study.fit.progress)
    statistic = np.concatenate([joint.least_wald(*case) for case in steps])
    p_value = study.fit.reference.wald_p_value(statistic, len(selection))
    columns = {
        "statistic": statistic,
        "df": len(selection),
        "p_value": p_value,
        "critical": critical,
    }
    return _table(selection, settings, columns)


def robustness_value(
    study: Study,
    region_of: RegionOf,
    rhos: Mapping[str, Any],
    effects: Any,
    null: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    selection = study.select(effects)
    critical = study.fit.reference.wald_critical(alpha, len(selection))
    settings = broadcast(held_bounds(rhos) | _null(selection, null), grid)
    cases = list(zip(settings.stacked(*rhos), _less_nulls(selection, settings), strict=True))
    steps = tracked(cases, "Joint robustness values", study.fit.progress)
    values = np.array([joint.joint_robustness(region_of, *case, critical) for case in steps])
    return _table(selection, settings, {"rv_estimate": values[:, 0], "rv_ci": values[:, 1]})


def _null(selection: Selection, null: Any) -> dict[str, Argument]:
    labels = list(selection.weights)
    each = dict.fromkeys(labels, null) if isinstance(null, Real) else null
    return {"null": vector("null", each, NUMBER, labels)}


def _less_nulls(selection: Selection, settings: Settings) -> list[list[Effect]]:
    weights = selection.weights
    together = effects_together([selection.paths.coefficients(w) for w in weights.values()])
    if not joint.independent(together):
        raise BksensError(
            f"effects: {quoted(weights)} cannot be tested together, because one is a combination "
            f"of the others (as total = direct + indirect) or has no sampling error. Leave it out."
        )
    return [
        [effect.above(null) for effect, null in zip(together, nulls, strict=True)]
        for nulls in settings.values["null"]
    ]


def _table(selection: Selection, settings: Settings, columns: tables.Columns) -> pd.DataFrame:
    shown: tables.Columns = {}
    for name, values in settings.values.items():
        shown |= tables.spread(name, values, list(selection.weights))
    index = pd.RangeIndex(settings.count, name="setting")
    return selection.noted(pd.DataFrame(shown | columns, index=index))
