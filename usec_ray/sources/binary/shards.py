"""A folder of row shards: .npy, sparse .npz or Parquet files, with or without a manifest.

The manifest, version 1, is `manifest.json`: `format`, `version`, `complete`, `shape`, `shards` (file
names in row order), and optionally `columns`, `classes`, `targets` and `ids` (the last two name .npy files).
With `"missing": "mean"`, a NaN in the shards stands for its column's mean.
Version 2 is written only where `ids` names a JSON list instead, for names too uneven in length for an array.
"""

from __future__ import annotations

import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array, Rows, stack
from usec_ray.sources import storage
from usec_ray.sources.base import FileSource, Source, reading
from usec_ray.sources.binary.npy import read_header, read_npy
from usec_ray.sources.binary.npz import Archive
from usec_ray.sources.binary.parquet import is_empty, read_parquet
from usec_ray.sources.binary.parts import find_parts, partitions
from usec_ray.sources.columns import dropped
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.notes import Notes, listed
from usec_ray.sources.numbers import parse_number
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import matrix_shape, text_array, working_dtype

MANIFEST, FORMAT, NEWEST_VERSION = "manifest.json", "usec-ray shards", 2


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

    def _read_unchanged(self, start: int, stop: int) -> Rows:
        with storage.open_file(self.name, 2**22) as file:
            return Archive(file, self.name).sparse_matrix()[start:stop]


class _Stacked(Source):
    def __init__(self, url: str, parts: list[Source]) -> None:
        self.name, self._parts, first = url, parts, parts[0]
        for part in parts:
            if (part.shape[1], part.sparse, part.widths()) != (first.shape[1], first.sparse, first.widths()):
                raise InputError(
                    f"The shards {first.name} {first.shape} and {part.name} {part.shape} do not fit together. "
                    "All must have the same columns, and be all dense or all sparse."
                )
        self._starts = [0, *accumulate(part.shape[0] for part in parts)]
        self.shape, self.dtype = (self._starts[-1], first.shape[1]), np.result_type(*{p.dtype for p in parts})
        self.sparse, self.portable = first.sparse, first.portable
        self.one_byte = all(part.one_byte for part in parts)
        self._indptr: Array | None = None

    def allow_gaps(self) -> None:
        super().allow_gaps()
        for part in self._parts:
            part.allow_gaps()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_indptr": None}

    def indptr(self) -> Array | None:
        if self.sparse and self._indptr is None:
            lengths = [np.diff(np.asarray(part.indptr())) for part in self._parts]
            self._indptr = np.cumsum(np.concatenate([[0], *lengths]), dtype=np.int64)
        return self._indptr

    def _overlaps(self, start: int, stop: int) -> list[tuple[Source, int, int, int]]:
        """Each part with some of these rows, their range inside it, and its first row."""
        return [
            (part, max(start, first) - first, min(stop, first + part.shape[0]) - first, first)
            for part, first in zip(self._parts, self._starts, strict=False)
            if first < stop and first + part.shape[0] > start
        ]

    def raw_rows(self, start: int, stop: int) -> Rows:
        wanted = self._overlaps(start, stop)
        if self.one_byte:
            with reading(self.name):
                return np.concatenate([part.raw_rows(low, high) for part, low, high, _ in wanted])
        if self.sparse:
            return stack([part.read(low, high) for part, low, high, _ in wanted])
        out = np.empty((stop - start, self.shape[1]), self.dtype)
        for part, low, high, first in wanted:
            out[first + low - start : first + high - start] = part.read(low, high)
        return out

    def cells(self, column: int, start: int, stop: int) -> Array:
        return np.concatenate([part.cells(column, low, high) for part, low, high, _ in self._overlaps(start, stop)])

    def cell_ranges(self, rows: int) -> list[tuple[int, int]]:
        parts = zip(self._parts, self._starts, strict=False)
        return [(first + start, first + stop) for part, first in parts for start, stop in part.cell_ranges(rows)]

    def widths(self) -> list[int] | None:
        return self._parts[0].widths()

    def column(self, index: int) -> Array:
        return np.concatenate([part.column(index) for part in self._parts])

    def select(self, columns: list[int]) -> Source:
        selected = _Stacked(self.name, [part.select(columns) for part in self._parts])
        selected.gaps_allowed = self.gaps_allowed
        return selected

    def text_columns(self) -> list[int]:
        return sorted({index for part in self._parts for index in part.text_columns()})


def _open_shard(url: str) -> Dataset | None:
    """None if it has no rows."""
    with reading(url):
        if not url.lower().endswith((".npy", ".npz")):
            return None if is_empty(url) else read_parquet(url, ReadOptions(), Purpose())
        with storage.open_file(url) as file:
            if url.lower().endswith(".npy"):
                return None if read_header(file, url)[0][:1] == (0,) else read_npy(url, ReadOptions(), Purpose())
            archive = Archive(file, url)
            return None if archive.sparse and not archive.array("shape")[0] else Dataset(_SparseShard(url), "npz")


def _read_manifest(url: str) -> dict[str, Any]:
    manifest: dict[str, Any] = json.loads(storage.read_bytes(url))
    if manifest.get("format") != FORMAT:
        raise InputError(f"{url} is not a usec-ray manifest. Move it out of the folder of shards.")
    if manifest["version"] not in range(1, NEWEST_VERSION + 1):
        raise InputError(
            f"{url} has version {manifest['version']}, and this usec-ray reads up to {NEWEST_VERSION}. Upgrade it."
        )
    if not manifest["complete"]:
        raise InputError(f"The conversion that wrote {url} did not finish. Delete the folder and convert again.")
    for name in [*manifest["shards"], manifest.get("targets", ""), manifest.get("ids", "")]:
        if re.search(r"[/\\:]", name):
            raise InputError(f"{url} names {name!r}, outside its folder. Convert the data again.")
    return manifest


def _partition_values(name: str, shards: dict[str, Dataset]) -> Array:
    texts = [partitions(path).get(name, "").replace("__HIVE_DEFAULT_PARTITION__", "") for path in shards]
    numbers = [parse_number(text, grouping=False) for text in texts]
    values = np.array(texts, object) if None in numbers else np.array(numbers)
    return np.repeat(values, [shard.source.shape[0] for shard in shards.values()])


def stack_shards(url: str, files: list[str], notes: Notes | None = None) -> Dataset:
    with ThreadPoolExecutor(8) as pool:
        opened = zip(files, pool.map(_open_shard, [f"{url}/{name}" for name in files]), strict=True)
        shards = {path: shard for path, shard in opened if shard is not None}
    if not shards:
        raise InputError(f"Every part in {url} is empty. Check the job that wrote it.")
    first, notes = next(iter(shards.values())), notes or Notes(url)
    if odd := next((shard for shard in shards.values() if shard.columns != first.columns), None):
        raise InputError(f"{odd.source.name} has other columns than {first.source.name}. Make them the same.")
    notes.facts["shards"] = len(shards)
    notes.left_out.update(first.notes.left_out)
    names = dict.fromkeys(name for path in shards for name in partitions(path) if name not in (first.columns or ()))
    beside = {name: partial(_partition_values, name, shards) for name in names}
    source = _Stacked(url, [shard.source for shard in shards.values()])
    return Dataset(source, "shards", columns=first.columns, notes=notes, beside=beside)


def _read_values(url: str) -> Array:
    data = storage.read_bytes(url)
    return text_array(json.loads(data)) if url.endswith(".json") else np.load(io.BytesIO(data), allow_pickle=False)


def read_shards(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    url = url.rstrip("/")
    if MANIFEST not in storage.names_in(url):
        data = stack_shards(url, find_parts(url, options.key, notes := Notes(url)), notes)
        asked = {options.target, *dropped(options, data.beside)}
        notes.left_out.update({name: "in the folder names" for name in data.beside if name != options.target})
        if unasked := [name for name in data.beside if name not in asked]:
            notes.warn(f"left out: the partition columns {listed(unasked)}. Name one with --target, or --drop them.")
        return data
    options.require_only(("undirected", "weight"), url, "one converted matrix")
    manifest = _read_manifest(f"{url}/{MANIFEST}")
    data = stack_shards(url, manifest["shards"])
    if list(shape := data.source.shape) != manifest.get("shape", list(shape)):
        raise InputError(f"{url} holds shape {shape}, not the {manifest['shape']} of its manifest. Convert it again.")
    data.targets, data.ids = (
        _read_values(f"{url}/{manifest[p]}") if p in manifest else None for p in ("targets", "ids")
    )
    data.columns, data.classes, data.exact = manifest.get("columns", data.columns), manifest.get("classes"), True
    if manifest.get("missing") == "mean":
        data.source.allow_gaps()
    return data
