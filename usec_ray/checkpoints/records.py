"""Values that have named fields."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from types import SimpleNamespace


def named_fields(value: object) -> dict[str, object] | None:
    """The fields of a mapping, dataclass, named tuple or namespace; None for anything else."""
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    return dict(vars(value)) if isinstance(value, SimpleNamespace) else None
