"""Centring and scaling of columns, done on the fly: the stored data stays as it is, and stays sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from usec_ray.jobs._base import Array, Matrix

_WIDEST_SKETCH = 512
_SKETCH_DENSITY = 4
_RANK_TOLERANCE = 1e-11


def _double(x: Any) -> Any:
    return x.astype(np.result_type(x.dtype, np.float64), copy=False)


def _column_sums(part: Any, _: None) -> Any:
    return sum(np.asarray(_double(panel.x).sum(axis=0)).ravel() for panel in part.panels())


def column_means(matrix: Matrix) -> Array:
    return np.asarray(matrix.sum_rows(_column_sums) / matrix.shape[0])


def _squares(part: Any, mean: Array) -> Any:
    total = np.zeros(len(mean))
    for panel in part.panels():
        x = panel.x
        if isinstance(x, np.ndarray):
            total += (np.abs(x - mean) ** 2).sum(axis=0)
        else:
            absent = x.shape[0] - np.bincount(x.indices, minlength=len(mean))
            total += np.bincount(x.indices, np.abs(x.data - mean[x.indices]) ** 2, len(mean))
            total += absent * np.abs(mean) ** 2
    return total


def _back_project(part: Any, arg: tuple[Array, Any, bool]) -> tuple[Any, Any, float]:
    v, shift, subtract_targets = arg
    back: Any = 0
    total, squares = 0, 0.0
    for panel in part.panels():
        z = panel.x @ v + shift
        if subtract_targets:
            z = z - panel.y.ravel()
        back += panel.x.T @ z.conj()
        total, squares = total + z.sum(axis=0), squares + np.vdot(z, z).real
    return back.conj(), total, squares


def centred_gram(matrix: Matrix, mean: Array, v: Array, target_mean: Any = None) -> tuple[Array, float]:
    """C^H z and |z|^2 in one fused step, where C = X - mean and z = C v, less the centred targets if asked."""
    shift = (0 if target_mean is None else target_mean) - mean @ v
    back, total, squares = matrix.sum_rows(_back_project, (v, shift, target_mean is not None))
    return back - np.multiply.outer(mean.conj(), total), float(squares)


def _sketch(part: Any, height: int) -> tuple[Any, Any]:
    """S X and S 1, for a sparse random S that depends on the row numbers alone."""
    from scipy.sparse import csc_array

    count = part.x.shape[0] * _SKETCH_DENSITY
    first = part.rows.start * _SKETCH_DENSITY
    draws = np.random.PCG64(0).advance(first).random_raw(count)
    signs = np.where(draws >> np.uint64(63), 1.0, -1.0) / np.sqrt(_SKETCH_DENSITY)
    band = height // _SKETCH_DENSITY
    rows = (draws % np.uint64(band)).astype(int) + np.arange(count) % _SKETCH_DENSITY * band
    sketch = csc_array((signs, rows, np.arange(0, count + 1, _SKETCH_DENSITY)), shape=(height, part.x.shape[0]))
    if np.finfo(part.x.dtype).bits == 64:
        return sketch @ part.x, sketch.sum(axis=1)
    # Single precision is widened for the product, so take it a piece at a time.
    step = 4 * height
    pieces = (sketch[:, a : a + step] @ part.x[a : a + step] for a in range(0, part.x.shape[0], step))
    return reduce(add, pieces), sketch.sum(axis=1)


@dataclass(frozen=True)
class Whitening:
    """A change of variables w = P u that makes the ridge problem in u well conditioned.

    For up to 512 columns P comes from the SVD of a sketch, which also undoes near-collinearity and
    leaves out the null space. For more, it scales each column to unit length.
    """

    mean: Array
    factor: Array
    """P, or its diagonal."""
    condition: float = 1.0

    @property
    def size(self) -> int:
        return int(self.factor.shape[-1])

    def forward(self, u: Array) -> Any:
        return self.factor @ u if self.factor.ndim == 2 else self.factor * u

    def adjoint(self, g: Array) -> Any:
        return self.factor.conj().T @ g if self.factor.ndim == 2 else self.factor * g

    @classmethod
    def of(cls, matrix: Matrix, centre: bool, l2: float) -> Whitening:
        rows, columns = matrix.shape
        mean = column_means(matrix) if centre else np.zeros(columns)
        squares = matrix.sum_rows(_squares, mean)
        # What is left of a constant column after centring is rounding, and must not be scaled up.
        varies = squares > 1e-26 * rows * np.abs(mean) ** 2
        scale = np.divide(1, np.sqrt(squares + l2), out=np.zeros(columns), where=varies)
        if columns > _WIDEST_SKETCH or not varies.any():
            # With many exact fits, unequal scales would pick another than the shortest.
            equal = rows <= columns and not l2 and varies.any()
            return cls(mean, varies * scale[varies].min() if equal else scale)
        sketch, ones = matrix.sum_rows(_sketch, 8 * columns + 64)
        stacked = np.vstack([sketch - np.outer(ones, mean), np.sqrt(l2) * np.eye(columns)]) * scale
        _, sizes, axes = np.linalg.svd(stacked[:, varies], full_matrices=False)
        offset = float(np.max(np.sqrt(rows) * np.abs(mean) * scale))
        rank = int(np.count_nonzero(sizes > max(_RANK_TOLERANCE, 1e-14 * offset) * sizes[0]))
        directions = np.zeros((columns, len(sizes)), axes.dtype)
        directions[varies] = axes.conj().T * scale[varies, None]
        factor, null = directions[:, :rank] / sizes[:rank], np.linalg.qr(directions[:, rank:])[0]
        return cls(mean, factor - null @ (null.conj().T @ factor), float(max(1, offset) * sizes[0] / sizes[rank - 1]))
