"""Whole jobs on tall data that is already loaded."""

import time
from collections.abc import Callable
from statistics import median

import numpy as np

from bench import harness
from bench.harness import say, spread, start_ray
from usec_ray import ElasticMatrix, Result, jobs


def _in_turn(ours: Callable[[], Result], name: str, theirs: Callable[[], np.ndarray], field: str, rtol: float) -> None:
    times: tuple[list[float], list[float]] = [], []
    for _ in range(harness.ROUNDS):
        found = []
        for run, taken in zip((ours, theirs), times, strict=True):
            time.sleep(0.3)  # for the last one's threads to stop spinning
            started = time.perf_counter()
            found.append(run())
            taken.append(time.perf_counter() - started)
        result, expected = found
        assert result.converged, result.reason
        np.testing.assert_allclose(getattr(result, field), expected, atol=rtol * abs(expected).max())
    ratios = [a / b for a, b in zip(*times, strict=True)]
    say(f"{result.job}, {vars(result).get('passes')} passes", spread(times[0], " s"))
    say(name, f"{spread(times[1], ' s'):28} ours takes {spread(ratios, 'x')}, is {1 / median(ratios):.2f}x as fast")


def fitting() -> None:
    """PCA, least squares and logistic regression on 200,000 x 300 float64, two workers."""
    from sklearn.decomposition import PCA
    from sklearn.linear_model import LogisticRegression

    start_ray()
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200_000, 300))
    y = x @ rng.normal(size=300) / 10 + rng.logistic(size=len(x))

    def pca() -> np.ndarray:
        (model := PCA(10)).fit_transform(x)
        return model.singular_values_

    with ElasticMatrix(x, targets=y, workers=2) as matrix:
        _in_turn(lambda: matrix.run(jobs.SVD(k=10, center=True)), "scikit-learn's PCA", pca, "singular_values", 1e-10)
        _in_turn(
            lambda: matrix.run(jobs.LeastSquares()),
            "numpy.linalg.lstsq",
            lambda: np.linalg.lstsq(x, y, rcond=None)[0],
            "coefficients",
            1e-9,
        )
    with ElasticMatrix(x, targets=y > 0, workers=2) as matrix:
        _in_turn(
            lambda: matrix.run(jobs.Logistic(l2=1, intercept=True)),
            "scikit-learn's L-BFGS, tol=1e-10",
            lambda: LogisticRegression(tol=1e-10).fit(x, y > 0).coef_[0],
            "coefficients",
            1e-6,
        )


CASES = [fitting]
