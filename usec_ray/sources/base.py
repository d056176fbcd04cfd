"""What every source offers, and the checks that all of them share."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from usec_ray.errors import InputError, format_bytes
from usec_ray.kernels.views import Array, Part, Rows, is_dense, row_view, size_in_bytes
from usec_ray.sources import storage

CHUNK_BYTES = 2**24


class SourceChanged(InputError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} has changed since the run began. Put the original back, or start a new run.")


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

    copies: int = 3
    vector: bool = False
    """Targets or a right-hand side: one dimension will do."""
    graph: bool = False
    """Two or three columns of text are an edge list."""
    survey: bool = False
    """Only to describe it: columns of text are noted, not refused."""


class Source:
    """Rows of a matrix, in the type that they are computed in."""

    name: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    sparse = False
    portable = True
    """Workers read their own rows. Otherwise the caller does, and hands them over."""

    def _read(self, start: int, stop: int) -> Any:
        raise NotImplementedError

    def indptr(self) -> Array | None:
        """Stored entries before each row, if the matrix is sparse and that is known."""
        return None

    def read(self, start: int, stop: int) -> Rows:
        if start == stop:
            return np.empty((0, self.shape[1]), self.dtype)
        with reading(self.name):
            x = computable(self._read(start, stop), self.dtype)
        require_finite(x, self.name, start)
        return x

    def block_bytes(self, bounds: Sequence[tuple[int, int]], indptr: Array | None) -> list[int]:
        if indptr is None:
            return [(stop - start) * self.shape[1] * self.dtype.itemsize for start, stop in bounds]
        return [int(indptr[b] - indptr[a]) * (self.dtype.itemsize + 4) + 4 * (b - a + 1) for a, b in bounds]

    def size_in_bytes(self) -> int:
        return self.block_bytes([(0, self.shape[0])], self.indptr())[0]

    def chunks(self, start: int, stop: int, limit_bytes: int = CHUNK_BYTES) -> list[tuple[int, int]]:
        row_bytes = self.block_bytes([(start, stop)], self.indptr())[0] / max(1, stop - start)
        rows = max(1, int(limit_bytes / max(1.0, row_bytes)))
        return [(low, min(low + rows, stop)) for low in range(start, stop, rows)]

    def column(self, index: int) -> Array:
        parts = (self.read(*bounds)[:, [index]] for bounds in self.chunks(0, self.shape[0]))
        return np.concatenate([(part if is_dense(part) else part.toarray()).ravel() for part in parts])

    def select(self, columns: list[int]) -> Source:
        return _Selected(self, columns)

    def text_columns(self) -> list[int]:
        return []


class _Selected(Source):
    def __init__(self, whole: Source, columns: list[int]) -> None:
        self._whole, self._columns = whole, columns
        self.name, self.shape, self.dtype = whole.name, (whole.shape[0], len(columns)), whole.dtype
        self.sparse, self.portable = whole.sparse, whole.portable

    def _read(self, start: int, stop: int) -> Any:
        # Not `read`: a NaN in a dropped column is no fault.
        return computable(self._whole._read(start, stop), self.dtype)[:, self._columns]

    def indptr(self) -> Array | None:
        return self._whole.indptr()


class InMemory(Source):
    portable = False

    def __init__(self, x: Any, name: str) -> None:
        self.name, self.dtype = name, working_dtype(x.dtype, name)
        self.shape, self.sparse = matrix_shape(x.shape, name), not is_dense(x)
        self._x = computable(x, self.dtype) if self.sparse else x

    def _read(self, start: int, stop: int) -> Any:
        return row_view(self._x, start, stop)

    def require_finite(self) -> None:
        """Every read checks this too, but by then Ray has been started."""
        if self.size_in_bytes() < machine_memory():
            require_finite(self._x, self.name)

    def indptr(self) -> Array | None:
        return self._x.indptr if self.sparse else None

    def column(self, index: int) -> Array:
        return np.asarray(self._x[:, [index]].toarray().ravel() if self.sparse else self._x[:, index])


class FileSource(Source):
    """A file with row access, which is checked for changes around every read."""

    def __init__(self, url: str, *, folder: bool = False) -> None:
        self.name, self._folder = url, folder
        self._signature = storage.signature(url, folder=folder)
        self.portable = not url.startswith("memory://")

    def _read_unchanged(self, start: int, stop: int) -> Any:
        raise NotImplementedError

    def _read(self, start: int, stop: int) -> Any:
        self._require_unchanged()
        try:
            return self._read_unchanged(start, stop)
        finally:
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        if storage.signature(self.name, folder=self._folder) != self._signature:
            raise SourceChanged(self.name)


@dataclass
class Dataset:
    source: Source
    format: str
    targets: Array | None = None
    columns: list[str] | None = None
    ids: Array | None = None
    classes: list[str] | None = None
    """The text that each code 0, 1, ... of the targets stands for."""
    notes: dict[str, Any] = field(default_factory=dict)
    """How the file was understood."""

    def labels(self) -> dict[str, Any]:
        labels = {"columns": self.columns, "ids": self.ids, "classes": self.classes}
        return {name: value for name, value in labels.items() if value is not None}

    def load(self) -> Rows:
        source = self.source
        require_memory(source.name, source.size_in_bytes(), 1)
        return source.read(0, source.shape[0])


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Parsers fail on a damaged file in too many ways to list, so name the file on all of them."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Convert it with `usec convert`.") from None
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or not storage.is_local(name)):
            raise
        raise InputError(
            f"{name} cannot be read, and may be damaged or cut off ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from error


def working_dtype(dtype: Any, name: str) -> np.dtype[Any]:
    found = np.dtype(dtype)
    if found.kind in "biu":
        return np.dtype(np.float64)
    if found.char not in "efdFD":
        raise InputError(f"{name} holds values of type {found}. Convert it to float32, float64 or complex.")
    return np.dtype("f" if found.char == "e" else found.char)


def matrix_shape(shape: Sequence[int], name: str, vector: bool = False) -> tuple[int, int]:
    shape = (*shape, 1) if vector and len(shape) == 1 else tuple(shape)
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"{name} has shape {shape}. A matrix has two dimensions, of at least 1 each.")
    return int(shape[0]), int(shape[1])


def computable(x: Any, dtype: np.dtype[Any]) -> Rows:
    """A C-ordered array or a canonical CSR array, copied only where needed and never changed."""
    if not hasattr(x, "tocsr"):
        return np.ascontiguousarray(x, dtype)
    from scipy.sparse import csr_array

    if type(x) is not csr_array or x.dtype != dtype:
        x = csr_array(x.astype(dtype, copy=False))
    if not x.has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    if x.indices.itemsize > 4 and max(*x.shape, x.nnz) < 2**31:
        x = csr_array((x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)), shape=x.shape)
    return x


def require_finite(x: Rows, name: str, first_row: int = 0) -> None:
    if not size_in_bytes(x):
        return
    for panel in Part(x, None, slice(first_row, first_row + x.shape[0])).panels():
        values = panel.x if is_dense(panel.x) else panel.x.data
        if np.isfinite(values).all():
            continue
        at = int(np.argmin(np.isfinite(values)))
        if is_dense(x):
            row, column = divmod(at, x.shape[1])
        else:
            row, column = panel.x.indptr.searchsorted(at, side="right") - 1, panel.x.indices[at]
        found = "NaN" if np.isnan(values.flat[at]) else "infinity"
        raise InputError(
            f"{name} has {found} at row {panel.rows.start + row}, column {column} (counting from 0). "
            "Every value must be finite: replace or remove it."
        )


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


def import_extra(module: str, extra: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise InputError(
            f'Reading {name} needs {package}. Run pip install ".[{extra}]" in the usec-ray checkout, '
            f"or pip install {package}."
        ) from None


def choose_array(shapes: dict[str, tuple[int, ...]], key: str | None, name: str, vector: bool) -> str:
    """The one matrix among the named arrays of a container."""
    listing = ", ".join(f"{label} {shape}" for label, shape in list(shapes.items())[:20]) or "none"
    if key is not None:
        if key.strip("/") not in shapes:
            raise InputError(f"{name} has no array named {key!r}. It has: {listing}.")
        return key.strip("/")
    matrices = [label for label, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    vectors = [label for label, shape in shapes.items() if label not in matrices and np.prod(shape) > 1]
    found = (vectors if vector else matrices) or matrices or list(shapes)
    if len(found) != 1:
        raise InputError(f"{name} does not hold exactly one matrix. Name one with --key (key=). It has: {listing}.")
    return found[0]
