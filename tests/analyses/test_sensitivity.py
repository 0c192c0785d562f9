"""Stated confounders against least squares with the confounder's column added."""

import numpy as np
import pytest

from bksens import BksensError
from tests import oracle
from tests.studies import iron, jobs


def fitted(seed, p):
    data = oracle.random_data(seed, p)
    return data, oracle.model_of(data).fit(n_boot=200, rng=seed)


def assert_adjusts_like_least_squares(data, results, u, **stated):
    table = results.sensitivity(effects=oracle.every_effect(data), **stated)
    expected = oracle.least_squares(data, u)[table.index]
    np.testing.assert_allclose(table["adjusted"], expected, rtol=0, atol=1e-9)
    implied = table[["rho_a", "rho_m", "rho_y"]].iloc[0]
    np.testing.assert_allclose(implied, oracle.strengths(data, u), atol=1e-9)


@pytest.mark.parametrize("p", range(1, 11))
def test_one_confounder(p):
    (data, results), rng = fitted(p, p), np.random.default_rng(p)
    r_a, r_y = rng.uniform(-0.9, 0.9, 2)
    r_m = rng.uniform(-0.9, 0.9, p) / np.sqrt(p)
    u = oracle.confounder(data, r_a, r_m, r_y)
    stated = {"r_a": r_a, "r_m": r_m if p > 1 else r_m[0], "r_y": r_y}
    assert_adjusts_like_least_squares(data, results, u, **stated)


@pytest.mark.parametrize("name", ["r_m", "corr_m"])
@pytest.mark.parametrize(("p", "q"), [(1, 2), (2, 1), (2, 2), (3, 4), (6, 3)])
def test_several_confounders(p, q, name):
    (data, results), rng = fitted(p + q, p), np.random.default_rng(p)
    root = np.eye(q) + 0.2 * rng.standard_normal((q, q))
    r_a, r_m, r_y = (rng.uniform(-0.4, 0.4, (rows, q)) / np.sqrt(rows) for rows in (1, p, 1))
    u = oracle.confounder(data, r_a, r_m, r_y, root @ root.T)
    if name == "corr_m":
        given = data[["a", *oracle.covariates(data)]]
        left = oracle.residuals(np.column_stack([data[oracle.mediators(data)], u]), given)
        r_m = np.corrcoef(left.T)[:p, p:]
    stated = {"r_a": r_a[0], name: r_m, "r_y": r_y[0], "cov_u": root @ root.T}
    assert_adjusts_like_least_squares(data, results, u, **stated)


def test_plain_correlations_by_name_or_position():
    data, results = fitted(0, 3)
    u = oracle.confounder(data, 0.2, [0.3, -0.1, 0.2], -0.4, plain=True)
    for corr_m in ([0.3, -0.1, 0.2], {"m3": 0.2, "m1": 0.3, "m2": -0.1}):
        assert_adjusts_like_least_squares(data, results, u, r_a=0.2, corr_m=corr_m, r_y=-0.4)


def test_standard_error_is_the_spread_over_draws_at_the_same_correlations():
    data = oracle.random_data(1, 2)
    draws = np.random.default_rng(0).integers(0, len(data), (25, len(data)))
    effects, stated = oracle.every_effect(data), {"r_a": 0.3, "r_m": [0.2, -0.4], "r_y": 0.5}
    table = oracle.model_of(data).fit(resamples=draws).sensitivity(effects=effects, **stated)
    samples = (data.iloc[rows].reset_index(drop=True) for rows in draws)
    refits = [oracle.least_squares(s, oracle.confounder(s, **stated))[table.index] for s in samples]
    np.testing.assert_allclose(table["std_err"], np.std(refits, axis=0, ddof=1), rtol=1e-8)


def test_lists_pair_up_or_make_a_grid():
    stated = {"corr_m": [[0.1, 0.2], {"anemic": 0.3, "wii_total": 0.0}], "r_y": [0.1, 0.5]}
    paired, crossed = iron().sensitivity(**stated), iron().sensitivity(**stated, grid=True)
    assert paired.index.names == ["effect", "setting"]
    assert paired.loc["direct", "corr_m[anemic]"].tolist() == [0.1, 0.3]
    assert crossed.loc["direct", "r_y"].tolist() == [0.1, 0.5, 0.1, 0.5]
    alone = iron().sensitivity(corr_m=[0.3, 0.0], r_y=0.1)
    assert alone.index.name == "effect"
    np.testing.assert_allclose(crossed.xs(2, level="setting")["adjusted"], alone["adjusted"])


def test_with_one_mediator_a_flat_list_is_several_settings():
    assert len(jobs().sensitivity(r_m=[0.1, 0.2, 0.3], r_y=0.1).loc["direct"]) == 3


@pytest.mark.parametrize("randomized", [True, False])
def test_the_ladder_takes_the_least_favourable_signs(randomized):
    data = oracle.random_data(3, 2)
    results = oracle.model_of(data, randomized=randomized).fit("HC1")
    for effect, rungs in results.sensitivity().groupby("effect"):
        bounds = rungs[["rho_a", "rho_m", "rho_y"]].to_numpy().T
        worst = results.worst_case(*bounds, n_confounders=1, effects=effect)
        np.testing.assert_allclose(rungs["adjusted"], worst["worst_estimate"], atol=1e-12)
        last = rungs.iloc[-1]
        assert last["rho_a"] == pytest.approx(0 if randomized else 0.5)
        u = oracle.confounder(data, last["r_a"], last[["r_m[0]", "r_m[1]"]].tolist(), last["r_y"])
        assert oracle.least_squares(data, u)[effect] == pytest.approx(last["adjusted"], abs=1e-9)


def test_error_correlation_is_that_of_the_structural_errors():
    data, results = fitted(2, 1)
    u = oracle.confounder(data, 0.0, [0.6], -0.5)
    true, controls = oracle.least_squares(data, u), data[["a", *oracle.covariates(data)]]
    errors = oracle.residuals(
        np.column_stack([data["m1"], data["y"] - true["b[m1]"] * data["m1"]]), controls
    )
    table = results.error_correlation(np.corrcoef(errors.T)[0, 1])
    np.testing.assert_allclose(table["adjusted"], true[table.index], atol=1e-9)


def test_an_effect_through_one_mediator_states_its_assumption():
    table = iron().sensitivity(r_m=[0.1, 0.1], r_y=0.1, effects=["direct", "indirect[anemic]"])
    assert table["assumes_parallel_mediators"].tolist() == [False, True]
    assert "do not cause one another" in table.attrs["note"]


TWO = {"r_a": [0.1, 0.1], "r_m": [[0.1, 0.1], [0.1, 0.1]], "r_y": [0.1, 0.1], "cov_u": np.eye(2)}


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"r_m": [0.8, 0.8], "r_y": 0.1}, "r_m is impossible.*1.28"),
        ({"corr_m": [0.9, 0.9], "r_y": 0.1}, "corr_m is impossible"),
        ({"r_m": [0.1, 0.1], "r_y": 1}, "r_y has the value 1"),
        ({"r_m": [0.1, np.nan], "r_y": 0.1}, "r_m has the value nan"),
        ({"r_m": [0.1, 0.1]}, "r_y is needed"),
        ({"r_m": 0.1, "r_y": 0.1}, "one value for each of the 2: 'anemic', 'wii_total'"),
        ({"r_m": [0.1, 0.1], "corr_m": [0.1, 0.1], "r_y": 0.1}, "exactly one of"),
        ({"corr_m": {"anemik": 0.1}, "r_y": 0.1}, "Did you mean 'anemic'"),
        ({"corr_m": {"anemic": 0.1}, "r_y": 0.1}, "no value for 'wii_total'"),
        ({"r_m": {"anemic": 0.1, "wii_total": 0.1}, "r_y": 0.1}, "Use corr_m"),
        ({"r_m": [[0.1, 0.1]] * 2, "r_y": [0.1] * 3}, "differ in length"),
        (TWO | {"r_a": [0.8, 0.8]}, "r_a is impossible"),
        (TWO | {"r_m": [[0.6, 0.6], [0.6, 0.6]]}, "r_m is impossible"),
        (TWO | {"r_y": [0.8, 0.8]}, "r_y is impossible"),
        (TWO | {"cov_u": [[1, 2], [2, 1]]}, "cov_u is impossible"),
        (TWO | {"cov_u": [[1, 0.2], [0.1, 1]]}, "cov_u is not symmetric"),
        (TWO | {"r_y": 0.1}, r"r_y has shape \(\)"),
    ],
)
def test_a_bad_statement_says_which_part_is_wrong(stated, message):
    with pytest.raises(BksensError, match=message):
        iron().sensitivity(**stated)


def test_error_correlation_needs_one_mediator():
    with pytest.raises(BksensError, match="one mediator"):
        iron().error_correlation()
