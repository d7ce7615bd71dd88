"""Opens, grows and ends incidents, from a topology's alert events and estimates."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import xxhash
from msgspec.structs import replace

from indep_agent.errors import InputError
from indep_agent.incidents import wording
from indep_agent.incidents.incident import Incident, Labels, distinct
from indep_agent.incidents.joining import (
    calm_needed_after,
    comes_back,
    continues,
    is_of_another_time,
    length_of,
    links_of,
    origin_of,
    returns_until,
)
from indep_agent.incidents.readings import RecentReadings, Series
from indep_agent.incidents.record import IncidentEvent, within_limits
from indep_agent.incidents.suspects import Reading, Verdict, judge
from indep_agent.incidents.waiting import SETTLE_SECONDS, WaitingRoom, end_of, linked, neighbours
from indep_agent.monitoring.record import WHOLE_RECORD_KINDS, AlertEvent, Outcome, Output
from indep_agent.topology import Plan
from indep_agent.units import parse_instant

# A larger `affected` alone is published once it has grown by this factor, and no sooner than this.
_GROWTH, _GROWTH_SECONDS = 1.25, 30

_REMEMBERED_ALERTS = 2_000
_KEPT_CHARACTERS = 600
_UNEXPLAINED_END = "The alert no longer fires."


@dataclass
class Gathered:
    """All that a `Gatherer` needs to go on where another stopped."""

    # The latest event time in the source topics when the topology first ran. None if they were empty.
    horizon: int | None = None
    # The same for each topic. State from before this was kept has only `horizon`.
    horizons: dict[str, int] = field(default_factory=dict)
    held: list[AlertEvent] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    # The ids of the alerts and incidents that ended last, since a shard may publish their events again.
    ended: list[str] = field(default_factory=list)
    # A reset raises the same alerts again. They then open new incidents, whose ids differ by this.
    resets: int = 0


class News(NamedTuple):
    """An event to publish, and who is to be told of it."""

    event: IncidentEvent
    # The labels of the monitors whose people are to hear of it, unless they are among `already_told`.
    audience: Sequence[Labels] = ()
    already_told: Sequence[Labels] = ()

    @property
    def notify(self) -> bool:
        """Whether anyone is to be told."""
        return bool(self.audience)


class Gatherer:
    """Turns alerts into incidents, keeping `state` up to date. `now` is seconds on any steady clock.

    Give it every alert event and estimate, and call `advance` often:

        gatherer.note_alert(event)
        gatherer.note_reading(reading, now)
        for news in gatherer.advance(now): ...

    `patience` is the seconds for which a silent monitor is waited for. `page` is the page's public address.
    """

    def __init__(self, topology: Plan, state: Gathered, patience: float, page: str | None = None) -> None:
        self._topology, self._state, self._patience, self._page = topology, state, patience, page
        # Nobody is told of an incident while all of its firing monitors are among these.
        self.silenced: Collection[str] = ()
        self._room = WaitingRoom(topology, state.held, patience)
        self._neighbours = neighbours(topology)
        self._readings = RecentReadings()
        self._now, self._counted_at = 0.0, -math.inf

    def note_alert(self, event: AlertEvent) -> None:
        """Take an alert's event. Repeats do no harm. Raises InputError for one that makes no sense."""
        if length_of(event) < 0 or not (event.columns or event.kind in WHOLE_RECORD_KINDS):
            raise InputError(f"The alert {event.id!r} is not one that a worker wrote.")
        cells = tuple(
            c for c in event.cells if sum(len(value or "") for value in c.values) < _KEPT_CHARACTERS
        )
        kept = replace(event, message=event.message[:_KEPT_CHARACTERS], cells=cells, symptoms=())
        self._state.held.append(kept)

    def note_reading(self, reading: Reading, now: float) -> None:
        """Take an estimate. Only those of closed windows count."""
        if not reading.final or reading.window_end is None or reading.monitor not in self._neighbours:
            return
        end = parse_instant(reading.window_end)
        self._room.note_window(reading.monitor, end, reading.segment, now, is_backfill=reading.backfill)
        self._readings.add(reading, end, now)

    def advance(self, now: float, *, replaying: bool = False) -> list[News]:
        """What has happened since the last call. `replaying` is true until the history has been read."""
        self._now = now
        news = [each for events in self._room.take_due(now) for each in self.take_window(events, replaying)]
        news += self._follow_estimates(now, replaying)
        news += self._end_recovered()
        if now >= self._counted_at + SETTLE_SECONDS:
            news += self._follow_growth()
        news += [self._revise(incident) for incident in self._state.incidents if self._untold(incident)]
        return news

    def take_window(self, events: Sequence[AlertEvent], replaying: bool = False) -> Iterator[News]:
        """Take the alerts of one window. Starts go first, so that one alert can take over from another."""
        known = {*self._state.ended, *(a.id for each in self._state.incidents for a in each.alerts)}
        fresh = {event.id: event for event in events if event.status == "firing" and event.id not in known}
        started = sorted(fresh.values(), key=_name_of)
        for group in linked(started, links_of):
            yield self._gather(group, history=not any(self._is_live(each, replaying) for each in group))
        for event in sorted((each for each in events if each.status == "resolved"), key=_name_of):
            yield from self._end_alert(replace(event, outcome=_outcome_of(event)))

    def finish(self, before: float = math.inf) -> Iterator[News]:
        """For a finished run: end the incidents that cannot come back in a window that ends at `before`."""
        for incident in list(self._state.incidents):
            if not incident.firing and before > returns_until(incident):
                yield from self._close(incident)
            elif before == math.inf and self._count(incident, before) != incident.latest.affected:
                yield self._revise(incident)

    def remove(self, is_gone: Callable[[AlertEvent], bool], reason: str) -> list[News]:
        """End the alerts whose own end will never come, because what raised them is gone."""
        self._state.held[:] = [e for e in self._state.held if e.status == "resolved" or not is_gone(e)]
        news: list[News] = []
        for incident in list(self._state.incidents):
            for alert in filter(is_gone, incident.firing_alerts()):
                news += self._end_alert(replace(alert, outcome="removed", message=reason))
            if not incident.firing and incident in self._state.incidents and is_gone(incident.alerts[-1]):
                news += self._close(incident)
        return news

    def start_over(self) -> list[News]:
        """After a reset: end every incident, and forget which alerts have been seen."""
        news = self.remove(lambda _: True, "The topology was reset.")
        self._state.held.clear()
        self._state.ended.clear()
        self._state.resets += 1
        return news

    def _gather(self, group: list[AlertEvent], *, history: bool) -> News:
        first = group[0]
        readings = self._readings.in_window(self._neighbours.get(first.monitor, ()), end_of(first))
        verdict = judge(group, readings)
        incident = next((each for each in self._state.incidents if self._joins(each, group, verdict)), None)
        if incident is None:
            incident = Incident(self._blank_event(group, history), [], [], opened_at=self._now)
            self._state.incidents.append(incident)
        incident.calm_needed = calm_needed_after(incident, first)
        incident.alerts += group
        incident.firing += [alert.id for alert in group]
        self._count(incident, end_of(first))
        return self._revise(
            incident,
            status="firing",
            outcome=None,
            window_start=incident.alerts[0].window_start,
            window_end=incident.alerts[0].window_end,
            history=history and incident.latest.history,
            **_account(judge(incident.alerts, readings), incident.alerts),
        )

    def _new_id(self, group: Sequence[AlertEvent]) -> str:
        """A hash of the incident's origin. A second one of that origin gets the hash of the first's id."""
        name = origin_of(group, self._neighbours.get(group[0].monitor, ()))
        name += f" {self._state.resets}" if self._state.resets else ""
        taken = {*self._state.ended, *(incident.latest.id for incident in self._state.incidents)}
        while (name := xxhash.xxh3_128_hexdigest(f"incident {name}".encode())) in taken:
            pass
        return name

    def _blank_event(self, group: Sequence[AlertEvent], history: bool) -> IncidentEvent:
        """What a new incident's first revision is made from."""
        return IncidentEvent(
            topology=self._topology.name,
            id=self._new_id(group),
            status="firing",
            revision=-1,
            columns=(),
            certain=False,
            monitors=(),
            window_start=None,
            window_end=None,
            history=history,
            message="",
        )

    def _joins(self, incident: Incident, group: list[AlertEvent], verdict: Verdict) -> bool:
        linked_monitors = self._neighbours.get(incident.alerts[0].monitor, ())
        is_new = self._now <= incident.opened_at + self._patience
        return comes_back(incident, group, verdict) or (
            bool(incident.firing)
            and not is_of_another_time(incident, group, self._room.reached)
            and continues(incident, group, verdict, linked_monitors, is_new)
        )

    def _end_alert(self, event: AlertEvent) -> Iterator[News]:
        """An incident that recovers is left to `_end_recovered`, as it may be back in the next window."""
        for incident in [each for each in self._state.incidents if event.id in each.firing]:
            incident.end_alert(event)
            if not incident.firing and returns_until(incident) == -math.inf:
                yield from self._close(incident)

    def _end_recovered(self) -> Iterator[News]:
        """Announce the end of incidents that have stayed calm for long enough, and later forget them."""
        starting = {(event.monitor, event.segment) for event in self._state.held if event.status == "firing"}
        for incident in list(self._state.incidents):
            if incident.firing or (ending := incident.ending) is None:
                continue
            if any((alert.monitor, alert.segment) in starting for alert in incident.alerts):
                continue
            # A monitor that is not in the topology will never be seen to stay calm.
            is_known = ending.monitor in self._topology.monitors
            reached = self._room.reached(ending.monitor) if is_known else math.inf
            if not incident.calm_needed or reached >= end_of(ending) + incident.calm_needed:
                yield from self._announce_end(incident)
            # Estimates can be read a little ahead of the alerts of the same windows.
            if reached > returns_until(incident) and self._is_unrevised_for(incident, self._patience):
                yield from self._close(incident)

    def _announce_end(self, incident: Incident) -> Iterator[News]:
        latest, ending = incident.latest, incident.ending
        if latest.status == "firing" and ending is not None:
            self._count(incident, math.inf)
            yield self._revise(
                incident,
                status="resolved",
                outcome=ending.outcome,
                window_start=ending.window_start,
                window_end=ending.window_end,
                message=wording.ended(latest.columns[:1] if latest.certain else latest.columns, ending),
            )

    def _close(self, incident: Incident) -> Iterator[News]:
        """End an incident for good."""
        yield from self._announce_end(incident)
        self._state.incidents.remove(incident)
        self._state.ended += [*(alert.id for alert in incident.alerts), incident.latest.id]
        del self._state.ended[:-_REMEMBERED_ALERTS]

    def _follow_estimates(self, now: float, replaying: bool) -> Iterator[News]:
        """What only estimates show: an old incident that lives on, or an alert whose end never came."""
        unsettled = {(event.monitor, event.segment) for event in self._state.held}
        for incident in list(self._state.incidents):
            lives_on = False
            for alert in incident.firing_alerts():
                if (series := (alert.monitor, alert.segment)) in unsettled:
                    continue
                reading, heard = self._readings.latest(series)
                if alert.window_end is None or alert.kind == "stale":
                    lives_on |= not replaying
                elif reading is None or (reading.window_end or "") <= alert.window_end:
                    continue
                elif alert.kind in reading.alerts:
                    lives_on |= now >= heard + SETTLE_SECONDS and self._is_live(reading, replaying)
                elif now >= heard + self._patience:
                    window = {"window_start": reading.window_start, "window_end": reading.window_end}
                    ending = replace(alert, outcome="removed", message=_UNEXPLAINED_END, **window)
                    yield from self._end_alert(ending)
            if lives_on and incident.latest.history:
                self._count(incident, math.inf)
                yield self._revise(incident, history=False)

    def _follow_growth(self) -> Iterator[News]:
        """Count the windows that have closed, and publish an `affected` that has grown much."""
        self._counted_at = self._now
        # A waiting event may start or end an alert, so the windows of its series cannot be counted yet.
        waiting = {(event.monitor, event.segment) for event in self._state.held}
        for incident in self._state.incidents:
            affected = self._count(incident, math.inf, waiting) or 0
            has_grown = bool(incident.firing) and affected > _GROWTH * (incident.latest.affected or 0)
            if has_grown and self._is_unrevised_for(incident, _GROWTH_SECONDS):
                yield self._revise(incident)
        open_ones = {(a.monitor, a.segment) for each in self._state.incidents for a in each.alerts}
        self._readings.forget(self._now, self._patience, waiting, open_ones)

    def _count(self, incident: Incident, until: float, but: Collection[Series] = ()) -> int | None:
        """Bring an incident's tallies up to the window that ends at `until`. Returns its `affected`."""
        for alert in incident.alerts:
            series = alert.monitor, alert.segment
            if series not in but and (readings := self._readings.firing(series)):
                incident.count(alert, readings, until, self._topology.monitors[alert.monitor].span)
        return incident.affected

    def _revise(self, incident: Incident, **changes: object) -> News:
        """The next event. People hear of the first outside the history and any silence, and of the end."""
        before, told = incident.latest, incident.told
        label_sets = self._labels_of(incident.alerts)
        event = replace(
            before,
            revision=before.revision + 1,
            affected=incident.affected,
            url=self._page and f"{self._page.rstrip('/')}/#incident={before.id}",
            labels={name: value for labels in reversed(label_sets) for name, value in labels.items()},
            **changes,
        )
        incident.latest, incident.revised_at = within_limits(event), self._now
        if event.status == "resolved":
            incident.told = []
            return News(incident.latest, told)
        untold = self._untold(incident)
        incident.told = told + untold
        return News(incident.latest, untold, told)

    def _untold(self, incident: Incident) -> list[Labels]:
        """The labels of the firing monitors whose people should have heard of it, and have not."""
        if incident.latest.history:
            return []
        audible = [alert for alert in incident.firing_alerts() if alert.monitor not in self.silenced]
        return [labels for labels in self._labels_of(audible) if labels not in incident.told]

    def _labels_of(self, alerts: Sequence[AlertEvent]) -> list[Labels]:
        """Each monitor's labels as the topology has them, since they may have been edited."""
        monitors, carried = self._topology.monitors, {alert.monitor: alert.labels for alert in alerts}
        return distinct(
            dict(monitors[name].labels) if name in monitors else carried[name] for name in carried
        )

    def _is_unrevised_for(self, incident: Incident, seconds: float) -> bool:
        incident.revised_at = min(incident.revised_at, self._now)
        return self._now >= incident.revised_at + seconds

    def _is_live(self, record: AlertEvent | Reading, replaying: bool) -> bool:
        """Whether it took records newer than the history of its monitor's topics to close this window."""
        if record.backfill:
            return False
        if record.window_end is None:
            return not replaying
        monitor, horizon = self._topology.monitors.get(record.monitor), self._state.horizon
        if monitor and (horizons := self._state.horizons):
            own = (time for topic, time in horizons.items() if self._topology.reads(topic, record.monitor))
            horizon = max(own, default=None)
        grace = monitor.grace_period if monitor else 0
        return horizon is None or parse_instant(record.window_end) + grace > horizon


def incidents_of(topology: Plan, outputs: Iterable[Output]) -> list[IncidentEvent]:
    """The incident events of a finished run, such as a scan, whose outputs may be in any order."""
    state = Gathered()
    gatherer = Gatherer(topology, state, patience=0)
    for output in outputs:
        if isinstance(output, AlertEvent):
            gatherer.note_alert(output)
        else:
            gatherer.note_reading(Reading.of(output), now=0)
    timed: list[tuple[float, News]] = []
    for end, events in groupby(sorted(state.held, key=end_of), end_of):
        timed += [(end, news) for news in (*gatherer.finish(end), *gatherer.take_window(list(events)))]
    timed += [(math.inf, news) for news in gatherer.finish()]

    def when(entry: tuple[float, News]) -> tuple[float, bool]:
        """An end is known to be final only some windows later, but is listed where it happened."""
        time, event = entry[0], entry[1].event
        is_end = event.status == "resolved"
        return (parse_instant(event.window_end) if is_end and event.window_end else time), is_end

    return [news.event for _, news in sorted(timed, key=when)]


def _account(verdict: Verdict, alerts: Sequence[AlertEvent]) -> dict[str, Any]:
    """The fields of an event that follow from its alerts."""
    segments = tuple(dict.fromkeys(alert.segment for alert in alerts if alert.segment is not None))
    return {
        "columns": verdict.columns,
        "certain": verdict.certain,
        "values": verdict.values,
        "monitors": tuple(dict.fromkeys(alert.monitor for alert in alerts)),
        "segments": segments,
        "segment_count": len(segments),
        "alerts": tuple(alert.id for alert in alerts),
        "alert_count": len(alerts),
        "message": wording.began(verdict, alerts),
    }


def _outcome_of(event: AlertEvent) -> Outcome:
    """Why an alert ended. The events of earlier releases say so only in their message."""
    phrases: dict[str, Outcome] = {
        "has lasted so long": "expired",
        "accepted as the new normal": "accepted",
        "This alert": "removed",
        "this alert ends here": "removed",
    }
    return event.outcome or next((phrases[each] for each in phrases if each in event.message), "recovered")


def _name_of(event: AlertEvent) -> tuple[str, str, str, int]:
    """An order that does not depend on which shard published first."""
    return event.monitor, event.segment or "", event.kind, event.rank
