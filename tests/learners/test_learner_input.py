"""Learners and folds that cannot serve, and the warnings about those that serve badly."""

import pickle
import re
import sys

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from bksens import BaronKenny, BksensError, DataWarning, InferenceWarning, LinearOVB
from tests.learners.plain import BOOSTING, FORMULA, ROLES, TREE, model, residuals, sample
from tests.studies import JOBS_FORMULA, r_data

DATA = sample()


class Fixed(RegressorMixin, BaseEstimator):
    def __init__(self, value=0.0, width=1):
        self.value, self.width = value, width

    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.full((len(x), self.width), self.value)


class Renaming(Fixed):
    def __init__(self, value=0.0):
        self.other = value


class Overwriting:
    """Least squares that owes nothing to scikit-learn, and spoils its arguments."""

    def fit(self, x, y):
        self.slopes = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, rcond=None)[0]
        x[:], y[:] = 0, 0

    def predict(self, x):
        return self.slopes[0] + x @ self.slopes[1:]


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(), "LogisticRegression is a classifier.*Give a regressor"),
        (make_pipeline(StandardScaler(), LogisticRegression()), "is a classifier"),
        (KMeans(), "KMeans is a clusterer"),
        (Ridge, r"the class Ridge.*Ridge\(\)"),
        ("forest", "a str, which has no fit method"),
        ({"y": Ridge()}, "a dict, which has no fit method"),
        (StandardScaler(), "no predict method"),
        (Renaming(), "Renaming cannot be cloned"),
    ],
)
def test_what_is_no_regressor_is_refused_when_the_model_is_built(learner, message):
    with pytest.raises(BksensError, match=message) as caught:
        model(learner=learner)
    assert "learner" in caught.value.arguments


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (PoissonRegressor(), "PoissonRegressor failed on 'a', with ValueError"),
        (Fixed(np.nan), "predicted NaN or infinity for 100 of a fold's 100 rows of 'a'"),
        (Fixed(width=2), r"shape \(100, 2\)"),
    ],
)
def test_a_learner_that_fails_is_named_with_its_variable(learner, message):
    with pytest.raises(BksensError, match=message):
        model(learner=learner).fit()


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils", None)
    with pytest.raises(BksensError, match="'ml' extra"):
        model()


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda inner: make_pipeline(FunctionTransformer(), inner),
        lambda inner: GridSearchCV(make_pipeline(inner), {}, cv=2),
        lambda inner: TransformedTargetRegressor(inner),
        lambda inner: VotingRegressor([("only", inner)]),
    ],
)
def test_weights_reach_the_estimator_inside_a_wrapper(wrapped):
    def params(learner):
        return model(learner=learner, weights="weight").fit("HC1", folds=2).params

    assert_allclose(params(wrapped(Ridge())), params(Ridge()), rtol=1e-9)
    with pytest.raises(BksensError, match="sample.weight"):
        params(wrapped(KNeighborsRegressor()))


def test_a_stack_serves_though_it_cannot_predict_before_it_is_fitted():
    stack = StackingRegressor([("tree", TREE), ("line", Ridge())], cv=2)
    assert not hasattr(stack, "predict")
    left = residuals(DATA, learner=clone(stack).set_params(final_estimator=RidgeCV()))
    assert model(learner=stack).fit("HC1").params["total"] == pytest.approx(
        np.polyfit(left.a, left.y, 1)[0]
    )


def test_a_learner_that_takes_no_weights_is_refused_only_where_there_are_some():
    assert model(learner=KNeighborsRegressor(20)).fit("HC1").nobs == len(DATA)
    with pytest.raises(BksensError, match="has weights, and the learner KNeighborsRegressor takes"):
        model(learner=KNeighborsRegressor(), weights="weight")


def test_the_user_s_learner_is_never_changed_or_read_again():
    learner = make_pipeline(StandardScaler(), DecisionTreeRegressor(min_samples_leaf=40))
    before, built = pickle.dumps(learner), model(learner=learner)
    first = built.fit("HC1")
    first.benchmark("x1")
    assert pickle.dumps(learner) == before
    learner[-1].set_params(min_samples_leaf=100)
    assert built.fit("HC1").params.equals(first.params)


def test_any_object_with_fit_and_predict_serves_and_cannot_spoil_the_data():
    ours, peer = (model(learner=e).fit("HC1").params for e in (Overwriting(), LinearRegression()))
    assert_allclose(ours, peer, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds=1 must be a whole number from 2"),
        ({"folds": 2.5}, "folds=2.5 must be a whole number"),
        ({"folds": True}, "folds=True must be a whole number"),
        ({"folds": 501}, "more than the 500 rows"),
        ({"folds": 6, "groups": "region"}, "more than the 5 clusters"),
        ({"folds": np.zeros(500)}, "every row used in one fold"),
        ({"folds": [0, 1] * 20}, "folds"),
        ({"folds": "fodl"}, "'fodl'"),
        ({"folds": DATA.region.where(DATA.index > 2)}, "missing in 3 of the rows used"),
        ({"folds": KFold()}, "is a KFold. Give the number"),
        ({"folds": list(KFold(2).split(DATA))}, "folds"),
        ({"folds": "year", "groups": "firm"}, "splits some clusters of 'firm'"),
        ({"folds": "region", "groups": ["firm", "year"], "cov_type": "cluster"}, "a list of two"),
    ],
)
def test_folds_that_cannot_serve(options, message):
    with pytest.raises(BksensError, match=message):
        model().fit(**options)


def test_folds_need_a_learner():
    with pytest.raises(BksensError, match="folds are those of a learner"):
        BaronKenny.from_formula(FORMULA, DATA, **ROLES).fit(folds=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "log"}, "learner cannot be combined with link='log'"),
        ({"absorb": "firm"}, "learner cannot be combined with absorb"),
        ({"within": "firm"}, "learner cannot be combined with within"),
        ({"between": "firm"}, "learner cannot be combined with between"),
        ({"data": dd.from_pandas(DATA, npartitions=2)}, "learner cannot be combined with a Dask"),
        ({"reliability": {"x1": 0.8}}, "covariate 'x1' cannot be combined with learner"),
        ({"formula": "y ~ a + m"}, "this model has none"),
        ({"data": DATA.assign(a=DATA.x1 - DATA.x2)}, "exposure 'a' is collinear with 'x1', 'x2'"),
        ({"data": DATA.assign(m=2 * DATA.a)}, "mediator 'm' is collinear with 'a'"),
    ],
)
def test_what_does_not_combine(options, message):
    with pytest.raises(BksensError, match=message):
        model(**options)


def test_no_confounder_column_is_built():
    with pytest.raises(BksensError, match="worst_confounder cannot be combined with learner"):
        model().fit("HC1").worst_confounder(0.1, 0.1, 0.1)


@pytest.mark.parametrize("term", ["a:w", "I(a**2)"])
def test_no_covariate_may_hold_the_exposure(term):
    with pytest.raises(BksensError, match="holds the exposure 'a'"):
        LinearOVB.from_formula(f"y ~ a + x1 + {term}", DATA, exposure="a", learner=TREE)


def test_a_covariate_that_one_formula_leaves_out_is_adjusted_for_with_a_warning():
    with pytest.warns(DataWarning, match="every covariate, also for 'x2', 'x3'") as caught:
        res = model(mediators="m ~ a + x1").fit("HC1")
    assert len(caught) == 1
    assert_allclose(res.params, model().fit("HC1").params)


def test_a_learner_that_is_clearly_worse_than_least_squares():
    with pytest.warns(InferenceWarning, match="clearly worse than least squares"):
        res = model(learner=DecisionTreeRegressor()).fit("HC1")
    assert "clearly worse" in res.interpret()


def test_the_summary_says_how_much_of_the_residuals_is_the_learner_s_noise():
    class Noisy(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            self.inner_ = clone(BOOSTING).fit(x, y)
            return self

        def predict(self, x):
            return self.inner_.predict(x) + 0.5 * rng.standard_normal(len(x))

    rng = np.random.default_rng(1)
    quiet, noisy = (
        model(sample(4000), learner=e).fit("HC1").interpret() for e in (BOOSTING, Noisy())
    )
    assert "overfits" not in quiet
    # Its noise has a variance of 0.25, and the exposure's own error one of 1.
    share = re.search(r"overfits: about (\d+)% of the variance that it leaves of 'a'", noisy)[1]
    assert int(share) == pytest.approx(20, abs=3)


def test_boosting_s_defaults_overfit_a_small_trial():
    roles = {"exposure": "treat", "mediators": "job_seek"}
    built = model(
        r_data("mediation", "jobs"), JOBS_FORMULA, HistGradientBoostingRegressor(), **roles
    )
    with pytest.warns(InferenceWarning, match="clearly worse than least squares"):
        built.fit("HC1", folds=2)


def test_an_exposure_that_the_covariates_determine():
    with pytest.warns(InferenceWarning, match="nearly determine 'a': the learner leaves only"):
        model(DATA.assign(a=DATA.f1 + DATA.w / 10)).fit("HC1")
    rounded = DATA.assign(x1=DATA.x1.round().clip(-1, 1))
    with pytest.raises(BksensError, match="exposure 'a' is predicted exactly by the learner"):
        model(rounded.assign(a=rounded.x1 == 0)).fit("HC1")


def test_fixed_effects_that_no_other_fold_has_are_not_taken_for_adjusted():
    built = model(formula=f"{FORMULA} + C(firm)")
    with pytest.raises(BksensError, match=r"98% of the rows, a covariate such as 'C\(firm\)'"):
        built.fit(groups="firm")
    rare = DATA.assign(job=np.where(DATA.index < 50, "job " + DATA.index.astype(str), "clerk"))
    with pytest.warns(InferenceWarning, match="10% of the rows, a covariate such as 'job'"):
        model(rare, f"{FORMULA} + job").fit("HC1")


def test_a_bar_shows_the_fits(capsys):
    res = model().fit("HC1", progress=True)
    assert "Learner" in capsys.readouterr().err
    res.benchmark("x1")
    assert "Learner" in capsys.readouterr().err
    model().fit("HC1", progress=False)
    assert not capsys.readouterr().err
