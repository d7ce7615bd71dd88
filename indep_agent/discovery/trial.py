"""Runs proposed monitors over the sample, with the worker's own code, to see what they would have done."""

from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from indep_agent.data.columns import Column, Ints
from indep_agent.data.record_fields import RecordFields, select_fields
from indep_agent.data.rows import Rows
from indep_agent.data.typed_values import labels_as_field_values, to_field_values, typed_by_look
from indep_agent.data.values import to_column
from indep_agent.discovery.column_kinds import read_as
from indep_agent.discovery.sample import labels_of
from indep_agent.discovery.survey import Survey
from indep_agent.monitoring.record import EstimateRecord, Output
from indep_agent.monitoring.state import MonitorState
from indep_agent.records.documents.paths import is_within
from indep_agent.records.times import NO_TIME
from indep_agent.topology import Monitor, Plan


@dataclass(frozen=True)
class Result:
    """What one monitor published."""

    outputs: list[Output]
    # Its windows that had enough records to judge.
    judged: list[EstimateRecord]

    @property
    def firing(self) -> int:
        """In how many windows an alert fired."""
        return sum(bool(record.alerts) for record in self.judged)

    @property
    def detectable(self) -> float | None:
        """The change that it could typically see once it had learned: 1 for none, None if it never did."""
        learned = [record.detectable or 1 for record in self.judged if record.learning is False]
        return float(np.median(learned)) if learned else None


class Trial:
    """The newest whole windows of one topic's sample, up to `most_windows` of them."""

    def __init__(self, topic: str, found: Survey, window: int, most_windows: int) -> None:
        assert found.clock is not None and found.times is not None
        self._topic, self._found = topic, found
        self._rows, times = found.sample.rows, found.times
        # Thinned windows hold fewer records than the monitor will see, so they understate what it can detect.
        self.is_thinned = found.scale > 1
        if self.is_thinned and _is_unbroken(last := found.clock.read(found.sample.last), times, found.scale):
            self._rows, times, self.is_thinned = found.sample.last, last, False
        windows, counts = np.unique(times[times != NO_TIME] // window, return_counts=True)
        # A sample starts and stops inside a window, and each partition's part at another time.
        is_full = counts >= np.median(counts) / 2 if len(counts) else counts > 0
        whole = windows[is_full.argmax() : len(windows) - is_full[::-1].argmax()] if len(windows) else windows
        # The worker starts earlier than such a trial, and will have done its learning by then.
        self._starts_late = len(whole) > most_windows
        self._kept = np.flatnonzero((times != NO_TIME) & np.isin(times // window, whole[-most_windows:]))
        self._times = times[self._kept]
        # How many records a typical window of the source holds.
        self.window_size = (
            int(np.median(counts) * (found.scale if self.is_thinned else 1)) if len(counts) else 0
        )

    def run(self, plan: Plan, name: str) -> Result:
        """Run one of a plan's monitors."""
        monitor = plan.monitors[name]
        state = MonitorState(name, monitor, identity=plan.identity(name))
        state.fold(self._rows_for(plan, monitor))
        outputs = state.finish()
        if self._starts_late:
            outputs = dropwhile(lambda output: getattr(output, "learning", True), outputs)
        kept = list(outputs)
        estimates = (output for output in kept if isinstance(output, EstimateRecord))
        return Result(kept, [record for record in estimates if record.count >= monitor.alerts.min_count])

    def _rows_for(self, plan: Plan, monitor: Monitor) -> Rows:
        if not monitor.watches_fields:
            columns = (read_as(self._labels(name), name, self._found.bins) for name in monitor.column_names)
            return Rows(tuple(columns), times=self._times)
        unwatched = plan.unwatched_fields(monitor)
        names = [spec.field for spec in monitor.fields or ()] or self._found.sample.names
        watched = (name for name in names if not is_within(name, *unwatched))
        names, left_out = select_fields(watched, self._found.sample.marks)
        as_text = {spec.field for spec in monitor.fields or () if spec.read_as == "text"}
        values = {}
        for name in names:
            column = self._labels(name)
            # The sample holds labels, so each value gets the type that it looks like, as in a CSV file.
            typed = to_field_values(typed_by_look(column.dictionary.labels))[column.codes]
            values[name] = labels_as_field_values(column) if name in as_text else typed
        return Rows(
            (self._labels(monitor.unique),) if monitor.unique else (),
            segment=to_column([self._topic])[np.zeros(len(self._kept), np.int64)] if monitor.by else None,
            times=self._times,
            fields=RecordFields(len(self._kept), values, left_out),
        )

    def _labels(self, name: str) -> Column:
        return labels_of(self._rows, name)[self._kept]


def _is_unbroken(last: Ints, uniform: Ints, scale: float) -> bool:
    """Whether the source's last rows are nearly all that it has of their time, as in a sorted file."""
    known = last[last != NO_TIME]
    if not len(known):
        return False
    low, high = np.quantile(known, [0.1, 0.9])
    return bool(
        np.sum((known >= low) & (known <= high)) >= 0.9 * scale * np.sum((uniform >= low) & (uniform <= high))
    )
