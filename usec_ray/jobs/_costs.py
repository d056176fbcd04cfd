"""What methods cost, so that a job can choose between a direct one and an iteration.

The rates are rough on purpose: a choice matters only where the costs lie far apart.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from usec_ray import Matrix, Part

DIRECT_ENTRIES = 2**24
"""The largest dense matrix that a job factorises in the driver: 4,096 x 4,096."""
NEGLIGIBLE_S = 0.05
DRIVER_FLOPS = 2e10
_DRIVER_BYTES_PER_S = 1e9
# In the time that a product takes for one stored entry, BLAS does this many multiplications on a block.
_BLOCK_SPEED_UP = 8


def fits_driver(rows: int, columns: int) -> bool:
    return rows * columns <= DIRECT_ENTRIES


def driver_s(rows: int, columns: int, flops_per_cube: float) -> float:
    """Receiving a dense matrix and factorising it."""
    entries = rows * columns
    return flops_per_cube * entries * min(rows, columns) / DRIVER_FLOPS + 16 * entries / _DRIVER_BYTES_PER_S


def gram_passes(shape: tuple[int, int], stored: int) -> float:
    """X^H X in plain passes. A sparse product gains nothing from BLAS, so dense panels may be cheaper."""
    rows, columns = shape
    return 1 + min(rows * columns**2 / (2 * _BLOCK_SPEED_UP) / max(1, stored), 4 * stored / rows)


def qr_passes(shape: tuple[int, int], stored: int) -> float:
    return 1 + 3 * shape[0] * shape[1] * min(shape) / _BLOCK_SPEED_UP / max(1, stored)


def block_passes(vectors: int) -> float:
    """A product with several vectors, in plain passes."""
    return 1.0 if vectors == 1 else min(vectors, 3 + 2 * vectors / _BLOCK_SPEED_UP)


def _nothing(part: Part, _: None) -> int:
    return 0


@dataclass(frozen=True)
class StepCost:
    fixed_s: float
    """Of a step that computes nothing: calls, and the network."""
    pass_s: float
    """What reading every entry once adds to that."""

    @classmethod
    def measure(cls, matrix: Matrix) -> StepCost:
        started = time.perf_counter()
        matrix @ np.ones(matrix.shape[1], matrix.dtype)
        between = time.perf_counter()
        matrix.sum_rows(_nothing)
        fixed_s = min(time.perf_counter() - between, between - started)
        return cls(fixed_s, max(between - started - fixed_s, 0.1 * fixed_s))

    def seconds(self, steps: float, passes_each: float) -> float:
        return steps * (self.fixed_s + passes_each * self.pass_s)


class Allowance:
    """How long an iteration may try. Past the cost of the direct method, that method was the better choice."""

    def __init__(self, seconds: float = float("inf")) -> None:
        self._ends_at = time.perf_counter() + seconds

    def spent(self) -> bool:
        return time.perf_counter() > self._ends_at
