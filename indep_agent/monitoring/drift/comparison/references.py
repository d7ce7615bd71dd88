"""The windows that are kept to compare later ones with. Only those that raised no alarm are offered here."""

import math
from abc import ABC, abstractmethod
from zoneinfo import ZoneInfo

from indep_agent.data.time_grid import daylight_saving_at
from indep_agent.monitoring.drift.window.snapshot import Snapshot
from indep_agent.topology import Monitor
from indep_agent.units import DAY

MAX_TRAILING_WINDOWS = 9
# Of the sliding windows that end within one window's length, at most this many are kept.
MAX_OVERLAPPING_WINDOWS = 24

_CELLS_IN_ALL = 2**19
_MAX_CELLS, _MIN_CELLS = 16_384, 256


class References(ABC):
    """Chooses which calm windows to keep, and which of them a window is compared with."""

    def __init__(self, capacity: int) -> None:
        # By the end of the window, oldest first.
        self.kept: dict[int, Snapshot] = {}
        self._max_cells = min(max(_CELLS_IN_ALL // capacity, _MIN_CELLS), _MAX_CELLS)

    @abstractmethod
    def choose(self, start: int, end: int) -> list[Snapshot]:
        """What that window is compared with. None of them overlaps it."""

    @abstractmethod
    def offer(self, window: Snapshot) -> None:
        """Keep the window if it will be needed, and let go of those that no longer are."""

    def fallback(self, start: int) -> Snapshot | None:
        """An older window that also counts as normal, since the reference itself may be a little off."""
        return None

    def is_outdated(self, window: Snapshot, patience: float) -> bool:
        """Whether the window should be kept although it raised an alarm."""
        return False

    def forget_after(self, start: int) -> None:
        """Drop the sliding windows that overlap one that raised an alarm: they hold the incident's start."""
        self.kept = {end: window for end, window in self.kept.items() if end <= start}

    def forget_onset(self, start: int) -> None:
        """Drop the window that ends where an incident begins: it passed as calm, yet may hold its start."""
        if len(self.kept) > 1:
            self.kept.pop(start, None)

    def _keep(self, window: Snapshot) -> None:
        self.kept[window.end] = window.trimmed(self._max_cells)

    def _ended_by(self, start: int) -> list[Snapshot]:
        return [window for end, window in self.kept.items() if end <= start]


class Recent(References):
    """The newest `count` windows, one for each `stride` of time."""

    def __init__(self, count: int, stride: int, window: int) -> None:
        super().__init__(count + 1 + math.ceil(window / stride))
        self._count, self._stride = count, stride

    def choose(self, start: int, end: int) -> list[Snapshot]:
        return self._ended_by(start)[-self._count :]

    def fallback(self, start: int) -> Snapshot | None:
        older = self._ended_by(start)[: -self._count]
        return older[-1] if older else None

    def offer(self, window: Snapshot) -> None:
        if not self.kept or window.end // self._stride > max(self.kept) // self._stride:
            self._keep(window)
        for old in self._ended_by(window.start)[: -self._count - 1]:
            del self.kept[old.end]


class Periodic(References):
    """For each place in the period, by the local clock, the newest window there."""

    def __init__(self, period: int, step: int, window: int, zone: str) -> None:
        super().__init__((period + window) // step)
        self._period, self._step = period, step
        # Only a period of whole days follows the clock.
        self._zone = ZoneInfo(zone if period % DAY == 0 else "UTC")
        self._places: dict[int, int] = {}

    def choose(self, start: int, end: int) -> list[Snapshot]:
        place = self._place(start)
        return [window for window in self._ended_by(start) if self._place(window.start) == place][-1:]

    def offer(self, window: Snapshot) -> None:
        """The window that it replaces stays until the next is calm too."""
        self._keep(window)
        newest = {self._place(old.start): old.end for old in self._ended_by(window.start)}
        self.kept = {
            end: old
            for end, old in self.kept.items()
            if end > window.start or newest[self._place(old.start)] == end
        }
        self._places = {old.start: self._place(old.start) for old in self.kept.values()}

    def _place(self, start: int) -> int:
        if start in self._places:
            return self._places[start]
        return (
            (start + daylight_saving_at(self._zone, start) + self._step // 2)
            // self._step
            % (self._period // self._step)
        )

    def is_outdated(self, window: Snapshot, patience: float) -> bool:
        # A change to Mondays alone resolves every Tuesday, so it never lasts long enough to be accepted.
        return any(
            window.end - old.end - self._period >= max(patience, 2 * self._period)
            for old in self.choose(window.start, window.end)
        )


class Pinned(References):
    """The first window offered that starts at `earliest` or later."""

    def __init__(self, earliest: float) -> None:
        super().__init__(1)
        self.earliest = earliest

    def choose(self, start: int, end: int) -> list[Snapshot]:
        return self._ended_by(start)

    def offer(self, window: Snapshot) -> None:
        if not self.kept and window.start >= self.earliest:
            self._keep(window)


def references_for(monitor: Monitor) -> References:
    """What the monitor's `reference` names. A monitor of the whole stream never offers or asks for one."""
    setting, window, step = monitor.alerts.reference, monitor.window or 1, monitor.pane_length or 1
    if setting.pinned is not None:
        return Pinned(-math.inf if setting.pinned == "first" else setting.pinned // step * step)
    if setting.period is not None:
        return Periodic(setting.period, step, window, monitor.clock_zone)
    if setting.trailing is not None:
        count = min(setting.trailing // window, MAX_TRAILING_WINDOWS)
        return Recent(count, setting.trailing // count, window)
    return Recent(1, max(step, window // MAX_OVERLAPPING_WINDOWS), window)
