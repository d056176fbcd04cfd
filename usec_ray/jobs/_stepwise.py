"""SciPy's solvers as jobs: one iteration a step, without a restart in between.

A solver keeps its own loop, so it runs on a helper thread and is paused at each report. The state is
its latest iterate, and a resumed job starts the solver afresh from there.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeVar

from usec_ray.jobs._base import Array, BuiltIn, Matrix

T = TypeVar("T")


@dataclass(frozen=True)
class Iterate:
    x: Array
    residual: float
    checked: bool = False
    """The residual was computed afresh from the matrix, not taken from the solver."""
    reason: str | None = None
    """Why the job gave up."""


Report = Callable[[Iterate], None]


class _Stop(BaseException):
    pass


def stepwise(solve: Callable[[Report], T]) -> Generator[Iterate, None, T]:
    """Yield what `solve` reports, and return what it returns."""
    reports: SimpleQueue[tuple[str, Any]] = SimpleQueue()
    go_on: SimpleQueue[bool] = SimpleQueue()

    def report(iterate: Iterate) -> None:
        reports.put(("report", iterate))
        if not go_on.get():
            raise _Stop

    def work() -> None:
        try:
            reports.put(("return", solve(report)))
        except BaseException as error:
            reports.put(("raise", error))

    thread = threading.Thread(target=work, name="usec-solver", daemon=True)
    thread.start()
    try:
        while (message := reports.get())[0] == "report":
            yield message[1]
            go_on.put(True)
    finally:
        go_on.put(False)
        thread.join(timeout=5)
    if message[0] == "raise":
        raise message[1]
    value: T = message[1]
    return value


@dataclass(kw_only=True)
class Refining(BuiltIn):
    """Check the residual afresh, run the solver, and repeat while that still helps."""

    def _measure(self, matrix: Matrix, x: Array) -> float:
        raise NotImplementedError

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        """Called after `_measure` of the same x."""
        raise NotImplementedError

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        """Called after `_measure` of the same x."""
        raise NotImplementedError

    def _escalate(self, progress: float) -> bool:
        """Choose a stronger method after a round that cut the residual by this factor, if there is one."""
        return False

    def _rounds(self, matrix: Matrix, x: Array) -> Generator[Iterate, None, None]:
        previous = float("inf")
        while True:
            residual, reason = self._measure(matrix, x), None
            if not self._escalate(residual / previous) and not residual <= max(0.9 * previous, self._tol):
                reason = (
                    f"The residual stopped falling at {residual:.2g}, above tol = {self._tol:.2g}. The problem "
                    "is singular, or too ill-conditioned for this tolerance."
                )
            current, previous = Iterate(x, residual, True, reason), residual or float("inf")
            yield current
            x = yield from stepwise(lambda report: self._improve(matrix, current, report))  # noqa: B023

    def step(self, matrix: Matrix, state: Iterate) -> Iterate:
        if state is not getattr(self, "_latest", None):
            self.close()
            self._iterates = self._rounds(matrix, state.x)
        self._latest: Iterate = next(self._iterates)
        return self._latest

    def done(self, state: Iterate) -> bool:
        return state.checked and (state.residual <= self._tol or state.reason is not None)

    def result(self, matrix: Matrix, state: Iterate) -> dict[str, Any]:
        fresh = state.checked and state is getattr(self, "_latest", None)
        residual = state.residual if fresh else self._measure(matrix, state.x)
        # Near the tolerance, rounding must not overturn the check that ended the job.
        residual = min(residual, state.residual) if state.checked else residual
        summary = {"converged": residual <= self._tol, "residual": residual, "reason": state.reason}
        return {**summary, **self._fields(matrix, state.x)}

    def close(self) -> None:
        if iterates := vars(self).pop("_iterates", None):
            iterates.close()
        vars(self).pop("_latest", None)
