"""Everything that one monitor remembers. The worker and `scan` both drive this class."""

import logging
from collections.abc import Callable, Iterator, Mapping

import msgspec
import numpy as np
import xxhash
from msgspec.structs import replace

from indep_agent.data.columns import Column, Ints
from indep_agent.data.lost_rows import LostRows
from indep_agent.data.rows import Rows
from indep_agent.monitoring import codec
from indep_agent.monitoring.losses import OVERFLOW, Fate, Losses
from indep_agent.monitoring.panes import PANE_OVERHEAD_BYTES, MeasuredStore, PaneStore, dump_pane
from indep_agent.monitoring.partitioning import by_pane, by_segment
from indep_agent.monitoring.parts import OWN, Ledger, by_owner, required
from indep_agent.monitoring.quantiles import QuantileBinner
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.monitoring.removal import farewell, pack_owed, unpack_owed
from indep_agent.monitoring.segment import OTHER, Segment, segment_name
from indep_agent.topology import Identity, Monitor
from indep_agent.topology.monitor import MAX_PANES
from indep_agent.units import format_instant, parse_instant

log = logging.getLogger(__name__)

_ANONYMOUS = Identity()


class Tally(msgspec.Struct):
    """What became of the rows offered."""

    counted: int = 0
    late: int = 0
    # Left out because the monitor already held all the panes, or the weight, that it can.
    overflow: int = 0
    rejected: int = 0
    # Offered while the monitor was set aside.
    missed: int = 0

    @property
    def total(self) -> int:
        """All the rows offered."""
        return self.counted + self.late + self.overflow + self.rejected + self.missed


class _Head(msgspec.Struct):
    """The stored form of what a monitor keeps beside its segments."""

    closed: int | None
    watermark: int | None
    since: int | None
    tally: Tally
    # The hole that overflow has left, where a head without `losses` has it.
    overflowed: tuple[int, int] | None = None
    losses: Losses | None = None


class MonitorState:
    """One monitor's segments, windows and unpublished records.

    Knows no clock: time is whatever the rows and `advance` say. Not thread-safe. `heed` is called
    before each step of long work. If it raises, the state is half changed and must be thrown away.
    """

    def __init__(
        self,
        name: str,
        monitor: Monitor,
        *,
        identity: Identity = _ANONYMOUS,
        since: int | None = None,
        store: PaneStore | None = None,
        heed: Callable[[], None] = lambda: None,
    ) -> None:
        self.name = name
        self.monitor = monitor
        self.tally = Tally()
        # As of the last `changes`.
        self.saved_tally = Tally()
        self.watermark: int | None = None
        # Stored with the rest and published only afterwards, so a repeat after a crash is identical.
        self.outbox: list[Output] = []
        self.changed = False
        self._identity = identity
        self._since = since
        self._firing: dict[str, AlertEvent] = {}
        self._heed = heed
        self._grid = monitor.grid
        self._losses = Losses()
        self._in_memory = MeasuredStore()
        self._store: PaneStore = self._in_memory if store is None else store
        self._segments: dict[str | None, Segment] = {}
        self._binner = QuantileBinner(monitor)
        # Panes below this one take no more rows, and the windows that end by then are published.
        self._closed: int | None = None
        self._running: dict[str | None, EstimateRecord] = {}
        self._stale = False
        self._ledger = Ledger({})
        self._unsaved: dict[Segment, None] = {}

    @property
    def state_bytes(self) -> int:
        """The size of all parts, as of the last `changes`."""
        return self._ledger.total_bytes

    @property
    def open_panes(self) -> int:
        """How many panes it holds, over all segments."""
        return len(self._store)

    @property
    def bytes_to_store(self) -> int:
        """About the size of all parts, if they were stored now."""
        return max(self._in_memory.resident_bytes, self.state_bytes)

    @property
    def held_bytes(self) -> int:
        """About the memory that it takes."""
        return self.bytes_to_store + PANE_OVERHEAD_BYTES * self.open_panes

    def fold(self, rows: Rows) -> None:
        """Count a batch of rows. Those of closed windows are tallied as late."""
        if not len(rows):
            return
        self.changed = self._stale = True
        rows = self._on_time(rows)
        self.tally.counted += len(rows)
        if len(rows):
            self._absorb(self._binner.offer(rows))

    def lose(self, lost: LostRows, present: int | None = None) -> None:
        """Note rows that were rejected. Those without a time are put at the event time `present`."""
        self.changed = True
        self.tally.rejected += len(lost)
        wanted = lost[lost.wanted]
        if self._grid is None:
            self._losses.add("rejected", 0, len(wanted))
        elif wanted.times is not None:
            self._note_losses("rejected", wanted.times)
        elif present is not None:
            self._note_losses("rejected", np.full(len(wanted), present))
        if self._grid is None and len(wanted):
            self._stale = True
            for segment in self._segments.values():
                segment.outdate(0)

    def miss(self, rows: int, present: int | None) -> None:
        """Note rows that were offered while it was set aside, which lasted until the event time `present`."""
        self.changed = True
        self.tally.missed += rows
        panes = [0] if self._grid is None else list(self._losses.panes)
        if self._grid is not None and present is not None:
            last = self._grid.pane_of(present)
            panes = [pane for pane in panes if pane < last] + [last]
        if panes:
            self._losses.add_hole(
                "set aside", min(panes) if self._closed is None else self._closed, max(panes)
            )

    def accept(self, segment: str | None = None) -> None:
        """Take what is firing as the new normal, in one segment or in all. The events go to the outbox."""
        for each in self._in_order():
            if segment in (None, each.name) and (events := each.accept()):
                self.outbox += map(self._noted, events)
                self._unsaved[each] = None
                self.changed = True

    def can_close(self, watermark: int) -> bool:
        """Whether advancing to `watermark` would close any window."""
        if self._grid is None:
            return False
        through = self._grid.pane_of(watermark - self.monitor.grace_period)
        dues = (segment.next_closing(self._closed) for segment in self._segments.values())
        return any(due is not None and due <= through for due in dues)

    def advance(self, watermark: int) -> None:
        """Close, into the outbox, each window that ended a grace period or more before `watermark`."""
        self.watermark = watermark if self.watermark is None else max(watermark, self.watermark)
        if self._grid is None:
            return
        settled = self.watermark - self.monitor.grace_period
        if (held := self._binner.earliest_held) is not None:
            settled = min(settled, held)
        through = self._grid.pane_of(settled)
        if self._closed is None or through > self._closed:
            self.outbox += self._close(through)
            self._running = {
                name: record
                for name, record in self._running.items()
                if parse_instant(record.window_end) > settled
            }

    def finish(self) -> Iterator[Output]:
        """Close every window, because the input has ended."""
        self._absorb(self._binner.freeze())
        if self.monitor.pane_length is None:
            if self.monitor.by is None and not self._segments:
                self._segment(None).update(0, [Column.of_labels([])] * len(self.monitor.columns), None)
            for segment in self._in_order():
                yield from map(self._annotated, segment.refresh(None, final=True))
        elif ends := [s.panes.held[-1] + s.panes.span for s in self._segments.values() if s.panes.held]:
            yield from self._close(max(ends))

    def refreshing(self, present: int | None = None) -> Iterator[list[EstimateRecord]]:
        """The running estimates that have changed, a segment at a time. Threshold events go to the outbox.

        Windows after the event time `present` get none. The state may be used freely between two steps.
        """
        if not self._stale:
            return
        self._stale = False
        pane = None if present is None or self._grid is None else self._grid.pane_of(present)
        if pane is not None and self._grid is not None:
            horizon = format_instant(self._grid.start_of(pane + 1))
            self._running = {name: r for name, r in self._running.items() if (r.window_end or "") <= horizon}
        for records in self._preview(pane) if self._binner.holding else self._refresh_segments(pane):
            for record in records:
                known = self._running.get(record.segment)
                if known is None or (known.window_end or "") <= (record.window_end or ""):
                    self._running[record.segment] = record
            yield records

    def latest(self) -> list[EstimateRecord]:
        """For each segment, its last closed window and its newest open one."""
        closed = [self._stamped(s.last_record) for s in self._segments.values() if s.last_record]
        return closed + list(self._running.values())

    def clear_outbox(self, published: int) -> None:
        """Forget that many of the outbox's first records, which have been published."""
        if published:
            del self.outbox[:published]
            self.changed = True

    def discard(self) -> None:
        """Free its sketches and references now, whoever still refers to it. It is of no more use."""
        self._store.clear()
        self._segments, self._unsaved, self._running, self._ledger = {}, {}, {}, Ledger({})

    def farewell(self) -> list[Output]:
        """What to publish if the monitor is dropped now."""
        return farewell(pack_owed(self.outbox, self._firing.values()))

    def changes(self) -> dict[str, bytes | None]:
        """The parts written, or deleted (None), since the last call."""
        overflowed = self._losses.holes.get("overflow")
        head = _Head(self._closed, self.watermark, self._since, self.tally, overflowed, self._losses)
        own = {"head": codec.pack(head)}
        own |= pack_owed(self.outbox, self._firing.values())
        if quantiles := self._binner.to_bytes():
            own["quantiles"] = quantiles
        self._ledger.replace(OWN, own)
        # In order: a segment that left and came back has the same key twice, and the later one stands.
        for segment in self._unsaved:
            self._ledger.replace(segment.key, {} if segment.gone else segment.to_parts())
            for pane in sorted(segment.panes.unsaved):
                self._ledger.put(pane, dump_pane(self._store[pane]) if pane in self._store else None)
            segment.panes.unsaved.clear()
        self._unsaved.clear()
        self.changed, self.saved_tally = False, replace(self.tally)
        return self._ledger.take_changes()

    @classmethod
    def restore(
        cls,
        name: str,
        monitor: Monitor,
        parts: Mapping[str, bytes],
        *,
        identity: Identity = _ANONYMOUS,
        heed: Callable[[], None] = lambda: None,
    ) -> "MonitorState":
        """The state that these parts, gathered from `changes`, describe."""
        head = codec.unpack(required(parts, "head"), _Head, "monitor")
        state = cls(name, monitor, identity=identity, since=head.since, heed=heed)
        state._closed, state.watermark, state.tally = head.closed, head.watermark, head.tally
        state.saved_tally = replace(head.tally)
        state.outbox, firing = unpack_owed(parts)
        state._firing = {event.id: event for event in firing}
        if "quantiles" in parts:
            state._binner.restore(parts["quantiles"])
        for key, own in by_owner(parts).items():
            if key != OWN:
                segment = Segment.restore(name, monitor, state._store, key, own, parts, head.closed)
                state._segments[segment.name] = segment
        state._losses = head.losses or state._losses_from_panes(head.overflowed)
        state._ledger = Ledger(parts)
        state._stale = True
        return state

    def _losses_from_panes(self, overflowed: tuple[int, int] | None) -> Losses:
        """The best that can be told of a state that was stored without its losses."""
        losses = Losses(holes={"overflow": overflowed} if overflowed else {})
        for panes in (segment.panes for segment in self._segments.values()):
            for pane in panes.held:
                losses.add("counted", pane, abs(self._store[panes.key(pane)].count))
        return losses

    def _note_losses(self, fate: Fate, times: Ints) -> None:
        """Charge each row to its own pane, or to the watermark's if every window that holds it has closed."""
        assert self._grid is not None
        panes = self._grid.panes_of(times)
        if self._closed is not None and self.watermark is not None:
            is_held = panes > self._closed - self.monitor.span
            panes = np.where(is_held, panes, self._grid.pane_of(self.watermark))
        self._losses.add_each(fate, panes)

    def _on_time(self, rows: Rows) -> Rows:
        if self._closed is None or self._grid is None:
            return rows
        assert rows.times is not None
        first_open = self._grid.start_of(self._closed)
        if rows.times.min() >= first_open:
            return rows
        kept = rows[rows.times >= first_open]
        self.tally.late += len(rows) - len(kept)
        self._note_losses("late", rows.times[rows.times < first_open])
        return kept

    def _absorb(self, batches: list[Rows]) -> None:
        for rows in batches:
            if rows.segment is None:
                self._absorb_into(self._segment(None), rows)
            else:
                for name, members in by_segment(rows, self._admit):
                    self._absorb_into(self._segments[name], members)

    def _absorb_into(self, segment: Segment, rows: Rows) -> None:
        self._unsaved[segment] = None
        for pane, members in by_pane(rows, self._grid):
            self._heed()
            if self._grid is not None and members.times is not None:
                segment.note_times(members.times)
            columns = [column for column in members.columns if isinstance(column, Column)]
            has_room = pane in segment.panes or len(self._store) < MAX_PANES
            if has_room and segment.update(pane, columns, members.weights):
                self._losses.add("counted", pane, len(members))
            else:
                self._overflow(pane, len(members))

    def _overflow(self, pane: int, rows: int) -> None:
        if self._losses.add_hole("overflow", pane, pane):
            log.warning("Leaving records out of %r: %s", self.name, OVERFLOW)
        self.tally.counted -= rows
        self.tally.overflow += rows

    def _admit(self, label: str | None) -> str:
        """The segment that a value of `by` counts in. Past the cap, all new values share one."""
        name = segment_name(label)
        named = len(self._segments) - (OTHER in self._segments)
        if name not in self._segments and named >= self.monitor.max_segments:
            name = OTHER
        self._segment(name)
        return name

    def _segment(self, name: str | None) -> Segment:
        if name not in self._segments:
            self._segments[name] = Segment(self.name, self.monitor, name, self._store)
        return self._segments[name]

    def _in_order(self) -> list[Segment]:
        return sorted(self._segments.values(), key=lambda segment: segment.name or "")

    def _close(self, through: int) -> Iterator[Output]:
        after, self._closed = self._closed, through
        for segment in self._in_order():
            due = segment.next_closing(after)
            if due is not None and due <= through:
                self.changed = True
                self._unsaved[segment] = None
                for output in segment.close(after, through):
                    self._heed()
                    if isinstance(output, EstimateRecord):
                        # Kept with its losses, which are about to be forgotten.
                        segment.last_record = self._with_losses(output)
                        yield self._stamped(segment.last_record)
                    else:
                        yield self._noted(output)
            if segment.gone:
                del self._segments[segment.name]
        self._losses.expire(through + 1 - self.monitor.span)

    def _refresh_segments(self, present: int | None) -> Iterator[list[EstimateRecord]]:
        for segment in self._in_order():
            if not segment.stale:
                continue
            if self._grid is None:
                self._unsaved[segment] = None  # a whole-stream estimate moves the threshold alert's state
            outputs = list(map(self._annotated, segment.refresh(self._closed, present)))
            if events := [output for output in outputs if isinstance(output, AlertEvent)]:
                self.outbox += events
                self.changed = True
            self._stale |= segment.stale
            yield [output for output in outputs if isinstance(output, EstimateRecord)]

    def _preview(self, present: int | None) -> Iterator[list[EstimateRecord]]:
        """Estimates that include the rows held for a warm-up, from a copy that is then thrown away."""
        scratch = MonitorState(self.name, self.monitor, identity=self._identity, since=self._since)
        for name, segment in self._segments.items():
            scratch._segment(name).panes.held = list(segment.panes.held)
        scratch._store.update({key: sketch.copy() for key, sketch in self._store.items()})
        scratch._absorb(self._binner.preview())
        notes = self._binner.progress()
        for records in scratch._refresh_segments(present):
            if not self._binner.holding:
                return
            yield [replace(record, alerts=(), warnings=record.warnings + notes) for record in records]

    def _annotated(self, output: Output) -> Output:
        if isinstance(output, EstimateRecord):
            return self._stamped(self._with_losses(output))
        return self._noted(output)

    def _noted(self, event: AlertEvent) -> AlertEvent:
        # A whole-stream incident is numbered from the monitor's start, so that start is part of its id.
        since = None if self.monitor.window else self._since
        unique = xxhash.xxh3_128_hexdigest(msgspec.json.encode([*self._identity, since, event.id]))
        event = replace(event, topology=self._identity.topology, id=unique)
        if event.status == "firing":
            self._firing[event.id] = event
        else:
            self._firing.pop(event.id, None)
        return event

    def _with_losses(self, record: EstimateRecord) -> EstimateRecord:
        end = 1 if self._grid is None else self._grid.pane_of(parse_instant(record.window_end) - 1) + 1
        return self._losses.annotated(record, range(end - self.monitor.span, end))

    def _stamped(self, record: EstimateRecord) -> EstimateRecord:
        warnings = list(record.warnings)
        if record.segment == OTHER:
            warnings.append(
                f"'by' has more than {self.monitor.max_segments} values, and the rest are pooled as {OTHER}. "
                "Raise 'max_segments' to see them apart."
            )
        since = None if self._since is None else format_instant(self._since)
        return replace(record, topology=self._identity.topology, since=since, warnings=tuple(warnings))
