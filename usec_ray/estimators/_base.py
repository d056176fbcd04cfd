"""From whatever an estimator is given to a matrix, and from a job's verdict to scikit-learn's."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from usec_ray.errors import InputError
from usec_ray.execution.result import Result
from usec_ray.kernels.views import Array
from usec_ray.local import LocalMatrix
from usec_ray.sources.columns import NoSuchColumn
from usec_ray.steps.operator import Matrix

if TYPE_CHECKING:
    from usec_ray.matrix import ElasticMatrix

Opened: TypeAlias = "LocalMatrix | ElasticMatrix"
_LOOSEST_TOL, _TIGHTEST_TOL = 1e-8, 1e-15


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_ours(X: object) -> bool:
    """Otherwise it is data in memory, on which a fitted estimator needs nothing but scikit-learn."""
    return is_path(X) or isinstance(X, Matrix)


def job_tol(tol: float) -> float:
    """scikit-learn's tolerances measure other things, so a loose one never loosens the answer."""
    return min(max(tol, _TIGHTEST_TOL), _LOOSEST_TOL) if tol else 1e-10


def own_targets(matrix: Matrix) -> Array:
    values: Array = matrix.map_rows(lambda part, _: part.y)
    return np.array(matrix.classes)[values] if matrix.classes else values


class Estimator(BaseEstimator):  # type: ignore[misc]
    _target_column: str | None = None
    """Where a file was fitted: its column that held y."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags

    def _refuse(self, name: str, unsupported: bool, remedy: str) -> None:
        if unsupported:
            raise InputError(f"{type(self).__name__} cannot honour {name}={getattr(self, name)!r}. {remedy}")

    def _in_process(self, X: object, **checks: object) -> LocalMatrix:
        # The matrix checks for NaN itself, and keeps integers narrow.
        checked = validate_data(self, X, accept_sparse=["csr", "csc"], ensure_all_finite=False, **checks)
        return LocalMatrix(checked, parts=1)

    @contextmanager
    def _fitting(self, X: object, y: object = None, **checks: object) -> Iterator[Opened]:
        """With a path, a `y` that is text and no file names one of its columns."""
        self._validate_params()
        self.__dict__.pop("_target_column", None)
        if not is_ours(X):
            yield self._in_process(X, **checks)
            return
        if is_path(X) and isinstance(y, str) and "://" not in y and not os.path.isfile(y):
            self._target_column = y
        with self._opened(X, needs_column=True) as matrix:
            self.n_features_in_ = matrix.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if matrix.columns:
                self.feature_names_in_ = np.array(matrix.columns, object)
            yield matrix

    @contextmanager
    def _applying(self, X: object) -> Iterator[Opened]:
        check_is_fitted(self)
        with self._opened(X, needs_column=False) as matrix:
            if matrix.shape[1] != self.n_features_in_:
                raise InputError(
                    f"X has {matrix.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                    "features as input. Open it with the same target= and drop= as for the fit."
                )
            for found, fitted in zip(matrix.columns or (), getattr(self, "feature_names_in_", ()), strict=False):
                if found != fitted:
                    raise InputError(f"X has the column {found!r} where the fit had {fitted!r}. Use the same order.")
            yield matrix

    @contextmanager
    def _opened(self, X: object, needs_column: bool) -> Iterator[Opened]:
        if not is_path(X):
            yield X  # type: ignore[misc]
            return
        from usec_ray.matrix import ElasticMatrix

        try:
            matrix = ElasticMatrix(X, target=self._target_column)
        except NoSuchColumn:
            if needs_column:
                raise
            matrix = ElasticMatrix(X)
        with matrix:
            yield matrix

    def _warn_unless_converged(self, result: Result) -> None:
        if not result.converged:
            warnings.warn(f"{type(self).__name__} did not converge. {result.reason}", ConvergenceWarning, stacklevel=3)
