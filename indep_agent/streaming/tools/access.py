"""What the commands that act on a running topology share."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

import msgspec
from confluent_kafka import KafkaException

from indep_agent.errors import InputError
from indep_agent.streaming.history.reader import Stretches, TopicHistory
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from indep_agent.streaming.kafka.sender import Abandoned, Sender
from indep_agent.topology import Topology

T = TypeVar("T")

_SEND_SECONDS = 30


def require_topics(cluster: Cluster, topology: Topology, *topics: str) -> int:
    """Raise an InputError unless a worker has created these topics. Returns the first's partition count."""
    try:
        if not set(topics).issubset(cluster.topic_names()):
            raise InputError(
                f"No worker has run the topology {topology.name!r} on {cluster.settings.broker}."
            )
        return cluster.describe(topics[:1])[topics[0]].partitions
    except KafkaException as error:
        raise ClusterError(f"Cannot reach the topology's topics: {error.args[0].str()}") from None


def published(cluster: Cluster, topic: str, shape: type[T], after: Stretches | None = None) -> Iterator[T]:
    """The records that a topic holds, or those that have come since it held `after`."""
    history, decode = TopicHistory(cluster, topic), msgspec.json.Decoder(shape).decode
    starts = {at: span.stop for at, span in (after or {}).items()}
    unread = {at: range(starts.get(at, span.start), span.stop) for at, span in history.stretches.items()}
    for messages in history.read(unread):
        for message in messages:
            # Other programs can write to the topic too.
            with suppress(ValueError, RecursionError):
                yield decode(message.value() or b"")


def send_now(cluster: Cluster, topic: str, messages: Iterable[tuple[int, bytes | None, bytes]]) -> list[int]:
    """Write messages, each a partition, a key and a value, and give their offsets."""
    abandon = threading.Event()
    timer = threading.Timer(_SEND_SECONDS, abandon.set)
    timer.start()
    try:
        sender = Sender(cluster.settings, abandon)
        for partition, key, value in messages:
            sender.send(topic, partition, key, value)
        return sender.wait()
    except Abandoned:
        raise ClusterError(f"Kafka did not take the request in {_SEND_SECONDS} seconds. Try again.") from None
    finally:
        timer.cancel()
