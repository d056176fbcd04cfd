"""How a source is to be read, and what for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from usec_ray.policy import DEFAULT_REPLICAS


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to understand a source. docs/inputs.md describes each."""

    format: str | None = None
    target: str | int | None = None
    drop: Sequence[str | int] = ()
    key: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    undirected: bool = False


@dataclass(frozen=True, kw_only=True)
class Purpose:
    """What the caller wants the source for."""

    copies: int = DEFAULT_REPLICAS
    vector: bool = False
    """Targets or a right-hand side: one dimension will do."""
    graph: bool = False
    """Two or three columns of text are an edge list."""
    survey: bool = False
    """Only to describe it: columns of text are noted, not refused."""
