"""The queue that feeds the driver's one deciding thread."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from ray import ObjectRef

T = TypeVar("T")
Task = Callable[[], object]


class Inbox(SimpleQueue[Task]):
    def when_done(
        self, ref: ObjectRef[T], on_value: Callable[[T], object], on_error: Callable[[Exception], object]
    ) -> None:
        """Nothing ever blocks on a worker: a result is delivered here once it is on this node."""

        def deliver(future: Future[T]) -> None:
            try:
                value = future.result()
            except Exception as error:
                self.put(partial(on_error, error))
            else:
                self.put(partial(on_value, value))

        ref.future().add_done_callback(deliver)


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    # Ray puts a remote traceback first, and its cause last.
    return (lines[-1] if any(line.startswith("File ") for line in lines) else lines[0])[:300]
