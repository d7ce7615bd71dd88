"""Decides which column to suspect: from the pairs that moved, those that did not, and each column alone.

docs/method/incidents.md gives the reasoning behind the weights.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from indep_agent.monitoring.record import (
    WHOLE_RECORD_KINDS,
    AlertEvent,
    AlertKind,
    ColumnChange,
    EstimateRecord,
    Label,
)

_FIRED = 4.0
_NEARLY_FIRED = 2.0
_STAYED_CALM = 1.5
_CHANGED_ALONE = 3.0
# One pair alone often cannot tell which of its columns had values swapped. Several that agree can.
_FIRST_SWAP, _FURTHER_SWAP = 1.0, 3.0
# The lead that singles a column out.
_CLEAR_LEAD = 2.0
_MOST_VALUES = 3


class Reading(msgspec.Struct, kw_only=True, frozen=True, gc=False):
    """The fields of an estimate record that bear on an incident."""

    topology: str = ""
    monitor: str
    columns: tuple[str, ...]
    segment: str | None = None
    window_start: str | None = None
    window_end: str | None = None
    final: bool = False
    backfill: bool = False
    count: int = 0
    expected_count: int | None = None
    repeats: float | None = None
    alerts: tuple[AlertKind, ...] = ()
    excess: float | None = None
    shift: float | None = None
    shift_floor: float | None = None
    shift_limit: float | None = None
    column_changes: tuple[ColumnChange, ...] | None = None

    @classmethod
    def of(cls, record: EstimateRecord) -> "Reading":
        """The reading in a whole record."""
        return msgspec.convert(record, cls, from_attributes=True)

    @property
    def nearness(self) -> float:
        """How near it came to firing: 0 at the noise floor, 1 at the limit."""
        if self.shift is None or not self.shift_limit:
            return 0
        floor = min(self.shift_floor or 0, self.shift_limit / 2)
        return max(self.shift - floor, 0) / (self.shift_limit - floor)


class Verdict(NamedTuple):
    """Which columns to suspect, and why."""

    columns: tuple[str, ...]
    certain: bool
    values: tuple[Label, ...]
    # The first column's own change, if it is beyond the usual.
    own_change: ColumnChange | None
    # The columns of each monitor that had a reference and did not fire.
    calm: list[tuple[str, ...]]


def leading_alerts(alerts: Sequence[AlertEvent]) -> list[AlertEvent]:
    """The alerts of `fields` monitors, the best explanation first. Each has named its own suspect."""
    own = [alert for alert in alerts if alert.kind in WHOLE_RECORD_KINDS]
    return sorted(own, key=lambda alert: WHOLE_RECORD_KINDS.index(alert.kind))


def judge(alerts: Sequence[AlertEvent], readings: Sequence[Reading]) -> Verdict:
    """The verdict on alerts that fired together, given every linked monitor's reading of the window."""
    if own := leading_alerts(alerts):
        named = tuple(dict.fromkeys(column for alert in own for column in alert.columns))
        return Verdict(named, len(own[0].columns) == 1, own[0].values, None, [])
    fired = {alert.monitor for alert in alerts}
    moved = list(dict.fromkeys(frozenset(alert.columns) for alert in alerts))
    calm = [r for r in readings if r.monitor not in fired and not r.alerts and r.shift is not None]
    changes = _own_changes(readings)
    disturbed = _share_disturbed([reading for reading in readings if reading.monitor in fired])

    hints = dict.fromkeys((column for alert in alerts for column in alert.columns), 0.0)
    for column in hints.keys() & changes.keys():
        hints[column] += _CHANGED_ALONE * _unusualness(changes[column])
    for column in hints:
        if swaps := len({frozenset(alert.columns) for alert in alerts if alert.swapped_in == column}):
            hints[column] += _FIRST_SWAP + _FURTHER_SWAP * (swaps - 1)
    for reading in calm:
        for column in hints.keys() & set(reading.columns):
            hints[column] += _weight_of_calm(reading, disturbed)

    def ranked(pairs: list[frozenset[str]]) -> list[tuple[float, str]]:
        counts = Counter(column for pair in pairs for column in pair)
        scores = [(_FIRED * counts[column] + hints[column], column) for column in hints if counts[column]]
        return sorted(scores, key=lambda entry: -entry[0])

    scores = ranked(moved)
    columns = [column for score, column in scores if score > scores[0][0] - _CLEAR_LEAD]
    certain = len(columns) == 1
    # Pairs that no suspect explains point to a second fault.
    while unexplained := [pair for pair in moved if pair.isdisjoint(columns)]:
        columns.append(ranked(unexplained)[0][1])
    change = changes.get(columns[0])
    return Verdict(
        tuple(columns),
        certain,
        _values(columns[0], alerts),
        change if change and _unusualness(change) >= 0.5 else None,
        [reading.columns for reading in calm],
    )


def _own_changes(readings: Sequence[Reading]) -> dict[str, ColumnChange]:
    """Each column's change, as the middle one of the monitors that have it tells it."""
    told: dict[str, list[ColumnChange]] = {}
    for reading in readings:
        for column, change in zip(reading.columns, reading.column_changes or (), strict=False):
            told.setdefault(column, []).append(change)
    return {column: sorted(each, key=_unusualness)[len(each) // 2] for column, each in told.items()}


def _unusualness(change: ColumnChange) -> float:
    """0 for a column that is as far from its reference as usual, up to 1 at four times as far."""
    usual = 0.05 if change.usual is None else max(change.usual, 0.005)
    return min(math.log(max(change.distance / usual, 1), 4), 1)


def _share_disturbed(fired: Sequence[Reading]) -> float:
    """About how much of a tie the fault breaks, going by the ties that it broke."""
    shares = [r.shift / (r.shift + r.excess) for r in fired if r.shift and r.excess is not None]
    return max(shares, default=0)


def _weight_of_calm(reading: Reading, disturbed: float) -> float:
    """A pair that nearly fired counts against its columns. One that should have, and did not, for them."""
    nearness = min(reading.nearness, 1)
    would_show = min(disturbed * (reading.excess or 0) / reading.shift_limit, 1) if reading.shift_limit else 0
    return _NEARLY_FIRED * nearness - _STAYED_CALM * would_show * (1 - nearness)


def _values(column: str, alerts: Sequence[AlertEvent]) -> tuple[Label, ...]:
    """The column's values whose cells moved by the most records."""
    moved: dict[Label, float] = {}
    for alert in alerts:
        for cell in alert.cells:
            for name, value in zip(alert.columns, cell.values, strict=False):
                if name == column:
                    moved[value] = moved.get(value, 0) + abs(cell.observed - cell.expected)
    most = sorted(moved, key=lambda value: -moved[value])[:_MOST_VALUES]
    return tuple(value for value in most if moved[value] >= moved[most[0]] / 2)
