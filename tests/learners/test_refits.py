"""A benchmark fits the learner again without the covariate."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from bksens import BaronKenny, BksensError, InferenceWarning, LinearOVB
from bksens.analyses import covariates
from tests.learners.plain import BOOSTING, ROLES, TREE, Counting, model, residuals, sample

DATA = sample()
STRENGTHS = ["r2_a", "r2_m", "r2_y"]


def strengths(full, short):
    """The partial R² of a, m and y, from the covariance matrices with and without a covariate."""
    lower = np.linalg.cholesky(full)
    values, vectors = np.linalg.eigh(np.linalg.solve(lower, np.linalg.solve(lower, short - full).T))
    rise = lower @ vectors * np.maximum(values, 0) @ vectors.T @ lower.T
    return 1 - (np.diag(lower) / np.diag(np.linalg.cholesky(full + rise))) ** 2


def in_draws(res, j="x1"):
    ((_, strength),) = covariates.in_draws(res._view, covariates.choose(res._view, j)[0])
    return strength.strengths


def test_both_sets_of_residuals_are_resampled_together():
    draws = np.random.default_rng(0).integers(len(DATA), size=(6, len(DATA)))
    res = model().fit(resamples=iter(draws))
    both = [
        residuals(DATA, covariates=x)[["a", "m", "y"]] for x in (["x1", "x2", "x3"], ["x2", "x3"])
    ]
    expected = [
        strengths(*(each.iloc[rows].cov() for each in both)) for rows in (DATA.index, *draws)
    ]
    assert_allclose(in_draws(res), expected, rtol=1e-7)
    assert_allclose(res.benchmark("x1")[STRENGTHS].iloc[0], expected[0], rtol=1e-9)


def test_without_its_only_covariate_a_learner_predicts_the_mean():
    res = model(formula="y ~ a + m + x1").fit("HC1")
    both = [residuals(DATA, covariates=["x1"], learner=each) for each in (TREE, DummyRegressor())]
    expected = strengths(*(each[["a", "m", "y"]].cov() for each in both))
    assert_allclose(res.reference_r2().loc["x1"], expected, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "groups": "firm"},
        {"cov_type": "jackknife", "groups": "firm"},
    ],
)
def test_normal_draws_of_a_strength_vary_as_the_bootstrap_s_do(options):
    data = sample(2000)
    built, common = model(data), {"rng": 0, "folds": data.firm % 5}
    drawn = in_draws(built.fit(groups=options.get("groups"), **common))
    normal = in_draws(built.fit(**options, **common))
    assert_allclose(normal[0], drawn[0])
    assert_allclose(normal.std(axis=0), drawn.std(axis=0), rtol=0.12)


@pytest.mark.parametrize(("right", "shift"), [("a + m", 0), ("a * m", 0), ("a * m", 50)])
def test_effects_and_strengths_are_near_those_of_a_model_that_is_told_the_functions(right, shift):
    data = sample(4000, interaction=0.2 * ("*" in right)).pipe(lambda d: d.assign(m=d.m + shift))
    # The mean of a * m is quadratic in the functions.
    curves = ["f1", "f1:f2", "I(f1**2)"] if "*" in right else ["f1"]
    formula = f"y ~ {right} + {' + '.join(curves)} + f2 + I(f2**2)"
    told = BaronKenny.from_formula(formula, data, **ROLES).fit("HC1")
    res = model(data, f"y ~ {right} + x1 + x2 + x3", BOOSTING).fit("HC1")
    assert (abs(res.params - told.params) < told.bse).all()
    group = [term for term in told.model.covariate_names if "f1" in term]
    ours, theirs = (
        r.benchmark(j, 0.5, strength="fixed") for r, j in ((res, "x1"), (told, {"x": group}))
    )
    assert_allclose(ours[STRENGTHS], theirs[STRENGTHS], rtol=0.15)


def test_the_breakdown_of_one_regression_is_near_that_of_the_told_model():
    def breakdown(right, j, **options):
        built = LinearOVB.from_formula(f"y ~ a + {right}", sample(4000), exposure="a", **options)
        return built.fit("HC1").benchmark_breakdown(j)[["k_estimate", "k_ci"]]

    assert_allclose(
        breakdown("x1 + x2", "x1", learner=BOOSTING), breakdown("f1 + f2", "f1"), rtol=0.1
    )


def test_refits_are_made_once_and_only_for_a_named_covariate(tmp_path):
    Counting.widths.clear()
    res = model(learner=Counting(max_depth=4, min_samples_leaf=25)).fit("HC1")
    assert "Name one, as in j='x1'." in " ".join(res.summary().as_text().split())
    for plot in (res.plot_robustness, res.plot_contour):
        texts = plot().figure.findobj(plt.Text)
        assert "j='x1'" in " ".join(each.get_text() for each in texts)
    with pytest.raises(BksensError, match="plot needs j=.*covariate_names"):
        res.plot_benchmarks()
    page = res.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No covariate is a benchmark by default" in page
    assert "Name one" not in page
    assert Counting.widths == [3] * 15

    assert "times as strong as x2" in res.interpret(j="x2")
    res.standardized().benchmark({"the same": ["x2"]}, k=0.5)
    res.plot_benchmarks("x2")
    assert "Name one" not in res.summary(j="x2").as_text()
    assert Counting.widths == [3] * 15 + [2] * 15
    assert res.benchmark(effects="direct")["covariate"].tolist() == ["x1", "x2", "x3"]
    assert Counting.widths == [3] * 15 + [2] * 45


def test_a_strength_that_is_the_learner_s_noise_is_pointed_out():
    res = model(sample(2000), learner=BOOSTING).fit("HC1")
    with pytest.warns(InferenceWarning, match="Much of the strength of 'x3' is noise"):
        res.benchmark("x3")


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC3", "nonrobust"])
def test_a_covariate_that_the_learner_ignores_has_no_strength(cov_type):
    res = model(DATA.assign(x3=1.0)).fit(cov_type, rng=0)
    with pytest.warns(InferenceWarning, match="noise"):
        table = res.benchmark("x3")
    assert_allclose(table[STRENGTHS], 0, atol=1e-12)
    assert_allclose(table["worst_estimate"], table["observed"])


def test_removing_the_data_keeps_the_refits_and_drops_the_learner():
    learner = make_pipeline(FunctionTransformer(lambda x: x), TREE)
    res = model(sample(4000), learner=learner).fit(n_boot=100, rng=0)
    before, stored = res.benchmark("x1"), pickle.dumps(res.remove_data())
    assert len(stored) < 50_000
    after = pickle.loads(stored)
    assert after.benchmark("x1").equals(before)
    assert after.summary(j="x1").as_text() == res.summary(j="x1").as_text()
    with pytest.raises(BksensError, match="a new benchmark needs the rows"):
        after.benchmark("x2")
