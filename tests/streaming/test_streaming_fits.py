"""A fit on partitions has the numbers of the fit in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BaronKenny, DataWarning, InferenceWarning, LinearOVB
from bksens.regression.units import BucketAssignment
from bksens.streaming import passes, sampling
from tests.streaming.tables import (
    ROLES,
    assert_same_fit,
    assert_same_results,
    cut,
    models,
    study,
    warnings_of,
)

FORMULA = "y ~ a + m + x + z + g"


@pytest.fixture(scope="module")
def weighted():
    """With a level in one partition only, and gaps in a number, a factor and the weights."""
    data = study()
    data.loc[140:150, "g"] = "east"
    data.loc[::17, "x"], data.loc[::41, "g"], data.loc[::53, "wt"] = np.nan, None, np.nan
    data.loc[5::59, "wt"] = 0
    return data, models(FORMULA, data, cut(data), weights="wt")


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "nonrobust"},
        {"cov_type": "cluster", "groups": "firm"},
        {"cov_type": "cluster", "groups": "firm", "strata": "region"},
        {"cov_type": "cluster", "groups": "year", "strata": "region", "nest": True},
        {"cov_type": "cluster", "groups": ["firm", "year:a"]},
        {},
        {"buckets": 100},
        {"strata": "g"},
        {"strata": "g", "buckets": 100},
        {"groups": "firm"},
        {"groups": "firm", "strata": "region", "buckets": 100},
    ],
    ids=str,
)
def test_every_kind_of_error_is_that_in_memory(weighted, options):
    assert_same_fit(*weighted[1], rng=3, n_boot=50, **options)


def test_the_direct_effect_and_its_errors_are_those_of_statsmodels(weighted):
    data, (_, model) = weighted
    used = data.dropna().query("wt > 0")
    for cov_type, groups in (("HC1", {}), ("cluster", {"groups": used.firm})):
        known = smf.wls(FORMULA, used, weights=used.wt).fit(cov_type=cov_type, cov_kwds=groups)
        found = model.fit(cov_type, groups="firm" if groups else None)
        assert_allclose(found.params["direct"], known.params["a"], rtol=1e-9)
        assert_allclose(found.bse["direct"], known.bse["a"], rtol=1e-6)


def test_an_offset_of_1e9_loses_no_digits(data):
    columns = ["x", "m", "y", "dose"]
    data[columns] = data[columns] + 1e9 - 1e9  # so that the offset itself rounds nothing
    far = data.assign(**{name: data[name] + 1e9 for name in columns})
    pair = models("y ~ dose + m + x + g", data, cut(far), exposure="dose", weights="wt")
    assert_same_fit(*pair, cov_type="HC1")
    assert_same_fit(*pair, cov_type="cluster", groups="firm")
    assert_same_fit(*pair, rng=0, n_boot=20, buckets=100)


def test_large_partitions_and_many_spanning_clusters_are_taken_in_turns(weighted, monkeypatch):
    monkeypatch.setattr(passes, "_MOST_CELLS", 2000)
    monkeypatch.setattr(sampling, "_UNFINISHED_CELLS", 1000)
    pair = models(FORMULA, weighted[0], weights="wt")
    assert_same_fit(*pair, cov_type="cluster", groups="firm", strata="region")
    assert_same_fit(*pair, rng=1, n_boot=20, buckets=100)
    assert_same_fit(*pair, rng=1, n_boot=20, buckets=100, strata="g")


def test_rows_without_a_cluster_are_left_out_before_anything_is_learnt(data):
    data["firm"] = ("f" + data.firm.astype(str)).mask((data.g == "west") | (data.z > 5))
    pair = models("y ~ a * w + m + bs(z, 4) + g", data)
    held, _ = assert_same_fit(*pair, cov_type="cluster", groups="firm")
    assert held.nobs < pair[1].nobs == len(data)


def test_few_clusters_get_the_same_cautions(data):
    data["a"] = (data.firm % 150 < 3).astype(int)
    for groups in ("region", "firm"):
        held, streamed = (
            warnings_of(lambda model=model, groups=groups: model.fit("cluster", groups=groups))
            for model in models("y ~ a + m", data)
        )
        # The test of the two levels' slopes needs the rows.
        assert streamed and streamed == [each for each in held if "between=" not in each]
    with pytest.warns(InferenceWarning):
        _, few = assert_same_fit(
            *models("y ~ dose + m", data, exposure="dose"), cov_type="cluster", groups="region"
        )
    assert_allclose(few.remove_data().bse, few.bse, rtol=1e-6)


PATH_MODELS = [
    ("y ~ a * m + x", {}),
    ("y ~ (a + m) * np.log(z) + x", {"weights": "wt"}),
    ("y ~ a * g + m * w + w:x:z", {"mediators": "m ~ a + x", "weights": "wt"}),
    (
        "y ~ arm + m + m2 + x",
        {"exposure": "arm", "control": "placebo", "mediators": ["m", "m2"], "serial": True},
    ),
    ("y ~ arm + g + x", {"exposure": "arm", "treated": "high", "control": "low", "mediators": "g"}),
    ("y ~ w + m + x", {"exposure": "w", "treated": [3], "control": 1}),
    ("y ~ bs(dose, 4) + m + x", {"exposure": "dose", "weights": "wt"}),
    ("y ~ a + m + x", {"reliability": {"m": 0.9, "x": 0.8}}),
]


@pytest.mark.filterwarnings("ignore:treated=.3. and control=1 keep only")
@pytest.mark.parametrize(("formula", "options"), PATH_MODELS)
def test_path_models_and_their_defaults_are_those_in_memory(data, formula, options):
    pair = models(formula, data, **options)
    # A spline's exposure has sums of its own in the buckets.
    for how in [{"cov_type": "HC1"}, *[{"rng": 0, "n_boot": 20}] * ("bs(" in formula)]:
        held, streamed = assert_same_fit(*pair, **how)
        assert_same_results(held.standardized(), streamed.standardized())
    assert_same_results(held.complete(), streamed.complete())
    names = held.effect_names
    assert_allclose(streamed.conf_int(effects=names), held.conf_int(effects=names), atol=1e-8)


@pytest.mark.parametrize("weights", [None, "wt"])
def test_a_moderator_is_probed_at_the_same_percentiles(data, weights):
    data["z"] = data.z.round(1)
    pair = models("y ~ a * z + m + x", data, weights=weights)
    held, streamed = (model.fit("HC1").conditional_effects("z") for model in pair)
    pd.testing.assert_frame_equal(streamed, held, rtol=1e-6)


def test_one_regression_with_several_outcomes(data):
    pair = models("y + m ~ a + dose + x + g", data, kind=LinearOVB, exposure=["a", "dose"])
    assert_same_fit(*pair, cov_type="cluster", groups="firm")


@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_benchmarks_and_the_summary_need_no_rows(weighted):
    held, streamed = assert_same_fit(*weighted[1], rng=0, n_boot=100, buckets=100)
    assert str(streamed.summary()) == str(held.summary())
    for strength in ("fixed", "estimated"):
        tables = (each.benchmark(["x", "g"], strength=strength) for each in (streamed, held))
        pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.mark.parametrize("few_pairs", [300, 0])
def test_a_sandwich_draws_the_covariates_strengths_and_outlives_its_data(
    weighted, few_pairs, monkeypatch
):
    monkeypatch.setattr(sampling, "_FEW_PAIRS", few_pairs)
    held, streamed = assert_same_fit(*weighted[1], cov_type="cluster", groups="firm", n_boot=4000)

    def strengths(results):
        return results.benchmark("x", strength="estimated").select_dtypes(float)

    found, bare = strengths(streamed), pickle.dumps(streamed.remove_data())
    assert_allclose(found, strengths(held), atol=0.15 * held.bse.max())
    assert_allclose(strengths(pickle.loads(bare)), found, rtol=1e-9)
    assert b"dask" not in bare


def test_a_model_pickles_with_the_way_to_its_data(weighted):
    held, streamed = weighted[1]
    assert_same_fit(held, pickle.loads(pickle.dumps(streamed)), cov_type="HC1")


def test_collinear_and_rounded_columns_are_dropped_as_in_memory(data):
    data["x"], data["z"] = data.x.astype("float32"), data.z.astype("float32")
    data["total"], data["one"] = data.x + data.z, 1.1
    with pytest.warns(DataWarning, match="Dropped"):
        pair = models("y ~ a + m + x + one + z + total", data)
    assert pair[1].dropped_covariates == pair[0].dropped_covariates == ["one", "total"]
    assert_same_fit(*pair, cov_type="HC1")


def test_buckets_are_the_default_and_are_blind_to_the_order_of_the_rows():
    data = study(24_000).sort_values("y")
    model = BaronKenny.from_formula("y ~ a + m + x", cut(data, (0, 9000, 20_000)), **ROLES)
    found = model.fit(rng=0, n_boot=400)
    assert "10,000 buckets" in " ".join(str(found.summary()).split())
    assert_allclose(found.bse, model.fit("HC0").bse, rtol=0.1)


def test_dealing_fills_the_buckets_evenly_and_pairs_rows_by_chance_alone():
    sizes = np.array([1, 7, 1003])
    homes = np.repeat([0, 1, 2], sizes)
    ranks = np.concatenate([np.arange(size) for size in sizes])
    dealt = np.array(
        [BucketAssignment(sizes, 100, seed).buckets(ranks, homes) for seed in range(300)]
    )
    counts = np.bincount(dealt[0])
    assert counts[:3].tolist() in ([1, 4, 3], [1, 3, 4]) and set(counts[3:]) == {10, 11}
    for gap in (1, 2, 99, 198, 500):
        shared = (dealt[:, 8 + gap :] == dealt[:, 8:-gap]).mean()
        assert shared == pytest.approx(9.14 / 1002, rel=0.15)
