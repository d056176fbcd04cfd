"""When to say a thing again."""

from __future__ import annotations

FIRST_REMINDER_S = 60.0
_LONGEST_GAP_S = 3600.0


class Reminders:
    """Due at `first_at`, and then at gaps that double, up to an hour."""

    def __init__(self, first_at: float, gap_s: float = FIRST_REMINDER_S) -> None:
        self.next_at, self._gap_s = first_at, gap_s

    def due(self, now: float) -> bool:
        if now < self.next_at:
            return False
        self.next_at, self._gap_s = now + self._gap_s, min(2 * self._gap_s, _LONGEST_GAP_S)
        return True
