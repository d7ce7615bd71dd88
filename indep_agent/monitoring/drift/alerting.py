"""The life of one segment's alerts: pending, firing, resolved, and which windows may become references."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from indep_agent.monitoring.drift.codec import AlertState, Incident
from indep_agent.monitoring.drift.comparison.findings import (
    Change,
    Comparison,
    Pattern,
    compare_pattern,
    compare_strength,
    is_outside,
)
from indep_agent.monitoring.drift.comparison.references import References
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.drift.wording import Wording
from indep_agent.monitoring.record import AlertEvent, AlertKind, Cell
from indep_agent.sketches.base import Estimate
from indep_agent.topology import Monitor
from indep_agent.units import format_instant

Window = tuple[int, int]
DriftKind = Literal["pattern", "strength"]

_DRIFT_KINDS: tuple[DriftKind, ...] = ("pattern", "strength")


class Alerting:
    def __init__(self, name: str, monitor: Monitor, segment: str | None) -> None:
        self._name, self._monitor, self._segment = name, monitor, segment
        self._settings = monitor.alerts
        self._wording = Wording(monitor, segment)
        reference = self._settings.reference
        self._reference_setting = (reference.trailing, reference.period, reference.pinned)
        self.state = AlertState(self._reference_setting)

    @property
    def firing(self) -> tuple[AlertKind, ...]:
        return tuple(sorted(kind for kind, incident in self.state.incidents.items() if incident.firing))

    @property
    def reference_was_edited(self) -> bool:
        return self.state.reference != self._reference_setting

    def follow_settings(self, window: Window | None) -> list[AlertEvent]:
        """End the incidents of an earlier run that today's settings no longer describe."""
        ended: list[AlertKind] = [
            kind
            for kind in _DRIFT_KINDS
            if self.reference_was_edited or self._settings.min_effect(kind) is None
        ]
        if self._settings.threshold is None:
            ended.append("threshold")
        self.state.reference = self._reference_setting
        return self._end(ended, window, self._wording.settings_changed())

    def retire(self, window: Window) -> list[AlertEvent]:
        return self._end(sorted(self.state.incidents), window, self._wording.retired())

    def accept(self, references: References) -> list[AlertEvent]:
        """End `pattern` and `strength`, and start the references afresh from the next window."""
        if not set(self.firing) & set(_DRIFT_KINDS):
            return []
        references.kept.clear()
        end, length = self.state.last_end, self._monitor.window
        window = None if end is None or length is None else (end - length, end)
        return self._end(_DRIFT_KINDS, window, self._wording.accepted_on_request())

    def judge_threshold(
        self, estimate: Estimate, cells: Sequence[Cell], window: Window | None
    ) -> list[AlertEvent]:
        limits, excess, floor = self._settings.threshold, estimate.excess, estimate.noise_floor
        if limits is None or excess is None or floor is None:
            return []
        if "threshold" in self.firing:
            if is_outside(limits, excess, excess, limits.resolve_margin):
                return []
            return self._end(["threshold"], window, self._wording.back_in_range(excess))
        # The whole interval has to be outside, so that a sketch's own error fires nothing.
        low, high = (
            excess if end is None else max(end - floor, 0) for end in (estimate.lower, estimate.upper)
        )
        if not self._starts_firing("threshold", is_outside(limits, low, high), window):
            return []
        return [self._event("threshold", window, self._wording.threshold(limits, excess, cells), cells)]

    def judge_drift(
        self, current: Snapshot, references: References, pattern: Comparison[Pattern] | None
    ) -> list[AlertEvent]:
        window = (current.start, current.end)
        strength = compare_strength(current, references.choose(*window), self._settings.burst)
        fallback = references.fallback(current.start)
        events = []
        if pattern:
            events += self._judge(
                "pattern", current, pattern, fallback, compare_pattern, self._wording.pattern
            )
        if strength:
            describe = partial(self._wording.strength, current)
            events += self._judge("strength", current, strength, fallback, compare_strength, describe)
        return events + self._move_references(current, references)

    def _judge(
        self,
        kind: DriftKind,
        current: Snapshot,
        found: Comparison[Change],
        fallback: Snapshot | None,
        compare: Callable[[Snapshot, Sequence[Snapshot], int], Comparison[Change] | None],
        describe: Callable[[Comparison[Change], Sequence[Cell]], str],
    ) -> list[AlertEvent]:
        min_effect, hysteresis = self._settings.min_effect(kind), self._settings.hysteresis
        if min_effect is None:
            return []
        window = (current.start, current.end)

        def matched(max_blur: float) -> Snapshot | None:
            """The normal window that this one is like, if any."""
            if found.is_clear(min_effect, hysteresis, max_blur):
                return found.reference
            older = compare(current, [fallback] if fallback else [], self._settings.burst)
            return fallback if older and older.is_clear(min_effect, hysteresis, max_blur) else None

        if kind in self.firing:
            normal = matched(self.state.incidents[kind].max_blur)
            return self._end([kind], window, self._wording.back_to(normal)) if normal else []
        breach = found.is_breach(min_effect) and not matched(found.blur_to_disprove)
        if not self._starts_firing(kind, breach, window):
            return []
        self.state.incidents[kind].max_blur = round(found.blur_to_disprove, 6)
        cells = found.change.changed_cells()
        return [self._event(kind, window, describe(found, cells), cells)]

    def _move_references(self, current: Snapshot, references: References) -> list[AlertEvent]:
        """Keep a calm window. One in breach becomes a reference only with an event that says so."""
        incidents = [incident for kind, incident in self.state.incidents.items() if kind in _DRIFT_KINDS]
        if not incidents:
            # The first sliding windows reach back before the stream began, and are not typical of it.
            if self.state.first_pane is not None and current.start >= self.state.first_pane:
                references.offer(current)
            return []
        references.forget_after(current.start)
        patience = self._settings.patience(current.end - current.start)
        lasted = max((current.end - incident.began for incident in incidents if incident.firing), default=0)
        if lasted >= max(patience, 1):
            references.kept.clear()
        elif not any(each.firing for each in incidents) or not references.is_outdated(current, patience):
            return []
        references.offer(current)
        return self._end(_DRIFT_KINDS, (current.start, current.end), self._wording.accepted())

    def _starts_firing(self, kind: AlertKind, breach: bool, window: Window | None) -> bool:
        """Count a window towards `for`, or start the count again."""
        if not breach:
            self.state.incidents.pop(kind, None)
            return False
        if kind not in self.state.incidents:
            identity = [
                self._name,
                self._monitor.column_names,
                self._segment,
                kind,
                window or self.state.fired,
            ]
            digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
            self.state.incidents[kind] = Incident(digest[:20], window[1] if window else 0)
        incident = self.state.incidents[kind]
        incident.breaches += 1
        incident.firing = incident.breaches >= self._settings.windows_to_fire(self._monitor.pane_length)
        self.state.fired += incident.firing
        return incident.firing

    def _end(self, kinds: Sequence[AlertKind], window: Window | None, message: str) -> list[AlertEvent]:
        events = [
            self._event(kind, window, message, status="resolved") for kind in kinds if kind in self.firing
        ]
        for kind in kinds:
            self.state.incidents.pop(kind, None)
        return events

    def _event(
        self,
        kind: AlertKind,
        window: Window | None,
        message: str,
        cells: Sequence[Cell] = (),
        status: Literal["firing", "resolved"] = "firing",
    ) -> AlertEvent:
        return AlertEvent(
            id=self.state.incidents[kind].id,
            status=status,
            kind=kind,
            monitor=self._name,
            columns=self._monitor.column_names,
            segment=self._segment,
            window_start=format_instant(window[0]) if window else None,
            window_end=format_instant(window[1]) if window else None,
            message=message,
            cells=tuple(cells),
        )
