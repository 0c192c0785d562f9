"""The results as an object: its statsmodels names, its immutability and its pickles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bksens import BaronKenny, BksensError, InferenceWarning
from tests import oracle
from tests.studies import framing, iron


def test_the_statsmodels_names_agree_with_each_other():
    results, frame = framing(), framing().summary_frame(alpha=0.1)
    assert frame.index.tolist() == ["direct", "indirect", "total"]
    np.testing.assert_allclose(np.diag(results.cov_params()), results.bse**2)
    np.testing.assert_allclose(
        results.pvalues, 2 * stats.norm.sf(abs(results.params / results.bse))
    )
    expected = np.transpose(stats.norm.interval(0.9, results.params, results.bse))
    np.testing.assert_allclose(results.conf_int(0.1), expected)
    np.testing.assert_allclose(frame[["ci_lower", "ci_upper"]], expected)


def test_nothing_that_a_caller_does_changes_the_results():
    results = oracle.model_of(oracle.random_data(0, 2)).fit("HC1")
    before = results.summary_frame()
    with pytest.raises(AttributeError, match="immutable"):
        results.params = None
    params, cov = results.params, results.cov_params()
    params.index.name, params.iloc[0], cov.iloc[0, 0] = "renamed", 99.0, 99.0
    results.model.mediator_names.clear()
    pd.testing.assert_frame_equal(results.summary_frame(), before)


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1"])
def test_a_pickle_gives_the_same_answers(cov_type):
    def halved(values):
        return values / 2

    data = oracle.random_data(0, 2).rename(columns={"m1": "größe 1", "c1": "年齢"})
    results = BaronKenny.from_formula(
        'y ~ a + Q("größe 1") + np.exp(m2) + halved(Q("年齢")) + bs(c2, df=4)',
        data,
        exposure="a",
        mediators=["größe 1", "np.exp(m2)"],
        randomized=True,
    ).fit(cov_type, n_boot=100, rng=0)
    assert results.outcome_results.nobs == 120
    copy = pickle.loads(pickle.dumps(results))
    assert str(copy.summary()) == str(results.summary())
    assert copy.outcome_results.params.equals(results.outcome_results.params)
    assert copy.model.fit(cov_type, n_boot=100, rng=0).bse.equals(results.bse)


def test_paths_equal_least_squares():
    data = oracle.random_data(0, 3)
    results, expected = oracle.model_of(data).fit(rng=0), oracle.least_squares(data)
    for column, error in (("a", "a_std_err"), ("b", "b_std_err"), ("indirect", "std_err")):
        names = [f"{column}[{mediator}]" for mediator in oracle.mediators(data)]
        np.testing.assert_allclose(results.paths()[column], expected[names])
        stated = results.sensitivity(r_a=0, r_m=[0, 0, 0], r_y=0, effects=names)
        np.testing.assert_allclose(results.paths()[error], stated["std_err"])


def test_the_proportion_mediated_has_the_ratios_that_a_test_does_not_reject():
    row = framing().proportion_mediated().iloc[0]
    assert row["estimate"] == pytest.approx(0.199124 / (0.199124 + 0.218395), abs=1e-5)
    gaps = {end: {"indirect": 1, "total": -row[end]} for end in ("ci_lower", "ci_upper")}
    table = framing().sensitivity(r_m=[0, 0], r_y=0, effects=gaps)
    assert table["p_value"].tolist() == pytest.approx([0.05, 0.05])


def test_the_proportion_of_a_doubtful_or_zero_total():
    with pytest.warns(InferenceWarning, match="not distinguishable from 0"):
        assert iron().proportion_mediated()["ci_upper"].item() == np.inf
    with pytest.raises(BksensError, match="total effect is 0"):
        oracle.model_of(oracle.exact_data(-1, [1], [1])).fit("HC1").proportion_mediated()
