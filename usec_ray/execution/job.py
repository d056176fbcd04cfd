"""The loop of a job."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from usec_ray.checkpoints.codec import Encoder, decode
from usec_ray.checkpoints.file import Checkpoint
from usec_ray.checkpoints.folder import CheckpointFolder
from usec_ray.checkpoints.identity import job_identity, matrix_identity
from usec_ray.checkpoints.records import named_fields
from usec_ray.errors import InputError, require_count, require_number
from usec_ray.execution.history import EvenSample
from usec_ray.steps.operator import Matrix


class Job(Protocol):
    """Any object with these three methods. It may also have:

    - `result(matrix, state)`, which returns the result's fields. By default they are the state's.
    - `max_steps`, the step limit when `run` is given none.
    - `close()`, which is called when the run ends, however it ends.
    """

    def start(self, matrix: Matrix, /) -> object: ...
    def step(self, matrix: Matrix, state: Any, /) -> object: ...
    def done(self, state: Any, /) -> object: ...


class Interrupted(BaseException):
    """The caller gave up. Not an Exception, so that a job's own handlers let it through."""


@dataclass(frozen=True)
class RunOptions:
    max_steps: int | None
    checkpoint_every_s: float | None
    resume: Checkpoint | None = None

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps)
        if self.checkpoint_every_s is not None:
            require_number("checkpoint_every_s", self.checkpoint_every_s, zero=True)

    @classmethod
    def of(cls, max_steps: int | None, folder: CheckpointFolder | None, every_s: float) -> RunOptions:
        return cls(max_steps, None) if folder is None else cls(max_steps, every_s, folder.newest())


def require_job(job: object) -> None:
    if isinstance(job, type):
        raise InputError(f"Pass a job, not its class: {job.__name__}() and not {job.__name__}.")
    if missing := [name for name in ("start", "step", "done") if not callable(getattr(job, name, None))]:
        raise InputError(
            f"{type(job).__name__} is not a job: it lacks {', '.join(missing)}. A job has start(matrix), "
            "step(matrix, state) and done(state)."
        )


def job_name(job: object) -> str:
    name = getattr(job, "name", None)
    return name if isinstance(name, str) else type(job).__name__


def _residual(fields: object) -> float | None:
    value = fields.get("residual") if isinstance(fields, Mapping) else getattr(fields, "residual", None)
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return float(value) if isinstance(value, Real) else None


class JobRun:
    """One run. Other threads may read its progress, and ask it to stop."""

    def __init__(self, job: Job, options: RunOptions, save: Callable[[bytes], None]) -> None:
        self._job, self._options, self._save = job, options, save
        self.steps = 0
        self.resumed_at: int | None = None
        self.residual: float | None = None
        self.convergence = EvenSample[tuple[float, int, float]]()
        """Seconds, step and residual."""
        self._stop_requested = False

    def request_stop(self) -> None:
        """Save a checkpoint after the current step, and raise `Interrupted`."""
        self._stop_requested = True

    def run(self, matrix: Matrix, check_state: Callable[[object], object] | None = None) -> dict[str, object]:
        """Return the result's fields. `check_state` sees early whether a state could be returned."""
        try:
            return self._loop(matrix, None if callable(getattr(self._job, "result", None)) else check_state)
        finally:
            if callable(close := getattr(self._job, "close", None)):
                close()

    def _loop(self, matrix: Matrix, check_state: Callable[[object], object] | None) -> dict[str, object]:
        job, options, started = self._job, self._options, time.monotonic()
        limit = options.max_steps or getattr(job, "max_steps", None)
        self._matrix, matrix.passes = matrix, options.resume.passes if options.resume else 0
        state = self._start(matrix)
        first_step, interval_s, save_at = self.steps + 1, 0.5, started
        while not (done := bool(job.done(state))) and (limit is None or self.steps < limit):
            if self._stop_requested:
                self._checkpoint(state)
                raise Interrupted
            stepped = job.step(matrix, state)
            if stepped is None and state is not None:
                raise InputError(f"{type(job).__name__}.step returned None. It must return the new state.")
            state, now = stepped, time.monotonic()
            self.steps, self.residual = self.steps + 1, _residual(state)
            if self.residual is not None:
                self.convergence.add((now - started, self.steps, self.residual))
            if self.steps == first_step and check_state is not None:
                check_state(state)
            if options.checkpoint_every_s is not None and now >= save_at:
                # Early checkpoints come sooner, so that a short run has some too.
                self._checkpoint(state)
                interval_s = min(2 * interval_s, options.checkpoint_every_s)
                save_at = time.monotonic() + interval_s
        if self.steps >= first_step:
            self._checkpoint(state)
        fields = self._fields(matrix, state)
        claim = fields.get("converged")
        converged = bool(claim) if isinstance(claim, bool | np.bool_) else done
        stopped = "The job stopped short of its goal." if done else f"The step limit of {limit} was reached."
        residual = _residual(fields) if "residual" in fields else _residual(state)
        if residual is not None and math.isnan(residual):
            converged, stopped = False, "The residual is NaN, so the job diverged or divided by zero. Check its step."
        summary = {
            "job": job_name(job),
            "converged": converged,
            "reason": None if converged else fields.get("reason") or stopped,
            "steps": self.steps,
            "passes": fields.get("passes", matrix.passes),
            "residual": residual,
            "seconds": time.monotonic() - started,
            "emulated": False,
        }
        return {**summary, **{name: value for name, value in fields.items() if name not in summary}}

    def _start(self, matrix: Matrix) -> object:
        resume = self._options.resume
        if self._options.checkpoint_every_s is None:
            return self._job.start(matrix)
        self._identity = matrix_identity(matrix), job_identity(self._job)
        if resume is not None:
            resume.require_match(*self._identity)
        # Also on a resume: `start` may prepare the job, and its state shows which classes to rebuild.
        state, encoder = self._job.start(matrix), Encoder()
        encoder.encode(state)
        self._classes = encoder.classes
        if resume is None:
            return state
        self.steps = self.resumed_at = resume.steps
        return decode(resume.state, resume.arrays, self._classes)

    def _checkpoint(self, state: object) -> None:
        if self._options.checkpoint_every_s is None:
            return
        encoded = (encoder := Encoder()).encode(state)
        if unknown := set(encoder.classes) - set(self._classes):
            raise InputError(
                f"A checkpoint cannot hold {', '.join(sorted(unknown))}: only the classes in the state that "
                "start returns can be rebuilt. Have start return one too, or use a dict."
            )
        self._save(Checkpoint(self.steps, *self._identity, encoded, encoder.arrays, self._matrix.passes).to_bytes())

    def _fields(self, matrix: Matrix, state: object) -> dict[str, object]:
        if not callable(result := getattr(self._job, "result", None)):
            return {**(named_fields(state) or {}), "state": state}
        value = result(matrix, state)
        return named_fields(value) or {"value": value}
