"""What drives a tie within strata, for the record. A profile's last column here is the stratum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.monitoring.record import Label, Rate, Stratum
from indep_agent.monitoring.signals.table.profile import Positions, Profile, shortened
from indep_agent.monitoring.signals.table.statistics import half_deviance
from indep_agent.sketches.adjusted.cells import added_up, numbered
from indep_agent.sketches.adjusted.reading import Adjusted

MOST_LISTED = 10

# The top cells and the heatmap are chosen among this many of each column's commonest values.
_COMMONEST = 32
# A rate is listed if chance would put any so far out in about one table of this many.
_ONE_IN = 20
# People name the cause first and the effect last, so the last column has this head start as the outcome.
_HEAD_START = 1.5
# A group that differs makes all others differ a little from the rest. A gap under this share of the first in
# its stratum is taken for that.
_ECHO = 0.25
_YES = ("1", "true", "yes")


def leading_strata(adjusted: Adjusted) -> tuple[Stratum, ...]:
    """The strata that add most to the excess."""
    assert adjusted.table is not None
    strata, distances, floors = adjusted.table.marginals[-1], adjusted.distances, adjusted.floors
    order = np.argsort((strata.counts * (floors - distances)).round(6), kind="stable")[:MOST_LISTED]
    return tuple(
        Stratum(
            value=shortened(strata.labels[at].as_py()),
            count=round(strata.counts[at]),
            distance=round(float(distances[at]), 6),
            noise_floor=round(float(floors[at]), 6),
        )
        for at in order.tolist()
    )


def leading_rates(profile: Profile, names: Sequence[str], burst: float) -> tuple[Rate, ...]:
    """The groups of records whose outcome differs from that of the rest of their stratum, surest first.

    They are ranked by evidence and not by size, so that a small group with a large gap comes first.
    """
    *columns, strata = profile.cells.T
    counts, totals = profile.counts, _sums([strata], profile.counts)
    # For each column as the outcome: the size of each cell's group, and the outcome's count in the stratum.
    sizes = np.array(
        [_sums([strata, *columns[:at], *columns[at + 1 :]], counts) for at in range(len(columns))]
    )
    outcomes = np.array([_sums([strata, column], counts) for column in columns])
    rates, other_rates = counts / sizes, (outcomes - counts) / np.maximum(totals - sizes, 1e-9)
    # A group of more than half of its stratum says the same as the rest of it, turned around.
    gaps = np.abs(rates - other_rates) * (2 * sizes <= totals)
    gaps[-1] *= _HEAD_START
    chosen = gaps.argmax(axis=0), np.arange(len(counts))
    evidence = (
        _deviance(counts, sizes[chosen], outcomes[chosen], totals) * (gaps[chosen] > 0) / burst
    ).round(6)
    rows = (evidence > 2 * math.log(_ONE_IN * len(counts) / 4)).nonzero()[0]
    rows = rows[np.argsort(-evidence[rows], kind="stable")[: 8 * MOST_LISTED]]

    def preference(row: int) -> tuple[float, float, bool, float]:
        """Two outcomes give the same evidence. People ask about the "yes", or else about the commoner."""
        at = chosen[0][row]
        label = profile.axes[at].labels[columns[at][row]] or ""
        return -evidence[row], -round(gaps[at, row], 6), label.lower() not in _YES, -outcomes[at, row]

    found: list[Rate] = []
    first_gaps: dict[Label, float] = {}
    told: set[tuple[object, ...]] = set()
    for row in sorted(rows.tolist(), key=preference):
        *values, stratum = map(shortened, profile.labels(profile.cells[row]))
        value = values.pop(at := int(chosen[0][row]))
        # One rate for each group, and none that only mirrors another of its stratum.
        keys = {(stratum, at, *values), (stratum, evidence[row])}
        if told.isdisjoint(keys) and gaps[at, row] >= _ECHO * first_gaps.setdefault(stratum, gaps[at, row]):
            found.append(
                Rate(
                    stratum=stratum,
                    column=names[at],
                    value=value,
                    among=dict(zip([*names[:at], *names[at + 1 :]], values, strict=True)),
                    count=round(sizes[at, row]),
                    rate=round(float(rates[at, row]), 6),
                    other_rate=round(float(other_rates[at, row]), 6),
                )
            )
        told |= keys
    return tuple(found[:MOST_LISTED])


def _sums(columns: Sequence[Ints], counts: Floats) -> Floats:
    """For each cell, the count of all the cells that have its values in these columns."""
    slots = numbered(columns)[1]
    return added_up(slots, counts)[slots]


def _deviance(both: Floats, first: Floats, second: Floats, totals: Floats) -> Floats:
    """The likelihood-ratio statistic of two-by-two tables, from one cell, its two margins and the total."""
    observed = np.array([both, first - both, second - both, totals - first - second + both]).clip(0)
    expected = np.array(
        [one * other for one in (first, totals - first) for other in (second, totals - second)]
    )
    return 2 * half_deviance(observed, expected / totals, observed - expected / totals).sum(axis=0)


@dataclass(frozen=True)
class _Summed(Profile):
    """A table summed over its strata. A cell is expected to hold the sum of what each stratum would give."""

    sizes: Floats
    # For each column, a sparse matrix with each value's share of each stratum.
    shares: Sequence[Any]

    def expected(self, cells: Positions) -> Floats:
        positions = np.broadcast_arrays(*cells)
        product = math.prod(shares[at.ravel()] for shares, at in zip(self.shares, positions, strict=True))
        return np.asarray(product @ self.sizes).reshape(positions[0].shape)


def summed_over_strata(profile: Profile) -> Profile:
    """The columns' commonest values, with the `expected` counts of independence within strata."""
    from scipy.sparse import csr_array

    *columns, strata = profile.cells.T
    sizes = added_up(strata, profile.counts)
    shares = [
        csr_array((profile.counts / sizes[strata], (column, strata)), (len(axis), len(sizes)))
        for column, axis in zip(columns, profile.axes, strict=False)
    ]
    members, slots = numbered(columns)
    whole = profile.with_cells(
        profile.cells[members, :-1], added_up(slots, profile.counts), profile.axes[:-1]
    )
    kept = whole.select([np.arange(min(len(axis), _COMMONEST)) for axis in whole.axes])
    return _Summed(kept.count, kept.axes, kept.cells, kept.counts, kept.scale, kept.doubt, sizes, shares)
