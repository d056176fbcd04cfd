"""Parquet, by row group."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources import storage
from usec_ray.sources.base import RANGE_BYTES, FileSource, Source
from usec_ray.sources.binary.containers import import_extra
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import matrix_shape

_NUMERIC = ("int", "uint", "halffloat", "float", "double", "bool", "decimal")


class _Parquet(FileSource):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
            sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        if len(set(schema.names)) < len(schema.names):
            raise InputError(f"{url} has two columns of one name. Rename one.")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._starts = [0, *accumulate(sizes)]
        self.keep({field.name: str(field.type) for field in schema if field.name not in index})

    def keep(self, types: dict[str, str]) -> None:
        self._types, self.names = types, list(types)
        self.shape = matrix_shape((self._starts[-1], len(types)), self.name)
        self.dtype = np.dtype(np.float32 if set(types.values()) <= {"float", "halffloat"} else np.float64)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "parquet", self.name)
        with storage.open_file(self.name) as stream:
            yield parquet.ParquetFile(stream, buffer_size=2**20)

    def _read_unchanged(self, start: int, stop: int) -> Any:
        out, starts = np.empty((stop - start, self.shape[1]), self.dtype), self._starts
        groups = [g for g in range(len(starts) - 1) if starts[g] < stop and starts[g + 1] > start]
        row, batch_rows = starts[groups[0]], max(1, RANGE_BYTES // (8 * self.shape[1]))
        with self._open() as file:
            for batch in file.iter_batches(batch_rows, groups, self.names, use_threads=False):
                low, high = max(row, start), min(row + batch.num_rows, stop)
                for index, name in enumerate(self.names if low < high else []):
                    values = batch.column(name).slice(low - row, high - low)
                    out[low - start : high - start, index] = self._values(values, name, low)
                row += batch.num_rows
                if row >= stop:
                    break
        return out

    def _values(self, values: Any, name: str, first_row: int) -> Array:
        if values.null_count:
            row = first_row + int(np.argmax(np.asarray(values.is_null())))
            raise InputError(
                f"{self.name} has no value in column {name!r} at row {row} (counting from 0). "
                "Fill it in, or drop the row or the column."
            )
        return np.asarray(values, np.float64 if self._types[name].startswith("decimal") else None)

    def column(self, index: int) -> Array:
        name = self.names[index]
        with self._open() as file:
            return self._values(file.read([name]).column(name), name, 0)

    def select(self, columns: list[int]) -> Source:
        selected = copy.copy(self)
        selected.keep({self.names[index]: self._types[self.names[index]] for index in columns})
        return selected

    def text_columns(self) -> list[int]:
        return [index for index, kind in enumerate(self._types.values()) if not kind.startswith(_NUMERIC)]


def read_parquet(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    source = _Parquet(url)
    return Dataset(source, "parquet", columns=source.names)
