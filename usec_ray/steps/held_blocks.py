"""The blocks that one worker holds, and the computing of a call on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import ThreadpoolController

from usec_ray.kernels.views import Part, cut_into_panels, rows_of, size_in_bytes
from usec_ray.planning.rows import Span
from usec_ray.steps.operation import Operation, RowFunction, apply, combine

# Between panels a worker can give up a superseded call, and say how far it got.
_PANEL_BYTES = 2**26
_SMALLEST_THREADED_BYTES = 2**21
_VIEWS_KEPT = 4


@dataclass
class _Held:
    whole: Part
    copy_id: int
    memory_owner: object
    """Whatever keeps the block's memory alive."""
    views: dict[tuple[int, int], Part] = field(default_factory=dict)


class HeldBlocks:
    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}
        self._threads = 0
        self._pool: ThreadPoolExecutor | None = None

    def put(self, block: int, whole: Part, copy_id: int, memory_owner: object = None) -> None:
        self._held[block] = _Held(whole, copy_id, memory_owner)

    def remove(self, block: int, copy_id: int) -> None:
        # The id keeps a slow drop from removing a newer copy.
        if block in self._held and self._held[block].copy_id == copy_id:
            del self._held[block]

    def use_threads(self, threads: int) -> None:
        if threads != self._threads:
            ThreadpoolController().limit(limits=threads, user_api="blas")
            self._threads, self._pool = threads, ThreadPoolExecutor(threads) if threads > 1 else None

    def part(self, block: int, start: int, stop: int, *, reuse: bool) -> Part:
        held = self._held[block]
        if reuse and (start, stop) in held.views:
            return held.views[start, stop]
        part = rows_of(held.whole, start - held.whole.rows.start, stop - held.whole.rows.start)
        if reuse:
            if len(held.views) >= _VIEWS_KEPT:
                del held.views[next(iter(held.views))]
            held.views[start, stop] = part
        return part

    def compute(
        self,
        operation: Operation,
        function: RowFunction | None,
        spans: Sequence[Span],
        args: Sequence[object],
        cancelled: Callable[[], bool],
    ) -> tuple[list[object] | None, float]:
        """One value per span and 1.0, or None and the fraction done when the call was cancelled."""
        # A user's function gets a fresh view, so that nothing it does to one outlives the call.
        parts = [self.part(*span, reuse=function is None) for span in spans]
        if function is None:
            tasks = [(i, panel) for i, part in enumerate(parts) for panel in self._panels(part)]
        else:
            tasks = list(enumerate(parts))

        def run(task: tuple[int, Part]) -> object:
            i, panel = task
            return None if cancelled() else apply(operation, function, panel, args[i], parts[i].rows.start)

        # BLAS has its own threads; SciPy's sparse products have none.
        threaded = function is None and not isinstance(parts[0].x, np.ndarray) and size_in_bytes(parts[0].x) > 2**18
        results = self._pool.map(run, tasks) if self._pool and threaded else map(run, tasks)
        gathered: list[list[object]] = [[] for _ in parts]
        for done, ((i, _), result) in enumerate(zip(tasks, results, strict=True)):
            if result is None:
                sizes = [size_in_bytes(panel.x) for _, panel in tasks]
                return None, sum(sizes[:done]) / sum(sizes)
            if operation.summed and gathered[i] and isinstance(total := gathered[i][0], np.ndarray):
                total += result
            else:
                gathered[i].append(result)
        return [values[0] if len(values) == 1 else combine(operation, values) for values in gathered], 1.0

    def _panels(self, part: Part) -> list[Part]:
        if isinstance(part.x, np.ndarray):
            return list(cut_into_panels(part, _PANEL_BYTES * max(1, self._threads), fewest_rows=64))
        per_thread = max(size_in_bytes(part.x) // max(1, self._threads) + 1, _SMALLEST_THREADED_BYTES)
        return list(cut_into_panels(part, min(per_thread, max(_PANEL_BYTES, 64 * part.x.shape[1]))))
