"""Reading given partitions from given offsets, in batches."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from indep_agent.data.columns import Ints
from indep_agent.records.changes.repeats import PartitionRepeatFinder
from indep_agent.streaming.ingest.change_streams import MAX_PROGRESS_BYTES, pack_progress, unpack_progress
from indep_agent.streaming.ingest.event_time import EventClock
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError, Commit, Partition, is_same_topic
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import Span
from indep_agent.units import MIB

log = logging.getLogger(__name__)

_DENIED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)
_BATCH_BYTES = 16 * MIB
_MAX_BATCH = 50_000
# Messages are taken this many at a time, and looked at while they are in the processor's cache.
_CHUNK = 1000
_NOTHING = np.empty(0, np.int64)

T = TypeVar("T")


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
    # Kafka deleted records before they were read, and none with a time has come since.
    follows_gap: bool = False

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
            self.unusable, self.follows_gap = None, False
        elif span.end > span.start:
            self.unusable = (self.unusable[0] if self.unusable else monotonic()), monotonic()

    def metadata(self, clock: str, max_progress_bytes: int = MAX_PROGRESS_BYTES) -> str:
        """The text committed with the offset, which `of_commit` reads."""
        text = f"{self.topic_id} {clock} {'' if self.time is None else self.time}"
        progress = self.repeat_finder.progress
        return f"2 {text} {pack_progress(progress, max_progress_bytes)}" if progress else f"1 {text}"

    @classmethod
    def of_commit(cls, commit: Commit, topic_id: str, clock: str) -> "Position | None":
        """The position that a commit records, or None if the topic has since been created again."""
        match commit.metadata.split(" "):
            case ["1" | "2", committed_id, _, _, *_] if not is_same_topic(committed_id, topic_id):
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


class PartitionConsumer:
    """Reads the partitions in `positions`. By itself it never joins its group, and commits nothing."""

    def __init__(self, cluster: Cluster, group: str, config: Mapping[str, Any] = {}) -> None:
        self._group = group
        self.positions: dict[Partition, Position] = {}
        self.held: frozenset[Partition] = frozenset()
        self.max_records = _MAX_BATCH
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
                **config,
            }
        )

    def poll(self, seconds: float) -> Polled:
        """A full batch, or what has come within the time."""
        self._rebalanced = False
        polled = Polled()
        deadline = monotonic() + (seconds if self.positions else 0.1)
        size = min(self._batch_size, self.max_records)
        while (room := size - len(polled.messages)) and (left := deadline - monotonic()) > 0:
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

    def fetch(self) -> None:
        """Read from the positions on, dropping what has been fetched ahead."""
        self._consumer.assign(
            [
                TopicPartition(*partition, position.next_to_fetch)
                for partition, position in self.positions.items()
                if partition not in self.held
            ]
        )

    def hold(self, partitions: frozenset[Partition]) -> None:
        """Read all but these."""
        if partitions != self.held:
            self.held = partitions
            self.fetch()

    def release(self, partitions: Sequence[Partition]) -> None:
        """Read these partitions no further."""
        for partition in partitions:
            del self.positions[partition]
            self._consumer.incremental_unassign([TopicPartition(*partition)])

    def close(self) -> None:
        """Close the connections, and leave any group."""
        self._consumer.close()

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


def by_topic(entries: Mapping[Partition, T]) -> dict[str, dict[int, T]]:
    """The entries by topic, and then by partition number."""
    grouped: dict[str, dict[int, T]] = defaultdict(dict)
    for (topic, number), entry in entries.items():
        grouped[topic][number] = entry
    return grouped
