"""Ingest: source records, a batch at a time, into blocks on the updates topic."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

from confluent_kafka import KafkaException, Message

from indep_agent.records import Batch
from indep_agent.streaming.ingest.backpressure import Aligner
from indep_agent.streaming.ingest.decoding import TopicDecoder
from indep_agent.streaming.ingest.idleness import Surveyor, TopicSurvey
from indep_agent.streaming.ingest.missing_fields import UnseenFields
from indep_agent.streaming.ingest.partitions import Displaced, Polled, Position, by_topic
from indep_agent.streaming.ingest.rejects import Rejects
from indep_agent.streaming.ingest.routing import Router, TopicReading
from indep_agent.streaming.ingest.source import Recall, SourceConsumer
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.clients import check_registry_token
from indep_agent.streaming.kafka.cluster import Partition
from indep_agent.streaming.kafka.embedded import EMBEDDED_MESSAGE_BYTES, EMBEDDED_UNREAD_BYTES, UnreadLimit
from indep_agent.streaming.kafka.sender import Abandoned, Sender
from indep_agent.streaming.kafka.topics import MAX_MESSAGE_BYTES
from indep_agent.streaming.stalls import Stalls
from indep_agent.streaming.throttle import Throttle
from indep_agent.streaming.wire.blocks import Span, TopicView
from indep_agent.topology.topics import is_pattern
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

_SURVEY_SECONDS = 1.0
_COMMIT_SECONDS = 1.0
_MAX_BATCH_SECONDS = 0.5


class Ingest:
    """Reads source batches, decodes them and sends each shard its block, on a thread of its own.

    `let_fold_catch_up` returns when this worker's shards have no work waiting.
    """

    def __init__(self, job: Job, let_fold_catch_up: Callable[[], None], recall: Recall) -> None:
        cluster, topology, layout, settings = job.cluster, job.topology, job.layout, job.cluster.settings
        self._cluster, self._topology, self._layout, self._status = cluster, topology, layout, job.status
        self._let_fold_catch_up = let_fold_catch_up
        self._recall = recall
        self._stopping = threading.Event()
        self._patience = settings.stall_timeout / SECOND
        self._batch_seconds = min(topology.publish_every / SECOND / 2, _MAX_BATCH_SECONDS)
        # A pattern may bring hundreds of topics, and the views of all in each one's blocks would be too much.
        self._has_patterns = any(map(is_pattern, topology.topics))
        self._decoders: dict[str, TopicDecoder] = {}
        self._unseen: dict[str, UnseenFields] = {}
        if topology.format.needs_registry:
            check_registry_token(settings)
        # A pattern gets one too, so that a mistake in the topology shows before any topic matches.
        for topic in topology.topics:
            self._decoder_of(topic)
        self._router = Router(
            topology, layout.shards, EMBEDDED_MESSAGE_BYTES if cluster.embedded else MAX_MESSAGE_BYTES
        )
        self._sender = Sender(settings, job.abandon)
        self._rejects = Rejects(settings, topology.rejected_topic, job.status, job.abandon)
        self._surveyor = Surveyor(cluster, topology)
        self._aligner = Aligner(cluster, topology)
        self._unread_limit = UnreadLimit(self._folded, EMBEDDED_UNREAD_BYTES) if cluster.embedded else None
        self._stalls: Stalls[Partition] = Stalls()
        self._throttle = Throttle()
        # The survey that the shards last heard of.
        self._announced = self._surveyor.latest
        self._announced_at = self._settled_at = 0.0
        self._outset = self._survey()

    def run(self) -> None:
        """Read until `stop` is called."""
        with suppress(Abandoned):
            while not self._stopping.is_set():
                source = SourceConsumer(
                    self._cluster, self._topology, self._status, self._outset, self._recall
                )
                with closing(source):
                    with suppress(Displaced):
                        while not self._stopping.is_set():
                            self._step(source)
                    self._settle(source, wait=True)

    def stop(self) -> None:
        """Ask `run` to return. May be called from any thread."""
        self._stopping.set()

    def _step(self, source: SourceConsumer) -> None:
        self._let_fold_catch_up()
        if source.topics != self._surveyor.wanted:
            self._subscribe(source, self._surveyor.wanted)
        polled = source.poll(self._batch_seconds)
        survey_is_due = time.monotonic() - self._surveyor.taken_at >= _SURVEY_SECONDS
        if not (polled.messages or polled.ends or source.unplaced or survey_is_due):
            return
        before, survey = self._surveyor.latest, self._survey()
        source.check(survey, before)
        views = survey.views()
        readings = list(self._decode(polled, source))
        if not readings and views and self._is_news(survey):
            readings = [(TopicReading.without_records(next(iter(views)), {}), [])]
        for at, (reading, messages) in enumerate(readings, 1):
            self._forward(
                replace(reading, is_partial=self._has_patterns and at < len(readings)),
                messages,
                views,
                source,
            )
            self._announced, self._announced_at = survey, time.monotonic()
        if time.monotonic() - self._settled_at >= _COMMIT_SECONDS:
            self._settle(source)
        with suppress(KafkaException):
            if source.unplaced:
                source.place(survey)
            source.hold(self._aligner.too_far_ahead(source.positions, survey))
        self._report(source, survey)

    def _is_news(self, survey: TopicSurvey) -> bool:
        """Whether the shards need a block without records: a partition has gone quiet, or a silence lasts."""
        if replace(survey, ends={}) != replace(self._announced, ends={}):
            return True
        interval = self._surveyor.silence_interval
        return bool(survey.unchanged and interval and time.monotonic() - self._announced_at >= interval)

    def _subscribe(self, source: SourceConsumer, topics: list[str]) -> None:
        if found := [topic for topic in topics if topic not in (*source.topics, *self._topology.topics)]:
            log.info("Reading %s, by a pattern.", ", ".join(found))
        for gone in self._decoders.keys() - set(topics):
            del self._decoders[gone], self._unseen[gone]
        self._settle(source, wait=True)
        source.subscribe(topics)

    def _decoder_of(self, topic: str) -> TopicDecoder:
        if topic not in self._decoders:
            settings = self._cluster.settings
            self._decoders[topic] = TopicDecoder(self._topology, topic, settings, self._wait_for_registry)
            self._unseen[topic] = UnseenFields(topic, self._decoders[topic].fields)
        return self._decoders[topic]

    def _forward(
        self,
        reading: TopicReading,
        messages: list[Message],
        views: dict[str, TopicView],
        source: SourceConsumer,
    ) -> None:
        rounds = list(self._router.route(reading, views))
        rejected = reading.batch.rejected if reading.batch else []
        self._rejects.write(messages, [*rejected, *(routed.rejected for routed in rounds if routed.rejected)])
        for routed in rounds:
            self._send(routed.blocks)
            for span in routed.spans:
                source.positions[reading.topic, span.partition].advance(span, routed.clocks[span.partition])

    def _settle(self, source: SourceConsumer, *, wait: bool = False) -> None:
        """The source's offsets are committed only when Kafka has every shard's blocks for them."""
        spans = defaultdict(list)
        for (topic, number), position in source.positions.items():
            if position.moved_from is not None:
                spans[topic].append(Span(number, position.moved_from, position.offset, position.time))
        views = self._announced.views()
        for at, topic in enumerate(spans, 1):
            is_partial = self._has_patterns and at < len(spans) and topic in views
            self._send(self._router.for_vacant_shards(topic, spans[topic], views, is_partial=is_partial))
        source.commit(wait=wait)
        self._settled_at = time.monotonic()

    def _send(self, blocks: dict[int, bytes]) -> None:
        if self._unread_limit:
            self._unread_limit.wait_for_room(self._stopping)
        for shard, block in blocks.items():
            self._sender.send(self._layout.updates, shard, None, block)
        offsets = self._sender.wait()
        if self._unread_limit:
            for (shard, block), offset in zip(blocks.items(), offsets, strict=True):
                self._unread_limit.wrote((self._layout.updates, shard), offset, len(block))

    def _decode(self, polled: Polled, source: SourceConsumer) -> Iterator[tuple[TopicReading, list[Message]]]:
        positions, ends = by_topic(source.positions), by_topic(polled.ends)
        for topic, messages, origins in polled.by_topic(sorted(positions)):
            if not (messages or ends[topic]):
                continue
            reading, messages = self._decoder_of(topic).read(messages, origins, positions[topic], ends[topic])
            if reading.batch is not None:
                self._count(topic, reading.batch, messages)
            if reading.moves:
                yield replace(reading, barren=self._barren(topic, positions[topic])), messages

    def _count(self, topic: str, batch: Batch, messages: list[Message]) -> None:
        self._status.consumed += batch.records
        self._status.skipped += batch.skipped
        self._status.resent += batch.resent
        if batch.resent and self._throttle.allows(topic):
            log.info(
                "Dropping change events that came again in %s: %d so far, in all topics.",
                topic,
                self._status.resent,
            )
        self._unseen[topic].note(batch, messages[-1].value())

    def _wait_for_registry(self, seconds: float) -> None:
        self._status.registry_errors += 1
        # A restart would not help, so this counts as healthy.
        self._status.beat("ingest", self._patience + seconds)
        if self._stopping.wait(seconds):
            raise Abandoned from None

    def _survey(self) -> TopicSurvey:
        while True:
            try:
                return self._surveyor.look()
            except KafkaException as error:
                log.debug("Cannot look at the source topics: %s", error)
                if self._stopping.wait(0.5):
                    raise Abandoned from None

    def _barren(self, topic: str, positions: dict[int, Position]) -> set[int]:
        idle_after = self._topology.idle_after / SECOND
        return {
            number
            for number, position in positions.items()
            if topic in self._surveyor.timed and position.unusable
            if position.unusable[1] - position.unusable[0] >= idle_after
        }

    def _folded(self, partitions: list[Partition]) -> dict[Partition, int]:
        commits = self._cluster.committed(self._layout.fold_group, partitions)
        return {partition: commit.offset for partition, commit in commits.items()}

    def _report(self, source: SourceConsumer, survey: TopicSurvey) -> None:
        offsets = {partition: position.offset for partition, position in source.positions.items()}
        self._status.lag = {at: max(survey.ends[at] - offsets[at], 0) for at in offsets if at in survey.ends}
        unseen = (name for fields in self._unseen.values() for name in fields.call_out())
        self._status.unseen_fields = tuple(sorted(set(unseen)))

        reading = {at: own.next_to_fetch for at, own in source.positions.items() if at not in source.held}
        waits = self._stalls.measure(reading | dict.fromkeys(source.unplaced, -1), survey.ends)
        # Waiting for a producer to commit its transaction is not a stall.
        stable = self._cluster.ends(
            [at for at, wait in waits.items() if wait > self._patience / 2], stable=True
        )
        longest = max(
            (wait for at, wait in waits.items() if stable.get(at) != offsets.get(at, -1)), default=0
        )
        self._status.beat("ingest", self._patience - longest)
