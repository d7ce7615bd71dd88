"""What the page remembers of a topology's incidents."""

import shlex
import threading
from typing import Any

from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.wording import headline
from indep_agent.topology import Plan

MAX_INCIDENTS = 100
_MONITORS_SHOWN = 12


class IncidentList:
    """The latest incidents. `file` is the topology's, for the command that accepts one."""

    def __init__(self, topology: Plan, file: str | None) -> None:
        self._topology, self._file = topology, file
        self._lock = threading.Lock()
        # For each incident, its latest event of each status.
        self._events: dict[str, dict[str, IncidentEvent]] = {}

    def add(self, event: IncidentEvent) -> None:
        """Take an event, in any order and any number of times."""
        with self._lock:
            known = self._events.setdefault(event.id, {})
            if event.revision >= known.get(event.status, event).revision:
                known[event.status] = event
            if len(self._events) > MAX_INCIDENTS:
                over = (key for key, events in self._events.items() if "resolved" in events)
                del self._events[next(over, next(iter(self._events)))]

    def cards(self) -> list[dict[str, Any]]:
        """One for each incident: the firing ones first, then the newest, then the widest."""
        with self._lock:
            cards = [self._card(each.get("firing"), each.get("resolved")) for each in self._events.values()]
        return sorted(cards, key=_urgency, reverse=True)

    def _card(self, firing: IncidentEvent | None, resolved: IncidentEvent | None) -> dict[str, Any]:
        event = firing or resolved
        assert event is not None
        monitors = [name for name in event.monitors if name in self._topology.monitors]
        return {
            "columns": event.columns,
            "certain": event.certain,
            "values": event.values,
            "message": event.message.removeprefix(headline(event.columns, event.certain, event.values)),
            "monitors": monitors[:_MONITORS_SHOWN],
            "more_monitors": max(len(monitors) - _MONITORS_SHOWN, 0),
            "segments": event.segments[:_MONITORS_SHOWN],
            "history": (resolved or event).history,
            "began": firing and firing.window_start,
            "fired": firing and firing.window_end,
            "ended": resolved and resolved.window_start,
            "resolved": resolved is not None,
            "accept": None if resolved else self._command(monitors, event.segments),
        }

    def _command(self, monitors: list[str], segments: tuple[str, ...]) -> str | None:
        """It is for pasting into a shell, and a segment is a value from the data."""
        monitors = [name for name in monitors if self._topology.monitors[name].window]
        if self._file is None or not monitors:
            return None
        words = [self._file, *monitors]
        if any(word.startswith("-") for word in words):
            words.insert(0, "--")
        if len(segments) == 1 and all(self._topology.monitors[name].by for name in monitors):
            words.insert(0 if words[0] == "--" else len(words), f"--segment={segments[0]}")
        command = shlex.join(["indep-agent", "accept", *words])
        return command if command.isprintable() else None


def _urgency(card: dict[str, Any]) -> tuple[bool, str, int]:
    return not card["resolved"], card["began"] or card["ended"] or "", len(card["monitors"])
