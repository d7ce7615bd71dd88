"""Noticing a consumer that has silently stopped."""

import time
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Stalls(Generic[K]):
    """Times how long each partition has stood still while it had something to read."""

    def __init__(self) -> None:
        self._since: dict[K, tuple[int, float]] = {}

    def measure(self, positions: Mapping[K, int], ends: Mapping[K, int]) -> dict[K, float]:
        """For each partition with something to read, the seconds for which it has not moved."""
        now = time.monotonic()
        since = {}
        for key, position in positions.items():
            if position < ends.get(key, 0):
                known = self._since.get(key)
                since[key] = known if known and known[0] == position else (position, now)
        self._since = since
        return {key: now - began for key, (_, began) in since.items()}
