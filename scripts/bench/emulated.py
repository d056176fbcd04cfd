"""Real actors that sleep to imitate slow machines. Kills and freezes are real signals."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean, median
from threading import Timer
from typing import Any

from bench.harness import checked, in_job, iterate, random_matrix, say, spread, start_ray
from usec_ray import ElasticMatrix, Emulation, Policy

X = random_matrix(1200, 1200)
DOUBLING = [1, 2, 4, 8, 16, 32]


@contextmanager
def emulating(placement: str, options: dict[str, Any] | None = None, **emulation: Any) -> Iterator[ElasticMatrix]:
    start_ray()
    with ElasticMatrix(X, placement=placement, emulation=Emulation(**emulation), **options or {}) as matrix:
        yield matrix


def steps(matrix: ElasticMatrix, count: int) -> list[float]:
    return checked(in_job(matrix, count), iterate(X.dot, len(X), count)[1])


def ratios(times: list[float], reference: float) -> str:
    return spread([time / reference for time in times], "x")


def paper_gain() -> None:
    """Emulated speeds 1, 2, 1, 2, 1, 2 with repetition placement, against the equal split."""
    found = {}
    for balance in ("equal", "speed"):
        with emulating("repetition", {"policy": Policy(balance=balance)}, speeds=[1, 2] * 3, unit_s=0.2) as matrix:
            found[balance] = steps(matrix, 25)[5:]
        say(f"balance={balance}", spread([1e3 * time for time in found[balance]], " ms"))
    say("shorter by (the limit is 25%)", f"{1 - median(found['speed']) / median(found['equal']):.1%}")


def speeds() -> None:
    """Emulated speeds 1, 2, 4, 8, 16, 32, J = 3, 1.4 s at speed 1; reversed at step 26."""
    optimum = 1.4 / 7
    with emulating("cyclic", speeds=DOUBLING, unit_s=1.4, speed_changes={26: DOUBLING[::-1]}) as matrix:
        times = steps(matrix, 40)
    cyclic = median(times[10:25])
    say("cyclic, over the LP optimum", ratios(times[10:25], optimum))
    say("after the change, steps 1 to 8", " ".join(f"{time / optimum:.2f}" for time in times[25:33]))
    with emulating("cyclic", {"policy": Policy(balance="equal", hedge=False)}, speeds=DOUBLING, unit_s=1.4) as matrix:
        say("the equal split, over cyclic", ratios(steps(matrix, 4), cyclic))
    with emulating("auto", speeds=DOUBLING, unit_s=1.4) as matrix:
        times = steps(matrix, 70)
        moves = [step.step for step in matrix.history() for event in step.events if event.kind == "placement"]
    say(
        "auto is faster than cyclic (the limit is 1.5)",
        f"{spread([cyclic / t for t in times[40:]], 'x')}, moved at {moves}",
    )


def stalls() -> None:
    """Six equal emulated workers, cyclic, 200 ms steps; random ones stall at every step. Mean over calm."""
    calm = 0.0
    for stalled, stragglers in ((0, 0), (1, 0), (1, 1), (2, 0), (2, 2)):
        options = {"stragglers": stragglers, "policy": Policy(hedge=not stragglers)}
        with emulating("cyclic", options, speeds=[1] * 6, unit_s=0.2, stalls=stalled, stall_s=5) as matrix:
            times = steps(matrix, 35)[5:]
        calm = calm or fmean(times)
        label = f"{stalled} stalled, {f'S = {stragglers}' if stragglers else 'hedging'}"
        say(label, f"{fmean(times) / calm:.2f}x, by step {ratios(times, calm)}")


def failures() -> None:
    """Six equal emulated workers, 200 ms steps; a real SIGKILL or SIGSTOP 50 ms into a step."""
    with emulating("auto", speeds=[1] * 6, unit_s=0.2) as matrix:
        steps(matrix, 60)
        history = matrix.history()
        calm = median(step.seconds for step in history)
        say("calm", f"{1e3 * calm:.0f} ms; hedging added {fmean(step.resent for step in history):.2%} of work")
        for number in (signal.SIGKILL, signal.SIGSTOP):
            struck, later = [], []
            for turn in range(4):
                victim = matrix.workers()[turn].pid
                Timer(0.05, os.kill, (victim, number)).start()
                times = checked(iterate(matrix.dot, len(X), 7), iterate(X.dot, len(X), 7)[1])
                assert matrix.history()[-7].resent > 0
                struck, later = [*struck, times[0]], [*later, *times[1:]]
                if number == signal.SIGSTOP:
                    os.kill(victim, signal.SIGCONT)
                while [len(worker.blocks) for worker in matrix.workers()] != [3] * 6:
                    time.sleep(0.1)
                steps(matrix, 8)
            say(f"{number.name}: that step, over calm", ratios(struck, calm))
            say(f"{number.name}: the next six", ratios(later, calm))


CASES = [paper_gain, speeds, stalls, failures]
