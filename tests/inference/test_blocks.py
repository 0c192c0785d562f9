"""Matched and blocked designs: the fit warns or refuses where its standard errors are wrong."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bksens import BaronKenny, BksensError, InferenceWarning

PAIRS, UNEVEN = [2] * 100, [2] * 60 + [3] * 10 + [50]


def trial(sizes, rows=4):
    """Villages of so many rows, half of them treated in each block."""
    rng = np.random.default_rng(0)
    village = np.arange(sum(sizes) * rows) // rows
    block = np.repeat(np.arange(len(sizes)), sizes)[village]
    noise = rng.normal(size=(len(village), 2)) + rng.normal(size=(sum(sizes), 2))[village]
    a = village % 2.0
    m = a + noise[:, 0]
    y = a + m + noise[:, 1] + 3 * rng.normal(size=len(sizes))[block]
    return pd.DataFrame({"y": y, "a": a, "m": m, "village": village, "block": block})


def model(data, covariates="", **options):
    formula = f"y ~ a + m{covariates}"
    return BaronKenny.from_formula(formula, data, exposure="a", mediators="m", **options)


def stated_share(caught):
    return float(re.search(r"only about (\d+)%", str(caught[0].message))[1]) / 100


@pytest.mark.parametrize(
    ("size", "strata"), [(2, None), (3, None), (4, None), (6, None), (3, "block"), (8, "block")]
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_stated_loss_is_that_of_theory(size, strata, weights):
    data = trial([size] * (120 // size), rows=20)
    data["w"] = 1 + data["block"] % 3
    with pytest.warns(
        InferenceWarning, match="Cluster on the levels with groups='block'"
    ) as caught:
        model(data, absorb="block", weights=weights).fit(groups="village", strata=strata, n_boot=20)
    kept = (size - 2) / (size - 1) if strata else (size - 1) / size
    assert stated_share(caught) == pytest.approx(np.sqrt(kept), abs=0.015)


@pytest.mark.parametrize("sizes", [PAIRS, UNEVEN])
@pytest.mark.parametrize("written", [{"absorb": "block"}, {"covariates": " + C(block, Sum)"}])
def test_the_sandwich_warns_of_levels_and_of_dummies(sizes, written):
    with pytest.warns(InferenceWarning, match="too narrow.*groups="):
        model(trial(sizes), **written).fit("cluster", groups="village")


@pytest.mark.parametrize("written", [{"absorb": "block"}, {"covariates": " + C(block)"}])
def test_twins_lose_half_of_the_variance_without_a_correction(written):
    twins = model(trial(PAIRS, rows=1), **written)
    with pytest.warns(InferenceWarning, match="few rows|Few rows") as caught:
        twins.fit("HC0")
    assert stated_share(caught) == 0.71


@pytest.mark.parametrize(("rows", "groups"), [(4, "village"), (1, None)])
def test_pairs_cannot_be_both_absorbed_and_the_strata(rows, groups):
    with pytest.raises(BksensError, match="groups='block', and leave out strata") as caught:
        model(trial(PAIRS, rows), absorb="block").fit(groups=groups, strata="block", n_boot=20)
    assert caught.value.arguments == ("groups", "strata")


@pytest.mark.parametrize(
    ("sizes", "rows", "remedy"),
    [
        (PAIRS, 4, "absorb='block' and groups='block', and leave out strata."),
        ([3] * 40, 1, "absorb='block' and groups='block', and leave out strata."),
        ([30] * 8, 4, "absorb='block'."),
    ],
)
def test_blocks_as_strata_alone_are_too_wide(sizes, rows, remedy):
    with pytest.warns(InferenceWarning, match=f"too wide.*{re.escape(remedy)}$"):
        model(trial(sizes, rows)).fit(groups="village", strata="block", n_boot=20, rng=0)


def test_pair_dummies_are_warned_of_in_partitions_too():
    polars = pytest.importorskip("polars")
    lazy = model(polars.from_pandas(trial([2] * 30)).lazy(), " + C(block)")
    with pytest.warns(InferenceWarning, match="'C.block.' has many columns for 60"):
        lazy.fit("cluster", groups="village")


def test_levels_that_cut_across_the_clusters_are_told_to_become_covariates():
    data = trial(PAIRS, rows=20)
    data.loc[::80, "block"] = (data["block"] + 1) % 100
    with pytest.warns(InferenceWarning, match=r"as C\(block\), and use cov_type='bootstrap'"):
        model(data, absorb="block").fit("cluster", groups="village")


def test_clustering_on_the_pairs_gives_the_paired_t_test():
    data = trial(PAIRS)
    means = data.groupby("village")["y"].mean().to_numpy()
    expected = stats.ttest_rel(means[1::2], means[::2])
    results = model(data, absorb="block").fit("cluster", groups="block")
    # The sandwich's factor (n − 1)/(n − 3) is all that differs.
    assert results.tvalues["total"] == pytest.approx(expected.statistic * np.sqrt(797 / 799))
    assert results.df_resid_inference == expected.df


def test_ordinary_designs_raise_nothing():
    rng, data = np.random.default_rng(1), trial([20] * 4)
    data["year"], data["pair"] = np.arange(len(data)) % 4, data["village"] // 2
    survey = data.assign(a=rng.integers(0, 2, 80)[data["village"]])
    panel = data.assign(a=rng.normal(size=len(data)))
    independent = trial([8] * 40, rows=1)
    independent["pair"] = independent["block"]
    for fit in (
        model(data, absorb="block").fit(groups="village", strata="block", n_boot=50),
        model(data, " + C(block)").fit("cluster", groups="village"),
        model(independent, " + C(pair)").fit("HC1"),
        model(data).fit(strata="a", n_boot=50),
        model(survey).fit(groups="village", strata="pair", n_boot=50, rng=0),
        model(panel, absorb=["village", "year"]).fit("cluster", groups="village"),
    ):
        assert not fit.cautions
