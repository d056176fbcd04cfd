"""The worker actor. It imports little, because every replacement pays for that."""

from __future__ import annotations

import os
import pickle
import signal
import threading
import time
import zlib
from contextlib import suppress
from typing import Any, NamedTuple

import ray

from usec_ray.aws.notices import Interruption, watch_if_configured
from usec_ray.errors import InputError
from usec_ray.kernels.views import Part, Rows, buffers, stack
from usec_ray.runtime.cluster import in_group
from usec_ray.runtime.wire import Failure, Packed, pack, unpack
from usec_ray.steps.held_blocks import HeldBlocks
from usec_ray.steps.operation import OPERATIONS, combine

_ray: Any = ray


class Request(NamedTuple):
    call: int
    operation: str
    spans: list[tuple[int, int, int]]
    merge: bool
    threads: int
    core: int | None
    """Set where a node has exactly one worker per core."""
    arg: bytes | None
    """None if it is large, and comes beside the request."""
    digest: bytes | None
    function: bytes | None
    """None if this worker has it already."""
    forget: bytes | None
    stall_s: float
    duration_s: float


class Receipt(NamedTuple):
    checksum: int
    relayed: bool


def _move_to_core(index: int) -> None:
    """Linux often wakes two workers on one core, and takes milliseconds to part them. This pins nothing."""
    if hasattr(os, "sched_setaffinity") and len(allowed := sorted(os.sched_getaffinity(0))) > 1:
        with suppress(OSError):
            os.sched_setaffinity(0, {allowed[index % len(allowed)]})
            os.sched_setaffinity(0, allowed)


def _relay(start: int, stop: int, driver: Any) -> Rows:
    """Fetch rows through the driver, a range at a time, so that its node never holds a whole block."""
    pieces = []
    while start < stop:
        piece = unpack(_ray.get(driver.read_rows.remote(start, stop)), copy=True)
        pieces.append(piece.throw() if isinstance(piece, Failure) else piece)
        start += piece.shape[0]
    return stack(pieces)


# Steps have a thread to themselves, and go on while the others load blocks and keep in touch.
@_ray.remote(concurrency_groups={"fetch": 1, "watch": 1, "signal": 1})
class Worker:
    def __init__(self) -> None:
        self._blocks = HeldBlocks()
        self._functions: dict[bytes, Any] = {}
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
    def read(self, source: Packed, start: int, stop: int, driver: Any) -> tuple[Receipt | Failure, Rows]:
        """A returned value is stored on this node but owned by the driver, so it outlives this worker."""
        try:
            try:
                x, relayed = unpack(source).read(start, stop), False
            except (OSError, InputError, ImportError):
                # Perhaps only the head can see it. If it is really at fault, the head will say so.
                x, relayed = _relay(start, stop, driver), True
        except Exception as error:
            return Failure.of(error), None
        checksum = 0
        for buffer in buffers(x):
            checksum = zlib.crc32(buffer, checksum)  # type: ignore[arg-type]
        return Receipt(checksum, relayed), x

    @in_group("fetch")
    def hold(self, block: int, copy_id: int, start: int, refs: list[Any], timeout_s: float) -> None:
        """Map a block and its targets. While they are mapped, the store can neither spill nor free them."""
        x, *y = _ray.get(refs, timeout=timeout_s)
        self._blocks.put(block, Part(x, y[0] if y else None, slice(start, start + x.shape[0])), copy_id, refs)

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
        """Return seconds, progress and values; or a Failure."""
        request = Request(*pickle.loads(message))
        try:
            what = None if request.digest is None else "The function's result"
            return pack(self._compute(request, request.arg or large_arg), what)
        except BaseException as error:
            return pack(Failure.of(error))

    def _compute(self, request: Request, packed_arg: Packed) -> tuple[float, float, list[Any] | None]:
        # A large vector stays in the store: sparse rows jump about in it, and a copy per worker would workers_on the cache.
        operation, function, arg = OPERATIONS[request.operation], self._function(request), unpack(packed_arg)
        args = arg if operation.row_aligned else [arg] * len(request.spans)
        self._blocks.use_threads(request.threads)
        if request.core is not None:
            _move_to_core(request.core)
        started = time.perf_counter()
        if self._sleep(request.stall_s, request.call):
            return time.perf_counter() - started, 0.0, None
        resumed = time.perf_counter()
        values, progress = self._blocks.compute(
            operation, function, request.spans, args, lambda: self._cancelled >= request.call
        )
        if values is not None and request.merge and len(values) > 1:
            values = [combine(operation, values, function)]
        if self._sleep(resumed + request.duration_s - time.perf_counter(), request.call):
            values, progress = None, min(progress, (time.perf_counter() - resumed) / request.duration_s)
        return time.perf_counter() - started, progress, values

    def _function(self, request: Request) -> Any:
        if request.digest is None:
            return None
        if request.forget is not None:
            del self._functions[request.forget]
        function = self._functions[request.digest] = request.function or self._functions[request.digest]
        if isinstance(function, bytes):
            function = self._functions[request.digest] = pickle.loads(function)
        return function

    def _sleep(self, seconds: float, call: int) -> bool:
        """Emulate slowness, and return whether the call was cancelled meanwhile."""
        if seconds <= 0:
            return False
        with self._changed:
            return self._changed.wait_for(lambda: self._cancelled >= call, seconds)
