"""Buckets for many rows, a sketch for many mediators, and loadings for many covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, seed_constants
from bksens.inference import bootstrap
from bksens.regression.units import Units
from tests import oracle
from tests.inference.test_bootstrap import counts_of, refit

pytestmark = pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")


def codes_of(units):
    codes = np.empty(len(units.order), int)
    codes[units.order] = np.repeat(np.arange(units.count), np.diff(units.edges))
    return codes


def test_buckets_hold_whole_clusters_of_one_stratum():
    groups = np.random.default_rng(0).permutation(np.arange(3000) // 3)
    strata = np.searchsorted([2, 300], groups, side="right")
    buckets = Units.of(3000, groups, strata).in_buckets(100, 0)
    codes = pd.Series(codes_of(buckets))
    assert np.diff(buckets.strata).tolist() == [2, 30, 70]
    assert (codes.groupby(groups).nunique() == 1).all()
    assert (np.searchsorted(buckets.strata, codes, side="right") - 1 == strata).all()
    assert set(codes.value_counts()) == {3, 27, 30}


def test_the_bucket_bootstrap_equals_a_plain_loop():
    data = oracle.random_data(0, 2, 3000)
    results = oracle.model_of(data).fit(buckets=100, n_boot=10, rng=3)
    buckets = Units.of(3000).in_buckets(100, 3)
    counts = counts_of(buckets, 3, 10).astype(int)[:, codes_of(buckets)]
    refits = [refit(data, np.repeat(np.arange(3000), each)) for each in counts]
    np.testing.assert_allclose(results.bse, np.std(refits, axis=0, ddof=1), rtol=1e-8)
    assert results.n_groups is None
    assert results.df_resid_inference is None


def test_buckets_do_not_mind_the_order_of_the_rows():
    model = oracle.model_of(oracle.random_data(0, 1, 20_000).sort_values("y"))
    np.testing.assert_allclose(model.fit(buckets=2000, rng=0).bse, model.fit("HC0").bse, rtol=0.07)


def test_more_buckets_than_rows_are_the_rows():
    model = oracle.model_of(oracle.random_data(0, 1))
    assert model.fit(buckets=500, n_boot=20, rng=0).bse.equals(model.fit(n_boot=20, rng=0).bse)


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster"])
def test_a_sketch_is_exact_without_confounding_and_close_with_it(monkeypatch, kind):
    data = oracle.random_data(0, 6, 400)
    options = {"groups": np.arange(400) // 4} if kind == "cluster" else {}
    whole = oracle.model_of(data).fit(kind, n_boot=4000, **options)
    expected = whole._view.fit.moments.draws().factors.std(axis=0)
    monkeypatch.setattr(seed_constants, "WHOLE_TARGETS", 0)
    sketched = oracle.model_of(data).fit(kind, n_boot=4000, **options)

    np.testing.assert_allclose(sketched.cov_params(), whole.cov_params(), rtol=1e-5)
    pd.testing.assert_frame_equal(sketched.paths(), whole.paths(), rtol=1e-4)
    stated = {"r_a": 0.3, "r_m": np.full(6, 0.3), "r_y": 0.5, "effects": oracle.every_effect(data)}
    errors = [each.sensitivity(**stated)["std_err"] for each in (sketched, whole)]
    np.testing.assert_allclose(*errors, rtol=0.04)
    for drawn in (
        sketched._view.fit.moments.draws(),
        next(sketched._view.fit.moments.with_loadings([(0,)]))[0],
    ):
        np.testing.assert_allclose(drawn.factors.std(axis=0), expected, rtol=0.07, atol=1e-12)


def test_130_mediators_from_a_covariance_matrix(monkeypatch):
    monkeypatch.setattr(seed_constants, "SKETCH_DRAWS", 2)
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((400, 132))).add_prefix("x")
    roles = {"outcome": "x131", "exposure": "x0", "mediators": list(data)[1:-1]}
    moments = BaronKenny.from_covariance(data.cov(), 400, **roles).fit()._view.fit.moments
    direct = np.linalg.solve(
        moments.factors[:, :-1, :-1].swapaxes(1, 2), moments.factors[:, -1, :-1, None]
    )
    precision = np.linalg.inv(data.cov())
    expected = np.linalg.inv(data.cov().iloc[:-1, :-1])[0, 0] / precision[-1, -1] / (400 - 132)
    found = moments.replication.summarise(direct[:, 0, 0])[1:]
    assert found @ found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kept_cells", [10**9, 1000])
@pytest.mark.parametrize("term", [(3,), (1, 4), tuple(range(2, 28))])
def test_loadings_are_what_a_term_explains_in_each_draw(monkeypatch, term, kept_cells):
    monkeypatch.setattr(bootstrap, "KEPT_CELLS", kept_cells)
    data = oracle.random_data(0, 1, 200, 30)
    draws = np.random.default_rng(0).integers(0, 200, (4, 200))
    fit = oracle.model_of(data).fit(resamples=draws)._view.fit
    # The model's own terms are found with the draws, so they need no rows later.
    ((_, loadings),) = (fit.without_rows() if len(term) == 1 else fit).moments.with_loadings([term])
    for found, rows in zip(loadings, [np.arange(200), *draws], strict=True):
        targets, covariates = np.split(data.to_numpy()[rows], [3], axis=1)
        without, given = (
            oracle.residuals(targets[:, [1, 2, 0]], each)
            for each in (np.delete(covariates, term, axis=1), covariates)
        )
        expected = (without.T @ without - given.T @ given) / 200
        np.testing.assert_allclose(found @ found.T, expected, atol=1e-9)


def test_a_sketch_of_two_way_clusters(monkeypatch):
    data = oracle.random_data(0, 3, 2000)
    both = np.random.default_rng(0).integers(0, 300, (2000, 2))
    whole = oracle.model_of(data).fit("cluster", groups=both)
    monkeypatch.setattr(seed_constants, "WHOLE_TARGETS", 0)
    sketched = oracle.model_of(data).fit("cluster", groups=both)
    np.testing.assert_allclose(sketched.bse, whole.bse, rtol=1e-5)
    errors = [
        each.sensitivity(r_a=0.3, r_m=[0.4] * 3, r_y=0.5)["std_err"] for each in (sketched, whole)
    ]
    np.testing.assert_allclose(*errors, rtol=0.04)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1"])
def test_a_large_factor_that_one_regression_leaves_out(monkeypatch, kind):
    monkeypatch.setattr(seed_constants, "SKETCH_DRAWS", 2)
    data = oracle.random_data(0, 1, 400).assign(site=np.arange(400) % 70)
    model = BaronKenny.from_formula("y ~ a + m1", data, exposure="a", mediators="m1 ~ a + C(site)")
    results = model.fit(kind)
    for each, more in ((results, ""), (results.complete(), " + C(site)")):
        peer = smf.ols("y ~ a + m1" + more, data).fit(cov_type=kind)
        assert each.bse["direct"] == pytest.approx(peer.bse["a"], rel=1e-5)


def test_slopes_that_are_left_to_the_sketch_are_pointed_out(monkeypatch):
    monkeypatch.setattr(seed_constants, "WHOLE_TARGETS", 0)
    monkeypatch.setattr(seed_constants, "EXACT_SLOPES", 5)
    model = oracle.model_of(oracle.random_data(0, 3))
    assert "more than 5 slopes" in model.fit("HC1").cautions[0]
    assert not model.fit("HC3").cautions
