import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bksens import BksensError

FORMULA = "y ~ a + m + center(x) + I(age**2) + g + flag + C(k)"
USED = ["y", "a", "m", "x", "age", "g", "flag", "k"]


def as_lists(data):
    return {name: [None if pd.isna(v) else v for v in data[name].tolist()] for name in data}


def as_masked(data):
    columns = {name: data[name].dropna() for name in data}
    return {
        name: np.ma.array(np.array(data[name].fillna(v.iloc[0]).tolist()), mask=data[name].isna())
        for name, v in columns.items()
    }


CONVERSIONS = {
    "nullable": lambda d: d,
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "none": lambda d: pd.DataFrame(as_lists(d), dtype=object),
    "inferred": lambda d: pd.DataFrame(as_lists(d)),
    "small": lambda d: d.astype({"age": "Int8", "a": "UInt8", "k": "Int8"}),
    "category": lambda d: d.astype({"g": "category", "k": "category", "a": "category"}),
    "dictionary": lambda d: pa.table(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "decimal": lambda d: d.assign(m=[None if pd.isna(v) else Decimal(v) for v in d.m]),
    "sparse": lambda d: d.assign(m=pd.arrays.SparseArray(d.m.astype(float))),
    "lists": as_lists,
    "series": lambda d: dict(d.items()),
    "masked": as_masked,
    "polars": lambda d: pl.DataFrame(as_lists(d)),
    "polars factors": lambda d: pl.DataFrame(as_lists(d)).cast(
        {"g": pl.Categorical, "age": pl.Int8}
    ),
    "polars enum": lambda d: pl.DataFrame(as_lists(d)).cast(
        {"g": pl.Enum(["unused", "high", "low", "mid"])}
    ),
    "pyarrow": lambda d: pa.table(as_lists(d)),
    "duplicate index": lambda d: d.set_axis([0, 1] * 60),
    "two-level index": lambda d: d.set_axis(pd.MultiIndex.from_product([range(40), list("abc")])),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_every_container_gives_the_clean_numbers(frame, build, convert, gaps):
    messy = frame[USED].convert_dtypes()
    lost = list(range(len(USED))) if gaps else []
    for row in lost:
        messy.iloc[row, row] = pd.NA
    built = build(FORMULA, convert(messy))
    d = frame.drop(index=lost)
    covariates = [
        d.x - d.x.mean(),
        d.age**2,
        d.g == "low",
        d.g == "mid",
        d.flag,
        d.k == 2,
        d.k == 3,
    ]
    assert_allclose(built.matrix, np.column_stack([*covariates, d.a, d.m, d.y]), atol=1e-13)
    assert built.rows.missing == len(lost)
    assert built.names.codings == {"a": ("0", "1")}


def test_arithmetic_is_done_in_floats(frame, build):
    data = frame.assign(small=frame.age.astype("int8"), big=frame.age * 10**9, yes=frame.k > 1)
    built = build("y ~ a + m + I(small**2) + I(big**3) + I(flag + yes) + np.log1p(flag)", data)
    age, flag = frame.age.astype(float), frame.flag.astype(float)
    expected = np.c_[age**2, (age * 1e9) ** 3, flag + data.yes, np.log1p(flag)]
    assert_allclose(built.matrix[:, :4], expected, rtol=1e-14)


def test_an_ordered_category_can_be_compared(frame, build):
    frame["g"] = pd.Categorical(frame.g, ["low", "mid", "high"], ordered=True)
    built = build("y ~ a + m + I(g >= 'mid')", frame)
    assert_array_equal(built.matrix[:, 0], frame.g != "low")


def test_unused_levels_make_no_columns(frame, build):
    frame["g"] = pd.Categorical(frame.g, ["never", "low", "mid", "high"])
    frame.loc[frame.g == "low", "y"] = np.nan
    assert build("y ~ a + m + g", frame).names.columns == ("g[T.high]",)
    assert build("y ~ a + m + g * x", frame).names.columns == ("g[T.high]", "x", "g[T.high]:x")


@pytest.mark.parametrize("others", ["x", "x:z"])
def test_a_factor_of_one_level_is_passed_on_as_a_constant(frame, build, others):
    built = build(f"y ~ a + m + site + {others}", frame.assign(site="Lima"))
    assert built.names.terms["site"] == (0,)
    assert_array_equal(built.matrix[:, 0], 1)


@pytest.mark.parametrize(
    ("term", "options", "coding", "ones"),
    [
        ("h", {}, ("p", "q"), "h == 'q'"),
        ("h", {"treated": "p"}, ("q", "p"), "h == 'p'"),
        ("h", {"control": "q"}, ("q", "p"), "h == 'p'"),
        ("C(h, Treatment('q'))", {}, ("q", "p"), "h == 'p'"),
        ("C(h, levels=['q', 'p'])", {}, ("q", "p"), "h == 'p'"),
        ("flag", {}, ("False", "True"), "flag"),
        ("I(x > 0)", {"treated": False}, ("True", "False"), "x <= 0"),
        ("a", {"treated": 0, "control": 1}, ("1", "0"), "a == 0"),
        ("k", {"treated": 1, "control": 3}, ("3", "1"), "k == 1"),
        ("C(k)", {"treated": "1", "control": "3"}, ("3", "1"), "k == 1"),
        (
            "C(arm, Treatment('soccer'))",
            {"treated": "doctor", "control": "placebo"},
            ("placebo", "doctor"),
            "arm == 'doctor'",
        ),
    ],
)
def test_which_level_counts_as_one(frame, build, term, options, coding, ones):
    built = build(f"y ~ {term} + m", frame, exposure=term, **options)
    assert built.names.codings == {term: coding}
    assert_array_equal(built.matrix[:, 0], frame.loc[built.index].eval(ones))
    assert built.rows.other_arms == len(frame) - len(built.index)


def test_two_level_mediators_and_outcomes(frame, build):
    built = build("flag ~ two + h", frame.assign(two=frame.a + 1), exposure="two", mediators="h")
    assert built.names.codings == {"h": ("p", "q"), "flag": ("False", "True")}
    assert_array_equal(built.matrix, np.c_[frame.a + 1, frame.h == "q", frame.flag])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "3 levels: 'doctor', 'placebo', 'soccer'. Give control="),
        ({"treated": "doctor"}, "Give both"),
        ({"treated": "Doctor", "control": "placebo"}, "'doctor', 'placebo', 'soccer'"),
        ({"treated": "doctor", "control": "doctor"}, "two different"),
        ({"treated": "doctor", "control": ["soccer", "placebo"]}, "one level"),
    ],
)
def test_arms_that_make_no_contrast(frame, build, options, message):
    with pytest.raises(BksensError, match=message):
        build("y ~ arm + m", frame, exposure="arm", **options)


def test_targets_that_cannot_be_coded(frame, build):
    with pytest.raises(BksensError, match="outcome 'g' has 3 levels"):
        build("g ~ a + m", frame)
    with pytest.raises(BksensError, match="exposure 'a' is constant"):
        build("y ~ a + m", frame, subset=frame.a == 1)
    with pytest.raises(BksensError, match="in the rows used"):
        build("y ~ a + m", frame, subset=frame.a == 1, treated=1, control=0)
    with pytest.raises(BksensError, match="coding other than"):
        build("y ~ C(a, Sum) + m", frame)
    with pytest.raises(BksensError, match="computed in the formula"):
        build("y ~ I(k + 1) + m", frame, exposure="I(k + 1)", treated=2, control=3)


@pytest.mark.parametrize("term", ["x", "np.log(x)", "center(x)", "I(x * 2)", "I(x == 1)", "x:z"])
@pytest.mark.parametrize("kind", [str, object])
def test_numbers_that_arrived_as_text(frame, build, term, kind):
    frame["x"] = frame.x.astype(kind)
    frame.loc[[3, 4], "x"] = ["n/a", "3,5"]
    with pytest.raises(BksensError, match="'x' looks numeric.*'3,5', 'n/a'"):
        build(f"y ~ a + m + {term}", frame)


def test_digits_are_labels_only_when_declared(frame, build):
    frame["k"] = frame.k.astype(str)
    with pytest.raises(BksensError, match="every cell is a number"):
        build("y ~ a + m + k", frame)
    assert build("y ~ a + m + C(k)", frame).names.columns == ("C(k)[T.2]", "C(k)[T.3]")


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("UTC"),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates - dates.min(),
        lambda dates: dates.astype(str),
        lambda dates: ((dates - dates.min()) * 1.1).astype(str),
        lambda dates: dates.astype("date32[pyarrow]"),
    ],
)
def test_dates_are_refused_unless_declared_a_factor(frame, build, convert):
    frame["day"] = convert(pd.to_datetime(frame.k, unit="D"))
    with pytest.raises(BksensError, match="'day' holds dates"):
        build("y ~ a + m + day", frame)
    assert_array_equal(build("y ~ a + m + C(day)", frame).matrix[:, 1], frame.k == 3)


def arrow_factor(labels, **options):
    return pa.array(labels).dictionary_encode(**options)


UNDECLARED = {
    "polars": lambda d: pl.DataFrame(as_lists(d)).cast({"h": pl.Categorical}),
    "polars to arrow": lambda d: UNDECLARED["polars"](d).to_arrow(),
    "arrow": lambda d: pa.table({**as_lists(d), "h": arrow_factor(d.h.tolist())}),
    "batch": lambda d: UNDECLARED["arrow"](d).to_batches()[0],
    "chunks": lambda d: pa.concat_tables(UNDECLARED["arrow"](part) for part in (d[:9], d[9:])),
    "arrow in pandas": lambda d: UNDECLARED["arrow"](d).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("convert", UNDECLARED.values(), ids=UNDECLARED)
@pytest.mark.filterwarnings("ignore:The data does not say for certain")
def test_the_order_of_rows_decides_no_sign(frame, build, convert, ascending):
    rows = frame[["y", "h", "m"]].sort_values("h", ascending=ascending)
    built = build("y ~ h + m", convert(rows), exposure="h")
    assert_array_equal(built.matrix[:, 0], rows.h == "q")


def test_a_declared_order_counts(frame, build):
    rows = frame[["y", "h", "m"]].astype({"h": pd.CategoricalDtype(["q", "p"])})
    enum = pl.DataFrame(as_lists(rows)).cast({"h": pl.Enum(["q", "p"])})
    for data in (rows, pa.table(rows), enum, enum.to_arrow()):
        assert_array_equal(build("y ~ h + m", data, exposure="h").matrix[:, 0], frame.h == "p")


def test_a_null_inside_an_arrow_dictionary_is_missing(frame, build):
    labels = arrow_factor([None, *frame.h[1:]], null_encoding="encode")
    built = build("y ~ a + m + h", pa.table({**as_lists(frame), "h": labels}))
    assert_array_equal(built.matrix[:, 0], frame.h[1:] == "q")


@pytest.mark.parametrize("in_pandas", [False, True])
@pytest.mark.parametrize("kind", ["decimal32", "decimal64", "decimal256", "float16", "runs"])
def test_rarer_arrow_numbers(frame, build, kind, in_pandas):
    if kind == "runs":
        values = pc.run_end_encode(pa.array(frame.k / 2))
    elif kind == "float16":
        values = pa.array(np.float16(frame.k / 2))
    elif hasattr(pa, kind):
        values = pa.array([Decimal(k) / 2 for k in frame.k], getattr(pa, kind)(4, 1))
    else:
        pytest.skip(f"this pyarrow has no {kind}")
    data = pa.table({**as_lists(frame), "k": values})
    if in_pandas:
        data = frame.assign(k=pd.arrays.ArrowExtensionArray(values))
    assert_array_equal(build("y ~ a + m + k", data).matrix[:, 0], frame.k / 2)


@pytest.mark.parametrize("kind", ["duration[s]", "time64[ns]", "timestamp[ns]", "date64"])
def test_arrow_and_polars_times_are_refused(frame, build, kind):
    table = pa.table({**as_lists(frame), "k": pa.array(frame.k * 86_400_000).cast(kind)})
    for data in (table, pl.from_arrow(table)):
        with pytest.raises(BksensError, match="'k' holds dates"):
            build("y ~ a + m + k", data)


def test_bytes_are_text(frame, build):
    data = pa.table({**as_lists(frame), "h": [label.encode() for label in frame.h]})
    assert build("y ~ a + m + h", data).names.columns == ("h[T.q]",)


def test_a_date_can_be_turned_into_a_number(frame, build):
    days = [datetime.datetime(2020, 1, k) for k in frame.k]
    for data in (frame.assign(day=days), pl.DataFrame({**as_lists(frame), "day": days})):
        assert_array_equal(build("y ~ a + m + day.dt.day", data).matrix[:, 0], frame.k)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([np.inf, *range(119)], "'x' is infinite in 1"),
        (np.arange(120) * 1j, "complex"),
        ([[1, 2]] * 120, "compound"),
        ([1, "1", "b"] * 40, "both as text"),
    ],
)
def test_cells_that_are_no_data(frame, build, values, message):
    with pytest.raises(BksensError, match=message):
        build("y ~ a + m + x", frame.assign(x=values))


def test_tables_that_cannot_be_read(frame, build):
    with pytest.raises(BksensError, match="several columns named 'x'"):
        build("y ~ a + m + x", frame.rename(columns={"z": "x"}))
    with pytest.raises(BksensError, match="index of 'm'"):
        build("y ~ a + m", {"y": frame.y, "a": frame.a, "m": frame.m[::-1]})
    with pytest.raises(BksensError, match="formula comes first"):
        build(frame, "y ~ a + m")
