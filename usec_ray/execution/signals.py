"""Ctrl-C and SIGTERM as a request to stop, so that a run can save its state first."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from usec_ray.execution.job import Interrupted


@contextmanager
def stop_gently(request_stop: Callable[[], None]) -> Iterator[None]:
    """The first signal calls `request_stop` and takes effect on leaving. A second acts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[BaseException] = []

    def handle(number: int, _: FrameType | None) -> None:
        received.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        if len(received) > 1:
            raise received[-1]
        logging.getLogger("usec_ray").warning("Saving a checkpoint after this step. Interrupt again to stop now.")
        request_stop()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except (Interrupted, Exception):
        # A signal to the whole process group also ends a local Ray; the signal is the cause to report.
        if not received:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received:
        raise received[0]
