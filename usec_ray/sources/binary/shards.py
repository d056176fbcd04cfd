"""A folder of row shards: .npy, sparse .npz or Parquet files, with or without a manifest.

The manifest, version 1, is `manifest.json`: `format`, `version`, `complete`, `shape`, `shards` (file
names in row order), and optionally `columns`, `classes`, `targets` and `ids` (the last two name .npy files).
"""

from __future__ import annotations

import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array, stack
from usec_ray.sources import storage
from usec_ray.sources.base import FileSource, Source, reading
from usec_ray.sources.binary.npy import read_npy
from usec_ray.sources.binary.npz import Archive
from usec_ray.sources.binary.parquet import read_parquet
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import matrix_shape, working_dtype

MANIFEST, FORMAT, VERSION = "manifest.json", "usec-ray shards", 1
_SUFFIXES = (".npy", ".npz", ".parquet", ".pq")


class _SparseShard(FileSource):
    sparse = True

    def __init__(self, url: str) -> None:
        super().__init__(url)
        with storage.open_file(url) as file:
            archive = Archive(file, url)
            if (
                not archive.sparse
                or "indptr" not in archive.shapes
                or archive.array("format").item() not in (b"csr", "csr")
            ):
                raise InputError(f"{url} is not a CSR matrix. Save shards with numpy.save, or as CSR with save_npz.")
            self.shape = matrix_shape(archive.array("shape").tolist(), url)
            self.dtype = working_dtype(archive.dtypes["data"], url)

    def indptr(self) -> Array:
        with reading(self.name), storage.open_file(self.name) as file:
            return Archive(file, self.name).array("indptr")

    def _read_unchanged(self, start: int, stop: int) -> Any:
        with storage.open_file(self.name, 2**22) as file:
            return Archive(file, self.name).sparse_matrix()[start:stop]


class _Stacked(Source):
    def __init__(self, url: str, parts: list[Source]) -> None:
        self.name, self._parts, first = url, parts, parts[0]
        for part in parts:
            if (part.shape[1], part.sparse) != (first.shape[1], first.sparse):
                raise InputError(
                    f"The shards {first.name} {first.shape} and {part.name} {part.shape} do not fit together. "
                    "All must have the same columns, and be all dense or all sparse."
                )
        self._starts = [0, *accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self._starts[-1], first.shape[1]), np.result_type(*{p.dtype for p in parts})
        self.sparse, self.portable = first.sparse, first.portable
        self._indptr: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_indptr": None}

    def indptr(self) -> Array | None:
        if self.sparse and self._indptr is None:
            lengths = [np.diff(np.asarray(part.indptr())) for part in self._parts]
            self._indptr = np.cumsum(np.concatenate([[0], *lengths]), dtype=np.int64)
        return self._indptr

    def raw_rows(self, start: int, stop: int) -> Any:
        wanted = [
            (part, max(start, first) - first, min(stop, first + part.shape[0]) - first, first)
            for part, first in zip(self._parts, self._starts, strict=False)
            if first < stop and first + part.shape[0] > start
        ]
        if self.sparse:
            return stack([part.read(low, high) for part, low, high, _ in wanted])
        out = np.empty((stop - start, self.shape[1]), self.dtype)
        for part, low, high, first in wanted:
            out[first + low - start : first + high - start] = part.read(low, high)
        return out

    def column(self, index: int) -> Array:
        return np.concatenate([part.column(index) for part in self._parts])

    def select(self, columns: list[int]) -> Source:
        return _Stacked(self.name, [part.select(columns) for part in self._parts])

    def text_columns(self) -> list[int]:
        return sorted({index for part in self._parts for index in part.text_columns()})


def _open_shard(url: str) -> Dataset:
    with reading(url):
        if url.endswith(".npz"):
            return Dataset(_SparseShard(url), "npz")
        return (read_npy if url.endswith(".npy") else read_parquet)(url, ReadOptions(), Purpose())


def _read_manifest(url: str) -> dict[str, Any]:
    manifest: dict[str, Any] = json.loads(storage.read_bytes(url))
    if manifest.get("format") != FORMAT:
        raise InputError(f"{url} is not a usec-ray manifest. Move it out of the folder of shards.")
    if manifest["version"] != VERSION:
        raise InputError(f"{url} has version {manifest['version']}, and this usec-ray reads {VERSION}. Upgrade it.")
    if not manifest["complete"]:
        raise InputError(f"The conversion that wrote {url} did not finish. Delete the folder and convert again.")
    for name in [*manifest["shards"], manifest.get("targets", ""), manifest.get("ids", "")]:
        if re.search(r"[/\\:]", name):
            raise InputError(f"{url} names {name!r}, outside its folder. Convert the data again.")
    return manifest


def _natural_order(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"([0-9]+)", name)]


def stack_shards(url: str, files: list[str]) -> Dataset:
    with ThreadPoolExecutor(8) as pool:
        shards = list(pool.map(_open_shard, [f"{url}/{name}" for name in files]))
    if odd := next((shard for shard in shards if shard.columns != shards[0].columns), None):
        raise InputError(f"{odd.source.name} has other columns than {shards[0].source.name}. Make them the same.")
    source = _Stacked(url, [shard.source for shard in shards])
    return Dataset(source, "shards", columns=shards[0].columns, notes={"shards": len(files)})


def read_shards(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    url = url.rstrip("/")
    names = [name for name in storage.names_in(url) if not name.startswith((".", "_"))]
    manifest = _read_manifest(f"{url}/{MANIFEST}") if MANIFEST in names else {}
    files = manifest.get("shards") or sorted((n for n in names if n.endswith(_SUFFIXES)), key=_natural_order)
    if not files:
        raise InputError(f"The folder {url} has no .npy, .npz or Parquet shards, and is no Zarr store. Name a file.")
    data = stack_shards(url, files)
    if list(shape := data.source.shape) != manifest.get("shape", list(shape)):
        raise InputError(f"{url} holds shape {shape}, not the {manifest['shape']} of its manifest. Convert it again.")
    data.targets, data.ids = (
        np.load(io.BytesIO(storage.read_bytes(f"{url}/{manifest[part]}")), allow_pickle=False)
        if part in manifest
        else None
        for part in ("targets", "ids")
    )
    data.columns, data.classes = manifest.get("columns", data.columns), manifest.get("classes")
    return data
