"""The cautions whose thresholds come from the coverage study, and the remedies that they name."""

import numpy as np
import pytest

from bksens import BaronKenny, InferenceWarning


def model(a, **options):
    m, y = np.random.default_rng(0).normal(size=(2, len(a))) + a
    return BaronKenny(y + m, a, m, **options)


def test_few_treated_clusters_point_to_the_jackknife_until_it_fails_too():
    groups = np.arange(400) % 40
    assert not model(groups < 8).fit("cluster", groups=groups).cautions
    with pytest.warns(InferenceWarning, match="only 8.3 of the 40 .*cov_type='jackknife'"):
        model(groups < 6).fit("cluster", groups=groups)
    assert not model(groups < 6).fit("jackknife", groups=groups).cautions
    with pytest.warns(InferenceWarning, match="only 3.5 of the 40 .*optimistic.$"):
        model(groups < 3).fit("jackknife", groups=groups)


@pytest.mark.parametrize("rare", ["first", "last"])
@pytest.mark.parametrize("formula", ["y ~ a * g + m", "y ~ a + m * g"])
def test_a_moderators_rare_level_is_counted_apart(formula, rare):
    rng, cluster = np.random.default_rng(0), np.arange(500) // 5
    data = {"a": cluster % 2, "m": rng.normal(size=500), "y": rng.normal(size=500)}
    data["g"] = np.where(cluster < 2, rare, "half")
    built = BaronKenny.from_formula(formula, data, exposure="a", mediators="m")
    with pytest.warns(InferenceWarning, match=r"only [12]\.\d of the 100 clusters"):
        built.fit("cluster", groups=cluster)


def test_a_small_arm_among_plain_rows():
    def fitted(size, cov_type):
        m, y = np.random.default_rng(0).normal(size=(2, 300))
        data = {"a": np.where(np.arange(300) < size, "z", ["p", "q"] * 150), "m": m, "y": y}
        arms = BaronKenny.from_formula("y ~ a + m", data, exposure="a", mediators="m", control="p")
        return arms.fit(cov_type, n_boot=50, rng=0)

    for size, cov_type in ((1, "HC1"), (7, "bootstrap"), (3, "HC3")):
        with pytest.warns(InferenceWarning, match=rf"only {size}\.\d of the 300 rows.*a.T.z"):
            fitted(size, cov_type)
    assert not fitted(7, "HC3").cautions + fitted(12, "HC1").cautions


def test_both_sets_of_two_way_clusters_are_counted():
    firm, year = np.divmod(np.arange(400), 10)
    with pytest.warns(InferenceWarning) as caught:
        model(np.arange(400) % 3).fit("cluster", groups=[firm, year])
    assert "only 10 clusters" in str(caught[0].message)


def test_uneven_weights_in_a_small_sample():
    def weighted(nobs, weights):
        return model(np.arange(nobs) // 2 % 2, weights=np.resize(weights, nobs))

    with pytest.warns(InferenceWarning, match="200 rows count for only 160.*'HC3'") as caught:
        results = weighted(200, [1, 3]).fit("HC1")
    assert caught[0].message.arguments == ("cov_type", "interval")
    assert "uneven weights" in " ".join(str(results.summary()).split())
    for quiet in (weighted(200, [1, 3]).fit("HC3"), weighted(400, [1, 3]).fit("HC1")):
        assert not quiet.cautions
    assert not weighted(100, [1, 1.5]).fit("HC1").cautions


@pytest.mark.parametrize("rare", [0, 1])
def test_few_events_for_each_coefficient(rare):
    a, m = np.random.default_rng(0).normal(size=(2, 200))
    few, enough = (BaronKenny((np.arange(200) < k) == rare, a, m, link="probit") for k in (23, 24))
    assert not enough.fit("HC1").cautions
    with pytest.warns(InferenceWarning, match="only 23 rows, for 3 coefficients"):
        few.fit("HC1")


def test_lost_draws_name_their_cause():
    rng = np.random.default_rng(0)
    a, m = rng.normal(size=(2, 200))
    y, rare = a + m + rng.logistic(size=200) > 0, np.arange(200) < 6
    y[:6] = [False] * 4 + [True] * 2
    with pytest.warns(InferenceWarning, match="left out, because the outcome was separated"):
        BaronKenny(y, a, m, rare, link="logit").fit(n_boot=100, rng=0)
    with pytest.warns(InferenceWarning, match="left out, because the exposure or a mediator"):
        model(np.arange(200) < 2).fit(n_boot=100, rng=0)
