"""The life of an alert: pending, firing and resolved, with an event at its start and at its end."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, cast

from indep_agent.monitoring.drift.assessment import Alert, Trend
from indep_agent.monitoring.drift.signal import Ending, Explanation
from indep_agent.monitoring.drift.stored import StoredAlert
from indep_agent.monitoring.record import AlertEvent, AlertKind, Outcome
from indep_agent.topology import Monitor
from indep_agent.units import format_instant

Bounds = tuple[int, int]

_ENDINGS: dict[Ending, str] = {
    "recovered": "{Subject} is back to what it was before.",
    "accepted": "{Subject} has NOT gone back: the change was accepted as the new normal.",
    "expired": "{Subject} has NOT gone back: the change has lasted so long that it is accepted as the "
    "new normal.",
    "drifted": "{Subject} has NOT gone back: it keeps moving in small steps, so the baseline follows it.",
    "odd start": "{Subject} has NOT gone back: it has been like this for much longer than the few windows "
    "that the monitor began with, so this is taken as normal.",
    "superseded": "This alert ends because {subject} has changed again. A new alert takes its place.",
    "withdrawn": "This alert is withdrawn. The monitor was still learning, and has now seen that {subject} "
    "moves about this much from one window to the next.",
    "settings changed": "This alert on {subject} ends because its settings changed, not because the "
    "data did.",
    "records stopped": "This alert on {subject} ends because records stopped coming, not because "
    "they recovered.",
}
_OUTCOMES: dict[Ending, Outcome] = {
    "recovered": "recovered",
    "accepted": "accepted",
    "expired": "expired",
    "drifted": "expired",
    "odd start": "expired",
}


class Alerting:
    """The alerts of one segment, of every kind. `describe` says in words what an alert is about."""

    def __init__(
        self, name: str, monitor: Monitor, segment: str | None, describe: Callable[[Alert], str]
    ) -> None:
        self._name, self._monitor, self.segment, self._describe = name, monitor, segment, describe
        self._alerts: dict[tuple[AlertKind, str], Alert] = {}
        # How many alerts have fired. It tells apart those of a monitor that has no windows.
        self.fired = 0
        # A sliding window that starts before this reaches back before the stream began, or before a change
        # that has been accepted. It is not learned from.
        self.normal_from: int | None = None

    @property
    def firing(self) -> tuple[AlertKind, ...]:
        """The kinds of alert that are firing."""
        return tuple(sorted({alert.kind for alert in self._alerts.values() if alert.firing}))

    def alerts(self, kinds: Collection[AlertKind] | None = None) -> list[Alert]:
        """The alerts of these kinds, or of all, that are firing or waiting out their `for`."""
        return [self._alerts[key] for key in sorted(self._alerts) if kinds is None or key[0] in kinds]

    def note_breach(self, kind: AlertKind, subject: str, window: Bounds | None, count: int = 1) -> Alert:
        """Count windows towards the `for` of an alert that is not firing yet. It may now be."""
        if (kind, subject) not in self._alerts:
            identity = [self._name, self._monitor.column_names, self.segment, kind, window or self.fired]
            digest = hashlib.sha256(json.dumps([*identity, subject] if subject else identity).encode())
            self._alerts[kind, subject] = Alert(
                kind, subject, digest.hexdigest()[:20], window[1] if window else 0
            )
        alert = self._alerts[kind, subject]
        alert.breaches += count
        alert.firing = alert.breaches >= self._monitor.alerts.windows_to_fire(self._monitor.pane_length)
        self.fired += alert.firing
        return alert

    def started(self, alert: Alert, window: Bounds | None, explanation: Explanation) -> AlertEvent:
        """The event of an alert that has just begun to fire."""
        details = {"message": explanation.message, "cells": tuple(explanation.cells), **explanation.details}
        return self._event(alert, window, "firing", details)

    def end(
        self, alerts: Iterable[Alert], window: Bounds | None, ending: Ending, message: str | None = None
    ) -> list[AlertEvent]:
        """End some alerts. Those that were only pending end without an event."""
        events = []
        for alert in alerts:
            del self._alerts[alert.kind, alert.subject]
            if alert.firing:
                subject = self._describe(alert)
                usual = _ENDINGS[ending].format(subject=subject, Subject=subject[:1].upper() + subject[1:])
                details = {"message": message or usual, "outcome": _OUTCOMES.get(ending, "removed")}
                events.append(self._event(alert, window, "resolved", details))
        return events

    def keep_as_accepted(self, alerts: Iterable[Alert]) -> None:
        """Remember alerts that have ended by acceptance, until the reference has taken their change in."""
        for alert in alerts:
            self._alerts[alert.kind, alert.subject] = replace(alert, firing=False, is_accepted=True)

    def to_stored(self) -> dict[str, StoredAlert]:
        """The alerts' stored forms."""
        return {
            f"{alert.kind}:{alert.subject}" if alert.subject else alert.kind: StoredAlert(
                alert.id,
                alert.began,
                alert.breaches,
                alert.firing,
                alert.max_resolution,
                alert.effect,
                alert.needed_values,
                alert.is_still_gross,
                alert.is_accepted,
                alert.trend,
                alert.further_breaches,
            )
            for alert in self.alerts()
        }

    def restore(self, stored: Mapping[str, StoredAlert]) -> None:
        """Take up what `to_stored` gave."""
        for key, read in stored.items():
            name, _, subject = key.partition(":")
            kind = cast(AlertKind, name)
            # Version 1 kept only a bound: the effect, or the resolution of its windows if that was larger.
            effect = read.max_resolution / 2 if read.effect is None else read.effect
            self._alerts[kind, subject] = Alert(
                kind,
                subject,
                read.id,
                read.began,
                read.breaches,
                read.firing,
                effect,
                read.max_resolution,
                read.needed_values,
                read.is_still_gross,
                read.is_accepted,
                read.trend and Trend(*read.trend),
                read.further_breaches,
            )

    def _event(
        self,
        alert: Alert,
        window: Bounds | None,
        status: Literal["firing", "resolved"],
        details: dict[str, Any],
    ) -> AlertEvent:
        return AlertEvent(
            id=alert.id,
            status=status,
            kind=alert.kind,
            monitor=self._name,
            segment=self.segment,
            window_start=format_instant(window[0]) if window else None,
            window_end=format_instant(window[1]) if window else None,
            **{"columns": (alert.subject,) if alert.subject else self._monitor.column_names, **details},
        )
