"""A column that goes missing for one value of another, and for no others: one producer dropped a field.

The fit takes most of that for a change of marginals, so in a small window it needs a test of its own.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from indep_agent.monitoring.signals.table.cells import CHANGED_CELLS
from indep_agent.monitoring.signals.table.pairing import Pairing
from indep_agent.monitoring.signals.table.statistics import Reading, half_deviance

_NEARLY_ALL = 0.95
# Elsewhere, the share that is missing may have grown by this much.
_ELSEWHERE = 0.1


class Missing(NamedTuple):
    """The clearest such case in a window."""

    reading: Reading = Reading(0, 0)
    # The share of the window that went missing, and the rows of its largest cells with their expected counts.
    effect: float = 0.0
    cells: tuple[tuple[int, float], ...] = ()


def find_missing(pairing: Pairing, dispersion: float) -> Missing:
    """Tests each value's share of missing partners against what it was."""
    found, noise = Missing(), 0.0
    for column, other in permutations(range(pairing.cells.shape[1]), 2):
        if not (len(pairing.cells) and None in pairing.current.axes[column].labels):
            continue
        is_null = pairing.cells[:, column] == pairing.axes[column].labels.index(None)
        values, tables = pairing.cells[:, other], (pairing.now, pairing.before)
        sizes = np.array([np.bincount(values, counts) for counts in tables], float)
        nulls = np.array([np.bincount(values, counts * is_null) for counts in tables], float)
        shares = nulls / np.maximum(sizes, 1e-9)
        fitted = sizes * nulls.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-9)
        deviances = half_deviance(nulls, fitted, nulls - fitted) + half_deviance(
            sizes - nulls, sizes - fitted, fitted - nulls
        )
        surprises = np.sqrt(2 * np.maximum(deviances.sum(axis=0), 0) / dispersion) * (shares[0] > shares[1])
        noise = max(noise, float(surprises.max()))
        rest = sizes.sum(axis=1, keepdims=True) - sizes
        elsewhere = (nulls.sum(axis=1, keepdims=True) - nulls) / np.maximum(rest, 1e-9)
        is_alone = (rest[0] > 0) & (elsewhere[0] < elsewhere[1] + _ELSEWHERE)
        evidence = surprises * ((shares[0] >= _NEARLY_ALL) & (shares[1] < 0.5) & is_alone)
        if evidence[at := int(evidence.argmax())] > found.reading.evidence:
            rows = np.flatnonzero(is_null & (values == at) & (pairing.now > 0))
            rows = rows[np.argsort(-pairing.now[rows], kind="stable")[:CHANGED_CELLS]]
            usual = shares[1, at] / shares[0, at]
            cells = tuple((int(row), round(float(pairing.now[row] * usual), 2)) for row in rows)
            effect = float(nulls[0, at] * (1 - usual)) / pairing.current.count
            found = Missing(Reading(float(evidence[at]), 0), effect, cells)
    return found._replace(reading=Reading(found.reading.evidence, noise))
