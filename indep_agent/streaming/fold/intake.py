"""What a block does to a shard: its new rows go to the monitors, and its times move the watermark."""

import logging
from collections import defaultdict
from operator import methodcaller
from typing import TYPE_CHECKING, NamedTuple

from indep_agent.monitoring.partitioning import Workings
from indep_agent.monitoring.read_ahead import read_ahead
from indep_agent.records.cautions import RELABELLED, Cautions, merged
from indep_agent.status import Holdup
from indep_agent.streaming.fold.head import Link
from indep_agent.streaming.fold.progress import Freshness
from indep_agent.streaming.fold.watermark import Times, key_of, times_of
from indep_agent.streaming.wire.blocks import Block, Selection, Unpacker
from indep_agent.topology.topics import is_pattern, matches

if TYPE_CHECKING:
    from indep_agent.streaming.fold.shard import Shard

log = logging.getLogger(__name__)

# A partition is named once it is behind by the grace period and this many slides.
_HOLDUP_SLIDES = 3


class Folded(NamedTuple):
    """What a block had beside new rows: rows that the shard had had, and offsets that it passed over."""

    duplicates: int
    missed: int


class Intake:
    """Folds blocks into the monitors of one shard."""

    def __init__(self, shard: "Shard") -> None:
        self._shard, self._head = shard, shard.head
        topology, routes = shard.topology, shard.routes.values()
        # Those that ingest feeds. The later parts of a spread monitor are fed by its part 0.
        self._roster = [route.id for route in routes if not route.part]
        # The monitors that have windows, by their topics joined with commas: these share a watermark.
        self._timed: dict[str, list[str]] = defaultdict(list)
        for route in routes:
            if topology.monitors[route.name].window and not route.part:
                self._timed[key_of(route.topics)].append(route.id)
        self._topics_of = {monitor: topics for topics, group in self._timed.items() for monitor in group}
        self._has_patterns = any(map(is_pattern, topology.topics))
        self._holdups: dict[str, Holdup | None] = {}

    def fold(self, block: Block) -> Folded:
        """Take in a block."""
        head, workings = self._head, Workings()
        unpacker = Unpacker(block)
        fresh = Freshness(block, unpacker, head.progress)
        if not all(map(head.accounts.__contains__, self._roster)) or block.monitors != self._roster:
            self._match_roster(block, has_news=fresh.any_span)
        offered = 0 if block.origins is None else fresh.count(block.origins, block.rows)
        for selection in block.selections if fresh.any_span else ():
            if selection.monitor in head.accounts:
                self._offer(selection, unpacker, fresh, offered, block.written_at, workings)
        topic_id, is_on_our_clock = block.views[block.topic].id, block.clock == head.clock
        missed = head.progress.extend(block.topic, topic_id, block.spans, with_times=is_on_our_clock)
        if block.is_partial:
            head.progress.note_partial(block)
        else:
            topology = self._shard.topology
            for topics, monitors in self._timed.items():
                names = self._shard.routes[monitors[0]].topics
                self._move_time(topics, times_of(names, head.progress, block, topology.max_lag))
            if self._has_patterns:
                head.progress.tidy(block, topology.topics)
        return Folded(block.rows - offered, missed if self._roster and head.accounts else 0)

    def advance(self, monitor: str) -> None:
        """Close what the watermark allows. Called after any change, so a restore finds nothing to close."""
        if (watermark := self._head.watermarks.get(self._topics_of.get(monitor, ""))) is not None:
            self._shard.apply(monitor, methodcaller("advance", watermark))

    def present(self, monitor: str) -> int | None:
        """The event time of the monitor's leading partition."""
        return self._head.presents.get(self._topics_of.get(monitor, ""))

    def holdup(self, monitor: str) -> Holdup | None:
        """The partition whose clock keeps several of the monitor's windows open, if there is one."""
        holdup = self._holdups.get(self._topics_of.get(monitor, ""))
        spec = self._shard.topology.monitors[self._shard.routes[monitor].name]
        patience = spec.grace_period + _HOLDUP_SLIDES * (spec.pane_length or 0)
        return holdup if holdup and holdup.behind > patience else None

    def _offer(
        self,
        selection: Selection,
        unpacker: Unpacker,
        fresh: Freshness,
        offered: int,
        now: int,
        workings: Workings,
    ) -> None:
        """Give a monitor its new rows of a block, which has `offered` new ones before any filter."""
        monitor = selection.monitor
        rows, mask = unpacker.rows(selection), fresh.mask(selection.origins)
        rows = rows if mask is None else rows[mask]
        filtered, lost = max(offered - len(rows), 0), None
        if (left_out := selection.left_out) is not None:
            filtered = fresh.count(left_out.filtered, left_out.filtered_rows)
            lost, mask = unpacker.lost(left_out), fresh.mask(left_out.lost)
            lost = lost if mask is None else lost[mask]
        if not (len(rows) or filtered or lost):
            return
        if selection.cautions:
            self._caution(monitor, selection.cautions)
        self._head.filtered[monitor] += filtered
        self._shard.note_input(monitor, len(rows) + (len(lost) if lost else 0), now)
        if (state := self._shard.states.get(monitor)) is not None:
            with self._shard.guarding(monitor):
                state.fold(rows, workings)
                if lost:
                    state.lose(lost, self.present(monitor))
            self.advance(monitor)

    def _caution(self, monitor: str, cautions: Cautions) -> None:
        account = self._head.accounts[monitor]
        # The old labels are only in the windows that were open when the new ones first came.
        if account.knows_types or RELABELLED in account.cautions:
            cautions = {kind: span for kind, span in cautions.items() if kind != RELABELLED}
        self._shard.set_cautions(monitor, merged(account.cautions, cautions, self.present(monitor)))

    def _move_time(self, topics: str, times: Times) -> None:
        head, monitors = self._head, self._timed[topics]
        if times.present is not None:
            head.presents[topics] = times.present
        if times.holdup != self._holdups.get(topics):
            self._holdups[topics] = times.holdup
            self._shard.touched.update(filter(head.accounts.__contains__, monitors))
        if (watermark := times.watermark) is None or watermark <= head.watermarks.get(topics, watermark - 1):
            return
        # Believing the very first records gains nothing until a window can close, and they may be wrong.
        if times.is_sure or any(
            state.can_close(watermark) for state in filter(None, map(self._shard.states.get, monitors))
        ):
            head.watermarks[topics] = watermark
            for monitor in read_ahead(monitors, self._shard.states, methodcaller("to_be_closed", watermark)):
                self.advance(monitor)

    def _match_roster(self, block: Block, *, has_news: bool) -> None:
        """Begin a monitor with the first block that knows it, and begin it again if records pass it by.

        That happens while workers with the old topology and the new run side by side.
        """
        known, accounts = set(block.monitors), self._head.accounts
        from_the_start = self._head.next_block == 0 and not self._head.progress.is_begun
        for monitor in self._roster:
            route = self._shard.routes[monitor]
            if monitor in known and monitor not in accounts:
                since = None if from_the_start else block.written_at
                self._shard.begin(
                    monitor, since, Link(self._head.position, since) if route.followers else None
                )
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
                self._shard.drop(monitor)
