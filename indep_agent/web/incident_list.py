"""What the page remembers of a topology's incidents."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from indep_agent.incidents.record import IncidentEvent, Standing, note_event
from indep_agent.topology import Plan
from indep_agent.web.commands import Commands
from indep_agent.web.history import Alert

_SERIES_SHOWN = 12
# A threshold has to be edited, and a silent topic's alert ends when records come.
_CANNOT_BE_ACCEPTED = ("threshold", "stale")


class IncidentList:
    """The latest incidents, up to `most` of them. A report has no `commands`."""

    def __init__(self, topology: Plan, most: int, commands: Commands | None) -> None:
        self._topology, self._most, self._commands = topology, most, commands
        self._lock = threading.Lock()
        self._incidents: dict[str, Standing] = {}

    def add(self, event: IncidentEvent) -> None:
        """Take an event, in any order and any number of times."""
        with self._lock:
            note_event(self._incidents, event)
            if len(self._incidents) > self._most:
                over = (key for key, each in self._incidents.items() if each.resolved)
                del self._incidents[next(over, next(iter(self._incidents)))]

    def overview(self, alerts: Mapping[str, Alert], silences: Mapping[str | None, int]) -> dict[str, Any]:
        """The silences, and a card for each incident: the firing first, then the newest, then the widest."""
        silenced = self._topology.monitors_among(silences)
        with self._lock:
            cards = [self._card(each, alerts, silenced) for each in self._incidents.values()]
        return {
            "incidents": sorted(cards, key=_urgency, reverse=True),
            "silences": [
                {"monitor": name, "until": until, "lift": self._command("silence", "--lift", *_flags([name]))}
                for name, until in silences.items()
            ],
        }

    def _card(self, incident: Standing, alerts: Mapping[str, Alert], silenced: set[str]) -> dict[str, Any]:
        firing, resolved = incident.firing, incident.resolved
        event = firing or incident.latest
        own = [alerts[key] for key in event.alerts if key in alerts]
        series, unresolved = self._series(event, own), [each.event for each in own if not each.resolved]
        monitors = [name for name in event.monitors if name in self._topology.monitors]
        is_silenced = silenced.issuperset([alert.monitor for alert in unresolved] or event.monitors)
        can_accept = any(alert.kind not in _CANNOT_BE_ACCEPTED for alert in unresolved)
        has_examples = any(each.event.symptoms or each.event.kind == "repeats" for each in own)
        offered = {
            "examples": has_examples and [event.id],
            "silence": not (resolved or is_silenced) and ["--for=1h", *_flags(monitors)],
            "accept": not resolved and can_accept and [f"--incident={event.id}"],
        }
        return {
            "id": event.id,
            "columns": event.columns,
            "certain": event.certain,
            "values": event.values,
            "message": event.message,
            "affected": incident.latest.affected,
            "ending": firing and resolved and resolved.message,
            "alerts": [each.event.id for each in own],
            "series": series[:_SERIES_SHOWN],
            "more_series": max(len(series) - _SERIES_SHOWN, 0),
            "names": " ".join([*event.monitors, *event.segments]),
            "history": incident.latest.history,
            "began": firing and firing.window_start,
            "ended": resolved and resolved.window_start,
            "resolved": resolved is not None,
            "outcome": incident.latest.outcome,
            "silenced": is_silenced and not resolved,
            "commands": {name: self._command(name, *words) for name, words in offered.items() if words},
        }

    def _command(self, name: str, *arguments: str) -> str | None:
        return self._commands.line(name, *arguments) if self._commands else None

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


def _flags(monitors: Sequence[str | None]) -> list[str]:
    return [f"--monitor={name}" for name in monitors if name is not None]


def _urgency(card: dict[str, Any]) -> tuple[bool, str, int]:
    return not card["resolved"], card["began"] or card["ended"] or "", len(card["series"])
