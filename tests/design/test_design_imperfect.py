"""Reliabilities, links, labels and imputations, as far as the design goes."""

import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bksens import BksensError, design
from bksens.regression.checked import check_design


def test_a_noisy_covariate_joins_the_system(frame, build):
    noisy = {"reliability": {"x": 0.7, "m": 0.8, "y": 1}}
    roles = {"outcome": "y", "exposure": "a", "mediators": "m", "covariates": ["x", "z"]}
    env = design.capture_environment({})
    for built in (
        build("y ~ a + m + x + z", frame, **noisy),
        design.from_arrays(frame.y, frame.a, frame.m, frame[["x", "z"]], **noisy),
        design.from_covariance(frame[["y", "a", "m", "x", "z"]].cov(), 120, **roles, **noisy),
        design.from_formula("y ~ x + z + a + m", frame, exposure=["a", "m"], env=env, **noisy),
    ):
        assert (built.names.columns, built.names.system_columns) == (
            ("z", "x"),
            ("x", "a", "m", "y"),
        )
        assert built.reliability == {0: 0.7, 2: 0.8}
        assert built.system.is_complete


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a * m", {"reliability": {"m": 0.8}}, "would also be in 'a:m'"),
        ("y ~ a + m + x * z", {"reliability": {"x": 0.8}}, "would also be in 'x:z'"),
        ("y ~ a + m + x + I(x**2)", {"reliability": {"x": 0.8}}, "would also be in 'I"),
        ("I(y - x) ~ a + m + x", {"reliability": {"x": 0.8}}, "would also be in 'I"),
        ("y ~ a + m + g", {"reliability": {"g": 0.8}}, "not one column of numbers"),
        ("y ~ a + m + np.log(w)", {"reliability": {"w": 0.8}}, r"'np.log\(w\)'"),
        ("y ~ a + m", {"reliability": {"m": 76}}, "at most 1"),
        ("y ~ a + m", {"reliability": {"m": np.nan}}, "at most 1"),
        ("y ~ a + m", {"reliability": 0.8}, "Give a dict"),
        ("y ~ a + m", {"link": "logit"}, "binary outcome, but 'y'"),
        ("I(1 + flag) ~ a + m", {"link": "logit"}, "other values than 0 and 1"),
        ("flag ~ a + m", {"link": "cloglog"}, "'logit', 'probit'"),
        ("flag ~ a + m", {"link": "probit", "absorb": "g"}, "cannot be combined with absorb"),
        ("I(1 * flag) ~ a + m", {"link": "logit", "reliability": {"I(1 * flag)": 0.9}}, "link="),
        ("y ~ a + m + age", {"labels": {"Age": "Years"}}, "Did you mean 'age'"),
        ("y ~ a + m", {"labels": {"m": 3}}, "some text"),
    ],
)
def test_requests_that_are_refused(frame, build, formula, options, message):
    with pytest.raises(BksensError, match=message):
        check_design(build(formula, frame, **options))


def test_a_link_and_labels_outlast_a_rebuild(frame, build):
    labels = {"k": "Class", "age": "Age", "Q('m')": "Mood", "g[T.low]": "Poor"}
    built = build("h ~ a + Q('m') + C(k) + np.log(age) + g", frame, link="logit", labels=labels)
    fewer = design.regroup(built, groups=frame.school.where(frame.x > 0))[0]
    expected = {"k": "Class", "C(k)": "Class", "age": "Age", "m": "Mood", "g[T.low]": "Poor"}
    assert (fewer.spec.link, fewer.names.labels, fewer.names.codings["h"]) == (
        "logit",
        expected,
        ("p", "q"),
    )


@pytest.fixture
def imputed(frame):
    """The data with its gaps, and three imputations."""
    rng = np.random.default_rng(1)
    gaps = rng.random((3, len(frame))) < 0.2
    original = frame.assign(
        m=frame.m.mask(gaps[0]), x=frame.x.mask(gaps[1]), g=frame.g.mask(gaps[2])
    )
    draws = [frame[["m", "x", "g"]].sample(frac=1, random_state=j) for j in range(3)]
    return original, [original.fillna(each.set_axis(frame.index)) for each in draws]


def long(tables, first=1):
    return pd.concat([t.assign(imp=j) for j, t in enumerate(tables, first)], ignore_index=True)


@pytest.mark.parametrize(
    "form",
    [
        lambda original, tables: (tables, None),
        lambda original, tables: ([pl.from_pandas(each) for each in tables], None),
        lambda original, tables: (long(tables, 0), "imp"),
        lambda original, tables: (long([original, *tables], 0), "imp"),
        lambda original, tables: (
            long([original, *tables], 0).sort_values("z", kind="stable"),
            "imp",
        ),
    ],
)
def test_imputations_share_their_transforms_and_defaults(imputed, build, form):
    data, imputation = form(*imputed)
    tables = [each[each.z > -1].sort_values("z") for each in imputed[1]]
    options = {"imputation": imputation, "weights": "w"}
    built = build("y ~ a * center(x) + m + g + I(m2 - 1)", data, **options)
    clusters = imputed[0].school.where(imputed[0].z > -1)
    if isinstance(data, pd.DataFrame):
        clusters = data.school.where(data.z > -1)
    fewer, groups, _, _ = design.regroup(pickle.loads(pickle.dumps(built)), groups=clusters)
    assert (built.rows.given, len(fewer.imputations)) == (120, 3)
    assert fewer.matrix is fewer.imputations[0].matrix
    order = np.argsort(fewer.matrix[:, -1])
    stacked = pd.concat(tables)
    for part, table in zip(fewer.imputations, tables, strict=True):
        table = table.sort_values("y")
        x = table.x - stacked.x.mean()
        expected = [
            table.g == "low",
            table.g == "mid",
            table.m2 - 1,
            x,
            table.a,
            table.a * x,
            table.m,
        ]
        assert_allclose(part.matrix[order, :-1], np.array(expected, dtype=float).T, atol=1e-12)
        assert_array_equal(groups.codes[order], table.school)
    assert fewer.scenarios.moderators["x"].mean == pytest.approx(
        np.average(stacked.x, weights=stacked.w)
    )


def test_identical_imputations_give_the_design_of_one(frame, build):
    formula, options = "y ~ bs(age, 5) * x + m + C(k)", {"exposure": "age", "subset": frame.z > -1}
    one, several = build(formula, frame, **options), build(formula, [frame] * 3, **options)
    for part in several.imputations:
        assert_array_equal(part.matrix, one.matrix)
        assert_array_equal(part.exposure_values, one.exposure_values)
    assert_allclose(*(each.scenarios.moderators["x"].quantiles for each in (one, several)))


def test_a_function_sees_one_imputation_at_a_time(imputed, build):
    term = "x.groupby(school).transform('mean')"
    built = build(f"y ~ a + m + {term}", imputed[1])
    for part, table in zip(built.imputations, imputed[1], strict=True):
        assert_allclose(part.matrix[:, 0], patsy.dmatrix(term, table)[:, 1])


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda o, t: [t[0], t[1][1:]], {}, "different rows: they have 120 and 119"),
        (lambda o, t: [t[0], t[1][::-1]], {}, "indexes differ"),
        (lambda o, t: [t[0], t[1].drop(columns="z")], {}, "only one has 'z'"),
        (lambda o, t: [t[0], t[1].sort_values("a").reset_index(drop=True)], {}, "another order"),
        (lambda o, t: [o, *t], {}, "'m' is missing in some"),
        (lambda o, t: t[:1], {}, "at least two"),
        (lambda o, t: [t[0], t[1].assign(x=t[1].g)], {}, "numbers in some"),
        (lambda o, t: [t[0], t[1].replace({"g": {"mid": "low"}})], {}, "'mid' in some.*number 2"),
        (lambda o, t: t, {"weights": "m"}, "'m' differs between"),
        (lambda o, t: t, {"absorb": "g"}, "'g' differs between"),
        (lambda o, t: t, {"exposure": "g", "treated": "low", "control": "mid"}, "arm is imputed"),
        (lambda o, t: t, {"imputation": "k"}, "one long table"),
        (lambda o, t: long(t)[1:], {"imputation": "imp"}, "1 has 119 and 2 has 120"),
        (lambda o, t: long([o, t[0]], 0), {"imputation": "imp"}, "at least two"),
        (lambda o, t: long([o, *t]), {"imputation": "imp"}, "missing in some"),
        (lambda o, t: long(t), {"imputation": "Imp"}, "Did you mean 'imp'"),
    ],
)
def test_imputations_that_are_refused(imputed, build, spoil, options, message):
    with pytest.raises(BksensError, match=message):
        build("y ~ a + m + x + g", spoil(*imputed), **options)
