"""How far each column's own distribution is from a reference's. It fires nothing, but points to a cause."""

from collections.abc import Sequence

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.record import ColumnChange
from indep_agent.monitoring.signals.table.profile import Profile, shortened


def column_distances(current: Profile, reference: Profile) -> list[float]:
    """For each column, the share of records that would have to take another value."""
    return [
        _distance(axis.counts_of(earlier) / current.count - earlier.counts / reference.count)
        for axis, earlier in zip(current.axes, reference.axes, strict=True)
    ]


def column_changes(
    current: Profile, reference: Profile, usual: Sequence[float] | None = None
) -> tuple[ColumnChange, ...]:
    """Each column's distance, with the value whose share moved most."""
    changes = []
    for j, (axis, earlier) in enumerate(zip(current.axes, reference.axes, strict=True)):
        # The window's values, and then the reference's.
        now = np.concatenate((axis.counts, axis.counts_of(earlier))) / current.count
        before = np.concatenate((earlier.counts_of(axis), earlier.counts)) / reference.count
        gaps = now - before
        # Of two values that moved alike, the one that grew.
        sizes = np.abs(gaps) + 1e-6 * (gaps > 0)
        sides = (range(len(axis)), range(len(axis), len(gaps)))
        moves = [side[sizes[side.start : side.stop].argmax()] for side in sides if side]
        at = max(moves, key=lambda at: round(abs(gaps.item(at)), 6), default=None)
        changes.append(
            ColumnChange(
                distance=round(_distance(gaps[len(axis) :]), 6),
                usual=None if usual is None else round(usual[j], 6),
                value=None if at is None else shortened((axis.labels + earlier.labels)[at]),
                share=0.0 if at is None else round(now.item(at), 6),
                usual_share=0.0 if at is None else round(before.item(at), 6),
            )
        )
    return tuple(changes)


def _distance(gaps: Floats) -> float:
    """From the gap of each of the reference's values. Those that it does not list count as one."""
    return min(float(np.abs(gaps).sum() + abs(gaps.sum())) / 2, 1.0)
