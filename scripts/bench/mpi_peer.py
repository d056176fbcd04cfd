"""mpi4py with a fixed, equal split. Run by `peers.mpi`: mpi_peer.py MODE STEPS FOLDER."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

mode, steps, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
world = MPI.COMM_WORLD
if world.size <= len(cores := sorted(os.sched_getaffinity(0))):
    os.sched_setaffinity(0, {cores[world.rank]})
stored = np.load(folder / "x.npy", mmap_mode="r")
mine = slice(world.rank * len(stored) // world.size, (world.rank + 1) * len(stored) // world.size)
kind = np.float32 if mode == "single" else float
x, w, times = np.array(stored[mine], kind), np.ones(stored.shape[1], kind), []
y = np.load(folder / "y.npy")[mine] if mode in ("two-pass", "fused") else None
panel = 2**20 // x[0].nbytes
world.Barrier()
for step in range(steps):
    started = time.perf_counter()
    if mode == "die" and step == steps // 2 and world.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    if y is None:
        world.Allgather(x @ w, w)
    elif mode == "two-pass":
        world.Allreduce((x @ w - y) @ x, w)
    else:
        world.Allreduce(
            sum((x[a : a + panel] @ w - y[a : a + panel]) @ x[a : a + panel] for a in range(0, len(x), panel)), w
        )
    w /= np.linalg.norm(w)
    times.append(time.perf_counter() - started)
if world.rank == 0:
    (folder / "mpi.json").write_text(json.dumps([times, w.tolist()]))
