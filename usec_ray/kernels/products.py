"""X w, X^T u and X^H (X w) on a part. Results have NumPy's type, and X is never copied whole."""

from __future__ import annotations

from typing import Any

import numpy as np

from usec_ray.kernels.views import Array, Part, Rows, transposed_view


def _times(x: Rows, w: Array) -> Any:
    if w.dtype.kind == "c" and x.dtype.kind != "c":
        # Real and imaginary parts as columns, so that X need not be made complex.
        columns = np.ascontiguousarray(w).reshape(len(w), -1).view(w.real.dtype)
        return np.ascontiguousarray(x @ columns).view(w.dtype).reshape(x.shape[0], *w.shape[1:])
    return x @ w


def _widens(part: Part, w: Array) -> bool:
    """NumPy and SciPy would convert all of X to the wider type first."""
    return bool(w.real.dtype.itemsize > np.finfo(part.x.dtype).dtype.itemsize)


def product(part: Part, w: Array) -> Any:
    if _widens(part, w):
        return np.concatenate([_times(panel.x, w) for panel in part.panels()])
    return _times(part.x, w)


def transposed_product(part: Part, u: Array) -> Any:
    """`u` has one entry per row of the part."""
    first, total = part.rows.start, 0
    for panel in part.panels() if _widens(part, u) else [part]:
        total += _times(transposed_view(panel.x), u[panel.rows.start - first : panel.rows.stop - first])
    return total


def gram_product(part: Part, w: Array) -> Any:
    """Each panel is still in the cache for its second use, so memory is read once."""
    total: Any = 0
    for panel in part.panels():
        total += _times(transposed_view(panel.x), _times(panel.x, w).conj())
    return total.conj()
