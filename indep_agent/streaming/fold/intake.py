"""What a block does to a shard: its new rows go to the monitors, and its times move the watermark."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Container
from operator import methodcaller
from typing import NamedTuple

from indep_agent.monitoring.partitioning import Workings
from indep_agent.monitoring.read_ahead import read_ahead
from indep_agent.records.cautions import RELABELLED, Cautions, merged
from indep_agent.streaming.fold.activity import activities_of
from indep_agent.streaming.fold.backfill import Backfills, within_history
from indep_agent.streaming.fold.head import Backfill, SpreadLink
from indep_agent.streaming.fold.monitors import Monitors
from indep_agent.streaming.fold.progress import NewRows, Progress
from indep_agent.streaming.fold.watermark import EventTimes, times_of
from indep_agent.streaming.wire.blocks import Block, PackedSelection, Unpacker
from indep_agent.topology.topics import is_pattern, matches

log = logging.getLogger(__name__)


class Irregularities(NamedTuple):
    """What was amiss with a block: rows that the shard had had before, and source offsets that it skipped."""

    duplicates: int
    missed: int


class Intake:
    """Folds blocks into the monitors of one shard, so that each source record counts once."""

    def __init__(self, monitors: Monitors, backfills: Backfills) -> None:
        self._backfills = backfills
        self._monitors, self._head, self._times = monitors, monitors.head, monitors.times
        # The monitors that ingest feeds. The later parts of a spread monitor are fed by its part 0.
        self._fed = [route.id for route in monitors.routes.values() if not route.part]
        # Those that watch for silence, by their topics and whether they watch each topic by itself.
        self._watching_silence: dict[tuple[tuple[str, ...], bool], list[str]] = defaultdict(list)
        for monitor in self._fed:
            if (spec := monitors.spec(monitor)).watches_silence:
                self._watching_silence[monitors.routes[monitor].topics, spec.is_by_topic].append(monitor)
        self._has_patterns = any(map(is_pattern, monitors.topology.topics))

    def fold(self, block: Block) -> Irregularities:
        """Give the monitors the block's new rows, note its offsets, and close the windows that are due."""
        head, unpacker = self._head, Unpacker(block)
        new_rows = NewRows(block, unpacker, head.progress)
        if not all(map(head.accounts.__contains__, self._fed)) or block.monitors != self._fed:
            self._begin_or_drop_monitors(block, has_news=new_rows.any_span)
        offered = self._offer_all(block, unpacker, new_rows, head.accounts, self._times.present)
        self._note_gap(block, head.progress, self._fed)
        missed = head.progress.extend(block, with_times=block.clock == head.clock)
        if block.is_partial:
            head.progress.note_partial(block)
        else:
            topology = self._monitors.topology
            for topics, monitors in self._times.groups.items():
                names = self._monitors.routes[monitors[0]].topics
                self._move_watermark(topics, times_of(names, head.progress, block, topology.max_lag))
            if self._has_patterns:
                head.progress.forget_deleted_topics(block, topology.topics)
            self._judge_silence(block)
        return Irregularities(block.rows - offered, missed if self._fed and head.accounts else 0)

    def fold_backfill(self, block: Block) -> None:
        """Give a backfill block's rows to the monitors whose history they are, unless they have had them."""
        unpacker, known, began = Unpacker(block), set(block.monitors), time.thread_time()
        for key, monitors in self._backfills.running().items():
            if known.issuperset(monitors):
                self._fold_history(self._head.backfills[key], monitors, block, unpacker)
        self._backfills.fold_seconds = time.thread_time() - began

    def _fold_history(
        self, backfill: Backfill, monitors: list[str], block: Block, unpacker: Unpacker
    ) -> None:
        if (own := within_history(backfill, block)) is not None:
            new_rows = NewRows(own, unpacker, backfill.progress, is_cut=own.spans != block.spans)
            self._offer_all(own, unpacker, new_rows, set(monitors), lambda _: backfill.present)
            self._note_gap(own, backfill.progress, monitors)
            backfill.progress.extend(own, with_times=block.clock == self._head.clock)
        self._backfills.advance(backfill, monitors, block)

    def _offer_all(
        self,
        block: Block,
        unpacker: Unpacker,
        new_rows: NewRows,
        monitors: Container[str],
        present_of: Callable[[str], int | None],
    ) -> int:
        """Give these monitors their new rows. Returns how many the block has before any filter."""
        workings = Workings()
        offered = 0 if block.origins is None else new_rows.count(block.origins, block.rows)
        for selection in block.selections if new_rows.any_span else ():
            if selection.monitor in monitors:
                present = present_of(selection.monitor)
                self._offer(selection, unpacker, new_rows, offered, block.written_at, present, workings)
        return offered

    def _offer(
        self,
        selection: PackedSelection,
        unpacker: Unpacker,
        new_rows: NewRows,
        offered: int,
        now: int,
        present: int | None,
        workings: Workings,
    ) -> None:
        """Give a monitor its new rows of a block, which has `offered` new ones before any filter."""
        monitor = selection.monitor
        rows, mask = unpacker.rows(selection), new_rows.mask(selection.origins)
        rows = rows if mask is None else rows[mask]
        filtered, lost = max(offered - len(rows), 0), None
        if (left_out := selection.left_out) is not None:
            filtered = new_rows.count(left_out.filtered, left_out.filtered_rows)
            lost, mask = unpacker.lost(left_out), new_rows.mask(left_out.lost)
            lost = lost if mask is None else lost[mask]
        if not (len(rows) or filtered or lost):
            return
        if selection.cautions:
            self._add_cautions(monitor, selection.cautions, present)
        self._head.filtered[monitor] += filtered
        self._monitors.note_input(monitor, len(rows) + (len(lost) if lost else 0), now)
        if (state := self._monitors.states.get(monitor)) is not None:
            with self._monitors.guarding(monitor):
                state.fold(rows, workings)
                if lost:
                    state.lose(lost, present)
                if left_out and (times := unpacker.filtered_times(left_out)) is not None:
                    mask = new_rows.mask(left_out.filtered)
                    state.filter_out(times if mask is None else times[mask])
            self._monitors.close_due_windows(monitor)

    def _note_gap(self, block: Block, progress: Progress, monitors: list[str]) -> None:
        """Keep records that Kafka deleted unread from being taken for a fall in volume."""
        if block.clock != self._head.clock or (end := progress.end_of_gap(block)) is None:
            return
        for monitor in monitors:
            reads_topic = matches(self._monitors.routes[monitor].topics, block.topic)
            if reads_topic and self._monitors.spec(monitor).watches_volume:
                self._monitors.apply(monitor, methodcaller("miss", 0, end, "deleted"))

    def _add_cautions(self, monitor: str, cautions: Cautions, present: int | None) -> None:
        account = self._head.accounts[monitor]
        # The old labels are only in the windows that were open when the new ones first came.
        if account.knows_types or RELABELLED in account.cautions:
            cautions = {kind: span for kind, span in cautions.items() if kind != RELABELLED}
        self._monitors.set_cautions(monitor, merged(account.cautions, cautions, present))

    def _move_watermark(self, topics: str, times: EventTimes) -> None:
        head, monitors = self._head, self._times.groups[topics]
        if times.present is not None:
            head.presents[topics] = times.present
        if times.lagging_partition != self._times.lagging.get(topics):
            self._times.lagging[topics] = times.lagging_partition
            self._monitors.unreported.update(filter(head.accounts.__contains__, monitors))
        if (watermark := times.watermark) is None or watermark <= head.watermarks.get(topics, watermark - 1):
            return
        monitors = [monitor for monitor in monitors if self._times.backfill_of(monitor) is None]
        # The first few records may have wrong times, so their watermark is kept only if it closes a window.
        if times.is_sure or any(
            state.can_close(watermark) for state in filter(None, map(self._monitors.states.get, monitors))
        ):
            head.watermarks[topics] = watermark
            for monitor in read_ahead(
                monitors, self._monitors.states, methodcaller("to_be_closed", watermark)
            ):
                self._monitors.close_due_windows(monitor)

    def _judge_silence(self, block: Block) -> None:
        for (names, by_topic), monitors in self._watching_silence.items():
            activities = activities_of(names, by_topic, self._head.progress, block)
            for monitor in monitors:
                # Until it has had the history, a monitor does not know which pauses are usual.
                if self._times.backfill_of(monitor) is None:
                    self._monitors.judge_silence(monitor, activities)

    def _begin_or_drop_monitors(self, block: Block, *, has_news: bool) -> None:
        """Begin a monitor with the first block that lists it, and drop it if a later block has left it out.

        It would then lack records. That happens while workers with the old topology and the new run side by
        side, and it begins again with the next block that lists it.
        """
        known, accounts = set(block.monitors), self._head.accounts
        from_the_start = self._head.next_block == 0 and not self._head.progress.is_begun
        for monitor in self._fed:
            route = self._monitors.routes[monitor]
            if monitor in known and monitor not in accounts:
                since = None if from_the_start else block.written_at
                link = SpreadLink(self._head.position, since) if route.followers else None
                self._monitors.begin(monitor, since, link, self._backfills.begin(monitor))
            elif (
                monitor not in known
                and monitor in accounts
                and has_news
                and matches(route.topics, block.topic)
            ):
                log.warning(
                    "A worker without the monitor %r is reading %s, so it starts afresh.",
                    route.name,
                    block.topic,
                )
                self._monitors.drop(monitor)
