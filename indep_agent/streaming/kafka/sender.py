"""A producer that delivers in order, retries for as long as it takes, and never skips a failed message."""

import threading
from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from indep_agent.settings import Settings
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.cluster import ClusterError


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
    while producer.flush(0.5):
        if abandon.is_set():
            producer.purge()
            raise Abandoned


class Sender:
    """Sends messages in order, and tells their offsets. A write that fails for good is a ClusterError."""

    def __init__(self, settings: Settings, abandon: threading.Event) -> None:
        self._producer = reliable_producer(settings, {"enable.gapless.guarantee": True})
        self._abandon = abandon
        self._offsets: list[int] = []
        self._failure: str | None = None

    def send(self, topic: str, partition: int, key: bytes | None, value: bytes | None) -> None:
        """Queue a message. `wait` says when it has arrived."""
        place = len(self._offsets)
        self._offsets.append(-1)
        try:
            enqueue(
                self._producer,
                self._abandon,
                topic,
                partition=partition,
                key=key,
                value=value,
                on_delivery=self._on_delivery(place),
            )
        except KafkaException as error:
            raise ClusterError(f"Cannot write to the topic {topic!r}: {error.args[0].str()}") from None

    def wait(self) -> list[int]:
        """The offsets of the messages sent since the last call, once Kafka has acknowledged them all."""
        try:
            drain(self._producer, self._abandon)
        except KafkaException as error:
            self._failure = self._failure or f"Cannot write to Kafka: {error.args[0].str()}"
        if self._failure:
            raise ClusterError(self._failure)
        offsets, self._offsets = self._offsets, []
        return offsets

    def _on_delivery(self, place: int) -> Callable[[KafkaError | None, Message], None]:
        def delivered(error: KafkaError | None, message: Message) -> None:
            if error is not None:
                self._failure = (
                    self._failure or f"Cannot write to the topic {message.topic()!r}: {error.str()}"
                )
            elif (offset := message.offset()) is not None:
                self._offsets[place] = offset

        return delivered
