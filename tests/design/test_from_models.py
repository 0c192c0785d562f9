import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, DataWarning


def clustered(model, labels, **more):
    return model.fit(cov_type="cluster", cov_kwds={"groups": labels, **more})


@pytest.mark.parametrize("cov_type", ["nonrobust", "hc1", "cluster"])
def test_results_bring_their_weights_and_standard_errors(frame, cov_type):
    frame = frame.set_axis(np.arange(120) // 2).assign(x=lambda d: d.x.where(d.z > -1))
    kwds = {"groups": frame.dropna().age.to_numpy() + 1} if cov_type == "cluster" else None
    fit = smf.ols if cov_type == "nonrobust" else lambda f, d: smf.wls(f, d, weights=d.w.to_numpy())
    outcome, first, second = (
        fit(formula, frame).fit(cov_type=cov_type, cov_kwds=kwds)
        for formula in ("y ~ a + m + m2 + x + g", "m ~ a + x + g", "m2 ~ a + m + x + g")
    )
    results = BaronKenny.from_models(outcome, [second, first], exposure="a").fit()
    y, m, m2 = outcome.params, first.params, second.params
    assert results.params["indirect"] == pytest.approx(y.m * m.a + y.m2 * (m2.a + m2.m * m.a))
    assert results.bse["direct"] == pytest.approx(outcome.bse["a"])
    assert (results.cov_type.lower(), results.nobs) == (cov_type, outcome.nobs)


def test_models_that_are_not_fitted_say_what_the_formulas_say(frame):
    outcome, mediator = "y ~ arm * m + center(x)", "m ~ arm * w"
    roles = {"exposure": "arm", "treated": "doctor", "control": "placebo"}
    tables = frame.drop(columns="w"), frame[["m", "arm", "w"]]
    model = BaronKenny.from_models(
        smf.ols(outcome, tables[0]), smf.ols(mediator, tables[1]), **roles
    )
    expected = BaronKenny.from_formula(outcome, frame, mediators=mediator, **roles)
    assert_allclose(*(each.fit(n_boot=20, rng=0).bse for each in (model, expected)))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_binary_outcome_sets_the_link(frame, link):
    outcome = getattr(smf, link)("b ~ a + m", frame.assign(b=1 * frame.flag))
    model = BaronKenny.from_models(outcome, smf.ols("m ~ a", frame), exposure="a")
    assert model._checked.design.spec.link == link


def test_regressions_on_different_rows_are_fitted_to_those_they_share(frame):
    frame.loc[:9, "y"] = np.nan
    outcome = clustered(smf.ols("y ~ a + m", frame), frame.age[10:])
    mediator = clustered(smf.ols("m ~ a", frame), frame.age)
    with pytest.warns(DataWarning, match="110 that they share"):
        results = BaronKenny.from_models(outcome, mediator, exposure="a").fit()
    assert results.bse["direct"] == pytest.approx(outcome.bse["a"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"outcome": smf.rlm("y ~ a + m", d)}, "not 'RLM'"),
        (lambda d: {"outcome": "y ~ a + m"}, "not 'str'"),
        (lambda d: {"mediators": smf.probit("a ~ x", d)}, "binary mediator"),
        (lambda d: {"mediators": []}, "at least one"),
        (lambda d: {"outcome": sm.OLS(d.y, d[["a", "m"]])}, "has no formula"),
        (lambda d: {"outcome": smf.logit("a ~ m", d, offset=d.x)}, "offset"),
        (lambda d: {"outcome": smf.wls("y ~ a + m", d, weights=d.w)}, "different weights"),
        (lambda d: {"outcome": smf.ols("y ~ a + m", d, subset=d.x > 0)}, "different rows"),
        (lambda d: {"outcome": smf.ols("y ~ a + m", d).fit(cov_type="HC2")}, "Pass its .model"),
        (lambda d: {"outcome": smf.ols("y ~ a + m", d).fit(cov_type="HC1")}, "different standard"),
        (lambda d: {"outcome": clustered(smf.ols("y ~ a + m", d), d.k)}, "different clusters"),
        (lambda d: {"outcome": smf.ols("y ~ a + m", d.assign(m=d.m2))}, "other columns"),
        (lambda d: {"outcome": smf.ols("y ~ a + m + x", d, drop_cols=["x"])}, "other columns"),
    ],
)
def test_regressions_that_are_refused(frame, change, message):
    given = {
        "outcome": smf.ols("y ~ a + m", frame),
        "mediators": clustered(smf.ols("m ~ a", frame), frame.school),
    }
    with pytest.raises(BksensError, match=message):
        BaronKenny.from_models(**given | change(frame), exposure="a")


@pytest.mark.parametrize(
    ("kind", "fit", "message"),
    [
        (smf.ols, lambda m, d: m.fit_regularized(alpha=0.1), "a penalty"),
        (smf.ols, lambda m, d: m.fit_regularized(alpha=0.1, L1_wt=0), "a penalty"),
        (smf.ols, lambda m, d: m.fit_regularized(alpha=0.01, refit=True), "a penalty"),
        (smf.logit, lambda m, d: m.fit_regularized(alpha=1, disp=0), "a penalty"),
        (smf.logit, lambda m, d: m.fit_constrained("a = 0"), "constraints"),
        (smf.ols, lambda m, d: clustered(m, d.school, use_correction=False), "'use_correction'"),
        (smf.ols, lambda m, d: clustered(m, d.school, df_correction=False), "'df_correction'"),
        (smf.logit, lambda m, d: clustered(m, d.school, scaling_factor=2), "'scaling_factor'"),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_results_that_a_plain_fit_would_not_repeat_are_refused(frame, kind, fit, message):
    frame = frame.assign(y=1.0 * (frame.z > 0))
    model, mediator = kind("y ~ a + m", frame), smf.ols("m ~ a", frame)
    with pytest.raises(BksensError, match=message):
        BaronKenny.from_models(fit(model, frame), mediator, exposure="a")
    plain = clustered(kind("y ~ a + m", frame), np.arange(120) // 2)
    found = BaronKenny.from_models(plain, mediator, exposure="a").fit()
    assert found.params["direct"] == pytest.approx(plain.params["a"])
