"""Where panes begin and end: at the multiples of their length, on the clock of UTC or of a zone."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.units import DAY, HOUR, SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# A day inside what `datetime` holds, so that any zone's reading fits.
_EARLIEST, _LATEST = -62_135_510_400_000, 253_402_214_400_000
# A winter's and a summer's day. Stored panes depend on a zone's offsets then, so these can never change.
_SEASONS = (1_736_899_200_000, 1_752_537_600_000)


class TimeGrid:
    """Panes of one length, numbered from the Unix epoch on a clock that is `offset` ahead of UTC.

    All times are epoch milliseconds.
    """

    def __init__(self, length: int, offset: int = 0) -> None:
        self.length = length
        self._offset = offset

    def pane_of(self, time: int) -> int:
        """The pane that holds an instant."""
        return (time + self._offset) // self.length

    def panes_of(self, times: Ints) -> Ints:
        """The pane that holds each instant."""
        return (times + self._offset if self._offset else times) // self.length

    def start_of(self, pane: int) -> int:
        """The first instant of a pane, which is also the end of the pane before."""
        return pane * self.length - self._offset

    def is_skipped(self, pane: int) -> bool:
        """Whether the clock jumps over the whole pane, so that it holds no instant."""
        return self.start_of(pane) == self.start_of(pane + 1)


class LocalGrid(TimeGrid):
    """Panes that begin when a zone's clock first reaches a multiple of their length.

    The pane in which the clocks change is longer or shorter than the others.
    """

    def __init__(self, length: int, zone: ZoneInfo) -> None:
        super().__init__(length)
        self._zone = zone

    def pane_of(self, time: int) -> int:
        # While the clock repeats an hour, time stays in the pane that it had reached.
        pane = (time + offset_at(self._zone, time)) // self.length
        while self.start_of(pane + 1) <= time:
            pane += 1
        return pane

    def panes_of(self, times: Ints) -> Ints:
        # The times of a batch fall in few panes, so each pane is looked up once, from its earliest time.
        ordered, panes, starts, at = np.sort(times), [], [], 0
        while at < len(ordered):
            starts.append(int(ordered[at]))
            panes.append(self.pane_of(starts[-1]))
            at = int(ordered.searchsorted(self.start_of(panes[-1] + 1)))
        return np.array(panes, np.int64)[np.searchsorted(starts, times, side="right") - 1]

    def start_of(self, pane: int) -> int:
        return _first_reached(self._zone, pane * self.length)


@lru_cache(maxsize=1024)
def time_grid(length: int, window: int, zone: str | None) -> TimeGrid:
    """The grid of a monitor whose windows of `window` slide by `length`.

    Hourly windows keep their length, so a long day has 25 of them. A daily window follows the calendar.
    """
    if zone is None:
        return TimeGrid(length)
    offsets = {offset_at(ZoneInfo(zone), season) % length for season in _SEASONS}
    if window < DAY and HOUR % length == 0 and len(offsets) == 1:
        return TimeGrid(length, offsets.pop())
    return LocalGrid(length, ZoneInfo(zone))


def offset_at(zone: ZoneInfo, time: int) -> int:
    """How many milliseconds a zone's clock is ahead of UTC at an instant."""
    return (_on_the_clock(zone, time).utcoffset() or timedelta()) // _MILLISECOND


def daylight_saving_at(zone: ZoneInfo, time: int) -> int:
    """The part of that offset by which the clock has been put forward for the summer."""
    return (_on_the_clock(zone, time).dst() or timedelta()) // _MILLISECOND


def _on_the_clock(zone: ZoneInfo, time: int) -> datetime:
    return (_EPOCH + min(max(time, _EARLIEST), _LATEST) * _MILLISECOND).astimezone(zone)


@lru_cache(maxsize=4096)
def _first_reached(zone: ZoneInfo, reading: int) -> int:
    """The first instant at which the zone's clock shows `reading`, or has jumped past it."""
    local = (_EPOCH + reading * _MILLISECOND).replace(tzinfo=zone)
    late, early = ((local.replace(fold=fold) - _EPOCH) // _MILLISECOND for fold in (0, 1))
    # Only for a reading that the clock skips is `early` before `late`, and the jump lies between them.
    while late - early > SECOND:
        middle = (early + late) // (2 * SECOND) * SECOND
        early, late = (early, middle) if middle + offset_at(zone, middle) >= reading else (middle, late)
    return late
