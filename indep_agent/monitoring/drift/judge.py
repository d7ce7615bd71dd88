"""The one path from a window to its alerts: measure, reference, limit, rule."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from indep_agent.monitoring.drift.alerting import Alerting, Bounds
from indep_agent.monitoring.drift.assessment import Alert, Assessment, resolution_to_disprove
from indep_agent.monitoring.drift.baseline import Baseline
from indep_agent.monitoring.drift.kept_windows import kept_windows
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.reference import Reference
from indep_agent.monitoring.drift.rhythm import Clock
from indep_agent.monitoring.drift.signal import Comparison, Ending, Signal, Summary, Window
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.record import AlertEvent
from indep_agent.topology import Monitor


class Examination(NamedTuple):
    """A window's summary, and its assessment if there was anything to compare it with."""

    summary: Summary
    assessment: Assessment | None
    comparison: Comparison[Any] | None


class Judge:
    """Judges one signal of one segment, whatever it measures and whatever its reference.

    `examine` compares a window and changes nothing, so it serves open windows too. `decide` then takes a
    closed window's examination, starts and ends alerts, and lets the reference learn.
    """

    def __init__(self, signal: Signal[Any], monitor: Monitor, alerting: Alerting, tuning: Tuning) -> None:
        self.signal, self._monitor, self._alerting = signal, monitor, alerting
        self._learns = monitor.alerts.reference.auto or not signal.follows_reference
        self.reference: Reference = (
            Baseline(signal, Clock.of(monitor), self._assess, tuning)
            if self._learns
            else kept_windows(signal, monitor, self._assess, tuning)
        )

    @property
    def learning(self) -> bool | None:
        """Whether only a gross change can fire yet. None for a reference that does not learn."""
        return self.reference.model.is_learning if self._learns else None

    @property
    def alerts(self) -> list[Alert]:
        """The signal's alerts that are firing or pending."""
        return self._alerting.alerts(self.signal.rules)

    def examine(self, window: Window) -> Examination | None:
        """Compare a window with its reference. None if the signal has nothing to say of it."""
        if (summary := self.signal.summarise(window, self.reference.latest)) is None:
            return None
        assessment = self.reference.choose(summary, [alert for alert in self.alerts if alert.firing])
        if assessment is None:
            return Examination(summary, None, None)
        model = self.reference.model
        usual = {} if model.is_learning else {name: each.high for name, each in model.usual.items()}
        comparison = Comparison(assessment.departure, assessment.verdicts, assessment.span, usual)
        return Examination(summary, assessment, comparison)

    def decide(self, examination: Examination) -> list[AlertEvent]:
        """Start and end alerts by a closed window, and learn from it."""
        summary, assessment, _ = examination
        bounds = summary.start, summary.end
        events = self._apply(assessment, bounds) if assessment else []
        alerts, normal_from = self.alerts, self._alerting.normal_from
        if not alerts and normal_from is not None and summary.start < normal_from:
            return events
        began = min((alert.began for alert in alerts), default=None)
        if ending := self.reference.learn(summary, assessment, began):
            return events + self._alerting.end(alerts, bounds, ending)
        patience = max(self._monitor.alerts.patience(summary.end - summary.start), 1)
        overdue = {
            alert.subject for alert in alerts if alert.firing and summary.end - alert.began >= patience
        }
        return events + self.accept(overdue, bounds, "expired", summary) if overdue else events

    def accept(
        self, subjects: Collection[str], bounds: Bounds | None, ending: Ending, window: Summary | None = None
    ) -> list[AlertEvent]:
        """Take the change behind these subjects' alerts as normal, and end them."""
        ended = [alert for alert in self.alerts if alert.subject in subjects]
        others = {alert.subject for alert in self.alerts if alert.firing} - set(subjects)
        began = min(alert.began for alert in ended)
        self._alerting.normal_from = began
        self.reference.accept(window if window and window.start >= began else None, others)
        return self._alerting.end(ended, bounds, ending)

    def to_parts(self) -> dict[str, bytes]:
        """The reference's state, in named parts."""
        return {self.signal.prefix + name: part for name, part in self.reference.to_parts().items()}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up its own among a segment's parts, from this release or an earlier one."""
        prefix = self.signal.prefix
        own = {name.removeprefix(prefix): part for name, part in parts.items() if name.startswith(prefix)}
        self.reference.restore(self.signal.upgrade(own))

    def _assess(self, window: Summary, reference: Summary, model: Model) -> Assessment:
        departure = self.signal.compare(window, reference, model.noise)
        return Assessment(departure, model, self.signal.rules, self._monitor.alerts, learns=self._learns)

    def _apply(self, assessment: Assessment, bounds: Bounds) -> list[AlertEvent]:
        """End the alerts that the window clears, and start those that it breaches."""
        alerting, departure = self._alerting, assessment.departure
        firing = [alert for alert in self.alerts if alert.firing]
        events = alerting.end(filter(assessment.ends, firing), bounds, "recovered")
        causes = {
            (verdict.finding.kind, verdict.finding.subject): verdict
            for verdict in departure.causes(assessment.verdicts, {a.subject for a in self.alerts if a.firing})
        }
        # A pending alert needs its breaches in a row.
        lapsed = [a for a in self.alerts if not a.firing and (a.kind, a.subject) not in causes]
        alerting.end(lapsed, bounds, "recovered")
        for alert in firing:
            causes.pop((alert.kind, alert.subject), None)
        for (kind, subject), verdict in causes.items():
            if (alert := alerting.note_breach(kind, subject, bounds)).firing:
                explanation = departure.explain(verdict, assessment.verdicts)
                alert.effect = round(verdict.finding.effect, 6)
                alert.max_resolution = round(resolution_to_disprove(verdict), 6)
                alert.needed_values = list(explanation.needed_values)
                events.append(alerting.started(alert, bounds, explanation))
        return events
