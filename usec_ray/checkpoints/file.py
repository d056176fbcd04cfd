"""A checkpoint, and its file.

Format, version 1: `checkpoint-<sequence number>.npz`. The member `manifest` is UTF-8 JSON with
`format`, `version`, `steps`, `matrix`, `job`, `state` and optionally `passes`; the others are the state's arrays.
"""

from __future__ import annotations

import io
import json
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from usec_ray.checkpoints.codec import Json
from usec_ray.errors import InputError
from usec_ray.kernels.views import Array

_FORMAT, _VERSION = "usec-ray checkpoint", 1


JobIdentity = TypedDict("JobIdentity", {"class": str, "settings": dict[str, str]})


@dataclass(frozen=True)
class Checkpoint:
    steps: int
    matrix: dict[str, object]
    job: JobIdentity
    state: Json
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

    def require_match(self, matrix: dict[str, object], job: JobIdentity) -> None:
        remedy = "Use another checkpoint folder, or delete this one to start over."
        if self.job["class"] != job["class"]:
            raise InputError(f"The checkpoint is of another job: {self.job['class']}, not {job['class']}. {remedy}")
        saved, given = self.job["settings"], job["settings"]
        if changed := sorted(name for name in {*saved, *given} if saved.get(name) != given.get(name)):
            raise InputError(f"The checkpoint is of another job: {', '.join(changed)} changed. {remedy}")
        if changed := [name for name in matrix if self.matrix[name] != matrix[name]]:
            raise InputError(f"The checkpoint is of another matrix: its {changed[0]} differs. {remedy}")
