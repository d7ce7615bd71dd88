"""The ways in which a table of residuals can stand out, each as one number in standard errors.

Faults move cells in patterns, and a test aimed at a pattern sees far more than one over all cells.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints, Mask
from indep_agent.monitoring.drift.signal import Statistic
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.signals.table.fit import without_marginals
from indep_agent.monitoring.signals.table.profile import cell_keys

# Labels are tried for a swap among this many of each column's commonest.
_SWAP_CANDIDATES = 4
_FEW = 3
_TINY = 1e-9


class Reading(NamedTuple):
    """One statistic of one window."""

    evidence: float
    # What its limit is learned from. A swap is evidence only at its full size, and noise at any.
    noise: float


class Residuals(NamedTuple):
    """A window's cells against a fit, in units of each cell's learned spread."""

    cells: Ints
    # In rising order.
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


def measure(residuals: Residuals, lift: Floats, tuning: Tuning) -> dict[str, Reading]:
    """Every statistic but `reroute` and `missing`."""
    surprises, running = residuals.surprises, residuals.running
    trend = float(residuals.linear @ lift)
    sustained = np.minimum(
        np.maximum(tuning.carried_evidence * surprises * np.sign(running), 0), np.abs(running)
    )
    plain = {
        "all_cells": math.sqrt(surprises**2 @ residuals.live / max(int(np.count_nonzero(residuals.live)), 1)),
        "one_cell": float(np.abs(surprises).max()),
        "loosening": -trend,
        "tightening": trend,
        "running_value": _worst_value(residuals, sustained),
        "running_loosening": min(-float(running @ lift), -tuning.carried_evidence * trend),
    }
    readings = {name: Reading(value, value) for name, value in plain.items()}
    readings["swap"], readings["running_swap"] = _swaps(residuals, tuning)
    return readings


def with_limits(
    readings: Mapping[str, Reading], cells: int, noise: float, tuning: Tuning
) -> dict[str, Statistic]:
    """Every statistic, for a table of so many live cells that vary `noise` times more than chance."""
    cells, rare = max(cells, 1), tuning.rare_errors
    # What independent records seldom pass. The first is the tail of a chi-squared variable over its degrees
    # of freedom, and the next two are those of the largest of many cells, and of many values.
    of_all = math.sqrt(1 + 5.2 * math.sqrt(2 / cells) + 8 / cells)
    of_one, of_a_value = math.sqrt(rare**2 + 2 * math.log(cells)), math.sqrt(4 + 0.3 * math.log(cells))
    limits: dict[str, tuple[float, float]] = {
        "all_cells": (of_all, tuning.all_cells_factor),
        "one_cell": (of_one, tuning.one_cell_factor),
        "loosening": (rare, tuning.loosening_factor),
        "tightening": (rare, tuning.tightening_factor),
        "swap": (rare, tuning.swap_factor),
        "reroute": (tuning.pairing_errors, tuning.reroute_factor),
        "missing": (tuning.pairing_errors, tuning.missing_factor),
        "running_value": (of_a_value, tuning.running_value_factor),
        "running_loosening": (rare, tuning.loosening_factor),
        "running_swap": (rare, tuning.running_swap_factor),
    }
    return {
        name: Statistic(
            *readings.get(name, Reading(0, 0)),
            *limit,
            # Slow drift moves the median of these.
            centred=name.endswith(("loosening", "tightening")),
            running=name.startswith("running"),
            unit=math.sqrt(noise),
        )
        for name, limit in limits.items()
    }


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


def _swaps(residuals: Residuals, tuning: Tuning) -> tuple[Reading, Reading]:
    """How far the residuals go the way of two labels of one column changing places: now, and running."""
    columns, candidates, rows, partners = residuals.cells.T, [], [], []
    for j, values in enumerate(columns):
        sizes = np.bincount(values, residuals.totals)
        commonest = (-sizes).argsort(kind="stable")[: min(_SWAP_CANDIDATES, np.count_nonzero(sizes))]
        ranks = np.zeros(len(sizes), np.int64)
        ranks[commonest] = np.arange(_SWAP_CANDIDATES * j + 1, _SWAP_CANDIDATES * j + 1 + len(commonest))
        candidates.append(len(commonest))
        # Row 0 takes the cells of all the other values, and is not read.
        rows.append(ranks[values])
        partners.append(columns[1 - j] if len(columns) == 2 else _partners(columns, j, rows[-1] > 0))
    one, other = _pairs(tuple(candidates))
    if not len(one):
        return Reading(0, 0), Reading(0, 0)
    roots, places = np.sqrt(residuals.weights), np.array(partners)
    width = int(places.max()) + 1
    places += np.array(rows) * width
    grid = np.zeros((4, _SWAP_CANDIDATES * len(columns) + 1, width))
    figures = (
        np.log1p(residuals.totals),
        residuals.weights,
        residuals.linear * roots,
        residuals.running * roots,
    )
    for layer, figure in zip(grid, figures, strict=True):
        layer.put(places, figure)
    grid[1] += _TINY
    grid[2:] /= grid[1]
    first, second = grid.take(one, axis=1), grid.take(other, axis=1)
    precision, steps = first[1] * second[1] / (first[1] + second[1]), first - second
    direction = (np.vecdot(steps[0], precision) / precision.sum(axis=1))[:, None] - steps[0]
    weighted = direction * precision
    reaches = np.sqrt(np.vecdot(direction, weighted) + _TINY)
    evidence, noise = [0.0, 0.0], [0.0, 0.0]
    for now, running, reach in zip(
        *(np.vecdot(weighted, steps[2:]) / reaches).tolist(), reaches.tolist(), strict=True
    ):
        for at, size in enumerate(
            (abs(now), min(max(running if now > 0 else -running, 0), tuning.carried_evidence * abs(now)))
        ):
            noise[at] = max(noise[at], size)
            evidence[at] = max(evidence[at], size if now > tuning.swap_size * reach else 0)
    return Reading(evidence[0], noise[0]), Reading(evidence[1], noise[1])


def _partners(columns: Ints, column: int, is_wanted: Mask) -> Ints:
    """For the wanted cells, a number for each combination of the values in the other columns."""
    partners = np.zeros(len(is_wanted), np.int64)
    partners[is_wanted] = np.unique(
        cell_keys(np.delete(columns, column, axis=0)[:, is_wanted]), return_inverse=True
    )[1]
    return partners


@lru_cache(maxsize=1024)
def _pairs(candidates: tuple[int, ...]) -> Ints:
    """The two rows of the grid for each pair of labels, given how many each column has."""
    firsts = range(1, _SWAP_CANDIDATES * len(candidates), _SWAP_CANDIDATES)
    pairs = [
        pair
        for first, count in zip(firsts, candidates, strict=True)
        for pair in combinations(range(first, first + count), 2)
    ]
    return np.array(pairs, np.int64).reshape(-1, 2).T.copy()
