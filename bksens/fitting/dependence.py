"""The caution for standard errors that take the rows of a fixed effect's level as independent.

In a level, let s be the rows' scores for a slope, and h their leverages. If the rows are
independent, (Σs)² / Σ(s² / (1 − h)) has a mean of about 1. Its mean over the levels, weighted by
the denominators, is the factor by which clustering would raise the variance. The plain mean is
tested too, since in it the untreated units of a panel are evidence as well.
"""

from __future__ import annotations

import numpy as np

from bksens.core.linalg import Array, Positions
from bksens.design.dummies import MANY_LEVELS, factors_of
from bksens.design.values import Grouping
from bksens.errors import option
from bksens.fitting.checked import CheckedDesign

# The level of each of the three kinds of test, and the least factor worth one.
_FALSE_ALARMS, _LEAST_FACTOR = 0.01, 1.2
# A level with less than this share of the squared scores holds only rounding error.
_NOTHING = 1e-18

# A factor, and its variance where the rows are independent.
_Mean = tuple[float, float]


def within_levels(checked: CheckedDesign) -> str | None:
    rows, system = checked.basis.rows, checked.system
    if rows is None:
        return None
    sets = [*checked.absorb, *(f for f, _ in factors_of(checked.rows("cautions"), MANY_LEVELS))]
    if not sets:
        return None
    from scipy.special import chdtrc

    columns, first = rows[:, -system.width :].T, system.exposure.start
    targets = [each.target for each in system.regressions]
    slopes = [(first, target) for target in targets]
    slopes += [(j, targets[-1]) for j in range(first + 1, system.outcomes.start)]
    worst: tuple[float, Grouping | None] = (_LEAST_FACTOR, None)
    for levels in sets:
        weights = rows[:, 0] ** 2
        left = 1 - weights / np.bincount(levels.codes, weights)[levels.codes]
        found = [_factors(columns[i] * columns[j], left, levels.codes) for i, j in slopes]
        plain, weighted = zip(*found, strict=True)
        # The columns are orthogonal, so the slopes' evidence adds up.
        factors, variances = np.transpose(plain)
        pooled = _mean(factors, variances, np.ones(len(slopes)))
        tests = [(pooled, 1), *((each, len(slopes)) for each in plain + weighted)]
        for (factor, variance), n_tests in tests:
            df = 2 / max(variance, 1e-12)
            chance = chdtrc(df, df * factor) * len(sets) * n_tests
            if factor > worst[0] and chance < _FALSE_ALARMS:
                worst = (factor, levels)
    if worst[1] is None:
        return None
    return (
        f"The residuals are correlated within the levels of {worst[1].name!r}, but the standard "
        f"errors treat rows as independent, so the intervals may be too narrow. Pass "
        f"{option('groups', worst[1].name)} to cluster on them."
    )


def _factors(scores: Array, left: Array, codes: Positions) -> tuple[_Mean, _Mean]:
    """The plain and the weighted mean. ``left`` is 1 − h."""
    squares = scores**2 / np.maximum(left, 1e-6)
    sums, expected, fourth = (np.bincount(codes, each) for each in (scores, squares, squares**2))
    # Two demeaned rows mirror each other, whatever their dependence.
    telling = (expected > _NOTHING * expected.sum()) & (np.bincount(codes) > 2)
    sums, expected, fourth = sums[telling], expected[telling], fourth[telling]
    # Each ratio's variance, were the signs of the scores random.
    ratios, variances = sums**2 / expected, 2 * (1 - fourth / expected**2)
    return _mean(ratios, variances, np.ones(len(sums))), _mean(ratios, variances, expected)


def _mean(ratios: Array, variances: Array, weights: Array) -> _Mean:
    shares = weights / weights.sum()
    return float(shares @ ratios), float(shares**2 @ variances)
