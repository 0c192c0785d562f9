"""Confounders of one link, covariates that multiply the exposure, and statsmodels' tests."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from bksens import BksensError, LinearOVB
from tests.report.models import model, trial
from tests.report.read import prose


@cache
def observational():
    return model("y ~ dose + m + x", exposure="dose", randomized=False).fit(n_boot=400, rng=0)


def partial_r2(formula, terms, data):
    short = smf.ols(f"{formula} - {terms}", data).fit()
    return 1 - smf.ols(formula, data).fit().ssr / short.ssr


@pytest.mark.parametrize(
    ("effect", "pair", "formula", "term"),
    [
        ("indirect", "exposure-mediator", "m ~ dose + x", "dose"),
        ("indirect", "mediator-outcome", "y ~ dose + m + x", "m"),
    ],
)
def test_one_links_value_is_cinelli_and_hazletts_for_its_slope(effect, pair, formula, term):
    share = partial_r2(formula, term, trial())
    f2 = share / (1 - share)
    value = observational().robustness_by_pair().loc[(effect, pair), "rv_estimate"]
    assert_allclose(value, (np.sqrt(f2**2 + 4 * f2) - f2) / 2, rtol=1e-8)


def test_a_confounder_of_one_pair_at_its_value_removes_the_effect():
    results = observational()
    table, joint = results.robustness_by_pair(), results.robustness_value()
    assert table.index.names == ["effect", "pair"] and table["global_optimum"].all()
    least = table.groupby("effect")[["rv_estimate", "rv_ci"]].min()
    assert (least >= joint[least.columns] - 1e-9).all(axis=None)
    assert table.loc[("indirect", "exposure-outcome"), "rv_estimate"] == 1
    value = table.loc[("direct", "exposure-outcome"), "rv_estimate"]
    u = results.worst_confounder(value, 0, value, effect="direct", rng=0)
    refitted = smf.ols(f"y ~ dose + m + x + {' + '.join(u)}", trial().join(u)).fit()
    assert abs(refitted.params["dose"]) < 1e-8


def test_a_randomized_exposure_has_one_pair():
    table = observational().robustness_by_pair("indirect", 0.1, randomized=True)
    assert table.index.tolist() == [("indirect", "mediator-outcome")]
    expected = observational().robustness_value(effects="indirect", alpha=0.1, randomized=True)
    assert_allclose(table["rv_ci"], expected["rv_ci"])


LIN = "y ~ a * (x + z + site) + m"


@pytest.mark.parametrize("randomized", [True, False])
def test_an_interacted_covariate_is_a_benchmark_once_its_product_is_centred(randomized):
    rows = trial().assign(ax=trial()["a"] * trial()["x"])
    rows["ax"] -= smf.ols("ax ~ a * (z + site) + x", rows).fit().params["x"] * rows["x"]
    right = "a * (z + site) + x + ax"
    results = model(LIN, randomized=randomized).fit("HC1")
    row = results.benchmark("x", effects="indirect").iloc[0]
    expected = [partial_r2(f"{left} {right}", "x", rows) for left in ("m ~", "y ~ m +")]
    assert_allclose(row[["r2_m", "r2_y"]].astype(float), expected, rtol=1e-8)
    recoded = trial().assign(a=1 - trial()["a"], x=trial()["x"] + 50)
    other = (
        model(LIN, data=recoded, randomized=randomized)
        .fit("HC1")
        .benchmark("x", effects="indirect")
    )
    assert_allclose(other["worst_estimate"], -row["worst_estimate"], rtol=1e-6)
    assert row["worst_estimate"] < row["observed"]


def test_lins_adjustment_has_a_benchmark_and_no_indices():
    results = model(LIN).fit("HC1")
    for text in (prose(results.summary()), results.interpret()):
        assert "as strong as x, the strongest covariate" in text and "index" not in text
    assert "adjusting for x, z, site and their products with a" in results.interpret()
    assert "index of moderated mediation" in results.moderation("x").interpret()
    assert results.benchmark(effects="direct")["covariate"].tolist() == ["x", "z", "site"]


def test_two_moderators_beside_a_covariate_keep_their_indices_and_are_no_benchmarks():
    results = model("y ~ a * (w + z) + m + x").fit("HC1")
    assert "index of moderated mediation" in results.interpret()
    with pytest.raises(BksensError, match="moderator"):
        results.benchmark("w")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("use_t", [True, False])
@pytest.mark.parametrize("hypothesis", ["a = m", "a = 0.2, 2 * m = 1", ([[1, 1]], [1]), np.eye(2)])
def test_the_tests_are_statsmodels(hypothesis, use_t):
    built = LinearOVB.from_formula("y ~ a + m + x", trial(), exposure=["a", "m"])
    ours = built.fit("HC1", use_t=use_t)
    theirs = smf.ols("y ~ a + m + x", trial()).fit(cov_type="HC1", use_t=use_t)
    padded = hypothesis
    if not isinstance(hypothesis, str):
        matrix, nulls = hypothesis if isinstance(hypothesis, tuple) else (hypothesis, [0, 0])
        padded = np.pad(matrix, [(0, 0), (1, 1)]), nulls
    frames = (ours.t_test(hypothesis).summary_frame(), theirs.t_test(padded).summary_frame())
    pd.testing.assert_frame_equal(*frames, rtol=1e-5)
    mine, expected = ours.wald_test(hypothesis), theirs.wald_test(padded, scalar=True)
    assert mine.distribution == expected.distribution
    assert_allclose([mine.statistic, mine.pvalue], [expected.statistic, expected.pvalue], rtol=1e-4)


def test_any_effects_can_be_tested_and_a_redundant_one_adds_nothing():
    results = observational()
    draws = results.effect_draws(["a[m]", "b[m]", "direct"])
    test = results.t_test("a[m] - b[m] = 0.1")
    assert_allclose(test.sd, (draws["a[m]"] - draws["b[m]"]).std())
    assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(test.effect - 0.1) / test.sd))
    both, every = results.wald_test("direct, indirect"), results.wald_test(np.eye(3))
    assert_allclose([every.statistic, every.df_denom], [both.statistic, 2])
    assert_allclose(both.statistic, results.joint_worst_case(0, 0, 0)["statistic"])
    shuffled = pd.Series({"total": 0, "indirect": 1, "direct": 0})
    assert_allclose(results.t_test(shuffled).effect, results.params["indirect"])


@pytest.mark.parametrize(
    ("method", "hypothesis", "options", "message"),
    [
        ("t_test", "indirekt = 0", {}, r"cannot be read.*The effects are 'direct'.*'b\[m\]'"),
        ("t_test", [1, 0], {}, "each of the 3 params"),
        ("t_test", [1, 1, -1], {}, "no sampling error"),
        ("t_test", [np.nan, 1, 0], {}, "not finite"),
        ("t_test", "direct", {"use_t": True}, "Fit again with use_t=True"),
        ("wald_test", "direct = 0, indirect = 0, total = 1", {}, "contradict"),
    ],
)
def test_a_bad_hypothesis_is_named(method, hypothesis, options, message):
    with pytest.raises(BksensError, match=message):
        getattr(observational(), method)(hypothesis, **options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"groups": "school"}])
def test_the_draws_are_those_behind_the_percentiles(options):
    results = model("y ~ a + m").fit(rng=0, use_t=False, **options)
    limits = results.effect_draws().quantile([0.025, 0.975]).T
    assert_allclose(limits, results.conf_int(method="percentile"), rtol=1e-9)


def test_draws_are_the_regressions_on_the_resamples():
    rows = np.random.default_rng(0).integers(0, 400, (400, 400))
    draws = model("y ~ a + m").fit(resamples=rows).effect_draws("direct")["direct"]
    expected = [smf.ols("y ~ a + m", trial().iloc[each]).fit().params["a"] for each in rows[:3]]
    assert_allclose(draws[:3], expected)


def test_data_can_be_removed_in_place():
    results = model("y ~ a + m + x").fit("HC1")
    before, size = results.summary_frame(), len(pickle.dumps(results))
    assert results.outcome_results.nobs == 400
    assert results.remove_data(inplace=True) is None
    assert len(pickle.dumps(results)) < size / 2 and results.summary_frame().equals(before)
    with pytest.raises(BksensError, match="remove_data"):
        results.outcome_results  # noqa: B018
