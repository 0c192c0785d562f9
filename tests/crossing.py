"""Models, corrections, standard errors and views, crossed with every output.

Each combination must give a result or a `BksensError`. The tests take a seeded few, in which each
choice occurs. ``make crossing-study`` takes many more.
"""

import pickle
import sys
import tempfile
import traceback
import warnings
from functools import cache
from pathlib import Path

import dask.dataframe as dd
import matplotlib as mpl
import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from bksens import BaronKenny, BksensError, BksensWarning, compare


@cache
def data(n=360):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "v", "w"])
    frame["a"], frame["post"] = rng.integers(2, size=(2, n))
    frame["dose"], frame["share"] = rng.uniform(0.02, 0.9, (2, n))
    frame["arm"] = rng.choice(["none", "leaflet", "visit"], n)
    frame["sex"], frame["site"] = rng.choice(["f", "m"], n), rng.choice(["p", "q", "r"], n)
    frame["school"], frame["year"] = np.arange(n) // 9, rng.integers(12, size=n)
    frame["region"], frame["weight"] = frame.school // 5, rng.uniform(0.5, 2, n)
    cause = frame.a * (1 + frame.post) / 2 + frame.dose + (frame.arm == "visit")
    frame["m"] = cause * (0.8 + 0.3 * frame.w) + 0.5 * frame.x + rng.normal(size=n)
    frame["m2"] = 0.4 * (cause + frame.m) + rng.normal(size=n)
    frame["grade"] = pd.qcut(frame.m, 3, ["low", "mid", "top"]).astype(str)
    frame["y"] = 0.4 * (cause + frame.m + frame.m2 + frame.x) + rng.normal(size=n)
    frame["inside"] = (frame.school % 5 > 0) & (rng.random(n) < 0.9)
    return frame


def repeated(frame):
    """Each row as a cluster of two, whose outcomes differ."""
    pairs = frame.loc[frame.index.repeat(2)].reset_index(names="class")
    return pairs.assign(y=pairs.y + np.random.default_rng(0).normal(0, 0.5, len(pairs)))


ARMS = {"exposure": "arm", "control": "none"}
TWO = {"mediators": ["m", "m2"]}
# The right side without the covariate x, and the roles where they are not a and m.
MODELS = {
    "plain": ("a + m + v", {}),
    "parallel": ("a + m + m2 + site", TWO),
    "chain": ("a + m + m2", {**TWO, "serial": True}),
    "interaction": ("a * m", {}),
    "model 5": ("a * w + m", {"mediators": "m ~ a + x"}),
    "model 7": ("a + m + v", {"mediators": "m ~ a * w + x + v"}),
    "model 14": ("a + m * sex", {"mediators": "m ~ a + x"}),
    "model 59": ("(a + m) * w", {}),
    "moderating factor": ("a * site + m", {}),
    "logged moderator": ("a * np.log(share) + m", {}),
    "arms": ("arm + m + v", ARMS),
    "moderated arms": ("arm * sex + m + m2", ARMS | TWO),
    "spline": ("bs(dose, df=4) + m", {"exposure": "dose"}),
    "categorical mediator": ("a + grade", {"mediators": "grade"}),
    "product exposure": ("a * post + m", {"exposure": "a:post"}),
}
CORRECTIONS = {
    "none": lambda d: (d, {}),
    "weights": lambda d: (d, {"weights": "weight"}),
    "subset": lambda d: (d, {"subset": d.inside}),
    "absorb": lambda d: (d, {"absorb": "school"}),
    "two-way absorb": lambda d: (d, {"absorb": ["school", "year"], "weights": "weight"}),
    "within": lambda d: (d, {"within": "school"}),
    "common slopes": lambda d: (d, {"within": "school", "random_slopes": False}),
    "between": lambda d: (repeated(d), {"between": "class"}),
    "logit": lambda d: (d.assign(y=d.y > 1), {"link": "logit"}),
    "probit": lambda d: (d.assign(y=d.y > 1), {"link": "probit", "subset": d.inside}),
    "log": lambda d: (d.assign(y=np.exp(d.y) // 2), {"link": "log", "offset": "np.log(weight)"}),
    "cox": lambda d: (
        d.assign(y=np.exp(-d.y).round(1) + d.share, start=d.share / 2),
        {"link": "cox", "event": "inside", "entry": "start", "weights": "weight"},
    ),
    "weibull": lambda d: (d.assign(y=np.exp(d.y)), {"link": "weibull", "event": d.inside}),
    "learner": lambda d: (d, {"learner": Ridge(), "weights": "weight", "subset": d.inside}),
    "reliability": lambda d: (d, {"reliability": {"x": 0.8, "y": 0.9}}),
    "imputations": lambda d: ([d.assign(x=d.x + s * d.v * ~d.inside) for s in (-1, 0, 1)], {}),
    "partitions": lambda d: (dd.from_pandas(d, npartitions=2), {"subset": "inside"}),
}
ERRORS = {
    "bootstrap": {},
    "percentile": {"interval": "percentile"},
    "clusters": {"groups": "school"},
    "survey bootstrap": {"groups": "school", "strata": "region"},
    "strata and buckets": {"strata": "region", "buckets": 100},
    "HC0": {"cov_type": "HC0"},
    "HC1 percentile": {"cov_type": "HC1", "interval": "percentile"},
    "HC3": {"cov_type": "HC3"},
    "survey": {"cov_type": "cluster", "groups": "school", "strata": "region"},
    "two-way": {"cov_type": "cluster", "groups": ["school", "year"]},
    "jackknife": {"cov_type": "jackknife", "groups": "school"},
    "nonrobust": {"cov_type": "nonrobust", "use_t": True},
}
VALUES = {"w": (-1, 1), "sex": ("f", "m"), "site": ("p", "r"), "share": (0.1, 0.5)}


def moderator(res):
    return next(iter(res.model.moderator_names), "w")


def contrast(res):
    ends = {"arm": ("visit", "leaflet"), "dose": (0.7, 0.2)}.get(res.model.exposure_name, (0, 1))
    return res.at(treated=ends[0], control=ends[1])


def moderation(res):
    name = moderator(res)
    return res.moderation(name, VALUES[name] if name == "site" else None)


VIEWS = {
    "as fitted": lambda res: res,
    "contrast": contrast,
    "standardized": lambda res: res.standardized(),
    "differences": lambda res: res.on_scale("difference"),
    "ratios": lambda res: res.on_scale("ratio"),
    "predictor": lambda res: res.on_scale("predictor"),
    "complete": lambda res: res.complete(),
    "without data": lambda res: pickle.loads(pickle.dumps(res.remove_data())),
}
MODERATED_VIEWS = {
    "at": lambda res: res.at({moderator(res): VALUES[moderator(res)][1]}),
    "moderation": moderation,
    "standardized moderation": lambda res: moderation(res).standardized(),
}


def first(res):
    """One effect's name, with its arm if there are several."""
    return res.params.index[1]


def stated(res):
    exposure = {"r_a": 0} if res.model.exposure_name in ("arm", "dose") else {"r_a": 0.1}
    count = 2 if res.model.mediator_names in (["m", "m2"], ["grade"]) else 1
    return res.sensitivity(corr_m=[0.2] * count, r_y=0.2, **exposure)


def report(res, suffix):
    with tempfile.TemporaryDirectory() as folder:
        return res.report(Path(folder, f"report.{suffix}")).stat().st_size


BOUNDS, ONE = (0.02, 0.05, 0.05), {"effects": "indirect"}
OUTPUTS = {
    "summary_frame": lambda res: res.summary_frame(),
    "conf_int": lambda res: res.conf_int(0.1, "percentile", effects=res.effect_names),
    "bca": lambda res: res.conf_int(method="bca"),
    "cov_params": lambda res: res.cov_params(),
    "paths": lambda res: res.paths().drop(columns=["d", "d_std_err"], errors="ignore"),
    "proportion_mediated": lambda res: res.proportion_mediated(),
    "conditional_effects": lambda res: res.conditional_effects(moderator(res), **ONE),
    "outcome_results": lambda res: str(res.outcome_results.summary()),
    "mediator_results": lambda res: [each.bse for each in res.mediator_results.values()],
    "sensitivity": stated,
    "ladder": lambda res: res.sensitivity(**ONE),
    "error_correlation": lambda res: res.error_correlation(),
    "worst_case": lambda res: res.worst_case(*BOUNDS),
    "robustness_value": lambda res: res.robustness_value(q=0.5, n_confounders=1, **ONE),
    "worst_case_marginal": lambda res: res.worst_case_marginal(0, 0.1, 0.1, **ONE),
    "joint_worst_case": lambda res: res.joint_worst_case(*BOUNDS),
    "joint_robustness_value": lambda res: res.joint_robustness_value(**ONE),
    "worst_confounder": lambda res: res.worst_confounder(*BOUNDS, effect=first(res), rng=0),
    "reference_r2": lambda res: res.reference_r2().iloc[:-3],
    "benchmark": lambda res: res.benchmark(**ONE),
    "benchmark_breakdown": lambda res: res.benchmark_breakdown("x", **ONE),
    "robustness_by_pair": lambda res: res.robustness_by_pair(**ONE),
    "effect_draws": lambda res: res.effect_draws(),
    "t_test": lambda res: res.t_test(f"{first(res)} = 0.1").pvalue,
    "compare": lambda res: compare([res, res.complete()]).as_latex(),
    "summary": lambda res: [(shown := res.summary()).as_text(), shown.as_html(), shown.as_latex()],
    "table": lambda res: res.table().as_latex(),
    "interpret": lambda res: res.interpret(),
    "report": lambda res: report(res, "html"),
    "report in Word": lambda res: report(res, "docx"),
    "plot_paths": lambda res: res.plot_paths(),
    "plot_robustness": lambda res: res.plot_robustness(),
    "plot_contour": lambda res: res.plot_contour(effect=first(res)),
    "plot_benchmarks": lambda res: res.plot_benchmarks(),
    "plot_breakdown": lambda res: res.plot_breakdown("x", **ONE),
    "plot_conditional": lambda res: res.plot_conditional(moderator(res)),
}


def combinations(count, seed):
    """Choices of each kind, taken in shuffled turns so that all occur about equally often."""
    rng = np.random.default_rng(seed)

    def turns(names):
        rounds = (rng.permutation(list(names)) for _ in range(1 + count // len(names)))
        return [str(name) for each in rounds for name in each][:count]

    plain, moderated = iter(turns(VIEWS)), iter(turns([*MODERATED_VIEWS, "as fitted"]))
    for model, *rest in zip(turns(MODELS), turns(CORRECTIONS), turns(ERRORS), strict=True):
        is_moderated = "moder" in model or model.startswith("model")
        yield model, *rest, next(moderated if is_moderated else plain), bool(rng.random() < 0.6)


def answers(combination, outputs):
    """The outputs that give a result and not a refusal. Anything else is raised."""
    from matplotlib import pyplot

    model, correction, errors, view, randomized = combination
    (right, roles), (table, options) = MODELS[model], CORRECTIONS[correction](data())
    options = {"exposure": "a", "mediators": "m", "randomized": randomized} | roles | options
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", BksensWarning)
        try:
            built = BaronKenny.from_formula(f"y ~ {right} + x", table, **options)
            res = (VIEWS | MODERATED_VIEWS)[view](built.fit(n_boot=60, rng=0, **ERRORS[errors]))
        except BksensError:
            return found
        for name in outputs:
            try:
                result = OUTPUTS[name](res)
            except BksensError:
                continue
            finally:
                pyplot.close("all")
            assert not _has_nan(result), f"{name} has a NaN"
            found.append(name)
    return found


def _has_nan(result):
    if isinstance(result, list):
        return any(map(_has_nan, result))
    if isinstance(result, pd.DataFrame | pd.Series):
        return bool(result.isna().any(axis=None))
    return isinstance(result, str) and "nan" in result.split()


def study(count=120, seed=1):
    failures = results = 0
    for combination in combinations(count, seed):
        for name in OUTPUTS:
            try:
                results += len(answers(combination, [name]))
            except Exception:
                failures += 1
                print(combination, name, traceback.format_exc(limit=-2), sep="\n", flush=True)
    print(f"{count * len(OUTPUTS):,} calls: {results:,} results, and {failures:,} faults")
    return failures


if __name__ == "__main__":
    mpl.use("Agg")
    sys.exit(bool(study(*map(int, sys.argv[1:]))))
