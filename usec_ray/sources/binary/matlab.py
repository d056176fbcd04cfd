"""Files that hold named arrays: HDF5, Zarr and MATLAB."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.sources import storage
from usec_ray.sources.base import (
    Dataset,
    FileSource,
    InMemory,
    Purpose,
    ReadOptions,
    choose_array,
    import_extra,
    matrix_shape,
    require_memory,
    working_dtype,
)
from usec_ray.sources.binary.npy import checked_sparse


@contextmanager
def _open_hdf5(url: str) -> Iterator[Any]:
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
        with _open_hdf5(url) as file:
            self.key = choose_array(_hdf5_shapes(file), key, url, vector)
            array = file[self.key]
            self.shape, self.dtype = matrix_shape(array.shape, url, vector), working_dtype(array.dtype, url)

    def _read_unchanged(self, start: int, stop: int) -> Any:
        with _open_hdf5(self.name) as file:
            return file[self.key][start:stop].reshape(stop - start, -1)


def read_hdf5(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    source = _Hdf5(url, options.key, purpose.vector)
    return Dataset(source, "hdf5", notes={"key": source.key})


class _Zarr(FileSource):
    def __init__(self, url: str, vector: bool) -> None:
        super().__init__(url, folder=True)
        for name in {".zarray", "zarr.json"}.intersection(storage.names_in(url)):
            metadata = json.loads(storage.read_bytes(f"{url}/{name}"))
            if "pickle" in json.dumps([metadata.get(part) for part in ("filters", "compressor", "codecs")]).lower():
                raise InputError(f"{url} uses a pickle codec, which is never loaded. Save it with another.")
        array = self._open()
        self.shape, self.dtype = matrix_shape(array.shape, url, vector), working_dtype(array.dtype, url)

    def _open(self) -> Any:
        return import_extra("zarr", "zarr", self.name).open_array(self.name, mode="r")

    def _read_unchanged(self, start: int, stop: int) -> Any:
        return storage.retrying(self.name, lambda: self._open()[start:stop]).reshape(stop - start, -1)


def _zarr_shapes(group: Any, prefix: str = "") -> dict[str, tuple[int, ...]]:
    shapes = {prefix + name: tuple(array.shape) for name, array in group.arrays()}
    for name, child in group.groups():
        shapes.update(_zarr_shapes(child, f"{prefix}{name}/"))
    return shapes


def read_zarr(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    root = import_extra("zarr", "zarr", url).open(url, mode="r")
    if hasattr(root, "shape"):
        return Dataset(_Zarr(url, purpose.vector), "zarr")
    key = choose_array(_zarr_shapes(root), options.key, url, purpose.vector)
    return Dataset(_Zarr(f"{url.rstrip('/')}/{key}", purpose.vector), "zarr", notes={"key": key})


def _matlab_key(shapes: dict[str, tuple[int, ...]], url: str, options: ReadOptions, purpose: Purpose) -> str:
    suitesparse = "Problem.b" if purpose.vector else "Problem.A"
    if options.key is None and suitesparse in shapes:
        return suitesparse
    return choose_array(shapes, options.key, url, purpose.vector)


def _read_classic_matlab(url: str, options: ReadOptions, purpose: Purpose) -> tuple[str, Any]:
    from scipy.io import loadmat, whosmat

    with storage.open_file(url, 2**20) as file:
        sizes = [max(shape) if kind == "sparse" else math.prod(shape) for _, shape, kind in whosmat(file)]
        require_memory(url, 8 * sum(sizes), purpose.copies)
        file.seek(0)
        variables = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
    for name, value in list(variables.items()):
        if value.dtype.names and value.size == 1:
            variables.update({f"{name}.{field}": value.flat[0][field] for field in value.dtype.names})
    shapes = {name: value.shape for name, value in variables.items() if value.dtype.kind in "biufc"}
    key = _matlab_key(shapes, url, options, purpose)
    return key, variables[key]


def _read_hdf5_matlab(url: str, options: ReadOptions, purpose: Purpose) -> tuple[str, Any]:
    """Version 7.3, which stores dense arrays transposed and sparse ones as groups of CSC arrays."""
    from scipy.sparse import csc_array

    def numbers(dataset: Any) -> Any:
        require_memory(url, dataset.size * dataset.dtype.itemsize, purpose.copies)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    shapes: dict[str, tuple[int, ...]] = {}

    def visit(name: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            shapes[name.replace("/", ".")] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif hasattr(item, "shape") and item.attrs.get("MATLAB_class", b"char") not in (b"char", b"cell"):
            shapes[name.replace("/", ".")] = item.shape[::-1]

    with _open_hdf5(url) as file:
        file.visititems(visit)
        key = _matlab_key(shapes, url, options, purpose)
        item = file[key.replace(".", "/")]
        if hasattr(item, "shape"):
            return key, numbers(item).T
        require_memory(url, 8 * max(shapes[key]), purpose.copies)
        indices = (numbers(item[part]).astype(np.int64) for part in ("ir", "jc"))
        return key, csc_array((numbers(item["data"]), *indices) if "data" in item else shapes[key], shape=shapes[key])


def read_matlab(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    with storage.open_file(url) as file:
        read = _read_hdf5_matlab if file.read(10) == b"MATLAB 7.3" else _read_classic_matlab
    key, matrix = read(url, options, purpose)
    return Dataset(InMemory(checked_sparse(matrix), url), "mat", notes={"key": key})
