"""Guessing what a rejected record does not say of itself, from the record before it."""

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.data.lost_rows import LostRows
from indep_agent.data.rows import Rows
from indep_agent.records.batch import Batch, LeftOut
from indep_agent.records.times import NO_TIME


def lost_rows(batch: Batch, rows: Rows, positions: Ints, left_out: LeftOut, *, timed: bool) -> LostRows:
    """A monitor's lost rows, given what `select` and `left_out` gave for it.

    One without a time takes its neighbour's. One that no filter could read passes if its neighbour does.
    """
    filtered, lost, times = left_out
    is_dated = times != NO_TIME
    wanted = np.ones(len(lost), bool)
    if len(lost) and len(filtered):
        is_unread = np.isin(lost, batch.undecoded) | (~is_dated & timed)
        passed = np.concatenate([positions, lost[~is_unread]])
        wanted = ~is_unread | (_neighbours(np.concatenate([passed, filtered]), lost) < len(passed))
    if not (timed and rows.times is not None and (len(rows) or is_dated.any())):
        return LostRows(wanted)
    if not is_dated.all():
        known = np.concatenate([rows.times, times[is_dated]])
        guesses = known[_neighbours(np.concatenate([positions, lost[is_dated]]), lost)]
        times = np.where(is_dated, times, guesses)
    return LostRows(wanted, times)


def filtered_times(batch: Batch, left_out: LeftOut, *, timed: bool) -> Ints | None:
    """The event time of the record that each filtered row came from. None without rows or times."""
    if not timed or batch.times is None or not len(left_out.filtered):
        return None
    times = batch.times.take(batch.positions.searchsorted(left_out.filtered), mode="clip")
    is_dated = times != NO_TIME
    if is_dated.all():
        return times
    return (
        times[is_dated][_neighbours(left_out.filtered[is_dated], left_out.filtered)]
        if is_dated.any()
        else None
    )


def _neighbours(candidates: Ints, positions: Ints) -> Ints:
    """For each position, the index of the nearest candidate at or before it, or else of the first."""
    order = candidates.argsort(kind="stable")
    return order[np.maximum(candidates[order].searchsorted(positions, side="right") - 1, 0)]
