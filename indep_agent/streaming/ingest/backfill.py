"""Reading a topic's history again, for monitors that were added or edited after it had been read."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaException

from indep_agent.streaming.ingest.backpressure import Aligner
from indep_agent.streaming.ingest.decoding import TopicDecoder, selected
from indep_agent.streaming.ingest.event_time import EventClock
from indep_agent.streaming.ingest.idleness import TopicSurvey
from indep_agent.streaming.ingest.partitions import Displaced, PartitionConsumer, Position, by_topic
from indep_agent.streaming.ingest.routing import Router, TopicReading
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.cluster import Partition, TopicInfo, is_same_topic
from indep_agent.streaming.kafka.embedded import EMBEDDED_MESSAGE_BYTES
from indep_agent.streaming.kafka.sender import Abandoned, Sender
from indep_agent.streaming.kafka.topics import MAX_MESSAGE_BYTES
from indep_agent.streaming.wire.blocks import TopicView
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

_ASK_SECONDS = 1.0
_POLL_SECONDS = 0.5
# Batches are sized to take this much processor time to fold, since the other monitors' blocks wait meanwhile.
_FOLD_SECONDS = 0.25
_FEWEST_RECORDS = 128
_FASTEST_GROWTH = 8
# While the worker is behind with new records, the history rests so many times as long as it works.
_REST_WHILE_BEHIND = 9


class Stretch(NamedTuple):
    """The offsets of one partition that a backfill has yet to be sent."""

    topic_id: str
    start: int
    end: int
    # The event time reached at `start`, if it is sure.
    time: int | None


@dataclass(frozen=True)
class BackfillRequest:
    """What one backfill of a shard still needs."""

    shard: int
    id: str
    # By name.
    monitors: tuple[str, ...]
    stretches: Mapping[Partition, Stretch]
    # It has windows left to close, and needs another block for that, with or without records.
    is_closing: bool
    # The first offset of the shard's updates partition that is not yet folded.
    next_block: int
    # The processor time that the shard's last backfill block took.
    fold_seconds: float


class BackfillReader:
    """Sends this worker's shards the history that they ask for, on a thread of its own.

    It stores nothing and is in no consumer group. The shards keep the offsets, and drop what they have had,
    so reading can stop at any moment and start again in any worker. `ask` gives their requests.
    """

    def __init__(self, job: Job, ask: Callable[[], Sequence[BackfillRequest]]) -> None:
        self._job, self._ask = job, ask
        self._stopping = threading.Event()

    def run(self) -> None:
        """Serve requests until `stop` is called."""
        asked_before: set[tuple[int, str]] = set()
        with suppress(Abandoned):
            while not self._stopping.wait(_ASK_SECONDS):
                asked = _ids(requests := self._ask())
                # During a rollout a monitor begins again and again, so a new request is left to settle.
                if asked and asked <= asked_before:
                    try:
                        _Pass(self._job, requests, self._ask, self._stopping).run()
                    except (Displaced, KafkaException) as error:
                        log.debug("The reading of history starts again: %r", error)
                asked_before = asked

    def stop(self) -> None:
        """Ask `run` to return. May be called from any thread."""
        self._stopping.set()


class _Pass:
    """One reading of all that some requests need. Raises Displaced when they or the topics have changed."""

    def __init__(
        self,
        job: Job,
        requests: Sequence[BackfillRequest],
        ask: Callable[[], Sequence[BackfillRequest]],
        stopping: threading.Event,
    ) -> None:
        self._job, self._cluster, self._ask, self._stopping = job, job.cluster, ask, stopping
        self._requests = requests
        monitors = {name: job.topology.monitors[name] for request in requests for name in request.monitors}
        self._topology = job.topology.model_copy(update={"monitors": monitors})
        max_bytes = EMBEDDED_MESSAGE_BYTES if job.cluster.embedded else MAX_MESSAGE_BYTES
        self._router = Router(self._topology, job.layout.shards, max_bytes, is_backfill=True)
        self._sender = Sender(job.cluster.settings, job.abandon)

    def run(self) -> None:
        """Send every shard the rest of its history."""
        self._close_windows()
        topics = self._cluster.describe({topic for each in self._requests for topic, _ in each.stretches})
        stretches = self._merged_stretches(topics)
        starts, ends = self._cluster.starts(stretches), self._cluster.ends(stretches)
        if not len(starts) == len(ends) == len(stretches):
            raise Displaced
        with closing(PartitionConsumer(self._cluster, self._job.layout.ingest_group)) as source:
            for partition, stretch in stretches.items():
                # Kafka may have lost the end of the log, and deleted its start.
                kept = range(max(stretch.start, starts[partition]), min(stretch.end, ends[partition]))
                if stretch.start and len(kept) < stretch.end - stretch.start:
                    self._report_gap(partition, stretch.end - stretch.start - len(kept))
                if kept:
                    source.positions[partition] = self._position(stretch, starts[partition])
                    ends[partition] = kept.stop
                else:
                    self._skip(partition, stretch)
            self._read(source, stretches, ends, topics)

    def _merged_stretches(self, topics: Mapping[str, TopicInfo]) -> dict[Partition, Stretch]:
        """For each partition, one stretch that covers all requests. Those of deleted topics are skipped."""
        merged: dict[Partition, Stretch] = {}
        for partition, stretch in [each for request in self._requests for each in request.stretches.items()]:
            if partition[0] not in topics or not is_same_topic(topics[partition[0]].id, stretch.topic_id):
                if stretch.start:
                    self._report_gap(partition, stretch.end - stretch.start)
                self._skip(partition, stretch)
            else:
                other = merged.get(partition, stretch)
                first = stretch if stretch.start < other.start else other
                merged[partition] = first._replace(end=max(stretch.end, other.end))
        return merged

    def _position(self, stretch: Stretch, first_kept: int) -> Position:
        # A change event is known for a repeat only by those before it, so all of them are read again.
        if self._topology.format.envelope == "debezium":
            return Position(stretch.topic_id, 0, first_kept=first_kept)
        clock = EventClock.resumed(stretch.time, int(time.time() * SECOND))
        follows_gap = 0 < stretch.start < first_kept
        return Position(
            stretch.topic_id, stretch.start, stretch.time, first_kept, clock=clock, follows_gap=follows_gap
        )

    def _read(
        self,
        source: PartitionConsumer,
        stretches: Mapping[Partition, Stretch],
        limits: Mapping[Partition, int],
        topics: dict[str, TopicInfo],
    ) -> None:
        """Read each partition up to its limit, which completes its stretch."""
        aligner, settings = Aligner(self._cluster, self._topology), self._cluster.settings
        decoders = {topic: TopicDecoder(self._topology, topic, settings, self._rest) for topic in topics}
        source.max_records = _FEWEST_RECORDS
        source.fetch()
        while source.positions:
            polled = source.poll(_POLL_SECONDS)
            if not polled.messages:
                self._refresh_requests()
            if self._cluster.describe(topics) != topics:
                raise Displaced
            positions, log_ends, seconds = by_topic(source.positions), by_topic(polled.ends), 0.0
            for topic, messages, origins in polled.by_topic(sorted(positions)):
                own_limits = np.array([limits.get((topic, at), 0) for at in range(max(positions[topic]) + 1)])
                left = own_limits[origins.partitions] - origins.offsets
                complete = set(origins.partitions[left <= 1].tolist())
                complete |= {number for number, end in log_ends[topic].items() if end >= own_limits[number]}
                ends = {number: stretches[topic, number].end for number in complete}
                if ends or messages:
                    history = selected(messages, origins, left > 0)
                    reading, _ = decoders[topic].read(*history, positions[topic], ends)
                    seconds += self._forward(reading, topics[topic].id, positions[topic])
                    source.release([(topic, number) for number in complete])
            growth = _FOLD_SECONDS / max(seconds, _FOLD_SECONDS / _FASTEST_GROWTH)
            source.max_records = max(int(growth * len(polled.messages)), _FEWEST_RECORDS)
            unread = {partition: limits[partition] for partition in source.positions}
            source.hold(aligner.too_far_ahead(source.positions, TopicSurvey(topics, unread, frozenset())))

    def _skip(self, partition: Partition, stretch: Stretch) -> None:
        """Tell the shards that Kafka holds nothing of a stretch."""
        topic, number = partition
        self._forward(TopicReading.without_records(topic, {number: (0, stretch.end)}), stretch.topic_id, {})

    def _forward(self, reading: TopicReading, topic_id: str, positions: Mapping[int, Position]) -> float:
        """Have the shards fold a reading and close its windows. Returns the seconds that its blocks took."""
        seconds = 0.0
        for routed in self._router.route(reading, {reading.topic: TopicView(topic_id, [], [])}):
            seconds += self._send(routed.blocks, {request.shard for request in self._requests})
            for span in routed.spans:
                if span.partition in positions:
                    positions[span.partition].advance(span, routed.clocks[span.partition])
            self._close_windows()
        return seconds

    def _close_windows(self) -> None:
        """Send blocks without records until no shard has windows left to close."""
        while shards := {request.shard for request in self._requests if request.is_closing}:
            (routed,) = self._router.route(TopicReading.without_records("", {}), {})
            self._send(routed.blocks, shards)

    def _send(self, blocks: Mapping[int, bytes], shards: Collection[int]) -> float:
        """Send some shards their blocks, and wait until those are folded.

        Returns the processor time that they took. The wait is no measure of that on a busy worker.
        """
        for shard in shards:
            self._sender.send(self._job.layout.updates, shard, None, blocks[shard])
        offsets = dict(zip(shards, self._sender.wait(), strict=True))
        while any(request.next_block <= offsets.get(request.shard, -1) for request in self._requests):
            self._rest(0.005)
            self._refresh_requests()
        seconds = sum(
            {each.shard: each.fold_seconds for each in self._requests if each.shard in shards}.values()
        )
        if self._job.status.is_behind:
            self._rest(_REST_WHILE_BEHIND * min(seconds, 1))
        return seconds

    def _refresh_requests(self) -> None:
        before, self._requests = _ids(self._requests), self._ask()
        if not self._requests or not _ids(self._requests) <= before:
            raise Displaced

    def _rest(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise Abandoned

    def _report_gap(self, partition: Partition, offsets: int) -> None:
        self._job.status.count_gaps(offsets)
        log.error("Gap in %s[%d]: %d offsets went while new monitors read its history.", *partition, offsets)


def _ids(requests: Sequence[BackfillRequest]) -> set[tuple[int, str]]:
    return {(request.shard, request.id) for request in requests}
