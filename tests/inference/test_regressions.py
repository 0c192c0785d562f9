"""outcome_results and mediator_results against statsmodels' own formula fits."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

from bksens import BaronKenny, BksensError, InferenceWarning

COVARIATES = "C(g, Sum) * center(x) + bs(z, 4, lower_bound=0, upper_bound=3)"
FORMULA = f"y ~ arm + np.log(m) + {COVARIATES}"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (300, 5)), columns=["y", "m", "x", "z", "w"])
    frame["arm"], frame["g"] = rng.choice(["no", "yes"], 300), rng.choice(list("pqr"), 300)
    frame["school"], frame["w"] = rng.integers(0, 40, 300), 50 * frame["w"]
    return frame.set_axis(np.arange(300)[::-1] + 1000)


def model(data, formula=FORMULA, mediators="np.log(m)", **options):
    return BaronKenny.from_formula(formula, data, exposure="arm", mediators=mediators, **options)


@pytest.fixture(scope="module", params=[None, "w"])
def pairs(data, request):
    """Each of our regressions, with statsmodels' own."""
    fit = model(data, weights=request.param).fit("nonrobust", use_t=True)
    weights = data["w"] if request.param else 1.0
    return [
        (fit.outcome_results, smf.wls(FORMULA, data, weights=weights).fit()),
        (
            fit.mediator_results["np.log(m)"],
            smf.wls(f"np.log(m) ~ arm + {COVARIATES}", data, weights=weights).fit(),
        ),
    ]


def test_predictions_go_by_name_and_through_the_transforms(data, pairs):
    new = data[(data["g"] == "r") & (data["arm"] == "yes")].iloc[:4, ::-1].drop(columns="y")
    new = new.assign(x=[5.0, np.nan, 6.0, 7.0])
    for ours, theirs in pairs:
        pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))
        whole = new.dropna()
        found, expected = (each.get_prediction(whole, weights=2.0) for each in (ours, theirs))
        assert_allclose(found.summary_frame(), expected.summary_frame())
        first = theirs.predict(whole).iloc[0]
        for row in (whole.iloc[0], whole.iloc[0].to_dict(), whole[:1].to_dict("list")):
            assert_allclose(ours.predict(row), [first])
        assert_allclose(patsy.dmatrix(ours.model.data.design_info, whole)[0] @ ours.params, first)
        assert_allclose(pickle.loads(pickle.dumps(ours)).predict(whole[:1]), [first])


def test_the_regressors_themselves_still_predict(pairs):
    ours, theirs = pairs[0]
    for exog in (None, ours.model.exog, ours.model.data.orig_exog.iloc[:, ::-1]):
        assert_allclose(ours.predict(exog), theirs.fittedvalues)


def test_a_missing_variable_or_an_unknown_level_is_refused(data, pairs):
    with pytest.raises(BksensError, match="no values for 'np.log"):
        pairs[0][0].predict(data.drop(columns="m"))
    with pytest.raises(BksensError, match="'s'"):
        pairs[0][0].predict(data.assign(g="s"))


def test_the_fits_statistics_use_the_weights_as_given(pairs):
    for ours, theirs in pairs:
        for name in ("scale", "ssr", "rsquared", "rsquared_adj", "fvalue", "llf", "df_resid"):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name


@pytest.mark.parametrize("typ", [2, 3])
def test_anova(pairs, typ):
    for ours, theirs in pairs:
        found, expected = anova_lm(ours, typ=typ), anova_lm(theirs, typ=typ)
        pd.testing.assert_frame_equal(found, expected, check_like=True)


def test_sequential_anova_and_the_comparison_of_two_fits(data):
    formula = "y ~ arm + m + x * z"
    ours = model(data, formula, "m").fit("nonrobust").outcome_results
    theirs, smaller = smf.ols(formula, data).fit(), smf.ols("y ~ arm", data).fit()
    pd.testing.assert_frame_equal(anova_lm(ours), anova_lm(theirs))
    pd.testing.assert_frame_equal(anova_lm(smaller, ours), anova_lm(smaller, theirs))


def test_a_model_from_arrays_predicts_by_name(data):
    ours = BaronKenny(data["y"], data["arm"], data["m"], data[["x", "g"]]).fit("HC1")
    theirs = smf.ols("y ~ arm + m + x + g", data).fit()
    assert_allclose(ours.outcome_results.predict(data[:3]), theirs.predict(data[:3]))


@pytest.mark.parametrize("weights", [None, "w"])
def test_absorbed_effects_leave_a_within_regression(data, weights):
    fit = model(data, "y ~ arm + m + x", "m", absorb="school", weights=weights)
    ours = fit.fit("cluster", groups="school").outcome_results
    full, empty = (
        smf.wls(f"y ~ {terms} C(school)", data, weights=data["w"] if weights else 1.0).fit()
        for terms in ("arm + m + x +", "")
    )
    assert list(ours.params.index) == ["arm", "m", "x"]
    assert_allclose(ours.params, full.params[["arm[T.yes]", "m", "x"]])
    assert ours.scale == pytest.approx(full.scale)
    assert ours.rsquared == pytest.approx(1 - full.ssr / empty.ssr)
    assert ours.rsquared_adj == pytest.approx(1 - full.scale / empty.scale)
    for text in map(str, (ours.summary(), ours.summary2())):
        assert "R-squared (within)" in text
        assert "uncentered" not in text
    with pytest.raises(BksensError, match="need the fixed effects"):
        ours.predict(data)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "nonrobust"])
def test_a_paths_two_standard_errors_differ_only_by_the_degrees_of_freedom(data, cov_type):
    fit = model(data, "y ~ arm + m + x", "m").fit(cov_type)
    factor = np.sqrt(297 / 296) if cov_type == "HC1" else 1
    expected = fit.mediator_results["m"].bse["arm"] * factor
    assert fit.paths()["a_std_err"].item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("outcome", "mediators", "others"),
    [
        ("y ~ arm * m + x", "m", ["m ~ arm + x"]),
        ("y ~ arm + m + x", "m ~ arm * g + z", ["m ~ arm * g + z"]),
        ("y ~ arm + m * x + z", ["m ~ arm + x", "z ~ m"], ["m ~ arm + x", "z ~ m"]),
    ],
)
def test_path_models_have_their_regressions_as_written(data, outcome, mediators, others):
    fit = model(data, outcome, mediators).fit("nonrobust")
    found = [fit.outcome_results, *fit.mediator_results.values()]
    for ours, formula in zip(found, [outcome, *others], strict=True):
        theirs = smf.ols(formula, data).fit()
        assert_allclose(ours.predict(data[:5]), theirs.predict(data[:5]))
        pd.testing.assert_frame_equal(
            *(anova_lm(each, typ=2) for each in (ours, theirs)), check_like=True
        )


def test_a_categorical_mediator_has_a_regression_for_each_dummy(data):
    found = model(data, "y ~ arm + g", "g").fit("HC1").mediator_results
    assert list(found) == ["g[T.q]", "g[T.r]"]
    expected = smf.ols("I(1.0 * (g == 'r')) ~ arm", data).fit()
    assert_allclose(found["g[T.r]"].params, expected.params)


@pytest.mark.parametrize("absorb", [None, "school"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC3"},
        {"cov_type": "jackknife", "groups": "school"},
        {"cov_type": "cluster", "groups": "school", "strata": "region"},
        {"cov_type": "cluster", "groups": ["school", "year"]},
    ],
)
@pytest.mark.filterwarnings("ignore:The absorbed levels of 'school' are small")
def test_the_outcome_regression_has_the_fits_own_errors(data, options, absorb):
    data = data.assign(region=data["school"] % 5, year=data.index % 35)
    fit = model(data, "y ~ arm + m + x", "m", weights="w", absorb=absorb).fit(**options)
    found = fit.outcome_results
    assert_allclose(found.conf_int().loc["arm"], fit.conf_int().loc["direct"], rtol=1e-7)
    assert found.bse["m"] == pytest.approx(fit.paths()["b_std_err"].item(), rel=1e-7)
    assert options["cov_type"] in str(found.summary())


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(
    ("weights", "options"),
    [
        (None, {"cov_type": "nonrobust"}),
        (None, {"cov_type": "HC1"}),
        (None, {"cov_type": "cluster", "groups": "school"}),
        ("w", {"cov_type": "HC3"}),
        ("w", {"cov_type": "nonrobust"}),
        ("w", {"cov_type": "jackknife", "groups": "school"}),
    ],
)
def test_a_binary_outcome_has_its_links_regression(data, link, weights, options):
    data, formula = data.assign(y=1 * (data["y"] > 1.6)), "y ~ arm + np.log(m) + g"
    fit = model(data, formula, link=link, weights=weights).fit(**options)
    ours = fit.outcome_results
    assert_allclose(ours.conf_int().loc["arm"], fit.conf_int().loc["direct"], rtol=1e-6)
    assert len(fit.mediator_results["np.log(m)"].resid) == 300
    if weights is None:
        extra = {"cov_kwds": {"groups": data["school"]}} if "groups" in options else {}
        theirs = getattr(smf, link)(formula, data).fit(
            disp=0, cov_type=options["cov_type"], **extra
        )
        assert_allclose(np.sort(ours.bse), np.sort(theirs.bse), rtol=1e-6)
        effects = (np.sort(each.get_margeff().margeff_se) for each in (ours, theirs))
        assert_allclose(*effects, rtol=1e-5)
        pd.testing.assert_series_equal(ours.predict(data[:3]), theirs.predict(data[:3]))
    assert_allclose(ours.get_prediction(data[:3]).summary_frame().iloc[:, 0], ours.predict()[:3])
    assert options["cov_type"] in str(ours.summary())


def test_corrections_that_a_regression_cannot_follow_are_named(data):
    with pytest.raises(BksensError, match="cannot be combined with imputed data"):
        _ = model([data, data], "y ~ arm + m", "m").fit("HC1").outcome_results
    fit = model(data, "y ~ arm + m", "m", reliability={"m": 0.8}).fit("HC1")
    with pytest.warns(InferenceWarning, match="no correction for reliability"):
        assert_allclose(fit.outcome_results.params, smf.ols("y ~ arm + m", data).fit().params)
