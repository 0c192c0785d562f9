"""Covariates that act through a square and a sine, and residuals by scikit-learn alone."""

from functools import cache

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

from bksens import BaronKenny

ROLES = {"exposure": "a", "mediators": "m"}
COVARIATES = ["x1", "x2", "x3"]
FORMULA = "y ~ a + m + x1 + x2 + x3"
# Neither is linear in its target, so a wrong origin or a product of residuals would show.
TREE = DecisionTreeRegressor(max_depth=4, min_samples_leaf=25, random_state=0)
BOOSTING = HistGradientBoostingRegressor(max_depth=2, learning_rate=0.3, max_iter=30)


@cache
def sample(n=500, interaction=0.0, seed=0):
    """``f1`` and ``f2`` are the functions of ``x1`` and ``x2``, and ``x3`` does nothing.

    The covariates are bounded, since trees cannot follow a square into a normal's tails.
    """
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(-1.73, 1.73, (n, 4)), columns=[*COVARIATES, "w"])
    d["f1"], d["f2"] = (d.x1**2 - 1) / 0.9, np.sqrt(2) * np.sin(2 * d.x2)
    d["a"] = 0.4 * d.f1 + 0.5 * d.f2 + rng.normal(size=n)
    d["m"] = 0.5 * d.a + 0.3 * d.f1 - 0.5 * d.f2 + rng.normal(size=n)
    d["m2"] = 0.4 * d.m + 0.3 * d.f2 + rng.normal(size=n)
    d["y"] = 0.3 * d.a + (0.4 + interaction * d.a) * d.m + 0.5 * (d.f1 + d.f2) + rng.normal(size=n)
    d["arm"], d["weight"] = pd.qcut(d.a, 3, ["p", "q", "r"]), rng.uniform(0.7, 1.3, n)
    d["firm"], d["year"] = np.arange(n) // 10, rng.integers(40, size=n)
    return d.assign(region=d.firm % 5)


def model(data=None, formula=FORMULA, learner=TREE, **options):
    data = sample() if data is None else data
    return BaronKenny.from_formula(formula, data, learner=learner, **ROLES | options)


def residuals(data, names=("a", "m", "y"), covariates=COVARIATES, cv=None, learner=TREE, **options):
    """The data with these columns replaced. The folds are by default those of ``rng=0``."""
    cv, x = cv or KFold(5, shuffle=True, random_state=0), data[list(covariates)].to_numpy()
    predicted = {n: cross_val_predict(learner, x, data[n], cv=cv, **options) for n in names}
    return data.assign(**{name: data[name] - each for name, each in predicted.items()})


class Counting(DecisionTreeRegressor):
    """Its clones record the number of columns in each fit."""

    widths = []  # noqa: RUF012

    def fit(self, x, y):
        self.widths.append(x.shape[1])
        return super().fit(x, y)
