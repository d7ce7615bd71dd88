"""How far each column's own distribution is from a reference's. It fires nothing, but points to a cause."""

from collections.abc import Sequence

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.window.profile import Axis, Profile, shortened
from indep_agent.monitoring.record import ColumnChange, Label


def column_distances(current: Profile, reference: Profile) -> list[float]:
    """For each column, the share of records that would have to take another value."""
    distances = []
    for axis, earlier in zip(current.axes, reference.axes, strict=True):
        # Values that the reference does not list count as one.
        gaps = axis.counts_of(earlier) / current.count - earlier.counts / reference.count
        distances.append(min(float(np.abs(gaps).sum() + abs(gaps.sum())) / 2, 1.0))
    return distances


def column_changes(
    current: Profile, reference: Profile, usual: Sequence[float] | None = None
) -> tuple[ColumnChange, ...]:
    """Each column's distance, with the value whose share moved most."""
    changes = []
    for j, distance in enumerate(column_distances(current, reference)):
        axis, earlier = current.axes[j], reference.axes[j]
        moves = [
            _largest_move(axis, axis.counts / current.count, earlier.counts_of(axis) / reference.count),
            _largest_move(earlier, axis.counts_of(earlier) / current.count, earlier.counts / reference.count),
        ]
        value, share, was = max(moves, key=lambda move: round(abs(move[1] - move[2]), 6))
        changes.append(
            ColumnChange(
                distance=round(distance, 6),
                usual=None if usual is None else round(usual[j], 6),
                value=shortened(value),
                share=round(share, 6),
                usual_share=round(was, 6),
            )
        )
    return tuple(changes)


def _largest_move(axis: Axis, now: Floats, before: Floats) -> tuple[Label, float, float]:
    """Of two values that moved alike, the one that grew."""
    if not len(axis):
        return None, 0.0, 0.0
    at = int(np.argmax(np.abs(now - before) + 1e-6 * (now > before)))
    return axis.labels[at].as_py(), float(now[at]), float(before[at])
