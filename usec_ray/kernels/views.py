"""Row ranges of a block that share its memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rows = Any
"""A C-ordered array or a SciPy CSR array. SciPy is imported only when the data is sparse."""

PANEL_BYTES = 2**20


def is_dense(x: Rows) -> bool:
    return isinstance(x, np.ndarray)


def buffers(x: Rows) -> list[Array]:
    return [x] if is_dense(x) else [x.data, x.indices, x.indptr]


def size_in_bytes(x: Rows) -> int:
    return sum(buffer.nbytes for buffer in buffers(x))


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _compressed(kind: Any, shape: tuple[int, int], data: Array, indices: Array, indptr: Array) -> Rows:
    # SciPy's constructor copies a view that is under half of its base, so fill an empty matrix.
    view = kind(shape, dtype=data.dtype)
    view.data, view.indices, view.indptr = data, indices, indptr
    view.has_canonical_format = True
    return view


def row_view(x: Rows, start: int, stop: int) -> Rows:
    """Rows [start, stop), read-only. Of a sparse block, only the row pointers are copied."""
    if is_dense(x):
        return read_only(x[start:stop])
    low, high = x.indptr[start], x.indptr[stop]
    arrays = x.data[low:high], x.indices[low:high], x.indptr[start : stop + 1] - low
    return _compressed(type(x), (stop - start, x.shape[1]), *map(read_only, arrays))


def transposed_view(x: Rows) -> Rows:
    if is_dense(x):
        return x.T
    from scipy.sparse import csc_array

    return _compressed(csc_array, x.shape[::-1], x.data, x.indices, x.indptr)


def stack(pieces: list[Rows]) -> Rows:
    if all(map(is_dense, pieces)):
        return np.concatenate(pieces)
    from scipy.sparse import csr_array, vstack

    return vstack([csr_array(piece) for piece in pieces], format="csr")


@dataclass(frozen=True)
class Part:
    """A range of rows, as `map_rows` and `sum_rows` hand it to a function.

    Attributes:
        x: The rows, read-only: an array, or a SciPy CSR array.
        y: Their targets, read-only, or None.
        rows: Their slice of the whole matrix.
    """

    x: Rows
    y: Any
    rows: slice

    def panels(self) -> Iterator[Part]:
        """The same rows in pieces that fit the cache, for a function that reads them twice."""
        # A sparse panel makes a full-width result, which has to stay small beside the panel.
        return self._pieces(PANEL_BYTES if is_dense(self.x) else max(8 * PANEL_BYTES, 64 * self.x.shape[1]))

    def _pieces(self, limit_bytes: int, fewest_rows: int = 8) -> Iterator[Part]:
        rows = self.x.shape[0]
        count = min(-(-size_in_bytes(self.x) // limit_bytes), rows // fewest_rows)
        if count <= 1:
            yield self
            return
        if is_dense(self.x):
            # Each panel empties the cache, so every call between two of them is slow. Plain slices make the fewest.
            x, y, first = read_only(self.x), None if self.y is None else read_only(self.y), self.rows.start
            for start, stop in pairwise(rows * i // count for i in range(count + 1)):
                yield Part(x[start:stop], None if y is None else y[start:stop], slice(first + start, first + stop))
            return
        entries = (self.x.nnz * np.arange(count) // count).astype(self.x.indptr.dtype)
        for start, stop in pairwise([*self.x.indptr.searchsorted(entries).tolist(), rows]):
            if start < stop:
                yield self._between(start, stop)

    def _between(self, start: int, stop: int) -> Part:
        """Rows counted from the first of this part."""
        y = None if self.y is None else read_only(self.y[start:stop])
        return Part(row_view(self.x, start, stop), y, slice(self.rows.start + start, self.rows.start + stop))
