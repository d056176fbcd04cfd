"""The worker actor. It imports little, because every replacement pays for that."""

from __future__ import annotations

import os
import signal
import threading
import time
import zlib
from contextlib import suppress
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import ray

from usec_ray.aws.notices import Interruption, watch_if_configured
from usec_ray.errors import InputError
from usec_ray.kernels.views import Part, Rows, buffers, stack
from usec_ray.runtime.actors import Actor, in_group
from usec_ray.runtime.channel import FromDriver, Order, Reply
from usec_ray.runtime.wire import Failure, Packed, opened, unpack
from usec_ray.steps.held_blocks import HeldBlocks
from usec_ray.steps.operation import Operation, RowFunction, combine


class RowServer(Protocol):
    def read_rows(self, start: int, stop: int) -> Packed: ...


class Receipt(NamedTuple):
    checksum: int
    relayed: bool


def _move_to_core(index: int) -> None:
    """Linux often wakes two workers on one core, and takes milliseconds to part them. This pins nothing."""
    if hasattr(os, "sched_setaffinity") and len(allowed := sorted(os.sched_getaffinity(0))) > 1:
        with suppress(OSError):
            os.sched_setaffinity(0, {allowed[index % len(allowed)]})
            os.sched_setaffinity(0, allowed)


def _relay(start: int, stop: int, driver: Actor[RowServer]) -> Rows:
    """Fetch rows through the driver, a range at a time, so that its node never holds a whole block."""
    pieces = []
    while start < stop:
        pieces.append(opened(ray.get(driver.call(RowServer.read_rows, start, stop))))
        start += pieces[-1].shape[0]
    return stack(pieces)


class Worker:
    # Steps have a thread to themselves, and go on while the others fetch blocks and keep in touch.
    RAY_OPTIONS: ClassVar = {"concurrency_groups": {"fetch": 1, "watch": 1, "signal": 1}}

    def __init__(self) -> None:
        self._blocks = HeldBlocks()
        self._channel = FromDriver(self._compute)
        self._cancelled = -1
        self._changed = threading.Condition()
        self._interruption: Interruption | None = None
        self._warned = threading.Event()
        self._blocks.use_threads(1)
        watch_if_configured(self._on_interruption)

    def _on_interruption(self, interruption: Interruption) -> None:
        self._interruption = interruption
        self._warned.set()

    @in_group("watch")
    def watch(self, seconds: float) -> tuple[int, Interruption | None]:
        """The heartbeat. Being always in flight, it also reports a death at once."""
        if self._warned.wait(seconds):
            self._warned.clear()
        return os.getpid(), self._interruption

    @in_group("fetch", num_returns=2)
    def read(self, source: Packed, start: int, stop: int, driver: Actor[RowServer]) -> tuple[Receipt | Failure, Rows]:
        """A returned value is stored on this node but owned by the driver, so it outlives this worker."""
        try:
            try:
                x, relayed = unpack(source).read(start, stop), False
            except (OSError, InputError, ImportError):
                # Perhaps only the head can see it. If it is really at fault, the head will say so.
                x, relayed = _relay(start, stop, driver), True
        except Exception as error:
            return Failure.of(error), np.empty(0)
        checksum = 0
        for buffer in buffers(x):
            checksum = zlib.crc32(buffer, checksum)  # type: ignore[arg-type]
        return Receipt(checksum, relayed), x

    @in_group("fetch")
    def hold(self, block: int, copy_id: int, start: int, refs: list[ray.ObjectRef[Rows]], timeout_s: float) -> None:
        """Map a block and its targets. While they are mapped, the store can neither spill nor free them."""
        x, *y = ray.get(refs, timeout=timeout_s)
        self._blocks.put(
            block, Part(x, np.asarray(y[0]) if y else None, slice(start, start + x.shape[0])), copy_id, refs
        )

    @in_group("signal")
    def drop(self, block: int, copy_id: int) -> None:
        self._blocks.remove(block, copy_id)

    @in_group("signal")
    def cancel(self, call: int) -> None:
        with self._changed:
            self._cancelled = max(self._cancelled, call)
            self._changed.notify_all()

    @in_group("signal")
    def preempt(self) -> None:
        os.kill(os.getpid(), signal.SIGKILL)

    def compute(self, message: bytes, large_arg: Packed = b"") -> Packed:
        return self._channel.answer(message, large_arg)

    def _compute(self, order: Order, operation: Operation, function: RowFunction | None, args: list[object]) -> Reply:
        self._blocks.use_threads(order.threads)
        if order.core is not None:
            _move_to_core(order.core)
        started = time.perf_counter()
        if self._sleep(order.stall_s, order.call):
            return Reply(time.perf_counter() - started, 0.0, None)
        resumed = time.perf_counter()
        values, progress = self._blocks.compute(
            operation, function, order.spans, args, lambda: self._cancelled >= order.call
        )
        if values is not None and order.merge and len(values) > 1:
            values = [combine(operation, values, function)]
        if self._sleep(resumed + order.duration_s - time.perf_counter(), order.call):
            values, progress = None, min(progress, (time.perf_counter() - resumed) / order.duration_s)
        return Reply(time.perf_counter() - started, progress, values)

    def _sleep(self, seconds: float, call: int) -> bool:
        """Emulate slowness, and return whether the call was cancelled meanwhile."""
        if seconds <= 0:
            return False
        with self._changed:
            return self._changed.wait_for(lambda: self._cancelled >= call, seconds)
