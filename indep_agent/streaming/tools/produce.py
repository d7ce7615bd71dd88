"""Sending records to a source topic, for `produce` and the demo."""

import logging
import threading
import time
from collections.abc import Sequence
from itertools import cycle

from confluent_kafka import KafkaException

from indep_agent.progress import Progress
from indep_agent.records.files import TableSource
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError, Partition
from indep_agent.streaming.kafka.embedded import UnreadLimit
from indep_agent.streaming.kafka.sender import Sender
from indep_agent.streaming.kafka.topics import UPDATES_SUFFIX, TopicNames, create_topics
from indep_agent.streaming.wire.framing import compress
from indep_agent.topology.topics import kafka_name
from indep_agent.units import MIB

log = logging.getLogger(__name__)

# Of the 5 MB that the embedded broker keeps of a partition. A round may add a little.
_EMBEDDED_UNREAD_BYTES = 3_500_000
_ROUND_BYTES = MIB
_DELIVERY_SECONDS = 60


def send_table(table: TableSource, settings: Settings, topic: str, progress: Progress) -> int:
    """Send a file's rows to a topic as JSON, in the file's order. Returns how many were sent."""
    feeder, sent = Feeder(settings, topic), 0
    for values in table.json_records():
        feeder.send(values)
        sent += len(values)
        progress(f"Sending to {topic}", table.progress)
    return sent


class Feeder:
    """Deals records out over a topic's partitions in turn, so that each is in the order given.

    The topic is created if need be. On the embedded broker, `send` waits for the workers rather than push
    unread records out of its short logs. Once `stop` is set, a call that has to wait raises `Abandoned`.
    """

    def __init__(self, settings: Settings, topic: str, stop: threading.Event | None = None) -> None:
        self._topic = kafka_name(topic)
        self._cluster = Cluster(settings)
        self._stop = stop or threading.Event()
        try:
            self._partitions = create_topics(self._cluster, {topic: (-1, {})})[topic].partitions
        except KafkaException as error:
            raise ClusterError(f"Cannot use the topic {topic!r}: {error.args[0].str()}") from None
        self._turns = cycle(range(self._partitions))
        self._unread_limit = (
            UnreadLimit(self._read_up_to, _EMBEDDED_UNREAD_BYTES) if self._cluster.embedded else None
        )
        self._sender = Sender(
            settings,
            self._stop,
            {
                # Azure Event Hubs takes no codec but gzip. The embedded broker's short logs need the best.
                "compression.type": "zstd" if self._cluster.embedded else "gzip",
                "compression.level": 1,
                "linger.ms": 100,
                "message.timeout.ms": _DELIVERY_SECONDS * 1000,
                "message.max.bytes": 64 * MIB,
            },
        )

    def send(self, values: Sequence[bytes]) -> None:
        """Returns once the broker has them all."""
        if self._unread_limit is None:
            self._send(values)
            return
        step = max(_ROUND_BYTES * len(values) // (sum(map(len, values)) + 1), 1) * self._partitions
        for first in range(0, len(values), step):
            self._send_within(self._unread_limit, values[first : first + step])

    def _send(self, values: Sequence[bytes]) -> None:
        for value, partition in zip(values, self._turns, strict=False):
            self._sender.send(self._topic, partition, None, value)
        self._sender.wait()

    def _send_within(self, unread_limit: UnreadLimit, values: Sequence[bytes]) -> None:
        patience = time.monotonic() + 10
        while not unread_limit.has_room() and not self._stop.wait(0.1):
            if time.monotonic() > patience:
                log.warning("The embedded broker is full. Waiting for a worker to read %s.", self._topic)
                unread_limit.wait_for_room(self._stop)
        self._send(values)
        # A generous guess at each partition's share, as librdkafka does not say what it compressed them to.
        size = (
            len(compress(b"".join(values[:: self._partitions]))) * 5 // 4
            + 5 * len(values) // self._partitions
        )
        for partition, end in self._cluster.ends([(self._topic, n) for n in range(self._partitions)]).items():
            unread_limit.wrote(partition, end - 1, size)

    def _read_up_to(self, partitions: list[Partition]) -> dict[Partition, int]:
        """The progress of the slowest topology that reads them. This broker cannot list its groups."""
        topologies = [
            name.removesuffix(UPDATES_SUFFIX)
            for name in self._cluster.topic_names()
            if name.endswith(UPDATES_SUFFIX)
        ]
        reached: dict[Partition, int] = {}
        for topology in topologies:
            for partition, commit in self._cluster.committed(
                TopicNames(topology).ingest_group, partitions
            ).items():
                reached[partition] = min(reached.get(partition, commit.offset), commit.offset)
        return reached
