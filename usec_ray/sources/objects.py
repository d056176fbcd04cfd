"""Sources that are Python objects: arrays, memory maps, frames and users' own."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources.base import InMemory, Source
from usec_ray.sources.binary.npy import RawRows
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.values import matrix_shape, working_dtype


class _Frame(Source):
    portable = False

    def __init__(self, frame: Any) -> None:
        self._frame, self.name = frame, "The data frame"
        self.shape = matrix_shape(frame.shape, self.name)
        kinds = {getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes if dtype.kind in "biufc"}
        self.dtype = np.result_type(np.float32, *(working_dtype(kind, self.name) for kind in kinds))

    def raw_rows(self, start: int, stop: int) -> Any:
        return self._frame.iloc[start:stop].to_numpy(self.dtype, na_value=np.nan)

    def column(self, index: int) -> Array:
        return np.asarray(self._frame.iloc[:, index])

    def select(self, columns: list[int]) -> Source:
        return _Frame(self._frame.iloc[:, columns])

    def text_columns(self) -> list[int]:
        return [index for index, dtype in enumerate(self._frame.dtypes) if dtype.kind not in "biufc"]


class _UsersOwn(Source):
    """Anything with `shape`, and either `rows(start, stop)` or slicing."""

    def __init__(self, reader: Any) -> None:
        self._reader, self.name = reader, f"The source {type(reader).__name__}"
        self.shape = matrix_shape(reader.shape, self.name)
        first = self.raw_rows(0, 1)
        self.dtype, self.sparse = working_dtype(first.dtype, self.name), hasattr(first, "tocsr")
        self._sample_bytes = first.nnz * (self.dtype.itemsize + 4) + 4 if self.sparse else first.nbytes

    def raw_rows(self, start: int, stop: int) -> Any:
        reader = self._reader
        try:
            rows = reader.rows(start, stop) if callable(getattr(reader, "rows", None)) else reader[start:stop]
        except OSError as error:
            # With an error number it counts as a storage fault, and is tried again.
            raise OSError(error.errno or 5, str(error)) from error
        rows = rows if hasattr(rows, "tocsr") else np.asarray(rows)
        if rows.shape != (stop - start, self.shape[1]):
            raise InputError(
                f"{self.name} gave shape {rows.shape} for rows [{start}, {stop}). "
                f"It must give {(stop - start, self.shape[1])}."
            )
        if hasattr(self, "dtype") and not np.can_cast(working_dtype(rows.dtype, self.name), self.dtype):
            raise InputError(f"{self.name} gave {rows.dtype} at row {start}, but {self.dtype} at row 0. Use one type.")
        return rows

    def block_bytes(self, ranges: Any, indptr: Array | None) -> list[int]:
        if not self.sparse:
            return super().block_bytes(ranges, indptr)
        return [(stop - start) * self._sample_bytes for start, stop in ranges]


def from_object(value: Any) -> Dataset:
    if isinstance(value, Source):
        return Dataset(value, "generated")
    if hasattr(value, "iloc") and hasattr(value, "columns"):
        return Dataset(_Frame(value), "frame", columns=list(map(str, value.columns)))
    if hasattr(value, "tocsr"):
        return Dataset(InMemory(value, "The matrix"), "sparse")
    if np.ma.is_masked(value):
        raise InputError("The matrix has masked entries. Fill them first, with its filled() method.")
    # A slice of a map keeps its parent's offset, and a writable map may differ from its file.
    whole_map = isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap) and value.mode == "r"
    if whole_map and value.flags.c_contiguous and value.filename:
        shape = matrix_shape(value.shape, "The memory map")
        return Dataset(RawRows(str(value.filename), shape, value.dtype, value.offset), "memmap")
    gives_rows = callable(getattr(value, "rows", None)) or hasattr(value, "__getitem__")
    if hasattr(value, "shape") and gives_rows and not isinstance(value, np.ndarray):
        return Dataset(_UsersOwn(value), "custom")
    if not isinstance(value, np.ndarray | list | tuple):
        raise InputError(
            f"Cannot use {type(value).__name__} as a matrix. Pass an array, a sparse matrix, a data frame, a "
            "path, a URL, or an object with `shape` and `rows(start, stop)`."
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError("The rows of the matrix differ in length. Give each the same number of values.") from None
    return Dataset(InMemory(array, "The matrix"), "array")
