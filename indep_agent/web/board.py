"""Recent estimates and alerts of every monitor in a topology, in bounded memory."""

import threading
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import msgspec

from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.topology import Plan, Topology
from indep_agent.units import MIB, format_duration, parse_instant
from indep_agent.web.history import Allowance, History
from indep_agent.web.incident_list import IncidentList

# Shared equally between the series. Each also keeps its two newest records, whatever their size.
TOTAL_POINTS = 200_000
TOTAL_RECORD_BYTES = 16 * MIB
MAX_SEGMENT_SERIES = 5_000
MAX_ALERTS = 500

SeriesKey = tuple[str, str | None]


class Alert(msgspec.Struct):
    """An alert from its firing to its resolution. Either may have come before the board began."""

    firing: AlertEvent | None = None
    resolved: AlertEvent | None = None

    @property
    def event(self) -> AlertEvent:
        """Its first known event."""
        event = self.firing or self.resolved
        assert event is not None
        return event


class Board:
    """Remembers what the page shows. One thread feeds it and others read it.

    What it gives is ready for `msgspec.json.encode`.
    """

    def __init__(self, topology: Plan, *, max_points: int = 1_000, file: str | None = None) -> None:
        self.incidents = IncidentList(topology, file)
        self._topology = topology
        self._max_points = max_points
        self._lock = threading.Lock()
        self._histories: dict[SeriesKey, History] = {}
        # The record that stands in for each monitor, or part of one, that is set aside, until it publishes.
        self._set_aside: dict[tuple[str, int], EstimateRecord] = {}
        self._segments_by_age: OrderedDict[SeriesKey, None] = OrderedDict()
        self._segments_left_out = False
        self._alerts: OrderedDict[str, Alert] = OrderedDict()
        self._alerts_left_out = False
        # Room is shared out ahead of need, so that old series are seldom trimmed for a new one.
        self._planned_series = len(topology.monitors)

    def add_estimate(self, record: EstimateRecord) -> None:
        """Take an estimate, unless it is from an earlier edition of the topology."""
        if not self._belongs(record):
            return
        key = (record.monitor, record.segment)
        with self._lock:
            if record.set_aside:
                self._set_aside[record.monitor, record.set_aside_part or 0] = record
                return
            # The later parts publish only while part 0 works.
            for part in {0, part_of(record.segment, self._topology.monitors[record.monitor].spread)}:
                self._set_aside.pop((record.monitor, part), None)
            history = self._histories.get(key) or self._begin(key)
            history.add(record)
            history.trim(self._allowance)
            if record.segment is not None:
                self._segments_by_age.move_to_end(key)

    def recall(self, records: Iterable[EstimateRecord]) -> None:
        """Take stored estimates of series that the board has not heard of, as of a slow monitor."""
        if self._segments_left_out:
            return  # They would only push each other out.
        for record in [r for r in records if (r.monitor, r.segment) not in self._histories]:
            self.add_estimate(record)

    def add_alert(self, event: AlertEvent) -> None:
        """Take an alert's event, in any order and any number of times."""
        if not self._belongs(event):
            return
        with self._lock:
            alert = self._alerts.setdefault(event.id, Alert())
            setattr(alert, event.status, event)
            self._alerts.move_to_end(event.id)
            if len(self._alerts) > MAX_ALERTS:
                over = (key for key, alert in self._alerts.items() if alert.resolved)
                del self._alerts[next(over, next(iter(self._alerts)))]
                self._alerts_left_out = True
            if history := self._histories.get((event.monitor, event.segment)):
                history.note(event)

    def estimates(self, monitor: str | None = None, segment: str | None = None) -> list[msgspec.Raw]:
        """For each series its last closed window, then its newest open one."""
        with self._lock:
            return [
                msgspec.Raw(record)
                for key in sorted(self._histories, key=lambda key: (key[0], key[1] or ""))
                if monitor in (None, key[0]) and segment in (None, key[1])
                for record in self._histories[key].latest()
            ] + [
                msgspec.Raw(msgspec.json.encode(record))
                for (name, _), record in self._set_aside.items()
                if monitor in (None, name)
            ]

    def overview(self) -> dict[str, Any]:
        """A row for each series, a headline for each alert, and the incidents."""
        with self._lock:
            return {
                "rows": [history.row() for history in self._histories.values()],
                "alerts": [_headline(alert) for alert in self._alerts.values()],
                "set_aside": {name: " ".join(each.warnings) for (name, _), each in self._set_aside.items()},
                "incidents": self.incidents.cards(),
                "segments_left_out": self._segments_left_out,
                "alerts_left_out": self._alerts_left_out,
            }

    def detail(self, monitor: str, segment: str | None, at: int | None = None) -> dict[str, Any] | None:
        """One series: its points and alerts, and the record of its newest window and of the one `at`."""
        with self._lock:
            history = self._histories.get((monitor, segment))
            if history is None:
                return None
            records = history.records()
            wanted = {*sorted(records)[-2:], at}
            return self._detail(history, {end: records[end] for end in records.keys() & wanted})

    def details(self) -> list[dict[str, Any]]:
        """Every series with every record that is kept."""
        with self._lock:
            return [self._detail(history, history.records()) for history in self._histories.values()]

    def _detail(self, history: History, records: dict[Any, bytes]) -> dict[str, Any]:
        return {
            "monitor": history.monitor,
            "segment": history.segment,
            "points": history.points(),
            "trimmed": history.trimmed,
            "records": {at: msgspec.Raw(record) for at, record in records.items()},
            "alerts": [
                msgspec.structs.asdict(alert)
                for alert in self._alerts.values()
                if (alert.event.monitor, alert.event.segment) == (history.monitor, history.segment)
            ],
        }

    @property
    def _allowance(self) -> Allowance:
        shares = self._planned_series
        return Allowance(min(TOTAL_POINTS // shares, self._max_points), TOTAL_RECORD_BYTES // shares)

    def _begin(self, key: SeriesKey) -> History:
        if key[1] is not None:
            self._segments_by_age[key] = None
            if len(self._segments_by_age) > MAX_SEGMENT_SERIES:
                del self._histories[self._segments_by_age.popitem(last=False)[0]]
                self._segments_left_out = True
        if len(self._histories) >= self._planned_series:
            self._planned_series += self._planned_series // 4 + 1
            for history in self._histories.values():
                history.trim(self._allowance)
        self._histories[key] = History(*key)
        return self._histories[key]

    def _belongs(self, record: EstimateRecord | AlertEvent) -> bool:
        """The topics also hold what was published before the topology was last edited."""
        monitor = self._topology.monitors.get(record.monitor)
        if monitor is None or tuple(record.columns) != monitor.column_names:
            return False
        if record.segment is not None and monitor.by is None:
            return False
        if record.window_start is None or record.window_end is None:
            return monitor.window is None
        try:
            start, end = parse_instant(record.window_start), parse_instant(record.window_end)
        except ValueError:
            return False
        grid = monitor.grid
        return grid is not None and grid.start_of(grid.pane_of(end - 1) + 1 - monitor.span) == start


def _headline(alert: Alert) -> dict[str, Any]:
    event = alert.event
    return {
        "monitor": event.monitor,
        "segment": event.segment,
        "kind": event.kind,
        "message": event.message,
        "fired": alert.firing and alert.firing.window_end,
        "ended": alert.resolved and alert.resolved.window_end,
        "resolved": alert.resolved is not None,
    }


def describe(topology: Plan) -> dict[str, Any]:
    """What the page shows of a topology. It knows nothing of the settings, where the secrets are."""
    return {
        "name": topology.name,
        "topics": topology.topics if isinstance(topology, Topology) else (),
        "monitors": [
            {
                "name": name,
                "columns": monitor.column_names,
                "by": monitor.by and monitor.by.name,
                "window": monitor.window,
                "step": monitor.pane_length,
                "window_text": monitor.window and format_duration(monitor.window),
                "slide_text": monitor.slide and format_duration(monitor.slide),
            }
            for name, monitor in topology.monitors.items()
        ],
    }
