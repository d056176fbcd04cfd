"""Zarr."""

from __future__ import annotations

import json
from typing import Any

from usec_ray.errors import InputError
from usec_ray.sources import storage
from usec_ray.sources.base import FileSource
from usec_ray.sources.binary.containers import choose_array, import_extra
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import matrix_shape, working_dtype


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
