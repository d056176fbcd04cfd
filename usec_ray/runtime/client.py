"""The caller's end of the driver actor."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import count
from typing import Any

import ray

from usec_ray.checkpoints.folder import CheckpointFolder
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.errors import ClusterError, InputError
from usec_ray.execution.history import Status
from usec_ray.execution.job import RunOptions
from usec_ray.execution.signals import stop_gently
from usec_ray.runtime.cluster import Connection, on_node
from usec_ray.runtime.driver import Driver, Spec
from usec_ray.runtime.fetching import BlockSupply
from usec_ray.runtime.inbox import first_line
from usec_ray.runtime.wire import Code, Failure, Packed, pack, step_kind, unpack
from usec_ray.sources.dataset import Dataset
from usec_ray.steps.operation import Operation, RowFunction, function_name

Observer = Callable[[Status], object]

_ray: Any = ray
_log = logging.getLogger("usec_ray")
_SHOW_EVERY_S, _LOOK_EVERY_S = 0.25, 1.0
_DRIVER_TIMEOUT_S = 600.0


def _supply(data: Dataset, setup: Setup) -> BlockSupply:
    source, ranges = data.source, setup.row_work.blocks(len(setup.layout))
    targets = None if data.targets is None else [_ray.put(data.targets[start:stop]) for start, stop in ranges]
    if source.portable:
        with suppress(InputError):  # A user's source that cannot travel is read here instead.
            return BlockSupply(source.name, pack(source, source.name), None, targets)
    # These copies belong to the caller, so they are there for a reload whatever happens to workers.
    return BlockSupply(source.name, None, [_ray.put(source.read(start, stop)) for start, stop in ranges], targets)


def _opened(packed: Packed) -> Any:
    value = unpack(packed, copy=True)
    return value.throw() if isinstance(value, Failure) else value


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection: Connection | None = connection
        self._driver: Any = None
        self._numbers = count()
        self._events_seen = self._warnings_seen = 0

    def open(self, data: Dataset, setup: Setup, emulation: Emulation | None, observer: Observer | None) -> None:
        actor_class: Any = Driver
        self._driver = actor_class.options(**on_node()).remote()
        spec = Spec(
            data.source.shape, data.source.dtype, setup, _supply(data, setup), emulation, data.columns, data.classes
        )
        self.call("open", spec)
        _opened(self._wait(self._live().wait_until_ready.remote(), lambda: self._look(observer), bool(observer)))
        if observer is not None:
            self._look(observer)

    def _live(self) -> Any:
        if self._connection is None:
            raise ClusterError("The matrix is closed. Use it inside its `with` block, or open it again.")
        if not self._connection.alive():
            raise ClusterError("Ray was shut down while the matrix was open. Open the matrix again.")
        return self._driver

    def _get(self, ref: Any, timeout_s: float) -> Any:
        try:
            return _ray.get(ref, timeout=timeout_s)
        except _ray.exceptions.GetTimeoutError:
            raise
        except _ray.exceptions.RayError as error:
            self._live()
            raise ClusterError(
                f"The driver actor was lost: {first_line(error)} Open the matrix again; with a checkpoint, "
                "the job resumes."
            ) from None

    def call(self, method: str, *args: Any, timeout_s: float = _DRIVER_TIMEOUT_S) -> Any:
        ref, deadline = getattr(self._live(), method).remote(*args), time.monotonic() + timeout_s

        def check() -> None:
            if time.monotonic() > deadline:
                raise ClusterError(f"The driver actor has not answered for {timeout_s:.0f} s. Open the matrix again.")

        return self._wait(ref, check)

    def _wait(self, ref: Any, meanwhile: Callable[[], object], often: bool = False) -> Any:
        while True:
            with suppress(_ray.exceptions.GetTimeoutError):
                return self._get(ref, _SHOW_EVERY_S if often else _LOOK_EVERY_S)
            self._live()
            meanwhile()

    def _look(self, observer: Observer | None, number: int = -1, stop: bool = False) -> list[bytes]:
        """Show or log what has happened, and return any new checkpoint of the run."""
        status, checkpoints = self.call("status", self._events_seen, number, stop)
        self._events_seen = status.events_seen
        if observer is not None:
            observer(status)
        else:
            for event in status.events:
                _log.log(logging.WARNING if event.is_warning() else logging.INFO, "%s", event.message)
        return list(checkpoints)

    def _abandon(self, number: int) -> None:
        with suppress(ClusterError):
            self._live().abandon.remote(number)

    def apply(self, operation: Operation, arg: Any, function: RowFunction | None) -> Any:
        self._live()
        code = None if function is None else Code.of(function, function_name(function))
        number, kind = next(self._numbers), step_kind(operation, arg, code)
        arg = arg if operation.row_aligned else pack(arg, "The argument")
        for attempt in (code and Code(code.digest, code.name, None), code):
            ref = self._live().apply.remote(pack((number, operation.name, kind, arg, attempt)))
            try:
                packed = self._wait(ref, lambda: self._look(None))
            except BaseException:
                self._abandon(number)
                raise
            if (reply := _opened(packed)) is not None:
                break
        value, warnings = reply
        if warnings != self._warnings_seen:
            self._warnings_seen = warnings
            self._look(None)
        return value

    def run(
        self, job: Packed, options: RunOptions, folder: CheckpointFolder | None, observer: Observer | None
    ) -> dict[str, Any]:
        number, stop = next(self._numbers), list[bool]()

        def save(checkpoints: list[bytes]) -> None:
            for data in checkpoints:
                assert folder is not None
                folder.save(data)

        def look() -> None:
            save(self._look(observer, number, bool(stop)))

        with nullcontext() if folder is None else stop_gently(lambda: stop.append(True)):
            ref = self._live().run.remote(number, job, pack(options))
            try:
                packed, checkpoints = self._wait(ref, look, often=bool(observer or folder))
            except BaseException:
                self._abandon(number)
                raise
            save(checkpoints)
            look()
            fields: dict[str, Any] = _opened(packed)
        return fields

    def close(self) -> None:
        if (connection := self._connection) is None:
            return
        try:
            if self._driver is not None and connection.alive():
                try:
                    with suppress(ClusterError):  # Workers end with their driver in any case.
                        self.call("close", timeout_s=10)
                finally:
                    _ray.kill(self._driver)
        finally:
            self._connection = self._driver = None
            connection.release()
