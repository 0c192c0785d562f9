"""HC3, the jackknife, two-way clusters and surveys, against statsmodels and plain loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, BksensError, InferenceWarning, seed_constants
from tests import oracle
from tests.inference.test_bootstrap import refit

FORMULA, NOBS = "y ~ a + m1 + m2 + c1 + c2 + c3", 600


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = oracle.random_data(3, 2, NOBS)
    frame["firm"], frame["year"] = rng.integers(0, 60, NOBS), rng.integers(0, 40, NOBS)
    frame["region"], frame["w"] = frame["firm"] % 12, rng.uniform(0.2, 5, NOBS)
    frame["kind"] = rng.integers(0, 4, NOBS)
    for name in ("firm", "year"):
        frame[["y", "m1", "m2", "a"]] += rng.standard_normal((60, 4))[frame[name]]
    return frame


def model(data, formula=FORMULA, **options):
    return BaronKenny.from_formula(formula, data, exposure="a", mediators=["m1", "m2"], **options)


@pytest.mark.parametrize("most_units", [10_000, 0])
@pytest.mark.parametrize("absorb", [None, "kind"])
def test_hc3_equals_statsmodels(data, monkeypatch, absorb, most_units):
    monkeypatch.setattr(seed_constants, "JACKKNIFE_UNITS", most_units)
    results = model(data, weights="w", absorb=absorb).fit("HC3")
    controls = " + c1 + c2 + c3" + " + C(kind)" * bool(absorb)
    outcome, mediator = (
        smf.wls(left + controls, data, weights=data["w"]).fit(cov_type="HC3")
        for left in ("y ~ a + m1 + m2", "m2 ~ a")
    )
    assert results.bse["direct"] == pytest.approx(outcome.bse["a"], rel=1e-8)
    np.testing.assert_allclose(results.paths()["b_std_err"], outcome.bse[["m1", "m2"]], rtol=1e-8)
    assert results.paths()["a_std_err"]["m2"] == pytest.approx(mediator.bse["a"], rel=1e-8)


@pytest.mark.parametrize("n_groups", [31, 100])
def test_the_jackknife_equals_a_plain_loop(data, monkeypatch, n_groups):
    groups, weights = np.random.default_rng(1).integers(0, n_groups, NOBS), data["w"].to_numpy()
    results = model(data, weights="w").fit("jackknife", groups=groups)
    labels = np.unique(groups)
    changes = [refit(data, np.flatnonzero(groups != each), weights) for each in labels]
    changes = np.array(changes) - results.params.to_numpy()
    expected = changes.T @ changes * (len(labels) - 1) / len(labels)
    np.testing.assert_allclose(results.cov_params(), expected, rtol=1e-8)
    assert results.df_resid_inference == len(labels) - 1

    monkeypatch.setattr(seed_constants, "JACKKNIFE_UNITS", 0)
    linear = model(data, weights="w").fit("jackknife", groups=groups).bse
    assert linear["direct"] == pytest.approx(results.bse["direct"], rel=1e-8)
    np.testing.assert_allclose(linear, results.bse, rtol=0.03)


def test_the_jackknife_takes_levels_within_clusters_as_dummies_or_absorbed(data):
    absorbed = model(data, absorb="firm").fit("jackknife", groups="firm")
    dummies = model(data, FORMULA + " + C(firm)").fit("jackknife", groups="firm")
    within = data - data.groupby("firm").transform("mean")
    changes = [refit(within, np.flatnonzero(data["firm"] != each)) for each in range(60)]
    expected = np.linalg.norm(changes - absorbed.params.to_numpy(), axis=0) * np.sqrt(59 / 60)
    np.testing.assert_allclose([absorbed.bse, dummies.bse], [expected] * 2, rtol=1e-7)


@pytest.mark.parametrize(("kind", "groups"), [("HC3", None), ("jackknife", "firm")])
def test_the_normal_draws_have_the_covariance_of_the_leave_one_out_replicates(data, kind, groups):
    moments = model(data).fit(kind, groups=groups, n_boot=10_000)._view.fit.moments

    def errors(each):
        values = np.hstack([each.factors[:, 1:, 0], each.means, each.variances]).T
        return np.linalg.norm(each.replication.summarise(values)[:, 1:], axis=1)

    for drawn in (moments.draws(), next(moments.with_loadings([(0, 1)]))[0]):
        np.testing.assert_allclose(errors(drawn), errors(moments), rtol=0.05)


def test_a_row_with_a_dummy_of_its_own_changes_nothing_in_hc3(data):
    alone = model(data.assign(first=data.index == 0), FORMULA + " + first").fit("HC3")
    np.testing.assert_allclose(alone.bse, model(data[1:]).fit("HC3").bse, rtol=1e-7)


def test_without_its_rows_hc3_keeps_no_replicate_of_one_row(data):
    fit = model(data).fit("HC3")._view.fit
    with pytest.warns(InferenceWarning, match="would give the rows away"):
        assert len(fit.without_rows().moments.factors) < 50
    fit = model(data).fit("jackknife", groups="firm")._view.fit
    np.testing.assert_array_equal(fit.without_rows().moments.factors, fit.moments.factors)


def test_a_survey_compares_each_cluster_with_its_stratum(data):
    results = model(data, weights="w").fit("cluster", groups="firm", strata="region")
    peer = smf.wls(FORMULA, data, weights=data["w"]).fit()
    scores = peer.model.pinv_wexog[1] * peer.wresid
    totals = scores.groupby([data["region"], data["firm"]]).sum().groupby("region")
    variance = (totals.var() * totals.size()).sum() * (NOBS - 1) / peer.df_resid
    assert results.bse["direct"] == pytest.approx(np.sqrt(variance), rel=1e-8)
    assert results.df_resid_inference == 60 - 12

    drawn = model(data, weights="w").fit(groups="firm", strata="region", rng=0)
    assert drawn.df_resid_inference == 60 - 12
    np.testing.assert_allclose(drawn.bse, results.bse, rtol=0.1)

    again = model(data.assign(firm=data["firm"] // 12), weights="w")
    with pytest.raises(BksensError, match="nest=True"):
        again.fit("cluster", groups="firm", strata="region")
    nested = again.fit("cluster", groups="firm", strata="region", nest=True)
    pd.testing.assert_frame_equal(nested.conf_int(), results.conf_int())


def test_one_stratum_is_none(data):
    fits = [model(data).fit("cluster", groups="firm", strata=s) for s in (None, np.zeros(NOBS))]
    pd.testing.assert_frame_equal(*(each.conf_int() for each in fits))


@pytest.mark.parametrize(
    ("built", "fitted", "message"),
    [
        ({}, {"cov_type": "jackknife"}, "needs groups"),
        ({}, {"cov_type": "HC3", "groups": "firm"}, "would ignore groups"),
        ({"absorb": ["firm", "kind"]}, {"cov_type": "HC3"}, r"second set .* C\(kind\)"),
        ({"absorb": "kind"}, {"cov_type": "jackknife", "groups": "firm"}, r"span .* C\(kind\)"),
        ({}, {"groups": "firm", "nest": True}, "needs both"),
        ({}, {"groups": ["firm", "year"]}, "use cov_type=.cluster."),
        ({}, {"cov_type": "cluster", "groups": ["firm", "year"], "strata": "region"}, "Two-way"),
        ({}, {"interval": "bca"}, "interval='bca' is unknown"),
        ({}, {"buckets": 10}, "from 100"),
        ({}, {"cov_type": "HC1", "buckets": 100}, "would ignore buckets"),
        ({}, {"resamples": [[0]], "buckets": 100}, "Give one of them"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(data, built, fitted, message):
    with pytest.raises(BksensError, match=message):
        model(data, **built).fit(**fitted)


@pytest.mark.parametrize("most_units", [10_000, 0])
def test_one_treated_cluster_has_no_jackknife(data, monkeypatch, most_units):
    monkeypatch.setattr(seed_constants, "JACKKNIFE_UNITS", most_units)
    with pytest.raises(BksensError, match="rests on one cluster"):
        model(data.assign(a=data["firm"] == 0)).fit("jackknife", groups="firm")


@pytest.mark.parametrize("formula", [FORMULA, "y ~ a + m1 + m2 + c1"])
def test_two_way_errors_equal_statsmodels(formula):
    rng, data = np.random.default_rng(0), oracle.random_data(3, 2, 3000)
    data["firm"], data["year"] = rng.integers(0, 300, 3000), rng.integers(0, 200, 3000)
    data["w"] = rng.uniform(0.2, 5, 3000)
    for name in ("firm", "year"):
        data[["y", "m1", "m2", "a"]] += rng.standard_normal((300, 4))[data[name]]
    mediators = [f"{name} ~ a + c1 + c2 + c3" for name in ("m1", "m2")]
    built = BaronKenny.from_formula(formula, data, exposure="a", mediators=mediators, weights="w")
    results = built.fit("cluster", groups=["firm", "year"])
    both = {"groups": data[["firm", "year"]].to_numpy()}
    peer = smf.wls(formula, data, weights=data["w"]).fit(cov_type="cluster", cov_kwds=both)
    assert results.bse["direct"] == pytest.approx(peer.bse["a"], rel=1e-7)
    assert results.df_resid_inference == 200 - 1
    assert built.fit("cluster", cov_kwds=both).bse.equals(results.bse)


def test_clusters_within_other_clusters_add_nothing(data):
    data = data.assign(team=2 * data["firm"] + data["year"] % 2)
    expected = model(data).fit("cluster", groups="firm").paths()
    for groups in (["firm", "team"], ["team", "firm"]):
        found = model(data).fit("cluster", groups=groups).paths()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_mending_the_other_moments_leaves_the_outcomes_errors_and_is_pointed_out():
    data, both = oracle.random_data(0, 6, 1500), np.random.default_rng(2).integers(0, 35, (1500, 2))
    with pytest.warns(InferenceWarning, match="negative eigenvalues"):
        results = oracle.model_of(data).fit("cluster", groups=both)
    peer = smf.ols("y ~ " + " + ".join(data.columns[1:]), data)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": both})
    assert results.bse["direct"] == pytest.approx(peer.bse["a"], rel=1e-6)
