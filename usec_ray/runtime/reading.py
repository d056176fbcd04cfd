"""A worker's reading of a block from the source, with a time limit, and through the driver if need be."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import NamedTuple, Protocol, TypeVar

import ray

from usec_ray.errors import InputError
from usec_ray.kernels.narrowing import narrowed
from usec_ray.kernels.views import Compact, Stored, buffers
from usec_ray.runtime.actors import Actor
from usec_ray.runtime.wire import Packed, opened, unpack
from usec_ray.sources.base import Source, checked_by_content

T = TypeVar("T")
_RELAY_BYTES = 2**25


class Wanted(NamedTuple):
    start: int
    stop: int
    timeout_s: float
    checksum: int | None
    """Known once the block has been read."""
    compact: bool


class Receipt(NamedTuple):
    checksum: int
    relayed: bool


class RowServer(Protocol):
    def read_rows(self, wanted: Wanted) -> Packed: ...


def _in_time(wanted: Wanted, read: Callable[[], T]) -> T:
    """A read that hangs cannot be stopped, so it gets a thread that can be left behind."""
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            with checked_by_content(wanted.checksum is not None):
                outcome.set_result(read())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="usec-read", daemon=True).start()
    if not wait([outcome], wanted.timeout_s).done:
        raise TimeoutError(f"the read did not end in {wanted.timeout_s:.0f} s")
    return outcome.result()


def _checksum(x: Stored) -> int:
    checksum = 0
    for buffer in buffers(x):
        checksum = zlib.crc32(buffer, checksum)  # type: ignore[arg-type]
    return checksum


def read_block(source: Packed, wanted: Wanted, driver: Actor[RowServer]) -> tuple[Receipt, Stored]:
    def read() -> tuple[Receipt, Stored]:
        with suppress(OSError, InputError, ImportError):
            checksum = _checksum(x := unpack(source).stored(wanted.start, wanted.stop, wanted.compact))
            if wanted.checksum in (None, checksum):
                return Receipt(checksum, False), x
        # Perhaps only the head can see it. If it is really at fault, the head will say so.
        pieces, start = [], wanted.start
        while start < wanted.stop:
            piece = opened(ray.get(driver.call(RowServer.read_rows, wanted._replace(start=start))))
            pieces.append(Compact.around(piece, piece.dtype))
            start += piece.shape[0]
        return Receipt(_checksum(x := narrowed(pieces, wanted.compact)), True), x

    return _in_time(wanted, read)


def read_first_range(source: Source, wanted: Wanted) -> Stored:
    """The driver's part. It gives a range at a time, so that its node never holds a whole block."""
    limit_bytes = _RELAY_BYTES * (source.dtype.itemsize if source.one_byte and wanted.compact else 1)
    start, stop = source.ranges(wanted.start, wanted.stop, limit_bytes)[0]
    return _in_time(wanted, lambda: source.stored(start, stop, wanted.compact))
