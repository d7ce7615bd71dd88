"""Turn each window's sketch into its estimate record and alert events."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from indep_agent.monitoring.drift import codec
from indep_agent.monitoring.drift.alerting import Alerting, Window
from indep_agent.monitoring.drift.comparison.findings import Comparison, Pattern, compare_pattern
from indep_agent.monitoring.drift.comparison.references import Pinned, references_for
from indep_agent.monitoring.drift.comparison.shift import Shift
from indep_agent.monitoring.drift.window.cells import heatmap, top_cells
from indep_agent.monitoring.drift.window.column_shape import shape_warnings
from indep_agent.monitoring.drift.window.profile import Profile, profile_of
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.sketches.base import Estimate, Estimator
from indep_agent.topology import Monitor
from indep_agent.units import DAY, format_instant

_STATE_PART = "alerts"
_REFERENCE_PART = "reference."
# Linear algebra libraries differ in the last bits, and records should not.
_SHIFT_DIGITS = 6
_INTERVAL_IN_STANDARD_ERRORS = 2 * 1.96
# Groups of about 30 records raise the shift this far above its floor.
_BURSTY_RATIO = 8


class Assessor:
    """One monitor's view of one segment. It keeps its own references, so panes may expire freely."""

    def __init__(self, name: str, monitor: Monitor, segment: str | None) -> None:
        self._name, self._monitor, self._segment = name, monitor, segment
        self._alerting = Alerting(name, monitor, segment)
        # A monitor of the whole stream never offers or asks for a reference.
        self._references = references_for(
            monitor.alerts.reference, monitor.window or 1, monitor.pane_length or 1
        )
        self._dumped: dict[int, bytes] = {}

    @property
    def retention(self) -> int:
        """Milliseconds of silence after which a segment's references are no longer worth keeping."""
        reference = self._monitor.alerts.reference
        if reference.pinned is not None:
            return 3660 * DAY
        return max(3 * (reference.period or reference.trailing or self._monitor.window or 0), DAY)

    def assess(
        self, sketch: Estimator, window: Window | None, *, final: bool
    ) -> tuple[EstimateRecord, list[AlertEvent]]:
        """Final windows must come once each, in order. Only they, and the whole stream, change any state."""
        estimate = sketch.estimate()
        table = sketch.table() if estimate.count > 0 else None
        moves_state = final or window is None
        judged = moves_state and estimate.count >= self._monitor.alerts.min_count
        events = self._alerting.follow_settings(window) if moves_state else []
        if final and window and self._alerting.state.first_pane is None:
            self._alerting.state.first_pane = window[1] - (self._monitor.pane_length or 0)
        if final and window:
            self._alerting.state.last_end = window[1]
        if table is None or not table.count:
            return self._record(estimate, window, final, warnings=estimate.warnings), events

        profile, counts = profile_of(table)
        cells = top_cells(profile, counts)
        current = _snapshot(estimate, profile, window)
        references = self._references.choose(*window) if window else []
        pattern = compare_pattern(current, references, self._monitor.alerts.burst) if current else None
        if judged and current:
            events += self._alerting.judge_drift(current, self._references, pattern)
        if judged:
            events += self._alerting.judge_threshold(estimate, cells, window)

        shown = pattern.reference if pattern else references[-1] if references else None
        warnings = (
            *estimate.warnings,
            *shape_warnings(self._monitor.columns, table, estimate.noise_floor),
            *self._pin_warnings(),
            *self._burst_warnings(pattern),
        )
        record = self._record(
            estimate,
            window,
            final,
            top_cells=cells,
            heatmap=heatmap(profile, shown.profile if shown else None),
            reference_start=format_instant(references[0].start) if references else None,
            reference_end=format_instant(references[-1].end) if references else None,
            warnings=warnings,
            **_shift_fields(pattern),
        )
        return record, events

    def accept(self) -> list[AlertEvent]:
        """Take a change that is firing as the new normal. Returns the events that end its alerts."""
        return self._alerting.accept(self._references)

    def retire(self, window: Window) -> list[AlertEvent]:
        """Resolve what is firing, because the segment is being dropped."""
        return self._alerting.retire(window)

    def to_parts(self) -> dict[str, bytes]:
        """The state, in named parts. A reference's part never changes once it has been given."""
        self._dumped = {
            end: self._dumped.get(end) or codec.dump_snapshot(window)
            for end, window in self._references.kept.items()
        }
        references = {f"{_REFERENCE_PART}{end}": part for end, part in self._dumped.items()}
        return {_STATE_PART: codec.dump_state(self._alerting.state), **references}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        if _STATE_PART in parts:
            self._alerting.state = codec.load_state(parts[_STATE_PART])
        if self._alerting.reference_was_edited:
            # The old references are lost from here on, even if the edit is undone before a window closes.
            self._alerting.state.reference = None
        else:
            windows = [codec.load_snapshot(parts[name]) for name in parts if name.startswith(_REFERENCE_PART)]
            self._references.kept = {window.end: window for window in sorted(windows, key=lambda w: w.end)}

    def _burst_warnings(self, pattern: Comparison[Pattern] | None) -> Iterator[str]:
        if pattern and "pattern" in self._alerting.firing and self._monitor.alerts.burst == 1:
            change, reference = pattern.change, pattern.reference
            # Bursty records fire from the start. A monitor that was calm for a while has seen a real change.
            calm_for = reference.start - (self._alerting.state.first_pane or 0)
            if calm_for > 2 * (reference.end - reference.start):
                return
            if isinstance(change, Shift) and 1.5 * change.floor < change.value < _BURSTY_RATIO * change.floor:
                times = change.value / change.floor
                yield (
                    f"The shift is {times:.1f} times its floor. Records that come in groups, such as one "
                    "visitor's events, give that with no change at all. If `pattern` fires in most windows, "
                    f"set alerts: {{burst: {math.ceil(1.5 * times**2)}}}."
                )

    def _pin_warnings(self) -> Iterator[str]:
        references = self._references
        if isinstance(references, Pinned) and self._monitor.alerts.reference.pinned != "first":
            for window in references.kept.values():
                if window.start != references.earliest:
                    yield (
                        "The pinned window had too few records, or had closed before it was pinned. "
                        f"The reference is the window from {format_instant(window.start)} instead."
                    )

    def _record(
        self, estimate: Estimate, window: Window | None, final: bool, **fields: Any
    ) -> EstimateRecord:
        return EstimateRecord(
            monitor=self._name,
            columns=self._monitor.column_names,
            segment=self._segment,
            window_start=format_instant(window[0]) if window else None,
            window_end=format_instant(window[1]) if window else None,
            final=final,
            count=estimate.count,
            estimator=estimate.estimator,
            metric=estimate.metric,
            distance=estimate.distance,
            lower=estimate.lower,
            upper=estimate.upper,
            exact=estimate.exact,
            state_bytes=estimate.state_bytes,
            noise_floor=estimate.noise_floor,
            excess=estimate.excess,
            p_value=estimate.p_value,
            mutual_information=estimate.mutual_information,
            cramers_v=estimate.cramers_v,
            alerts=self._alerting.firing,
            **fields,
        )


def _snapshot(estimate: Estimate, profile: Profile, window: Window | None) -> Snapshot | None:
    if window is None or estimate.excess is None or estimate.noise_floor is None:
        return None
    error = ((estimate.upper or 0) - (estimate.lower or 0)) / _INTERVAL_IN_STANDARD_ERRORS
    return Snapshot(*window, profile, float(estimate.excess), float(estimate.noise_floor), float(error))


def _shift_fields(pattern: Comparison[Pattern] | None) -> dict[str, float]:
    if pattern is None:
        return {}
    shift = pattern.change
    return {"shift": round(shift.value, _SHIFT_DIGITS), "shift_floor": round(shift.floor, _SHIFT_DIGITS)}
