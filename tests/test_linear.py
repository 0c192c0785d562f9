"""One regression, against least squares and against PySensemakr."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bksens import BksensError, LinearOVB, partial_r
from tests import oracle
from tests.report.drawn import artist
from tests.report.models import trial

DARFUR = (
    "peacefactor ~ directlyharmed + age + farmer_dar + herder_dar + pastvoted + hhsize_darfur"
    " + female + village"
)


def study(n_outcomes, n_exposures):
    data = oracle.random_data(1, 5)
    outcomes, exposures = ["y", "m4", "m5"][:n_outcomes], ["a", "m1", "m2"][:n_exposures]
    formula = f"{' + '.join(outcomes)} ~ {' + '.join(exposures)} + c1 + c2"
    results = LinearOVB.from_formula(formula, data, exposure=exposures).fit(n_boot=200, rng=0)
    return results, data[outcomes], data[exposures], data[["c1", "c2"]]


def least_squares(y, a, *controls):
    exog = np.column_stack([a, *controls, np.ones(len(y))])
    return np.concatenate(
        [sm.OLS(y[name].to_numpy(), exog).fit().params[: a.shape[1]] for name in y]
    )


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 1), (2, 3), (3, 2)])
def test_stated_confounders(shape, q):
    (results, y, a, c), rng = study(*shape), np.random.default_rng(0)
    np.testing.assert_allclose(results.params, least_squares(y, a, c))
    r_y, r_a = (rng.uniform(-0.3, 0.3, (size, q)) for size in shape)
    cov_u = np.eye(q) + 0.4 + np.diag(np.arange(q))
    u = oracle.construct((a, y), (r_a, r_y), c, cov_u)
    table = results.sensitivity(r_a=r_a, r_y=r_y, cov_u=cov_u)
    np.testing.assert_allclose(table["adjusted"], least_squares(y, a, c, u), atol=1e-9)
    np.testing.assert_allclose(partial_r(a, u, c), r_a, atol=1e-10)
    np.testing.assert_allclose(partial_r(y, u, np.hstack([c, a])), r_y, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2), (3, 2)])
def test_the_bound_is_attained_and_never_beaten(shape):
    (results, y, a, c), rng = study(*shape), np.random.default_rng(0)
    v, w = (rng.standard_normal(size) for size in shape)
    contrast = {"rank one": (v, w), "any": rng.standard_normal(shape)}
    table = results.worst_case(0.1, 0.2, contrast=contrast)
    assert table["global_optimum"].all()

    r_y, r_a = (
        oracle.random_measures(rng, 400, n, 2, rho)
        for n, rho in zip(shape, (0.2, 0.1), strict=True)
    )
    stated = results.sensitivity(r_a=r_a, r_y=r_y, cov_u=np.eye(2), contrast=contrast)
    oracle.assert_within(stated, table)

    # The worst confounder lies along the residuals of the two blends that the contrast weighs.
    left, right = oracle.residuals(y, c, a), oracle.residuals(a, c)
    on_y = oracle.r_measure(y, left @ v, c, a) * np.sqrt(0.2)
    on_a = oracle.r_measure(a, right @ np.linalg.solve(right.T @ right, w), c) * np.sqrt(0.1)
    u = oracle.construct((a, y), (on_a, on_y), c, [[1.0]])
    attained = least_squares(y, a, c, u) @ np.outer(v, w).ravel()
    assert attained == pytest.approx(table.loc["rank one", "lower"], abs=1e-9)


def test_at_the_robustness_values():
    results = study(2, 2)[0]
    row = results.robustness_value(contrast={"y ~ m1": 1, "m4 ~ a": -0.1}).iloc[0]
    rho = [row["rv_estimate"], row["rv_ci"]]
    at = results.worst_case(rho, rho, contrast={"y ~ m1": 1, "m4 ~ a": -0.1})
    assert at["worst_estimate"].iloc[0] == pytest.approx(0, abs=1e-10)
    assert abs(at["worst_t"].iloc[1]) == pytest.approx(1.959964)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:sensemakr.sensitivity_statistics")
def test_darfur_agrees_with_pysensemakr():
    import sensemakr

    data = sensemakr.load_darfur()
    results = LinearOVB.from_formula(DARFUR, data, exposure="directlyharmed").fit("nonrobust")
    peer = {"model": smf.ols(DARFUR, data).fit()}
    value = results.robustness_value()["rv_estimate"].item()
    assert [results.params.item(), value] == pytest.approx([0.09732, 0.13878], abs=1e-5)
    assert results.bse.item() == pytest.approx(peer["model"].bse["directlyharmed"])
    for q in (1, 0.4):
        expected = sensemakr.robustness_value(**peer, covariates="directlyharmed", q=q).item()
        assert results.robustness_value(q=q)["rv_estimate"].item() == pytest.approx(expected)
    expected = sensemakr.adjusted_estimate(0.05, 0.2, **peer, treatment="directlyharmed")
    assert results.worst_case(0.05, 0.2)["worst_estimate"].item() == pytest.approx(expected)
    row = results.benchmark("female", 2).iloc[0]
    bound = sensemakr.ovb_partial_r2_bound(r2dxj_x=row["r2_a"], r2yxj_dx=row["r2_y"], kd=2)
    rhos = bound[["r2dz_x", "r2yz_dx"]].iloc[0].tolist()
    assert row[["rho_a", "rho_y"]].tolist() == pytest.approx(rhos)
    expected = sensemakr.adjusted_estimate(*rhos, **peer, treatment="directlyharmed")
    assert row["worst_estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(1, 1), (2, 2)])
def test_a_benchmark_is_the_worst_that_a_real_confounder_can_do(shape):
    (results, y, a, c), rng = study(*shape), np.random.default_rng(0)
    row = results.benchmark("c1", contrast=results.params.index[0]).iloc[0]
    assert not {"k_m", "r2_m", "rho_m"} & set(row.index)
    limits = [oracle.r_measure(c[["c1"]], a, c["c2"]), oracle.r_measure(c[["c1"]], y, c["c2"], a)]
    limits = [np.linalg.norm(each) for each in limits]
    np.testing.assert_allclose(row[["r2_a", "r2_y"]].to_numpy(float), np.square(limits))
    # Columns that no covariate explains, scaled until they are as strong as c1 is.
    own = [oracle.whiten(oracle.residuals(a, c)), oracle.whiten(oracle.residuals(y, c, a))]
    noise = oracle.whiten(oracle.residuals(rng.standard_normal((len(y), 1)), c, a, y))[:, 0]

    def column(weights):
        return np.hstack(own) @ weights + noise

    def room(weights):
        u = column(weights)[:, None]
        found = [oracle.r_measure(u, a, c["c2"]), oracle.r_measure(u, y, c["c2"], a)]
        return [
            1 - (np.linalg.norm(r) / limit) ** 2 for r, limit in zip(found, limits, strict=True)
        ]

    sign, constraint = np.sign(row["observed"]), {"type": "ineq", "fun": room}
    runs = [
        minimize(
            lambda w: sign * least_squares(y.iloc[:, :1], a, c, column(w))[0],
            start,
            constraints=constraint,
            tol=1e-10,
        )
        for start in 0.05 * rng.standard_normal((2, sum(shape)))
    ]
    assert sign * min(run.fun for run in runs) == pytest.approx(row["worst_estimate"], rel=1e-5)
    k = results.benchmark_breakdown("c1", q=0.1, contrast=row.name)["k_estimate"].item()
    reached = results.benchmark("c1", k, contrast=row.name)["worst_estimate"].item()
    assert reached == pytest.approx(0.9 * row["observed"])


def test_bad_input():
    results, y, _, c = study(2, 2)
    with pytest.raises(BksensError, match="Did you mean 'y ~ a'"):
        results.worst_case(0.1, 0.1, contrast="y~a")
    with pytest.raises(BksensError, match="2 outcome.*2 exposure"):
        results.worst_case(0.1, 0.1, contrast=[1, 2, 3])
    with pytest.raises(BksensError, match="r_a is impossible"):
        results.sensitivity(r_a=[0.8, 0.8], r_y=[0, 0])
    with pytest.raises(BksensError, match="x: the column 'c1'"):
        partial_r(y, c, c["c1"] * 2)


@cache
def from_statsmodels():
    fitted = smf.ols("y ~ a + x + site", trial()).fit()
    return fitted, LinearOVB.from_model(fitted, exposure="a", labels={"a": "<a> & $b$"}).fit()


def test_a_statsmodels_regression_keeps_its_estimate_and_its_errors():
    fitted, results = from_statsmodels()
    assert_allclose([results.params["a"], results.bse["a"]], [fitted.params["a"], fitted.bse["a"]])
    clustered = fitted.model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(400) // 8})
    results = LinearOVB.from_model(clustered, exposure="a").fit()
    assert_allclose(results.bse["a"], clustered.bse["a"], rtol=1e-6)
    with pytest.raises(BksensError, match="model takes statsmodels' OLS"):
        LinearOVB.from_model(fitted.params, exposure="a")


def test_the_extreme_case_needs_the_exposures_own_partial_r2():
    fitted, results = from_statsmodels()
    share = fitted.tvalues["a"] ** 2 / (fitted.tvalues["a"] ** 2 + fitted.df_resid)
    row = results.robustness_value(rho_y=1).iloc[0]
    assert_allclose(row["rv_estimate"], share, rtol=1e-8)
    assert 0 < row["rv_ci"] < share and row["global_optimum"]
    bias = fitted.bse["a"] * np.sqrt(fitted.df_resid * 0.1 / 0.9)
    assert_allclose(results.worst_case(0.1, 1)["worst_estimate"], fitted.params["a"] - bias)
    assert f"would need {share:.0%} of the exposure's" in results.interpret()
    for rho_a, rho_y in ((1, 0.5), (0.5, 1.01)):
        with pytest.raises(BksensError, match="has the value"):
            results.worst_case(rho_a, rho_y)


def test_one_regression_has_a_contour_plot_and_a_report(tmp_path):
    _, results = from_statsmodels()
    ax = results.plot_contour(j="x")
    across, up = np.vstack(artist(ax, "zero").allsegs[0])[::7].T
    assert_allclose(results.worst_case(across, up)["worst_estimate"], 0, atol=1e-3)
    assert "<a> & $b$" in ax.get_xlabel()
    page = results.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<figure>") == 3 and "Linear regression of y" in page
    assert "Cinelli and Hazlett" in page and "<a>" not in page
