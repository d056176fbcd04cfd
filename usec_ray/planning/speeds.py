"""Relative worker speeds, estimated from how long their calls took."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import exp, log
from statistics import fmean, median

MEASURABLE_S = 3e-4
"""A shorter call is mostly fixed cost: it shows that a worker is at least so fast, and no more."""

_SURPRISE = log(1.25)
_WIDEST_RATIO = 1e7


@dataclass(frozen=True)
class Measurement:
    work: float
    seconds: float


class SpeedEstimator:
    """s <- gamma * measured + (1 - gamma) * s, with the repairs that practice needs.

    Operations differ in cost, so a rate means something only beside the others of its step:
    `observe_step` finds the step's pace (seconds per unit of work at speed 1), and late replies
    are judged by the pace of the step that they belong to.
    """

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self.speeds: dict[int, float] = {}
        self.noise = 0.0
        """The typical relative gap between a measurement and its estimate."""
        self._last_gap: dict[int, float] = {}

    def add(self, worker: int) -> None:
        self.speeds[worker] = median(self.speeds.values()) if self.speeds else 1.0

    def remove(self, worker: int) -> None:
        self.speeds.pop(worker, None)
        self._last_gap.pop(worker, None)

    def pace(self, measurements: Mapping[int, Measurement]) -> float | None:
        paces = {
            n: log(max(m.seconds, 1e-9) * self.speeds[n] / m.work) for n, m in measurements.items() if n in self.speeds
        }
        # Workers that were measured before set the scale, and short calls only if there are no others.
        long = [n for n in paces if measurements[n].seconds >= MEASURABLE_S]
        voters = [n for n in long if n in self._last_gap] or long or list(paces)
        return exp(median(paces[n] for n in voters)) if voters else None

    def observe_step(self, measurements: Mapping[int, Measurement]) -> float | None:
        """Update from the replies of one step, and return its pace."""
        pace = self.pace(measurements)
        if pace is not None and any(m.seconds >= MEASURABLE_S for m in measurements.values()):
            gaps = [self.observe(n, measurement, pace) for n, measurement in measurements.items()]
            self.noise += 0.1 * (min(median(gaps), _SURPRISE) - self.noise)
            # Averaging noisy ratios lifts every speed. Pull the scale back, gently, so that old paces hold.
            shrink = fmean(self.speeds.values()) ** -0.02
            for n in self.speeds:
                self.speeds[n] *= shrink
            pace *= shrink
        return pace

    def observe(self, worker: int, measurement: Measurement, pace: float) -> float:
        """Update one worker, and return the size of the gap, as a logarithm."""
        if worker not in self.speeds or not self._gamma:
            return 0.0
        old = self.speeds[worker]
        measured = pace * measurement.work / max(measurement.seconds, 1e-9)
        measured = min(max(measured, _WIDEST_RATIO**-0.5), _WIDEST_RATIO**0.5)
        gap = log(measured / old)
        if measurement.seconds < MEASURABLE_S and gap < 0:
            return 0.0
        last = self._last_gap.get(worker)
        # Two surprises the same way are a change of speed, which averaging would follow too slowly.
        surprise = max(_SURPRISE, 4 * self.noise)
        changed = last is None or (gap * last > 0 and min(abs(gap), abs(last)) > surprise)
        # So is one that no noise explains. If it was a freeze instead, the next call undoes it as fast.
        changed = changed or abs(gap) > 4 * surprise
        gamma = 1.0 if changed else self._gamma
        self.speeds[worker] = gamma * measured + (1 - gamma) * old
        self._last_gap[worker] = 0.0 if last is None else gap
        return 0.0 if last is None else abs(gap)

    def penalise(self, worker: int) -> None:
        """For a worker that keeps missing steps and so reports nothing to measure."""
        if worker in self.speeds:
            self.speeds[worker] = max(self.speeds[worker] * (1 - self._gamma / 2), _WIDEST_RATIO**-0.5)
