"""A x = b."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.jobs._base import Array, Matrix, gather_targets, is_hermitian, norm, require_targets
from usec_ray.jobs._stepwise import Iterate, Refining, Report

_FIRST_RESTART = 50
_KRYLOV_BYTES = 2**30


class _Indefinite(Exception):
    pass


def _diagonal(part: Any, _: None) -> Any:
    return part.x.diagonal(part.rows.start)


@dataclass(kw_only=True)
class Solve(Refining):
    """Solve A x = b for a square A, with b the matrix's targets, preconditioned by the diagonal.

    SciPy's cg runs if A is Hermitian with a diagonal of one sign. Otherwise, or once A turns out
    indefinite, its gmres runs, with a restart length that doubles while progress is slow.
    Stops when |b - A x| <= tol |b|. A step is one iteration.

    Args:
        tol: Default 1e-9, or 1e-5 if A and b are both in single precision.

    Result: `solution` (n,), `method`.
    """

    name = "solve"
    _square = True
    _double_tol = 1e-9

    def _check(self, shape: tuple[int, int], has_targets: bool) -> None:
        super()._check(shape, has_targets)
        require_targets(self.name, has_targets, "--rhs")

    def start(self, matrix: Matrix) -> Iterate:
        self._check(matrix.shape, matrix.has_targets)
        b, diagonal, n = gather_targets(matrix, self.name), matrix.map_rows(_diagonal), matrix.shape[0]
        self._b = b.astype(np.result_type(matrix.dtype, b.dtype))
        self._prepare(matrix, self._b.dtype)
        definite = (diagonal.real > 0).all() or (diagonal.real < 0).all()
        self._use_cg = bool(definite and is_hermitian(matrix))
        self._diagonal = np.where(diagonal == 0, np.abs(diagonal).max() or 1, diagonal)
        self._longest = min(n, max(_FIRST_RESTART, min(2000, _KRYLOV_BYTES // self._b.nbytes)))
        self._restart, self._switched = min(n, _FIRST_RESTART), False
        return Iterate(np.zeros_like(self._b), 1.0)

    def _measure(self, matrix: Matrix, x: Array) -> float:
        self._gap = self._b - matrix @ x
        return norm(self._gap) / (norm(self._b) or 1.0)

    def _escalate(self, progress: float) -> bool:
        if self._switched or self._use_cg:
            switched, self._switched = self._switched, False
            return switched
        if progress > 0.1 and self._restart < self._longest:
            self._restart = min(2 * self._restart, self._longest)
            return True
        return progress < 0.999

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        # Solve for a correction of unit size, which keeps SciPy's inner products in range.
        size, rtol = (
            norm(self._gap),
            max(0.5 * self._tol / current.residual, float(np.finfo(self._b.dtype).eps)),
        )
        method = self._cg if self._use_cg else self._gmres
        return np.asarray(current.x + size * method(matrix, current, size, rtol, report))

    def _cg(self, matrix: Matrix, current: Iterate, size: float, rtol: float, report: Report) -> Any:
        from scipy.sparse.linalg import LinearOperator, cg

        left, latest = 1.0, np.zeros_like(self._b)

        def product(p: Array) -> Any:
            image = matrix @ p
            if not np.vdot(p, image).real * np.sign(self._diagonal[0].real) > 0:
                raise _Indefinite
            return image

        def precondition(r: Array) -> Any:
            nonlocal left
            left = norm(r)
            return r / self._diagonal

        def on_iteration(correction: Array) -> None:
            latest[:] = correction
            report(Iterate(current.x + size * correction, current.residual * left))

        operator, inverse = (LinearOperator(matrix.shape, f, dtype=self._b.dtype) for f in (product, precondition))
        with suppress(_Indefinite):
            return cg(operator, self._gap / size, rtol=rtol, maxiter=2**30, M=inverse, callback=on_iteration)[0]
        self._use_cg, self._switched = False, True
        return latest if left < 1 else np.zeros_like(latest)

    def _gmres(self, matrix: Matrix, current: Iterate, size: float, rtol: float, report: Report) -> Any:
        from scipy.sparse.linalg import LinearOperator, gmres

        # Preconditioned on the right, so that what is minimised is the true residual.
        scaled, _ = gmres(
            LinearOperator(matrix.shape, lambda v: matrix @ (v / self._diagonal), dtype=self._b.dtype),
            self._gap / size,
            rtol=rtol,
            restart=self._restart,
            maxiter=1,
            callback=lambda left: report(Iterate(current.x, current.residual * float(left))),
            callback_type="pr_norm",
        )
        return scaled / self._diagonal

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        return {"solution": x, "method": "cg" if self._use_cg else "gmres"}
