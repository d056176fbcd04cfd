"""The eigenpairs of largest magnitude of an operator, by ARPACK, reporting as it goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from usec_ray.jobs._base import Array, norm, random_vector

_REFRESH_EVERY = 16


@dataclass(frozen=True)
class Problem:
    apply: Callable[[Array], Array]
    hermitian: bool
    k: int
    positive: bool = False
    """Order by value instead of magnitude. For a Hermitian operator."""

    def leading(self, values: Array, count: int) -> Array:
        return np.lexsort((-values.imag, -(values.real if self.positive else np.abs(values))))[:count]

    def solve_small(self, square: Array, count: int) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(square) if self.hermitian else np.linalg.eig(square)
        order = self.leading(values, count)
        return values[order], vectors[:, order]


class _Estimate:
    """ARPACK shows nothing until it ends. This follows its products, and keeps the best Ritz vectors."""

    def __init__(self, problem: Problem, vectors: Array) -> None:
        self._problem, self.vectors, self.residual = problem, vectors, float("inf")
        self._basis: list[Array] = []
        self._images: list[Array] = []
        self._count = 0

    def add(self, v: Array, image: Array) -> None:
        length = norm(v) or 1.0
        self._basis.append(v[None] / length)
        self._images.append(image[None] / length)
        self._count += 1
        if self._count % _REFRESH_EVERY == 0 or self._count.bit_count() == 1:
            self._refresh()

    def _refresh(self) -> None:
        problem, basis, images = self._problem, np.concatenate(self._basis).T, np.concatenate(self._images).T
        weights, axes = np.linalg.eigh(basis.conj().T @ basis)
        sound = weights > np.finfo(weights.dtype).eps ** 0.4 * weights[-1]
        whiten = axes[:, sound] / np.sqrt(weights[sound])
        values, small = problem.solve_small(whiten.conj().T @ (basis.conj().T @ images) @ whiten, 2 * problem.k + 4)
        if len(values) >= problem.k:
            best = whiten @ small[:, : problem.k]
            self.vectors = basis @ best
            gaps = np.linalg.norm((images @ best - self.vectors * values[: problem.k]) / (abs(values[0]) or 1), axis=0)
            self.residual = float(gaps.max())
        if basis.dtype.kind != "c" and small.dtype.kind == "c":
            small = np.linalg.svd(np.hstack([small.real, small.imag]), full_matrices=False)[0][:, : len(values) + 1]
        kept = (whiten @ small).T
        self._basis, self._images = [kept @ basis.T], [kept @ images.T]


def top_eigenvectors(
    problem: Problem,
    guess: Array,
    dtype: np.dtype[np.inexact],
    tol: float,
    seed: int,
    report: Callable[[Array, float], None],
) -> Array:
    """Shape (n, k). `guess` has that shape too, and `report` gets the estimate after every product."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

    n, k = len(guess), problem.k
    if k >= n - 1:
        return problem.solve_small(problem.apply(np.eye(n, dtype=dtype)), k)[1]
    # Some of every direction, so that a poor guess cannot hide an eigenvector.
    start = (guess if dtype.kind == "c" else guess.real + guess.imag).sum(axis=1)
    start = (start + 1e-4 * random_vector(n, dtype, seed)).astype(dtype)
    # ARPACK's stopping test is absolute for tiny eigenvalues, so work at a scale near 1.
    if not (scale := norm(problem.apply(start / norm(start)))):
        return guess
    estimate = _Estimate(problem, guess)

    def apply(v: Array) -> Array:
        image = problem.apply(v) / scale
        estimate.add(v, image)
        report(estimate.vectors, estimate.residual)
        return image

    solver = eigsh if problem.hermitian else eigs
    which = "LA" if problem.positive else "LM"
    try:
        values, vectors = solver(
            LinearOperator((n, n), apply, dtype=dtype),
            k,
            which=which,
            v0=start,
            ncv=min(n, max(2 * k + 2, 32)),
            tol=tol / 10,
            maxiter=2**30,
        )
    except ArpackError:
        return estimate.vectors
    return np.asarray(vectors[:, problem.leading(values, k)])


def random_basis(n: int, k: int, dtype: np.dtype[np.inexact], seed: int) -> Array:
    return np.asarray(np.linalg.qr(random_vector(n * k, dtype, seed).reshape(n, k))[0])
