"""Means over all records of a function of Q / P, from an overflowed summary. See docs/sketch.md.

Q / P needs the count of a cell and of all its values. Cells fall into strata by which of their values are
rare, that is, not sure to be sampled. The cells' own route weighs the strata, and needs no value for that.
The cells whose values were all sampled too give the mean within each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Codes, Floats, Ints, Mask
from indep_agent.sketches.sampled.sampling import CELL_MARGIN, VALUE_MARGIN, Sample, chances
from indep_agent.sketches.sampled.summary import Summary

# 1.96 would cover less than 95%: the variance is an estimate too, and held counts run a little low.
STANDARD_ERRORS = 2.4
# A stratum with fewer fully known cells than this is thin: its rare values' counts are imputed.
_MIN_KNOWN_CELLS = 8
# A hyperplane's cells come and go together, so so many of them are worth about one drawn by itself.
_CELLS_WORTH_ONE = 10
# The part of the worst that lost counts could do which the interval allows for.
_LOSS_ALLOWANCE = 0.5


class Mean(NamedTuple):
    """An estimated mean over the records."""

    value: float
    # Half the width of its 95% interval.
    margin: float


@dataclass(frozen=True)
class _Cells:
    """The cells that some route has sampled. Arrays of two dimensions have a row for each column."""

    counts: Ints
    debts: Ints
    positions: Codes
    value_counts: Ints
    value_debts: Ints
    own_chance: Floats
    by_own_draw: Mask
    # The chance that the draw of each of its values lets a cell be known, and that all draws do.
    value_chances: Floats
    chance: Floats
    value_sampled: Mask
    known: Mask


def _sampled_cells(summary: Summary) -> _Cells:
    draws, thresholds = summary.route_draws, summary.thresholds
    overflowed = [j for j, values in enumerate(summary.values) if values.threshold]
    routes = [draws[j] < chances(summary.counts, thresholds[j], CELL_MARGIN) for j in (-1, *overflowed)]
    rows = np.flatnonzero(np.logical_or.reduce(routes))
    counts, by_own_draw = summary.counts[rows], routes[0][rows]
    own_chance = chances(counts, thresholds[-1], CELL_MARGIN)
    positions = np.array([cells[rows] for cells in summary.cells])
    columns = list(enumerate(summary.values))
    value_counts = np.maximum([values.counts[positions[j]] for j, values in columns], counts)
    value_debts = np.array([values.debts[positions[j]] for j, values in columns])
    value_draws = np.array([draws[j][rows] for j, _ in columns])
    value_chances = np.array(
        [chances(value_counts[j], values.threshold, VALUE_MARGIN) for j, values in columns]
    )
    value_sampled = value_draws < value_chances

    # A cell is read from the hyperplane of its rarest value when that is the better chance to know it.
    rarest = value_chances.argmin(axis=0), np.arange(len(rows))
    plane_chances = np.array([chances(counts, threshold, CELL_MARGIN) for threshold in thresholds[:-1]])
    plane_chance = np.minimum(plane_chances[rarest], value_chances[rarest])
    clustering = np.maximum(value_counts[rarest] / counts / _CELLS_WORTH_ONE, 1)
    by_plane = (value_chances[rarest] < 1) & (plane_chance > own_chance * value_chances[rarest] * clustering)
    value_chances[rarest] = np.where(by_plane, plane_chance, value_chances[rarest])
    return _Cells(
        counts=counts,
        debts=summary.debts[rows],
        positions=positions,
        value_counts=value_counts,
        value_debts=value_debts,
        own_chance=own_chance,
        by_own_draw=by_own_draw,
        value_chances=value_chances,
        chance=value_chances.prod(axis=0) * np.where(by_plane, 1, own_chance),
        value_sampled=value_sampled,
        known=(value_draws < value_chances).all(axis=0) & (by_plane | by_own_draw),
    )


class Strata:
    """The sampled cells, grouped by which of their values are rare, and weighted to stand for all."""

    def __init__(self, summary: Summary, total: float, by_cell: Sample, by_value: Sequence[Sample]) -> None:
        self._cells = cells = _sampled_cells(summary)
        k = len(summary.values)
        # Cells that are sure to be known have a stratum of their own, after those for each set of columns.
        rare = cells.value_chances < 1
        self._strata = np.where(cells.chance < 1, 2 ** np.arange(k) @ rare, 2**k)
        self._mass = np.zeros(len(cells.counts))
        self._mass[cells.by_own_draw] = by_cell.multiplicities(total) * by_cell.counts / total
        self._thin = (self._sums(cells.known) < _MIN_KNOWN_CELLS)[self._strata] & rare.any(axis=0)
        weights = np.where(self._thin, self._mass, cells.known * cells.counts / cells.chance)
        self._weights = weights * _divide(self._sums(self._mass), self._sums(weights))[self._strata]

        unsure = self._mass[cells.own_chance < 1]
        unexplained = max(1 - by_cell.counts[by_cell.chances >= 1].sum() / total, 0.0)
        self._unsampled = _could_miss(unsure) if unsure.any() else unexplained

        # An unsampled value is taken to be like the sampled rare ones, as far as its own bounds allow.
        typical, heaviest = np.array([_rare_counts(sample, total) for sample in by_value]).T[:, :, None]
        least, most = cells.value_counts, cells.value_counts + cells.value_debts
        likely = np.where(cells.value_sampled, least, np.clip(typical, least, most))
        most = np.where(cells.value_sampled, most, np.clip(heaviest, least, most))
        self._ratios = (likely / total).prod(axis=0) * total / cells.counts
        self._low_ratios = (least / total).prod(axis=0) * total / (cells.counts + cells.debts)
        self._high_ratios = (most / total).prod(axis=0) * total / cells.counts

    def mean(self, score: Callable[[Floats], Floats]) -> Mean:
        """The mean over records of a score of Q / P.

        `score` must be monotonic. The margin takes a record that no sample shows to score within 1.
        """
        scores, low, high = score(self._ratios), score(self._low_ratios), score(self._high_ratios)
        allowance = self._weights * np.where(self._thin, 1, _LOSS_ALLOWANCE)
        lost = max(abs(float(np.sum(allowance * (bound - scores)))) for bound in (low, high))
        # Few known cells may all score alike by luck. The cells' own route bounds how far that can mislead.
        rare_weights = self._weights * ~self._thin * (self._cells.value_chances < 1).any(axis=0)
        could_miss = 3 * _divide(self._sums(rare_weights**2), self._sums(rare_weights))
        missed = float(np.minimum(could_miss, self._sums(self._mass * np.abs(high - low))).sum())
        margin = STANDARD_ERRORS * math.sqrt(self._variance(scores)) + lost + missed + self._unsampled
        return Mean(float(np.sum(self._weights * scores)), margin)

    def _variance(self, scores: Floats) -> float:
        """Linearized: a cell moves the mean through its stratum's own mean, and through its weight."""
        cells = self._cells
        means = _divide(self._sums(self._weights * scores), self._sums(self._weights))[self._strata]
        within = self._weights * (scores - means)
        unsure = self._mass * (cells.own_chance < 1)
        between = unsure * (means - np.average(means, weights=unsure)) if unsure.any() else unsure
        variance = np.sum(
            (1 - cells.chance) * within**2 + (1 - cells.own_chance) * between * (between + 2 * within)
        )
        for positions, value_chances in zip(cells.positions, cells.value_chances, strict=True):
            # Cells that share a sampled value move together.
            shared = within * np.sqrt(1 - value_chances) * ~self._thin
            variance += max(np.sum(np.bincount(positions, shared) ** 2) - np.sum(shared**2), 0)
        return max(float(variance), 0.0)

    def _sums(self, amounts: Floats | Mask) -> Floats:
        return np.bincount(self._strata, amounts).astype(np.float64, copy=False)


def _rare_counts(sample: Sample, total: float) -> tuple[float, float]:
    """The typical count of a record's value if that is rare, and the largest."""
    rare = sample.chances < 1
    counts = sample.counts[rare]
    if len(counts) < _MIN_KNOWN_CELLS:
        return 1.0, total
    return math.exp(np.average(np.log(counts), weights=counts / sample.chances[rare])), counts.max()


def _could_miss(weights: Floats) -> float:
    """The rule of three: the share of records that a sample with these weights might not show at all."""
    return 3 * float(np.sum(weights**2) / weights.sum())


def _divide(numerators: Floats, denominators: Floats) -> Floats:
    return np.divide(numerators, denominators, out=np.zeros(len(numerators)), where=denominators > 0)
