"""One segment of a monitor: its windows, from the first estimate to the final one."""

from collections.abc import Callable, Iterator, Mapping

import msgspec
import xxhash

from indep_agent.monitoring import codec
from indep_agent.monitoring.assessor import Assessor
from indep_agent.monitoring.drift.signal import Window
from indep_agent.monitoring.panes import Panes, PaneStore, empty_sketch
from indep_agent.monitoring.partitioning import Share
from indep_agent.monitoring.parts import required
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.sketches.base import Estimator
from indep_agent.topology import Monitor

# A backfill can open thousands of windows that are about to close. Their running estimates can wait.
_REFRESHED_AT_ONCE = 3
# After so many empty windows in a row, the rest of a silence is passed over.
_EMPTY_WINDOWS_JUDGED = 1_000


class _Stored(msgspec.Struct):
    """The stored form of a segment, without its sketches and alert state."""

    name: str | None
    panes: list[int]
    last_end: int | None
    last_record: EstimateRecord | None
    rows_since_trim: dict[int, int] = {}


class Segment:
    """The panes and alert state for one value of `by`, or for the whole of a monitor without it."""

    def __init__(self, monitor_name: str, monitor: Monitor, name: str | None, store: PaneStore) -> None:
        self.name = name
        self.key = "all" if name is None else xxhash.xxh3_128_hexdigest(name.encode())
        self.panes = Panes(monitor, store, f"pane/{self.key}/")
        self.last_record: EstimateRecord | None = None
        self._monitor_name = monitor_name
        self._monitor = monitor
        self._assessor = Assessor(monitor_name, monitor, name)
        self._last_end: int | None = None
        self._stale_ends: set[int] = set()

    @property
    def stale(self) -> bool:
        """Whether a running estimate is out of date."""
        return bool(self._stale_ends)

    @property
    def gone(self) -> bool:
        """Whether it holds nothing, and can be forgotten."""
        return not self.panes.held and self._last_end is None

    def update(self, share: Share) -> bool:
        """Count rows into a pane. False, with nothing counted, if it cannot hold that much weight."""
        if share.earliest is not None:
            self._assessor.note_time(share.pane, share.earliest)
        counted = self.panes.update(share.pane, share.portion)
        self.outdate(share.pane)
        return counted

    def outdate(self, pane: int) -> None:
        """Note that the windows which hold this pane need a new running estimate."""
        self._stale_ends.update(later + 1 for later in self.panes.between(pane, pane + self.panes.span))

    def outdated(self, present: int | None) -> Iterator[int]:
        """The ends of the windows whose running estimate has changed: one for each open pane.

        Panes after the pane `present` hold only records with a wrong time so far, and wait for theirs.
        """
        due = sorted(end for end in self._stale_ends if present is None or end <= present + 1)
        # Asked again for each, since windows may close while the caller is away.
        return (end for end in due[-_REFRESHED_AT_ONCE:] if end in self._stale_ends)

    def mark_current(self, end: int) -> None:
        """Note that a window's sketch has been taken for its running estimate."""
        self._stale_ends.discard(end)

    def refresh(self, end: int, sketch: Estimator, *, final: bool) -> list[Output]:
        """The running estimate of a window, and its events."""
        record, events = self._assessor.assess(sketch, self._bounds(end), final=final)
        return [record, *events]

    def judge_open_window(self, pane: int, until: int) -> list[AlertEvent] | None:
        """Judge the steps of the first open window that end by that time. None if there were none."""
        bounds = self._bounds(pane + 1)
        if bounds is None or not self._assessor.steps_due(bounds, until):
            return None
        if pane not in self.panes:
            is_judged = self._empty_ends(pane, pane + 1)
            return (
                self._assessor.assess_steps(empty_sketch(self._monitor), bounds, until) if is_judged else None
            )
        events = self._assessor.assess_steps(sketch := self.panes[pane], bounds, until)
        self.panes.put(pane, sketch)
        self.outdate(pane)
        return events

    def close(
        self,
        after: int | None,
        through: int,
        sketches: Iterator[Estimator],
        whole_until: Callable[[int], int],
    ) -> Iterator[Output]:
        """Final records of the windows ending in (after, through], whose sketches are the next ones given.

        `whole_until` gives the time up to which the window with an end is known to have all its records.
        The steps taken make no difference.
        """
        for end in self.panes.ends(after, through):
            yield from self._close_empty(after, end - 1, whole_until)
            yield from self._retire_if_silent(end - 1)
            record, events = self._assess(end, next(sketches), whole_until(end))
            self.last_record, self._last_end = record, end
            yield record
            yield from events
        yield from self._close_empty(after, through, whole_until)
        yield from self._retire_if_silent(through)
        self.panes.expire(through)
        self.panes.shrink(through - self.panes.span if after is None else after, through)
        self._stale_ends = {end for end in self._stale_ends if end > through}

    def accept(self, is_meant: Callable[[str], bool]) -> list[AlertEvent]:
        """Take a change that is firing as the new normal. Returns the events that end its alerts."""
        events = self._assessor.accept(is_meant)
        if events and self.last_record is not None:
            self.last_record = self._assessor.with_alerts(self.last_record)
        return events

    def records_due(self, bounds: tuple[int, int]) -> float:
        """The records that were surely due in a window or a step with these bounds. 0 if it is not sure."""
        is_step = bounds[1] - bounds[0] == self._monitor.step_length
        return self._assessor.records_due(Window(*bounds, empty_sketch(self._monitor)), is_step=is_step)

    def next_closing(self, closed: int | None) -> int | None:
        """The lowest `through` at which `close` has something to do."""
        ends = [self._retirement(), *self._empty_ends(closed, None)[:1]]
        if self.panes.held:
            first = self.panes.held[0]
            ends.append(first + 1 if closed is None else max(first, closed) + 1)
        return min((end for end in ends if end is not None), default=None)

    def active_panes(self) -> tuple[int, int]:
        """The first and the last pane that it is known to have had rows in."""
        grid, first = self._monitor.grid, self._assessor.began
        known = [*self.panes.held[:1], *self.panes.held[-1:]]
        known += [] if self._last_end is None else [self._last_end - self.panes.span]
        known += [grid.pane_of(first)] if grid and first is not None else []
        return min(known, default=0), max(known, default=0)

    def to_parts(self) -> dict[str, bytes]:
        """Its stored parts: everything but the panes' sketches."""
        panes = self.panes
        head = codec.pack(
            _Stored(self.name, panes.held, self._last_end, self.last_record, panes.rows_since_trim())
        )
        alerts = {f"alerts/{self.key}/{name}": part for name, part in self._assessor.to_parts().items()}
        return {f"segment/{self.key}": head, **alerts}

    @classmethod
    def restore(
        cls,
        monitor_name: str,
        monitor: Monitor,
        store: PaneStore,
        key: str,
        parts: Mapping[str, bytes],
        panes: Mapping[str, bytes],
        closed: int | None,
    ) -> "Segment":
        """The segment that `to_parts` stored. Its sketches are among the parts in `panes`."""
        state = codec.unpack(required(parts, f"segment/{key}"), _Stored, "segment")
        segment = cls(monitor_name, monitor, state.name, store)
        stored = {pane: required(panes, segment.panes.key(pane)) for pane in state.panes}
        segment.panes.restore(stored, state.rows_since_trim)
        segment._last_end, segment.last_record = state.last_end, state.last_record
        segment._stale_ends = {pane + 1 for pane in state.panes if closed is None or pane >= closed}
        prefix = f"alerts/{key}/"
        if alerts := {
            name.removeprefix(prefix): part for name, part in parts.items() if name.startswith(prefix)
        }:
            segment._assessor.restore(alerts)
        return segment

    def _assess(
        self, end: int, sketch: Estimator, whole_until: int
    ) -> tuple[EstimateRecord, list[AlertEvent]]:
        """Judge what is left of a closed window's steps, and then the window."""
        bounds = self._bounds(end)
        assert bounds is not None
        early = self._assessor.assess_steps(sketch, bounds, whole_until)
        record, events = self._assessor.assess(sketch, bounds, final=True, is_whole=whole_until >= bounds[1])
        return record, early + events

    def _empty_ends(self, after: int | None, through: int | None) -> range:
        """The ends in (after, through] to judge, if no rows come after the last closed window."""
        if self._last_end is None or not self._assessor.judges_empty_windows:
            return range(0)
        limits = (through, self._retirement(), self._last_end + _EMPTY_WINDOWS_JUDGED)
        first = self._last_end if after is None else max(after, self._last_end)
        return range(first + 1, min(limit for limit in limits if limit is not None) + 1)

    def _close_empty(
        self, after: int | None, through: int, whole_until: Callable[[int], int]
    ) -> Iterator[Output]:
        """Judge windows without records. One is published only if it has something to do with an alert."""
        grid = self._monitor.grid
        for end in self._empty_ends(after, through):
            if end not in self._empty_ends(end - 1, end) or (grid and grid.is_skipped(end - 1)):
                continue
            record, events = self._assess(end, empty_sketch(self._monitor), whole_until(end))
            if record.alerts or events:
                self.last_record = record
                yield record
                yield from events

    def _bounds(self, end: int) -> tuple[int, int] | None:
        grid = self._monitor.grid
        return None if grid is None else (grid.start_of(end - self.panes.span), grid.start_of(end))

    def _retirement(self) -> int | None:
        # A monitor without segments keeps its reference through any silence, such as a weekend.
        if self.name is None or self._last_end is None or self._monitor.pane_length is None:
            return None
        return self._last_end + max(-(-self._assessor.retention // self._monitor.pane_length), 1)

    def _retire_if_silent(self, through: int) -> list[AlertEvent]:
        end = self._retirement()
        if end is None or end > through:
            return []
        bounds = self._bounds(end)
        assert bounds is not None
        events = self._assessor.retire(bounds)
        self._last_end = self.last_record = None
        return events
