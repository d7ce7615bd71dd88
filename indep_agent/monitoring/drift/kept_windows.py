"""The references `previous`, `trailing`, `period` and `pinned`: single calm windows, kept as they were."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from zoneinfo import ZoneInfo

from indep_agent.data.time_grid import daylight_saving_at
from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.assessment import Alert, Assessment
from indep_agent.monitoring.drift.model import Model
from indep_agent.monitoring.drift.reference import Assess, Reference
from indep_agent.monitoring.drift.signal import Ending, Signal, Summary
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.topology import Monitor
from indep_agent.units import DAY, format_instant

MAX_TRAILING_WINDOWS = 9
# Of the sliding windows that end within one window's length, at most this many are kept.
MAX_OVERLAPPING_WINDOWS = 24
_CELLS_IN_ALL = 2**19
_MAX_CELLS, _MIN_CELLS = 12_288, 256


class KeptWindows(Reference):
    """Keeps some calm windows, and learns no limits. A subclass says which to keep, and which to use."""

    def __init__(self, signal: Signal[Any], monitor: Monitor, assess: Assess, tuning: Tuning) -> None:
        self._signal, self._monitor, self._assess = signal, monitor, assess
        self._window, self._step = monitor.window or 1, monitor.pane_length or 1
        self.model = Model(tuning)
        # By the end of the window, oldest first.
        self._kept: dict[int, Summary] = {}
        self._dumped: dict[int, bytes] = {}
        # The last window of the alert that is firing, other than its first.
        self._firing: Summary | None = None

    @property
    def latest(self) -> Summary | None:
        return next(reversed(self._kept.values()), None)

    def choose(self, window: Summary, firing: Collection[Alert]) -> Assessment | None:
        """Of several windows, the median comparison counts, so a window must differ from most of them.

        Adding them up would not do: windows with different marginals make an association in their sum.
        """
        if not (references := self._references_of(window.start)):
            return None
        assessments = [self._assess(window, reference, self.model) for reference in references]
        chosen = sorted(assessments, key=lambda each: each.departure.misfit)[(len(references) - 1) // 2]
        chosen.span = references[0].start, references[-1].end
        if (before := self._window_before(window.start)) is None:
            return chosen
        # The window before the reference has a say too, since a change can begin late in the reference.
        older = self._assess(window, before, self.model)
        if firing:
            return older if sum(map(older.ends, firing)) > sum(map(chosen.ends, firing)) else chosen
        if chosen.is_breach and all(older.disproves(each) for each in chosen.verdicts if each.is_breach):
            return older
        return older if len(references) == 1 and self._holds_the_onset(chosen, older) else chosen

    def since_the_change(self, window: Summary) -> Assessment | None:
        return self._assess(window, self._firing, self.model) if self._firing else None

    def learn(self, window: Summary, assessment: Assessment | None, alert_began: int | None) -> Ending | None:
        if alert_began is None:
            self._firing = None
            self._offer(window)
            return None
        if window.start >= (self._firing.end if self._firing else alert_began):
            self._firing = window.trimmed(_MAX_CELLS)
        # Sliding windows that overlap this one hold the start of the change.
        self._kept = {end: kept for end, kept in self._kept.items() if end <= window.start}
        # So may the window just before, unless the change was found by comparing with it.
        is_onset = alert_began == window.end and assessment is not None and len(self._kept) > 1
        if is_onset and assessment and assessment.departure.reference.end != window.start:
            self._kept.pop(window.start, None)
        return None

    def accept(self, window: Summary | None, still_firing: Collection[str]) -> None:
        if window and still_firing and (latest := self.latest):
            window = window.except_for(still_firing, latest)
        self._kept, self._firing = {}, None
        if window:
            self._offer(window)

    def forget_until(self, end: int) -> None:
        self._kept = {own_end: kept for own_end, kept in self._kept.items() if own_end > end}

    def to_parts(self) -> dict[str, bytes]:
        self._dumped = {
            end: self._dumped.get(end) or stored.dump(self._signal.to_stored(window))
            for end, window in self._kept.items()
        }
        firing = {stored.FIRING: stored.dump(self._signal.to_stored(self._firing))} if self._firing else {}
        return {f"{stored.WINDOW}{end}": part for end, part in self._dumped.items()} | firing

    def restore(self, parts: Mapping[str, bytes]) -> None:
        self._kept = {window.end: window for window in stored.load_windows(parts, self._signal)}
        if stored.FIRING in parts:
            self._firing = stored.load_summary(parts[stored.FIRING], self._signal)

    @abstractmethod
    def _references_of(self, start: int) -> list[Summary]:
        """What the window that starts then is compared with. None of them overlaps it."""

    @abstractmethod
    def _offer(self, window: Summary) -> None:
        """Keep a calm window if it will be needed, and let go of those that no longer are."""

    def _window_before(self, start: int) -> Summary | None:
        """An older window that also counts as normal, since the reference itself may be a little off."""
        return None

    def _keep(self, window: Summary, *, one_of: int) -> None:
        self._kept[window.end] = window.trimmed(min(max(_CELLS_IN_ALL // one_of, _MIN_CELLS), _MAX_CELLS))

    def _ended_by(self, start: int) -> list[Summary]:
        return [window for end, window in self._kept.items() if end <= start]

    def _holds_the_onset(self, chosen: Assessment, older: Assessment) -> bool:
        """Whether the reference lies on the way from the window before it to a change."""
        tuning = self.model.tuning
        return any(
            verdict.is_breach
            and verdict.finding.effect >= tuning.onset_effect * verdict.effect_needed
            and (own := chosen.verdict_on(verdict.finding.kind, verdict.finding.subject)) is not None
            and own.finding.effect < tuning.onset_nearness * verdict.finding.effect
            for verdict in older.verdicts
        )


class Recent(KeptWindows):
    """`previous` and `trailing`: the newest few windows, spread evenly over a span of time."""

    def __init__(self, signal: Signal[Any], monitor: Monitor, assess: Assess, tuning: Tuning) -> None:
        super().__init__(signal, monitor, assess, tuning)
        self._count, self._stride = 1, max(self._step, self._window // MAX_OVERLAPPING_WINDOWS)
        if (span := monitor.alerts.reference.trailing) is not None:
            self._count = min(span // self._window, MAX_TRAILING_WINDOWS)
            self._stride = span // self._count

    def _references_of(self, start: int) -> list[Summary]:
        return self._ended_by(start)[-self._count :]

    def _window_before(self, start: int) -> Summary | None:
        return next(reversed(self._ended_by(start)[: -self._count]), None)

    def _offer(self, window: Summary) -> None:
        if not self._kept or window.end // self._stride > max(self._kept) // self._stride:
            self._keep(window, one_of=self._count + 1 + math.ceil(self._window / self._stride))
        for old in self._ended_by(window.start)[: -self._count - 1]:
            del self._kept[old.end]


class Periodic(KeptWindows):
    """`period`: for each place in the period, by the local clock, the newest calm window there."""

    def __init__(self, signal: Signal[Any], monitor: Monitor, assess: Assess, tuning: Tuning) -> None:
        super().__init__(signal, monitor, assess, tuning)
        self._period = monitor.alerts.reference.period or 1
        # Only a period of whole days follows the clock.
        self._zone = ZoneInfo(monitor.clock_zone if self._period % DAY == 0 else "UTC")
        self._places: dict[int, int] = {}

    def expects_a_change(self, window: Summary) -> bool:
        return True

    def learn(self, window: Summary, assessment: Assessment | None, alert_began: int | None) -> Ending | None:
        super().learn(window, assessment, alert_began)
        # A change to Mondays alone resolves every Tuesday, so it never lasts long enough to be accepted.
        longest = self._period + max(self._monitor.alerts.patience(self._window), 2 * self._period)
        if alert_began is None or all(
            window.end - old.end < longest for old in self._references_of(window.start)
        ):
            return None
        self._offer(window)
        return "expired"

    def _references_of(self, start: int) -> list[Summary]:
        place = self._place(start)
        return [window for window in self._ended_by(start) if self._place(window.start) == place][-1:]

    def _offer(self, window: Summary) -> None:
        """The window that it replaces stays until the next is calm too."""
        self._keep(window, one_of=(self._period + self._window) // self._step)
        newest = {self._place(old.start): old.end for old in self._ended_by(window.start)}
        self._kept = {
            end: old
            for end, old in self._kept.items()
            if end > window.start or newest[self._place(old.start)] == end
        }
        self._places = {old.start: self._place(old.start) for old in self._kept.values()}

    def _place(self, start: int) -> int:
        if start in self._places:
            return self._places[start]
        steps = (start + daylight_saving_at(self._zone, start) + self._step // 2) // self._step
        return steps % (self._period // self._step)


class Pinned(KeptWindows):
    """`pinned`: the first calm window, or the first from a given time on."""

    def warnings(self) -> Sequence[str]:
        return [
            "The pinned window had too few records, had closed before it was pinned, or gave way to an "
            f"accepted change. The reference is the window from {format_instant(window.start)} instead."
            for window in self._kept.values()
            if self._earliest not in (window.start, -math.inf)
        ]

    @property
    def _earliest(self) -> float:
        pinned = self._monitor.alerts.reference.pinned
        return pinned // self._step * self._step if isinstance(pinned, int) else -math.inf

    def _references_of(self, start: int) -> list[Summary]:
        return self._ended_by(start)

    def _offer(self, window: Summary) -> None:
        if not self._kept and window.start >= self._earliest:
            self._keep(window, one_of=1)


def kept_windows(signal: Signal[Any], monitor: Monitor, assess: Assess, tuning: Tuning) -> KeptWindows:
    """What the monitor's `reference` names, unless that is `auto`."""
    setting = monitor.alerts.reference
    kind = Pinned if setting.pinned is not None else Periodic if setting.period is not None else Recent
    return kind(signal, monitor, assess, tuning)
