"""Carries out what control decides. One thread owns all the state; other threads post to its inbox."""

from __future__ import annotations

import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from queue import Empty
from typing import TypeVar

from usec_ray.control import messages as m
from usec_ray.control.controller import Controller
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.errors import ClusterError
from usec_ray.execution.history import Event, History, StepRecord, WorkerInfo
from usec_ray.execution.job import Interrupted
from usec_ray.runtime.channel import Order, PreparedStep, Reply, ToWorkers
from usec_ray.runtime.cluster import StoreFull
from usec_ray.runtime.emulator import Emulator
from usec_ray.runtime.fetching import BlockSupply, Fetching
from usec_ray.runtime.inbox import Inbox
from usec_ray.runtime.pool import Pool
from usec_ray.runtime.worker import Worker
from usec_ray.steps.operation import combine

T = TypeVar("T")
_LONGEST_BACKLOG_S = 0.25


@dataclass
class _RunningStep:
    """A step that some thread is waiting for."""

    prepared: PreparedStep
    abandoned: threading.Event
    outcome: Future[tuple[list[object], StepRecord]] = field(default_factory=Future)
    step: int = 0
    marks: list[float] = field(default_factory=list)
    """When it was asked for, planned and sent."""
    slots: dict[int, int] = field(default_factory=dict)


class Engine:
    def __init__(self, setup: Setup, supply: BlockSupply, emulation: Emulation | None) -> None:
        self._opened_at = time.monotonic()
        self._controller = Controller(setup, self._opened_at)
        self.history = History(setup.workers)
        self.started: Future[None] = Future()
        self.warnings = 0
        self._inbox = Inbox()
        self._channel = ToWorkers(self._inbox)
        self._pool = Pool(self._inbox, self._tell, setup.policy.evict_after_s)
        self._fetching = Fetching(self._inbox, self._pool, self._tell, self._record, supply)
        self._emulator = None if emulation is None else Emulator(emulation, setup.workers)
        self._running: _RunningStep | None = None
        self._steps = 0
        self._one_step = threading.Lock()
        self._ended: Exception | None = None
        threading.Thread(target=self._run, name="usec-engine", daemon=True).start()

    # Called from any thread.

    def post(self, news: m.News) -> None:
        self._inbox.put(lambda: self._tell(news))

    def on_nodes(self, nodes: Sequence[m.Node]) -> None:
        self._inbox.put(lambda: self._pool.on_nodes(nodes))
        self.post(m.NodesSeen(nodes))

    def ask(self, question: Callable[[], T]) -> T:
        answer: Future[T] = Future()
        self._inbox.put(lambda: answer.set_result(question()))
        return answer.result(timeout=120)

    def step(self, prepared: PreparedStep, abandoned: threading.Event) -> object:
        with self._one_step:
            asked_at = time.monotonic()
            running = _RunningStep(self._channel.stage(prepared), abandoned, marks=[asked_at])
            self._inbox.put(lambda: self._begin(running))
            values, record = running.outcome.result()
            finished_at = time.monotonic()
            value = combine(prepared.operation, values)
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

    def summary(self) -> m.Summary:
        return self._controller.summary()

    def workers(self, summary: m.Summary) -> list[WorkerInfo]:
        """While a draining worker and its successor are both up, the successor stands for the id."""
        loads = self.history.recent[-1].loads if self.history.recent else {}
        by_slot = {}
        for worker in sorted(summary.workers, key=lambda worker: not worker.leaving):
            handle = self._pool.handles[worker.key]
            share = loads.get(handle.slot, 0.0)
            by_slot[handle.slot] = WorkerInfo(
                handle.slot, handle.pid or 0, handle.node, worker.speed, worker.blocks, share, worker.leaving
            )
        return [by_slot[slot] for slot in sorted(by_slot)]

    def _run(self) -> None:
        while True:
            try:
                self._turn()
            except Exception:
                self._end(ClusterError(f"The driver failed, which is a bug in usec-ray:\n{traceback.format_exc()}"))

    def _turn(self) -> None:
        wait_s = 1.0 if self._ended else self._controller.wake_at - time.monotonic()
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

    def _tell(self, news: m.News) -> None:
        if self._ended is None:
            self._obey(self._controller.handle(news, time.monotonic()))

    def _begin(self, running: _RunningStep) -> None:
        if self._ended is not None or running.abandoned.is_set():
            return running.outcome.set_exception(self._ended or Interrupted())
        self._steps += 1
        self._running, running.step = running, self._steps
        if self._emulator is not None:
            victim = self._emulator.begin_step(running.step, [worker.key for worker in self.summary().workers])
            if victim is not None:
                self._pool.handles[victim].actor.call(Worker.preempt)
        commands = self._controller.handle(
            m.StepRequested(running.step, running.prepared.kind, running.prepared.operation.summed), time.monotonic()
        )
        running.marks.append(time.monotonic())
        self._obey(commands)
        running.marks.append(time.monotonic())
        running.slots = {key: handle.slot for key, handle in self._pool.handles.items()}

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
                case m.Cancel(worker=key, call=call, force=force):
                    self._channel.cancel(key, call, force, partial(self._tell, m.Replied(key, call, 0.0, None, 0.0)))
                case m.Fetch():
                    self._fetching.fetch(command)
                case m.Drop(worker=key, block=block):
                    self._fetching.drop(key, block)
                case m.StartWorker(worker=key):
                    self._pool.start(command)
                    self._channel.connect(key, self._pool.handles[key].actor)
                case m.StopWorker(worker=key):
                    self._pool.stop(key)
                    self._channel.disconnect(key)
                    self._fetching.forget(key)
                case m.FinishStartup(error=error):
                    self.started.set_exception(error) if error else self.started.set_result(None)
                case m.Notice():
                    self._record(command)

    def _compute(self, command: m.Compute) -> None:
        assert self._running is not None
        key, call = command.worker, command.call
        delays = (
            self._emulator.delays(key, self._pool.handles[key].slot, command.work) if self._emulator else (0.0, 0.0)
        )
        order = Order(call, command.spans, command.merge, *self._pool.threads_and_core(key), *delays)

        def replied(reply: Reply | Exception) -> None:
            if isinstance(reply, Exception):
                return self._tell(m.Raised(key, call, reply, isinstance(reply, MemoryError | StoreFull)))
            self._tell(m.Replied(key, call, reply.seconds, reply.values, reply.progress))

        # After any other error nobody knows what state the worker is in, so it is replaced as well.
        self._channel.send(key, self._running.prepared, order, replied, lambda error: self._pool.on_error(key, error))

    def _finish(self, finished: m.FinishStep) -> None:
        running, self._running, now = self._running, None, time.monotonic()
        assert running is not None
        asked_at, planned_at, sent_at = running.marks
        name, code = running.prepared.operation_name, running.prepared.code

        def by_id(values: dict[int, float]) -> dict[int, float]:
            return {running.slots[key]: value for key, value in values.items() if key in running.slots}

        record = StepRecord(
            running.step,
            name if code is None else f"{name}({code.name})",
            asked_at - self._opened_at,
            now - asked_at,
            {"plan": planned_at - asked_at, "send": sent_at - planned_at, "wait": now - sent_at},
            by_id(finished.loads),
            by_id(finished.speeds),
            by_id(finished.busy_s),
            finished.resent,
            self.history.take_unfiled(),
            self._emulator is not None,
        )
        running.outcome.set_result(([value for _, value in finished.parts], record))

    def _record(self, notice: m.Notice) -> None:
        event = Event(time.monotonic() - self._opened_at, notice.kind, notice.slot, notice.message)
        self.history.add_event(event)
        self.warnings += event.is_warning()
