"""Getting blocks onto workers, from the source or from a peer.

Every stored block is owned by the driver or the caller, never by a worker. Taking a peer's copy means
mapping the same object: on the peer's node that shares its memory, and elsewhere Ray transfers it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import ray

from usec_ray.control import messages as m
from usec_ray.errors import ClusterError, InputError
from usec_ray.planning.rows import Span
from usec_ray.runtime.inbox import Inbox, first_line
from usec_ray.runtime.pool import Pool
from usec_ray.runtime.wire import Failure, Packed
from usec_ray.runtime.worker import Receipt
from usec_ray.sources.base import SourceChanged

_ray: Any = ray
_SLOWEST_BYTES_PER_S = 5e6


@dataclass(frozen=True)
class BlockSupply:
    """Either a source that workers can read, or one stored object per block."""

    name: str
    source: Packed | None
    stored: Sequence[Any] | None
    targets: Sequence[Any] | None


class Fetching:
    def __init__(
        self,
        inbox: Inbox,
        pool: Pool,
        tell: Callable[[m.News], None],
        notify: Callable[[m.Notice], None],
        supply: BlockSupply,
    ) -> None:
        self._inbox, self._pool, self._tell, self._notify, self._supply = inbox, pool, tell, notify, supply
        self._driver = _ray.get_runtime_context().current_actor
        self._source = None if supply.source is None else _ray.put(supply.source)
        self._copies: dict[int, dict[int, tuple[Any, int]]] = {}
        """By worker and block: the object, and the copy_id that it was loaded under."""
        self._checksums: dict[int, int] = {}
        self._copy_ids = count()
        self._relayed = False

    def fetch(self, command: m.Fetch, span: Span, size_bytes: int) -> None:
        key, (block, start, stop) = command.worker, span

        def fail(error: Exception) -> None:
            if isinstance(error, _ray.exceptions.RayActorError):
                return self._pool.on_error(key, error)
            error = ClusterError(first_line(error)) if isinstance(error, _ray.exceptions.RayError) else error
            self._tell(m.FetchFailed(key, block, error, final=isinstance(error, InputError)))

        def hold(ref: Any) -> None:
            if key not in self._pool.handles:
                return
            copy_id, targets = next(self._copy_ids), self._supply.targets
            self._copies.setdefault(key, {})[block] = ref, copy_id
            refs, timeout_s = (
                [ref, targets[block]] if targets else [ref],
                20 + size_bytes / _SLOWEST_BYTES_PER_S,
            )
            held = self._pool.handles[key].actor.hold.remote(block, copy_id, start, refs, timeout_s)
            self._inbox.when_done(held, lambda _: self._tell(m.Fetched(key, block)), fail)

        def check(receipt: Receipt | Failure, ref: Any) -> None:
            if isinstance(receipt, Failure):
                return fail(receipt.rebuild())
            if self._checksums.setdefault(block, receipt.checksum) != receipt.checksum:
                return fail(SourceChanged(self._supply.name))
            if receipt.relayed and not self._relayed:
                self._relayed = True
                self._notify(m.Notice("relay", None, f"workers cannot read {self._supply.name}: the head streams it"))
            hold(ref)

        if command.peer is not None:
            hold(self._copies[command.peer][block][0])
        elif self._supply.stored is not None:
            hold(self._supply.stored[block])
        else:
            receipt, ref = self._pool.handles[key].actor.read.remote(self._source, start, stop, self._driver)
            self._inbox.when_done(receipt, lambda value: check(value, ref), fail)

    def drop(self, key: int, block: int) -> None:
        _, copy_id = self._copies[key].pop(block)
        self._pool.handles[key].actor.drop.remote(block, copy_id)

    def forget(self, key: int) -> None:
        self._copies.pop(key, None)
