"""HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from usec_ray.sources import storage
from usec_ray.sources.base import FileSource
from usec_ray.sources.binary.containers import choose_array, import_extra
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import matrix_shape, working_dtype


@contextmanager
def open_hdf5(url: str) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", url)
    with storage.open_file(url) as stream, h5py.File(stream, "r") as file:
        yield file


def _hdf5_shapes(file: Any) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    file.visititems(lambda name, item: shapes.update({name: item.shape}) if getattr(item, "shape", None) else None)
    return shapes


class _Hdf5(FileSource):
    def __init__(self, url: str, key: str | None, vector: bool) -> None:
        super().__init__(url)
        with open_hdf5(url) as file:
            self.key = choose_array(_hdf5_shapes(file), key, url, vector)
            array = file[self.key]
            self.shape, self.dtype = matrix_shape(array.shape, url, vector), working_dtype(array.dtype, url)

    def _read_unchanged(self, start: int, stop: int) -> Any:
        with open_hdf5(self.name) as file:
            return file[self.key][start:stop].reshape(stop - start, -1)


def read_hdf5(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    source = _Hdf5(url, options.key, purpose.vector)
    return Dataset(source, "hdf5", notes={"key": source.key})
