"""The cover (the paper's section 5.1): the norms of all the significant hyperplanes.

Hyperplanes are hashed into buckets, so that a significant one is likely to dominate its own, and each bucket
holds a tournament. One `Cover` serves every level of the layered sum, with separate buckets for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from indep_agent.data.columns import Hashes, Ints
from indep_agent.sketches.paper.hashing import PairwiseHash, derive
from indep_agent.sketches.paper.implicit import ImplicitTensors, Partition
from indep_agent.sketches.paper.tournament import Outcome, Rules, TensorTournament


class Buckets:
    """The buckets of all levels. Part l * per_level + b holds the values of level l to which G gives b.

    G first gives a value one of `slots`, and a bucket is a run of those. So a sketch with a bucket for each
    slot can be turned into one with fewer buckets, by adding up its counters.
    """

    def __init__(self, levels: Partition, per_level: int, slots: int, seed: int) -> None:
        self._levels = levels
        self._per_level = per_level
        self._slots = slots
        self._bucket = PairwiseHash(seed)
        self.size = levels.size * per_level

    def __call__(self, keys: Hashes) -> Ints:
        bucket = self._bucket.below(keys, self._slots) * self._per_level // self._slots
        return self._levels(keys) * self._per_level + bucket


@dataclass(frozen=True)
class Covered:
    """A cover's tournaments, played. The winners at one level are the cover of that level's hyperplanes."""

    outcome: Outcome
    # For each of the outcome's buckets.
    levels: Ints
    buckets_per_level: int


class Cover:
    """Hashes the hyperplanes into the buckets of each level, and holds the tournament in them."""

    def __init__(
        self,
        tensors: ImplicitTensors,
        seed: int,
        levels: Partition,
        per_level: int,
        rules: Rules,
        slots: int | None = None,
    ) -> None:
        self._per_level = per_level
        buckets = Buckets(levels, per_level, slots or per_level, derive(seed, "bucket"))
        self.tournament = TensorTournament(tensors, derive(seed, "tournament"), buckets, rules)

    def read(self, count: int, parts: Sequence[Ints]) -> Covered:
        """Play the tournament in every bucket."""
        outcome = self.tournament.play(count, parts)
        return Covered(outcome, outcome.buckets // self._per_level, self._per_level)
