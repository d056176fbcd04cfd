"""The way of a step's argument and replies: from the caller to the driver, to the workers, and back.

Both ends of both hops are here, and nothing else knows the messages or that Ray's calls carry them.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from usec_ray.kernels.views import Array
from usec_ray.planning.rows import Span
from usec_ray.runtime.actors import Actor, stored
from usec_ray.runtime.cluster import StoreFull, full_store
from usec_ray.runtime.functions import Code, FunctionCache
from usec_ray.runtime.inbox import Inbox
from usec_ray.runtime.wire import Packed, guarded, opened, pack, unpack
from usec_ray.steps.operation import OPERATIONS, REDUCE_ROWS, Operation, RowFunction

if TYPE_CHECKING:
    from ray import ObjectRef

_USERS_RESULT = "The function's result"


@dataclass(frozen=True)
class PreparedStep:
    """A step that is ready to travel, whether the caller or a job asked for it."""

    operation_name: str
    kind: Hashable
    """Steps of one kind should cost about the same, so they share their learned deadlines."""
    arg: Packed | Array
    """An array is cut up for a row-aligned operation. Anything else is packed once for all workers."""
    code: Code | None

    @classmethod
    def of(cls, operation: Operation, arg: object, function: RowFunction | None) -> PreparedStep:
        code = None if function is None else Code.of(function)
        kind = operation.name, code and code.name, arg.shape if isinstance(arg, np.ndarray) else None
        return cls(operation.name, kind, np.asarray(arg) if operation.row_aligned else pack(arg, "The argument"), code)

    @property
    def operation(self) -> Operation:
        return OPERATIONS[self.operation_name]


class Order(NamedTuple):
    """One worker's rows of a step, and how to compute them."""

    call: int
    spans: list[Span]
    merge: bool
    threads: int
    core: int | None
    """Set where a node has exactly one worker per core."""
    stall_s: float
    duration_s: float


class Reply(NamedTuple):
    seconds: float
    progress: float
    values: list[object] | None
    """None if the call was cancelled."""


class Outcome(NamedTuple):
    value: object
    warnings: int
    """How many there have been, so that the caller knows when to ask for them."""


class DriverMethods(Protocol):
    def apply(self, message: Packed) -> Packed: ...


class WorkerMethods(Protocol):
    def compute(self, message: bytes, large_arg: Packed = b"") -> Packed: ...
    def cancel(self, call: int, force: bool) -> bool: ...


def ask_driver(
    driver: Actor[DriverMethods], number: int, step: PreparedStep, wait: Callable[[ObjectRef[Packed]], Packed]
) -> Outcome:
    """The caller's end. A function is sent only if the driver turns out to lack it."""

    def ask(code: Code | None) -> Outcome | None:
        outcome: Outcome | None = opened(
            wait(driver.call(DriverMethods.apply, pack((number, replace(step, code=code)))))
        )
        return outcome

    outcome = ask(step.code and step.code.abridged()) or ask(step.code)
    assert outcome is not None
    return outcome


class FromCaller:
    """The driver's end of the first hop. Several threads use it."""

    def __init__(self, perform: Callable[[int, PreparedStep], Outcome]) -> None:
        self._perform, self._functions, self._lock = perform, FunctionCache(), threading.Lock()

    def answer(self, message: Packed) -> Packed:
        number, step = unpack(message)
        if step.code is not None:
            with self._lock:
                step = replace(step, code=self._functions.use(step.code) or step.code)
            if step.code.body is None:
                return pack(None)
        return guarded(lambda: self._perform(number, step), step.code and _USERS_RESULT)


class ToWorkers:
    """The driver's end of the second hop. It never blocks on a worker: what comes back goes to the inbox."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._workers: dict[int, tuple[Actor[WorkerMethods], FunctionCache]] = {}

    def connect(self, key: int, worker: Actor[WorkerMethods]) -> None:
        self._workers[key] = worker, FunctionCache()

    def disconnect(self, key: int) -> None:
        del self._workers[key]

    @staticmethod
    def stage(step: PreparedStep) -> PreparedStep:
        """Called once a step, on the thread that asks for it. A large argument is stored once for all workers."""
        return replace(step, arg=stored(step.arg)) if isinstance(step.arg, tuple) else step

    def send(
        self,
        key: int,
        step: PreparedStep,
        order: Order,
        on_reply: Callable[[Reply | Exception], object],
        on_broken: Callable[[Exception], object],
    ) -> None:
        """`on_reply` gets what the computing returned or raised, and `on_broken` a failure of the way there."""
        worker, functions = self._workers[key]
        arg = (
            pack([step.arg[start:stop] for _, start, stop in order.spans])
            if isinstance(step.arg, np.ndarray)
            else step.arg
        )
        code = step.code.abridged() if step.code and functions.use(step.code) else step.code
        message = pickle.dumps((order, step.operation_name, code, arg if isinstance(arg, bytes) else None))

        def replied(packed: Packed) -> None:
            try:
                # A user's `combine` may change its arguments in place.
                reply = opened(packed, copy=step.operation == REDUCE_ROWS)
            except Exception as error:
                reply = error
            on_reply(reply)

        try:
            ref = worker.call(WorkerMethods.compute, message, *([] if isinstance(arg, bytes) else [arg]))
        except StoreFull as error:
            # The worker never saw this function, so from now on each is sent to it whole once more.
            self._workers[key] = worker, FunctionCache()
            return self._inbox.put(partial(on_reply, error))
        self._inbox.when_done(
            ref, replied, lambda error: on_reply(full) if (full := full_store(error)) else on_broken(error)
        )

    def cancel(self, key: int, call: int, force: bool, on_left_behind: Callable[[], object]) -> None:
        ref = self._workers[key][0].call(WorkerMethods.cancel, call, force)
        if force:
            self._inbox.when_done(ref, lambda left: left and on_left_behind(), lambda _: None)


class FromDriver:
    """A worker's end."""

    def __init__(self, compute: Callable[[Order, Operation, RowFunction | None, list[object]], Reply]) -> None:
        self._compute, self._functions = compute, FunctionCache()

    def answer(self, message: bytes, large_arg: Packed) -> Packed:
        order, name, code, small_arg = pickle.loads(message)
        operation, code = OPERATIONS[name], code and (self._functions.use(code) or code)

        def compute() -> Reply:
            # A large vector stays in the store: sparse rows jump about in it, and copies would crowd the cache.
            arg = unpack(small_arg or large_arg)
            args = arg if operation.row_aligned else [arg] * len(order.spans)
            return self._compute(order, operation, code and code.function, args)

        return guarded(compute, code and _USERS_RESULT)
