"""The noise floor: the distance that independent columns would score, given their marginals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats

_BINS_PER_DOUBLING = 12
# From here on a cell's count is normal to well within the error of the bins.
_NORMAL_VARIANCE = 400.0


class _Classes(NamedTuple):
    """Values, or combinations of values, of nearly the same size."""

    members: Floats
    share: Floats
    # How much less likely a second record is to fall here than the first: 1 for a value seen once.
    depletion: Floats


def noise_floor(marginals: Sequence[Floats], multiplicities: Sequence[Floats] | None = None) -> float:
    """The mean distance over all shuffles of columns whose values have these counts.

    Each column's counts must add up to the same total. For a sample of the values, `multiplicities`
    says how many values each count stands for. The cost does not grow with the number of cells.
    """
    if multiplicities is None:
        multiplicities = [np.ones(len(counts)) for counts in marginals]
    total = float(np.dot(marginals[0], multiplicities[0]))
    if total <= 1:
        return 0.0
    columns = []
    for counts, members in zip(marginals, multiplicities, strict=True):
        varies = (counts > 0) & (counts < total)
        if varies.any():
            sizes = np.maximum(counts[varies], 1.0)
            depletion = (total - sizes) / (sizes * (total - 1))
            columns.append(
                _binned(_Classes(members[varies] * counts[varies] / sizes, sizes / total, depletion))
            )
    if len(columns) < 2:
        return 0.0
    first = columns[0]
    for column in columns[1:-1]:
        first = _binned(_crossed(first, column))
    cells = _crossed(first, columns[-1])
    mean = total * cells.share
    # A binomial with this chance of success has the cell's exact mean and variance under shuffling.
    success = np.clip(mean * _either(cells.depletion, 1 / total), 1e-300, 1 - 1e-15)
    variance = mean * (1 - success)
    surplus = np.sqrt(variance / (2 * np.pi))
    few = np.flatnonzero(variance < _NORMAL_VARIANCE)
    if len(columns) == 2:
        rows, others = np.divmod(few, len(columns[1].share))
        discrete = _hypergeometric_surplus(total * first.share[rows], total * columns[1].share[others], total)
    else:
        discrete = _binomial_surplus(mean[few], success[few])
    # No distribution passes this bound. It holds the log-gammas in check when the total is astronomical.
    surplus[few] = np.minimum(discrete, np.minimum(np.sqrt(variance[few]) / 2, mean[few]))
    return min(float(np.sum(cells.members * surplus)) / total, 1.0)


def _either(first: Floats, second: Floats | float) -> Floats:
    return first + second - first * second


def _crossed(first: _Classes, second: _Classes) -> _Classes:
    return _Classes(
        np.outer(first.members, second.members).ravel(),
        np.outer(first.share, second.share).ravel(),
        _either(first.depletion[:, None], second.depletion).ravel(),
    )


def _binned(classes: _Classes) -> _Classes:
    bins = np.floor(np.log2(classes.share) * _BINS_PER_DOUBLING).astype(np.int64)
    bins -= bins.min()
    mass = classes.members * classes.share
    members, masses, depleted = (
        np.bincount(bins, weights).astype(np.float64, copy=False)
        for weights in (classes.members, mass, mass * classes.depletion)
    )
    used = masses > 0
    return _Classes(members[used], masses[used] / members[used], depleted[used] / masses[used])


def _log_choose(n: Floats | float, r: Floats) -> Floats:
    from scipy.special import gammaln

    return gammaln(n + 1) - gammaln(r + 1) - gammaln(n - r + 1)


def _hypergeometric_surplus(row: Floats, column: Floats, total: float) -> Floats:
    """E max(f - E f, 0) for the cell of a pair, in closed form."""
    above = np.floor(row * column / total) + 1
    log_chance = (
        _log_choose(row, above) + _log_choose(total - row, column - above) - _log_choose(total, column)
    )
    return above * np.maximum(total - row - column + above, 0) / total * np.exp(np.minimum(log_chance, 0))


def _binomial_surplus(mean: Floats, success: Floats) -> Floats:
    """E max(f - E f, 0) by de Moivre's formula."""
    trials, above = mean / success, np.floor(mean) + 1
    log_term = (
        _log_choose(trials, above) + above * np.log(success) + (trials - above + 1) * np.log1p(-success)
    )
    return above * np.exp(np.minimum(log_term, 0))
