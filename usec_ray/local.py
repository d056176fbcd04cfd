"""LocalMatrix: the same interface in one process, for tests and debuggers."""

from __future__ import annotations

import copy
from contextlib import nullcontext
from os import PathLike

import numpy as np

from usec_ray.checkpoints.folder import CheckpointFolder
from usec_ray.errors import require_count
from usec_ray.execution.job import Job, JobRun, RunOptions, require_job
from usec_ray.execution.result import Result, finished
from usec_ray.execution.signals import stop_gently
from usec_ray.kernels.views import Part, read_only, rows_of
from usec_ray.planning.rows import RowWork
from usec_ray.sources.opening import open_dataset, read_options
from usec_ray.sources.options import Purpose
from usec_ray.steps.operation import Operation, RowFunction, apply, combine
from usec_ray.steps.operator import Matrix


class LocalMatrix(Matrix):
    """A matrix held in this process, with no Ray. Jobs and functions run on the calling thread.

    Rows are still handed out in `parts` ranges, so a function that depends on the split shows it.
    `source`, `targets` and the reading options are those of `ElasticMatrix`.
    """

    def __init__(self, source: object, *, targets: object = None, parts: int = 3, **reading: object) -> None:
        data = open_dataset(source, targets, read_options(reading), Purpose(copies=1))
        super().__init__(data.source.dtype, data.source.shape)
        self._labels, self.has_targets = data.labels(), data.targets is not None
        self.columns, self.classes = data.columns, data.classes
        whole = Part(data.read_all(), data.targets, slice(0, self.shape[0]))
        ranges = RowWork(self.shape[0]).blocks(require_count("parts", parts))
        self._parts = [rows_of(whole, start, stop) for start, stop in ranges if start < stop]

    def _step(self, operation: Operation, arg: object, function: RowFunction | None) -> object:
        arg = read_only(arg) if isinstance(arg, np.ndarray) else arg
        return combine(operation, [apply(operation, function, part, arg, 0) for part in self._parts])

    def run(
        self,
        job: Job,
        *,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_every_s: float = 30.0,
        max_steps: int | None = None,
    ) -> Result:
        """Run a job as `ElasticMatrix.run` does. Either can resume the other's checkpoints."""
        require_job(job)
        folder = None if checkpoint is None else CheckpointFolder(checkpoint)
        options = RunOptions.of(max_steps, folder, checkpoint_every_s)
        run = JobRun(copy.copy(job), options, folder.save if folder else lambda _: None)
        with nullcontext() if checkpoint is None else stop_gently(run.request_stop):
            # A copy has its own count of passes, whatever other threads do meanwhile.
            fields = run.run(copy.copy(self))
        return finished(fields, self._labels)

    def __enter__(self) -> LocalMatrix:
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing to free; `with` works so that the two matrices can be swapped."""

    def __repr__(self) -> str:
        return f"<LocalMatrix {self.shape[0]} x {self.shape[1]} {self.dtype}>"
