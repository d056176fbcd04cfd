"""X w, X^T u and X^H (X w) on a part. Results have NumPy's type, and X is never copied whole."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from usec_ray.kernels.views import Array, Part, Rows, transposed_view

if TYPE_CHECKING:
    from scipy.sparse import csc_array


def _times(x: Rows | csc_array, w: Array) -> Array:
    if w.dtype.kind == "c" and x.dtype.kind != "c":
        # Real and imaginary parts as columns, so that X need not be made complex.
        columns = np.ascontiguousarray(w).reshape(len(w), -1).view(w.real.dtype)
        return np.ascontiguousarray(x @ columns).view(w.dtype).reshape(x.shape[0], *w.shape[1:])
    return x @ w


def _widens(part: Part, w: Array) -> bool:
    """NumPy and SciPy would convert all of X to the wider type first."""
    return bool(w.real.dtype.itemsize > np.finfo(part.x.dtype).dtype.itemsize)


def product(part: Part, w: Array) -> Array:
    if _widens(part, w):
        return np.concatenate([_times(panel.x, w) for panel in part.panels()])
    return _times(part.x, w)


def _added(terms: Iterator[Array]) -> Array:
    return reduce(operator.iadd, terms)


def transposed_product(part: Part, u: Array) -> Array:
    """`u` has one entry per row of the part."""
    first, panels = part.rows.start, part.panels() if _widens(part, u) else [part]
    return _added(_times(transposed_view(p.x), u[p.rows.start - first : p.rows.stop - first]) for p in panels)


def gram_product(part: Part, w: Array) -> Array:
    """Each panel is still in the cache for its second use, so memory is read once."""
    return _added(_times(transposed_view(panel.x), _times(panel.x, w).conj()) for panel in part.panels()).conj()
