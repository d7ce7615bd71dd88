"""Keeps a warning that recurs from flooding the log."""

import time
from collections.abc import Hashable


class Throttle:
    """Lets each subject through at most once in so many seconds, so that one cannot hide another."""

    def __init__(self, seconds: float = 60) -> None:
        self._seconds = seconds
        self._next: dict[Hashable, float] = {}

    def allows(self, subject: Hashable = None) -> bool:
        """Whether to log about the subject now. A yes starts its wait again."""
        now = time.monotonic()
        if now < self._next.get(subject, now):
            return False
        self._next[subject] = now + self._seconds
        return True
