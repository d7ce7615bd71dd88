"""The layered L1 sum (the paper's section 5.2, after Indyk and Woodruff).

A cover finds only significant hyperplanes, but a small one is significant in a sparse enough sample. So
hyperplanes are sampled at levels of falling rate and grouped by norm into layers, and each layer is counted
at the levels where it stands out, then scaled up by the chance of being found there.
"""

from math import prod

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.sketches.paper.cover import Covered
from indep_agent.sketches.paper.hashing import BITS, PairwiseHash
from indep_agent.sketches.paper.implicit import Norms
from indep_agent.sketches.paper.tournament import Outcome

_LAYERS_PER_DOUBLING = 4
# Norms are shares of the count, and at most 2. The first layer takes all that are smaller than its floor.
_SMALLEST_NORM = 2.0**-60
# A layer is read at a level if it could win this share of the buckets. Where it is rarer, too many of its
# winners are crowds that won by luck.
_MIN_CHANCE = 0.1
# With this share of its buckets undecided, the last level holds more hyperplanes than it can part.
_CROWDED = 0.4
# The cap on the control variate's slope. One far beyond 1 is mostly the noise of a few winners.
_MAX_SLOPE = 1.5


class Levels:
    """Shares the values out among levels. Level j takes 2^-(j + 1) of them, and the last all the rest.

    The paper's sample at rate 2^-j is then the levels from j on, and a record is sketched only once.
    """

    def __init__(self, seed: int, size: int) -> None:
        self._hash = PairwiseHash(seed)
        self.size = size

    def __call__(self, keys: Hashes) -> Ints:
        _, bit_length = np.frexp(self._hash(keys))
        return np.minimum(BITS - bit_length, self.size - 1).astype(np.int64)

    @property
    def rates(self) -> Floats:
        """The share of the values that each level takes."""
        return 0.5 ** np.minimum(np.arange(1, self.size + 1), self.size - 1)


def layered_sum(covered: Covered, rates: Floats, offset: float) -> Norms:
    """The sum of the norms of all hyperplanes, for each tensor. `offset`, in [0, 1), shifts the layers."""
    outcome, per_level = covered.outcome, covered.buckets_per_level
    shape = outcome.winners.shape[:-1]
    winners, totals = (_by_tensor(array) for array in (outcome.winners, outcome.totals))
    weights = _weights(outcome, covered, rates, offset)
    sums = (weights * winners).sum(axis=1)
    if outcome.by_share is not None:
        shares = _by_tensor(outcome.by_share.winners)
        sums *= _correction(winners, weights, shares, _weights(outcome.by_share, covered, rates, offset))

    missed = _unparted(winners, totals, covered.levels == len(rates) - 1, per_level) / rates[-1]
    # Where the last level is crowded, a lucky winner gets a huge weight. That must not hide what is missed.
    found = (np.minimum(weights, 1 / ((1 - _CROWDED) * rates[-1])) * winners).sum()
    share = missed / (missed + found) if missed else 0.0
    if not shape:
        # When a few large hyperplanes collide, the rest cannot make up for them. Only the outermost sum is
        # raised to its floor: the others are averaged over rounds, and must stay unbiased.
        sums = np.maximum(sums, outcome.floors.sum())
    return Norms(sums.reshape(shape), max(share, outcome.missed), outcome.shares)


def _by_tensor(array: Floats) -> Floats:
    """With a row for each tensor and a column for each bucket."""
    return array.reshape(prod(array.shape[:-1]), array.shape[-1])


def _weights(outcome: Outcome, covered: Covered, rates: Floats, offset: float) -> Floats:
    """How many hyperplanes each winner stands for: one over its chance of being found, or 0 if unread."""
    winners, bar_layers = _by_tensor(outcome.winners), _layer(_by_tensor(outcome.bars), offset)
    tensor, bucket = np.nonzero(winners)
    level, found = covered.levels[bucket], np.arange(len(bucket))
    layer = _layer(winners[tensor, bucket], offset)

    # For each hyperplane found and each level: the buckets in which it would have lost, its own aside.
    lost = _count_above(bar_layers, covered.levels, len(rates), tensor, layer)
    lost[found, level] -= bar_layers[tensor, bucket] > layer
    chances = 1 - lost / covered.buckets_per_level
    chances[:, :-1][chances[:, :-1] < _MIN_CHANCE] = 0
    read = chances[found, level] > 0
    weights = np.zeros(winners.shape)
    weights[tensor[read], bucket[read]] = 1 / (chances[read] * rates).sum(axis=1)
    return weights


def _correction(norms: Floats, weights: Floats, shares: Floats, share_weights: Floats) -> Floats:
    """For each tensor, the factor that takes the luck of the sample out of its sum: a control variate.

    The same sample estimates the sum of the values' shares, which is known to be 1. If that comes out high,
    so does the sum of the norms, as far as both rest on the same sampled values.
    """
    weighted_shares, weighted_norms = share_weights * shares, weights * norms
    variance = (weighted_shares * np.maximum(share_weights - 1, 0) * shares).sum()
    total, sums = weighted_shares.sum(), weighted_norms.sum(axis=1)
    if not variance:
        return np.ones(len(norms))
    covariances = (weighted_shares * np.maximum(weights - 1, 0) * norms).sum(axis=1)
    # The slope between the logarithms of the two sums. At 1 this is the ratio estimator.
    slopes = np.clip(covariances / variance * total / np.where(sums > 0, sums, 1), 0, _MAX_SLOPE)
    return np.asarray(total**-slopes)


def _layer(norms: Floats, offset: float) -> Ints:
    doublings = np.log2(np.maximum(norms / _SMALLEST_NORM, 1))
    return (doublings * _LAYERS_PER_DOUBLING + offset).astype(np.int64)


def _count_above(layers: Ints, levels: Ints, level_count: int, tensor: Ints, layer: Ints) -> Ints:
    """For each (tensor, layer) asked about and each level, how many of its buckets are in a higher layer."""
    span = int(max(layers.max(initial=0), layer.max(initial=0))) + 1
    groups = np.arange(len(layers))[:, None] * level_count + levels
    ranked = np.sort(groups * span + layers, axis=None)
    floors = (tensor[:, None] * level_count + np.arange(level_count)) * span
    return np.searchsorted(ranked, floors + span) - np.searchsorted(ranked, floors + layer[:, None], "right")


def _unparted(winners: Floats, totals: Floats, is_last_level: Mask, per_level: int) -> float:
    """The norm in the last level's undecided buckets, if they are so many that no sample accounts for it."""
    undecided = (winners[:, is_last_level] == 0) * totals[:, is_last_level]
    crowded = np.count_nonzero(undecided, axis=1) > _CROWDED * per_level
    return float(undecided[crowded].sum())
