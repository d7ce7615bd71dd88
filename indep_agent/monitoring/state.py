"""Everything that one monitor remembers. The worker and `scan` both drive this class."""

import logging
from collections.abc import Iterator, Mapping

import msgspec
import xxhash
from msgspec.structs import replace

from indep_agent import sketches
from indep_agent.data.columns import Column
from indep_agent.data.rows import Rows
from indep_agent.monitoring import codec
from indep_agent.monitoring.panes import PaneStore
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

OVERFLOW = (
    f"the monitor passed its limit of {MAX_PANES:,} panes (slides times segments), "
    "or of 2^60 on a window's weight. Use a longer slide, fewer segments or smaller weights."
)


_ANONYMOUS = Identity()


class Tally(msgspec.Struct):
    """What became of the rows offered."""

    counted: int = 0
    late: int = 0
    # Left out because the monitor already held all the panes, or the weight, that it can.
    overflow: int = 0


class _Head(msgspec.Struct):
    """The stored form of what a monitor keeps beside its segments."""

    closed: int | None
    watermark: int | None
    since: int | None
    tally: Tally
    # The lowest and highest pane that has lost rows to overflow.
    overflowed: tuple[int, int] | None = None


class MonitorState:
    """One monitor's segments, windows and unpublished records.

    Knows no clock: time is whatever the rows and `advance` say. Not thread-safe.
    """

    def __init__(
        self,
        name: str,
        monitor: Monitor,
        *,
        identity: Identity = _ANONYMOUS,
        since: int | None = None,
        store: PaneStore | None = None,
    ) -> None:
        self.name = name
        self.monitor = monitor
        self.tally = Tally()
        self.watermark: int | None = None
        # Stored with the rest and published only afterwards, so a repeat after a crash is identical.
        self.outbox: list[Output] = []
        self.changed = False
        self._identity = identity
        self._since = since
        self._firing: dict[str, AlertEvent] = {}
        self._overflowed: tuple[int, int] | None = None
        self._store: PaneStore = {} if store is None else store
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

    def fold(self, rows: Rows) -> None:
        """Count a batch of rows. Those of closed windows are tallied as late."""
        if not len(rows):
            return
        self.changed = self._stale = True
        rows = self._on_time(rows)
        self.tally.counted += len(rows)
        if len(rows):
            self._absorb(self._binner.offer(rows))

    def advance(self, watermark: int) -> None:
        """Close, into the outbox, each window that ended a grace period or more before `watermark`."""
        self.watermark = watermark if self.watermark is None else max(watermark, self.watermark)
        if (length := self.monitor.pane_length) is None:
            return
        settled = self.watermark - self.monitor.grace_period
        if (held := self._binner.earliest_held) is not None:
            settled = min(settled, held)
        if self._closed is None or settled // length > self._closed:
            self.outbox += self._close(settled // length)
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

    def refresh(self) -> list[EstimateRecord]:
        """The running estimates that have changed. Threshold events go to the outbox."""
        if not self._stale:
            return []
        records = self._preview() if self._binner.holding else self._refresh_segments()
        for record in records:
            known = self._running.get(record.segment)
            if known is None or (known.window_end or "") <= (record.window_end or ""):
                self._running[record.segment] = record
        return records

    def latest(self) -> list[EstimateRecord]:
        """For each segment, its last closed window and its newest open one."""
        closed = [self._annotated_record(s.last_record) for s in self._segments.values() if s.last_record]
        return closed + list(self._running.values())

    def clear_outbox(self, published: int) -> None:
        """Forget that many of the outbox's first records, which have been published."""
        if published:
            del self.outbox[:published]
            self.changed = True

    def farewell(self) -> list[Output]:
        """What to publish if the monitor is dropped now."""
        return farewell(pack_owed(self.outbox, self._firing.values()))

    def changes(self) -> dict[str, bytes | None]:
        """The parts written, or deleted (None), since the last call."""
        own = {
            "head": codec.pack(_Head(self._closed, self.watermark, self._since, self.tally, self._overflowed))
        }
        own |= pack_owed(self.outbox, self._firing.values())
        if quantiles := self._binner.to_bytes():
            own["quantiles"] = quantiles
        self._ledger.replace(OWN, own)
        # In order: a segment that left and came back has the same key twice, and the later one stands.
        for segment in self._unsaved:
            self._ledger.replace(segment.key, {} if segment.gone else segment.to_parts())
            for pane in sorted(segment.panes.unsaved):
                self._ledger.put(pane, sketches.dump(self._store[pane]) if pane in self._store else None)
            segment.panes.unsaved.clear()
        self._unsaved.clear()
        self.changed = False
        return self._ledger.take_changes()

    @classmethod
    def restore(
        cls, name: str, monitor: Monitor, parts: Mapping[str, bytes], *, identity: Identity = _ANONYMOUS
    ) -> "MonitorState":
        """The state that these parts, gathered from `changes`, describe."""
        head = codec.unpack(required(parts, "head"), _Head, "monitor")
        state = cls(name, monitor, identity=identity, since=head.since)
        state._closed, state.watermark, state.tally = head.closed, head.watermark, head.tally
        state._overflowed = head.overflowed
        state.outbox, firing = unpack_owed(parts)
        state._firing = {event.id: event for event in firing}
        if "quantiles" in parts:
            state._binner.restore(parts["quantiles"])
        for key, own in by_owner(parts).items():
            if key != OWN:
                segment = Segment.restore(name, monitor, state._store, key, own, head.closed)
                for pane in map(segment.panes.key, segment.panes.held):
                    state._store[pane] = sketches.load(required(parts, pane))
                state._segments[segment.name] = segment
        state._ledger = Ledger(parts)
        state._stale = True
        return state

    def _on_time(self, rows: Rows) -> Rows:
        if self._closed is None or self.monitor.pane_length is None:
            return rows
        assert rows.times is not None
        first_open = self._closed * self.monitor.pane_length
        if rows.times.min() >= first_open:
            return rows
        kept = rows[rows.times >= first_open]
        self.tally.late += len(rows) - len(kept)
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
        for pane, members in by_pane(rows, self.monitor.pane_length):
            columns = [column for column in members.columns if isinstance(column, Column)]
            has_room = pane in segment.panes or len(self._store) < MAX_PANES
            if not (has_room and segment.update(pane, columns, members.weights)):
                self._overflow(pane, len(members))

    def _overflow(self, pane: int, rows: int) -> None:
        lowest, highest = self._overflowed or (pane, pane)
        if self._overflowed is None or (
            self._closed is not None and highest + self.monitor.span <= self._closed
        ):
            log.warning("Leaving records out of %r: %s", self.name, OVERFLOW)
            lowest = highest = pane
        self._overflowed = min(lowest, pane), max(highest, pane)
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
                yield from map(self._annotated, segment.close(after, through))
            if segment.gone:
                del self._segments[segment.name]

    def _refresh_segments(self) -> list[EstimateRecord]:
        records = []
        for segment in self._in_order():
            if segment.stale and self.monitor.pane_length is None:
                self._unsaved[segment] = None  # a whole-stream estimate moves the threshold alert's state
            for output in segment.refresh(self._closed):
                if isinstance(output, EstimateRecord):
                    records.append(self._annotated_record(output))
                else:
                    self.outbox.append(self._noted(output))
                    self.changed = True
        self._stale = any(segment.stale for segment in self._segments.values())
        return records

    def _preview(self) -> list[EstimateRecord]:
        """Estimates that include the rows held for a warm-up, from a copy that is then thrown away."""
        scratch = MonitorState(self.name, self.monitor, identity=self._identity, since=self._since)
        for name, segment in self._segments.items():
            scratch._segment(name).panes.held = list(segment.panes.held)
        scratch._store.update({key: sketch.copy() for key, sketch in self._store.items()})
        scratch._absorb(self._binner.preview())
        self._stale = False
        notes = self._binner.progress()
        return [replace(r, alerts=(), warnings=r.warnings + notes) for r in scratch._refresh_segments()]

    def _annotated(self, output: Output) -> Output:
        return self._annotated_record(output) if isinstance(output, EstimateRecord) else self._noted(output)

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

    def _annotated_record(self, record: EstimateRecord) -> EstimateRecord:
        warnings = list(record.warnings)
        if record.segment == OTHER:
            warnings.append(
                f"'by' has more than {self.monitor.max_segments} values, and the rest are pooled as {OTHER}. "
                "Raise 'max_segments' to see them apart."
            )
        if self._may_be_short(record):
            warnings.append(f"Records may be missing from this count: {OVERFLOW}")
        since = None if self._since is None else format_instant(self._since)
        return replace(record, topology=self._identity.topology, since=since, warnings=tuple(warnings))

    def _may_be_short(self, record: EstimateRecord) -> bool:
        if self._overflowed is None or self.monitor.pane_length is None:
            return self._overflowed is not None
        lowest, highest = self._overflowed
        return (
            lowest
            < parse_instant(record.window_end) // self.monitor.pane_length
            <= highest + self.monitor.span
        )
