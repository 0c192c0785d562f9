"""Ill-conditioned designs give the numbers of their well-conditioned twins."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bksens import BaronKenny, BksensError, DataWarning, InferenceWarning
from tests import oracle

EFFECTS = ["direct", "indirect", "total"]


def answers(model, cov_type="bootstrap"):
    """The effects with their errors, under a confounder that involves every moment."""
    results = model.fit(cov_type, n_boot=30, rng=0)
    return results.sensitivity(r_a=0.2, r_m=[0.3, -0.1], r_y=0.4, effects=EFFECTS)


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1"])
@pytest.mark.parametrize("column", ["y", "a", "m1", "c1"])
def test_an_offset_of_a_billion(column, cov_type):
    shifted = oracle.random_data(0, 2)
    shifted[column] += 1e9
    clean = shifted.assign(**{column: shifted[column] - 1e9})
    found, expected = (answers(oracle.model_of(data), cov_type) for data in (shifted, clean))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=0)


def test_a_raw_cubic_in_the_calendar_year():
    data = oracle.random_data(0, 2, 300).assign(year=2005 + np.arange(300) % 15)
    data["y"] += (data["year"] - 2010) ** 3 / 100
    found, expected = (
        answers(
            BaronKenny.from_formula(
                f"y ~ a + m1 + m2 + {terms}", data, exposure="a", mediators=["m1", "m2"]
            )
        )
        for terms in ("year + I(year**2) + I(year**3)", "bs(year, df=3)")
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=0)


@pytest.fixture(scope="module")
def unscaled():
    data = oracle.random_data(0, 3)
    results = oracle.model_of(data).fit(n_boot=20, rng=0)
    return data, results, analyses(results)


def analyses(results):
    effects = ["direct", "indirect", "indirect[m1]", "indirect[m2]", "indirect[m3]"]
    stated = results.sensitivity(r_a=0.1, corr_m=[0.1, 0.2, 0.3], r_y=0.4, effects=effects)
    # A search for one mediator's effect is slow, and m3 takes each scale in turn.
    effects = ["direct", "indirect", "indirect[m3]"]
    return {
        "bound": results.worst_case(0.1, 0.1, 0.1, effects=effects)["worst_estimate"],
        "stated": stated["adjusted"],
        "benchmark": results.benchmark("c1", effects=effects)["worst_estimate"],
    }


@pytest.mark.parametrize("scales", [(1e-6, 1, 1e6), (1e6, 1e-6, 1), (1e6, 1, 1e-6)])
@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_mediators_on_very_different_scales(unscaled, scales):
    clean, first, expected = unscaled
    scaled = clean.copy()
    scaled[["m1", "m2", "m3"]] *= np.array(scales)
    second = oracle.model_of(scaled).fit(n_boot=20, rng=0)
    np.testing.assert_allclose(second.bse, first.bse, rtol=1e-9)
    for name, found in analyses(second).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-8)
    u = second.worst_confounder(0.1, 0.1, 0.1)
    bound = expected["bound"]["indirect"]
    assert oracle.least_squares(clean, u)["indirect"] == pytest.approx(bound, abs=1e-9)


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC1"}, {"cov_type": "nonrobust"}, {"groups": np.arange(400) % 40}]
)
@pytest.mark.parametrize("weights", [None, 1 + np.arange(400) % 3])
def test_the_statsmodels_regressions_keep_their_digits_too(options, weights):
    clean = oracle.random_data(0, 2, 400)
    hard = clean.assign(y=clean["y"] + 1e7, c1=clean["c1"] + 1e9)
    hard = hard.assign(m1=clean["m1"] * 1e-8, m2=clean["m2"] * 1e8)
    found, expected = (
        oracle.model_of(data, weights=weights).fit(n_boot=20, **options).outcome_results
        for data in (hard, clean)
    )
    np.testing.assert_allclose(found.tvalues[1:], expected.tvalues[1:], rtol=1e-5)
    assert "c1" in str(expected.summary())


def test_longley_against_its_certified_values():
    data = sm.datasets.longley.load_pandas().data
    formula = "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR"
    model = BaronKenny.from_formula(formula, data, exposure="GNP", mediators="UNEMP")
    results = model.fit("nonrobust")
    # From NIST's Statistical Reference Datasets.
    assert results.params["direct"] == pytest.approx(-0.358191792925910e-01, rel=1e-10)
    assert results.bse["direct"] == pytest.approx(0.334910077722432e-01, rel=1e-7)
    assert results.paths()["b"].item() == pytest.approx(-2.02022980381683, rel=1e-10)
    with pytest.warns(InferenceWarning) as caught:
        assert np.isfinite(model.fit(rng=0).summary_frame()).all(axis=None)
    assert "small for the bootstrap" in str(caught[0].message)


def test_redundant_covariates_are_dropped_by_name():
    clean = oracle.random_data(0, 2)
    messy = clean.assign(c4=0.1, c5=clean["c1"] - 3 * clean["c2"] + 7)
    with pytest.warns(DataWarning, match="'c4', 'c5'") as caught:
        model = oracle.model_of(messy)
    assert caught[0].filename == oracle.__file__
    assert model.covariate_names == ["c1", "c2", "c3"]
    pd.testing.assert_frame_equal(answers(model), answers(oracle.model_of(clean)))
    with pytest.raises(BksensError, match="was dropped"):
        model.fit("HC1").benchmark("c5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(a=1.0), "exposure 'a'"),
        (lambda d: d.assign(a=d["c1"] + d["c3"]), "exposure 'a' is collinear with 'c1', 'c3'"),
        (lambda d: d.assign(m2=d["m1"]), "mediator 'm2' is collinear with 'm1'"),
        (lambda d: d.assign(m2=1e9 + d["m1"] - d["a"]), "'m2' is collinear with 'a', 'm1'"),
        (lambda d: d.assign(y=d["m1"] + d["m2"]), "'y' is fitted exactly by 'm1', 'm2'"),
        (lambda d: d[:7], "Too few rows: 7 are used.*at least 8"),
        (lambda d: d[:3], "Too few rows"),
    ],
)
def test_designs_with_nothing_to_estimate(change, message):
    with pytest.raises(BksensError, match=message):
        oracle.model_of(change(oracle.random_data(0, 2)))


def test_a_sum_stored_in_single_precision_is_still_a_sum():
    data = oracle.random_data(0, 2).astype("float32")
    with pytest.raises(BksensError, match="'m3' is collinear with 'm1', 'm2'"):
        oracle.model_of(data.assign(m3=data["m1"] + data["m2"]))
    with pytest.raises(BksensError, match="fitted exactly"):
        oracle.model_of(data.assign(y=data["m1"] + data["c1"]))
    with pytest.warns(DataWarning, match="'c3'"):
        oracle.model_of(data.assign(c1=30 * data["c2"] + data["c3"]))


def test_exact_columns_that_fit_in_single_precision_are_kept():
    year = (2005 + np.arange(120) / 12).astype("float32").astype(float)
    data = oracle.random_data(0, 1).assign(c1=year, c2=year**2, c3=year**3)
    assert oracle.model_of(data.assign(c4=1e7 + np.arange(120) % 2)).dropped_covariates == []


def test_an_exposure_that_the_fixed_effects_absorb():
    levels = np.arange(120) // 30
    with pytest.raises(BksensError, match="constant within the absorbed"):
        oracle.model_of(oracle.random_data(0, 1).assign(a=levels % 2 * 0.1), absorb=levels)
