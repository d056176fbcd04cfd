"""NumPy's and SciPy's .npz archives. Nothing in them is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources import storage
from usec_ray.sources.base import InMemory
from usec_ray.sources.binary.containers import choose_array
from usec_ray.sources.binary.npy import read_header, refuse_objects, require_whole
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.memory import require_memory
from usec_ray.sources.options import Purpose, ReadOptions
from usec_ray.sources.values import checked_sparse, matrix_shape


class Archive:
    """The members of a .npz, each checked by its header before it is allocated."""

    def __init__(self, file: IO[bytes], url: str, copies: int = 1) -> None:
        self._zip, self._url, self._copies = zipfile.ZipFile(file), url, copies
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.dtypes: dict[str, np.dtype] = {}
        for member in self._zip.namelist():
            if member.endswith(".npy"):
                with self._zip.open(member) as stream:
                    self.shapes[member[:-4]], _, self.dtypes[member[:-4]] = read_header(stream, url)
        self.sparse = {"format", "shape", "data"} <= set(self.shapes)

    def array(self, name: str) -> Array:
        refuse_objects(self.dtypes[name], self._url)
        claimed = math.prod(self.shapes[name]) * self.dtypes[name].itemsize
        require_memory(self._url, claimed, self._copies)
        require_whole(self._url, claimed, self._zip.getinfo(f"{name}.npy").file_size, self._copies)
        with self._zip.open(f"{name}.npy") as stream:
            return np.asarray(npy.read_array(stream, allow_pickle=False))

    def sparse_matrix(self) -> Any:
        from scipy.sparse import load_npz

        for dtype in self.dtypes.values():
            refuse_objects(dtype, self._url)
        stored = sum(math.prod(shape) * self.dtypes[name].itemsize for name, shape in self.shapes.items())
        require_memory(self._url, stored + 8 * int(self.array("shape").max()), self._copies)
        assert self._zip.fp is not None
        self._zip.fp.seek(0)
        return checked_sparse(load_npz(self._zip.fp))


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
