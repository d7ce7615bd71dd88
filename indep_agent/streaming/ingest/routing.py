"""A decoded batch into blocks: one for each shard, or several where one would not fit in a message."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
from msgspec.structs import replace

from indep_agent.data.columns import Ints, Mask
from indep_agent.data.lost_rows import LostRows
from indep_agent.records import NO_TIME, Batch, Rejection
from indep_agent.records.cautions import BEFORE_ALL, RELABELLED
from indep_agent.records.changes.events import Phase
from indep_agent.records.changes.repeats import groups_of
from indep_agent.records.neighbours import filtered_times, lost_rows
from indep_agent.streaming.ingest.event_time import CONFIRMING_RECORDS, EventClock
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import (
    Block,
    MonitorPortion,
    Packer,
    Route,
    SnapshotStatus,
    Span,
    TopicView,
    clock_of,
    routes_by_shard,
)
from indep_agent.topology import Topology
from indep_agent.topology.topics import matches
from indep_agent.units import SECOND

_TOPICS_REMEMBERED = 1024
_NONE = np.iinfo(np.int64).min


@dataclass(frozen=True)
class TopicReading:
    """What one poll gave of one topic."""

    topic: str
    # Of each input record.
    origins: Origins
    batch: Batch | None
    # For each partition that moved, the offset that it was at and the one that it is at now.
    moves: Mapping[int, tuple[int, int]]
    # The partitions that until now have had only unusable records for a while.
    barren: Collection[int] = ()
    # The partitions that were read to their end.
    drained: Collection[int] = ()
    # Each partition's clock before these records.
    clocks: Mapping[int, EventClock] = field(default_factory=dict)
    # Where snapshots stand after them, in the partitions whose windows must wait for one.
    snapshots: Mapping[int, SnapshotStatus | None] = field(default_factory=dict)
    # The partitions in which these are the first records after some that Kafka deleted unread.
    gaps: Collection[int] = ()
    # Its blocks are to carry no other topic's view, as a later one of the same poll will.
    is_partial: bool = False

    @classmethod
    def without_records(cls, topic: str, moves: Mapping[int, tuple[int, int]]) -> "TopicReading":
        """The reading of a poll that gave nothing."""
        nothing = np.empty(0, np.int64)
        return cls(topic, Origins(nothing, nothing), None, moves)

    @cached_property
    def record_times(self) -> tuple[Ints, Ints]:
        """The position and the event time of each record that has one."""
        if self.batch is None or self.batch.times is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        positions, times = self.batch.positions, self.batch.times
        # Time goes on while every record is rejected, or no window would close to tell of that.
        for table in self.batch.tables.values():
            if not len(positions) and table.times is not None:
                positions, times = table.positions, table.times
        # A record has one say, however many rows it gives.
        speaks = (times != NO_TIME) & (np.diff(positions, append=-1) != 0)
        return positions[speaks], times[speaks]

    @cached_property
    def in_snapshot(self) -> Mask:
        """Which records are a snapshot's rows."""
        found = np.zeros(len(self.origins.offsets), bool)
        if self.batch is not None and (changes := self.batch.changes) is not None:
            found[changes.positions[changes.phases != Phase.STREAMED]] = True
        return found


@dataclass(frozen=True)
class Routed:
    """The blocks for some consecutive records of a reading."""

    spans: list[Span]
    # By shard, for all that have monitors.
    blocks: dict[int, bytes]
    # Each partition's clock after these records.
    clocks: Mapping[int, EventClock]
    # A record whose rows for some monitors no block could hold.
    rejected: Rejection | None = None


class Router:
    """Cuts readings into blocks: ordinary ones, or with `is_backfill` those that hold a topic's history."""

    def __init__(self, topology: Topology, shards: int, max_bytes: int, *, is_backfill: bool = False) -> None:
        self._is_backfill = is_backfill
        self._monitors = topology.monitors
        self._max_bytes = max_bytes
        self._clock = clock_of(topology)
        fed = ([route for route in own if not route.part] for own in routes_by_shard(topology, shards))
        self._routes = {number: own for number, own in enumerate(fed) if own}
        self._vacant = [number for number in range(shards) if number not in self._routes]
        self._rosters = {number: [route.id for route in own] for number, own in self._routes.items()}
        self._readers = lru_cache(_TOPICS_REMEMBERED)(self._find_readers)
        self._bytes_per_record: dict[str, float] = defaultdict(lambda: 1.0)

    def route(self, reading: TopicReading, views: dict[str, TopicView]) -> Iterator[Routed]:
        """The reading's blocks, in as many rounds as it takes for each to fit a message."""
        portions = self._portions(reading)
        total = len(reading.origins.offsets)
        reached = {partition: start for partition, (start, _) in reading.moves.items()}
        clocks, first = reading.clocks, 0
        while True:
            last = min(
                first + max(int(0.8 * self._max_bytes / self._bytes_per_record[reading.topic]), 1), total
            )
            moved = _clocks_moved(reading, first, last, clocks)
            spans = _spans(reading, first, last, reached, moved)
            packer = Packer(reading.origins, first, last)
            seal_for = partial(self._block, reading, views, spans, packer)
            blocks = {shard: seal_for(shard, portions) for shard in self._rosters}
            largest, rejected = max(map(len, blocks.values())), None
            if last > first:
                self._bytes_per_record[reading.topic] = largest / (last - first)
            if largest > self._max_bytes and last - first > 1:
                continue
            if largest > self._max_bytes and last > first:
                losers: list[str] = []
                for shard in [shard for shard, block in blocks.items() if len(block) > self._max_bytes]:
                    routes = self._readers(reading.topic)[shard]
                    blocks[shard], names = self._shed(partial(seal_for, shard), routes, portions, packer)
                    losers += names
                detail = (
                    f"its values for one shard take {largest:,} bytes, over the limit of {self._max_bytes:,}."
                )
                rejected = Rejection(first, "too_large", detail, tuple(sorted(losers)))
            reached |= {span.partition: span.end for span in spans}
            clocks = {**clocks, **moved}
            yield Routed(spans, blocks, clocks, rejected)
            if (first := last) == total:
                return

    def for_vacant_shards(
        self, topic: str, spans: list[Span], views: dict[str, TopicView], *, is_partial: bool = False
    ) -> dict[int, bytes]:
        """Blocks without rows for the shards without monitors, so a later one knows where it joins."""
        views = {topic: views[topic]} if is_partial else views
        block = Block(
            int(time.time() * SECOND), [], self._clock, views, topic, spans, None, 0, [], [], is_partial
        )
        return dict.fromkeys(self._vacant, block.to_bytes())

    def _find_readers(self, topic: str) -> dict[int, list[Route]]:
        """By shard, the monitors that read a topic."""
        return {
            number: [route for route in own if matches(route.topics, topic)]
            for number, own in self._routes.items()
        }

    def _portions(self, reading: TopicReading) -> dict[str, MonitorPortion]:
        """By monitor id. Monitors that fare alike get the same arrays, which a block then carries once."""
        portions: dict[str, MonitorPortion] = {}
        alike: dict[tuple[int, int, int, bool], tuple[LostRows, Ints | None]] = {}
        if (batch := reading.batch) is None:
            return portions
        for route in (route for routes in self._readers(reading.topic).values() for route in routes):
            monitor = self._monitors[route.name]
            (rows, positions), left_out = batch.select(monitor), batch.left_out(monitor)
            timed = monitor.window is not None
            if (key := (id(positions), id(left_out.filtered), id(left_out.lost), timed)) not in alike:
                lost = lost_rows(batch, rows, positions, left_out, timed=timed)
                alike[key] = lost, filtered_times(batch, left_out, timed=timed)
            lost, times = alike[key]
            cautions = batch.cautions(monitor)
            if batch.has_decoded_labels(monitor):
                cautions[RELABELLED] = BEFORE_ALL, BEFORE_ALL
            portions[route.id] = MonitorPortion(
                rows, positions, timed, left_out.filtered, lost, left_out.lost, cautions, times
            )
        return portions

    def _block(
        self,
        reading: TopicReading,
        views: dict[str, TopicView],
        spans: list[Span],
        packer: Packer,
        shard: int,
        portions: Mapping[str, MonitorPortion],
    ) -> bytes:
        origins, rows, selections = None, 0, []
        if (routes := self._readers(reading.topic)[shard]) and reading.batch is not None:
            origins, rows = packer.origins(reading.batch.positions), packer.count(reading.batch.positions)
            selections = [packer.selection(route.id, portions[route.id]) for route in routes]
        now, roster = int(time.time() * SECOND), self._rosters[shard]
        block = Block(
            now,
            roster,
            self._clock,
            {reading.topic: views[reading.topic]} if reading.is_partial else views,
            reading.topic,
            spans,
            origins,
            rows,
            selections,
            packer.take_arrays(),
            reading.is_partial,
        )
        return block.to_backfill_bytes() if self._is_backfill else block.to_bytes()

    def _shed(
        self,
        seal_with: Callable[[Mapping[str, MonitorPortion]], bytes],
        routes: list[Route],
        portions: Mapping[str, MonitorPortion],
        packer: Packer,
    ) -> tuple[bytes, list[str]]:
        """A block of one record that fits, and the monitors that lose the record: the heaviest."""

        def size(route: Route) -> int:
            packer.selection(route.id, portions[route.id])
            return sum(map(len, packer.take_arrays()))

        heaviest_first, count = sorted(routes, key=size, reverse=True), 1
        while True:
            losers = heaviest_first[:count]
            block = seal_with({**portions, **{route.id: _all_lost(portions[route.id]) for route in losers}})
            if len(block) <= self._max_bytes or count >= len(routes):
                return block, [route.name for route in losers]
            count += count // 4 + 1


def _all_lost(portion: MonitorPortion) -> MonitorPortion:
    """The portion with every row that it would have counted turned into a lost one."""
    lost = np.sort(np.concatenate([portion.positions, portion.lost_positions]))
    return portion._replace(
        rows=portion.rows[:0],
        positions=portion.positions[:0],
        lost=LostRows(np.ones(len(lost), bool)),
        lost_positions=lost,
    )


def _clocks_moved(
    reading: TopicReading, first: int, last: int, clocks: Mapping[int, EventClock]
) -> dict[int, EventClock]:
    """The new clock of each partition that has a time among these records."""
    positions, times = reading.record_times
    records, now = slice(*positions.searchsorted((first, last))), int(time.time() * SECOND)
    positions, times = positions[records], times[records]
    moved = {}
    for number, members in groups_of(reading.origins.partitions[positions]):
        clock, own = clocks.get(number, EventClock()), times[members]
        if reading.snapshots and (is_read := reading.in_snapshot[positions[members]]).any():
            clock, own = clock.after_unordered(own[is_read], now), own[~is_read]
        moved[number] = clock.after(own, now) if len(own) else clock
    return moved


def _spans(
    reading: TopicReading, first: int, last: int, reached: Mapping[int, int], moved: Mapping[int, EventClock]
) -> list[Span]:
    partitions, offsets = reading.origins
    if last == len(offsets):
        ends = {partition: end for partition, (_, end) in reading.moves.items()}
    else:
        lasts = highest(partitions[first:last], offsets[first:last], max(reading.moves) + 1)
        ends = {partition: offset + 1 for partition, offset in enumerate(lasts) if offset is not None}
    spans = []
    for number, end in ends.items():
        start, drained = reached[number], number in reading.drained and end == reading.moves[number][1]
        if (clock := moved.get(number)) is None:
            span = Span(number, start, end, None, number in reading.barren, drained)
        else:
            span = Span(number, start, end, clock.time, False, drained, not clock.is_sure, clock.ahead)
            if number in reading.gaps:
                span = replace(span, resumes_at=_first_time(reading, number))
        if (snapshot := reading.snapshots.get(number)) is not None:
            rows_follow = (reading.in_snapshot[last:] & (partitions[last:] == number)).any()
            span = replace(span, snapshot=SnapshotStatus(holds=True) if rows_follow else snapshot)
        spans.append(span)
    return spans


def _first_time(reading: TopicReading, partition: int) -> int:
    """About the event time of a partition's first records. A few wrong times do not move it."""
    positions, times = reading.record_times
    return int(np.median(times[reading.origins.partitions[positions] == partition][:CONFIRMING_RECORDS]))


def highest(partitions: Ints, values: Ints, size: int) -> list[int | None]:
    """For each partition number below `size`, the highest of its values."""
    found = np.full(size, _NONE)
    if len(values):
        runs = np.flatnonzero(np.diff(partitions, prepend=-1))
        np.maximum.at(found, partitions[runs], np.maximum.reduceat(values, runs))
    return [None if value == _NONE else value for value in found.tolist()]
