"""The top k singular triplets, and principal components."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.jobs._arpack import Problem, top_eigenvectors
from usec_ray.jobs._base import Array, Matrix, norm, phases
from usec_ray.jobs._columns import centred_gram, column_means
from usec_ray.jobs._eigs import TopK
from usec_ray.jobs._stepwise import Iterate, Report


@dataclass(kw_only=True)
class SVD(TopK):
    """The k largest singular values, by SciPy's eigsh on the fused product X^H (X v).

    Stops when |X^H u - sigma v| <= tol sigma_1 for each triplet, where X v = sigma u. If squaring has
    lost too much for that, it goes on with [[0, X], [X^H, 0]], at two steps a product.

    Args:
        tol: Default 1e-10, or 1e-5 in single precision.
        center: Subtract each column's mean, for PCA. Sparse data stays sparse.
        seed: Of the starting vector.

    Result: `singular_values` (k,), falling; `left_vectors` (m, k); `right_vectors` (n, k); with
    `center` also `mean` (n,) and `explained_variance` (k,).
    """

    center: bool = False

    name = "svd"

    def start(self, matrix: Matrix) -> Iterate:
        first = self._first_iterate(matrix)
        self._mean = (column_means(matrix) if self.center else np.zeros(matrix.shape[1])).astype(matrix.dtype)
        self._squared_rounds = 0
        return first

    def _forward(self, matrix: Matrix, v: Array) -> Any:
        return matrix @ v - self._mean @ v

    def _backward(self, matrix: Matrix, u: Array) -> Any:
        return matrix.H @ u - np.multiply.outer(self._mean.conj(), u.sum(axis=0))

    def _measure(self, matrix: Matrix, x: Array) -> float:
        basis = np.linalg.qr(x)[0]
        left, values, rotation = np.linalg.svd(self._forward(matrix, basis), full_matrices=False)
        right = basis @ rotation.conj().T
        # The left vector of a zero singular value is arbitrary here, and says nothing of convergence.
        self._triplets, nonzero = (left, values, right), values > 16 * np.finfo(values.dtype).eps * values[0]
        gaps = (self._backward(matrix, left) - right * values)[:, nonzero]
        return max(map(norm, gaps.T), default=0.0) / (float(values[0]) or 1.0)

    def _escalate(self, progress: float) -> bool:
        return self._squared_rounds == 1

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        (rows, columns), (left, values, right) = matrix.shape, self._triplets
        self._squared_rounds += 1

        def gram(v: Array) -> Any:
            # Scaled first, so that the square of a huge or tiny matrix stays in range.
            v = v / float(values[0])
            return centred_gram(matrix, self._mean, v)[0] if self.center else matrix.gram(v)

        def augmented(z: Array) -> Array:
            return np.concatenate([self._forward(matrix, z[rows:]), self._backward(matrix, z[:rows])])

        if self._squared_rounds == 1:
            problem, guess = Problem(gram, True, self.k, positive=True), current.x
        else:
            problem, guess = Problem(augmented, True, self.k, positive=True), np.vstack([left, right])
        vectors = top_eigenvectors(
            problem,
            guess,
            matrix.dtype,
            self._tol,
            self.seed,
            lambda x, gap: report(Iterate(x[-columns:], gap)),
        )
        return vectors[-columns:]

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        left, values, right = self._triplets
        turn = phases(right)
        fields = {"singular_values": values, "left_vectors": left / turn, "right_vectors": right / turn}
        if self.center:
            fields |= {"mean": self._mean, "explained_variance": values**2 / max(1, matrix.shape[0] - 1)}
        return fields
