"""The paper's figures: the first three by calculation, the last on real actors with emulated speeds."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from usec_ray import ElasticMatrix, Emulation, Policy, SymmetricMatrix, jobs
from usec_ray.planning.by_speed import LayoutTimer
from usec_ray.planning.placement import make_layout
from usec_ray.report.plan_tables import lines
from usec_ray.runtime.cluster import Connection
from usec_ray.simulation.advice import PlanRequest, load_table

DOUBLING = [1, 2, 4, 8, 16, 32]
PLACEMENTS = {name: make_layout(name, 6, 3) for name in ("cyclic", "repetition", "man")}


def load_tables() -> None:
    for title, request, placement in (
        ("Figure 1a", PlanRequest(DOUBLING), "repetition"),
        ("Figure 1b", PlanRequest(DOUBLING), "cyclic"),
        ("Figure 3, with one worker preempted", PlanRequest([1] * 6, stragglers=1, preempted=[5]), "repetition"),
        ("Figure 3, with all six", PlanRequest([1] * 6, stragglers=1), "repetition"),
    ):
        print(f"\n{title}", *lines(load_table(request, placement)), sep="\n")


def random_speeds(folder: Path, draws: int) -> None:
    timers = map(LayoutTimer, np.random.default_rng(0).exponential(10, (draws, 6)).tolist())
    table = np.array([[timer.time(layout) for layout in PLACEMENTS.values()] for timer in timers])
    times = dict(zip(PLACEMENTS, table.T, strict=True))
    print(f"\nTable I, over {draws} draws from an exponential with mean 10")
    axes = (figure := Figure((7, 3.5), layout="constrained")).subplots()
    for name, column in times.items():
        print(f"{name:11} mean {column.mean():.4f}  variance {column.var():.4f}")
        axes.hist(column, np.linspace(0, 0.8, 81), histtype="step", label=name)
    for a, b in (("cyclic", "repetition"), ("man", "repetition"), ("man", "cyclic")):
        gap = times[a] / times[b] - 1
        print(f"{a} is worse than {b} in {(gap > 1e-9).sum()} draws, and ties in {(abs(gap) <= 1e-9).sum()}")
    axes.set(xlabel="computation time", ylabel="draws", title="Figure 2 (calculated)")
    axes.legend()
    figure.savefig(folder / "histogram.png")


def trade_off(folder: Path) -> None:
    print("\nTime for S = 0, 1, 2")
    axes = (figure := Figure((7, 3.5), layout="constrained")).subplots()
    cases = {f"{name}, speeds 1 to 32": (DOUBLING, layout) for name, layout in PLACEMENTS.items()}
    for label, (speeds, layout) in {**cases, "any, equal speeds": ([1] * 6, PLACEMENTS["cyclic"])}.items():
        times = [LayoutTimer(speeds, stragglers).time(layout) for stragglers in range(3)]
        print(f"{label:28}", *(f"{time:.4f}" for time in times))
        axes.plot(times, marker="o", label=label)
    axes.set(xlabel="S", xticks=range(3), ylabel="computation time", title="The price of tolerance (calculated)")
    axes.legend()
    figure.savefig(folder / "trade-off.png")


def power_iteration(folder: Path, steps: int) -> None:
    source, connection = SymmetricMatrix(6000), Connection(None, None)
    job = jobs.PowerIteration(reference=source.dominant_eigenvector(), max_steps=steps)
    figure = Figure((7, 6), layout="constrained")
    print(f"\nFigure 4: seconds for {steps} steps, with emulated speeds 1, 2, 1, 2, 1, 2")
    # The paper tolerates no straggler here (S = 0), so a step waits for those that stall.
    for axes, stalls in zip(figure.subplots(2), (0, 2), strict=True):
        emulation, totals = Emulation(speeds=[1, 2] * 3, unit_s=0.2, stalls=stalls, stall_s=0.1), {}
        for label, balance in (("homogeneous", "equal"), ("heterogeneous", "speed")):
            policy = Policy(balance=balance, hedge=False)
            with ElasticMatrix(
                source, placement="repetition", policy=policy, emulation=emulation, progress=False
            ) as matrix:
                result, history = matrix.run(job), matrix.history()
            times = [step.time_s + step.seconds - history[0].time_s for step in history]
            axes.semilogy(times, result.nmse_history, label=label)
            totals[label] = times[-1]
        gain = 1 - totals["heterogeneous"] / totals["homogeneous"]
        print(
            f"{stalls} stragglers a step:",
            *(f"{name} {total:.1f}," for name, total in totals.items()),
            f"gain {gain:.0%}",
        )
        axes.set(
            xlabel="seconds", ylabel="normalised mean square error", title=f"{stalls} stragglers a step (emulated)"
        )
        axes.legend()
    figure.savefig(folder / "power-iteration.png")
    connection.release()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/paper", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper-figures"))
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=80)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    load_tables()
    random_speeds(options.folder, options.draws)
    trade_off(options.folder)
    power_iteration(options.folder, options.steps)
    print(f"\nThe figures are in {options.folder}.")
