"""Fingerprints that tie a checkpoint to its matrix and its job."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from usec_ray.checkpoints.codec import Encoder, Json
from usec_ray.checkpoints.file import JobIdentity
from usec_ray.kernels.views import Array, Part
from usec_ray.steps.operation import function_name
from usec_ray.steps.operator import Matrix

# How far a job goes does not change the way there.
_FREE_SETTINGS = ("tol", "max_steps")
Words = NDArray[np.uint64]


def _scramble(words: Array) -> Words:
    """The finaliser of SplitMix64. Zero stays zero, so stored zeros count as absent ones."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))


def _odd_keys(positions: Array, salt: int) -> Words:
    return _scramble(positions.astype(np.uint64) + np.uint64(salt)) | np.uint64(1)


def _words(values: Array) -> Words:
    if values.dtype.kind == "c":
        return _words(values.real) + np.uint64(0x9E3779B97F4A7C15) * _words(values.imag)
    return _scramble((values.astype(np.float64) + 0.0).view(np.uint64))


def _hash_rows(part: Part, _: None) -> int:
    """A sum over rows of a hash of each, so it is the same however the rows are split."""
    total, column_keys = 0, _odd_keys(np.arange(part.x.shape[1]), 1)
    for panel in part.panels():
        x = panel.x
        if isinstance(x, np.ndarray):
            rows = _words(x) @ column_keys
        else:
            running = np.cumsum(_words(x.data) * column_keys[x.indices], dtype=np.uint64)
            rows = np.diff(np.concatenate([np.zeros(1, np.uint64), running])[x.indptr])
        if panel.y is not None:
            y = panel.y.reshape(len(rows), -1)
            rows = rows + _words(y) @ _odd_keys(np.arange(y.shape[1]), 2**40)
        total += int(_scramble(rows) @ _odd_keys(np.arange(panel.rows.start, panel.rows.stop), 2**50))
    return total


def matrix_identity(matrix: Matrix) -> dict[str, object]:
    content = matrix.sum_rows(_hash_rows) % 2**64
    return {"shape": list(map(int, matrix.shape)), "dtype": matrix.dtype.name, "content": f"{content:016x}"}


class _SettingsEncoder(Encoder):
    def _other(self, value: object, where: str) -> Json:
        return str(value) if isinstance(value, PathLike | range) else function_name(value)


def job_identity(job: object) -> JobIdentity:
    """The job's class, and a digest of each setting. Take it before `start` adds attributes."""
    slots = [name for kind in type(job).__mro__ for name in getattr(kind, "__slots__", ())]
    names = [*getattr(job, "__dict__", ()), *(name for name in slots if not name.startswith("__"))]
    if dataclasses.is_dataclass(job):
        # A job can gain an option and still resume, if that is None or marked as added and at its default.
        added = [field for field in dataclasses.fields(job) if field.metadata.get("added")]
        names = list(set(names) - {field.name for field in added if getattr(job, field.name) == field.default})
    settings = {}
    for name in sorted(names):
        if name not in _FREE_SETTINGS and (value := getattr(job, name, None)) is not None:
            encoder = _SettingsEncoder()
            digest = hashlib.sha256(json.dumps(encoder.encode(value)).encode())
            for array in encoder.arrays.values():
                digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
            settings[name] = digest.hexdigest()[:16]
    return {"class": type(job).__name__, "settings": settings}
