"""Binary logistic regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.jobs._base import Array, Matrix, gather_targets, norm
from usec_ray.jobs._columns import Whitening
from usec_ray.jobs._lstsq import Regression
from usec_ray.jobs._stepwise import Iterate, Report


def _loss_change(part: Any, arg: tuple[Array, Array, Any]) -> tuple[float, Any, float, int]:
    """From an anchor to a nearby point: the change in loss, and at the point, gradients and rows it gets wrong.

    Near the optimum the change is far below the rounding of the loss itself, and a line search that
    compared whole losses would stall at half the digits.
    """
    weights, offsets, positive = arg
    change, offset_gradient, wrong = 0.0, 0.0, 0
    gradient: Any = 0
    for panel in part.panels():
        signs = np.where(panel.y.ravel() == positive, 1.0, -1.0)
        anchor, move = signs * (panel.x @ weights + offsets).T
        loss = np.logaddexp(0, -anchor - move)
        exact = np.log1p(np.exp(-np.logaddexp(0, anchor)) * np.expm1(-np.clip(move, -1, 1)))
        change += np.where(np.abs(move) < 1, exact, loss - np.logaddexp(0, -anchor)).sum()
        slopes = signs * np.expm1(-loss)
        gradient += panel.x.T @ slopes
        offset_gradient, wrong = offset_gradient + slopes.sum(), wrong + int(np.count_nonzero(anchor + move <= 0))
    return change, gradient, offset_gradient, wrong


@dataclass(kw_only=True)
class Logistic(Regression):
    """Minimise sum_i log(1 + exp(-y_i (x_i w + b))) + l2 |w|^2 / 2, by SciPy's L-BFGS-B.

    The targets take two values; the larger, or the later in the alphabet, is y = +1. l2 is 1 / C of
    scikit-learn. Stops when |P^T g| <= tol sqrt(m), for the gradient g, the preconditioner P of
    `LeastSquares`, and m rows. A step is one iteration, usually of one fused pass.

    Args:
        tol: Default 1e-10.
        intercept: Fit b, which is not penalised. Otherwise b = 0.

    Result: `coefficients` (n,), `intercept`, `accuracy` on the training rows.
    """

    name = "logistic"

    def start(self, matrix: Matrix) -> Iterate:
        self._prepare(matrix, np.float64)
        labels = np.unique(gather_targets(matrix, self.name))
        if matrix.dtype.kind == "c" or labels.dtype.kind == "c":
            raise InputError("logistic needs real data, but this is complex. Use its real and imaginary parts.")
        if len(labels) != 2:
            raise InputError(
                f"logistic needs exactly two classes, but the targets have {len(labels)} distinct values. "
                "Check the target column, or use lstsq for a numeric one."
            )
        self._positive, self._root_rows = labels[1], matrix.shape[0] ** 0.5
        # The loss curves by at most a quarter, which makes the penalty weigh four times as much.
        self._whitening = Whitening.of(matrix, self.intercept, 4 * self.l2)
        return Iterate(np.zeros(matrix.shape[1] + 1), 1.0)

    def _move(self, u: Array) -> Array:
        """From the solver's variables to the weights, with the intercept last."""
        w = self._whitening.forward(u[:-1])
        return np.append(w, self.intercept * u[-1] / self._root_rows - self._whitening.mean @ w)

    def _evaluate(self, matrix: Matrix, anchor: Array, u: Array) -> tuple[float, Array]:
        move = self._move(u)
        both = np.stack([anchor, move], axis=1)
        change, gradient, offset, self._wrong = matrix.sum_rows(_loss_change, (both[:-1], both[-1], self._positive))
        change += self.l2 * (anchor[:-1] + move[:-1] / 2) @ move[:-1]
        gradient = gradient - offset * self._whitening.mean + self.l2 * (anchor + move)[:-1]
        gradient = np.append(self._whitening.adjoint(gradient), self.intercept * offset / self._root_rows)
        self._residual: float = norm(gradient) / self._root_rows
        return float(change), gradient

    def _measure(self, matrix: Matrix, x: Array) -> float:
        self._evaluate(matrix, x, np.zeros(self._whitening.size + 1))
        return self._residual

    def _improve(self, matrix: Matrix, current: Iterate, report: Report) -> Array:
        from scipy.optimize import minimize

        def on_iteration(u: Array) -> None:
            report(Iterate(current.x + self._move(u), self._residual))
            if self._residual <= self._tol / 2 or self._separates():
                raise StopIteration

        found = minimize(
            lambda u: self._evaluate(matrix, current.x, u),
            np.zeros(self._whitening.size + 1),
            jac=True,
            method="L-BFGS-B",
            callback=on_iteration,
            options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 2**30, "maxfun": 2**30, "maxls": 40},
        )
        return np.asarray(current.x + self._move(found.x))

    def _separates(self) -> bool:
        return not self.l2 and not self._wrong

    def done(self, state: Iterate) -> bool:
        return super().done(state) or (state.checked and hasattr(self, "_wrong") and self._separates())

    def _fields(self, matrix: Matrix, x: Array) -> dict[str, Any]:
        fields = {
            "coefficients": x[:-1],
            "intercept": float(x[-1]),
            "accuracy": 1 - self._wrong / matrix.shape[0],
        }
        if self._separates():
            reason = "The classes are separable, so without a penalty the weights grow for ever. Give l2 above 0."
            fields |= {"converged": False, "reason": reason}
        return fields
