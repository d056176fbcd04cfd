""".npy and .npz files. Nothing in them is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from usec_ray.errors import InputError, format_bytes
from usec_ray.kernels.views import Array
from usec_ray.sources import storage
from usec_ray.sources.base import (
    Dataset,
    FileSource,
    InMemory,
    Purpose,
    ReadOptions,
    choose_array,
    matrix_shape,
    memory_shortfall,
    require_memory,
    working_dtype,
)


class RawRows(FileSource):
    """Values in C or Fortran order, from an offset on."""

    def __init__(self, url: str, shape: tuple[int, int], stored: Any, offset: int, fortran: bool = False) -> None:
        super().__init__(url)
        self.shape, self.dtype = shape, working_dtype(stored, url)
        self._stored, self._offset, self._fortran = np.dtype(stored), offset, fortran

    def _read_unchanged(self, start: int, stop: int) -> Any:
        rows, columns = self.shape
        with storage.open_file(self.name) as file:
            if not self._fortran:
                return self._fill(file, np.empty((stop - start, columns), self._stored), start * columns)
            transposed = np.empty((columns, stop - start), self._stored)
            if stop - start == rows:
                return self._fill(file, transposed, 0).T
            for index, column in enumerate(transposed):
                self._fill(file, column, index * rows + start)
            return transposed.T

    def _fill(self, file: Any, out: Array, first_value: int) -> Array:
        file.seek(self._offset + first_value * self._stored.itemsize)
        if file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:
            raise EOFError("the file ends early")
        return out


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if min(shape, default=0) < 0:
        raise InputError(f"{name} is damaged: its header gives the shape {shape}. Save it again.")
    return shape, fortran, dtype


def _refuse_objects(dtype: np.dtype[Any], name: str) -> None:
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded. Save a numeric array.")


def _require_whole(name: str, claimed: int, present: int, copies: int) -> None:
    if present < claimed:
        shortfall = memory_shortfall(claimed, copies)
        raise InputError(
            f"{name} is cut off: its header promises {format_bytes(claimed)} of values, and it has "
            f"{format_bytes(present)}. {f'Whole, it {shortfall}. ' if shortfall else ''}Copy or save it again."
        )


def read_npy(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    with storage.open_file(url) as file:
        shape, fortran, dtype = _header(file, url)
        offset, size = file.tell(), file.seek(0, 2)
    _refuse_objects(dtype, url)
    source = RawRows(url, matrix_shape(shape, url, purpose.vector), dtype, offset, fortran)
    _require_whole(url, math.prod(shape) * dtype.itemsize, size - offset, purpose.copies)
    if fortran and not storage.is_local(url):
        # A range of rows would take one request per column.
        require_memory(url, size, purpose.copies)
        return Dataset(InMemory(source.read(0, source.shape[0]), url), "npy")
    return Dataset(source, "npy")


class Archive:
    """The members of a .npz, each checked by its header before it is allocated."""

    def __init__(self, file: IO[bytes], url: str, copies: int = 1) -> None:
        self._zip, self._url, self._copies = zipfile.ZipFile(file), url, copies
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dtypes: dict[str, np.dtype[Any]] = {}
        for member in self._zip.namelist():
            if member.endswith(".npy"):
                with self._zip.open(member) as stream:
                    self.shapes[member[:-4]], _, self.dtypes[member[:-4]] = _header(stream, url)
        self.sparse = {"format", "shape", "data"} <= set(self.shapes)

    def array(self, name: str) -> Array:
        _refuse_objects(self.dtypes[name], self._url)
        claimed = math.prod(self.shapes[name]) * self.dtypes[name].itemsize
        require_memory(self._url, claimed, self._copies)
        _require_whole(self._url, claimed, self._zip.getinfo(f"{name}.npy").file_size, self._copies)
        with self._zip.open(f"{name}.npy") as stream:
            return np.asarray(npy.read_array(stream, allow_pickle=False))

    def sparse_matrix(self) -> Any:
        from scipy.sparse import load_npz

        for dtype in self.dtypes.values():
            _refuse_objects(dtype, self._url)
        stored = sum(math.prod(shape) * self.dtypes[name].itemsize for name, shape in self.shapes.items())
        require_memory(self._url, stored + 8 * int(self.array("shape").max()), self._copies)
        assert self._zip.fp is not None
        self._zip.fp.seek(0)
        return checked_sparse(load_npz(self._zip.fp))


def checked_sparse(matrix: Any) -> Any:
    """SciPy trusts indices, and would read past its arrays for bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_npz(url: str, options: ReadOptions, purpose: Purpose) -> Dataset:
    with storage.open_file(url, 2**20) as file:
        archive = Archive(file, url, purpose.copies)
        if not archive.shapes:
            raise InputError(f"{url} is a zip archive with no arrays. Save a spreadsheet as CSV, or unpack it.")
        if archive.sparse:
            return Dataset(InMemory(archive.sparse_matrix(), url), "npz")
        key = choose_array(archive.shapes, options.key, url, purpose.vector)
        array = archive.array(key)
    shape = matrix_shape(array.shape, url, purpose.vector)
    return Dataset(InMemory(array.reshape(shape), url), "npz", notes={"key": key})
