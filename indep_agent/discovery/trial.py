"""Runs a proposed monitor over the sample, with the worker's own code, to see what it would have done."""

from dataclasses import dataclass
from itertools import dropwhile, groupby

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Ints
from indep_agent.data.rows import Rows
from indep_agent.discovery.column_kinds import read_as
from indep_agent.discovery.sample import labels_of
from indep_agent.discovery.survey import Survey
from indep_agent.incidents.suspects import Reading
from indep_agent.monitoring.record import EstimateRecord, Output
from indep_agent.monitoring.state import MonitorState
from indep_agent.records.times import NO_TIME
from indep_agent.topology import Monitor

MAX_FIRING = 0.02
# A real event passes its limit this many times over, and lasts no more than so many windows.
_GROSS, _LONGEST_EVENT = 2.5, 7
# The share of the windows that one lasting change may fire in, before it is accepted as normal.
_ONE_CHANGE = 0.1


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
    def is_noisy(self) -> bool:
        """Whether its alerts are a habit."""
        return sum(bool(record.alerts) for record in self._usual) > MAX_FIRING * len(self.judged)

    @property
    def changed_once(self) -> bool:
        """Whether its alerts are a single spell in a long calm."""
        return self.spells == 1 and self.firing <= _ONE_CHANGE * len(self.judged)

    @property
    def spells(self) -> int:
        """How many runs of windows with an alert it had."""
        return sum(fires for fires, _ in groupby(self.judged, lambda record: bool(record.alerts)))

    @property
    def unrest(self) -> float:
        """How near it came to firing in one window out of ten, from 0 to 1, plus 1 for firing in 2%."""
        nearness = [Reading.of(record).nearness for record in self._usual if record.learning is False]
        fired = sum(bool(record.alerts) for record in self._usual) / MAX_FIRING / max(len(self.judged), 1)
        return fired + (float(np.quantile(nearness, 0.9)) if nearness else 0)

    @property
    def is_blind(self) -> bool:
        """Whether it could typically see no change at all."""
        return self.detectable == 1

    @property
    def detectable(self) -> float | None:
        """The change that it could typically see once it had learned: 1 for none, None if it never did."""
        learned = [record.detectable or 1 for record in self.judged if record.learning is False]
        return float(np.median(learned)) if learned else None

    @property
    def _usual(self) -> list[EstimateRecord]:
        """Its windows but for its longest gross spell, which is taken for a real event if it is short."""
        runs = [list(run) for _, run in groupby(self.judged, lambda record: bool(record.alerts))]
        gross = (run for run in runs if run[0].alerts and any(Reading.of(r).nearness >= _GROSS for r in run))
        event = max(gross, key=len, default=[])
        return [record for run in runs for record in (run[_LONGEST_EVENT:] if run is event else run)]


class Trial:
    """The newest whole windows of a sample, up to `most_windows` of them."""

    def __init__(self, found: Survey, window: int, most_windows: int) -> None:
        assert found.clock is not None and found.times is not None
        self._found = found
        self._rows, times = found.sample.rows, found.times
        # Thinned windows hold fewer records than the monitor will see, so they understate what it can detect.
        self.is_thinned = found.scale > 1
        if self.is_thinned and _is_unbroken(last := found.clock.read(found.sample.last), times, found.scale):
            self._rows, times, self.is_thinned = found.sample.last, last, False
        panes, counts = np.unique(times[times != NO_TIME] // window, return_counts=True)
        # A sample starts and stops inside a window, and each partition's part at another time.
        is_full = counts >= np.median(counts) / 2 if len(counts) else counts > 0
        whole = panes[is_full.argmax() : len(panes) - is_full[::-1].argmax()] if len(panes) else panes
        self.panes = whole[-most_windows:]
        # The worker starts earlier than such a trial, and will have done its learning by then.
        self._starts_late = len(whole) > len(self.panes)
        self._kept = np.flatnonzero((times != NO_TIME) & np.isin(times // window, self.panes))
        self._times = times[self._kept]
        self._columns: dict[str, Column] = {}
        # How many records a typical window of the source holds.
        self.window_size = (
            int(np.median(counts) * (found.scale if self.is_thinned else 1)) if len(counts) else 0
        )

    def run(self, name: str, monitor: Monitor) -> Result:
        """Run one monitor to the last window, or until it is sure to be noisy."""
        state = MonitorState(name, monitor)
        state.fold(
            Rows(tuple(self._column(self._rows, each) for each in monitor.column_names), times=self._times)
        )
        result, firing = Result([], []), 0
        outputs = state.finish()
        if self._starts_late:
            outputs = dropwhile(lambda each: getattr(each, "learning", True), outputs)
        for output in outputs:
            result.outputs.append(output)
            if isinstance(output, EstimateRecord) and output.count >= monitor.alerts.min_count:
                result.judged.append(output)
                firing += bool(output.alerts)
                if firing > _LONGEST_EVENT + MAX_FIRING * len(self.panes) and (
                    firing > _ONE_CHANGE * len(self.panes) or result.spells > 1
                ):
                    break
        return result

    def _column(self, rows: pa.Table, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = read_as(labels_of(rows, name)[self._kept], name, self._found.bins)
        return self._columns[name]


def _is_unbroken(last: Ints, uniform: Ints, scale: float) -> bool:
    """Whether the source's last rows are nearly all that it has of their time, as in a sorted file."""
    known = last[last != NO_TIME]
    if not len(known):
        return False
    low, high = np.quantile(known, [0.1, 0.9])
    return bool(
        np.sum((known >= low) & (known <= high)) >= 0.9 * scale * np.sum((uniform >= low) & (uniform <= high))
    )
