"""The top k eigenpairs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.errors import InputError, require_count
from usec_ray.jobs._arpack import Problem, random_basis, top_eigenvectors
from usec_ray.jobs._base import Array, Matrix, is_hermitian, norm, phases
from usec_ray.jobs._stepwise import Iterate, Refining, Report


@dataclass(kw_only=True)
class TopK(Refining):
    k: int = 6
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("k", self.k)
        require_count("seed", self.seed, 0)

    def _check(self, shape: tuple[int, int], has_targets: bool) -> None:
        super()._check(shape, has_targets)
        if self.k > min(shape):
            raise InputError(f"k is {self.k}, but a {shape[0]} x {shape[1]} matrix has only {min(shape)}. Lower k.")

    def _first_iterate(self, matrix: Matrix) -> Iterate:
        self._prepare(matrix, matrix.dtype)
        return Iterate(random_basis(matrix.shape[1], self.k, matrix.dtype, self.seed), float("inf"))


@dataclass(kw_only=True)
class Eigs(TopK):
    """The k eigenvalues of largest magnitude of a square matrix, by SciPy's eigsh or eigs.

    Whether the matrix is Hermitian is tested first. Stops when |A v - lambda v| <= tol |lambda_1| for
    each unit eigenvector v. A step is one product.

    Args:
        tol: Default 1e-10, or 1e-5 in single precision.
        seed: Of the starting vector.

    Result: `eigenvalues` (k,) by falling magnitude, `eigenvectors` (n, k), `hermitian`.
    """

    name = "eigs"
    _square = True

    def start(self, matrix: Matrix) -> Iterate:
        first = self._first_iterate(matrix)
        self._problem = Problem(matrix.dot, is_hermitian(matrix), self.k)
        return first

    def _measure(self, matrix: Matrix, x: Array) -> float:
        if self._problem.hermitian:
            # For complex data SciPy's eigsh is its eigs, whose vectors need not be orthogonal.
            x = np.linalg.qr(x)[0]
        x = x / np.linalg.norm(x, axis=0)
        images = matrix @ x
        values = np.einsum("ij,ij->j", x.conj(), images)
        self._pairs = values.real if self._problem.hermitian else values, x
        return max(map(norm, (images - x * values).T)) / (float(np.abs(values).max()) or 1.0)

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        return top_eigenvectors(
            self._problem,
            current.x,
            matrix.dtype,
            self._tol,
            self.seed,
            lambda x, gap: report(Iterate(x, gap)),
        )

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        values, vectors = self._pairs
        vectors = vectors / phases(vectors)
        if matrix.dtype.kind != "c" and not values.imag.any():
            values, vectors = values.real, vectors.real
        order = self._problem.leading(values, self.k)
        return {
            "eigenvalues": values[order],
            "eigenvectors": vectors[:, order],
            "hermitian": self._problem.hermitian,
        }
