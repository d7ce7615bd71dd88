"""Reading the shards' source offsets out of the changelog, for when Kafka has forgotten the group's."""

import time
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from indep_agent.streaming.fold.changelog import Changelog, is_manifest
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.clients import librdkafka_config

_SILENT_SECONDS = 10


def offsets_reached(job: Job) -> dict[tuple[str, str], dict[int, int]]:
    """By topic and topic id, and then by partition, the first offset that some shard has not yet had.

    Raises KafkaException if it should be tried again.
    """
    offsets: dict[tuple[str, str], dict[int, int]] = {}
    for copy in _manifests(job):
        head = Changelog(copy, 0).head
        for topic, ids in head.progress.topics.items() if head else ():
            for topic_id, partitions in ids.items():
                for number, reached in partitions.items():
                    known = offsets.setdefault((topic, topic_id), {})
                    known[number] = min(known.get(number, reached.offset), reached.offset)
    return offsets


def _manifests(job: Job) -> list[MemoryCopy]:
    """A copy of each shard's changelog, without the pieces."""
    topic, copies = job.layout.changelog, [MemoryCopy() for _ in range(job.layout.shards)]
    ends = job.cluster.ends([(topic, number) for number in range(len(copies))])
    if len(ends) < len(copies):
        raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
    unread = {number for (_, number), end in ends.items() if end}
    if not unread:
        return []
    config = {
        **librdkafka_config(job.cluster.settings),
        # The client insists on a name, but this one never joins its group or commits.
        "group.id": job.layout.ingest_group,
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "queued.max.messages.kbytes": 8192,
        "fetch.queue.backoff.ms": 10,
    }
    with closing(Consumer(config)) as consumer:
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        deadline = time.monotonic() + _SILENT_SECONDS
        while unread:
            if time.monotonic() > deadline or job.abandon.is_set():
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            for message in consumer.consume(16, 0.1):
                number, key, error = message.partition() or 0, message.key() or b"", message.error()
                if error is None:
                    deadline = time.monotonic() + _SILENT_SECONDS
                    if is_manifest(key):
                        copies[number].write([(key, message.value())], message.offset() or 0)
                elif error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(number)
    return copies
