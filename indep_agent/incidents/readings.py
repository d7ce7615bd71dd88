"""The recent estimates that incidents draw on, in bounded memory."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Iterable, Mapping

from indep_agent.incidents.suspects import Reading

Series = tuple[str, str | None]

_KEPT_READINGS = 50_000
_KEPT_WINDOWS = 1_000
_KEPT_SECONDS = 600


class RecentReadings:
    """Keeps the readings of closed windows, for three uses. `now` is seconds on any steady clock.

    `in_window` gives the evidence on a suspect, `latest` shows whether an alert still fires, and `firing`
    gives the windows whose records an alert has touched.
    """

    def __init__(self) -> None:
        # Each with when it came. By monitor and window, only the segment that moved most is kept.
        self._by_window: OrderedDict[tuple[str, int], tuple[Reading, float]] = OrderedDict()
        self._latest: dict[Series, tuple[Reading, float]] = {}
        self._firing: dict[Series, dict[int, Reading]] = defaultdict(dict)

    def add(self, reading: Reading, end: int, now: float) -> None:
        """Take the reading of the window that ends at `end`."""
        series, key = (reading.monitor, reading.segment), (reading.monitor, end)
        self._latest[series] = reading, now
        if reading.alerts:
            self._firing[series][end] = reading
        rivals = [reading, *self._by_window.pop(key, ())[:1]]
        self._by_window[key] = max(rivals, key=lambda each: (bool(each.alerts), each.nearness)), now

    def in_window(self, monitors: Iterable[str], end: int) -> list[Reading]:
        """One reading for each of these monitors that has closed the window."""
        return [self._by_window[name, end][0] for name in monitors if (name, end) in self._by_window]

    def latest(self, series: Series) -> tuple[Reading | None, float]:
        """The last reading of a monitor and segment, and when it came."""
        return self._latest.get(series, (None, -math.inf))

    def firing(self, series: Series) -> Mapping[int, Reading]:
        """By the end of their windows, the recent readings in which an alert fired."""
        return self._firing.get(series, {})

    def forget(
        self, now: float, patience: float, waiting: Collection[Series], open_ones: set[Series]
    ) -> None:
        """Drop what is old. The series with `waiting` alerts, and those of open incidents, keep more."""
        # These have been counted by now, unless they were read a moment before their alert.
        for series in self._firing.keys() - waiting:
            if now > self.latest(series)[1] + patience:
                del self._firing[series]
            elif len(readings := self._firing[series]) > _KEPT_WINDOWS:
                self._firing[series] = dict(list(readings.items())[-_KEPT_WINDOWS:])
        while self._by_window and (
            len(self._by_window) > _KEPT_READINGS
            or (not waiting and now > next(iter(self._by_window.values()))[1] + _KEPT_SECONDS)
        ):
            self._by_window.popitem(last=False)
        if len(self._latest) > _KEPT_READINGS:
            self._latest = {series: self._latest[series] for series in open_ones & self._latest.keys()}
