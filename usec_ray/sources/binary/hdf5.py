"""HDF5, and with it .h5ad, 10x's .h5 and NetCDF-4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from usec_ray.sources import storage
from usec_ray.sources.binary.containers import import_extra
from usec_ray.sources.binary.groups import Node, Tree, read_tree
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions


@contextmanager
def open_hdf5(url: str) -> Iterator[Any]:
    h5py = import_extra("h5py", "hdf5", url)
    with storage.open_file(url) as stream, h5py.File(stream, "r") as file:
        yield file


def _walk(root: Any) -> Iterator[tuple[str, Node]]:
    found: dict[str, Node] = {}
    root.visititems(found.__setitem__)
    return iter(found.items())


def _default_fill(array: Any) -> object:
    """NetCDF sets HDF5's own fill value, and makes an exception for bytes."""
    netcdf = "_NCProperties" in array.file.attrs or "DIMENSION_LIST" in array.attrs
    return array.fillvalue if netcdf and array.dtype.itemsize > 1 and array.fillvalue else None


def read_hdf5(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    return read_tree(url, Tree("hdf5", open_hdf5, _walk, _default_fill), options, purpose)
