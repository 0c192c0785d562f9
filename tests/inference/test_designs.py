"""Weights, clusters, fixed effects and covariance matrices against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from bksens import BaronKenny, BksensError, InferenceWarning
from tests import oracle

FORMULA = "y ~ a + m1 + m2 + c1 + c2 + c3"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = oracle.random_data(3, 2, nobs=800)
    frame["school"], frame["year"] = rng.integers(0, 35, 800), rng.integers(0, 6, 800)
    frame["room"] = 2 * frame["school"] + rng.integers(0, 2, 800)
    frame["kind"], frame["w"] = rng.integers(0, 4, 800), rng.uniform(0.2, 5, 800)
    frame[["y", "m1"]] += rng.standard_normal((35, 2))[frame["school"]]
    return frame


def model(data, **options):
    return BaronKenny.from_formula(FORMULA, data, exposure="a", mediators=["m1", "m2"], **options)


def dummies(data, absorb):
    return (
        pd.get_dummies(data[absorb].astype(str), drop_first=True, dtype=float) if absorb else None
    )


@pytest.mark.parametrize("absorb", [[], ["year"], ["year", "kind"]])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster", "nonrobust"])
def test_standard_errors_equal_statsmodels(data, cov_type, weights, absorb):
    options = {"cov_kwds": {"groups": data["school"]}} if cov_type == "cluster" else {}
    results = model(data, weights=weights, absorb=absorb or None).fit(
        cov_type, use_t=True, **options
    )

    def peer(left):
        formula = " + ".join([left, "c1 + c2 + c3", *(f"C({name})" for name in absorb)])
        w = data[weights] if weights else 1.0
        return smf.wls(formula, data, weights=w).fit(cov_type=cov_type, use_t=True, **options)

    outcome, mediator = peer("y ~ a + m1 + m2"), peer("m2 ~ a")
    expected = oracle.least_squares(data, None, weights and data["w"], dummies(data, absorb))
    np.testing.assert_allclose(results.params, expected[results.params.index], rtol=1e-10)
    assert results.bse["direct"] == pytest.approx(outcome.bse["a"], rel=1e-7)
    assert results.pvalues["direct"] == pytest.approx(outcome.pvalues["a"], rel=1e-5)
    np.testing.assert_allclose(results.conf_int().iloc[0], outcome.conf_int().loc["a"], rtol=1e-7)
    np.testing.assert_allclose(results.paths()["b_std_err"], outcome.bse[["m1", "m2"]], rtol=1e-7)
    for ours, theirs in [
        (results.outcome_results, outcome),
        (results.mediator_results["m2"], mediator),
    ]:
        for name in ("params", "bse", "pvalues"):
            np.testing.assert_allclose(
                getattr(ours, name)[["a", "c1"]], getattr(theirs, name)[["a", "c1"]], rtol=1e-7
            )


def test_the_indirect_effect_has_sobels_error_under_normal_theory(data):
    results = BaronKenny(data["y"], data["a"], data["m1"], data[["c1"]]).fit("nonrobust")
    into, out_of = smf.ols("m1 ~ a + c1", data).fit(), smf.ols("y ~ a + m1 + c1", data).fit()
    sobel = np.hypot(into.params["a"] * out_of.bse["m1"], out_of.params["m1"] * into.bse["a"])
    assert results.bse["indirect"] == pytest.approx(sobel, rel=1e-7)


def test_the_sandwich_under_confounding_is_the_infinitesimal_jackknife():
    data = oracle.random_data(0, 2, nobs=16)
    stated = {"r_a": 0.3, "r_m": [0.2, -0.4], "r_y": 0.5, "effects": oracle.every_effect(data)}

    def adjusted(weights):
        return oracle.model_of(data, weights=weights).fit("HC0").sensitivity(**stated)["adjusted"]

    slopes = [(adjusted(1 + step) - adjusted(1 - step)) / 2e-4 for step in 1e-4 * np.eye(16)]
    found = oracle.model_of(data).fit("HC0").sensitivity(**stated)["std_err"]
    np.testing.assert_allclose(found, np.linalg.norm(slopes, axis=0), rtol=1e-6)


def test_levels_that_nest_in_the_clusters_cost_no_degrees_of_freedom(data):
    results = model(data, absorb="room").fit("cluster", groups="school")
    within = data - data.groupby("room").transform("mean")
    peer = smf.ols(FORMULA, within).fit(cov_type="cluster", cov_kwds={"groups": data["school"]})
    assert results.bse["direct"] == pytest.approx(peer.bse["a"], rel=1e-7)
    assert results.df_resid_inference == 34


def test_fixed_effects_that_overlap_or_are_disconnected(data):
    absorb = ["school", "room", "year"]
    results = model(data, absorb=absorb, weights="w").fit("cluster", groups="school")
    expected = oracle.least_squares(data, None, data["w"], dummies(data, absorb[1:]))
    np.testing.assert_allclose(results.params, expected[results.params.index], rtol=1e-10)


def test_the_scale_of_weights_changes_nothing(data):
    fits = [model(data, weights=scale * data["w"]).fit(n_boot=50, rng=0) for scale in (1, 1e9)]
    pd.testing.assert_frame_equal(*(fit.paths() for fit in fits))
    stated = {"r_a": 0.1, "r_m": [0.2, 0.1], "r_y": 0.3}
    pd.testing.assert_frame_equal(*(fit.sensitivity(**stated) for fit in fits))


DESIGNS = {
    "weights": ({"weights": "w"}, {}),
    "strata": ({}, {"strata": "kind"}),
    "clusters": ({"absorb": "room", "weights": "w"}, {"groups": "school"}),
    "sandwich": ({"absorb": ["year", "kind"]}, {"cov_type": "cluster", "groups": "school"}),
    "normal": ({}, {"cov_type": "nonrobust", "use_t": True}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_analysis_works_with_every_design(data, design):
    built, fitted = DESIGNS[design]
    results = model(data, **built).fit(n_boot=50, rng=0, **fitted)
    absorb = [built["absorb"]] if design == "clusters" else built.get("absorb", [])
    for effect in ("direct", "indirect", "indirect[m2]"):
        u = results.worst_confounder(0.1, 0.2, 0.1, effect=effect)
        weights = data["w"] if "weights" in built else None
        attained = oracle.least_squares(data, u, weights, dummies(data, absorb))[effect]
        bound = results.worst_case(0.1, 0.2, 0.1, effects=effect)["worst_estimate"].item()
        assert attained == pytest.approx(bound, abs=1e-9)

    rho = results.robustness_value(effects="indirect")["rv_ci"].item()
    at = results.worst_case(rho, rho, rho, effects="indirect")
    critical = (results.conf_int()[1] - results.params).iloc[0] / results.bse.iloc[0]
    assert abs(at["worst_t"].item()) == pytest.approx(critical)

    unadjusted = results.params[:2]
    np.testing.assert_allclose(results.worst_case_marginal(0, 0, 0)["worst_t"], results.tvalues[:2])
    assert results.joint_worst_case(0, 0, 0, effects="direct")["p_value"].item() == pytest.approx(
        results.pvalues["direct"]
    )
    table = results.benchmark("c1")
    assert ((table["ci_lower"] < unadjusted) & (unadjusted < table["ci_upper"])).all()
    k = results.benchmark_breakdown("c1", q=0.2, effects="indirect")["k_estimate"].item()
    at = results.benchmark("c1", k, effects="indirect")
    assert at["worst_estimate"].item() == pytest.approx(0.8 * unadjusted["indirect"])


@pytest.mark.parametrize("j", ["c1", {"both": ["c1", "c2"]}])
def test_benchmark_limits_from_normal_draws_are_near_the_bootstraps(data, j):
    limits = [
        model(data).fit(cov_type, n_boot=4000, rng=0).benchmark(j)[["ci_lower", "ci_upper"]]
        for cov_type in ("bootstrap", "HC1")
    ]
    width = limits[0]["ci_upper"] - limits[0]["ci_lower"]
    assert ((limits[0] - limits[1]).abs().max(axis=1) < 0.03 * width).all()


def test_a_covariance_matrix_gives_what_its_rows_do(data):
    roles = {"outcome": "y", "exposure": "a", "mediators": ["m1", "m2"]}
    roles["covariates"] = ["c1", "c2", "c3"]
    from_rows, from_matrix = (
        model(data).fit("nonrobust"),
        BaronKenny.from_covariance(data.cov(), 800, **roles).fit(),
    )
    for analysis in ("summary_frame", "reference_r2", "paths"):
        pd.testing.assert_frame_equal(
            getattr(from_rows, analysis)(), getattr(from_matrix, analysis)()
        )
    np.testing.assert_allclose(
        *(fit.benchmark()["worst_estimate"] for fit in (from_rows, from_matrix))
    )
    standardised = BaronKenny.from_covariance(data.corr(), 800, **roles).fit()
    np.testing.assert_allclose(standardised.tvalues, from_rows.tvalues)

    for needs_rows in (
        lambda: from_matrix.worst_confounder(0.1, 0.1, 0.1),
        lambda: from_matrix.outcome_results,
        lambda: from_matrix.mediator_results,
        lambda: from_matrix.model.fit("bootstrap"),
        lambda: from_matrix.model.fit(groups="school"),
    ):
        with pytest.raises(BksensError, match="needs the rows"):
            needs_rows()


def test_summary_col_accepts_the_results(data):
    fits = [model(data).fit("HC1"), model(data, weights="w").fit(rng=0)]
    table = summary_col(fits, stars=False, model_names=["plain", "weighted"]).tables[0]
    for name, fit in zip(table, fits, strict=True):
        assert table.loc["indirect", name] == f"{fit.params['indirect']:.4f}"
    assert "direct" in str(summary_col([fits[0], fits[0].outcome_results]))


@pytest.mark.parametrize(
    ("built", "fitted", "rows", "message"),
    [
        ({}, {"groups": "year"}, 800, "only 6 clusters"),
        ({}, {}, 25, "small for the bootstrap"),
        ({}, {"strata": np.r_[0, np.ones(799)]}, 800, "1 of the 2 strata"),
    ],
)
def test_cautions_point_at_the_callers_line(data, built, fitted, rows, message):
    with pytest.warns(InferenceWarning, match=message) as caught:
        results = model(data[:rows], **built).fit(n_boot=50, rng=0, **fitted)
    assert caught[0].filename == __file__
    assert results.cautions == [str(each.message) for each in caught]


@pytest.mark.filterwarnings("ignore:The outcome's slope on")
def test_few_treated_clusters_are_warned_of_however_many_clusters_there_are(data):
    model(data.assign(a=data["school"] % 2)).fit("cluster", groups="school")
    with pytest.warns(InferenceWarning, match=r"In effect only [34]\.\d of the 35 clusters"):
        model(data.assign(a=data["school"] < 3)).fit("cluster", groups="school")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC2"}, "unknown. Use one of"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"cov_type": "HC1", "groups": "school"}, "would ignore groups"),
        ({"cov_type": "jackknife", "groups": "school", "strata": "kind"}, "would ignore strata"),
        ({"groups": "school", "strata": "year"}, "lie in several strata"),
        ({"groups": np.zeros(800)}, "one cluster"),
        ({"cov_kwds": {"maxlags": 1}}, "'maxlags'"),
        ({"n_boot": 1}, "n_boot=1"),
        ({"n_boot": 10**12}, "1,000,000"),
        ({"rng": "seed"}, "rng='seed'"),
        ({"use_t": "yes"}, "use_t='yes'"),
        ({"resamples": [[0, 800]] * 2}, "from 0 to 799"),
        ({"resamples": [[0.5, 1.0]] * 2}, "array of integers"),
        ({"resamples": [np.arange(800)] * 5}, "draw is the same"),
        ({"resamples": []}, "needs 2 or more draws"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(BksensError, match=message):
        model(data).fit(**options)
