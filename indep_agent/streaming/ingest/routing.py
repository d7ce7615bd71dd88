"""A decoded batch into blocks: one for each shard, or several where one would not fit in a message."""

import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.data.rows import Rows
from indep_agent.records import Batch, Rejection
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import Block, Packer, Span, TopicView, clock_of, routes_by_shard
from indep_agent.streaming.wire.framing import seal
from indep_agent.topology import Topology
from indep_agent.units import SECOND

_NONE = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Reading:
    """What one poll gave of one topic."""

    topic: str
    # Of each input record.
    origins: Origins
    batch: Batch | None
    # For each partition that moved, the offset that it was at and the one that it is at now.
    moves: Mapping[int, tuple[int, int]]
    # The partitions that until now have had only unusable records for a while.
    barren: Collection[int] = ()


@dataclass(frozen=True)
class Routed:
    """The blocks for some consecutive records of a reading."""

    spans: list[Span]
    # By shard, for all that have monitors.
    blocks: dict[int, bytes]
    # A record that the spans cover and no block could hold.
    rejected: Rejection | None = None


class Router:
    """Cuts readings into blocks."""

    def __init__(self, topology: Topology, shards: int, max_bytes: int) -> None:
        self._monitors = topology.monitors
        self._max_bytes = max_bytes
        self._clock = clock_of(topology)
        routes = {number: own for number, own in enumerate(routes_by_shard(topology, shards)) if own}
        self._vacant = [number for number in range(shards) if number not in routes]
        self._rosters = {number: [route.id for route in own] for number, own in routes.items()}
        self._readers = {
            topic: [[route for route in own if topic in route.topics] for own in routes.values()]
            for topic in topology.topics
        }
        self._bytes_per_record = dict.fromkeys(topology.topics, 1.0)

    def route(self, reading: Reading, views: dict[str, TopicView]) -> Iterator[Routed]:
        """The reading's blocks, in as many rounds as it takes for each to fit a message."""
        selected: dict[str, tuple[Rows, Ints]] = {}
        if reading.batch is not None:
            for shard in self._readers[reading.topic]:
                selected |= {route.id: reading.batch.select(self._monitors[route.name]) for route in shard}
        total = len(reading.origins.offsets)
        reached = {partition: start for partition, (start, _) in reading.moves.items()}
        first = 0
        while True:
            last = min(
                first + max(int(0.8 * self._max_bytes / self._bytes_per_record[reading.topic]), 1), total
            )
            spans = _spans(reading, first, last, reached)
            blocks = self._blocks(reading, views, selected, spans, Packer(reading.origins, first, last))
            largest, rejected = max(map(len, blocks.values())), None
            if last > first:
                self._bytes_per_record[reading.topic] = largest / (last - first)
            if largest > self._max_bytes and last - first > 1:
                continue
            if largest > self._max_bytes and last > first:
                detail = (
                    f"its values for one shard take {largest:,} bytes, over the limit of {self._max_bytes:,}."
                )
                rejected = Rejection(first, "too_large", detail)
                spans = [Span(span.partition, span.start, span.end, None) for span in spans]
                blocks = self._blocks(reading, views, selected, spans, Packer(reading.origins, first, first))
            reached |= {span.partition: span.end for span in spans}
            yield Routed(spans, blocks, rejected)
            if (first := last) == total:
                return

    def for_vacant_shards(
        self, topic: str, spans: list[Span], views: dict[str, TopicView]
    ) -> dict[int, bytes]:
        """Blocks without rows for the shards without monitors, so a later one knows where it joins."""
        block = Block(int(time.time() * SECOND), [], self._clock, views, topic, spans, None, 0, [], [])
        return dict.fromkeys(self._vacant, seal("block", block))

    def _blocks(
        self,
        reading: Reading,
        views: dict[str, TopicView],
        selected: dict[str, tuple[Rows, Ints]],
        spans: list[Span],
        packer: Packer,
    ) -> dict[int, bytes]:
        now = int(time.time() * SECOND)
        blocks = {}
        for (shard, roster), readers in zip(self._rosters.items(), self._readers[reading.topic], strict=True):
            origins, rows, selections = None, 0, []
            if readers and reading.batch is not None:
                origins, rows = packer.origins(reading.batch.positions), packer.count(reading.batch.positions)
                selections = [
                    packer.selection(
                        route.id, *selected[route.id], timed=bool(self._monitors[route.name].window)
                    )
                    for route in readers
                ]
            block = Block(
                now,
                roster,
                self._clock,
                views,
                reading.topic,
                spans,
                origins,
                rows,
                selections,
                packer.take_arrays(),
            )
            blocks[shard] = seal("block", block)
        return blocks


def _spans(reading: Reading, first: int, last: int, reached: Mapping[int, int]) -> list[Span]:
    partitions, offsets = reading.origins
    size = max(reading.moves, default=0) + 1
    if last == len(offsets):
        ends = {partition: end for partition, (_, end) in reading.moves.items()}
    else:
        ends = {
            partition: offset + 1
            for partition, offset in enumerate(highest(partitions[first:last], offsets[first:last], size))
            if offset is not None
        }
    times: list[int | None] = [None] * size
    if reading.batch is not None and reading.batch.times is not None:
        rows = slice(*reading.batch.positions.searchsorted((first, last)))
        times = _times_reached(partitions[reading.batch.positions[rows]], reading.batch.times[rows], size)
    return [
        Span(number, reached[number], end, times[number], times[number] is None and number in reading.barren)
        for number, end in ends.items()
    ]


def _times_reached(partitions: Ints, times: Ints, size: int) -> list[int | None]:
    """A time ahead of the clock is no progress, or one such record would make all that follow it late.

    A partition that has only such times has reached the present.
    """
    now = int(time.time() * SECOND)
    reached = highest(partitions, times, size)
    if any(each is not None and each > now for each in reached):
        past = highest(partitions[times <= now], times[times <= now], size)
        return [
            now if last is None and each is not None else last
            for each, last in zip(reached, past, strict=True)
        ]
    return reached


def highest(partitions: Ints, values: Ints, size: int) -> list[int | None]:
    """For each partition number below `size`, the highest of its values."""
    found = np.full(size, _NONE)
    if len(values):
        runs = np.flatnonzero(np.diff(partitions, prepend=-1))
        np.maximum.at(found, partitions[runs], np.maximum.reduceat(values, runs))
    return [None if value == _NONE else value for value in found.tolist()]
