"""A p-value against independence within strata, for a few large strata or for hundreds of tiny ones."""

import math

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.sketches.adjusted.cells import Cells, numbered, residuals
from indep_agent.sketches.significance import p_values
from indep_agent.sketches.stack import Stack

# A stratum's table is folded to this many cells, or fewer if the strata would make too much work.
_MAX_CELLS, _MAX_WORK = 200, 2**24
# Added to the variance of each direction. One that a few records decide is far from normal.
_RIDGE = 2.0


def conditional_p_value(cells: Cells) -> float:
    """The chance that shuffling the columns within each stratum would make them look this tied.

    A tie can sit in one stratum, point the same way in all, or point another way in each. There is a test for
    each of the three, and they are joined by Bonferroni's rule.
    """
    tables = cells.stack()
    if len(tables.totals) == 1:
        return float(p_values(tables)[0])
    pairs = list(cells.two_way())
    same_way = len(pairs) * min(map(_the_same_way, pairs))
    any_way = len(pairs) * min(_any_way(pair.stack()) for pair in pairs)
    return min(3 * min(_in_one_stratum(tables), same_way, any_way), 1.0)


def _in_one_stratum(tables: Stack) -> float:
    """Each stratum's own test. Half of the level is shared out evenly, and half by size."""
    shares = (1 / len(tables.totals) + tables.totals / tables.totals.sum()) / 2
    return float((p_values(tables) / shares).min())


def _the_same_way(pair: Cells) -> float:
    """The Cochran-Mantel-Haenszel test of general association, on the residuals summed over the strata."""
    from scipy.special import chdtrc

    firsts, strata = numbered([pair.strata])
    tables = pair.dense(strata, min(_MAX_CELLS, max(math.isqrt(_MAX_WORK // len(firsts)), 4)))
    totals, (_, rows, columns) = tables.sum(axis=(1, 2)), tables.shape
    first, second = (_covariances(tables.sum(axis) / totals[:, None]) for axis in (2, 1))
    covariance = (first.T * (totals**2 / np.maximum(totals - 1, 1))) @ second
    covariance = covariance.reshape(rows, rows, columns, columns).swapaxes(1, 2).reshape(rows * columns, -1)
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 0)
    statistic = (residuals(tables).sum(axis=0).ravel() @ directions) ** 2 @ (1 / (variances + _RIDGE))
    return float(chdtrc(max((variances / (variances + _RIDGE)).sum(), 1), statistic))


def _covariances(shares: Floats) -> Floats:
    """For each stratum, the covariance matrix of one record's value, as a row."""
    return (shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None, :])).reshape(len(shares), -1)


def _any_way(tables: Stack) -> float:
    """The sum of the strata's Pearson statistics, against its exact mean and variance under shuffling.

    The moments are Haldane's, in Dawson's form. A sparse stratum has a long tail, so the variance is raised
    to the one that was observed, if that is larger. A few strata then cannot decide this test.
    """
    totals, sizes = tables.totals, tables.sizes
    gaps = tables.chi_squared() - (sizes - 1).prod(axis=0) * totals / np.maximum(totals - 1, 1)
    # The formula needs four records. A stratum of three has a variance of at most 9/8.
    n = np.maximum(totals, 4)
    reciprocals = np.array(
        [runs.sum(1 / own) for runs, own in zip(tables.values, tables.marginals, strict=True)]
    )
    uneven = (n * reciprocals - sizes**2) / (n - 2)
    even = (sizes - 1) * (n - sizes) / (n - 1) - uneven
    variances = 2 * n / (n - 3) * even.prod(axis=0) + n**2 / (n - 1) * uneven.prod(axis=0)
    variance = max(float(np.where(totals < 4, 9 / 8 * (gaps**2 > 1e-9), variances).sum()), gaps @ gaps, 1)
    return math.erfc(gaps.sum() / math.sqrt(2 * variance)) / 2
