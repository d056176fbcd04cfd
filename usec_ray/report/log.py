"""Events as log messages, where there is no progress display."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator

from usec_ray.execution.history import Event, Status
from usec_ray.pacing import Thinner
from usec_ray.telling import tell


class EventLog:
    def __init__(self) -> None:
        self._thinner = Thinner()

    def thinned(self, status: Status) -> Iterator[tuple[Event, str]]:
        """Control spaces out its own reminders. All events stay in the history."""
        for event in status.events:
            spaced = event.kind == "waiting"
            if message := event.message if spaced else self._thinner.thin(event.kind, event.message, time.monotonic()):
                yield event, message

    def show(self, status: Status) -> None:
        for event, message in self.thinned(status):
            tell(message, logging.WARNING if event.is_warning() else logging.INFO)
