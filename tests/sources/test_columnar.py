"""Parquet files and folders, and tables in memory."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from helpers import normal
from numpy.testing import assert_array_equal
from reading import opened, read, values

from usec_ray import InputError

X = normal(8, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))


def write_parts(folder, *names):
    for name, rows in zip(names, np.array_split(np.arange(8), len(names)), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pl.from_pandas(FRAME.iloc[rows]).write_parquet(folder / name)
    return folder


def test_hive_partitions_at_any_depth(tmp_path):
    table = pa.table(FRAME.assign(year=[9] * 4 + [10] * 4, kind=["a b", "a b", "c", "c"] * 2))
    ds.write_dataset(table, tmp_path, format="parquet", partitioning=["year", "kind"], partitioning_flavor="hive")
    assert_array_equal(read(tmp_path, says="partition columns 'year', 'kind'"), X)
    assert_array_equal(read(tmp_path, drop="year,kind", format="parquet"), X)
    assert_array_equal(opened(tmp_path, target="year").targets, table["year"])
    assert opened(tmp_path, target="kind").classes == ["a b", "c"]


def test_empty_parts_and_markers_as_spark_leaves_them(tmp_path):
    write_parts(tmp_path, "part-00001-ab.snappy.parquet", "part-00002-ab.snappy.parquet")
    FRAME.iloc[:0].to_parquet(tmp_path / "part-00000-ab.snappy.parquet")
    for marker in ("_SUCCESS", "._SUCCESS.crc", "_committed_1", "README.md"):
        (tmp_path / marker).write_text("x")
    assert_array_equal(read(tmp_path), X)


@pytest.mark.parametrize(
    ("names", "says"),
    [
        (["a.parquet", "more/deep/b.parquet"], "subfolders"),
        (["2/x.parquet", "10/x.parquet"], None),
        (["000000_0", "000001_0"], None),
        (["part-00000-a.parquet", "part-00002-a.parquet"], "skip number 1"),
        (["part.1.parquet", "part.2.parquet"], "skip number 0"),
        (["data-00001-of-00002.parquet", "data-00002-of-00002.parquet"], None),
    ],
)
def test_folders(tmp_path, names, says):
    assert_array_equal(read(write_parts(tmp_path, *names), says), X)


def test_a_missing_numbered_part_is_refused(tmp_path):
    with pytest.raises(InputError, match="only 2 of the 3 parts"):
        opened(write_parts(tmp_path, "train-00000-of-00003.parquet", "train-00001-of-00003.parquet"))


@pytest.mark.parametrize("layout", ["{}-00000-of-00001.parquet", "{}/0.parquet", "split={}/x.parquet"])
def test_splits_are_not_mixed(tmp_path, layout):
    write_parts(tmp_path, layout.format("test"), layout.format("train"))
    with pytest.raises(InputError, match="splits 'test', 'train'. Name one with --key"):
        opened(tmp_path)
    assert_array_equal(values(opened(tmp_path, key="train")), X[4:])
    assert_array_equal(values(opened(tmp_path, key="all")), X)


def test_a_stray_index(tmp_path):
    table = pa.table(FRAME.set_axis(np.arange(8) ** 2))
    assert_array_equal(read(table), X)
    pq.write_table(table.replace_schema_metadata(), tmp_path / "t")
    assert_array_equal(read(tmp_path / "t", says="row labels"), X)
    assert_array_equal(read(tmp_path / "t", drop=[-1]), X)


SPARK = [{"type": 1, "size": None, "indices": None, "values": row} for row in X[:4].tolist()]
SPARK += [{"type": 0, "size": 3, "indices": [2, 0, 1], "values": row} for row in X[4:, [2, 0, 1]].tolist()]


@pytest.mark.parametrize(
    "column",
    [
        pa.array(SPARK),
        *(pa.array(X.tolist(), kind) for kind in (None, pa.list_(pa.float64(), 3), pa.large_list(pa.float64()))),
    ],
)
def test_a_column_of_embeddings(tmp_path, column):
    table = pa.table({"tokens": [[1] * n for n in range(8)], "e": column, "y": X[:, 0], "z": X[:, 1]})
    pq.write_table(table, tmp_path / "t", row_group_size=3)
    for source in (table, tmp_path / "t", pl.from_arrow(table)):
        data = opened(source, drop=[0], target="y")
        assert_array_equal(values(data), X[:, [0, 1, 2, 1]])
        assert data.columns == ["e[0]", "e[1]", "e[2]", "z"] and np.array_equal(data.targets, X[:, 0])
    with pytest.raises(InputError, match="length is not 1 in column 'tokens' at row 0"):
        read(table)


@pytest.mark.parametrize("make", [pl.from_pandas, pa.table, pa.RecordBatch.from_pandas, pd.DataFrame])
def test_tables_in_memory(make):
    table = make(FRAME.assign(flag=X[:, 0] > 0, kind=pd.Categorical(list("xy") * 4)))
    assert_array_equal(read(table, target="kind"), np.c_[X, X[:, 0] > 0])
    assert opened(make(FRAME.astype("f4"))).source.dtype == np.float32
    assert_array_equal(read(make(pd.DataFrame({"e": list(X)}))), X)
    with pytest.raises(InputError, match="'kind' holds text"):
        opened(table)
    with pytest.raises(InputError, match="row 2"):
        read(make(FRAME.astype("Float64").mask(X[2, 1] == FRAME)))


def test_sparse_pandas_frames():
    x = X * (X > 0.5)
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csr_array(x)).astype(pd.SparseDtype(float, 0)).assign(y=X[:, 0])
    assert opened(frame).source.sparse
    assert_array_equal(read(frame), np.c_[x, X[:, 0]])
    assert_array_equal(read(pd.get_dummies(pd.Series(list("aba")), sparse=True)), [[1, 0], [0, 1], [1, 0]])
    assert_array_equal(read(pd.DataFrame(x).astype(pd.SparseDtype(float, x[0, 0] + 1))), x)
    with pytest.raises(InputError, match=r"fillna\(0\)"):
        read(FRAME.mask(FRAME < 0).astype(pd.SparseDtype(float)))


@pytest.mark.parametrize(
    "option",
    [{"undirected": True}, {"weight": 0}, {"key": "x"}, {"header": True}, {"delimiter": ","}, {"encoding": "utf-8"}],
)
def test_an_option_is_obeyed_or_refused_on_every_kind_of_source(tmp_path, option):
    np.save(tmp_path / "x.npy", x := normal(4, 4))
    (frame := pd.DataFrame(x, columns=list("abcd"))).to_parquet(tmp_path / "x.parquet")
    for source in (x, sp.csr_array(x), frame, tmp_path / "x.npy", tmp_path / "x.parquet"):
        with pytest.raises(InputError, match="does not apply"):
            opened(source, **option)
        assert_array_equal(read(source, undirected=False), x)
