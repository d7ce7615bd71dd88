"""Finds records that an incident has touched, by the symptoms that its alerts carry.

The records are decoded as they are for the monitors, so `where`, `each`, `by`, bins and the format mean the
same here. docs/method/incidents.md says why the examples come from the middle of the incident.
"""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from indep_agent.data.bins import bin_by_edges
from indep_agent.data.columns import MISSING_HASH, Column, Floats, Ints, Mask
from indep_agent.data.record_fields import FieldValues, ValueType
from indep_agent.data.rows import Rows
from indep_agent.data.typed_values import labels_as_field_values
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent, Symptom, ValueTest
from indep_agent.monitoring.segments.roster import OTHER, segment_name
from indep_agent.monitoring.signals.table.profile import shortened
from indep_agent.records import Batch
from indep_agent.records.whole import Fetch, WholeRecord
from indep_agent.scanning.run import ScanResult
from indep_agent.scanning.tables import Table
from indep_agent.topology import Monitor, Plan
from indep_agent.units import parse_instant

_MOST_ALERTS = 50
# At least so many matching records are kept to choose from, evenly spread over all of them.
_CANDIDATES = 500
# A symptom is used if its precision is within this of the incident's best, and it is wrong at most twice as
# often.
_NEARLY_AS_PRECISE = 0.1
_REMEMBERED_VALUES = 1_000_000
# A monitor finds the repeat of a value from so many windows before.
_REPEAT_WINDOWS = 8
_NUMBER = re.compile(r"-?[\d.]+(?:e[-+]?\d+)?")


class ExampleFinder:
    """Collects the records that match one incident. `alerts` may hold the events of other incidents too.

    finder = ExampleFinder(plan, incident, alerts, limit=10)
    for batch, fetch in table.records(plan):
        finder.add(batch, fetch)
    finder.examples()
    """

    def __init__(self, plan: Plan, incident: IncidentEvent, alerts: Iterable[AlertEvent], limit: int) -> None:
        ids, self._limit = set(incident.alerts), limit
        own = {(a.id, a.status): a for a in alerts if a.id in ids and a.monitor in plan.monitors}
        starts = [alert for alert in own.values() if alert.status == "firing" and _precision_of(alert)]
        self._precision = best = max(map(_precision_of, starts), default=0)
        least = best - min(_NEARLY_AS_PRECISE, 1 - best)
        self._matchers = [
            _AlertMatcher(plan.monitors[start.monitor], start, own.get((start.id, "resolved")), least)
            for start in [each for each in starts if _precision_of(each) >= least][:_MOST_ALERTS]
        ]
        self.matched = 0
        # Every `_stride`-th match, with its time.
        self._kept: list[tuple[int, WholeRecord]] = []
        self._stride = 1

    @property
    def monitors(self) -> set[str]:
        """The monitors whose rows it looks through. There are none if no alert can tell its records."""
        return {each.name for each in self._matchers}

    @property
    def period(self) -> tuple[float, float]:
        """The event times of the records that it needs to be shown."""
        return min(each.start for each in self._matchers), max(each.end for each in self._matchers)

    def add(self, batch: Batch, fetch: Fetch) -> None:
        """Look through a batch, for those of its monitors that the batch's plan has."""
        found = [each.matches(batch) for each in self._matchers if each.name in batch.plan.monitors]
        positions, times = np.concatenate([np.empty((2, 0), np.int64), *found], axis=1)
        positions, firsts = np.unique(positions, return_index=True)
        numbers = self.matched + np.arange(len(positions))
        self.matched += len(positions)
        while self.matched > 2 * self._stride * max(_CANDIDATES, self._limit):
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        if (is_kept := numbers % self._stride == 0).any():
            self._kept += zip(times[firsts][is_kept].tolist(), fetch(positions[is_kept]), strict=True)

    def examples(self) -> list[WholeRecord]:
        """Those from the middle of the matches, in time order.

        The first and last may be outside the fault.
        """
        in_order = [example for _, example in sorted(self._kept, key=lambda each: each[0])]
        return in_order[max(len(in_order) - self._limit, 0) // 2 :][: self._limit]

    def remark(self) -> str:
        """What a reader must know of the examples, or why there are none."""
        if not self._matchers:
            return (
                "No examples: nothing tells this incident's records from the others. That is so when records "
                "have stopped coming, when only their number has changed, and when a change is slight."
            )
        if not self.matched:
            return "No examples: no record that matches this incident is left to read."
        percent = min(int(100 * self._precision), 99)
        return f"About {percent}% or more of the records like these are due to the change."


class _AlertMatcher:
    """Recognises the rows of one alert, from its first window until it ended."""

    def __init__(self, monitor: Monitor, start: AlertEvent, end: AlertEvent | None, least: float) -> None:
        self.monitor, self.name, self._segment = monitor, start.monitor, start.segment
        self._symptoms = [each for each in start.symptoms if each.precision >= least]
        self._repeats = _Repeats() if start.kind == "repeats" else None
        self._start, self.end = -math.inf, math.inf
        if start.window_start and start.window_end:
            self._start = parse_instant(start.window_start)
            if end and end.window_start:
                self.end = max(parse_instant(start.window_end), parse_instant(end.window_start))
        # The event time from which it must be shown the rows.
        self.start = self._start - (_REPEAT_WINDOWS * (monitor.window or 0) if self._repeats else 0)

    def matches(self, batch: Batch) -> Ints:
        """Two rows: the position of each matching row's record, and its time."""
        rows, positions = batch.select(self.monitor)
        times = np.zeros(len(rows), np.int64) if rows.times is None else rows.times
        is_own = (times >= self.start) & (times < self.end)
        if rows.segment is not None and self._segment != OTHER:
            is_own &= _where_label(rows.segment, lambda label: segment_name(label) == self._segment)
        rows, positions, times = rows[is_own], positions[is_own], times[is_own]
        if not len(rows):
            found = np.zeros(0, bool)
        elif self._repeats:
            found = self._repeats.find(rows) & (times >= self._start)
        else:
            found = np.logical_or.reduce([_has_symptom(rows, each) for each in self._symptoms])
        if rows.weights is not None:
            found &= rows.weights > 0
        return np.array([positions[found], times[found]])


class _Repeats:
    """Finds the rows whose `unique` value has come before. Of very many values, it follows a sample."""

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._highest_hash = 2**64 - 1

    def find(self, rows: Rows) -> Mask:
        (column,) = rows.columns
        assert isinstance(column, Column)
        hashes, found = column.dictionary.hashes[column.codes], np.zeros(len(rows), bool)
        sampled = np.flatnonzero((hashes <= np.uint64(self._highest_hash)) & (hashes != MISSING_HASH))
        for row, value in zip(sampled.tolist(), hashes[sampled].tolist(), strict=True):
            found[row] = value in self._seen
            # An update in a change stream takes its row away before it adds it again.
            is_added = rows.weights is None or rows.weights[row] > 0
            (self._seen.add if is_added else self._seen.discard)(value)
        while len(self._seen) > _REMEMBERED_VALUES:
            self._highest_hash //= 2
            self._seen = {value for value in self._seen if value <= self._highest_hash}
        return found


def examples_of(table: Table, result: ScanResult, limit: int) -> dict[str, ExampleFinder]:
    """Read a table that has been scanned once more, for examples of each incident, by its id."""
    latest = {event.id: event for event in result.incidents}
    finders = {key: ExampleFinder(result.plan, each, result.alerts, limit) for key, each in latest.items()}
    if any(finder.monitors for finder in finders.values()):
        for batch, fetch in table.records(result.plan):
            for finder in finders.values():
                finder.add(batch, fetch)
    return finders


def _precision_of(alert: AlertEvent) -> float:
    return 1 if alert.kind == "repeats" else max((each.precision for each in alert.symptoms), default=0)


def _has_symptom(rows: Rows, symptom: Symptom) -> Mask:
    if rows.fields is None:
        values = list(map(_labels_of, rows.columns, symptom.tests))
    else:
        absent = FieldValues(np.zeros(len(rows), np.uint8))
        values = [rows.fields.values.get(test.field, absent) for test in symptom.tests]
    return np.logical_and.reduce(list(map(_passes, values, symptom.tests)))


def _labels_of(column: Column | Floats, test: ValueTest) -> FieldValues:
    """The edges of quantile bins are in the monitor's state, but a bin's label gives the two that matter."""
    if not isinstance(column, Column):
        edges = _NUMBER.findall(test.label or "".join(test.other_than))
        column = bin_by_edges(column, list(map(float, edges)))
    return labels_as_field_values(column)


def _passes(values: FieldValues, test: ValueTest) -> Mask:
    passes = np.ones(len(values), bool) if test.type is None else values.types == ValueType[test.type.upper()]
    if values.labels is None:
        passes &= test.label is None
    elif test.label is not None:
        passes &= _where_label(values.labels, lambda label: test.label in (label, shortened(label)))
    elif others := set(test.other_than):
        passes &= _where_label(values.labels, lambda label: others.isdisjoint((label, shortened(label))))
    if values.numbers is not None and test.at_least is not None:
        passes &= values.numbers >= test.at_least
    if values.numbers is not None and test.below is not None:
        passes &= values.numbers < test.below
    return passes


def _where_label(column: Column, is_wanted: Callable[[str | None], bool]) -> Mask:
    return np.array(list(map(is_wanted, column.dictionary.labels.to_pylist())), bool)[column.codes]
