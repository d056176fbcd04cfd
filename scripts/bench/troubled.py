"""Real workers under real trouble."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Timer

import numpy as np
import psutil

from bench import peers
from bench.harness import Outcome, checked, in_job, iterate, race, random_matrix, say, scratch, spread, start_ray
from usec_ray import ElasticMatrix


def neighbour() -> None:
    """Two pinned workers, a busy process on one's core; 18,000 x 18,000, a step inside a job."""
    start_ray()
    x, steps, cores = random_matrix(18000, 18000), 14, sorted(os.sched_getaffinity(0))
    expected = iterate(x.dot, len(x), steps)[1]
    with scratch() as folder, ElasticMatrix(x, workers=2) as matrix:
        np.save(folder / "x.npy", x)
        for worker, core in zip(matrix.workers(), cores, strict=False):
            for thread in psutil.Process(worker.pid).threads():
                os.sched_setaffinity(thread.id, {core})
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                os.sched_setaffinity(busy.pid, {cores[0]})
                contenders = {
                    "usec-ray": lambda: in_job(matrix, steps),
                    "mpi4py": lambda: peers.mpi(folder, 2, "product", steps),
                }
                race(contenders, expected)
            finally:
                busy.kill()


def kill() -> None:
    """One of six workers killed in a job of 6,000 x 6,000: the time added, three turns each."""
    start_ray()
    x, steps = random_matrix(6000, 6000), 60
    expected = iterate(x.dot, 6000, steps)[1]

    def timed(run: Callable[[], Outcome]) -> float:
        started = time.perf_counter()
        checked(run(), expected)
        return time.perf_counter() - started

    def added(name: str, run: Callable[[], Outcome], pids: Callable[[], list[int]], mend: Callable[[], object]) -> None:
        calm, extra = [], []
        for _ in range(3):
            mend()
            calm.append(timed(run))
            Timer(calm[-1] / 4, os.kill, (victim := pids()[1], signal.SIGKILL)).start()
            extra.append(timed(run) - calm[-1])
            assert victim not in pids()
        say(name, f"{spread(extra, ' s')} added to {spread(calm, ' s')}")

    with ElasticMatrix(x, workers=6) as matrix:

        def whole() -> None:
            while sum(bool(worker.blocks) for worker in matrix.workers()) < 6:
                time.sleep(0.1)

        added("usec-ray", lambda: in_job(matrix, steps), lambda: [worker.pid for worker in matrix.workers()], whole)
    with peers.dask_client(6) as client:
        products = []

        def rescatter() -> None:
            client.cluster.scale(6)
            client.wait_for_workers(6, timeout=60)
            products[:] = peers.dask_products(client, x, replicas=3)

        def dask_pids() -> list[int]:
            return list(client.run(os.getpid).values())

        added("Dask futures, 3 replicas", lambda: iterate(products[0], 6000, steps), dask_pids, rescatter)
    with scratch() as folder:
        np.save(folder / "x.npy", x)

        def restarted() -> Outcome:
            with suppress(subprocess.CalledProcessError):
                peers.mpi(folder, 6, "die", steps)
                raise AssertionError("no rank died")
            return peers.mpi(folder, 6, "product", steps)

        calm = [timed(lambda: peers.mpi(folder, 6, "product", steps)) for _ in range(3)]
        extra = [timed(restarted) - seconds for seconds in calm]
        say("mpi4py, killed halfway and restarted", f"{spread(extra, ' s')} added to {spread(calm, ' s')}")


CASES = [neighbour, kill]
