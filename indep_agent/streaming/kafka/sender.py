"""A producer that delivers in order, retries for as long as it takes, and never skips a failed message."""

import logging
import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from indep_agent.settings import Settings
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.cluster import ClusterError

log = logging.getLogger(__name__)

_THROTTLED_SECONDS = 1.0


class Abandoned(Exception):
    """The worker is stopping, and has waited long enough for Kafka."""


def reliable_producer(settings: Settings, config: dict[str, Any]) -> Producer:
    """An idempotent producer that retries without limit."""
    return Producer(
        {
            **librdkafka_config(settings),
            "enable.idempotence": True,
            "message.timeout.ms": 0,
            "queue.buffering.max.kbytes": 64 * 1024,
            **config,
            # The user's own. Any that could lose or reorder messages were refused at the start.
            **settings.kafka,
        }
    )


def enqueue(producer: Producer, abandon: threading.Event, topic: str, **message: Any) -> None:
    """Produce, waiting for room in the producer's queue."""
    while True:
        try:
            return producer.produce(topic, **message)
        except BufferError:
            if abandon.is_set():
                raise Abandoned from None
            producer.poll(0.1)


def drain(producer: Producer, abandon: threading.Event) -> None:
    """Wait until Kafka has answered for every message, or raise Abandoned."""
    # In a longer wait the client goes on after a fatal error, and the delivery callbacks then fail.
    while producer.flush(0.1):
        if abandon.is_set():
            producer.purge()
            raise Abandoned


def is_throttling(error: KafkaError) -> bool:
    """Whether a write was refused as Azure Event Hubs refuses one that it has delayed for too long.

    librdkafka does not retry it. Where that ends the producer, only the text tells the cause.
    """
    return KafkaError(KafkaError.POLICY_VIOLATION).str() in error.str()


def wait_out_throttling(abandon: threading.Event) -> None:
    """Pause before throttled writes are made again, or raise Abandoned."""
    log.warning("Kafka is throttling writes (policy violation), so they are made again. Raise its quota.")
    if abandon.wait(_THROTTLED_SECONDS):
        raise Abandoned


class Sender:
    """Sends messages in order, and tells their offsets. A write that fails for good is a ClusterError.

    `config` has further properties for the producer.
    """

    def __init__(self, settings: Settings, abandon: threading.Event, config: Mapping[str, Any] = {}) -> None:
        self._new_producer = partial(
            reliable_producer, settings, {**config, "enable.gapless.guarantee": True}
        )
        self._producer = self._new_producer()
        self._abandon = abandon
        # Since the last `wait`: each message, and its offset once Kafka has acknowledged it.
        self._messages: list[tuple[str, int, bytes | None, bytes | None]] = []
        self._offsets: list[int | None] = []
        self._failures: list[tuple[str, KafkaError]] = []

    def send(self, topic: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        """Queue a message. `wait` says whether it has arrived."""
        self._messages.append((topic, partition, key, value))
        self._offsets.append(None)
        self._produce(len(self._messages) - 1)

    def wait(self) -> list[int]:
        """The offsets of the messages sent since the last call, once Kafka has acknowledged them all."""
        self._drain()
        while any(is_throttling(error) for _, error in self._failures):
            wait_out_throttling(self._abandon)
            # The old producer has stopped at the gap, so nothing after it has reached that partition.
            self._producer, self._failures = self._new_producer(), []
            for place in [place for place, offset in enumerate(self._offsets) if offset is None]:
                self._produce(place)
            self._drain()
        for topic, error in self._failures:
            raise ClusterError(f"Cannot write to the topic {topic!r}: {error.str()}")
        offsets, self._messages, self._offsets = self._offsets, [], []
        return [offset for offset in offsets if offset is not None]

    def _produce(self, place: int) -> None:
        if self._failures:
            return
        topic, partition, key, value = self._messages[place]
        try:
            delivered = partial(self._on_delivery, place)
            enqueue(
                self._producer,
                self._abandon,
                topic,
                partition=partition,
                key=key,
                value=value,
                on_delivery=delivered,
            )
        except KafkaException as error:
            self._failures.append((topic, error.args[0]))

    def _drain(self) -> None:
        """Wait for every answer. A fatal error is raised once, and the answers still come after it."""
        for _ in range(2):
            try:
                drain(self._producer, self._abandon)
                return
            except KafkaException as error:
                self._failures.append((self._messages[-1][0] if self._messages else "", error.args[0]))

    def _on_delivery(self, place: int, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failures.append((self._messages[place][0], error))
        else:
            # Kafka gives no offset for a retry that it had already stored.
            offset = message.offset()
            self._offsets[place] = -1 if offset is None else offset
