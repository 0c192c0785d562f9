"""The corrections together, and with the rest of the package."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BksensError, LinearOVB
from tests.corrections import plain
from tests.corrections.plain import model, quietly

DATA, BINARY = plain.study(), plain.study(binary=True)
BOTH = {
    "link": (plain.imputations(BINARY, 2), {"link": "probit"}),
    "reliability": (plain.imputations(DATA, 2), {"reliability": {"m": 0.9}}),
}


@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1"])
def test_results_without_rows_hold_none_and_give_the_same_numbers(name, cov_type):
    tables, options = BOTH[name]
    built = model(tables, "y ~ a + m + x", "m ~ a + x + z", **options)
    results = quietly(built.fit, cov_type, rng=0, n_boot=40, interval="percentile")
    assert set(built._checked.design.spec.features) == {name, "imputations"}
    buffers = []
    kept = pickle.dumps(results.remove_data(), 5, buffer_callback=buffers.append)
    assert not [each for each in buffers if len(DATA) in memoryview(each).shape]
    bare = pickle.loads(kept, buffers=buffers)
    for analysis in (lambda r: r.conf_int(), lambda r: r.benchmark("x", 0.5, effects="direct")):
        ours, theirs = (quietly(analysis, r).select_dtypes("number") for r in (bare, results))
        assert_allclose(ours, theirs, rtol=1e-6)


def test_an_impossible_reliability_is_told_the_limit_of_the_worst_imputation():
    tables = plain.imputations(DATA)
    least = max(smf.ols("m ~ a + x + z + y", each).fit().rsquared for each in tables)
    with pytest.raises(BksensError, match=f"in some imputations.*{np.ceil(least * 1e3) / 1e3}"):
        model(tables, reliability={"m": least - 1e-4}).fit("HC1")


def test_the_uncorrected_fit_of_imputations_has_its_own_degrees_of_freedom():
    tables, options = BOTH["reliability"]
    ours, theirs = (quietly(model(tables, **each).fit, "HC1") for each in (options, {}))
    assert ours.df_resid_inference != pytest.approx(theirs.df_resid_inference)
    assert ours._view.fit.uncorrected.reference.df == pytest.approx(theirs.df_resid_inference)


def test_bca_under_reliability_leaves_out_each_cluster():
    stated = {"m": 0.9, "y": 0.8}
    results = quietly(model(DATA, reliability=stated).fit, groups="s", rng=0, n_boot=30)
    (batch,) = results._view.fit.moments.jackknife()[0]
    covs = [plain.true_covariance(DATA[DATA["s"] != s], stated) for s in range(-1, 4)]
    slopes = batch.factors[:, 2, 1] / batch.factors[:, 1, 1]
    assert_allclose(slopes, [np.linalg.solve(c.iloc[:4, :4], c.iloc[:4, 4])[3] for c in covs])


def test_a_logit_interaction_has_on_the_predictor_the_effects_of_its_two_regressions():
    outcome = smf.logit("y ~ a * m + x", BINARY).fit(disp=0).params
    mediator = smf.ols("m ~ a + x", BINARY).fit().params
    level = mediator["Intercept"] + 3 * mediator["a"] + mediator["x"] * BINARY["x"].mean()
    direct = outcome["a"] + outcome["a:m"] * level
    indirect = (outcome["m"] + 4 * outcome["a:m"]) * mediator["a"]
    results = model(BINARY, "y ~ a * m + x", link="logit").fit("HC0").at(treated=4, control=3)
    assert_allclose(
        results.on_scale("predictor").params, [direct, indirect, direct + indirect], rtol=1e-7
    )


def test_one_regression_takes_each_correction():
    def fitted(data, **options):
        built = LinearOVB.from_formula("y ~ a + m + x + z", data, exposure="a", **options)
        return quietly(built.fit, "HC0")

    theirs = smf.logit("y ~ a + m + x + z", BINARY).fit(disp=0, cov_type="HC0")
    ours = fitted(BINARY, link="logit")
    assert_allclose([ours.params["a"], ours.bse["a"]], [theirs.params["a"], theirs.bse["a"]], 1e-7)
    tables, options = BOTH["reliability"]
    direct = [plain.effects(plain.true_covariance(each, **options))[0] for each in tables]
    assert_allclose(fitted(tables, **options).params["a"], np.mean(direct))


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_normal_draws_of_a_latent_outcome_vary_as_bootstrap_draws_do(cov_type):
    """The data follow the model, so all three estimate the same spread."""
    built, spreads = model(plain.study(1500, binary=True), link="probit"), []
    for kind, count in ((cov_type, 4000), ("bootstrap", 300)):
        fit = built.fit(kind, rng=0, n_boot=count)._view.fit
        moments, loadings = next(fit.moments.with_loadings([(0,)]))
        covs = plain.covariances_with(moments, loadings)[:, 2]
        parts = (covs, loadings[:, 2] ** 2, moments.means[:, 2], moments.variances[:, 2])
        spreads.append(np.column_stack(parts).std(axis=0))
    assert_allclose(*spreads, rtol=0.15)
