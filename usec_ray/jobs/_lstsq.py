"""Least squares and ridge regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.errors import require_number
from usec_ray.jobs._base import Array, Matrix, gather_targets, norm, require_targets
from usec_ray.jobs._columns import Whitening, centred_gram
from usec_ray.jobs._stepwise import Iterate, Refining, Report

# Beyond this, conjugate gradients on normal equations gain less than a fresh residual does.
_MOST_PER_ROUND = 1e-12


@dataclass(kw_only=True)
class Regression(Refining):
    intercept: bool = False
    l2: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.l2 = require_number("l2", self.l2, zero=True)

    def _check(self, shape: tuple[int, int], has_targets: bool) -> None:
        require_targets(self.name, has_targets, "--target or --rhs")


@dataclass(kw_only=True)
class LeastSquares(Regression):
    """Minimise |X w + b - y|^2 + l2 |w|^2, with y the matrix's targets, in double precision.

    SciPy's cg runs on the preconditioned normal equations, one fused step an iteration, and is
    refined from the true residual. Stops when |P^H g| <= tol |y|, where g is half the gradient, P the
    preconditioner, and y is centred if there is an intercept. For up to 512 columns this is about
    the relative error of the fitted values, and of several exact minima the shortest w is returned.

    Args:
        tol: Default 1e-10, or ten roundings times the estimated condition number if that is more.
        intercept: Fit b, which is not penalised. Otherwise b = 0.

    Result: `coefficients` (n,), `intercept`, `rmse`.
    """

    name = "lstsq"

    def start(self, matrix: Matrix) -> Iterate:
        self._prepare(matrix, np.float64)
        y = gather_targets(matrix, self.name)
        y = y.astype(np.result_type(y.dtype, np.float64))
        self._target_mean = y.mean() if self.intercept else 0.0
        # A constant y leaves only rounding after centring, which is no scale to measure against.
        self._scale = max(norm(y - self._target_mean), 1e-5 * norm(y)) or 1.0
        self._whitening = Whitening.of(matrix, self.intercept, self.l2)
        if self.tol is None:
            self._tol = max(self._tol, 10 * float(np.finfo(float).eps) * self._whitening.condition)
        return Iterate(np.zeros(matrix.shape[1], np.result_type(matrix.dtype, y.dtype)), 1.0)

    def _measure(self, matrix: Matrix, x: Array) -> float:
        gradient, self._squares = centred_gram(matrix, self._whitening.mean, x, self._target_mean)
        self._descent = -self._whitening.adjoint(gradient + self.l2 * x)
        return norm(self._descent) / self._scale

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        whitening, size, left = self._whitening, norm(self._descent), 1.0

        def normal(u: Array) -> Any:
            w = whitening.forward(u)
            return whitening.adjoint(centred_gram(matrix, whitening.mean, w)[0] + self.l2 * w)

        def watch(r: Array) -> Array:
            nonlocal left
            left = norm(r)
            return r.copy()

        def moved(u: Array) -> Array:
            return np.asarray(current.x + size * whitening.forward(u))

        shape = (whitening.size, whitening.size)
        correction, _ = cg(
            LinearOperator(shape, normal, dtype=current.x.dtype),
            self._descent / size,
            rtol=max(0.01 * self._tol / current.residual, _MOST_PER_ROUND),
            M=LinearOperator(shape, watch, dtype=current.x.dtype),
            callback=lambda u: report(Iterate(moved(u), current.residual * left)),
        )
        return moved(correction)

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        intercept = (self._target_mean - self._whitening.mean @ x).item() if self.intercept else 0.0
        return {"coefficients": x, "intercept": intercept, "rmse": (self._squares / matrix.shape[0]) ** 0.5}
