"""Kill or freeze a worker every few seconds, check every product against NumPy, and watch memory (Linux)."""

import argparse
import logging
import os
import random
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from usec_ray import ElasticMatrix

sys.path.append(str(Path(__file__).parents[2] / "scripts"))
from bench.memory import named, own_mb, store_mb

GROWTH_ALLOWED_MB = 30


def harass(matrix: ElasticMatrix, stop: threading.Event, faults: Counter[str]) -> None:
    rng = random.Random(0)
    while not stop.wait(rng.uniform(1, 5)):
        with suppress(IndexError, ProcessLookupError):
            number = signal.SIGSTOP if rng.random() < 0.1 else signal.SIGKILL
            os.kill(rng.choice(matrix.workers()).pid, number)
            faults[number.name] += 1


def soak(minutes: float) -> None:
    rng, stop, faults, samples = np.random.default_rng(0), threading.Event(), Counter[str](), []
    x, products = rng.normal(size=(6000, 500)), 0
    with ElasticMatrix(x, workers=6) as matrix:
        (thread := threading.Thread(target=harass, args=(matrix, stop, faults))).start()
        started = time.monotonic()
        try:
            for tenth in range(1, 11):
                while time.monotonic() < started + 6 * minutes * tenth:
                    for ours, theirs in ((matrix, x), (matrix.T, x.T)):
                        w = rng.normal(size=(ours.shape[1], rng.choice([1, 40])))
                        np.testing.assert_allclose(ours @ w, theirs @ w, atol=1e-10)
                        products += 1
                samples.append((own_mb(*named("Driver")), store_mb()))
                sizes = "driver {:.0f} MB, store {:.0f} MB".format(*samples[-1])
                print(f"{products} products, {dict(faults)}, {sizes}", flush=True)
        finally:
            stop.set()
            thread.join()
    growth = np.min(samples[-3:], axis=0) - np.min(samples[1:4], axis=0)
    assert faults and (growth < GROWTH_ALLOWED_MB).all(), f"memory grew by {growth} MB"
    print(f"Every product matched NumPy, and memory grew by less than {GROWTH_ALLOWED_MB} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    logging.getLogger("usec_ray").setLevel(logging.ERROR)
    soak(parser.parse_args().minutes)
