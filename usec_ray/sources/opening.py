"""From whatever the user passed to a dataset: find the format, read it, and pick the columns."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from usec_ray.errors import InputError, require_choice
from usec_ray.kernels.views import Array, dense
from usec_ray.sources import storage
from usec_ray.sources.base import InMemory, reading
from usec_ray.sources.binary import hdf5, matlab, npy, npz, parquet, shards, zarr
from usec_ray.sources.columns import choose_columns, encode_targets, text_column_error
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.objects import from_object
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.text import edges, libsvm, matrix_market
from usec_ray.sources.entries import Entries
from usec_ray.sources.text.file import TextFile
from usec_ray.sources.text.tables import Table

_BINARY = {
    "npy": npy.read_npy,
    "npz": npz.read_npz,
    "mat": matlab.read_matlab,
    "hdf5": hdf5.read_hdf5,
    "zarr": zarr.read_zarr,
    "parquet": parquet.read_parquet,
    "shards": shards.read_shards,
}
_GRAPHS = ("edges", "named-edges", "adjacency")
FORMATS = (*_BINARY, "mtx", "csv", "tsv", "libsvm", *_GRAPHS)
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB ": "mat",
    b"\x89HDF": "hdf5",
    b"PAR1": "parquet",
}
_BY_SUFFIX = {
    **{name: name for name in ("npy", "npz", "mat", "hdf5", "parquet", "mtx", "libsvm", "edges")},
    **{
        "h5": "hdf5",
        "mm": "mtx",
        "svm": "libsvm",
        "svmlight": "libsvm",
        "edgelist": "edges",
        "adjlist": "adjacency",
    },
}


def read_options(given: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"Unexpected argument {unknown[0]!r}. The reading options are {', '.join(known)}.")
    options = ReadOptions(**given)
    if options.format is not None:
        require_choice("format", options.format, FORMATS)
    return options


@contextmanager
def opening(url: str) -> Iterator[None]:
    """Before a run has begun, a file that cannot be had is bad input."""
    try:
        with reading(url):
            yield
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or url} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read {url}: {error.strerror or error}. Check the path and your access.") from None


def _suffix_format(url: str) -> str | None:
    name = url.lower().removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")
    return _BY_SUFFIX.get(name.rsplit(".", 1)[-1])


def _binary_format(url: str) -> str | None:
    if storage.is_folder(url):
        return "zarr" if {"zarr.json", ".zarray", ".zgroup"}.intersection(storage.names_in(url)) else "shards"
    with storage.open_file(url) as file:
        head = file.read(8)
    by_content = next((name for magic, name in _MAGIC.items() if head.startswith(magic)), None)
    return by_content or (name if (name := _suffix_format(url)) in _BINARY else None)


def _text_format(file: TextFile, options: ReadOptions, purpose: Purpose) -> str:
    if matrix_market.BANNER.search(file.sample):
        return "mtx"
    if named := _suffix_format(file.url):
        return named
    if libsvm.LOOKS_LIKE.search(file.sample):
        return "libsvm"
    graph = purpose.graph or options.undirected
    return (
        "edges" if edges.SNAP_HEADER.search(file.sample) or (graph and edges.looks_like_edges(file, options)) else "csv"
    )


def open_reader(url: str, options: ReadOptions, purpose: Purpose) -> Dataset | Table | Entries:
    """A binary file comes back as its dataset, and a text file as a reader that can stream."""
    name = options.format or _binary_format(url)
    if name in _BINARY:
        return _BINARY[name](url, options, purpose)
    file = TextFile(url, options.encoding, options.key, purpose.vector)
    name = name or _text_format(file, options, purpose)
    if name in _GRAPHS:
        return edges.Edges(file, dataclasses.replace(options, format=name), purpose)
    if name == "mtx":
        return matrix_market.MatrixMarket(file, purpose)
    if name == "libsvm":
        return libsvm.Libsvm(file, purpose)
    return Table(file, dataclasses.replace(options, delimiter="\t") if name == "tsv" else options, purpose)


def select_columns(data: Dataset, options: ReadOptions, purpose: Purpose) -> Dataset:
    """For every format but text tables, which choose while they parse."""
    source = data.source
    if options.target is not None or options.drop not in ((), []):
        kept, target = choose_columns(options, data.columns, source.shape[1], source.name)
        if target is not None:
            if data.targets is not None:
                raise InputError(f"{source.name} comes with its own targets. Leave --target out.")
            where = f"Column {options.target!r} of {source.name}"
            data.targets, data.classes = encode_targets(source.column(target), source.shape[0], where)
            data.notes["target"] = data.columns[target] if data.columns else target + 1
        data.source, data.columns = source.select(kept), data.columns and [data.columns[j] for j in kept]
    if text := [repr((data.columns or [])[j]) for j in data.source.text_columns()]:
        if not purpose.survey:
            raise text_column_error(source.name, text[0])
        data.notes["text_columns"] = text
    return data


def _open(source: Any, options: ReadOptions, purpose: Purpose) -> Dataset:
    if not isinstance(source, str | os.PathLike):
        return select_columns(from_object(source), options, purpose)
    url = storage.absolute(source)
    with opening(url):
        reader = open_reader(url, options, purpose)
        if isinstance(reader, Table):
            return reader.read()
        if options.undirected and not isinstance(reader, edges.Edges):
            raise InputError(f"{url} is not an edge list, so it cannot be made undirected. Leave that option out.")
        return select_columns(reader if isinstance(reader, Dataset) else reader.read(), options, purpose)


def read_vector(location: Any) -> Array:
    """A right-hand side or other row-aligned values, from a file in any format."""
    with opening(str(location)):
        values = _open(location, ReadOptions(), Purpose(vector=True)).read_all()
    return dense(values).ravel() if 1 in values.shape else dense(values)


def open_dataset(source: Any, targets: Any, options: ReadOptions, purpose: Purpose) -> Dataset:
    if targets is not None and options.target is not None:
        raise InputError("Both target values and a target column were given. Give one of them.")
    data = source if isinstance(source, Dataset) else _open(source, options, purpose)
    if isinstance(data.source, InMemory):
        data.source.require_finite()
    if targets is not None:
        from_file = isinstance(targets, str | os.PathLike)
        values, where = (read_vector(targets), str(targets)) if from_file else (targets, "targets")
        data.targets, data.classes = encode_targets(values, data.source.shape[0], where)
    return data
