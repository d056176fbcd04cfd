"""Every format: its reader, the options that it obeys, and how a file is recognised as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from usec_ray.sources import storage
from usec_ray.sources.binary import hdf5, matlab, netcdf, npy, npz, parquet, plink, shards, zarr
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.entries import Entries
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.text import harwell_boeing, libsvm, matrix_market
from usec_ray.sources.text.adjacency import Adjacency, has_colons
from usec_ray.sources.text.edge_layout import EdgeLayout
from usec_ray.sources.text.edges import EdgeList
from usec_ray.sources.text.file import TextFile
from usec_ray.sources.text.graph_header import declared
from usec_ray.sources.text.tables import Table

Reader = Dataset | Table | Entries
"""A dataset, or a reader that can stream."""
File = TypeVar("File")


@dataclass(frozen=True)
class Format(Generic[File]):
    read: Callable[[File, ReadOptions, Purpose], Reader]
    options: tuple[str, ...] = ()
    """Besides `target`, `drop` and `missing`, which all obey."""
    suffixes: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()


def _tsv(file: TextFile, options: ReadOptions, purpose: Purpose) -> Table:
    return Table(file, replace(options, delimiter=options.delimiter or "tab"), purpose)


_TABLE = ("encoding", "header", "delimiter", "decimal")
GRAPH_OPTIONS = ("undirected", "weight")
EDGE_FORMATS = ("edges", "named-edges")
BINARY: dict[str, Format[str]] = {
    "npy": Format(npy.read_npy, (), ("npy",), (b"\x93NUMPY",)),
    "npz": Format(npz.read_npz, ("key",), ("npz",), (b"PK\x03\x04",)),
    "mat": Format(matlab.read_matlab, ("key",), ("mat",), (b"MATLAB ",)),
    "hdf5": Format(hdf5.read_hdf5, ("key",), ("hdf5", "h5", "h5ad"), (b"\x89HDF",)),
    "netcdf": Format(netcdf.read_netcdf, ("key",), ("nc",), (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    "zarr": Format(zarr.read_zarr, ("key",)),
    "parquet": Format(parquet.read_parquet, (), ("parquet",), (b"PAR1",)),
    "plink": Format(plink.read_plink, (), (), (plink.MAGIC,)),
    "shards": Format(shards.read_shards, ("key",)),
}
TEXT: dict[str, Format[TextFile]] = {
    "mtx": Format(matrix_market.MatrixMarket, ("encoding", "key"), ("mtx", "mm")),
    "harwell-boeing": Format(
        harwell_boeing.read_harwell_boeing, ("encoding",), ("hb", "rb", "rua", "rsa", "rra", "psa")
    ),
    "csv": Format(Table, _TABLE),
    "tsv": Format(_tsv, _TABLE),
    "libsvm": Format(libsvm.Libsvm, ("encoding",), ("libsvm", "svm", "svmlight")),
    "edges": Format(EdgeList, (*_TABLE, *GRAPH_OPTIONS), ("edges", "edgelist")),
    "named-edges": Format(EdgeList, (*_TABLE, *GRAPH_OPTIONS)),
    "adjacency": Format(Adjacency, ("encoding", "header", "delimiter", "undirected"), ("adjlist",)),
}
FORMATS = (*BINARY, *TEXT)


def _by_suffix(url: str, formats: dict[str, Format[File]]) -> str | None:
    suffix = url.lower().removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz").rsplit(".", 1)[-1]
    return next((name for name, known in formats.items() if suffix in known.suffixes), None)


def binary_format(url: str, asked: str | None) -> str | None:
    """None for text. An edge list may be binary too, so asking for one settles nothing."""
    if asked == "parquet" and storage.is_folder(url):
        return "shards"
    if asked is not None and asked not in EDGE_FORMATS:
        return asked if asked in BINARY else None
    if storage.is_folder(url):
        return "zarr" if set(zarr.METADATA).intersection(storage.names_in(url)) else "shards"
    with storage.open_file(url) as file:
        head = file.read(8)
    by_content = next((name for name, known in BINARY.items() if known.magic and head.startswith(known.magic)), None)
    return by_content or (None if asked else _by_suffix(url, BINARY))


def wants_graph(options: ReadOptions, purpose: Purpose) -> bool:
    return purpose.graph or bool(options.undirected) or options.weight is not None


def text_format(file: TextFile, options: ReadOptions, purpose: Purpose) -> str:
    name = options.format or _text_by_content(file, options, purpose)
    return "adjacency" if name in EDGE_FORMATS and has_colons(file) else name


def _text_by_content(file: TextFile, options: ReadOptions, purpose: Purpose) -> str:
    if matrix_market.BANNER.search(file.sample):
        return "mtx"
    if harwell_boeing.HEADER.match(file.sample):
        return "harwell-boeing"
    if named := _by_suffix(file.url, TEXT):
        return named
    if libsvm.looks_like_libsvm(file, options):
        return "libsvm"
    if declared(file.sample) is not None or options.weight is not None:
        return "edges"
    if not wants_graph(options, purpose) and "{" not in file.sample:
        return "csv"
    layout = EdgeLayout(file, options)
    found = layout.looks_like_edges() or has_colons(file)
    return (
        "edges"
        if (found and wants_graph(options, purpose)) or (layout.attributes and layout.width == 2 and not options.drop)
        else "csv"
    )
