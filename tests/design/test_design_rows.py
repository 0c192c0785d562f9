import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bksens import BksensError
from bksens.data.rows import RowCounts
from bksens.design import regroup


def test_each_row_left_out_is_counted_once(frame, build):
    frame.loc[:9, "arm"] = ["soccer"] * 4 + [None] + ["doctor"] * 5
    frame.loc[10:, "arm"] = np.where(frame.a[10:], "doctor", "placebo")
    frame.loc[[0, 2, 5], "x"] = np.nan
    frame.loc[[0, 2, 5, 8, 9], "w"] = 0
    frame.loc[6, "w"] = frame.loc[7, "school"] = np.nan
    arms = {"exposure": "arm", "treated": "doctor", "control": "placebo"}
    rows = {"subset": frame.index > 1, "weights": "w", "absorb": "school"}
    built = build("y ~ arm + m + bs(x, df=4)", frame, **arms, **rows)
    assert built.rows == RowCounts(120, outside_subset=2, other_arms=2, missing=4, zero_weight=2)
    kept = frame[10:]
    assert built.index.equals(kept.index)
    assert_allclose(built.matrix[:, :4], patsy.bs(kept.x, df=4))
    assert_allclose(built.weights, kept.w / kept.w.mean())
    assert_array_equal(built.absorb[0].codes, kept.school)


def test_missing_raise_names_the_columns_of_the_rows_wanted(frame, build):
    frame.loc[0, "x"] = frame.loc[[0, 1], "w"] = frame.loc[5, "z"] = np.nan
    with pytest.raises(BksensError, match=r"in 'x' \(1\), 'w' \(2\)\."):
        build("y ~ a + m + x", frame, weights="w", missing="raise")
    assert build("y ~ a + m + x", frame, subset=frame.index > 0, missing="raise").rows.missing == 0


def test_a_term_that_fills_its_gaps_keeps_the_rows(frame, build):
    frame.loc[:4, "x"] = np.nan
    built = build("y ~ a + m + x.fillna(0) + x.isna()", frame)
    assert_array_equal(built.matrix[:, :2], np.c_[frame.x.fillna(0), frame.x.isna()])


def test_no_rows_left_says_where_they_went(frame, build):
    with pytest.raises(BksensError, match=r"Too few rows.*'x' \(120\)"):
        build("y ~ a + m + x", frame.assign(x=None))
    with pytest.raises(BksensError, match="Too few rows"):
        build("y ~ a + m + g", frame[:0])


@pytest.mark.parametrize("index", [np.arange(120)[::-1], [f"r{j}" for j in range(120)]])
def test_subset_by_mask_or_by_label(frame, build, index):
    frame.index = index
    mask = frame.x > 0
    for subset in (mask, mask.to_numpy(), mask.tolist(), mask.astype("boolean"), frame.index[mask]):
        assert_array_equal(build("y ~ a + m", frame, subset=subset).matrix[:, -1], frame.y[mask])


@pytest.mark.parametrize(
    ("option", "make", "message"),
    [
        ("subset", lambda d: d.a, "astype"),
        ("subset", lambda d: [1, 500], "not in the index of the data: 500"),
        ("subset", lambda d: "x > 0", "boolean mask"),
        ("subset", lambda d: d.flag[::-1], "index of subset"),
        ("subset", lambda d: [True, False], "2 values"),
        ("weights", lambda d: d.x, "negative"),
        ("weights", lambda d: d.w * np.inf, "infinite"),
        ("weights", lambda d: d.g, "labels"),
        ("weights", lambda d: d.w * 0, "zero weight"),
        ("weights", lambda d: d.w[::-1], "index of weights"),
        ("weights", lambda d: d[["w", "m"]], "one column"),
        ("weights", lambda d: 2.0, "one column"),
        ("weights", lambda d: "W", "Did you mean 'w'"),
        ("absorb", lambda d: ["g", "schol"], "Did you mean 'school'"),
        ("absorb", lambda d: d[["g", "k"]][::-1], "index of absorb"),
        ("absorb", lambda d: d.g.tolist()[1:], "119 values"),
    ],
)
def test_row_arguments_that_are_refused(frame, build, option, make, message):
    with pytest.raises(BksensError, match=message):
        build("y ~ a + m", frame, **{option: make(frame)})


def test_ways_to_give_fixed_effects(frame, build):
    expected = [np.unique(frame[name], return_inverse=True)[1] for name in ("g", "k")]
    pairs = (["g", "k"], ("g", frame.k.to_numpy()), frame[["g", "k"]], frame[["g", "k"]].to_numpy())
    for absorb in pairs:
        assert_array_equal(
            [s.codes for s in build("y ~ a + m + g", frame, absorb=absorb).absorb], expected
        )
    for absorb in ("g", frame.g, frame.g.tolist(), [frame.g.tolist()]):
        assert_array_equal(
            [s.codes for s in build("y ~ a + m", frame, absorb=absorb).absorb], expected[:1]
        )
    (cells,) = build("y ~ a + m", frame, absorb=list(zip(frame.g, frame.k, strict=True))).absorb
    assert_array_equal(cells.codes, 3 * expected[0] + expected[1])
    assert build("y ~ a + m", frame.set_index(["g", "h"]), absorb="g").absorb[0].size == 3


def test_complete_groups_leave_the_design_alone(frame, build):
    frame.loc[0, ["y", "g"]] = np.nan
    built = build("y ~ a + m", frame)
    expected = np.unique(frame.g[1:], return_inverse=True)[1]
    backwards = pd.Categorical(frame.g, ["mid", "low", "high", "none"])
    for groups in ("g", frame.g, frame.g.tolist(), backwards):
        same, clusters, _, strata = regroup(built, groups=groups, strata="h")
        assert same is built
        assert_array_equal(clusters.codes, expected)
        assert (clusters.size, strata.size, strata.name) == (3, 2, "h")
    assert regroup(built) == (built, None, None, None)


@pytest.mark.parametrize("wrap", [list, lambda v: pd.array(v, "Int64"), pl.Series])
def test_long_identifiers_stay_distinct(frame, build, wrap):
    labels = [None] + [2**60 + k for k in frame.k.tolist()[1:]]
    assert_array_equal(
        regroup(build("y ~ a + m", frame), groups=wrap(labels))[1].codes, frame.k[1:] - 1
    )


def test_missing_groups_rebuild_the_design_from_the_data_as_it_was(frame, build):
    frame.loc[frame.g == "high", "school"] = frame.loc[0, "y"] = np.nan
    formula, options = "y ~ a + m + bs(x, df=4) + g", {"weights": "w", "absorb": "g"}
    built = build(formula, frame, **options)
    clean = frame.dropna()
    expected = build(formula, clean, **options)
    frame.loc[:, ["x", "school", "w"]] = 1.0
    for model in (built, pickle.loads(pickle.dumps(built))):
        found, clusters, _, _ = regroup(model, groups="school")
        assert_array_equal(found.matrix, expected.matrix)
        assert_allclose(found.weights * found.weights_scale, clean.w)
        assert_array_equal(found.absorb[0].codes, expected.absorb[0].codes)
        assert_array_equal(clusters.codes, clean.school)
        assert (found.names, found.rows.missing) == (expected.names, 120 - len(clean))
        assert regroup(found, groups="school")[0] is found


def test_groups_that_are_refused(frame, build):
    built = build("y ~ a + m", frame, missing="raise")
    for groups, message in [
        (np.ones(120), "one cluster"),
        (frame.k.where(frame.x > 0), "missing in 'k'"),
        (frame.k[::-1], "index of groups"),
        (frame[["k", "g", "h"]], "one column or two"),
        ([], "one column or two"),
        ("schools", "Did you mean 'school'"),
    ]:
        with pytest.raises(BksensError, match=message):
            regroup(built, groups=groups)


def test_a_design_pickles_whatever_it_was_made_from(frame, build):
    gaps = frame.k.where(frame.x > 0).to_numpy()
    frame["junk"] = [lambda: 0] * 120
    for data in (frame, pl.from_pandas(frame.drop(columns="junk"))):
        built = build("y ~ a + m + f(x) + C(g, Sum)", data, eval_env={"f": lambda v: v - v.mean()})
        loaded = pickle.loads(pickle.dumps(built))
        assert_array_equal(loaded.matrix, built.matrix)
        assert_array_equal(regroup(loaded, groups="school")[1].codes, frame.school)
        assert regroup(copy.deepcopy(built), groups=gaps)[0].matrix[:, 0].mean() == pytest.approx(0)
        with pytest.raises(BksensError, match="'f' in it did not survive pickling"):
            regroup(loaded, groups=gaps)


def test_a_function_that_has_changed_stops_a_rebuild(frame, build):
    power = [2]
    built = build("y ~ a + m + f(x)", frame, eval_env={"f": lambda v: v ** power[0]})
    power[0] = 3
    with pytest.raises(BksensError, match="now gives other values"):
        regroup(built, groups=frame.k.where(frame.x > 0))


@pytest.mark.parametrize("cells", ["g:k", "C(g) : C(k)"])
def test_an_interaction_labels_each_combination(frame, build, cells):
    frame.loc[0, "g"] = np.nan
    expected = frame[1:].groupby(["g", "k"]).ngroup()
    built = build("y ~ a + m", frame, absorb=[cells, "school"])
    assert (built.absorb[0].name, built.rows.missing) == (cells, 1)
    assert_array_equal(built.absorb[0].codes, expected)
    assert_array_equal(regroup(build("y ~ a + m", frame), groups=cells)[1].codes, expected)
    assert build("y ~ a + m", frame.assign(**{cells: frame.h}), absorb=cells).absorb[0].size == 2
    with pytest.raises(BksensError, match="Did you mean 'school'"):
        build("y ~ a + m", frame, absorb="g:schol")


def test_two_sets_of_clusters(frame, build):
    frame.loc[0, "school"] = np.nan
    built, both = build("y ~ a + m", frame), frame[["k", "school"]]
    for groups in (
        ["k", "school"],
        both,
        both.to_numpy(),
        (frame.k, "school"),
        [frame.k, frame.school],
    ):
        fewer, first, second, _ = regroup(built, groups=groups)
        assert_array_equal([first.codes + 1, second.codes], both[1:].T)
        assert fewer.rows.missing == 1
    assert regroup(built, groups=tuple(zip(frame.k, frame.h, strict=True)))[1].size == 6
    with pytest.raises(BksensError, match="strata= must be one column, but has 2"):
        regroup(built, strata=["k", "h"])
