"""From the ids that a file gives its nodes, to row numbers in the sorted order of those ids."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources.arrow import arrow_of, numbers_of
from usec_ray.sources.notes import shown
from usec_ray.sources.numbers import is_missing, parse_number
from usec_ray.sources.values import text_array

Ids: TypeAlias = Array | list[str] | pa.Array
"""Whole numbers below 2**62, or text."""

FIRST_NAME = 2**62
_PLAIN = re.compile(r"0|-?[1-9][0-9]{0,17}")


def as_numbers(ids: pa.Array) -> Array | None:
    """Text as whole numbers, if every one is spelled the usual way: 007 is a name."""
    offsets = np.frombuffer(ids.buffers()[1], np.int32, len(ids) + 1, 4 * ids.offset)
    lengths = np.diff(offsets)
    if not len(ids) or lengths.min() < 1 or lengths.max() > 18:
        return None
    first = np.frombuffer(ids.buffers()[2], np.uint8)[offsets[:-1]]
    if ((first > ord("9")) | (first < ord("0") + (lengths > 1))).any():
        return None
    try:
        return numbers_of(ids.cast(pa.int64()))
    except pa.ArrowInvalid:
        return None


def _distinct(values: Array) -> Array:
    if len(values) and values.min() >= 0 and (top := int(values.max())) < 16 * len(values):
        seen = np.zeros(top + 1, bool)
        seen[values] = True
        return np.flatnonzero(seen)
    values = np.sort(values)
    return np.asarray(values[np.r_[True, values[1:] != values[:-1]][: len(values)]])


class Nodes:
    """`codes` stand in for the ids until `finish`: a whole number for itself, and a name by when it was first seen."""

    def __init__(self, named: bool) -> None:
        self._named = named
        self._names: dict[str, int] = {}
        self._seen = [np.empty(0, np.int64)]

    def codes(self, ids: Ids) -> Array:
        if isinstance(ids, np.ndarray):
            codes = ids
        elif isinstance(ids, list):
            codes = np.array(list(map(self._code, ids)), np.int64)
        else:
            coded = ids.dictionary_encode()
            codes = np.array(list(map(self._code, coded.dictionary.to_pylist())), np.int64)[numbers_of(coded.indices)]
        self._seen.append(codes)
        # Merging only when much has come keeps the time in proportion to the edges, and the memory to the nodes.
        if sum(map(len, self._seen[1:])) > max(2**21, 2 * len(self._seen[0])):
            self._seen = [_distinct(np.concatenate(self._seen))]
        return codes

    def _code(self, name: str) -> int:
        if (code := self._names.get(name)) is None:
            if _PLAIN.fullmatch(name):
                return int(name)
            code = self._names[name] = FIRST_NAME + len(self._names)
        return code

    def finish(self, blame: Callable[[str, str], InputError]) -> Array:
        """Return the sorted ids. `blame(id, cause)` makes an error that says where the id stands."""
        self._known = ids = _distinct(np.concatenate(self._seen))
        self._rows = np.arange(len(ids))
        if self._names or self._named:
            names = [*map(str, ids[ids < FIRST_NAME].tolist()), *self._names]
            ids, self._rows = np.unique(self._parsed(names, blame), return_inverse=True)
        self._rows = self._rows.astype(np.int32 if len(ids) < 2**31 else np.int64)
        self._table: Array | None = None
        if len(ids) and self._known[0] >= 0 and self._known[-1] < 16 * len(ids):
            self._table = np.zeros(self._known[-1] + 1, self._rows.dtype)
            self._table[self._known] = self._rows
        return ids

    def _parsed(self, names: list[str], blame: Callable[[str, str], InputError]) -> Array:
        if self._named:
            return text_array(names)
        values = [parse_number(name, grouping=False) for name in names]
        words = [name for name, value in zip(names, values, strict=True) if value is None]
        if len(words) > len(names) / 10 and not all(map(is_missing, words)):
            return text_array(names)
        if odd := words or [name for name, value in zip(names, values, strict=True) if value and value % 1]:
            raise blame(
                odd[0],
                f"the node {shown(odd[0])} stands among ids that are whole numbers. Correct it; if it is a "
                "name, give --format named-edges, and if the file is a matrix, --format csv.",
            )
        # 1.0 and 1e0 are node 1, but 007 and a twenty-digit id are names.
        exact = all(abs(v or 0) < 2**53 and not re.match(r"0[0-9]", n) for n, v in zip(names, values, strict=True))
        return np.array(values, np.int64) if exact else text_array(names)

    def rows(self, codes: Array) -> Array:
        if self._table is not None:
            return np.take(self._table, codes)
        # Hashing is faster than searching, unless building the table outweighs its use.
        if 4 * len(codes) > len(self._known):
            return np.take(self._rows, numbers_of(pc.index_in(arrow_of(codes), arrow_of(self._known))))
        return np.take(self._rows, self._known.searchsorted(codes))
