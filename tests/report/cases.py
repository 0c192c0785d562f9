"""Fits that between them take every branch of the output."""

from functools import cache

import numpy as np
import pandas as pd

from bksens import BaronKenny
from tests.studies import iron_model

LONG_MEDIATORS = [
    f"{name}_measured_at_the_twelve_month_follow_up"
    for name in ("efficacy", "social_support", "job_search", "strain", "sleep", "activity")
]
CLUSTERS = np.arange(300) // 6
HOSTILE = {"outcome": "<b>", "exposure": "$x$", "mediators": ["a_b & c%", r"$\bad{$"]}
HOSTILE_COVARIATES = ["_under #1", '"><script>']


def table(outcome, exposure, mediators, covariates, *, sign=1, pull=0.3, scale=1.0):
    """``pull`` is how strongly the first covariate acts on every other variable."""
    rng, nobs = np.random.default_rng(0), 300
    c = rng.normal(size=(nobs, len(covariates)))
    common = c @ (pull / (1 + np.arange(len(covariates))))
    a = common + rng.normal(size=nobs)
    m = np.outer(a, np.linspace(0.6, 0.2, len(mediators))) + common[:, None]
    m += rng.normal(size=m.shape)
    y = sign * (0.3 * a + m @ np.linspace(0.5, 0.1, len(mediators))) + common
    y += rng.normal(size=nobs)
    names = [outcome, exposure, *mediators, *covariates]
    return pd.DataFrame(np.column_stack([scale * y, a, m, c]), columns=names)


def model(outcome="y", exposure="a", mediators=("m",), covariates=("c",), randomized=False, **how):
    data = table(outcome, exposure, mediators, covariates, **how)
    adjusted = data[list(covariates)] if covariates else None
    return BaronKenny(
        data[outcome], data[exposure], data[list(mediators)], adjusted, randomized=randomized
    )


def fitted(groups=None, **options):
    return model(**options).fit(n_boot=500, rng=7, groups=groups)


def _from_covariance(mediators, covariates):
    cov = table("y", "a", mediators, covariates).cov()
    roles = {"outcome": "y", "exposure": "a", "mediators": mediators, "covariates": covariates}
    return BaronKenny.from_covariance(cov, 300, randomized=True, **roles).fit(n_boot=500, rng=7)


_CASES = {
    "iron": lambda: iron_model().fit(n_boot=500, rng=0),
    "negative": lambda: fitted(
        outcome="wellbeing",
        exposure="overtime",
        mediators=["stress"],
        covariates=["age", "income"],
        sign=-1,
    ),
    "long": lambda: fitted(
        outcome="depressive_symptoms_at_the_twenty_four_month_follow_up",
        exposure="hours of the job search workshop attended",
        mediators=LONG_MEDIATORS,
        covariates=["household_income_in_the_year_before_the_study_in_thousands", "age"],
        randomized=True,
        pull=0.15,
    ),
    "hostile": lambda: fitted(
        **HOSTILE, covariates=HOSTILE_COVARIATES, randomized=True, groups=CLUSTERS
    ),
    "bare": lambda: fitted(covariates=[], randomized=True),
    "nine": lambda: _from_covariance([f"m{i}" for i in range(9)], []),
    "unbounded": lambda: fitted(covariates=["huge", "c"], pull=3, randomized=True),
    "tiny": lambda: fitted(scale=1e-9),
    "vast": lambda: fitted(scale=1e9),
    "clusters": lambda: fitted(groups=CLUSTERS),
    "covariance": lambda: _from_covariance(["m"], ["c"]),
}
NAMES = list(_CASES)


@cache
def case(name):
    return _CASES[name]()
