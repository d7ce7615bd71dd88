"""TensorTournament (the paper's section 4), held in every bucket at once.

Each round splits a bucket's hyperplanes into two random halves. If one hyperplane carries nearly all of the
bucket's norm, its half beats the other by a wide ratio in every round, and the Suffix-Sum of that half is
nearly that hyperplane. Otherwise some round ends without a winner.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints
from indep_agent.sketches.paper.cells import Cells
from indep_agent.sketches.paper.counters import Counters
from indep_agent.sketches.paper.hashing import PairwiseHash, derive
from indep_agent.sketches.paper.implicit import ImplicitTensors, Partition, PartsSketch, SketchFactory

WINNING_RATIO = 4.0
# The paper's beta for each dimension after the first: how far a product sketch may overstate a norm.
COARSE_FACTOR = 4.0


@dataclass(frozen=True)
class Rules:
    """How many rounds a tournament has, and the two sketches that score a half."""

    rounds: int
    # Estimates a half's norm roughly. It catches hyperplanes that cancel in the Suffix-Sum.
    coarse: Callable[[ImplicitTensors, int], PartsSketch]
    # Estimates the norm of a half's Suffix-Sum closely.
    precise: SketchFactory
    plays_shares: bool = False


@dataclass(frozen=True)
class Outcome:
    """What the tournaments found. Arrays have an axis for each earlier partition, then one for `buckets`."""

    # The buckets that hold any record.
    buckets: Ints
    # The norm of the hyperplane that won every round, or 0.
    winners: Floats
    # The norm that one more hyperplane would have needed to win there.
    bars: Floats
    # A rough estimate of the whole bucket's norm.
    totals: Floats
    # The norms of the halves' Suffix-Sums, which the bucket's norm is sure to reach.
    floors: Floats
    missed: float = 0.0
    # As in `Norms`, for the earlier partitions.
    shares: tuple[Floats, ...] = ()
    # The outcome when each value is scored by its share of the records, and not by its norm. The layered
    # sum uses it as a control variate. None unless `Rules.plays_shares` is set.
    by_share: "Outcome | None" = None


class Halves:
    """A round's split of each bucket. Part 2b + z holds the values of bucket b to which Z gives z."""

    def __init__(self, buckets: Partition, seed: int) -> None:
        self._buckets = buckets
        self._side = PairwiseHash(seed)
        self.size = 2 * buckets.size

    def __call__(self, keys: Hashes) -> Ints:
        return 2 * self._buckets(keys) + self._side.below(keys, 2)


class TensorTournament:
    """The sketches of both halves of every bucket, for every round."""

    def __init__(self, tensors: ImplicitTensors, seed: int, buckets: Partition, rules: Rules) -> None:
        halves = [tensors.prefix_zero(Halves(buckets, derive(seed, "side", r))) for r in range(rules.rounds)]
        self._coarse = [rules.coarse(half, derive(seed, "coarse", r)) for r, half in enumerate(halves)]
        self._precise = [
            rules.precise(half.suffix_sum(), derive(seed, "precise", r)) for r, half in enumerate(halves)
        ]
        self._plays_shares = rules.plays_shares
        self._beta = COARSE_FACTOR ** (tensors.dimensions - 1)

    def update(self, cells: Cells) -> None:
        """Add the cells of a batch."""
        for sketch in (*self._coarse, *self._precise):
            sketch.update(cells)

    def counters(self) -> list[Counters]:
        """All of its state, in the order in which it is stored."""
        return [counters for sketch in (*self._coarse, *self._precise) for counters in sketch.counters()]

    def play(self, count: int, parts: Sequence[Ints]) -> Outcome:
        """Find the hyperplane, if any, that wins every round of each bucket."""
        buckets = np.unique(np.concatenate([sketch.occupied() for sketch in self._coarse]) // 2)
        halves = [*parts, (2 * buckets[:, None] + np.arange(2)).ravel()]
        # Round, earlier partitions, bucket, half.
        shape = (len(self._precise), *map(len, parts), len(buckets), 2)
        readings = [sketch.norms(count, halves) for sketch in self._precise]
        precise = np.reshape([reading.values for reading in readings], shape)
        coarse = np.reshape([sketch.norms(count, halves).values for sketch in self._coarse], shape)

        shares = [np.reshape(reading.shares[-1], (-1, 2)) for reading in readings if self._plays_shares]
        return replace(
            # Both are lower estimates of a half's norm, so the larger is the better.
            _outcome(buckets, precise, np.maximum(precise, coarse / self._beta)),
            missed=float(np.mean([reading.missed for reading in readings])),
            shares=readings[0].shares[:-1],
            by_share=_outcome(buckets, np.abs(shares), np.abs(shares)) if shares else None,
        )


def _outcome(buckets: Ints, precise: Floats, scores: Floats) -> Outcome:
    """The result of the halves' scores. The arrays' first axis is the round, and their last the half."""
    won = (scores.max(axis=-1) >= WINNING_RATIO * scores.min(axis=-1)).all(axis=0)
    winning_halves = np.where(scores[..., 1] > scores[..., 0], precise[..., 1], precise[..., 0])
    return Outcome(
        buckets,
        # The paper takes the least of the rounds, which at these sizes would run low by their spread.
        winners=np.where(won, winning_halves.mean(axis=0), 0),
        # Halves are random, so half 0 stands for the one that a newcomer would have faced.
        bars=WINNING_RATIO * scores[..., 0].max(axis=0),
        totals=scores.sum(axis=-1).mean(axis=0),
        floors=precise.sum(axis=-1).mean(axis=0),
    )
