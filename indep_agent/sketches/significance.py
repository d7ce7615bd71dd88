"""A p-value against independence that stays valid when most cells are empty."""

import math
from collections.abc import Sequence

import numpy as np

from indep_agent.data.columns import Codes, Floats, Ints
from indep_agent.sketches.grouping import row_keys

# Pearson's statistic follows its chi-squared law when every cell expects this many records.
_MIN_EXPECTED = 5.0
_MAX_POOLED_CELLS = 2**18
# The part of the significance level that goes to the pooled table; the rest goes to single cells.
_POOLED_SHARE = 0.8
_CELLS_TRIED = 16


def p_value(marginals: Sequence[Floats], cells: Sequence[Codes], counts: Floats, expected: Floats) -> float:
    """The chance that independent columns would look this tied.

    It is Pearson's test where that applies. Elsewhere, two tests are joined by Bonferroni's rule: Pearson's
    on the table with its rare values pooled, and one for a single overfull cell, which pooling could hide.
    """
    total = float(counts.sum())
    if total * math.prod(column.min() / total for column in marginals) >= _MIN_EXPECTED:
        return _pearson(counts, expected, [len(column) for column in marginals])
    single = _overfull_cell(marginals, cells, counts, expected)
    pools = _pools(marginals, total)
    pooled = [np.bincount(pool, column) for pool, column in zip(pools, marginals, strict=True)]
    sizes = [len(column) for column in pooled]
    if sum(size > 1 for size in sizes) < 2:
        return min(single, 1.0)
    keys = row_keys([pool.take(positions) for pool, positions in zip(pools, cells, strict=True)], sizes)
    dense = np.full(1, total)
    for column in pooled:
        dense = np.outer(dense, column / total).ravel()
    overall = _pearson(np.bincount(keys, counts, len(dense)).astype(np.float64), dense, sizes)
    return min(overall / _POOLED_SHARE, single / (1 - _POOLED_SHARE), 1.0)


def chi_squared(counts: Floats, expected: Floats, cells_in_all: int) -> float:
    """Pearson's statistic. A cell that is left out is empty, and adds what it was expected to hold."""
    unseen = max(float(counts.sum() - expected.sum()), 0.0) if len(counts) < cells_in_all else 0.0
    return float(np.sum((counts - expected) ** 2 / expected)) + unseen


def _pearson(counts: Floats, expected: Floats, sizes: Sequence[int]) -> float:
    from scipy.special import chdtrc

    freedom = math.prod(sizes) - 1 - sum(size - 1 for size in sizes)
    return float(chdtrc(float(freedom), chi_squared(counts, expected, math.prod(sizes))))


def _pools(marginals: Sequence[Floats], total: float) -> list[Ints]:
    """Each value's pool, coarse enough for Pearson's test. Only marginals decide, which keeps it valid."""
    orders = [np.argsort(-column, kind="stable") for column in marginals]
    running = [np.cumsum(column.take(order)) for column, order in zip(marginals, orders, strict=True)]
    # The running total at the end of each pool. Pools of pools are pools, so each round starts from the last.
    # Past 2^53 a light value may not move the total, and would make a pool of size 0.
    ends = [np.unique(sums) for sums in running]
    smallest = [float(column.min()) for column in marginals]
    while (
        total * math.prod(size / total for size in smallest) < _MIN_EXPECTED
        or math.prod(map(len, ends)) > _MAX_POOLED_CELLS
    ) and sum(len(column) > 1 for column in ends) > 1:
        j = max(range(len(ends)), key=lambda j: (len(ends[j]), -smallest[j]))
        ends[j] = _coarser(ends[j], 2 * smallest[j])
        smallest[j] = float(min(ends[j][0], (ends[j][1:] - ends[j][:-1]).min(initial=total)))
    pools = [np.empty(len(column), np.int64) for column in marginals]
    for pool, order, sums, last in zip(pools, orders, running, ends, strict=True):
        pool[order] = last.searchsorted(sums)
    return pools


def _coarser(ends: Floats, size: float) -> Floats:
    """Join neighbouring pools that are under `size`, two by two. One left alone joins the pool before it."""
    sizes = ends.copy()
    sizes[1:] -= ends[:-1]
    small = np.flatnonzero(sizes < size)
    joins_next = small[:-1:2]
    if len(small) % 2:
        joins_next = np.append(joins_next, max(small[-1] - 1, 0))
    return np.delete(ends, joins_next)


def _overfull_cell(
    marginals: Sequence[Floats], cells: Sequence[Codes], counts: Floats, expected: Floats
) -> float:
    """A bound on the chance that shuffling fills any cell as improbably as the most improbable one seen.

    For any r, P(f >= x) <= E C(f, r) / C(x, r), and under shuffling E C(f, r) is the product of the
    C(f_j, r) over C(m, r)^(k - 1).
    """
    from scipy.special import gammaln

    surprise = np.where(counts > expected, counts * np.log(counts / expected) - counts + expected, 0)
    cut = np.partition(surprise, -_CELLS_TRIED)[-_CELLS_TRIED] if len(counts) > _CELLS_TRIED else 0.0
    tried = np.flatnonzero(surprise >= cut)[: 8 * _CELLS_TRIED]
    tried = np.append(tried, surprise.argmax())
    seen = counts[tried]
    steps = np.array([1.0, 1.5, 2.5, np.inf])[:, None]
    orders = np.minimum(np.ceil(np.maximum(seen - expected[tried], 1) * steps), seen)

    def log_falling(n: Floats | float) -> Floats:
        return gammaln(n + 1) - gammaln(n - orders + 1)

    total = float(counts.sum())
    log_bound = -log_falling(seen) - (len(marginals) - 1) * log_falling(total)
    for column, positions in zip(marginals, cells, strict=True):
        log_bound += log_falling(column[positions[tried]])
    # Differences of log-gammas lose this much to rounding, which tells only at astronomical totals.
    rounding = 1e-14 * total * math.log(total)
    log_cells = sum(math.log(len(column)) for column in marginals)
    return math.exp(min(float(log_bound.min()) + log_cells + rounding, 0.0))
