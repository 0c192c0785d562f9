"""E-values, the proportion mediated, and what the output says of scales and assumptions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from bksens import BksensError, InferenceWarning, LinearOVB
from tests.outcomes.plain import OUTCOMES, study
from tests.report.read import numbers, table_under
from tests.simulated import model, words

DATA = study()


def fit(link, right="a + m + x", data=DATA, **options):
    outcome, more = OUTCOMES.get(link, ("ill", {}))
    options = {"link": link, "randomized": True} | more | options
    return model(f"{outcome} ~ {right}", data, **options).fit("HC0", n_boot=200)


def bias_factor(strength):
    """Ding and VanderWeele's bound, for a confounder with this risk ratio on both sides."""
    return strength**2 / (2 * strength - 1)


@pytest.mark.parametrize("link", ["logit", "probit", "log"])
@pytest.mark.parametrize("control", [0, 1])
def test_an_e_value_is_the_strength_that_explains_the_risk_ratio(link, control):
    results = fit(link, "a * m + x").at(treated=1 - control, control=control)
    table, ratios = results.e_values(0.1), results.on_scale("ratio")
    limits = ratios.conf_int(0.1)
    nearest = np.where(limits[0] * limits[1] > 0, limits.abs().min(axis=1), 0)
    assert_allclose(table["ratio"], np.exp(ratios.params))
    assert_allclose(np.log(bias_factor(table["e_estimate"])), ratios.params.abs())
    assert_allclose(np.log(bias_factor(table["e_ci"])), nearest, atol=1e-12)
    pd.testing.assert_frame_equal(results.on_scale("difference").e_values(0.1), table)


def test_odds_and_hazard_ratios_are_converted_where_events_are_common():
    rare = DATA.assign(died=DATA.died * (DATA.index % 5 == 0), ill=DATA.ill * (DATA.index % 4 == 0))
    hazards = np.exp(fit("cox").params)
    converted = (1 - 0.5 ** np.sqrt(hazards)) / (1 - 0.5 ** np.sqrt(1 / hazards))
    assert_allclose(fit("cox").e_values()["ratio"], converted)
    assert_allclose((results := fit("cox", data=rare)).e_values()["ratio"], np.exp(results.params))
    for data, power in ((DATA, 0.5), (rare, 1)):
        one = LinearOVB.from_formula("ill ~ a + x", data, exposure="a", link="logit").fit("HC0")
        assert_allclose(one.e_values()["ratio"], np.exp(power * one.params))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: fit(None).e_values(), "a linear model has no ratios"),
        (lambda: fit("weibull").e_values(), "Fit link='cox'"),
        (lambda: fit("logit").e_values(effects="b[m]"), "no ratio of two risks"),
        (lambda: fit("logit").standardized().e_values(), "before standardized"),
        (lambda: fit("log", "a * w + m").moderation("w").e_values(), "ratio of two of them"),
        (lambda: fit(None).on_scale("ratio"), "needs a link"),
        (lambda: fit("logit").on_scale("odds"), "'difference'"),
        (lambda: fit("cox").on_scale("ratio"), "log hazard ratios"),
        (lambda: fit("weibull").on_scale("difference"), "log time ratios"),
        (lambda: fit("logit").standardized().on_scale("ratio"), "cannot be combined"),
        (lambda: fit("logit").on_scale("difference").standardized(), "cannot be combined"),
    ],
)
def test_what_has_no_such_scale_is_refused(action, message):
    with pytest.raises(BksensError, match=message):
        action()


@pytest.mark.parametrize(
    ("link", "scale"),
    [(None, "difference"), (None, "predictor"), ("log", "ratio"), ("weibull", "predictor")],
)
def test_a_scale_that_is_the_models_own_changes_nothing(link, scale):
    results = fit(link, "a * m + x")
    assert results.on_scale(scale).bse.equals(results.bse)


def test_the_proportion_mediated_is_one_of_differences():
    results = fit("logit", "a * m + x")
    for scale in ("difference", "predictor"):
        _, indirect, total = results.on_scale(scale).params
        shown = results.on_scale(scale) if scale == "predictor" else results
        assert shown.proportion_mediated()["estimate"].item() == pytest.approx(indirect / total)
    for link in ("log", "cox", "weibull"):
        direct, indirect, _ = np.exp((results := fit(link)).params)
        estimate, lower, upper = results.proportion_mediated().iloc[0]
        assert estimate == pytest.approx(direct * (indirect - 1) / (direct * indirect - 1))
        assert lower < estimate < upper


def test_the_four_parts_are_shown_as_risk_differences():
    results = fit("logit", "a * m + x")
    parts = table_under(results.summary(), "The four parts")
    *four, total = numbers(parts)[:, 0]
    assert total == pytest.approx(results.on_scale("difference").params["total"], abs=5e-4)
    assert sum(four) == pytest.approx(total, abs=2e-3)
    assert "Effects are risk differences" in parts.notes[0]


@pytest.mark.parametrize(
    ("link", "scale", "options", "phrases"),
    [
        (
            "logit",
            "link",
            {},
            ["an odds ratio of {ratio}", "log odds of ill", "{ill} events", "a cohort"],
        ),
        ("logit", "ratio", {}, ["a risk ratio of {ratio}", "interval to 1", "the E-value"]),
        (
            "probit",
            "difference",
            {},
            ["a risk difference of {value}", "interval to 0", "probit of ill"],
        ),
        (
            "logit",
            "predictor",
            {},
            ["{value} on the log-odds scale", "mean of the linear predictor"],
        ),
        ("log", "link", {}, ["a rate ratio of {ratio}", "log rate of count", "quasi-Poisson"]),
        ("log", "difference", {}, ["a rate difference of {value}", "offset np.log(years) is 0"]),
        ("log", "link", {"offset": None}, ["a mean ratio of {ratio}", "A rare, strong confounder"]),
        ("cox", "link", {}, ["on died through m is a hazard ratio of {ratio}", "{died} events"]),
        ("cox", "link", {"entry": DATA.time / 2}, ["among those who lived to enter"]),
        ("weibull", "link", {}, ["a time ratio of {ratio}", "A rare, strong confounder"]),
        (
            None,
            "link",
            {},
            ["a risk difference of {value}", "Effects are risk differences", "a cohort"],
        ),
    ],
)
def test_the_summary_speaks_as_a_clinician_would(link, scale, options, phrases):
    results = fit(link, **options).on_scale(scale)
    value, text = results.params["indirect"], words(results.summary())
    filled = {
        "value": f"{value:.3f}",
        "ratio": f"{np.exp(value):.3f}",
        **DATA[["ill", "died"]].sum(),
    }
    for phrase in phrases:
        assert phrase.format(**filled) in text
    assert "latent" not in text


def test_benchmarks_and_e_values_in_the_summary_are_ratios():
    results = fit("cox", event="died * b2")
    shown = results.summary(j="x")
    worst = results.benchmark("x", effects=["indirect", "direct"])["worst_estimate"]
    assert_allclose(numbers(table_under(shown, "One confounder"))[:, 2], np.exp(worst), atol=5e-4)
    table = results.e_values(effects=["indirect", "direct", "total"])
    expected = table[["ratio", "e_ci", "e_estimate"]]
    assert_allclose(numbers(table_under(shown, "E-values")), expected, atol=5e-3)


def test_a_discrete_mediators_bounds_are_approximate_and_warn_of_a_steep_slope():
    assert "only approximate" in words(fit("logit", "a + b + x", mediators="b").summary())
    assert "only approximate" not in words(fit("logit").summary())
    steep = fit(
        "logit", "a + b + x", DATA.assign(b=DATA.b | DATA.ill * (DATA.w > 0)), mediators="b"
    )
    with pytest.warns(InferenceWarning, match="'b' has a slope of size 1.[0-9]"):
        steep.worst_case(0, 0.1, 0.1)
    assert "has a slope of size" in words(steep.summary())


def cohort(covariate, n=20_000):
    rng = np.random.default_rng(0)
    a, z = rng.integers(0, 2, n), covariate(rng, n)
    m = 0.5 * a + 0.4 * z / z.std() + rng.normal(size=n)
    predictor = -3.5 + 0.2 * a + 0.3 * m + 0.5 * z / z.std()
    failure = rng.exponential(np.exp(-predictor))
    return pd.DataFrame({"a": a, "m": m, "z": z, "x": rng.normal(size=n), "years": 1.0}).assign(
        ill=1 * (rng.random(n) < expit(predictor)),
        count=rng.poisson(np.exp(predictor)),
        time=np.minimum(failure, 1),
        died=1 * (failure < 1),
    )


@pytest.mark.parametrize("link", ["logit", "log", "cox", "weibull"])
def test_a_benchmark_warns_of_a_rare_strong_covariate_alone(link):
    fit(link, "a + m + z + x", cohort(lambda rng, n: rng.normal(size=n))).benchmark()
    results = fit(link, "a + m + z + x", cohort(lambda rng, n: 1.0 * (rng.random(n) < 0.05)))
    with pytest.warns(InferenceWarning, match="Much of the strength of 'x' is noise"):
        results.benchmark("x")
    for each in (results, results.remove_data()):
        with pytest.warns(InferenceWarning, match="Leaving 'z' out moves"):
            each.benchmark("z")
    assert "Leaving 'z' out moves" in words(results.summary())


def test_the_warning_has_the_ratio_of_two_refits():
    data = cohort(lambda rng, n: 1.0 * (rng.random(n) < 0.05))
    whole, short = (smf.logit(f"ill ~ a + m{z}", data).fit(disp=0) for z in (" + z", ""))
    linear = smf.ols("fitted ~ a + m", data.assign(fitted=whole.fittedvalues)).fit()
    ratio = (short.params["m"] - whole.params["m"]) / (linear.params["m"] - whole.params["m"])
    with pytest.warns(InferenceWarning, match=f"{ratio:.3g} times as far"):
        fit("logit", "a + m + z", data).benchmark_breakdown("z", effects="b[m]")


def test_limits_under_cox_warn_where_events_are_common():
    common = fit("cox")
    assert DATA.died.mean() > 0.45 > (DATA.died * DATA.b2).mean()
    common.robustness_value()
    fit("cox", event="died * b2").worst_case(0, 0.1, 0.1)
    with pytest.warns(InferenceWarning, match="limit further from the null"):
        common.worst_case(0, 0.1, 0.1)
    assert "limit further from the null" in words(common.summary())
