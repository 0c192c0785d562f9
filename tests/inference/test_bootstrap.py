"""Reweighted Gram products against a plain loop of regressions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bksens import BaronKenny, BksensError, InferenceWarning, seed_constants, threads
from bksens.inference import bootstrap, draws
from bksens.inference.draws import RandomDraws
from bksens.regression.units import Units
from tests import oracle

EFFECTS = ["direct", "indirect", "total"]


def refit(data, rows, weights=None):
    """The three effects by lstsq, whose minimum-norm answer copes with a vanished dummy."""
    names = list(data)
    c, m = ([j for j, name in enumerate(names) if name[0] == letter] for letter in "cm")
    columns, p = [names.index("a"), *c, *m, names.index("y")], len(m)
    table = np.column_stack([np.ones(len(rows)), data.to_numpy(float)[rows][:, columns]])
    table *= 1 if weights is None else np.sqrt(weights[rows, None])
    direct, total = (
        np.linalg.lstsq(table[:, :end], table[:, -1], rcond=None)[0][1] for end in (-1, -1 - p)
    )
    return np.array([direct, total - direct, total])


def counts_of(units, seed, n_draws):
    """(draws, units): the counts that a fit with this seed uses."""
    batches = RandomDraws(units, seed, n_draws).batches(1024)
    return np.vstack([np.hstack([counts() for _, counts in batch.blocks]) for batch in batches])


@pytest.mark.parametrize(("n_covariates", "nobs"), [(0, 50), (3, 2500), (110, 400)])
def test_given_resamples(n_covariates, nobs):
    data, rng = oracle.random_data(0, 2, nobs, n_covariates), np.random.default_rng(0)
    draws, weights = rng.integers(0, nobs, (20, nobs)), rng.uniform(0.5, 2, nobs)
    expected = np.cov([refit(data, rows, weights) for rows in draws], rowvar=False)
    for resamples in (draws, iter(draws)):
        results = oracle.model_of(data, weights=weights).fit(resamples=resamples)
        np.testing.assert_allclose(results.cov_params(), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("nobs", "n_groups", "n_covariates"),
    [(200, 40, 3), (1500, 31, 3), (3000, 1200, 1), (600, 60, 110), (900, 31, 110)],
)
def test_the_cluster_bootstrap_equals_a_plain_loop(monkeypatch, nobs, n_groups, n_covariates):
    monkeypatch.setattr(seed_constants, "BATCH_CELLS", 20 * 115**2)
    monkeypatch.setattr(draws, "_PRODUCT_CELLS", 20 * 115**2)
    data = oracle.random_data(1, 2, nobs, n_covariates)
    groups = np.r_[
        np.arange(n_groups), np.random.default_rng(0).integers(0, n_groups, nobs - n_groups)
    ]
    results = oracle.model_of(data).fit(groups=groups, n_boot=20, rng=5)
    counts = counts_of(Units.of(nobs, groups), 5, 20).astype(int)
    assert (counts.sum(axis=1) == n_groups).all()
    refits = [refit(data, np.repeat(np.arange(nobs), each[groups])) for each in counts]
    np.testing.assert_allclose(results.bse, np.std(refits, axis=0, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), n_groups - 1))


def test_counts_are_multinomial_across_blocks():
    counts = counts_of(Units.of(2500), 0, 2000)
    assert (counts.sum(axis=1) == 2500).all()
    tally = np.bincount(counts.astype(int).ravel().clip(max=6))
    shares = np.append(stats.binom.pmf(range(6), 2500, 1 / 2500), stats.binom.sf(5, 2500, 1 / 2500))
    assert stats.chisquare(tally, shares * counts.size).pvalue > 0.001
    for stretch in (slice(0, 100), slice(1000, 1100), slice(300, 2300), slice(2400, 2500)):
        size = stretch.stop - stretch.start
        totals = counts[:, stretch].sum(axis=1)
        assert totals.mean() == pytest.approx(size, abs=4 * np.sqrt(size / 2000))
        assert totals.var() == pytest.approx(size * (1 - size / 2500), rel=0.13)


def test_strata_keep_their_sizes_and_their_variance():
    sizes = [2, 3, 1500, 40, 2]
    units = Units.of(sum(sizes), None, np.repeat(np.arange(5), sizes))
    counts = counts_of(units, 0, 4000)
    np.testing.assert_allclose(np.add.reduceat(counts, units.strata[:-1], axis=1), [sizes] * 4000)
    # The difference within a pair has the variance of two independent units.
    assert ((counts[:, 0] - counts[:, 1]) / 2).var() == pytest.approx(1, rel=0.01)


def test_the_stratified_bootstrap_leaves_out_what_the_strata_fix():
    data = oracle.random_data(0, 1, 400, 0).assign(a=np.tile([0.0, 1.0], 200))
    strata = 2 * (np.arange(400) // 200) + data["a"]
    data["y"] += 20 * (strata >= 2)
    results = oracle.model_of(data).fit(strata=strata, n_boot=4000, rng=0)
    expected = np.sqrt((data.groupby(strata)["y"].var() / 100).sum() / 4)
    assert results.bse["total"] == pytest.approx(expected, rel=0.04)


def test_absorbed_levels_are_paid_for_in_the_variance():
    data, levels = oracle.random_data(0, 1, 3000), np.arange(3000) // 3
    model = oracle.model_of(data, absorb=levels)
    drawn, sandwich = model.fit(n_boot=4000, rng=0), model.fit("HC1")
    np.testing.assert_allclose(drawn.bse, sandwich.bse, rtol=0.04)


@pytest.mark.parametrize("method", ["percentile", "BCa"])
def test_intervals_equal_scipys(method):
    data, draws = oracle.random_data(2, 2, 60), []

    def statistic(rows):
        draws.append(rows.copy())
        return refit(data, rows)

    peer = stats.bootstrap(
        (np.arange(60),),
        statistic,
        n_resamples=500,
        method=method,
        rng=0,
        confidence_level=0.9,
        vectorized=False,
    )
    results = oracle.model_of(data).fit(resamples=draws[:500])
    np.testing.assert_allclose(results.bse, peer.standard_error, rtol=1e-8)
    expected = np.transpose(peer.confidence_interval)
    np.testing.assert_allclose(results.conf_int(0.1, method.lower()), expected, rtol=1e-7)


def test_resampled_intervals_need_draws():
    with pytest.raises(BksensError, match="needs bootstrap draws"):
        oracle.model_of(oracle.random_data(0, 1)).fit("HC1").conf_int(method="bca")


@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_a_draw_that_loses_a_rare_dummy_is_kept():
    data = oracle.random_data(0, 2, 80).assign(c4=np.arange(80) == 3, c5=np.arange(80) < 2)
    data, draws = data.astype(float), np.random.default_rng(0).integers(0, 80, (300, 80))
    results = oracle.model_of(data).fit(resamples=draws)
    assert results.n_boot_dropped == 0
    expected = np.std([refit(data, rows) for rows in draws], axis=0, ddof=1)
    np.testing.assert_allclose(results.bse, expected, rtol=1e-8)
    assert np.isfinite(results.benchmark("c4", k_a=0)["worst_estimate"]).all()


@pytest.mark.parametrize("rare", ["a", "m1"])
def test_a_draw_without_variation_is_left_out_and_counted(rare):
    data = oracle.random_data(0, 2, 80).assign(**{rare: 1.0 * (np.arange(80) < 3)})
    draws = np.random.default_rng(0).integers(0, 80, (400, 80))
    usable = (draws < 3).any(axis=1)
    with pytest.warns(InferenceWarning, match=f"{(~usable).sum()} of 400 bootstrap draws"):
        results = oracle.model_of(data).fit(resamples=draws)
    assert results.n_boot_dropped == (~usable).sum()
    expected = np.std([refit(data, rows) for rows in draws[usable]], axis=0, ddof=1)
    np.testing.assert_allclose(results.bse, expected, rtol=1e-8)


@pytest.mark.parametrize("given", [False, True])
def test_draws_too_large_to_keep_are_made_again_for_benchmarks(monkeypatch, given):
    model = oracle.model_of(oracle.random_data(0, 2))
    options = (
        {"resamples": np.random.default_rng(0).integers(0, 120, (50, 120))}
        if given
        else {"n_boot": 50, "rng": 0}
    )
    kept = model.fit(**options).benchmark()
    monkeypatch.setattr(bootstrap, "KEPT_CELLS", 0)
    pd.testing.assert_frame_equal(model.fit(**options).benchmark(), kept)


def test_the_same_seed_gives_the_same_numbers_on_any_number_of_threads(monkeypatch):
    model, found = oracle.model_of(oracle.random_data(0, 2, 9000)), []
    monkeypatch.setattr(draws, "_WORTH_THREADS", 0)
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "worker_count", lambda count=count: count)
        found.append(model.fit(n_boot=50, rng=3).bse.tolist())
    assert found[0] == found[1] == found[2]
    assert model.fit(n_boot=50, rng=4).bse.tolist() != found[0]


def test_the_recorded_seed_repeats_a_fit_and_global_state_is_untouched():
    model = oracle.model_of(oracle.random_data(0, 2, n_covariates=1))
    before = repr(np.random.get_state())  # noqa: NPY002
    for rng in (None, np.random.default_rng(1)):
        first = model.fit(n_boot=50, rng=rng)
        assert model.fit(n_boot=50, rng=first.seed).bse.equals(first.bse)
    first.summary(), first.worst_confounder(0.1, 0.1, 0.1), first.worst_case_marginal(0.1, 0.1, 0.1)
    assert repr(np.random.get_state()) == before  # noqa: NPY002


def test_memory_does_not_grow_with_draws_times_rows(monkeypatch):
    monkeypatch.setattr(threads, "worker_count", lambda: 2)
    model = BaronKenny(*np.random.default_rng(0).standard_normal((3, 100_000)))
    tracemalloc.start()
    model.fit(rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * 1000 / 2
