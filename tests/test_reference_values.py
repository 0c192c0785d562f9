"""Values for real studies that were computed apart from this package."""

import numpy as np
import pandas as pd
import pytest

from bksens import BaronKenny, datasets
from tests.studies import IRON_FORMULA, framing, iron, jobs


def assert_matches(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=0, atol=1e-5)


def test_iron_estimates():
    assert iron().nobs == 140
    assert_matches(iron().params, [0.221003, 0.138392, 0.221003 + 0.138392])
    assert_matches(iron().bse[:2], [0.197814, 0.084280])


def test_iron_with_listwise_deletion_keeps_one_more_row():
    results = BaronKenny.from_formula(
        IRON_FORMULA,
        datasets.load_chong(full=True),
        exposure="treatment",
        treated="Physician",
        control="Placebo",
        mediators=["anemic", "wii_total"],
    ).fit("HC1")
    assert results.nobs == 141
    assert_matches(results.params["direct"], 0.213470)


@pytest.mark.parametrize(
    ("r_a", "r_m", "r_y", "expected"),
    [
        (0, [0.5, 0.5], 0.6, [[0.288171, 0.224014], [0.071224, 0.107382]]),
        (0.3, [0.2, -0.4], -0.5, [[0.719259, 0.206893], [0.049525, 0.084300]]),
    ],
)
def test_iron_sensitivity(r_a, r_m, r_y, expected):
    assert_matches(iron().sensitivity(r_a=r_a, r_m=r_m, r_y=r_y)[["adjusted", "std_err"]], expected)


@pytest.mark.parametrize("solver", ["auto", "multipliers", "sdp"])
@pytest.mark.parametrize(
    ("study", "randomized", "n_confounders", "expected"),
    [
        (iron, True, None, [[0.389838, 0], [0.267476, 0]]),
        (iron, False, 1, [[0.077486, 0], [0.166303, 0]]),
        (iron, False, None, [[0.077486, 0], [0.131069, 0]]),
        (framing, True, None, [[0.413634, 0.008068], [0.385939, 0.126001]]),
        (framing, False, 1, [[0.095345, 0.001575], [0.153760, 0.036143]]),
        (framing, False, None, [[0.095345, 0.001575], [0.126949, 0.029917]]),
    ],
)
def test_robustness_values(study, randomized, n_confounders, expected, solver):
    table = study().robustness_value(
        randomized=randomized, n_confounders=n_confounders, solver=solver
    )
    assert_matches(table[["rv_estimate", "rv_ci"]], expected)
    assert table["global_optimum"].all()


@pytest.mark.parametrize("solver", ["multipliers", "sdp"])
@pytest.mark.parametrize(
    ("n_confounders", "indirect"),
    [(1, [0.084608, 1.185243, -0.060781]), (None, [0.083083, 1.112071, -0.067424])],
)
def test_iron_worst_case(n_confounders, indirect, solver):
    table = iron().worst_case(0.05, 0.05, 0.05, n_confounders=n_confounders, solver=solver)
    expected = [[0.082190, 0.414045, -0.306897], indirect]
    assert_matches(table[["worst_estimate", "worst_t", "ci_lower"]], expected)
    assert table["global_optimum"].all()


def test_iron_upper_bounds_and_other_effects():
    table = iron().worst_case(
        0.05, 0.05, 0.05, effects=["indirect", "total", "indirect[wii_total]"]
    )
    assert_matches(table.loc["indirect", ["upper", "ci_upper"]], [0.204436, 0.395455])
    assert_matches(table["worst_estimate"][1:], [0.211314, 0.074284])
    assert table["global_optimum"].all()
    assert iron().worst_case(0.05, 0.05, 0.05, effects="indirect[anemic]")["global_optimum"].item()


@pytest.mark.parametrize(("n_confounders", "expected"), [(None, 2.052253), (1, 2.070320)])
def test_iron_joint_test(n_confounders, expected):
    table = iron().joint_worst_case(0.05, 0.05, 0.05, n_confounders=n_confounders)
    assert_matches(table["statistic"], [expected])


def test_iron_marginal_correlations():
    table = iron().worst_case_marginal(0.2, 0.2, 0.2)
    assert_matches(table["worst_estimate"], [0.102272, 0.086147])


@pytest.mark.parametrize(
    ("j", "k_a", "expected"),
    [
        ("male", None, [0.185199, 0.105284]),
        ("male", 1, [0.048610, 0.087543]),
        ("C(class_level)", None, [0.160664, 0.075659]),
    ],
)
def test_iron_benchmarks(j, k_a, expected):
    assert_matches(iron().benchmark(j, k_a=k_a)["worst_estimate"], expected)


def test_iron_breakdown():
    assert_matches(iron().benchmark_breakdown("male")["k_estimate"], [5.436987, 3.886382])


def test_iron_reference_strengths():
    assert_matches(iron().reference_r2().loc["male"], [0.023274, 0.043616, 0.113499])
    largest = iron().reference_r2(by="column").dropna().max()
    assert largest[["r2_y", "r2_m"]].round(3).tolist() == [0.113, 0.135]


def test_framing_estimates():
    assert framing().nobs == 265
    assert_matches(framing().params[:2], [0.218395, 0.199124])
    assert_matches(framing().bse[:2], [0.109722, 0.079478])


def test_jobs_error_correlation():
    assert_matches(jobs().params[:2], [-0.036789, -0.013733])
    table = jobs().error_correlation(effects="indirect")
    assert_matches(table["corr"][table["adjusted"].abs() < 1e-12], [-0.20998])
    assert_matches(jobs().error_correlation(-0.3).loc["indirect", "adjusted"], 0.00638)


def test_gratitude_from_a_covariance_matrix():
    # Unit errors, and the paths that give R²(m~a) 0.09, R²(y~m|a) 0.25 and R²(y~a|m) 0.05.
    into, out_of = np.sqrt(0.09 / 0.91), np.sqrt(0.25 / 0.75)
    direct = np.sqrt(0.05 / 0.95 / 0.91)
    loadings = np.array([[1, 0, 0], [into, 1, 0], [direct + into * out_of, out_of, 1]])
    labels = ["events", "gratitude", "happiness"]
    results = BaronKenny.from_covariance(
        pd.DataFrame(loadings @ loadings.T, labels, labels),
        364,
        outcome="happiness",
        exposure="events",
        mediators="gratitude",
    ).fit()
    assert_matches(results.reference_r2().max(axis=1), [0.05, 0.25, 0.09])
    assert results.robustness_value()["rv_estimate"].round(4).tolist() == [0.1573, 0.2689]
