"""What the text and the tables show, and what they must not seem to say."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError
from tests.report.drawn import artists, note
from tests.report.models import fit, model, trial
from tests.report.read import numbers, prose, table_under
from tests.studies import r_data

VALUES = ["estimate", "rv_ci", "rv_estimate"]


@cache
def data():
    rng = np.random.default_rng(0)
    a, w, z, x, *noise = rng.normal(size=(8, 400))
    m1, m2 = a * (0.5 + w) + noise[0], a * (0.5 - w) + noise[1]
    m = a * (0.4 + 0.2 * w + 0.4 * w * z) + noise[2]
    y = m1 + m2 + 0.5 * m + 0.3 * x + noise[3]
    return pd.DataFrame({"a": a, "w": w, "z": z, "x": x, "m1": m1, "m2": m2, "m": m, "y": y})


def test_indices_that_cancel_are_each_shown_with_their_conditional_effects():
    results = model("y ~ a + m1 + m2", ["m1 ~ a * w", "m2 ~ a * w"], data=data()).fit("HC1")
    shown, each = results.summary(), ["indirect[m1]", "indirect[m2]"]
    b = smf.ols("y ~ a + m1 + m2", data()).fit().params
    indices = [b[m] * smf.ols(f"{m} ~ a * w", data()).fit().params["a:w"] for m in ("m1", "m2")]
    assert abs(sum(indices)) < 0.15 and min(map(abs, indices)) > 0.8
    printed = numbers(table_under(shown, "Effects"))[:, [0, -2, -1]]
    assert_allclose(printed[-2:, 0], indices, atol=5e-4)
    assert_allclose(printed[1:3], results.summary_frame(effects=each)[VALUES], atol=5e-4)
    changes = results.moderation("w").summary_frame(effects=each)
    assert_allclose(printed[-2:], changes[VALUES], atol=5e-4)
    conditional = numbers(table_under(shown, "Conditional"))[3:, [0, -2, -1]]
    assert_allclose(conditional, results.conditional_effects("w", effects=each)[VALUES], atol=5e-4)
    for text in (prose(shown), results.interpret()):
        assert re.search(rf"{indices[0]:.3f} \S+ to \S+ through m1 and {indices[1]:.3f}", text)


@pytest.mark.parametrize("shift", [0, 1e5])
def test_a_three_way_product_has_its_own_index_and_two_two_way_ones_have_none(shift):
    rows = data().assign(w=data()["w"] + shift)
    results = model("y ~ a + m", "m ~ a * w * z", data=rows).fit("HC1")
    slope = smf.ols("m ~ a * w * z", data()).fit().params["a:w:z"]
    index = slope * smf.ols("y ~ a + m", data()).fit().params["m"]
    (table,) = results.table().blocks
    assert table.rows[-1][0] == "Index of moderated moderated mediation"
    assert_allclose(numbers(table)[-1, 0], index, atol=5e-4)
    assert len(table_under(results.summary(), "Conditional").rows) == 9
    ax = results.plot_paths()
    assert f"× w × z = {slope:.3f}" in artists(ax, "a")[0].get_text().replace("\n", " ")
    assert "w × z" in [each.get_text() for each in artists(ax, "moderator")]
    apart = model("y ~ a + m", "m ~ a * w + a * z", data=rows).fit("HC1")
    assert "moderated moderated" not in prose(apart.table())
    assert "× w × z" not in artists(apart.plot_paths(), "a")[0].get_text()


def test_moderators_of_two_paths_have_a_joint_index():
    results = model("y ~ a + m * z", "m ~ a * w", data=data()).fit("HC1")
    first = smf.ols("m ~ a * w", data()).fit().params["a:w"]
    second = smf.ols("y ~ a + m * z", data()).fit().params["m:z"]
    assert_allclose(numbers(results.table().blocks[0])[-1, 0], first * second, atol=5e-4)


def test_no_arm_is_dropped_without_a_word():
    rows = trial().assign(period=np.resize([f"t{i}" for i in range(9)], 400))
    results = model("y ~ period + m", exposure="period", control="t0", data=rows).fit("HC1")
    answer = results.summary().blocks[0].text
    for text in (answer, results.interpret()):
        assert all(f"t{i}" in text for i in range(1, 9))
        assert "further effects, for" in text


def test_too_many_paths_are_counted():
    rows = trial().assign(**{f"k{i}": np.random.default_rng(i).normal(size=400) for i in range(9)})
    names = [f"k{i}" for i in range(9)]
    shown = model(f"y ~ a + {' + '.join(names)}", names, data=rows).fit("HC1").summary()
    assert "The 9 paths are too many to assess one by one. Name some in effects." in prose(shown)


def test_a_null_effect_has_no_robustness_value_in_text_or_tables():
    results = model("y ~ z + m + x", exposure="z").fit("HC1")
    row = results.summary_frame().loc["indirect"]
    assert row["p_value"] > 0.1 and row["rv_estimate"] > 0.3
    for text in (prose(results.summary()), prose(results.table()), results.interpret()):
        assert "already covers 0" in text
        assert not re.search(rf"{row.rv_estimate:.3f}|{row.rv_estimate:.0%}", text)
    with pytest.raises(BksensError, match="is not a covariate"):
        results.summary(j="nothing", effects="indirect")


def test_a_borderline_robustness_value_has_a_range_that_holds_other_seeds():
    built = BaronKenny.from_formula(
        "reaction ~ cond + pmi + age",
        r_data("psych", "Tal.Or"),
        exposure="cond",
        mediators="pmi",
        randomized=True,
    )
    fits = [built.fit(interval="percentile", n_boot=5000, rng=seed) for seed in range(10)]
    frames = [each.summary_frame(effects="indirect") for each in fits]
    values = [each["rv_ci"].item() for each in frames]
    assert min(values) == 0 and max(values) > 0.15
    # A seed that is over three standard errors from the rest takes its own side for settled.
    assert sum(each.attrs["unsettled"] == ["indirect"] for each in frames) >= 9
    for results in (fits[0], fits[np.argmax(values)]):
        low, high = results.table("indirect").blocks[0].rows[0][-2].split("–")
        assert float(low) == 0 and max(values) <= float(high) < 0.25
        assert f"could be 0 to {float(high):.0%} for the indirect effect" in results.interpret()
    assert "the seed decides" in note(fits[0].plot_robustness(benchmarks=False))
    assert built.fit("HC1").summary_frame().attrs["unsettled"] == []
    assert "seed" not in prose(fits[0].table("indirect", alpha=0.2))


def test_a_bootstrap_error_unsettles_the_wald_intervals_that_other_seeds_flip():
    built = model("y ~ a * m")
    fits = [built.fit(n_boot=200, rng=seed) for seed in range(20)]
    alpha = float(np.median([each.pvalues["direct"] for each in fits]))
    flagged = [each.summary_frame(alpha, effects="direct").attrs["unsettled"] for each in fits]
    assert flagged.count(["direct"]) >= 19
    assert fits[0].summary_frame(alpha, effects="indirect").attrs["unsettled"] == []


@pytest.mark.parametrize(("n_boot", "shown"), [(500, "<0.004"), (1000, "<0.002"), (5000, "<0.001")])
def test_a_p_value_at_its_floor_is_no_exact_one(n_boot, shown):
    results = model("y ~ a + m").fit(interval="percentile", n_boot=n_boot, rng=0)
    assert (results.effect_draws("indirect") > 0).all(axis=None)
    (table,) = results.table("indirect").blocks
    assert table.rows[0][table.header.index("p")] == shown


def test_only_proven_bounds_say_that_no_confounders_can_do_more():
    proven, searched = (
        prose(fit("chain", "").summary(effects=e)) for e in ("indirect", "path[m -> m2]")
    )
    assert "no number of them can" in proven and "search" not in proven
    assert "no number of them can" not in searched and "found by a search" in searched


def test_a_caption_does_not_doubt_what_the_relaxation_proves():
    states = r_data("causaldata", "castle")
    states = states[states.groupby("sid")["post"].transform("sum").isin([0, 4])]
    formula = "l_homicide ~ post + l_police + unemployrt + poverty"
    built = model(
        formula, "l_police", "post", states.query("year != 2006"), False, absorb=["sid", "year"]
    )
    results = built.fit("cluster", groups="sid")
    ax = results.plot_contour(effect="total", max_rho_m=0.45, max_rho_y=0.45)
    steps = np.linspace(0, 0.45, 13)
    across, up = map(np.ravel, np.meshgrid(steps, steps))
    flags = [
        results.worst_case(across, across, up, effects="total", solver=solver)["global_optimum"]
        for solver in ("multipliers", "auto")
    ]
    assert not flags[0].all() and flags[1].all()
    assert "proven" not in note(ax)


def test_a_two_valued_moderator_is_averaged_over_and_a_product_is_no_letter():
    rows = trial().assign(sex=np.arange(400) % 3 // 2)
    results = model("y ~ a * sex + m", data=rows).fit("HC1")
    assert "with sex averaged over its levels" in results.interpret()
    assert "its mean" not in prose(results.summary())
    assert "x x w" not in prose(model("y ~ x * w + m", exposure="x").fit("HC1").summary())


@pytest.mark.parametrize("formula", ["y ~ z + m", "m2 ~ y + a + w"])
def test_a_proportion_that_is_no_share_of_a_clear_total_is_left_out(formula):
    exposure, mediator = ("z", "m") if "z" in formula else ("a", "y")
    rows = trial().assign(m2=trial()["m2"] - trial()["a"])
    assert "proportion" not in model(formula, mediator, exposure, rows).fit("HC1").interpret()


def test_the_contour_plot_has_both_borders_and_room_outside_them():
    rows = trial().assign(x=trial()["x"] + trial()["m"] / 2)
    results = model("y ~ a + m + x", data=rows).fit("HC1")
    for effect, alpha in (("indirect", 0.05), ("direct", 0.05), ("direct", 0.015)):
        ax = results.plot_contour(effect=effect, alpha=alpha)
        values = results.robustness_value(effects=effect, alpha=alpha).iloc[0]
        assert 0 < values["rv_ci"] < values["rv_estimate"] < ax.get_xlim()[1]
        places = np.dstack(np.meshgrid(*[np.linspace(0.02, 0.98, 12)] * 2)).reshape(-1, 2)
        across, up = (ax.transAxes + ax.transData.inverted()).transform(places).T
        limits = results.worst_case(0, across, up, effects=effect, alpha=alpha)["ci_lower"]
        assert 0.1 < (limits <= 0).mean() < 0.8


def test_an_effect_that_randomization_protects_gives_way_to_one_at_risk():
    text = model("y ~ a + m").fit("HC1").interpret(effects=["total", "a[m]", "indirect"])
    assert "could bring the interval to 0 for the total effect or the effect of a on m." in text
    assert "For the indirect effect, the weak link is" in text
