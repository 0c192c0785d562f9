"""What the manual says that bksens shares with R's packages, against their saved output."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bksens import BaronKenny, DataWarning, LinearOVB
from tests.simulated import model

pytestmark = pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
FOLDER = Path(__file__).parent
R = json.loads((FOLDER / "reference.json").read_text(encoding="utf-8"))
DATA, IMPUTED = (pd.read_csv(FOLDER / name) for name in ("study.csv", "imputed.csv"))
PARALLEL = {"exposure": "dose", "mediators": ["m", "m2"]}


def column(results, name, effects):
    return results.summary_frame(effects=list(effects))[name].tolist()


def outcome_slopes(results, name="std_err"):
    """The outcome's on the exposure and on the mediator."""
    return column(results, name, ["direct", "b[m]"])


def assert_equal(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, list(expected.values()), rtol=rtol)


@pytest.mark.parametrize(
    ("name", "formula", "values"),
    [("plain", "y ~ a + m + x", None), ("moderated", "y ~ (a + m) * w + x", {"w": 2})],
)
def test_the_effects_of_mediate(name, formula, values):
    results, expected = model(formula, DATA).fit("HC1").at(values), R["mediation"][name]
    assert_equal(results.params, {effect: expected[effect] for effect in results.params.index})


@pytest.mark.filterwarnings("ignore:'dose' is set to 0")
@pytest.mark.parametrize(("name", "exposure"), [("interaction", "a"), ("numeric", "dose")])
def test_mediate_compares_0_with_1_and_simulates_its_direct_effects(name, exposure):
    fitted = model(f"y ~ {exposure} * m + x", DATA, exposure=exposure).fit("HC1")
    results, expected = fitted.at(treated=1, control=0), R["mediation"][name]
    exact = {effect: expected[effect] for effect in ("indirect", "pure_indirect")}
    assert_equal(column(results, "estimate", exact), exact)
    # mediate adds normal errors to its predicted mediators, whose mean the interaction picks up.
    slope = results.outcome_results.params[f"{exposure}:m"]
    noise = abs(slope) * np.sqrt(results.mediator_results["m"].scale / len(DATA))
    drawn = [expected["direct"], expected["total_direct"]]
    found = column(results, "estimate", ["direct", "total_direct"])
    assert found == pytest.approx(drawn, abs=3 * noise)


def test_the_curve_of_medsens():
    expected = R["mediation"]["medsens"]
    results = model("y ~ a + m + x", DATA, randomized=True).fit("HC1")
    found = results.error_correlation(expected["rho"], effects="indirect")["adjusted"]
    np.testing.assert_allclose(found, expected["indirect"], rtol=1e-5)


def test_lavaans_parallel_mediators():
    built, expected = model("y ~ dose + m + m2 + x", DATA, **PARALLEL), R["lavaan"]
    robust = built.fit("HC0")
    for results, name in ((robust, "robust"), (robust.standardized(), "standardized")):
        assert_equal(results.params, expected[name]["estimate"], 1e-5)
        assert_equal(results.bse, expected[name]["se"], 1e-5)
    # Maximum likelihood divides by n, and least squares by the residual degrees of freedom.
    published = BaronKenny.from_covariance(DATA.cov(), 320, outcome="y", covariates="x", **PARALLEL)
    for results in (built.fit("nonrobust"), published.fit()):
        ratios = results.bse / pd.Series(expected["parallel"]["se"])
        assert ratios["direct"] == pytest.approx(np.sqrt(320 / 315), rel=1e-5)
        assert ratios.between(np.sqrt(320 / 317) - 1e-5, np.sqrt(320 / 315) + 1e-5).all()


def test_lavaans_chain_and_its_scale_of_known_error():
    chain = model("y ~ dose + m + m2 + x", DATA, **PARALLEL, serial=True).fit("HC0").paths()
    assert_equal(chain["indirect"], R["lavaan"]["chain"]["estimate"], 1e-5)
    assert_equal(chain["std_err"], R["lavaan"]["chain"]["se"], 1e-5)
    corrected = model("y ~ dose + m + x", DATA, exposure="dose", reliability={"m": 0.8}).fit("HC0")
    assert_equal(corrected.params[:2], R["lavaan"]["unreliable"]["estimate"], 1e-5)


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("whole", "y", {}),
        ("subpopulation", "y", {"subset": DATA.inside == 1}),
        ("logit", "event", {"subset": DATA.inside == 1, "link": "logit"}),
    ],
)
def test_svyglm_and_degf(name, outcome, options):
    built, expected = (
        model(f"{outcome} ~ a + m + x", DATA, weights="weight", **options),
        R["survey"],
    )
    results = built.fit("cluster", groups="unit", strata="stratum")
    assert_equal(outcome_slopes(results, "estimate"), expected[name]["estimate"])
    factor = np.sqrt((results.nobs - 1) / (results.nobs - 4))
    assert_equal(outcome_slopes(results) / factor, expected[name]["se"])
    assert results.df_resid_inference == expected[name]["degf"]


@pytest.mark.parametrize(("name", "groups"), [("subpopulation", "unit"), ("rows", None)])
def test_the_survey_bootstrap_is_near_svyglm(name, groups):
    built = model("y ~ a + m + x", DATA, weights="weight", subset=DATA.inside == 1)
    results = built.fit(groups=groups, strata="stratum", n_boot=5000, rng=0)
    assert_equal(outcome_slopes(results), R["survey"][name]["se"], 0.08)


def test_mice_pools_alike_and_its_lambda_is_our_fmi():
    options = {"exposure": "a", "imputation": ".imp"}
    results = LinearOVB.from_formula("y ~ a + m + x", IMPUTED, **options).fit("nonrobust")
    row, expected = results.summary_frame().loc["a"], R["mice"]
    found = [*row[["estimate", "std_err", "fmi"]], results.df_resid_inference]
    assert_equal(found, {name: expected[name] for name in ("estimate", "se", "lambda", "df")})
    assert expected["fmi"] > 1.05 * row["fmi"]
    direct = model("y ~ a + m + x", IMPUTED, **options).fit("nonrobust").bse["direct"]
    assert direct == pytest.approx(expected["se"], rel=1e-6)
    with pytest.warns(DataWarning, match="imputation='.imp'"):
        model("y ~ a + m + x", IMPUTED)


@pytest.mark.parametrize(
    ("name", "options", "cov_type", "groups"),
    [
        ("HC0", {}, "HC0", None),
        ("HC1", {}, "HC1", None),
        ("HC3", {}, "HC3", None),
        ("weighted", {"weights": "weight"}, "HC3", None),
        ("cluster", {}, "cluster", "unit"),
        ("two_way", {}, "cluster", ["unit", "year"]),
        ("jackknife", {}, "jackknife", "unit"),
        ("logit", {"link": "logit"}, "HC0", None),
    ],
)
def test_the_errors_of_sandwich(name, options, cov_type, groups):
    formula = f"{'event' if 'link' in options else 'y'} ~ a + m + x"
    results = model(formula, DATA, **options).fit(cov_type, groups=groups)
    assert_equal(outcome_slopes(results), R["sandwich"][name])


@pytest.mark.parametrize(
    ("name", "weights", "cov_type", "groups"),
    [
        ("iid", None, "nonrobust", None),
        ("hetero", None, "HC1", None),
        ("cluster", None, "cluster", "unit"),
        ("weighted", "weight", "cluster", "unit"),
        ("two_way", None, "cluster", ["unit", "year"]),
    ],
)
def test_a_difference_in_differences_in_fixest(name, weights, cov_type, groups):
    options = {"exposure": "treat:post", "absorb": ["unit", "year"], "weights": weights}
    built = model("y ~ treat:post + m + x", DATA, **options)
    results, expected = built.fit(cov_type, groups=groups, use_t=True), R["fixest"][name]
    assert_equal(outcome_slopes(results, "estimate"), expected["estimate"])
    assert_equal(outcome_slopes(results), expected["se"])
    assert results.df_resid_inference == expected["df"]
