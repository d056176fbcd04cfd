"""The driver actor: the engine, the jobs that run on it, and the eyes on the cluster."""

from __future__ import annotations

import copy
import dataclasses
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from usec_ray.control import messages as m
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.execution.history import Status, StepRecord, Trace
from usec_ray.execution.job import JobRun, RunOptions
from usec_ray.kernels.views import Rows
from usec_ray.runtime import cluster
from usec_ray.runtime.actors import in_group
from usec_ray.runtime.autoscaling import NodeRequest
from usec_ray.runtime.channel import FromCaller, Outcome, PreparedStep
from usec_ray.runtime.engine import Engine
from usec_ray.runtime.fetching import BlockSupply
from usec_ray.runtime.wire import Packed, guarded, pack, unpack
from usec_ray.sources.base import Source
from usec_ray.steps.operation import Operation, RowFunction
from usec_ray.steps.operator import Matrix

_RELAY_BYTES = 2**25


@dataclass(frozen=True)
class Spec:
    shape: tuple[int, int]
    dtype: np.dtype
    setup: Setup
    supply: BlockSupply
    emulation: Emulation | None
    columns: list[str] | None
    classes: list[str] | None


@dataclass
class _CallerRequest:
    """One request of the caller's, which it may stop or give up."""

    number: int
    abandoned: threading.Event = field(default_factory=threading.Event)
    run: JobRun | None = None
    _checkpoints: deque[bytes] = field(default_factory=lambda: deque(maxlen=2))

    def keep_checkpoint(self, data: bytes) -> None:
        # The caller writes them: the paths and the credentials are its own.
        self._checkpoints.append(data)

    def take_checkpoints(self) -> list[bytes]:
        taken = []
        with suppress(IndexError):
            for _ in range(2):
                taken.append(self._checkpoints.popleft())
        return taken


class _JobMatrix(Matrix):
    def __init__(self, spec: Spec, engine: Engine, abandoned: threading.Event) -> None:
        super().__init__(spec.dtype, spec.shape)
        self.has_targets, self.columns, self.classes = spec.supply.targets is not None, spec.columns, spec.classes
        self._engine, self._abandoned = engine, abandoned

    def _step(self, operation: Operation, arg: object, function: RowFunction | None) -> object:
        return self._engine.step(PreparedStep.of(operation, arg, function), self._abandoned)


class Driver:
    RAY_OPTIONS: ClassVar = {"max_concurrency": 16, "concurrency_groups": {"control": 4, "relay": 2}}

    def open(self, spec: Spec) -> None:
        """Not the constructor, whose arguments Ray would keep for as long as it remembers the actor."""
        self._spec, self._engine = spec, Engine(spec.setup, spec.supply, spec.emulation)
        self._requests: dict[int, _CallerRequest] = {}
        self._channel = FromCaller(self._perform)
        self._last_run: _CallerRequest | None = None
        self._closed = threading.Event()
        self._source: Source | None = None
        self._node_request = NodeRequest() if spec.setup.autoscaled else None
        threading.Thread(target=self._watch_cluster, name="usec-nodes", daemon=True).start()

    def _watch_cluster(self) -> None:
        while True:
            # A failed look, as while Ray's control store is busy, is no reason to stop looking.
            with suppress(Exception):
                nodes = cluster.survey().nodes
                draining = cluster.draining_nodes() if len(nodes) > 1 else []
                self._engine.on_nodes(nodes)
                for node in draining:
                    self._engine.post(m.NodeWarned(node, True, "Ray is draining its node"))
                if self._node_request is not None:
                    self._node_request.renew(self._engine.ask(self._engine.summary).nodes_wanted)
            if self._closed.wait(1.0 + self._spec.setup.workers / 200):
                return

    @contextmanager
    def _request(self, number: int) -> Iterator[_CallerRequest]:
        try:
            yield self._requests.setdefault(number, _CallerRequest(number))
        finally:
            self._requests.pop(number, None)

    def wait_until_ready(self) -> Packed:
        return guarded(self._engine.started.result)

    def apply(self, message: Packed) -> Packed:
        return self._channel.answer(message)

    def _perform(self, number: int, step: PreparedStep) -> Outcome:
        with self._request(number) as request:
            return Outcome(self._engine.step(step, request.abandoned), self._engine.warnings)

    def run(self, number: int, job: Packed, options: Packed) -> tuple[Packed, list[bytes]]:
        """Return the result's fields, and the checkpoint that the caller has not fetched yet."""

        def run_job() -> dict[str, object]:
            settings: RunOptions = unpack(options, copy=True)
            request.run = JobRun(unpack(job, copy=True), settings, request.keep_checkpoint)
            self._last_run = request
            matrix = _JobMatrix(self._spec, self._engine, request.abandoned)
            return request.run.run(matrix, lambda state: pack(state, "The job's state"))

        with self._request(number) as request:
            return guarded(run_job, "The job's result"), request.take_checkpoints()

    @in_group("control")
    def status(self, events_seen: int, number: int = -1, stop: bool = False) -> tuple[Status, list[bytes]]:
        engine, history = self._engine, self._engine.history

        def look() -> Status:
            summary, events, count = engine.summary(), history.events_after(events_seen), history.totals.events.total()
            return Status(engine.workers(summary), events, count, summary.copies_held, summary.copies_wanted)

        status = engine.ask(look)
        request = self._requests.get(number) or self._last_run
        if request is None or request.number != number or (run := request.run) is None:
            return status, []
        if stop:
            run.request_stop()
        status = dataclasses.replace(status, steps=run.steps, residual=run.residual, resumed_at=run.resumed_at)
        return status, request.take_checkpoints()

    @in_group("control")
    def abandon(self, number: int) -> None:
        request = self._requests.setdefault(number, _CallerRequest(number))
        request.abandoned.set()
        if request.run is not None:
            request.run.request_stop()
        self._engine.drop_abandoned()

    @in_group("control")
    def history(self) -> list[StepRecord]:
        return self._engine.ask(lambda: list(self._engine.history.recent))

    @in_group("control")
    def trace(self) -> Trace:
        engine, history = self._engine, self._engine.history
        run = self._last_run and self._last_run.run
        convergence = run.convergence.items() if run else []
        return engine.ask(
            lambda: Trace(
                history.overview.items(),
                list(history.events),
                copy.deepcopy(history.totals),
                engine.workers(engine.summary()),
                len(self._spec.setup.layout),
                convergence,
            )
        )

    @in_group("control")
    def scale(self, workers: int) -> None:
        self._engine.post(m.Scaled(workers))

    @in_group("control")
    def close(self) -> None:
        self._closed.set()
        self._engine.close()
        if self._node_request is not None:
            self._node_request.withdraw()

    @in_group("relay")
    def read_rows(self, start: int, stop: int) -> Packed:
        """The first of these rows, for a source that only this node can see."""

        def read() -> Rows:
            assert self._spec.supply.source is not None
            self._source = self._source or unpack(self._spec.supply.source)
            return self._source.read(*self._source.ranges(start, stop, _RELAY_BYTES)[0])

        return guarded(read)
