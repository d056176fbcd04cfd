"""Real workers, with nothing going wrong."""

import subprocess
import sys
import time
from typing import Any

import numpy as np
import ray
import scipy.sparse as sp

from bench import peers
from bench.harness import in_job, iterate, race, random_matrix, say, scratch, spread, start_ray
from usec_ray import ElasticMatrix, Policy


def dense() -> None:
    """6,000 x 6,000 float64, two workers."""
    start_ray()
    x, steps = random_matrix(6000, 6000), 60
    with scratch() as folder, ElasticMatrix(x, workers=2) as matrix, peers.bare_ray(x, 2) as bare:
        np.save(folder / "x.npy", x)
        contenders = {
            "usec-ray, from the caller": lambda: iterate(matrix.dot, 6000, steps),
            "usec-ray, inside a job": lambda: in_job(matrix, steps),
            "bare Ray actors": lambda: iterate(bare, 6000, steps),
            "mpi4py": lambda: peers.mpi(folder, 2, "product", steps),
            "NumPy, all cores": lambda: iterate(x.dot, 6000, steps),
        }
        race(contenders, iterate(x.dot, 6000, steps)[1])


def dask() -> None:
    """The same against Dask, apart because its idle workers disturb the others."""
    start_ray()
    x, steps = random_matrix(6000, 6000), 20
    with ElasticMatrix(x, workers=2) as matrix, peers.dask_client(2) as client:
        futures, array = peers.dask_products(client, x)
        contenders = {
            "usec-ray": lambda: in_job(matrix, steps),
            "Dask futures": lambda: iterate(futures, 6000, steps),
            "Dask array": lambda: iterate(array, 6000, steps),
        }
        race(contenders, iterate(x.dot, 6000, steps)[1])


def large() -> None:
    """16,000 x 16,000 float64, A @ w from the caller."""
    start_ray()
    x, steps = random_matrix(16000, 16000), 14
    stored = ray.get(ray.put(x))
    with ElasticMatrix(x) as matrix, peers.bare_ray(x, 2) as bare:
        contenders = {
            "usec-ray": lambda: iterate(matrix.dot, 16000, steps),
            "NumPy, all cores": lambda: iterate(x.dot, 16000, steps),
            "bare Ray actors": lambda: iterate(bare, 16000, steps),
            "NumPy, on the object store": lambda: iterate(stored.dot, 16000, steps),
        }
        race(contenders, iterate(x.dot, 16000, steps)[1])


def sparse() -> None:
    """1M rows and 50M entries with log-normal row lengths, a step inside a job."""
    start_ray()
    n, rng, steps = 10**6, np.random.default_rng(0), 10
    lengths = np.sort(rng.lognormal(0, 1.2, n))
    indptr = np.r_[0, np.cumsum(lengths * 5e7 / lengths.sum())].astype(np.int32)
    x = sp.csr_array((rng.random(indptr[-1]), rng.integers(0, n, indptr[-1], np.int32), indptr), shape=(n, n))
    x.sum_duplicates()
    with ElasticMatrix(x) as matrix, ElasticMatrix(x, workers=1) as single:
        contenders = {
            "usec-ray": lambda: in_job(matrix, steps),
            "SciPy": lambda: iterate(x.dot, n, steps),
            "usec-ray, one worker with threads": lambda: in_job(single, steps),
        }
        race(contenders, iterate(x.dot, n, steps)[1])


def fused_gradient(part: Any, w: np.ndarray) -> np.ndarray:
    return part.gram(w, minus=part.y)


def gradient_by_panels(part: Any, w: np.ndarray) -> np.ndarray:
    return sum((panel.x @ w - panel.y) @ panel.x for panel in part.panels())


def gradient() -> None:
    """X^T (X w - y) on 540,000 x 250 float64 (1.08 GB), a step inside a job."""
    start_ray()
    x, y, steps = random_matrix(540_000, 250), random_matrix(540_000, 1).ravel(), 12
    with scratch() as folder, ElasticMatrix(x, targets=y) as matrix:
        np.save(folder / "x.npy", x)
        np.save(folder / "y.npy", y)
        contenders = {
            "usec-ray": lambda: in_job(matrix, steps, fused_gradient),
            "usec-ray, NumPy on panels": lambda: in_job(matrix, steps, gradient_by_panels),
            "mpi4py, two passes": lambda: peers.mpi(folder, 2, "two-pass", steps),
            "mpi4py, fused": lambda: peers.mpi(folder, 2, "fused", steps),
        }
        race(contenders, iterate(lambda w: (x @ w - y) @ x, 250, steps)[1])


def small() -> None:
    """The fixed cost of a step: 100 x 100, two workers."""
    start_ray()
    x, steps = random_matrix(100, 100), 100
    with (
        ElasticMatrix(x, workers=2) as matrix,
        ElasticMatrix(x, workers=2, policy=Policy(channel="ray")) as on_ray,
        peers.bare_ray(x, 2) as bare,
    ):
        contenders = {
            "usec-ray, from the caller": lambda: iterate(matrix.dot, 100, steps),
            "usec-ray, inside a job": lambda: in_job(matrix, steps),
            'usec-ray, channel="ray"': lambda: iterate(on_ray.dot, 100, steps),
            "bare Ray actors": lambda: iterate(bare, 100, steps),
        }
        race(contenders, iterate(x.dot, 100, steps)[1])


def startup() -> None:
    """From the command to its end."""
    for arguments, status, turns in (("--help", 0, 7), ("run power --max-steps 1", 3, 3)):
        times = []
        for _ in range(turns):
            started = time.perf_counter()
            done = subprocess.run([sys.executable, "-m", "usec_ray", *arguments.split()], capture_output=True)
            times.append(time.perf_counter() - started)
            assert done.returncode == status, done.stderr
        say(f"usec {arguments}", spread(times, " s"))


CASES = [dense, dask, large, sparse, gradient, small, startup]
