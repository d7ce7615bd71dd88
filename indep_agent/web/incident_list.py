"""What the page remembers of a topology's incidents."""

import shlex
import shutil
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from indep_agent.incidents.record import IncidentEvent
from indep_agent.topology import Plan
from indep_agent.web.history import Alert

_SERIES_SHOWN = 12
_MOST_COMMANDS = 12
# A threshold has to be edited, and silence ends when records come.
_CANNOT_BE_ACCEPTED = ("threshold", "stale")


class AcceptCommand(NamedTuple):
    """What `indep-agent accept` needs to be run from any directory of the worker's machine."""

    topology_file: Path
    broker: str
    config_file: Path | None = None

    def for_segment(self, monitors: Sequence[str], segment: str | None) -> str:
        """The command, quoted for a shell. A segment is a value from the data."""
        program = ["indep-agent"] if shutil.which("indep-agent") else [sys.executable, "-m", "indep_agent"]
        options = {
            "segment": segment,
            "broker": self.broker,
            "config": self.config_file and self.config_file.absolute(),
        }
        flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
        names = [str(self.topology_file.absolute()), *monitors]
        words = [*flags, "--", *names] if any(name.startswith("-") for name in names) else [*names, *flags]
        return shlex.join([*program, "accept", *words])


class IncidentList:
    """The latest incidents, up to `most` of them."""

    def __init__(self, topology: Plan, most: int, accept: AcceptCommand | None) -> None:
        self._topology, self._most, self._accept = topology, most, accept
        self._lock = threading.Lock()
        # For each incident, its latest event of each status.
        self._events: dict[str, dict[str, IncidentEvent]] = {}

    def add(self, event: IncidentEvent) -> None:
        """Take an event, in any order and any number of times."""
        with self._lock:
            known = self._events.setdefault(event.id, {})
            if event.revision >= known.get(event.status, event).revision:
                known[event.status] = event
            # A fault that flaps fires again after its end.
            if len(known) == 2 and known["firing"].revision > known["resolved"].revision:
                del known["resolved"]
            if len(self._events) > self._most:
                over = (key for key, events in self._events.items() if "resolved" in events)
                del self._events[next(over, next(iter(self._events)))]

    def cards(self, alerts: Mapping[str, Alert]) -> list[dict[str, Any]]:
        """One for each incident: the firing ones first, then the newest, then the widest."""
        with self._lock:
            cards = [
                self._card(each.get("firing"), each.get("resolved"), alerts) for each in self._events.values()
            ]
        return sorted(cards, key=_urgency, reverse=True)

    def _card(
        self, firing: IncidentEvent | None, resolved: IncidentEvent | None, alerts: Mapping[str, Alert]
    ) -> dict[str, Any]:
        event = firing or resolved
        assert event is not None
        own = [alerts[key] for key in event.alerts if key in alerts]
        series = self._series(event, own)
        return {
            "id": event.id,
            "columns": event.columns,
            "certain": event.certain,
            "values": event.values,
            "message": event.message,
            "ending": firing and resolved and resolved.message,
            "series": series[:_SERIES_SHOWN],
            "more_series": max(len(series) - _SERIES_SHOWN, 0),
            "names": " ".join([*event.monitors, *event.segments]),
            "history": (resolved or event).history,
            "began": firing and firing.window_start,
            "fired": firing and firing.window_end,
            "ended": resolved and resolved.window_start,
            "resolved": resolved is not None,
            "accept": self._command(own) if not resolved and len(own) == len(event.alerts) else None,
        }

    def _series(self, event: IncidentEvent, alerts: Sequence[Alert]) -> list[dict[str, Any]]:
        """The monitors and segments of its alerts, each with the window in which it first fired.

        Those of whole records lead, as they do in its message.
        """
        monitors = self._topology.monitors
        fired: dict[tuple[str, str | None], str | None] = {}
        for alert in alerts:
            fired.setdefault((alert.event.monitor, alert.event.segment), alert.event.window_end)
        known = {name for name, _ in fired}
        # Without its alerts, a segment can be matched to a monitor only if there is one monitor with any.
        segmented = [name for name in event.monitors if name in monitors and monitors[name].by]
        for name in event.monitors:
            if name in monitors and name not in known:
                segments = event.segments if segmented == [name] else () if name in segmented else (None,)
                fired |= {(name, segment): event.window_end for segment in segments}
        series = [
            {"monitor": name, "segment": segment, "fired": end} for (name, segment), end in fired.items()
        ]
        return sorted(series, key=lambda each: not monitors[each["monitor"] or ""].watches_fields)

    def _command(self, alerts: Sequence[Alert]) -> str | None:
        """What accepts these alerts and those of no other segment: a command for each segment."""
        by_segment: dict[str | None, dict[str, None]] = {}
        for alert in alerts:
            if not alert.resolved and alert.event.kind not in _CANNOT_BE_ACCEPTED:
                by_segment.setdefault(alert.event.segment, {})[alert.event.monitor] = None
        if self._accept is None or not 0 < len(by_segment) <= _MOST_COMMANDS:
            return None
        commands = [self._accept.for_segment(list(names), segment) for segment, names in by_segment.items()]
        return "\n".join(commands) if all(map(str.isprintable, commands)) else None


def _urgency(card: dict[str, Any]) -> tuple[bool, str, int]:
    return not card["resolved"], card["began"] or card["ended"] or "", len(card["series"])
