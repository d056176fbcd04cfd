"""Row ranges of a block that share its memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

Array = NDArray[Any]
Rows: TypeAlias = "Array | csr_array"
"""A C-ordered array or a SciPy CSR array. SciPy is imported only when the data is sparse."""

Compressed = TypeVar("Compressed", "csr_array", "csc_array")

PANEL_BYTES = 2**20


def dense(x: Rows) -> Array:
    return x if isinstance(x, np.ndarray) else x.toarray()


def magnitudes(x: Rows) -> Rows:
    return np.abs(x) if isinstance(x, np.ndarray) else abs(x)


def buffers(x: Rows) -> list[Array]:
    return [x] if isinstance(x, np.ndarray) else [x.data, x.indices, x.indptr]


def size_in_bytes(x: Rows) -> int:
    return sum(buffer.nbytes for buffer in buffers(x))


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _compressed(
    kind: type[Compressed], shape: tuple[int, int], data: Array, indices: Array, indptr: Array
) -> Compressed:
    # SciPy's constructor copies a view that is under half of its base, so fill an empty matrix.
    view = kind(shape, dtype=data.dtype)
    view.data, view.indices, view.indptr = data, indices, indptr
    view.has_canonical_format = True
    return view


def row_view(x: Rows, start: int, stop: int) -> Rows:
    """Rows [start, stop), read-only. Of a sparse block, only the row pointers are copied."""
    if isinstance(x, np.ndarray):
        return read_only(x[start:stop])
    low, high = x.indptr[start], x.indptr[stop]
    arrays = x.data[low:high], x.indices[low:high], x.indptr[start : stop + 1] - low
    return _compressed(type(x), (stop - start, x.shape[1]), *map(read_only, arrays))


def transposed_view(x: Rows) -> Array | csc_array:
    if isinstance(x, np.ndarray):
        return x.T
    from scipy.sparse import csc_array

    return _compressed(csc_array, (x.shape[1], x.shape[0]), x.data, x.indices, x.indptr)


def stack(pieces: list[Rows]) -> Rows:
    if len(arrays := [piece for piece in pieces if isinstance(piece, np.ndarray)]) == len(pieces):
        return np.concatenate(arrays)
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
    y: Array | None
    rows: slice

    def panels(self) -> Iterator[Part]:
        """The same rows in pieces that fit the cache, for a function that reads them twice."""
        # A sparse panel makes a full-width result, which has to stay small beside the panel.
        dense = isinstance(self.x, np.ndarray)
        return cut_into_panels(self, PANEL_BYTES if dense else max(8 * PANEL_BYTES, 64 * self.x.shape[1]))


def cut_into_panels(part: Part, limit_bytes: int, fewest_rows: int = 8) -> Iterator[Part]:
    x, rows = part.x, part.x.shape[0]
    count = min(-(-size_in_bytes(x) // limit_bytes), rows // fewest_rows)
    if count <= 1:
        yield part
    elif isinstance(x, np.ndarray):
        # Each panel empties the cache, so every call between two of them is slow. Plain slices make the fewest.
        x, y, first = read_only(x), None if part.y is None else read_only(part.y), part.rows.start
        for start, stop in pairwise(rows * i // count for i in range(count + 1)):
            yield Part(x[start:stop], None if y is None else y[start:stop], slice(first + start, first + stop))
    else:
        entries = (x.nnz * np.arange(count) // count).astype(x.indptr.dtype)
        for start, stop in pairwise([*x.indptr.searchsorted(entries).tolist(), rows]):
            if start < stop:
                yield rows_of(part, start, stop)


def rows_of(part: Part, start: int, stop: int) -> Part:
    """Rows counted from the first of this part."""
    y = None if part.y is None else read_only(part.y[start:stop])
    return Part(row_view(part.x, start, stop), y, slice(part.rows.start + start, part.rows.start + stop))
