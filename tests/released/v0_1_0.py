"""The calls whose results are pinned to those of release 0.1.0.

Left out are the designs whose results have since been corrected: clusters within strata, few
clusters to an absorbed level, and `worst_case_marginal` with several confounders and mediators.
"""

import contextlib
import dataclasses
import io
import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bksens
from bksens import BaronKenny, LinearOVB
from bksens.cli import main

NAMES = {
    "bksens": "BaronKenny MediationResults LinearOVB LinearOVBResults partial_r BksensError "
    "BksensWarning DataWarning InferenceWarning UnboundedWarning",
    "bksens.datasets": "load_chong simulate",
    "bksens.errors": "BksensError BksensWarning DataWarning InferenceWarning UnboundedWarning",
    "bksens.linear": "LinearOVB LinearOVBResults partial_r",
    "bksens.model": "BaronKenny",
    "bksens.report": "Summary",
    "bksens.results": "MediationResults",
}


@cache
def data():
    """240 rows in 40 villages, 4 regions and 3 blocks, with unequal variances and a few gaps."""
    rng, n = np.random.default_rng(2022), 240
    village, region = np.arange(n) % 40, np.arange(n) % 4
    x1, x2, a2 = rng.standard_normal((3, n))
    level = rng.integers(3, size=n)
    a = (0.3 * x1 + 0.2 * x2 + rng.standard_normal(n) > 0).astype(float)
    shared = 0.4 * rng.standard_normal(40)[village] + 0.2 * region + 0.25 * level
    m = rng.standard_normal((n, 4)) + 0.5 * rng.standard_normal((n, 1))
    m += np.outer(a, [1.1, 0.7, -0.6, 0.4]) + np.outer(x1, [0.3, -0.2, 0.1, 0.2])
    m += np.outer(shared + 0.15 * x2, [1, 0.5, 0.5, -0.5])
    y = 0.9 * a + m @ [0.6, 0.35, -0.3, 0.1] + 0.35 * x1 - 0.25 * x2 + 0.4 * a2 + shared
    y += (0.8 + 0.4 * a) * rng.standard_normal(n)
    columns = {"y": y, "y2": 0.5 * y - 0.6 * a2 + rng.standard_normal(n), "a": a, "a2": a2}
    columns |= {f"m{j + 1}": m[:, j] for j in range(4)}
    columns |= {"x1": x1, "x2": x2, "f": np.array(["low", "mid", "top"])[level]}
    columns |= {"village": village, "region": region, "block": rng.integers(3, size=n)}
    columns["w"] = rng.uniform(0.6, 1.6, n)
    columns["gaps"] = np.where(np.arange(n) % 37 == 5, np.nan, rng.standard_normal(n))
    columns["arm"] = np.where(a == 1, np.where(np.arange(n) % 5 == 0, "leaflet", "visit"), "none")
    return pd.DataFrame(columns).round(4)


def mediation(p, covariates="x1 + x2 + f", exposure="a", **options):
    mediators = [f"m{j + 1}" for j in range(p)]
    formula = " + ".join([f"y ~ {exposure}", *mediators, covariates])
    return BaronKenny.from_formula(
        formula, data(), exposure=exposure, mediators=mediators, **options
    )


def from_arrays():
    frame = data()
    return BaronKenny(frame["y"], frame["a2"], frame[["m1", "m2"]].to_numpy(), frame[["x1", "f"]])


def from_covariance():
    cov = data()[["x1", "y", "m2", "a", "m1", "x2"]].cov()
    roles = {"outcome": "y", "exposure": "a", "mediators": ["m1", "m2"], "covariates": ["x1", "x2"]}
    return BaronKenny.from_covariance(cov, 240, **roles)


def linear(formula, exposure, **options):
    return LinearOVB.from_formula(formula, data(), exposure=exposure, **options)


DRAWS = {"n_boot": 200, "rng": 7}
ARMS = {"exposure": "arm", "treated": "visit", "control": "none"}
FITS = {
    "one": lambda: mediation(1).fit(**DRAWS),
    "one randomized": lambda: mediation(1, randomized=True).fit("HC1", **DRAWS),
    "two": lambda: mediation(2).fit(**DRAWS),
    "two randomized": lambda: mediation(2, randomized=True).fit(rng=1),
    "four": lambda: mediation(4).fit(**DRAWS),
    "clusters": lambda: mediation(2).fit(groups="village", **DRAWS),
    "strata": lambda: mediation(1).fit(strata="block", **DRAWS),
    "weights": lambda: mediation(2, weights="w").fit(**DRAWS),
    "absorb": lambda: mediation(1, absorb="region").fit(**DRAWS),
    "absorb two, weights, clusters": lambda: mediation(
        1, absorb=["region", "block"], weights="w"
    ).fit(groups="village", **DRAWS),
    "own resamples": lambda: mediation(1).fit(
        resamples=np.random.default_rng(3).integers(240, size=(200, 240))
    ),
    "HC0": lambda: mediation(2).fit("HC0", **DRAWS),
    "HC1 weights absorb": lambda: mediation(2, weights="w", absorb="region").fit("HC1", **DRAWS),
    "cluster": lambda: mediation(2).fit("cluster", cov_kwds={"groups": "village"}, **DRAWS),
    "nonrobust t": lambda: mediation(1).fit("nonrobust", use_t=True, **DRAWS),
    "covariance": lambda: from_covariance().fit(**DRAWS),
    "arrays": lambda: from_arrays().fit(n_boot=200, rng=np.random.default_rng(5)),
    "arms and gaps": lambda: mediation(1, "x1 + I(x2**2) + gaps", **ARMS).fit(**DRAWS),
    "linear": lambda: linear("y ~ a + x1 + f", "a").fit(**DRAWS),
    "linear nonrobust": lambda: linear("y ~ a + x1 + f", "a").fit("nonrobust", use_t=True),
    "linear absorb": lambda: linear("y ~ a + a2 + x1", ["a", "a2"], absorb="block").fit("HC1"),
    "linear wide": lambda: linear("y + y2 ~ a + a2 + x1", ["a", "a2"], weights="w").fit(
        groups="village", **DRAWS
    ),
}


def regression(results):
    """The slopes of a statsmodels result. With `absorb`, the intercept has no meaning."""
    table = pd.DataFrame({"params": results.params, "bse": results.bse})
    return table.drop(index=["Intercept", "const"], errors="ignore")


def estimates(results):
    columns = ["params", "bse", "tvalues", "pvalues"]
    return pd.DataFrame({name: getattr(results, name) for name in columns})


def facts(results):
    """The properties of the results and of their model that are not tables."""
    own = "cov_type df_resid_inference n_boot n_boot_dropped n_groups nobs use_t"
    models = "covariate_columns covariate_names dropped_covariates endog_names exog_names nobs"
    if isinstance(results, bksens.MediationResults):
        models += " exposure_name mediator_names outcome_name randomized"
    return {name: getattr(results, name) for name in own.split()} | {
        "model": {name: getattr(results.model, name) for name in models.split()},
        "rows": dataclasses.asdict(results.model.rows),
    }


def adjusted_by(results, confounders):
    """The effects given a worst confounder, whose own sign and rotation are arbitrary."""
    frame = data().join(confounders)
    formula = " + ".join([results.model.formula, *confounders])
    roles = {"exposure": "a", "mediators": results.model.mediator_names}
    return BaronKenny.from_formula(formula, frame, **roles).fit("HC0").params


def command(*flags):
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        data().to_csv(path := Path(folder, "study.csv"), index=False)
        assert main([str(path), *flags]) == 0
    return printed.getvalue()


def weighted(results, *weights):
    return {"sum": dict(zip(results.params.index, weights, strict=True))}


def command_json(flags):
    """The JSON object, with a placeholder for each value that may change."""
    answer = json.loads(command("--outcome", "y", "--json", *flags.split()))
    answer["settings"]["file"] = Path(answer["settings"]["file"]).name
    return answer | {key: type(answer[key]).__name__ for key in ("version", "warnings")}


# A call is an expression in this module's names, where `res` is the fit.
CLOSED, SEARCHED = 1e-9, 1e-6
EACH = ["direct", "indirect", "total", "indirect[m1]", "a[m2]", "b[m2]"]
GAP = {"gap": {"direct": 1, "indirect": -1}, "mix": {"indirect[m1]": 2, "indirect[m2]": -1}}
MEDIATION = [name for name in FITS if not name.startswith("linear")]
ONE_COEFFICIENT = ["linear", "linear nonrobust"]
CALLS = [
    (CLOSED, FITS, "facts(res)"),
    (CLOSED, FITS, "estimates(res)"),
    (CLOSED, FITS, "res.conf_int()"),
    (CLOSED, ["two", "cluster", "linear wide"], "res.cov_params()"),
    (CLOSED, ["two", "clusters", "strata", "linear"], "res.conf_int(0.1, 'percentile')"),
    (CLOSED, ["two", "clusters", "strata", "weights", "absorb"], "res.conf_int(method='bca')"),
    (CLOSED, ["linear wide"], "res.conf_int(method='bca')"),
    (CLOSED, ["four", "clusters", "HC1 weights absorb", "cluster", "covariance"], "res.paths()"),
    (CLOSED, ["two", "cluster"], "res.proportion_mediated(0.1)"),
    (CLOSED, ["two", "cluster", "HC1 weights absorb"], "regression(res.outcome_results)"),
    (CLOSED, ["weights", "nonrobust t"], "regression(res.mediator_results['m1'])"),
    (CLOSED, ["two", "HC1 weights absorb", "covariance"], "res.reference_r2()"),
    (CLOSED, ["one"], "res.reference_r2('term')"),
    (CLOSED, ["one"], "res.reference_r2('column')"),
    # A stated confounder.
    (CLOSED, ["one", "nonrobust t"], "res.sensitivity(r_a=0.2, corr_m=[0.1, -0.3], r_y=0.4)"),
    (
        CLOSED,
        ["two", "cluster"],
        "res.sensitivity(r_a=-0.2, r_m=[0.3, 0.1], r_y=0.4, effects=EACH)",
    ),
    (
        CLOSED,
        ["two randomized"],
        "res.sensitivity(corr_m={'m1': 0.3, 'm2': -0.2}, r_y=[0.1, 0.5], effects=GAP, grid=True)",
    ),
    (
        CLOSED,
        ["two"],
        "res.sensitivity(r_a=[0.1, 0.2], r_m=[[0.3, 0.1], [-0.1, 0.2]], r_y=[0.2, -0.3],"
        " cov_u=[[1, 0.3], [0.3, 2]])",
    ),
    (
        SEARCHED,
        ["one", "two randomized"],
        "res.sensitivity()[['rho_a', 'rho_m', 'rho_y', 'adjusted']]",
    ),
    (CLOSED, ["one randomized"], "res.error_correlation(effects='indirect')"),
    (CLOSED, ["one randomized"], "res.error_correlation([-0.3, 0.5], alpha=0.1)"),
    # Bounded confounders.
    (SEARCHED, MEDIATION, "res.worst_case(0.03, 0.05, 0.08)"),
    (SEARCHED, ["two", "four"], "res.worst_case(0.1, 0.1, 0.1, n_confounders=1)"),
    (SEARCHED, ["two"], "res.worst_case(0.02, 0.05, 0.1, effects=EACH, alpha=0.1)"),
    (SEARCHED, ["HC0"], "res.worst_case(0.02, 0.05, 0.1, effects=GAP)"),
    (SEARCHED, ["one randomized"], "res.worst_case(rho_m=[0, 0.1], rho_y=[0.05, 0.2], grid=True)"),
    (SEARCHED, ["one", "two randomized", "clusters", "covariance"], "res.summary_frame()"),
    (SEARCHED, ["four"], "res.robustness_value(n_confounders=1)"),
    (SEARCHED, ["one randomized"], "res.robustness_value(q=[0.5, 1], alpha=0.1)"),
    (SEARCHED, ["one randomized"], "res.robustness_value(null=0.2, randomized=False)"),
    (SEARCHED, ["cluster"], "res.robustness_value(rho_a=0.02, rho_y=0.3)"),
    (SEARCHED, ["two randomized"], "res.robustness_value(effects=['indirect[m1]', 'b[m2]'])"),
    (SEARCHED, ["HC0"], "res.robustness_value(effects={'gap': GAP['gap']}, null=-0.5)"),
    (
        SEARCHED,
        ["two"],
        "adjusted_by(res, res.worst_confounder(0.05, 0.1, 0.1, rng=0))[['indirect']]",
    ),
    (
        SEARCHED,
        ["one"],
        "adjusted_by(res, res.worst_confounder(0.05, 0.1, 0.1, effect='direct', n_confounders=1,"
        " rng=0))[['direct']]",
    ),
    (SEARCHED, ["two", "cluster"], "res.joint_worst_case(0.03, 0.05, 0.08)"),
    (SEARCHED, ["one"], "res.joint_worst_case(0.03, 0.05, 0.08, null=[0.2, 0], n_confounders=1)"),
    (SEARCHED, ["one"], "res.joint_robustness_value()"),
    (SEARCHED, ["two", "cluster"], "res.worst_case_marginal(0.1, 0.15, 0.2)"),
    (
        SEARCHED,
        ["one"],
        "res.worst_case_marginal(0.1, 0.1, 0.2, n_confounders=2, max_corr_u=0.3, effects='direct')",
    ),
    # Benchmarks.
    (
        SEARCHED,
        [name for name in MEDIATION if name not in ("two", "two randomized")],
        "res.benchmark('x1')",
    ),
    (SEARCHED, ["two"], "res.benchmark()"),
    (SEARCHED, ["two randomized"], "res.benchmark(['f[T.top]', 'x2'], [1, 2], effects='indirect')"),
    (SEARCHED, ["two", "cluster"], "res.benchmark({'both': ['x1', 'x2']}, 0.5, alpha=0.1)"),
    (SEARCHED, ["two"], "res.benchmark(0, k_a=0.5, k_m=2, k_y=1, effects=EACH)"),
    (SEARCHED, ["two"], "res.benchmark(['x1', 'f'], strength='fixed', effects='indirect')"),
    (SEARCHED, ["cluster"], "res.benchmark('x1', strength='fixed')"),
    (SEARCHED, ["HC0"], "res.benchmark('x2', strength='fixed', effects=GAP)"),
    (SEARCHED, ["one randomized", "clusters"], "res.benchmark_breakdown('x1', effects='direct')"),
    (SEARCHED, ["two"], "res.benchmark_breakdown('f', q=0.5, randomized=True, effects='indirect')"),
    (
        SEARCHED,
        ["one"],
        "res.benchmark_breakdown('x1', null=0.1, strength='fixed', effects='indirect')",
    ),
    # One regression.
    (SEARCHED, ["linear", "linear absorb"], "res.summary_frame()"),
    (SEARCHED, [*ONE_COEFFICIENT, "linear absorb"], "res.worst_case(0.05, 0.1)"),
    (SEARCHED, ONE_COEFFICIENT, "res.robustness_value(q=[0.5, 1], rho_a=0.3, alpha=0.1)"),
    (CLOSED, ONE_COEFFICIENT, "res.sensitivity(r_a=[0.1, 0.3], r_y=-0.2)"),
    (CLOSED, ["linear wide"], "res.sensitivity(r_a=[0.1, 0.3], r_y=[0.2, -0.2])"),
    (
        CLOSED,
        ["linear"],
        "res.sensitivity(r_a=[[0.1, 0.2]], r_y=[[0.3, -0.1]], cov_u=[[1, 0.3], [0.3, 2]])",
    ),
    (SEARCHED, ["linear wide"], "res.worst_case(0.05, 0.1, contrast=([1, -1], [0.5, 1]))"),
    (SEARCHED, ["linear wide"], "res.worst_case(0.05, 0.1, contrast=weighted(res, 1, 0, -1, 2))"),
    (
        SEARCHED,
        ["linear wide"],
        "res.robustness_value(null=0.1, contrast=weighted(res, 1, 0, -1, 2))",
    ),
    # Calls that need no fit.
    (
        CLOSED,
        [""],
        "bksens.partial_r(data()[['m1', 'm2']], data()[['a', 'y']], data()[['x1', 'f']])",
    ),
    (CLOSED, [""], "bksens.partial_r(data()['y'], data()['a'])"),
    (CLOSED, [""], "bksens.datasets.simulate(rng=0).tail(3)"),
    (CLOSED, [""], "bksens.datasets.simulate(3, 4, r2_am=0.1, r2_my=0.5, rng=1)"),
    (CLOSED, [""], "bksens.datasets.simulate(n_mediators=1, rng=2).attrs"),
    (
        SEARCHED,
        [""],
        "command_json('--exposure arm --treated visit --control none --mediators m1 --randomized"
        " --covariates x1 gaps block --factors block --n-boot 200 --seed 3')",
    ),
    (
        SEARCHED,
        [""],
        "command_json('--exposure a --mediators m1 --covariates f --weights w --absorb region"
        " --groups village --cov-type cluster --skip-rows 2 5-7 --missing-values -99 --seed 3')",
    ),
]
