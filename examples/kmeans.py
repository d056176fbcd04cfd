"""k-means as a job of your own: from a file of points to a table of centres.

    python examples/kmeans.py [points.npy [K]]

With no file it generates 30,000 points around three centres.
On a cluster: usec aws submit run examples/kmeans.py:KMeans s3://BUCKET/points.npy --k 3
"""

import sys
from dataclasses import dataclass

import numpy as np


def pick_rows(part, rows):
    return (rows[:, None] == np.arange(part.rows.start, part.rows.stop)) @ part.x


def assign(part, centres):
    """The sum and the count of the points nearest to each centre."""
    nearest = np.argmin((centres**2).sum(axis=1) - 2 * part.x @ centres.T, axis=1)
    members = (nearest == np.arange(len(centres))[:, None]).astype(float)
    return members @ part.x, members.sum(axis=1)


@dataclass
class KMeans:
    """Lloyd's algorithm, from k random rows, until no centre moves by more than tol."""

    k: int = 3
    tol: float = 1e-9
    seed: int = 0

    def start(self, matrix):
        rows = np.random.default_rng(self.seed).choice(matrix.shape[0], self.k, replace=False)
        return {"centres": matrix.sum_rows(pick_rows, rows), "residual": np.inf}

    def step(self, matrix, state):
        sums, counts = matrix.sum_rows(assign, state["centres"])
        centres = np.where(counts[:, None], sums / np.maximum(counts, 1)[:, None], state["centres"])
        return {"centres": centres, "residual": np.abs(centres - state["centres"]).max()}

    def done(self, state):
        return state["residual"] <= self.tol


if __name__ == "__main__":
    from usec_ray import ElasticMatrix

    points = np.random.default_rng(0).normal(size=(30_000, 2)) + np.tile([[0, 0], [9, 0], [0, 9]], (10_000, 1))
    with ElasticMatrix(sys.argv[1] if sys.argv[1:] else points) as matrix:
        centres = matrix.run(KMeans(k=int(sys.argv[2]) if sys.argv[2:] else 3)).centres
    print(sorted(centres.round(3 if sys.argv[1:] else 0).tolist()))
