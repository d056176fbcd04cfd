"""The checks and conversions that the values of every source go through."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array, Part, Rows, size_in_bytes


def working_dtype(dtype: Any, name: str) -> np.dtype:
    found = np.dtype(dtype)
    if found.kind in "biu":
        return np.dtype(np.float64)
    if found.char not in "efdFD":
        raise InputError(f"{name} holds values of type {found}. Convert it to float32, float64 or complex.")
    return np.dtype("f" if found.char == "e" else found.char)


def matrix_shape(shape: Sequence[int], name: str, vector: bool = False) -> tuple[int, int]:
    shape = (*shape, 1) if vector and len(shape) == 1 else tuple(shape)
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"{name} has shape {shape}. A matrix has two dimensions, of at least 1 each.")
    return int(shape[0]), int(shape[1])


def computable(x: Any, dtype: np.dtype) -> Rows:
    """A C-ordered array or a canonical CSR array, copied only where needed and never changed."""
    if not hasattr(x, "tocsr"):
        return np.ascontiguousarray(x, dtype)
    from scipy.sparse import csr_array

    if type(x) is not csr_array or x.dtype != dtype:
        x = csr_array(x.astype(dtype, copy=False))
    if not x.has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    if x.indices.itemsize > 4 and max(*x.shape, x.nnz) < 2**31:
        x = csr_array((x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)), shape=x.shape)
    assert isinstance(x, csr_array)
    return x


def require_finite(x: Rows, name: str, first_row: int = 0, nan_means: str = "NaN") -> None:
    if not size_in_bytes(x):
        return
    for panel in Part(x, None, slice(first_row, first_row + x.shape[0])).panels():
        values = panel.x if isinstance(panel.x, np.ndarray) else panel.x.data
        if np.isfinite(values).all():
            continue
        at = int(np.argmin(np.isfinite(values)))
        if isinstance(panel.x, np.ndarray):
            row, column = divmod(at, x.shape[1])
        else:
            row, column = panel.x.indptr.searchsorted(at, side="right") - 1, panel.x.indices[at]
        found = nan_means if np.isnan(values.flat[at]) else "infinity"
        raise InputError(
            f"{name} has {found} at row {panel.rows.start + row}, column {column} (counting from 0). "
            "Every value must be finite: replace or remove it."
        )


def checked_sparse(matrix: Any) -> Any:
    """SciPy trusts indices, and would read past its arrays for bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def text_array(texts: Sequence[str]) -> Array:
    """NumPy pads every text to the longest, so where that would waste much, they stay Python objects."""
    padded = len(texts) * max(map(len, texts), default=0)
    return np.array(texts, str if padded <= 2**20 + 8 * sum(map(len, texts)) else object)
