"""Recent estimates and alerts of every monitor in a topology, in bounded memory."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from indep_agent.monitoring.record import WHOLE_RECORD_KINDS, AlertEvent, EstimateRecord
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.topology import Plan, Topology
from indep_agent.units import MIB, format_duration, parse_instant
from indep_agent.web.commands import Commands
from indep_agent.web.history import Alert, Allowance, History
from indep_agent.web.incident_list import IncidentList

# Shared equally between the series, besides the two newest records of each.
TOTAL_POINTS = 200_000
TOTAL_RECORD_BYTES = 16 * MIB
# Past either limit, segments are forgotten. The bytes are those of their two newest records.
MAX_SEGMENT_SERIES = 5_000
MAX_SEGMENT_BYTES = 64 * MIB
MAX_POINTS = 1_000
MAX_ALERTS = 500
MAX_INCIDENTS = 100
# A report keeps this many times as much of those three.
REPORT_ROOM = 20

SeriesKey = tuple[str, str | None]


class Board:
    """Remembers what the page shows. One thread feeds it and others read it.

    What it gives is ready for `msgspec.json.encode`.
    """

    def __init__(self, topology: Plan, *, is_report: bool = False, commands: Commands | None = None) -> None:
        room = REPORT_ROOM if is_report else 1
        self.incidents = IncidentList(topology, room * MAX_INCIDENTS, commands)
        # How far each reader has come, as `tail.Progress` says it. The last reads for `add_earlier`.
        self.progress = dict.fromkeys(("estimates", "incidents", "earlier"), "current")
        # Set once someone has opened the page.
        self.is_viewed = threading.Event()
        self._topology = topology
        self._max_points, self._max_alerts = room * MAX_POINTS, room * MAX_ALERTS
        self._lock = threading.Lock()
        self._histories: dict[SeriesKey, History] = {}
        # The record that stands in for each monitor, or part of one, that is set aside, until it publishes.
        self._set_aside: dict[tuple[str, int], EstimateRecord] = {}
        # The bytes of each segment's newest records, with the least recently updated segment first.
        self._calm_segments: OrderedDict[SeriesKey, int] = OrderedDict()
        self._firing_segments: OrderedDict[SeriesKey, int] = OrderedDict()
        self._segment_bytes = 0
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
                self._make_room_for_segment(key, history)

    def add_earlier(self, record: EstimateRecord) -> None:
        """Take a closed window from before the recent estimates, for the charts. It revives no segment."""
        key = (record.monitor, record.segment)
        with self._lock:
            if (key in self._histories or record.segment is None) and self._belongs(record):
                history = self._histories.get(key) or self._begin(key)
                history.add(record)
                history.trim(self._allowance)

    def recall(self, records: Iterable[EstimateRecord]) -> None:
        """Take stored estimates of series that the board has not heard of, as of a slow monitor."""
        for record in [r for r in records if (r.monitor, r.segment) not in self._histories]:
            # Once segments are left out, calm ones would only push each other out.
            if record.alerts or record.segment is None or not self._segments_left_out:
                self.add_estimate(record)

    def add_alert(self, event: AlertEvent) -> None:
        """Take an alert's event, in any order and any number of times."""
        if not self._belongs(event):
            return
        with self._lock:
            alert = self._alerts.setdefault(event.id, Alert())
            setattr(alert, event.status, event)
            self._alerts.move_to_end(event.id)
            if len(self._alerts) > self._max_alerts:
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

    def overview(self, silences: Mapping[str | None, int] = {}) -> dict[str, Any]:
        """A row for each series, a headline for each alert, and the incidents."""
        with self._lock:
            return {
                "rows": [history.row() for history in self._histories.values()],
                "alerts": [_headline(alert) for alert in self._alerts.values()],
                "set_aside": {name: " ".join(each.warnings) for (name, _), each in self._set_aside.items()},
                **self.incidents.overview(self._alerts, silences),
                "progress": dict(self.progress),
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

    def _make_room_for_segment(self, key: SeriesKey, history: History) -> None:
        """Note that a segment was updated, and forget others if need be: a firing one only if all fire."""
        calm, firing = self._calm_segments, self._firing_segments
        size = sum(map(len, history.latest()))
        self._segment_bytes += size - calm.pop(key, 0) - firing.pop(key, 0)
        (firing if history.is_firing else calm)[key] = size
        while len(calm) + len(firing) > MAX_SEGMENT_SERIES or self._segment_bytes > MAX_SEGMENT_BYTES:
            oldest, size = (calm or firing).popitem(last=False)
            del self._histories[oldest]
            self._segment_bytes -= size
            self._segments_left_out = True

    def _begin(self, key: SeriesKey) -> History:
        if len(self._histories) >= self._planned_series:
            self._planned_series += self._planned_series // 4 + 1
            for history in self._histories.values():
                history.trim(self._allowance)
        history = self._histories[key] = History(*key)
        # The topics are read side by side, so an alert may have ended before its series is first heard of.
        for alert in self._alerts.values():
            if alert.resolved and (alert.resolved.monitor, alert.resolved.segment) == key:
                history.note(alert.resolved)
        return history

    def _belongs(self, record: EstimateRecord | AlertEvent) -> bool:
        """The topics also hold what was published before the topology was last edited."""
        monitor = self._topology.monitors.get(record.monitor)
        if monitor is None or (record.segment is not None and monitor.by is None):
            return False
        if isinstance(record, EstimateRecord):
            is_of_fields = record.fields is not None or (record.set_aside and not record.columns)
        elif record.kind == "stale":
            return True  # It goes by the wall clock, and concerns no column.
        else:
            is_of_fields = record.kind in WHOLE_RECORD_KINDS
        if is_of_fields != monitor.watches_fields:
            return False
        if not is_of_fields and tuple(record.columns) != monitor.column_names:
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
        "id": event.id,
        "swapped_in": event.swapped_in,
        "monitor": event.monitor,
        "segment": event.segment,
        "kind": event.kind,
        "columns": event.columns,
        "message": event.message,
        "fired": alert.firing and alert.firing.window_end,
        "ended": alert.resolved and alert.resolved.window_end,
        "resolved": alert.resolved is not None,
        "outcome": alert.resolved and alert.resolved.outcome,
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
                # Empty for all fields, and None for a monitor with `columns`.
                "fields": monitor.fields and [spec.name for spec in monitor.fields],
                "unique": monitor.unique,
                "by": monitor.by and monitor.by.name,
                "window": monitor.window,
                "step": monitor.pane_length,
                "window_text": monitor.window and format_duration(monitor.window),
                "slide_text": monitor.slide and format_duration(monitor.slide),
            }
            for name, monitor in topology.monitors.items()
        ],
    }
