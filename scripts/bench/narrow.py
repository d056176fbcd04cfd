"""Data that is stored in fewer bytes than it is computed in."""

import time

import numpy as np
import scipy.sparse as sp

from bench import harness, peers
from bench.harness import in_job, iterate, race, random_matrix, say, scratch, spread, start_ray
from usec_ray import ElasticMatrix


def genotypes() -> None:
    """16,000 x 16,000 of 0, 1 and 2, two workers, A @ w from the caller."""
    start_ray()
    n, steps, rng = 16000, 14, np.random.default_rng(0)
    x, w = rng.integers(0, 3, (n, n), np.int8).astype(float), rng.normal(size=n)
    single, exact = x.astype(np.float32), x[:500] @ w.astype(np.longdouble)
    with scratch() as folder, ElasticMatrix(x, workers=2) as matrix:
        np.save(folder / "x.npy", x)
        say("bytes an entry", f"{matrix.nbytes / x.size:g}")
        for name, found in ("usec-ray", matrix @ w), ("float64", x @ w), ("float32", single @ w.astype(np.float32)):
            say(f"error of {name}", f"{float(np.linalg.norm(found[:500] - exact) / np.linalg.norm(exact)):.1e}")
        contenders = {
            "usec-ray": lambda: iterate(matrix.dot, n, steps),
            "NumPy, float64": lambda: iterate(x.dot, n, steps),
            "mpi4py, float64": lambda: peers.mpi(folder, 2, "product", steps),
            "NumPy, float32": lambda: iterate(lambda v: single @ v.astype(np.float32), n, steps),
            "mpi4py, float32": lambda: peers.mpi(folder, 2, "single", steps),
        }
        race(contenders, iterate(x.dot, n, steps)[1])


def graph() -> None:
    """An unweighted graph of 1M nodes and 50M edges, two workers, a step inside a job."""
    start_ray()
    n, rng, steps = 10**6, np.random.default_rng(0), 10
    indptr = np.arange(0, 50 * n + 1, 50, np.int32)
    x = sp.csr_array((np.ones(50 * n), rng.integers(0, n, 50 * n, np.int32), indptr), shape=(n, n))
    x.sum_duplicates()
    x.data[:] = 1
    with ElasticMatrix(x, workers=2) as matrix, ElasticMatrix(x, workers=2, compact=False) as wide:
        say("bytes an edge", f"{matrix.nbytes / x.nnz:.3g}, and {wide.nbytes / x.nnz:.3g} with compact=False")
        contenders = {
            "usec-ray": lambda: in_job(matrix, steps),
            "usec-ray, compact=False": lambda: in_job(wide, steps),
            "SciPy": lambda: iterate(x.dot, n, steps),
        }
        race(contenders, iterate(x.dot, n, steps)[1])


def unnarrowable() -> None:
    """Opening 1 GB of random float64 on two workers, with compact storage and without."""
    start_ray()
    x, times = random_matrix(16000, 8000), {True: [], False: []}
    for _ in range(harness.ROUNDS):
        for compact, taken in times.items():
            started = time.perf_counter()
            with ElasticMatrix(x, workers=2, compact=compact):
                taken.append(time.perf_counter() - started)
    ratios = np.divide(times[True], times[False])
    say("compact=True", f"{spread(times[True], ' s'):28} {spread(ratios, 'x')} the time without")


CASES = [genotypes, graph, unnarrowable]
