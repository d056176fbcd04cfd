"""What control is given once, when a matrix is opened."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from usec_ray.control import messages as m
from usec_ray.planning.placement import Layout
from usec_ray.planning.rows import RowWork
from usec_ray.policy import Policy


@dataclass(frozen=True, kw_only=True)
class Setup:
    row_work: RowWork
    layout: Layout
    block_bytes: Sequence[int]
    workers: int
    source_name: str = "the source"
    stragglers: int = 0
    policy: Policy = field(default_factory=Policy)
    replicas: int | None = None
    """Copies per block at any size of cluster, or None to keep the layout's own counts."""
    movable: bool = False
    """The placement is "auto"."""
    follow_nodes: bool = False
    """The number of workers was left open: take in every worker node."""
    autoscaled: bool = False
    """More nodes can be asked for, so never put two workers on one."""


def worker_nodes(nodes: Sequence[m.Node]) -> list[m.Node]:
    """The head hosts workers only while it is alone, and has cores to offer."""
    return [node for node in nodes if not node.head] or [node for node in nodes if node.cores]
