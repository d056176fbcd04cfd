"""Copy and drop blocks, in the background, until each is where it should be."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from usec_ray.control import messages as m
from usec_ray.control.fleet import Fleet, WorkerState
from usec_ray.control.targets import Room, choose_targets

_TRIES = 5
_SLOWEST_BYTES_PER_S = 1e6


@dataclass
class _Trouble:
    error: Exception
    tries: int = 0
    retry_at: float = 0.0
    final: bool = False


class Repair:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._targets: list[list[WorkerState]] = []
        self._basis: tuple[int, list[int]] | None = None
        self._unsettled: set[int] = set()
        self._troubles: dict[int, _Trouble] = {}
        self._started: dict[int, tuple[float, int | None]] = {}
        self.seconds_per_byte: float | None = None
        """How fast blocks have been loading."""

    def settled(self) -> bool:
        return not self._unsettled

    def busy(self) -> bool:
        return bool(self._started)

    def homeless(self) -> list[int]:
        """Blocks for which no worker has room."""
        return [block for block, workers in enumerate(self._targets) if not workers]

    def unobtainable(self) -> dict[int, Exception]:
        """Blocks that nobody holds and that could not be read, with the last error."""
        return {
            block: trouble.error
            for block, trouble in self._troubles.items()
            if (trouble.final or trouble.tries >= _TRIES) and not self._fleet.holders[block]
        }

    def retry_unobtainable(self) -> None:
        """Try the unobtainable blocks afresh: the user may have put the source right."""
        for block in self.unobtainable():
            del self._troubles[block]

    def stuck(self, now: float) -> list[tuple[WorkerState, str]]:
        fleet, found = self._fleet, []
        for key, (started_at, _) in self._started.items():
            worker = fleet.workers[key]
            assert worker.fetching is not None
            if now - started_at > 300 + fleet.setup.block_bytes[worker.fetching] / _SLOWEST_BYTES_PER_S:
                found.append((worker, f"loading block {worker.fetching} for {now - started_at:.0f} s"))
        return found

    def on_fetched(self, worker: WorkerState, block: int, now: float) -> None:
        if worker.fetching != block:
            return
        fleet, worker.fetching = self._fleet, None
        started_at, peer = self._started.pop(worker.key)
        rate = (now - started_at) / max(1, fleet.setup.block_bytes[block])
        self.seconds_per_byte = rate if self.seconds_per_byte is None else (self.seconds_per_byte + rate) / 2
        self._troubles.pop(block, None)
        self._unsettled.add(block)
        fleet.hold(worker, block)
        if fleet.ready:
            origin = "the source" if peer is None else f"worker {peer}"
            fleet.notify("copied", worker, f"worker {worker.slot} took block {block} from {origin}")

    def on_failed(self, worker: WorkerState, failure: m.FetchFailed, now: float) -> None:
        if worker.fetching != failure.block:
            return
        worker.fetching = None
        del self._started[worker.key]
        trouble = self._troubles.setdefault(failure.block, _Trouble(failure.error))
        trouble.error, trouble.final = failure.error, failure.final
        trouble.retry_at = now + 0.25 * (2 ** min(trouble.tries, 7) - 1)
        trouble.tries += 1

    def review(self, candidates: list[WorkerState], now: float) -> None:
        fleet = self._fleet
        basis = (fleet.members_version, [worker.key for worker in candidates])
        if basis != self._basis:
            self._basis, self._targets = basis, choose_targets(fleet, candidates)
            self._unsettled = set(range(len(self._targets)))
        self._unsettled = {g for g in self._unsettled if set(fleet.holders[g]) != set(self._targets[g])}
        if self._unsettled:
            self._drop_surplus(self._start_fetches(now))

    def _start_fetches(self, now: float) -> set[str]:
        """Start what can be started, scarcest block first. Return the nodes that are out of room."""
        fleet, room, full = self._fleet, Room(self._fleet), set()
        incoming: dict[int, set[str]] = {}
        for worker in fleet.workers.values():
            if worker.fetching is not None:
                incoming.setdefault(worker.fetching, set()).add(worker.node)
                room.take(worker, worker.fetching)
            for block in worker.blocks | worker.dropping:
                room.take(worker, block)
        lost, serving = self.unobtainable(), Counter[int]()
        for block in sorted(self._unsettled, key=lambda g: (sum(not w.leaving for w in fleet.holders[g]), g)):
            trouble = self._troubles.get(block)
            if block in lost or (trouble is not None and now < trouble.retry_at):
                continue
            for worker in self._targets[block]:
                if block in worker.dropping:
                    worker.dropping.remove(block)
                    fleet.hold(worker, block)
                if block in worker.blocks or not worker.live or worker.fetching is not None:
                    continue
                if not room.fits(worker, block):
                    full.add(worker.node)
                    continue
                # Storage is read once per block, and a node receives a block once.
                if block in incoming and (not fleet.holders[block] or worker.node in incoming[block]):
                    continue
                # After a failure, alternate between a peer and the source.
                peers = [] if trouble is not None and trouble.tries % 2 else fleet.holders[block]
                peer = min(
                    peers,
                    key=lambda w: (w.node != worker.node, not w.responsive(now), serving[w.key]),
                    default=None,
                )
                if peer is not None:
                    serving[peer.key] += 1
                worker.fetching = block
                self._started[worker.key] = (now, None if peer is None else peer.slot)
                incoming.setdefault(block, set()).add(worker.node)
                room.take(worker, block)
                fleet.commands.append(
                    m.Fetch(worker.key, fleet.spans[block], fleet.setup.block_bytes[block], peer.key if peer else None)
                )
        return full

    def _drop_surplus(self, full_nodes: set[str]) -> None:
        """Drop a copy once its successors have theirs, or sooner to make room. Never the last one."""
        fleet = self._fleet
        for block in list(self._unsettled):
            targets = self._targets[block]
            arrived = sum(block in worker.blocks for worker in targets)
            for worker in [w for w in fleet.holders[block] if w not in targets]:
                cramped = worker.node in full_nodes and sum(not w.leaving for w in fleet.holders[block]) > 1
                if (targets and arrived == len(targets)) or cramped:
                    fleet.release(worker, block)
                    worker.dropping.add(block)
            if set(fleet.holders[block]) == set(targets):
                self._unsettled.remove(block)
