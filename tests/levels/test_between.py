"""Effects between clusters, against a plain implementation and fits to the clusters' own table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, DataWarning, InferenceWarning
from tests.benchmarks.coverage_levels import Layout, sample
from tests.levels import plain
from tests.simulated import model
from tests.studies import r_data

# The samples are small, to be quick.
pytestmark = pytest.mark.filterwarnings("ignore:.*is skewed:bksens.InferenceWarning")
DATA = plain.diary(80, (1, 12))
FORMULA, ROLES = "y ~ a + m + m2 + x + v", {"mediators": ["m", "m2"], "between": "g"}
EFFECTS = ["direct", "indirect[m]", "indirect[m2]"]


def expected(data):
    """``v`` has no variance between the clusters."""
    return plain.between(data, ["m", "m2"], ["x", "v"], ["v"])


@pytest.mark.parametrize(
    ("least", "values"),
    [(0, [0.065412, 0.334203, 0.091634, 0.452596]), (12, [0.025337, 0.171109, 0.03505, 0.379638])],
)
def test_the_reference_values(least, values):
    data = r_data("mlmRev", "bdf")
    if least:
        data = (
            data.groupby("schoolNR").filter(lambda s: len(s) >= least).groupby("schoolNR").head(12)
        )
    table = (
        BaronKenny(data.langPOST, data.ses, data.langPRET, between=data.schoolNR)
        .fit(rng=0)
        .summary_frame(effects=["direct", "indirect"])
    )
    assert_allclose([*table["estimate"], *table["rv_estimate"]], values, atol=1e-6)


def test_each_draw_is_a_fit_to_its_clusters():
    picks = np.random.default_rng(0).integers(80, size=(4, 80))
    tables, draws = zip(*(plain.resampled(DATA, each) for each in picks), strict=True)
    results = model(FORMULA, DATA, **ROLES).fit(resamples=draws)
    table = results.summary_frame(effects=EFFECTS)
    assert_allclose(table["estimate"], expected(DATA), rtol=1e-8)
    assert_allclose(table["std_err"], np.std([*map(expected, tables)], axis=0, ddof=1), rtol=1e-7)
    assert "As observed v (means" in " ".join(results.summary().as_text().split())

    def standardized(data):
        variances = np.diag(plain.latent(data, ["v", "a", "y"], ["v"]))
        return expected(data)[0] * np.sqrt(variances[1] / variances[2])

    shown = results.standardized()
    assert_allclose(shown.params["direct"], standardized(DATA))
    assert_allclose(shown.bse["direct"], np.std([*map(standardized, tables)], ddof=1))


def test_the_jackknife_refits_without_each_group():
    results = model(FORMULA, DATA, **ROLES).fit("jackknife", groups="school")
    changes = np.array([expected(DATA[DATA.school != each]) for each in range(40)]) - expected(DATA)
    errors = np.sqrt(39 / 40 * (changes**2).sum(axis=0))
    assert_allclose(results.summary_frame(effects=EFFECTS)["std_err"], errors, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a * m + x", {}),
        ("y ~ (a + m) * w + x", {}),
        ("y ~ site + m + x", {"exposure": "site", "control": "p"}),
        ("y ~ bs(a, df=4) + m + x", {}),
        ("y ~ a + m + m2 + x", {"mediators": ["m", "m2"], "serial": True}),
        ("y ~ arm + m + x", {"exposure": "arm", "reliability": {"m": 0.9, "x": 0.9}}),
    ],
)
@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
@pytest.mark.filterwarnings("ignore:In effect only.*'bs")
def test_variables_of_the_clusters_give_the_fit_to_their_own_table(formula, options, kind):
    table = plain.diary(150).groupby("g", as_index=False).mean()
    table["site"] = np.resize(list("pqr"), 150)
    repeated = table.loc[table.index.repeat(1 + table.g % 4)]
    if "bs(" in formula:  # The knots are quantiles of the rows.
        formula = formula.replace("df=4", "knots=[0]")
    ours = model(formula, repeated, between="g", **options).fit(kind, rng=0, n_boot=400)
    same = model(formula, table, **options).fit(kind, groups="g", rng=0, n_boot=400)
    for view in (lambda each: each, lambda each: each.standardized()):
        assert_allclose(view(ours).params, view(same).params, rtol=1e-7)
        assert_allclose(view(ours).bse, view(same).bse, rtol=1e-6)
    if kind == "bootstrap" and formula.endswith("arm + m + x"):
        assert_allclose(ours.conf_int(method="bca"), same.conf_int(method="bca"), rtol=1e-6)
        pd.testing.assert_frame_equal(ours.benchmark("x", 0.2), same.benchmark("x", 0.2))


@pytest.mark.parametrize("effect", ["direct", "indirect", "indirect[m]"])
def test_the_worst_confounder_attains_the_bound(effect):
    results = model(FORMULA, DATA, **ROLES).fit("jackknife")
    u = results.worst_confounder(0.1, 0.15, 0.2, effect=effect, rng=0)
    assert (u.groupby(DATA.g).std().fillna(0) < 1e-9).all(axis=None)
    refit = plain.between(DATA.join(u), ["m", "m2"], ["x", "v", *u], ["v"])
    attained = {"direct": refit[0], "indirect": refit[1:].sum(), "indirect[m]": refit[1]}[effect]
    assert_allclose(attained, results.worst_case(0.1, 0.15, 0.2, effects=effect).worst_estimate)


def test_a_benchmark_has_the_partial_r2_of_the_latent_means():
    cov = plain.latent(DATA, ["x", "a", "m", "y"]).to_numpy()
    inverses = (np.linalg.inv(cov[:k, :k]) for k in (2, 3, 4))
    squares = [each[0, -1] ** 2 / (each[0, 0] * each[-1, -1]) for each in inverses]
    results = model("y ~ a + m + x", DATA, between="g").fit(rng=0)
    assert_allclose(results.reference_r2().loc["x"], squares)


def test_a_covariate_with_constant_means_is_taken_as_observed():
    data = plain.diary(80, (6, 6)).assign(m=lambda d: d.m + d.day, y=lambda d: d.y - d.day)
    with pytest.warns(DataWarning, match="'day'.*still count in the noise"):
        results = model("y ~ a + m + day", data, between="g").fit("jackknife")
    cov = plain.latent(data, ["day", "a", "m", "y"], ["day"])
    assert_allclose(results.params[:2], plain.effects(cov, "a", ["m"], []))


@pytest.mark.parametrize(
    ("covariates", "as_observed"),
    [("x + I(2 * x)", []), ("x + mean", ["x"]), ("mean + x", ["x"])],
)
def test_the_order_of_collinear_covariates_changes_nothing(covariates, as_observed):
    data = DATA.assign(mean=DATA.groupby("g").x.transform("mean"))
    with pytest.warns(DataWarning, match="Dropped"):
        results = model(f"y ~ a + m + {covariates}", data, between="g").fit("jackknife")
    assert_allclose(results.params[:2], plain.between(data, as_observed=as_observed))


def test_the_coding_of_a_factor_changes_nothing():
    data = DATA.assign(f=np.where(DATA.arm == 1, "p", np.where(DATA.v > 0, "q", "r")))
    first, second = (
        model(f"y ~ a + m + C(f, Treatment('{level}'))", data, between="g").fit("jackknife")
        for level in "pq"
    )
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame())


def test_the_means_of_teams_do_not_mediate_where_their_members_do():
    rng, team = np.random.default_rng(0), np.arange(2000) // 10
    own = rng.normal(size=2000)
    data = pd.DataFrame({"team": team, "a": team % 2})
    data["m"] = 0.8 * data.a + 0.6 * rng.normal(size=200)[team] + own
    data["y"] = 0.5 * own + 0.5 * rng.normal(size=200)[team] + rng.normal(size=2000)
    results = model("y ~ a + m", data, between="team").fit(rng=0)
    lower, upper = results.conf_int().loc["indirect"]
    assert lower < 0 < upper < 0.1
    with pytest.warns(InferenceWarning, match="between='team'") as caught:
        blend = model("y ~ a + m", data).fit(groups="team", rng=0)
    for each in (results, blend):
        assert f" {each.params['indirect']:.2g}" in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ arm * m", {"exposure": "arm"}, "'m' varies within the clusters of 'g', and is in a"),
        ("y ~ arm * x + m", {"exposure": "arm"}, "'x' varies within.*its cluster means"),
        ("y ~ a + I(a**2) + m", {}, "'a' varies within.*a function of the exposure"),
        ("y ~ np.exp(a / 9) + m", {}, "name one term as the exposure"),
        ("y ~ a + m", {"reliability": {"m": 0.8}}, "already free of the rows' errors"),
        ("y ~ centred + m", {"exposure": "centred"}, "same mean in every cluster.*within='g'"),
        ("y ~ a + flat", {"mediators": "flat"}, "'flat' has no variance between.*correlation -0"),
        ("twin ~ a + m", {}, "'a', 'm' explain more than all the variance of 'twin'"),
        ("y ~ a + m", {"subset": DATA.g < 4}, "Too few clusters: between='g' has 4"),
        ("y ~ a + m + bs(x, df=9)", {"subset": DATA.g < 9}, "Too few clusters"),
        ("y ~ a + m", {"weights": 1 + DATA.day}, "each cluster counts once"),
    ],
)
def test_what_is_refused(formula, options, words):
    centred = DATA.v - DATA.groupby("g").v.transform("mean")
    data = DATA.assign(centred=centred, flat=centred + 0.01 * DATA.w)
    data["twin"] = DATA.groupby("g").m.transform("mean") + 0.01 * DATA.w
    with pytest.raises(BksensError, match=words):
        model(formula, data, between="g", **options)


def test_impossible_replicates_are_left_out_of_a_bootstrap_and_end_a_jackknife():
    noise = DATA.v - DATA.groupby("g").v.transform("mean")
    built = model("y ~ arm + m", DATA.assign(m=noise + 0.55 * DATA.w), exposure="arm", between="g")
    with pytest.warns(InferenceWarning, match="left out, because the latent means had an imposs"):
        assert built.fit(rng=0).n_boot_dropped > 100
    with pytest.raises(BksensError, match="cannot be left out in turn.*bootstrap"):
        built.fit("jackknife")


@pytest.mark.parametrize(
    ("count", "interval", "warns"),
    [(60, "wald", True), (60, "percentile", False), (2000, "wald", False)],
)
def test_wald_limits_of_a_skewed_product_are_warned_of(count, interval, warns):
    data = sample(Layout("between", count, (10, 30), 0.0), np.random.default_rng(0))
    results = model("y ~ a + m + x", data, between="cluster").fit("jackknife", interval=interval)
    assert any("estimate is skewed" in each for each in results.cautions) == warns


def test_few_treated_clusters_are_pointed_out():
    with pytest.warns(
        InferenceWarning, match="of the 80 clusters in 'g' carry the variation of 'a'"
    ):
        model("y ~ a + m", DATA.assign(a=1 * (DATA.g < 3)), between="g").fit("jackknife")
