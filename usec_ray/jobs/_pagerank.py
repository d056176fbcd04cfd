"""PageRank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from usec_ray.errors import InputError, require_number
from usec_ray.jobs._base import Array, BuiltIn, Matrix


@dataclass(frozen=True)
class Ranks:
    scores: Array
    residual: float = float("inf")


def _negative_weights(part: Any, _: None) -> int:
    return int(np.count_nonzero((part.x if isinstance(part.x, np.ndarray) else part.x.data) < 0))


@dataclass(kw_only=True)
class PageRank(BuiltIn):
    """PageRank of the graph in which entry (i, j) is the weight of the edge from i to j.

    Stops when a step changes the scores by at most tol in the 1-norm; their error is then at most
    tol damping / (1 - damping). A node with no way out jumps as the personalisation says.

    Args:
        tol: Default 1e-12. Scores are float64 whatever the matrix is.
        damping: The chance of following an edge, below 1.
        personalization: Weights of the random jump, shape (n,). Default: equal.

    Result: `scores` (n,), which sum to 1.
    """

    damping: float = 0.85
    personalization: ArrayLike | None = None

    name = "pagerank"
    _square = True
    _double_tol = 1e-12

    def __post_init__(self) -> None:
        super().__post_init__()
        if require_number("damping", self.damping, zero=True) >= 1:
            raise InputError(f"damping must be below 1, not {self.damping!r}.")

    def start(self, matrix: Matrix) -> Ranks:
        self._prepare(matrix, np.float64)
        n = matrix.shape[0]
        if matrix.dtype.kind == "c" or matrix.sum_rows(_negative_weights):
            raise InputError("PageRank needs real weights of at least 0, but some are negative or complex. Fix those.")
        jump = np.ones(n) if self.personalization is None else np.asarray(self.personalization)
        if jump.shape != (n,) or jump.dtype.kind not in "biuf" or (jump < 0).any() or not 0 < jump.sum() < np.inf:
            raise InputError(f"personalization must be {n} finite weights of at least 0, one per node, not all 0.")
        outgoing = matrix @ np.ones(n)
        self._jump = jump / jump.sum(dtype=float)
        self._per_weight = np.divide(1, outgoing, out=np.zeros(n), where=outgoing > 0)
        return Ranks(self._jump)

    def step(self, matrix: Matrix, state: Ranks) -> Ranks:
        followed = self.damping * (matrix.T @ (state.scores * self._per_weight))
        scores = followed + (1 - followed.sum()) * self._jump
        return Ranks(scores, float(np.abs(scores - state.scores).sum()))

    def done(self, state: Ranks) -> bool:
        return state.residual <= self._tol

    def result(self, matrix: Matrix, state: Ranks) -> dict[str, Any]:
        return {"scores": state.scores}
