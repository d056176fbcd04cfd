"""Ctrl-C, SIGTERM and SIGHUP as exceptions, so that a run can save its state on the way out."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# A closing terminal or a service manager sends several signals at once.
_ECHO_S = 5.0


@contextmanager
def signals_as_exceptions() -> Iterator[None]:
    """Inside, each is a KeyboardInterrupt, which Ray lets through. Outside, SIGTERM and SIGHUP become SystemExit."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[tuple[int, float]] = []

    def handle(number: int, _: FrameType | None) -> None:
        received.append((number, time.monotonic()))
        if len(received) == 1 or number == signal.SIGINT or received[-1][1] - received[0][1] > _ECHO_S:
            raise KeyboardInterrupt

    under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    numbers = (signal.SIGINT, signal.SIGTERM) if under_nohup else (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    except (KeyboardInterrupt, Exception):
        # A signal to the whole process group also ends a local Ray; the signal is the cause to report.
        if not received:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received:
        raise KeyboardInterrupt if received[0][0] == signal.SIGINT else SystemExit(128 + received[0][0])
