"""Settings that make the workers on one machine behave like a poor cluster."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from usec_ray.errors import InputError, require_count, require_number


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """Slow, stall and kill workers on purpose. The planner is told nothing: it has to measure.

    Attributes:
        speeds: One per worker. A worker computes its rows and then sleeps until it has taken as
            long as its speed implies. Speeds that the real machine cannot reach are not reached.
        unit_s: The time in which a worker of speed 1 does 1/N of the matrix.
        speed_changes: New speeds, by the step from which they hold.
        stalls: How many random workers stall at every step.
        stall_s: How long a stall lasts, unless the step ends first.
        preempt_every: Kill a random worker, with a real SIGKILL, once in this many steps.
        seed: Seed of the random choices.
    """

    speeds: Sequence[float] | None = None
    unit_s: float = 0.1
    speed_changes: Mapping[int, Sequence[float]] = field(default_factory=dict)
    stalls: int = 0
    stall_s: float = 1.0
    preempt_every: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for speeds in _speed_lists(self):
            for speed in speeds:
                require_number("Every emulated speed", speed)
        require_number("unit_s", self.unit_s)
        require_number("stall_s", self.stall_s)
        require_count("stalls", self.stalls, 0)
        require_count("seed", self.seed, 0)
        if self.preempt_every is not None:
            require_count("preempt_every", self.preempt_every)


def _speed_lists(emulation: Emulation) -> list[Sequence[float]]:
    return [*([] if emulation.speeds is None else [emulation.speeds]), *emulation.speed_changes.values()]


def require_fit(emulation: Emulation, workers: int) -> None:
    for speeds in _speed_lists(emulation):
        if len(speeds) != workers:
            raise InputError(f"There are {len(speeds)} emulated speeds for {workers} workers. Give one per worker.")
    if emulation.stalls > workers:
        raise InputError(f"{emulation.stalls} stalls a step need as many workers, but there are {workers}.")
