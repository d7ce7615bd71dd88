"""The one path from a window to its alerts: measure, reference, limit, rule."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from indep_agent.monitoring.drift.alerting import Alerting, Bounds
from indep_agent.monitoring.drift.assessment import Alert, Assessment, Trend, resolution_to_disprove
from indep_agent.monitoring.drift.baseline import Baseline
from indep_agent.monitoring.drift.file_reference import FileReference
from indep_agent.monitoring.drift.kept_windows import kept_windows
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.reference import Reference
from indep_agent.monitoring.drift.rhythm import Clock
from indep_agent.monitoring.drift.signal import (
    Comparison,
    Departure,
    Ending,
    Signal,
    Summary,
    Verdict,
    Window,
)
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.record import AlertEvent, AlertKind
from indep_agent.topology import Monitor

_EARLY = "early."
# An effect that keeps this share of its size has not begun to be repaired.
_HELD = 0.9
# An alert's kind and subject; and the verdict that starts it, with the assessment that it is part of.
_Key = tuple[AlertKind, str]
_Cause = tuple[Verdict, Assessment]


class Examination(NamedTuple):
    """A window's summary, and its assessment if there was anything to compare it with."""

    summary: Summary
    assessment: Assessment | None
    comparison: Comparison[Any] | None
    is_empty: bool


class Judge:
    """Judges one signal of one segment, whatever it measures and whatever its reference.

    `examine` compares a window and changes nothing, so it serves open windows too. `decide` then takes a
    closed window's examination, starts and ends alerts, and lets the reference learn.

    For a signal that is judged early, `decide_early` takes each short stretch of a window as it passes. A
    stretch is not like a whole window, so those have a baseline of their own. It only starts alerts, and only
    for gross changes.
    """

    def __init__(self, signal: Signal[Any], monitor: Monitor, alerting: Alerting, tuning: Tuning) -> None:
        self.signal, self._monitor, self._alerting = signal, monitor, alerting
        self._learns = monitor.alerts.reference.auto or not signal.follows_reference
        self._windows_to_fire = monitor.alerts.windows_to_fire(monitor.pane_length)
        # Such a judge needs no earlier window, and so can judge the whole stream too.
        self.has_file = not self._learns and monitor.alerts.reference.file is not None
        self.reference: Reference
        if self._learns:
            self.reference = Baseline(signal, Clock.of(monitor), self._assess, tuning)
        elif self.has_file:
            self.reference = FileReference(signal, monitor, alerting.segment, self._assess, tuning)
        else:
            self.reference = kept_windows(signal, monitor, self._assess, tuning)

        self._stretches: Baseline | None = None
        if signal.is_judged_early and not self.has_file and (step := monitor.step_length):
            memory = tuning.early_memory
            longer = replace(
                tuning,
                pool_memory=memory * tuning.pool_memory,
                noise_memory=memory * tuning.noise_memory,
                history_windows=memory * tuning.history_windows,
                windows_needed=memory * tuning.windows_needed,
            )
            self._stretches = Baseline(
                signal, Clock(step, step, monitor.clock_zone), partial(self._assess, is_early=True), longer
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
            return Examination(summary, None, None, window.sketch.count <= 0)
        model = self.reference.model
        usual = {} if model.is_learning else {name: each.high for name, each in model.usual.items()}
        comparison = Comparison(assessment.departure, assessment.verdicts, assessment.span, usual)
        return Examination(summary, assessment, comparison, window.sketch.count <= 0)

    def decide(self, examination: Examination) -> list[AlertEvent]:
        """Start and end alerts by a closed window, and learn from it."""
        summary, assessment = examination.summary, examination.assessment
        bounds = (summary.start, summary.end) if self._monitor.window else None
        if accepted := {alert.subject for alert in self.alerts if alert.is_accepted}:
            return self.accept(accepted, bounds, "accepted", summary)
        events = self._apply(assessment, bounds) if assessment else []
        alerts, normal_from = self.alerts, self._alerting.normal_from
        for alert in alerts:
            alert.is_still_gross = False
        if not alerts and normal_from is not None and summary.start < normal_from:
            return events
        # A further change that is waiting out its `for` must not become what the next window is held against.
        if any(alert.further_breaches for alert in alerts):
            return events
        overdue, reason = self._overdue(examination)
        began = min((alert.began for alert in alerts), default=None)
        if ending := self.reference.learn(summary, assessment, began):
            return events + self._alerting.end(alerts, bounds, ending)
        return events + (self.accept(overdue, bounds, reason, summary) if overdue else [])

    def decide_early(self, stretch: Window, bounds: Bounds) -> list[AlertEvent]:
        """Start alerts by one stretch of the open window with these bounds, and learn from it."""
        if (
            self._stretches is None
            or (summary := self.signal.summarise(stretch, self._stretches.latest)) is None
        ):
            return []
        events, known = [], [alert for alert in self.alerts if alert.firing or alert.is_accepted]
        if assessment := self._stretches.choose(summary, known):
            # Only a whole window can end an alert, so none may start before there is a reference for that.
            is_ready = bool(self.reference.latest) and not (
                self._stretches.model.is_learning or self.learning
            )
            if is_ready and self._windows_to_fire == 1:
                events = self._start(self._causes(assessment, self._stretches, known), bounds)
            for alert in self.alerts:
                verdict = assessment.verdict_on(alert.kind, alert.subject)
                alert.is_still_gross = is_ready and verdict is not None and verdict.is_breach
        self._stretches.learn(summary, assessment, min((alert.began for alert in self.alerts), default=None))
        return events

    def would_breach(self, stretch: Window, *, is_early: bool) -> Departure[Any] | None:
        """The departure of an imagined window or step, if it breaches learned limits. Changes nothing."""
        reference = self._stretches if is_early else self.reference
        if reference is None or self.learning or reference.model.is_learning:
            return None
        summary = self.signal.summarise(stretch, reference.latest)
        assessment = None if summary is None else reference.choose(summary, ())
        return assessment.departure if assessment and assessment.is_breach else None

    def accept(
        self, subjects: Collection[str], bounds: Bounds | None, ending: Ending, window: Summary | None = None
    ) -> list[AlertEvent]:
        """Take the change behind these subjects' alerts as normal, and end them."""
        ended = [alert for alert in self.alerts if alert.subject in subjects]
        others = {alert.subject for alert in self.alerts} - set(subjects)
        events = self._alerting.end(ended, bounds, ending)
        if others and window is None:
            # It takes a window to tell this change from the others, so the reference waits for the next.
            self._alerting.keep_as_accepted(ended)
            return events
        self._alerting.normal_from = began = min(alert.began for alert in ended)
        self.reference.accept(window if window and (others or window.start >= began) else None, others)
        if ending == "drifted":
            # The limits of one field can widen by themselves. Those of a whole summary no longer apply.
            self.reference.model = self.reference.model.following_drift(afresh="" in subjects)
        if self._stretches:
            self._stretches.accept(None, others)
        return events

    def to_parts(self) -> dict[str, bytes]:
        """The references' state, in named parts."""
        early = (
            {_EARLY + name: part for name, part in self._stretches.to_parts().items()}
            if self._stretches
            else {}
        )
        return {self.signal.prefix + name: part for name, part in (self.reference.to_parts() | early).items()}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up its own among a segment's parts, from this release or an earlier one."""
        self.reference.restore(self.signal.upgrade(own := _under(self.signal.prefix, parts)))
        if self._stretches:
            self._stretches.restore(_under(_EARLY, own))

    def _assess(
        self, window: Summary, reference: Summary, model: Model, is_early: bool = False
    ) -> Assessment:
        departure, settings = self.signal.compare(window, reference, model.noise), self._monitor.alerts
        return Assessment(
            departure, model, self.signal.rules, settings, learns=self._learns, only_gross=is_early
        )

    def _overdue(self, examination: Examination) -> tuple[set[str], Ending]:
        """The subjects whose change is now to be taken as normal, and why.

        A silence is never the new normal, and nor is the window in which it ends.
        """
        summary, assessment, settings = examination.summary, examination.assessment, self._monitor.alerts
        length, firing = summary.end - summary.start, [alert for alert in self.alerts if alert.firing]
        is_due: dict[Ending, Callable[[Alert], bool]] = {
            "expired": lambda alert: summary.end - alert.began >= max(settings.patience(length), 1)
        }
        if self._learns and assessment and settings.accept_after is None:
            is_due["drifted"] = assessment.has_drifted
            is_due["odd start"] = lambda alert: self._outweighs_the_start(alert, summary)
        for ending, test in is_due.items():
            if not (subjects := {alert.subject for alert in firing if test(alert)}):
                continue
            if not self.signal.needs_records:
                later = self.reference.since_the_change(summary)
                if examination.is_empty or (later and later.is_breach):
                    break
            return subjects, ending
        return set(), "expired"

    def _outweighs_the_start(self, alert: Alert, window: Summary) -> bool:
        """Whether the alert has lasted much longer than the few windows that were learned before it."""
        tuning, length = self.reference.model.tuning, window.end - window.start
        calm = alert.began - length - (self._alerting.normal_from or 0)
        return bool(self.learning) and window.end - alert.began >= tuning.outweighing * max(calm, length)

    def _apply(self, assessment: Assessment, bounds: Bounds | None) -> list[AlertEvent]:
        """End the alerts that the window clears, and start those that it breaches."""
        firing = [alert for alert in self.alerts if alert.firing]
        events = self._alerting.end(filter(assessment.ends, firing), bounds, "recovered")
        causes = self._causes(assessment, self.reference, firing)
        further = self._further_changes(assessment)
        # A pending alert needs its breaches in a row.
        lapsed = [a for a in self.alerts if not a.firing and (a.kind, a.subject) not in causes]
        self._alerting.end(lapsed, bounds, "recovered")
        for alert in (each for each in self.alerts if each.firing):
            key = alert.kind, alert.subject
            alert.further_breaches = alert.further_breaches + 1 if key in further else 0
            if alert.further_breaches >= self._windows_to_fire:
                events += self._alerting.end([alert], bounds, "superseded")
                events += self._start({key: further[key]}, bounds, alert.further_breaches)
        events += self._start(causes, bounds)
        for alert in self.alerts:
            if not alert.further_breaches and (verdict := assessment.verdict_on(alert.kind, alert.subject)):
                effect, window = round(verdict.finding.effect, 6), assessment.departure.window
                trend = alert.trend or Trend(effect, effect, window.end)
                alert.trend = trend.followed_by(effect, window.start, window.end)
        return events

    def _causes(
        self, assessment: Assessment, reference: Reference, fired: Collection[Alert]
    ) -> dict[_Key, _Cause]:
        """The breaches that need an alert, other than those that had one before this window.

        While one subject is firing, another needs an alert only if it has changed again since then.
        """
        verdicts, subjects = assessment.verdicts, {alert.subject for alert in fired}
        has_others = any(
            verdict.is_breach and verdict.finding.subject not in subjects for verdict in verdicts
        )
        if fired and has_others and (later := reference.since_the_change(assessment.departure.window)):
            in_breach = {verdict.finding.subject for verdict in verdicts if verdict.is_breach}
            # A change that began inside a window is partly in `later`'s pool, so less evidence will do there.
            assessment, share = later, reference.model.tuning.borderline_score
            verdicts = [
                v.eased(share) if v.finding.subject in in_breach else v._replace(effect_needed=0)
                for v in later.verdicts
            ]
        found = assessment.departure.causes(verdicts, {a.subject for a in self.alerts if a.firing})
        causes = {_key_of(verdict): (verdict, assessment) for verdict in found}
        for alert in fired:
            causes.pop((alert.kind, alert.subject), None)
        return causes

    def _further_changes(self, assessment: Assessment) -> dict[_Key, _Cause]:
        """The firing alerts whose subject has made another gross change, and not back towards normal."""
        window, firing = assessment.departure.window, [alert for alert in self.alerts if alert.firing]
        if not firing or self.learning or not (later := self.reference.since_the_change(window)):
            return {}
        changed = set()
        for alert in firing:
            now, step = (each.verdict_on(alert.kind, alert.subject) for each in (assessment, later))
            if not (alert.trend and now and step and now.is_breach and later.is_gross(step)):
                continue
            # A rhythm makes steps too, but leaves the data about as far from what is expected as it was.
            rise = step.finding.effect / 2 if self.reference.expects_a_change(window) else 0
            # The window after a change may only show the rest of it.
            if now.finding.effect >= _HELD * alert.trend.last + rise and window.start > alert.began:
                changed.add((alert.kind, alert.subject))
        verdicts = [v if _key_of(v) in changed else v._replace(effect_needed=0) for v in later.verdicts]
        others = {alert.subject for alert in firing} - {subject for _, subject in changed}
        return {_key_of(verdict): (verdict, later) for verdict in later.departure.causes(verdicts, others)}

    def _start(
        self, causes: Mapping[_Key, _Cause], bounds: Bounds | None, breaches: int = 1
    ) -> list[AlertEvent]:
        events = []
        for (kind, subject), (verdict, assessment) in causes.items():
            if (alert := self._alerting.note_breach(kind, subject, bounds, breaches)).firing:
                explanation = assessment.departure.explain(verdict)
                alert.effect = round(verdict.finding.effect, 6)
                alert.max_resolution = round(resolution_to_disprove(verdict), 6)
                alert.needed_values = list(explanation.needed_values)
                events.append(self._alerting.started(alert, bounds, explanation))
        return events


def _key_of(verdict: Verdict) -> _Key:
    return verdict.finding.kind, verdict.finding.subject


def _under(prefix: str, parts: Mapping[str, bytes]) -> dict[str, bytes]:
    return {name.removeprefix(prefix): part for name, part in parts.items() if name.startswith(prefix)}
