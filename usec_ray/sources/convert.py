"""Write any source as a folder of shards, holding about one shard in memory at a time."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.narrowing import narrowed
from usec_ray.kernels.views import Array, Compact, Rows, buffers, size_in_bytes, stack
from usec_ray.planning.rows import RowWork
from usec_ray.sources import storage
from usec_ray.sources.binary import shards
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.entries import Batch, Entries
from usec_ray.sources.graphs.graph import Graph
from usec_ray.sources.opening import open_reader, opening, read_whole
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.text.tables import Table
from usec_ray.sources.values import computable, require_finite

SHARD_BYTES = 2**25


def _gathered(batches: Iterable[Rows], shard_bytes: int) -> Iterator[Rows]:
    waiting: list[Rows] = []
    for batch in batches:
        waiting.append(batch)
        if sum(map(size_in_bytes, waiting)) >= shard_bytes:
            yield stack(waiting)
            waiting = []
    if waiting:
        yield stack(waiting)


def _as_integers(x: Rows) -> Rows:
    """Where that is exact. Integers are read back as float64, so no other matrix may be written as them."""
    narrow = narrowed([Compact.around(x, x.dtype, np.nan if np.isnan(buffers(x)[0]).any() else None)])
    if x.dtype != np.float64 or not isinstance(narrow, Compact) or narrow.gap is not None:
        return x
    kind = narrow.values.dtype if narrow.values.ndim or narrow.values != 1 else np.dtype(np.int8)
    return x.astype(kind) if kind.kind in "iu" else x


def _stored_batches(path: Path) -> Iterator[Batch]:
    if path.exists():
        with path.open("rb") as file:
            while file.peek(1):
                yield np.load(file), np.load(file), np.load(file)


def _append(path: Path, batch: Iterable[Array]) -> None:
    with path.open("ab") as file:
        for array in batch:
            np.save(file, array)


def _sorted_into_rows(entries: Entries, shard_bytes: int, gaps_allowed: bool) -> Iterator[Rows]:
    """A bucket sort on disk: spool the entries, count them by row, deal them out, assemble."""
    with tempfile.TemporaryDirectory(prefix="usec-convert-") as folder:
        spool = Path(folder, "spool")
        for batch in entries.batches():
            _append(spool, batch)
        entries.require_room_for_a_vector()
        rows = entries.shape[0]
        indptr = np.zeros(rows + 1, np.int64)
        for batch in _stored_batches(spool):
            np.add.at(indptr, entries.renumber(batch)[0] + 1, 1)
        np.cumsum(indptr, out=indptr)
        ranges = RowWork(rows, indptr).blocks(1 + 12 * int(indptr[-1]) // shard_bytes)
        starts = np.array([start for start, stop in ranges if start < stop])
        for batch in map(entries.renumber, _stored_batches(spool)):
            buckets = starts.searchsorted(batch[0], side="right") - 1
            order = np.argsort(buckets, kind="stable")
            present, firsts = np.unique(buckets[order], return_index=True)
            for bucket, chosen in zip(present, np.split(order, firsts[1:]), strict=False):
                _append(
                    Path(folder, str(bucket)),
                    (batch[0][chosen] - starts[bucket], batch[1][chosen], batch[2][chosen]),
                )
        for bucket, count in enumerate(np.diff([*starts, rows])):
            nothing = (np.empty(0, int), np.empty(0, int), np.empty(0))
            parts = zip(nothing, *_stored_batches(Path(folder, str(bucket))), strict=True)
            row, column, value = map(np.concatenate, parts)
            shard = entries.assemble((row, column, value), int(count))
            require_finite(shard, entries.name, int(starts[bucket]), gaps_allowed=gaps_allowed)
            yield computable(shard, shard.dtype)


class _Folder:
    """The manifest is written first, as incomplete, so that a killed conversion cannot pass for whole."""

    def __init__(self, url: str) -> None:
        self.url, self._written = url.rstrip("/"), list[str]()
        self._existed = storage.is_local(url) and os.path.exists(url)
        storage.require_writable_folder(url, "folder", create=True)
        if storage.names_in(url):
            raise InputError(f"{url} is not empty. Name a new folder: nothing is overwritten.")
        self.manifest: dict[str, Any] = {
            "format": shards.FORMAT,
            "version": 1,
            "complete": False,
        }
        self.write_manifest()

    def _write(self, name: str, data: bytes) -> str:
        self._written.append(name)
        storage.write_atomically(f"{self.url}/{name}", data)
        return name

    def write_manifest(self) -> None:
        self._write(shards.MANIFEST, json.dumps(self.manifest, indent=1).encode())

    def write(self, stem: str, x: Rows) -> str:
        from scipy.sparse import save_npz

        if isinstance(x, np.ndarray) and x.dtype.hasobject:
            self.manifest["version"] = 2
            return self._write(f"{stem}.json", json.dumps(x.tolist()).encode())
        file = io.BytesIO()
        np.save(file, x, allow_pickle=False) if isinstance(x, np.ndarray) else save_npz(file, x, compressed=False)
        return self._write(f"{stem}.{'npy' if isinstance(x, np.ndarray) else 'npz'}", file.getvalue())

    def discard(self) -> None:
        for name in reversed(self._written):
            with suppress(PermissionError):  # On AWS the head may not delete what could be a source.
                storage.delete(f"{self.url}/{name}")
        if storage.is_local(self.url) and not self._existed:
            os.rmdir(self.url)


def _blaming(url: str, batches: Iterable[Rows]) -> Iterator[Rows]:
    with opening(url):
        yield from batches


def convert(
    source: str,
    destination: str,
    options: ReadOptions,
    on_rows: Callable[[int], object] = lambda _: None,
    shard_bytes: int = SHARD_BYTES,
) -> dict[str, Any]:
    """Return the manifest."""
    url, purpose = storage.absolute(source), Purpose()
    with opening(url):
        reader = open_reader(url, options, purpose)
        picks_columns = options.target is not None or (bool(options.drop) and not isinstance(reader, Graph))
        streams = isinstance(reader, Entries) and not picks_columns and not getattr(reader, "dense", False)
        if not streams and not isinstance(reader, Table):
            reader = read_whole(reader, options, purpose)
        if isinstance(reader, Dataset):
            whole = reader.source
            batches = (whole.read(*rows) for rows in whole.ranges(0, whole.shape[0], shard_bytes))
            pieces: Iterable[Rows] = batches
        elif isinstance(reader, Table):
            pieces = _gathered(reader.batches(), shard_bytes)
        else:
            pieces = _sorted_into_rows(reader, shard_bytes, bool(options.missing))
    folder = _Folder(storage.absolute(destination))
    try:
        names, shape = list[str](), [0, 0]
        for piece in _blaming(url, pieces):
            names.append(folder.write(f"shard-{len(names):05d}", _as_integers(piece)))
            shape = [shape[0] + int(piece.shape[0]), int(piece.shape[1])]
            on_rows(shape[0])
        folder.manifest.update(complete=True, shape=shape, shards=names)
        data = reader if isinstance(reader, Dataset) else reader.dataset(shards.stack_shards(folder.url, names).source)
        if options.missing or data.source.gaps_allowed:
            folder.manifest["missing"] = "mean"
        for name, values in (("targets", data.targets), ("ids", data.ids)):
            if values is not None:
                folder.manifest[name] = folder.write(name, values)
        folder.manifest.update({name: labels for name, labels in data.labels().items() if name != "ids"})
        folder.write_manifest()
    except BaseException:
        folder.discard()
        raise
    return folder.manifest
