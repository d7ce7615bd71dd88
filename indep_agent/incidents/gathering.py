"""Opens, grows and ends incidents, from a topology's alert events and estimates."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import xxhash
from msgspec.structs import replace

from indep_agent.errors import InputError
from indep_agent.incidents import wording
from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.suspects import Reading, Verdict, judge
from indep_agent.incidents.waiting import SETTLE_SECONDS, WaitingRoom, end_of, linked, neighbours
from indep_agent.monitoring.record import WHOLE_RECORD_KINDS, AlertEvent, Output
from indep_agent.topology import Plan
from indep_agent.units import parse_instant

# A fault starts inside a window, and a weak tie needs several to show it.
JOINING_WINDOWS = 5

_REMEMBERED_ALERTS = 2_000
_KEPT_READINGS = 50_000
_READING_SECONDS = 600
_KEPT_CHARACTERS = 600
_UNEXPLAINED_END = "The alert no longer fires."

Series = tuple[str, str | None]


@dataclass
class Incident:
    """An incident that has not ended."""

    latest: IncidentEvent
    alerts: list[AlertEvent]
    # The ids of those alerts that still fire.
    firing: list[str]


@dataclass
class Gathered:
    """All that a `Gatherer` needs to go on where another stopped."""

    # The latest event time in the source topics when the topology first ran. None if they were empty.
    horizon: int | None = None
    held: list[AlertEvent] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    # The ids of the alerts that ended last, since a shard may publish their events again.
    ended: list[str] = field(default_factory=list)


class News(NamedTuple):
    """An event to publish, and whether people are to be told of it."""

    event: IncidentEvent
    notify: bool


class Gatherer:
    """Turns alerts into incidents, keeping `state` up to date. `now` is seconds on any steady clock."""

    def __init__(self, topology: Plan, state: Gathered, patience: float) -> None:
        self._topology, self._state, self._patience = topology, state, patience
        self._room = WaitingRoom(topology, state.held, patience)
        self._neighbours = neighbours(topology)
        # By monitor and window, the segment that moved most; and each series' last, with when it came.
        self._readings: OrderedDict[tuple[str, int], tuple[Reading, float]] = OrderedDict()
        self._latest: dict[Series, tuple[Reading, float]] = {}

    def note_alert(self, event: AlertEvent) -> None:
        """Take an alert's event. Repeats do no harm. Raises InputError for one that makes no sense."""
        if _length(event) < 0 or not (event.columns or event.kind in WHOLE_RECORD_KINDS):
            raise InputError(f"The alert {event.id!r} is not one that a worker wrote.")
        cells = tuple(
            c for c in event.cells if sum(len(value or "") for value in c.values) < _KEPT_CHARACTERS
        )
        self._state.held.append(replace(event, message=event.message[:_KEPT_CHARACTERS], cells=cells))

    def note_reading(self, reading: Reading, now: float) -> None:
        """Take an estimate. Only those of closed windows count."""
        if not reading.final or reading.window_end is None or reading.monitor not in self._neighbours:
            return
        key = reading.monitor, parse_instant(reading.window_end)
        self._room.note_window(*key, reading.segment, now)
        self._latest[reading.monitor, reading.segment] = reading, now
        rivals = [reading, *self._readings.pop(key, ())[:1]]
        self._readings[key] = max(rivals, key=lambda each: (bool(each.alerts), each.nearness)), now

    def advance(self, now: float, *, replaying: bool = False) -> list[News]:
        """What has happened since the last call. `replaying` is true until the history has been read."""
        news = [each for events in self._room.take_due(now) for each in self.take_window(events, replaying)]
        news += self._follow_estimates(now, replaying)
        self._forget(now)
        return news

    def take_window(self, events: Sequence[AlertEvent], replaying: bool = False) -> Iterator[News]:
        """Take the alerts of one window. Starts go first, so that one alert can take over from another."""
        known = {*self._state.ended, *(a.id for each in self._state.incidents for a in each.alerts)}
        fresh = {event.id: event for event in events if event.status == "firing" and event.id not in known}
        started = sorted(fresh.values(), key=_name_of)
        for group in linked(started, _links):
            yield self._gather(group, history=not any(self._is_live(each, replaying) for each in group))
        for event in sorted((each for each in events if each.status == "resolved"), key=_name_of):
            yield from self._end(event)

    def _gather(self, group: list[AlertEvent], *, history: bool) -> News:
        first = group[0]
        keys = ((monitor, end_of(first)) for monitor in self._neighbours.get(first.monitor, ()))
        readings = [self._readings[key][0] for key in keys if key in self._readings]
        verdict = judge(group, readings)
        for incident in self._state.incidents:
            if self._continues(incident, group, verdict):
                incident.alerts += group
                incident.firing += [alert.id for alert in group]
                account = _account(judge(incident.alerts, readings), incident.alerts)
                return _revise(incident, history=history and incident.latest.history, **account)
        event = IncidentEvent(
            topology=self._topology.name,
            id=xxhash.xxh3_128_hexdigest(f"incident {first.id}".encode()),
            status="firing",
            window_start=first.window_start,
            window_end=first.window_end,
            history=history,
            **_account(verdict, group),
        )
        self._state.incidents.append(Incident(event, group, [alert.id for alert in group]))
        return News(event, notify=not history)

    def _continues(self, incident: Incident, group: list[AlertEvent], verdict: Verdict) -> bool:
        """Whether new alerts are more of an open incident: soon after it, on its series or its suspect."""
        first, suspects = incident.alerts[0], set(incident.latest.columns)
        length = max(map(_length, (first, *group)))
        if any(alert.kind in WHOLE_RECORD_KINDS for alert in (*incident.alerts, *group)):
            # A `fields` monitor raises no alert for what a firing one explains, so a later one on another
            # field is another fault. But a fault's first window may show only a part of it.
            is_near = group[0].monitor in self._neighbours.get(first.monitor, ())
            is_same_place = {a.segment for a in group} & {a.segment for a in incident.alerts}
            is_soon = abs(end_of(group[0]) - end_of(first)) <= length
            is_silence = all(alert.kind in ("stale", "volume") for alert in (*incident.alerts, *group))
            shares_a_suspect = not suspects.isdisjoint(verdict.columns)
            return is_near and (shares_a_suspect or (bool(is_same_place) and (is_soon or is_silence)))
        reach = JOINING_WINDOWS * length
        recent = {(a.monitor, a.segment) for a in incident.alerts if end_of(group[0]) - end_of(a) <= reach}
        return all((alert.monitor, alert.segment) in recent for alert in group) or (
            group[0].monitor in self._neighbours.get(first.monitor, ())
            and abs(end_of(group[0]) - end_of(first)) <= reach
            and (verdict.columns[0] in suspects or all(suspects & set(alert.columns) for alert in group))
        )

    def _end(self, event: AlertEvent) -> Iterator[News]:
        for incident in [each for each in self._state.incidents if event.id in each.firing]:
            incident.firing.remove(event.id)
            if not incident.firing:
                self._state.incidents.remove(incident)
                self._state.ended += [alert.id for alert in incident.alerts]
                del self._state.ended[:-_REMEMBERED_ALERTS]
                latest = incident.latest
                yield _revise(
                    incident,
                    status="resolved",
                    window_start=event.window_start,
                    window_end=event.window_end,
                    message=wording.ended(latest.columns[:1] if latest.certain else latest.columns, event),
                )

    def _follow_estimates(self, now: float, replaying: bool) -> Iterator[News]:
        """What only estimates show: an old incident that lives on, or an alert whose end never came."""
        unsettled = {(event.monitor, event.segment) for event in self._state.held}
        for incident in list(self._state.incidents):
            firing, lives_on = set(incident.firing), False
            for alert in incident.alerts:
                series = alert.monitor, alert.segment
                if alert.id not in firing or series in unsettled:
                    continue
                reading, heard = self._latest.get(series, (None, math.inf))
                if alert.window_end is None:
                    lives_on |= not replaying
                elif reading is None or (reading.window_end or "") <= alert.window_end:
                    continue
                elif alert.kind in reading.alerts:
                    lives_on |= now >= heard + SETTLE_SECONDS and self._is_live(reading, replaying)
                elif now >= heard + self._patience:
                    window = {"window_start": reading.window_start, "window_end": reading.window_end}
                    yield from self._end(replace(alert, message=_UNEXPLAINED_END, **window))
            if lives_on and incident.latest.history:
                yield _revise(incident, history=False)

    def _is_live(self, record: AlertEvent | Reading, replaying: bool) -> bool:
        """Whether it took records newer than the history to close this window."""
        monitor, horizon = self._topology.monitors.get(record.monitor), self._state.horizon
        if record.window_end is None:
            return not replaying
        grace = monitor.grace_period if monitor else 0
        return horizon is None or parse_instant(record.window_end) + grace > horizon

    def _forget(self, now: float) -> None:
        while self._readings and (
            len(self._readings) > _KEPT_READINGS
            or (not self._state.held and now > next(iter(self._readings.values()))[1] + _READING_SECONDS)
        ):
            self._readings.popitem(last=False)
        if len(self._latest) > _KEPT_READINGS:
            wanted = {(a.monitor, a.segment) for each in self._state.incidents for a in each.alerts}
            self._latest = {series: self._latest[series] for series in wanted & self._latest.keys()}


def incidents_of(topology: Plan, outputs: Iterable[Output]) -> list[IncidentEvent]:
    """The incident events of a finished run, such as a scan, whose outputs may be in any order."""
    state = Gathered()
    gatherer = Gatherer(topology, state, patience=0)
    for output in outputs:
        if isinstance(output, AlertEvent):
            gatherer.note_alert(output)
        else:
            gatherer.note_reading(Reading.of(output), now=0)
    windows = groupby(sorted(state.held, key=end_of), end_of)
    return [news.event for _, events in windows for news in gatherer.take_window(list(events))]


def _account(verdict: Verdict, alerts: Sequence[AlertEvent]) -> dict[str, Any]:
    """The fields of an event that follow from its alerts."""
    return {
        "columns": verdict.columns,
        "certain": verdict.certain,
        "values": verdict.values,
        "monitors": tuple(dict.fromkeys(alert.monitor for alert in alerts)),
        "segments": tuple(dict.fromkeys(alert.segment for alert in alerts if alert.segment is not None)),
        "alerts": tuple(alert.id for alert in alerts),
        "message": wording.began(verdict, alerts),
    }


def _revise(incident: Incident, **changes: object) -> News:
    """People hear of an incident twice: when it is first seen outside the history, and when that one ends."""
    before = incident.latest
    event = incident.latest = replace(before, revision=before.revision + 1, **changes)
    return News(event, notify=not event.history and (before.history or event.status == "resolved"))


def _links(event: AlertEvent) -> list[Hashable]:
    """Alerts of one window are one incident if they share a column, or a `fields` monitor's segment."""
    return [*event.columns, *([(event.monitor, event.segment)] if event.kind in WHOLE_RECORD_KINDS else [])]


def _name_of(event: AlertEvent) -> tuple[str, str, str, int]:
    """An order that does not depend on which shard published first."""
    return event.monitor, event.segment or "", event.kind, event.rank


def _length(event: AlertEvent) -> int:
    return end_of(event) - (parse_instant(event.window_start) if event.window_start else 0)
