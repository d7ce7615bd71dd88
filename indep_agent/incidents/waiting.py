"""Holds each alert until the monitors that share its columns have judged the same window.

Shards advance at their own pace, so alerts that begin together can arrive far apart. An alert that begins
in an open window waits only until the others have closed the window before.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby
from typing import TypeVar

from indep_agent.monitoring.record import AlertEvent
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.topology import Plan
from indep_agent.topology.topics import matches
from indep_agent.units import parse_instant

T = TypeVar("T")

# A window's alerts and estimates are published together, but to two topics.
SETTLE_SECONDS = 1.0
_ANY_COLUMN = ""


def linked(items: Sequence[T], keys_of: Callable[[T], Iterable[Hashable]]) -> list[list[T]]:
    """Groups of the items that share a key, directly or through other items, in their given order."""
    parents = list(range(len(items)))

    def root(at: int) -> int:
        while parents[at] != at:
            parents[at] = at = parents[parents[at]]
        return at

    holders: dict[Hashable, int] = {}
    for at, item in enumerate(items):
        for key in keys_of(item):
            parents[root(at)] = root(holders.setdefault(key, at))
    groups = defaultdict(list)
    for at, item in enumerate(items):
        groups[root(at)].append(item)
    return list(groups.values())


def end_of(event: AlertEvent) -> int:
    """The end of an alert's window. Alerts on the whole stream have none, and all count as 0."""
    return parse_instant(event.window_end) if event.window_end else 0


def neighbours(topology: Plan) -> dict[str, tuple[str, ...]]:
    """For each monitor, all that are linked to it by a column of one topic, itself included."""
    written = {topic for name in topology.monitors for topic in topology.topics_of(name)}

    of_whole_records = {
        topic
        for name, monitor in topology.monitors.items()
        for topic in written
        if monitor.watches_fields and matches(topology.topics_of(name), topic)
    }

    def columns(name: str) -> list[tuple[str, str]]:
        # A pattern stands for itself, and for the topics that other monitors name.
        topics = [topic for topic in written if matches(topology.topics_of(name), topic)]
        monitor = topology.monitors[name]
        # Any column may be one of a `fields` monitor's.
        shared = {_ANY_COLUMN} if of_whole_records.intersection(topics) else set()
        return [(topic, column) for topic in topics for column in {*monitor.column_names, *shared}]

    groups = map(tuple, linked(list(topology.monitors), columns))
    return {name: group for group in groups for name in group}


class WaitingRoom:
    """Gives out alerts a window at a time, in event-time order. `now` is seconds on any steady clock.

    A monitor that publishes nothing for `patience` seconds, as one that a filter starves, is not waited for.
    Nor is one that is reading its history, and the alerts of that history wait for nobody.
    """

    def __init__(self, topology: Plan, held: list[AlertEvent], patience: float) -> None:
        self._held = held
        self._patience = patience
        self._neighbours = neighbours(topology)
        self._steps = {name: each.pane_length for name, each in topology.monitors.items() if each.pane_length}
        self._monitors = topology.monitors
        # By monitor and part of its `spread`, the end of the last closed window and when that was heard.
        self._reached: dict[str, dict[int, tuple[float, float]]] = defaultdict(dict)
        self._first_heard: dict[str, float] = {}
        self._silent: set[tuple[str, int]] = set()
        # For each group's window, when its first alert was seen, and when its last monitor was.
        self._since: dict[tuple[str, int], float] = {}
        self._complete: dict[tuple[str, int], float] = {}

    def note_window(
        self, monitor: str, end: int, segment: str | None, now: float, *, is_backfill: bool = False
    ) -> None:
        """Note that a monitor has closed a segment's window."""
        part = part_of(segment, self._monitors[monitor].spread)
        self._reached[monitor][part] = end, now
        self._first_heard.setdefault(monitor, now)
        if is_backfill:
            self._silent.add((monitor, part))
        else:
            self._silent.discard((monitor, part))

    def reached(self, monitor: str) -> float:
        """The end of the latest window that a monitor is known to have closed."""
        return max((end for end, _ in self._reached[monitor].values()), default=-math.inf)

    def take_due(self, now: float) -> list[list[AlertEvent]]:
        """Remove the alerts that need wait no longer. Each list is one window of linked monitors."""
        due, kept, blocked = [], [], set()
        for key, members in groupby(sorted(self._held, key=self._key), self._key):
            events, since = list(members), self._since.setdefault(key, now)
            if all(event.backfill for event in events):
                self._complete[key] = -math.inf
            elif self._is_awaited(events, since, now):
                self._complete.pop(key, None)
            else:
                self._complete.setdefault(key, now)
            if key[0] in blocked or now < self._complete.get(key, math.inf) + SETTLE_SECONDS:
                blocked.add(key[0])
                kept += events
            else:
                del self._since[key], self._complete[key]
                due.append(events)
        self._held[:] = kept
        return due

    def _group(self, monitor: str) -> tuple[str, ...]:
        return self._neighbours.get(monitor, (monitor,))

    def _key(self, event: AlertEvent) -> tuple[str, int]:
        return self._group(event.monitor)[0], end_of(event)

    def _is_awaited(self, events: list[AlertEvent], since: float, now: float) -> bool:
        """Whether a linked monitor that is still publishing has yet to get as far as these alerts."""
        # A `stale` alert goes by the wall clock, which the windows of a silent topic never reach.
        timed = [event for event in events if event.monitor in self._steps and event.kind != "stale"]
        if not timed or not end_of(timed[0]):
            return False
        end, own_step = max(map(self._closed_before, timed)), max(self._steps[e.monitor] for e in timed)
        awaited = False
        for monitor in filter(self._steps.__contains__, self._group(timed[0].monitor)):
            step, parts = self._steps[monitor], self._reached[monitor]
            for part in range(self._monitors[monitor].spread):
                reached, heard = parts.get(part, (-math.inf, since))
                # A monitor with longer windows need not have one that ends here.
                is_behind = reached < end and (step <= own_step or reached + step <= end)
                if not is_behind or (monitor, part) in self._silent:
                    continue
                # A part may hold no segment at all, so it is waited for only when the others first publish.
                waited_from = max(heard, since) if part in parts else self._first_heard.get(monitor, since)
                if now < waited_from + self._patience:
                    awaited = True
                else:
                    self._silent.add((monitor, part))
        return awaited

    def _closed_before(self, event: AlertEvent) -> int:
        """The end of an alert's window, or of the one before if the alert began in a window still open."""
        monitor, end = self._monitors[event.monitor], end_of(event)
        reached, _ = self._reached[event.monitor].get(part_of(event.segment, monitor.spread), (-math.inf, 0))
        # Days differ in length when the clocks change, so the grid has to be asked.
        if monitor.step_length and monitor.grid and reached < end:
            return monitor.grid.start_of(monitor.grid.pane_of(end - 1))
        return end
