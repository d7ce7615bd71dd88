"""Everything that one monitor remembers. The worker and `scan` both drive this class."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from indep_agent.data.columns import Ints
from indep_agent.data.lost_rows import LostRows
from indep_agent.data.rows import Rows
from indep_agent.monitoring.completeness import Completeness
from indep_agent.monitoring.counting_watch import CountingWatch
from indep_agent.monitoring.file_counts import like_the_file
from indep_agent.monitoring.head import Head, Tally
from indep_agent.monitoring.losses import OVERFLOW, Cause, Fate, Losses
from indep_agent.monitoring.panes import PANE_OVERHEAD_BYTES, PaneStore
from indep_agent.monitoring.partitioning import Seating, Share, Workings, rows_since, seat, split
from indep_agent.monitoring.parts import OWN, Ledger, required
from indep_agent.monitoring.quantiles import QuantileBinner
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.monitoring.removal import farewell, pack_owed, unpack_owed
from indep_agent.monitoring.segments.collection import Segments
from indep_agent.monitoring.segments.roster import Roster
from indep_agent.monitoring.segments.spreading import Closing, Dispatch, Order, part_of
from indep_agent.monitoring.silence import Activity, Silence
from indep_agent.monitoring.stamping import Stamper
from indep_agent.sketches.base import Estimator, Portion
from indep_agent.sketches.fields.sketch import NO_RECORDS
from indep_agent.topology import Identity, Monitor
from indep_agent.units import format_instant

log = logging.getLogger(__name__)

_ANONYMOUS = Identity()
_BEFORE_ALL_PANES = -(2**62)


class MonitorState:
    """One monitor's segments, windows and unpublished records.

    Knows no clock: time is whatever the rows and `advance` say. Not thread-safe. `between_steps` is called
    before each step of long work. If it raises, the state is half changed and must be thrown away.

    With `parts` above 1 it is part 0 of a spread monitor, and `dispatch` has its orders for the others.
    """

    def __init__(
        self,
        name: str,
        monitor: Monitor,
        *,
        identity: Identity = _ANONYMOUS,
        since: int | None = None,
        store: PaneStore | None = None,
        parts: int = 1,
        between_steps: Callable[[], None] = lambda: None,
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
        self.dispatch = Dispatch(parts)
        self.losses = Losses()
        self._stamper = Stamper(monitor, identity, since)
        self._between_steps = between_steps
        self._grid = monitor.grid
        self._segments = Segments(name, monitor, store)
        self._roster = Roster(monitor)
        self._silence = Silence(name, monitor, self._segments.records_due)
        self._counting = CountingWatch(name, monitor)
        self._binner = QuantileBinner(monitor)
        # Panes below this one take no more rows, and the windows that end by then are published.
        self._closed: int | None = None
        self._completeness = Completeness(monitor)
        self._running: dict[str | None, EstimateRecord] = {}
        self._stale = False
        self._ledger = Ledger({})

    @property
    def state_bytes(self) -> int:
        """The size of all parts, as of the last `changes`."""
        return self._ledger.total_bytes

    @property
    def open_panes(self) -> int:
        """How many panes it holds, over all segments."""
        return len(self._segments.store)

    @property
    def bytes_to_store(self) -> int:
        """About the size of all parts, if they were stored now."""
        return max(self._segments.in_memory.resident_bytes, self.state_bytes)

    @property
    def held_bytes(self) -> int:
        """About the memory that it takes."""
        return self.bytes_to_store + PANE_OVERHEAD_BYTES * self.open_panes

    @property
    def firing(self) -> list[AlertEvent]:
        """The event that began each alert that is firing."""
        return list(self._stamper.firing.values())

    def fold(self, rows: Rows, workings: Workings | None = None) -> None:
        """Count a batch of rows. Those of closed windows are tallied as late."""
        workings = workings or Workings()
        if len(rows := self._on_time(rows, workings)):
            rows = like_the_file(rows, self.monitor.alerts.reference.summary)
            self._absorb(self._binner.offer(rows), workings)

    def follow(self, order: Order) -> None:
        """As a later part of a spread monitor, do what part 0 says."""
        if isinstance(order, Closing):
            self.changed, lost = True, self.losses.lost
            self.losses.adopt(order.losses)
            if order.through is not None:
                self._close_through(order.through)
            elif self._grid is None and self.losses.lost > lost:
                self._outdate()
            if order.settled is not None:
                self._judge_open_windows(order.settled)
        elif len(rows := self._on_time(order, workings := Workings())):
            assert rows.segment is not None
            self._count(rows, seat(rows.segment, str), workings)

    def lose(self, lost: LostRows, present: int | None = None) -> None:
        """Note rows that were rejected. Those without a time are put at the event time `present`."""
        self.changed = True
        self.tally.rejected += len(lost)
        wanted = lost[lost.wanted]
        if self._grid is None:
            self.losses.add("rejected", 0, len(wanted))
        elif wanted.times is not None:
            self._note_losses("rejected", wanted.times)
        elif present is not None:
            self._note_losses("rejected", np.full(len(wanted), present))
        if self._grid is None and len(wanted):
            self._outdate()

    def filter_out(self, times: Ints) -> None:
        """Note the event times of rows that `where`, `missing: drop` or `each` left out."""
        self.changed = True
        self._counting.note_filtered(times)

    def miss(self, rows: int, present: int | None, cause: Cause = "set aside") -> None:
        """Note rows that were offered and never came, until the event time `present`."""
        self.changed = True
        self.tally.missed += rows
        last = self._pane_of(present)
        if last is None:
            last = 0 if self._grid is None else max(self.losses.panes, default=None)
        if last is not None:
            self.losses.add_hole(cause, _BEFORE_ALL_PANES if self._closed is None else self._closed, last)

    def accept(self, segment: str | None = None, alerts: frozenset[str] | None = None) -> None:
        """Take what is firing as the new normal: in one segment or in all, and all alerts or only these.

        The events go to the outbox.
        """

        def is_meant(own_id: str) -> bool:
            return alerts is None or self._stamper.published_id(own_id) in alerts

        self._announce([*self._segments.accept(segment, is_meant), *self._silence.accept(segment, is_meant)])
        self._announce(self._counting.accept(is_meant) if segment is None else ())

    def judge_silence(self, activities: Mapping[str | None, Activity], idle_after: int) -> None:
        """Start and end `stale` alerts, given the activity of each of its sources. See `Silence`."""
        self._announce(self._silence.judge(activities, self.watermark, idle_after))
        self.changed |= self._silence.changed

    def can_close(self, watermark: int) -> bool:
        """Whether advancing to `watermark` would close any window."""
        if self._grid is None:
            return False
        through = self._grid.pane_of(watermark - self.monitor.grace_period)
        if self.dispatch.parts > 1:
            return self.losses.has_rows_before(through)
        return bool(self._segments.due(self._closed, through))

    def watermark_to_close(self, windows: int) -> int | None:
        """The watermark that closes about so many more windows, and at least one. None if few are open."""
        if self._grid is None:
            return None
        grace, wanted = self.monitor.grace_period, max(windows // max(len(self._segments), 1), 1)
        first = _BEFORE_ALL_PANES if self.watermark is None else self._grid.pane_of(self.watermark - grace)
        panes = sorted(pane for pane in self.losses.panes if pane >= first)
        return self._grid.start_of(panes[wanted - 1] + 1) + grace if len(panes) > wanted else None

    def to_be_closed(self, watermark: int) -> list[Estimator]:
        """Sketches that advancing to `watermark` is about to read."""
        if self._grid is None:
            return []
        through = self._grid.pane_of(watermark - self.monitor.grace_period)
        return [] if through == self._closed else self._segments.to_be_closed(self._closed, through)

    def to_be_refreshed(self, present: int | None) -> list[Estimator]:
        """Sketches that `refreshing` is about to read."""
        return self._segments.to_be_refreshed(self._pane_of(present)) if self._stale else []

    def to_be_saved(self) -> list[Estimator]:
        """Sketches that `changes` is about to store."""
        return self._segments.to_be_saved()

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
            # The later parts of a spread monitor do not come this way, and leave this to part 0.
            self._announce(self._counting.close(self.losses, self._closed, through))
        self._close_through(through)
        self._judge_open_windows(settled)

    def finish(self) -> Iterator[Output]:
        """Close every window, because the input has ended."""
        self._absorb(self._binner.freeze(), Workings())
        yield from map(self._stamper.event, self._counting.close(self.losses, self._closed, None))
        if self._grid is None:
            if self.monitor.by is None and not self._segments:
                nothing = (
                    NO_RECORDS
                    if self.monitor.watches_fields
                    else Portion.none(len(self.monitor.counted_columns))
                )
                self._segments.count(Share(None, 0, None, nothing))
            for step in self._segments.refreshing(lambda: None, None, final=True):
                yield from map(self._annotated, step)
        elif ends := [each.panes.held[-1] + each.panes.span for each in self._segments if each.panes.held]:
            yield from self._close(max(ends), self._completeness.input_end)

    def refreshing(self, present: int | None = None) -> Iterator[list[EstimateRecord]]:
        """The running estimates that have changed, one at a time. Threshold events go to the outbox.

        Windows after the event time `present` get none. The state may be used freely between two steps.
        """
        if not self._stale:
            return
        self._stale = False
        if (pane := self._pane_of(present)) is not None and self._grid is not None:
            horizon = format_instant(self._grid.start_of(pane + 1))
            self._running = {name: r for name, r in self._running.items() if (r.window_end or "") <= horizon}
        for records in self._preview(pane) if self._binner.holding else self._refresh_segments(pane):
            for record in records:
                known = self._running.get(record.segment)
                if known is None or (known.window_end or "") <= (record.window_end or ""):
                    self._running[record.segment] = record
            yield list(map(self._with_silence, records))

    def latest(self) -> list[EstimateRecord]:
        """For each segment, its last closed window and its newest open one."""
        closed = [self._stamper.record(each.last_record) for each in self._segments if each.last_record]
        return list(map(self._with_silence, [*closed, *self._running.values()]))

    def clear_outbox(self, published: int) -> None:
        """Forget that many of the outbox's first records, which have been published."""
        if published:
            del self.outbox[:published]
            self.changed = True

    def discard(self) -> None:
        """Free its sketches and references now, whoever still refers to it. It is of no more use."""
        self._segments.clear()
        self._running, self._ledger = {}, Ledger({})

    def farewell(self) -> list[Output]:
        """What to publish if the monitor is dropped now."""
        return farewell(pack_owed(self.outbox, self.firing))

    def changes(self) -> dict[str, bytes | None]:
        """The parts written, or deleted (None), since the last call."""
        head = Head(self._closed, self.watermark, self._stamper.since, self.tally, self.losses)
        own = {"head": head.to_bytes()}
        own |= pack_owed(self.outbox, self.firing)
        optional = {
            "quantiles": self._binner.to_bytes(),
            "roster": self._roster.to_bytes(),
            "relays": self.dispatch.to_bytes(),
            "silence": self._silence.to_bytes(),
            "counting": self._counting.to_bytes(),
        }
        self._ledger.replace(OWN, own | {name: part for name, part in optional.items() if part})
        self._segments.save(self._ledger)
        self.changed, self.saved_tally = False, replace(self.tally)
        return self._ledger.take_changes()

    @classmethod
    def restore(
        cls,
        name: str,
        monitor: Monitor,
        stored: Mapping[str, bytes],
        *,
        identity: Identity = _ANONYMOUS,
        parts: int = 1,
        between_steps: Callable[[], None] = lambda: None,
    ) -> "MonitorState":
        """The state that the stored parts, gathered from `changes`, describe."""
        head = Head.from_bytes(required(stored, "head"))
        state = cls(
            name, monitor, identity=identity, since=head.since, parts=parts, between_steps=between_steps
        )
        state._closed, state.watermark = head.closed, head.watermark
        state.tally, state.losses = head.tally, head.losses
        state.saved_tally = replace(state.tally)
        state.outbox, firing = unpack_owed(stored)
        state._stamper.firing = {event.id: event for event in firing}
        if "quantiles" in stored:
            state._binner.restore(stored["quantiles"])
        if "relays" in stored:
            state.dispatch.restore(stored["relays"])
        state._segments.restore(stored, head.closed)
        if "roster" in stored:
            state._roster.restore(stored["roster"])
        else:
            for segment in state._segments:
                if segment.name is not None:
                    state._roster.note(segment.name, *segment.active_panes())
        if not head.has_pane_counts:
            state._count_rows_of_panes()
        if "silence" in stored:
            state._announce(state._silence.restore(stored["silence"]))
        if "counting" in stored:
            state._announce(state._counting.restore(stored["counting"]))
        state._ledger = Ledger(stored)
        state._stale = True
        return state

    def _count_rows_of_panes(self) -> None:
        """Take each pane's number of rows from its sketches, for a head that was stored without it."""
        for panes in (segment.panes for segment in self._segments):
            for pane in panes.held:
                self.losses.add("counted", pane, abs(panes[pane].count))

    def _outdate(self) -> None:
        """Have the open windows of every segment estimated again."""
        self._stale = True
        for segment in self._segments:
            for pane in segment.panes.held:
                if self._closed is None or pane >= self._closed:
                    segment.outdate(pane)

    def _announce(self, events: Iterable[AlertEvent]) -> None:
        """Publish events that no window gave rise to, and show them in the running estimates."""
        if stamped := list(map(self._stamper.event, events)):
            self.outbox += stamped
            self.changed = True
            self._outdate()

    def _with_silence(self, record: EstimateRecord) -> EstimateRecord:
        """A record of how things stand. One that is published as final depends on no wall clock."""
        if not (self._silence.is_firing(record.segment) or self._counting.is_firing):
            return record
        return replace(record, alerts=tuple(sorted((*record.alerts, "stale"))))

    def _pane_of(self, time: int | None) -> int | None:
        return None if time is None or self._grid is None else self._grid.pane_of(time)

    def _note_losses(self, fate: Fate, times: Ints) -> None:
        """Charge each row to its own pane, or to the watermark's if every window that holds it has closed."""
        assert self._grid is not None
        panes = self._grid.panes_of(times)
        if self._closed is not None and self.watermark is not None:
            is_held = panes > self._closed - self.monitor.span
            panes = np.where(is_held, panes, self._grid.pane_of(self.watermark))
        self.losses.add_each(fate, panes)

    def _on_time(self, rows: Rows, workings: Workings) -> Rows:
        """The rows whose windows are still open. All are tallied."""
        if not len(rows):
            return rows
        self.changed = self._stale = True
        self._silence.note_rows(rows)
        if self._closed is not None and self._grid is not None:
            rows, late = rows_since(rows, self._grid.start_of(self._closed), workings)
            if late is not None:
                self.tally.late += len(late)
                self._note_losses("late", late)
        self.tally.counted += len(rows)
        self._completeness.note_rows(rows)
        return rows

    def _absorb(self, batches: list[Rows], workings: Workings) -> None:
        for rows in batches:
            seating = None if rows.segment is None else seat(rows.segment, self._roster.admit)
            if seating is not None:
                self.dispatch.send_rows(rows, seating)
            self._count(rows, seating, workings, self._roster)

    def _count(
        self, rows: Rows, seating: Seating | None, workings: Workings, roster: Roster | None = None
    ) -> None:
        for share in split(rows, seating, self.monitor, workings):
            self._between_steps()
            count = share.portion.rows
            if roster is not None and share.segment is not None:
                roster.note(share.segment, share.pane, share.pane)
            if part_of(share.segment, self.dispatch.parts):
                self.tally.counted -= count
                self.tally.handed_on += count
            elif not self._segments.count(share):
                self._overflow(share.pane, count)
                continue
            self.losses.add("counted", share.pane, count)

    def _overflow(self, pane: int, rows: int) -> None:
        if self.losses.add_hole("overflow", pane, pane):
            log.warning("Leaving records out of %r: %s", self.name, OVERFLOW)
        self.tally.counted -= rows
        self.tally.overflow += rows

    def _close_through(self, through: int) -> None:
        if self._grid is not None and (self._closed is None or through > self._closed):
            self.dispatch.send_closing(through, self.losses)
            self.outbox += self._close(through)
            settled = format_instant(self._grid.start_of(through))
            self._running = {name: r for name, r in self._running.items() if (r.window_end or "") > settled}

    def _judge_open_windows(self, settled: int) -> None:
        """Judge the steps of the first open window that no more rows are expected for."""
        if self._closed is None:
            return
        if (until := self._completeness.take_complete_steps(self._closed, settled, self.losses)) is not None:
            self.dispatch.send_closing(None, self.losses, until)
            for event in self._segments.judge_open_windows(self._closed, until):
                self.outbox.append(self._stamper.event(event))
                self._stale = True
            self.changed |= self._segments.has_unsaved

    def _close(self, through: int, input_end: int | None = None) -> Iterator[Output]:
        after, self._closed = self._closed, through
        for segment, output in self._segments.close(
            after, through, lambda end: self._completeness.complete_until(end, self.losses, input_end)
        ):
            self._between_steps()
            if isinstance(output, EstimateRecord):
                # Kept with its losses, which are about to be forgotten.
                segment.last_record = self._stamper.with_losses(output, self.losses)
                yield self._stamper.record(segment.last_record)
            else:
                yield self._stamper.event(output)
        self.changed |= self._segments.has_unsaved
        self._roster.expire(through)
        self.losses.expire(through + 1 - self.monitor.span)

    def _refresh_segments(self, present: int | None) -> Iterator[list[EstimateRecord]]:
        for step in self._segments.refreshing(lambda: self._closed, present):
            outputs = list(map(self._annotated, step))
            if events := [output for output in outputs if isinstance(output, AlertEvent)]:
                self.outbox += events
                self.changed = True
            yield [output for output in outputs if isinstance(output, EstimateRecord)]
        self._stale |= self._segments.any_stale

    def _preview(self, present: int | None) -> Iterator[list[EstimateRecord]]:
        """Estimates that include the rows held for a warm-up, from a copy that is then thrown away."""
        scratch = MonitorState(
            self.name,
            self.monitor,
            identity=self._stamper.identity,
            since=self._stamper.since,
            parts=self.dispatch.parts,
        )
        if roster := self._roster.to_bytes():
            scratch._roster.restore(roster)
        scratch._segments.copy_panes(self._segments)
        scratch._absorb(self._binner.preview(), Workings())
        notes = self._binner.progress()
        for records in scratch._refresh_segments(present):
            if not self._binner.holding:
                return
            yield [replace(record, alerts=(), warnings=record.warnings + notes) for record in records]

    def _annotated(self, output: Output) -> Output:
        if isinstance(output, EstimateRecord):
            return self._stamper.record(self._stamper.with_losses(output, self.losses))
        return self._stamper.event(output)
