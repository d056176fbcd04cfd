"""Power iteration."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from usec_ray.errors import InputError, require_count
from usec_ray.jobs._base import Array, BuiltIn, Matrix, norm, phases, random_vector

_DIAGNOSE_EVERY = 10


@dataclass
class PowerState:
    vector: Array
    image: Array | None = None
    """A times `vector`."""
    eigenvalue: complex = 0.0
    residual: float = float("inf")
    count: int = 0
    errors: list[float] = field(default_factory=list)
    suspicion: str | None = None
    hopeless: bool = False


@dataclass(kw_only=True)
class PowerIteration(BuiltIn):
    """The eigenvalue of largest magnitude, and its eigenvector, of a square matrix.

    Stops when |A v - lambda v| <= tol |lambda|, for a unit v and lambda = v^H A v. It gives up early
    on a dominant complex or plus/minus pair, on which the method cannot converge.

    Args:
        tol: Default 1e-10, or 1e-5 in single precision.
        seed: Of the starting vector.
        reference: A known eigenvector, shape (n,). The normalised mean square error against it, up to
            sign, is then tracked at every step.

    Result: `eigenvalue`, `eigenvector` (n,), and with a reference `nmse` and `nmse_history` (steps,).
    """

    seed: int = 0
    reference: ArrayLike | None = None

    name = "power"
    _square = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("seed", self.seed, 0)

    def start(self, matrix: Matrix) -> PowerState:
        self._prepare(matrix, matrix.dtype)
        if self.reference is not None:
            reference = np.asarray(self.reference)
            if reference.shape != matrix.shape[:1] or not 0 < norm(reference) < np.inf:
                raise InputError(f"reference must be finite, not zero, and of shape {matrix.shape[:1]}.")
            self._reference = reference / norm(reference)
        return PowerState(random_vector(matrix.shape[0], matrix.dtype, self.seed))

    def step(self, matrix: Matrix, state: PowerState) -> PowerState:
        v = state.vector if state.image is None else state.image / norm(state.image)
        image = matrix @ v
        eigenvalue = np.vdot(v, image).item()
        if not np.isfinite(eigenvalue):
            reason = f"A product overflowed {matrix.dtype}. Scale the matrix down."
            return PowerState(v, image, eigenvalue, suspicion=reason, hopeless=True, errors=state.errors)
        gap = norm(image - eigenvalue * v)
        residual = gap / abs(eigenvalue) if eigenvalue else (float("inf") if gap else 0.0)
        new = PowerState(v, image, eigenvalue, residual, state.count + 1, state.errors, state.suspicion)
        if self.reference is not None:
            overlap = np.vdot(self._reference, v)
            new.errors.append(norm(v - self._reference * (overlap / abs(overlap) if overlap else 1)) ** 2)
        if new.count % _DIAGNOSE_EVERY == 0 and residual > self._tol:
            new.suspicion, new.hopeless = _diagnose(state, new)
        return new

    def done(self, state: PowerState) -> bool:
        return state.residual <= self._tol or state.hopeless

    def result(self, matrix: Matrix, state: PowerState) -> dict[str, Any]:
        limit = "" if state.hopeless else "The step limit was reached. "
        fields = {
            "converged": state.residual <= self._tol,
            "reason": state.suspicion and limit + state.suspicion,
            "eigenvalue": state.eigenvalue,
            "eigenvector": state.vector / phases(state.vector),
        }
        errors = {"nmse": state.errors[-1], "nmse_history": np.array(state.errors)} if state.errors else {}
        return fields | errors


def _diagnose(old: PowerState, new: PowerState) -> tuple[str, bool]:
    """The likely obstacle, and whether it is certain, from the eigenvalues on the last two iterates' plane."""
    assert old.image is not None and new.image is not None
    eps, scale = float(np.finfo(new.vector.dtype).eps), norm(new.image)
    if new.residual < 1e3 * eps:
        return f"The residual is near the rounding level of {new.vector.dtype}. Raise tol.", False
    plane, images = np.stack([old.vector, new.vector], 1), np.stack([old.image, new.image], 1) / scale
    projected = np.linalg.lstsq(plane, images, rcond=None)[0]
    first, second = sorted(np.linalg.eigvals(projected).astype(complex), key=abs, reverse=True)
    misfit, ratio = norm(images - plane @ projected), abs(second) / (abs(first) or 1.0)
    remedy = "Use eigs, which finds several eigenvalues at once."
    if ratio < 0.99 or abs(first - second) < 0.01 * abs(first) or misfit > 0.1:
        return f"Several eigenvalues are probably close to the largest in magnitude. {remedy}", False
    if abs(first + second) < 0.01 * abs(first) and abs(first.imag) < 0.01 * abs(first):
        pair = f"a plus/minus pair, about +/-{abs(first) * scale:.6g}"
    else:
        pair = f"a complex pair, about {first * scale:.6g} and {second * scale:.6g}"
    certain = misfit < eps**0.5 and ratio > 1 - 100 * eps**0.5 and new.residual > 1e-3
    return (
        f"The dominant eigenvalues are {pair}, of equal magnitude, so no one of them wins. {remedy}",
        certain,
    )
