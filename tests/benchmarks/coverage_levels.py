"""Multilevel samples with a real hidden confounder at the level that is analysed.

Each variable is the sum of a part between clusters and a part within them, which have different
slopes. At the level analysed the confounder has a partial R² of `RHO` with the mediator and with
the outcome, so it attains the bound on one side. The exposure is randomized at that level.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bksens import BaronKenny
from tests.benchmarks.coverage_populations import RHO

DIRECT, INTO, OUT_OF, COVARIATE = 0.2, 0.4, 0.4, 0.3
# The slopes' spread over clusters, and the spread of the parts between clusters.
SLOPES, BETWEEN = 0.3, 0.55


@dataclass(frozen=True)
class Layout:
    """``correlation`` is that of a cluster's two slopes."""

    level: str
    n_clusters: int
    sizes: tuple
    correlation: float

    @property
    def rows(self):
        return self.n_clusters * sum(self.sizes) // 2


LEVELS = {
    f"{level}, {count} of {sizes[0]} to {sizes[1]}{', covarying' * bool(correlation)}": Layout(
        level, count, sizes, correlation
    )
    for level, count, sizes, correlation in product(
        ("within", "between"), (40, 150), ((3, 7), (10, 30)), (0.0, 0.7)
    )
}
# The least size at which random slopes do not warn.
LEVELS["within, 100 of 5 to 15, covarying"] = Layout("within", 100, (5, 15), 0.7)


def part(rng, a, into, out_of, sign, slopes=0.0):
    """(4, ·): the covariate, the exposure, the mediator and the outcome at one level."""
    x, u, first, second = rng.standard_normal((4, len(a)))
    on_m = abs(sign) * np.sqrt(RHO / (1 - RHO))
    # The slopes' own spread is part of the outcome's error.
    error = 1 + slopes**2 * (1 + on_m**2 + COVARIATE**2)
    on_y = sign * np.sqrt(RHO * error) / (1 - RHO)
    m = into * a + COVARIATE * x + on_m * u + first
    return np.array([x, a, m, DIRECT * a + out_of * m + COVARIATE * x + on_y * u + second])


def sample(layout, rng, sign=0):
    """Between clusters, the design without covarying slopes is 2-1-1. The others are 1-1-1."""
    count, is_within = layout.n_clusters, layout.level == "within"
    cluster = np.repeat(np.arange(count), rng.integers(*layout.sizes, count, endpoint=True))
    first, second = SLOPES * rng.standard_normal((2, count))[:, cluster]
    second = layout.correlation * first + np.sqrt(1 - layout.correlation**2) * second
    of_rows, of_clusters = rng.standard_normal(len(cluster)), rng.standard_normal(count)
    if not (is_within or layout.correlation):
        of_rows, of_clusters = 0 * of_rows, np.arange(count) % 2 * 2.0 - 1
    out_of = (OUT_OF, -0.2) if is_within else (0.1, OUT_OF)
    rows = part(rng, of_rows, INTO + first, out_of[0] + second, sign * is_within, SLOPES)
    means = BETWEEN * part(rng, of_clusters, INTO, out_of[1], sign * (not is_within))
    return pd.DataFrame((rows + means[:, cluster]).T, columns=list("xamy")).assign(cluster=cluster)


class ClusteredPopulation:
    def __init__(self, design, sign):
        self.layout, self.sign = LEVELS[design], sign

    def bounds(self):
        return 0, RHO, RHO

    def effects(self, scale=""):
        covariance = self.layout.correlation * SLOPES**2 * (self.layout.level == "within")
        return np.array([DIRECT, INTO * OUT_OF + covariance])

    def sampled(self, rng, nobs):
        roles = {"exposure": "a", "mediators": "m", self.layout.level: "cluster"}
        data = sample(self.layout, rng, self.sign)
        return BaronKenny.from_formula("y ~ a + m + x", data, randomized=True, **roles)
