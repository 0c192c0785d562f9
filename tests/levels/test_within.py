"""Effects within clusters, against a plain implementation, ``absorb`` and known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError
from tests.levels import plain
from tests.simulated import model
from tests.studies import r_data

# The samples are small, to be quick.
pytestmark = pytest.mark.filterwarnings("ignore:.*is skewed:bksens.InferenceWarning")
DATA = plain.diary(sizes=(1, 9))
# Some people are never exposed.
DATA.loc[DATA.g < 5, "a"] = 1.0
TWO = ["direct", "indirect[m]", "indirect[m2]", "slope_covariance"]
FORMULA, ROLES = "y ~ a + m + m2 + x + v", {"mediators": ["m", "m2"], "within": "g"}
RELIABILITIES = [None, {"m": 0.8, "x": 0.7, "y": 0.9}]


def expected(data, reliability=None):
    return plain.within(data, ["m", "m2"], ["x", "v"], reliability)


def test_the_reference_values():
    results = BaronKenny.from_formula(
        "langPOST ~ ses + langPRET + Q('IQ.verb')",
        r_data("mlmRev", "bdf"),
        exposure="ses",
        mediators="langPRET",
        within="schoolNR",
    ).fit(rng=0)
    table = results.summary_frame(effects=["direct", "indirect", "slope_covariance"])
    assert_allclose(table["estimate"], [0.100523, 0.068739, 0.001641], atol=1e-6)
    assert_allclose(table["rv_estimate"], [0.126296, 0.159474, 1], atol=1e-6)
    assert not results.cautions
    assert (results.nobs, results.n_groups, results.df_resid_inference) == (2287, 131, 130)


@pytest.mark.parametrize("reliability", RELIABILITIES)
def test_each_draw_is_a_fit_to_its_clusters(reliability):
    picks = np.random.default_rng(0).integers(60, size=(4, 60))
    tables, draws = zip(*(plain.resampled(DATA, each) for each in picks), strict=True)
    results = model(FORMULA, DATA, reliability=reliability, **ROLES).fit(resamples=draws)
    table = results.summary_frame(effects=TWO)
    assert_allclose(table["estimate"], expected(DATA, reliability), rtol=1e-8)
    refits = [expected(each, reliability) for each in tables]
    assert_allclose(table["std_err"], np.std(refits, axis=0, ddof=1), rtol=1e-7)


@pytest.mark.parametrize(("groups", "reliability"), [("g", None), ("school", RELIABILITIES[1])])
def test_the_jackknife_refits_without_each_group(groups, reliability):
    data = DATA[DATA.g < 32]
    results = model(FORMULA, data, reliability=reliability, **ROLES).fit("jackknife", groups=groups)
    changes = [expected(data[data[groups] != each], reliability) for each in data[groups].unique()]
    changes = np.array(changes) - expected(data, reliability)
    errors = np.sqrt((1 - 1 / len(changes)) * (changes**2).sum(axis=0))
    assert_allclose(results.summary_frame(effects=TWO)["std_err"], errors, rtol=1e-7)


def test_normal_draws_have_the_spread_of_the_jackknife():
    built = model(FORMULA, plain.diary(300), **ROLES)
    results = built.fit("jackknife", n_boot=10_000)
    wald, drawn = (results.conf_int(method=kind, effects=TWO) for kind in ("wald", "percentile"))
    assert_allclose(drawn[1] - drawn[0], wald[1] - wald[0], rtol=0.05)


def test_random_draws_of_larger_groups_match_the_jackknife():
    built = model(FORMULA, plain.diary(400), **ROLES)
    drawn, left_out = (built.fit(k, groups="school", rng=0) for k in ("bootstrap", "jackknife"))
    assert drawn.n_groups == 200
    assert_allclose(drawn.bse, left_out.bse, rtol=0.1)


def test_covarying_slopes_are_part_of_the_indirect_effect():
    built = model("y ~ a + m + m2 + x + v", plain.diary(3000, (3, 9)), **ROLES)
    table = built.fit("jackknife").summary_frame(0.001, effects=TWO)
    truth = [0.2, 0.25 + 0.084, 0.09, 0.7 * 0.4 * 0.3]
    assert ((table["ci_lower"] < truth) & (truth < table["ci_upper"])).all()
    assert table.loc["slope_covariance", "ci_lower"] > 0.04


@pytest.mark.parametrize(
    ("count", "size", "warns"), [(99, 20, True), (200, 4, True), (100, 9, False)]
)
def test_small_samples_are_warned_of(count, size, warns):
    results = model("y ~ a + m", plain.diary(count, (size, size)), within="g").fit("jackknife")
    assert any("covariance is skewed" in each for each in results.cautions) == warns


def test_the_summary_says_when_the_covariance_is_most_of_the_effect():
    data = plain.diary(200, (10, 20))
    for table, is_most in ((data, False), (data.assign(y=data.y - 0.5 * data.m), True)):
        paragraph = model("y ~ a + m + x", table, within="g").fit("jackknife").interpret()
        assert ("Most of the indirect effect is the covariance" in paragraph) == is_most


def test_the_bound_is_attained_by_a_confounder_with_common_slopes():
    """It is built to be uncorrelated, in each cluster, with all but the residuals."""
    data = plain.diary(sizes=(6, 9))
    basis = [np.column_stack([np.ones(len(r)), r.a]) for _, r in data.groupby("g")]

    def residuals(values):
        left = pd.Series(values, data.index, copy=True)
        for (_, rows), own in zip(data.groupby("g"), basis, strict=True):
            left[rows.index] -= own @ np.linalg.lstsq(own, left[rows.index], rcond=None)[0]
        return left

    noise = np.random.default_rng(0).normal(size=len(data))
    axes, triangle = np.linalg.qr(np.column_stack([*map(residuals, (data.m, data.y, noise))]))
    u = axes * np.sign(np.diag(triangle)) @ np.sqrt([0.2, 0.8 * 0.1, 0.8 * 0.9])
    without = model("y ~ a + m", data, within="g").fit("jackknife")
    adjusted = model("y ~ a + m + u", data.assign(u=u), within="g").fit("jackknife").paths()
    held = without.summary_frame(effects="slope_covariance")["estimate"].item()
    lower = without.worst_case(0, 0.2, 0.1, effects="indirect")["lower"].item()
    assert_allclose(lower, adjusted.a.item() * adjusted.b.item() + held, rtol=1e-8)


def test_the_covariance_follows_contrasts_and_standardizing():
    results = model(FORMULA, DATA, **ROLES).fit("jackknife")
    plainly = results.summary_frame(effects=TWO)["estimate"]
    moved = results.at(treated=1, control=-1).summary_frame(effects=TWO)["estimate"]
    assert_allclose(moved, 2 * plainly)
    standardized = results.standardized().summary_frame(effects=TWO)["estimate"]
    assert_allclose(standardized, plainly * DATA.a.std() / DATA.y.std())
    assert_allclose(results.params["total"], plainly[:3].sum())
    assert results.params.index.tolist() == ["direct", "indirect", "total"]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(-6, 6), min_size=3, max_size=3), st.integers(0, 100))
def test_units_cluster_levels_and_the_order_of_rows_change_nothing(powers, seed):
    (a, m, y), shift = 10.0 ** np.array(powers), 50 * np.sin(DATA.g + seed)
    moved = DATA.assign(a=a * (DATA.a + shift), y=y * (DATA.y + shift))
    moved = moved.assign(m=m * (DATA.m - shift), m2=m * DATA.m2)
    first, second = (
        model(FORMULA, each, **ROLES).fit(rng=0, n_boot=60).summary_frame(effects=TWO)
        for each in (DATA, moved.sample(frac=1, random_state=seed))
    )
    assert_allclose(second["estimate"] * a / y, first["estimate"], rtol=1e-6)
    assert_allclose(second[["t", "rv_ci"]], first[["t", "rv_ci"]], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["bootstrap", "cluster", "jackknife"])
def test_common_slopes_are_absorb_with_those_clusters(kind):
    options = {"weights": 1 + DATA.day % 2}
    ours = model("y ~ a * m + x", DATA, within="g", random_slopes=False, **options).fit(kind, rng=0)
    same = model("y ~ a * m + x", DATA, absorb="g", **options).fit(kind, groups="g", rng=0)
    pd.testing.assert_frame_equal(ours.summary_frame(), same.summary_frame())
    assert_allclose(ours.standardized().params, same.standardized().params)
    assert "slope_covariance" not in ours.effect_names


def test_with_common_slopes_a_reliability_is_that_of_the_deviations():
    def refit(data):
        columns = data[["a", "m", "y"]]
        cov = (columns - columns.groupby(data.g).transform("mean")).cov()
        cov.loc["m", "m"] *= 0.8
        return plain.effects(cov, "a", ["m"], [])

    data, picks = plain.diary(correlation=0), np.random.default_rng(0).integers(60, size=(4, 60))
    tables, draws = zip(*(plain.resampled(data, each) for each in picks), strict=True)
    built = model("y ~ a + m", data, within="g", random_slopes=False, reliability={"m": 0.8})
    results = built.fit(resamples=draws)
    assert_allclose(results.params[:2], refit(data))
    assert_allclose(results.bse[:2], np.std([*map(refit, tables)], axis=0, ddof=1))
    error = 0.2 * ((data.m - data.groupby("g").m.transform("mean")) ** 2).sum() / (len(data) - 60)
    paths = [each.paths().b.item() for each in (results, results.standardized())]
    assert_allclose(paths[1], paths[0] * np.sqrt((data.m.var(ddof=0) - error) / data.y.var(ddof=0)))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ a * m", {}, "the product 'a:m'"),
        ("y ~ a + I(a**2) + m", {}, "the columns 'a', 'I"),
        ("y ~ a + m + m2", {"mediators": ["m", "m2"], "serial": True}, "a chain"),
        ("y ~ m", {"mediators": "m ~ a"}, "no slope of 'y' on 'a'"),
        ("y ~ a + m", {"weights": 1 + DATA.day}, "weights cannot be combined"),
        ("y ~ a + m", {"absorb": "day"}, "absorb cannot be combined"),
        ("y ~ a + m", {"reliability": {"a": 0.9}}, "cannot correct the exposure 'a'"),
        ("y ~ a + m", {"subset": DATA.day < 2}, "three or more rows in which 'a' varies.* has 0"),
        ("y ~ a + m", {"subset": DATA.g < 11}, "Too few clusters"),
        ("y ~ a + m + I(v * 0 + sloped)", {}, r"sloped\)' has no variation left"),
    ],
)
def test_what_random_slopes_refuse_common_slopes_take(formula, options, words):
    data = DATA.assign(sloped=DATA.a * DATA.w)
    with pytest.raises(BksensError, match=f"{words}.*random_slopes=False"):
        model(formula, data, within="g", **options)
    assert model(formula, data, within="g", random_slopes=False, **options).nobs


@pytest.mark.parametrize("random_slopes", [True, False])
@pytest.mark.parametrize(("role", "name"), [("exposure", "arm"), ("mediators", "climate")])
def test_a_variable_of_the_clusters_points_to_between(role, name, random_slopes):
    formula = "y ~ arm + m" if role == "exposure" else "y ~ a + climate"
    with pytest.raises(BksensError, match=f"'{name}' does not vary within.*between='g'"):
        model(formula, DATA, within="g", random_slopes=random_slopes, **{role: name})
