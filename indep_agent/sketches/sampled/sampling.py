"""Which keys of an overflowed summary form a sample, and with what chances."""

from dataclasses import dataclass

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.sketches.sampled.summary import Summary

# A key is read only if its count is this many times what it may have lost. A larger margin trades bias
# for variance. Cells need more of it, as the distance turns on small differences in their counts.
CELL_MARGIN = 3
VALUE_MARGIN = 2


@dataclass(frozen=True)
class Sample:
    """Keys drawn independently of each other, out of all those that a summary holds."""

    positions: Ints
    counts: Floats
    chances: Floats

    def multiplicities(self, total: float) -> Floats:
        """How many keys each stands for, scaled so that the counts add up to the known total."""
        members = 1 / self.chances
        unsure = self.chances < 1
        remainder = total - self.counts[~unsure].sum()
        if remainder > 0 and unsure.any():
            members[unsure] *= remainder / np.sum(members[unsure] * self.counts[unsure])
        return members * (total / np.sum(members * self.counts))

    def entropy(self, total: float) -> float:
        """The estimated entropy of all keys, in nats."""
        shares = self.counts / total
        return -float(np.sum(self.multiplicities(total) * shares * np.log(shares)))


def chances(counts: Ints, threshold: float, margin: int) -> Floats:
    """Each key's chance of being in the sample.

    A key is in the sample if its draw is under this. Under 1 / T it has lost nothing: counts are whole.
    """
    if not threshold:
        return (counts > 0).astype(np.float64)
    return np.where(counts > 0, np.minimum(np.maximum(counts / margin, 1) / threshold, 1), 0)


def sample_cells(summary: Summary) -> Sample:
    """The sample of cells, by their own route."""
    return _sample(summary.counts, summary.route_draws[-1], summary.thresholds[-1], CELL_MARGIN)


def sample_values(summary: Summary) -> list[Sample]:
    """The sample of each column's values."""
    return [
        _sample(values.counts, draws, values.threshold, VALUE_MARGIN)
        for values, draws in zip(summary.values, summary.value_draws, strict=True)
    ]


def _sample(counts: Ints, draws: Floats, threshold: float, margin: int) -> Sample:
    chance = chances(counts, threshold, margin)
    positions = np.flatnonzero(draws < chance)
    return Sample(positions, counts[positions].astype(np.float64), chance[positions])
