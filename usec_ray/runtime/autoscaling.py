"""Asking Ray's autoscaler for nodes, in a way that cannot outlive the asker.

A request stands until it is overwritten, and a killed driver cleans nothing up. So drivers hold leases
at one detached actor, which asks for their sum, and withdraws it and exits when none is left.
"""

from __future__ import annotations

import os
import threading
import time
import uuid
from contextlib import suppress

import ray

from usec_ray.runtime.actors import Actor
from usec_ray.runtime.cluster import WORKER_RESOURCE, survey

NAME, NAMESPACE = "node-requests", "usec-ray"
_LEASE_S = 20.0


class Leases:
    def __init__(self) -> None:
        self._leases: dict[str, tuple[int, float]] = {}
        self._requested: int | None = None
        self._most_nodes = survey().most_nodes
        self._lock = threading.Lock()
        threading.Thread(target=self._expire, daemon=True).start()

    def hold(self, holder: str, nodes: int) -> None:
        with self._lock:
            self._leases[holder] = nodes, time.monotonic() + _LEASE_S
            self._publish()

    def _publish(self) -> None:
        from ray.autoscaler.sdk import request_resources

        now = time.monotonic()
        self._leases = {holder: lease for holder, lease in self._leases.items() if lease[0] and lease[1] > now}
        # The autoscaler ignores the whole of a request that is over its limit.
        total = min(sum(nodes for nodes, _ in self._leases.values()), self._most_nodes)
        if total != self._requested:
            request_resources(bundles=[{WORKER_RESOURCE: 1}] * total)
            self._requested = total

    def _expire(self) -> None:
        while True:
            time.sleep(2)
            with self._lock, suppress(Exception):
                self._publish()
                if not self._leases:
                    os._exit(0)


class NodeRequest:
    def __init__(self) -> None:
        self._holder, self._lock = uuid.uuid4().hex, threading.Lock()
        self._leases: Actor[Leases] | None = None
        self._withdrawn = False

    def renew(self, nodes: int) -> None:
        with self._lock:
            if not self._withdrawn:
                self._hold(nodes)

    def withdraw(self) -> None:
        with self._lock, suppress(Exception):  # The lease runs out by itself.
            self._withdrawn = True
            self._hold(0)

    def _hold(self, nodes: int) -> None:
        options = {"name": NAME, "namespace": NAMESPACE, "lifetime": "detached", "get_if_exists": True}
        leases, self._leases = self._leases or Actor.start(Leases, None, **options), None
        ray.get(leases.call(Leases.hold, self._holder, nodes), timeout=30)
        self._leases = leases
