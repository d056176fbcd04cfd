"""Checkpoint files, and the folder that keeps the newest two.

Format, version 1: `checkpoint-<sequence number>.npz`. The member `manifest` is UTF-8 JSON with
`format`, `version`, `steps`, `matrix`, `job`, `state` and optionally `passes`; the others are the state's arrays.
"""

from __future__ import annotations

import io
import json
import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from usec_ray.errors import InputError
from usec_ray.kernels.views import Array
from usec_ray.sources import storage

_FORMAT, _VERSION = "usec-ray checkpoint", 1
_NAME = re.compile(r"checkpoint-(\d+)\.npz")
_log = logging.getLogger("usec_ray")


@dataclass(frozen=True)
class Checkpoint:
    steps: int
    matrix: dict[str, Any]
    job: dict[str, Any]
    state: Any
    arrays: dict[str, Array]
    passes: int = 0

    def to_bytes(self) -> bytes:
        manifest = {"format": _FORMAT, "version": _VERSION, **vars(self)}
        members: dict[str, Any] = {**manifest.pop("arrays")}
        members["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
        np.savez(file := io.BytesIO(), **members)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Checkpoint:
        """Reads every member, which checks its CRC."""
        with np.load(io.BytesIO(data), allow_pickle=False) as members:
            if damaged := members.zip.testzip():
                raise ValueError(f"member {damaged} fails its checksum")
            arrays = dict(members)
        manifest = json.loads(arrays.pop("manifest").tobytes())
        if (manifest["format"], manifest["version"]) != (_FORMAT, _VERSION):
            raise InputError(
                f"The checkpoint has format version {manifest['version']}, and this usec-ray reads "
                f"version {_VERSION}. Upgrade usec-ray."
            )
        return cls(
            manifest["steps"], manifest["matrix"], manifest["job"], manifest["state"], arrays, manifest.get("passes", 0)
        )

    def require_match(self, matrix: dict[str, Any], job: dict[str, Any]) -> None:
        remedy = "Use another checkpoint folder, or delete this one to start over."
        if self.job["class"] != job["class"]:
            raise InputError(f"The checkpoint is of another job: {self.job['class']}, not {job['class']}. {remedy}")
        saved, given = self.job["settings"], job["settings"]
        if changed := sorted(name for name in {*saved, *given} if saved.get(name) != given.get(name)):
            raise InputError(f"The checkpoint is of another job: {', '.join(changed)} changed. {remedy}")
        if changed := [name for name in matrix if self.matrix[name] != matrix[name]]:
            raise InputError(f"The checkpoint is of another matrix: its {changed[0]} differs. {remedy}")


class CheckpointFolder:
    def __init__(self, location: object) -> None:
        self._url = storage.absolute(location)
        storage.require_writable_folder(self._url, "checkpoint folder", create=True)
        self._numbers = sorted(
            int(match[1]) for name in storage.names_in(self._url) if (match := _NAME.fullmatch(name))
        )
        self._good: int | None = None

    def _path(self, number: int) -> str:
        return f"{self._url.rstrip('/')}/checkpoint-{number:08d}.npz"

    def newest(self) -> Checkpoint | None:
        """The newest checkpoint that is whole, or None for an empty folder."""
        for number in reversed(self._numbers):
            data = storage.read_bytes(self._path(number))
            try:
                checkpoint = Checkpoint.from_bytes(data)
            except InputError:
                raise
            except Exception as error:  # Damage shows as any of a dozen errors from zipfile and NumPy.
                _log.warning("Skipping the damaged checkpoint %s: %s", self._path(number), error)
            else:
                self._good = number
                return checkpoint
        if self._numbers:
            raise InputError(f"Every checkpoint in {self._url} is damaged. Delete them to start over.")
        return None

    def save(self, data: bytes) -> None:
        """A failure is logged, not raised: a full disk must not end a run that can still finish."""
        number = self._numbers[-1] + 1 if self._numbers else 1
        try:
            storage.write_atomically(self._path(number), data)
            stale = [old for old in self._numbers if old != self._good]
            self._numbers, self._good = [*(old for old in self._numbers if old == self._good), number], number
            for old in stale:
                storage.delete(self._path(old))
        except OSError as error:
            _log.warning("Could not write a checkpoint to %s: %s", self._url, error)
