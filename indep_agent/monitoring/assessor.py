"""Turns each window's sketch into its estimate record and alert events."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from indep_agent.monitoring.coverage import too_few_records, too_noisy
from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.alerting import Alerting, Bounds
from indep_agent.monitoring.drift.assessment import Alert
from indep_agent.monitoring.drift.judge import Judge
from indep_agent.monitoring.drift.signal import Comparison, Signal, Window
from indep_agent.monitoring.drift.tuning import TUNING, Tuning
from indep_agent.monitoring.record import MAX_DETECTABLE, AlertEvent, EstimateRecord
from indep_agent.monitoring.signals import signals_of
from indep_agent.monitoring.signals.volume import VolumeDeparture
from indep_agent.monitoring.threshold import judge_threshold
from indep_agent.sketches.base import Estimator
from indep_agent.sketches.fields.sketch import FieldsSketch
from indep_agent.topology import Monitor
from indep_agent.units import DAY, SECOND, format_instant

# Linear algebra libraries differ in the last bits, and records should not.
_DIGITS = 6
_ROUNDED = ("shift", "shift_floor", "shift_limit", "detectable", "agreement")
# The stream's first window is partial if it lacks this share of its time, and of a later window's records.
_PARTIAL = 0.1
# A quiet night is no cause for a warning; so many small windows in a row are.
_TOO_SMALL_AT_FIRST, _TOO_SMALL_LATER = 3, 30
_PREVIOUS, _AUTO = (None, None, None), (None, None, "auto")


def longest_retention(monitor: Monitor, age: int) -> int:
    """Milliseconds for which the references of a silent segment of that age are kept."""
    reference = monitor.alerts.reference
    if reference.pinned is not None:
        return 3660 * DAY
    least = max(3 * (reference.period or reference.trailing or monitor.window or 0), DAY)
    # What took long to learn is kept through a long weekend, or a week's holiday.
    return max(least, min(age, 10 * DAY)) if reference.auto else least


class Assessor:
    """The records and alerts of one segment of one monitor.

    It gives each window to a `Judge` for each of the monitor's signals, and puts their figures into one
    record. The judges keep their own references, so panes may expire freely.

        assessor = Assessor("country_currency", monitor, segment=None)
        record, events = assessor.assess(sketch, (start, end), final=True)

    `signals` and `tuning` replace those that the monitor would have.
    """

    def __init__(
        self,
        name: str,
        monitor: Monitor,
        segment: str | None,
        signals: Sequence[Signal[Any]] | None = None,
        tuning: Tuning = TUNING,
    ) -> None:
        self._name, self._monitor, self._segment, self._tuning = name, monitor, segment, tuning
        self._signals = signals or signals_of(monitor, segment, tuning)
        self._can_fire = any(rule.min_effect for signal in self._signals for rule in signal.rules.values())
        # The time of the earliest record in each pane that is still open. It may be the first after a
        # silence.
        self._earliest: dict[int, int] = {}
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._alerting = Alerting(self._name, self._monitor, self._segment, self._describe)
        self._judges = [
            Judge(signal, self._monitor, self._alerting, self._tuning) for signal in self._signals
        ]
        # The `reference` under which the kept references were chosen.
        self._stored_setting: tuple[int | None, int | None, int | str | None] | None = self._reference_setting
        # The start of the first pane that closed, and the time of its earliest record.
        self.began: int | None = None
        self._first_time: int | None = None
        # The start, end and count of the first window that could be a reference, until it has been vetted.
        self._first_window: tuple[int, int, int] | None = None
        self._first_is_vetted = False
        self._last_end: int | None = None
        # How many closed windows in a row have had fewer records than `min_count`.
        self._too_small = 0
        # The start of the open window, how many of its steps have passed, and the first of those whose
        # records have yet to be judged.
        self._steps_judged: tuple[int, int, int] | None = None

    @property
    def retention(self) -> int:
        """Milliseconds of silence after which a segment's references are no longer worth keeping."""
        # A holiday fires `volume`, and must not cost a segment what it has learned.
        is_firing = bool(set(self._alerting.firing) - {"volume", "stale"})
        if is_firing or self.began is None or self._last_end is None:
            return longest_retention(self._monitor, 0)
        return longest_retention(self._monitor, self._last_end - self.began)

    @property
    def judges_empty_windows(self) -> bool:
        """Whether it wants the windows without records too."""
        return self.began is not None and not all(signal.needs_records for signal in self._signals)

    def note_time(self, pane: int, earliest: int) -> None:
        """Take in the time of a pane's earliest new row, to tell later if a first window was partial."""
        # A worker knows times only to the second.
        earliest = earliest // SECOND * SECOND
        self._earliest[pane] = min(self._earliest.get(pane, earliest), earliest)

    def assess(
        self, sketch: Estimator, bounds: Bounds | None, *, final: bool, is_whole: bool = True
    ) -> tuple[EstimateRecord, list[AlertEvent]]:
        """The window's record and events. `is_whole` is False if it is known to lack some of its records.

        Final windows must come once each, in order. Only they, and the whole stream, change any state.
        """
        is_closing, has_enough = final or bounds is None, sketch.count >= self._monitor.alerts.min_count
        events = self._follow_settings(bounds) if is_closing else []
        if final and bounds:
            self._note_closing(bounds, sketch.count, has_enough)
        start, end = bounds or (0, 0)
        window = Window(start, end, sketch, is_whole and not self._began_late_in(start, end))
        learning = self._judges[0].learning if bounds and sketch.count > 0 else None
        comparisons = []
        for judge in self._judges:
            examination = judge.examine(window) if bounds or judge.has_file else None
            comparisons.append(examination and examination.comparison)
            if examination and is_closing and (has_enough or not judge.signal.needs_records):
                events += judge.decide(examination)
        record = self._record(window, bounds, final, comparisons, learning)
        if is_closing and has_enough:
            events += judge_threshold(record, bounds, self._monitor, self._alerting)
        return self.with_alerts(record), events

    def with_alerts(self, record: EstimateRecord) -> EstimateRecord:
        """A record with the alerts that are firing now."""
        fields = tuple(alert.subject for alert in self._alerting.alerts(["field"]) if alert.firing)
        return replace(
            record,
            alerts=self._alerting.firing,
            firing_fields=fields if self._monitor.watches_fields else None,
        )

    def steps_due(self, bounds: Bounds, until: int) -> range:
        """The steps of an open window that end by that time, and have yet to be judged."""
        if not (length := self._monitor.step_length) or self.began is None or not self._can_fire:
            return range(0)
        steps, (start, end) = self._monitor.steps, bounds
        done = self._steps_judged[1] if self._steps_judged and self._steps_judged[0] == start else 0
        return range(done, steps if until >= end else min((until - start) // length, steps - 1))

    def assess_steps(self, sketch: Estimator, bounds: Bounds, until: int) -> list[AlertEvent]:
        """Judge those steps, for gross changes. The sketch then holds the judged steps as one.

        A signal that needs records waits until some steps in a row have enough. The result depends only on
        the records' times, and so not on when this is called.
        """
        if not (due := self.steps_due(bounds, until)):
            return []
        assert isinstance(sketch, FieldsSketch) and self._monitor.step_length
        first = self._steps_judged[2] if self._steps_judged and self._steps_judged[0] == bounds[0] else 0
        times = [*range(bounds[0], bounds[1], self._monitor.step_length)][: self._monitor.steps]
        times += [bounds[1]] * (self._monitor.steps + 1 - len(times))
        events, tuning = self._follow_settings(bounds), self._tuning
        fewest = max(tuning.early_records, self._monitor.alerts.min_count)
        for step in due:
            alone = Window(times[step], times[step + 1], sketch.between(step, step + 1))
            stretch = Window(times[first], times[step + 1], records := sketch.between(first, step + 1))
            has_enough = stretch.sketch.count >= max(
                fewest, tuning.early_records_per_field * len(records.names)
            )
            for judge in self._judges if alone.start < alone.end else ():
                if not judge.signal.needs_records:
                    events += judge.decide_early(alone, bounds)
                # A stretch that is the whole window is about to be judged as such.
                elif has_enough and (stretch.start, stretch.end) != bounds:
                    events += judge.decide_early(stretch, bounds)
            first = step + 1 if has_enough else first
        self._steps_judged = bounds[0], due.stop, first
        if due.stop < self._monitor.steps:
            sketch.join_steps(first)
        return events

    def records_due(self, empty: Window, *, is_step: bool) -> float:
        """The records that a window or a step should have had, if having none is surely a fault. Else 0."""
        for judge in self._judges:
            if "volume" in judge.signal.rules:
                departure = judge.would_breach(empty, is_early=is_step)
                if isinstance(departure, VolumeDeparture) and departure.is_trusted:
                    return departure.expected
        return 0

    def accept(self, is_meant: Callable[[str], bool] = lambda _: True) -> list[AlertEvent]:
        """Take the firing changes whose alert ids are meant as the new normal. Returns the alerts' ends."""
        end, length = self._last_end, self._monitor.window
        # An alert that began in the open window must not end in an earlier one.
        end = end and max([end, *(alert.began for alert in self._alerting.alerts())])
        bounds = None if end is None or length is None else (end - length, end)
        return [
            event
            for judge in self._judges
            if (subjects := {alert.subject for alert in judge.alerts if alert.firing and is_meant(alert.id)})
            for event in judge.accept(subjects, bounds, "accepted")
        ]

    def retire(self, bounds: Bounds) -> list[AlertEvent]:
        """Resolve what is firing and forget what was learned, because the segment has long been silent."""
        events = self._alerting.end(self._alerting.alerts(), bounds, "records stopped")
        self._start_afresh()
        return events

    def to_parts(self) -> dict[str, bytes]:
        """The state, in named parts."""
        own = stored.StoredAlerts(
            reference=self._stored_setting,
            alerts=self._alerting.to_stored(),
            fired=self._alerting.fired,
            first_pane=self.began,
            first_time=self._first_time,
            earliest=sorted(self._earliest.values()),
            normal_from=self._alerting.normal_from,
            last_end=self._last_end,
            first_is_vetted=self._first_is_vetted,
            too_small=self._too_small,
            first_window=self._first_window,
            early=self._steps_judged,
        )
        parts = {name: part for judge in self._judges for name, part in judge.to_parts().items()}
        return {stored.ALERTS: stored.dump(own), **parts}

    def restore(self, parts: Mapping[str, bytes]) -> None:
        """Take up what `to_parts` gave, in this release or an earlier one."""
        if stored.ALERTS in parts:
            read = stored.load(parts[stored.ALERTS], stored.StoredAlerts)
            self._alerting.restore(read.alerts)
            self._alerting.fired = read.fired
            self._alerting.normal_from = read.first_pane if read.normal_from is None else read.normal_from
            self.began, self._first_time, self._last_end = read.first_pane, read.first_time, read.last_end
            self._first_window, self._first_is_vetted = read.first_window, read.first_is_vetted
            self._stored_setting, self._too_small, self._steps_judged = (
                read.reference,
                read.too_small,
                read.early,
            )
            if grid := self._monitor.grid:
                self._earliest = {grid.pane_of(time): time for time in read.earliest}
        if self._reference_was_edited:
            # The old references are lost from here on, even if the edit is undone before a window closes.
            self._stored_setting = None
        for judge in self._judges:
            if not (self._reference_was_edited and judge.signal.follows_reference):
                judge.restore(parts)

    @property
    def _reference_setting(self) -> tuple[int | None, int | None, int | str | None]:
        """The monitor's `reference`, as it is stored. A changed file counts as an edit."""
        setting = self._monitor.alerts.reference
        if setting.file is not None:
            return None, None, f"file {setting.summary.digest if setting.summary else ''}"
        return _AUTO if setting.auto else (setting.trailing, setting.period, setting.pinned)

    @property
    def _reference_was_edited(self) -> bool:
        """Whether the stored references are of no use. `auto` takes over those of `previous`."""
        before, now = self._stored_setting, self._reference_setting
        return before != now and (before, now) != (_PREVIOUS, _AUTO)

    def _describe(self, alert: Alert) -> str:
        signal = next((each for each in self._signals if alert.kind in each.rules), self._signals[0])
        return signal.describe(alert.subject)

    def _follow_settings(self, bounds: Bounds | None) -> list[AlertEvent]:
        """End the alerts of an earlier run that today's settings no longer describe."""
        kept = {"threshold"} if self._monitor.alerts.threshold else set()
        for signal in self._signals:
            if not (self._reference_was_edited and signal.follows_reference):
                kept |= {kind for kind, rule in signal.rules.items() if rule.min_effect}
        self._stored_setting = self._reference_setting
        ended = [alert for alert in self._alerting.alerts() if alert.kind not in kept]
        return self._alerting.end(ended, bounds, "settings changed")

    def _note_closing(self, bounds: Bounds, count: int, has_enough: bool) -> None:
        (start, end), grid = bounds, self._monitor.grid
        assert grid is not None
        pane = grid.pane_of(end - 1)
        earliest = self._earliest.pop(pane, None)
        if self.began is None:
            self.began = self._alerting.normal_from = grid.start_of(pane)
            self._first_time = earliest
        self._last_end, self._too_small = end, 0 if has_enough else self._too_small + 1
        if self._first_is_vetted or not has_enough or start < self.began:
            return
        if self._first_window is None:
            self._first_window = start, end, count
        elif start >= self._first_window[1]:
            self._vet_the_first_window(*self._first_window, later_count=count)

    def _vet_the_first_window(self, start: int, end: int, count: int, *, later_count: int) -> None:
        """A stream that begins late in its first window shows only part of the day there."""
        self._first_window, self._first_is_vetted = None, True
        was_asked_for = isinstance(self._monitor.alerts.reference.pinned, int)
        if self._began_late_in(start, end) and count < (1 - _PARTIAL) * later_count and not was_asked_for:
            for judge in self._judges:
                judge.reference.forget_until(end)

    def _began_late_in(self, start: int, end: int) -> bool:
        return self._first_time is not None and self._first_time - start > _PARTIAL * (end - start)

    def _record(
        self,
        window: Window,
        bounds: Bounds | None,
        final: bool,
        comparisons: Sequence[Comparison[Any] | None],
        learning: bool | None,
    ) -> EstimateRecord:
        """The sketch's own figures, and those that each signal adds or corrects."""
        estimate, first = window.view[0], comparisons[0]
        figures: dict[str, Any] = {"columns": self._monitor.column_names, **vars(estimate)}
        warnings = list(estimate.warnings)
        for judge, comparison in zip(self._judges, comparisons, strict=True):
            figures |= (own := judge.signal.figures(window, comparison))
            warnings += [*own.get("warnings", ()), *judge.reference.warnings()]
        if not self._can_fire or (final and self._too_small):
            figures["shift_limit"] = figures["detectable"] = None
        if (figures.get("detectable") or 0) > MAX_DETECTABLE:
            figures["detectable"] = None
        if final and bounds and estimate.count > 0 and self._can_fire:
            warnings += self._blind_spots(window, first, learning, figures.get("detectable"))
        figures |= {name: round(float(figures[name]), _DIGITS) for name in _ROUNDED if figures.get(name)}
        figures["warnings"] = tuple(warnings)
        # A reference file may have no time.
        span = first.span if first and first.span[0] < first.span[1] else None
        return EstimateRecord(
            monitor=self._name,
            segment=self._segment,
            window_start=format_instant(bounds[0]) if bounds else None,
            window_end=format_instant(bounds[1]) if bounds else None,
            final=final,
            reference_start=format_instant(span[0]) if span else None,
            reference_end=format_instant(span[1]) if span else None,
            learning=learning,
            **figures,
        )

    def _blind_spots(
        self,
        window: Window,
        comparison: Comparison[Any] | None,
        learning: bool | None,
        detectable: float | None,
    ) -> Iterator[str]:
        """Why the monitor can see no change, or not all, with the cure."""
        if self._too_small >= (_TOO_SMALL_LATER if self._first_is_vetted else _TOO_SMALL_AT_FIRST):
            yield too_few_records(self._monitor)
        elif comparison and not self._too_small:
            spots = self._signals[0].blind_spots(window, comparison)
            if detectable is None and any(spot.loses_a_column for spot in spots):
                yield from (spot.warning for spot in spots if spot.loses_a_column)
            elif not (learning or self._alerting.firing):
                if detectable is None:
                    yield too_noisy(window.view[0])
                elif learning is False:
                    yield from (spot.warning for spot in spots)
