"""The driver actor: the engine, the jobs that run on it, and the eyes on the cluster."""

from __future__ import annotations

import copy
import dataclasses
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import ray

from usec_ray.control import messages as m
from usec_ray.control.setup import Setup
from usec_ray.emulation import Emulation
from usec_ray.execution.history import Status, Trace
from usec_ray.execution.job import JobRun, RunOptions
from usec_ray.runtime import cluster
from usec_ray.runtime.autoscaling import NodeRequest
from usec_ray.runtime.cluster import in_group
from usec_ray.runtime.engine import Engine
from usec_ray.runtime.fetching import BlockSupply
from usec_ray.runtime.wire import Code, Failure, Packed, pack, step_kind, unpack
from usec_ray.steps.operation import OPERATIONS, Operation, RowFunction, function_name
from usec_ray.steps.operator import Matrix

_ray: Any = ray
_FUNCTIONS_KEPT = 16
_RELAY_BYTES = 2**25


@dataclass(frozen=True)
class Spec:
    shape: tuple[int, int]
    dtype: Any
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

    def _step(self, operation: Operation, arg: Any, function: RowFunction | None = None) -> Any:
        code = None if function is None else Code.of(function, function_name(function))
        kind = step_kind(operation, arg, code)
        arg = arg if operation.row_aligned else pack(arg, "The argument")
        return self._engine.step(operation, kind, arg, code, self._abandoned)


def _guarded(action: Callable[[], Any], what: str | None = None) -> Packed:
    """Ray would wrap an exception in its own, so errors travel as values."""
    try:
        return pack(action(), what)
    except BaseException as error:
        return pack(Failure.of(error))


@_ray.remote(max_concurrency=16, concurrency_groups={"control": 4, "relay": 2})
class Driver:
    def open(self, spec: Spec) -> None:
        """Not the constructor, whose arguments Ray would keep for as long as it remembers the actor."""
        self._spec, self._engine = spec, Engine(spec.setup, spec.supply, spec.emulation)
        self._requests: dict[int, _CallerRequest] = {}
        self._functions: dict[bytes, Code] = {}
        self._last_run: _CallerRequest | None = None
        self._closed = threading.Event()
        self._source: Any = None
        self._lock = threading.Lock()
        self._node_request = NodeRequest() if spec.setup.autoscaled else None
        threading.Thread(target=self._watch_cluster, name="usec-nodes", daemon=True).start()

    def _watch_cluster(self) -> None:
        while True:
            # A failed look, as while Ray's control store is busy, is no reason to stop looking.
            with suppress(Exception):
                nodes = cluster.survey().nodes
                draining = cluster.draining_nodes() if len(nodes) > 1 else []
                self._engine.post(m.NodesSeen(nodes))
                for node in draining:
                    self._engine.post(m.NodeWarned(node, True, "Ray is draining its node"))
                if self._node_request is not None:
                    self._node_request.renew(self._engine.ask(self._engine.controller.membership.nodes_wanted))
            if self._closed.wait(1.0 + self._spec.setup.workers / 200):
                return

    @contextmanager
    def _request(self, number: int) -> Iterator[_CallerRequest]:
        try:
            yield self._requests.setdefault(number, _CallerRequest(number))
        finally:
            self._requests.pop(number, None)

    def wait_until_ready(self) -> Packed:
        return _guarded(self._engine.started.result)

    def apply(self, message: Packed) -> Packed:
        """Return the value and the count of warnings so far, or None if the function has to be sent."""
        number, name, kind, arg, code = unpack(message)
        if code is not None:
            with self._lock:
                code = self._functions.pop(code.digest, code)
                if code.body is None:
                    return pack(None)
                self._functions[code.digest] = code
                if len(self._functions) > _FUNCTIONS_KEPT:
                    del self._functions[next(iter(self._functions))]
        with self._request(number) as request:
            return _guarded(
                lambda: (
                    self._engine.step(OPERATIONS[name], kind, arg, code, request.abandoned),
                    self._engine.warnings,
                ),
                None if code is None else "The function's result",
            )

    def run(self, number: int, job: Packed, options: Packed) -> tuple[Packed, list[bytes]]:
        """Return the result's fields, and the checkpoint that the caller has not fetched yet."""

        def run_job() -> dict[str, Any]:
            settings: RunOptions = unpack(options, copy=True)
            request.run = JobRun(unpack(job, copy=True), settings, request.keep_checkpoint)
            self._last_run = request
            matrix = _JobMatrix(self._spec, self._engine, request.abandoned)
            return request.run.run(matrix, lambda state: pack(state, "The job's state"))

        with self._request(number) as request:
            return _guarded(run_job, "The job's result"), request.take_checkpoints()

    @in_group("control")
    def status(self, events_seen: int, number: int = -1, stop: bool = False) -> tuple[Status, list[bytes]]:
        engine, fleet = self._engine, self._engine.controller.fleet
        status = engine.ask(
            lambda: Status(
                engine.workers(),
                engine.history.events_after(events_seen),
                engine.history.totals.events.total(),
                sum(map(len, fleet.holders)),
                sum(map(len, fleet.home)),
            )
        )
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
    def history(self) -> Any:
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
                engine.workers(),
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

        def read() -> Any:
            assert self._spec.supply.source is not None
            self._source = self._source or unpack(self._spec.supply.source)
            return self._source.read(*self._source.ranges(start, stop, _RELAY_BYTES)[0])

        return _guarded(read)
