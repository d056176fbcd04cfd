"""Whether a matrix fits in this machine's memory."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from usec_ray.errors import InputError, format_bytes


def machine_memory() -> int:
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total


def memory_shortfall(need_bytes: int, copies: int) -> str | None:
    if need_bytes <= (there := machine_memory()):
        return None
    return (
        f"needs {format_bytes(need_bytes)} of memory ({format_bytes(copies * need_bytes)} for {copies} "
        f"{'copy' if copies == 1 else 'copies'}), and this machine has {format_bytes(there)}"
    )


def require_memory(name: str, need_bytes: int, copies: int) -> None:
    """For a source that is read whole: refuse by its header, before allocating."""
    if shortfall := memory_shortfall(need_bytes, copies):
        raise InputError(
            f"{name} {shortfall}. If its header is right, use a cluster and a format with row access "
            "(see `usec convert`)."
        )
