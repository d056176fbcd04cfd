"""A matrix that runs jobs on the calling thread: `LocalMatrix`, and the one that a job is handed in the driver."""

from __future__ import annotations

import copy
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from os import PathLike
from typing import TypeVar

from usec_ray.execution.job import Job, JobRun, prepared
from usec_ray.execution.result import Result, finished
from usec_ray.kernels.views import Array
from usec_ray.steps.operator import Matrix

Self = TypeVar("Self")


class InProcessMatrix(Matrix):
    _abandoned: threading.Event | None = None

    def _result_labels(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _using(self, targets: Array) -> AbstractContextManager[None]:
        """Only ever called on the copy that one run has to itself."""
        raise NotImplementedError

    def run(
        self,
        job: Job,
        *,
        targets: object = None,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_every_s: float = 30.0,
        max_steps: int | None = None,
    ) -> Result:
        """Run a job as `ElasticMatrix.run` does. Either can resume the other's checkpoints."""
        # A copy has its own count of passes, whatever other threads do meanwhile.
        (own := object.__new__(type(self))).__dict__.update(vars(self))
        with ExitStack() as stack:
            if targets is not None:
                from usec_ray.sources.opening import read_targets  # slow to import, which every driver would pay

                (values, own.classes), own.has_targets = read_targets(targets, self.shape[0]), True
                stack.enter_context(own._using(values))
            options, keeper = stack.enter_context(prepared(job, checkpoint, checkpoint_every_s, max_steps))
            fields = JobRun(copy.copy(job), options, keeper.offer if keeper else None, self._abandoned).run(own)
        self.passes += own.passes - (options.resume.passes if options.resume else 0)
        return finished(fields, {**self._result_labels(), "classes": own.classes})

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing to free; `with` works so that the matrices can be swapped."""
