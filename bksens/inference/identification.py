"""The few rows or clusters without which the fixed effects would absorb a regressor.

The bootstrap resamples rows that were demeaned once. If the levels cross the clusters, then a
rare treatment leaves a trace in every row: minus the treated share of the row's level. A draw with
no treated cluster would divide by that trace, where demeaning afresh would find no variation.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from bksens.core.linalg import Array, Flags, Positions
from bksens.core.system import System
from bksens.inference import absorb
from bksens.inference.basis import Basis
from bksens.inference.gram import NO_VARIANCE, gram_factors

# A draw lacks all of k units with a chance of about exp(−k), so larger sets never matter.
_MOST_UNITS = 15
# Variation that is spread about as evenly as the weights are rests on no few units.
_UNEVEN = 0.75
# Where the other rows hold nearly half of the variation, it is no mere trace.
_LEAST_SHARE = 0.55


def identifying_rows(
    basis: Basis, system: System, levels: Sequence[Positions], clusters: Positions | None
) -> Array | None:
    """(n, sets) of 0 and 1: for each regressor that has them, the rows that a draw must touch."""
    rows, sets = basis.rows, []
    assert rows is not None
    units = np.arange(basis.nobs) if clusters is None else clusters
    weights = np.bincount(units, rows[:, 0] ** 2) / basis.nobs
    few = min(_MOST_UNITS, _UNEVEN / float(weights @ weights))
    for column in range(basis.split + system.exposure.start, basis.split + system.outcomes.start):
        shares = np.bincount(units, rows[:, column] ** 2) / basis.nobs
        if 1 / (shares @ shares) < few:
            largest = np.argsort(-shares)[: min(_MOST_UNITS, len(shares) // 2)]
            needed = _needed(rows[:, : column + 1], levels, units, largest.tolist())
            if shares[needed].sum() > _LEAST_SHARE:
                sets.append(np.isin(units, needed))
    return np.column_stack(sets).astype(float) if sets else None


def _needed(
    rows: Array, levels: Sequence[Positions], units: Positions, candidates: list[int]
) -> list[int]:
    """Some candidates, with none to spare, without which the last column is absorbed."""

    def is_absorbed(without: list[int]) -> bool:
        return _own_variance(rows, levels, ~np.isin(units, without)) <= NO_VARIANCE

    if not is_absorbed(candidates):
        return []
    count = bisect_left(range(len(candidates)), True, 1, key=lambda k: is_absorbed(candidates[:k]))
    needed = candidates[:count]
    for unit in candidates[: count - 1]:
        if is_absorbed(fewer := [each for each in needed if each != unit]):
            needed = fewer
    return needed


def _own_variance(rows: Array, levels: Sequence[Positions], kept: Flags) -> float:
    """What the levels and the earlier columns leave of the last one, on the rows kept."""
    roots = rows[kept, :1]
    codes = [np.unique(each[kept], return_inverse=True)[1] for each in levels]
    within = roots * absorb.demean(rows[kept, 1:] / roots, codes, roots[:, 0] ** 2, False)
    return float(gram_factors((within.T @ within)[None] / len(rows))[0, -1, -1] ** 2)
