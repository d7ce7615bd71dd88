"""Following a topology's estimates and alerts, whichever worker publishes them."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Any, Literal

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.settings import Settings
from indep_agent.streaming.history.reader import TopicHistory, lone_consumer
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, Cluster
from indep_agent.topology import Topology
from indep_agent.units import MIB

log = logging.getLogger(__name__)

# How many records of each topic are read from before the start.
HISTORY = 10_000
# How far `closed_windows` goes back. The records are those of one partition.
_MOST_EARLIER_RECORDS, _MOST_EARLIER_BYTES, _MOST_EARLIER_WINDOWS = 2_000_000, 2048 * MIB, 50_000
_CLOSED = b'"final":true'

# By topic, the type of its records and what to call with each.
Handlers = Mapping[str, tuple[type, Callable[[Any], object]]]
# Still reading what came before the start; up to date; or getting no answer from Kafka.
Progress = Literal["loading", "current", "cut off"]
# After this long without a record, Kafka is asked whether it is there, and has as long to answer.
_QUIET_SECONDS = 4


def follow(
    settings: Settings,
    topology: Topology,
    on_estimate: Callable[[EstimateRecord], object],
    on_alert: Callable[[AlertEvent], object],
    on_progress: Callable[[Progress], object] = lambda _: None,
) -> AbstractContextManager[None]:
    """Follow a topology's estimates and alerts, as `follow_topics` does."""
    shapes: Handlers = {
        topology.estimates_topic: (EstimateRecord, on_estimate),
        topology.alerts_topic: (AlertEvent, on_alert),
    }
    return follow_topics(settings, topology, shapes, on_progress)


@contextmanager
def follow_topics(
    settings: Settings,
    topology: Topology,
    shapes: Handlers,
    on_progress: Callable[[Progress], object] = lambda _: None,
) -> Iterator[None]:
    """Call back from a thread, with recent records and then new ones. The topics need not exist yet."""
    handlers: dict[str, tuple[msgspec.json.Decoder[Any], Callable[[Any], object]]] = {
        topic: (msgspec.json.Decoder(shape), handle) for topic, (shape, handle) in shapes.items()
    }
    done = threading.Event()
    config = {"enable.partition.eof": True, "queued.max.messages.kbytes": 8192, "fetch.wait.max.ms": 500}

    def read() -> None:
        with closing(lone_consumer(settings, f"{topology.name}-page", config)) as consumer:
            while not (starts := _recent(consumer, list(handlers))):
                if done.wait(0.3):
                    return
            consumer.assign(starts)
            unread = {(start.topic, start.partition) for start in starts}
            heard_at = time.monotonic()
            while not done.is_set():
                for message in consumer.consume(1000, 0.3):
                    if error := message.error():
                        if error.code() == KafkaError._PARTITION_EOF:
                            unread.discard((message.topic() or "", message.partition() or 0))
                    else:
                        heard_at = time.monotonic()
                        decoder, handle = handlers[message.topic() or ""]
                        try:
                            record = decoder.decode(message.value() or b"")
                        except (ValueError, RecursionError):
                            log.debug("%s holds something that is not a record of ours.", message.topic())
                        else:
                            handle(record)
                if time.monotonic() > heard_at + _QUIET_SECONDS:
                    if not _answers(consumer, starts[0].topic):
                        on_progress("cut off")
                        continue
                    heard_at = time.monotonic()
                on_progress("loading" if unread else "current")

    thread = threading.Thread(target=read, name="tail", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(2 * REQUEST_SECONDS)


def closed_windows(cluster: Cluster, topology: Topology) -> Iterator[EstimateRecord]:
    """The estimates of closed windows, roughly newest first, as far back as is quick to read.

    An open window is published again every few seconds, so the last `HISTORY` records may hold none.
    """
    history, decode = (
        TopicHistory(cluster, topology.estimates_topic),
        msgspec.json.Decoder(EstimateRecord).decode,
    )
    longest, size, windows = max(map(len, history.stretches.values())), 0, 0
    rounds = [
        {at: span[::-1][back : back + HISTORY][::-1] for at, span in history.stretches.items()}
        for back in range(0, min(longest, _MOST_EARLIER_RECORDS), HISTORY)
    ]
    for messages in history.read(*rounds):
        for value in filter(None, (message.value() for message in messages)):
            size += len(value)
            # Far quicker than decoding it. In a user's text, the quotes would be escaped.
            if _CLOSED in value:
                windows += 1
                with suppress(ValueError, RecursionError):
                    yield decode(value)
        if size > _MOST_EARLIER_BYTES or windows > _MOST_EARLIER_WINDOWS:
            return


def _answers(consumer: Consumer, topic: str) -> bool:
    try:
        consumer.list_topics(topic, _QUIET_SECONDS)
    except KafkaException:
        return False
    return True


def _recent(consumer: Consumer, topics: list[str]) -> list[TopicPartition]:
    """Where to start in every partition; nothing until all of the topics can be read."""
    starts = []
    try:
        for topic in topics:
            partitions = consumer.list_topics(topic, REQUEST_SECONDS).topics[topic].partitions
            if not partitions:
                return []
            for number in partitions:
                first, end = consumer.get_watermark_offsets(TopicPartition(topic, number), REQUEST_SECONDS)
                start = end - max(HISTORY // len(partitions), HISTORY // 10)
                starts.append(TopicPartition(topic, number, start if start > first else OFFSET_BEGINNING))
    except KafkaException:
        return []
    return starts
