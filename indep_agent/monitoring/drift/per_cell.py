"""What is learned about each cell of a signal: sums that fade with time, and are bounded in number."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from indep_agent.data.columns import Floats, Hashes

MAX_CELLS = 8_192
# A sum under this is dropped.
_FADED = 0.02


@dataclass(frozen=True)
class PerCell:
    """A number for each cell's key, and 0 for the rest."""

    # In rising order.
    keys: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    numbers: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, keys: Hashes, numbers: Floats, most: int = MAX_CELLS) -> "PerCell":
        """The `most` largest of these numbers. The keys must be distinct, and in rising order."""
        numbers = as_stored(numbers)
        sizes = np.abs(numbers)
        bar = np.partition(sizes, -most - 1)[-most - 1] if len(keys) > most else 0
        kept = sizes > max(bar, _FADED)
        return cls(keys, numbers) if np.count_nonzero(kept) == len(keys) else cls(keys[kept], numbers[kept])

    def at(self, keys: Hashes) -> Floats:
        """The number of each of these keys."""
        if self._has_just(keys):
            return self.numbers
        if not len(self.keys):
            return np.zeros(len(keys))
        nearest = self.keys.searchsorted(keys)
        return self.numbers.take(nearest, mode="clip") * (self.keys.take(nearest, mode="clip") == keys)

    def plus(self, keys: Hashes, numbers: Floats, *, keeping: float, most: int = MAX_CELLS) -> "PerCell":
        """That share of each sum, and the new numbers, whose keys must be distinct and in rising order."""
        if self._has_just(keys):
            return self.of(self.keys, keeping * self.numbers + numbers, most)
        keys, numbers = np.concatenate((self.keys, keys)), np.concatenate((keeping * self.numbers, numbers))
        # A stable sort only merges the two runs.
        order = keys.argsort(kind="stable")
        keys, is_first = keys[order], np.empty(len(keys), bool)
        is_first[0], is_first[1:] = True, keys[1:] != keys[:-1]
        firsts = is_first.nonzero()[0]
        return self.of(keys[firsts], np.add.reduceat(numbers[order], firsts), most)

    def _has_just(self, keys: Hashes) -> bool:
        return len(keys) == len(self.keys) and keys.tobytes() == self.keys.tobytes()


@dataclass(frozen=True)
class CellNoise:
    """How much each cell has varied in recent calm windows. With nothing learned, cells vary by chance."""

    # The faded sum of each cell's squared errors, and of the windows that they came from.
    squares: PerCell = field(default_factory=PerCell)
    windows: PerCell = field(default_factory=PerCell)
    # The faded sum of each cell's residuals, up to the last window.
    running: PerCell = field(default_factory=PerCell)

    @cached_property
    def overall(self) -> float:
        """The mean squared error of all cells, and at least 1."""
        return max(float(self.squares.numbers.sum()) / max(float(self.windows.numbers.sum()), 1), 1)

    def times_noisier_than(self, other: "CellNoise") -> float:
        """The mean ratio of the two variances, over the cells. None is taken to vary less than by chance."""
        keys = self.squares.keys
        own, theirs = (
            np.maximum(each.squares.at(keys) / np.maximum(each.windows.at(keys), _FADED), 1)
            for each in (self, other)
        )
        return round(float((own / theirs).mean()), 6) if len(keys) else 1

    def plus(self, squares: PerCell, *, keeping: float, most: int) -> "CellNoise":
        """With one more window's squared errors, for at most so many cells."""
        keys = squares.keys
        return CellNoise(
            self.squares.plus(keys, squares.numbers, keeping=keeping, most=most),
            self.windows.plus(keys, np.ones(len(keys)), keeping=keeping, most=most),
            self.running,
        )


def as_stored(numbers: Floats) -> Floats:
    """Rounded to single precision, so that half the bytes restore a baseline to the last bit."""
    return numbers.astype(np.float32).astype(np.float64)
