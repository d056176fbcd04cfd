"""The folder that keeps a run's newest two checkpoints."""

from __future__ import annotations

import logging
import re

from usec_ray.checkpoints.file import Checkpoint
from usec_ray.errors import InputError
from usec_ray.sources import storage

_NAME = re.compile(r"checkpoint-(\d+)\.npz")


_log = logging.getLogger("usec_ray")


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
