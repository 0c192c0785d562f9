"""Which covariate is the default benchmark, and what is said of one that is mostly noise."""

import numpy as np
import pytest

from bksens import BaronKenny, InferenceWarning, LinearOVB
from bksens.analyses import covariates
from tests.report.drawn import legend
from tests.simulated import model, panel, trial, words


@pytest.fixture(scope="module")
def data():
    frame, rng = trial()
    frame["noise"], frame["state"] = rng.integers(0, 100, 600), np.arange(600) % 40
    frame["region"] = frame.state % 4
    frame[["m", "y"]] += 0.4 * (
        rng.normal(size=(40, 1))[frame.state] + frame[["region"]].to_numpy()
    )
    return frame


def fit(covariates, data, cov_type="HC1", absorb=None, **options):
    built = model(f"y ~ a + m + {covariates}", data, randomized=True, absorb=absorb)
    return built.fit(cov_type, n_boot=100, **options)


def test_a_factor_of_many_levels_is_passed_over_in_every_output(data):
    results = fit("C(noise) + x", data)
    assert "as strong as x, the only covariate apart from noise," in results.interpret()
    assert "as strong as x" in legend(results.plot_robustness())[-1]
    assert [t.get_text() for t in results.plot_benchmarks().get_yticklabels()] == ["x", "noise"]
    single = LinearOVB.from_formula("y ~ m + C(noise) + x", data, exposure="m").fit("HC1")
    assert "as strong as x," in words(single.summary())


def test_the_way_that_fixed_effects_are_typed_does_not_choose_the_benchmark(data):
    fits = fit("x + C(state)", data), fit("x", data, absorb="state")
    multiples = [each.interpret().split("One confounder ")[1].split()[:6] for each in fits]
    assert multiples[0][1:] == multiples[1][1:] == ["times", "as", "strong", "as", "x,"]
    assert float(multiples[0][0]) == pytest.approx(float(multiples[1][0]), rel=0.15)


def test_a_short_panel_s_years_and_the_factors_of_a_product_are_passed_over():
    data = panel(years=6)
    data["x"], data["treat"] = np.cos(np.arange(300)), (data.unit < 25) * 1
    data[["m", "y"]] += data[["x"]].to_numpy() + 3 * (
        data[["post"]].to_numpy() + data[["treat"]].to_numpy()
    )
    for units, absorb in (("C(unit) + ", None), ("", "unit")):
        results = fit(f"{units}C(year) + x", data, "cluster", absorb, groups="unit")
        assert "as strong as x, the only covariate apart from" in results.interpret()
    results = model("y ~ treat * post + m + x", data, exposure="treat:post").fit("HC1")
    assert "as strong as x, the only covariate apart from treat and post" in results.interpret()


@pytest.mark.parametrize("strata", ["region", "values"])
def test_strata_are_passed_over_however_few(data, strata):
    data = data.assign(m=data.m + data.region, y=data.y + 2 * data.region)
    assert "as strong as region" in fit("x + C(region)", data).interpret()
    labels = (data.region + 7).to_numpy() if strata == "values" else strata
    results = fit("x + C(region)", data, "cluster", groups="state", strata=labels)
    for each in (results, results.remove_data()):
        assert "as strong as x, the only covariate apart from region," in each.interpret()


def test_strengths_are_ranked_after_adjusting_for_degrees_of_freedom():
    wins = []
    for seed in range(12):
        frame, rng = trial(150, seed)
        frame["x"] += 1.2 * frame.v
        frame["noise"] = rng.integers(0, 10, 150)
        results = fit("C(noise) + x", frame)
        plain = results.benchmark(effects="indirect").sort_values("worst_estimate")["covariate"]
        ranked = results.plot_benchmarks(effects="indirect", limits=False).get_yticklabels()
        wins.append((plain.iloc[0] == "x", ranked[0].get_text() == "x"))
    unadjusted, adjusted = np.sum(wins, axis=0)
    assert unadjusted <= 6 and adjusted >= 9


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 20), (3, 9), (4, 4)])
def test_the_strength_expected_of_noise_is_its_mean(p, q):
    rng, found = np.random.default_rng(0), []
    for _ in range(400 // q):  # The variance of a partial R², over its squared mean, is 2 / q.
        columns = rng.normal(size=(200, 2 + p + q))
        built = BaronKenny(columns[:, 0], columns[:, 1], columns[:, 2 : 2 + p], columns[:, 2 + p :])
        view = built.fit("nonrobust")._view
        found.append(covariates.noise_in(view, [("all", tuple(range(q)))]))
    means = np.mean([each.strengths for each in found], axis=0)
    np.testing.assert_allclose(means, found[0].expected, rtol=0.25)


def test_a_named_covariate_that_is_mostly_noise_is_warned_of(data):
    results = fit("x + C(noise) + w", data)
    calls = [results.benchmark, results.benchmark_breakdown, results.plot_breakdown]
    for call in (*calls, lambda j: results.plot_robustness(j=j)):
        for name in ("noise", "w"):
            with pytest.warns(InferenceWarning, match=f"strength of '.*{name}.*' is noise"):
                call(name)
        call("x")
    results.benchmark()
    assert "partial R-squared of noise are mostly noise" in words(results.summary(j="noise"))


def test_with_nothing_else_a_factor_serves_and_its_noise_is_named(data):
    weak = data.assign(m=data.m + 0.4 * np.cos(data.noise), y=data.y + np.cos(data.noise))
    assert "though part of that strength is noise" in fit("C(noise)", weak).interpret()


def test_no_multiple_of_a_covariate_that_explains_nothing_is_given():
    results = fit("w", trial(20_000)[0])
    with pytest.warns(InferenceWarning):
        assert results.benchmark_breakdown("w", effects="indirect")["k_estimate"].item() > 1000
    text = words(results.summary())
    assert "w, the only covariate, explains too little" in text and ">100" in text
    assert "times as strong" not in text + results.interpret()


@pytest.mark.filterwarnings("ignore::bksens.UnboundedWarning")
@pytest.mark.parametrize(
    ("seed", "effect", "column"),
    [(36, "indirect", "k_estimate"), (45, "direct", "k_estimate"), (29, "indirect", "k_ci")],
)
def test_the_breakdown_does_not_pass_a_root_near_k_max(seed, effect, column):
    rng = np.random.default_rng(seed)
    p, randomized, x = rng.integers(1, 4), bool(rng.integers(2)), rng.normal(size=300)
    a = rng.normal(size=300) + rng.uniform(0, 1.2) * x * (not randomized)
    m = np.outer(a, rng.normal(size=p))
    m += np.outer(x, rng.normal(size=p) * rng.choice([0.05, 0.5, 1.5])) + rng.normal(size=(300, p))
    y = a * rng.normal() * rng.choice([1, 5]) + m @ rng.normal(size=p) * rng.choice([1, 4])
    y += x * rng.normal() * rng.choice([0.02, 0.2, 1]) + rng.normal(size=300)
    results = BaronKenny(y, a, m, x, randomized=randomized).fit("HC1", n_boot=400)
    k = results.benchmark_breakdown("c1", effects=effect)[column].item()
    table = results.benchmark("c1", [0.9999 * k, 1.0001 * k], effects=effect)
    sign = np.sign(table["observed"].iloc[0])
    bound = "worst_estimate" if column == "k_estimate" else "ci_lower" if sign > 0 else "ci_upper"
    assert (sign * table[bound] > 0).tolist() == [True, False]
    assert k > 0.8 * table["k_max"].iloc[0]
