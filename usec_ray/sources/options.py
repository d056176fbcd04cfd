"""How a source is to be read, and what for."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from usec_ray.errors import InputError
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
    undirected: bool | None = None
    weight: str | int | None = None
    missing: str | None = None

    def require_only(self, obeyed: Collection[str], name: str, kind: str) -> None:
        """Refuse an option that this kind of source would ignore."""
        for option, value in vars(self).items():
            # No reader but that of graphs ever adds the reverse of an entry, so all obey undirected=False.
            given = value if option == "undirected" else value is not None
            if given and option not in ("format", "target", "drop", "missing", *obeyed):
                hint = " For an edge list, give --format edges." * (option in ("undirected", "weight"))
                raise InputError(
                    f"{name} is read as {kind}, so --{option} ({option}=) does not apply. Leave it out.{hint}"
                )


@dataclass(frozen=True, kw_only=True)
class Purpose:
    """What the caller wants the source for."""

    copies: int = DEFAULT_REPLICAS
    vector: bool = False
    """Targets or a right-hand side: one dimension will do."""
    graph: bool = False
    """Two or three columns are an edge list."""
    survey: bool = False
    """Only to describe it: columns of text are noted, not refused."""
