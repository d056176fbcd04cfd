"""The rows that a function is handed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from usec_ray.errors import InputError
from usec_ray.kernels.narrowing import widened
from usec_ray.kernels.products import sweep
from usec_ray.kernels.threads import in_threads
from usec_ray.kernels.views import Array, Compact, Rows, Stored, panel_cuts, read_only, stored_view

T = TypeVar("T")


@dataclass(frozen=True, init=False)
class Part:
    """A range of rows, as `map_rows` and `sum_rows` hand it to a function.

    Attributes:
        x: The rows, read-only and in the matrix's type: an array, or a SciPy CSR array.
        y: Their targets, read-only, or None.
        rows: Their slice of the whole matrix.
    """

    x: Rows
    y: Array | None
    rows: slice

    def __init__(self, x: Stored, y: Array | None, rows: slice) -> None:
        vars(self).update({"_stored": x, "y": y, "rows": rows}, **{} if isinstance(x, Compact) else {"x": x})

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Narrow rows are widened when they are first asked for."""
            if name != "x":
                raise AttributeError(f"A Part has no attribute {name!r}")
            return vars(self).setdefault("x", widened(stored(self)))

    @property
    def shape(self) -> tuple[int, int]:
        """That of `x`, without widening it."""
        rows, columns = stored(self).shape
        return rows, columns

    def panels(self) -> Iterator[Part]:
        """The same rows in pieces that fit the cache, for a function that reads them twice."""
        x, ranges = stored(self), panel_cuts(stored(self))
        if len(ranges) == 1:
            yield self
        elif isinstance(x, np.ndarray):
            # Each panel empties the cache, so every call between two of them is slow. Plain slices make the fewest.
            x, y, first = read_only(x), None if self.y is None else read_only(self.y), self.rows.start
            for start, stop in ranges:
                yield Part(x[start:stop], None if y is None else y[start:stop], slice(first + start, first + stop))
        else:
            yield from (rows_of(self, start, stop) for start, stop in ranges)

    def gram(self, w: ArrayLike, minus: ArrayLike = 0) -> Array:
        """x^H (x w - minus), in one reading of the rows as they are stored. With `minus=part.y` it is a gradient."""
        x, w, minus = stored(self), np.asarray(w), np.asarray(minus)
        shape = (x.shape[0], *w.shape[1:])
        if w.ndim not in (1, 2) or len(w) != x.shape[1] or minus.shape not in ((), shape):
            raise InputError(
                f"For rows of shape {x.shape}, gram needs w of shape ({x.shape[1]},) or ({x.shape[1]}, k), and minus "
                f"like x @ w. They have the shapes {w.shape} and {minus.shape}."
            )
        u = np.zeros(shape, np.result_type(x.dtype, w.dtype, minus.dtype if minus.ndim else minus.item()))
        u -= minus
        return sweep(x, w, u)


def stored(part: Part) -> Stored:
    rows: Stored = vars(part)["_stored"]
    return rows


def was_widened(part: Part) -> bool:
    return "x" in vars(part)


def rows_of(part: Part, start: int, stop: int) -> Part:
    """Rows counted from the first of this part."""
    y = None if part.y is None else read_only(part.y[start:stop])
    return Part(stored_view(stored(part), start, stop), y, slice(part.rows.start + start, part.rows.start + stop))


def on_all_cores(function: Callable[[Part], T], part: Part) -> list[T]:
    """Its results on pieces of the part, in row order."""
    return in_threads(lambda start, stop: function(rows_of(part, start, stop)), stored(part))
