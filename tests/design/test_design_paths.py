"""Path models: each regression spans what patsy's does, and predicts what patsy's predicts."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bksens import BksensError, DataWarning, design, read_table
from bksens.effects.system import System


def regressors(built, regression, columns):
    """A regression's columns of a matrix that is laid out as the design's, after a constant."""
    first = columns.shape[1] - built.system.width
    used = [*range(first), *(first + j for j in regression.regressors)]
    return np.c_[np.ones(len(columns)), columns[:, used]]


def predicted(built, regression, scenario, mediators):
    """The regression's prediction, with the covariates that hold no moderator at their means."""
    row = built.matrix.mean(axis=0)
    stated = scenario.constant + scenario.slopes @ mediators
    row[-len(stated) :] = np.where(np.isnan(stated), row[-len(stated) :], stated)
    target = built.matrix[:, regression.target - built.system.width]
    slopes = np.linalg.lstsq(regressors(built, regression, built.matrix), target, rcond=None)[0]
    return (regressors(built, regression, row[None]) @ slopes).item()


def predicted_by_patsy(right, data, target, stated):
    """The mean prediction over the rows, with some variables set to one value in all."""
    matrix = patsy.dmatrix(right, data)
    new = np.asarray(patsy.dmatrix(matrix.design_info, data.assign(**stated)))
    slopes, _, rank, _ = np.linalg.lstsq(matrix, target, rcond=None)
    return new.mean(axis=0) @ slopes, matrix @ slopes, rank


# The outcome's right side, the mediator's, the exposure with two of its values, and moderators.
MODELS = [
    ("a * m + x", "a + x", ("a", 1, 0), {}),
    ("a + m + x", "a * w + x + z", ("a", 1, 0), {"w": 1.2}),
    ("(a + m) * w + I(w**2) + w:x:z + x", "a * w", ("a", 1, 0), {"w": 0.7}),
    ("a * m * g + x", "a * g * w", ("a", 1, 0), {"g": "low", "w": 1.5}),
    ("a:g + m:h + x", "a + g:h", ("a", 1, 0), {"g": "mid", "h": "q"}),
    ("h + h:w + h:m", "h:g + x", ("h", "q", "p"), {"w": 1.0, "g": "high"}),
    ("flag:m + flag + g:h", "flag + g + x:h", ("flag", True, False), {}),
    (
        "arm * m + arm:w + C(k, Sum)",
        "arm * C(k, Sum)",
        ("arm", "soccer", "placebo"),
        {"w": 1, "k": 3},
    ),
    ("a + m:C(k, Helmert) + k:x", "a:C(k, Helmert)", ("a", 1, 0), {"k": 2}),
    ("(age + I(age**2)) * m", "age + x", ("age", 60, 30), {}),
    ("bs(age, 4) * h + m", "bs(age, 4) + x", ("age", 61.5, 30), {"h": "p"}),
    ("center(age) * center(w) + m", "standardize(np.log(age))", ("age", 25, 20), {"w": 1.9}),
    ("age + I(age > 50) + m * bs(w, df=3)", "age * I(w > 1)", ("age", 55, 45), {"w": 1.1}),
    ("cr(age, df=3, constraints='center') + m", "age", ("age", 40, 30), {}),
    ("C(k) + k:w + m", "C(k)", ("k", 3, 1), {"w": 0.8}),
    ("m + x", "a + z", ("a", 1, 0), {}),
]


@pytest.mark.parametrize(("outcome", "mediator", "contrast", "values"), MODELS)
def test_fits_and_predictions_are_those_of_patsy(frame, build, outcome, mediator, contrast, values):
    name, treated, control = contrast
    arms = {"control": control} if name in ("arm", "k") else {}
    built = build(f"y ~ {outcome}", frame, name, f"m ~ {mediator}", **arms)
    scenarios = pickle.loads(pickle.dumps(built.scenarios))
    (comparison,) = scenarios.comparisons(values, treated, control)
    for regression, right, target in zip(
        built.system.regressions, (mediator, outcome), "my", strict=True
    ):
        columns = regressors(built, regression, built.matrix)
        for scenario, value in ((comparison.treated, treated), (comparison.control, control)):
            stated = values | {name: value, "m": 2.5}
            expected, fitted, rank = predicted_by_patsy(right, frame, frame[target], stated)
            assert predicted(built, regression, scenario, [2.5]) == pytest.approx(
                expected, rel=1e-9
            )
        assert columns.shape[1] == rank
        assert_allclose(columns @ np.linalg.lstsq(columns, frame[target], rcond=None)[0], fitted)


def test_the_blocks_of_a_moderated_chain(frame, build):
    mediators = ["m2 ~ a + m + x + z", "m ~ a * w + x"]
    built = build("y ~ m2 * a + x + m", frame, mediators=mediators)
    names, system = built.names, built.system
    assert names.columns == ("x", "w", "z")
    assert names.system_columns == ("w", "z", "a", "a:w", "m", "m2", "m2:a", "y")
    assert (system.sizes, names.mediators) == ((2, 2, 3, 1), ("m", "m2"))
    assert [(r.target, r.regressors) for r in system.regressions] == [
        (4, (0, 2, 3)),
        (5, (1, 2, 4)),
        (7, (2, 4, 5, 6)),
    ]
    assert built.scenarios.moderators["w"].terms == ("w",)


def test_ways_to_say_a_chain(frame, build):
    written = build("y ~ a + m + m2 + x", frame, mediators=["m ~ a + x", "m2 ~ x + m + a"])
    roles = {"outcome": "y", "exposure": "a", "covariates": "x"}
    cov = frame[["y", "a", "m", "m2", "x"]].cov()
    for other in (
        build("y ~ a + m + m2 + x", frame, mediators=["m", "m2"], serial=True),
        build("y ~ a + m + m2 + x", frame, mediators="m + m2 ~ a + x", serial=True),
        design.from_arrays(frame.y, frame.a, frame[["m", "m2"]], frame.x, serial=True),
        design.from_covariance(cov, 120, mediators=["m", "m2"], serial=True, **roles),
        design.from_covariance(cov, 120, mediators=["m", "m2 ~ a + m + x"], **roles),
    ):
        assert other.system == written.system != System.parallel(1, 2, 1)
    assert build("y ~ a + m + m2 + x", frame, mediators=["m", "m2"]).system == System.parallel(
        1, 2, 1
    )
    products = build("y ~ a * m + m2", frame, mediators=["m", "m2"], serial=True)
    assert products.system.mediator_regressions[1].regressors == (0, 1)


def test_a_covariance_matrix_follows_the_order_of_the_system(frame):
    roles = {"outcome": "y", "exposure": "a", "covariates": ["z", "x"]}
    cov = frame[["y", "a", "m", "w", "x", "z"]].cov()
    built = design.from_covariance(cov, 120, mediators="m ~ a + x + w", **roles)
    assert_allclose(built.cov, frame[["x", "z", "w", "a", "m", "y"]].cov())
    (comparison,) = built.scenarios.comparisons({}, 25, 20)
    assert (comparison.treated.constant - comparison.control.constant)[2] == 5
    with pytest.raises(BksensError, match="no means"):
        built.scenarios.comparisons({}, treated=25)
    with pytest.raises(BksensError, match="'a:w' is not a label of cov.*means"):
        design.from_covariance(cov, 120, mediators="m ~ a * w", **roles)


@pytest.mark.parametrize("arrays", [False, True])
def test_arms_and_a_categorical_mediator(frame, build, arrays):
    def make(**arms):
        if arrays:
            return design.from_arrays(frame.y, frame.arm, frame[["g", "m"]], **arms)
        return build("y ~ arm + g + m", frame, "arm", ["g", "m"], **arms)

    built = make(control="placebo")
    arm, g = frame.arm, frame.g
    expected = np.c_[arm == "doctor", arm == "soccer", g == "low", g == "mid", frame.m, frame.y]
    assert_array_equal(built.matrix, expected)
    assert built.names.mediator_columns == {"g": (0, 1), "m": (2,)}
    assert (built.system, built.exposure_position) == (System.parallel(2, 3, 1), None)
    doctor, soccer = built.scenarios.comparisons({"g": "mid"})
    assert (doctor.label, soccer.label) == ("doctor", "soccer")
    assert_allclose(doctor.held, [0, 1, frame.m.mean()])
    (between,) = built.scenarios.comparisons({}, "soccer", "doctor")
    assert_array_equal((between.treated.constant - between.control.constant)[:2], [-1, 1])

    assert make(treated=["soccer", "doctor"]).scenarios.contrast().treated == ("soccer", "doctor")
    assert make(treated=["soccer"], control="doctor").rows.other_arms == (arm == "placebo").sum()
    fewer = design.regroup(built, groups=frame.school.where(frame.x > 0))[0]
    assert_array_equal(fewer.matrix, expected[frame.x > 0])


def test_the_defaults_are_weighted_means_and_shares(frame, build):
    built = build("y ~ age * m + age:np.log(k) + age:g", frame, "age", weights="w")
    age, m, k, low = (
        np.average(v, weights=frame.w) for v in (frame.age, frame.m, frame.k, frame.g == "low")
    )
    (usual,) = built.scenarios.comparisons({})
    for scenario, value in ((usual.control, age), (usual.treated, age + 1)):
        at = scenario.constant + scenario.slopes @ usual.held
        found = dict(zip(built.names.system_columns, at, strict=True))
        expected = {
            "age:m": value * m,
            "age:np.log(k)": value * np.log(k),
            "age:g[T.low]": value * low,
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected)
    contrast = built.scenarios.contrast()
    assert (contrast.per_unit, contrast.in_deviations, usual.distance) == (True, True, 1)
    assert built.scenarios.moderators["g"].levels == ("high", "low", "mid")


def test_percentiles_are_those_of_spss(frame, build):
    moderator = build("y ~ a * x + m", frame).scenarios.moderators["x"]
    assert_allclose(moderator.quantiles, np.percentile(frame.x, [16, 50, 84], method="weibull"))


@pytest.mark.parametrize(
    ("values", "distance"),
    [(lambda d: 3 + 4 * d.a, 4), (lambda d: d.x - 1e9 / 7, 1), (lambda d: d.w * 1e20, 65536)],
)
def test_the_default_effect_is_exactly_per_unit(frame, build, values, distance):
    (usual,) = build("y ~ a + m", frame.assign(a=values(frame))).scenarios.comparisons({})
    assert usual.treated.constant[0] - usual.control.constant[0] == usual.distance == distance


def test_an_exposure_or_mediator_named_as_a_term(frame, build):
    built = build("y ~ np.log(age) * np.sqrt(m)", frame, "np.log(age)", "np.sqrt(m)")
    (usual,) = built.scenarios.comparisons({"np.sqrt(m)": 1.5})
    assert usual.treated.constant[0] == pytest.approx(np.log(frame.age).mean() + 1)
    (stated,) = built.scenarios.comparisons({"m": 4}, 25, 20)
    assert_allclose([stated.treated.constant[0], stated.control.constant[0]], np.log([25, 20]))
    assert (usual.held, stated.held, built.exposure_position, built.exposure_values) == (
        1.5,
        2,
        0,
        None,
    )
    spline = build("y ~ bs(age, 4) + m", frame, "age")
    assert spline.exposure_position == spline.system.width
    assert_array_equal(spline.exposure_values, frame.age)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(w - w.mean())", lambda w: 1.9 - w.mean()),
        ("zscore(w)", lambda w: (1.9 - w.mean()) / w.std()),
        ("I((w - w.median()) ** 2)", lambda w: (1.9 - w.median()) ** 2),
        ("I(w / w.max())", lambda w: 1.9 / w.max()),
    ],
)
def test_transforms_that_use_every_row_keep_what_they_took_from_them(frame, build, term, expected):
    env = {"zscore": lambda values: (values - values.mean()) / values.std()}
    scenarios = build(f"y ~ a * {term} + m", frame, eval_env=env).scenarios
    for each in (scenarios, pickle.loads(pickle.dumps(scenarios))):
        assert each.comparisons({"w": 1.9})[0].treated.constant[0] == pytest.approx(
            expected(frame.w)
        )


@pytest.mark.parametrize(
    "term", ["I(w > w.median())", "w.rank()", "pd.qcut(w, 3)", "I(w + x)", "id.map(size)"]
)
def test_a_moderator_that_is_no_function_of_one_value_goes_by_its_term(frame, build, term):
    frame["id"] = frame.age.map("site {}".format)
    env = {"pd": pd, "size": frame.id.value_counts().to_dict()}
    scenarios = build(f"y ~ a * {term} + m", frame, eval_env=env).scenarios
    assert list(scenarios.moderators) == [term]
    with pytest.raises(BksensError, match="'w' moderates nothing"):
        scenarios.comparisons({"w": 1})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + m + I(a*m)", {}, "Write 'a:m' in its place"),
        ("y ~ a + m + a:center(m)", {}, "Write 'a:m' in its place"),
        ("y ~ a + m", {"mediators": "m ~ a + I(y - x)"}, "outcome 'y' is also inside"),
        ("y ~ a + m * m2", {"mediators": ["m", "m2"]}, r"Write 'm \+ m2'"),
        ("y ~ a + m + I(a * w)", {}, "as in 'a:w'"),
        ("y ~ a * w + m + I(w * x)", {}, "as in 'w:x'"),
        ("y ~ a * (w + I(w * x)) + m", {}, "as in 'w:x'"),
        ("y ~ a * (I(w + z) + I(w * x)) + m", {}, "shares a variable"),
        ("y ~ a + I(m - a)", {"mediators": "I(m - a)"}, "meant to affect"),
        ("y ~ np.log(w) + w + m", {"exposure": "np.log(w)"}, "exposure='w'"),
        ("y ~ bs(w, 4) + m", {"exposure": "bs(w, 4)"}, "variable inside it"),
        ("y ~ cr(age, df=4) + m", {"exposure": "age"}, "constraints='center'"),
        ("y ~ a + m * cr(w, df=3)", {}, "constraints='center'"),
        ("y ~ I(w > 1) + m", {"exposure": "w"}, r"exposure='I\(w > 1\)'"),
        ("y ~ age + age.rank() + m", {"exposure": "age"}, "depends on other rows"),
        ("y ~ a + m + m2", {"mediators": ["m ~ a + m2", "m2 ~ m"]}, "cycle: m -> m2 -> m"),
        ("y ~ a + m", {"mediators": "m ~ a + m"}, "cycle: m -> m"),
        ("y ~ a + m", {"mediators": ["m", "m2 ~ a"]}, "'m2' in mediators= is not a term"),
        ("y ~ a + m", {"serial": "yes"}, "True or False"),
        ("y ~ a + m:C(k, [[1], [2], [4]])", {}, "Add 'm' to it"),
        ("y ~ k + k:w + m", {"exposure": "k", "control": 1}, "Add 'w' to it"),
        ("y ~ age + m", {"exposure": "age", "control": 20}, "too many to take each for an arm"),
        (
            "y ~ k + I(k**2) + m",
            {"exposure": "k", "treated": 2, "control": 1},
            r"res.at\(treated=2",
        ),
        ("y ~ arm + m", {"exposure": "arm", "treated": []}, "is empty"),
        ("y ~ a + C(g, Sum)", {"mediators": "g"}, "coding other than"),
    ],
)
def test_models_that_are_refused(frame, build, formula, options, message):
    with pytest.raises(BksensError, match=message):
        build(formula, frame, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": {"x": 1}}, "'x' moderates nothing.*arm:x"),
        ({"values": {"W": 1}}, "Did you mean 'w'"),
        ({"values": {"arm": "doctor"}}, "is the exposure"),
        ({"values": {"g": "top"}}, "not a level of 'g'"),
        ({"values": {"g": "low", "C(g)": "mid"}}, "twice"),
        ({"values": {"w": "high"}}, "finite number"),
        ({"values": {"w": [1, 2]}}, "finite number"),
        ({"values": {"w": 0}}, r"'np.log\(w\)' has no value where 'w' is 0"),
        ({"values": 2}, "names with their values"),
        ({"treated": "nurse"}, "not a level of 'arm'"),
        ({"treated": "placebo"}, "another value"),
    ],
)
def test_values_that_are_refused(frame, build, arguments, message):
    built = build("y ~ arm * np.log(w) + m * C(g) + x", frame, "arm", control="placebo")
    with pytest.raises(BksensError, match=message):
        built.scenarios.comparisons(**arguments)


def test_values_far_outside_the_data_are_pointed_out(frame, build):
    scenarios = build("y ~ age * w + m", frame, "age").scenarios
    scenarios.comparisons({"w": 0, "m": 0}, 100, 0)
    for arguments in ({"values": {"w": 5}}, {"values": {"m": 50}}, {"treated": 200}):
        with pytest.warns(DataWarning, match="far outside"):
            scenarios.comparisons(**arguments)
    share = frame.assign(a=frame.w / 10)
    build("y ~ center(a) * x + m", share)
    for formula in ("y ~ a * m", "y ~ a + I(a**2) + m"):
        with pytest.warns(DataWarning, match="raising 'a' from its mean"):
            build(formula, share)


def test_declared_products_of_a_centred_exposure_raise_no_alarm(frame, build):
    build("y ~ a * m * w", frame.assign(a=frame.a - 0.5))
    with pytest.warns(DataWarning, match="write age:x"):
        build("y ~ bs(age, 4) + m + x + p", frame.assign(p=frame.age * frame.x), "age")


def test_a_moderator_from_a_file_is_set_by_its_label(frame, build, tmp_path):
    path = tmp_path / "study.dta"
    table = frame[["y", "a", "m"]].assign(sex=1 + frame.flag)
    table.to_stata(path, write_index=False, value_labels={"sex": {1: "male", 2: "female"}})
    scenarios = build("y ~ a * sex + m", read_table(path)).scenarios
    with pytest.warns(DataWarning, match="label for code 2"):
        assert scenarios.comparisons({"sex": "female"})[0].treated.constant[0] == 2
    with pytest.raises(BksensError, match="not a level"):
        scenarios.comparisons({"sex": "other"})
