"""Seeded hashes. Stored counters mean nothing without them, so they can never change."""

import numpy as np
import xxhash

from indep_agent.data.columns import Hashes, Ints
from indep_agent.data.splitmix import GAMMA, mix

BITS = 32


def derive(seed: int, *path: str | int) -> int:
    """The seed of one named part of a construction, unrelated to that of any other part."""
    # In the text: as XXH3's own seed, a small one can cancel against a short path.
    return xxhash.xxh3_64_intdigest("/".join(map(str, (seed, *path))).encode())


def random_words(seed: int, keys: Hashes, positions: range) -> Hashes:
    """64 random bits for each key (a row) and position (a column), by SplitMix64's output function."""
    steps = np.arange(positions.start, positions.stop, dtype=np.uint64) * np.uint64(GAMMA)
    return mix(mix(keys ^ np.uint64(seed))[:, None] + steps)


class PairwiseHash:
    """Multiply-add-shift over a key's two halves: any two keys get independent, uniform 32-bit results."""

    def __init__(self, seed: int) -> None:
        self._high, self._low, self._offset = (np.uint64(derive(seed, term)) for term in range(3))

    def __call__(self, keys: Hashes) -> Ints:
        mixed = (keys >> BITS) * self._high + (keys & 0xFFFFFFFF) * self._low + self._offset
        return (mixed >> BITS).view(np.int64)

    def below(self, keys: Hashes, limit: int) -> Ints:
        """A whole number in [0, limit) for each key."""
        return self(keys) * limit >> BITS
