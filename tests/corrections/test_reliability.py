"""The correction for measurement error, against covariances corrected by hand."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BksensError, InferenceWarning
from tests.corrections import plain
from tests.corrections.plain import model, quietly

DATA = plain.study()
STATED = {"x": 0.85, "a": 0.95, "m": 0.85, "y": 0.9}
LEAST = smf.ols("m ~ a + x + z + y", DATA).fit().rsquared


def test_each_weighted_draw_is_corrected_with_its_own_variances():
    draws = plain.resamples(len(DATA))
    results = model(DATA, reliability=STATED, weights="w").fit(resamples=draws)
    samples = [DATA, *(DATA.iloc[rows] for rows in draws)]
    covs = [plain.true_covariance(each, STATED, each["w"]) for each in samples]
    for view, standardized in ((results, False), (results.standardized(), True)):
        expected = np.array([plain.effects(cov, standardized) for cov in covs])
        assert_allclose(view.params, expected[0], rtol=1e-9)
        assert_allclose(view.bse, expected[1:].std(axis=0, ddof=1), rtol=1e-8)


def test_the_sandwich_follows_the_weights():
    def statistic(weights):
        return plain.effects(plain.true_covariance(DATA, STATED, weights))

    results = quietly(model(DATA, reliability=STATED).fit, "cluster", groups="s")
    expected = plain.cluster_errors(statistic, DATA["s"]) * np.sqrt(4 / 3 * 239 / 235)
    assert_allclose(results.bse, expected, rtol=1e-5)


def test_the_jackknife_is_a_plain_loop():
    found = [
        plain.effects(plain.true_covariance(DATA[DATA["s"] != g], STATED)) for g in range(-1, 4)
    ]
    expected = np.sqrt(3 / 4 * ((np.array(found[1:]) - found[0]) ** 2).sum(axis=0))
    results = quietly(model(DATA, reliability=STATED).fit, "jackknife", groups="s")
    assert_allclose(results.bse, expected, rtol=1e-7)


def test_bounds_and_benchmarks_are_those_of_the_true_scores():
    ours = model(DATA, reliability=STATED).fit("HC1", n_boot=20)
    theirs = plain.from_covariance(plain.true_covariance(DATA, STATED))
    for analysis in (lambda r: r.worst_case(0.1, 0.1, 0.1), lambda r: r.benchmark(["x", "z"], 0.5)):
        assert_allclose(
            analysis(ours)["worst_estimate"], analysis(theirs)["worst_estimate"], rtol=1e-6
        )


def test_the_error_variance_is_taken_before_absorbing():
    data = DATA.assign(m=DATA["m"] + DATA["s"])
    options = {"reliability": {"m": 0.9}}
    absorbed = quietly(model(data, absorb="s", **options).fit, "HC0")
    dummies = model(data, "y ~ a + m + x + z + C(s)", **options).fit("HC0")
    assert_allclose([absorbed.params, absorbed.bse], [dummies.params, dummies.bse], rtol=1e-6)


def test_small_absorbed_levels_bring_a_caution_with_the_reliability_that_fits():
    with pytest.warns(InferenceWarning, match=r"goes too far.*\{'m': 0.95\}"):
        model(DATA, absorb=np.arange(240) // 2, reliability={"m": 0.9}).fit(
            "cluster", groups=np.arange(240) // 2
        )


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1", "nonrobust"])
def test_a_reliability_of_one_changes_nothing(cov_type):
    models = (model(DATA, reliability={"x": 1, "m": 1.0}), model(DATA))
    ours, theirs = (each.fit(cov_type, rng=0, n_boot=30) for each in models)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-7)
    assert (ours._view.fit.reliability, ours._view.fit.uncorrected) == ({}, None)


def test_the_uncorrected_fit_is_the_fit_without_reliabilities():
    corrected, theirs = (model(DATA, reliability=r).fit(rng=0, n_boot=30) for r in (STATED, None))
    fit = corrected._view.fit
    ours = corrected.model._results(fit.uncorrected)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-8)
    assert fit.reliability == STATED
    assert (fit.uncorrected.reliability, fit.uncorrected.uncorrected) == ({}, None)


def least_in(error, name):
    return float(re.search(rf"([\d.]+) for '{name}'", str(error.value))[1])


def test_an_impossible_reliability_is_told_the_r_squared():
    with pytest.raises(BksensError, match="is impossible for these data") as error:
        model(DATA, reliability={"m": LEAST - 0.001}).fit()
    assert LEAST < least_in(error, "m") <= LEAST + 0.001


def test_jointly_impossible_reliabilities_are_each_told_their_limit():
    stated = {"m": LEAST + 0.02, "y": 0.6}
    with pytest.raises(BksensError, match="given the other reliabilities") as error:
        model(DATA, reliability=stated).fit()
    for name in stated:
        limit = least_in(error, name)
        covs = [plain.true_covariance(DATA, stated | {name: r}) for r in (limit - 0.001, limit)]
        assert [np.linalg.eigvalsh(cov)[0] > 0 for cov in covs] == [False, True]
    with pytest.raises(BksensError, match="even if the others had no error") as error:
        model(DATA, reliability={"m": 0.1, "y": 0.1}).fit()
    assert LEAST < least_in(error, "m") <= LEAST + 0.001


def test_impossible_draws_are_left_out_and_counted():
    stated, draws = {"m": LEAST + 0.02}, plain.resamples(len(DATA), 20)
    covs = [plain.true_covariance(DATA.iloc[rows], stated) for rows in [slice(None), *draws]]
    covs = [cov for cov in covs if np.linalg.eigvalsh(cov)[0] > 0]
    lost = 21 - len(covs)
    with pytest.warns(InferenceWarning, match=f"{lost} of 20"):
        results = model(DATA, reliability=stated).fit(resamples=draws)
    assert results._view.fit.replicates.dropped == {"reliability": lost}
    assert_allclose(
        results.bse, np.std([plain.effects(c) for c in covs[1:]], axis=0, ddof=1), rtol=1e-7
    )
    moments, loadings = next(results._view.fit.moments.with_loadings([(0,)]))
    assert_allclose(
        plain.covariances_with(moments, loadings), [plain.given(c, "z") for c in covs], rtol=1e-7
    )


def test_near_the_limit_the_delta_method_warns_and_the_jackknife_refuses():
    built = model(DATA, reliability={"m": LEAST + 0.002})
    with pytest.warns(InferenceWarning, match=r"impossible in \d+ of 50 normal draws"):
        built.fit("HC1", n_boot=50)
    with pytest.raises(BksensError, match="so near its limit"):
        built.fit("HC3")


def test_a_collinear_covariate_cannot_have_an_error_of_its_own():
    data = DATA.assign(v=DATA["x"] + DATA["z"])
    with pytest.raises(BksensError, match="no error of its own"):
        quietly(model, data, "y ~ a + m + x + z + v", reliability={"v": 0.9}).fit()


def test_a_dropped_covariate_does_not_shift_the_columns_that_are_corrected():
    data, options = DATA.assign(v=2 * DATA["x"]), {"reliability": {"m": 0.9}}
    ours = quietly(model, data, "y ~ a + m + x + z + v", "m ~ a + x + z", **options).fit("HC0")
    assert_allclose(ours.params, plain.effects(plain.true_covariance(DATA, {"m": 0.9})))
