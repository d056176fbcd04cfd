"""Ray's server of jobs, as the head itself reaches it."""

from __future__ import annotations

import hashlib
import shlex
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from ray.job_submission import JobSubmissionClient

from usec_ray.aws.head import SubmittedJob
from usec_ray.aws.submission import JOB_SERVER, JOBS_FOLDER

_POLL_S = 1.0


class RayJobs:
    @cached_property
    def _client(self) -> JobSubmissionClient:
        return JobSubmissionClient(JOB_SERVER)

    def jobs(self) -> list[SubmittedJob]:
        return [
            SubmittedJob(
                job.submission_id or str(job.job_id),
                not job.status.is_terminal(),
                (job.start_time or 0) / 1000,
                (job.metadata or {}).get("folder"),
                job.submission_id is not None,
            )
            for job in self._client.list_jobs()
        ]

    def log(self, job: str) -> str:
        return str(self._client.get_job_logs(job))

    def submit(self, command: list[str], folder: str | None) -> tuple[str, bool]:
        """Return the job's id, and whether it is new. The same command that is still running is not started again."""
        stem, entrypoint = f"usec-{hashlib.sha256(repr(command).encode()).hexdigest()[:8]}", shlex.join(command)
        same = [job for job in self.jobs() if job.id.startswith(stem)]
        if running := [job.id for job in same if job.running]:
            return running[0], False
        place = Path.home() / JOBS_FOLDER / folder if folder else Path.home()
        # Two who submit at once choose the same id, and Ray takes only the first. The time is for a later cluster.
        job = f"{stem}-{_launched_at()}-{len(same) + 1}"
        try:
            self._client.submit_job(
                entrypoint=f"cd {shlex.quote(str(place))} && exec {entrypoint}",
                submission_id=job,
                runtime_env={"working_dir": str(place)} if folder else {},
                metadata={"folder": folder} if folder else {},
            )
        except RuntimeError:
            if job not in [known.id for known in self.jobs()]:
                raise
            return job, False
        return job, True

    def follow(self, job: str, show: Callable[[str], object]) -> int:
        """Show the log as it grows, and return the job's exit status."""
        shown = 0
        while True:
            info = self._client.get_job_info(job)
            log = self.log(job)
            show(log[shown:])
            shown = len(log)
            if info.status.is_terminal():
                if info.driver_exit_code is None and info.status != "SUCCEEDED":
                    show(f"{job} {info.status.lower()}: {info.message}\n")
                return 0 if info.status == "SUCCEEDED" else info.driver_exit_code or 1
            time.sleep(_POLL_S)


def _launched_at() -> str:
    config = Path.home() / "ray_bootstrap_config.yaml"
    return time.strftime("%Y%m%d%H%M", time.gmtime(config.stat().st_mtime if config.exists() else 0))
