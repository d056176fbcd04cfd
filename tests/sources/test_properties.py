"""Seeded: what a real tool wrote reads back, and a damaged copy gives the right matrix or a prompt refusal."""

import logging
import os
import resource
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from reading import opened, values
from sklearn.datasets import dump_svmlight_file

from usec_ray import InputError


def table(rng):
    rows, columns = rng.integers(3, 40), rng.integers(2, 9)
    kinds = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-30, 30),
        lambda: rng.integers(-50, 50, rows),
        lambda: rng.random(rows) < 0.5,
    ]
    return pd.DataFrame({f"c {j}" if j % 2 else f"é{j}": kinds[j and rng.integers(3)]() for j in range(columns)})


def by_pandas(rng, path):
    separator = rng.choice([",", ";", "\t", "|"])
    (frame := table(rng)).to_csv(
        path,
        sep=separator,
        decimal=rng.choice([".", ","]) if separator == ";" else ".",
        index=rng.random() < 0.5,
        quoting=int(rng.integers(3)),
        encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    return frame.to_numpy(float), {}


def by_polars(rng, path):
    pl.from_pandas(frame := table(rng)).write_csv(path, separator=rng.choice([",", "\t"]))
    return frame.to_numpy(float), {}


def by_numpy(rng, path):
    np.savetxt(path, x := table(rng).to_numpy(float), rng.choice(["%.18e", "%30.17g"]), rng.choice([" ", ",", "\t"]))
    return x, {}


def sparse(rng):
    x = (
        rng.normal(size=(n := rng.integers(3, 30), n)) * (rng.random((n, n)) < 0.3)
        + np.eye(n, k=1)
        + np.eye(n, k=1 - n)
    )
    return sp.csr_array(x)


def by_networkx(rng, path):
    graph = nx.from_scipy_sparse_array(x := sparse(rng), create_using=nx.DiGraph)
    names = np.sort(rng.choice(10 ** rng.integers(2, 12), len(graph), replace=False)).tolist()
    graph = nx.relabel_nodes(graph, dict(enumerate(names if rng.random() < 0.5 else [f"n{i:012}" for i in names])))
    (nx.write_edgelist if rng.random() < 0.5 else nx.write_weighted_edgelist)(
        graph, path, delimiter=rng.choice([" ", ","])
    )
    return x.toarray(), {"format": "edges"}


def by_mmwrite(rng, path):
    x = sparse(rng) * rng.choice([1, 1 + 2j]).item()
    x = [x, x + x.T, x - x.T, x + x.T.conj()][rng.integers(4)]
    with path.open("wb") as file:
        scipy.io.mmwrite(file, x if rng.random() < 0.5 else x.toarray())
    return x.toarray(), {}


def by_hb_write(rng, path):
    scipy.io.hb_write(path, (x := sparse(rng)).tocsc())
    return x.toarray(), {}


def by_sklearn(rng, path):
    x = np.round(sparse(rng).toarray(), 6)
    dump_svmlight_file(x, np.arange(len(x)) % 2, str(path), zero_based=rng.random() < 0.5)
    return x, {}


def by_pyarrow(rng, path):
    pq.write_table(pa.table(frame := table(rng)), path, row_group_size=7, write_page_checksum=True)
    return frame.to_numpy(float), {}


def by_save_npz(rng, path):
    with path.open("wb") as file:
        sp.save_npz(file, x := sparse(rng))
    return x.toarray(), {}


def by_h5py(rng, path):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("x", data=(x := sparse(rng).toarray()), fletcher32=True)
    return x, {}


UNCOUNTED = [by_pandas, by_polars, by_numpy, by_networkx, by_sklearn]
WRITERS = [*UNCOUNTED, by_mmwrite, by_hb_write, by_pyarrow, by_save_npz, by_h5py]


@pytest.mark.parametrize("write", WRITERS)
def test_what_was_written_reads_back(tmp_path, write):
    for seed in range(40):
        expected, options = write(np.random.default_rng(seed), tmp_path / "file")
        assert_array_equal(values(opened(tmp_path / "file", **options)), expected, f"seed {seed}")


def check_damage(write, seed, path):
    """Text has no checksum, so it is damaged with a character that no number or name of it holds."""
    rng = np.random.default_rng(seed)
    expected, options = write(rng, path)
    whole, text = path.read_bytes(), write in (*UNCOUNTED, by_mmwrite, by_hb_write)
    # A cut inside the last line of a text may only shorten a number.
    end = whole.rindex(b"\n", 0, -3) if text else len(whole)
    at = rng.integers(end // 2 if text else 0, end)
    noise = b"\x00" if text else bytes([whole[at] ^ 0x5A])
    for damaged in (whole[:at], whole[:at] + noise + whole[at + 1 :]):
        path.write_bytes(damaged)
        with suppress(InputError):
            found = values(opened(path, **options))
            # Text with no count can be cut unnoticed at a line's end, or inside its last number.
            if len(damaged) == len(whole) or write not in UNCOUNTED:
                assert_array_equal(found, expected, f"{write.__name__}, seed {seed}")
            elif write in (by_pandas, by_polars, by_numpy):
                assert_array_equal(found[:-1], expected[: len(found) - 1], f"{write.__name__}, seed {seed}")


def test_damage_under_a_cap_on_memory(tmp_path):
    done = subprocess.run(
        [sys.executable, __file__, "30", tmp_path / "file"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    logging.getLogger("usec_ray").setLevel(logging.ERROR)
    cap = psutil.Process().memory_info().vms + 4 * 2**30
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    for writer in WRITERS:
        for number in range(int(sys.argv[1])):
            check_damage(writer, number, Path(sys.argv[2]))
