"""The path diagram has the model's arrows, and the coefficients of statsmodels' regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, BksensError
from tests.report import models
from tests.report.cases import case
from tests.report.drawn import artist, artists, note, numbers, plain


def slopes(formula):
    data = models.trial()
    return smf.ols(formula, data.assign(w=data["w"] - data["w"].mean())).fit().params


def written(ax, symbol):
    """An arrow's coefficients, without their standard errors."""
    return pytest.approx(numbers(plain(artist(ax, symbol)))[::2], abs=5.1e-4)


def moderated(ax):
    """The paths on which a moderator's arrow ends."""
    found = []
    for pointer in artists(ax, "moderates"):
        tip = pointer.get_xydata()[-1]
        for line in (each for each in ax.lines if each.get_gid().endswith(":arrow")):
            start, end = line.get_xydata()
            detour = np.hypot(*(tip - start)) + np.hypot(*(end - tip)) - np.hypot(*(end - start))
            found += [line.get_gid().removesuffix(":arrow")] * bool(detour < 1e-6)
    return sorted(found)


def test_each_arrow_joins_its_variables_and_has_its_coefficient():
    results = case("iron")
    ax = results.plot_paths()
    boxes = {plain(text).split()[0]: text for text in artists(ax, "box")}
    centres = np.array([text.get_position() for text in boxes.values()])

    def ends(symbol):
        points = artist(ax, f"{symbol}:arrow").get_xydata()
        return [list(boxes)[np.hypot(*(centres - each).T).argmin()] for each in points]

    for index, (name, row) in zip("₁₂", results.paths().iterrows(), strict=True):
        assert numbers(plain(boxes[name])) == pytest.approx(
            [row["indirect"], row["std_err"]], abs=5e-4
        )
        for path, expected in (("a", ["treatment", name]), ("b", [name, "gradesq34"])):
            value, error = numbers(plain(artist(ax, path + index)))
            assert [value, error] == pytest.approx(
                [row[path], row[f"{path}_std_err"]], abs=error / 20
            )
            assert ends(path + index) == expected
    assert plain(artist(ax, "c′")) == f"c′ = 0.221 ({results.bse['direct']:.3f})"
    assert [line.get_gid() for line in ax.lines if line.get_linestyle() == "-"] == ["b₂:arrow"]


@pytest.mark.parametrize(
    ("outcome", "mediator", "paths"),
    [
        ("y ~ a + m", "m ~ a", []),
        ("y ~ a * w + m", "m ~ a", ["c′"]),
        ("y ~ a + m", "m ~ a * w", ["a"]),
        ("y ~ a * w + m", "m ~ a * w", ["a", "c′"]),
        ("y ~ a + m * w", "m ~ a", ["b"]),
        ("y ~ (a + m) * w", "m ~ a", ["b", "c′"]),
        ("y ~ a + m * w", "m ~ a * w", ["a", "b"]),
        ("y ~ (a + m) * w", "m ~ a * w", ["a", "b", "c′"]),
    ],
    ids=["4", "5", "7", "8", "14", "15", "58", "59"],
)
def test_each_process_model_has_its_moderated_paths(outcome, mediator, paths):
    ax = models.model(outcome, mediator).fit(n_boot=20, rng=0).plot_paths()
    assert moderated(ax) == paths
    assert [plain(each) for each in artists(ax, "moderator")] == ["w"] * bool(paths)
    for symbol, formula, term in (("a", mediator, "a"), ("b", outcome, "m"), ("c′", outcome, "a")):
        assert list(slopes(formula).filter([term, f"{term}:w"])) == written(ax, symbol)


def test_a_chain_has_d_and_no_arrow_that_a_regression_leaves_out():
    ax = models.model("y ~ a + m + m2", ["m ~ a", "m2 ~ m"]).fit(n_boot=20, rng=0).plot_paths()
    a, d, b = slopes("m ~ a")["a"], slopes("m2 ~ m")["m"], slopes("y ~ a + m + m2")["m2"]
    assert [d] == written(ax, "d₂₁")
    assert artists(ax, "a₂:arrow") == []
    assert f"m → m2, {a * d * b:.3f}" in note(ax)


def test_arms_share_a_slope_unless_they_interact_with_the_mediator():
    ax, arms = models.fit("arms").plot_paths(), "C(arm, Treatment('Placebo'))"
    assert list(slopes(f"m ~ {arms} + x").iloc[1:3]) == written(ax, "a")
    assert plain(artist(ax, "a")).startswith("a, High = ")
    assert [slopes("y ~ arm + m + x")["m"]] == written(ax, "b")
    ax, outcome = models.fit("interaction").plot_paths(), slopes("y ~ a * m + x")
    assert [outcome["m"] + outcome["a:m"], outcome["a:m"]] == written(ax, "b")
    assert moderated(ax) == ["b"]


def test_a_factor_has_a_box_for_each_dummy_or_a_line_for_each_level():
    boxes = [plain(each) for each in artists(models.fit("factor").plot_paths(), "box")]
    assert [each.split(" a")[0] for each in boxes[1:-1]] == ["m", "site (Q)", "site (R)"]
    ax = models.fit("levels").at({"site": "P"}).plot_paths()
    expected = slopes("m ~ a * site + x")[["a", "a:site[T.Q]", "a:site[T.R]"]]
    assert list(expected) == written(ax, "a")
    assert "× site (R vs P)" in plain(artist(ax, "a"))


def test_a_moderations_diagram_keeps_the_paths_and_gives_its_own_change():
    results, regression = models.fit("between"), slopes("m ~ a * w + x")
    ax = results.plot_paths()
    assert [regression["a"], 2 * regression["a:w"]] == written(ax, "a")
    assert f"from 2 to 4: indirect effect, {results.params['indirect']:.3f}" in note(ax)


def test_a_star_follows_the_fits_interval():
    model = models.model("z ~ a + w", "w")
    fits = [model.fit(n_boot=200, rng=0, interval=each) for each in ("wald", "percentile")]
    p_values = np.array([each.pvalues["indirect"] for each in fits])
    assert np.ptp(p_values) > 0.04
    for results, p_value in zip(fits, p_values, strict=True):
        box = artists(results.plot_paths(alpha=p_values.mean()), "box")[1]
        assert plain(box).endswith("*") == (p_value < p_values.mean())


def test_a_long_chain_is_refused():
    model = models.model("y ~ a + m + m2 + x + z + w", ["x", "z", "w", "m", "m2"], serial=True)
    with pytest.raises(BksensError, match="up to 4 mediators in a chain.*has 5"):
        model.fit(n_boot=20, rng=0).plot_paths()


def test_a_crowded_diagram_keeps_each_moderator_off_its_arrow():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 4)), columns=["y", "m1", "m2", "m3"])
    data["a"] = rng.choice(["Physician", "Soccer", "Placebo"], 600)
    data["sex"] = rng.choice(["female", "male"], 600)
    roles = {"exposure": "a", "mediators": ["m1", "m2", "m3"], "control": "Placebo"}
    model = BaronKenny.from_formula("y ~ a * sex + m1 + m2 + m3", data, **roles)
    pointers = artists(model.fit("HC1").plot_paths(), "moderates")
    assert len(pointers) == 4
    assert all(np.hypot(*np.diff(each.get_xydata(), axis=0)[0]) > 3 for each in pointers)
