"""The worker actors: starting them, hearing from them, ending them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray

from usec_ray.aws.notices import Interruption
from usec_ray.control import messages as m
from usec_ray.runtime.cluster import on_node
from usec_ray.runtime.inbox import Inbox, first_line
from usec_ray.runtime.worker import Worker

_ray: Any = ray


@dataclass
class WorkerHandle:
    actor: Any
    node: str
    pid: int | None = None
    functions: dict[bytes, None] = field(default_factory=dict)
    """The digests that the worker has, least recently used first."""


class Pool:
    def __init__(self, inbox: Inbox, tell: Callable[[m.News], None], evict_after_s: float) -> None:
        self._inbox, self._tell, self._evict_after_s = inbox, tell, evict_after_s
        self.handles: dict[int, WorkerHandle] = {}
        self.workers_on: Counter[str] = Counter()

    def start(self, key: int, node: str) -> None:
        actor_class: Any = Worker
        self.handles[key] = WorkerHandle(actor_class.options(**on_node(node)).remote(), node)
        self.workers_on[node] += 1
        self._watch(key, 0.0)

    def stop(self, key: int) -> None:
        handle = self.handles.pop(key)
        self.workers_on -= Counter([handle.node])
        _ray.kill(handle.actor)

    def on_error(self, key: int, error: Exception) -> None:
        started = key in self.handles and self.handles[key].pid is not None
        ended = started and isinstance(error, _ray.exceptions.RayActorError)
        self._tell(m.Died(key, "its process ended or cannot be reached" if ended else first_line(error)))

    def _watch(self, key: int, seconds: float) -> None:
        def heard(reply: tuple[int, Interruption | None]) -> None:
            if (handle := self.handles.get(key)) is None:
                return
            known, (handle.pid, interruption) = handle.pid is not None, reply
            self._watch(key, self._evict_after_s / 5)
            self._tell(m.Heard(key) if known else m.Joined(key))
            if interruption is not None:
                self._tell(m.NodeWarned(handle.node, interruption.certain, interruption.reason))

        ref = self.handles[key].actor.watch.remote(seconds)
        self._inbox.when_done(ref, heard, lambda error: self.on_error(key, error))
