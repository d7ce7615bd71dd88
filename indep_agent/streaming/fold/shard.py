"""A shard: the monitors routed to one partition of the updates topic.

Its state is a function of that partition's blocks alone. No clock and no other worker has a say, so whoever
folds the same blocks again closes the same windows with the same contents.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Mask
from indep_agent.errors import InputError
from indep_agent.monitoring.removal import farewell
from indep_agent.monitoring.state import MonitorState
from indep_agent.status import MonitorStatus
from indep_agent.streaming.fold.changelog import Changelog, Changes, Checkpoint, Head
from indep_agent.streaming.wire.blocks import Block, Route, Unpacker, clock_of
from indep_agent.streaming.wire.framing import unseal
from indep_agent.topology import Topology

log = logging.getLogger(__name__)


class Folded(NamedTuple):
    duplicates: int
    missed: int


class Shard:
    def __init__(
        self, topology: Topology, routes: list[Route], changelog: Changelog, shard_count: int
    ) -> None:
        self._topology = topology
        self._routes = {route.id: route for route in routes}
        self._roster = list(self._routes)
        # The monitors that have windows, by their topics joined with commas: these share a watermark.
        self._timed: dict[str, list[str]] = defaultdict(list)
        for route in routes:
            if topology.monitors[route.name].window:
                self._timed[",".join(sorted(route.topics))].append(route.id)
        self._topics_of = {monitor: topics for topics, group in self._timed.items() for monitor in group}
        self.changelog = changelog
        self.head = changelog.head or Head(shard_count)
        if self.head.shard_count != shard_count:
            raise InputError(
                f"The state was written for {self.head.shard_count} shards, and the topics now have "
                f"{shard_count} partitions. 'indep-agent reset' starts the topology afresh."
            )
        if self.head.clock != (clock := clock_of(topology)):
            self.head.clock, self.head.watermarks = clock, {}
            self.head.progress.forget_times()
        parts = changelog.read()
        self.states = {
            monitor: MonitorState.restore(
                route.name,
                topology.monitors[route.name],
                parts[monitor],
                identity=topology.identity(route.name),
            )
            for monitor, route in self._routes.items()
            if monitor in parts
        }
        self._dropped = parts.keys() - self.states.keys()
        # What dropped monitors still owe, to be published before the checkpoint that deletes their state.
        self.farewells = [output for monitor in sorted(self._dropped) for output in farewell(parts[monitor])]
        if self._dropped:
            log.info("Deleting the state of %d monitors that were removed or changed.", len(self._dropped))
        self.head.filtered = {monitor: self.head.filtered[monitor] for monitor in self.states}
        self._unsaved_monitors: set[str] = set()
        # The monitors whose estimates or counts may have changed since they were last asked for.
        self.touched = set(self.states)
        self.saved_block = self.head.next_block
        self.unsaved_bytes = 0
        for monitor in self.states:
            self._advance(monitor)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._dropped or self._unsaved_monitors) or self.saved_block != self.head.next_block

    def fold(self, value: bytes) -> Folded:
        """Take in the block at `head.next_block`."""
        block = unseal("block", value, Block)
        unpacker = Unpacker(block)
        topic_id = block.views[block.topic].id
        fresh = _Freshness(block, unpacker, self.head)
        if len(self.states) < len(self._roster) or block.monitors != self._roster:
            self._match_roster(block, has_news=fresh.any_span)
        duplicates = 0
        if block.origins is not None:
            mask = fresh.mask(block.origins)
            offered = block.rows if mask is None else int(mask.sum())
            duplicates = block.rows - offered
            for selection in block.selections if offered else ():
                if (state := self.states.get(selection.monitor)) is not None:
                    rows, mask = unpacker.rows(selection), fresh.mask(selection.origins)
                    rows = rows if mask is None else rows[mask]
                    state.fold(rows)
                    self.head.filtered[selection.monitor] += offered - len(rows)
                    self.mark_changed(selection.monitor)
                    self._advance(selection.monitor)
        is_on_our_clock = block.clock == self.head.clock
        missed = self.head.progress.extend(block.topic, topic_id, block.spans, with_times=is_on_our_clock)
        for topics, monitors in self._timed.items():
            watermark = self.head.progress.watermark(topics.split(","), block.views)
            if watermark is not None and watermark > self.head.watermarks.get(topics, watermark - 1):
                self.head.watermarks[topics] = watermark
                for monitor in filter(self.states.__contains__, monitors):
                    self._advance(monitor)
        self.head.next_block += 1
        self.unsaved_bytes += len(value)
        return Folded(duplicates, missed if self.states else 0)

    def mark_changed(self, monitor: str) -> None:
        self.touched.add(monitor)
        self._unsaved_monitors.add(monitor)

    def checkpoint(self) -> Checkpoint:
        changes: Changes = {
            monitor: self.states[monitor].changes() for monitor in sorted(self._unsaved_monitors)
        }
        changes = {monitor: parts for monitor, parts in changes.items() if parts}
        checkpoint = self.changelog.checkpoint(self.head, changes, self._dropped)
        self.touched |= self._unsaved_monitors
        self._dropped, self._unsaved_monitors, self.unsaved_bytes = set(), set(), 0
        return checkpoint

    def statuses(self, monitors: set[str]) -> Iterator[tuple[str, MonitorStatus]]:
        for monitor in monitors:
            state = self.states[monitor]
            yield (
                state.name,
                MonitorStatus(
                    records=tuple(state.latest()),
                    watermark=state.watermark,
                    state_bytes=state.state_bytes,
                    counted=state.tally.counted,
                    late=state.tally.late,
                    overflow=state.tally.overflow,
                    filtered=self.head.filtered[monitor],
                ),
            )

    def _advance(self, monitor: str) -> None:
        """Called after whatever could let a window close, so that a restore finds nothing more to close."""
        if (watermark := self.head.watermarks.get(self._topics_of.get(monitor, ""))) is not None:
            state = self.states[monitor]
            state.advance(watermark)
            self.touched.add(monitor)
            if state.changed:
                self._unsaved_monitors.add(monitor)

    def _match_roster(self, block: Block, *, has_news: bool) -> None:
        """A monitor begins with the first block that knows it, and begins again if records pass it by.

        That happens while workers with the old topology and the new run side by side.
        """
        known = set(block.monitors)
        from_the_start = self.head.next_block == 0 and not self.head.progress.is_begun
        for monitor, route in self._routes.items():
            if monitor in known and monitor not in self.states:
                since = None if from_the_start else block.written_at
                self.states[monitor] = MonitorState(
                    route.name,
                    self._topology.monitors[route.name],
                    identity=self._topology.identity(route.name),
                    since=since,
                )
                self._advance(monitor)
                self.head.filtered[monitor] = 0
                self.mark_changed(monitor)
            elif monitor not in known and monitor in self.states and has_news and block.topic in route.topics:
                log.warning(
                    "A worker without the monitor %r is reading %s, so it starts afresh.",
                    route.name,
                    block.topic,
                )
                self.farewells += self.states.pop(monitor).farewell()
                del self.head.filtered[monitor]
                self._dropped.add(monitor)
                self.touched.discard(monitor)
                self._unsaved_monitors.discard(monitor)


class _Freshness:
    """Which of a block's rows the shard has not had before."""

    def __init__(self, block: Block, unpacker: Unpacker, head: Head) -> None:
        self._unpacker = unpacker
        reached = head.progress.of(block.topic, block.views[block.topic].id)
        self._firsts = {
            span.partition: reached[span.partition].offset if span.partition in reached else span.start
            for span in block.spans
        }
        self.any_span = any(span.end > self._firsts[span.partition] for span in block.spans)
        self._all_spans = all(span.start >= self._firsts[span.partition] for span in block.spans)
        self._masks: dict[int, Mask] = {}

    def mask(self, origins: int) -> Mask | None:
        """None if all are fresh, as they are but after a crash or a rebalance."""
        if self._all_spans:
            return None
        if origins not in self._masks:
            firsts = np.zeros(max(self._firsts) + 1, np.int64)
            firsts[list(self._firsts)] = list(self._firsts.values())
            partitions, offsets = self._unpacker.origins(origins)
            self._masks[origins] = offsets >= firsts[partitions]
        return self._masks[origins]
