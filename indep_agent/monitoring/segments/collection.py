"""All the segments that one state holds. Their sketches are read and stored in lots."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import NamedTuple

from indep_agent.monitoring.panes import MeasuredStore, PaneStore, dump_pane
from indep_agent.monitoring.partitioning import Share
from indep_agent.monitoring.parts import OWN, Ledger, by_owner
from indep_agent.monitoring.record import AlertEvent, Output
from indep_agent.monitoring.segments.segment import Segment
from indep_agent.sketches.base import Estimator
from indep_agent.sketches.together import in_lots, prepare, settle
from indep_agent.topology import Monitor
from indep_agent.topology.monitor import MAX_PANES

# A monitor with more sketches to read than this has enough for lots of its own.
_FEW = 16


class _Due(NamedTuple):
    """A window that is about to be estimated."""

    segment: Segment
    end: int
    # Its last pane that has rows, and how many of its panes do.
    newest: Estimator
    panes: int

    def size(self) -> int:
        """About the bytes that reading it takes."""
        return self.newest.resident_bytes * self.panes


class Segments:
    """A monitor's segments by name, with the store of their panes."""

    def __init__(self, name: str, monitor: Monitor, store: PaneStore | None) -> None:
        self._name, self._monitor = name, monitor
        self.in_memory = MeasuredStore()
        self.store: PaneStore = self.in_memory if store is None else store
        self._by_name: dict[str | None, Segment] = {}
        self._unsaved: dict[Segment, None] = {}

    def __iter__(self) -> Iterator[Segment]:
        return iter(sorted(self._by_name.values(), key=lambda segment: segment.name or ""))

    def __len__(self) -> int:
        return len(self._by_name)

    @property
    def has_unsaved(self) -> bool:
        """Whether any has changed since the last `save`."""
        return bool(self._unsaved)

    @property
    def any_stale(self) -> bool:
        """Whether any running estimate is out of date."""
        return any(segment.stale for segment in self._by_name.values())

    def named(self, name: str | None) -> Segment:
        """The segment of that name, which is begun if need be."""
        if name not in self._by_name:
            self._by_name[name] = Segment(self._name, self._monitor, name, self.store)
        return self._by_name[name]

    def count(self, share: Share) -> bool:
        """Count some rows. False, with nothing counted, if there is no room for their pane or weight."""
        segment = self.named(share.segment)
        self._unsaved[segment] = None
        has_room = len(self.store) < MAX_PANES or share.pane in segment.panes
        return has_room and segment.update(share)

    def accept(self, name: str | None, is_meant: Callable[[str], bool]) -> list[AlertEvent]:
        """Take what is firing as the new normal, in one segment or in all."""
        events = []
        for segment in self:
            if name in (None, segment.name) and (ended := segment.accept(is_meant)):
                events += ended
                self._unsaved[segment] = None
        return events

    def records_due(self, name: str | None, bounds: tuple[int, int]) -> float:
        """The records that were surely due in a window or a step, in one segment or in all."""
        return sum(each.records_due(bounds) for each in self._by_name.values() if name in (None, each.name))

    def due(self, after: int | None, through: int) -> list[Segment]:
        """Those that have something to do when the windows ending in (after, through] close."""
        closings = ((segment, segment.next_closing(after)) for segment in self)
        return [segment for segment, closing in closings if closing is not None and closing <= through]

    def close(
        self, after: int | None, through: int, whole_until: Callable[[int], int]
    ) -> Iterator[tuple[Segment, Output]]:
        """The final records and events of those windows, by segment and then by window."""
        due = self.due(after, through)
        ends = ((segment, end) for segment in due for end in segment.panes.ends(after, through))
        windows = (sketch for lot in _in_lots(ends) for sketch in _sketches(lot, None))
        for segment in due:
            self._unsaved[segment] = None
            for output in segment.close(after, through, windows, whole_until):
                yield segment, output
        for segment in [segment for segment in self._by_name.values() if segment.gone]:
            del self._by_name[segment.name]

    def judge_open_windows(self, pane: int, until: int) -> Iterator[AlertEvent]:
        """The events of the steps that end by that time, in the window of the first open pane."""
        for segment in self:
            if (events := segment.judge_open_window(pane, until)) is not None:
                self._unsaved[segment] = None
                yield from events

    def refreshing(
        self, closed: Callable[[], int | None], present: int | None, *, final: bool = False
    ) -> Iterator[list[Output]]:
        """The running estimates that have changed, each with its events. Any use may come between two."""
        ends = ((segment, end) for segment in self for end in segment.outdated(present))
        for lot in _in_lots(ends):
            sketches = _sketches(lot, closed())
            # Rows that come from here on outdate a window again.
            for segment, end, _, _ in lot:
                segment.mark_current(end)
            for (segment, end, _, _), sketch in zip(lot, sketches, strict=True):
                if self._monitor.window is None:
                    self._unsaved[segment] = None  # a whole-stream estimate moves the threshold alert's state
                if (first_open := closed()) is None or end > first_open:
                    yield segment.refresh(end, sketch, final=final)

    def to_be_closed(self, after: int | None, through: int) -> list[Estimator]:
        """The sketches that `close` would read, if they are few."""
        segments = self._by_name.values() if len(self) <= _FEW else ()
        return self._few((each, end) for each in segments for end in each.panes.ends(after, through))

    def to_be_refreshed(self, present: int | None) -> list[Estimator]:
        """The sketches that `refreshing` would read, if they are few."""
        segments = self._by_name.values() if len(self) <= _FEW else ()
        return self._few((segment, end) for segment in segments for end in segment.outdated(present))

    def to_be_saved(self) -> list[Estimator]:
        """The sketches that `save` will store."""
        keys = chain.from_iterable(segment.panes.unsaved for segment in self._unsaved)
        return [self.store[key] for key in keys if key in self.store]

    def save(self, ledger: Ledger) -> None:
        """Enter the parts of those that have changed."""
        settle(self.to_be_saved())
        # In order: a segment that left and came back has the same key twice, and the later one stands.
        for segment in self._unsaved:
            ledger.replace(segment.key, {} if segment.gone else segment.to_parts())
            for pane in sorted(segment.panes.unsaved):
                ledger.put(pane, dump_pane(self.store[pane]) if pane in self.store else None)
            segment.panes.unsaved.clear()
        self._unsaved.clear()

    def restore(self, parts: Mapping[str, bytes], closed: int | None) -> None:
        """Take up the segments among a monitor's parts."""
        for key, own in by_owner(parts).items():
            if key != OWN:
                segment = Segment.restore(self._name, self._monitor, self.store, key, own, parts, closed)
                self._by_name[segment.name] = segment

    def copy_panes(self, other: "Segments") -> None:
        """Hold copies of another's panes."""
        for segment in other:
            self.named(segment.name).panes.held = list(segment.panes.held)
        self.store.update({key: sketch.copy() for key, sketch in other.store.items()})

    def clear(self) -> None:
        """Let go of everything."""
        self.store.clear()
        self._by_name, self._unsaved = {}, {}

    def _few(self, ends: Iterable[tuple[Segment, int]]) -> list[Estimator]:
        # A sliding window is a sum, which is not there to be read ahead.
        listed = islice(ends, _FEW if self._monitor.span == 1 else 0)
        return [self.store[segment.panes.key(end - 1)] for segment, end in listed]


def _in_lots(ends: Iterable[tuple[Segment, int]]) -> Iterator[list[_Due]]:
    windows = ((segment, end, segment.panes.between(end - segment.panes.span, end)) for segment, end in ends)
    return in_lots(
        (_Due(segment, end, segment.panes[held[-1]], len(held)) for segment, end, held in windows if held),
        _Due.size,
    )


def _sketches(lot: list[_Due], closed: int | None) -> list[Estimator]:
    """Each window's sketch, with its figures worked out."""
    settle(due.newest for due in lot if due.panes > 1)
    windows = [due.newest if due.panes == 1 else due.segment.panes.window(due.end, closed) for due in lot]
    prepare(windows)
    return windows
