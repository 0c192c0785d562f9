"""One table gives one answer from every reader: orders of levels, types, times and folders."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, BksensError, DataWarning, InferenceWarning, read_table
from bksens.streaming.parquet import read_large
from tests.simulated import model, trial, with_warnings, words

DATA = trial(300)[0]
NAMES = ["y", "a", "m", "x"]
STREAMS = {
    "dataset": lambda path: ds.dataset(path, partitioning="hive"),
    "large": lambda path: read_large(path, NAMES, [], []),
}
READERS = {"read_table": read_table, "pyarrow": pq.read_table, **STREAMS}
OF_FOLDERS = {"read_table": read_table, **STREAMS}


def direct(data, formula="y ~ a + m + x", **options):
    return model(formula, data, **options).fit("HC1").params["direct"]


def save(path, codes, levels, **metadata):
    arms = pa.DictionaryArray.from_arrays(codes, levels)
    table = pa.table({name: DATA[name] for name in "ymx"})
    pq.write_table(table.append_column(pa.field("a", arms.type, metadata=metadata), arms), path)
    return path


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_factor_of_a_tibble_keeps_its_order_and_the_treated_level_is_named(tmp_path, read):
    path = save(tmp_path / "tibble.parquet", DATA.a.to_numpy("int8"), ["low", "high"])
    with pytest.warns(DataWarning, match="'high' counts as treated.*control='low'"):
        assert direct(read(path)) == pytest.approx(direct(DATA))
    assert direct(read(path), control="low") == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_plain_dictionary_is_sorted_and_warned_of_if_that_changes_it(tmp_path, read):
    path = save(tmp_path / "plain.parquet", DATA.a.to_numpy("int32"), ["low", "high"])
    with pytest.warns(DataWarning, match="'low' counts as treated"):
        assert direct(read(path)) == pytest.approx(-direct(DATA))
    save(path, DATA.a.to_numpy("int32"), ["control", "drug"])
    assert direct(read(path)) == pytest.approx(direct(DATA))


def test_a_guessed_order_matters_for_the_outcome_and_a_moderator_but_no_covariate(tmp_path):
    data = read_table(save(tmp_path / "t.parquet", DATA.a.to_numpy("int8"), ["low", "high"]))
    model("y ~ x + m + a", data, exposure="x")
    for formula in ("a ~ x + m", "y ~ x * a + m"):
        with pytest.warns(DataWarning, match="'high' counts as 1"):
            model(formula, data, exposure="x")


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_an_older_polars_enum_has_the_order_in_its_metadata(tmp_path, read):
    codes = (1 - DATA.a).to_numpy("uint8")
    listed = "4;löw5;hi;gh"
    path = save(tmp_path / "enum.parquet", codes, ["hi;gh", "löw"], _PL_ENUM_VALUES2=listed)
    assert direct(read(path)) == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_oldest_polars_enum_has_the_order_of_its_dictionary(tmp_path, read):
    mark = {"POLARS.CATEGORICAL_TYPE": "ENUM"}
    path = save(tmp_path / "enum.parquet", DATA.a.to_numpy("uint32"), ["low", "high"], **mark)
    assert direct(read(path)) == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_file_that_lists_only_its_own_level_does_not_set_the_order(tmp_path, read):
    data = DATA.assign(a=pd.Categorical.from_codes(DATA.a, ["old", "new"], ordered=True))
    first = data[data.a == "new"][:50]
    first.assign(a=first.a.cat.remove_unused_categories()).to_parquet(tmp_path / "0.parquet")
    data.drop(first.index).to_parquet(tmp_path / "1.parquet")
    assert direct(read(tmp_path)) == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
@pytest.mark.parametrize("levels", [["old", "new"], ["new", "old"]])
def test_files_with_one_level_each_are_sorted_and_warned_of(tmp_path, read, levels):
    data = DATA.assign(a=np.array(["new", "old"])[DATA.a])
    for i, level in enumerate(levels):
        data[data.a == level].astype({"a": "category"}).to_parquet(tmp_path / f"{i}.parquet")
    with pytest.warns(DataWarning, match="'old' counts as treated"):
        assert direct(read(tmp_path)) == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_folder_split_by_an_ordered_arm_says_which_is_treated(tmp_path, read):
    arms = pd.Categorical.from_codes(DATA.a, ["old", "new"], ordered=True)
    DATA.assign(a=arms).to_parquet(tmp_path, partition_cols=["a"])
    with pytest.warns(DataWarning, match="'old' counts as treated"):
        results = model("y ~ a + m + x", read(tmp_path)).fit("HC1", n_boot=60)
    assert "'old' counts as treated" in words(results.summary())
    assert direct(read(tmp_path), control="old") == pytest.approx(direct(DATA))


def test_folders_that_keep_or_never_had_an_order_raise_nothing(tmp_path):
    text = DATA.assign(a=np.array(["old", "new"])[DATA.a])
    text.to_parquet(tmp_path / "text", partition_cols=["a"])
    assert direct(read_table(tmp_path / "text")) == pytest.approx(-direct(DATA))
    enum = pl.from_pandas(text).cast({"a": pl.Enum(["old", "new"])})
    enum.write_parquet(tmp_path / "enum", partition_by="a")
    assert direct(read_table(tmp_path / "enum")) == pytest.approx(direct(DATA))


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_numeric_categories_are_a_factor_for_every_reader(tmp_path, read):
    data = DATA.assign(x=pd.Categorical((DATA.x**2).round().clip(0, 3).astype(int)))
    data.to_parquet(path := tmp_path / "k.parquet")
    assert direct(read(path)) == pytest.approx(direct(data))


def folder(path, edit):
    """Three files, whose x is 0 or 1 in the first. Returns the table that they hold."""
    data = DATA.assign(x=np.where(DATA.index < 100, DATA.x > 0, (DATA.x * 6).round() / 2))
    for i in range(3):
        edit(data[100 * i : 100 * i + 100], i).to_parquet(path / f"{i}.parquet")
    return data


@pytest.mark.parametrize("read", OF_FOLDERS.values(), ids=OF_FOLDERS)
@pytest.mark.parametrize("first", [bool, "int8", "float32"])
def test_the_files_types_are_unified(tmp_path, read, first):
    data = folder(tmp_path, lambda part, i: part if i else part.astype({"x": first}))
    assert direct(read(tmp_path)) == pytest.approx(direct(data))


@pytest.mark.parametrize("read", OF_FOLDERS.values(), ids=OF_FOLDERS)
def test_types_that_conflict_name_the_column_and_the_files(tmp_path, read):
    folder(tmp_path, lambda part, i: part.astype({"x": str}) if i == 1 else part)
    with pytest.raises(BksensError, match="'x' is double in .*0.parquet.*string in .*1.parquet"):
        direct(read(tmp_path))
    assert len(read_table(tmp_path, ["y", "a"])) == model("y ~ a + m", ds.dataset(tmp_path)).nobs


def test_a_filtered_dataset_may_differ_in_types_that_lose_nothing(tmp_path):
    data = folder(tmp_path, lambda part, i: part.astype({"x": "float32"}) if i else part)
    assert direct(ds.dataset(tmp_path).filter(ds.field("v") < 9)) == pytest.approx(direct(data))


def test_a_filtered_dataset_cannot_be_unified_and_a_stated_schema_is_kept(tmp_path):
    data = folder(tmp_path, lambda part, i: part if i else part.astype({"x": bool}))
    with pytest.raises(BksensError, match="'x' is bool in"):
        direct(ds.dataset(tmp_path).filter(ds.field("v") < 9))
    stated = ds.dataset(tmp_path, pa.schema(dict.fromkeys(NAMES, pa.float64())))
    assert direct(stated) == pytest.approx(direct(data))


@pytest.mark.parametrize("read", OF_FOLDERS.values(), ids=OF_FOLDERS)
@pytest.mark.parametrize("odd", [0, 2])
def test_a_column_absent_from_one_file_is_named_with_the_file(tmp_path, read, odd):
    folder(tmp_path, lambda part, i: part.rename(columns={"x": "z"}) if i == odd else part)
    built, text = with_warnings(lambda: model("y ~ a + m + x", read(tmp_path)))
    assert "'x' is absent from 1 of the 3 files" in text and f"{odd}.parquet" in text
    assert built.rows.missing == 100 and "absent from" in words(
        with_warnings(lambda: built.fit("HC1", n_boot=60).summary())[0]
    )


TABLES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda data: pl.from_pandas(data).lazy(),
    "pyarrow": pa.table,
    "arrow in pandas": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_times_keep_their_zone_and_dates_have_their_parts(convert):
    hours = pd.to_timedelta(np.random.default_rng(0).integers(0, 9999, 300), "h")
    data = DATA.assign(time=pd.Timestamp("2024-01-01", tz="America/Chicago") + hours)
    data.loc[0, "time"] = pd.NaT
    formula = "y ~ a + m + I(time.dt.hour >= 18) + day.dt.month"
    expected = direct(data.assign(day=data.time), formula)
    assert direct(convert(data.assign(day=data.time.dt.date)), formula) == pytest.approx(expected)


def test_rows_that_change_their_order_between_passes_are_warned_of():
    rng = np.random.default_rng(0)
    data = DATA.assign(g=np.arange(300) % 50)
    shuffled = dd.from_map(lambda _: data.iloc[rng.permutation(300)], [0], meta=data.iloc[:0])
    built = model("y ~ a + m", shuffled)
    with pytest.warns(InferenceWarning, match="another order .* seed will not repeat"):
        assert built.fit(rng=0).cautions
    # Clusters are drawn by their labels, and the sandwich draws no rows.
    assert built.fit(groups="g", rng=0).bse.tolist() == pytest.approx(
        built.fit(groups="g", rng=0).bse.tolist()
    )
    assert not built.fit("HC1").cautions


def test_from_models_takes_fits_to_polars():
    data = DATA.assign(g=np.resize(["p", "q", "r"], 300), x=DATA.x.where(DATA.index > 3))
    fits = [smf.ols(f, pl.from_pandas(data)).fit() for f in ("y ~ a + m + x + g", "m ~ a + x + g")]
    results = BaronKenny.from_models(*fits, exposure="a").fit()
    assert results.params["direct"] == pytest.approx(fits[0].params["a"])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
@pytest.mark.parametrize("weighted_mediator", [True, False])
def test_from_models_refuses_weights_that_logit_ignored(weighted_mediator):
    data, weights = DATA.assign(y=(DATA.y > 0) * 1), np.exp(DATA.v)
    outcome = smf.logit("y ~ a + m", data, weights=weights)
    mediator = smf.wls("m ~ a", data, weights=weights if weighted_mediator else 1.0)
    with pytest.raises(BksensError, match="Logit ignores.*from_formula with weights="):
        BaronKenny.from_models(outcome, mediator, exposure="a")
