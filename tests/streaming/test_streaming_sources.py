"""Each library's partitions, and a cluster of worker processes."""

import os
import pickle
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from bksens import BaronKenny
from bksens.streaming import partitions
from tests.streaming.tables import ROLES, assert_same_fit, cut, models

FORMULA = "y ~ a * w + m + center(x) + g + arm"


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(partitions, "BATCH_ROWS", 300)
    data["arm"] = pd.Categorical(data.arm, ["placebo", "low", "high"])
    data["w"] = data.w.astype("Int64").mask(data.index == 5)
    for number, (start, stop) in enumerate([(0, 70), (70, 70), (70, 900)]):
        data[start:stop].to_parquet(tmp_path / f"{number}.parquet", index=False, row_group_size=200)
    return tmp_path


def _opened(library, folder):
    """The lazy table, its rows in memory, and the expression for z > 1."""
    if library == "dask":
        table = dd.read_parquet(folder)
        return table, pd.read_parquet(folder), table.z > 1
    if library == "polars":
        pl = pytest.importorskip("polars")
        table = pl.scan_parquet(folder / "*.parquet")
        return table, table.collect(), pl.col("z") > 1
    ds = pytest.importorskip("pyarrow.dataset")
    return ds.dataset(folder), ds.dataset(folder).to_table(), ds.field("z") > 1


@pytest.mark.parametrize("library", ["dask", "polars", "pyarrow"])
def test_parquet_files_give_the_fit_in_memory(data, folder, library):
    lazy, whole, subset = _opened(library, folder)
    held = BaronKenny.from_formula(FORMULA, whole, subset=(data.z > 1).to_numpy(), **ROLES)
    streamed = BaronKenny.from_formula(FORMULA, lazy, subset=subset, **ROLES)
    assert_same_fit(held, streamed, rng=0, n_boot=20, buckets=100)


def test_buckets_follow_the_rows_when_dask_joins_and_skips_files(data, tmp_path):
    dd.from_pandas(data, 9).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path).partitions[2:]
    pair = models("y ~ a + m", data[200:].query("z > 1"), lazy[lazy.z > 1])
    assert_same_fit(*pair, rng=0, n_boot=20, buckets=100)
    whole = dd.read_parquet(tmp_path)
    assert whole[["y", "a", "m"]].optimize().npartitions < 9
    assert_same_fit(*models("y ~ a + m", data, whole), rng=0, n_boot=20, buckets=100)


def test_polars_and_pyarrow_do_not_need_dask(data, folder, monkeypatch):
    for name in [name for name in sys.modules if name.startswith(("dask", "cloudpickle"))]:
        monkeypatch.setitem(sys.modules, name, None)
    for library in ("polars", "pyarrow"):
        lazy = _opened(library, folder)[0]
        assert_same_fit(*models("y ~ a + m", data, lazy), cov_type="HC1")


def test_no_result_of_a_partition_grows_with_its_rows(data):
    def sizes(copies):
        table, found = cut(pd.concat([data] * copies, ignore_index=True), (0,)), []

        def note(key, result, *_):
            if isinstance(result, partitions._Opaque) and not callable(result.value):
                found.append(len(pickle.dumps(result.value)))

        with dask.callbacks.Callback(posttask=note):
            BaronKenny.from_formula(FORMULA, table, **ROLES).fit(buckets=100, n_boot=2)
        return np.array(found)

    few, many = sizes(1), sizes(20)
    assert len(few) == 5 and (many < 1.1 * few).all()


def test_a_cluster_gives_the_same_numbers_though_a_worker_is_lost_in_mid_fit(data, tmp_path):
    import distributed

    armed, victim, client_process = tmp_path / "armed", tmp_path / "victim", os.getpid()

    def read(number):
        if number == 5 and os.getpid() != client_process and armed.exists():
            armed.unlink()
            victim.write_text(str(os.getpid()))
            os._exit(1)  # This worker's finished sums are lost with it.
        return data[number * 100 : number * 100 + 100]

    def build():
        table = dd.from_map(read, range(9), meta=data[:0], enforce_metadata=False)
        own = {"twice": lambda values: 2 * values}
        return BaronKenny.from_formula("y ~ a + m + twice(x) + g", table, eval_env=own, **ROLES)

    options = {"rng": 7, "n_boot": 50, "buckets": 100}
    expected = build().fit(**options)
    # The workers are forked from one process that has made the slow imports.
    settings = {"scheduler": None, "distributed.worker.multiprocessing-method": "forkserver"}
    with dask.config.set(settings):
        preloaded = ["distributed", "dask.dataframe", "bksens.inference.fit"]
        distributed.utils.get_mp_context().set_forkserver_preload(preloaded)
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        model = build()
        armed.touch()
        found = model.fit(**options)
    assert len(workers) == 2 and int(victim.read_text()) in workers
    assert found.params.tolist() == expected.params.tolist()
    assert found.cov_params().to_numpy().tolist() == expected.cov_params().to_numpy().tolist()
