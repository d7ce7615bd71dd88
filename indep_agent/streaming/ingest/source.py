"""The ingest consumer group: which source partitions this worker reads, and from where."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from time import time as wall_clock

import numpy as np
import pyarrow as pa
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from indep_agent.data.columns import Ints
from indep_agent.records.changes.repeats import RECENT_RECORDS, PartitionRepeatFinder
from indep_agent.status import WorkerStatus
from indep_agent.streaming.ingest.change_streams import pack_progress, unpack_progress
from indep_agent.streaming.ingest.event_time import EventClock
from indep_agent.streaming.ingest.idleness import TopicSurvey
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError, Commit, Partition
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import Span, clock_of
from indep_agent.topology import Topology
from indep_agent.topology.topics import is_pattern, matches
from indep_agent.units import MIB, SECOND

log = logging.getLogger(__name__)

_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)
_BATCH_BYTES = 16 * MIB
_MAX_BATCH = 50_000
# Messages are taken this many at a time, and looked at while they are in the processor's cache.
_CHUNK = 1000
_NOTHING = np.empty(0, np.int64)

# Gives, by topic and topic id and then by partition, the offsets that the shards have reached.
Recall = Callable[[], Mapping[tuple[str, str], Mapping[int, int]]]


class Displaced(Exception):
    """Raised when a partition is not what it was. A new consumer works out where to read it from."""


@dataclass
class Position:
    """How far this worker has read one source partition."""

    topic_id: str
    # Every record before this one has been sent to the shards that have monitors.
    offset: int
    # The event time reached, once the clock is sure of it.
    time: int | None = None
    # The start of the log, when the partition was assigned.
    first_kept: int = 0
    # Where it stood at its last commit, if it has moved since.
    moved_from: int | None = None
    # By the monotonic clock, when the first and the last of its present run of unusable records came.
    unusable: tuple[float, float] | None = None
    clock: EventClock = field(default_factory=EventClock)
    # For a change stream. While the finder is being shown what came before `offset`, the next such record.
    repeat_finder: PartitionRepeatFinder = field(default_factory=PartitionRepeatFinder, compare=False)
    recalling: int | None = None

    @property
    def next_to_fetch(self) -> int:
        """The offset of the next record that this worker needs."""
        return max(self.offset if self.recalling is None else self.recalling, self.first_kept)

    def advance(self, span: Span, clock: EventClock) -> None:
        """Move past a span that the shards have been sent."""
        if self.moved_from is None:
            self.moved_from = span.start
        self.offset, self.clock, self.recalling = span.end, clock, None
        if span.time is not None:
            self.time = None if span.tentative else span.time
            self.unusable = None
        elif span.end > span.start:
            self.unusable = (self.unusable[0] if self.unusable else monotonic()), monotonic()

    def metadata(self, clock: str) -> str:
        """The text committed with the offset, which `of_commit` reads."""
        text = f"{self.topic_id} {clock} {'' if self.time is None else self.time}"
        return (
            f"2 {text} {pack_progress(self.repeat_finder.progress)}"
            if self.repeat_finder.progress
            else f"1 {text}"
        )

    @classmethod
    def of_commit(cls, commit: Commit, topic_id: str, clock: str) -> "Position | None":
        """The position that a commit records, or None if the topic has since been created again."""
        match commit.metadata.split(" "):
            case ["1" | "2", committed_id, _, _, *_] if committed_id != topic_id:
                return None
            case ["1" | "2", _, committed_clock, time, *progress]:
                reached = int(time) if time and committed_clock == clock else None
                finder = PartitionRepeatFinder(unpack_progress(progress[0]) if progress else None)
                return cls(topic_id, commit.offset, reached, repeat_finder=finder)
        return cls(topic_id, commit.offset)


@dataclass
class Polled:
    """What one poll gave, of all topics."""

    messages: list[Message] = field(default_factory=list)
    partitions: list[Ints] = field(default_factory=list)
    offsets: list[Ints] = field(default_factory=list)
    # The partitions read to their end. That may lie past the last record, as transactions leave markers.
    ends: dict[Partition, int] = field(default_factory=dict)

    def by_topic(self, topics: Sequence[str]) -> Iterator[tuple[str, list[Message], Origins]]:
        """Each topic, with its messages and where they came from."""
        origins = Origins(
            *(np.concatenate([_NOTHING, *chunks]) for chunks in (self.partitions, self.offsets))
        )
        if len(topics) == 1:
            yield topics[0], self.messages, origins
            return
        names = pa.array(list(map(Message.topic, self.messages)), pa.string()).dictionary_encode()
        codes = names.indices.to_numpy()
        places = {
            topic: np.flatnonzero(codes == code) for code, topic in enumerate(names.dictionary.to_pylist())
        }
        for topic in topics:
            own = places.get(topic, _NOTHING)
            messages = [self.messages[place] for place in own.tolist()]
            yield topic, messages, Origins(origins.partitions[own], origins.offsets[own])


class SourceConsumer:
    """The consumer of the source topics.

    `outset` is the survey from when the worker started, which is what `start: latest` means.
    """

    def __init__(
        self, cluster: Cluster, topology: Topology, status: WorkerStatus, outset: TopicSurvey, recall: Recall
    ) -> None:
        self._cluster = cluster
        self._status = status
        self._recall = recall
        self._group = TopicNames(topology.name).ingest_group
        self._clock = clock_of(topology)
        self._is_change_stream = topology.format.envelope == "debezium"
        self._outset = outset if topology.start == "latest" else None
        self._patterns = list(filter(is_pattern, topology.topics))
        self._named = set(topology.topics)
        self.topics: Sequence[str] = []
        self.positions: dict[Partition, Position] = {}
        self.held: frozenset[Partition] = frozenset()
        # Assigned, but not yet given a position.
        self.unplaced: list[Partition] = []
        self._rebalanced = False
        self._batch_size = 1000
        session = cluster.settings.session_timeout
        self._consumer = Consumer(
            {
                **librdkafka_config(cluster.settings),
                "group.id": self._group,
                "partition.assignment.strategy": "roundrobin",
                "session.timeout.ms": session,
                "heartbeat.interval.ms": session // 10,
                "enable.auto.commit": False,
                "enable.auto.offset.store": False,
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                # A reset by the client would pass over a gap in silence.
                "auto.offset.reset": "error",
                "fetch.queue.backoff.ms": 10,
                "fetch.wait.max.ms": 200,
                # A whole fetch is decompressed at once, however full the queue is.
                "fetch.max.bytes": 4 * MIB,
                "receive.message.max.bytes": 128 * MIB,
                "topic.metadata.refresh.interval.ms": 3000,
            }
        )

    def subscribe(self, topics: Sequence[str]) -> None:
        """Read these topics from now on. The group rebalances."""
        self.topics = topics
        if topics:
            self._consumer.subscribe(list(topics), on_assign=self._on_assign, on_revoke=self._on_revoke)
        else:
            self._consumer.unsubscribe()

    def poll(self, seconds: float) -> Polled:
        """A full batch, or what has come within the time."""
        self._rebalanced = False
        polled = Polled()
        deadline = monotonic() + (seconds if self.positions else 0.1)
        while (room := self._batch_size - len(polled.messages)) and (left := deadline - monotonic()) > 0:
            messages = self._consumer.consume(min(room, _CHUNK), max(left, 0.002))
            if self._rebalanced:
                # They may be from before the rebalance, and every partition starts again from its commit.
                return Polled()
            if any(map(Message.error, messages)):
                for event in filter(Message.error, messages):
                    self._on_event(event, polled)
                messages = [message for message in messages if not message.error()]
            polled.messages += messages
            polled.partitions.append(np.fromiter(map(Message.partition, messages), np.int64, len(messages)))
            polled.offsets.append(np.fromiter(map(Message.offset, messages), np.int64, len(messages)))
        self._size_next_batch(polled.messages)
        return polled

    def place(self, survey: TopicSurvey) -> None:
        """Start to read newly assigned partitions. Raises KafkaException if it should be tried again."""
        present = [partition for partition in self.unplaced if partition[0] in survey.topics]
        starts, ends = self._cluster.starts(present), self._cluster.ends(present)
        if not len(starts) == len(ends) == len(present):
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        commits = self._commits(survey)
        for partition in present:
            topic_id = survey.topics[partition[0]].id
            position = (
                Position.of_commit(commits[partition], topic_id, self._clock)
                if partition in commits
                else None
            )
            position = position or Position(topic_id, starts[partition])
            position.first_kept = starts[partition]
            position.clock = EventClock.resumed(position.time, int(wall_clock() * SECOND))
            self._report_gap(partition, position, ends[partition])
            if self._is_change_stream:
                position.recalling = position.offset - RECENT_RECORDS
            self.positions[partition] = position
        self.unplaced = [partition for partition in self.unplaced if partition not in self.positions]
        self._fetch()

    def check(self, survey: TopicSurvey, before: TopicSurvey) -> None:
        """Raise Displaced if a topic is no longer the one that was being read."""
        replaced = {
            partition: position
            for partition, position in self.positions.items()
            if partition[0] not in survey.topics or survey.topics[partition[0]].id != position.topic_id
        }
        if replaced:
            unread = sum(
                max(before.ends.get(at, 0) - position.offset, 0) for at, position in replaced.items()
            )
            self._status.count_gaps(unread)
            topics = ", ".join(sorted({topic for topic, _ in replaced}))
            log.warning("The topic %s was deleted, with at least %d records unread.", topics, unread)
            self.positions = {}
            raise Displaced

    def hold(self, partitions: frozenset[Partition]) -> None:
        """Read all but these."""
        if partitions != self.held:
            self.held = partitions
            self._fetch()

    def commit(self, *, wait: bool = False) -> None:
        """Commit the positions.

        A commit that fails only means that the next reader repeats some records, which shards drop.
        """
        offsets = [
            TopicPartition(*partition, position.offset, position.metadata(self._clock))
            for partition, position in self.positions.items()
            if wait or position.moved_from is not None
        ]
        for position in self.positions.values():
            position.moved_from = None
        try:
            if offsets and wait:
                self._consumer.commit(offsets=offsets, asynchronous=False)
            elif offsets:
                self._consumer.commit(offsets=offsets, asynchronous=True)
        except KafkaException as error:
            log.debug("Source offsets were not committed: %s", error)

    def close(self) -> None:
        """Leave the group."""
        self._consumer.close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._on_revoke(consumer, partitions)
        self.unplaced = [(assigned.topic, assigned.partition) for assigned in partitions]
        # Fetching starts in `place`, outside any poll, so that no batch straddles two assignments.
        consumer.assign([])

    def _on_revoke(self, _: Consumer, __: list[TopicPartition]) -> None:
        self._rebalanced = True
        self.positions, self.unplaced, self.held = {}, [], frozenset()

    def _fetch(self) -> None:
        self._consumer.assign(
            [
                TopicPartition(*partition, position.next_to_fetch)
                for partition, position in self.positions.items()
                if partition not in self.held
            ]
        )

    def _commits(self, survey: TopicSurvey) -> dict[Partition, Commit]:
        commits = self._cluster.committed(self._group, survey.ends.keys() | set(self.unplaced))
        if pinned := self._pins(survey, begun={topic for topic, _ in commits}):
            offsets = [TopicPartition(*partition, offset) for partition, offset in pinned.items()]
            self._consumer.commit(offsets=offsets, asynchronous=False)
        return commits | {partition: Commit(offset, "") for partition, offset in pinned.items()}

    def _pins(self, survey: TopicSurvey, begun: set[str]) -> dict[Partition, int]:
        """Under `start: latest`, where to start the topics for which the group has no offsets.

        All of a topic's partitions are pinned at once, so that one added later is read whole.
        """
        if self._outset is None:
            return {}
        outset = self._outset
        pinned: dict[Partition, int] = {}
        unread = {topic: info.id for topic, info in survey.topics.items() if topic not in begun}
        reached = self._recall() if unread else {}
        for topic, topic_id in unread.items():
            if offsets := reached.get((topic, topic_id)):
                log.info("The group has no offsets for %s, so it goes on from where the shards were.", topic)
                pinned |= {(topic, number): offset for number, offset in offsets.items()}
            # A topic that was read under another id has been created again, and is read from its start.
            elif (
                topic in outset.topics
                and outset.topics[topic].id == topic_id
                and not self._came_later(topic, begun.union(name for name, _ in reached))
                and topic not in dict(reached.keys())
            ):
                pinned |= {partition: end for partition, end in outset.ends.items() if partition[0] == topic}
        return pinned

    def _came_later(self, topic: str, begun: set[str]) -> bool:
        """Whether only a pattern brings the topic in, and one that was already in use."""
        patterns = [pattern for pattern in self._patterns if matches([pattern], topic)]
        return topic not in self._named and any(matches(patterns, other) for other in begun)

    def _report_gap(self, partition: Partition, position: Position, end: int) -> None:
        if position.offset < position.first_kept:
            self._status.count_gaps(position.first_kept - position.offset)
            log.error(
                "Gap in %s[%d]: offsets %d to %d were deleted before they were read. Estimates lack them.",
                *partition,
                position.offset,
                position.first_kept - 1,
            )
        elif position.offset > end:
            self._status.count_gaps(position.offset - end)
            log.error(
                "Gap in %s[%d]: Kafka lost the end of its log. New offsets %d to %d will not count.",
                *partition,
                end,
                position.offset - 1,
            )
            position.offset = end

    def _on_event(self, event: Message, polled: Polled) -> None:
        error, partition = event.error(), (event.topic() or "", event.partition() or 0)
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self.positions:
                polled.ends[partition] = event.offset() or 0
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise Displaced
        elif error.code() == KafkaError._LOG_TRUNCATION:
            log.error("Kafka lost records that were already counted: %s", error.str())
            raise Displaced
        elif error.fatal() or error.code() in _DENIED:
            raise ClusterError(f"Cannot read the source topics as the group {self._group!r}: {error.str()}")
        elif error.code() not in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION):
            log.warning("Kafka: %s", error.str())

    def _size_next_batch(self, messages: list[Message]) -> None:
        if sample := messages[:: len(messages) // 32 + 1]:
            fitting = _BATCH_BYTES * len(sample) // (sum(map(len, sample)) + 1)
            self._batch_size = max(min(fitting, _MAX_BATCH, 8 * self._batch_size), 16)
