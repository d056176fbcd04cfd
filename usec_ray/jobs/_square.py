"""What the jobs on a square matrix ask of it: whether it is Hermitian, and the whole of it if it is small."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from usec_ray.jobs import _costs
from usec_ray.jobs._base import double, norm, random_vectors
from usec_ray.kernels.views import Array, Rows, magnitudes

if TYPE_CHECKING:
    from scipy.sparse import coo_array, dia_array

    from usec_ray import Matrix, Part

Inverse = Callable[[Array], Array]


def _compare(part: Part, v: Array) -> tuple[Array, Array, int]:
    difference, size = np.zeros_like(v), np.zeros(len(v))
    for panel in part.panels():
        x = panel.x.astype(double(panel.x.dtype), copy=False)
        difference[panel.rows] += x @ v
        difference -= (x.T @ v[panel.rows].conj()).conj()
        size[panel.rows] = abs(x) @ np.abs(v)
    return difference, size, part.x.size


@dataclass(frozen=True)
class Structure:
    hermitian: bool
    """To the rounding of the data, in each row on its own scale: one huge entry hides nothing."""
    asymmetry: float
    """About the norm of A - A^H."""
    stored: int

    @classmethod
    def of(cls, matrix: Matrix) -> Structure:
        v = random_vectors(matrix.shape[0], 1, double(matrix.dtype), 1)[:, 0]
        difference, size, stored = matrix.sum_rows(_compare, v / np.abs(v) * (1 + np.abs(v)))
        hermitian = bool((np.abs(difference) <= 64 * float(np.finfo(matrix.dtype).eps) * size).all())
        return cls(hermitian, float(np.abs(difference).max()) + 4 * norm(difference) / len(v) ** 0.5, stored)


def _rows(part: Part, _: None) -> Rows:
    return part.x


def gather(matrix: Matrix) -> Rows:
    whole: Rows = matrix.map_rows(_rows)
    return whole.astype(double(matrix.dtype), copy=False)


def can_gather(matrix: Matrix, stored: int) -> bool:
    return _costs.fits_driver(stored, 1)


def factorise(square: Rows | coo_array | dia_array) -> Inverse | None:
    """By LU, or None if the factors might not fit. Raises LinAlgError if the matrix is singular."""
    from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    if isinstance(square, np.ndarray):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            factors = lu_factor(square, check_finite=False)
        if not factors[0].diagonal().all():
            raise np.linalg.LinAlgError("singular")
        return lambda b: np.asarray(lu_solve(factors, b, check_finite=False))
    if not _costs.fits_driver(*square.shape) and not _costs.fits_driver(_envelope(square.tocsr()) // 2, 1):
        return None
    try:
        lu = splu(square.tocsc())
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    real = square.dtype.kind != "c"
    return lambda b: lu.solve(b.real) + 1j * lu.solve(b.imag) if real and b.dtype.kind == "c" else lu.solve(b)


def _envelope(square: Rows) -> int:
    """The entries between each row's first and the diagonal, in a good order: an estimate of the fill-in."""
    from scipy.sparse import eye_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = (magnitudes(square) + magnitudes(square).T + eye_array(square.shape[0])).tocsr()
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return int((position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])).sum())
