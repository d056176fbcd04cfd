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
class Member:
    actor: Any
    node: str
    pid: int | None = None
    functions: dict[bytes, None] = field(default_factory=dict)
    """The digests that the worker has, least recently used first."""


class Pool:
    def __init__(self, inbox: Inbox, tell: Callable[[m.Event], None], evict_after_s: float) -> None:
        self._inbox, self._tell, self._evict_after_s = inbox, tell, evict_after_s
        self.members: dict[int, Member] = {}
        self.crowd: Counter[str] = Counter()

    def start(self, key: int, node: str) -> None:
        actor_class: Any = Worker
        self.members[key] = Member(actor_class.options(**on_node(node)).remote(), node)
        self.crowd[node] += 1
        self._watch(key, 0.0)

    def stop(self, key: int) -> None:
        member = self.members.pop(key)
        self.crowd -= Counter([member.node])
        _ray.kill(member.actor)

    def on_error(self, key: int, error: Exception) -> None:
        started = key in self.members and self.members[key].pid is not None
        ended = started and isinstance(error, _ray.exceptions.RayActorError)
        self._tell(m.Died(key, "its process ended or cannot be reached" if ended else first_line(error)))

    def _watch(self, key: int, seconds: float) -> None:
        def heard(reply: tuple[int, Interruption | None]) -> None:
            if (member := self.members.get(key)) is None:
                return
            known, (member.pid, interruption) = member.pid is not None, reply
            self._watch(key, self._evict_after_s / 5)
            self._tell(m.Heard(key) if known else m.Joined(key))
            if interruption is not None:
                self._tell(m.NodeWarned(member.node, interruption.certain, interruption.reason))

        ref = self.members[key].actor.watch.remote(seconds)
        self._inbox.when_done(ref, heard, lambda error: self.on_error(key, error))
