"""The fingerprint that ties a checkpoint to its matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from usec_ray.kernels.narrowing import widened
from usec_ray.kernels.part import Part, stored
from usec_ray.kernels.views import Array, Compact
from usec_ray.steps.operator import Matrix

Words = NDArray[np.uint64]


def _scramble(words: Array) -> Words:
    """The finaliser of SplitMix64. Zero stays zero, so stored zeros count as absent ones."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))


def _odd_keys(positions: Array, salt: int) -> Words:
    return _scramble(positions.astype(np.uint64) + np.uint64(salt)) | np.uint64(1)


def _words(values: Array) -> Words:
    if values.dtype.kind == "c":
        return _words(values.real) + np.uint64(0x9E3779B97F4A7C15) * _words(values.imag)
    return _scramble((values.astype(np.float64) + 0.0).view(np.uint64))


def _hash_rows(part: Part, _: None) -> int:
    """A sum over rows of a hash of each, so it is the same however the rows are split."""
    total, column_keys = 0, _odd_keys(np.arange(part.shape[1]), 1)
    for panel in part.panels():
        # A missing value counts as NaN, because the last bit of its column's mean depends on the split.
        x = widened(replace(x, fill=None) if isinstance(x := stored(panel), Compact) else x)
        if isinstance(x, np.ndarray):
            rows = _words(x) @ column_keys
        else:
            running = np.cumsum(_words(x.data) * column_keys[x.indices], dtype=np.uint64)
            rows = np.diff(np.concatenate([np.zeros(1, np.uint64), running])[x.indptr])
        if panel.y is not None:
            y = panel.y.reshape(len(rows), -1)
            rows = rows + _words(y) @ _odd_keys(np.arange(y.shape[1]), 2**40)
        total += int(_scramble(rows) @ _odd_keys(np.arange(panel.rows.start, panel.rows.stop), 2**50))
    return total


def matrix_identity(matrix: Matrix) -> dict[str, object]:
    content = matrix.sum_rows(_hash_rows) % 2**64
    return {"shape": list(map(int, matrix.shape)), "dtype": matrix.dtype.name, "content": f"{content:016x}"}
