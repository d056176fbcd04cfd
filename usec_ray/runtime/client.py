"""The caller's end of the driver actor."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import count
from typing import TypeVar

import ray

from usec_ray.checkpoints.folder import CheckpointFolder
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.errors import ClusterError, InputError
from usec_ray.execution.history import Status, StepRecord, Trace, WorkerInfo
from usec_ray.execution.job import RunOptions
from usec_ray.execution.signals import stop_gently
from usec_ray.kernels.views import row_view
from usec_ray.runtime.actors import Actor
from usec_ray.runtime.channel import PreparedStep, ask_driver
from usec_ray.runtime.cluster import Connection
from usec_ray.runtime.driver import Driver, Spec
from usec_ray.runtime.fetching import BlockSupply
from usec_ray.runtime.inbox import first_line
from usec_ray.runtime.wire import Packed, opened, pack
from usec_ray.sources.dataset import Dataset
from usec_ray.steps.operation import Operation, RowFunction

Observer = Callable[[Status], object]

T = TypeVar("T")
_log = logging.getLogger("usec_ray")
_SHOW_EVERY_S, _LOOK_EVERY_S = 0.25, 1.0
_DRIVER_TIMEOUT_S = 600.0


def _supply(data: Dataset, setup: Setup) -> BlockSupply:
    source, ranges = data.source, setup.row_work.blocks(len(setup.layout))
    y = data.targets
    targets = None if y is None else [ray.put(row_view(y, start, stop)) for start, stop in ranges]
    if source.portable:
        with suppress(InputError):  # A user's source that cannot travel is read here instead.
            return BlockSupply(source.name, pack(source, source.name), None, targets)
    # These copies belong to the caller, so they are there for a reload whatever happens to workers.
    return BlockSupply(source.name, None, [ray.put(source.read(start, stop)) for start, stop in ranges], targets)


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection: Connection | None = connection
        self._driver: Actor[Driver] | None = None
        self._numbers = count()
        self._events_seen = self._warnings_seen = 0

    def open(self, data: Dataset, setup: Setup, emulation: Emulation | None, observer: Observer | None) -> None:
        self._driver = Actor.start(Driver)
        spec = Spec(
            data.source.shape, data.source.dtype, setup, _supply(data, setup), emulation, data.columns, data.classes
        )
        self._answer(self._live().call(Driver.open, spec))
        opened(self._wait(self._live().call(Driver.wait_until_ready), lambda: self._look(observer), bool(observer)))
        if observer is not None:
            self._look(observer)

    def _live(self) -> Actor[Driver]:
        if self._connection is None or self._driver is None:
            raise ClusterError("The matrix is closed. Use it inside its `with` block, or open it again.")
        if not self._connection.alive():
            raise ClusterError("Ray was shut down while the matrix was open. Open the matrix again.")
        return self._driver

    def _get(self, ref: ray.ObjectRef[T], timeout_s: float) -> T:
        try:
            return ray.get(ref, timeout=timeout_s)
        except ray.exceptions.GetTimeoutError:
            raise
        except ray.exceptions.RayError as error:
            self._live()
            raise ClusterError(
                f"The driver actor was lost: {first_line(error)} Open the matrix again; with a checkpoint, "
                "the job resumes."
            ) from None

    def workers(self, timeout_s: float = _DRIVER_TIMEOUT_S) -> list[WorkerInfo]:
        return self._answer(self._live().call(Driver.status, sys.maxsize), timeout_s)[0].workers

    def scale(self, workers: int) -> None:
        self._answer(self._live().call(Driver.scale, workers))

    def history(self) -> list[StepRecord]:
        return self._answer(self._live().call(Driver.history))

    def trace(self) -> Trace:
        return self._answer(self._live().call(Driver.trace), timeout_s=20)

    def _answer(self, ref: ray.ObjectRef[T], timeout_s: float = _DRIVER_TIMEOUT_S) -> T:
        deadline = time.monotonic() + timeout_s

        def check() -> None:
            if time.monotonic() > deadline:
                raise ClusterError(f"The driver actor has not answered for {timeout_s:.0f} s. Open the matrix again.")

        return self._wait(ref, check)

    def _wait(self, ref: ray.ObjectRef[T], meanwhile: Callable[[], object], often: bool = False) -> T:
        while True:
            with suppress(ray.exceptions.GetTimeoutError):
                return self._get(ref, _SHOW_EVERY_S if often else _LOOK_EVERY_S)
            self._live()
            meanwhile()

    def _look(self, observer: Observer | None, number: int = -1, stop: bool = False) -> list[bytes]:
        """Show or log what has happened, and return any new checkpoint of the run."""
        status, checkpoints = self._answer(self._live().call(Driver.status, self._events_seen, number, stop))
        self._events_seen = status.events_seen
        if observer is not None:
            observer(status)
        else:
            for event in status.events:
                _log.log(logging.WARNING if event.is_warning() else logging.INFO, "%s", event.message)
        return list(checkpoints)

    def _abandon(self, number: int) -> None:
        with suppress(ClusterError):
            self._live().call(Driver.abandon, number)

    def apply(self, operation: Operation, arg: object, function: RowFunction | None) -> object:
        number = next(self._numbers)

        def wait(ref: ray.ObjectRef[Packed]) -> Packed:
            try:
                return self._wait(ref, lambda: self._look(None))
            except BaseException:
                self._abandon(number)
                raise

        value, warnings = ask_driver(self._live(), number, PreparedStep.of(operation, arg, function), wait)
        if warnings != self._warnings_seen:
            self._warnings_seen = warnings
            self._look(None)
        return value

    def run(
        self, job: Packed, options: RunOptions, folder: CheckpointFolder | None, observer: Observer | None
    ) -> dict[str, object]:
        number, stop = next(self._numbers), list[bool]()

        def save(checkpoints: list[bytes]) -> None:
            for data in checkpoints:
                assert folder is not None
                folder.save(data)

        def look() -> None:
            save(self._look(observer, number, bool(stop)))

        with nullcontext() if folder is None else stop_gently(lambda: stop.append(True)):
            ref = self._live().call(Driver.run, number, job, pack(options))
            try:
                packed, checkpoints = self._wait(ref, look, often=bool(observer or folder))
            except BaseException:
                self._abandon(number)
                raise
            save(checkpoints)
            look()
            fields: dict[str, object] = opened(packed)
        return fields

    def close(self) -> None:
        if (connection := self._connection) is None:
            return
        try:
            if self._driver is not None and connection.alive():
                try:
                    with suppress(ClusterError):  # Workers end with their driver in any case.
                        self._answer(self._driver.call(Driver.close), timeout_s=10)
                finally:
                    self._driver.kill()
        finally:
            self._connection = self._driver = None
            connection.release()
