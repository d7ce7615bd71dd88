"""Reads stretches of a topic's retained messages, in no consumer group."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from indep_agent.errors import InputError, suggest
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, Cluster, ClusterError, partitions_of
from indep_agent.topology.topics import kafka_name
from indep_agent.units import MIB, SECOND, format_instant, parse_duration, parse_instant

# The offsets to read, for each partition.
Stretches = Mapping[int, range]

_BATCH_RECORDS = 20_000
_BATCH_BYTES = 16 * MIB
_SHORT_STRETCH = 1000
_STALL_SECONDS = 30


def lone_consumer(settings: Settings, group: str, config: Mapping[str, Any] = {}) -> Consumer:
    """A consumer for `assign`. The client insists on a group's name, but this one never joins or commits."""
    return Consumer(
        {
            **librdkafka_config(settings),
            "group.id": group,
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 20,
            **config,
        }
    )


def parse_since(written: str) -> int:
    """Epoch milliseconds of `--since`, which is a duration before now or a time."""
    for parse in (lambda text: int(time.time() * SECOND) - parse_duration(text), parse_instant):
        try:
            return parse(written)
        except InputError:
            continue
    raise InputError(f"--since takes a duration such as 7d or a time such as 2024-03-01, not {written!r}.")


class TopicHistory:
    """The committed messages that a topic held when this was made, from the Kafka timestamp `since` on."""

    def __init__(self, cluster: Cluster, topic: str, since: int | None = None) -> None:
        self.cluster, self.topic, self.since = cluster, kafka_name(topic), since
        # The share of the current `read` that is done.
        self.progress = 0.0
        try:
            self.stretches = self._measure()
        except KafkaException as error:
            raise ClusterError(f"Cannot read the topic {topic!r}: {error.args[0].str()}") from None

    @property
    def size(self) -> int:
        """How many offsets it spans. Compaction and transactions leave fewer messages."""
        return sum(map(len, self.stretches.values()))

    def nothing_there(self) -> InputError:
        """The error for a history that holds no message."""
        if self.since is None:
            return InputError(f"The topic {self.topic!r} is empty. Try again once it holds some records.")
        return InputError(f"The topic {self.topic!r} has no record since {format_instant(self.since)}.")

    def newest(self, count: int) -> Stretches:
        """About the last `count` messages, with the same share of each partition."""
        share = min(count / max(self.size, 1), 1)
        return {
            at: span[len(span) - max(round(share * len(span)), 1) :] for at, span in self.stretches.items()
        }

    def read(self, *rounds: Stretches) -> Iterator[list[Message]]:
        """Batches of the messages in these stretches, or of all. Each partition's come in order."""
        rounds = rounds or (self.stretches,)
        total, done = sum(len(span) for each in rounds for span in each.values()), 0
        config = {"enable.partition.eof": True, "queued.max.messages.kbytes": 32 * 1024}
        if all(len(span) <= _SHORT_STRETCH for each in rounds for span in each.values()):
            # Whatever is fetched past a stretch's end is decompressed, held and thrown away.
            config |= {"max.partition.fetch.bytes": 64 * 1024, "queued.min.messages": _SHORT_STRETCH}
        with closing(lone_consumer(self.cluster.settings, "indep-agent-history", config)) as consumer:
            for stretches in rounds:
                for messages in self._read(consumer, stretches):
                    done += len(messages)
                    self.progress = min(done / total, 1)
                    if self.since is not None:
                        messages = [each for each in messages if each.timestamp()[1] >= self.since]
                    if messages:
                        yield messages

    def _read(self, consumer: Consumer, stretches: Stretches) -> Iterator[list[Message]]:
        ends: dict[int | None, int] = {at: span.stop for at, span in stretches.items() if span}
        consumer.assign(
            [TopicPartition(self.topic, at, span.start) for at, span in stretches.items() if span]
        )
        heard, wanted = time.monotonic(), 100
        while ends:
            kept = []
            for message in consumer.consume(wanted, 0.05):
                number, offset, error = message.partition(), message.offset() or 0, message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    self._refuse(error)
                elif number in ends:
                    heard = time.monotonic()
                    if error is None and offset < ends[number]:
                        kept.append(message)
                    if error is not None or offset + 1 >= ends[number]:
                        del ends[number]
                        consumer.incremental_unassign([TopicPartition(self.topic, number or 0)])
            if kept:
                wanted = min(max(_BATCH_BYTES * len(kept) // (sum(map(len, kept)) + 1), 1), _BATCH_RECORDS)
                yield kept
                heard = time.monotonic()
            elif time.monotonic() > heard + _STALL_SECONDS:
                raise ClusterError(f"Kafka has sent nothing of {self.topic!r} for {_STALL_SECONDS} seconds.")

    def _refuse(self, error: KafkaError) -> None:
        """Raise an error that waiting would not cure."""
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise ClusterError(f"Kafka denies this user the right to read the topic {self.topic!r}.")
        if error.fatal() or error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED):
            raise ClusterError(f"Cannot read the topic {self.topic!r}: {error.str()}")

    def _measure(self) -> dict[int, range]:
        cluster, topic = self.cluster, self.topic
        # The embedded broker would create a topic that it is asked to describe.
        found = {} if cluster.embedded and topic not in cluster.topic_names() else cluster.describe([topic])
        if not found:
            public = [name for name in cluster.topic_names() if not name.startswith("_")]
            nearest = suggest(topic, sorted(public)) if public else "It has no topics at all."
            raise InputError(f"Kafka at {cluster.settings.broker} has no topic {topic!r}. {nearest}".strip())
        partitions = partitions_of(found.items())
        deadline = time.monotonic() + cluster.settings.connect_timeout / SECOND
        while True:
            starts, ends = cluster.starts(partitions), cluster.ends(partitions, stable=True)
            if len(starts) == len(ends) == len(partitions):
                break
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"Not every partition of {topic!r} answers. Check that the addresses that Kafka "
                    f"advertises ({', '.join(cluster.advertised)}) can be reached."
                )
            time.sleep(0.2)
        # The embedded broker has no index of times. There `read` alone leaves the older messages out.
        if self.since is not None and not cluster.embedded:
            asked = [TopicPartition(*partition, max(self.since, 0)) for partition in partitions]
            with closing(lone_consumer(cluster.settings, "indep-agent-history")) as consumer:
                for answer in consumer.offsets_for_times(asked, 3 * REQUEST_SECONDS):
                    partition = topic, answer.partition
                    starts[partition] = answer.offset if answer.offset >= 0 else ends[partition]
        return {at: range(starts[topic, at], ends[topic, at]) for _, at in partitions}
