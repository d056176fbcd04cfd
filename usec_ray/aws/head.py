"""The head's watchdog: it saves what finished jobs leave behind, and ends a cluster that has no more to do."""

from __future__ import annotations

import fcntl
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from usec_ray.aws import instances, watchdog
from usec_ray.aws.account import Account, Say
from usec_ray.aws.submission import JOBS_FOLDER
from usec_ray.aws.template import Config
from usec_ray.sources import storage

# For the submitter to read the end of the log.
_AFTER_LAST_JOB_S = 30.0
_WITHOUT_AUTOSCALER_S = 180.0
_LONGEST_DELAY_FOR_RESULTS_S = 24 * 3600.0


@dataclass(frozen=True)
class SubmittedJob:
    id: str
    running: bool
    started_at: float = 0.0
    folder: str | None = None
    submitted: bool = True
    """Otherwise it is a program that joined Ray by itself, and has no log."""


class JobServer(Protocol):
    def jobs(self) -> list[SubmittedJob]: ...
    def log(self, job: str) -> str: ...


def down_after_marker() -> Path:
    return Path.home() / "usec-down-after"


def results_url(config: Config, job: str) -> str | None:
    bucket = config.ours.get("bucket")
    return f"s3://{bucket}/usec-ray/{config.name}/{job}" if bucket else None


def _autoscaler_runs() -> bool:
    return any(b"autoscaler/" in command and b"monitor.py" in command for command in watchdog.command_lines())


class HeadWatch:
    def __init__(
        self,
        config: Config,
        server: JobServer,
        now: float,
        say: Say,
        autoscaler_runs: Callable[[], bool] = _autoscaler_runs,
    ) -> None:
        self._config, self._server, self._say, self._autoscaler_runs = config, server, say, autoscaler_runs
        self._busy_at = self._autoscaled_at = now
        self._jobs: list[SubmittedJob] = []
        self._saved: set[str] = set()

    def _save(self, job: SubmittedJob, url: str) -> None:
        """The files that it wrote in its folder, any result that missed its --out, and its log."""
        folder = Path.home() / JOBS_FOLDER / job.folder if job.folder else Path.home()
        for path in folder.rglob("*") if job.folder else folder.glob("usec-result-*.npz"):
            if path.is_file() and path.stat().st_mtime >= job.started_at and "__pycache__" not in path.parts:
                storage.upload(str(path), f"{url}/{path.relative_to(folder)}")
        try:
            log = self._server.log(job.id)
        except Exception as error:
            log = f"Ray could not give the log: {error}\n"
        storage.write_atomically(f"{url}/job.log", log.encode(errors="replace"))

    def _save_finished(self) -> bool:
        """Return whether all is safe."""
        self._saved -= {job.id for job in self._jobs if job.running}
        for job in self._jobs:
            if job.submitted and not job.running and job.id not in self._saved:
                try:
                    if url := results_url(self._config, job.id):
                        self._save(job, url)
                except Exception as error:
                    self._say(f"could not save the results of {job.id}: {error}")
                    return False
                self._saved.add(job.id)
        return True

    def _end(self, *, head_too: bool) -> None:
        try:
            account = Account(self._config.region, self._config.region)
            found = instances.find(account, self._config.name)
            instances.terminate(account, [node for node in found if head_too or not instances.is_head(node)])
        except Exception as error:  # Each node then ends by its own deadline.
            self._say(f"could not terminate through EC2: {error}")

    def look(self, now: float) -> bool:
        """Return whether the head is still wanted."""
        before, down_after = self._jobs, down_after_marker().exists()
        try:
            self._jobs = self._server.jobs()
        except Exception as error:
            self._say(f"could not list the jobs: {error}")
            # A job may be running although Ray's server of jobs is down.
            if any(command.startswith(b"ray::Driver") for command in watchdog.command_lines()):
                self._busy_at = now
                return True
            self._jobs = [replace(job, running=False) for job in before]
        if self._jobs != before or any(job.running for job in self._jobs):
            self._busy_at = now
        if self._autoscaler_runs():
            self._autoscaled_at = now
        safe, idle_s = self._save_finished(), now - self._busy_at
        limit_s = _AFTER_LAST_JOB_S if down_after else 60 * self._config.ours.get("idle_minutes", 0) or float("inf")
        if idle_s > limit_s and (safe or idle_s > _LONGEST_DELAY_FOR_RESULTS_S):
            self._say(f"ending the cluster, after {idle_s:.0f} s without a job")
            self._end(head_too=True)
            return False
        if min(idle_s, now - self._autoscaled_at) > _WITHOUT_AUTOSCALER_S:
            self._say("the autoscaler has died, so nothing else would end the idle workers")
            self._end(head_too=False)
            self._autoscaled_at = now
        return True


def watch_head(config: Config, server: JobServer, say: Say) -> None:
    # `ray up` on a live cluster starts this again.
    lock = os.open(Path.home() / "usec-watchdog.lock", os.O_CREAT | os.O_WRONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return
    watch, over = HeadWatch(config, server, time.monotonic(), say), threading.Event()

    def stay_up() -> None:
        """On a thread of its own, so that a long upload does not cost the head."""
        while not over.is_set():
            watchdog.set_deadline(6 * watchdog.grace_s())
            over.wait(watchdog.grace_s() / 20)
        watchdog.set_deadline(0)

    (thread := threading.Thread(target=stay_up, daemon=True)).start()
    while watch.look(time.monotonic()):
        time.sleep(watchdog.grace_s() / 30)
    over.set()
    thread.join()
