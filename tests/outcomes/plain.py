"""Natural effects as their definition reads, from statsmodels' predictions on edited tables."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit, ndtr

MEANS = {"logit": expit, "probit": ndtr, "log": np.exp, "cox": lambda e: -np.expm1(-np.exp(e))}
OUTCOMES = {
    "logit": ("ill", {}),
    "probit": ("ill", {}),
    "log": ("count", {"offset": "np.log(years)"}),
    "cox": ("time", {"event": "died"}),
    "weibull": ("time", {"event": "died"}),
}


@cache
def study(n=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "dose"])
    data["a"], data["weight"] = rng.integers(0, 2, n), rng.uniform(0.5, 2, n)
    data["arm"] = np.where(data.a, rng.choice(["high", "low"], n), "none")
    cause = data.a * (0.8 + 0.3 * data.w) + 0.3 * data.dose
    data["m"] = cause + 0.5 * data.x + rng.normal(size=n)
    data["m2"] = 0.3 * cause + 0.4 * data.m + rng.normal(size=n)
    data["b"] = 1 * (cause + 0.7 * data.x + rng.logistic(size=n) > 0.8)
    data["b2"] = 1 * (0.5 * data.m + rng.logistic(size=n) > 0)
    data["grade"] = pd.cut(
        cause + data.x + rng.logistic(size=n), [-99, 0, 1.5, 99], labels=list("pqr")
    )
    predictor = 0.2 * data.a + data.m * (0.2 + 0.3 * data.a) + 0.5 * data.b + 0.4 * data.x - 1
    predictor += 0.3 * data.grade.cat.codes + 0.2 * data.m2
    data["ill"], data["years"] = 1 * (predictor + rng.logistic(size=n) > 0), rng.uniform(1, 3, n)
    data["count"] = rng.poisson(data.years * np.exp(0.6 * predictor) * rng.gamma(3, 1 / 3, n))
    failure, censoring = rng.exponential(np.exp(-predictor)), rng.uniform(0, 3, n)
    return data.assign(time=np.minimum(failure, censoring), died=1 * (failure < censoring))


def regression(formula, data, link, weights=None):
    """The linear predictor, as a function of a table."""
    endog, exog = patsy.dmatrices(formula, data)
    y, x = np.ravel(endog), np.asarray(exog)
    if link == "cox":
        slopes = sm.PHReg(y, x[:, 1:], data.died.to_numpy(), ties="efron").fit().params
        gap = lambda c: MEANS[link](c + x[:, 1:] @ slopes).mean() - data.died.mean()  # noqa: E731
        params = np.r_[brentq(gap, -30, 30, xtol=1e-14), slopes]
    else:
        links = sm.families.links
        family = {
            None: sm.families.Gaussian(),
            "logit": sm.families.Binomial(),
            "probit": sm.families.Binomial(links.Probit()),
            "log": sm.families.Poisson(),
        }[link]
        offset = np.log(data.years.to_numpy()) if link == "log" else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A mediator's regression may be separated.
            params = sm.GLM(y, x, family, offset, var_weights=weights).fit(tol=1e-13).params
    return lambda table: np.asarray(patsy.dmatrix(exog.design_info, table)) @ params


def natural(data, link, right, mediators, treated=None, control=None, weights=None, at=None):
    """The effects on each scale. ``mediators`` maps each, in causal order, to its right side."""
    treated, control, at = treated or {"a": 1}, control or {"a": 0}, at or {}
    weights = None if weights is None else data[weights].to_numpy()
    outcome = regression(f"{OUTCOMES[link][0]} ~ {right}", data, link, weights)

    def moved(exposure):
        """Continuous mediators' values, and discrete ones' weights on each level."""
        table, shares = data.assign(**at, **exposure), {}
        for name, side in mediators.items():
            if data[name].nunique() > 3:
                fit = regression(f"{name} ~ {side}", data, None, weights)
                table[name] = data[name] + fit(table) - fit(data)
                continue
            first, *others = sorted(data[name].unique())
            own = {}
            for level in others:
                dummy = 1.0 * (data[name] == level)
                fit = regression(f"dummy ~ {side}", data.assign(dummy=dummy), "logit", weights)
                own[level] = dummy + expit(fit(table)) - expit(fit(data))
            shares[name] = {first: 1 - sum(own.values()), **own}
        return table, shares

    def mean_function(exposure, table, shares):
        cases = []
        for levels in product(*shares.values()):
            chosen = dict(zip(shares, levels, strict=True))
            share = np.prod([shares[name][level] for name, level in chosen.items()], axis=0)
            cases.append((share, outcome(table.assign(**exposure, **chosen))))
        return lambda t=0: np.average(
            sum(s * MEANS[link](e + t) for s, e in cases), weights=weights
        )

    sides = (control, treated)
    tables = [moved(each) for each in sides]
    means = {(a, b): mean_function(sides[a], *tables[b]) for a in (0, 1) for b in (0, 1)}
    p = {corner: mean() for corner, mean in means.items()}
    t = {c: brentq(lambda t, c=c: means[0, 0](t) - p[c], -9, 9, xtol=1e-14) for c in p}
    ends = {
        "direct": ((1, 0), (0, 0)),
        "indirect": ((1, 1), (1, 0)),
        "total": ((1, 1), (0, 0)),
        "total_direct": ((1, 1), (0, 1)),
        "pure_indirect": ((0, 1), (0, 0)),
    }
    scales = {"link": t, "difference": p, "ratio": {c: np.log(each) for c, each in p.items()}}
    return pd.DataFrame(
        {scale: {name: v[i] - v[j] for name, (i, j) in ends.items()} for scale, v in scales.items()}
    )
