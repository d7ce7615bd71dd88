"""The ingest consumer group: which source partitions this worker reads, and from where."""

import logging
from collections.abc import Callable, Mapping, Sequence
from time import time as wall_clock

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from indep_agent.records.changes.repeats import RECENT_RECORDS
from indep_agent.status import WorkerStatus
from indep_agent.streaming.ingest.change_streams import MAX_PROGRESS_BYTES
from indep_agent.streaming.ingest.event_time import EventClock
from indep_agent.streaming.ingest.idleness import TopicSurvey
from indep_agent.streaming.ingest.partitions import Displaced, PartitionConsumer, Position
from indep_agent.streaming.kafka.cluster import ZERO_TOPIC_ID, Cluster, Commit, Partition, is_same_topic
from indep_agent.streaming.kafka.topics import TopicNames
from indep_agent.streaming.wire.blocks import clock_of
from indep_agent.topology import Topology
from indep_agent.topology.topics import is_pattern, matches
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

# Gives, by topic and topic id and then by partition, the offsets that the shards have reached.
Recall = Callable[[], Mapping[tuple[str, str], Mapping[int, int]]]


class SourceConsumer(PartitionConsumer):
    """The consumer of the source topics, which the group gives its partitions.

    `outset` is the survey from when the worker started, which is what `start: latest` means.
    """

    def __init__(
        self, cluster: Cluster, topology: Topology, status: WorkerStatus, outset: TopicSurvey, recall: Recall
    ) -> None:
        super().__init__(cluster, TopicNames(topology.name).ingest_group, {"on_commit": self._on_commit})
        self._max_progress_bytes = MAX_PROGRESS_BYTES
        self._must_commit_all = False
        self._cluster = cluster
        self._status = status
        self._recall = recall
        self._clock = clock_of(topology)
        self._is_change_stream = topology.format.envelope == "debezium"
        self._outset = outset if topology.start == "latest" else None
        self._patterns = list(filter(is_pattern, topology.topics))
        self._named = set(topology.topics)
        self.topics: Sequence[str] = []
        # Assigned, but not yet given a position.
        self.unplaced: list[Partition] = []

    def subscribe(self, topics: Sequence[str]) -> None:
        """Read these topics from now on. The group rebalances."""
        self.topics = topics
        if topics:
            self._consumer.subscribe(list(topics), on_assign=self._on_assign, on_revoke=self._on_revoke)
        else:
            self._consumer.unsubscribe()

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
        self.fetch()

    def check(self, survey: TopicSurvey, before: TopicSurvey) -> None:
        """Raise Displaced if a topic is no longer the one that was being read."""
        replaced = {}
        for partition, position in self.positions.items():
            info = survey.topics.get(partition[0])
            if info is None or not is_same_topic(info.id, position.topic_id):
                replaced[partition] = position
            elif position.topic_id == ZERO_TOPIC_ID:
                position.topic_id = info.id
        if replaced:
            unread = sum(
                max(before.ends.get(at, 0) - position.offset, 0) for at, position in replaced.items()
            )
            self._status.count_gaps(unread)
            topics = ", ".join(sorted({topic for topic, _ in replaced}))
            log.warning("The topic %s was deleted, with at least %d records unread.", topics, unread)
            self.positions = {}
            raise Displaced

    def commit(self, *, wait: bool = False) -> None:
        """Commit the positions.

        A commit that fails only means that the next reader repeats some records, which shards drop.
        """
        is_all, self._must_commit_all = wait or self._must_commit_all, False
        offsets = [
            TopicPartition(
                *partition, position.offset, position.metadata(self._clock, self._max_progress_bytes)
            )
            for partition, position in self.positions.items()
            if is_all or position.moved_from is not None
        ]
        for position in self.positions.values():
            position.moved_from = None
        try:
            if offsets and wait:
                self._on_commit(None, self._consumer.commit(offsets=offsets, asynchronous=False))
            elif offsets:
                self._consumer.commit(offsets=offsets, asynchronous=True)
        except KafkaException as error:
            self._on_commit(error.args[0], [])
        if wait and self._must_commit_all:
            self.commit(wait=True)

    def _on_commit(self, error: KafkaError | None, offsets: Sequence[TopicPartition]) -> None:
        """Commit less of a change stream's progress if the broker takes less, as Azure Event Hubs does."""
        errors = [each for each in (error, *(offset.error for offset in offsets)) if each is not None]
        if self._max_progress_bytes and any(
            each.code() == KafkaError.OFFSET_METADATA_TOO_LARGE for each in errors
        ):
            self._max_progress_bytes, self._must_commit_all = self._max_progress_bytes * 3 // 10, True
            log.info(
                "Kafka limits commit metadata, so the tables' progress gets %d bytes.",
                self._max_progress_bytes,
            )
        elif errors:
            log.debug("Source offsets were not committed: %s", errors[0])

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._on_revoke(consumer, partitions)
        self.unplaced = [(assigned.topic, assigned.partition) for assigned in partitions]
        # Fetching starts in `place`, outside any poll, so that no batch straddles two assignments.
        consumer.assign([])

    def _on_revoke(self, _: Consumer, __: list[TopicPartition]) -> None:
        self._rebalanced = True
        self.positions, self.unplaced, self.held = {}, [], frozenset()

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
            same = (
                own
                for (name, its_id), own in reached.items()
                if name == topic and is_same_topic(its_id, topic_id)
            )
            if offsets := next(same, None):
                log.info("The group has no offsets for %s, so it goes on from where the shards were.", topic)
                pinned |= {(topic, number): offset for number, offset in offsets.items()}
            # A topic that was read under another id has been created again, and is read from its start.
            elif (
                topic in outset.topics
                and is_same_topic(outset.topics[topic].id, topic_id)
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
            position.follows_gap = True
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
