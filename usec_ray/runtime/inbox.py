"""The queue that feeds the driver's one deciding thread."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

Task = Callable[[], object]


class Inbox(SimpleQueue[Task]):
    def when_done(self, ref: Any, on_value: Callable[[Any], object], on_error: Callable[[Exception], object]) -> None:
        """Nothing ever blocks on a worker: a result is delivered here once it is on this node."""

        def deliver(future: Future[Any]) -> None:
            error: Any = future.exception()
            self.put((lambda: on_value(future.result())) if error is None else (lambda: on_error(error)))

        ref.future().add_done_callback(deliver)


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    # Ray puts a remote traceback first, and its cause last.
    return (lines[-1] if any(line.startswith("File ") for line in lines) else lines[0])[:300]
