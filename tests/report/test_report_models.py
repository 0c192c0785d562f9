"""The paragraph, and what the words and the tables say of each model and view."""

import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bksens import DataWarning, datasets
from tests.report import models
from tests.report.cases import HOSTILE, NAMES, case
from tests.report.models import model, trial
from tests.report.read import numbers, prose, table_under

LIMITS = ["estimate", "ci_lower", "ci_upper"]
MAIN = ["indirect", "direct", "total"]


def fit(name):
    """Without a covariate, since a benchmark takes most of a summary's time."""
    return models.fit(name, "")


@cache
def paragraph(name):
    return (case(name) if name in NAMES else fit(name)).interpret()


@cache
def summary(name):
    return fit(name).summary()


def stated(row, kind=""):
    return f"{row['estimate']:.3f} ({kind}{row['ci_lower']:.3f} to {row['ci_upper']:.3f}"


@pytest.mark.parametrize("name", ["iron", "negative", "bare", "clusters", "covariance"])
def test_the_paragraph_is_short_and_passes_no_verdict(name):
    assert len(paragraph(name).split()) < 200
    assert not re.search(r"\b(robust|nan|inf|None)\b", paragraph(name))


def test_the_paragraph_has_the_paths_the_effects_their_sensitivity_and_the_assumptions():
    results, text = case("negative"), paragraph("negative")
    frame, paths = results.summary_frame(), results.paths().iloc[0]
    multiple = results.benchmark_breakdown("age")["k_ci"]
    pairs = results.robustness_by_pair().loc["indirect"]
    weakest = pairs.loc["mediator-outcome"]
    share, lower, upper = results.proportion_mediated().iloc[0]
    assert weakest["rv_ci"] == pairs["rv_ci"].min()
    phrases = [
        f"300 observations, overtime was positively associated with stress (a = {paths.a:.3f})",
        f"stress (b = {paths.b:.3f}) was negatively associated with wellbeing",
        "adjusting for age and income",
        f"the indirect effect was {stated(frame.loc['indirect'], '95% Wald CI ')}",
        "500 bootstrap draws",
        f"direct effect {stated(frame.loc['direct'])}",
        f"total effect {stated(frame.loc['total'])}",
        f"proportion mediated was {share:.0%} ({lower:.0%} to {upper:.0%})",
        "the weakest link is mediator-outcome",
        f"explained {weakest['rv_ci']:.0%} of the remaining variance of both stress and wellbeing",
        f"(a partial correlation of {weakest['rv_ci'] ** 0.5:.2f})",
        f"{weakest['rv_estimate']:.0%} the estimate (Zhang and Ding, 2022)",
        f"exposure-mediator link would take {pairs['rv_ci']['exposure-mediator']:.0%}",
        f"{multiple['indirect']:.1f} times as strong as age",
        "A causal reading assumes",
    ]
    assert not re.search("effect o[fn]", text)
    places = [text.index(phrase) for phrase in phrases]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("name", "present", "absent"),
    [
        ("iron", "already covers 0 for the indirect effect", "could bring"),
        ("iron", "a randomized exposure", "of the exposure"),
        ("iron", "treatment (Physician versus Placebo)", "one-unit"),
        ("bare", "Per unit of a, the indirect", "times as strong"),
        ("clusters", "in 50 clusters", "randomized"),
        ("covariance", "classical", "bootstrap"),
        ("hostile", HOSTILE["mediators"][0], "&amp;"),
        ("percentile", "(95% percentile CI", "Wald"),
        ("interaction", "natural indirect effect", "no exposure-mediator interaction"),
        ("at", "with w at 4, a", "its mean"),
        ("index", "per unit of w (95% Wald CI", "through m was"),
        ("between", "as w goes from 2 to 4", "w at"),
        ("completed", "with w at its mean (2.981)", "completed"),
        ("one arm", "arm (High versus Low)", "Placebo"),
        ("chain", "from exposure to m to m2 to outcome", "cause one another"),
        ("contrast", "dose (2 versus 0.5)", "one-unit"),
        ("standardized", "a one-SD increase in dose", "one-unit"),
    ],
)
def test_the_paragraph_fits_the_case(name, present, absent):
    assert present in paragraph(name)
    assert absent not in paragraph(name)


@pytest.mark.filterwarnings("ignore::bksens.DataWarning")
def test_the_paragraph_counts_the_rows_left_out():
    data = trial().assign(m=lambda table: table["m"].mask(table.index < 7))
    text = model("y ~ a + m", data=data).fit("HC1").interpret()
    assert "393 observations (after leaving out 7 with missing values)" in text


@pytest.mark.parametrize("interval", ["wald", "percentile"])
def test_intervals_that_disagree_about_zero_are_pointed_out(interval):
    results = model("y ~ a * m").fit(n_boot=100, rng=0, interval=interval)
    other = {"wald": "percentile", "percentile": "wald"}[interval]
    assert "kind of interval" not in prose(results.table("indirect"))

    def covers(alpha, method):
        return results.conf_int(alpha, method).loc["direct", 0] <= 0

    alpha = next(
        a / 200 for a in range(2, 99) if covers(a / 200, interval) != covers(a / 200, other)
    )
    lower, upper = results.conf_int(alpha, other).loc["direct"]
    verb = "covers" if lower <= 0 else "excludes"
    text = prose(results.table("direct", alpha=alpha, digits=5)).lower()
    assert f"{other} ci {verb} 0 for the natural direct effect ({lower:.5f} to {upper:.5f})" in text


@pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
def test_a_moderated_model_shows_its_index_its_conditional_effects_and_its_completion():
    results, shown = fit("model 7"), summary("model 7")
    index = results.moderation("w").summary_frame(effects="indirect").iloc[0]
    completed = results.complete().summary_frame(effects=MAIN)
    assert f"changes by {stated(index)}), the index of moderated mediation" in prose(shown)
    row = numbers(table_under(shown, "Effects"))[-1]
    assert_allclose(row[[0, 6, 7]], index[["estimate", "rv_ci", "rv_estimate"]], atol=5e-4)
    conditional = numbers(table_under(shown, "Conditional"))[:, [0, 3, 4, 5, 6]]
    expected = results.conditional_effects("w")[[*LIMITS, "rv_ci", "rv_estimate"]]
    assert_allclose(conditional, expected, atol=5e-4)
    both = numbers(table_under(shown, "The model as written"))[:3]
    assert_allclose(both[:, 0], results.params[MAIN], atol=5e-4)
    assert_allclose(both[:, 3:], completed[LIMITS], atol=5e-4)
    assert "adds w and a * w to the regression of y" in prose(shown)
    assert abs(both[0, 0] - both[0, 3]) < results.bse["indirect"]
    assert "over a standard error" not in prose(shown)
    assert "adds w and a-by-w" in paragraph("model 7")
    assert f"indirect effect {completed['estimate']['indirect']:.3f}" in paragraph("model 7")


def test_a_completed_model_that_agrees_gets_a_line_and_no_table():
    results = model("m2 ~ a + m", "m ~ a * w").fit("HC1")
    assert_allclose(results.params, results.complete().params, atol=results.bse.min() / 2)
    assert "As written" not in prose(results.summary())
    assert "after adding w and a * w" in prose(results.summary())
    assert "much the same estimates" in results.interpret()


def test_a_value_far_outside_the_data_is_warned_of_once_and_stays_in_the_summary():
    with pytest.warns(DataWarning, match="far outside"):
        far = model("y ~ a * w + m").fit("HC1").at({"w": 100})
    assert prose(far.summary()).count("far outside") == 1


def test_a_change_that_is_zero_by_construction_is_not_shown():
    (table,) = fit("model 7").moderation("w").table().blocks
    assert [row[0] for row in table.rows] == ["Index of moderated mediation"]


def test_a_wald_interval_that_fails_long_before_the_percentile_one_gives_its_own_multiple():
    formula, data = (
        "gradesq34 ~ treatment + anemic + wii_total + male",
        datasets.load_chong(full=True),
    )
    built = model(formula, ["anemic", "wii_total"], "treatment", data, control="Placebo")
    results = built.fit("HC1", n_boot=200).at(treated="Physician")
    wald, percentile = (
        results.benchmark_breakdown("male", effects="indirect", strength=strength)["k_ci"].item()
        for strength in ("fixed", "estimated")
    )
    assert wald < 1 < percentile
    text = results.interpret()
    assert f"{wald:.2f} times as strong as male" in text
    assert f"({percentile:.1f} times, by percentile limits)" in text


def test_an_effect_that_the_model_rules_out_has_no_interval_and_no_test():
    results = model("y ~ m", "m ~ a").fit("HC1")
    assert "the direct effect 0 (by the model's form)" in results.interpret()
    assert "over a standard error from the model as written" in prose(results.summary())
    assert np.isnan(numbers(results.table("direct").blocks[0])[0, 4])


def test_the_first_effect_asked_for_leads():
    gap = {"gap": {"High: indirect": 1, "Low: indirect": -1}}
    (table,) = fit("arms").table([gap, "Low: direct", "High: direct"]).blocks
    headings = [row[0] for row in table.rows[::2]]
    assert headings == ["Between arms", "Low versus Placebo", "High versus Placebo"]


def test_a_moderator_of_the_direct_effect_alone_has_no_index():
    (table,) = fit("model 5").table().blocks
    assert [row[0] for row in table.rows[-2:]] == ["Change per unit of w", "Direct"]


def test_each_level_of_a_moderator_is_set_against_the_first():
    results, (table,) = fit("levels"), fit("levels").table().blocks
    assert ["Change as site goes from P to R"] in table.rows
    expected = results.moderation("site", ["P", "R"]).params[MAIN[:2]]
    assert_allclose(numbers(table)[-2:, 0], expected, atol=5e-4)


def test_each_arm_has_its_own_rows_and_sentences():
    results, shown = fit("arms"), summary("arms")
    table, arms = table_under(shown, "Effects"), ("High", "Low")
    assert [row[0] for row in table.rows[::4]] == [f"{arm} versus Placebo" for arm in arms]
    expected = results.params[[f"{arm}: {effect}" for arm in arms for effect in MAIN]]
    assert_allclose(numbers(table)[:, 0], expected, atol=5e-4)
    assert (
        f"Low versus Placebo, the indirect effect is {results.params['Low: indirect']:.3f}"
        in prose(shown)
    )


def test_a_chain_shows_each_path():
    table = table_under(summary("chain"), "Paths")
    assert [row[0] for row in table.rows] == ["m alone", "m2 alone", "m → m2"]
    columns = ["a", "a_std_err", "d", "d_std_err", "b", "b_std_err", "indirect"]
    assert_allclose(numbers(table)[:, :7], fit("chain").paths()[columns], atol=5e-4)


def test_a_searched_bound_is_marked_unproven():
    shown = fit("chain").table(["indirect", "path[m -> m2]"])
    proven, searched = shown.blocks[0].rows
    # A path's estimate has a closed form, and its interval takes a search.
    assert ["≤" in cell for cell in (*proven[-2:], *searched[-2:])] == [False, False, True, False]
    assert "unproven" in prose(shown)


def test_an_interaction_shows_the_four_parts_and_where_the_mediator_is_held():
    parts = ["controlled_direct", "reference_interaction", "mediated_interaction", "pure_indirect"]
    printed = numbers(table_under(summary("held"), "The four parts"))[:, [0, 4, 5]]
    assert_allclose(printed[:, 1:], fit("held").conf_int(effects=parts), atol=5e-4)
    assert "holds m at 2." in prose(summary("held"))
    assert f"m at its mean ({trial()['m'].mean():.4f})" in prose(fit("interaction").table(parts[0]))


def test_stated_values_are_named_as_values_of_the_variable_inside_a_transform():
    data = trial().assign(p=np.exp(trial()["dose"]))
    results = model("y ~ np.log(p) + m", exposure="np.log(p)", data=data).fit("HC1")
    assert "Per unit of np.log(p), the" in results.interpret()
    assert "p (2 versus 1) had a" in results.at(treated=2, control=1).interpret()


def test_an_exposure_with_two_values_is_said_to_be_per_unit_between_them():
    results = model("y ~ a * m", data=trial().assign(a=2 * trial()["a"] - 1)).fit("HC1")
    half = results.at(treated=1, control=-1).params["indirect"] / 2
    assert (
        f"For a (1 versus -1, per unit), the natural indirect effect was {half:.3f}"
        in results.interpret()
    )


def test_a_curved_effect_says_where_its_unit_starts():
    assert f"in dose (from {trial()['dose'].mean():.4g})" in prose(fit("curve").table("indirect"))


def test_a_logit_model_leads_with_odds_ratios():
    results, shown = fit("logit"), summary("logit")
    expected = np.exp(results.summary_frame(effects=MAIN)[LIMITS])
    assert_allclose(numbers(table_under(shown, "Effects"))[:, :3], expected, atol=5e-4)
    assert_allclose(numbers(results.table().blocks[0])[:, :3], expected, atol=5e-4)
    for text in (prose(shown), paragraph("logit")):
        assert f"an odds ratio of {expected.iloc[0, 0]:.3f}" in text
        assert "and the log odds of ill (a partial" in text and "latent" not in text
        assert f"{trial()['ill'].sum()} events" in text
    for other in (fit("probit"), results.standardized()):
        assert "dds ratio" not in prose(other.table("indirect"))


def test_a_two_level_outcome_says_which_level_counts():
    data = trial().assign(job=np.where(trial()["ill"], "lost", "kept"))
    assert (
        "associated with job (lost versus kept)"
        in model("job ~ a + m", data=data).fit("HC1").interpret()
    )


def test_effects_are_shown_with_and_without_the_correction_for_reliability():
    printed = numbers(table_under(summary("reliability"), "With and without"))
    plain = model("y ~ a + m").fit(n_boot=100, rng=0)
    assert_allclose(printed[:, 0], fit("reliability").params[MAIN], atol=5e-4)
    assert_allclose(printed[:, 3:], plain.summary_frame(effects=MAIN)[LIMITS], atol=5e-4)
    assert f"(0.8 for m); uncorrected, the indirect effect was {plain.params['indirect']:.3f}" in (
        paragraph("reliability")
    )


def test_imputed_data_show_their_number_and_the_missing_information():
    table = table_under(summary("imputed"), "Effects")
    printed = numbers(table)[:, table.header.index("FMI") - 1]
    assert_allclose(printed, fit("imputed").summary_frame(effects=MAIN)["fmi"], atol=5e-3)
    assert "pooled over 8 imputations" in paragraph("imputed")
    assert "missing at random" in paragraph("imputed")


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"cov_type": "HC3"}, "with heteroskedasticity-consistent (HC3) standard errors"),
        ({"cov_type": "jackknife", "groups": "school"}, "50 clusters, with cluster jackknife"),
        ({"cov_type": "cluster", "groups": ["school", "year"]}, "50 and 40 clusters, with two-way"),
        ({"cov_type": "HC1", "interval": "percentile"}, "95% Monte Carlo CI"),
    ],
)
@pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
def test_the_table_names_its_standard_errors_and_its_interval(options, phrase):
    data = trial().assign(year=np.arange(400) % 40)
    assert phrase in prose(model("y ~ a + m", data=data).fit(**options).table("indirect"))


def test_labels_replace_every_name_that_a_person_reads():
    names = {
        "y": "out_y",
        "a": "exp_a",
        "m": "med_m",
        "w": "mod_w",
        "site": "cov_s",
    }
    labels = {name: f"The {name[:3]}!" for name in names.values()}
    data, mediator = trial().rename(columns=names), "med_m ~ exp_a * mod_w + C(cov_s)"
    built = model("out_y ~ exp_a + med_m + C(cov_s)", mediator, "exp_a", data, labels=labels)
    results = built.fit(n_boot=100, rng=0)
    text = prose(results.summary(effects="indirect")) + prose(results.table())
    assert [name for name in labels if name in text or labels[name] not in text] == []


@pytest.mark.parametrize("name", ["percentile", "index", "arms"])
def test_other_tables_of_regressions_accept_the_results(name):
    from statsmodels.iolib.summary2 import summary_col

    results = fit(name)
    maketables = pytest.importorskip("maketables")
    others = str(summary_col([results], float_format="%.3f")), maketables.ETable([results]).df
    for text in map(str, others):
        assert all(f"{value:.3f}" in text for value in results.params)


def test_etable_shows_arms_clusters_and_fixed_effects():
    maketables = pytest.importorskip("maketables")
    data = trial().assign(school=lambda rows: np.arange(len(rows)) % 40)
    data["arm"] = np.resize(["none", "drug", "talk"], len(data))
    built = model("y ~ arm + m", "m", "arm", data, control="none", absorb="school")
    results = built.fit("cluster", groups="school")
    table = maketables.ETable([results, results.standardized()]).df.droplevel(0).iloc[:, 0]
    assert table["direct (drug)"].startswith(f"{results.params['drug: direct']:.3f}")
    assert not any("×" in label for label in table.index)
    assert table[["school", "Clusters", "S.E. type"]].tolist() == ["x", "40", "cluster, by school"]
