"""The command says the same of Parquet data whether it loads them or reads them in parts."""

import json

import numpy as np
import pandas as pd
import pytest

from bksens import limits
from bksens.cli import main
from bksens.streaming import partitions, sampling
from tests.streaming.tables import study

pytest.importorskip("pyarrow")
MODEL = "--outcome y --mediators m --seed 0 --json"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    data = study()
    data["g"] = data.g.mask(data.index % 50 == 3, "NA").mask(data.index % 9 == 0, " north")
    data.loc[700, "g"], data.loc[[5, 600, 601], "x"] = "est", -99.9
    data["X"] = data.pop("x").astype("float32")
    data["w"] = data.w.astype("Int64").mask(data.index == 400)
    data["arm"] = pd.Categorical(data.arm, ["placebo", "unused", "low", "high"])
    data["person"] = ("p" + data.firm.astype(str)).mask(data.index == 33, "n/a")
    data["score"], data["yes"] = data.z.round(1).astype(str), data.dose > 1
    data.to_parquet(path := tmp_path_factory.mktemp("large") / "study.parquet")
    return path


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(partitions, "BATCH_ROWS", 500)
    fits, original = [], sampling.Streamed.of
    monkeypatch.setattr(sampling.Streamed, "of", lambda *given: fits.append(0) or original(*given))

    def run(path, flags, most=10**6):
        """The answer or the error, and whether the fit was on partitions."""
        monkeypatch.setattr(limits, "MAX_LOADED_CELLS", most)
        fits.clear()
        status = main([str(path), *f"{MODEL} {flags}".split()])
        output, problem = capsys.readouterr()
        return problem if status else json.loads(output), bool(fits)

    return run


def assert_alike(first, second):
    first, second = (pd.json_normalize(each).iloc[0].to_dict() for each in (first, second))
    assert first.keys() == second.keys()
    for key, value in first.items():
        assert second[key] == (pytest.approx(value, 1e-5) if isinstance(value, float) else value)


@pytest.mark.parametrize(
    "flags",
    [
        "--exposure a --covariates x g score yes w --factors w --missing-values=-99.9 --n-boot 50",
        "--exposure arm --treated HIGH --control low --groups person --cov-type cluster",
        "--exposure a --covariates w --where w=2 --where w=3 --where yes=true --groups firm "
        "--weights wt --n-boot 50",
    ],
)
def test_a_large_file_gives_the_same_answer_and_warnings(run, file, flags):
    (loaded, in_parts), large = run(file, flags), run(file, flags, 100)
    assert not in_parts and large[1]
    assert_alike(loaded, large[0])


def test_a_folder_is_one_table_with_the_columns_in_its_names(run, file, tmp_path):
    data = pd.read_parquet(file).sort_values("a", kind="stable", ignore_index=True)
    data.to_parquet(tmp_path / "whole.parquet")
    data.to_parquet(tmp_path / "folder", partition_cols="a")
    flags = "--exposure a --covariates arm --cov-type HC1"
    expected = run(tmp_path / "whole.parquet", flags)[0]
    for most in (100, 10**6):
        found, in_parts = run(tmp_path / "folder", flags, most)
        assert in_parts == (most == 100)
        assert_alike(expected["effects"], found["effects"])


def test_a_factor_with_too_many_levels_is_not_taken_for_a_number(run, file, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COVARIATE_COLUMNS", 20)
    pd.read_parquet(file).to_parquet(tmp_path / "only.parquet")
    for most, words in ((100, "more than 20 levels"), (10**6, "the limit is 20")):
        assert words in run(tmp_path, "--exposure a --covariates firm --factors firm", most)[0]


def test_flags_that_need_the_rows_load_them(run, file):
    answer, in_parts = run(file, "--exposure a --absorb region --cov-type HC3", 100)
    assert np.isfinite(answer["effects"]["direct"]["estimate"]) and not in_parts


def test_a_folder_without_parquet_files_is_refused(run, tmp_path):
    assert "has no rows of Parquet data" in run(tmp_path, "--exposure a")[0]
    (tmp_path / "notes.txt").write_text("y,a,m")
    assert "Cannot read" in run(tmp_path, "--exposure a")[0]
