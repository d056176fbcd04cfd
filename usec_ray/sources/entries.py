"""Text formats that list a sparse matrix entry by entry, in any order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from usec_ray.kernels.views import Array
from usec_ray.sources.base import InMemory, Source
from usec_ray.sources.dataset import Dataset
from usec_ray.sources.memory import require_memory
from usec_ray.sources.options import Purpose
from usec_ray.sources.text.file import TextFile
from usec_ray.sources.values import matrix_shape

Batch = tuple[Array, Array, Array]
"""Rows, columns and values."""


class Entries:
    """Call `batches` to the end: only then are `shape`, `renumber` and `dataset` known."""

    shape: tuple[int, int]

    def __init__(self, file: TextFile, purpose: Purpose) -> None:
        self.file, self.purpose = file, purpose

    def batches(self) -> Iterator[Batch]:
        raise NotImplementedError

    def renumber(self, batch: Batch) -> Batch:
        """Final row and column numbers, for a format that cannot know them on the way."""
        return batch

    def assemble(self, batch: Batch, rows: int) -> Any:
        """Repeated entries add up."""
        from scipy.sparse import csr_array

        return csr_array((batch[2], batch[:2]), shape=(rows, self.shape[1]))

    def dataset(self, source: Source) -> Dataset:
        raise NotImplementedError

    def require_room_for_a_vector(self) -> None:
        matrix_shape(self.shape, self.file.url)
        require_memory(self.file.url, 8 * max(self.shape), self.purpose.copies)

    def read(self) -> Dataset:
        batches = list(self.batches()) or [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        self.require_room_for_a_vector()
        rows, columns, values = (np.concatenate(parts) for parts in zip(*batches, strict=True))
        del batches
        matrix = self.assemble(self.renumber((rows, columns, values)), self.shape[0])
        return self.dataset(InMemory(matrix, self.file.url))
