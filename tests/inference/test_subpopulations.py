"""A stratified design keeps the clusters and rows that an analysis leaves out."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from bksens import BksensError
from tests import simulated

pytestmark = pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
DESIGN = {"groups": "psu", "strata": "stratum"}


@pytest.fixture(scope="module")
def data():
    """150 strata of 2 or 3 clusters. The exposure's effect differs by stratum."""
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"psu": np.arange(n) // 8, "a": rng.integers(2, size=n)})
    frame["stratum"], frame["w"] = frame.psu * 2 // 5, rng.uniform(0.5, 2, n)
    frame["m"] = 0.5 * frame.a + rng.normal(size=n)
    effect = 3 * rng.normal(size=150)[frame.stratum]
    frame["y"] = effect * (frame.a - 0.5) + 0.5 * frame.m + rng.normal(size=n)
    frame["inside"] = (rng.random(375) < 0.6)[frame.psu] & (rng.random(n) < 0.8)
    return frame


model = partial(simulated.model, "y ~ a + m")


def linearised(data, unit="psu", inside=None):
    """The direct effect's error, from scores that are 0 outside the subpopulation."""
    rows = data[data.inside if inside is None else inside]
    fit = smf.wls("y ~ a + m", rows, weights=rows.w).fit()
    scores = (fit.model.exog @ fit.normalized_cov_params["a"]) * fit.resid * rows.w
    totals = scores.reindex(data.index, fill_value=0).groupby([data.stratum, unit]).sum()
    by_stratum = totals.groupby(level=0)
    return np.sqrt((by_stratum.var() * by_stratum.size()).sum())


def small_sample(results):
    return np.sqrt((results.nobs - 1) / (results.nobs - 3))


WAYS = {
    "subset": lambda d: model(d, weights="w", subset=d.inside),
    "zero weights": lambda d: model(d.assign(w=d.w * d.inside), weights="w"),
    "missing values": lambda d: model(d.assign(y=d.y.where(d.inside)), weights="w"),
    "other arms": lambda d: model(
        d.assign(a=d.a.where(d.inside, 2)), weights="w", treated=1, control=0
    ),
    "imputations": lambda d: model([d, d], weights="w", subset=d.inside),
    "partitions": lambda d: model(dd.from_pandas(d, npartitions=3), weights="w", subset="inside"),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_sandwich_counts_every_cluster_of_the_design(data, way):
    results = WAYS[way](data).fit("cluster", **DESIGN)
    expected = linearised(data, data.psu) * small_sample(results)
    assert results.bse["direct"] == pytest.approx(expected, rel=1e-7)
    filtered = model(data[data.inside], weights="w").fit("cluster", **DESIGN)
    assert filtered.bse["direct"] < 0.7 * expected
    assert results.n_groups == filtered.n_groups


def test_the_regressions_the_summary_and_removed_data_follow(data):
    results = WAYS["subset"](data).fit("cluster", **DESIGN)
    assert results.outcome_results.bse["a"] == pytest.approx(results.bse["direct"], rel=1e-7)
    assert results.remove_data().bse.tolist() == pytest.approx(results.bse.tolist(), rel=1e-7)
    used = data[data.inside]
    assert results.df_resid_inference == used.psu.nunique() - used.stratum.nunique()
    empty = data[data.stratum.isin(used.stratum)].psu.nunique() - used.psu.nunique()
    assert f"{empty} more clusters" in simulated.words(results.summary())


@pytest.mark.parametrize("buckets", [None, 100])
@pytest.mark.parametrize("groups", ["psu", None])
def test_the_bootstrap_draws_from_the_whole_design(data, groups, buckets):
    options = {"groups": groups, "strata": "stratum", "buckets": buckets, "n_boot": 3000, "rng": 0}
    held, streamed = (WAYS[way](data).fit(**options) for way in ("subset", "partitions"))
    expected = linearised(data, data.psu if groups else data.index)
    # Two buckets to a stratum give its variance on one degree of freedom.
    assert held.bse["direct"] == pytest.approx(expected, rel=0.15 if buckets else 0.04)
    if buckets or groups:
        assert streamed.bse.tolist() == pytest.approx(held.bse.tolist(), rel=1e-7)
    assert streamed.bse["direct"] == pytest.approx(expected, rel=0.15 if buckets else 0.04)


def test_labels_that_start_again_and_missing_labels(data):
    again = data.assign(psu=data.psu - data.groupby("stratum").psu.transform("min"))
    unlabelled = data.head(40).assign(inside=False, psu=np.nan)
    both = pd.concat([again, unlabelled], ignore_index=True)
    for way in ("subset", "partitions"):
        results = WAYS[way](both).fit("cluster", **DESIGN, nest=True)
        expected = linearised(data, data.psu) * small_sample(results)
        assert results.bse["direct"] == pytest.approx(expected, rel=1e-7)


def test_a_subpopulation_within_one_stratum(data):
    two = data.assign(stratum=data.psu % 2, inside=data.inside & (data.psu % 2 == 0))
    for way in ("subset", "partitions"):
        results = WAYS[way](two).fit("cluster", **DESIGN)
        expected = linearised(two, two.psu) * small_sample(results)
        assert results.bse["direct"] == pytest.approx(expected, rel=1e-7)


def test_one_cluster_to_each_stratum_has_errors_but_no_degrees_of_freedom(data):
    first = data.psu == data.groupby("stratum").psu.transform("min")
    narrow = model(data, weights="w", subset=first)
    with pytest.raises(BksensError, match="no degrees of freedom.*use_t=False"):
        narrow.fit("cluster", **DESIGN)
    results = narrow.fit("cluster", **DESIGN, use_t=False)
    expected = linearised(data, data.psu, first) * small_sample(results)
    assert results.bse["direct"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("link", [None, "logit"])
def test_empty_clusters_act_as_clusters_of_almost_no_weight(data, link):
    frame = data.assign(y=data.y > 0) if link else data
    faint = frame.assign(w=frame.w * np.where(frame.inside, 1, 1e-9))
    fits = (
        model(frame, weights="w", subset=frame.inside, link=link),
        model(faint, weights="w", link=link),
    )
    subset, weighted = (each.fit("cluster", **DESIGN) for each in fits)
    assert (subset.bse / small_sample(subset)).tolist() == pytest.approx(
        (weighted.bse / small_sample(weighted)).tolist(), rel=1e-6
    )


def test_bca_leaves_out_the_empty_clusters_too(data):
    rows = data.head(480).assign(y=lambda d: np.exp(d.y))
    used = rows[rows.inside].reset_index()
    resamples = np.random.default_rng(0).integers(len(used), size=(600, len(used)))
    results = model(rows, subset=rows.inside).fit(**DESIGN, resamples=resamples, use_t=False)

    def direct(part):
        return np.linalg.lstsq(part[["a", "m"]].assign(c=1), part.y, rcond=None)[0][0]

    home = rows.groupby("psu").stratum.first()
    left_out = pd.Series({psu: direct(used[used.psu != psu]) for psu in home.index}).groupby(home)
    sizes = left_out.transform("size")
    influence = (left_out.transform("mean") - left_out.obj) * (1 - 1 / sizes)
    acceleration = (influence**3).sum() / (6 * (influence**2).sum() ** 1.5)
    draws = np.array([direct(used.iloc[each]) for each in resamples])
    bias = stats.norm.ppf(np.mean(draws < direct(used)))
    z = bias + stats.norm.ppf([0.1, 0.9])
    expected = np.quantile(draws, stats.norm.cdf(bias + z / (1 - acceleration * z)))
    assert results.conf_int(0.2, "bca").loc["direct"].tolist() == pytest.approx(expected, rel=1e-6)
