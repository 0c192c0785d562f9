import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bksens import BksensError, design, limits


@pytest.mark.parametrize(
    "covariates",
    [
        "x + g + C(k) + flag",
        "x * g + h",
        "x:g + h:g",
        "g * h * x",
        "g / x",
        "(x + z + h) ** 2",
        "bs(x, df=4) + center(z) + standardize(age) + cr(w, df=3)",
        "bs(x, df=3):h + np.log(w)",
        "C(g, Treatment('mid')) + C(k, Sum) + C(school, Helmert)",
        "C(g, levels=['mid', 'low', 'high']) + C(k, Poly):x",
        "C(k, [[1, 2], [3, 5], [0, 1]])",
        "I(x > 0) + I(g == 'low') + I(age**2) + C(age // 30) + I(flag & (k == 1))",
        "x + z + g - z + k.astype(str).isin(['1']) + g.map({'low': 1, 'mid': 2, 'high': 4})",
        "pd.cut(x, [-9, 0, 1, 9]) + center(center(x) ** 2) + np.where(flag, x, z)",
    ],
)
def test_columns_are_those_of_patsy(frame, build, labelled, covariates):
    found = labelled(build(f"y ~ a + m + {covariates}", frame))
    expected = patsy.dmatrix(f"y + a + m + {covariates}", frame, return_type="dataframe")
    expected = expected.drop(columns="Intercept")
    assert sorted(found) == sorted(expected)
    assert_allclose(found, expected[found.columns], atol=1e-12)


def test_names_and_layout_follow_the_order_written(frame, build):
    built = build("y ~ x + m2 + C(k) + a + x:z + m + h", frame, mediators=["m", "m2"])
    assert built.names.columns == ("x", "C(k)[T.2]", "C(k)[T.3]", "x:z", "h[T.q]")
    assert list(built.names.terms.items()) == [
        ("x", (0,)),
        ("C(k)", (1, 2)),
        ("x:z", (3,)),
        ("h", (4,)),
    ]
    assert built.names.aliases["k"] == "C(k)"
    assert built.names.aliases["k[T.2]"] == "C(k)[T.2]"
    assert_array_equal(built.matrix[:, 5:], frame[["a", "m", "m2", "y"]])
    assert built.matrix.flags.f_contiguous
    assert not built.matrix.flags.writeable


def test_an_ambiguous_column_is_no_alias(frame, build):
    assert "k" not in build("y ~ a + m + k + C(k)", frame).names.aliases


@pytest.mark.parametrize("name", ["my var", "a.b", "größe", "年齢", "x~y", "it's", "µg", "np", "C"])
def test_any_name_works_through_q(frame, build, name):
    data = frame.rename(columns={"m": name})
    for spelling in (name, f"Q({name!r})", f'Q( "{name}" )'):
        built = build(f'y ~ a + Q("{name}") + C(k) + np.log(w)', data, mediators=spelling)
        assert built.names.mediators == (name,)
        assert built.names.aliases[f'Q("{name}")'] == name
        assert_array_equal(built.matrix[:, -2], frame.m)


@pytest.mark.parametrize("name", ["größe", "µg", "np", "C"])
def test_identifiers_need_no_q(frame, build, name):
    built = build(f"y ~ a + m + C(k) + np.log({name})", frame.rename(columns={"w": name}))
    assert_allclose(built.matrix[:, 2], np.log(frame.w))


@pytest.mark.parametrize(
    "mediators",
    [
        ["np.log( m )", "m2"],
        "np.log(m) + m2 ~ z:x + a + g",
        ["np.log(m) ~ a + g + x:z", "Q('m2') ~ g + x:z + a"],
        pd.Index(["np.log(m)", "m2"]),
    ],
)
def test_ways_to_give_the_mediators(frame, build, mediators):
    built = build("y ~ a + np.log(m) + m2 + g + x:z", frame, mediators=mediators)
    assert built.names.mediators == ("np.log(m)", "m2")
    assert_allclose(built.matrix[:, -3], np.log(frame.m))


def test_a_change_score_may_be_adjusted_for_its_baseline(frame, build):
    built = build("I(y - z) ~ a + I(m - x) + x + z", frame, mediators="I(m-x)")
    assert_allclose(built.matrix[:, -2:], np.c_[frame.m - frame.x, frame.y - frame.z])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + m + I(m**2)", {}, "'m' is also inside"),
        ("y ~ a + m + I(Q('m')**2)", {}, "'m' is also inside"),
        ("y ~ a + m + I(frame.m**2)", {}, "'m' is also inside"),
        ("y ~ a + m + center(y)", {}, "outcome 'y' is also inside"),
        ("y ~ a + np.log(m) + m", {"mediators": "np.log(m)"}, "also inside 'm'"),
        ("y ~ a + m + I(m**2)", {"mediators": ["m", "I(m**2)"]}, "also inside"),
        ("y ~ a + I(m - x) + x + I(m**2)", {"mediators": "I(m - x)"}, "also inside"),
        ("y ~ a + m + x", {"mediators": "m ~ x"}, "lacks the exposure 'a'"),
        ("y ~ a + m", {"mediators": "m ~ a - 1"}, "no intercept"),
        ("y ~ 0 + a + m", {}, "no intercept"),
        ("y ~ a + m + 0 + x", {}, "no intercept"),
        ("y ~ a + m", {"mediators": ["m", "m"]}, "twice"),
        ("y ~ a + m", {"mediators": "a"}, "twice"),
        ("y ~ a + m", {"mediators": []}, "at least one"),
        ("y ~ a + m", {"mediators": 3}, "must be the name"),
        ("y ~ a + m", {"exposure": ["a", "m"]}, "one term"),
        ("y ~ a + np.log(m)", {}, r"Did you mean 'np.log\(m\)'"),
        ("y ~ a:x + m", {"mediators": "a:x"}, "is a product"),
        ("y ~ a + bs(m, df=3)", {"mediators": "bs(m, df=3)"}, "3 columns"),
        ("y + z ~ a + m", {}, "outcomes 'y', 'z'"),
        ("a + m", {}, "no left side"),
        ("y ~ a + m + x^2", {}, r"I\(x\*\*2\)"),
        ("y ~ a + m + I(k^2)", {}, r"I\(x\*\*2\)"),
        ("y ~ a + m + (x + z)^2", {}, r"I\(x\*\*2\)"),
        ("y ~ a + m + z**2", {}, r"I\(z\*\*2\)"),
        ("y ~ a + m + z*z", {}, r"I\(z\*\*2\)"),
        ("y ~ a + m + shcool", {}, "Did you mean 'school'"),
        ("y ~ a + m + np.log(Age)", {}, "Did you mean 'age'"),
        ("y ~ a + m + Q('ages')", {}, "Did you mean 'age'"),
        ("y ~ a + m + id", {}, "'id' in the formula is not a column"),
        ("y ~ a + m + log(w)", {}, "np.log"),
        ("y ~ a + m + my var", {}, "Q"),
        ("y ~ a + m + (x", {}, "cannot be read"),
        ("y ~ a + m + np.log(x)", {}, r"'np.log\(x\)' is NaN or infinite"),
        ("y ~ a + m + I(1 / (k - 1))", {}, "NaN or infinite"),
        ("y ~ a + m + x.mean()", {}, "one value for each"),
        ("y ~ a + m + x.sort_values()", {}, "another index"),
        ("y ~ a + m + x.apply(lambda v: v)", {}, "Define a function"),
        ("y ~ a + m + np.log(g)", {}, "cannot be evaluated"),
        ("y ~ a + m + C(g, Treatment('top'))", {}, "reference level"),
        ("y ~ a + m + C(g, levels=['low', 'mid'])", {}, "does not list the levels 'high'"),
        ("y ~ a + m", {"missing": "none"}, "'drop', 'raise'"),
        ("y ~ a + m", {"eval_env": "here"}, "eval_env"),
        ("y ~ a + m", {"eval_env": 10_000}, "eval_env"),
    ],
)
def test_refusals_name_the_cause(frame, build, formula, options, message):
    with pytest.raises(BksensError, match=message):
        build(formula, frame, **options)


def test_a_dotted_name_is_pointed_to_q(frame, build):
    with pytest.raises(BksensError, match=r'Q\("base.line"\)'):
        build("y ~ a + m + base.line", frame.rename(columns={"x": "base.line"}))


def test_the_callers_variables_follow_the_rows(frame, build, labelled):
    names = {
        "extra": frame.z.to_numpy().copy(),
        "other": frame[["w", "age"]].assign(unused=np.nan),
        "X": frame[["m2", "school"]].to_numpy(),
        "double": lambda values: 2 * values,
        "ratio": lambda table: table.w / table.age,
        "C": np.eye(2),
        "shift": 3,
    }
    names["extra"][4] = np.nan
    frame.loc[7, "y"] = np.nan
    formula = "y ~ a + m + double(extra) + other.w + I(other['age'] + shift) + X + ratio(other)"
    found = labelled(build(formula + " + C(k)", frame, eval_env=names))
    kept = frame.drop(index=[4, 7])
    expected = np.c_[2 * kept.z, kept.w, kept.age + 3, kept.m2, kept.school, kept.w / kept.age]
    assert_allclose(found.iloc[:, :6], expected)


def test_a_list_of_levels_as_long_as_the_data_is_no_column(frame, build):
    wanted = [1] + [7] * (len(frame) - 1)
    built = build("y ~ a + m + k.isin(wanted)", frame, subset=frame.index > 0, eval_env=locals())
    assert_array_equal(built.matrix[:, 0], frame.k[1:] == 1)


def test_the_callers_series_must_share_the_index(frame, build):
    with pytest.raises(BksensError, match="index of 'extra'"):
        build("y ~ a + m + extra", frame, eval_env={"extra": frame.z[::-1]})
    with pytest.raises(BksensError, match="120 rows"):
        build("y ~ a + m + extra", frame, eval_env={"extra": np.ones(5)})


def test_numpy_needs_no_import_and_functions_cannot_change_the_data(frame, build):
    def spoil(values):
        values[:] = values + 1
        return values

    before = frame.copy()
    built = build("y ~ a + m + spoil(x) + x + np.exp(z)", frame, eval_env={"spoil": spoil})
    assert_allclose(built.matrix[:, :3], np.c_[before.x + 1, before.x, np.exp(before.z)])
    pd.testing.assert_frame_equal(frame, before)


def test_a_formula_of_many_terms(frame, build):
    wide = pd.DataFrame(np.arange(120 * 700).reshape(120, -1) / 7).add_prefix("v")
    built = build("y ~ a + m + " + " + ".join(wide) + " - v0", frame.join(wide))
    assert_array_equal(built.matrix[:, :699], wide.iloc[:, 1:])


def test_limits_are_checked_before_the_dummies_are_made(build, frame, monkeypatch):
    n = 300_000
    numbers = np.arange(n)
    data = {"y": numbers, "a": numbers % 2, "m": numbers % 7, "id": numbers, "s": numbers % 4000}
    for term in ("C(id)", "C(s)", "C(s):C(id)"):
        with pytest.raises(BksensError, match="absorb="):
            build(f"y ~ a + m + {term}", data)
    monkeypatch.setattr(limits, "MAX_MEDIATORS", 1)
    with pytest.raises(BksensError, match="limit is 1"):
        build("y ~ a + m + m2", frame, mediators=["m", "m2"])


def test_one_regression_with_several_outcomes_and_exposures(frame):
    env = design.capture_environment({})
    built = design.from_formula("y + z ~ x + a + h", frame, exposure=["h", "a"], env=env)
    assert built.names.targets == ("h", "a", "y", "z")
    assert built.names.mediators == ()
    assert_array_equal(built.matrix, np.c_[frame.x, frame.h == "q", frame.a, frame.y, frame.z])
    with pytest.raises(BksensError, match="3 levels"):
        design.from_formula("y ~ g", frame, exposure="g", env=env)
    with pytest.raises(BksensError, match="also inside"):
        design.from_formula("y ~ a + I(y**2)", frame, exposure="a", env=env)


@pytest.mark.parametrize("terms", ["k | school", "x + (1 | school)", "x + (1 + k | school)"])
def test_a_bar_is_not_taken_for_a_bitwise_or(frame, build, terms):
    with pytest.raises(BksensError, match="absorb="):
        build(f"y ~ a + m + {terms}", frame)
    built = build("y ~ a + m + I(flag | (x > 0))", frame)
    np.testing.assert_array_equal(built.matrix[:, 0], frame.flag | (frame.x > 0))


@pytest.mark.parametrize("name", ["age-group", "age.T", "a.before", "x/z", "age.sq-1"])
def test_a_bare_name_with_punctuation_is_not_taken_for_its_first_part(frame, build, name):
    frame[name] = frame.w
    with pytest.raises(BksensError, match=f'Write Q."{name}".'):
        build(f"y ~ a + m + age + {name} + 1", frame)
    np.testing.assert_array_equal(build(f"y ~ a + m + Q({name!r})", frame).matrix[:, 0], frame.w)


def test_arithmetic_may_spell_the_name_of_a_column(frame, build):
    built = build("y ~ a + m + I(x-z)", frame.assign(**{"x-z": 0}))
    np.testing.assert_array_equal(built.matrix[:, 0], frame.x - frame.z)


@pytest.mark.parametrize(
    ("term", "mediators", "hint"),
    [
        ("factor(k)", "m", r"Did you mean C\(\)"),
        ("poly(x, 2)", "m", r"Did you mean x \+ I"),
        ("m2", "m + m2", r"give a list: \['m', 'm2'\]"),
    ],
)
def test_habits_from_other_programs_get_the_right_hint(frame, build, term, mediators, hint):
    with pytest.raises(BksensError, match=hint):
        build(f"y ~ a + m + {term}", frame, mediators=mediators)


def test_new_data_get_the_columns_that_patsy_gives_them(frame, build):
    terms = "bs(x, df=4):h + center(z) + C(g, Sum) + C(k) + flag + standardize(np.log(m))"
    built = build(f"y ~ a + {terms}", frame, mediators="standardize(np.log(m))")
    info = patsy.dmatrix(f"a + {terms}", frame).design_info
    new = frame[frame.k == 2][:5].assign(z=[7, 8, np.nan, 9, 10]).drop(columns="y")
    expected = patsy.dmatrix(info, new.fillna(0), return_type="dataframe")
    expected["center(z)"] = expected["center(z)"].where(new.z.notna())
    labels = [*built.names.columns, *built.names.targets]
    found = pickle.loads(pickle.dumps(built)).encoder.columns_at(new)
    assert_allclose(found, expected.assign(y=np.nan)[labels])
    with pytest.raises(BksensError, match="levels 'top', which the model has not seen"):
        built.encoder.columns_at(new.assign(g="top"))
