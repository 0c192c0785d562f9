"""Too few draws for the question, too many for the memory, and bootstraps that lose most."""

import numpy as np
import pytest

from bksens import BaronKenny, BksensError, InferenceWarning
from tests.simulated import model, trial, with_warnings, words

pytestmark = pytest.mark.filterwarnings("error::bksens.BksensWarning")
DATA = trial()[0]
MODEL = model("y ~ a + m + x", DATA, randomized=True)
AT_ALPHA = {
    "conf_int": lambda res, alpha: res.conf_int(alpha),
    "bca": lambda res, alpha: res.conf_int(alpha, "bca"),
    "paths": lambda res, alpha: res.paths(alpha),
    "proportion": lambda res, alpha: res.proportion_mediated(alpha),
    "sensitivity": lambda res, alpha: res.sensitivity(corr_m=0.1, r_y=0.1, alpha=alpha),
    "worst_case": lambda res, alpha: res.worst_case(0, 0.1, 0.1, alpha=alpha),
    "robustness_value": lambda res, alpha: res.robustness_value(alpha=alpha),
    "benchmark": lambda res, alpha: res.benchmark("x", alpha=alpha),
    "breakdown": lambda res, alpha: res.benchmark_breakdown("x", alpha=alpha),
}


def test_a_handful_of_draws_is_warned_of():
    with pytest.warns(InferenceWarning, match="only 2 bootstrap draws.*71%.*at least 200"):
        assert MODEL.fit(n_boot=2, rng=0).cautions
    assert not MODEL.fit(n_boot=50, rng=0).cautions
    assert not MODEL.fit("HC1", n_boot=2).cautions


@pytest.mark.parametrize("analysis", AT_ALPHA)
def test_a_tail_beyond_the_draws_names_the_draws_needed(analysis):
    results = MODEL.fit(interval="percentile", rng=0)
    AT_ALPHA[analysis](results, 0.05)
    needed = r"[\d,]+" if analysis == "bca" else "6,700"
    with pytest.warns(InferenceWarning, match=f"of the 1,000 draws .* at least {needed} draws"):
        AT_ALPHA[analysis](results, 0.003)


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1"])
def test_the_number_named_is_enough(cov_type):
    with pytest.warns(InferenceWarning, match="at least 400 draws"):
        short = MODEL.fit(cov_type, n_boot=200, interval="percentile", rng=0)
    short.conf_int()  # The fit has said it.
    assert not MODEL.fit(cov_type, n_boot=400, interval="percentile", rng=0).cautions
    MODEL.fit(cov_type, n_boot=6700, interval="percentile", rng=0).conf_int(0.003)


def test_wald_limits_need_no_tail_but_a_benchmarks_do():
    results = MODEL.fit(rng=0)
    results.conf_int(1e-6)
    results.benchmark("x", alpha=1e-6, strength="fixed")
    with pytest.warns(InferenceWarning, match="No fit can make enough draws"):
        results.benchmark("x", alpha=1e-6)
    assert "at least 6,700 draws" in words(results.summary(0.003))
    assert "draws lie beyond" in results.interpret(0.003)
    assert "draws lie beyond" not in words(results.summary())


def wide(n_mediators):
    rng = np.random.default_rng(1)
    a, m = rng.integers(0, 2, 100), rng.normal(size=(100, n_mediators))
    return BaronKenny(rng.normal(size=100), a, m)


def test_too_many_columns_to_resample_are_named_as_the_cause():
    with pytest.raises(BksensError, match="of 1000 .* too many columns to resample.*HC3"):
        wide(70).fit(rng=0)
    with pytest.raises(BksensError, match="too many columns to resample"):
        wide(90).fit(rng=0)
    results, text = with_warnings(lambda: wide(57).fit(rng=0))
    assert 10 < results.n_boot_dropped < 500
    assert "too many columns to resample" in text and "did not vary" not in text


def test_rare_arms_are_named_as_the_cause():
    data = DATA.assign(a=np.r_[1, 2, 3, np.zeros(597, int)])
    with pytest.raises(BksensError, match="did not vary .* arm is rare"):
        model("y ~ a + m", data, control=0).fit(rng=0)


def test_the_limit_on_draws_counts_every_imputation():
    with pytest.raises(BksensError, match="in each of 20 imputations.* is 50,000"):
        model("y ~ a + m", [DATA] * 20).fit(n_boot=100_000)


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1", "nonrobust"])
def test_a_reliability_of_one_keeps_the_draws(cov_type):
    plain, stated = (
        model("y ~ a + m + x + v", DATA, reliability=each).fit(
            cov_type, interval="percentile", rng=0
        )
        for each in (None, {"x": 1, "m": 1})
    )
    assert stated.conf_int().equals(plain.conf_int())
    assert stated.benchmark("x").equals(plain.benchmark("x"))
