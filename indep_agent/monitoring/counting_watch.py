"""The `stale` alert of a monitor whose topics have records, of which it counts next to none."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Ints
from indep_agent.monitoring import codec
from indep_agent.monitoring.drift.alerting import Alerting, Bounds
from indep_agent.monitoring.drift.judge import Judge
from indep_agent.monitoring.drift.stored import StoredAlert
from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.losses import Losses
from indep_agent.monitoring.record import AlertEvent
from indep_agent.monitoring.signals.counted import CountedSignal, OfferedWindow
from indep_agent.topology import Monitor
from indep_agent.topology.monitor import MAX_PANES


class _Stored(msgspec.Struct):
    alerts: dict[str, StoredAlert]
    baseline: dict[str, bytes]
    last_window: Bounds | None
    filtered: dict[int, int]


class CountingWatch:
    """Gives a judge how many of each closed window's rows were counted, rejected and filtered out.

    A row that is left out has no segment, so there is one of these for the whole monitor.
    """

    def __init__(self, name: str, monitor: Monitor) -> None:
        signal = CountedSignal(monitor, TUNING)
        self._monitor, self._no_records = monitor, sketches.create("exact", 2)
        self._alerting = Alerting(name, monitor, None, lambda alert: signal.describe(alert.subject))
        self._judge = Judge(signal, monitor, self._alerting, TUNING)
        self._last_window: Bounds | None = None
        self._grid = monitor.grid if monitor.watches_counting else None
        # By pane. The rows that were counted or rejected are in the monitor's `Losses`.
        self._filtered: Counter[int] = Counter()

    @property
    def is_firing(self) -> bool:
        """Whether the monitor has stopped counting."""
        return bool(self._alerting.firing)

    def note_filtered(self, times: Ints) -> None:
        """Take the event times of rows that `where`, `missing: drop` or `each` left out."""
        if self._grid is not None:
            panes, counts = np.unique(self._grid.panes_of(times), return_counts=True)
            for pane, count in zip(panes.tolist(), counts.tolist(), strict=True):
                # Rows with wild times must not make this grow for ever.
                if pane in self._filtered or len(self._filtered) < MAX_PANES:
                    self._filtered[pane] += count

    def close(self, losses: Losses, after: int | None, through: int | None) -> Iterator[AlertEvent]:
        """The events of the windows that end in (after, through], by pane. None is no limit."""
        if (grid := self._grid) is None:
            return
        span, held = self._monitor.span, sorted(losses.panes.keys() | self._filtered.keys())
        first = 0 if after is None else bisect_left(held, after)
        for pane in held[first : None if through is None else bisect_left(held, through)]:
            if losses.causes_of_holes(panes := range(pane + 1 - span, pane + 1)):
                continue
            counted, _, rejected = losses.rows_in(panes)
            rows = counted, rejected, sum(map(self._filtered.__getitem__, panes))
            self._last_window = grid.start_of(panes.start), grid.start_of(panes.stop)
            window = OfferedWindow(*self._last_window, self._no_records, rows=rows)
            if examination := self._judge.examine(window):
                yield from self._judge.decide(examination)
        for pane in held if through is None else held[: bisect_left(held, through + 1 - span)]:
            del self._filtered[pane]

    def accept(self, is_meant: Callable[[str], bool]) -> list[AlertEvent]:
        """Take it as normal that the monitor counts nothing, if the alert's id is meant."""
        if any(alert.firing and is_meant(alert.id) for alert in self._judge.alerts):
            return self._judge.accept({""}, self._last_window, "accepted")
        return []

    def to_bytes(self) -> bytes | None:
        """Its stored part; None if it knows nothing."""
        if self._grid is None or not (self._last_window or self._filtered):
            return None
        alerts, filtered = self._alerting.to_stored(), dict(sorted(self._filtered.items()))
        return codec.pack(_Stored(alerts, self._judge.to_parts(), self._last_window, filtered))

    def restore(self, data: bytes) -> list[AlertEvent]:
        """Take up what `to_bytes` gave. Returns the end of its alert, if that has been switched off."""
        read = codec.unpack(data, _Stored, "share of counted records")
        self._alerting.restore(read.alerts)
        self._judge.restore(read.baseline)
        self._last_window, self._filtered = read.last_window, Counter(read.filtered)
        ended = () if self._grid else self._judge.alerts
        return self._alerting.end(ended, self._last_window, "settings changed")
