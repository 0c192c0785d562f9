"""Benchmarks against real confounder columns, whose multiples are measured by regression."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from bksens import BksensError, UnboundedWarning
from bksens.analyses import benchmarks
from bksens.bounds import benchmark
from tests import oracle
from tests.studies import framing, iron


def own_strengths(data, group):
    others = [name for name in oracle.covariates(data) if name not in group]
    return oracle.strengths(data, data[group], others), others


@pytest.mark.parametrize("group", [["c1"], ["c1", "c3"]])
@pytest.mark.parametrize(("p", "multiples"), [(1, (0.5, 0.5, 1)), (2, (0, 2, 1)), (3, (0.5, 1, 2))])
@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_no_confounder_within_the_multiples_beats_the_bound(p, multiples, group):
    data, rng = oracle.random_data(p + 10, p), np.random.default_rng(p)
    effects, given = (
        oracle.every_effect(data),
        dict(zip(("k_a", "k_m", "k_y"), multiples, strict=True)),
    )
    results = oracle.model_of(data).fit(n_boot=60, rng=0)
    table = results.benchmark({"g": group}, **given, effects=effects, strength="fixed")
    table = table.droplevel("setting")
    strengths, others = own_strengths(data, group)
    np.testing.assert_allclose(table[["r2_a", "r2_m", "r2_y"]].iloc[0], strengths, atol=1e-12)

    drawn = oracle.random_confounders(rng, 40, p, 1, strengths * multiples)
    columns = [
        oracle.benchmark_confounder(data, group, *r) for r in zip(*drawn.values(), strict=True)
    ]
    measured = np.array([oracle.strengths(data, u, others) / strengths for u in columns])
    np.testing.assert_allclose(measured.max(axis=0), multiples, atol=1e-9)
    natural = zip(*(oracle.measures(data, u) for u in columns), strict=True)
    r_a, r_m, r_y = (np.array(each)[..., 0] for each in natural)
    stated = results.sensitivity(r_a=r_a[:, 0], r_m=r_m, r_y=r_y[:, 0], effects=effects)
    oracle.assert_within(stated, table)


@pytest.mark.parametrize(("effect", "group"), [("direct", ["c2"]), ("indirect", ["c1", "c2"])])
@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_a_real_confounder_attains_the_bound(effect, group):
    data = oracle.random_data(5, 1, nobs=60)
    row = oracle.model_of(data).fit("HC1").benchmark({"g": group}, 1.5, effects=effect).iloc[0]
    strengths, others = own_strengths(data, group)
    corners = np.sqrt(1.5 * strengths) * [[a, m, 1] for a in (1, -1) for m in (1, -1)]
    columns = [oracle.benchmark_confounder(data, group, *corner) for corner in corners]
    u = min(columns, key=lambda u: oracle.least_squares(data, u)[effect] / row["observed"])
    assert oracle.least_squares(data, u)[effect] == pytest.approx(row["worst_estimate"], abs=1e-9)
    np.testing.assert_allclose(oracle.strengths(data, u, others) / strengths, 1.5)
    shown = row[["rho_a", "rho_m", "rho_y"]].to_numpy(float)
    np.testing.assert_allclose(oracle.strengths(data, u), shown, atol=1e-8)
    assert np.abs(oracle.r_measure(data[oracle.covariates(data)], u)).max() < 1e-10


def test_with_two_mediators_a_search_over_real_confounders_meets_the_bound():
    data = oracle.random_data(12, 2, nobs=40)
    row = oracle.model_of(data, randomized=True).fit("HC1").benchmark("c1").loc["indirect"]
    _, on_m, on_y = np.sqrt(own_strengths(data, ["c1"])[0])

    def share_left(angle):
        r_m = on_m * np.array([np.cos(angle), np.sin(angle)])
        u = oracle.benchmark_confounder(data, ["c1"], 0.0, r_m, on_y)
        return oracle.least_squares(data, u)["indirect"] / row["observed"]

    best = min(np.arange(0, 6.3, 0.2), key=share_left)
    found = minimize_scalar(share_left, (best - 0.2, best, best + 0.2))
    assert found.fun * row["observed"] == pytest.approx(row["worst_estimate"], abs=1e-7)


def test_the_limits_are_percentiles_of_the_bound_in_each_draw():
    data = oracle.random_data(7, 1, nobs=300)
    draws = np.random.default_rng(0).integers(0, 300, (41, 300))
    table = oracle.model_of(data).fit(resamples=draws).benchmark("c1", effects="direct")
    corners = np.array([[a, m, 1] for a in (1, -1) for m in (1, -1)])
    ranges = []
    for rows in draws:
        sample = data.iloc[rows].reset_index(drop=True)
        sizes = np.sqrt(own_strengths(sample, ["c1"])[0])
        columns = [oracle.benchmark_confounder(sample, ["c1"], *r) for r in corners * sizes]
        values = [oracle.least_squares(sample, u)["direct"] for u in columns]
        ranges.append((min(values), max(values)))
    lowest, highest = np.sort(ranges, axis=0).T
    assert table[["ci_lower", "ci_upper"]].iloc[0].tolist() == pytest.approx(
        [lowest[1], highest[-2]]
    )


def test_a_multiple_of_zero_gives_the_percentile_interval():
    table = framing().benchmark("educ", 0)
    expected = framing().conf_int(method="percentile")[:2]
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]], expected)


@pytest.mark.parametrize("strength", ["estimated", "fixed"])
@pytest.mark.parametrize("randomized", [True, False])
def test_at_the_breakdown_the_bound_reaches_the_null(strength, randomized):
    options = {"strength": strength, "effects": "indirect"}
    row = framing().benchmark_breakdown("educ", null=0.01, randomized=randomized, **options).iloc[0]
    k = row[["k_estimate", "k_ci"]].to_numpy(float)
    assert 0 < k[1] < k[0]
    at = framing().benchmark("educ", k, k_a=0 if randomized else k, **options)
    assert [at["worst_estimate"].iloc[0], at["ci_lower"].iloc[1]] == pytest.approx([0.01, 0.01])


def test_the_ends_of_the_breakdown():
    table = iron().benchmark_breakdown("male", effects=["direct", "total"])
    assert table["k_ci"].tolist() == [0, 0]
    assert table.loc["total", "k_estimate"] == np.inf


def test_every_way_of_naming_a_covariate():
    def worst(j):
        return iron().benchmark(j, effects="indirect")["worst_estimate"].tolist()

    names, dummies = iron().model.covariate_names, iron().model.covariate_columns[-4:]
    assert iron().benchmark().loc["direct", "covariate"].tolist() == names
    assert worst(0) == worst("male") == pytest.approx(worst(None)[:1])
    assert worst("class_level") == pytest.approx(worst({"class": dummies}))
    assert worst([dummies[0], "male"])[0] > worst("C(class_level)")[0]


def test_too_large_a_multiple_is_reported_with_the_largest_that_fits():
    with pytest.warns(UnboundedWarning, match="unbounded.*largest multiple that fits") as caught:
        table = iron().benchmark("male", 30)
    assert caught[0].filename == __file__
    assert table["worst_estimate"].tolist() == [-np.inf, -np.inf]
    assert not table.isna().any(axis=None)
    largest = table["k_max"].iloc[0]
    r2 = iron().reference_r2().loc["male", "r2_m"]
    assert largest == pytest.approx((1 - r2) / r2)
    with pytest.warns(UnboundedWarning, match="more than the outcome has left"):
        assert np.isfinite(iron().benchmark("male", 0.999 * largest)["worst_estimate"]).all()


@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_a_covariate_with_no_strength_changes_nothing():
    data = oracle.exact_data(1, [1], [1]).assign(c1=np.repeat([0.0, 1.0], 32))
    results = oracle.model_of(data).fit("HC1")
    assert results.benchmark("c1", 100)["worst_estimate"].tolist() == pytest.approx([1, 1])
    assert results.benchmark_breakdown("c1")["k_estimate"].tolist() == [np.inf, np.inf]


def test_the_yardsticks_of_the_model_itself():
    data = oracle.random_data(0, 3)
    c, m = data[oracle.covariates(data)], data[oracle.mediators(data)]
    blocks = [(data["y"], data["a"], c, m), (data["y"], m, c, data["a"]), (m, data["a"], c)]
    expected = [np.linalg.norm(oracle.r_measure(*block), 2) ** 2 for block in blocks]
    found = oracle.model_of(data).fit("HC0").reference_r2().loc[["y ~ a | m", "y ~ m | a", "m ~ a"]]
    np.testing.assert_allclose(found.max(axis=1), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"j": "mail"}, "Did you mean 'male'"),
        ({"j": "anemic"}, "not a covariate"),
        ({"j": 8}, "Give 0 to 7"),
        ({"j": -1}, "Give 0 to 7"),
        ({"j": []}, "empty"),
        ({"j": [["male", "hh_elec_re"]]}, "For a group"),
        ({"k": -1}, "k has the value -1"),
        ({"k_m": np.inf}, "k_m has the value inf"),
        ({"strength": "exact"}, "'estimated', 'fixed'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(BksensError, match=message):
        iron().benchmark(**options)


def test_without_covariates():
    results = oracle.model_of(oracle.random_data(0, 1, n_covariates=0)).fit("HC1")
    assert len(results.reference_r2()) == 3
    with pytest.raises(BksensError, match="this model has none"):
        results.benchmark()


def test_randomized_overrides_the_model():
    data = oracle.random_data(2, 2)
    models = [
        oracle.model_of(data, randomized=flag).fit(n_boot=50, rng=0) for flag in (True, False)
    ]
    for one, other in (models, models[::-1]):
        assert other.benchmark("c1", randomized=one.model.randomized).equals(one.benchmark("c1"))


def test_many_draws_mean_fewer_covariates_at_a_time(monkeypatch):
    monkeypatch.setattr(benchmarks, "_CHUNK_CELLS", 30_000)
    results = oracle.model_of(oracle.random_data(0, 1, n_covariates=8)).fit("HC1", n_boot=5000)
    peaks = []
    for j in (["c1"], None):
        tracemalloc.start()
        results.benchmark(j, effects="direct")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("method", ["benchmark", "benchmark_breakdown", "error_correlation"])
def test_grid_is_checked_even_where_it_changes_nothing(method):
    with pytest.raises(BksensError, match="grid='nonsense' is not True or False"):
        getattr(oracle.model_of(oracle.random_data(0, 1)).fit("HC1"), method)(grid="nonsense")


@pytest.mark.parametrize("effect", ["direct", "indirect", "indirect[m2]"])
def test_with_many_mediators_a_few_directions_hold_the_worst_confounder(effect, monkeypatch):
    results = oracle.model_of(oracle.random_data(0, 14, nobs=400)).fit(n_boot=30, rng=0)
    group = {"pair": ["c1", "c2"]}
    narrow = results.benchmark(group, 0.05, effects=effect)
    monkeypatch.setattr(benchmark, "_FEW_MEDIATORS", 100)
    whole = results.benchmark(group, 0.05, effects=effect)
    assert np.isfinite(whole["worst_estimate"].item())
    assert narrow["worst_estimate"].item() == pytest.approx(
        whole["worst_estimate"].item(), rel=1e-9
    )


@pytest.mark.parametrize("data_seed", range(4))
def test_rounding_does_not_decide_rho_y_for_a_path_into_a_mediator(data_seed):
    data, found = oracle.random_data(data_seed, 2), []
    for seed in range(6):
        results = oracle.model_of(data.sample(frac=1, random_state=seed)).fit("HC1")
        found.append(results.benchmark(0, effects="a[m2]", strength="fixed")["rho_y"].item())
    assert np.ptp(found) < 1e-7
