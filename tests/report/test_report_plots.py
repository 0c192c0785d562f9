"""The numbers that the plots draw are those of the analyses."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, InferenceWarning, UnboundedWarning
from tests.report import models
from tests.report.cases import case, fitted
from tests.report.drawn import artist, artists, legend, note, plain

PARALLEL = "mediators do not cause one another"


def vertices(contours, number=0):
    return np.vstack(contours.allsegs[number])[::6]


@pytest.mark.parametrize(
    ("name", "options", "rho_a"),
    [
        ("iron", {"effects": "direct"}, 0),
        ("iron", {"effects": "indirect", "rho_a": 0.1, "n_confounders": 1}, 0.1),
        ("negative", {"effects": "indirect", "alpha": 0.2}, None),
        ("bare", {"effects": "total", "randomized": False}, None),
    ],
)
def test_robustness_draws_the_worst_case_and_marks_the_robustness_values(name, options, rho_a):
    results, effect = case(name), options["effects"]
    ax = results.plot_robustness(benchmarks=False, **options)
    shared = {k: v for k, v in options.items() if k not in ("rho_a", "randomized")}
    x = artist(ax, f"{effect}:worst_estimate").get_xdata()[::8]
    table = results.worst_case(x if rho_a is None else rho_a, x, x, **shared)
    values = results.robustness_value(**options).iloc[0]
    near = "ci_upper" if values["observed"] < 0 else "ci_lower"
    for part, column, value in (
        ("worst_estimate",) * 2 + ("rv_estimate",),
        ("limit", near, "rv_ci"),
    ):
        assert_allclose(artist(ax, f"{effect}:{part}").get_ydata()[::8], table[column], atol=1e-7)
        assert artist(ax, f"{effect}:{part}:zero").get_xdata() == [values[value]]
    assert f"{values['rv_estimate']:.3f}" in map(plain, artists(ax, "crossing"))
    # The side away from 0 gets no room.
    assert max(np.sign(values["observed"]) * np.array(ax.get_ylim())) < 1.3 * abs(
        values["observed"]
    )


def test_robustness_says_what_needs_no_confounding_and_what_none_can_do():
    assert legend(case("iron").plot_robustness(effects="total", benchmarks=False)) == [
        "Worst estimate",
        "Lower limit of the 95% Wald CI",
        "The estimate never reaches 0; the interval covers 0 from the start",
    ]


def test_robustness_marks_the_strongest_covariate_on_the_curve():
    results = case("negative")
    ax, row = results.plot_robustness(), results.benchmark("age", effects="indirect").iloc[0]
    x, y = artist(ax, "indirect:age").get_data()
    common = results.robustness_value(null=row["worst_estimate"], effects="indirect")
    assert_allclose(x, common["rv_estimate"].item(), rtol=0.01)
    assert_allclose(y, row[["worst_estimate", "ci_upper"]].to_numpy(float))
    assert_allclose(y[0], np.interp(x[0], *artist(ax, "indirect:worst_estimate").get_data()))
    assert legend(results.plot_robustness(j="age", max_rho=0.01))[-1].endswith(
        f"off the axis, and its worst estimate is −{-y[0]:.3f})"
    )


def test_curves_and_contours_follow_a_percentile_fit():
    results = models.fit("percentile")
    curves, contours = results.plot_robustness(), results.plot_contour(benchmarks=False)
    x, y = artist(curves, "indirect:limit").get_data()
    assert_allclose(y[::8], results.worst_case(0, x[::8], x[::8], effects="indirect")["ci_lower"])
    x, y = vertices(artist(contours, "limit")).T
    assert_allclose(results.worst_case(0, x, y, effects="indirect")["ci_lower"], 0, atol=2e-3)
    assert "Lower limit of the 95% percentile CI" in legend(curves)
    assert "The 95% percentile CI can cover 0" in legend(contours)
    assert "not proven" not in note(contours)


@pytest.mark.parametrize(
    ("name", "rho_a", "expected"), [("iron", None, 0), ("negative", None, "x"), ("bare", 0.2, 0.2)]
)
def test_contours_are_levels_of_the_worst_estimate(name, rho_a, expected):
    results = case(name)
    ax = results.plot_contour(
        effect="direct", benchmarks=False, rho_a=rho_a, max_rho_m=0.5, max_rho_y=0.6
    )
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 0.5), (0, 0.6))
    thin = artist(ax, "levels")
    for line, level in ((artist(ax, "zero"), 0), (thin, thin.levels[0])):
        x, y = vertices(line).T
        table = results.worst_case(x if expected == "x" else expected, x, y, effects="direct")
        assert_allclose(table["worst_estimate"], level, atol=5e-4)
    for label in (text for text in ax.texts if text.get_gid() == "level"):
        x, y = label.get_position()
        table = results.worst_case(x if expected == "x" else expected, x, y, effects="direct")
        written = float(label.get_text().replace("−", "-"))
        assert table["worst_estimate"].item() == pytest.approx(written, abs=2e-3)


@pytest.mark.parametrize("statistic", ["estimate", "t"])
def test_the_shading_starts_where_the_interval_reaches_zero(statistic):
    results = case("clusters")
    ax = results.plot_contour(effect="direct", statistic=statistic, alpha=0.1, benchmarks=False)
    x, y = vertices(artist(ax, "limit")).T
    assert_allclose(
        results.worst_case(x, x, y, effects="direct", alpha=0.1)["ci_lower"], 0, atol=1e-4
    )
    value = results.robustness_value(effects="direct", alpha=0.1)["rv_ci"].item()
    (shaded,) = artist(ax, "fails").get_paths()
    assert [shaded.contains_point((share * value,) * 2) for share in (0.99, 1.01)] == [False, True]
    if statistic == "t":
        assert "t falls short of 1.68" in legend(ax)[2]  # 49 degrees of freedom, and not 1.64.
        thin = artist(ax, "levels")
        x, y = vertices(thin, -1).T
        table = results.worst_case(x, x, y, effects="direct")
        assert_allclose(table["worst_t"], thin.levels[-1], atol=5e-3)


def test_a_negative_effect_fails_at_its_upper_limit():
    results = case("negative")
    x, y = vertices(artist(results.plot_contour(benchmarks=False), "limit")).T
    assert_allclose(results.worst_case(x, x, y, effects="indirect")["ci_upper"], 0, atol=5e-4)


def test_a_benchmark_is_hollow_where_its_own_interval_covers_zero():
    results = case("negative")
    k = results.benchmark_breakdown("age", effects="indirect")["k_ci"].item()
    ax = results.plot_contour(j="age", k=[0.9 * k, 1.1 * k])
    assert [
        tuple(face) == (1, 1, 1, 1) for face in artist(ax, "benchmark:age").get_facecolors()
    ] == [False, True]
    assert legend(ax)[-1].startswith("Hollow")


def test_a_searched_contour_is_near_the_search_and_says_that_it_is_unproven():
    results, effect = models.fit("chain"), "path[m -> m2]"
    ax = results.plot_contour(effect=effect, benchmarks=False)
    x, y = np.vstack(artist(ax, "zero").allsegs[0]).T
    on_diagonal = np.interp(0, np.sort(x - y), x[np.argsort(x - y)])
    # With the exposure randomized, the path reaches 0 as soon as its last slope can.
    value = results.robustness_value(effects="b[m2]")["rv_estimate"].item()
    assert on_diagonal == pytest.approx(value, rel=0.01)
    assert "not proven" in note(ax)


def test_what_fails_as_written_does_not_look_safe_in_the_completed_model():
    # Leaving a:w out of the mediator's regression hides the index that the completion finds.
    model = models.model("y ~ a * w + m * w", "m ~ a")
    index = model.fit(n_boot=100, rng=0).moderation("w")
    assert (
        index.conf_int().loc["indirect"].prod()
        < 0
        < index.complete().conf_int().loc["indirect"].prod()
    )
    with pytest.warns(InferenceWarning, match="more than a standard error apart"):
        curves, contours = index.plot_robustness(), index.plot_contour()
    assert artist(curves, "indirect:limit").get_ydata()[0] > 0
    assert artist(curves, "indirect:limit:zero").get_xdata() == [0]
    assert "as the model is written" in legend(curves)[2].lower()
    assert "The 95% Wald CI can cover 0 as the model is written" in legend(contours)
    assert plain(curves.yaxis.label).endswith("(completed model)")


@pytest.mark.parametrize(
    ("name", "title", "label"),
    [
        ("interaction", "Natural indirect effect of a on y", "Natural indirect effect"),
        ("between", "Change in the indirect effect of a on y as w goes from 2 to 4", "from 2 to 4"),
        ("one arm", "Indirect effect of arm (High versus Low) on y", "Indirect effect"),
        (
            "standardized",
            "Indirect effect of a one-SD increase in dose on y",
            "(standard deviations)",
        ),
        ("logit", "Indirect effect of a on ill", "(log odds ratio)"),
        ("imputed", "Indirect effect of a on y", "Indirect effect"),
    ],
)
def test_a_plot_starts_from_its_views_estimate_and_says_what_that_is(name, title, label):
    results = models.fit(name)
    ax = results.plot_robustness()
    assert artist(ax, "indirect:worst_estimate").get_ydata()[0] == pytest.approx(
        results.params["indirect"]
    )
    assert " ".join(ax.get_title("left").split()) == title
    assert label in plain(ax.yaxis.label)


def test_each_arm_has_its_own_curve_which_ends_soon_after_zero():
    results = models.fit("arms")
    ax = results.plot_robustness(benchmarks=False, max_rho=0.9)
    assert legend(ax)[2:] == ["High", "Low"]
    for label, value in results.robustness_value(effects="indirect")["rv_estimate"].items():
        x, y = artist(ax, f"{label}:worst_estimate").get_data()
        assert y[0] == pytest.approx(results.params[label])
        assert value <= x[np.isfinite(y)].max() < value + 0.2
    with pytest.raises(BksensError, match="each of 'High: indirect', 'Low: indirect'"):
        results.plot_contour()


def test_benchmark_points_are_in_the_scale_of_the_axes():
    # With one mediator and no bias in the exposure, the contour there is the benchmark's value.
    results = fitted(randomized=True)
    x, y = artist(results.plot_contour(k=[1, 2]), "benchmark:c").get_offsets().T
    table = results.benchmark("c", [1, 2], effects="indirect")
    at_points = results.worst_case(0, list(x), list(y), effects="indirect")
    assert_allclose(at_points["worst_estimate"], table["worst_estimate"], rtol=1e-6)


def test_a_point_is_on_the_contour_of_its_own_estimate_when_the_exposure_is_confounded():
    results = case("negative")
    x, y = artist(results.plot_contour(j="age", k=[1, 2]), "benchmark:age").get_offsets().T
    table = results.benchmark("age", [1, 2], effects="indirect")
    there = results.worst_case(x, x, y, effects="indirect")
    assert_allclose(there["worst_estimate"], table["worst_estimate"], atol=1e-3)
    assert_allclose(y, table["rho_y"])


@pytest.mark.parametrize("effect", ["direct", "indirect"])
def test_a_mark_is_past_zero_only_if_its_own_estimate_is(effect):
    # This covariate is strong on the exposure alone, so its largest strength overturns the result.
    rng = np.random.default_rng(0)
    x, a, m, y = rng.normal(size=(4, 2000))
    a += 0.54 * x
    m += 0.3 * a + 0.1 * x
    y += 0.2 * a + 0.3 * m + 0.2 * x
    results = BaronKenny(y, a, m, x).fit("HC1")
    k = results.benchmark_breakdown("c1", effects=effect)["k_estimate"].item()
    ax = results.plot_contour(effect=effect, j="c1", k=[0.5 * k, 0.95 * k, 1.05 * k])
    across, up = artist(ax, "benchmark:c1").get_offsets().T
    there = results.worst_case(across, across, up, effects=effect)["worst_estimate"]
    assert (there <= 0).tolist() == [False, False, True]
    (star, _), _ = artist(results.plot_robustness(effects=effect), f"{effect}:c1").get_data()
    value = results.robustness_value(effects=effect)["rv_estimate"].item()
    assert star < value < results.benchmark("c1", effects=effect)["rho_a"].item() and k > 1


def test_a_point_keeps_to_a_held_bound_on_the_exposure():
    results = case("negative")
    ax = results.plot_contour(effect="direct", j="age", k=1, rho_a=0.05)
    r2_a = results.reference_r2().loc["age", "r2_a"]
    row = results.benchmark("age", k_a=0.05 * (1 - r2_a) / r2_a, effects="direct").iloc[0]
    assert row["rho_a"] == pytest.approx(0.05)
    assert_allclose(artist(ax, "benchmark:age").get_offsets(), [[row["rho_m"], row["rho_y"]]])
    assert "at most 0.05 with overtime" in note(ax)


def test_contour_names_the_points_that_it_cannot_draw():
    ax = case("iron").plot_contour(j="male", k=[1, 3, 100], max_rho_y=0.2)
    assert legend(ax)[-2].endswith("at 3× (off the axes), unbounded at 100×")
    assert len(artist(ax, "benchmark:male").get_offsets()) == 1


def test_contour_of_an_effect_that_confounding_cannot_move():
    assert "0.359 throughout" in legend(case("iron").plot_contour(effect="total"))[0]


@pytest.mark.parametrize("options", [{}, {"k": 2, "alpha": 0.2, "strength": "fixed"}])
def test_benchmarks_draws_each_covariate_in_its_own_row(options):
    results = case("negative")
    ax = results.plot_benchmarks(["income", "age"], **options)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["income", "age"]
    for effect in ("direct", "indirect"):
        table = results.benchmark(["income", "age"], **options).loc[effect]
        x, y = artist(ax, f"{effect}:worst_estimate").get_data()
        assert_allclose(x, table["worst_estimate"])
        assert list(np.round(y)) == list(ax.get_yticks())
        ends = np.array(artist(ax, f"{effect}:limits").get_segments())[..., 0]
        assert_allclose(ends, table[["ci_lower", "ci_upper"]])
        assert_allclose(artist(ax, f"{effect}:observed").get_xdata(), results.params[effect])


def test_benchmarks_keeps_the_strongest_of_many_and_says_so():
    results = fitted(covariates=[f"c{i}" for i in range(23)], randomized=True)
    ax = results.plot_benchmarks(effects="indirect", limits=False)
    worst = results.benchmark(effects="indirect")["worst_estimate"]
    drawn = artist(ax, "indirect:worst_estimate").get_xdata()
    # Among covariates that are nearly noise, the adjusted strengths give another order.
    assert_allclose(drawn[:6], np.sort(worst)[:6])
    assert len(drawn) == 20 and np.isclose(drawn[:, None], worst.to_numpy()).any(axis=1).all()
    assert "20 strongest of 23" in note(ax)


def test_an_unbounded_benchmark_is_shown():
    results = case("unbounded")
    with pytest.warns(UnboundedWarning):
        assert results.benchmark("huge", 20)["worst_estimate"]["indirect"] == -np.inf
    ax = results.plot_benchmarks("huge", 20, effects="indirect")
    arrow = artist(ax, "indirect:worst_estimate:unbounded")
    assert arrow.get_marker() == "<"
    assert ax.get_xlim()[0] <= arrow.get_xdata()[0] < 0
    assert legend(ax)[-1].startswith("Unbounded")
    ax = results.plot_breakdown("huge", effects="indirect", max_k=20)
    assert -np.inf < artist(ax, "indirect:worst_estimate").get_ydata()[-1] < ax.get_ylim()[0]


@pytest.mark.parametrize("randomized", [None, True])
def test_breakdown_draws_the_benchmarks_and_marks_their_crossings(randomized):
    results = case("negative")
    ax = results.plot_breakdown("age", effects="direct", randomized=randomized)
    values = results.benchmark_breakdown("age", effects="direct", randomized=randomized).iloc[0]
    k = artist(ax, "direct:worst_estimate").get_xdata()[:12:3]
    table = results.benchmark("age", k, k_a=0 if randomized else None, effects="direct")
    parts = ("worst_estimate", "worst_estimate", "k_estimate"), ("limit", "ci_upper", "k_ci")
    for part, column, crossing in parts:
        x, y = artist(ax, f"direct:{part}").get_data()
        assert_allclose(y[:12:3], table[column])
        assert artist(ax, f"direct:{part}:zero").get_xdata() == [values[crossing]]
        assert np.interp(values[crossing], x, y) == pytest.approx(0, abs=1e-5)


def test_the_note_on_parallel_mediators_goes_with_an_effect_through_one_of_several():
    iron, one = case("iron"), "indirect[wii_total]"
    assert PARALLEL in note(iron.plot_robustness(effects=one, benchmarks=False))
    assert PARALLEL in note(iron.plot_benchmarks("male", effects=one))
    assert PARALLEL in note(iron.plot_paths())
    assert PARALLEL not in note(iron.plot_robustness(benchmarks=False))
    assert PARALLEL not in note(case("bare").plot_robustness(effects="indirect[m]"))


@pytest.mark.parametrize(
    ("name", "plot", "options", "message"),
    [
        ("nine", "paths", {}, "up to 8 mediators.*has 9.*paths()"),
        ("iron", "paths", {"ax": "left"}, "ax is a str"),
        ("iron", "paths", {"alpha": 5}, "alpha=5"),
        ("iron", "paths", {"caption": "Figure 1"}, "caption="),
        ("iron", "paths", {"digits": 0}, "digits"),
        ("iron", "conditional", {"w": "male"}, "moderates nothing"),
        ("bare", "benchmarks", {}, "has none"),
        ("bare", "breakdown", {"j": 0}, "has none"),
        ("bare", "contour", {"j": "age"}, "has none"),
        ("iron", "benchmarks", {"k": [1, 2]}, "k is a list"),
        ("iron", "breakdown", {"j": None}, "j has 8 covariates"),
        ("iron", "breakdown", {"j": "mael"}, "Did you mean 'male'"),
        ("iron", "breakdown", {"j": "male", "max_k": 0}, "max_k has the value 0"),
        ("iron", "contour", {"effect": ["direct", "total"]}, "effect has 2 effects"),
        ("iron", "contour", {"statistic": "p"}, "statistic='p'"),
        ("iron", "contour", {"rho_a": "same"}, "rho_a='same'"),
        ("iron", "contour", {"max_rho_m": 1}, "max_rho_m has the value 1"),
        ("iron", "contour", {"j": list(range(7)), "k": 0}, "j has 7 entries"),
        ("iron", "robustness", {"rho_m": [0.1, 0.2]}, "rho_m is a list"),
        ("iron", "robustness", {"rho_m": 0.1, "rho_y": 0.1}, "all held fixed"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(name, plot, options, message):
    pyplot.close("all")
    with pytest.raises(BksensError, match=message):
        getattr(case(name), f"plot_{plot}")(**options)
    assert not pyplot.get_fignums()
