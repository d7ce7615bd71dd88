"""Fits two tables with their own marginals and one shared association, by iterative scaling.

That is the log-linear model without an interaction of table and association. What the fit leaves over is
the change in which values go together, whatever the traffic mix did.
"""

import numpy as np

from indep_agent.data.columns import Floats, Ints

_MAX_ROUNDS = 60
# The share of either table's records that may be left on the wrong value.
_MISFIT = 3e-4
_TINY = 1e-30


def shared_odds(cells: Ints, now: Floats, before: Floats) -> Floats:
    """For each cell, the odds that one of its records is in the first table. Every value must be in both."""
    totals, columns = now + before, list(np.ascontiguousarray(cells.T))
    wanted = [(np.bincount(column, now), np.bincount(column, before)) for column in columns]
    sizes = float(wanted[0][0].sum()), float(wanted[0][1].sum())
    tolerance = _MISFIT * min(sizes)
    odds = np.empty(len(totals))
    odds.fill(sizes[0] / sizes[1])
    for _ in range(_MAX_ROUNDS):
        gaps = []
        for column, (first, second) in zip(columns, wanted, strict=True):
            fitted = totals / (odds + 1.0)
            in_first, in_second = np.bincount(column, fitted * odds), np.bincount(column, fitted)
            odds *= ((first * in_second + _TINY) / (second * in_first + _TINY))[column]
            gaps.append(first - in_first)
        if np.add.reduce(np.abs(np.concatenate(gaps))) < tolerance:
            break
    return np.minimum(np.maximum(odds, _TINY), 1 / _TINY)


def rake(seed: Floats, cells: Ints, target: Floats, rounds: int = 200) -> Floats:
    """Scale `seed`, keeping its association, until it has the marginals of `target`."""
    fitted = seed.copy()
    wanted = [(column, np.bincount(column, target)) for column in np.ascontiguousarray(cells.T)]
    for _ in range(rounds):
        for column, sums in wanted:
            fitted *= sums[column] / np.bincount(column, fitted)[column]
    return fitted


def without_marginals(scores: Floats, cells: Ints, weights: Floats) -> Floats:
    """What is left of a score for each cell, after the part that depends on one value alone."""
    columns = [(column, np.bincount(column, weights) + _TINY) for column in cells.T]
    for _ in range(3):
        for column, sums in columns:
            scores = scores - (np.bincount(column, scores * weights) / sums)[column]
    return scores
