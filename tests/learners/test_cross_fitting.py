"""A learner's effects are least squares on out-of-fold residuals."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bksens import BaronKenny, BksensError, LinearOVB
from tests.learners.plain import (
    BOOSTING,
    COVARIATES,
    FORMULA,
    ROLES,
    TREE,
    model,
    residuals,
    sample,
)

DATA = sample()
X = " + x1 + x2 + x3"


def slopes(formula, data):
    return smf.ols(formula, data).fit().params


def test_the_effects_are_those_of_the_residuals():
    left = residuals(DATA)
    y, m = slopes("y ~ a + m", left), slopes("m ~ a", left)
    expected = [y["a"], m["a"] * y["m"], slopes("y ~ a", left)["a"]]
    assert_allclose(model().fit(rng=0).params, expected, rtol=1e-9)
    arrays = BaronKenny(DATA.y, DATA.a, DATA.m, DATA[COVARIATES], learner=TREE)
    assert_allclose(arrays.fit("HC1").params, expected, rtol=1e-9)


def test_a_chain_has_the_paths_and_the_bounds_of_its_residuals():
    roles = {"mediators": ["m", "m2"], "serial": True}
    ours = model(formula=f"y ~ a + m + m2{X}", **roles).fit("HC1")
    left = residuals(DATA, ["a", "m", "m2", "y"])
    plain = BaronKenny.from_formula("y ~ a + m + m2", left, **ROLES | roles).fit("HC1")
    assert_allclose(ours.paths()["indirect"], plain.paths()["indirect"], rtol=1e-9)
    limits = (each.worst_case(0.05, 0.1, 0.1)[["lower", "ci_upper"]] for each in (ours, plain))
    assert_allclose(*limits, rtol=1e-6)


def test_each_arm_is_a_column_of_its_own():
    left = residuals(DATA.assign(q=1.0 * (DATA.arm == "q"), r=1.0 * (DATA.arm == "r")), "qrmy")
    res = model(formula=f"y ~ arm + m{X}", exposure="arm", control="p").fit("HC1")
    expected = slopes("y ~ q + r + m", left)[["q", "r"]]
    assert_allclose(res.params[["q: direct", "r: direct"]], expected, rtol=1e-9)


def test_each_column_of_a_spline_is_predicted_as_it_is():
    spline = patsy.dmatrix("0 + bs(a, 4)", DATA, return_type="dataframe").set_axis(
        list("pqrs"), axis=1
    )
    expected = slopes("y ~ p + q + r + s + m", residuals(DATA.join(spline), "pqrsmy"))
    res = model(formula=f"y ~ bs(a, 4) + m{X}").fit("HC1")
    assert_allclose(res.outcome_results.params, expected, rtol=1e-9)


def test_a_product_is_centred_and_then_predicted_as_a_column_of_its_own():
    data = sample(interaction=0.3).pipe(lambda d: d.assign(a=d.a + 2, m=d.m + 50))
    left = residuals(data.assign(p=(data.a - data.a.mean()) * (data.m - data.m.mean())), "ampy")
    y, into = slopes("y ~ a + m + p", left), slopes("m ~ a", left)["a"]
    # The effects are those of a step of 1 from the exposure's mean, where m is at its own.
    res = model(data, f"y ~ a * m{X}").fit("HC1")
    assert_allclose(res.params[:2], [y["a"], into * (y["m"] + y["p"])], rtol=1e-9)
    lower = res.at(treated=data.a.mean(), control=data.a.mean() - 1).params["direct"]
    assert lower == pytest.approx(y["a"] - y["p"] * into, rel=1e-9)


def test_a_moderator_is_among_the_features_of_every_regression():
    data = DATA.assign(w=DATA.w + 10)
    centred = data.assign(p=(data.a - data.a.mean()) * (data.w - data.w.mean()))
    left = residuals(centred, "ampy", [*COVARIATES, "w"])
    res = model(data, mediators=f"m ~ a * w{X}").fit("HC1")
    m, b = slopes("m ~ a + p", left), slopes("y ~ a + m", left)["m"]
    assert res.params["indirect"] == pytest.approx(m["a"] * b, rel=1e-9)
    assert res.moderation("w").params["indirect"] == pytest.approx(m["p"] * b, rel=1e-9)


@pytest.mark.parametrize(
    ("right", "moved"),
    [("a * m", "m"), ("a * m", "a"), ("a * m * w", "w"), ("a + I(a**2) + m", "a")],
)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(shift=st.floats(20, 200))
def test_no_effect_depends_on_an_origin(right, moved, shift):
    data = sample(interaction=0.3)
    shifted = data.assign(**{moved: data[moved] + shift})
    before, after = (model(each, f"y ~ {right}{X}").fit("HC1") for each in (data, shifted))
    assert_allclose(after.params, before.params, rtol=1e-6)
    assert_allclose(after.bse, before.bse, rtol=1e-3)


def test_a_product_among_one_regression_s_exposures_does_not_depend_on_an_origin():
    def product(data):
        built = LinearOVB.from_formula(f"y ~ a * w{X}", data, exposure=["a:w", "a"], learner=TREE)
        return built.fit("HC1").params["a:w"]

    assert product(DATA.assign(a=DATA.a + 30, w=DATA.w + 50)) == pytest.approx(product(DATA))


@pytest.mark.parametrize("right", ["a + a:m", "a:w + m", "a * m * w", "arm * m", "a * I(a**2) + m"])
def test_a_learner_that_is_linear_in_its_target_needs_no_centring(right):
    """So the residuals that are converted back must be those of the raw columns."""
    data = DATA.assign(a=DATA.a + 2, m=DATA.m - 3, w=DATA.w + 1)
    learner, roles = (
        LinearRegression(),
        {"exposure": "arm", "control": "p"} if "arm" in right else {},
    )
    formula = f"y ~ x1 + x2 + {right}"
    ours = model(data, formula, learner, **roles).fit("HC1").outcome_results
    linear = BaronKenny.from_formula(formula, data, **ROLES | roles).fit("HC1")
    names = ours.model.exog_names[1:]
    raw = linear.outcome_results.model.data.orig_exog[names].join(data[["x1", "x2", "w"]])
    left = residuals(raw, names, ["x1", "x2", "w"][: 2 + ("w" in right)], learner=learner)
    assert_allclose(ours.model.exog[:, 1:], left[names], atol=1e-9)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC3"])
def test_the_errors_are_those_of_the_residuals(kind):
    res, peer = model().fit(kind), smf.ols("y ~ a + m", residuals(DATA)).fit(cov_type=kind)
    assert res.bse["direct"] == pytest.approx(peer.bse["a"], rel=1e-6)
    assert_allclose(res.outcome_results.params, peer.params, rtol=1e-9)
    assert_allclose(res.outcome_results.bse, peer.bse, rtol=1e-9)
    with pytest.raises(BksensError, match="residuals on residuals"):
        res.outcome_results.predict(DATA)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster"},
        {"cov_type": "cluster", "strata": "region"},
        {"cov_type": "jackknife"},
        {"n_boot": 200},
    ],
)
def test_weights_and_whole_clusters(options):
    weights = (DATA.weight / DATA.weight.mean()).to_numpy()
    cv = GroupKFold(5, shuffle=True, random_state=3)
    left = residuals(DATA, cv=cv, groups=DATA.firm, params={"sample_weight": weights})
    plain = BaronKenny.from_formula("y ~ a + m", left, weights="weight", **ROLES)
    ours, peer = (m.fit(groups="firm", rng=3, **options) for m in (model(weights="weight"), plain))
    assert_allclose(ours.params, peer.params, rtol=1e-9)
    assert_allclose(ours.bse, peer.bse, rtol=1e-6)


def test_two_way_clusters_are_predicted_from_rows_that_share_neither_fold():
    first, second = DATA.firm % 3, DATA.year % 4
    cv = [
        (np.flatnonzero((first != i) & (second != j)), np.flatnonzero((first == i) & (second == j)))
        for i, j in np.ndindex(3, 4)
    ]
    plain = BaronKenny.from_formula("y ~ a + m", residuals(DATA, cv=cv), **ROLES)
    options = {"cov_type": "cluster", "groups": ["firm", "year"]}
    ours = model().fit(folds=[first, second], **options)
    assert_allclose([ours.params, ours.bse], [(p := plain.fit(**options)).params, p.bse], rtol=1e-6)
    assert "5 by 5 folds of whole clusters" in " ".join(
        str(model().fit(**options).summary()).split()
    )


def test_given_folds_are_for_the_rows_of_the_data():
    data = DATA.assign(fold=np.arange(len(DATA)) % 3, m=DATA.m.where(DATA.index % 25 > 0))
    used = data.dropna()
    expected = slopes("y ~ a + m", residuals(used, cv=PredefinedSplit(used.fold)))["a"]
    for folds in ("fold", data.fold, data.fold.tolist(), data.fold.map("fold {}".format)):
        assert model(data).fit("HC1", folds=folds).params["direct"] == pytest.approx(expected)


def test_the_seed_fixes_the_folds_and_any_seed_that_the_learner_lacks():
    def forest(seed):
        trees = RandomForestRegressor(3, min_samples_leaf=20, random_state=seed)
        return model(learner=make_pipeline(StandardScaler(), trees))

    def direct(built, **options):
        return built.fit("HC1", **options).params["direct"]

    unseeded, seeded, folds = forest(None), forest(1), {"folds": DATA.firm % 2}
    assert direct(unseeded, rng=1, **folds) == direct(seeded, rng=2, **folds)
    assert direct(unseeded, rng=1, **folds) != direct(unseeded, rng=2, **folds)
    assert direct(model(), rng=1) != direct(model(), rng=2)
    drawn = unseeded.fit(n_boot=50, folds=2)
    assert drawn.model.fit(n_boot=50, folds=2, rng=drawn.seed).bse.equals(drawn.bse)
    draws = np.random.default_rng(0).integers(len(DATA), size=(5, len(DATA)))
    assert model().fit(resamples=draws, rng=1).params["direct"] == direct(model(), rng=1)


def test_one_regression_agrees_with_doubleml():
    doubleml = pytest.importorskip("doubleml")
    data, cv = sample(2000), KFold(5, shuffle=True, random_state=0)
    peer = doubleml.DoubleMLPLR(
        doubleml.DoubleMLData(data[["y", "a", *COVARIATES]], "y", "a"), BOOSTING, BOOSTING
    )
    peer.set_sample_splitting(list(cv.split(data))).fit().sensitivity_analysis()
    res = LinearOVB.from_formula(f"y ~ a{X}", data, exposure="a", learner=BOOSTING).fit("HC0")
    ours = res.summary_frame().loc["a", ["estimate", "std_err", "rv_estimate"]]
    assert_allclose(ours, [*peer.coef, *peer.se, *peer.sensitivity_params["rv"]], atol=1e-3)


def test_standardizing_and_reliabilities_take_the_variances_of_the_raw_columns():
    res, left = model().fit("HC1"), residuals(DATA)
    assert_allclose(res.standardized().params, res.params * DATA.a.std() / DATA.y.std())
    cov = left[["a", "m", "y"]].cov(ddof=0)
    cov.loc["m", "m"] -= 0.2 * DATA.m.var(ddof=0)
    expected = np.linalg.solve(cov.iloc[:2, :2], cov.iloc[:2, 2])[0]
    assert model(reliability={"m": 0.8}).fit("HC1").params["direct"] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:3 imputations are too few")
def test_each_imputation_has_its_own_fits_on_the_same_folds():
    tables = [DATA.assign(x1=DATA.x1 + s * DATA.w * (DATA.index % 20 == 0)) for s in (-1, 0, 1)]
    pooled, each = model(tables).fit("HC1"), [model(table).fit("HC1") for table in tables]
    assert_allclose(pooled.params, np.mean([res.params for res in each], axis=0))
    strengths = [res.reference_r2().loc["x1", "r2_y"] for res in (pooled, *each)]
    assert strengths[0] == pytest.approx(np.mean(strengths[1:]))


def test_there_may_be_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(100, 150))).add_prefix("c")
    data = DATA.head(100).assign(y=DATA.y + 2 * wide.c0).join(wide)
    res = BaronKenny(data.y, data.a, data.m, wide, learner=Lasso(0.4)).fit("nonrobust", use_t=True)
    left = residuals(data, covariates=wide.columns, learner=Lasso(0.4))
    assert res.params["direct"] == pytest.approx(slopes("y ~ a + m", left)["a"])
    assert res.df_resid_inference == 97


def test_the_summary_has_each_out_of_fold_r2_beside_the_linear_one():
    lines = [line.split() for line in model().fit("HC1").summary().as_text().splitlines()]
    tables = [residuals(DATA, learner=each) for each in (TREE, LinearRegression())]
    for name in "amy":
        scores = [r2_score(DATA[name], DATA[name] - each[name]) for each in tables]
        (shown,) = (line[1:] for line in lines if len(line) == 3 and line[0] == name)
        assert_allclose(np.array(shown, float), scores, atol=6e-4)


def test_only_effects_that_need_a_mediator_s_level_are_refused_away_from_the_mean():
    res = model(sample(interaction=0.3), f"y ~ a * m + a * w{X}", randomized=True).fit("HC1")
    for view in (res.at({"w": 1}), res.moderation("w")):
        for effect in ("direct", "total"):
            with pytest.raises(BksensError, match="level at this value of 'w'.*'indirect'"):
                view.conf_int(effects=effect)
        assert "need no mediator's level" in repr(view)
    assert_allclose(res.at({"w": DATA.w.mean()}).params, res.params)
    m, b = res.mediator_results["m"].params, res.paths()["b"].item()
    estimate = res.conditional_effects("w", [1])["estimate"].item()
    assert estimate == pytest.approx((m["a"] + m["a:w"]) * b)
    text = " ".join(res.summary().as_text().split())
    assert "index of moderated mediation" in text
    assert "left out where it needs the mediator's level" in text


def test_the_paragraph_names_the_learner_and_its_folds():
    text = model(formula=FORMULA).fit("HC1", folds=4).interpret()
    assert "x3 by DecisionTreeRegressor, cross-fitted in 4 folds" in text
    assert "partially linear models" in text
    forest = make_pipeline(RandomForestRegressor(3, min_samples_leaf=20))
    built = LinearOVB.from_formula(f"y ~ a{X}", DATA, exposure="a", learner=forest)
    text = built.fit("HC1").summary().as_text()
    assert text.startswith("Partially linear regression")
    assert "Pipeline(RandomForestRegressor), cross-fitted" in text
