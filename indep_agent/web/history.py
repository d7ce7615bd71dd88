"""What the page remembers of one monitor and segment."""

from bisect import bisect_left
from typing import NamedTuple

import msgspec

from indep_agent.monitoring.record import AlertEvent, AlertKind, EstimateRecord
from indep_agent.units import parse_instant

TREND_LENGTH = 30


class Point(msgspec.Struct, array_like=True):
    """One estimate in a chart. assets/source.js names the fields in this order."""

    # The window's end. Estimates of the whole stream have none, and are numbered as they arrive.
    at: int
    final: bool
    count: int
    distance: float | None
    lower: float | None
    upper: float | None
    noise_floor: float | None
    excess: float | None
    shift: float | None
    shift_floor: float | None
    alerts: tuple[AlertKind, ...]
    shift_limit: float | None
    detectable: float | None
    learning: bool | None
    expected_count: int | None
    detectable_volume: float | None
    # The highest of its fields' scores.
    score: float | None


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


class Allowance(NamedTuple):
    """How much one series may keep."""

    points: int
    record_bytes: int


class _Kept(NamedTuple):
    at: int
    point: bytes
    record: bytes
    has_alerts: bool


_decode_points = msgspec.json.Decoder(list[Point]).decode


class History:
    """The estimates of one series: the newest whole, earlier ones while there is room, the rest as points.

    All are held as JSON, which takes a fraction of the objects' memory and is what the page asks for.
    """

    def __init__(self, monitor: str, segment: str | None) -> None:
        self.monitor = monitor
        self.segment = segment
        self.trimmed = False
        self._times: list[int] = []
        self._points: list[bytes] = []
        self._settled: _Kept | None = None
        self._open: _Kept | None = None
        self._quiet_records: dict[int, bytes] = {}
        self._alert_records: dict[int, bytes] = {}
        self._record_bytes = 0
        self._resolved_at: dict[AlertKind, int] = {}
        self._warned = False
        self._held_back_by: str | None = None
        self._row: msgspec.Raw | None = None

    @property
    def is_firing(self) -> bool:
        """Whether its last closed window or its open one has an alert."""
        return any(kept.has_alerts for kept in (self._settled, self._open) if kept)

    def add(self, record: EstimateRecord) -> None:
        """Take an estimate, in any order and any number of times."""
        encoded = msgspec.json.encode(record)
        settled_at = self._settled.at if self._settled else None
        if record.window_end is None:
            if not self._settled or self._settled.record != encoded:
                self._settle((settled_at or 0) + 1, record, encoded)
            return
        end = parse_instant(record.window_end)
        if record.final:
            self._settle(end, record, encoded)
        elif (settled_at is None or end > settled_at) and (not self._open or end >= self._open.at):
            self._open = _Kept(end, _point(end, record), encoded, bool(record.alerts))
            self._held_back_by = record.held_back_by
            self._warned = self._warned if self._settled else bool(record.warnings)
            self._row = None

    def note(self, event: AlertEvent) -> None:
        """Take an alert's event. One that is accepted or dropped resolves with no estimate after it."""
        if event.status == "resolved" and event.window_end is not None:
            end = parse_instant(event.window_end)
            self._resolved_at[event.kind] = max(end, self._resolved_at.get(event.kind, end))
            self._row = None

    def trim(self, allowance: Allowance) -> None:
        """Forget the oldest points and records, down to the allowance."""
        surplus = len(self._times) - allowance.points
        if surplus > 0:
            for at in self._times[:surplus]:
                self._forget_record(at)
            del self._times[:surplus], self._points[:surplus]
            self.trimmed = True
        while self._record_bytes > allowance.record_bytes:
            # Windows with an alert are the ones that people go back to.
            self._forget_record(min(self._quiet_records or self._alert_records))

    def latest(self) -> list[bytes]:
        """The last closed window's record, then the newest open one's."""
        return [kept.record for kept in (self._settled, self._open) if kept]

    def points(self) -> list[msgspec.Raw]:
        """The points of the chart, oldest first."""
        return [msgspec.Raw(point) for point in self._points + ([self._open.point] if self._open else [])]

    def records(self) -> dict[int, bytes]:
        """The records that are kept whole, by their point's time."""
        newest = {kept.at: kept.record for kept in (self._settled, self._open) if kept}
        return self._quiet_records | self._alert_records | newest

    def row(self) -> msgspec.Raw:
        """Its line in the overview."""
        if self._row is None:
            recent = self._points[-TREND_LENGTH:] or ([self._open.point] if self._open else [])
            points = _decode_points(b"[" + b",".join(recent) + b"]")
            last = points[-1]
            row = {
                "monitor": self.monitor,
                "segment": self.segment,
                "point": last,
                "firing": [
                    kind for kind in last.alerts if self._resolved_at.get(kind, last.at - 1) < last.at
                ],
                "warned": self._warned,
                "scores": [point.score for point in points if point.score is not None],
                "held_back_by": self._held_back_by if self._open else None,
                "trend": [point.excess if point.excess is not None else point.distance for point in points],
            }
            self._row = msgspec.Raw(msgspec.json.encode(row))
        return self._row

    def _settle(self, at: int, record: EstimateRecord, encoded: bytes) -> None:
        point = _point(at, record)
        index = bisect_left(self._times, at)
        if self._times[index : index + 1] == [at]:
            self._points[index] = point
        else:
            self._times.insert(index, at)
            self._points.insert(index, point)
        self._forget_record(at)
        (self._alert_records if record.alerts else self._quiet_records)[at] = encoded
        self._record_bytes += len(encoded)
        if not self._settled or at >= self._settled.at:
            self._settled = _Kept(at, point, encoded, bool(record.alerts))
            self._warned = bool(record.warnings)
        if self._open and self._open.at <= at:
            self._open = None
        self._row = None

    def _forget_record(self, at: int) -> None:
        self._record_bytes -= len(self._quiet_records.pop(at, b"")) + len(self._alert_records.pop(at, b""))


def _point(at: int, record: EstimateRecord) -> bytes:
    def short(figure: float | None) -> float | None:
        return None if figure is None else round(figure, 5)

    return msgspec.json.encode(
        Point(
            at,
            record.final,
            record.count,
            short(record.distance),
            short(record.lower),
            short(record.upper),
            short(record.noise_floor),
            short(record.excess),
            short(record.shift),
            short(record.shift_floor),
            record.alerts,
            short(record.shift_limit),
            short(record.detectable),
            record.learning,
            record.expected_count,
            record.detectable_volume,
            max((each.score for each in record.fields or () if each.score is not None), default=None),
        )
    )
