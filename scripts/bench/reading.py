"""Text files, against the libraries that read them fastest."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import scipy.io
import scipy.sparse as sp
from pyarrow import csv

from bench import harness
from bench.harness import say, spread
from usec_ray import LocalMatrix

Peer = Callable[[], np.ndarray | sp.csr_array]


def _table(path: Path, scale: int) -> Peer:
    columns = np.random.default_rng(0).normal(size=(30, 200_000 * scale))
    csv.write_csv(pa.table(list(columns), [f"x{j}" for j in range(30)]), path)
    return lambda: np.column_stack([column.to_numpy() for column in csv.read_csv(path).columns])


def _edges(path: Path, scale: int) -> Peer:
    ends = 3 * np.random.default_rng(0).integers(300_000 * scale, size=(2, 3_000_000 * scale))
    csv.write_csv(pa.table(list(ends), ["a", "b"]), path, csv.WriteOptions(include_header=False, delimiter=" "))

    def peer() -> sp.csr_array:
        table = csv.read_csv(path, csv.ReadOptions(autogenerate_column_names=True), csv.ParseOptions(delimiter=" "))
        ids, rows = np.unique(np.concatenate([column.to_numpy() for column in table.columns]), return_inverse=True)
        matrix = sp.csr_array((np.ones(len(table)), tuple(rows.reshape(2, -1))), shape=(len(ids), len(ids)))
        matrix.data[:] = 1
        return matrix

    return peer


def _matrix_market(path: Path, scale: int) -> Peer:
    rng, n = np.random.default_rng(0), 200_000 * scale
    scipy.io.mmwrite(path, sp.coo_array((rng.normal(size=10 * n), tuple(rng.integers(n, size=(2, 10 * n)))), (n, n)))
    return lambda: scipy.io.mmread(path).tocsr()


def _in_turn(scale: int) -> None:
    for name, write in (("table.csv", _table), ("graph.edges", _edges), ("matrix.mtx", _matrix_market)):
        with tempfile.TemporaryDirectory() as folder:
            peer, ours, theirs = write(path := Path(folder, name), scale), [], []
            for _ in range(harness.ROUNDS):
                started = time.perf_counter()
                matrix = LocalMatrix(path)
                between = time.perf_counter()
                expected = peer()
                ours.append(between - started)
                theirs.append(time.perf_counter() - between)
                w = np.random.default_rng(0).normal(size=expected.shape[1])
                np.testing.assert_allclose(matrix @ w, expected @ w, atol=1e-11)
                del matrix, expected
            ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
            say(f"{name}, {path.stat().st_size / 1e6:.0f} MB", f"{spread(ours, ' s')}; peer {spread(theirs, ' s')}")
            say("ours takes", spread(ratios, "x"))


def reading() -> None:
    """LocalMatrix(path): CSV of 200,000 x 30, 3M edges, and Matrix Market of 2M entries."""
    _in_turn(1)


def reading_large() -> None:
    """The same at ten times the size."""
    _in_turn(10)


CASES = [reading, reading_large]
