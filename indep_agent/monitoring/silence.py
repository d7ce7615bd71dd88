"""The `stale` alert: a monitor's topics have had no record for too long. See docs/method/silence.md."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from indep_agent.data.rows import Rows
from indep_agent.monitoring import codec
from indep_agent.monitoring.phrases import in_segment, rounded, since
from indep_agent.monitoring.record import AlertEvent, Outcome
from indep_agent.topology import Monitor
from indep_agent.units import DAY, HOUR, SECOND, format_duration, format_instant

_MINUTE = 60 * SECOND
# After an outage of Kafka or of the workers, producers get this long to come back.
_TIME_TO_RECONNECT = 5 * _MINUTE
# A topic is live once a record has been read within this long of its own time.
_LIVE_WITHIN = HOUR
# Where records have come late after a pause, only a pause so many times as long is a silence.
_DELAY_MARGIN, _DELAY_HALF_LIFE = 2, 7 * DAY
# They are late if most are dated before this share of the pause had passed.
_LATE_SHARE = 0.75

_ENDINGS: dict[str, tuple[Outcome, str]] = {
    "recovered": ("recovered", "Records{where} are coming again."),
    "accepted": ("accepted", "Records{where} have NOT come again: the silence was accepted."),
    "settings changed": ("removed", "This alert on the silence{where} ends because its settings changed."),
    "deleted": ("removed", "This alert on the silence{where} ends because the topic was deleted."),
}

Bounds = tuple[int, int]
# Gives the records that were surely due in a segment, or in all, in one window or step. 0 if it is not sure.
RecordsDue = Callable[[str | None, Bounds], float]


class Activity(NamedTuple):
    """When some topics last had a record, and what Kafka has shown since. Times are the wall clock's."""

    # When the last record was read, or 0 if none has been.
    read_at: int
    # The event time that the records reached.
    event_time: int | None
    # The last time at which there is known to have been no newer record.
    checked_at: int
    # For how long before `checked_at` Kafka has been showing that, without a break.
    watched_for: int


class _Pause(msgspec.Struct, frozen=True):
    """A time without records, by the wall clock, and where event time stood at the end of it."""

    start: int
    end: int
    event_time: int | None
    watermark: int | None

    @property
    def length(self) -> int:
        return self.end - self.start


class _Source(msgspec.Struct, omit_defaults=True):
    """What is stored of one topic under `by: $topic`, or else of all the monitor's topics together."""

    was_live: bool = False
    # The longest pause after which records came late, and when it was.
    delay: tuple[int, int] | None = None
    pause: _Pause | None = None
    # When its alert fired, and the `stale` that it fired under. That is None for the topic's own habit.
    fired: tuple[int, int | None] | None = None
    is_accepted: bool = False


class Silence:
    """Starts and ends the `stale` alerts of one monitor, or of one part of a spread monitor.

    It has no clock. The shard tells it each source's `Activity`, which comes from the blocks, so whoever
    folds the same blocks gives the same events. A source is named by its segment: the topic under
    `by: $topic`, and otherwise None.
    """

    def __init__(self, name: str, monitor: Monitor, records_due: RecordsDue) -> None:
        self._name, self._monitor, self._records_due = name, monitor, records_due
        self._sources: dict[str | None, _Source] = {}
        # The stretches that were last found not to need records, so that each is examined once.
        self._examined: dict[str | None, list[Bounds]] = {}
        self.changed = False

    def is_firing(self, segment: str | None) -> bool:
        """Whether an alert covers this segment."""
        return any(own.fired for own in map(self._sources.get, (segment, None)) if own)

    def note_rows(self, rows: Rows) -> None:
        """Learn from one topic's rows whether a pause only delayed them, as in a topic loaded in batches."""
        if not self._sources or rows.times is None or not len(rows):
            return
        segment = None
        if self._monitor.is_by_topic and rows.segment is not None:
            segment = rows.segment.dictionary.labels[int(rows.segment.codes[0])].as_py()
        source = self._sources.get(segment)
        if source is None or (pause := source.pause) is None or pause.event_time is None:
            return
        is_late = np.median(rows.times) < pause.event_time + _LATE_SHARE * pause.length
        if is_late and pause.length > _usual_delay(source, pause.start):
            source.delay, self.changed = (pause.length, pause.start), True

    def judge(
        self, activities: Mapping[str | None, Activity], watermark: int | None, idle_after: int
    ) -> Iterator[AlertEvent]:
        """The events that follow from the activity of every source that there is."""
        for segment in [each for each in self._sources if each not in activities]:
            yield from self._end(segment, "deleted")
            del self._sources[segment]
            self._examined.pop(segment, None)
            self.changed = True
        for segment, activity in activities.items():
            source = self._sources.setdefault(segment, _Source())
            before = msgspec.structs.astuple(source)
            if activity.read_at and activity.event_time is not None:
                source.was_live |= activity.read_at - activity.event_time <= _LIVE_WITHIN
            if source.pause and activity.read_at > source.pause.start:
                is_overdue = activity.checked_at > source.pause.end + 2 * idle_after
                if is_overdue or not (source.fired and self._awaits_volume(source.pause, watermark)):
                    yield from self._end(segment, "recovered", activity.checked_at)
                    source.pause, source.is_accepted = None, False
            elif activity.watched_for >= min(self._monitor.alerts.stale or idle_after, _TIME_TO_RECONNECT):
                yield from self._note_pause(segment, activity, watermark)
            self.changed |= msgspec.structs.astuple(source) != before

    def accept(self, segment: str | None, is_meant: Callable[[str], bool]) -> Iterator[AlertEvent]:
        """End the alerts, of one segment or of all, whose ids are meant. Their silences do not fire again."""
        for name, source in self._sources.items():
            if source.fired and segment in (None, name) and is_meant(self._id(name)):
                source.is_accepted = True
                yield from self._end(name, "accepted")

    def to_bytes(self) -> bytes | None:
        """Its stored part; None if it knows nothing."""
        self.changed = False
        known = [(name, source) for name, source in self._sources.items() if source != _Source()]
        return codec.pack(sorted(known, key=lambda entry: entry[0] or "")) if known else None

    def restore(self, data: bytes) -> list[AlertEvent]:
        """Take up what `to_bytes` gave. Returns the ends of the alerts whose settings have been edited."""
        self._sources = dict(codec.unpack(data, list[tuple[str | None, _Source]], "list of silences"))
        monitor = self._monitor
        return [
            event
            for name, source in self._sources.items()
            if source.fired and (source.fired[1] != monitor.alerts.stale or not monitor.watches_silence)
            for event in self._end(name, "settings changed")
        ]

    def _note_pause(
        self, segment: str | None, activity: Activity, watermark: int | None
    ) -> Iterator[AlertEvent]:
        """Begin or extend a source's pause, and fire if it has become a silence."""
        source, limit = self._sources[segment], self._monitor.alerts.stale
        start = activity.read_at or activity.checked_at - activity.watched_for
        source.pause = pause = _Pause(
            source.pause.start if source.pause else start, activity.checked_at, activity.event_time, watermark
        )
        if source.fired or source.is_accepted:
            return
        if limit is None:
            reason = self._against_habit(segment, pause, activity.watched_for)
        else:
            reason = f"The limit is {format_duration(limit)}." if pause.length >= limit else None
        if reason:
            source.fired = pause.end, limit
            unit = next((unit for unit in (HOUR, _MINUTE) if pause.length >= 2 * unit), SECOND)
            lasted, when = format_duration(pause.length // unit * unit), since(pause.start, self._monitor)
            message = f"No record{self._where(segment)} has come for {lasted}, {when}. {reason}"
            yield self._event(segment, message, pause.end)

    def _against_habit(self, segment: str | None, pause: _Pause, watched_for: int) -> str | None:
        """What is usual, if the pause has emptied a step or a window that surely needed records."""
        monitor, source = self._monitor, self._sources[segment]
        if (
            pause.event_time is None
            or not source.was_live
            or watched_for < min(monitor.step_length or monitor.window or 0, _TIME_TO_RECONNECT)
            or pause.length < _DELAY_MARGIN * _usual_delay(source, pause.start)
        ):
            return None
        stretches = _last_stretches(monitor, pause.event_time, pause.event_time + pause.length)
        if stretches != self._examined.get(segment):
            for start, end in stretches:
                if due := self._records_due(segment, (start, end)):
                    length = format_duration(end - start)
                    return f"In {length} there are usually about {rounded(due)} at this time."
            self._examined[segment] = stretches
        return None

    def _awaits_volume(self, pause: _Pause, watermark: int | None) -> bool:
        """Whether the empty windows have yet to be judged, now that records are coming again.

        Their `volume` alert must find this one still firing, or one silence would be two incidents.
        """
        if not self._monitor.watches_volume or pause.event_time is None or watermark is None:
            return False
        return watermark <= max(pause.event_time, pause.watermark or pause.event_time)

    def _end(self, segment: str | None, ending: str, now: int = 0) -> Iterator[AlertEvent]:
        source = self._sources[segment]
        if source.fired:
            outcome, message = _ENDINGS[ending]
            message = message.format(where=self._where(segment))
            event = self._event(segment, message, max(now, source.fired[0]), outcome)
            source.fired, self.changed = None, True
            self._examined.pop(segment, None)
            yield event

    def _event(
        self, segment: str | None, message: str, now: int, outcome: Outcome | None = None
    ) -> AlertEvent:
        """An event in the window that the wall clock is in, if the monitor has windows."""
        start = end = None
        if (grid := self._monitor.grid) is not None:
            last = grid.pane_of(now) + 1
            start, end = (format_instant(grid.start_of(pane)) for pane in (last - self._monitor.span, last))
        return AlertEvent(
            id=self._id(segment),
            status="resolved" if outcome else "firing",
            outcome=outcome,
            kind="stale",
            monitor=self._name,
            columns=(),
            segment=segment,
            window_start=start,
            window_end=end,
            message=message,
        )

    def _id(self, segment: str | None) -> str:
        return msgspec.json.encode([self._name, segment, "stale", self._sources[segment].fired]).decode()

    def _where(self, segment: str | None) -> str:
        return "" if segment is None else in_segment(self._monitor, segment)


def _usual_delay(source: _Source, now: int) -> float:
    length, at = source.delay or (0, now)
    return length * 0.5 ** (max(now - at, 0) / _DELAY_HALF_LIFE)


def _last_stretches(monitor: Monitor, start: int, end: int) -> list[Bounds]:
    """The last step and the last window that lie between two event times, with their grace period."""
    grid, settled = monitor.grid, end - monitor.grace_period
    assert grid is not None
    pane = grid.pane_of(settled)
    opened, in_a_row = grid.start_of(pane), monitor.alerts.windows_to_fire(monitor.pane_length)
    stretches = []
    if (step := monitor.step_length) and in_a_row == 1:
        stop = opened + min((settled - opened) // step, monitor.steps - 1) * step
        stretches += [(stop - step, stop)] if stop - step > start else []
    if grid.start_of(pane - monitor.span - in_a_row + 1) > start:
        stretches.append((grid.start_of(pane - monitor.span), opened))
    return stretches
