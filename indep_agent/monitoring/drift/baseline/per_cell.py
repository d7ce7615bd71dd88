"""Running sums for each cell, which fade with time and are bounded in number."""

from dataclasses import dataclass, field

import numpy as np

from indep_agent.data.columns import Floats, Hashes

MAX_CELLS = 8_192
_FADED = 0.02


@dataclass(frozen=True)
class PerCell:
    """A number for each cell's key, and 0 for the rest."""

    # In rising order.
    keys: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    numbers: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, keys: Hashes, numbers: Floats) -> "PerCell":
        """The largest of these numbers, added up by key."""
        keys, slots = np.unique(keys, return_inverse=True)
        numbers = as_stored(np.bincount(slots, numbers, len(keys)).astype(float))
        sizes = np.abs(numbers)
        bar = np.partition(sizes, -MAX_CELLS - 1)[-MAX_CELLS - 1] if len(keys) > MAX_CELLS else 0
        kept = sizes > max(bar, _FADED)
        return cls(keys[kept], numbers[kept])

    def at(self, keys: Hashes) -> Floats:
        """The number of each of these keys."""
        if not len(self.keys):
            return np.zeros(len(keys))
        nearest = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        return self.numbers[nearest] * (self.keys[nearest] == keys)

    def plus(self, keys: Hashes, numbers: Floats, *, keeping: float) -> "PerCell":
        """That share of each sum, and the new numbers."""
        return self.of(np.concatenate([self.keys, keys]), np.concatenate([keeping * self.numbers, numbers]))


def as_stored(numbers: Floats) -> Floats:
    """Rounded to single precision, so that half the bytes restore a baseline to the last bit."""
    return numbers.astype(np.float32).astype(np.float64)
