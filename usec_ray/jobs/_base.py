"""What the built-in jobs share. Workers import this package, so SciPy is imported where it is used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from usec_ray.errors import InputError, require_count, require_number

Array = NDArray[Any]
Matrix = Any


@dataclass(kw_only=True)
class BuiltIn:
    tol: float | None = None
    max_steps: int = 10_000

    name: ClassVar[str]
    _square: ClassVar[bool] = False
    _double_tol: ClassVar[float] = 1e-10

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_number("tol", self.tol, zero=True)
        require_count("max_steps", self.max_steps)

    def _check(self, shape: tuple[int, int], has_targets: bool) -> None:
        """What can be said without the data, and so without Ray."""
        if self._square and shape[0] != shape[1]:
            raise InputError(
                f"{self.name} needs a square matrix, but this one is {shape[0]} x {shape[1]}. "
                "For a rectangular one, use svd or lstsq."
            )

    def _prepare(self, matrix: Matrix, dtype: Any) -> None:
        self._check(matrix.shape, matrix.has_targets)
        default = self._double_tol if np.finfo(dtype).bits == 64 else 1e-5
        self._tol = default if self.tol is None else self.tol


def norm(x: Array) -> float:
    """BLAS scales as it sums, so values near the ends of the range do not overflow or vanish."""
    from scipy.linalg import norm as scaled_norm

    return float(scaled_norm(x.ravel(), check_finite=False))


def random_vector(length: int, dtype: Any, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    vector = rng.standard_normal(length)
    vector = vector + 1j * rng.standard_normal(length) if np.dtype(dtype).kind == "c" else vector
    return np.asarray(vector / norm(vector), dtype)


def phases(vectors: Array) -> Array:
    """Divide by these, and each vector's largest entry is positive: results then compare across runs."""
    sizes = np.abs(vectors)
    # The first that is nearly largest, so that rounding cannot choose between equals.
    rows = np.argmax(sizes >= 0.999 * sizes.max(axis=0), axis=0)
    leading = np.take_along_axis(vectors, np.expand_dims(rows, 0), axis=0)[0]
    return np.where(leading == 0, 1, leading / np.maximum(np.abs(leading), np.finfo(vectors.dtype).tiny))


def is_hermitian(matrix: Matrix) -> bool:
    """Compare A v with A^H v for one random v: two steps."""
    v = random_vector(matrix.shape[0], np.result_type(matrix.dtype, np.float64), 1)
    forward = matrix @ v
    return norm(forward - matrix.H @ v) <= 64 * float(np.finfo(matrix.dtype).eps) * norm(forward)


def gather_targets(matrix: Matrix, job: str) -> Array:
    targets: Array = matrix.map_rows(_targets)
    if targets.size != len(targets):
        raise InputError(f"{job} takes one value per row, not shape {targets.shape}. Run it once per column.")
    return targets.ravel()


def _targets(part: Any, _: None) -> Any:
    return part.y


def require_targets(job: str, has_targets: bool, flags: str) -> None:
    if not has_targets:
        raise InputError(f"{job} needs a value for each row. Give {flags} (in Python, targets= or target=).")
