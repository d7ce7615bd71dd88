"""What chance alone does to the fit of two tables, in closed form.

If the association is unchanged, a cell's records fall between the two windows like draws from an urn:
binomial, narrowed by what the fit absorbs. Resampling the fit gives the same on well-filled tables. On sparse
ones it gives too little, as it treats chances fitted to a few records as known, and then raises false alarms.
"""

import math

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.comparison.fit import SharedFit

# Above this mean, a binomial's deviance is close to chi-squared. Below it, counts past the support are rare.
_WELL_FILLED = 6
_SUPPORT = 24
_TINY_TOTAL = 3


def narrowing(fit: SharedFit, totals: Floats) -> Floats:
    """Each residual's variance over the binomial's: (N - t) / (N - 1) for an urn of N = t / leverage."""
    return (1 - fit.leverages) / np.maximum(1 - fit.leverages / totals, 1e-9)


def mean_absolute_residuals(fit: SharedFit, totals: Floats) -> Floats:
    """Each cell's mean absolute residual by chance: de Moivre's formula for a binomial, narrowed."""
    from scipy.special import gammaln

    means = np.sqrt(2 / np.pi * fit.variances)
    small = fit.variances < 1000
    t, p = totals[small], np.minimum(fit.chances, 1 - fit.chances)[small]
    above = np.floor(t * p) + 1
    log_ways = gammaln(t + 1) - gammaln(above + 1) - gammaln(t - above + 1)
    means[small] = 2 * above * np.exp(log_ways + above * np.log(p) + (t - above + 1) * np.log1p(-p))
    return means * np.sqrt(narrowing(fit, totals))


def deviances(first: Floats, totals: Floats, chances: Floats) -> Floats:
    """Twice the log of each cell's likelihood ratio against its binomial."""
    second = totals - first
    return 2 * (
        first * np.log(np.maximum(first, 1) / (totals * chances))
        + second * np.log(np.maximum(second, 1) / (totals * (1 - chances)))
    )


def p_of_all_cells(fit: SharedFit, first: Floats, totals: Floats) -> float:
    """The likelihood-ratio test, with the mean and variance that its statistic has on these very counts."""
    from scipy.special import chdtrc

    rarer = np.minimum(fit.chances, 1 - fit.chances)
    filled = np.maximum(totals * rarer, _WELL_FILLED)
    means, variances = 1 + 1 / (4 * filled), 2 + 1 / filled
    tiny = totals <= _TINY_TOTAL
    for cells, support in ((tiny, _TINY_TOTAL + 1), (~tiny & (totals * rarer < _WELL_FILLED), _SUPPORT)):
        means[cells], variances[cells] = _deviance_moments(totals[cells], rarer[cells], support)
    narrowed = narrowing(fit, totals)
    freedom = max(float(variances @ narrowed) / 2, 1)
    surplus = deviances(first, totals, fit.chances).sum() - means @ narrowed
    return float(chdtrc(freedom, max(surplus + freedom, 0)))


def _deviance_moments(totals: Floats, chances: Floats, support: int) -> tuple[Floats, Floats]:
    t, p, outcomes = totals[:, None], chances[:, None], np.arange(support, dtype=float)
    ratios = np.maximum(t - outcomes[:-1], 0) / outcomes[1:] * (p / (1 - p))
    masses = np.cumprod(np.hstack([np.exp(t * np.log1p(-p)), ratios]), axis=1)
    values = deviances(np.minimum(outcomes, t), t, p)
    means = (masses * values).sum(axis=1)
    return means, (masses * (values - means[:, None]) ** 2).sum(axis=1)


def p_of_each_cell(fit: SharedFit, first: Floats, totals: Floats) -> Floats:
    """A p-value for each cell, to find a few among thousands: Chernoff's bound, times the number of cells."""
    return np.minimum(2 * len(totals) * np.exp(-np.maximum(deviances(first, totals, fit.chances), 0) / 2), 1)


def p_of_trend(fit: SharedFit, first: Floats, totals: Floats, scores: Floats) -> float:
    """A p-value for residuals that follow `scores`, a little in each of many cells: Bernstein's bound."""
    scores = fit.unexplained(scores)
    trend = abs(float(scores @ (first - totals * fit.chances)))
    variance = float(scores**2 @ (fit.variances / np.maximum(1 - fit.leverages / totals, 0.25)))
    spread = variance + float(np.abs(scores).max()) * trend / 3
    return min(2 * math.exp(-(trend**2) / (2 * spread)), 1) if spread > 0 else 1
