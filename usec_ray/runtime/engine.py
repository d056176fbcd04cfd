"""Carries out what control decides. One thread owns all the state; other threads post to its inbox."""

from __future__ import annotations

import pickle
import threading
import time
import traceback
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from queue import Empty
from typing import Any, TypeVar

import ray

from usec_ray.control import messages as m
from usec_ray.control.controller import Controller
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.errors import ClusterError
from usec_ray.execution.history import Event, History, StepRecord, WorkerInfo
from usec_ray.execution.job import Interrupted
from usec_ray.runtime.emulator import Emulator
from usec_ray.runtime.fetching import BlockSupply, Fetching
from usec_ray.runtime.inbox import Inbox
from usec_ray.runtime.pool import Pool, WorkerHandle
from usec_ray.runtime.wire import Code, Failure, Packed, pack, unpack
from usec_ray.runtime.worker import Request
from usec_ray.steps.operation import REDUCE_ROWS, Operation, combine

T = TypeVar("T")
_ray: Any = ray
_FUNCTIONS_KEPT = 16
_LONGEST_BACKLOG_S = 0.25


@dataclass
class _RunningStep:
    """A step that some thread is waiting for."""

    operation: Operation
    kind: Hashable
    arg: Any
    """Packed, or a stored object. For a row-aligned operation, the whole array."""
    code: Code | None
    abandoned: threading.Event
    outcome: Future[tuple[list[Any], StepRecord]] = field(default_factory=Future)
    step: int = 0
    marks: list[float] = field(default_factory=list)
    """When it was asked for, planned and sent."""
    speeds: dict[int, float] = field(default_factory=dict)
    slots: dict[int, int] = field(default_factory=dict)


class Engine:
    def __init__(self, setup: Setup, supply: BlockSupply, emulation: Emulation | None) -> None:
        self._opened_at = time.monotonic()
        self.controller = Controller(setup, self._opened_at)
        self.history = History(setup.workers)
        self.started: Future[None] = Future()
        self.warnings = 0
        self._fleet, self._inbox = self.controller.fleet, Inbox()
        self._pool = Pool(self._inbox, self._tell, setup.policy.evict_after_s)
        self._fetching = Fetching(self._inbox, self._pool, self._tell, self._record, supply)
        self._emulator = None if emulation is None else Emulator(emulation, setup.workers)
        self._running: _RunningStep | None = None
        self._steps = 0
        self._one_step = threading.Lock()
        self._ended: Exception | None = None
        threading.Thread(target=self._run, name="usec-engine", daemon=True).start()

    # Called from any thread.

    def post(self, event: m.News) -> None:
        self._inbox.put(lambda: self._tell(event))

    def ask(self, question: Callable[[], T]) -> T:
        answer: Future[T] = Future()
        self._inbox.put(lambda: answer.set_result(question()))
        return answer.result(timeout=120)

    def step(
        self, operation: Operation, kind: Hashable, arg: Any, code: Code | None, abandoned: threading.Event
    ) -> Any:
        """`arg` is packed already, unless the operation is row-aligned."""
        with self._one_step:
            asked_at = time.monotonic()
            arg = _ray.put(arg) if isinstance(arg, tuple) else arg
            work = _RunningStep(operation, kind, arg, code, abandoned, marks=[asked_at])
            self._inbox.put(lambda: self._begin(work))
            values, record = work.outcome.result()
            finished_at = time.monotonic()
            value = combine(operation, values)
            record.phases["combine"] = time.monotonic() - finished_at
            self.history.add_step(record)
            return value

    def drop_abandoned(self) -> None:
        def drop() -> None:
            if self._running is not None and self._running.abandoned.is_set():
                self._tell(m.StepAbandoned(self._running.step, Interrupted()))

        self._inbox.put(drop)

    def close(self) -> None:
        def stop_all() -> None:
            self._end(ClusterError("The matrix was closed."))
            for key in list(self._pool.handles):
                self._pool.stop(key)

        self.ask(stop_all)

    # Everything below runs on the engine's thread.

    def workers(self) -> list[WorkerInfo]:
        """While a draining worker and its successor are both up, the successor stands for the id."""
        speeds = self._scaled_speeds()
        loads = self.history.recent[-1].loads if self.history.recent else {}
        by_slot = {worker.slot: worker for worker in sorted(self._fleet.live(), key=lambda w: not w.leaving)}
        return [
            WorkerInfo(
                slot,
                self._pool.handles[worker.key].pid or 0,
                worker.node,
                speeds[worker.key],
                sorted(worker.blocks),
                loads.get(slot, 0.0),
                worker.leaving,
            )
            for slot, worker in sorted(by_slot.items())
        ]

    def _scaled_speeds(self) -> dict[int, float]:
        speeds = self._fleet.estimator.speeds
        unit = len(speeds) / (sum(speeds.values()) or 1.0)
        return {key: speed * unit for key, speed in speeds.items()}

    def _run(self) -> None:
        while True:
            try:
                self._turn()
            except Exception:
                self._end(ClusterError(f"The driver failed, which is a bug in usec-ray:\n{traceback.format_exc()}"))

    def _turn(self) -> None:
        wait_s = 1.0 if self._ended else self.controller.wake_at - time.monotonic()
        try:
            # Replies that are in come before deadlines, or a busy driver would blame the workers.
            if wait_s < -_LONGEST_BACKLOG_S:
                raise Empty
            task = self._inbox.get(timeout=max(0.0, wait_s))
        except Empty:
            return self._tell(m.TimePassed())
        task()

    def _end(self, error: Exception) -> None:
        self._ended = self._ended or error
        if not self.started.done():
            self.started.set_exception(self._ended)
        if self._running is not None:
            self._running.outcome.set_exception(self._ended)
            self._running = None

    def _tell(self, event: m.News) -> None:
        if self._ended is None:
            self._obey(self.controller.handle(event, time.monotonic()))

    def _begin(self, work: _RunningStep) -> None:
        if self._ended is not None or work.abandoned.is_set():
            return work.outcome.set_exception(self._ended or Interrupted())
        self._steps += 1
        self._running, work.step = work, self._steps
        if self._emulator is not None:
            victim = self._emulator.begin_step(work.step, [worker.key for worker in self._fleet.live()])
            if victim is not None:
                self._pool.handles[victim].actor.preempt.remote()
        commands = self.controller.handle(
            m.StepRequested(work.step, work.kind, work.operation.summed), time.monotonic()
        )
        work.marks.append(time.monotonic())
        self._obey(commands)
        work.marks.append(time.monotonic())
        work.slots = {key: worker.slot for key, worker in self._fleet.workers.items()}
        work.speeds = self._scaled_speeds()

    def _obey(self, commands: list[m.Command]) -> None:
        for command in commands:
            match command:
                case m.Compute():
                    self._compute(command)
                case m.FinishStep():
                    self._finish(command)
                case m.FailStep(error=error):
                    assert self._running is not None
                    self._running.outcome.set_exception(error)
                    self._running = None
                case m.Cancel(worker=key, call=call):
                    self._pool.handles[key].actor.cancel.remote(call)
                case m.Fetch(block=block):
                    self._fetching.fetch(command, self._fleet.spans[block], self._fleet.setup.block_bytes[block])
                case m.Drop(worker=key, block=block):
                    self._fetching.drop(key, block)
                case m.StartWorker(worker=key, node=node):
                    self._pool.start(key, node)
                case m.StopWorker(worker=key):
                    self._pool.stop(key)
                    self._fetching.forget(key)
                case m.FinishStartup(error=error):
                    self.started.set_exception(error) if error else self.started.set_result(None)
                case m.Notice():
                    self._record(command)

    def _compute(self, command: m.Compute) -> None:
        work, key, handle = self._running, command.worker, self._pool.handles[command.worker]
        assert work is not None
        if (worker := self._fleet.workers.get(key)) is None:
            return
        arg = (
            pack([work.arg[start:stop] for _, start, stop in command.spans]) if work.operation.row_aligned else work.arg
        )
        cores, workers_on = self._fleet.nodes[handle.node].cores, self._pool.workers_on[handle.node]
        request = Request(
            command.call,
            work.operation.name,
            list(map(tuple, command.spans)),  # type: ignore[arg-type]
            command.merge,
            max(1, cores // workers_on),
            worker.slot if cores == workers_on > 1 and len(self._fleet.nodes) == 1 else None,
            arg if isinstance(arg, bytes) else None,
            *_introduce(handle, work.code),
            *(self._emulator.delays(key, worker.slot, command.work) if self._emulator else (0.0, 0.0)),
        )
        ref = handle.actor.compute.remote(pickle.dumps(tuple(request)), *([] if request.arg else [arg]))

        def replied(packed: Packed) -> None:
            try:
                # A user's `combine` may change its arguments in place.
                reply = unpack(packed, copy=work.operation == REDUCE_ROWS)
            except Exception as error:
                return self._tell(m.Raised(key, command.call, error))
            if isinstance(reply, Failure):
                return self._tell(m.Raised(key, command.call, reply.rebuild()))
            seconds, progress, values = reply
            self._tell(m.Replied(key, command.call, seconds, values, progress))

        # After any other error nobody knows what state the worker is in, so it is replaced as well.
        self._inbox.when_done(ref, replied, lambda error: self._pool.on_error(key, error))

    def _finish(self, finished: m.FinishStep) -> None:
        work, self._running, now = self._running, None, time.monotonic()
        assert work is not None
        asked_at, planned_at, sent_at = work.marks

        def by_id(values: dict[int, float]) -> dict[int, float]:
            return {work.slots[key]: value for key, value in values.items() if key in work.slots}

        record = StepRecord(
            work.step,
            work.operation.name if work.code is None else f"{work.operation.name}({work.code.name})",
            asked_at - self._opened_at,
            now - asked_at,
            {"plan": planned_at - asked_at, "send": sent_at - planned_at, "wait": now - sent_at},
            by_id(finished.loads),
            by_id(work.speeds),
            by_id(finished.busy_s),
            finished.resent,
            self.history.take_unfiled(),
            self._emulator is not None,
        )
        work.outcome.set_result(([value for _, value in finished.parts], record))

    def _record(self, notice: m.Notice) -> None:
        event = Event(time.monotonic() - self._opened_at, notice.kind, notice.slot, notice.message)
        self.history.add_event(event)
        self.warnings += event.is_warning()


def _introduce(handle: WorkerHandle, code: Code | None) -> tuple[bytes | None, bytes | None, bytes | None]:
    """A function's digest, its body if the worker lacks it, and a digest for the worker to forget."""
    if code is None:
        return None, None, None
    known = handle.functions.pop(code.digest, False) is None
    handle.functions[code.digest] = None
    oldest = next(iter(handle.functions)) if len(handle.functions) > _FUNCTIONS_KEPT else None
    if oldest is not None:
        del handle.functions[oldest]
    return code.digest, None if known else code.body, oldest
