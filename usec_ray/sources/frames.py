"""Tables in memory: those of pandas, polars and Arrow, and AnnData."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csc_array

from usec_ray.kernels.views import Array, Rows, row_view
from usec_ray.sources.arrow import ArrowTable, index_columns
from usec_ray.sources.base import Source
from usec_ray.sources.binary.containers import choose_array
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.notes import Notes
from usec_ray.sources.values import computable, matrix_shape, text_array, working_dtype


def _zero_filled(dtype: object) -> bool:
    return str(getattr(dtype, "fill_value", None)) in ("0", "0.0", "False")


class _Frame(Source):
    portable = False

    def __init__(self, frame: Any) -> None:
        self._frame, self.name = frame, "The data frame"
        self.shape = matrix_shape(frame.shape, self.name)
        numeric = [getattr(dtype, "subtype", dtype) for dtype in frame.dtypes if dtype.kind in "biufc"]
        kinds = {getattr(dtype, "numpy_dtype", dtype) for dtype in numeric}
        self.sparse = len(numeric) == self.shape[1] and 2 * sum(map(_zero_filled, frame.dtypes)) > self.shape[1]
        if any(str(getattr(dtype, "fill_value", 0)) == "nan" for dtype in frame.dtypes):
            self.nan_means = "NaN, which this sparse frame has where it stores nothing (use fillna(0) for zeros),"
        self.dtype = np.result_type(np.float32, *(working_dtype(kind, self.name) for kind in kinds))

    def raw_rows(self, start: int, stop: int) -> Rows:
        if self._compressed is not None:
            return row_view(self._compressed, start, stop)
        frame = self._frame.iloc[start:stop]
        if text := self.text_columns():  # The frame is only being described.
            return np.column_stack(
                [np.zeros(stop - start) if j in text else frame.iloc[:, j] for j in range(self.shape[1])]
            )
        return np.asarray(frame.to_numpy(self.dtype, na_value=np.nan))

    @cached_property
    def _compressed(self) -> Rows | None:
        if not self.sparse:
            return None
        rows, values = [], []
        for _, column in self._frame.items():
            if _zero_filled(column.dtype):
                rows.append(column.array.sp_index.to_int_index().indices)
                values.append(column.array.sp_values)
            else:
                rows.append(np.flatnonzero(whole := column.to_numpy(self.dtype, na_value=np.nan)))
                values.append(whole[rows[-1]])
        arrays = np.concatenate(values).astype(self.dtype), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return computable(csc_array(arrays, shape=self.shape), self.dtype)

    def indptr(self) -> Array | None:
        return getattr(self._compressed, "indptr", None)

    def cells(self, column: int, start: int, stop: int) -> Array:
        return np.asarray(self._frame.iloc[start:stop, column])

    def select(self, columns: list[int]) -> Source:
        return _Frame(self._frame.iloc[:, columns])

    def text_columns(self) -> list[int]:
        return [index for index, dtype in enumerate(self._frame.dtypes) if dtype.kind not in "biufc"]


def from_pandas(frame: Any) -> Dataset:
    names = list(map(str, frame.columns))
    objects = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and len(frame)]
    if any(isinstance(frame.iloc[0, j], list | np.ndarray) for j in objects):
        try:
            return from_arrow(pa.Table.from_pandas(frame.set_axis(names, axis=1), preserve_index=False))
        except (pa.ArrowException, TypeError, ValueError):
            pass  # Then its lists count as text, which can be dropped.
    return Dataset(_Frame(frame), "frame", columns=names)


def from_arrow(value: Any) -> Dataset:
    table, notes = value.to_arrow() if hasattr(value, "to_arrow") else pa.table(value), Notes("The table")
    source = ArrowTable(table.drop_columns(index_columns(table.schema, notes)), notes.name)
    return Dataset(source, "frame", columns=source.names, notes=notes)


def from_anndata(data: Any, key: str | None, wrap: Callable[[object], Dataset]) -> Dataset:
    """`wrap` opens the array that is chosen."""
    arrays = {"X": data.X, "raw/X": None if data.raw is None else data.raw.X}
    arrays |= {f"{kind}/{name}": x for kind in ("layers", "obsm", "obsp") for name, x in getattr(data, kind).items()}
    shapes = {name: tuple(array.shape) for name, array in arrays.items() if array is not None}
    key = choose_array(shapes, key or "X", notes := Notes("The AnnData"), False)
    found = wrap(arrays[key].to_memory() if hasattr(arrays[key], "to_memory") else arrays[key])
    genes = data.raw.var_names if key == "raw/X" else None if key.startswith("obs") else data.var_names
    return Dataset(
        found.source,
        "anndata",
        columns=found.columns if genes is None else list(map(str, genes)),
        ids=text_array(list(map(str, data.obs_names))),
        notes=notes,
        beside={str(name): partial(np.asarray, column) for name, column in data.obs.items()},
        exact=True,
    )
