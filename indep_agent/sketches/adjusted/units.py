"""What chance does to a table whose records come in units, such as the events of one user.

Units are hashed into a fixed number of groups, which are independent of each other if the units are. A
group's *influence* is how much each cell's residual changes when the group is left out. The sum of the
squared influences is the jackknife's variance, which on average is never too low, whatever the groups' sizes.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.data.splitmix import GAMMA, mix
from indep_agent.data.unit_groups import GROUPS
from indep_agent.sketches.adjusted.cells import Cells, numbered, residuals

# Wider tables are folded, so that the influences come to about this many numbers.
_MAX_INFLUENCES = 2**19
_FLIPS, _FLIPS_FOR_THE_FLOOR = 2048, 32
# A p-value is counted from at least this many flips. Below that it is read from a curve fitted to them.
_ENOUGH_FLIPS = 10


class Spread(NamedTuple):
    """How much a table varies from one set of units to another."""

    # The design effect: how many times more than if the records were independent. At least 1.
    burst: float
    # How many records are out of place, on average, when the influences get random signs.
    misplaced: float


class _Influences:
    """The influence of each group on a two-way table, in each stratum in which the group has records."""

    def __init__(self, pair: Cells) -> None:
        members, rows = numbered([pair.strata, pair.groups])
        firsts, self.owners = numbered([pair.strata[members]])
        self.groups: Ints = pair.groups[members]
        own = pair.dense(rows, max(_MAX_INFLUENCES // len(members), 4))
        self.tables = np.add.reduceat(own, self.owners.searchsorted(np.arange(len(firsts))))
        self.totals = self.tables.sum(axis=(1, 2), keepdims=True)
        self.residuals = residuals(self.tables)
        others = self.tables[self.owners] - own
        self._of_others = residuals(others)
        self._share_of_others = others.sum(axis=(1, 2), keepdims=True) / self.totals[self.owners]

    def of_counts(self) -> Floats:
        """The change in each residual. If the columns are tied, this includes the group's part of the tie."""
        return self._unbiased(self.residuals[self.owners] - self._of_others)

    def of_shares(self) -> Floats:
        """The same with the other groups scaled up to the whole stratum, which takes out a common tie."""
        scaled_up = self._of_others / np.maximum(self._share_of_others, 1e-12)
        return self._unbiased(self.residuals[self.owners] - scaled_up)

    def by_group(self, influences: Floats) -> Any:
        """As a sparse matrix, with a row for each group and a column for each cell of each stratum."""
        from scipy.sparse import csr_array

        size = influences[0].size
        places = (self.owners[:, None] * size + np.arange(size)).ravel()
        return csr_array(
            (influences.ravel(), (self.groups.repeat(size), places)), (GROUPS + 1, self.tables.size)
        )

    def _unbiased(self, influences: Floats) -> Floats:
        """The jackknife's variance in a stratum of n records is at least n / (n - 1) too high."""
        return influences * np.sqrt(np.maximum(1 - 1 / self.totals, 0))[self.owners]


def spread_of(cells: Cells) -> Spread:
    """The spread of these cells, from how much their groups differ."""
    observed = by_chance = misplaced = 0.0
    for pair in cells.two_way():
        found = _Influences(pair)
        first, second = (found.tables.sum(axis, keepdims=True) / found.totals for axis in (2, 1))
        variances = first * (1 - first) * second * (1 - second) * found.totals**2
        errors = np.sqrt(np.maximum(variances, 0) / np.maximum(found.totals - 1, 1))
        # Each cell counts by its part in the noise floor, which is its standard error.
        weights = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 1e-6)[found.owners]
        # Both kinds of influence err on the high side, in different cases.
        candidates = found.of_counts(), found.of_shares()
        sums = [float((influences**2 * weights).sum()) for influences in candidates]
        observed, by_chance = observed + min(sums), by_chance + float(errors.sum())
        flipped = _signs()[:_FLIPS_FOR_THE_FLOOR] @ found.by_group(candidates[sums.index(min(sums))])
        misplaced = max(misplaced, float(np.abs(flipped).sum()) / (2 * _FLIPS_FOR_THE_FLOOR))
    return Spread(max(observed / by_chance, 1) if by_chance else 1, misplaced)


def unit_p_value(cells: Cells) -> float:
    """The chance that independent columns would look this tied, if the groups are independent draws.

    Groups above the median size are scaled down to it, or one vast unit would drown what the rest show.
    """
    sizes = np.bincount(cells.groups, cells.counts)
    cells = replace(
        cells, counts=cells.counts * np.minimum(np.median(sizes[sizes > 0]) / sizes[cells.groups], 1)
    )
    tests = []
    for pair in cells.two_way():
        found = _Influences(pair)
        influences, expected = found.of_counts(), found.tables - found.residuals
        weights = 1 / np.sqrt(expected + 1)
        rows = found.by_group(influences * weights[found.owners])
        tests.append(_by_flipping(float(((found.residuals * weights) ** 2).sum()), (rows @ rows.T).toarray()))
        if len(expected) > 1:
            # A tie that points the same way in all strata shows far better in their sum.
            weights = 1 / np.sqrt(expected.sum(axis=0) + 1).ravel()
            rows = np.zeros((GROUPS + 1, len(weights)))
            np.add.at(rows, found.groups, influences.reshape(-1, len(weights)) * weights)
            tests.append(
                _by_flipping(
                    float(((found.residuals.sum(axis=0).ravel() * weights) ** 2).sum()), rows @ rows.T
                )
            )
    # With m groups there are only so many ways to flip them.
    return min(max(len(tests) * min(tests), 2.0 ** (1 - int(np.count_nonzero(sizes)))), 1.0)


def _by_flipping(statistic: float, products: Floats) -> float:
    """How often influences with random signs add up to a vector of at least this squared length.

    `products` has the inner product of each two groups' influences.
    """
    from scipy.special import gammaincc

    flipped = np.vecdot(_signs() @ products, _signs())
    hits = int(np.count_nonzero(flipped >= statistic * (1 - 1e-9)))
    counted = (hits + 1) / (_FLIPS + 1)
    if hits >= _ENOUGH_FLIPS:
        return counted
    # A gamma distribution with the exact mean, variance and skewness of the flips.
    crossed = products - np.diag(products.diagonal())
    if not (variance := 2 * float((crossed**2).sum())):
        return counted
    crossed /= math.sqrt(variance)
    shape = (2 / max(8 * float((crossed @ crossed * crossed).sum()), 0.1)) ** 2
    excess = (statistic - products.trace()) * math.sqrt(shape / variance)
    return min(float(gammaincc(shape, max(shape + excess, 0))), counted)


@cache
def _signs() -> Floats:
    """A row for each flip, with a sign for each group. They are the same on every machine."""
    bits = mix(np.arange(1, _FLIPS * (GROUPS + 1) + 1, dtype=np.uint64) * np.uint64(GAMMA))
    return np.where(bits >> np.uint64(63), 1.0, -1.0).reshape(_FLIPS, -1)
