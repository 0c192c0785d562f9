"""Logit and probit outcomes, against statsmodels and plain loops."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from bksens import BksensError, InferenceWarning, seed_constants
from bksens.regression import likelihood
from tests.corrections import plain
from tests.corrections.plain import model, quietly

DATA = plain.study(binary=True)
LINKS = pytest.mark.parametrize("link", ["logit", "probit"])
SLOPES = ["direct", "b[m]"]


def by_statsmodels(link, formula="y ~ a + m + x + z", data=DATA, **options):
    return getattr(smf, link)(formula, data).fit(disp=0, tol=1e-12, **options)


def slopes(results):
    table = results.summary_frame(effects=SLOPES)
    return table[["estimate", "std_err"]].to_numpy()


@LINKS
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "cluster", "two-way"])
def test_coefficients_and_errors_are_those_of_statsmodels(link, cov_type):
    groups = {"cluster": "g", "two-way": ["g", "h"]}.get(cov_type)
    kind = "cluster" if groups else cov_type
    options = {"cov_kwds": {"groups": DATA[groups].to_numpy()}} if groups else {}
    theirs = by_statsmodels(link, cov_type=kind, **options)
    ours = quietly(model(DATA, link=link).fit, kind, groups=groups)
    assert_allclose(slopes(ours).T, [theirs.params[["a", "m"]], theirs.bse[["a", "m"]]], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_the_mediator_keeps_its_linear_errors(cov_type):
    binary, linear = (model(DATA, link=link).fit(cov_type).paths() for link in ("logit", None))
    columns = binary.columns[:2]
    assert_allclose(binary[columns], linear[columns], rtol=1e-7)


@LINKS
def test_the_model_as_written_and_its_completion_each_have_their_own_fit(link):
    built = model(DATA, "y ~ a + m + x", "m ~ a + x + z", link=link)
    results, draws = built.fit("HC0"), plain.resamples(len(DATA), 4)
    drawn = built.fit(resamples=iter(draws))
    for view, other, terms in ((results, drawn, ""), (results.complete(), drawn.complete(), "+z")):
        formula = f"y ~ a + m + x {terms}"
        theirs = by_statsmodels(link, formula, cov_type="HC0")
        found = [view.params["direct"], view.bse["direct"]]
        assert_allclose(found, [theirs.params["a"], theirs.bse["a"]], rtol=1e-7)
        refits = [by_statsmodels(link, formula, DATA.iloc[rows]).params["a"] for rows in draws]
        assert_allclose(other.bse["direct"], np.std(refits, ddof=1), rtol=1e-7)


@LINKS
def test_each_weighted_draw_has_the_moments_of_its_own_fit(link):
    draws = plain.resamples(len(DATA), 4)
    results = model(DATA, link=link, weights="w").fit(resamples=draws)
    samples = [DATA, *(DATA.iloc[rows] for rows in draws)]
    covs = [plain.latent_covariance(each, link, each["w"].to_numpy()) for each in samples]
    moments, loadings = next(results._view.fit.moments.with_loadings([(0,)]))
    assert_allclose(
        plain.covariances_with(moments, loadings), [plain.given(c, "z") for c in covs], rtol=1e-7
    )
    assert_allclose(moments.variances, [np.diag(cov)[2:] for cov in covs], rtol=1e-7)


def test_a_transformed_exposure_leaves_the_latent_variances_right():
    draws, formula = plain.resamples(len(DATA), 3), "y ~ np.exp(a / 3) + m + x + z"
    moments = model(DATA, formula, link="probit").fit(resamples=draws)._view.fit.moments
    samples = [DATA, *(DATA.iloc[rows] for rows in draws)]
    expected = [
        [
            by_statsmodels("probit", formula, each).fittedvalues.var(ddof=0) + 1,
            each["a"].var(ddof=0),
        ]
        for each in samples
    ]
    assert_allclose(moments.variances[:, 2:], expected, rtol=1e-7)


def test_clusters_in_strata_are_drawn_as_in_a_linear_model_and_refitted():
    options = {"groups": "g", "strata": "s", "rng": 3, "n_boot": 30}
    binary, linear = (model(DATA, link=link).fit(**options) for link in ("logit", None))
    ours, theirs = (each._view.fit.moments.factors[:, :2] for each in (binary, linear))
    assert_allclose(ours, theirs, atol=1e-9)


def test_draws_too_large_for_a_table_of_products_give_the_same(monkeypatch):
    built, draws = model(DATA, link="logit"), plain.resamples(len(DATA), 5)
    expected = built.fit(resamples=draws).bse
    monkeypatch.setattr(likelihood, "_MOST_PRODUCTS", 0)
    monkeypatch.setattr(seed_constants, "LINK_BATCH_CELLS", 2 * len(DATA))
    assert_allclose(built.fit(resamples=draws).bse, expected, rtol=1e-8)


def test_the_sandwich_follows_the_weights_in_standardized_effects():
    data = DATA.assign(g=DATA["g"] % 8)

    def statistic(weights):
        cov = plain.latent_covariance(data, "probit", weights * data["w"].to_numpy())
        return np.r_[plain.effects(cov), plain.effects(cov, standardized=True)]

    results = quietly(model(data, link="probit", weights="w").fit, "cluster", groups="g")
    expected = plain.cluster_errors(statistic, data["g"]) * np.sqrt(8 / 7 * 239 / 235)
    assert_allclose(np.r_[results.bse, results.standardized().bse], expected, rtol=1e-5)


@pytest.mark.parametrize(("cov_type", "groups"), [("HC3", None), ("jackknife", "g")])
def test_leaving_out_takes_one_newton_step(cov_type, groups):
    whole = by_statsmodels("probit")
    theta, exog = whole.params.to_numpy(), whole.model.exog
    scores, bends = whole.model.score_obs(theta), whole.model.hessian_factor(theta)
    units = DATA[groups].to_numpy() if groups else np.arange(len(DATA))
    steps = []
    for unit in np.unique(units):
        kept = units != unit
        steps.append(np.linalg.solve(exog[kept].T * bends[kept] @ exog[kept], scores[kept].sum(0)))
    expected = np.sqrt((np.array(steps) ** 2).sum(axis=0) * (39 / 40 if groups else 1))
    results = model(DATA, link="probit").fit(cov_type, groups=groups)
    assert_allclose(slopes(results)[:, 1], expected[1:3], rtol=1e-7)


def test_the_jackknife_of_bca_is_close_to_refitting():
    data = DATA.assign(g=DATA["g"] % 20)
    results = quietly(model(data, link="logit").fit, groups="g", n_boot=10, rng=0)
    (batch,) = results._view.fit.moments.jackknife()[0]
    covs = [plain.latent_covariance(data[data["g"] != g], "logit") for g in range(-1, 20)]
    slope = batch.factors[:, 2, 1] / batch.factors[:, 1, 1]
    exact = [np.linalg.solve(c.iloc[:4, :4], c.iloc[:4, 4])[3] for c in covs]
    for ours, theirs in ((slope, exact), (batch.variances[:, 2], [c.loc["y", "y"] for c in covs])):
        assert ours[0] == pytest.approx(theirs[0])
        assert np.abs(ours - theirs).max() < 0.15 * np.ptp(theirs)


def test_bounds_and_benchmarks_are_those_of_the_latent_covariance():
    ours = model(DATA, link="logit").fit("HC0", n_boot=20)
    theirs = plain.from_covariance(plain.latent_covariance(DATA, "logit"))
    for analysis in (lambda r: r.worst_case(0.1, 0.1, 0.1), lambda r: r.benchmark("x", 0.5)):
        assert_allclose(
            analysis(ours)["worst_estimate"], analysis(theirs)["worst_estimate"], rtol=1e-6
        )
    assert_allclose(ours.standardized().params, theirs.standardized().params, rtol=1e-7)


def is_separated(exog, endog):
    """Whether some direction raises a margin and lowers none, by linear programming."""
    signed = exog * (2 * endog - 1)[:, None]
    return linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1)).fun < -1e-7


@LINKS
@pytest.mark.filterwarnings("ignore:The rarer value")
def test_exactly_the_separated_draws_are_left_out(link):
    # The rare level has one row of each outcome, so a draw has both, one of them or neither.
    data = DATA.iloc[:60].copy()
    data["rare"] = data.index.isin([data["y"].idxmax(), data["y"].idxmin()]) * 1.0
    formula, draws = "y ~ a + m + rare", list(plain.resamples(60, 20))
    draws += [np.r_[:60, row] for row in range(10)]  # Most draws must be usable.
    endog, exog = (np.asarray(each) for each in patsy.dmatrices(formula, data))
    fine = [rows for rows in draws if not is_separated(exog[rows], endog[rows, 0])]
    assert 0 < sum(not exog[rows, 3].any() for rows in fine) < len(fine) < len(draws)
    with pytest.warns(InferenceWarning, match=f"{30 - len(fine)} of 30"):
        results = model(data, formula, link=link).fit(resamples=draws)
    assert results._view.fit.replicates.dropped == {"separation": 30 - len(fine)}
    assert (results.n_boot, results.n_boot_dropped) == (30, 30 - len(fine))
    fit = getattr(sm, link.title())
    refits = [fit(endog[r], exog[r][:, exog[r].any(axis=0)]).fit(disp=0).params[1] for r in fine]
    assert_allclose(results.bse["direct"], np.std(refits, ddof=1), rtol=1e-6)


@LINKS
def test_a_far_outlier_is_not_taken_for_separation(link):
    data = DATA.assign(x=np.where(DATA.index == DATA["y"].idxmax(), 1e4, DATA["x"]))
    results = quietly(model(data, link=link).fit, resamples=plain.resamples(len(data), 20))
    others = by_statsmodels(link, data=data[data["x"] < 1e4])
    assert results.n_boot_dropped == 0
    assert_allclose(results.params["direct"], others.params["a"], rtol=1e-7)


@LINKS
@pytest.mark.parametrize(
    ("change", "named"),
    [({"y": (DATA["m"] > 2) * 1}, "m"), ({"z": DATA["y"] * (DATA.index < 9)}, "z")],
)
def test_separation_in_the_sample_names_its_cause(link, change, named):
    with pytest.raises(BksensError, match=f"no finite estimates: '{named}' can tell"):
        model(DATA.assign(**change), link=link).fit("HC0")


def test_separation_that_only_the_completion_has_says_so():
    data = DATA.assign(z=DATA["y"] * (DATA.index < 9))
    with pytest.raises(BksensError, match=r"once it has every term.*'z'"):
        model(data, "y ~ a + m + x", "m ~ a + x + z", link="logit").fit("HC0")


def test_a_bootstrap_of_nothing_but_separated_draws_is_refused():
    ones = np.flatnonzero(DATA["y"])
    with pytest.raises(BksensError, match="2 of 3 bootstrap draws .* was separated"):
        model(DATA, link="logit").fit(resamples=[ones, ones[::-1], np.arange(len(DATA))])


def test_a_link_is_refused_with_a_reliability_below_one():
    assert model(DATA, link="logit", reliability={"m": 1}).fit("HC0")._view.family.link == "logit"
    with pytest.raises(BksensError, match="cannot be combined") as caught:
        model(DATA, link="logit", reliability={"m": 0.9}).fit()
    assert caught.value.arguments == ("reliability", "link")
