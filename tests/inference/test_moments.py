"""The means, variances and factors of the replicates, against plain weighted sums."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, BksensError, DataWarning
from bksens.effects.system import System
from bksens.inference import draws as gram
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")

NOBS, COLUMNS = 60, ["c3", "a", "m1", "y"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = oracle.random_data(0, 1, NOBS)
    frame["w"], frame["site"] = rng.uniform(0.5, 2, NOBS), np.arange(NOBS) % 3
    frame[COLUMNS] += 2 * rng.standard_normal((3, 4))[frame["site"]] + 5
    return frame


def model(data, formula="y ~ a + m1 + c1 + c2", mediators="m1 ~ a + c1 + c2 + c3", **options):
    """By default the outcome's regression leaves out c3, which is then a column of the System."""
    return BaronKenny.from_formula(formula, data, exposure="a", mediators=mediators, **options)


def fit_of(model, *cov_type, **options):
    return model.fit(*cov_type, **options)._view.fit


def plain(data, weights, absorb=None):
    """The means, the variances and the factor given the shared covariates, end to end."""
    values, weights = data[COLUMNS].to_numpy(), np.asarray(weights) / np.sum(weights)
    means = weights @ values
    levels = np.ones(NOBS) if absorb is None else np.eye(3)[data[absorb]]
    controls, roots = np.column_stack([levels, data[["c1", "c2"]]]), np.sqrt(weights)[:, None]
    left = values - controls @ np.linalg.lstsq(roots * controls, roots * values, rcond=None)[0]
    factor = np.linalg.cholesky((roots * left).T @ (roots * left))
    return np.r_[means, weights @ (values - means) ** 2, factor.ravel()]


def flat(moments):
    return np.hstack([moments.means, moments.variances, moments.factors.reshape(-1, 16)])


def covariance(moments):
    deviations = moments.replication.summarise(flat(moments).T)[:, 1:]
    return deviations @ deviations.T


def assert_close(found, expected, share):
    """Covariances agree to this share of the product of the standard deviations."""
    spreads = np.sqrt(np.diag(expected)) + 1e-9
    np.testing.assert_allclose((found - expected) / np.outer(spreads, spreads), 0, atol=share)


@pytest.mark.parametrize("wide", [100, 0])
@pytest.mark.parametrize("absorb", [None, "site"])
def test_bootstrap_draws(data, monkeypatch, absorb, wide):
    monkeypatch.setattr(gram, "_WIDE", wide)
    draws = np.random.default_rng(1).integers(0, NOBS, (5, NOBS))
    built = model(data, weights=data["w"], absorb=absorb and data[absorb])
    found = flat(fit_of(built, resamples=draws).moments)
    counts = [np.ones(NOBS), *(np.bincount(each, minlength=NOBS) for each in draws)]
    expected = np.array([plain(data, data["w"] * each, absorb) for each in counts])
    np.testing.assert_allclose(found[0], expected[0], atol=1e-10)
    # The draws do not absorb the levels again, so there only the marginals are exact.
    exact = slice(None) if absorb is None else slice(8)
    np.testing.assert_allclose(found[:, exact], expected[:, exact], atol=1e-9)


@pytest.mark.parametrize("absorb", [None, "site"])
@pytest.mark.parametrize("n_groups", [NOBS, 20, 6])
def test_the_sandwich_is_the_infinitesimal_jackknife(data, absorb, n_groups):
    groups = np.arange(NOBS) % n_groups
    built = model(data, weights=data["w"], absorb=absorb and data[absorb])
    fit = fit_of(built, "cluster", groups=groups)
    steps = 1e-5 * np.eye(n_groups)[:, groups]
    slopes = np.array(
        [
            plain(data, data["w"] * (1 + step), absorb)
            - plain(data, data["w"] * (1 - step), absorb)
            for step in steps
        ]
    )
    expected = fit.replicates.tables[0].covariance.correction * slopes.T @ slopes / 4e-10
    assert_close(covariance(fit.moments), expected, 1e-6)
    assert_close(covariance(fit.without_rows().moments), expected, 1e-6)


@pytest.mark.parametrize("absorb", [None, "site"])
def test_leaving_out_each_row(data, absorb):
    fit = fit_of(model(data, weights=data["w"], absorb=absorb and data[absorb]), "HC3")
    expected = [plain(data, data["w"] * (np.arange(NOBS) != i), absorb) for i in range(-1, NOBS)]
    np.testing.assert_allclose(flat(fit.moments), expected, atol=1e-8)


def test_normal_theory_agrees_with_the_sandwich_of_normal_data():
    data = oracle.random_data(0, 1, 40_000)
    data["y"] = data["a"] + data["m1"] + data["c1"] + np.random.default_rng(5).normal(size=40_000)
    normal, sandwich = (fit_of(model(data), kind, n_boot=20_000) for kind in ("nonrobust", "HC0"))
    expected = covariance(normal.moments)
    assert_close(covariance(sandwich.moments), expected, 0.06)
    assert_close(covariance(sandwich.moments.draws()), covariance(sandwich.moments), 0.04)
    assert_close(covariance(normal.moments.draws()), expected, 0.04)
    assert_close(covariance(next(normal.moments.with_loadings([(0, 1)]))[0]), expected, 0.04)


def test_a_covariance_matrix_has_variances_and_no_means(data):
    roles = {"outcome": "y", "exposure": "a", "mediators": "m1", "covariates": ["c1"]}
    moments = BaronKenny.from_covariance(data.cov(), NOBS, **roles).fit()._view.fit.moments
    assert moments.means is None
    np.testing.assert_allclose(moments.variances[0], data[["a", "m1", "y"]].var())


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster", "nonrobust"])
def test_each_outcome_regression_has_its_own_small_sample_factor(data, cov_type):
    options = {"cov_kwds": {"groups": np.arange(NOBS) // 2}} if cov_type == "cluster" else {}
    fit = fit_of(model(data), cov_type, **options)
    for moments, regressors, more in (
        (fit.as_written.moments, [1, 2], ""),
        (fit.moments, [1, 2, 0], "+ c3"),
    ):
        cov = moments.factors @ moments.factors.swapaxes(1, 2)
        slopes = np.linalg.solve(cov[:, regressors][:, :, regressors], cov[:, regressors, 3:])
        found = np.linalg.norm(moments.replication.summarise(slopes[:, 0, 0])[1:])
        peer = smf.ols("y ~ a + m1 + c1 + c2" + more, data).fit(cov_type=cov_type, **options)
        assert found == pytest.approx(peer.bse["a"], rel=1e-7)


def test_a_covariate_of_the_system_need_not_vary_in_a_draw(data):
    fit = fit_of(model(data.assign(c3=1.0 * (np.arange(NOBS) == 0))), n_boot=50, rng=0)
    assert not fit.replicates.dropped
    assert (fit.moments.variances[:, 0] < 1e-9).any()


def test_a_collinear_covariate_leaves_the_system_unless_that_changes_a_regression(data):
    with pytest.warns(DataWarning, match="Dropped the covariate column"):
        checked = model(data.assign(c3=data["c1"]))._checked
    assert checked.system == System.parallel(1, 1, 1)
    assert checked.system_columns.tolist() == [1, 2, 3]
    assert "'c3'" in checked.warnings[-1]

    with pytest.raises(
        BksensError, match="'c[23]' is collinear with 'c[23]', which the regression"
    ):
        model(data.assign(c3=2 * data["c2"]), mediators="m1 ~ a + c1 + c3")


def test_an_exposure_that_is_no_column_has_its_variance_too(data):
    draws = np.random.default_rng(1).integers(0, NOBS, (5, NOBS))
    built = model(data, "y ~ bs(a, 4) + m1 + c1", "m1")
    variances = fit_of(built, resamples=draws).moments.variances
    expected = data["a"].to_numpy()[[np.arange(NOBS), *draws]].var(axis=1)
    np.testing.assert_allclose(variances[:, -1], expected)

    moments = fit_of(built, "HC0").moments
    error = np.linalg.norm(moments.replication.summarise(moments.variances[:, -1])[1:])
    assert error == pytest.approx(((data["a"] - data["a"].mean()) ** 2).std(ddof=0) / NOBS**0.5)
