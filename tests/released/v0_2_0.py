"""The calls whose results are pinned to those of release 0.2.0, beyond those of 0.1.0.

Left out are the results that are known to be wrong there: subpopulations of a stratified design,
few treated units under absorbed effects, and a link with an interaction or a binary mediator.
"""

import tempfile
from functools import cache
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import statsmodels.formula.api as smf

from bksens import BaronKenny, LinearOVB, read_table
from tests.released import v0_1_0
from tests.released.v0_1_0 import command_json, estimates, facts, regression  # noqa: F401

NAMES = v0_1_0.NAMES | {"bksens": v0_1_0.NAMES["bksens"] + " read_table"}


@cache
def data(n=400):
    """Rows in villages of 8, which lie in 5 regions, and in 25 years that cross the villages."""
    rng = np.random.default_rng(2026)
    village = rng.permutation(n) // 8
    x, w, dose = rng.standard_normal((3, n))
    a, arm = rng.integers(2, size=n), rng.integers(3, size=n)
    shock = 0.4 * rng.standard_normal(n)[village]
    cause = a + 0.4 * dose + 0.5 * arm
    m1 = cause * (0.8 + 0.3 * w) + 0.5 * x + shock + rng.standard_normal(n)
    m2 = 0.4 * cause + 0.4 * m1 - 0.3 * x + rng.standard_normal(n)
    y = 0.5 * cause + m1 * (0.5 + 0.2 * w + 0.2 * a) + 0.4 * m2 + 0.5 * x + shock
    y += (1 + 0.4 * a) * rng.standard_normal(n)
    columns = {"y": y, "a": a, "dose": dose + 5, "m1": m1, "m2": m2, "x": x, "w": w}
    columns |= {
        "arm": np.array(["none", "leaflet", "visit"])[arm],
        "sex": rng.choice(["female", "male"], n),
        "grade": np.array(["low", "mid", "top"])[np.digitize(m1, [0.2, 1.4])],
        "event": (y + 2 * rng.logistic(size=n) > 2) * 1,
        "village": village,
        "region": village % 5,
        "hamlet": village // 5,
        "year": rng.integers(25, size=n),
        "weight": rng.uniform(0.6, 1.6, n),
    }
    return pd.DataFrame(columns).round(6)


def imputations():
    rng, gaps = np.random.default_rng(1), np.arange(400) % 6 == 0
    return [data().assign(m1=data()["m1"] + gaps * rng.standard_normal(400)) for _ in range(4)]


def model(formula="y ~ a + m1 + x", table=None, **options):
    options = {"exposure": "a", "mediators": "m1"} | options
    return BaronKenny.from_formula(formula, data() if table is None else table, **options)


def linear(formula="y ~ a + x + sex", table=None, **options):
    table = data() if table is None else table
    return LinearOVB.from_formula(formula, table, exposure="a", **options)


def in_dask(n=400):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(data(n), npartitions=3)


def from_models(**options):
    fits = (smf.ols(each, data()).fit(**options) for each in ("y ~ a * m1 + x", "m1 ~ a + x"))
    return BaronKenny.from_models(*fits, exposure="a")


def chain_of_covariances():
    roles = {"outcome": "y", "exposure": "a", "mediators": ["m1", "m2"], "covariates": "x"}
    cov = data()[["y", "a", "m1", "m2", "x"]].cov()
    return BaronKenny.from_covariance(cov, 400, **roles, serial=True, reliability={"m1": 0.9})


def wide(n, n_covariates, n_mediators=1, lazy=False, moderated=False, **options):
    """A model of many columns. Covariates that multiply the exposure are part of the System."""
    rng = np.random.default_rng(n)
    covariates = [f"x{j}" for j in range(n_covariates)]
    mediators = [f"m{j + 1}" for j in range(n_mediators)]
    names = ["y", "a", *mediators, *covariates]
    frame = pd.DataFrame(rng.standard_normal((n, len(names))), columns=names)
    frame["m1"] += frame["a"] + frame["x0"] / 2
    frame["y"] += frame["m1"] + frame["a"] + frame["x0"] / 2
    formula = f"y ~ {' + '.join(names[1:])}" + "".join(f" + a:{x}" for x in covariates * moderated)
    table = dd.from_pandas(frame, npartitions=2) if lazy else frame
    return model(formula, table, mediators=mediators, **options)


def read_back(suffix, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"study.{suffix}")
        getattr(data().head(6)[["y", "a", "arm"]], f"to_{suffix}")(path)
        return read_table(path, ["y", "a", "arm"], **options)


DRAWS = {"n_boot": 200, "rng": 11}
PERCENTILES = {**DRAWS, "interval": "percentile"}
BOTH = {"mediators": ["m1", "m2"]}
ERRORS = {
    "bootstrap": DRAWS,
    "percentile": PERCENTILES,
    "HC1 percentile": {"cov_type": "HC1", **PERCENTILES},
    "nonrobust percentile": {"cov_type": "nonrobust", **PERCENTILES},
    "HC3": {"cov_type": "HC3", **DRAWS},
    "jackknife": {"cov_type": "jackknife", "groups": "village", **DRAWS},
    "two-way": {"cov_type": "cluster", "groups": ["village", "year"], **DRAWS},
    "survey": {"cov_type": "cluster", "groups": "village", "strata": "region", **DRAWS},
    "survey bootstrap": {"groups": "hamlet", "strata": "region", "nest": True, **DRAWS},
    "buckets": {"buckets": 100, **DRAWS},
    "stratified buckets": {"buckets": 100, "strata": "region", **DRAWS},
}
CORRECTIONS = {
    "weights": lambda: model(weights="weight"),
    "logit": lambda: model("event ~ a + m1 + x", link="logit"),
    "reliability": lambda: model(reliability={"m1": 0.85, "x": 0.9, "y": 0.9}),
    "imputed": lambda: model(table=imputations()),
    "dask": lambda: model(table=in_dask(), weights="weight"),
}
CROSSED = {
    f"{correction}, {errors}": lambda build=build, options=options: build().fit(**options)
    for correction, build in CORRECTIONS.items()
    for errors, options in ERRORS.items()
    if not (correction == "dask" and errors in ("HC3", "jackknife"))
}
MODELS = {
    "interaction": lambda: model("y ~ a * m1 + x", randomized=True).fit(**DRAWS),
    "model 7": lambda: model(mediators="m1 ~ a * w + x", randomized=True).fit(**PERCENTILES),
    "model 8": lambda: model("y ~ a * sex + m1 + x").fit("HC1", **DRAWS),
    "model 14": lambda: model("y ~ a + m1 * w + x", mediators="m1 ~ a + x").fit("HC0", **DRAWS),
    "model 59": lambda: model("y ~ (a + m1) * w + x", randomized=True).fit(**DRAWS),
    "chain": lambda: model("y ~ a + m1 + m2 + x", **BOTH, serial=True).fit(**DRAWS),
    "arms": lambda: model("y ~ arm + m1 + x", exposure="arm", control="none").fit(**DRAWS),
    "spline": lambda: model("y ~ bs(dose, df=4) + m1 + x", exposure="dose").fit(**DRAWS),
    "log": lambda: model("y ~ np.log(dose) + m1 + x", exposure="np.log(dose)").fit("HC1", **DRAWS),
    "factor": lambda: model("y ~ a + grade + x", mediators="grade").fit(**DRAWS),
    "probit": lambda: model("event ~ a + m1 + m2 + x", **BOTH, link="probit").fit(**DRAWS),
    "panel": lambda: model(absorb=["village", "year"]).fit(groups="village", **DRAWS),
    "panel HC3": lambda: model(absorb="village").fit("HC3", **DRAWS),
    "long imputations": lambda: model(
        table=pd.concat([each.assign(imp=i) for i, each in enumerate(imputations(), 1)]),
        imputation="imp",
    ).fit("HC1", **DRAWS),
    "from models": lambda: from_models(cov_type="HC1").fit(**DRAWS),
    "covariance chain": lambda: chain_of_covariances().fit(**DRAWS),
    "polars": lambda: model("y ~ a * w + m1 + x", pl.from_pandas(data()).lazy()).fit(**DRAWS),
    "pyarrow": lambda: model(table=ds.dataset(pa.table(data()))).fit(groups="village", **DRAWS),
}
LINEAR = {
    "linear percentile": lambda: linear().fit(**PERCENTILES),
    "linear logit": lambda: linear("event ~ a + x + sex", link="logit").fit("HC1", **DRAWS),
    "linear imputed": lambda: linear("y ~ a + m1 + x", imputations()).fit(**DRAWS),
    "linear dask": lambda: linear(table=in_dask()).fit(**DRAWS),
}
MODERATED = {"moderated": True, "n_covariates": 30}
LARGE = {
    "3,000 rows": lambda: model(table=data(3000)).fit(n_boot=1100, rng=1),
    "3,000 rows in strata": lambda: model(table=data(3000)).fit(strata="region", **DRAWS),
    "1,250 clusters": lambda: model(table=data(10_000)).fit(groups="village", **DRAWS),
    "70 covariates": lambda: wide(300, 70).fit(n_boot=900, rng=1),
    "110 covariates": lambda: wide(1100, 110).fit(n_boot=60, rng=1),
    "logit, 1,100 draws": lambda: CORRECTIONS["logit"]().fit(n_boot=1100, rng=1),
    "logit, 12,000 rows": lambda: model("event ~ a + m1 + x", data(12_000), link="logit").fit(
        **DRAWS
    ),
    "HC3, 10,000 rows": lambda: model(table=data(10_000)).fit("HC3", **DRAWS),
    "HC3, 12,000 rows": lambda: model(table=data(12_000)).fit("HC3", **DRAWS),
    "HC3, wide": lambda: wide(3000, 60, moderated=True).fit("HC3", n_boot=20),
    "dask, 24,000 rows": lambda: model("y ~ bs(x, df=5) + a * w + m1", in_dask(24_000)).fit(
        **DRAWS
    ),
    "dask, 70 covariates": lambda: wide(9100, 70, lazy=True).fit(n_boot=20, rng=1),
    "dask, 225 covariates": lambda: wide(1100, 225, lazy=True).fit(n_boot=20, rng=1),
    "30 moderators": lambda: wide(1100, **MODERATED).fit("HC1", n_boot=20),
    "124 mediators": lambda: wide(600, 1, 124).fit("HC1", n_boot=20),
    "1,100 slopes": lambda: wide(200, 25, 40, moderated=True).fit("HC1", n_boot=20),
    "128 mediators": lambda: wide(600, 1, 128).fit("nonrobust", n_boot=20),
}
FITS = CROSSED | MODELS | LINEAR | LARGE


def at_size(res):
    """The errors and percentile limits, which between them use every random number."""
    return estimates(res).join(res.conf_int(0.2, "percentile"))


# A search may move by 1e-3 of itself from one release to the next.
CLOSED, SOLVED, SEARCHED = 1e-9, 1e-6, 1e-3
AT_SIZE = "at_size(res)"
PERCENTILES_OF_W = "res.conditional_effects('w', effects='direct')"
CONFOUNDED = "res.sensitivity(r_a=0.1, corr_m=0.2, r_y=-0.3)"
INTERACTION = ["pure_indirect", "total_direct", "controlled_direct", "mediated_interaction"]
ONE_OF_EACH = [name for name in CROSSED if name.endswith((", percentile", ", survey"))]
CALLS = [
    (SOLVED, FITS, AT_SIZE),
    (CLOSED, [*MODELS, *LINEAR, *ONE_OF_EACH], "facts(res)"),
    (CLOSED, ONE_OF_EACH, "[res.interval, res.seed, res.effect_names]"),
    (CLOSED, ["model 59", "chain", "arms"], "[res.effect_names, res.model.moderator_names]"),
    (CLOSED, ["arms", "probit"], "res.model.codings"),
    (SOLVED, ["logit, bootstrap", "reliability, survey bootstrap"], "res.conf_int(method='bca')"),
    (SOLVED, ["chain", "arms", "factor", "imputed, percentile"], "res.paths()"),
    (SOLVED, ["weights, percentile", "arms"], "res.proportion_mediated()"),
    (
        SOLVED,
        ["weights, HC3", "weights, jackknife", "weights, two-way", "logit, survey", "panel"],
        "regression(res.outcome_results)",
    ),
    (SOLVED, ["model 7", "weights, survey"], "regression(res.mediator_results['m1'])"),
    # Views.
    (SOLVED, ["interaction"], "res.at({'m1': 1}).conf_int(effects=INTERACTION)"),
    (SOLVED, ["model 7", "model 59", "polars"], "estimates(res.at({'w': 1}))"),
    (SOLVED, ["model 7", "model 14", "model 59"], "estimates(res.moderation('w'))"),
    (SOLVED, ["model 59"], "estimates(res.moderation('w', (-1, 2)).standardized())"),
    (SOLVED, ["model 8"], "estimates(res.moderation('sex'))"),
    (SOLVED, ["spline", "log"], "estimates(res.at(treated=6, control=4))"),
    (SOLVED, ["arms"], "estimates(res.at(treated='visit', control='leaflet'))"),
    (SOLVED, ["model 7", "model 14"], "estimates(res.complete())"),
    (SOLVED, [*ONE_OF_EACH, "spline", "panel"], "estimates(res.standardized())"),
    (SOLVED, ["model 7", "polars"], "res.conditional_effects('w', effects='indirect')"),
    (SOLVED, ["weights, HC1 percentile", "logit, survey"], "at_size(res.remove_data())"),
    (SOLVED, ["dask, 24,000 rows"], PERCENTILES_OF_W),
    # Confounders.
    (SOLVED, CROSSED, "res.worst_case(0.03, 0.05, 0.08, effects='indirect')"),
    (SEARCHED, MODELS, "res.worst_case(0, 0.05, 0.08)"),
    (SOLVED, [*ONE_OF_EACH, *LINEAR], "res.summary_frame()"),
    (SEARCHED, ["interaction", "model 8", "arms", "probit"], "res.robustness_value()"),
    (SEARCHED, ["model 7", "model 59"], "res.moderation('w').robustness_value(effects='indirect')"),
    (SEARCHED, ["chain"], "res.robustness_value(randomized=True, effects='path[m1 -> m2]')"),
    (SEARCHED, ["model 14"], "res.moderation('w').worst_case(0.05, 0.05, 0.05, effects='total')"),
    (SOLVED, [*ONE_OF_EACH, "interaction", "30 moderators"], CONFOUNDED),
    (SOLVED, ["interaction", "logit, percentile"], "res.error_correlation([-0.2, 0.4])"),
    (SEARCHED, ["imputed, survey"], "res.joint_worst_case(0.03, 0.05, 0.08)"),
    (SEARCHED, ["model 8"], "res.worst_case_marginal(0.1, 0.1, 0.1, effects='indirect')"),
    (SOLVED, ["reliability, survey", "model 8", "dask, survey"], "res.reference_r2()"),
    (
        SEARCHED,
        [*ONE_OF_EACH, "weights, HC3", "weights, two-way", "interaction", "arms"],
        "res.benchmark('x', effects='indirect')",
    ),
    (SEARCHED, LINEAR, "res.benchmark('x', [1, 2])"),
    (SEARCHED, ["linear percentile"], "res.benchmark_breakdown('x', q=0.1)"),
    # Calls that need no fit.
    (CLOSED, [""], "read_back('csv', factors='a')"),
    (CLOSED, [""], "read_back('parquet', missing_values={'arm': 'visit'})"),
    (
        SEARCHED,
        [""],
        "command_json('--exposure a --mediators m1 --process 7 --moderator x2 --at x2=1"
        " --standardized --randomized --n-boot 200 --seed 3')",
    ),
    (
        SEARCHED,
        [""],
        "command_json('--exposure arm --control none --mediators m1 --reliability m1=0.9"
        " --where f=low f=top --cov-type HC3 --interval percentile --seed 3')",
    ),
]

# For each constant of the seed: a case that crosses it, and a value that would change its numbers.
CROSSES = {
    "BLOCK_UNITS": (f"3,000 rows: {AT_SIZE}", 2048),
    "COUNT_CELLS": (f"3,000 rows: {AT_SIZE}", 1 << 17),
    "BATCH_DRAWS": (f"3,000 rows: {AT_SIZE}", 2048),
    "BATCH_CELLS": (f"70 covariates: {AT_SIZE}", 1 << 23),
    "LINK_BATCH_DRAWS": (f"logit, 1,100 draws: {AT_SIZE}", 2048),
    "LINK_BATCH_CELLS": (f"logit, 12,000 rows: {AT_SIZE}", 1 << 22),
    "BUCKET_STREAM": (f"weights, buckets: {AT_SIZE}", 2_000_000),
    "FEWEST_BUCKETS": (f"dask, 225 covariates: {AT_SIZE}", 500),
    "MOST_BUCKETS": (f"dask, 24,000 rows: {AT_SIZE}", 20_000),
    "BUCKET_CELLS": (f"dask, 70 covariates: {AT_SIZE}", 12_500_000),
    "BINS": (f"dask, 24,000 rows: {PERCENTILES_OF_W}", 20_000),
    "JACKKNIFE_UNITS": (f"HC3, 12,000 rows: {AT_SIZE}", 20_000),
    "JACKKNIFE_CELLS": (f"HC3, wide: {AT_SIZE}", 84_000_000),
    "WHOLE_TARGETS": (f"124 mediators: {AT_SIZE}", 250),
    "WHOLE_TARGETS_WITH_COVARIATES": (f"30 moderators: {AT_SIZE}", 120),
    "EXACT_SLOPES": (f"1,100 slopes: {AT_SIZE}", 500),
    "SKETCH_DRAWS": (f"30 moderators: {CONFOUNDED}", 200),
    "INFLUENCE_CELLS": (f"30 moderators: {AT_SIZE}", 1 << 21),
    "INFLUENCE_UNITS": (f"30 moderators: {AT_SIZE}", 1024),
    "MOST_INFLUENCE_CELLS": (f"124 mediators: {AT_SIZE}", 1 << 21),
}
