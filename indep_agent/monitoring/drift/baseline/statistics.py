"""The ways in which a table of residuals can stand out, each as one number in standard errors.

Faults move cells in patterns, and a test aimed at a pattern sees far more than one over all cells.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.monitoring.drift.baseline.fit import without_marginals
from indep_agent.monitoring.drift.window.profile import cell_keys

# Labels are tried for a swap among this many of each column's commonest.
_SWAP_CANDIDATES = 4
# Residuals must be at least this share of what the swap would give.
_OF_A_SWAP = 0.45
# Evidence from earlier windows counts only up to this many times the present window's own.
_CARRIED = 2.5
# Chance passes this about once in 100,000 windows.
_RARE = 4.3
_FEW = 3
_TINY = 1e-9


class Statistic(NamedTuple):
    """How a statistic's limit is learned from its values in calm windows."""

    # The limit is this many times as far from the centre as the 90th percentile is.
    factor: float
    # Whether the centre is the median, and not 0.
    centred: bool = False
    # Whether it adds up consecutive windows.
    running: bool = False


STATISTICS = {
    "all_cells": Statistic(2.25),
    "one_cell": Statistic(2.25),
    "loosening": Statistic(3, centred=True),
    "tightening": Statistic(4, centred=True),
    "swap": Statistic(2),
    "reroute": Statistic(2),
    "missing": Statistic(1.5),
    "running_value": Statistic(1.75, running=True),
    "running_loosening": Statistic(3, centred=True, running=True),
    "running_swap": Statistic(1.5, running=True),
}


class Reading(NamedTuple):
    """One statistic of one window."""

    evidence: float
    # What its limit is learned from. A swap is evidence only at its full size, and noise at any.
    noise: float


class Residuals(NamedTuple):
    """A window's cells against a fit, in units of each cell's learned spread."""

    cells: Ints
    keys: Hashes
    # Of both tables together. Directions taken from these favour neither table.
    totals: Floats
    # The variance that a cell's count has by chance, over its learned dispersion.
    weights: Floats
    # The cells that expect enough to say something by themselves.
    live: Mask
    # Signed roots of the deviance, which are near normal even for small counts.
    surprises: Floats
    # Pearson's residuals, which add up without bias; and their faded sum over this window and those before.
    linear: Floats
    running: Floats


def lift_of(residuals: Residuals) -> Floats:
    """The direction in which the tie tightens, as a vector of length 1."""
    # A faded record or two is not quite a count, and only a score that is linear in it stays unbiased.
    lift = without_marginals(np.log(residuals.totals + _FEW), residuals.cells, residuals.weights)
    lift *= np.sqrt(residuals.weights)
    return lift / (math.sqrt(lift @ lift) + _TINY)


def measure(residuals: Residuals, lift: Floats) -> dict[str, Reading]:
    """Every statistic but `reroute` and `missing`."""
    surprises, running = residuals.surprises, residuals.running
    trend = float(residuals.linear @ lift)
    swaps = np.max([_swap(residuals, column) for column in range(residuals.cells.shape[1])], axis=0)
    sustained = np.clip(_CARRIED * surprises * np.sign(running), 0, np.abs(running))
    plain = {
        "all_cells": math.sqrt(surprises**2 @ residuals.live / max(int(residuals.live.sum()), 1)),
        "one_cell": float(np.abs(surprises).max()),
        "loosening": -trend,
        "tightening": trend,
        "running_value": _worst_value(residuals, sustained),
        "running_loosening": min(-float(running @ lift), -_CARRIED * trend),
    }
    readings = {name: Reading(value, value) for name, value in plain.items()}
    return readings | {"swap": Reading(*swaps[0]), "running_swap": Reading(*swaps[1])}


def chance_limits(cells: int) -> Floats:
    """What independent records would seldom pass, in a table with so many live cells."""
    cells = max(cells, 1)
    limits = {
        "all_cells": math.sqrt(1 + 5.2 * math.sqrt(2 / cells) + 8 / cells),
        "one_cell": math.sqrt(_RARE**2 + 2 * math.log(cells)),
        "running_value": math.sqrt(4 + 0.3 * math.log(cells)),
        "reroute": 4.8,
        "missing": 4.8,
    }
    return np.array([limits.get(name, _RARE) for name in STATISTICS])


def half_deviance(counts: Floats, fitted: Floats, gaps: Floats) -> Floats:
    """Half of each count's part of a deviance, in a form that huge counts do not round away."""
    return counts * np.log1p(np.maximum(gaps / np.maximum(fitted, 1e-100), 1e-15 - 1)) - gaps


def _worst_value(residuals: Residuals, amounts: Floats) -> float:
    """The root mean square over one value's cells, which a null or a wrong join moves together."""
    squares, worst = amounts**2 * residuals.live, 0.0
    for column in residuals.cells.T:
        sizes = np.bincount(column, residuals.live)
        worst = max(worst, float((np.bincount(column, squares) / (sizes + 2 * np.sqrt(sizes) + 2)).max()))
    return math.sqrt(worst)


def _swap(residuals: Residuals, column: int) -> Floats:
    """How far the residuals go the way of two labels changing places: a reading now, and one running."""
    values = residuals.cells[:, column]
    sizes = np.bincount(values, residuals.totals)
    commonest = np.argsort(-sizes, kind="stable")[: min(_SWAP_CANDIDATES, np.count_nonzero(sizes))]
    if len(commonest) < 2:
        return np.zeros((2, 2))
    ranks = np.full(len(sizes), -1)
    ranks[commonest] = np.arange(len(commonest))
    rows = np.flatnonzero(ranks[values] >= 0)
    others = residuals.cells[rows]
    if others.shape[1] == 2:
        partners = others[:, 1 - column]
    else:
        partners = np.unique(cell_keys(np.delete(others, column, axis=1)), return_inverse=True)[1]
    roots = np.sqrt(residuals.weights)
    grid = np.zeros((4, len(commonest), partners.max() + 1))
    grid[:, ranks[values[rows]], partners] = np.array(
        [np.log1p(residuals.totals), residuals.weights, residuals.linear * roots, residuals.running * roots]
    )[:, rows]
    logs, weights, gaps = grid[0], grid[1] + _TINY, grid[2:] / (grid[1] + _TINY)
    one, other = _pairs(len(commonest))
    precision = weights[one] * weights[other] / (weights[one] + weights[other])
    direction = logs[other] - logs[one]
    direction -= (direction * precision).sum(axis=1, keepdims=True) / precision.sum(axis=1, keepdims=True)
    reach = np.sqrt((direction**2 * precision).sum(axis=1) + _TINY)
    now, running = (direction * precision * (gaps[:, one] - gaps[:, other])).sum(axis=2) / reach
    found = np.array([now, np.sign(now) * np.clip(running * np.sign(now), 0, _CARRIED * np.abs(now))])
    return np.column_stack([(found * (now > _OF_A_SWAP * reach)).max(axis=1), np.abs(found).max(axis=1)])


@cache
def _pairs(size: int) -> tuple[Ints, ...]:
    return np.triu_indices(size, 1)
