"""An incident that has not ended: its alerts, how many records they have touched, and who has been told."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.suspects import Reading
from indep_agent.incidents.waiting import end_of
from indep_agent.monitoring.record import AlertEvent

Labels = dict[str, str]


@dataclass
class Tally:
    """What is known of one of an incident's alerts beyond the event that began it. Times are window ends."""

    # About how many records it touched, in the windows up to `counted_through`.
    records: float = 0
    counted_through: int = 0
    ended_at: int | None = None


@dataclass
class Incident:
    """An incident that is firing, or that recovered so lately that the fault may yet come back."""

    latest: IncidentEvent
    alerts: list[AlertEvent]
    # The ids of those alerts that still fire.
    firing: list[str]
    # By alert id.
    tallies: dict[str, Tally] = field(default_factory=dict)
    # The labels of the monitors that people have been told of. They choose who hears of the end.
    told: list[Labels] = field(default_factory=list)
    # The event that says why it ends, with the window of the last alert that ended.
    ending: AlertEvent | None = None
    # Milliseconds of event time for which it must stay calm to be over. Above 0 once it has flapped.
    calm_needed: int = 0
    # On the steady clock, and so not stored. One that was taken over counts as old, and as just revised.
    opened_at: float = field(default=-math.inf, compare=False)
    revised_at: float = field(default=math.inf, compare=False)

    def firing_alerts(self) -> list[AlertEvent]:
        """The events that began the alerts which still fire."""
        firing = set(self.firing)
        return [alert for alert in self.alerts if alert.id in firing]

    def tally(self, alert_id: str) -> Tally:
        """An alert's tally, to read or to change."""
        return self.tallies.setdefault(alert_id, Tally())

    def end_alert(self, event: AlertEvent) -> None:
        """Take an alert's `resolved` event."""
        self.firing.remove(event.id)
        self.tally(event.id).ended_at = end_of(event)
        # Once a change has become the new normal, the other alerts end without the data having gone back.
        if self.ending and self.ending.outcome in ("accepted", "expired") and event.outcome == "recovered":
            event = replace(self.ending, window_start=event.window_start, window_end=event.window_end)
        self.ending = event

    def count(self, alert: AlertEvent, readings: Mapping[int, Reading], until: float, span: int) -> None:
        """Add an alert's windows that are not yet counted. A record is in `span` windows, if they slide."""
        tally = self.tally(alert.id)
        first, last = max(end_of(alert), tally.counted_through + 1), min(until, tally.ended_at or until)
        for end, reading in readings.items():
            if first <= end <= last and alert.kind in reading.alerts and end != tally.ended_at:
                tally.records += _records_touched(alert, reading) / (1 if end == end_of(alert) else span)
                tally.counted_through = max(tally.counted_through, end)

    @property
    def affected(self) -> int | None:
        """About how many records it has touched.

        Segments hold different records, so they add up. Monitors see the same ones, so the largest counts.
        """
        totals: Counter[tuple[object, ...]] = Counter()
        for alert in self.alerts:
            records = max(round(self.tally(alert.id).records), alert.affected or 0)
            totals[alert.monitor, alert.kind, alert.columns[:1]] += records
        return max(totals.values()) or None


def distinct(label_sets: Iterable[Labels]) -> list[Labels]:
    """Each set of labels once."""
    return list({frozenset(labels.items()): labels for labels in label_sets}.values())


def _records_touched(alert: AlertEvent, reading: Reading) -> float:
    match alert.kind:
        case "pattern" | "strength":
            return (reading.shift or 0) * reading.count
        case "field":
            return (alert.share or 0) * reading.count
        case "repeats":
            return (reading.repeats or 0) * reading.count
        case "volume" if reading.expected_count is not None:
            return abs(reading.count - reading.expected_count)
    return 0
