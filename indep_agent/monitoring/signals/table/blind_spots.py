"""Columns and values in which a table cannot show a change, each with a warning that gives the cure."""

import math
from collections.abc import Iterator, Sequence

from indep_agent.monitoring.drift.signal import BlindSpot
from indep_agent.monitoring.phrases import percent, quoted
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.tie import Tie
from indep_agent.topology import ColumnSpec, Monitor

# A pool that holds less than this share of the records is worth a warning.
_MOST_RECORDS = 0.6
# A column is of no use once one bin has this share of its numbers. Quantile bins warn from the lower share.
_FULL_BIN, _CROWDED_BIN = 0.98, 0.8
# A column whose commonest value usually has more than this share may lack the others in a window by chance.
_NEARLY_CONSTANT = 0.9
# A unit is asked for if windows vary this many times more than chance, and the distance is within this many
# of the floors that so much noise gives.
_DISPERSED, _FLOORS = 3, 3


def find_blind_spots(columns: Sequence[ColumnSpec], window: Pool, reference: Pool) -> Iterator[BlindSpot]:
    """What a comparison of these two cannot see."""
    for at, column in enumerate(columns):
        if spot := _stale_bins(column, at, window) or _one_value(column, at, window, reference):
            yield spot
    if (share := float(reference.profile.counts.sum()) / reference.profile.count) < _MOST_RECORDS:
        yield BlindSpot(
            f"`pattern` sees only the commonest values, in {share:.0%} of the records. Among the rest, only "
            "a tie that loosens or tightens fires. Watch a column with fewer values, or split it with 'by'."
        )


def find_missing_unit(monitor: Monitor, tie: Tie, dispersion: float) -> Iterator[BlindSpot]:
    """A warning if calm windows have varied so much that a tie of this size may be chance."""
    is_told = monitor.unit or monitor.alerts.burst > 1
    is_in_doubt = tie.excess + tie.noise_floor < _FLOORS * tie.noise_floor * math.sqrt(dispersion)
    if dispersion > _DISPERSED and is_in_doubt and not (is_told or tie.sketch_error):
        yield BlindSpot(
            "Windows differ far more than independent records would, so the noise floor and the p-value are "
            "too low. If the records come in groups, such as the events of one user, set 'unit'."
        )


def _stale_bins(column: ColumnSpec, at: int, window: Pool) -> BlindSpot | None:
    axis = window.profile.axes[at]
    if column.bins is None or not (present := [i for i, label in enumerate(axis.labels) if label]):
        return None
    label, share = axis.labels[present[0]] or "", float(axis.counts[present[0]] / axis.counts[present].sum())
    # The lowest bin can be crowded from the start, as it is when most amounts are 0.
    if share < (_CROWDED_BIN if column.learns_bins and label.startswith(">") else _FULL_BIN):
        return None
    cure = "Give it finer bins." if column.bins.log else "Bins such as {log: 2} keep up with any growth."
    return BlindSpot(
        f"{percent(share)} of the numbers of {column.name!r} are in its bin {quoted(label)}, so a change "
        f"among them cannot be seen. {cure}",
        share >= _FULL_BIN and len(present) == len(axis),
    )


def _one_value(column: ColumnSpec, at: int, window: Pool, reference: Pool) -> BlindSpot | None:
    axis = window.profile.axes[at]
    if len(axis) != 1 or not axis.complete:
        return None
    if axis.labels[0] is None:
        return BlindSpot(
            f"{column.name!r} is missing in every record, so it has no tie to watch. Check the field.", True
        )
    usual = float(reference.profile.axes[at].counts_of(axis)[0]) / reference.profile.count
    has_varied_lately = len(reference.profile.axes[at]) > 1 and any(t.noise_floor for t in reference.ties)
    if usual > _NEARLY_CONSTANT and has_varied_lately:
        return None
    return BlindSpot(
        f"{column.name!r} always has the same value, so it has no tie to watch. Check the field.", True
    )
