"""From a block's loads to row sets, each computed by exactly 1 + S of its holders."""

from __future__ import annotations

from collections.abc import Sequence

RowSets = list[tuple[float, tuple[int, ...]]]
"""For each set, its fraction of the block and the workers that compute it."""

_TOLERANCE = 1e-12


def fill(holders: Sequence[int], loads: Sequence[float], copies: int) -> RowSets:
    """The paper's filling algorithm, with L = `copies`. It makes at most one set per holder.

    Each round pairs the smallest remaining load with the L - 1 largest, and takes as much as keeps
    every other load within 1/L of what remains.
    """
    left = [[load, n] for load, n in zip(loads, holders, strict=True) if load > _TOLERANCE]
    if copies == 1:
        return [(load, (int(n),)) for load, n in left]
    sets: RowSets = []
    while len(left) >= copies and len(sets) < len(holders):
        left.sort()
        chosen = [left[0], *left[len(left) - copies + 1 :]]
        fraction = left[0][0]
        if len(left) > copies:
            room = sum(load for load, _ in left) / copies - left[-copies][0]
            # In exact arithmetic there is always room; none means that the smallest load is dust.
            fraction = min(fraction, room) if room > _TOLERANCE else fraction
        sets.append((fraction, tuple(int(n) for _, n in chosen)))
        for entry in chosen:
            entry[0] -= fraction
        left = [entry for entry in left if entry[0] > _TOLERANCE]
    return sets


def fill_cyclic(holders: Sequence[int], copies: int) -> RowSets:
    """The paper's homogeneous assignment: equal sets, set f on holders f to f + S."""
    count = len(holders)
    return [(1 / count, tuple(holders[(f + j) % count] for j in range(copies))) for f in range(count)]
